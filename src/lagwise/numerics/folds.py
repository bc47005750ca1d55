"""Random folds for held-out scoring. Every split of sequences or blocks into folds is made here."""

import numpy as np

from lagwise.arrays import IntArray


def even_folds(n_units: int, n_folds: int, generator: np.random.Generator) -> IntArray:
    """Return a random fold for each unit, such that the folds differ in size by at most one."""
    return generator.permutation(n_units) % n_folds


def assign_folds(copies: IntArray, n_folds: int, generator: np.random.Generator) -> IntArray:
    """Share units, such as sequences or blocks of rows, among folds at random.

    `copies` says how many independent copies each unit stands for, which is usually 1. The result is an array
    (folds, units) of the number of each unit's copies in each fold. Single units are spread so that the folds
    differ in size by at most one. The copies of any other unit fall into the folds independently.
    """
    counts = generator.multinomial(copies, np.full(n_folds, 1 / n_folds)).T
    single = np.flatnonzero(copies == 1)
    counts[:, single] = even_folds(len(single), n_folds, generator) == np.arange(n_folds)[:, None]
    return counts
