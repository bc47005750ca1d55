"""Array types, and index arithmetic used by every layer."""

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
