"""Hard clustering: update one predictor's partition, given a table of counts.

The table has a column per level. Its first lines count each pair of a cell of the other predictors and a state,
and the rest count each such cell. A class adds up its columns, and its log evidence (S.1) is the sum of
log-gammas over the first lines less that over the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import ByteArray, accepts, choose, log_gamma, shuffled
from lagwise.numerics.jit import helper, vector_helper

FEW_LEVELS = 5
"""Up to here, a Gibbs step weighs every partition: 52 at most."""


class Columns(NamedTuple):
    """The nonzero counts of the table, level by level."""

    starts: IntArray
    lines: IntArray
    counts: FloatArray
    n_outcomes: int  # the lines that count a cell and a state
    log_gammas: FloatArray
    tabulated: bool  # whether `log_gammas` holds every sum of counts


def all_partitions() -> tuple[IntArray, IntArray]:
    """For each number of levels, its partitions as bit masks padded with 0, and their number."""
    masks, counts = (
        np.zeros((FEW_LEVELS + 1, 52, FEW_LEVELS + 1), np.int64),
        np.zeros(FEW_LEVELS + 1, np.int64),
    )
    partitions: list[list[int]] = [[]]
    for level in range(FEW_LEVELS):
        partitions = [
            [*blocks[:i], sum(blocks[i : i + 1]) | 1 << level, *blocks[i + 1 :]]
            for blocks in partitions
            for i in range(len(blocks) + 1)
        ]
        counts[level + 1] = len(partitions)
        for target, blocks in zip(masks[level + 1], partitions, strict=False):
            target[: len(blocks)] = blocks
    return masks, counts


@vector_helper
def score_subsets(
    table: FloatArray, n_outcomes: int, log_gammas: FloatArray, scores: FloatArray, sums: FloatArray
) -> None:
    """For each set of levels as a class, by bit mask: its log evidence, and in a second line its occupied cells.

    Holes join the whole set, as a predictor with one class is not read. Else they are a class apart: entry 0.
    """
    n_levels = table.shape[1] - 1
    n_sets = 1 << n_levels
    for mask in range(n_sets):
        scores[0, mask] = scores[1, mask] = 0.0
    for kind in range(2):
        logs, sign = log_gammas[kind], 1.0 - 2 * kind
        for line in range(kind * n_outcomes, len(table) if kind else n_outcomes):
            sums[0] = 0.0
            for level in range(n_levels):
                for mask in range(1 << level):
                    sums[mask + (1 << level)] = sums[mask] + table[line, level + 1]
            sums[0] = table[line, 0]
            sums[n_sets - 1] += table[line, 0]
            for mask in range(n_sets):
                scores[0, mask] += sign * (log_gamma(logs, sums[mask]) - logs[0])
            for mask in range(kind * n_sets):
                scores[1, mask] += sums[mask] > 0


@vector_helper
def weigh_partitions(scores: FloatArray, masks: IntArray, log_prior: FloatArray, logs: FloatArray) -> None:
    """The log posterior of each partition after the first, which has one class, and relative to it."""
    for index in range(1, len(masks)):
        size, total = 0, scores[0] - scores[masks[0, 0]] - log_prior[1]
        while masks[index, size]:
            total += scores[masks[index, size]]
            size += 1
        logs[index] = total + log_prior[size]


@helper
def sparse_columns(table: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
    """The first three fields of `Columns`."""
    starts, found = np.empty(table.shape[1] + 2, np.int64), 0
    lines, counts = np.empty(table.size + 1, np.int64), np.empty(table.size + 1)
    for level in range(table.shape[1]):
        starts[level] = found
        for line in range(len(table)):  # without a branch, as zeros fall at random
            lines[np.uint64(found)], counts[np.uint64(found)] = line, table[line, level]
            found += table[line, level] > 0
    starts[-2] = starts[-1] = found
    return starts, lines[:found], counts[:found]


@vector_helper
def _gain(columns: Columns, level: int, sums: FloatArray) -> float:
    """The rise in the log evidence of a class with counts `sums`, if `level` joined it."""
    starts, lines, counts, n_outcomes, log_gammas, tabulated = columns
    of_counts, of_totals, gain = log_gammas[0], log_gammas[1], 0.0
    for entry in range(np.uint64(starts[level]), np.uint64(starts[level + 1])):
        before, of_outcome = sums[np.uint64(lines[entry])], lines[entry] < n_outcomes
        logs, after = of_counts if of_outcome else of_totals, before + counts[entry]
        if tabulated:
            rise = logs[np.uint32(after)] - logs[np.uint32(before)]
        else:
            rise = log_gamma(logs, after) - log_gamma(logs, before)
        gain += rise if of_outcome else -rise
    return gain


@vector_helper
def _add(columns: Columns, level: int, sums: FloatArray, sign: float) -> None:
    for entry in range(np.uint64(columns.starts[level]), np.uint64(columns.starts[level + 1])):
        sums[np.uint64(columns.lines[entry])] += sign * columns.counts[entry]


@helper
def with_holes(columns: Columns, n_lines: int, log_prior: FloatArray) -> FloatArray:
    """The prior, with the gain from pooling the holes credited to one class. Other moves then ignore holes."""
    logs, sums, hole = log_prior.copy(), np.zeros(n_lines), columns.starts[0]  # level 0
    if columns.starts[1]:
        logs[1] -= _gain(columns, hole, sums)
        for level in range(1, len(columns.starts) - 2):
            _add(columns, level, sums, 1.0)
        logs[1] += _gain(columns, hole, sums)
    return logs


@vector_helper
def tidy_labels(labels: ByteArray) -> int:
    """Number the classes from 1 in order of appearance, and return how many there are."""
    size = 0
    for level in range(1, len(labels)):
        label = labels[level]
        if label > size:
            size += 1
            for later in range(level, len(labels) if label != size else 0):
                if labels[later] == label or labels[later] == size:
                    labels[later] = size if labels[later] == label else label
    return size


@helper
def split_or_merge(
    columns: Columns, n_lines: int, labels: ByteArray, log_prior: FloatArray, generator: np.random.Generator
) -> None:
    """Take two levels. Split their class by allocating its levels in turn, or merge their two classes."""
    size, order = tidy_labels(labels), shuffled(len(labels) - 1, generator)
    first, second = labels[order[0] + 1], labels[order[1] + 1]
    sums, sides = np.zeros((3, n_lines)), np.zeros(len(labels), np.int64)
    log_odds = log_proposal = 0.0  # of the split against the merged class
    for position in range(len(order)):
        level = order[position] + 1
        if labels[level] != first and labels[level] != second:
            continue
        left, right = _gain(columns, level, sums[0]), _gain(columns, level, sums[1])
        side = position
        if position > 1:
            both = max(left, right) + math.log1p(math.exp(-abs(left - right)))
            goes_right = (
                generator.random() < math.exp(right - both) if first == second else labels[level] == second
            )
            side = 1 if goes_right else 0
            log_proposal += (right if side else left) - both
        log_odds += (right if side else left) - _gain(columns, level, sums[2])
        _add(columns, level, sums[side], 1.0)
        _add(columns, level, sums[2], 1.0)
        sides[level] = side
    sign = 1 if first == second else -1
    log_ratio = sign * log_odds + log_prior[size + sign] - log_prior[size]
    if accepts(log_ratio, -sign * log_proposal, generator.random()):
        for level in range(1, len(labels)):
            if sides[level]:
                labels[level] = size + 1 if sign > 0 else first


@helper
def reassign_levels(
    columns: Columns, n_lines: int, labels: ByteArray, log_prior: FloatArray, generator: np.random.Generator
) -> None:
    """A Gibbs step for each level, over the classes of the others and one new class."""
    n_levels = len(labels) - 1
    sums, members = np.empty((n_levels + 1, n_lines)), np.zeros(n_levels + 1, np.int64)
    logs, options = np.empty(n_levels), np.empty(n_levels, np.int64)
    size = tidy_labels(labels)
    cleared = size  # most predictors have one class, so lines are zeroed only as they are needed
    sums[: size + 1] = 0.0
    for level in range(1, n_levels + 1):
        _add(columns, level, sums[labels[level]], 1.0)
        members[labels[level]] += 1
    for level in range(1, n_levels + 1):
        _add(columns, level, sums[labels[level]], -1.0)
        members[labels[level]] -= 1
        size, vacant = 0, cleared + 1
        for label in range(1, cleared + 1):
            if members[label]:
                logs[size], options[size] = _gain(columns, level, sums[label]), label
                size += 1
            else:
                vacant = label
        logs[size] = _gain(columns, level, sums[0]) + log_prior[size + 1] - log_prior[size]
        options[size] = vacant
        label = options[choose(logs, size + 1, generator.random())]
        if label > cleared:
            sums[label, :] = 0.0
            cleared = label
        labels[level] = label
        _add(columns, level, sums[label], 1.0)
        members[label] += 1
