"""Turn a log of changes, or of spells, into one row per step: the rule gaps="fill", for `tables.placing`.

Each time is first measured in steps since its sequence began. A row then covers the steps from its own time
up to the next row's, or up to the end of its spell if that is given.

Times are numbers or a DatetimeIndex, and `step` is the user's keyword. `given_step` expresses it in a unit, and
`in_months` says whether it counts months. Once rows are sorted, `within[i]` says whether rows i and i + 1 are in one
sequence. In NumPy, "M8[us]" and "M8[M]" are microseconds and months since 1970, and "m8" is a length of time.
"""

import math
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
_BYTES_PER_STEP = 80  # a rough allowance, to refuse a grid that would not fit in memory
_ROUNDING = 1e-9  # of a step; so that the error of floats moves no time to another step
_OVER_A_MONTH = 32  # days; counted as this share of a month, days never add up to a whole one
_LARGEST_AMOUNT = 2**62  # safely within a 64-bit integer


class SpellEnds(NamedTuple):
    """When the spells of some rows end."""

    times: Any  # one for each of `rows`
    rows: IntArray
    is_column: bool  # if not, the one time given is the end of each sequence's last spell
    is_exclusive: bool = False  # whether an end is known to be the first moment after its spell


class FilledSteps(NamedTuple):
    """The timeline of the steps, the user's row that each repeats, and the time of each."""

    timeline: Timeline
    source: IntArray  # the row whose state holds at each step, or -1 between spells
    times: Any


class _TimeAxis(NamedTuple):
    """A unit in which all steps are equally long, and the arithmetic of times in that unit."""

    unit: str  # "" for numbers, or "month", "day" or "us" (microseconds)
    zone: Any = None  # the time zone in which microseconds are shown

    def _ticks(self, dates: Any) -> IntArray:
        """Microseconds since 1970. Days and months go by the wall clock, which daylight saving moves."""
        return (dates if self.unit == "us" else dates.tz_localize(None)).as_unit("us").asi8

    def since(self, times: Any, starts: Any) -> FloatArray:
        """How many units each time lies after its start."""
        if not self.unit:
            return np.asarray(times - starts, dtype=np.float64)
        if self.unit != "month":
            return (self._ticks(times) - self._ticks(starts)) / (_DAY if self.unit == "day" else 1)
        months = 12 * (times.year - starts.year) + times.month - starts.month
        days = times.day - self._day(starts, times.days_in_month)
        part_of_day = (self._ticks(times) % _DAY - self._ticks(starts) % _DAY) / _DAY
        return np.asarray(months + (days + part_of_day) / _OVER_A_MONTH)

    @staticmethod
    def _day(starts: Any, days_in_month: Any) -> Any:
        """The day of the month on which steps fall: the last, if the start is on a last day."""
        return np.minimum(np.where(starts.is_month_end, 31, starts.day), days_in_month)

    def after(self, starts: Any, amounts: FloatArray) -> Any:
        """The times that lie these amounts of the unit after their starts."""
        if not self.unit:
            return starts + (amounts.astype(np.int64) if (amounts % 1 == 0).all() else amounts)
        ticks = self._ticks(starts)
        if self.unit == "month":
            months = ticks.view("M8[us]").astype("M8[M]") + amounts.astype("m8[M]")
            firsts = pd.DatetimeIndex(months.astype("M8[us]"))
            days = np.asarray(self._day(starts, firsts.days_in_month), dtype=np.int64)
            time_of_day = ticks % _DAY
            return firsts + ((days - 1) * _DAY + time_of_day).astype("m8[us]")
        elapsed = np.rint(amounts * (_DAY if self.unit == "day" else 1)).astype(np.int64)
        dates = pd.DatetimeIndex((ticks + elapsed).view("M8[us]"))
        return dates.tz_localize("UTC").tz_convert(self.zone) if self.zone and self.unit == "us" else dates


def calendar_shifted(dates: Any, amounts: FloatArray, unit: str) -> Any:
    """Each date moved on by an amount of "day" or "month", by the wall clock. Part of a month is dropped."""
    moved = _TimeAxis(unit).after(dates, amounts)
    if dates.tz is None:
        return moved
    # A time that occurs twice is taken in summer time, and one that the clocks skip is moved on.
    return moved.tz_localize(dates.tz, ambiguous=np.ones(len(moved), bool), nonexistent="shift_forward")


def _axis_of_step(times: Any, step: Any) -> tuple[_TimeAxis, float]:
    """The unit and the size of the user's `step`."""
    if not isinstance(times, pd.DatetimeIndex):
        return _TimeAxis(""), given_step(step, "")
    if in_months(step):
        return _TimeAxis("month"), given_step(step, "month")
    days = given_step(step, "day")
    if days % 1 == 0:
        return _TimeAxis("day"), days
    return _TimeAxis("us", times.tz), given_step(step, "us")


def _longest_step(times: Any, starts: Any, what: str) -> tuple[_TimeAxis, float]:
    """The unit and the size of the longest step, up to a year, on which every time falls.

    `starts` holds the first time of each row's sequence.
    """
    axes = [_TimeAxis("")]
    if isinstance(times, pd.DatetimeIndex):
        axes = [_TimeAxis("month"), _TimeAxis("day"), _TimeAxis("us", times.tz)]
    for axis in axes:
        amounts = axis.since(times, starts)
        if not ((amounts % 1 == 0).all() and 0 < amounts.max() < _LARGEST_AMOUNT):
            continue
        size = int(np.gcd.reduce(amounts.astype(np.int64)))
        if axis.unit == "month":
            size = math.gcd(size, 12)  # the step must divide a year
        elif are_years(times):  # integers such as 2024
            size = 1
        if axis.unit == "month" and size == 1:
            # 30 January and 28 February are a whole month apart only as the day is cut short, which is too weak a sign.
            mostly_same_day = (times.day == starts.day).mean() > 0.5
            if not (mostly_same_day or times.is_month_end.all()):
                continue
        return axis, float(size)
    raise LagwiseError(f"{what} shows no step to fill by. Give one with step=, such as 1, '1D' or '1 month'.")


