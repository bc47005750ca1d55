"""Update a predictor that has too many levels for every partition to be weighed.

`sweep.run_hard` calls `update_many_levels`, which tries to split or merge classes by sequential allocation, and
then reassigns each level by a Gibbs step. Both work on the predictor's `count_table`, which is kept in sparse form
as it is mostly zeros. Throughout, `sums` are the counts of one class: the sum of its levels' columns.

`partition[level]` is a level's class, from 1, and level 0 is the hole. The size is the number of classes, and
`log_prior[k]` is the log prior of one partition of size k. `renumber_classes` closes gaps in the classes' numbers,
and returns the size.

A `count_table` has a column for each level, and `height` rows. The first `n_outcomes` rows count each next state
within each cell (a combination of classes) of the other predictors. The rest are those cells' totals. With C states,
and up to a constant, the log evidence of a class is

    sum over the first rows of ln Gamma(alpha + count) - sum over the rest of ln Gamma(C alpha + total).

The two rows of `log_gammas` tabulate those two functions at whole counts, and `log_gamma` computes any others.
Indices are cast to unsigned integers to spare Numba's test for negative ones.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.hard.state import (
    HardProblem,
    HardState,
    ManyLevelsCache,
    RowOutcomes,
    count_table,
    rehash,
    renumber_classes,
)
from lagwise.models.tensor.occupied_cells import ByteArray, log_gamma
from lagwise.models.tensor.random_choices import accepts, draw_from_logs, shuffled
from lagwise.numerics.jit import helper, vector_helper

_SPLITS = 2  # tried at each update. Any number keeps the posterior
_CACHED_COUNTS = 1 << 16  # over all predictors: 1 MB, which is copied with the chain at every batch


class SparseCounts(NamedTuple):
    """The nonzero entries of a `count_table`, column by column."""

    # The entries of a level run from starts[level] to starts[level + 1]. The end is given twice.
    starts: IntArray
    table_rows: IntArray  # of each entry
    counts: FloatArray
    n_outcomes: int  # the table's first rows are those of outcomes
    log_gammas: FloatArray
    tabulated: bool  # whether `log_gammas` holds every count that can arise


def blank_cache(problem: HardProblem) -> ManyLevelsCache:
    """A cache that holds no predictor's counts yet."""
    rows, n_predictors = problem.rows, len(problem.salts)
    tabulated = not (rows.weights % 1).any() and rows.weights.sum() < problem.log_gammas.shape[1] - 1
    # A row of data adds to at most two entries: a count and a total.
    room = (n_predictors, min(2 * len(rows.y), _CACHED_COUNTS // n_predictors))
    return ManyLevelsCache(
        splits=_SPLITS,
        tabulated=bool(tabulated),
        keys=np.full(n_predictors, -1),
        shapes=np.zeros((n_predictors, 3), np.int64),
        starts=np.zeros((n_predictors, rows.n_levels.max() + 3), np.int64),
        table_rows=np.zeros(room, np.int64),
        counts=np.zeros(room),
    )


@helper
def _nonzero_entries(table: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
    """The first three fields of `SparseCounts`."""
    starts, found = np.empty(table.shape[1] + 2, np.int64), 0
    table_rows, counts = np.empty(table.size + 1, np.int64), np.empty(table.size + 1)
    for level in range(table.shape[1]):
        starts[level] = found
        for row in range(len(table)):
            # Zeros fall at random, so a branch would be mispredicted. A zero is written, and then overwritten.
            table_rows[np.uint64(found)], counts[np.uint64(found)] = row, table[row, level]
            found += table[row, level] > 0
    starts[-2] = starts[-1] = found
    return starts, table_rows[:found], counts[:found]


@helper
def _sparse_counts(
    problem: HardProblem, state: HardState, cache: ManyLevelsCache, outcomes: RowOutcomes, j: int
) -> SparseCounts:
    """The counts for predictor j, from the cache if the other predictors have not changed.

    Cached counts are charged the work that they once took, so the size of the cache does not change a run's length.

    The cache's key is a hash of the other predictors' partitions, which is the hash of all with that of j taken out.
    `cache.shapes[j]` holds the table's number of outcomes, its height, and the work (in inner loop steps) of making
    it. `outcomes` is scratch space, in whose `header[1]` `count_table` leaves the number of outcomes.
    """
    others_hash, shape = state.hashes[-1] ^ state.hashes[j], cache.shapes[j]
    starts, table_rows, counts = (
        cache.starts[j, : problem.rows.n_levels[j] + 3],
        cache.table_rows[j],
        cache.counts[j],
    )
    if cache.keys[j] == others_hash:
        state.work[0] += shape[2]
        return SparseCounts(starts, table_rows, counts, shape[0], problem.log_gammas, cache.tabulated)
    work_before = state.work[0]
    table = count_table(problem.rows, state, outcomes, j)
    shape[0], shape[1], shape[2] = outcomes.header[1], len(table), state.work[0] - work_before
    new_starts, new_rows, new_counts = _nonzero_entries(table)
    cache.keys[j] = -1
    # The entries are cached only if they fit.
    if len(new_rows) <= len(table_rows):
        cache.keys[j] = others_hash
        for i in range(len(starts)):
            starts[i] = new_starts[i]
        for i in range(len(new_rows)):
            table_rows[i], counts[i] = new_rows[i], new_counts[i]
    return SparseCounts(new_starts, new_rows, new_counts, shape[0], problem.log_gammas, cache.tabulated)


@vector_helper
def _gain(table: SparseCounts, level: int, sums: FloatArray) -> float:
    """The rise in the log evidence of a class if `level` joined it."""
    starts, table_rows, counts, n_outcomes, log_gammas, tabulated = table
    of_counts, of_totals, gain = log_gammas[0], log_gammas[1], 0.0
    for entry in range(np.uint64(starts[level]), np.uint64(starts[level + 1])):
        before, is_outcome = sums[np.uint64(table_rows[entry])], table_rows[entry] < n_outcomes
        logs, after = of_counts if is_outcome else of_totals, before + counts[entry]
        if tabulated:
            rise = logs[np.uint32(after)] - logs[np.uint32(before)]
        else:
            rise = log_gamma(logs, after) - log_gamma(logs, before)
        gain += rise if is_outcome else -rise
    return gain


@vector_helper
def _add(table: SparseCounts, level: int, sums: FloatArray, sign: float) -> None:
    """Add a level's counts to those of a class, or with a sign of -1 take them away."""
    for entry in range(np.uint64(table.starts[level]), np.uint64(table.starts[level + 1])):
        sums[np.uint64(table.table_rows[entry])] += sign * table.counts[entry]


@helper
def _prior_with_holes(table: SparseCounts, height: int, log_prior: FloatArray) -> FloatArray:
    """The log prior of each size, with the evidence of the holes folded in so that the moves can ignore them.

    Holes are a class apart unless the predictor has one class. So only that size gains, by pooling them with the rest.
    """
    adjusted, sums = log_prior.copy(), np.zeros(height)
    hole = table.starts[0]  # this is 0, but a literal would compile `_gain` a second time
    if table.starts[1] > 0:
        # Take away the holes' evidence as a class alone, and add what they bring to the class of all levels.
        adjusted[1] -= _gain(table, hole, sums)
        for level in range(1, len(table.starts) - 2):
            _add(table, level, sums, 1.0)
        adjusted[1] += _gain(table, hole, sums)
    return adjusted


@helper
def _split_or_merge(
    table: SparseCounts,
    height: int,
    partition: ByteArray,
    log_prior: FloatArray,
    generator: np.random.Generator,
) -> None:
    """A Metropolis-Hastings move. Draw two levels: if they share a class propose to split it, and else to merge theirs.

    A split starts a class from each of the two, and allocates the other levels in random order, each in proportion to
    the evidence that it adds. A merge goes through the same steps to find the probability of the split that undoes it.

    With q the probability of that allocation, a split is accepted with probability min(1, r), and a merge with
    min(1, 1 / r), where r is the posterior odds of the split against the union, divided by q.
    """
    size, order = renumber_classes(partition), shuffled(len(partition) - 1, generator)
    first, second = partition[order[0] + 1], partition[order[1] + 1]
    splits = first == second
    sums, sides = np.zeros((3, height)), np.zeros(len(partition), np.int64)  # the two parts, and their union
    log_odds = log_proposal = 0.0  # of the split, against the union
    for position in range(len(order)):
        level = order[position] + 1
        if partition[level] != first and partition[level] != second:
            continue
        left, right = _gain(table, level, sums[0]), _gain(table, level, sums[1])
        side = position  # the two levels that were drawn come first, and start sides 0 and 1
        if position > 1:
            # This is ln(exp(left) + exp(right)).
            either = max(left, right) + math.log1p(math.exp(-abs(left - right)))
            goes_right = (
                generator.random() < math.exp(right - either) if splits else partition[level] == second
            )
            side = 1 if goes_right else 0
            log_proposal += (right if goes_right else left) - either
        log_odds += (right if side == 1 else left) - _gain(table, level, sums[2])
        _add(table, level, sums[side], 1.0)
        _add(table, level, sums[2], 1.0)
        sides[level] = side
    sign = 1 if splits else -1
    log_ratio = sign * log_odds + log_prior[size + sign] - log_prior[size]
    if accepts(log_ratio, -sign * log_proposal, generator.random()):
        for level in range(1, len(partition)):
            if sides[level] == 1:
                partition[level] = size + 1 if splits else first


@helper
def _reassign_levels(
    table: SparseCounts,
    height: int,
    partition: ByteArray,
    log_prior: FloatArray,
    generator: np.random.Generator,
) -> None:
    """A Gibbs step for each level in turn, which may join a class of the other levels or start a new one.

    The level is taken out of its class. Each option then has a log weight of the evidence that the level would add
    to it, and a new class also has the log prior odds of one more class. `members` counts each class's levels, and
    `vacant` is a free number for a new class.
    """
    n_levels = len(partition) - 1
    sums, members = np.empty((n_levels + 1, height)), np.zeros(n_levels + 1, np.int64)  # class 0 stays empty
    log_weights, options = np.empty(n_levels), np.empty(n_levels, np.int64)
    # Most predictors have one class, so a row of `sums` is zeroed only when a class first needs it.
    highest = renumber_classes(partition)
    sums[: highest + 1] = 0.0
    for level in range(1, n_levels + 1):
        _add(table, level, sums[partition[level]], 1.0)
        members[partition[level]] += 1
    for level in range(1, n_levels + 1):
        _add(table, level, sums[partition[level]], -1.0)
        members[partition[level]] -= 1
        size, vacant = 0, highest + 1
        for h in range(1, highest + 1):
            if members[h] > 0:
                log_weights[size], options[size] = _gain(table, level, sums[h]), h
                size += 1
            else:
                vacant = h
        log_weights[size] = _gain(table, level, sums[0]) + log_prior[size + 1] - log_prior[size]
        options[size] = vacant
        chosen = options[draw_from_logs(log_weights, size + 1, generator.random())]
        if chosen > highest:
            sums[chosen, :] = 0.0
            highest = chosen
        partition[level] = chosen
        _add(table, level, sums[chosen], 1.0)
        members[chosen] += 1


@helper
def update_many_levels(
    problem: HardProblem,
    state: HardState,
    outcomes: RowOutcomes,
    j: int,
    cache: ManyLevelsCache,
    generator: np.random.Generator,
) -> None:
    """Update the partition of predictor j, in place, by moves that keep the posterior."""
    n_levels = problem.rows.n_levels[j]
    table = _sparse_counts(problem, state, cache, outcomes, j)
    height, n_entries = cache.shapes[j, 1], table.starts[-1]
    partition, log_prior = (
        state.partitions[j, : n_levels + 1],
        _prior_with_holes(table, height, problem.log_prior[j]),
    )
    for _ in range(cache.splits):
        _split_or_merge(table, height, partition, log_prior, generator)
    _reassign_levels(table, height, partition, log_prior, generator)
    # Bring the predictor's size, and the hash that names its partition, up to date.
    rehash(problem, state, j)
    # A rough count of the inner loop steps above, by which an automatic run is limited.
    state.work[0] += 3 * height * (n_levels + 1) + n_entries * (30 + 4 * state.sizes[j]) + 500 * n_levels
