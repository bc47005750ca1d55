"""Find the distinct lines of wide tables of codes and numbers, in time linear in their size."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import IntArray


@lru_cache(maxsize=64)
def _multipliers(count: int) -> Any:
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64) | np.uint64(1)


def distinct_lines(*tables: Any) -> tuple[IntArray, IntArray]:
    """The first line of each kind, in order of appearance, and the kind of each line.

    The tables lie side by side, each with a line per entry of its first axis. They are compared bit for bit.
    """
    n_lines = len(tables[0])
    words = np.hstack([np.ascontiguousarray(one).reshape(n_lines, -1).view(np.uint32) for one in tables])
    keys = np.einsum("ij,j->i", words, _multipliers(words.shape[1]), dtype=np.uint64)
    while True:
        kinds, found = pd.factorize(keys)
        firsts = np.empty(len(found), dtype=np.int64)
        firsts[kinds[::-1]] = np.arange(n_lines - 1, -1, -1)
        if len(found) == n_lines or np.array_equal(words, words.take(firsts[kinds], axis=0)):
            return firsts, kinds
        keys = np.unique(words, axis=0, return_inverse=True)[1].ravel()  # two hashes met, so sort instead
