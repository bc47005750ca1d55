"""Where the MCMC chains of the tensor model start.

A start is a partition of each predictor's levels into classes. `partitions[j, level]` is the class, from 1, of a
level of predictor j. Column 0 is for a missing value and holds 0, as do the columns beyond the predictor's
`n_levels[j]` levels. A predictor's size is its number of classes, and it is included if that is above 1.

Both samplers start from random partitions, with more predictors included in each later chain, so that agreement
between chains means something. The soft sampler first improves them by the approximate sampler of Sarkar and Dunson,
"Bayesian Nonparametric Modeling of Higher Order Markov Chains", section S.2.
"""

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import LARGEST_CORE, ByteArray, TensorRows, log_evidence
from lagwise.models.tensor.random_choices import accepts, shuffled
from lagwise.numerics.jit import kernel

APPROXIMATE_SWEEPS = 100  # as in the paper
# A start with more predictors or classes than these would leave most rows alone in their cells.
_MOST_INCLUDED = 6
_MOST_CLASSES = 3


def trivial_partitions(n_levels: IntArray) -> ByteArray:
    """(predictors, levels + 1): the partitions that put all levels in class 1, so that no predictor is included."""
    levels = np.arange(n_levels.max() + 1)
    is_level = (levels >= 1) & (levels <= n_levels[:, None])
    return is_level.astype(np.uint8)


def random_partitions(n_levels: IntArray, chain: int, generator: np.random.Generator) -> ByteArray:
    """The start of a chain. Chain 0 includes no predictor, and each later one two more, chosen at random."""
    partitions = trivial_partitions(n_levels)
    candidates = generator.permutation(np.flatnonzero(n_levels > 1))
    for j in candidates[: min(2 * chain, _MOST_INCLUDED)]:
        size = generator.integers(2, min(int(n_levels[j]), _MOST_CLASSES) + 1)
        # The shuffled levels go to the classes in rotation, so that no class is empty.
        partitions[j, 1 : n_levels[j] + 1] = generator.permutation(n_levels[j]) % size + 1
    return partitions


@kernel
def approximate_sweep(
    rows: TensorRows,
    partitions: ByteArray,
    log_sizes: FloatArray,
    log_gammas: FloatArray,
    generator: np.random.Generator,
) -> None:
    """For each predictor in turn, propose to split a class or to merge two, and change `partitions` if that is
    accepted.

    A proposal is accepted with probability min(1, r), where r is the ratio, new to old, of the evidence times the
    prior. `log_evidence` gives the first from the data `rows` and its table of log-gamma values, `log_gammas`.
    `log_sizes[j, k]` is the log prior that predictor j has k classes. The proposal ratio is ignored, so the sweep
    finds good partitions but does not sample their posterior.
    """
    # A predictor's size is its highest class, and the number of cells is the product of the sizes.
    sizes, n_cells = np.ones(len(partitions), np.int64), 1.0
    for j in range(len(partitions)):
        for level in range(partitions.shape[1]):
            sizes[j] = max(sizes[j], partitions[j, level])
        n_cells *= sizes[j]
    current_evidence = log_evidence(rows, partitions, sizes, log_gammas)[0]
    for j in range(len(partitions)):
        n_levels, size, old_classes = rows.n_levels[j], sizes[j], partitions[j].copy()
        if n_levels == 1:
            continue
        splits = size == 1 or (size < n_levels and generator.random() < 0.5)
        # Find two levels at random: of one class for a split, or of two classes for a merge.
        # The first suitable pair in a shuffled order is taken. `one` is 0 until then.
        order, one, other = shuffled(n_levels, generator), 0, 0
        for first in range(n_levels):
            for second in range(first):
                if one == 0 and (old_classes[order[first] + 1] == old_classes[order[second] + 1]) == splits:
                    one, other = order[first] + 1, order[second] + 1
        for level in range(1, n_levels + 1):
            if not splits:  # the class of `other` joins that of `one`, and later classes close the gap
                merged = old_classes[one] if old_classes[level] == old_classes[other] else old_classes[level]
                partitions[j, level] = merged - 1 if merged > old_classes[other] else merged
            elif (
                old_classes[level] == old_classes[one]
                and level != one
                and (level == other or generator.random() < 0.5)
            ):
                # In a split `one` stays, `other` starts the new class, and their classmates follow at random.
                partitions[j, level] = size + 1
        sizes[j] = size + 1 if splits else size - 1
        proposed_evidence, new_n_cells = (
            log_evidence(rows, partitions, sizes, log_gammas)[0],
            n_cells * sizes[j] / size,
        )
        log_ratio = proposed_evidence - current_evidence + log_sizes[j, sizes[j]] - log_sizes[j, size]
        # `LARGEST_CORE` is the most cells that can be numbered. A quarter of it leaves room to add a class later.
        if new_n_cells < LARGEST_CORE / 4 and accepts(log_ratio, 0.0, generator.random()):
            current_evidence, n_cells = proposed_evidence, new_n_cells
        else:
            sizes[j] = size
            for level in range(len(old_classes)):
                partitions[j, level] = old_classes[level]
