"""The time of each position on the timeline, for seasons and for the dates of forecasts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Clock:
    """It converts nothing until it is asked, as most fits never look at the time."""

    times: Any  # a DatetimeIndex, or numbers
    is_dates: bool  # numbers are then days since 1970
    positions: IntArray | None = None  # of each time on the timeline; None if time i is at position i

    @cached_property
    def values(self) -> FloatArray:
        """Per position: days since 1970 on the wall clock, or the user's numbers. Holes are interpolated."""
        times = self.times
        if isinstance(times, pd.DatetimeIndex):
            times = times.tz_localize(None).asi8 / (np.timedelta64(1, "D") / np.timedelta64(1, times.unit))
        if self.positions is None:
            return np.asarray(times, dtype=np.float64)
        values = np.full(self.positions.max() + 1, np.nan)
        values[self.positions] = times
        if (skipped := np.isnan(values)).any():
            values[skipped] = np.interp(np.flatnonzero(skipped), np.flatnonzero(~skipped), values[~skipped])
        return values

    def taken(self, positions: IntArray) -> "Clock":
        return Clock(self.values[positions], self.is_dates)
