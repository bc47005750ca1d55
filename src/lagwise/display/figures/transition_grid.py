"""The record behind a picture of next-state laws."""

from collections.abc import Sequence
from typing import NamedTuple

from lagwise.arrays import FloatArray

MOST_LINES = 30
MOST_COLUMNS = 20
LONGEST_LINE = 56  # characters


class LawPicture(NamedTuple):
    line_title: str
    lines: Sequence[str]
    states: Sequence[object]
    laws: FloatArray  # (lines, states)
    rows: FloatArray | None  # behind each line; None for given parameters
    n_lines: int  # before the rarest were left out
    n_states: int
