"""Where chains start: random partitions, and the approximate sampler of S.2."""

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import (
    LARGEST_CORE,
    ByteArray,
    Rows,
    accepts,
    log_evidence,
    shuffled,
)
from lagwise.numerics.jit import kernel

APPROXIMATE_SWEEPS = 100
_MOST_SCATTERED = 6


def no_partitions(n_levels: IntArray) -> ByteArray:
    """Labels that put all levels of each predictor in class 1. The hole is always class 0."""
    levels = np.arange(n_levels.max() + 1)
    return ((levels >= 1) & (levels <= n_levels[:, None])).astype(np.uint8)


def scatter(labels: ByteArray, n_levels: IntArray, count: int, generator: np.random.Generator) -> None:
    """Include `count` more predictors, each with its levels dealt at random into up to three classes."""
    left_out = np.flatnonzero((labels.max(axis=1) == 1) & (n_levels > 1))
    for j in generator.permutation(left_out)[:count]:
        size = generator.integers(2, min(int(n_levels[j]), 3) + 1)
        labels[j, 1 : n_levels[j] + 1] = generator.permutation(n_levels[j]) % size + 1


def spread_start(n_levels: IntArray, chain: int, generator: np.random.Generator) -> ByteArray:
    """The first chain starts from no predictor, and each later one from more, chosen at random."""
    labels = no_partitions(n_levels)
    scatter(labels, n_levels, min(2 * chain, _MOST_SCATTERED), generator)
    return labels


@kernel
def approximate_sweep(
    rows: Rows, labels: ByteArray, log_sizes: FloatArray, table: FloatArray, generator: np.random.Generator
) -> None:
    """S.2: for each predictor, split a class or merge two at random, and judge by the evidence (S.1)."""
    sizes, core = np.ones(len(labels), np.int64), 1.0
    for j in range(len(labels)):
        for level in range(labels.shape[1]):
            sizes[j] = max(sizes[j], labels[j, level])
        core *= sizes[j]
    current = log_evidence(rows, labels, sizes, table)[0]
    for j in range(len(labels)):
        n_levels, size, before = rows.n_levels[j], sizes[j], labels[j].copy()
        if n_levels == 1:
            continue
        splits = size == 1 or (size < n_levels and generator.random() < 0.5)
        order, one, other = shuffled(n_levels, generator), 0, 0
        for first in range(n_levels):  # two levels of one class to split, or of two classes to merge
            for second in range(first):
                if not one and (before[order[first] + 1] == before[order[second] + 1]) == splits:
                    one, other = order[first] + 1, order[second] + 1
        for level in range(1, n_levels + 1):
            if splits:
                if (
                    before[level] == before[one]
                    and level != one
                    and (level == other or generator.random() < 0.5)
                ):
                    labels[j, level] = size + 1
            else:
                label = before[one] if before[level] == before[other] else before[level]
                labels[j, level] = label - 1 if label > before[other] else label
        sizes[j] = size + 1 if splits else size - 1
        proposed = log_evidence(rows, labels, sizes, table)[0]
        log_ratio = proposed - current + log_sizes[j, sizes[j]] - log_sizes[j, size]
        if core * sizes[j] / size < LARGEST_CORE / 4 and accepts(log_ratio, 0.0, generator.random()):
            current, core = proposed, core * sizes[j] / size
        else:
            sizes[j] = size
            for level in range(len(before)):
                labels[j, level] = before[level]
