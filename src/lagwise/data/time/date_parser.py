"""Read a column as dates, and refuse to guess between day and month.

`as_dates` is the way in, for `timeline` and `parts`. Arrow casts ISO 8601. Any other text is split into its
day and its time of day, and each distinct one is read once by `date_spellings`. One order of day and month
must then suit the whole column.

A text has three readings, numbered as in `ORDERS`: 0 is day first, 1 is month first, and 2 is year first. `what` names
the column in error messages, and `RowError` takes the parts of a message, among which an integer is a row.
"""

import re
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.arrays import BoolArray, IntArray
from lagwise.data.coding.labels import MISSING_MARKERS, NUMBER, factorize
from lagwise.data.tables.column_threads import convert, distinct_text
from lagwise.data.tables.columns import Column, spread_sample
from lagwise.data.tables.row_errors import RowError
from lagwise.data.time.date_spellings import ORDERS, may_lack_year, read_clock, read_day
from lagwise.errors import LagwiseError, brief

_DAY = 86_400 * 10**6  # microseconds
_NOT_A_DAY = np.iinfo(np.int64).min  # the integer behind NaT
_DAY_AND_CLOCK = (
    r"(?is)^(?P<day>.*?)[\s,_]*"
    r"(?P<clock>t?\d{1,2}:\d\d.*|\b\d{1,2}\s*[ap]\.?m\.?|(?-i:T)\d\d(?:\d{4}(?:z|[-+].*)?|z))?$"
)
_YEAR_LAST = re.compile(r"(\w{3} \w{3} +\d+) (\d+:\d\d.*) (\d{4})")  # Wed Jan 31 13:30:00 UTC 2024
DOTTED_MONTH = re.compile(r"(0[1-9]|1[0-2])\.(19|20)\d\d")  # which is also a number
_COMPACT_YEARS = (1800, 2200)  # integers that open with any other year are plain numbers
_EXAMPLES = "such as 2024-01-31, 31/01/2024 13:30, Jan 2024 or 2024Q1"


DayFirst = bool | str | None
PREFERRED_ORDERS = ("likely", "unlikely")
"""Values of `dayfirst` that decide only where the dates do not. They stand for the first two of `ORDERS`."""


def _order_note(order: int) -> str:
    return f"Dates are read {ORDERS[order]}."


def preferred_order(notes: tuple[str, ...]) -> str | None:
    """The `dayfirst` that reads the doubtful dates of another table as those with these notes were read."""
    return next(
        (preference for order, preference in enumerate(PREFERRED_ORDERS) if _order_note(order) in notes), None
    )


class Dates(NamedTuple):
    """The times of a column, with notes on how they were read."""

    values: Any  # a DatetimeIndex, or from `as_times` an array of plain numbers
    notes: tuple[str, ...] = ()
    dayless: bool = False  # times of day alone, which start again at midnight


def _index(microseconds: IntArray) -> Any:
    return pd.DatetimeIndex(microseconds.view("M8[us]"), copy=False)


