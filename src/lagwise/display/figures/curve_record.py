"""The record behind a panel of curves. It imports no Matplotlib, as sentences are made from it too."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from lagwise.arrays import FloatArray

MOST_LINES = 6
"""More states than this in one panel cannot be told apart."""


class Curves(NamedTuple):
    """One panel: a value `y` for each state, at each value `x` of one input."""

    title: str
    x_label: str
    y_label: str
    x: Any
    y: FloatArray  # (x, states)
    ticks: Sequence[str] = ()  # names for x, where it is no number
    move: tuple[int, int] | None = None  # the (from, to) to speak of, if y holds the moves from one state
