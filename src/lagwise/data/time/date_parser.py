"""Read a column as dates, and refuse to guess between day and month.

`as_dates` is the way in, for `timeline` and `parts`. Arrow casts ISO 8601. Any other text is split into its
day and its time of day, and each distinct one is read once by `date_spellings`. One order of day and month
must then suit the whole column.

A text has three **readings**, one for each of `ORDERS`: day first, month first and year first. `read_day` gives them
as days since 1970, with None where an order makes no date.

A `Column` is a one-dimensional NumPy or pandas array, and text is held in Arrow arrays. `what` names the column in
error messages, and `RowError` takes the pieces of a message, among which an integer is a row. `spread_sample(x, n)`
takes at most n values from all over x. In NumPy, "M8[us]", "M8[D]" and "M8[M]" are microseconds, days and months,
stored as integers that count from 1970, and "m8" is a length of time.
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
_NOT_A_DAY = np.iinfo(np.int64).min  # the integer behind NaT, the missing date
_DAY_FIRST, _MONTH_FIRST, _YEAR_FIRST = range(3)  # places in ORDERS
# A text is a day, and then perhaps a time of day in one of three forms: "13:30...", "1 pm", or "T133000Z".
_DAY_AND_CLOCK = (
    r"(?is)^(?P<day>.*?)[\s,_]*"
    r"(?P<clock>t?\d{1,2}:\d\d.*|\b\d{1,2}\s*[ap]\.?m\.?|(?-i:T)\d\d(?:\d{4}(?:z|[-+].*)?|z))?$"
)
_YEAR_LAST = re.compile(r"(\w{3} \w{3} +\d+) (\d+:\d\d.*) (\d{4})")  # Wed Jan 31 13:30:00 UTC 2024
DOTTED_MONTH = re.compile(r"(0[1-9]|1[0-2])\.(19|20)\d\d")  # which is also a number
_COMPACT_YEARS = (1800, 2200)  # integers that open with any other year are plain numbers
_EXAMPLES = "such as 2024-01-31, 31/01/2024 13:30, Jan 2024 or 2024Q1"
_SAMPLED_TEXTS = 200  # only so many are looked at to tell the form of a column
_SAMPLED_FOR_ISO = 20  # tried first, so that a cast which must fail does not run over the whole column
_SPELLINGS_FOR_YEARS = 400  # only so many are looked at to tell whether days lack their years
# Integers count as dates with some typos if this share of the distinct ones are dates, and at least this many.
_LEAST_SHARE_OF_DATES = 0.9
_FEWEST_DATES = 20


DayFirst = bool | str | None
"""The keyword `dayfirst`: True or False to set the order, None to let the dates decide, or one of the following."""
PREFERRED_ORDERS = ("likely", "unlikely")
"""Values of `dayfirst` that decide only where the dates do not. "likely" means day first, "unlikely" month first."""


def _order_note(order: int) -> str:
    return f"Dates are read {ORDERS[order]}."


def preferred_order(notes: tuple[str, ...]) -> str | None:
    """The `dayfirst` that reads the doubtful dates of another table as those with these notes were read."""
    for order, preference in enumerate(PREFERRED_ORDERS):
        if _order_note(order) in notes:
            return preference
    return None


class Dates(NamedTuple):
    """The times of a column, with notes on how they were read."""

    values: Any  # a DatetimeIndex, or from `as_times` an array of plain numbers
    notes: tuple[str, ...] = ()
    dayless: bool = False  # whether they are times of day alone, which are put on 1 January 1970


def _index(microseconds: IntArray) -> Any:
    """The DatetimeIndex of these microseconds since 1970."""
    return pd.DatetimeIndex(microseconds.view("M8[us]"), copy=False)


def _compact(numbers: Any, what: str) -> Dates | None:
    """Dates from integers such as 202401, 20240131 and 202401311330, or None if the numbers are not such.

    If nearly all are dates, the rest are taken for typos and refused. Six digits are too weak a sign for that.
    """
    # The first number sets the form. The longest form has 14 digits, so anything larger counts as having none.
    digits = len(str(int(numbers[0]))) if abs(float(numbers[0])) < 1e15 else 0
    low, high = (year * 10 ** max(digits - 4, 0) for year in _COMPACT_YEARS)
    if digits not in (6, 8, 10, 12, 14) or not low <= numbers.min() <= numbers.max() < high:
        return None
    if numbers.dtype.kind == "f" and (numbers != np.rint(numbers)).any():
        return None
    indices, distinct = pd.factorize(numbers.astype(np.int64, copy=False))  # row i is distinct[indices[i]]
    padded = distinct * 10 ** (14 - digits)  # to the whole form YYYYMMDDhhmmss
    month, day, hour, minute, second = (padded // 10**power % 100 for power in (8, 6, 4, 2, 0))
    months = ((padded // 10**10 - 1970) * 12 + month - 1).astype("M8[M]")
    if digits == 6:  # a month is read as its first day
        day = np.ones_like(day)
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    # A day that its month lacks has landed in another month.
    valid = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    valid &= (hour <= 24) & (minute < 60) & (second < 60)
    if not valid.all():
        if digits == 6 or valid.mean() < _LEAST_SHARE_OF_DATES or valid.sum() < _FEWEST_DATES:
            return None
        row = int((~valid)[indices].argmax())
        raise RowError(f"{what} has {int(numbers[row])} in ", row, ", which is not a date. Correct it.")
    stamps = days.astype(np.int64) * _DAY + (3600 * hour + 60 * minute + second) * 10**6
    return Dates(
        _index(stamps[indices]), (f"{what} is read as dates of the form {'YYYYMMDDhhmmss'[:digits]}.",)
    )


def _cast(kind: Any, chunk: Any) -> Any:
    """One piece of an Arrow array, cast to the type `kind`, as a NumPy array."""
    return chunk.cast(kind).to_numpy(zero_copy_only=False)


def _share_time_of_day(texts: Any) -> bool:
    """Whether ISO 8601 texts all have one local time of day, which stands between the date and the zone."""
    after_dates = [str(text)[len("2024-01-31T") :] for text in texts.to_pylist()]
    return len({re.split("[-+Z]", rest)[0] for rest in after_dates}) == 1


def iso_dates(text: Any) -> Any:
    """A DatetimeIndex from Arrow text that is all ISO 8601, which is the quick way. None if it is not."""
    sample = spread_sample(text, _SAMPLED_FOR_ISO)
    # A cast fails if the text has a zone and the type has none, or the reverse, or if it has too many decimals.
    for kind in (
        pa.timestamp("us"),
        pa.timestamp("us", "UTC"),
        pa.timestamp("ns"),
        pa.timestamp("ns", "UTC"),
    ):
        try:
            sample.cast(kind)
            if kind.tz and _share_time_of_day(sample):
                return None  # the rows are daily or slower, so the local day counts, which `_from_text` keeps
            # `convert` applies the cast to each piece of the column, and joins the results.
            dates = pd.DatetimeIndex(convert(text, partial(_cast, kind), f"M8[{kind.unit}]"), copy=False)
        except pa.ArrowInvalid:
            continue
        return dates.tz_localize("UTC") if kind.tz else dates
    return None


def _split(text: Any) -> tuple[Any, Any]:
    """The day and the time of day of each text. Each has far fewer distinct values than the whole."""
    sample = spread_sample(text, _SAMPLED_TEXTS).to_pylist()
    # Texts such as "31/01/2024 13:30" are simply cut at their first space, provided that every one has a space.
    if all(re.fullmatch(r"[\d./-]{6,} \d+:\d\d.*", value) for value in sample):
        halves = pc.split_pattern(text, " ", max_splits=1)
        if pc.min(pc.list_value_length(halves)).as_py() == 2:
            return pc.list_element(halves, 0), pc.list_element(halves, 1)
    if any(_YEAR_LAST.fullmatch(value) for value in sample):  # move the year in front of the time of day
        text = pc.replace_substring_regex(text, _YEAR_LAST.pattern, r"\1 \3 \2")
    parts = pc.extract_regex(text, _DAY_AND_CLOCK)
    return parts.field("day"), pc.utf8_ltrim(parts.field("clock"), "tT")


def _evenly_monthly(days: IntArray) -> bool:
    """Whether the days fall in five or more evenly spaced months over a year or more, as a monthly series does."""
    months = np.unique(days).astype("M8[D]").astype("M8[M]").astype(np.int64)
    apart = np.diff(months)
    return bool(len(months) > 4 and np.ptp(months) >= 12 and 0 < apart.min() == apart.max())


class _DistinctTexts:
    """The distinct texts of a column, with the index of each row's text, so that errors can name a row."""

    def __init__(self, text: Any, indices: Any, what: str) -> None:
        self.text, self.indices, self.what = text, indices, what

    def first(self, flags: BoolArray) -> tuple[str, int]:
        """Given a flag for each distinct text, the first flagged row's text and number, as pieces of a message."""
        row = int(flags[self.indices].argmax())
        return f"{brief(self.text[int(self.indices[row])].as_py())} in ", row

    def refuse(self, flags: BoolArray, cause: str) -> None:
        """If any text is flagged, raise an error that shows the first and ends with `cause`."""
        if flags.any():
            raise RowError(f"{self.what} has ", *self.first(flags), f", {cause}")


