"""Where the chains start.

Both samplers start from random hard partitions, with more predictors included in each later chain, so that
agreement between chains means something. The soft sampler first improves them by the approximate sampler of section
S.2.

A predictor is a lag or a covariate, and its values, or levels, are grouped into k classes. k is its size, and with
k = 1 it is not included. With hard clustering each level is in one class, so the classes are a partition of the
levels. The evidence is the likelihood with the kernels integrated out. `partitions[j, level]` is a level's class.
Sections are those of Sarkar and Dunson.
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
    return ((levels >= 1) & (levels <= n_levels[:, None])).astype(np.uint8)


def random_partitions(n_levels: IntArray, chain: int, generator: np.random.Generator) -> ByteArray:
    """The start of a chain. Chain 0 includes no predictor, and each later one two more, chosen at random."""
    partitions = trivial_partitions(n_levels)
    for j in generator.permutation(np.flatnonzero(n_levels > 1))[: min(2 * chain, _MOST_INCLUDED)]:
        size = generator.integers(2, min(int(n_levels[j]), _MOST_CLASSES) + 1)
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
    """One sweep of section S.2, in place: for each predictor, propose to split a class or to merge two.

    A proposal is judged by the evidence (S.1) and the prior `log_sizes` alone. It ignores the proposal ratio, so it
    finds good partitions but does not sample their posterior.
    """
    sizes, n_cells = np.ones(len(partitions), np.int64), 1.0
    for j in range(len(partitions)):
        for level in range(partitions.shape[1]):
            sizes[j] = max(sizes[j], partitions[j, level])
        n_cells *= sizes[j]
    current = log_evidence(rows, partitions, sizes, log_gammas)[0]
    for j in range(len(partitions)):
        n_levels, size, before = rows.n_levels[j], sizes[j], partitions[j].copy()
        if n_levels == 1:
            continue
        splits = size == 1 or (size < n_levels and generator.random() < 0.5)
        # Find two levels at random: of one class for a split, or of two classes for a merge.
        order, one, other = shuffled(n_levels, generator), 0, 0
        for first in range(n_levels):
            for second in range(first):
                if one == 0 and (before[order[first] + 1] == before[order[second] + 1]) == splits:
                    one, other = order[first] + 1, order[second] + 1
        for level in range(1, n_levels + 1):
            if not splits:  # the class of `other` joins that of `one`, and later classes close the gap
                merged = before[one] if before[level] == before[other] else before[level]
                partitions[j, level] = merged - 1 if merged > before[other] else merged
            elif (
                before[level] == before[one] and level != one and (level == other or generator.random() < 0.5)
            ):
                partitions[j, level] = size + 1
        sizes[j] = size + 1 if splits else size - 1
        proposed, new_n_cells = (
            log_evidence(rows, partitions, sizes, log_gammas)[0],
            n_cells * sizes[j] / size,
        )
        log_ratio = proposed - current + log_sizes[j, sizes[j]] - log_sizes[j, size]
        # A quarter of the limit leaves the soft sampler room to add a class.
        if new_n_cells < LARGEST_CORE / 4 and accepts(log_ratio, 0.0, generator.random()):
            current, n_cells = proposed, new_n_cells
        else:
            sizes[j] = size
            for level in range(len(before)):
                partitions[j, level] = before[level]
