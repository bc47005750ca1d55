"""Find the time step of sorted rows, and the steps that they skip, for `timeline.arrange`.

The distances between neighbouring rows are measured in the coarsest unit that suits them: months, days,
weekdays or ticks of the clock. The times are regular if every distance is close to a multiple of one step.
Throughout, `within[i]` says whether rows i and i + 1 are in one sequence.

A **tick** is the unit in which a DatetimeIndex stores its dates, such as a microsecond, and its `asi8` holds them as
ticks since 1970. A `unit` here is "month", "day", "weekday", the name of a tick ("s", "ms", "us" or "ns"), or "" for
times that are plain numbers. In NumPy, "M8[D]", "M8[M]" and "M8[Y]" are days, months and years since 1970.

`step` and `gaps` are the user's keywords. With gaps="holes" every skipped step becomes a hole. "auto" does so too,
with a warning, but it lets holidays and irregular times pass. `what` names the time in messages. The `TimeKind` of
the rows is "step" if they lie on a grid, and else "event" or "visit".
"""

import re
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import BoolArray, IntArray
from lagwise.data.time.clock import TimeKind
from lagwise.errors import LagwiseError, brief, counted, warn

GAP_RULES = ("auto", "holes", "consecutive", "visits", "fill")
UNEVEN_KINDS: dict[str, TimeKind] = {"consecutive": "event", "visits": "visit"}
"""The rules under which the rows follow each other however far apart they are, and the kind of their times."""
IRREGULAR = "is irregular, so the rows are taken as consecutive steps."

_LONGEST_CLOSURE = 10  # weekdays; markets close for less than this, even over New Year
_FEWEST_WEEKDAY_ROWS = 6  # fewer could all be weekdays without passing a weekend
DAYS_PER_MONTH = 30.44
JITTER = 0.1  # of a step; times that are off by less still count as regular
MONTH_LEEWAY = 6  # days; monthly dates may move by less than this, as the last weekday of a month does
MOST_HOLES = 5_000_000  # or ten per row, if that is more; beyond that a time is taken to be mistyped
_ROUNDING = 1e-6  # of a step; the error allowed to times that are floats
_MOST_STEPS_IN_MEDIAN = 3  # a finer grid would be mostly holes
_FIRST_ROWS = 50  # checked for weekends before the rest, as they settle most series
_DAY = 86_400  # seconds
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# A step in months, quarters or years, such as "3 months" or "QS". The groups are the number and the unit.
_MONTHS = re.compile(r"(\d{0,4}) ?(M[SE]?|mo|months?|Q[SE]?|quarters?|Y[SE]?|y|years?)")
WEEKS_PER_YEAR = 52  # where each year's weeks start on 1 January, as Stata's do, and the last one is longer
# pandas warns of these spellings of its units, or no longer takes them.
_OLD_UNITS = {
    "w": "W",
    "d": "D",
    "H": "h",
    "T": "min",
    "MIN": "min",
    "S": "s",
    "L": "ms",
    "U": "us",
    "N": "ns",
}


class TimeGaps(NamedTuple):
    """What the times of sorted rows show."""

    after: IntArray  # the rows that a gap follows
    skips: IntArray  # the steps that each gap skips
    notes: list[str]
    kind: TimeKind = "step"


def show_time(time: Any) -> str:
    """A time as text, without the time of day if that is midnight."""
    return str(time).removesuffix(" 00:00:00")


def in_months(step: Any) -> bool:
    """Whether `step` is a number of months, quarters or years, such as "3 months"."""
    return isinstance(step, str) and _MONTHS.fullmatch(step.strip()) is not None


def are_years(times: Any) -> bool:
    """Whether the times are integers that could all be years."""
    return bool(len(times) and times.dtype.kind in "iu" and 1800 <= times.min() <= times.max() <= 2200)


def _apart(ticks: Any, within: BoolArray) -> Any:
    """The distance from each row to the next of its sequence."""
    distances = np.diff(ticks)
    return distances if within.all() else distances[within]


