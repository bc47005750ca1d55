"""Put rows in order of sequence and time, with room for the steps that they skip."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import BoolArray, CodeArray, IntArray, offsets_of
from lagwise.data.columns import Column
from lagwise.data.dates import Dates, as_dates, refuse_missing
from lagwise.data.labels import MISSING_MARKERS, clean_text, factorize, factorize_integers, recode
from lagwise.data.limits import check_memory
from lagwise.data.numbers import as_numbers
from lagwise.data.places import RowError
from lagwise.data.steps import show_time, skipped_steps
from lagwise.errors import brief

_BYTES_PER_STEP = 32  # its source, a state and a covariate or two


@dataclass(frozen=True)
class Timeline:
    """Where each of the user's rows falls once sequences are joined and skipped steps are put in."""

    offsets: IntArray
    positions: IntArray | None  # None when row i is at position i
    ids: tuple[Any, ...] | None = None
    notes: tuple[str, ...] = ()

    def sources(self) -> IntArray | None:
        """The user's row at each position, or -1."""
        if self.positions is None:
            return None
        sources = np.full(self.offsets[-1], -1, dtype=np.int64)
        sources[self.positions] = np.arange(len(self.positions))
        return sources


def code_ids(values: Column, what: str) -> tuple[CodeArray, tuple[Any, ...]]:
    """Sequence numbers in the sorted order of the ids, so that shuffled rows give the same result."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        if found := factorize_integers(values):
            return found[0], tuple(found[1].tolist())
        indices, numbers = pd.factorize(values, sort=True)
        return indices.astype(np.int32), tuple(numbers.tolist())
    indices, distinct = factorize(values, what)
    cleaned = [clean_text(value) if isinstance(value, str) else value for value in distinct]
    present = dict.fromkeys(cleaned)
    # "NA" is a country among other text, but a missing value among numbers.
    has_text = any(isinstance(value, str) and value not in MISSING_MARKERS for value in present)
    for marker in (None, "") if has_text else (None, *MISSING_MARKERS):
        present.pop(marker, None)
    try:
        ids = sorted(present)
    except TypeError:
        ids = sorted(present, key=repr)
    rank = {value: number for number, value in enumerate(ids)}
    codes = recode(indices, [rank.get(value, -1) for value in cleaned], overwrite=True)
    refuse_missing(codes < 0, what)
    return codes, tuple(ids)


def _as_times(values: Column, what: str, dayfirst: bool | None) -> Dates:
    """Dates, or else plain numbers in their place."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.to_timestamp()
    elif isinstance(values, pd.Categorical):
        if values.ordered and values.categories.dtype.kind not in "iufmM":
            try:
                return _as_times(values.as_unordered(), what, dayfirst)
            except RowError:  # names such as "wave 1", whose order is the user's own
                values = np.where(values.codes < 0, np.nan, values.codes)
        else:
            values = np.asarray(values.astype(object))
    if values.dtype.kind == "m":
        values = pd.DatetimeIndex(pd.Timestamp(0) + pd.TimedeltaIndex(values)).array
    dates = as_dates(values, what, dayfirst)
    if dates is not None:
        return dates
    if values.dtype.kind == "i" or (values.dtype.kind == "u" and values.max() < 2**63):
        return Dates(np.asarray(values, dtype=np.int64))
    if pd.api.types.infer_dtype(values) == "integer" and max(map(abs, values)) < 2**63:
        return _as_times(values.astype(np.int64), what, dayfirst)  # floats would round them
    numbers = as_numbers(values, what)
    return as_dates(numbers, what, dayfirst) or Dates(numbers)


def _backward(key: Any, within: BoolArray) -> BoolArray:
    return within & (key[1:] < key[:-1])


def _by_sequence(sequence: CodeArray) -> IntArray:
    # NumPy sorts 16-bit keys by counting.
    return np.argsort(sequence.astype(np.uint16) if sequence.max() < 2**16 else sequence, kind="stable")


