"""The state of a hard-clustering chain, and the table of counts from which one predictor is updated.

A chain keeps returning to the same few sets of partitions. So what it learns from a pass over the rows is kept in a
cache under a hash of those partitions, and most sweeps never read the data. A predictor's hash is the exclusive or
of `salt[level] * class` over its levels, and the hash of several predictors is the exclusive or of theirs. So one
predictor can be taken out of the hash, or changed, in one step.

`work` counts inner loop steps, roughly. An automatic run is limited by this count and not by time, so that a seed
gives the same run on every machine. The factors in it only weigh one kind of loop against another.

`partitions[j, level]` is the class of a level of predictor j, and `rows.levels[j]` is that predictor's level in each
row. A predictor's size is its number of classes, and it is included if that is above 1. A cell is one class of each
predictor, and an outcome is a cell together with a next state. `cells_of` and `outcomes_of` number those that occur,
and return each row's number and the first row of each.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import ByteArray, TensorRows, cells_of, outcomes_of
from lagwise.numerics.jit import helper, vector_helper


class HardProblem(NamedTuple):
    """What stays fixed during a run."""

    rows: TensorRows
    log_prior: FloatArray  # (predictors, sizes): of one partition with that many classes
    log_gammas: FloatArray  # ln Gamma(alpha + n) in row 0, and ln Gamma(states * alpha + n) in row 1
    masks: IntArray  # (numbers of levels, partitions, classes): each class as a bit mask of its levels
    n_partitions: IntArray  # for each number of levels
    salts: IntArray  # (predictors, levels + 1): random numbers for the hash
    few_levels: int  # the most levels for which a Gibbs step weighs every partition
    swaps: int  # tries in each sweep to put one predictor in another's place


class ManyLevelsCache(NamedTuple):
    """The nonzero entries of the last `count_table` of each predictor with many levels, and the settings of its
    moves.
    """

    splits: int  # splits or merges tried at each update
    tabulated: bool  # whether `log_gammas` holds every count that can arise
    keys: IntArray  # per predictor: the hash of the others' partitions when its counts were taken, or -1
    shapes: IntArray  # (predictors, 3): its table's number of outcomes and of rows, and the work that it took
    starts: IntArray  # (predictors, levels + 3): where each level's entries begin
    table_rows: IntArray  # (predictors, entries): the row of the table that each entry is in
    counts: FloatArray  # (predictors, entries)


class HardState(NamedTuple):
    """One chain. Its arrays change in place."""

    partitions: ByteArray  # (predictors, levels + 1): classes from 1, and 0 for the hole
    sizes: IntArray  # each predictor's number of classes
    hashes: IntArray  # of each predictor's partition, and last of all together
    cache_keys: IntArray  # the hash under which each entry of the cache was filled, or -1
    # (entries, 2, subsets of a predictor's levels): each subset's log evidence as a class, and its occupied cells.
    cache: FloatArray
    work: FloatArray  # one number
    many: ManyLevelsCache | None  # None if every predictor has few levels


class RowOutcomes(NamedTuple):
    """Scratch space: the rows' outcomes under the partitions that were last asked for."""

    outcome: IntArray  # of each row
    cell: IntArray  # of each outcome
    header: IntArray  # the hash of those partitions, the number of outcomes, and the number of cells
    sizes: IntArray  # of those partitions


def blank_outcomes(rows: TensorRows) -> RowOutcomes:
    """Scratch space whose hash matches no partitions."""
    outcome, cell = np.empty((2, len(rows.y)), np.int64)
    return RowOutcomes(outcome, cell, np.full(3, -1), rows.n_levels.copy())


@vector_helper
def renumber_classes(partition: ByteArray) -> int:
    """Number one predictor's classes from 1 in order of appearance, in place. Returns how many there are."""
    size = 0
    for level in range(1, len(partition)):
        found = partition[level]
        if found > size:
            size += 1
            if found != size:  # the two numbers change places
                for later in range(level, len(partition)):
                    if partition[later] == found:
                        partition[later] = size
                    elif partition[later] == size:
                        partition[later] = found
    return size


@vector_helper
def rehash(problem: HardProblem, state: HardState, j: int) -> None:
    """Bring the size and the hash of predictor j up to date with its partition. One class has the hash 0."""
    partition = state.partitions[j, : problem.rows.n_levels[j] + 1]
    state.sizes[j], new_hash = renumber_classes(partition), 0
    if state.sizes[j] > 1:
        for level in range(1, len(partition)):
            new_hash ^= problem.salts[j, level] * np.int64(partition[level])
    state.hashes[-1] ^= state.hashes[j] ^ new_hash
    state.hashes[j] = new_hash


@helper
def count_table(rows: TensorRows, state: HardState, outcomes: RowOutcomes, j: int) -> FloatArray:
    """Count the data by the level of predictor j, within the cells that the other predictors make.

    The table has a column for each level, the hole first. It has a row for each outcome (a cell and a state), and then
    a row for each cell. A class of j has the sum of its levels' columns as its counts. Its log evidence is the
    sum of log-gammas over the outcomes' rows, less that over the cells' rows.
    """
    outcome_of_row, cell_of_outcome, header, sizes = outcomes
    column, weights, others_hash = rows.levels[j], rows.weights, state.hashes[-1] ^ state.hashes[j]
    if header[0] != others_hash:  # all predictors that are not included share one set of outcomes
        for other in range(len(sizes)):
            sizes[other] = 1 if other == j else state.sizes[other]
        cell, cell_firsts = cells_of(rows.levels, state.partitions, sizes)
        numbers, firsts = outcomes_of(cell, len(cell_firsts), rows.y, rows.n_states)
        for i in range(len(numbers)):
            outcome_of_row[i] = numbers[i]
        for i in range(len(firsts)):
            cell_of_outcome[i] = cell[firsts[i]]
        header[0], header[1], header[2] = others_hash, len(firsts), len(cell_firsts)
        state.work[0] += 8 * len(column)
    n_outcomes, n_cells, width = header[1], header[2], rows.n_levels[j] + 1
    table = np.empty((n_outcomes + n_cells, width))
    for row in range(len(table)):
        for level in range(width):
            table[row, level] = 0.0
    for i in range(len(column)):
        table[np.uint64(outcome_of_row[i]), column[i]] += weights[i]
    for outcome in range(n_outcomes):
        cell_row = n_outcomes + cell_of_outcome[outcome]
        for level in range(width):
            table[cell_row, level] += table[outcome, level]
    state.work[0] += 1.5 * len(column) + table.size
    return table
