"""Hard clustering: the collapsed sampler for the model of S.2.

A chain keeps returning to the same few sets of partitions. What it learns from a pass over the rows is kept in a
cache under a hash of those partitions, so that most sweeps never read the data.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.hard.partition_moves import (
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


class HardProblem(NamedTuple):
    rows: Rows
    log_prior: FloatArray  # (predictors, classes): of one partition
    log_gammas: FloatArray
    masks: IntArray  # see `all_partitions`
    n_partitions: IntArray
    salts: IntArray  # (predictors, levels + 1): random numbers for the hash
    few_levels: int  # the most for which all partitions are weighed
    swaps: int  # per sweep


class HardState(NamedTuple):
    labels: ByteArray  # (predictors, levels + 1): classes from 1, and 0 for the hole
    sizes: IntArray  # k
    stamps: IntArray  # the hash of each partition, then that of all together
    cache_keys: IntArray
    cache: FloatArray
    work: FloatArray  # one number: roughly the inner steps taken so far


class _Grouping(NamedTuple):
    """The rows, grouped by the partitions that were last asked for."""

    outcome: IntArray  # of each row
    cell: IntArray  # of each outcome
    header: IntArray  # the hash of those partitions, the number of outcomes, the number of cells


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


@helper
def _tabulate(rows: Rows, state: HardState, grouping: _Grouping, j: int) -> FloatArray:
    """The table that `partition_moves` describes."""
    outcome, cell_of, header = grouping
    column, weights, others = rows.levels[j], rows.weights, state.stamps[-1] ^ state.stamps[j]
    if header[0] != others:
        sizes = state.sizes.copy()
        sizes[j] = 1
        cell, cells = cells_of(rows.levels, state.labels, sizes)
        numbers, firsts = outcomes_of(cell, len(cells), rows.y, rows.n_states)
        for i in range(len(numbers)):
            outcome[i] = numbers[i]
        for i in range(len(firsts)):
            cell_of[i] = cell[firsts[i]]
        header[0], header[1], header[2] = others, len(firsts), len(cells)
        state.work[0] += 8 * len(column)
    table = np.zeros((header[1] + header[2], rows.n_levels[j] + 1))
    for i in range(len(column)):
        table[outcome[i], column[i]] += weights[i]
    for line in range(header[1]):
        for level in range(table.shape[1]):
            table[header[1] + cell_of[line], level] += table[line, level]
    state.work[0] += 1.5 * len(column) + table.size
    return table


@helper
def _conditional(problem: HardProblem, state: HardState, grouping: _Grouping, j: int) -> FloatArray:
    """The log posterior of each partition of a predictor with few levels, given the others."""
    key = state.stamps[-1] ^ state.stamps[j] ^ problem.salts[j, 0]
    slot, n_levels = key % len(state.cache_keys), problem.rows.n_levels[j]
    if state.cache_keys[slot] != key:
        table = _tabulate(problem.rows, state, grouping, j)
        score_subsets(table, grouping.header[1], problem.log_gammas, state.cache[slot])
        state.cache_keys[slot] = key
        state.work[0] += 3 * len(table) << n_levels
    masks = problem.masks[n_levels, : problem.n_partitions[n_levels]]
    state.work[0] += 400 + 12 * len(masks)
    return weigh_partitions(state.cache[slot], masks, problem.log_prior[j])


@vector_helper
def _adopt_partition(problem: HardProblem, state: HardState, j: int, index: int) -> None:
    n_levels = problem.rows.n_levels[j]
    if index == 0 and state.sizes[j] == 1:
        return
    for block in range(n_levels):
        for level in range(n_levels):
            if problem.masks[n_levels, index, block] >> level & 1:
                state.labels[j, level + 1] = block + 1
    restamp(problem, state, j)


@helper
def _evidence(problem: HardProblem, state: HardState) -> tuple[float, float]:
    key = state.stamps[-1]
    slot = key % len(state.cache_keys)
    if state.cache_keys[slot] != key:
        evidence, n_cells = log_evidence(problem.rows, state.labels, state.sizes, problem.log_gammas)
        state.cache_keys[slot], state.cache[slot, 0], state.cache[slot, 1] = key, evidence, n_cells
        state.work[0] += 9 * len(problem.rows.y)
    return state.cache[slot, 0], state.cache[slot, 1]


@helper
def update_many_levels(
    problem: HardProblem,
    state: HardState,
    grouping: _Grouping,
    j: int,
    splits: int,
    generator: np.random.Generator,
) -> None:
    n_levels = problem.rows.n_levels[j]
    table = _tabulate(problem.rows, state, grouping, j)
    columns = sparse_columns(table, grouping.header[1], problem.log_gammas)
    labels, log_prior = state.labels[j, : n_levels + 1], with_holes(columns, len(table), problem.log_prior[j])
    for _ in range(splits):
        split_or_merge(columns, len(table), labels, log_prior, generator)
    reassign_levels(columns, len(table), labels, log_prior, generator)
    restamp(problem, state, j)
    state.work[0] += 3 * table.size + len(columns.lines) * (30 + 4 * state.sizes[j]) + 500 * n_levels


@vector_helper
def _exchange_labels(problem: HardProblem, state: HardState, one: int, other: int) -> None:
    labels = state.labels
    for level in range(labels.shape[1]):
        labels[one, level], labels[other, level] = labels[other, level], labels[one, level]
    restamp(problem, state, one)
    restamp(problem, state, other)


@helper
def swap_predictors(
    problem: HardProblem, state: HardState, grouping: _Grouping, generator: np.random.Generator
) -> None:
    """Put another predictor in the place of an included one. The number included stays, so this is symmetric."""
    sizes, n_levels = state.sizes, problem.rows.n_levels
    included, count = np.empty(len(sizes), np.int64), 0
    for j in range(len(sizes)):
        included[count] = j
        count += sizes[j] > 1
    if not count:
        return
    one, other = included[int(generator.random() * count)], int(generator.random() * len(sizes))
    if sizes[other] == 1 and max(n_levels[one], n_levels[other]) <= problem.few_levels:
        # A Gibbs step over which of the two is included, and with what partition.
        state.labels[one, 1 : n_levels[one] + 1] = 1
        restamp(problem, state, one)
        first, second = (
            _conditional(problem, state, grouping, one),
            _conditional(problem, state, grouping, other),
        )
        logs = np.empty(len(first) + len(second))
        for index in range(len(logs)):
            logs[index] = first[index] if index < len(first) else second[index - len(first)]
        logs[0] = logs[len(first)] = -math.inf
        index = choose(logs, len(logs), generator.random())
        if index < len(first):
            _adopt_partition(problem, state, one, index)
        else:
            _adopt_partition(problem, state, other, index - len(first))
    elif one != other and n_levels[one] == n_levels[other]:
        log_ratio = 0.0
        for sign in (-1.0, 1.0):
            log_prior = problem.log_prior[one, sizes[one]] + problem.log_prior[other, sizes[other]]
            log_ratio += sign * (_evidence(problem, state)[0] + log_prior)
            _exchange_labels(problem, state, one, other)
        if accepts(log_ratio, 0.0, generator.random()):
            _exchange_labels(problem, state, one, other)


@kernel
def run_hard(
    problem: HardProblem,
    state: HardState,
    generator: np.random.Generator,
    slots: IntArray,
    classes: ByteArray,
    figures: FloatArray,
    splits: int | None,
) -> None:
    """One sweep per entry of `slots`, which is where to record it, or -1.

    `splits` is None if every predictor has few levels. The moves for many levels are then not even compiled.
    """
    n_rows = len(problem.rows.y)
    grouping = _Grouping(np.empty(n_rows, np.int64), np.empty(n_rows, np.int64), np.empty(3, np.int64))
    grouping.header[0] = -1
    for slot in slots:
        for j in range(len(state.sizes)):
            if problem.rows.n_levels[j] <= problem.few_levels:
                logs = _conditional(problem, state, grouping, j)
                _adopt_partition(problem, state, j, choose(logs, len(logs), generator.random()))
            elif splits is not None:
                update_many_levels(problem, state, grouping, j, splits, generator)
        for _ in range(problem.swaps):
            swap_predictors(problem, state, grouping, generator)
        if slot >= 0:
            figures[slot, 0], figures[slot, 1] = _evidence(problem, state)
            for j in range(len(state.sizes)):
                classes[slot, j] = state.sizes[j]
