"""Annotations that declare how the fields of a fitted model are saved, and which values may be read back.

A dataclass or named tuple declares each field once, and `models.base.fields` writes and reads it from that::

    @dataclass(frozen=True)
    class Table:
        lags: Annotated[IntArray, Array(np.int64, "lags", low=1, increasing=True)]
        probabilities: Annotated[FloatArray, Probabilities("lags", "states")]
        converged: bool = True

A plain `bool`, `str`, `int` (from 0) or finite `float` needs no annotation. Neither does a `Literal`, another
declared class, a list or tuple of any of these, or `None` beside one of them. A field with a default may be absent
from a file, which is how files of an earlier format are read.

A size may be given by name. The reader is told some sizes, such as the number of states, and learns each of the
others from the first array that has it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

Size = int | str | None
"""The length of an axis: a number, the name of a size, or None for any length."""


@dataclass(frozen=True)
class Number:
    """The range of an `int` or a `float`. Infinite limits admit infinity."""

    low: float = -1e300
    high: float = 1e300
    nan: bool = False


class Array:
    """An array of this type and shape. The field itself may be an array, or a list or tuple of numbers.

    Parameters
    ----------
    low, high
        The range of the values. The default keeps sums and products of them finite.
    below
        The name of a size. The values are then indices from 0 up to that size, or from `low` if it is given.
    nan
        Whether NaN is allowed.
    increasing
        Whether each value must be larger than the one before.
    """

    def __init__(
        self,
        dtype: Any,
        *shape: Size,
        low: float | None = None,
        high: float = 1e100,
        below: str | None = None,
        nan: bool = False,
        increasing: bool = False,
    ) -> None:
        if low is None:
            low = -1e100 if below is None else 0
        self.dtype, self.shape, self.low, self.high = dtype, shape, low, high
        self.below, self.nan, self.increasing = below, nan, increasing


class Probabilities(Array):
    """An array of this shape that sums to 1 along its last axis."""

    def __init__(self, *shape: Size) -> None:
        super().__init__(np.float64, *shape, low=0, high=1 + 1e-9)


@dataclass(frozen=True)
class Key:
    """The field's name in the file, where that differs from its name in the code."""

    name: str


class NotSaved:
    """The field is left out of the file. The reader is given its value by name, or else it takes its default."""
