"""Find the distinct rows of wide tables of codes and floats, in time linear in their size.

Each row is hashed to one number, and the numbers are grouped. The result is checked, so a collision costs only time.
For tables of small integers alone, `numerics.counting.group_patterns` is the tool.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import IntArray


@lru_cache(maxsize=64)
def _multipliers(count: int) -> Any:
    """Return `count` fixed, odd, random 64-bit numbers, whose products with a row's words add up to its hash."""
    return np.random.default_rng(0).integers(2**64, size=count, dtype=np.uint64) | np.uint64(1)


def distinct_rows(*tables: Any) -> tuple[IntArray, IntArray]:
    """Return the first row of each group of equal rows, in order of appearance, and the group of every row.

    The tables lie side by side, and each has one row per entry of its first axis. Rows are compared bit for bit.
    """
    n_rows = len(tables[0])
    words = np.hstack([np.ascontiguousarray(one).reshape(n_rows, -1).view(np.uint32) for one in tables])
    keys = np.einsum("ij,j->i", words, _multipliers(words.shape[1]), dtype=np.uint64)
    while True:
        groups, found = pd.factorize(keys)
        firsts = np.empty(len(found), dtype=np.int64)
        firsts[groups[::-1]] = np.arange(n_rows - 1, -1, -1)
        if len(found) == n_rows or np.array_equal(words, words.take(firsts[groups], axis=0)):
            return firsts, groups
        # Two different rows had one hash, so sort instead.
        keys = np.unique(words, axis=0, return_inverse=True)[1].ravel()
