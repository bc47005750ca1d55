"""Put rows in order of sequence and time, with room for the steps that they skip.

`arrange` does this for `tables.placing`, and returns a `Timeline`. It moves no data: it only says where each
row belongs. Throughout, `sequence` is the number of each row's sequence, `key` its time as a number, and
`within[i]` whether rows i and i + 1 are in one sequence. `what` names a column in error messages. `Dates` holds
a column's times, the notes on how they were read, and whether they are `dayless`, which means times of day alone.

A `Column` is a one-dimensional NumPy or pandas array. Its `dtype.kind` is "i" or "u" for integers, "f" for floats,
"M" for dates and "m" for durations. `RowError` takes the pieces of a message, among which an integer is a row.
`TimeGaps` holds the sorted rows `after` which steps are skipped, how many each gap `skips`, notes for the user, and
whether the rows are steps, events or visits. `offsets_of` turns lengths into their running total, from 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import BoolArray, CodeArray, IntArray, offsets_of
from lagwise.data.coding.labels import MISSING_MARKERS, clean_text, factorize, factorize_integers, recode
from lagwise.data.coding.numbers import as_numbers
from lagwise.data.limits import check_memory
from lagwise.data.tables.columns import Column
from lagwise.data.tables.row_errors import RowError
from lagwise.data.time.clock import Clock
from lagwise.data.time.date_parser import Dates, DayFirst, as_dates, refuse_missing
from lagwise.data.time.steps import TimeGaps, show_time, skipped_steps
from lagwise.errors import LagwiseError, brief, counted

_CHUNK = 1 << 16  # rows that are handled at once, so that temporary arrays stay small
_BYTES_PER_STEP = 32  # a rough allowance for a skipped step: its source, a state and a covariate or two
_ROWS_FOR_UNIT = 1000  # from which the common divisor of the times is guessed
_REPEATS_SHOWN = 5  # in an error message


@dataclass(frozen=True)
class Timeline:
    """Where each of the user's rows falls once sequences are joined and skipped steps are put in."""

    offsets: IntArray  # sequence i takes the positions from offsets[i] up to offsets[i + 1]
    positions: IntArray | None  # of each of the user's rows; None when row i is at position i
    ids: tuple[Any, ...] | None = None
    notes: tuple[str, ...] = ()
    known_sources: IntArray | None = None  # the result of `sources`, if sorting has found it already
    clock: Clock | None = None
    step_names: tuple[str, ...] | None = None  # the columns of a wide panel, to label its steps

    def sources(self) -> IntArray | None:
        """The user's row at each position, or -1 at a skipped step. None when row i is at position i."""
        if self.positions is None or self.known_sources is not None:
            return self.known_sources
        sources = np.full(self.offsets[-1], -1, dtype=np.int64)
        for start in range(0, len(self.positions), _CHUNK):
            part = self.positions[start : start + _CHUNK]
            sources[part] = np.arange(start, start + len(part))
        return sources


def code_ids(values: Column, what: str) -> tuple[CodeArray, tuple[Any, ...]]:
    """The number of each row's sequence, and the id of each sequence.

    Sequences are numbered in the sorted order of their ids, so that shuffled rows give the same result.
    """
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        if found := factorize_integers(values):  # a quicker way, which gives None if the ids lie far apart
            codes, numbers = found
            return codes, tuple(numbers.tolist())
        indices, numbers = pd.factorize(values, sort=True)
        return indices.astype(np.int32), tuple(numbers.tolist())
    indices, distinct = factorize(values, what)  # row i holds distinct[indices[i]], or nothing if that is -1
    # Ids that differ only in outer spaces, or in how their accents are encoded, become one.
    cleaned = [clean_text(value) if isinstance(value, str) else value for value in distinct]
    present = dict.fromkeys(cleaned)
    # "NA" is a country among other text, but a missing value among numbers.
    has_text = any(isinstance(value, str) and value not in MISSING_MARKERS for value in present)
    for marker in (None, "") if has_text else (None, *MISSING_MARKERS):
        present.pop(marker, None)
    try:
        ids = sorted(present)
    except TypeError:  # numbers among text
        ids = sorted(present, key=repr)
    rank = {value: number for number, value in enumerate(ids)}
    # `recode` replaces each index by its entry in the list, and leaves -1, for a missing id, as it is.
    codes = recode(indices, [rank.get(value, -1) for value in cleaned], overwrite=True)
    refuse_missing(codes < 0, what)
    return codes, tuple(ids)


