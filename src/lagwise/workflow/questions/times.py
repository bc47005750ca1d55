"""Positions on the timeline as times for a table."""

from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import IntArray
from lagwise.data.time.clock import Clock


def times_at(clock: Clock, positions: IntArray) -> Any:
    """Dates, to the millisecond, or else the user's numbers."""
    times = clock.values[positions]
    return pd.to_datetime(np.round(times * 86_400_000), unit="ms") if clock.is_dates else times