def _given_order(dayfirst: DayFirst, possible: list[int]) -> int:
    """The order that dayfirst=True or False means, given the orders that make every text a date."""
    if dayfirst:
        return _DAY_FIRST
    if _YEAR_FIRST in possible and _MONTH_FIRST not in possible:  # the month then comes before the day too
        return _YEAR_FIRST
    return _MONTH_FIRST


def _unscattered(readings: IntArray, orders: list[int]) -> list[int]:
    """Those of `orders` under which the dates span no more than 12 times the shortest span, plus a year.

    A year of two digits may come first or last. The wrong choice reads days as years, which scatters the dates.
    """
    spans = {order: np.ptp(readings[order]) for order in orders}
    longest_allowed = 12 * min(spans.values()) + 366
    return [order for order in orders if spans[order] <= longest_allowed]


def _choose_order(
    readings: IntArray, text: _DistinctTexts, dayfirst: DayFirst
) -> tuple[IntArray, tuple[str, ...]]:
    """The day of each text under the order of day and month that suits them all, and a note on it.

    `readings` is (orders, texts), with `_NOT_A_DAY` where there is none. Unless `dayfirst` gives the order, it must
    be the only one that makes every text a date, or the only one that gives evenly spaced months.
    """
    if (readings == readings[_YEAR_FIRST]).all():  # the order makes no difference
        return readings[_YEAR_FIRST], ()
    failed = readings == _NOT_A_DAY
    possible = [order for order in range(len(ORDERS)) if not failed[order].any()]
    if dayfirst in (True, False):
        order = _given_order(dayfirst, possible)
        text.refuse(failed[order], f"which is not a date with dayfirst={dayfirst}. Correct one or the other.")
        possible = [order]
    if not possible:
        raise RowError(
            f"{text.what} mixes orders of day and month: ",
            *text.first(failed[_MONTH_FIRST]), " is not month first, and ",
            *text.first(failed[_DAY_FIRST]), " is not day first. Write every date in one way.",
        )  # fmt: skip
    if len(possible) > 1 and _YEAR_FIRST in possible:
        possible = _unscattered(readings, possible)
    # Flag the texts on which the orders that remain disagree.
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


