"""Join a time that is spread over several columns, as with time=["Year", "Month", "Day"], for `tables.placing`.

`joined_time` is the way in. It sorts the columns into whole dates, lengths of time (a time of day or a duration),
and **parts**, which are numbers of one unit such as the month. Each row's time is its date plus the rest.

A `Column` is a one-dimensional NumPy or pandas array, and `what` names it in error messages. `RowError` takes the
pieces of a message, among which an integer is a row. In NumPy, "M8[Y]", "M8[M]" and "M8[D]" are years, months and
days, stored as integers that count from 1970, and "m8" is a length of time.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.labels import factorize
from lagwise.data.coding.numbers import as_numbers, looks_numeric
from lagwise.data.tables.columns import Column, lower_name, spread_sample
from lagwise.data.tables.row_errors import RowError
from lagwise.data.time.date_parser import Dates, DayFirst, as_dates, refuse_missing
from lagwise.data.time.date_spellings import CENTURY_PIVOT, read_day
from lagwise.errors import LagwiseError, listing

# The order in which columns are taken to come where their names say nothing.
_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
# For each part, a regular expression for the names of its column, in several languages.
_NAMES = {
    "year": r"y|yr|yy|yyyy|year|jahr|ann[eé]e|a[nñ]o|anno|jaar",
    "day of the year": r"doy|yday|jday|jd|julian( day)?|day ?of ?(the )?year",
    "quarter": r"q|qtr|quarter|quartal|trimestre",
    "week": r"wk|(iso ?)?week|woche|kw|semaine",
    "month": r"mo|mon|mth|mnth|month|monat|mois|mes|mese|maand",
    "day": r"d|dd|dy|da|day|tag|jour|d[ií]a|giorno|dag",
    "hour": r"h|hh|hr|hour|stunde|heure|hora|uur",
    "minute": r"mi|min|minute",
    "second": r"ss|sec|second",
}
# The lowest and highest value of each part. Hour 24 is the end of a day, and second 60 is a leap second.
_RANGES = {
    "year": (0, 9998), "quarter": (1, 4), "month": (1, 12), "week": (1, 53), "day": (1, 31),
    "day of the year": (1, 366), "hour": (0, 24), "minute": (0, 59), "second": (0, 60),
}  # fmt: skip
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_SECONDS_PER_DAY = 86_400
_SAMPLED_CELLS = 20  # only so many are looked at to tell whether a column of text holds whole numbers


def named_part(name: str) -> str | None:
    """The part of a time, such as "month", that a column's name says it is, or else None."""
    # Only the runs of letters count, so "Obs_Month2" becomes "obs month". The whole is tried first, then each word.
    words = " ".join(re.findall(r"[^\W\d_]+", lower_name(name)))
    for spelling in (words, *words.split()):
        for part, pattern in _NAMES.items():
            if re.fullmatch(pattern, spelling):
                return part
    return None


def _month_of_name(name: Any) -> int:
    """The number, from 1, of the month that has this name, or 0 if none has."""
    # `read_day` knows the names, so it is given a whole date in an arbitrary year. It returns days since 1970, or
    # None, for each of three orders of day, month and year. With a named month, all three are the same.
    day, _, _ = read_day(f"1 {name} 2001")
    return 0 if day is None else np.datetime64(day, "D").item().month


def _month_numbers(values: Column, what: str) -> FloatArray:
    """Each row's `_month_of_name`, or NaN where `factorize` finds no value."""
    indices, names = factorize(values, what)  # row i holds names[indices[i]], or nothing if that index is -1
    months = np.array([_month_of_name(name) for name in names], dtype=np.float64)
    is_present = indices >= 0
    numbers = np.full(len(indices), np.nan)
    numbers[is_present] = months[indices[is_present]]
    return numbers


