"""One sweep of the hard-clustering sampler: a few swaps between predictors, and then an update of each predictor.

A *swap* puts another predictor in the place of an included one. It lets a chain pass between lags that say much the
same, which updates of one predictor at a time would seldom do. `HardSampler` calls `run_hard`.

The first fit on a machine waits for this to compile, and each layer of helpers adds to the wait. So the Gibbs step
for few levels, which most fits use, is written out in the kernel.

`partitions[j, level]` is the class of a level of predictor j. A predictor's size is its number of classes, and it is
included if that is above 1. `log_prior[j, k]` is the log prior of one partition of size k, and a cell is one class
of each predictor. `all_masks[n, i]` lists the classes of the ith partition of n levels, each as a bit mask of its
levels. Partition 0 has a single class.

The log evidence is a sum over one predictor's classes, given the others. `cache[entry, 0, mask]` holds that term for
each subset of its levels, and `cache[entry, 1, mask]` the subset's number of occupied cells. Mask 0 is the class of
the holes. An entry is found by a hash: `hashes[j]` names the partition of j, and `hashes[-1]` is the exclusive or of
them all. `adopt_partition` and `rehash` keep those and the sizes up to date.

`work` is a rough count of inner loop steps, which limits an automatic run. Its factors only weigh one kind of loop
against another.
"""

import math

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.hard.few_levels import (
    FEW_LEVELS,
    MOST_PARTITIONS,
    adopt_partition,
    score_subsets,
    weigh_partitions,
)
from lagwise.models.tensor.hard.many_levels import update_many_levels
from lagwise.models.tensor.hard.state import (
    HardProblem,
    HardState,
    ManyLevelsCache,
    RowOutcomes,
    count_table,
    rehash,
)
from lagwise.models.tensor.occupied_cells import ByteArray, log_evidence
from lagwise.models.tensor.random_choices import accepts, draw_from_logs
from lagwise.numerics.jit import helper, kernel, vector_helper


@helper
def _cached_evidence(problem: HardProblem, state: HardState) -> tuple[float, float]:
    """The log evidence of the current partitions and their number of occupied cells, from the cache if possible."""
    key = state.hashes[-1]
    entry = key % len(state.cache_keys)
    if state.cache_keys[entry] != key:
        evidence, n_cells = log_evidence(problem.rows, state.partitions, state.sizes, problem.log_gammas)
        state.cache_keys[entry], state.cache[entry, 0, 0], state.cache[entry, 1, 0] = key, evidence, n_cells
        state.work[0] += 9 * len(problem.rows.y)
    return state.cache[entry, 0, 0], state.cache[entry, 1, 0]


@vector_helper
def _exchange(problem: HardProblem, state: HardState, one: int, other: int) -> None:
    """Give each of two predictors the other's partition."""
    partitions = state.partitions
    for level in range(partitions.shape[1]):
        partitions[one, level], partitions[other, level] = partitions[other, level], partitions[one, level]
    rehash(problem, state, one)
    rehash(problem, state, other)


@helper
def _try_exchange(problem: HardProblem, state: HardState, one: int, other: int, uniform: float) -> None:
    """A Metropolis move that exchanges the partitions of two predictors with the same number of levels."""
    log_ratio, sizes = 0.0, state.sizes
    for sign in (-1.0, 1.0):  # score the present and then the exchanged partitions, and end as before
        log_prior = problem.log_prior[one, sizes[one]] + problem.log_prior[other, sizes[other]]
        log_ratio += sign * (_cached_evidence(problem, state)[0] + log_prior)
        _exchange(problem, state, one, other)
    if accepts(log_ratio, 0.0, uniform):
        _exchange(problem, state, one, other)


@vector_helper
def _draw_included(sizes: IntArray, uniform: float) -> int:
    """One of the included predictors at random, or -1 if there is none."""
    n_included = 0
    for j in range(len(sizes)):
        if sizes[j] > 1:
            n_included += 1
    to_skip = int(uniform * n_included)
    for j in range(len(sizes)):
        if sizes[j] > 1:
            if to_skip == 0:
                return j
            to_skip -= 1
    return -1


