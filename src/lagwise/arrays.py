"""Array types, and index arithmetic used by every layer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.int64]
CodeArray = NDArray[np.int32]
BoolArray = NDArray[np.bool_]

HOLE = -1
"""The code of a state that is missing, or that lies before the start of its sequence."""


def offsets_of(lengths: IntArray | list[int]) -> IntArray:
    """Where each of several joined pieces starts, followed by the total length."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def joined_ranges(starts: IntArray, stops: IntArray) -> IntArray:
    """`arange(start, stop)` for each pair, joined."""
    lengths = stops - starts
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)


def spread_rows(n_rows: int, size: int) -> IntArray:
    """In order. An even stride could fall in step with a cycle in the data."""
    return np.sort(np.arange(size) * 0.6180339887498949 % 1 * n_rows).astype(np.int64)


def thinned(values: NDArray[Any], most: int) -> NDArray[Any]:
    """All the values if they are fewer than `most`, or else a half, a third or so of them, evenly spread."""
    every = 1 + len(values) // most
    return values if every == 1 else values[spread_rows(len(values), len(values) // every)]
