"""The record behind a picture of transition probabilities, which `transitions` draws.

It has a file of its own so that models can fill it in without importing Matplotlib.
"""

from collections.abc import Sequence
from typing import NamedTuple

from lagwise.arrays import FloatArray

MOST_LINES = 30
MOST_COLUMNS = 20
LONGEST_LINE = 56  # characters


class TransitionPicture(NamedTuple):
    """The probability of each of the commonest next states after each of the commonest pasts."""

    past_title: str
    pasts: Sequence[str]
    states: Sequence[object]
    probabilities: FloatArray  # (pasts, states)
    rows: FloatArray | None  # behind each past; None for given parameters
    n_pasts: int  # before the rarest were left out
    n_states: int
