"""Group rows by their pattern of states. Memory follows the data, not states to the power of lags."""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray

_LARGEST_KEY = 2**62


class Patterns(NamedTuple):
    patterns: CodeArray  # (distinct, columns), in lexical order with holes first
    index: IntArray  # type: ignore[assignment]  # the pattern of each row
    weights: FloatArray  # the total weight of each pattern


def ranks_of(keys: IntArray, span: int) -> tuple[IntArray, int]:
    """The rank of each key among the distinct ones, and their number. Keys lie from 0 to below `span`."""
    bits = len(keys).bit_length()
    if span > max(4 * len(keys), 1024) and bits > 0 and int(span) << bits <= _LARGEST_KEY:
        # A key that carries its position sorts several times faster than positions sort by key.
        ordered = np.sort((keys.astype(np.int64, copy=False) << bits) | np.arange(len(keys)))
        sorted_keys, ranks = ordered >> bits, np.zeros(len(keys), dtype=np.int64)
        ranks[ordered[1:] & ((1 << bits) - 1)] = np.cumsum(sorted_keys[1:] != sorted_keys[:-1])
        return ranks, int(ranks[ordered[-1] & ((1 << bits) - 1)]) + 1
    if span > max(4 * len(keys), 1024):
        distinct, ranks = np.unique(keys, return_inverse=True)
        return ranks, len(distinct)
    seen = np.zeros(span, dtype=bool)
    seen[keys] = True
    return (np.cumsum(seen) - 1)[keys], int(seen.sum())


def group_patterns(matrix: CodeArray, weights: FloatArray | None = None) -> Patterns:
    """The distinct rows of a (rows, columns) matrix of codes, in which a hole is a value like any other."""
    keys, span = np.zeros(len(matrix), dtype=np.int64), 1
    for column in matrix.T:
        # Only the values that occur take room, so that the keys are dense and seldom need a sort.
        lowest, highest = (int(column.min()), int(column.max())) if len(column) else (0, 0)
        radix = highest - lowest + 1
        if span * radix > _LARGEST_KEY:  # integers would wrap silently
            keys, span = ranks_of(keys, span)
        keys *= radix
        keys += column - lowest if lowest else column
        span *= radix
    index, count = ranks_of(keys, span)
    example = np.empty(count, dtype=np.int64)
    example[index] = np.arange(len(index))
    patterns = np.ascontiguousarray(matrix[example])
    return Patterns(patterns, index, np.bincount(index, weights, minlength=count).astype(np.float64))