def joined_ids(parts: list[tuple[CodeArray, tuple[Any, ...]]]) -> tuple[CodeArray, tuple[Any, ...]]:
    """The `code_ids` of several columns that name a sequence together. An id is their values joined by "/"."""
    codes, ids = parts[0]
    for more_codes, more_ids in parts[1:]:
        # A pair of codes is written as one number, from which division and remainder give them back.
        numbers, pairs = pd.factorize(codes.astype(np.int64) * len(more_ids) + more_codes, sort=True)
        ids = tuple(
            f"{ids[pair // len(more_ids)]}/{more_ids[pair % len(more_ids)]}" for pair in pairs.tolist()
        )
        codes = numbers.astype(np.int32)
    return codes, ids


def past_midnight(times: Dates, sequence: CodeArray | None) -> Dates:
    """Times of day, with a day added each time that the clock of a sequence passes midnight.

    It has done so where it falls by half a day or more. If it ever falls by less, the rows are out of order, and
    the times are returned as they are.
    """
    sequence = np.zeros(len(times.values), dtype=np.int32) if sequence is None else sequence
    steps = pd.Series(times.values).groupby(sequence).diff()
    falls = steps < pd.Timedelta(0)
    if not falls.any() or (steps[falls] > -pd.Timedelta(hours=12)).any():
        return times
    days = falls.groupby(sequence).cumsum().to_numpy().astype("m8[D]")
    note = f"The clock passes midnight {counted(int(falls.sum()), 'time')}, so the rows are taken in their order."
    return times._replace(values=times.values + days, notes=(*times.notes, note))