def _seem_to_lack_years(spellings: list[str]) -> bool:
    """Whether the texts are all like "Jan 24", and their numbers seem to be days and not years.

    They do if the month changes, but mostly stays from one text to the next. A monthly series changes it each time.
    """
    months = []
    for spelling in spellings[:_SPELLINGS_FOR_YEARS]:
        month_and_number = may_lack_year(spelling)
        if month_and_number is None:
            return False
        months.append(month_and_number[0])
    stays = [earlier == later for earlier, later in pairwise(months)]
    return len(set(months)) > 1 and sum(stays) > len(stays) / 2


def _read_days(days: Any, text: _DistinctTexts, dayfirst: DayFirst) -> tuple[IntArray, tuple[str, ...]]:
    """Days since 1970 for the day part of each distinct text, and a note on the order of day and month."""
    # Texts that differ only in their time of day share a day: that of text i is spellings[which[i]].
    coded = days.dictionary_encode()
    spellings, which = coded.dictionary.to_pylist(), coded.indices.to_numpy()
    readings = np.full((len(ORDERS), len(spellings)), _NOT_A_DAY)
    for number, spelling in enumerate(spellings):
        readings[:, number] = [_NOT_A_DAY if day is None else day for day in read_day(spelling)]
        if (readings[:, number] == _NOT_A_DAY).all():
            text.refuse(
                which == number,
                f"which is neither a number nor a date {_EXAMPLES}. Correct it, or leave out time= to take "
                "the rows in their order.",
            )
    if _seem_to_lack_years(spellings):
        text.refuse(which == 0, "which seems to be a day without its year. Write years with four digits.")
    # In error messages, each spelling is shown by the first whole text that has it.
    _, first_texts = np.unique(which, return_index=True)
    distinct = _DistinctTexts(text.text.take(first_texts), which[text.indices], text.what)
    chosen, notes = _choose_order(readings, distinct, dayfirst)
    return chosen[which], notes


