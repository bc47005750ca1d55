"""Find the distinct rows of a matrix of codes. Whatever groups rows by their pasts does it here.

Each row is packed into one integer, and the integers are ranked by a table or by a sort. Memory therefore follows
the size of the data, and not the number of states to the power of the number of columns.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray

_LARGEST_KEY = 2**62  # beyond 64 bits, integers would wrap silently


class Patterns(NamedTuple):
    """The distinct rows of a matrix."""

    patterns: CodeArray  # (distinct, columns), in lexical order with holes first
    index: IntArray  # type: ignore[assignment]  # (rows,): the pattern of each row
    weights: FloatArray  # (distinct,): the total weight of each pattern's rows


def ranks_of(keys: IntArray, span: int) -> tuple[IntArray, int]:
    """Return the rank of each key among the distinct ones, and how many there are. Keys lie in [0, `span`)."""
    if span <= max(4 * len(keys), 1024):  # a table of all possible keys is no larger than a sort's buffers
        seen = np.zeros(span, dtype=bool)
        seen[keys] = True
        return (np.cumsum(seen) - 1)[keys], int(seen.sum())
    bits = len(keys).bit_length()
    if bits == 0 or int(span) << bits > _LARGEST_KEY:
        distinct, ranks = np.unique(keys, return_inverse=True)
        return ranks, len(distinct)
    # Sorting keys that hold their position in their low bits is several times faster than `argsort`.
    ordered = np.sort((keys.astype(np.int64, copy=False) << bits) | np.arange(len(keys)))
    sorted_keys, positions = ordered >> bits, ordered & ((1 << bits) - 1)
    ranks = np.zeros(len(keys), dtype=np.int64)
    ranks[positions[1:]] = np.cumsum(sorted_keys[1:] != sorted_keys[:-1])
    return ranks, int(ranks[positions[-1]]) + 1


def distinct_keys(keys: IntArray) -> tuple[IntArray, IntArray]:
    """Return what `np.unique(keys, return_inverse=True)` does, but faster. No key may be negative."""
    index, count = ranks_of(keys, int(keys.max(initial=0)) + 1)
    distinct = np.empty(count, dtype=np.int64)
    distinct[index] = keys
    return distinct, index


def group_patterns(matrix: CodeArray, weights: FloatArray | None = None) -> Patterns:
    """Group the equal rows of a (rows, columns) matrix of codes, in which a hole is a value like any other.

    It is fastest on a matrix that is stored column by column, as `Coded.pasts` gives.
    """
    # The columns are the digits of a key, each in its own base, the `radix`. All keys so far lie in [0, span).
    keys, span = np.zeros(len(matrix), dtype=np.int64), 1
    for column in matrix.T:
        # Only the range of values that occurs takes room, so that the keys are dense and seldom need a sort.
        lowest, highest = (int(column.min()), int(column.max())) if len(column) else (0, 0)
        radix = highest - lowest + 1
        if span * radix > _LARGEST_KEY:
            keys, span = ranks_of(keys, span)
        keys *= radix
        keys += column - lowest if lowest else column
        span *= radix
    index, count = ranks_of(keys, span)
    example = np.empty(count, dtype=np.int64)  # one row of each pattern
    example[index] = np.arange(len(index))
    if matrix.flags.c_contiguous:
        patterns = matrix.take(example, axis=0)
    else:  # gathering along the order in memory is several times faster
        patterns = np.ascontiguousarray(matrix.T.take(example, axis=1).T)
    return Patterns(patterns, index, np.bincount(index, weights, minlength=count).astype(np.float64))