def as_times(values: Column, what: str, dayfirst: DayFirst) -> Dates:
    """A column of times as dates if it holds any kind of them, and otherwise as plain numbers."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.to_timestamp()
    elif isinstance(values, pd.Categorical):
        if values.ordered and values.categories.dtype.kind not in "iufmM":
            try:
                return as_times(values.as_unordered(), what, dayfirst)
            except RowError:  # names such as "wave 1", whose order is the user's own
                values = np.where(values.codes < 0, np.nan, values.codes)
        else:
            values = np.asarray(values.astype(object))
    if values.dtype.kind == "m":  # durations count from the start of 1970
        values = pd.DatetimeIndex(pd.Timestamp(0) + pd.TimedeltaIndex(values)).array
    dates = as_dates(values, what, dayfirst)
    if dates is not None:
        return dates
    # Whole numbers stay integers if they fit in 64 bits with a sign, be they NumPy's or, next, Python's.
    if values.dtype.kind == "i" or (values.dtype.kind == "u" and values.max() < 2**63):
        return Dates(np.asarray(values, dtype=np.int64))
    if pd.api.types.infer_dtype(values) == "integer" and max(map(abs, values)) < 2**63:
        return as_times(values.astype(np.int64), what, dayfirst)  # floats would round them
    numbers = as_numbers(values, what)
    dates = as_dates(numbers, what, dayfirst)  # text such as "20240131" is a date once it is a number
    return Dates(numbers) if dates is None else dates


def _by_sequence(sequence: CodeArray) -> IntArray:
    """The order that groups the rows by sequence, and otherwise leaves them as they are."""
    # NumPy sorts 16-bit keys by counting.
    return np.argsort(sequence.astype(np.uint16) if sequence.max() < 2**16 else sequence, kind="stable")


def _packed_order(sequence: CodeArray, key: IntArray) -> IntArray | None:
    """The order of the rows by sequence and then by whole-numbered time, or None if this quick way does not apply.

    NumPy sorts values faster than it finds their order. So each row is written as one 64-bit integer,
    (sequence * slots + time) * 2^row_bits + row. Once these are sorted, their lowest bits are the order.
    """
    span = int(key.max()) - int(key.min())
    if span >= 2**63:
        return None
    packed = key - key.min()
    # To take fewer bits, times count in their common divisor, which is guessed from the first rows and then checked.
    unit = max(int(np.gcd.reduce(packed[:_ROWS_FOR_UNIT])), 1)
    slots = span // unit + 1  # how many different times there can be
    row_bits = len(key).bit_length()
    n_sequences = int(sequence.max()) + 1
    if n_sequences * slots * 2**row_bits >= 2**63 or (unit > 1 and (packed % unit).any()):
        return None
    packed //= unit
    for start in range(0, len(key), _CHUNK):
        part = packed[start : start + _CHUNK]  # a view, so `packed` changes with it
        part += sequence[start : start + _CHUNK] * np.int64(slots)
        part <<= row_bits
        part |= np.arange(start, start + len(part))
    packed.sort()
    packed &= 2**row_bits - 1
    return packed


def _by_sequence_and_time(sequence: CodeArray | None, key: Any) -> IntArray:
    """The order of the rows by sequence and then by time. Tied rows keep their order."""
    if sequence is None:
        return np.argsort(key, kind="stable")
    if key.dtype.kind == "i" and (order := _packed_order(sequence, key)) is not None:
        return order
    by_time = np.argsort(key, kind="stable")
    return by_time[_by_sequence(sequence[by_time])]


def _followed(sequence: CodeArray | None, n_rows: int) -> BoolArray:
    """Whether each row but the last is followed by one of its own sequence."""
    return np.ones(n_rows - 1, dtype=bool) if sequence is None else sequence[1:] == sequence[:-1]


def _is_even(key: Any, within: BoolArray) -> bool:
    """Whether every row follows the last by the same positive time. Most data do, and need no more work."""
    first = int(within.argmax()) if len(within) else 0  # the first row that is followed within its sequence
    if not within[first:].any() or not key[first + 1] > key[first]:
        return False
    with np.errstate(over="ignore"):
        step = key[first + 1] - key[first]
        for start in range(0, len(within), _CHUNK):
            differs = np.diff(key[start : start + _CHUNK + 1]) != step
            if (differs & within[start : start + _CHUNK]).any():
                return False
    return True


def _refuse_repeats(
    repeats: IntArray, order: IntArray | None, times: Any, ids: list[Any] | None, what: str
) -> None:
    """Raise the error for rows with the same id and time. It shows the first few.

    `repeats` are the sorted rows whose time the next one shares, and `ids` are the ids of those shown. Sorted row i
    is the user's row `order[i]`.
    """
    parts: list[str | int] = []
    for number, at in enumerate(repeats[:_REPEATS_SHOWN].tolist()):
        first, second = (at, at + 1) if order is None else sorted(order[at : at + 2].tolist())
        id = "" if ids is None else f"id {brief(ids[number])}, "
        parts += [f"{'; ' if parts else ''}{id}time {show_time(times[at])} (", first, " and ", second, ")"]
    remedy = "name the column that tells sequences apart with id=, " if ids is None else ""
    raise RowError(
        f"{what} has {counted(len(repeats), 'duplicate time')}: ",
        *parts,
        f". Remove the repeats, {remedy}or pass gaps='consecutive' to keep tied rows in their order.",
    )


def _ticks(times: Any) -> Any:
    """Times as numbers that sort in the same way."""
    return times.asi8 if isinstance(times, pd.DatetimeIndex) else times


def _runs_backward(key: Any, within: BoolArray) -> bool:
    """Whether the time ever falls from a row to the next of its sequence."""
    return key is not None and bool((within & (key[1:] < key[:-1])).any())


def _grouping(
    sequence: CodeArray | None, n_sequences: int, key: Any, within: BoolArray
) -> tuple[IntArray | None, bool]:
    """The order that keeps each sequence together and in time, and whether any time ran backward.

    The order is None if the rows are in such an order already.
    """
    if _runs_backward(key, within):
        return _by_sequence_and_time(sequence, key), True
    # With fewer changes of sequence than sequences, the rows of each are together already.
    if sequence is None or len(within) - np.count_nonzero(within) < n_sequences:
        return None, False
    order = _by_sequence(sequence)
    if key is not None and _runs_backward(key[order], _followed(sequence[order], len(order))):
        return _by_sequence_and_time(sequence, key), True
    return order, False


def _find_gaps(
    times: Any, within: BoolArray, gaps: str, step: Any, what: str, refuse: Callable[[IntArray], None]
) -> TimeGaps:
    """The gaps in sorted times. Tied rows are passed to `refuse`, unless gaps="consecutive" allows them."""
    key = _ticks(times)
    if step is None and _is_even(key, within):  # one pair of rows then tells all
        first = int(within.argmax())
        return skipped_steps(times[first : first + 2], within[first : first + 1], gaps, step, what)
    repeats = np.flatnonzero(within & (key[1:] == key[:-1]))
    if len(repeats) and gaps == "consecutive":
        note = f"Rows at the time of the row before, kept in their order: {len(repeats):,}."
        none = np.zeros(0, dtype=np.int64)
        return TimeGaps(after=none, skips=none, notes=[note], kind="event")
    if len(repeats):
        refuse(repeats)
    return skipped_steps(times, within, gaps, step, what)


def _place(
    starts: IntArray, sequences: Any, after: IntArray, skips: IntArray
) -> tuple[IntArray, IntArray | None]:
    """The offsets of the sequences, and the position of each grouped row unless that is its own number.

    The rows from `starts[i]` on belong to the sequence `sequences[i]`. `skips` are steps left out `after` rows.
    The last of `starts` is the number of rows. On the timeline, the sequences stand in the order of their numbers.
    """
    lengths = np.diff(starts)
    group_of_gap = np.searchsorted(starts, after, side="right") - 1
    np.add.at(lengths, group_of_gap, skips)
    offsets = offsets_of(lengths[np.argsort(sequences)])
    if not len(after) and (sequences[1:] > sequences[:-1]).all():
        return offsets, None
    check_memory(
        _BYTES_PER_STEP * float(skips.sum()), "Keeping the skipped steps", "Pass gaps='consecutive'."
    )
    # Each row lies this far beyond the one before: 1, more after a gap, and a jump where a new sequence starts.
    advance = np.ones(starts[-1], dtype=np.int64)
    advance[after + 1] += skips
    first_positions, last_positions = offsets[sequences], offsets[sequences + 1] - 1
    advance[starts[:-1]] = first_positions - np.append(0, last_positions[:-1])
    return offsets, np.cumsum(advance, out=advance)


def arrange(
    n_rows: int,
    ids: tuple[CodeArray, tuple[Any, ...]] | None,
    time: Dates | None,
    what: str,
    *,
    gaps: str = "auto",
    step: Any = None,
) -> Timeline:
    """Sort rows by id and time, and leave room for skipped steps.

    `ids` is the result of `code_ids`, and `time` that of `as_times`. `gaps` and `step` are the user's
    keywords.
    """
    if gaps == "visits" and time is None:
        raise LagwiseError("gaps='visits' needs the time of each visit. Name its column with time=.")
    if ids is None and time is None:
        return Timeline(offsets_of([n_rows]), None)
    sequence, names = (None, None) if ids is None else ids
    times, notes, dayless = Dates(None) if time is None else time
    within = _followed(sequence, n_rows)
    n_sequences = 0 if names is None else len(names)
    order, was_backward = _grouping(sequence, n_sequences, _ticks(times), within)
    if was_backward and dayless:
        raise LagwiseError(
            f"{what} has times of day without dates, and they are out of order. Add the "
            "dates, or leave out time= to take the rows in their order."
        )
    if order is not None:
        if sequence is not None:  # this gives sequence[order], as the sorted numbers simply rise
            counts = np.bincount(sequence)
            sequence = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        times, within = None if times is None else times.take(order), _followed(sequence, n_rows)
    starts = np.concatenate([[0], np.flatnonzero(~within) + 1, [n_rows]])

    def refuse(repeats: IntArray) -> None:
        shown = (
            None
            if names is None or sequence is None
            else [names[i] for i in sequence[repeats[:_REPEATS_SHOWN]]]
        )
        _refuse_repeats(repeats, order, times, shown, what)

    after = skips = np.zeros(0, dtype=np.int64)
    if times is not None:
        after, skips, found, kind = _find_gaps(times, within, gaps, step, what, refuse)
        if was_backward:
            notes += ("The rows were put in time order.",)
        notes += tuple(found)
    offsets, placed = _place(
        starts, np.zeros(1, int) if sequence is None else sequence[starts[:-1]], after, skips
    )
    clock = None if times is None else Clock(times, isinstance(times, pd.DatetimeIndex), placed, kind)
    if order is None:
        return Timeline(offsets, placed, names, notes, clock=clock)
    # `placed` holds the positions of the sorted rows, and the timeline needs those of the user's rows.
    positions = np.empty(n_rows, dtype=np.int64)
    positions[order] = np.arange(n_rows) if placed is None else placed
    return Timeline(
        offsets, positions, names, notes, known_sources=order if placed is None else None, clock=clock
    )
