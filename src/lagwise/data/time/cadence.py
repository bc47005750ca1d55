"""Find the usual step between the times of a clock, and continue the times by it.

The step may be a number, a fixed duration, a weekday or a month. Forecasts use it to date their rows and to move the
seasons on. (`steps.py` answers another question, when data are read: which steps the rows skip.)

Dates are floats here, in days since 1970. In NumPy, "M8[D]" is a day and "M8[M]" a month, and "m8" is a length of time.
JITTER is the share of a step by which times may be off and still count as regular.

A `Clock` holds the times of a timeline: `times` as they were read, `positions` the row of each (None if time i is in
row i), and `values` a float for every row. Sequence i takes the rows from `offsets[i]` up to `offsets[i + 1]`.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.time.clock import MS_PER_DAY, Clock
from lagwise.data.time.steps import DAYS_PER_MONTH, JITTER, MONTH_LEEWAY
from lagwise.saved import Number

_SAMPLE = 5_000  # rows; so that the cost does not grow with the data
_FEW_ROWS = 8  # fewer daily rows need not cross a weekend
_REGULAR_SHARE = 0.8  # of the steps; the rest may be holidays
_MOST_UNITS = 1e7  # in a saved step of dates; so many days are over 27,000 years
_LONGEST_WEEKEND = 4  # days, as from Friday to Tuesday


def _days(times: FloatArray) -> Any:
    """Return the calendar day of each time, allowing for rounding just before midnight."""
    return np.floor(times + 0.5 / MS_PER_DAY).astype(np.int64).astype("M8[D]")


def _is_month_end(days: Any) -> Any:
    """Say of each day whether the next is in another month."""
    return days.astype("M8[M]") != (days + np.timedelta64(1, "D")).astype("M8[M]")


class Cadence(NamedTuple):
    """A step of time, such as 3 months or 1 weekday."""

    unit: Literal["number", "day", "weekday", "month", "month end"]
    size: Annotated[float, Number(1e-300)]  # units per step; `Number` makes a saved one be positive
    is_regular: bool  # if not, `size` is only the median step, and coming times are no more than a guess

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        """Check a cadence that was loaded from a file. `require` raises an error if its condition is false."""
        require(
            self.size <= _MOST_UNITS or not self.is_of_dates, "has a step that would take dates out of range"
        )

    @property
    def is_of_dates(self) -> bool:
        """Whether it steps through dates, and not plain numbers."""
        return self.unit != "number"

    @property
    def _length(self) -> float:
        """The size of the step, with months turned into days."""
        return self.size * DAYS_PER_MONTH if self.unit in ("month", "month end") else self.size

    def is_like(self, other: "Cadence") -> bool:
        """Say whether two steps are about as long. If the other is a weekday, so is a step over a weekend."""
        if other.unit == "weekday" and 1 <= self._length <= _LONGEST_WEEKEND:
            return True
        return abs(self._length - other._length) <= JITTER * other._length

    def after(self, times: FloatArray, steps: IntArray) -> FloatArray:
        """Return (times, steps): each time moved by each number of steps."""
        times, moves = times[:, None], steps * self.size
        if self.unit in ("number", "day"):
            return times + moves
        days, moves = _days(times), moves.astype(np.int64)
        if self.unit == "weekday":
            moved = np.busday_offset(days, moves, roll="backward")  # a weekend counts as its Friday
        else:
            # Go to the last day of the target month, and for "month" back to the same day if the month has it.
            first = days.astype("M8[M]")
            month = first + moves.astype("m8[M]")
            moved = (month + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
            if self.unit == "month":
                moved = np.minimum(moved, month.astype("M8[D]") + (days - first.astype("M8[D]")))
        return times + (moved - days).astype(np.float64)  # which keeps the time of day

    def shown(self, times: FloatArray, zone: Any = None) -> Any:
        """Return the times as the user knows them: a DatetimeIndex in the time zone `zone`, or numbers."""
        if self.unit == "number":
            return pd.Index(times if (times % 1).any() else times.astype(np.int64))
        dates = pd.DatetimeIndex(np.rint(times * MS_PER_DAY).astype(np.int64).astype("M8[ms]"))
        if zone is None:
            return dates
        # A time that occurs twice is taken in summer time, and one that the clocks skip is moved on.
        return dates.tz_localize(zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")

    def coming(self, clock: Clock, lasts: IntArray, steps: int) -> Any:
        """Return the `steps` times after each of the rows `lasts`, joined, as the user knows them."""
        times, ahead, zone = clock.values[lasts], np.arange(1, steps + 1), getattr(clock.times, "tz", None)
        if zone is None or self.size >= 1:
            return self.shown(self.after(times, ahead).ravel(), zone)
        # Steps under a day are added as elapsed time, so that they stay even when summer time starts or ends.
        elapsed = np.rint(ahead * self.size * MS_PER_DAY).astype(np.int64).astype("m8[ms]")
        return self.shown(times, zone).repeat(steps) + pd.TimedeltaIndex(np.tile(elapsed, len(times)))


def _calendar_cadence(earlier: FloatArray, later: FloatArray) -> Cadence | None:
    """Return the step in months or weekdays that leads from each `earlier` date to its `later` one, if there is one."""
    ends = np.stack([_days(earlier), _days(later)])  # (2, pairs)
    apart = (ends[1] - ends[0]).astype(np.int64)
    months = np.diff(ends.astype("M8[M]").astype(np.int64), axis=0)[0]
    n_dates = len(np.unique(ends))
    # Steps of four weeks can pass for months. One pair of dates is no sign of them, as February has four weeks.
    is_weekly = n_dates > 2 and not (apart % 7).any()
    is_monthly = (
        months.min() == months.max() > 0 and (abs(apart - DAYS_PER_MONTH * months) < MONTH_LEEWAY).all()
    )
    # Steps of 30 days also change the month, but three or more months in a row differ in length.
    is_yearly = months[0] % 12 == 0  # years in a row may well be equally long
    is_fixed = len(apart) > 2 and apart.min() == apart.max() and n_dates > 3 and not is_yearly
    if is_monthly and not is_weekly and not is_fixed:
        return Cadence(
            "month end" if _is_month_end(ends).all() else "month", float(months[0]), is_regular=True
        )
    skips_weekends = (apart > 2).any() and np.is_busday(ends).all()
    if skips_weekends and apart.min() > 0 and np.mean(np.busday_count(*ends) == 1) >= _REGULAR_SHARE:
        return Cadence("weekday", 1.0, is_regular=True)
    return None


def cadence_of(clock: Clock | None, offsets: IntArray) -> Cadence | None:
    """Find the step from the first rows that follow one another in a sequence. None if no such rows differ in time."""
    if clock is None:
        return None
    times = Clock(clock.times[:_SAMPLE], clock.is_dates).values
    # Each time's row on the timeline. A pair counts only if no skipped step lies between its rows.
    places = np.arange(len(times)) if clock.positions is None else clock.positions[:_SAMPLE]
    # Whether the later row of each pair is the start of its sequence, so that the pair spans two sequences.
    is_first = offsets[np.searchsorted(offsets, places[1:], side="right") - 1] == places[1:]
    pairs = np.flatnonzero((np.diff(places) == 1) & ~is_first & (np.diff(times) > 0))
    if not len(pairs):
        return None
    earlier, later = times[pairs], times[pairs + 1]
    if clock.is_dates and (by_calendar := _calendar_cadence(earlier, later)):
        return by_calendar
    # The lower median is taken, so that the step is one that occurs.
    size = float(np.sort(later - earlier)[(len(pairs) - 1) // 2])
    is_regular = bool(np.mean(abs(later - earlier - size) <= JITTER * size) >= _REGULAR_SHARE)
    if not clock.is_dates:
        return Cadence("number", float(f"{size:.12g}"), is_regular)  # 12 digits drop the error of subtraction
    rounded = round(size * MS_PER_DAY) / MS_PER_DAY  # to whole milliseconds, unless that leaves nothing
    return Cadence("day", rounded if rounded > 0 else size, is_regular)


def history_cadence(clock: Clock | None, offsets: IntArray, fitted: Cadence | None) -> Cadence | None:
    """Return the step at which a history goes on: its own, or that of the fit.

    The fit's is used if the history shows none, or is like it and too short to tell days from weekdays, or 31 days
    from a month.
    """
    own = cadence_of(clock, offsets)
    if clock is None or fitted is None or clock.is_dates != fitted.is_of_dates:
        return own
    if own is None or (np.diff(offsets).max() < _FEW_ROWS and own.is_like(fitted)):
        return fitted
    return own