def _compact(numbers: Any, what: str) -> Dates | None:
    """Dates from integers such as 202401, 20240131 and 202401311330, or None if the numbers are not such.

    If nine in ten of many are dates, the rest are taken for typos and refused.
    """
    digits = len(str(int(numbers[0]))) if abs(float(numbers[0])) < 1e15 else 0
    low, high = (year * 10 ** max(digits - 4, 0) for year in _COMPACT_YEARS)
    if digits not in (6, 8, 10, 12, 14) or not low <= numbers.min() <= numbers.max() < high:
        return None
    if numbers.dtype.kind == "f" and (numbers != np.rint(numbers)).any():
        return None
    indices, distinct = pd.factorize(numbers.astype(np.int64, copy=False))
    padded = distinct * 10 ** (14 - digits)  # to the whole form YYYYMMDDhhmmss
    month, day, hour, minute, second = (padded // 10**power % 100 for power in (8, 6, 4, 2, 0))
    months = ((padded // 10**10 - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1 if digits > 6 else day).astype("m8[D]")
    valid = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    valid &= (hour <= 24) & (minute < 60) & (second < 60)
    if not valid.all():
        if digits == 6 or valid.mean() < 0.9 or valid.sum() < 20:
            return None
        row = int((~valid)[indices].argmax())
        raise RowError(f"{what} has {int(numbers[row])} in ", row, ", which is not a date. Correct it.")
    stamps = days.astype(np.int64) * _DAY + (3600 * hour + 60 * minute + second) * 10**6
    return Dates(
        _index(stamps[indices]), (f"{what} is read as dates of the form {'YYYYMMDDhhmmss'[:digits]}.",)
    )


def _cast(kind: Any, chunk: Any) -> Any:
    return chunk.cast(kind).to_numpy(zero_copy_only=False)


def iso_dates(text: Any) -> Any:
    """A DatetimeIndex from Arrow text that is all ISO 8601, which is the quick way. None if it is not."""
    sample = spread_sample(text, 20)
    for kind in (
        pa.timestamp("us"),
        pa.timestamp("us", "UTC"),
        pa.timestamp("ns"),
        pa.timestamp("ns", "UTC"),
    ):
        try:
            sample.cast(kind)
            if kind.tz and len({re.split("[-+Z]", str(value)[11:])[0] for value in sample.to_pylist()}) == 1:
                return None  # daily or slower, so the local day is what counts
            dates = pd.DatetimeIndex(convert(text, partial(_cast, kind), f"M8[{kind.unit}]"), copy=False)
        except pa.ArrowInvalid:
            continue
        return dates.tz_localize("UTC") if kind.tz else dates
    return None


def _split(text: Any) -> tuple[Any, Any]:
    """The day and the time of day of each text. Each has far fewer distinct values than the whole."""
    sample = spread_sample(text, 200).to_pylist()
    if all(re.fullmatch(r"[\d./-]{6,} \d+:\d\d.*", value) for value in sample):
        halves = pc.split_pattern(text, " ", max_splits=1)
        if pc.min(pc.list_value_length(halves)).as_py() == 2:
            return pc.list_element(halves, 0), pc.list_element(halves, 1)
    if any(_YEAR_LAST.fullmatch(value) for value in sample):
        text = pc.replace_substring_regex(text, _YEAR_LAST.pattern, r"\1 \3 \2")
    parts = pc.extract_regex(text, _DAY_AND_CLOCK)
    return parts.field("day"), pc.utf8_ltrim(parts.field("clock"), "tT")


def _evenly_monthly(days: IntArray) -> bool:
    """Whether the days fall in evenly spaced months over a year or more, as 01/02, 01/03, ... do day first."""
    months = np.unique(days).astype("M8[D]").astype("M8[M]").astype(np.int64)
    apart = np.diff(months)
    return bool(len(months) > 4 and np.ptp(months) >= 12 and 0 < apart.min() == apart.max())


class _DistinctTexts:
    """The distinct texts of a column, with the index of each row's text, so that errors can name a row."""

    def __init__(self, text: Any, indices: Any, what: str) -> None:
        self.text, self.indices, self.what = text, indices, what

    def first(self, flags: BoolArray) -> tuple[str, int]:
        """The first flagged text and its row, as parts of a message."""
        row = int(np.append(flags, False)[self.indices].argmax())
        return f"{brief(self.text[int(self.indices[row])].as_py())} in ", row

    def refuse(self, flags: BoolArray, cause: str) -> None:
        """If any text is flagged, raise an error that shows the first and ends with `cause`."""
        if flags.any():
            raise RowError(f"{self.what} has ", *self.first(flags), f", {cause}")


def _choose_order(
    readings: IntArray, text: _DistinctTexts, dayfirst: DayFirst
) -> tuple[IntArray, tuple[str, ...]]:
    """The day of each text under the order of day and month that suits them all, and a note on it.

    `readings` is (orders, texts). Unless `dayfirst` gives the order, it must be the only one that makes every
    text a date, or the only one that gives evenly spaced months.
    """
    if (readings[:2] == readings[2]).all():
        return readings[2], ()
    failed = readings == _NOT_A_DAY
    possible = [order for order in range(3) if not failed[order].any()]
    if dayfirst in (True, False):
        if dayfirst:
            order = 0
        elif 1 in possible or 2 not in possible:
            order = 1
        else:  # with the year first, the month comes before the day too
            order = 2
        text.refuse(failed[order], f"which is not a date with dayfirst={dayfirst}. Correct one or the other.")
        possible = [order]
    if not possible:
        raise RowError(
            f"{text.what} mixes orders of day and month: ", *text.first(failed[1]), " is not month first, and ",
            *text.first(failed[0]), " is not day first. Write every date in one way.",
        )  # fmt: skip
    if len(possible) > 1 and 2 in possible:
        # A two-digit year may come first or last. The wrong choice scatters the days over decades.
        spans = {order: np.ptp(readings[order]) for order in possible}
        possible = [order for order in possible if spans[order] <= 12 * min(spans.values()) + 366]
    differ = (readings[possible] != readings[possible[0]]).any(axis=0)
    if differ.any():
        chosen = [order for order in possible if _evenly_monthly(readings[order])]
        if len(chosen) != 1 and dayfirst in PREFERRED_ORDERS:
            chosen = [order for order in possible if order == PREFERRED_ORDERS.index(dayfirst)]
        if len(chosen) != 1:
            text.refuse(
                differ,
                "and no date tells the day from the month. Pass dayfirst=True (--dayfirst) if the day "
                "comes first, or else dayfirst=False.",
            )
        possible = chosen
    return readings[possible[0]], (_order_note(possible[0]),)


def _read_days(days: Any, text: _DistinctTexts, dayfirst: DayFirst) -> tuple[IntArray, tuple[str, ...]]:
    """Days since 1970 for the day part of each distinct text, and a note on the order of day and month."""
    coded = days.dictionary_encode()
    spellings, which = coded.dictionary.to_pylist(), coded.indices.to_numpy()
    readings = np.full((3, len(spellings)), _NOT_A_DAY)
    for number, spelling in enumerate(spellings):
        readings[:, number] = [_NOT_A_DAY if day is None else day for day in read_day(spelling)]
        if (readings[:, number] == _NOT_A_DAY).all():
            text.refuse(
                which == number,
                f"which is neither a number nor a date {_EXAMPLES}. Correct it, or leave out time= to take "
                "the rows in their order.",
            )
    # In dates such as "Jan 24", the number may be a day and not a year. It is if the month mostly stays from one to the
    # next, since a monthly series would change it every time.
    pairs = [may_lack_year(spelling) for spelling in spellings[:400]]
    runs = [a[0] == b[0] for a, b in pairwise(pairs) if a and b]
    if all(pairs) and len({pair[0] for pair in pairs if pair}) > 1 and 2 * sum(runs) > len(runs):
        text.refuse(which == 0, "which seems to be a day without its year. Write years with four digits.")
    distinct = _DistinctTexts(
        text.text.take(np.unique(which, return_index=True)[1]), which[text.indices], text.what
    )
    chosen, notes = _choose_order(readings, distinct, dayfirst)
    return chosen[which], notes


def _from_text(text: _DistinctTexts, dayfirst: DayFirst) -> Dates:
    """The dates of a column that is not ISO 8601. Times with zones are put in UTC."""
    days, clocks = _split(text.text)
    coded = clocks.dictionary_encode()
    which = coded.indices.to_numpy()
    read = [read_clock(spelling) for spelling in coded.dictionary.to_pylist()]
    dayless = not pc.max(pc.binary_length(days)).as_py()
    day, notes = (np.zeros(len(days), np.int64), ()) if dayless else _read_days(days, text, dayfirst)
    text.refuse(
        np.array([one is None for one in read])[which],
        "whose time of day or zone is not understood. Write it as 13:30:00, with any zone as +01:00.",
    )
    # Each reading is a time of day and the offset of its zone or None, both in microseconds.
    clock = np.array([one[0] for one in read if one])
    zones = [one[1] for one in read if one]
    stamps = day * _DAY + clock[which]
    # Rows that are all at one local time are daily or slower, and their zone changes nothing.
    if np.ptp(clock) == 0 or all(zone is None for zone in zones):
        return Dates(_index(stamps[text.indices]), notes, dayless)
    text.refuse(
        np.array([zone is None for zone in zones])[which],
        "which names no time zone though other rows do. Give every time a zone, or none.",
    )
    stamps -= np.array(zones, dtype=np.int64)[which]
    return Dates(_index(stamps[text.indices]).tz_localize("UTC"), notes, dayless)


def _spelling(value: Any) -> str:
    """Any value as valid text. A period is its first instant."""
    if value is None:
        return ""
    text = str(value.start_time if isinstance(value, pd.Period) else value)
    return text.encode(errors="replace").decode()


def refuse_missing(missing: BoolArray, what: str) -> None:
    """Raise an error if any row lacks its time or id, without which it has no place on the timeline."""
    if missing.any():
        raise RowError(
            f"{what} is missing in ", int(missing.argmax()),
            f" ({int(missing.sum()):,} such in all), so the row has no place. Fill it in or remove the row.",
        )  # fmt: skip


def _as_text(values: Column, what: str) -> _DistinctTexts:
    """The distinct texts of a column, none of which may be missing."""
    if isinstance(values, pd.arrays.ArrowExtensionArray) and values.dtype.type is str:
        indices, text = distinct_text(pa.array(values))
    else:
        indices, distinct = factorize(values, what)
        text = pa.array(map(_spelling, distinct), pa.large_string())
    text = pc.utf8_trim_whitespace(text)
    missing = pc.is_in(text, pa.array(sorted(MISSING_MARKERS | {"NaT"}), text.type))
    refuse_missing(np.append(missing.to_numpy(zero_copy_only=False), True)[indices], what)
    return _DistinctTexts(text, indices, what)


def as_dates(values: Column, what: str, dayfirst: DayFirst) -> Dates | None:
    """A column as dates, or None if it holds plain numbers. A missing date is an error."""
    if values.dtype.kind in "iuf":
        if not (isinstance(values, np.ndarray) and values.dtype.kind in "iu"):
            refuse_missing(np.asarray(pd.isna(values)), what)
        return _compact(np.asarray(values), what)
    if values.dtype.kind == "M":
        try:
            is_arrow = isinstance(values.dtype, pd.ArrowDtype)
            dates = pd.DatetimeIndex(
                pa.array(values).to_pandas(date_as_object=False) if is_arrow else values, copy=False
            )
        except (ValueError, OverflowError, NotImplementedError, KeyError) as error:
            raise LagwiseError(f"{what} has dates that cannot be used: {error}. Correct them.") from None
        ends = np.array([dates.asi8.min(), dates.asi8.max()])
        if ends[0] == _NOT_A_DAY:
            refuse_missing(dates.isna(), what)
        years = ends.view(f"M8[{dates.unit}]").astype("M8[Y]")
        if years[0] < np.datetime64("0002") or years[1] > np.datetime64("9998"):
            raise LagwiseError(f"{what} runs from the year {years[0]} to {years[1]}. Correct the far dates.")
        return Dates(dates)
    if isinstance(values, pd.arrays.ArrowExtensionArray) and values.dtype.type is str:
        dates = iso_dates(pa.array(values))
        if dates is not None:
            refuse_missing(dates.isna(), what)
            return Dates(dates)
    text = _as_text(values, what)
    sample = spread_sample(text.text, 200).to_pylist()
    numbers = sum(NUMBER.fullmatch(value) is not None for value in sample)
    if 2 * numbers > len(sample) and not all(map(DOTTED_MONTH.fullmatch, sample)):
        return None
    dates = iso_dates(text.text)
    return _from_text(text, dayfirst) if dates is None else Dates(dates[text.indices])
