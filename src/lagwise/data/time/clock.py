"""The time of each row, and how much of it is known when the row is predicted.

A prediction may use only what is known when it is made. That depends on the kind of the times:

- "step": the rows lie on a regular grid, so a row's own time is known ahead.
- "visit": the rows are visits at planned times, so a row's own time is known ahead too.
- "event": a row happens at its time, which is unknown until then. Only the times of earlier rows are known.

`Clock.known_rows` is the one statement of that rule. Models, tests and checks read times through `Coded.times_at`,
`Coded.waits_at` and `Coded.time_since_start`, which apply it. `Clock.values` is the record itself: it serves to
label output and to find the span and the usual step of the data, and never to predict a row.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from lagwise.arrays import BoolArray, FloatArray, IntArray

TimeKind = Literal["step", "event", "visit"]
TIME_KINDS: tuple[TimeKind, ...] = ("step", "event", "visit")
MS_PER_DAY = 86_400_000


@dataclass(frozen=True, eq=False)
class Clock:
    """The times of a timeline. They become numbers only on request, as most fits never look at them."""

    times: Any  # a DatetimeIndex, or numbers
    is_dates: bool  # if so, any `times` that are numbers count days since 1970
    # The row of each time, as skipped steps have none; None if time i is in row i.
    positions: IntArray | None = None
    kind: TimeKind = "step"
    # Per row, when its sequence began, if not at its first row. That row may have been cut off, or it may be a state
    # before the first logged move, whose time is only a placeholder that no prediction reads.
    starts: FloatArray | None = None
    guessed: BoolArray | None = None  # per row, whether it is a simulated event, whose time is only a guess

    @cached_property
    def values(self) -> FloatArray:
        """Per row: days since 1970 on the wall clock, or the user's numbers. Skipped steps are interpolated."""
        times = self.times
        if isinstance(times, pd.DatetimeIndex):
            # Without its zone, an index holds local times. `asi8` counts them from 1970 in ticks of `times.unit`.
            ticks_per_day = np.timedelta64(1, "D") / np.timedelta64(1, times.unit)
            times = times.tz_localize(None).asi8 / ticks_per_day
        if self.positions is None:
            return np.asarray(times, dtype=np.float64)
        values = np.full(self.positions.max() + 1, np.nan)
        values[self.positions] = times
        if (skipped := np.isnan(values)).any():
            values[skipped] = np.interp(np.flatnonzero(skipped), np.flatnonzero(~skipped), values[~skipped])
        return values

    def known_rows(self, rows: IntArray) -> IntArray:
        """For each of `rows`, the latest row whose time is known when it is predicted."""
        return rows - 1 if self.kind == "event" else rows

    def between(self, earlier: FloatArray, later: FloatArray) -> FloatArray:
        """The lengths of time from `earlier` to `later`.

        Dates are rounded to milliseconds, so that equal waits are equal numbers. None is negative, though a wall
        clock runs back when summer time ends.
        """
        lengths = np.maximum(later - earlier, 0)
        return np.rint(lengths * MS_PER_DAY) / MS_PER_DAY if self.is_dates else lengths

    def taken(self, rows: IntArray | slice) -> "Clock":
        """The clock of some of the rows."""
        return Clock(
            self.values[rows],
            self.is_dates,
            kind=self.kind,
            starts=None if self.starts is None else self.starts[rows],
            guessed=None if self.guessed is None else self.guessed[rows],
        )

    def with_kind(self, kind: TimeKind) -> "Clock":
        """The same times, taken as another kind."""
        return self if kind == self.kind else replace(self, kind=kind)

    def with_simulated(self, rows: IntArray) -> "Clock":
        """The clock once the states at `rows` are simulated. An event that is made up has no real time."""
        if self.kind != "event":
            return self
        guessed = np.zeros(len(self.values), dtype=bool) if self.guessed is None else self.guessed.copy()
        guessed[rows] = True
        return replace(self, guessed=guessed)