def _checked(values: Column, part: str, what: str) -> FloatArray:
    """A column as floats, none of which is missing or outside the range of this `part` of a time."""
    is_named = part == "month" and not looks_numeric(values, what)  # most cells are not numbers
    numbers = _month_numbers(values, what) if is_named else as_numbers(values, what)
    refuse_missing(np.isnan(numbers), what)
    # Hours may be written with their minutes, as 1330 for 13.5.
    if part == "hour" and numbers.max() >= 100 and (numbers % 100 < 60).all():
        numbers = numbers // 100 + numbers % 100 / 60
    low, high = _RANGES[part]
    bad = (numbers < low) | (numbers > high)
    if part not in _SECONDS:  # only hours, minutes and seconds may have fractions
        bad |= numbers % 1 != 0
    if bad.any():
        row = int(bad.argmax())
        raise RowError(
            f"{what} has {values[row]} in ", row,
            f", which is no {part}. Correct it, or list time= in the order year, month, day, hour, minute.",
        )  # fmt: skip
    return numbers


def _years(numbers: FloatArray) -> Any:
    """The years that these numbers mean. Two digits are in the 2000s if below the pivot, and else in the 1900s."""
    years = numbers.astype(np.int64)
    century = np.where(years < CENTURY_PIVOT, 2000, 1900)
    years = np.where(years < 100, century + years, years)
    return (years - 1970).astype("M8[Y]")


def _days_in_weeks(years: Any, weeks: FloatArray, weekdays: FloatArray, what: str) -> Any:
    """The dates of these ISO 8601 weeks and weekdays. Weekday 1 is Monday, and week 1 is that of 4 January."""
    if (bad := weekdays > 7).any():
        row = int(bad.argmax())
        raise RowError(
            f"{what} has the day {weekdays[row]:g} in ", row,
            ", but with a week and no month a day is the weekday, from 1 (Monday) to 7 (Sunday). Correct it, or "
            "add the month to time=.",
        )  # fmt: skip
    fourth_of_january = years.astype("M8[D]") + np.timedelta64(3, "D")
    first_monday = np.busday_offset(
        fourth_of_january, 0, roll="backward", weekmask="Mon"
    )  # on it or before it
    days_later = 7 * (weeks - 1) + (weekdays - 1)
    return first_monday + days_later.astype("m8[D]")


def _days_in_periods(periods: Any, day_numbers: FloatArray, what: str) -> Any:
    """The dates that have these numbers, from 1, within their `periods`, which are all months or all years."""
    days = periods.astype("M8[D]") + (day_numbers - 1).astype("m8[D]")
    overflows = days.astype(periods.dtype) != periods  # as 30 February lands in March
    if overflows.any():
        row = int(overflows.argmax())
        raise RowError(f"{what} has a day that {periods[row]} does not have in ", row, ". Remove the row.")
    return days


def _days(parts: dict[str, FloatArray], what: str) -> Any:
    """The date of each row, from its year and any finer `parts`. A part that no column gives is taken as 1."""
    years = _years(parts["year"])
    ones = np.ones(len(years))
    if "day of the year" in parts:
        return _days_in_periods(years, parts["day of the year"], what)
    day_numbers = parts.get("day", ones)
    has_month_and_day = "month" in parts and "day" in parts  # they fix the date, so a week adds nothing
    if "week" in parts and not has_month_and_day:
        return _days_in_weeks(years, parts["week"], day_numbers, what)
    months_later = parts["month"] - 1 if "month" in parts else 3 * (parts.get("quarter", ones) - 1)
    months = years.astype("M8[M]") + months_later.astype("m8[M]")
    return _days_in_periods(months, day_numbers, what)


def _plain(values: Column, what: str) -> Column:
    """A column with categories replaced by their values, and text such as "07" replaced by numbers."""
    if isinstance(values, pd.Categorical):
        values = np.asarray(values.astype(object))
    if values.dtype.kind in "iufM":  # signed or unsigned integers, floats, or dates
        return values
    if all(str(cell).strip().isdecimal() for cell in spread_sample(values, _SAMPLED_CELLS)):
        return as_numbers(values, what)
    return values


