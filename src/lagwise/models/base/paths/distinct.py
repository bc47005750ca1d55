"""Find the distinct rows of wide tables of codes and floats, in time linear in their size.

Each row is hashed to one number, and the numbers are grouped. The result is checked, so a collision costs only time.
Forecasts use this to merge paths that have equal pasts.
For tables of small integers alone, `numerics.counting.group_patterns` is the tool.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import IntArray


@lru_cache(maxsize=64)  # a forecast asks for the same few counts at every step
def _multipliers(count: int) -> Any:
    """Return `count` fixed, random 64-bit numbers. They are odd, so that multiplying by one loses no information."""
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64) | np.uint64(1)


def _groups_of(keys: Any) -> tuple[IntArray, IntArray]:
    """Return the place at which each distinct key first appears, and the number of every key among those."""
    groups, found = pd.factorize(keys)
    firsts = np.empty(len(found), dtype=np.int64)
    # The last assignment to an entry is the one that stays, so going backwards leaves each group's first place.
    firsts[groups[::-1]] = np.arange(len(keys) - 1, -1, -1)
    return firsts, groups


def distinct_rows(*tables: Any) -> tuple[IntArray, IntArray]:
    """Return the first row of each group of equal rows, in order of appearance, and the group of every row.

    The tables lie side by side, and each has one row per entry of its first axis. Rows are compared bit for bit, so
    NaN equals NaN. Every entry must take 32 or 64 bits.
    """
    n_rows = len(tables[0])
    # A row's bytes are read as 32-bit integers, its words. Its hash is the sum of word times multiplier, modulo 2^64.
    words = np.hstack([np.ascontiguousarray(one).reshape(n_rows, -1).view(np.uint32) for one in tables])
    # `words` is (rows, words), and this is its product with the vector of multipliers.
    hashes = np.einsum("ij,j->i", words, _multipliers(words.shape[1]), dtype=np.uint64)
    firsts, groups = _groups_of(hashes)
    # The groups are right if each has one row, or if every row equals the first of its group.
    if len(firsts) == n_rows or np.array_equal(words, words.take(firsts[groups], axis=0)):
        return firsts, groups
    # Two different rows had one hash, so sort instead.
    _, ranks = np.unique(words, axis=0, return_inverse=True)
    return _groups_of(ranks.ravel())