def _sorting_order(sequence: CodeArray | None, key: Any) -> tuple[IntArray | None, bool]:
    """The order by sequence and time, None if the rows have it, and whether any time ran backward."""
    order = None
    if sequence is not None and (sequence[1:] < sequence[:-1]).any():
        order = _by_sequence(sequence)
    if key is None:
        return order, False
    if sequence is None:
        return (np.argsort(key), True) if (key[1:] < key[:-1]).any() else (None, False)
    grouped, times = (sequence, key) if order is None else (sequence[order], key[order])
    if not _backward(times, grouped[1:] == grouped[:-1]).any():
        return order, False
    by_time = np.argsort(key)
    return by_time[_by_sequence(sequence[by_time])], True


def _refuse_repeats(
    repeats: IntArray, order: IntArray | None, times: Any, owners: list[Any] | None, what: str
) -> None:
    parts: list[str | int] = []
    for number, at in enumerate(repeats[:5].tolist()):
        first, second = (at, at + 1) if order is None else sorted(order[at : at + 2].tolist())
        owner = "" if owners is None else f"id {brief(owners[number])}, "
        parts += [f"{'; ' if parts else ''}{owner}time {show_time(times[at])} (", first, " and ", second, ")"]
    remedy = "name the column that tells sequences apart with id=, " if owners is None else ""
    raise RowError(
        f"{what} has {len(repeats):,} duplicate time{'s' * (len(repeats) > 1)}: ",
        *parts,
        f". Remove the repeats, {remedy}or leave out time= to take the rows in their order.",
    )


def _ticks(times: Any) -> Any:
    return times.asi8 if isinstance(times, pd.DatetimeIndex) else times


def arrange(
    n_rows: int,
    ids: tuple[CodeArray, tuple[Any, ...]] | None,
    time: Column | None,
    what: str,
    *,
    gaps: str = "auto",
    step: Any = None,
    dayfirst: bool | None = None,
) -> Timeline:
    """Sort rows by id and time, and leave room for skipped steps."""
    if ids is None and time is None:
        return Timeline(offsets_of([n_rows]), None)
    sequence, names = ids or (None, None)
    times, notes, dayless = Dates(None) if time is None else _as_times(time, what, dayfirst)
    order, was_backward = _sorting_order(sequence, _ticks(times))
    if order is not None:
        sequence, times = (None if values is None else values[order] for values in (sequence, times))
    if was_backward and order is not None:
        if dayless:
            raise RowError(
                f"{what} has times of day without dates, and they are out of order or pass midnight. Add "
                "the dates, or leave out time= to take the rows in their order."
            )
        notes += ("The rows were put in time order.",)
    within = np.ones(n_rows - 1, dtype=bool) if sequence is None else sequence[1:] == sequence[:-1]
    offsets = np.concatenate([[0], np.flatnonzero(~within) + 1, [n_rows]])
    after = skips = np.zeros(0, dtype=np.int64)
    if times is not None:
        key = _ticks(times)
        repeats = np.flatnonzero(within & (key[1:] == key[:-1]))
        if len(repeats):
            owners = None if names is None or sequence is None else [names[i] for i in sequence[repeats[:5]]]
            _refuse_repeats(repeats, order, times, owners, what)
        after, skips, found = skipped_steps(times, within, gaps, step, what)
        notes += tuple(found)
    if order is None and not len(after):
        return Timeline(offsets, None, names, notes)
    placed = np.arange(n_rows)
    if len(after):
        check_memory(
            _BYTES_PER_STEP * float(skips.sum()), "Keeping the skipped steps", "Pass gaps='consecutive'."
        )
        placed += np.repeat(offsets_of(skips), np.diff(np.concatenate([[0], after + 1, [n_rows]])))
        offsets = np.append(placed[offsets[:-1]], placed[-1] + 1)
    if order is None:
        return Timeline(offsets, placed, names, notes)
    positions = np.empty(n_rows, dtype=np.int64)
    positions[order] = placed
    return Timeline(offsets, positions, names, notes)
