"""What the stored draws of both clusterings share: their size, and checks on loading."""

from typing import TypeVar

import numpy as np

from lagwise.arrays import IntArray
from lagwise.models.base.fields import Fields

Snapshot = TypeVar("Snapshot")

N_SAMPLES = 1000
"""About how many laws a credible interval rests on."""

_MOST_NUMBERS = 1_000_000
_FEWEST_SNAPSHOTS = 16


def within_budget(snapshots: list[Snapshot], numbers: float) -> list[Snapshot]:
    """Evenly spaced snapshots, fewer if all would take too many `numbers` to store and to predict from."""
    count = max(_FEWEST_SNAPSHOTS, int(len(snapshots) * _MOST_NUMBERS / numbers))
    if count >= len(snapshots):
        return snapshots
    return [snapshots[int((index + 0.5) * len(snapshots) / count)] for index in range(count)]


def read_used(fields: Fields, n_predictors: int) -> IntArray:
    used = fields.array("used", np.int64, (None,), 0, n_predictors - 1)
    fields.require((np.diff(used) > 0).all(), "has predictors out of order")
    return used


def read_starts(fields: Fields, name: str, n_draws: int, total: int) -> IntArray:
    """Where each draw's lines start. Every draw has at least one."""
    starts = fields.array(name, np.int64, (n_draws + 1,), 0, total)
    fields.require(starts[0] == 0 and starts[-1] == total and (np.diff(starts) > 0).all(), f"has bad {name}")
    return starts
