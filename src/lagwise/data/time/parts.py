"""Join a time that is spread over several columns, as with time=["Year", "Month", "Day"], for
`tables.placing`.

A column may be a number of some unit, a month's name, a whole date, a time of day or a duration.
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
from lagwise.data.time.date_spellings import read_day
from lagwise.errors import LagwiseError, listing

_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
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
_RANGES = {
    "year": (0, 9998), "quarter": (1, 4), "month": (1, 12), "week": (1, 53), "day": (1, 31),
    "day of the year": (1, 366), "hour": (0, 24), "minute": (0, 59), "second": (0, 60),
}  # fmt: skip
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


def named_part(name: str) -> str | None:
    """The part of a time, such as "month", that a column's name says it is, or else None."""
    words = " ".join(re.findall(r"[^\W\d_]+", lower_name(name)))
    for spelling in (words, *words.split()):
        for part, pattern in _NAMES.items():
            if re.fullmatch(pattern, spelling):
                return part
    return None


def _month_numbers(values: Column, what: str) -> FloatArray:
    """The number, from 1, of each month's name, or 0 for other text."""
    indices, names = factorize(values, what)
    days = [read_day(f"1 {name} 2001")[0] for name in names]
    months = [0 if day is None else np.datetime64(day, "D").item().month for day in days]
    return np.array([*months, np.nan])[indices]


def _checked(values: Column, part: str, what: str) -> FloatArray:
    """A column as numbers that are all in the range of this `part` of a time."""
    is_named = part == "month" and not looks_numeric(values, what)
    numbers = _month_numbers(values, what) if is_named else as_numbers(values, what)
    refuse_missing(np.isnan(numbers), what)
    if part == "hour" and numbers.max() >= 100 and (numbers % 100 < 60).all():  # 1330 is half past one
        numbers = numbers // 100 + numbers % 100 / 60
    low, high = _RANGES[part]
    bad = (numbers < low) | (numbers > high) | ((numbers % 1 != 0) & (part not in _SECONDS))
    if bad.any():
        row = int(bad.argmax())
        raise RowError(
            f"{what} has {values[row]} in ", row,
            f", which is no {part}. Correct it, or list time= in the order year, month, day, hour, minute.",
        )  # fmt: skip
    return numbers


def _days(parts: dict[str, FloatArray], what: str) -> Any:
    """The date of each row from its year, and any quarter, month, ISO week or day among the `parts`."""

    def whole(part: str) -> Any:
        """Return a part as integers, or 1, its first value, if no column gives it."""
        return parts[part].astype(np.int64) if part in parts else 1

    year = whole("year")
    # Two digits mean 1950 to 2049. NumPy counts years, months and days from 1970.
    year = np.where(year < 100, year + np.where(year < 50, 2000, 1900), year) - 1970
    month = whole("month") - 1 if "month" in parts else 3 * (whole("quarter") - 1)
    months = (12 * year + month).astype("M8[M]")
    if "week" in parts and not parts.keys() & {"day", "day of the year"}:
        fourth = year.astype("M8[Y]").astype("M8[D]").astype(np.int64) + 3  # 4 January is in ISO week 1
        first_monday = fourth - (fourth + 3) % 7  # day 0 was a Thursday
        return (first_monday + 7 * (whole("week") - 1)).astype("M8[D]")
    in_year = "day of the year" in parts
    first = year.astype("M8[Y]") if in_year else months
    days = first.astype("M8[D]") + np.asarray(whole("day of the year" if in_year else "day") - 1, "m8[D]")
    if (bad := days.astype(first.dtype) != first).any():
        row = int(bad.argmax())
        raise RowError(f"{what} has a day that {first[row]} does not have in ", row, ". Remove the row.")
    return days


def joined_time(columns: dict[str, Column], dayfirst: DayFirst) -> Dates:
    """The time of each row, from the columns that hold its parts.

    Each column's part is told by its name. Failing that, it is the one after the part before, as a month
    follows a year.
    """
    parts: dict[str, FloatArray] = {}
    dates: Dates | None = None
    seconds: Any = 0.0  # to be added to each row's date
    last = -1  # the place in _IN_ORDER of the latest part
    for name, values in columns.items():
        what, part = f"The time {name!r}", named_part(name)
        is_named_month = part == "month" or (part is None and last == 0)
        if values.dtype.kind == "m":
            seconds = seconds + pd.TimedeltaIndex(values).total_seconds().to_numpy()
            continue
        if isinstance(values, pd.Categorical):
            values = np.asarray(values.astype(object))
        if values.dtype.kind not in "iufM" and all(
            str(one).strip().isdecimal() for one in spread_sample(values, 20)
        ):
            values = as_numbers(values, what)
        may_be_date = not is_named_month or (last < 0 and looks_numeric(values, what))
        if may_be_date and (found := as_dates(values, what, dayfirst)) is not None:
            if found.dayless or dates is not None:  # it gives only the time of day
                midnight = pd.Timestamp(0, tz=found.values.tz) if found.dayless else found.values.normalize()
                seconds = seconds + (found.values - midnight).total_seconds().to_numpy()
            else:
                dates, last = found, _IN_ORDER.index("day")
            continue
        if part is None or part in parts:
            part = _IN_ORDER[min(last + 1, len(_IN_ORDER) - 1)]
        if part == "day" and "month" not in parts and "year" in parts and len(columns) == 2:
            part = "day of the year"
        # An hour may follow a week or a quarter too.
        last = _IN_ORDER.index(part if part in _IN_ORDER else "day")
        parts[part] = _checked(values, part, what)
    if dates is None and "year" not in parts:
        raise LagwiseError(
            f"The time {listing(columns)} has neither a year nor a date. Add that column to time=."
        )
    days = (
        dates.values
        if dates
        else pd.DatetimeIndex(_days(parts, f"The time {listing(columns)}").astype("M8[us]"))
    )
    if dates and "day" in parts and (days.day == 1).all():  # a month such as 202401, and its day
        seconds = seconds + 86_400 * (parts["day"] - 1)
    seconds = seconds + sum(size * parts[part] for part, size in _SECONDS.items() if part in parts)
    offsets = np.rint(np.broadcast_to(seconds, len(days)) * 1e6).astype("m8[us]")
    return Dates(days + offsets, dates.notes if dates else ())