def _calendar_distances(dates: Any, within: BoolArray, step: Any) -> tuple[IntArray, str]:
    """The distances between neighbouring dates, and their unit.

    The unit is the coarsest that suits, so that months of unequal length and changes of the clock make equal
    steps.
    """
    distances = _apart(dates.asi8, within)
    days = _calendar_days(dates, distances)
    if days is None:
        return distances, dates.unit
    apart = _apart(days, within)
    if apart.min() == 0:  # two rows fall on one day
        return distances, dates.unit
    all_whole_weeks = not (apart % 7).any()
    # Monthly dates are at least 25 days apart, which is a mean month less the leeway.
    if in_months(step) or (apart.min() > DAYS_PER_MONTH - MONTH_LEEWAY and not is_duration(step)):
        months = _apart(days.astype("M8[D]").astype("M8[M]").astype(np.int64), within)
        near_whole_months = months.min() > 0 and (abs(apart - DAYS_PER_MONTH * months) < MONTH_LEEWAY).all()
        if in_months(step) or (near_whole_months and not all_whole_weeks):
            return months, "month"
    if apart.min() >= 7 and not all_whole_weeks and (weeks := _weeks_from_new_year(days)) is not None:
        return 7 * _apart(weeks, within), "day"
    often_daily = np.count_nonzero(apart == 1) >= len(apart) / 2
    if step is None and len(days) >= _FEWEST_WEEKDAY_ROWS and often_daily and _are_weekdays(days):
        weekends_passed = _apart(_since_monday(days) // 7, within)
        return apart - 2 * weekends_passed, "weekday"
    return apart, "day"


def _calendar_days(dates: Any, distances: IntArray) -> IntArray | None:
    """Each date's local day since 1970, or None if the time of day matters. `distances` are in ticks.

    It matters if any rows are under 18 hours apart, or if the times of day differ by over 6 hours.
    """
    day = _DAY * _PER_SECOND[dates.unit]
    if distances.min() < day * 3 // 4:
        return None
    local_ticks = dates.tz_localize(None).asi8 if dates.tz else dates.asi8
    days = local_ticks // day
    times_of_day = local_ticks - days * day
    return None if np.ptp(times_of_day) > day // 4 else days


def _since_monday(days: IntArray) -> IntArray:
    """Days since 1 January 1970, a Thursday, as days since the Monday before it. Modulo 7, Saturday is then 5."""
    return days + 3


def _weeks_from_new_year(days: IntArray) -> IntArray | None:
    """The number of each week since 1970, if every day starts one of the 52 weeks counted from 1 January."""
    years = days.astype("M8[D]").astype("M8[Y]")
    weeks, extra_days = np.divmod(days - years.astype("M8[D]").astype(np.int64), 7)
    if extra_days.any() or weeks.max() >= WEEKS_PER_YEAR:
        return None
    return WEEKS_PER_YEAR * years.astype(np.int64) + weeks


def _are_weekdays(days: IntArray) -> bool:
    """Whether none of these days since 1970 is a Saturday or a Sunday."""
    return all((_since_monday(part) % 7 < 5).all() for part in (days[:_FIRST_ROWS], days))


def _regular_step(distances: Any, forced: bool) -> float | None:
    """The step of which every distance is a multiple, or None if the times are irregular.

    The median distance is tried first, with some jitter allowed, and then the smallest. `forced` asks for a step in
    any case: the greatest common divisor of whole distances, or else the median.
    """
    smallest = distances.min()
    longer = distances[distances != smallest]
    # Most distances are the smallest, so the lower median is quicker to find by its rank among the others.
    n_smallest = len(distances) - len(longer)
    rank = (len(distances) - 1) // 2 - n_smallest
    median = smallest if rank < 0 else np.partition(longer, rank)[rank]
    in_medians = np.append(longer, smallest) / median
    nearest_multiples = np.maximum(np.rint(in_medians), 1)
    if np.abs(in_medians - nearest_multiples).max() <= JITTER:
        return float(median)
    in_smallest = longer / smallest
    are_multiples = np.abs(in_smallest - np.rint(in_smallest)).max() <= _ROUNDING
    if are_multiples and (forced or median / smallest <= _MOST_STEPS_IN_MEDIAN + _ROUNDING):
        return float(smallest)
    if forced and distances.dtype.kind == "i":
        return float(np.gcd.reduce(distances))
    return float(median) if forced else None


def is_duration(step: Any) -> bool:
    """Whether `step` has a unit of time, and is not a bare number."""
    if isinstance(step, str):
        return re.fullmatch(r"[\d.\s]*", step) is None
    return isinstance(step, timedelta | np.timedelta64)


def as_duration(step: Any) -> Any:
    """A pandas Timedelta. A unit alone, such as "h", means one of it."""
    if isinstance(step, str):
        # Put 1 before an opening letter, but not before "P", which opens an ISO 8601 duration such as "PT1H".
        step = re.sub(r"^(?=[A-OQ-z])", "1", step)
        if not step.startswith("P"):
            step = re.sub("[A-Za-z]+", lambda unit: _OLD_UNITS.get(unit[0], unit[0]), step)
    return pd.Timedelta(step)


def given_step(step: Any, unit: str) -> float:
    """`step` in the unit of the distances: a number, or a duration such as "10min" for dates."""
    size: float  # NaN if the step does not suit the unit
    try:
        if isinstance(step, str) and (months := _MONTHS.fullmatch(step.strip())):
            count, period = months.groups()
            n_months = int(count or 1) * {"m": 1, "q": 3, "y": 12}[period[0].lower()]
            size = n_months if unit == "month" else np.nan
        elif unit and is_duration(step):
            size = as_duration(step) / pd.Timedelta(1, "D" if unit == "day" else unit)
        else:  # a bare number cannot count ticks, whose length the user does not know
            size = np.nan if unit in _PER_SECOND else float(step)
    except (TypeError, ValueError, OverflowError):
        size = np.nan
    if not 0 < size < np.inf:
        example = "a duration such as '10min' or '7D'" if unit else "a positive number"
        raise LagwiseError(f"step must be {example} for these times; got {brief(step)}.")
    return size


def describe_step(size: float, unit: str) -> str:
    """A step in words, such as "10 minutes"."""
    if unit in _PER_SECOND:
        seconds = size / _PER_SECOND[unit]
        units = ((_DAY, "day"), (3600, "hour"), (60, "minute"))
        # Take the longest unit of which the step is a whole number.
        scale, unit = next((pair for pair in units if seconds % pair[0] == 0), (1, "second"))
        size = seconds / scale
    elif unit == "month" and size % 12 == 0:
        size, unit = size / 12, "year"
    if not unit:
        return f"{size:g}"
    return f"{size:g} {unit}" if size == 1 else f"{size:g} {unit}s"


def skipped_steps(times: Any, within: BoolArray, gaps: str, step: Any, what: str) -> TimeGaps:
    """The sorted rows that a gap follows, the steps that each gap skips, and what to tell the user.

    `times` are numbers or a DatetimeIndex.
    """
    none = np.zeros(0, dtype=np.int64)
    if gaps in UNEVEN_KINDS or not within.any():
        return TimeGaps(none, none, [], UNEVEN_KINDS.get(gaps, "step"))
    is_dates = isinstance(times, pd.DatetimeIndex)
    ticks = times.asi8 if is_dates else times
    if float(ticks.max()) - float(ticks.min()) >= 2**63:  # differences would overflow 64-bit integers
        raise LagwiseError(f"{what} spans too wide a range to count steps. Pass gaps='consecutive'.")
    distances, unit = _calendar_distances(times, within, step) if is_dates else (_apart(times, within), "")
    with np.errstate(over="ignore", invalid="ignore"):
        size = _regular_step(distances, forced=gaps == "holes") if step is None else given_step(step, unit)
        if size is None:
            note = f"{what} {IRREGULAR}"
            warn(
                f"{note} If each row is an event that happens at its time, gaps='consecutive' accepts that. If the "
                "rows are visits, between which the state can change unseen, pass gaps='visits'. If every change "
                "is logged and the state holds in between, pass gaps='fill'. step= sets a time step."
            )
            return TimeGaps(none, none, [note], "event")
        if distances.min() <= size / 2:
            raise LagwiseError(
                f"{what} has rows closer together than the step of {describe_step(size, unit)}, as after "
                f"{show_time(times[np.flatnonzero(within)[distances.argmin()]])}. Set a smaller step=."
            )
        wide = np.flatnonzero(distances >= 1.5 * size)  # those that round to two steps or more
        skips = np.rint(distances[wide] / size) - 1
    notes = [f"Time step: {describe_step(size, unit)}."]
    if unit == "weekday" and gaps == "auto" and (closures := skips <= _LONGEST_CLOSURE).any():
        notes.append(f"{int(closures.sum()):,} short breaks are taken as holidays (see gaps='holes').")
        wide, skips = wide[~closures], skips[~closures]
    if not len(wide):
        return TimeGaps(none, none, notes)
    # `wide` counts only the pairs of rows within a sequence, so turn it into the first row of each pair.
    rows = wide if within.all() else np.flatnonzero(within)[wide]
    if not skips.sum() <= max(MOST_HOLES, 10 * len(distances)):
        raise LagwiseError(
            f"{what} skips {skips.sum():.3g} steps of {describe_step(size, unit)}, most after "
            f"{show_time(times[rows[skips.argmax()]])}. Correct that time, or pass gaps='consecutive'."
        )
    total = int(skips.sum())
    notes.append(
        f"{what} skips {counted(total, 'step')} in {counted(len(rows), 'gap')}, the "
        f"first after {show_time(times[rows[0]])}. Skipped steps are holes."
    )
    if gaps == "auto":
        warn(
            f"{notes[-1]} gaps='consecutive' (--gaps consecutive) joins the rows instead. If they are visits, "
            "between which the state can change unseen, pass gaps='visits'."
        )
    return TimeGaps(rows, skips.astype(np.int64), notes)
