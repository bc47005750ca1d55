"""Array types, index arithmetic, and the sampling of rows and sequences, for every layer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
CodeArray = NDArray[np.int32]
BoolArray = NDArray[np.bool_]

HOLE = -1
"""The code of a state that is missing, or that lies before the start of its sequence."""

_GOLDEN_RATIO = (1 + 5**0.5) / 2


def offsets_of(lengths: IntArray | list[int]) -> IntArray:
    """Where each of several joined pieces starts, followed by the total length."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def joined_ranges(starts: IntArray, stops: IntArray) -> IntArray:
    """`arange(start, stop)` for each pair, joined."""
    lengths = stops - starts
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)


def spread_rows(n_rows: int, size: int) -> IntArray:
    """The sorted indices of `size` out of `n_rows` rows, spread evenly but out of step with any cycle.

    Every k-th row could all fall on one weekday. So the rows are cut into `size` equal blocks, and the place taken
    within block i is the fractional part of i times the golden ratio, which never repeats. No row is taken twice,
    and no random numbers are used, so a result that rests on the sample does not depend on a seed.
    """
    size = min(size, n_rows)
    edges = np.arange(size + 1) * n_rows // max(size, 1)
    places = np.arange(size) * _GOLDEN_RATIO % 1
    return edges[:-1] + (places * np.diff(edges)).astype(np.int64)


def thinned(values: NDArray[Any], most: int) -> NDArray[Any]:
    """All the values if they are fewer than `most`, or else a half, a third or so of them, by `spread_rows`."""
    every = 1 + len(values) // most
    return values if every == 1 else values[spread_rows(len(values), len(values) // every)]


def spread_sequences(lengths: IntArray, most_rows: int) -> IntArray:
    """The sorted indices of whole sequences that have about `most_rows` rows in all, or of all if they have fewer.

    Each sequence has the same chance, whatever its length, and at least one is taken.
    """
    share = most_rows / max(int(lengths.sum()), 1)
    return spread_rows(len(lengths), max(1, round(share * len(lengths))))