@kernel
def run_hard(
    problem: HardProblem,
    state: HardState,
    outcomes: RowOutcomes,
    many: ManyLevelsCache | None,
    generator: np.random.Generator,
    slots: IntArray,
    classes: ByteArray,
    statistics: FloatArray,
) -> None:
    """Run one sweep for each entry of `slots`.

    Unless the slot is -1, `classes[slot]` gets the sizes after the sweep, and `statistics[slot]` gets the log evidence
    and the number of occupied cells. `outcomes` is scratch space for `count_table`, which counts the rows by the
    levels of one predictor, and leaves in `outcomes.header[1]` how many of its rows are counts and not totals.

    With few levels, an update is a Gibbs step over all partitions of one predictor. A swap is a Gibbs step too, over
    the partitions of two predictors that include exactly one of them. A swap keeps the number of included predictors,
    so the choice of the pair is symmetric.

    `many` is `state.many`. Numba drops the branches that test an argument which is None, so the moves for many levels
    are compiled only for data that need them.
    """
    rows, log_prior, log_gammas, all_masks, n_partitions, salts, few_levels, n_swaps = problem
    partitions, sizes, hashes, cache_keys, cache, work, _ = state
    n_levels, log_weights, scratch = rows.n_levels, np.empty(2 * MOST_PARTITIONS), np.empty(1 << FEW_LEVELS)
    for slot in slots:
        # The negative turns are the swaps, and turn j updates predictor j.
        for turn in range(-n_swaps, len(sizes)):
            is_swap, one, other = turn < 0, turn, turn
            if is_swap:
                one, other = _draw_included(sizes, generator.random()), int(generator.random() * len(sizes))
                if one < 0 or one == other:
                    continue

            # The Gibbs step needs few levels, and in a swap it needs `other` not to be included.
            if max(n_levels[one], n_levels[other]) > few_levels or (is_swap and sizes[other] > 1):
                if many is not None:
                    if not is_swap:
                        update_many_levels(problem, state, outcomes, one, many, generator)
                    elif n_levels[one] == n_levels[other]:
                        _try_exchange(problem, state, one, other, generator.random())
                continue

            # Weigh each partition of `one`, and in a swap each of `other` after them, against including neither.
            if is_swap:
                adopt_partition(all_masks[n_levels[one], 0], salts, partitions, sizes, hashes, one)
            n_options = entry = 0
            for side in range(2 if is_swap else 1):
                j = one if side == 0 else other
                key = hashes[-1] ^ hashes[j] ^ salts[j, 0]  # names j, and the partitions of all the others
                entry = key % len(cache)
                if cache_keys[entry] != key:
                    table = count_table(rows, state, outcomes, j)
                    score_subsets(table, outcomes.header[1], log_gammas, cache[entry], scratch)
                    cache_keys[entry] = key
                    work[0] += 3 * len(table) << n_levels[j]
                masks = all_masks[n_levels[j], : n_partitions[n_levels[j]]]
                weigh_partitions(cache[entry, 0], masks, log_prior[j], log_weights[n_options:])
                log_weights[n_options] = -math.inf if is_swap else 0.0  # the single class
                n_options += len(masks)
                work[0] += 400 + 12 * len(masks)

            chosen = draw_from_logs(log_weights, n_options, generator.random())
            # The options beyond those of `one` are the partitions of `other`.
            if chosen >= n_partitions[n_levels[one]]:
                chosen, one = chosen - n_partitions[n_levels[one]], other
            new_classes = all_masks[n_levels[one], chosen]
            if chosen > 0 or sizes[one] > 1:
                adopt_partition(new_classes, salts, partitions, sizes, hashes, one)

            # The scores of the last predictor's classes, and of its holes, add up to those of the whole model.
            if slot >= 0 and turn == len(sizes) - 1:
                for statistic in range(2):
                    statistics[slot, statistic] = cache[entry, statistic, 0] if chosen > 0 else 0.0
                    for h in range(sizes[one]):
                        statistics[slot, statistic] += cache[entry, statistic, new_classes[h]]
        if slot >= 0:
            if many is not None:
                statistics[slot, 0], statistics[slot, 1] = _cached_evidence(problem, state)
            for j in range(len(sizes)):
                classes[slot, j] = sizes[j]
