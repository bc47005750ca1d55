"""What the stored draws of both clusterings share: how many are kept, and the checks on loading them."""

from typing import TypeVar

import numpy as np

from lagwise.arrays import IntArray
from lagwise.models.base.fields import Fields

Kept = TypeVar("Kept")

N_SAMPLES = 1000
"""About how many draws a credible interval rests on. That leaves 50 beyond each end of a 90% interval."""

SMALLEST_GAMMA = 1e-300
"""A floor for gamma draws, which can underflow, so that normalising them never divides by zero."""

_MOST_NUMBERS = 1_000_000  # in a model's draws: 8 MB
_FEWEST_SNAPSHOTS = 16  # four draws of each of the four default chains


def within_budget(snapshots: list[Kept], n_numbers: float) -> list[Kept]:
    """Evenly spaced snapshots: all of them, or fewer if their `n_numbers` are too many to store and predict from."""
    count = max(_FEWEST_SNAPSHOTS, int(len(snapshots) * _MOST_NUMBERS / n_numbers))
    if count >= len(snapshots):
        return snapshots
    return [snapshots[int((index + 0.5) * len(snapshots) / count)] for index in range(count)]


def read_used(fields: Fields, n_predictors: int) -> IntArray:
    """The saved field `used`: the predictors that any draw includes, in order."""
    used = fields.array("used", np.int64, (None,), 0, n_predictors - 1)
    fields.require((np.diff(used) > 0).all(), "has predictors out of order")
    return used


def read_starts(fields: Fields, name: str, n_draws: int, total: int) -> IntArray:
    """A saved field that says where each draw starts in an array of `total` rows. Every draw has at least one."""
    starts = fields.array(name, np.int64, (n_draws + 1,), 0, total)
    fields.require(starts[0] == 0 and starts[-1] == total and (np.diff(starts) > 0).all(), f"has bad {name}")
    return starts