class _TimeColumns:
    """What the columns of one time have given so far, as they are read from left to right."""

    def __init__(self, n_columns: int, dayfirst: DayFirst) -> None:
        self.n_columns = n_columns
        self.dayfirst = dayfirst  # the user's keyword, which says whether 01/02/2024 is in February
        self.dates: Dates | None = None  # the first column of whole dates, whose `values` are a DatetimeIndex
        self.parts: dict[str, FloatArray] = {}  # one number per row for each part
        self.seconds: Any = 0.0  # per row, the sum of the durations and the times of day
        self.latest: str | None = None  # the member of _IN_ORDER that the columns have reached

    def read(self, name: str, values: Column) -> None:
        """Take in one more column."""
        if values.dtype.kind == "m":  # durations
            self.seconds = self.seconds + pd.TimedeltaIndex(values).total_seconds().to_numpy()
            return
        what, named = f"The time {name!r}", named_part(name)
        values = _plain(values, what)
        # `as_dates` gives None for plain numbers, and raises an error for text that is no date.
        found = as_dates(values, what, self.dayfirst) if self._may_be_dates(named, values, what) else None
        if found is not None:
            self._add_dates(found)
            return
        part = self._part_of(named)
        self.parts[part] = _checked(values, part, what)
        # A quarter, a week and a day of the year take the place of the day, so that an hour comes next.
        self.latest = part if part in _IN_ORDER else "day"

    def _may_be_dates(self, named: str | None, values: Column, what: str) -> bool:
        """Whether to try a column as dates. Months are not tried, since a name such as "Jan" would be refused."""
        if named == "month":
            # But if nothing came before them, numbers may be months with their years, such as 202401.
            return self.latest is None and looks_numeric(values, what)
        is_unnamed_month = named is None and self.latest == "year"
        return not is_unnamed_month

    def _add_dates(self, found: Dates) -> None:
        """Keep the first column of whole dates. Of any other, only the time of day counts."""
        if found.dayless:  # the column held times of day alone, which were put on 1 January 1970
            midnight = pd.Timestamp(0, tz=found.values.tz)
        elif self.dates is not None:
            midnight = found.values.normalize()
        else:
            self.dates, self.latest = found, "day"
            return
        self.seconds = self.seconds + (found.values - midnight).total_seconds().to_numpy()

    def _part_of(self, named: str | None) -> str:
        """The part that a column holds: the one it is `named` for if that is still free, or else the next in order."""
        if named is not None and named not in self.parts:
            part = named
        elif self.latest is None:
            part = "year"
        elif self.latest == "second":  # there is no finer part
            part = "second"
        else:
            part = _IN_ORDER[_IN_ORDER.index(self.latest) + 1]
        if (
            part == "day" and "year" in self.parts and self.n_columns == 2
        ):  # a year and a day, and nothing else
            return "day of the year"
        return part


def joined_time(columns: dict[str, Column], dayfirst: DayFirst) -> Dates:
    """The time of each row, from its `columns` by name, with any notes to the user on how whole dates were read."""
    found = _TimeColumns(len(columns), dayfirst)
    for name, values in columns.items():
        found.read(name, values)
    what, parts, seconds = f"The time {listing(columns)}", found.parts, found.seconds
    notes: tuple[str, ...] = ()
    if found.dates is not None:
        days, notes = found.dates.values, found.dates.notes
        if (
            "day" in parts and (days.day == 1).all()
        ):  # the dates were months, such as 202401, and lack their day
            seconds = seconds + _SECONDS_PER_DAY * (parts["day"] - 1)
    elif "year" in parts:
        days = pd.DatetimeIndex(_days(parts, what).astype("M8[us]"))
    else:
        raise LagwiseError(f"{what} has neither a year nor a date. Add that column to time=.")
    seconds = seconds + sum(size * parts[part] for part, size in _SECONDS.items() if part in parts)
    microseconds = np.rint(np.broadcast_to(seconds, len(days)) * 1e6)
    return Dates(days + microseconds.astype("m8[us]"), notes)