def _from_text(text: _DistinctTexts, dayfirst: DayFirst) -> Dates:
    """The dates of a column that is not ISO 8601. Times with zones are put in UTC."""
    days, clocks = _split(text.text)
    coded = clocks.dictionary_encode()
    # The time of day of text i is read[which[i]], or None if it cannot be read.
    which = coded.indices.to_numpy()
    read = [read_clock(spelling) for spelling in coded.dictionary.to_pylist()]
    dayless = not pc.max(pc.binary_length(days)).as_py()  # every text has an empty day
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
        indices, text = distinct_text(pa.array(values))  # as `factorize`, but within Arrow
    else:
        indices, distinct = factorize(
            values, what
        )  # row i holds distinct[indices[i]], or nothing if that is -1
        text = pa.array(map(_spelling, distinct), pa.large_string())
    text = pc.utf8_trim_whitespace(text)
    markers = pa.array(sorted(MISSING_MARKERS | {"NaT"}), text.type)  # texts such as "" and "NA"
    is_marker = pc.is_in(text, markers).to_numpy(zero_copy_only=False)
    is_missing = indices < 0
    is_missing[~is_missing] = is_marker[indices[~is_missing]]
    refuse_missing(is_missing, what)
    return _DistinctTexts(text, indices, what)


def _from_timestamps(values: Column, what: str) -> Dates:
    """A column whose type is dates already, checked to have none missing and none at the ends of the calendar."""
    try:
        is_arrow = isinstance(values.dtype, pd.ArrowDtype)
        dates = pd.DatetimeIndex(
            pa.array(values).to_pandas(date_as_object=False) if is_arrow else values, copy=False
        )
    except (ValueError, OverflowError, NotImplementedError, KeyError) as error:
        raise LagwiseError(f"{what} has dates that cannot be used: {error}. Correct them.") from None
    # `asi8` holds the dates as integers, among which a missing date is the lowest.
    ends = np.array([dates.asi8.min(), dates.asi8.max()])
    if ends[0] == _NOT_A_DAY:
        refuse_missing(dates.isna(), what)
    years = ends.view(f"M8[{dates.unit}]").astype("M8[Y]")
    # Python's own dates run from the year 1 to 9999, and a year is left free at each end.
    if years[0] < np.datetime64("0002") or years[1] > np.datetime64("9998"):
        raise LagwiseError(f"{what} runs from the year {years[0]} to {years[1]}. Correct the far dates.")
    return Dates(dates)


def as_dates(values: Column, what: str, dayfirst: DayFirst) -> Dates | None:
    """A column as dates, or None if it holds plain numbers. A missing date is an error."""
    if values.dtype.kind in "iuf":  # signed or unsigned integers, or floats
        cannot_be_missing = isinstance(values, np.ndarray) and values.dtype.kind in "iu"
        if not cannot_be_missing:
            refuse_missing(np.asarray(pd.isna(values)), what)
        return _compact(np.asarray(values), what)
    if values.dtype.kind == "M":
        return _from_timestamps(values, what)
    if isinstance(values, pd.arrays.ArrowExtensionArray) and values.dtype.type is str:
        dates = iso_dates(pa.array(values))
        if dates is not None:
            refuse_missing(dates.isna(), what)
            return Dates(dates)
    text = _as_text(values, what)
    sample = spread_sample(text.text, _SAMPLED_TEXTS).to_pylist()
    numbers = sum(NUMBER.fullmatch(value) is not None for value in sample)
    # Text that is mostly numbers holds no dates, unless it is all months such as 01.2024.
    if 2 * numbers > len(sample) and not all(map(DOTTED_MONTH.fullmatch, sample)):
        return None
    dates = iso_dates(text.text)
    return _from_text(text, dayfirst) if dates is None else Dates(dates[text.indices])
