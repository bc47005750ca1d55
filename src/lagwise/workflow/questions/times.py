"""Label rows of the timeline with their own times, for the tables of `change_points` and `impute`."""

from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import IntArray
from lagwise.data.time.clock import Clock


def readable_times(clock: Clock, positions: IntArray) -> Any:
    """Return the times at `positions` as dates, to the millisecond, or else as the user's numbers."""
    times = clock.values[positions]
    return pd.to_datetime(np.round(times * 86_400_000), unit="ms") if clock.is_dates else times