def _last_steps(
    until: SpellEnds, ends: FloatArray, begins: FloatArray, within: BoolArray
) -> tuple[FloatArray, str]:
    """The last step of each spell, or NaN if it has no end, and a note on how its end was read.

    `ends` and `begins` are in steps since the spell's sequence began.
    """
    if until.is_exclusive:
        return np.ceil(ends - _ROUNDING) - 1, ""
    if not until.is_column:
        return np.floor(ends + _ROUNDING), ""
    # Spells are written either as 1 to 3 and 4 to 6, or as 1 to 4 and 4 to 7. The commoner way decides.
    apart = (begins[1:] - ends[:-1])[within & ~np.isnan(ends[:-1])]  # from each known end to the next spell
    n_touching = np.count_nonzero(abs(apart) < _ROUNDING)
    n_adjacent = np.count_nonzero((apart >= -_ROUNDING) & (apart <= 1 + _ROUNDING))
    if n_touching > n_adjacent / 2:
        note = "A spell ends when the next begins, so its end is not one of its steps."
        return np.ceil(ends - _ROUNDING) - 1, note
    return np.floor(ends + _ROUNDING), "The time in until= is the last step of a spell."


def fill(
    ids: tuple[CodeArray, tuple[Any, ...]] | None, times: Any, until: SpellEnds | None, step: Any, what: str
) -> FilledSteps:
    """Each sequence has a step at its first time, and one every `step` from then on.

    A step takes the last row at or before it. A change between two steps shows at the later one. `ids` holds the
    number of each row's sequence and the id of each sequence, and `what` names the time in error messages.
    """
    sequence, names = (np.zeros(len(times), dtype=np.int32), None) if ids is None else ids
    # Sort by sequence and then by time. `asi8` holds dates as integers.
    order = np.lexsort((times.asi8 if isinstance(times, pd.DatetimeIndex) else times, sequence))
    sequence, ordered = sequence[order], times.take(order)
    within = sequence[1:] == sequence[:-1]
    firsts = np.flatnonzero(np.append(True, ~within))  # the first sorted row of each sequence
    starts = ordered.take(firsts[sequence])
    if step is None and until is not None and until.is_column and times.dtype.kind == "i":
        step = 1  # spells in numbered steps
    axis, size = _longest_step(ordered, starts, what) if step is None else _axis_of_step(ordered, step)
    # In steps since its sequence began, a row lies at `exact`, and covers those from `begins` up to `stops`.
    # `following` is where the next row begins, which is infinite for a sequence's last.
    exact = axis.since(ordered, starts) / size
    begins = np.ceil(exact - _ROUNDING)
    following = np.append(np.where(within, begins[1:], np.inf), np.inf)
    stops = np.where(np.isinf(following), begins + 1, following)
    notes = [f"Each state holds until the next row, at steps of {describe_step(size, axis.unit)}."]
    if until is not None:
        places = np.argsort(order)[until.rows]  # where the rows that have an end stand once sorted
        ends = np.full(len(order), np.nan)
        ends[places] = axis.since(until.times, starts.take(places)) / size
        if until.is_column and (early := ends < exact - _ROUNDING).any():
            raise RowError("The spell in ", int(order[early.argmax()]), " ends before it begins. Correct it.")
        lasts, note = _last_steps(until, ends, exact, within)
        has_end = ~np.isnan(ends) if until.is_column else np.isinf(following)
        # A spell of known length may fall between two steps, and so cover none.
        least = begins if until.is_exclusive else begins + 1
        own_stops = np.maximum(lasts + 1, least)
        stops = np.where(has_end, np.minimum(own_stops, following), stops)  # the next row cuts a spell short
        if note:
            notes.append(note)
    lengths = np.maximum(np.maximum.reduceat(stops, firsts), 1)  # the steps in each sequence
    # Filling is meant to add rows, so it may make ten times as many as gaps may leave holes, or ten per row.
    if not lengths.sum() <= max(10 * MOST_HOLES, 10 * len(order)):
        raise LagwiseError(
            f"Filling at steps of {describe_step(size, axis.unit)} makes {lengths.sum():.3g} rows. Set a longer step=."
        )
    check_memory(_BYTES_PER_STEP * float(lengths.sum()), "Filling the steps", "Set a longer step=.")
    offsets = offsets_of(lengths.astype(np.int64))
    # From here on, steps count along the whole timeline. `joined_ranges` lists those from each begin up to its stop.
    begins, stops = (offsets[sequence] + bound.astype(np.int64) for bound in (begins, stops))
    source = np.full(offsets[-1], -1, dtype=np.int64)
    source[joined_ranges(begins, stops)] = np.repeat(order, stops - begins)
    if lost := np.count_nonzero(stops == begins):
        notes.append(f"Rows that the next replaces within one step, and so are left out: {lost:,}.")
        warn(f"{notes[-1]} A shorter step= keeps those whose times differ.")
    first_rows = np.repeat(firsts, np.diff(offsets))
    elapsed = np.arange(offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets))
    grid = axis.after(ordered.take(first_rows), elapsed * size)
    timeline = Timeline(
        offsets, positions=None, ids=names, notes=tuple(notes), clock=Clock(grid, is_dates=bool(axis.unit))
    )
    return FilledSteps(timeline, source, grid)
