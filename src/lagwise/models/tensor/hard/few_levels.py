"""The parts of an exact Gibbs step for a predictor with few levels, which weighs every partition of them.

The evidence of a partition is a sum over its classes. So each subset of the levels is scored once, as if it were a
class, and each partition then adds up a few of those scores. A subset is a bit mask, in which bit i stands for
level i + 1. `sweep.run_hard` calls these.

A partition groups a predictor's levels into classes, and its size is their number. A cell is one class of each
predictor. With C states and the prior Dirichlet(alpha, ..., alpha) for the next state, a cell with counts n_y, n in
all, has the log evidence

    sum over y of [ln Gamma(alpha + n_y) - ln Gamma(alpha)] - [ln Gamma(C alpha + n) - ln Gamma(C alpha)].

`log_gamma(log_gammas[0], n)` is ln Gamma(alpha + n), and `log_gamma(log_gammas[1], n)` is ln Gamma(C alpha + n).

A `count_table` has a column for each level of one predictor, after column 0 for its holes. Its first `n_outcomes`
rows hold the n_y, for each cell of the other predictors and each next state. The rest hold those cells' totals n.
"""

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import ByteArray, log_gamma
from lagwise.numerics.jit import vector_helper

FEW_LEVELS = 5  # 5 levels have 52 partitions, but 6 have 203
MOST_PARTITIONS = 52


def all_partitions() -> tuple[IntArray, IntArray]:
    """`masks[n, i]` lists the classes of the ith partition of n levels, padded with 0. Also returns their numbers.

    Partition 0 is the one with a single class. Each partition of n + 1 levels arises from one of n levels, by adding
    the new level to one of its classes or as a class of its own.
    """
    masks = np.zeros((FEW_LEVELS + 1, MOST_PARTITIONS, FEW_LEVELS + 1), np.int64)
    counts = np.zeros(FEW_LEVELS + 1, np.int64)
    partitions: list[list[int]] = [[]]
    for n_levels in range(1, FEW_LEVELS + 1):
        new_level, extended = 1 << (n_levels - 1), []
        for classes in partitions:
            extended += [[*classes[:i], one | new_level, *classes[i + 1 :]] for i, one in enumerate(classes)]
            extended.append([*classes, new_level])
        partitions, counts[n_levels] = extended, len(extended)
        for index, classes in enumerate(partitions):
            masks[n_levels, index, : len(classes)] = classes
    return masks, counts


@vector_helper
def score_subsets(
    table: FloatArray, n_outcomes: int, log_gammas: FloatArray, scores: FloatArray, sums: FloatArray
) -> None:
    """From a `count_table`, fill `scores[0, mask]` with each subset's log evidence, and `scores[1, mask]` with its
    number of occupied cells. `sums` is scratch space.

    If the predictor is included, its holes are a class apart, which takes the place of the empty subset, mask 0. If it
    has one class it is never read, so the holes count towards the subset of all levels.
    """
    n_levels = table.shape[1] - 1
    n_sets = 1 << n_levels
    for mask in range(n_sets):
        scores[0, mask] = scores[1, mask] = 0.0
    for part in range(2):  # the table's outcomes, and then its cells
        first, stop, sign = (0, n_outcomes, 1.0) if part == 0 else (n_outcomes, len(table), -1.0)
        logs = log_gammas[part]
        for row in range(first, stop):
            sums[0] = 0.0
            # `sums[mask]` is this row's count over a subset. Each level extends all subsets of the earlier ones.
            for level in range(n_levels):
                for mask in range(1 << level):
                    sums[mask + (1 << level)] = sums[mask] + table[row, level + 1]
            sums[0] = table[row, 0]
            sums[n_sets - 1] += table[row, 0]
            for mask in range(n_sets):
                scores[0, mask] += sign * (log_gamma(logs, sums[mask]) - logs[0])
                if part == 1 and sums[mask] > 0:
                    scores[1, mask] += 1


@vector_helper
def weigh_partitions(
    evidences: FloatArray, masks: IntArray, log_prior: FloatArray, log_weights: FloatArray
) -> None:
    """Fill `log_weights[i]`, from i = 1, with the log posterior odds of partition i against the single class.

    `evidences[mask]` is a subset's log evidence, `masks[i]` lists the classes of partition i, and `log_prior[k]` is
    the log prior of one partition with k classes. The total starts with the evidence of the holes' own class,
    `evidences[0]`, less the evidence and the prior of the single class, whose mask is `masks[0, 0]`.
    """
    for index in range(1, len(masks)):
        size, total = 0, evidences[0] - evidences[masks[0, 0]] - log_prior[1]
        while masks[index, size]:
            total += evidences[masks[index, size]]
            size += 1
        log_weights[index] = total + log_prior[size]


@vector_helper
def adopt_partition(
    classes: IntArray, salts: IntArray, partitions: ByteArray, sizes: IntArray, hashes: IntArray, j: int
) -> None:
    """Give predictor j the partition whose `classes` are these masks, and update its size and hash.

    `partitions[j, level]` is a level's class, from 1. The hash names a partition in the sampler's cache. It is the
    exclusive or, over the levels, of a fixed random number `salts[j, level]` times the level's class, or 0 for a
    single class. `hashes[-1]` is the exclusive or of all predictors' hashes, so the old one is taken out of it and
    the new one put in.
    """
    size = new_hash = 0
    while classes[size]:
        for level in range(1, FEW_LEVELS + 1):
            if classes[size] >> (level - 1) & 1:
                partitions[j, level] = size + 1
                new_hash ^= salts[j, level] * (size + 1)
        size += 1
    if size == 1:
        new_hash = 0
    hashes[-1] ^= hashes[j] ^ new_hash
    sizes[j], hashes[j] = size, new_hash
