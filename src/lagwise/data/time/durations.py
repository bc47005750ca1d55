"""Find when spells start and end from their lengths: the keyword `duration`, for `tables.placing`.

Without a time, each spell starts when the one before it ends. With dates, lengths that are bare numbers need a unit,
which comes from the column's name or from the distances between the starts. `filling` then makes the steps.

A `Column` is a one-dimensional NumPy or pandas array, and `what` names it in error messages. `RowError` takes the
pieces of a message, among which an integer is a row. `Dates` holds the `values` of a time, as a DatetimeIndex or as
numbers, and `notes` for the user. `sequence` is the number of each row's sequence. "m8" is NumPy's length of time.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import CodeArray, FloatArray
from lagwise.data.coding.labels import factorize
from lagwise.data.coding.numbers import as_numbers, is_missing
from lagwise.data.tables.columns import Column, spread_sample
from lagwise.data.tables.row_errors import RowError
from lagwise.data.time.date_parser import Dates, refuse_missing
from lagwise.data.time.filling import SpellEnds, calendar_shifted
from lagwise.data.time.steps import as_duration, is_duration
from lagwise.errors import LagwiseError, brief

# The length of each unit. A year is 365.25 days, and a month is a twelfth of that.
_SECONDS = {
    "millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800,
    "month": 2_629_800, "year": 31_557_600,
}  # fmt: skip
_SHORT_NAMES = {
    "ms": "millisecond", "s": "second", "sec": "second", "min": "minute", "h": "hour", "hr": "hour", "d": "day",
    "yr": "year",
}  # fmt: skip
# The units that follow the calendar, each as a number of days or of months.
_CALENDAR_UNITS = {"day": (1, "day"), "week": (7, "day"), "month": (1, "month"), "year": (12, "month")}
_SPELT_LENGTH = re.compile(r"\d+:\d\d|\d\s*[a-df-z]", re.IGNORECASE)  # 01:30:00 or 90 min, but not 1e3
_TOLERANCE = 0.1  # of a unit, which allows for months of unequal length
_SAMPLED_CELLS = 50  # only so many, from all over a column, are looked at for units
_LONGEST = 1e15  # floats stop holding every whole number at about 9e15


class Spells(NamedTuple):
    """When each row's spell starts and ends, and the step to fill them by."""

    starts: Dates
    ends: SpellEnds | None  # the `times` at which the spells in some `rows` end; None if no length is known
    step: Any


def are_spelt_with_units(cells: Column) -> bool:
    """Whether a column holds lengths of time, such as 01:30:00 or "90 min", and not bare numbers."""
    present = [
        cell for cell in spread_sample(cells, _SAMPLED_CELLS) if not (is_missing(cell) or pd.isna(cell))
    ]
    if cells.dtype.kind == "m":  # the column's type is durations
        return True
    return len(present) > 0 and all(_SPELT_LENGTH.search(str(cell)) for cell in present)


def _in_seconds(cells: Column, what: str) -> FloatArray:
    """Lengths of time as numbers of seconds, with NaN where they are missing."""
    if cells.dtype.kind == "m":
        return pd.TimedeltaIndex(cells).total_seconds().to_numpy()
    # Row i holds distinct[indices[i]]. A missing cell has the index -1, which reads the spare NaN at the end.
    indices, distinct = factorize(cells, what)
    seconds = np.full(len(distinct) + 1, np.nan)
    for number, cell in enumerate(distinct):
        try:
            seconds[number] = np.nan if is_missing(cell) else as_duration(str(cell).strip()).total_seconds()
        except (ValueError, OverflowError):
            raise RowError(
                f"{what} has {brief(cell)} in ", int((indices == number).argmax()),
                ", which is no length of time. Write it as a number, as 01:30:00 or as '90 min'.",
            ) from None  # fmt: skip
    return seconds[indices]


def _named_unit(name: str) -> str | None:
    """The unit that ends a column's name, as in "Duration (min)" or "hours". One letter alone is no unit."""
    words = re.findall("[A-Z]?[a-z]+|[A-Z]+", name)  # a capital starts a new word, as in "lengthDays"
    if len(name) <= 1 or not words:
        return None
    last = words[-1].lower()
    for word in (last, last.removesuffix("s")):
        unit = _SHORT_NAMES.get(word, word)
        if unit in _SECONDS:
            return unit
    return None


