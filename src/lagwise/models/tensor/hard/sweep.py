"""Hard clustering: the collapsed sampler for the model of S.2.

A chain keeps returning to the same few sets of partitions. What it learns from a pass over the rows is kept in a
cache under a hash of those partitions, so that most sweeps never read the data.

A first fit waits for this to compile. So the sweep for few levels calls each helper from one place, and passes it
no more than it needs.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.hard.partition_moves import (
    FEW_LEVELS,
    Columns,
    reassign_levels,
    score_subsets,
    sparse_columns,
    split_or_merge,
    tidy_labels,
    weigh_partitions,
    with_holes,
)
from lagwise.models.tensor.occupied_cells import (
    ByteArray,
    Rows,
    accepts,
    cells_of,
    choose,
    log_evidence,
    outcomes_of,
)
from lagwise.numerics.jit import helper, kernel, vector_helper

_SUMS = 2 * 52  # in the scratch space, after the partitions of two predictors
_KEPT_COUNTS = 1 << 16  # over all predictors


class HardProblem(NamedTuple):
    rows: Rows
    log_prior: FloatArray  # (predictors, classes): of one partition
    log_gammas: FloatArray
    masks: IntArray  # see `all_partitions`
    n_partitions: IntArray
    salts: IntArray  # (predictors, levels + 1): random numbers for the hash
    few_levels: int  # the most for which all partitions are weighed
    swaps: int  # per sweep


class ManyLevels(NamedTuple):
    """For the moves on many levels: the `Columns` that each predictor had last, where they fit."""

    splits: int  # tried at each update
    tabulated: bool
    keys: IntArray  # the hash of the other predictors' partitions
    shapes: IntArray  # (predictors, 3): the table's outcomes and lines, and the work that it took
    starts: IntArray
    lines: IntArray
    counts: FloatArray

    @classmethod
    def blank(cls, problem: HardProblem, splits: int) -> "ManyLevels":
        rows, count = problem.rows, len(problem.salts)
        tabulated = not (rows.weights % 1).any() and rows.weights.sum() < problem.log_gammas.shape[1] - 1
        shapes, starts = np.zeros((count, 3), np.int64), np.zeros((count, rows.n_levels.max() + 3), np.int64)
        room = (count, min(2 * len(rows.y), _KEPT_COUNTS // count))
        lines, counts = np.zeros(room, np.int64), np.zeros(room)
        return cls(splits, bool(tabulated), np.full(count, -1), shapes, starts, lines, counts)


class HardState(NamedTuple):
    labels: ByteArray  # (predictors, levels + 1): classes from 1, and 0 for the hole
    sizes: IntArray  # k
    stamps: IntArray  # the hash of each partition, then that of all together
    cache_keys: IntArray
    cache: FloatArray  # (slots, 2, sets of levels): see `score_subsets`
    work: FloatArray  # one number: roughly the inner steps taken so far
    many: ManyLevels | None  # None if every predictor has few levels


class Grouping(NamedTuple):
    """The rows, grouped by the partitions that were last asked for."""

    outcome: IntArray  # of each row
    cell: IntArray  # of each outcome
    header: IntArray  # the hash of those partitions, the number of outcomes, the number of cells
    sizes: IntArray  # of those partitions


def scratch_for(rows: Rows) -> tuple[Grouping, FloatArray]:
    outcome, cell = np.empty((2, len(rows.y)), np.int64)
    return Grouping(outcome, cell, np.full(3, -1), rows.n_levels.copy()), np.empty(_SUMS + (1 << FEW_LEVELS))


@vector_helper
def restamp(problem: HardProblem, state: HardState, j: int) -> None:
    """Bring the size and the hash of a predictor up to date with its labels."""
    labels = state.labels[j, : problem.rows.n_levels[j] + 1]
    state.sizes[j], stamp = tidy_labels(labels), 0
    if state.sizes[j] > 1:
        for level in range(1, len(labels)):
            stamp ^= problem.salts[j, level] * np.int64(labels[level])
    state.stamps[-1] ^= state.stamps[j] ^ stamp
    state.stamps[j] = stamp


@vector_helper
def _adopt_partition(
    blocks: IntArray, salts: IntArray, labels: ByteArray, sizes: IntArray, stamps: IntArray, j: int
) -> None:
    """`blocks` are bit masks in order of appearance, as `all_partitions` gives them."""
    size = stamp = 0
    while blocks[size]:
        for level in range(1, FEW_LEVELS + 1):
            if blocks[size] >> (level - 1) & 1:
                labels[j, level] = size + 1
                stamp ^= salts[j, level] * (size + 1)
        size += 1
    stamp *= size > 1
    stamps[-1] ^= stamps[j] ^ stamp
    sizes[j], stamps[j] = size, stamp


@helper
def _tabulate(rows: Rows, state: HardState, grouping: Grouping, j: int) -> FloatArray:
    """The table that `partition_moves` describes."""
    outcome, cell_of, header, sizes = grouping
    column, weights, others = rows.levels[j], rows.weights, state.stamps[-1] ^ state.stamps[j]
    if header[0] != others:
        for other in range(len(sizes)):
            sizes[other] = 1 if other == j else state.sizes[other]
        cell, cells = cells_of(rows.levels, state.labels, sizes)
        numbers, firsts = outcomes_of(cell, len(cells), rows.y, rows.n_states)
        for i in range(len(numbers)):
            outcome[i] = numbers[i]
        for i in range(len(firsts)):
            cell_of[i] = cell[firsts[i]]
        header[0], header[1], header[2] = others, len(firsts), len(cells)
        state.work[0] += 8 * len(column)
    table = np.empty((header[1] + header[2], rows.n_levels[j] + 1))
    for line in range(len(table)):
        for level in range(table.shape[1]):
            table[line, level] = 0.0
    for i in range(len(column)):
        table[np.uint64(outcome[i]), column[i]] += weights[i]
    for line in range(header[1]):
        totals, counts = table[header[1] + cell_of[line]], table[line]
        for level in range(len(counts)):
            totals[level] += counts[level]
    state.work[0] += 1.5 * len(column) + table.size
    return table


@helper
def _evidence(problem: HardProblem, state: HardState) -> tuple[float, float]:
    key = state.stamps[-1]
    slot = key % len(state.cache_keys)
    if state.cache_keys[slot] != key:
        evidence, n_cells = log_evidence(problem.rows, state.labels, state.sizes, problem.log_gammas)
        state.cache_keys[slot], state.cache[slot, 0, 0], state.cache[slot, 1, 0] = key, evidence, n_cells
        state.work[0] += 9 * len(problem.rows.y)
    return state.cache[slot, 0, 0], state.cache[slot, 1, 0]


@helper
def _columns(problem: HardProblem, state: HardState, many: ManyLevels, grouping: Grouping, j: int) -> Columns:
    """Kept columns count as the work that they once took, so the length of a run does not hang on the room."""
    others, shape = state.stamps[-1] ^ state.stamps[j], many.shapes[j]
    starts, lines, counts = many.starts[j, : problem.rows.n_levels[j] + 3], many.lines[j], many.counts[j]
    if many.keys[j] == others:
        state.work[0] += shape[2]
        return Columns(starts, lines, counts, shape[0], problem.log_gammas, many.tabulated)
    before = state.work[0]
    table = _tabulate(problem.rows, state, grouping, j)
    shape[0], shape[1], shape[2] = grouping.header[1], len(table), state.work[0] - before
    found = sparse_columns(table)
    many.keys[j] = -1
    if len(found[1]) <= len(lines):
        many.keys[j] = others
        for i in range(len(starts)):
            starts[i] = found[0][i]
        for i in range(len(found[1])):
            lines[i], counts[i] = found[1][i], found[2][i]
    return Columns(found[0], found[1], found[2], shape[0], problem.log_gammas, many.tabulated)


@helper
def update_many_levels(
    problem: HardProblem,
    state: HardState,
    grouping: Grouping,
    j: int,
    many: ManyLevels,
    generator: np.random.Generator,
) -> None:
    n_levels = problem.rows.n_levels[j]
    columns = _columns(problem, state, many, grouping, j)
    n_lines, n_counts = many.shapes[j, 1], columns.starts[-1]
    labels, log_prior = state.labels[j, : n_levels + 1], with_holes(columns, n_lines, problem.log_prior[j])
    for _ in range(many.splits):
        split_or_merge(columns, n_lines, labels, log_prior, generator)
    reassign_levels(columns, n_lines, labels, log_prior, generator)
    restamp(problem, state, j)
    state.work[0] += 3 * n_lines * (n_levels + 1) + n_counts * (30 + 4 * state.sizes[j]) + 500 * n_levels


@vector_helper
def _exchange_labels(problem: HardProblem, state: HardState, one: int, other: int) -> None:
    labels = state.labels
    for level in range(labels.shape[1]):
        labels[one, level], labels[other, level] = labels[other, level], labels[one, level]
    restamp(problem, state, one)
    restamp(problem, state, other)


@helper
def exchange_partitions(problem: HardProblem, state: HardState, one: int, other: int, uniform: float) -> None:
    """A Metropolis swap of two predictors with the same levels."""
    log_ratio, sizes = 0.0, state.sizes
    for sign in (-1.0, 1.0):
        log_prior = problem.log_prior[one, sizes[one]] + problem.log_prior[other, sizes[other]]
        log_ratio += sign * (_evidence(problem, state)[0] + log_prior)
        _exchange_labels(problem, state, one, other)
    if accepts(log_ratio, 0.0, uniform):
        _exchange_labels(problem, state, one, other)


@vector_helper
def _an_included(sizes: IntArray, uniform: float) -> int:
    """One of the included predictors at random, or -1."""
    count = 0
    for j in range(len(sizes)):
        count += sizes[j] > 1
    left = int(uniform * count)
    for j in range(len(sizes)):
        left -= sizes[j] > 1
        if left < 0:
            return j
    return -1


@kernel
def run_hard(
    problem: HardProblem,
    state: HardState,
    grouping: Grouping,
    logs: FloatArray,
    generator: np.random.Generator,
    slots: IntArray,
    classes: ByteArray,
    figures: FloatArray,
    many: ManyLevels | None,
) -> None:
    """One sweep per entry of `slots`, which is where to record it, or -1. `logs` is scratch space.

    A sweep tries the swaps, and then updates each predictor. A swap puts another predictor in the place of an
    included one; the number included stays, so it is symmetric. With few levels both moves are one Gibbs step,
    over the partitions of one predictor or over those that include exactly one of two.

    `many` is the state's own. Where it is None, the moves for many levels are not even compiled.
    """
    n_levels, sizes, stamps, cache = problem.rows.n_levels, state.sizes, state.stamps, state.cache
    salts, labels, cache_keys, work = problem.salts, state.labels, state.cache_keys, state.work
    rows, log_prior, log_gammas, all_masks, n_partitions = problem[:5]
    for slot in slots:
        for turn in range(-problem.swaps, len(sizes)):
            one = other = turn
            if turn < 0:
                one, other = _an_included(sizes, generator.random()), int(generator.random() * len(sizes))
                if one < 0 or one == other:
                    continue
            if max(n_levels[one], n_levels[other]) > problem.few_levels or (turn < 0 and sizes[other] > 1):
                if many is not None:
                    if turn >= 0:
                        update_many_levels(problem, state, grouping, one, many, generator)
                    elif n_levels[one] == n_levels[other]:
                        exchange_partitions(problem, state, one, other, generator.random())
                continue
            if turn < 0:
                _adopt_partition(all_masks[n_levels[one], 0], salts, labels, sizes, stamps, one)
            count = entry = 0
            for side in range(2 if turn < 0 else 1):
                j = other if side else one
                key = stamps[-1] ^ stamps[j] ^ salts[j, 0]
                entry = key % len(cache)
                if cache_keys[entry] != key:
                    table = _tabulate(rows, state, grouping, j)
                    score_subsets(table, grouping.header[1], log_gammas, cache[entry], logs[_SUMS:])
                    cache_keys[entry] = key
                    work[0] += 3 * len(table) << n_levels[j]
                masks = all_masks[n_levels[j], : n_partitions[n_levels[j]]]
                weigh_partitions(cache[entry, 0], masks, log_prior[j], logs[count:])
                logs[count] = -math.inf if turn < 0 else 0.0
                count += len(masks)
                work[0] += 400 + 12 * len(masks)
            index = choose(logs, count, generator.random())
            if index >= n_partitions[n_levels[one]]:
                index, one = index - n_partitions[n_levels[one]], other
            blocks = all_masks[n_levels[one], index]
            if index or sizes[one] > 1:
                _adopt_partition(blocks, salts, labels, sizes, stamps, one)
            if slot >= 0 and turn == len(sizes) - 1:  # the last step's scores add up to the whole evidence
                for figure in range(2):
                    figures[slot, figure] = cache[entry, figure, 0] if index else 0.0
                    for block in range(sizes[one]):
                        figures[slot, figure] += cache[entry, figure, blocks[block]]
        if slot >= 0:
            if many is not None:
                figures[slot, 0], figures[slot, 1] = _evidence(problem, state)
            for j in range(len(sizes)):
                classes[slot, j] = sizes[j]
