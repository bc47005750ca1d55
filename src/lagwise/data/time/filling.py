"""Turn a log of changes, or of spells, into one row per step."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import BoolArray, CodeArray, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.limits import check_memory
from lagwise.data.tables.row_errors import RowError
from lagwise.data.time.clock import Clock
from lagwise.data.time.steps import MOST_HOLES, are_years, describe_step, given_step, in_months
from lagwise.data.time.timeline import Timeline
from lagwise.errors import LagwiseError, warn

_DAY = 86_400 * 10**6  # microseconds
_BYTES_PER_STEP = 80
_ROUNDING = 1e-9  # of a step


class Until(NamedTuple):
    """When the spells of some rows end."""

    times: Any
    rows: IntArray
    is_column: bool


class Filled(NamedTuple):
    timeline: Timeline
    source: IntArray  # the row whose state holds at each step, or -1
    times: Any


class _Axis(NamedTuple):
    """Times as numbers in a unit of which each step has the same amount."""

    unit: str  # "" for numbers, or "month", "day" or "us"
    zone: Any = None

    def _ticks(self, dates: Any) -> IntArray:
        return (dates if self.unit == "us" else dates.tz_localize(None)).as_unit("us").asi8

    def since(self, times: Any, starts: Any) -> FloatArray:
        if not self.unit:
            return np.asarray(times - starts, dtype=np.float64)
        if self.unit != "month":
            return (self._ticks(times) - self._ticks(starts)) / (_DAY if self.unit == "day" else 1)
        months = 12 * (times.year - starts.year) + times.month - starts.month
        days = times.day - self._day(starts, times.days_in_month)
        return np.asarray(
            months + (days + (self._ticks(times) % _DAY - self._ticks(starts) % _DAY) / _DAY) / 32
        )

    @staticmethod
    def _day(starts: Any, days_in_month: Any) -> Any:
        """The day of the month on which steps fall: the last, if the start is on a last day."""
        return np.minimum(np.where(starts.is_month_end, 31, starts.day), days_in_month)

    def after(self, starts: Any, amounts: FloatArray) -> Any:
        if not self.unit:
            return starts + (amounts.astype(np.int64) if (amounts % 1 == 0).all() else amounts)
        ticks = self._ticks(starts)
        if self.unit == "month":
            months = ticks.view("M8[us]").astype("M8[M]") + amounts.astype("m8[M]")
            firsts = pd.DatetimeIndex(months.astype("M8[us]"))
            days = np.asarray(self._day(starts, firsts.days_in_month), dtype=np.int64)
            return firsts + ((days - 1) * _DAY + ticks % _DAY).astype("m8[us]")
        elapsed = np.rint(amounts * (_DAY if self.unit == "day" else 1)).astype(np.int64)
        dates = pd.DatetimeIndex((ticks + elapsed).view("M8[us]"))
        return dates.tz_localize("UTC").tz_convert(self.zone) if self.zone and self.unit == "us" else dates


def _choose_step(times: Any, starts: Any, step: Any, what: str) -> tuple[_Axis, float]:
    """The step given, or else the longest, up to a year, on which every change falls."""
    is_dates = isinstance(times, pd.DatetimeIndex)
    if step is not None:
        if not is_dates or in_months(step):
            return _Axis("month" * is_dates), given_step(step, "month" * is_dates)
        days = given_step(step, "day")
        return (_Axis("day"), days) if days % 1 == 0 else (_Axis("us", times.tz), given_step(step, "us"))
    for axis in (_Axis("month"), _Axis("day"), _Axis("us", times.tz)) if is_dates else (_Axis(""),):
        amounts = axis.since(times, starts)
        if (amounts % 1 == 0).all() and 0 < amounts.max() < 2**62:
            year = 12 if axis.unit == "month" else int(are_years(times))
            size = float(np.gcd.reduce(amounts.astype(np.int64), initial=year))
            if (
                axis.unit != "month"
                or size > 1
                or (times.day == starts.day).mean() > 0.5
                or times.is_month_end.all()
            ):
                return axis, size
    raise LagwiseError(f"{what} shows no step to fill by. Give one with step=, such as 1, '1D' or '1 month'.")


def _last_steps(
    until: Until, ends: FloatArray, begins: FloatArray, within: BoolArray
) -> tuple[FloatArray, str]:
    """The last step of each spell, or NaN. `ends` and `begins` are in steps since its sequence began."""
    apart = (begins[1:] - ends[:-1])[within & ~np.isnan(ends[:-1])]
    # Spells are written either as 1 to 3 and 4 to 6, or as 1 to 4 and 4 to 7.
    if (
        until.is_column
        and np.count_nonzero(abs(apart) < _ROUNDING)
        > np.count_nonzero(abs(apart - 0.5) <= 0.5 + _ROUNDING) / 2
    ):
        note = "A spell ends when the next begins, so its end is not one of its steps."
        return np.ceil(ends - _ROUNDING) - 1, note
    return np.floor(ends + _ROUNDING), "The time in until= is the last step of a spell." * until.is_column


def fill(
    ids: tuple[CodeArray, tuple[Any, ...]] | None, times: Any, until: Until | None, step: Any, what: str
) -> Filled:
    """Each sequence has a step at its first time, and one every `step` from then on.

    A step takes the last row at or before it. A change between two steps shows at the later one.
    """
    sequence, names = ids or (np.zeros(len(times), dtype=np.int32), None)
    order = np.lexsort((times.asi8 if isinstance(times, pd.DatetimeIndex) else times, sequence))
    sequence, ordered = sequence[order], times.take(order)
    within = sequence[1:] == sequence[:-1]
    firsts = np.flatnonzero(np.append(True, ~within))
    starts = ordered.take(firsts[sequence])
    if step is None and until is not None and until.is_column and times.dtype.kind == "i":
        step = 1  # spells in numbered steps
    axis, size = _choose_step(ordered, starts, step, what)
    exact = axis.since(ordered, starts) / size
    begins = np.ceil(exact - _ROUNDING)
    following = np.append(np.where(within, begins[1:], np.inf), np.inf)
    stops = np.where(np.isinf(following), begins + 1, following)
    notes = [f"Each state holds until the next row, at steps of {describe_step(size, axis.unit)}."]
    if until is not None:
        places, ends = np.argsort(order)[until.rows], np.full(len(order), np.nan)
        ends[places] = axis.since(until.times, starts.take(places)) / size
        if until.is_column and (early := ends < exact - _ROUNDING).any():
            raise RowError("The spell in ", int(order[early.argmax()]), " ends before it begins. Correct it.")
        lasts, note = _last_steps(until, ends, exact, within)
        has_end = ~np.isnan(ends) if until.is_column else np.isinf(following)
        stops = np.where(has_end, np.minimum(np.maximum(lasts, begins) + 1, following), stops)
        notes += filter(None, [note])
    lengths = np.maximum.reduceat(stops, firsts)
    if not lengths.sum() <= max(10 * MOST_HOLES, 10 * len(order)):
        raise LagwiseError(
            f"Filling at steps of {describe_step(size, axis.unit)} makes {lengths.sum():.3g} rows. Set a longer step=."
        )
    check_memory(_BYTES_PER_STEP * float(lengths.sum()), "Filling the steps", "Set a longer step=.")
    offsets = offsets_of(lengths.astype(np.int64))
    begins, stops = (offsets[sequence] + bound.astype(np.int64) for bound in (begins, stops))
    source = np.full(offsets[-1], -1, dtype=np.int64)
    source[joined_ranges(begins, stops)] = np.repeat(order, stops - begins)
    if lost := np.count_nonzero(stops == begins):
        notes.append(f"Rows that the next replaces within one step, and so are left out: {lost:,}.")
        warn(f"{notes[-1]} A shorter step= keeps those whose times differ.")
    owners = np.repeat(firsts, np.diff(offsets))
    elapsed = np.arange(offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets))
    grid = axis.after(ordered.take(owners), elapsed * size)
    timeline = Timeline(offsets, None, names, tuple(notes), clock=Clock(grid, bool(axis.unit)))
    return Filled(timeline, source, grid)