def _shown_unit(starts: Any, lengths: FloatArray, sequence: CodeArray, what: str) -> str:
    """The unit in which at least half of the spells end as the next begins. `starts` is a DatetimeIndex."""
    order = np.lexsort((starts.asi8, sequence))  # by sequence, and then by start
    ordered = starts.take(order)
    # These three arrays have an entry for every spell but the last.
    seconds_to_next = (ordered[1:] - ordered[:-1]).total_seconds().to_numpy()
    own_lengths = lengths[order][:-1]
    usable = (np.diff(sequence[order]) == 0) & (own_lengths > 0)
    seconds_per_unit = seconds_to_next[usable] / own_lengths[usable]
    for unit, seconds in _SECONDS.items():
        n_agreeing = np.count_nonzero(abs(seconds_per_unit / seconds - 1) <= _TOLERANCE)
        if n_agreeing > 0 and n_agreeing >= len(seconds_per_unit) / 2:
            return unit
    raise LagwiseError(
        f"{what} holds bare numbers and the times are dates, but nothing shows the unit. Put it in the column's "
        "name, as in 'minutes' or 'length_days', or give the lengths as durations."
    )


def _dates_after(starts: Any, lengths: FloatArray, unit: str) -> Any:
    """The dates that lie these lengths after their starts. Whole days and months go by the calendar."""
    if unit in _CALENDAR_UNITS and not (lengths % 1).any():
        size, calendar_unit = _CALENDAR_UNITS[unit]
        return calendar_shifted(starts, size * lengths, calendar_unit)
    return starts + pd.TimedeltaIndex(np.rint(lengths * _SECONDS[unit] * 1e6).astype("m8[us]"))


def _end_to_end(lengths: FloatArray, sequence: CodeArray, what: str) -> Any:
    """The start of each spell, from 0, if those of a sequence follow each other in the order of the rows."""
    is_last = ~pd.Series(sequence).duplicated(keep="last").to_numpy()
    refuse_missing(np.isnan(lengths) & ~is_last, what)  # no start depends on the length of a last spell
    known = np.nan_to_num(lengths)
    ends = pd.Series(known).groupby(sequence).cumsum()
    starts = ends.groupby(sequence).shift(fill_value=0.0).to_numpy()
    return starts if (known % 1).any() else starts.astype(np.int64)


def spells_of(values: Column, name: str, starts: Dates | None, sequence: CodeArray, step: Any) -> Spells:
    """The spells whose lengths are the column `name`. A spell whose length is missing holds until the next.

    `starts` are the rows' times, if they have any. If the user gave no `step`, and the lengths are whole numbers
    beside dates, the step is one of their unit.
    """
    what, is_spelt = f"The duration {name!r}", are_spelt_with_units(values)
    lengths = _in_seconds(values, what) if is_spelt else as_numbers(values, what)
    if (wrong := (lengths < 0) | (lengths > _LONGEST)).any():
        row = int(wrong.argmax())
        raise RowError(f"{what} is {lengths[row]:g} in ", row, ", which no spell can last. Correct it.")
    unit = "second" if is_spelt else _named_unit(name)
    if starts is None:
        starts = Dates(_end_to_end(lengths, sequence, what))
        if unit is not None and unit not in ("month", "year") and (is_spelt or is_duration(step)):
            # A step such as "10min" needs dates to count in, so the sequences start at an arbitrary one.
            origin = pd.DatetimeIndex(np.zeros(len(lengths), "M8[us]"))
            starts = Dates(_dates_after(origin, starts.values, unit))
    rows = np.flatnonzero(~np.isnan(lengths))
    if not len(rows):
        return Spells(starts, None, step)
    are_whole = not (lengths[rows] % 1).any()
    if not isinstance(starts.values, pd.DatetimeIndex):
        ends = starts.values[rows] + lengths[rows]
    else:
        if unit is None:
            unit = _shown_unit(starts.values, lengths, sequence, what)
        try:
            ends = _dates_after(starts.values.take(rows), lengths[rows], unit)
        except (OverflowError, ValueError):
            raise LagwiseError(f"{what} runs past any date, if it counts {unit}s. Correct it.") from None
        if not is_spelt:
            starts = starts._replace(notes=(*starts.notes, f"{what} counts {unit}s."))
            if step is None and are_whole:
                step = f"1 {unit}" if unit in ("month", "year") else pd.Timedelta(seconds=_SECONDS[unit])
    # Each spell has an end of its own (`is_column`), which is the first moment after it (`is_exclusive`).
    return Spells(starts, SpellEnds(ends, rows, is_column=True, is_exclusive=True), step)
