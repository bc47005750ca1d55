"""Put rows in time order, and find the steps that they skip."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import BoolArray, IntArray, offsets_of
from lagwise.data.columns import Column
from lagwise.data.dates import as_dates
from lagwise.data.labels import factorize, recode
from lagwise.data.numbers import as_numbers, looks_numeric
from lagwise.errors import LagwiseError, brief, warn

GAP_RULES = ("auto", "holes", "consecutive")

_LONGEST_CLOSURE = 10  # weekdays; markets close for less than this, even over New Year
_FEWEST_WEEKDAY_ROWS = 6
_JITTER = 0.1  # of a step
_MOST_HOLES = 5_000_000  # or ten per row, if that is more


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


def _refuse_missing(missing: BoolArray, what: str) -> None:
    if missing.any():
        raise LagwiseError(
            f"{what} is missing in row {int(missing.argmax()) + 1} ({int(missing.sum()):,} such in all), so "
            "the row has no place. Fill it in or remove the row."
        )


def code_ids(values: Column, what: str) -> tuple[IntArray, tuple[Any, ...]]:
    """Sequence numbers in the sorted order of the ids, so that shuffled rows give the same result."""
    indices, distinct = factorize(values, what)
    cleaned = [value.strip() if isinstance(value, str) else value for value in distinct]
    try:
        ids = sorted(set(cleaned) - {"", None})
    except TypeError:
        ids = sorted(set(cleaned) - {"", None}, key=repr)
    rank = {value: number for number, value in enumerate(ids)}
    codes = recode(indices, [rank.get(value, -1) for value in cleaned])
    _refuse_missing(codes < 0, what)
    return codes.astype(np.int64), tuple(ids)


def _as_times(values: Column, what: str, dayfirst: bool | None) -> Any:
    """A DatetimeIndex, or an array of numbers."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.to_timestamp()
    elif isinstance(values.dtype, pd.CategoricalDtype):
        values = np.asarray(values.astype(object))
    elif values.dtype.kind == "m":
        values = pd.TimedeltaIndex(values).total_seconds().to_numpy()
    times = as_dates(values, what, dayfirst)
    if times is None and isinstance(values, np.ndarray) and values.dtype.kind in "iu":
        return values.astype(np.int64)
    if times is None and not looks_numeric(values, what):
        raise LagwiseError(
            f"{what} holds neither numbers nor dates (row 1 has {brief(values[0])}). Convert it, or leave "
            "out time= to take the rows in their order."
        )
    times = as_numbers(values, what) if times is None else times
    _refuse_missing(np.asarray(pd.isna(times)), what)
    return times


def _clock(dates: Any, within: BoolArray) -> tuple[IntArray, str]:
    """Dates as counts of their coarsest unit, so that months and clock changes make equal steps."""
    wall = dates.tz_localize(None).to_numpy()
    days = wall.astype("M8[D]")
    if (np.diff(days)[within] == np.timedelta64(0)).any() or np.ptp(wall - days) > np.timedelta64(6, "h"):
        return dates.as_unit("ns" if dates.unit == "ns" else "us").asi8, "ns" if dates.unit == "ns" else "us"
    months = days.astype("M8[M]").astype(np.int64)
    apart, months_apart = np.diff(days.astype(np.int64))[within], np.diff(months)[within]
    if (months_apart > 0).all() and (abs(apart - 30.44 * months_apart) < 6).all() and (apart % 7).any():
        return months, "month"
    if len(days) >= _FEWEST_WEEKDAY_ROWS and (apart == 1).mean() >= 0.5 and np.is_busday(days).all():
        return np.busday_count(days.min(), days).astype(np.int64), "weekday"
    return days.astype(np.int64), "day"


def _regular_step(distances: Any, forced: bool) -> float | None:
    """The step of which every distance is a multiple, if the rows fill enough of that grid."""
    middle = np.partition(distances, (len(distances) - 1) // 2)[(len(distances) - 1) // 2]
    smallest = distances.min()
    if np.abs(distances / middle - np.maximum(np.rint(distances / middle), 1)).max() <= _JITTER:
        return float(middle)
    steps = distances / smallest
    if np.abs(steps - np.rint(steps)).max() <= 1e-6 and (forced or np.median(steps) <= 3):
        return float(smallest)
    if forced and distances.dtype.kind == "i":
        return float(np.gcd.reduce(distances))
    return float(middle) if forced else None


def _given_step(step: Any, unit: str) -> float:
    """`step` in the clock's unit: a number, or a duration such as "10min" for dates."""
    try:
        if unit in ("ns", "us", "day", "weekday") and isinstance(step, str) and not step.isdigit():
            size = pd.Timedelta(step) / pd.Timedelta(1, unit if unit in ("ns", "us") else "D")
        else:
            size = np.nan if unit in ("ns", "us") else float(step)
    except (TypeError, ValueError, OverflowError):
        size = np.nan
    if not 0 < size < np.inf:
        example = "a duration such as '10min'" if unit in ("ns", "us") else f"a number of {unit or 'unit'}s"
        raise LagwiseError(f"step must be {example} for these times; got {brief(step)}.")
    return size


def _describe_step(size: float, unit: str) -> str:
    if unit in ("ns", "us"):
        seconds = size / (1e9 if unit == "ns" else 1e6)
        units = ((3600, "hour"), (60, "minute"))
        scale, unit = next((pair for pair in units if seconds % pair[0] == 0), (1, "second"))
        size = seconds / scale
    return f"{size:g} {unit}{'s' if unit and size != 1 else ''}".strip()


def _steps_between(
    times: Any, within: BoolArray, gaps: str, step: Any, what: str
) -> tuple[IntArray, list[str]]:
    """The steps from each sorted row to the next of the same sequence, and what to tell the user."""
    ones = np.ones(int(within.sum()), dtype=np.int64)
    if gaps == "consecutive" or not len(ones):
        return ones, []
    ticks, unit = _clock(times, within) if isinstance(times, pd.DatetimeIndex) else (times, "")
    distances = np.diff(ticks)[within]
    if not ((distances > 0) & (distances < 2**63)).all():
        raise LagwiseError(f"{what} spans too wide a range to count steps. Pass gaps='consecutive'.")
    size = _regular_step(distances, gaps == "holes") if step is None else _given_step(step, unit)
    if size is None:
        note = f"{what} is irregular, so the rows are taken as consecutive steps."
        warn(f"{note} gaps='consecutive' accepts that, and step= sets a time step instead.")
        return ones, [note]
    steps = np.rint(distances / size)
    if steps.min() < 1:
        raise LagwiseError(f"{what} has rows closer together than step={step!r}. Use a smaller step.")
    notes = [f"Time step: {_describe_step(size, unit)}."]
    if unit == "weekday" and gaps == "auto":
        closures = (steps > 1) & (steps <= _LONGEST_CLOSURE + 1)
        steps[closures] = 1
        if closures.any():
            notes.append(f"{int(closures.sum()):,} short breaks are taken as holidays (see gaps='holes').")
    skipped = steps.sum() - len(steps)
    if skipped > max(_MOST_HOLES, 10 * len(steps)):
        raise LagwiseError(
            f"{what} skips {skipped:.3g} steps of {_describe_step(size, unit)}, most after "
            f"{times[np.flatnonzero(within)[steps.argmax()]]}. Correct that time, or pass gaps='consecutive'."
        )
    if skipped:
        first = times[np.flatnonzero(within)[(steps > 1).argmax()]]
        notes.append(
            f"{what} skips {int(skipped):,} steps in {int((steps > 1).sum()):,} gaps, the first after "
            f"{str(first).removesuffix(' 00:00:00')}. They are holes."
        )
        if gaps == "auto":
            warn(f"{notes[-1]} gaps='consecutive' (--gaps consecutive) joins the rows instead.")
    return steps.astype(np.int64), notes


def _refuse_repeats(
    repeats: IntArray, order: IntArray, times: Any, owners: list[Any] | None, what: str
) -> None:
    shown = "; ".join(
        f"{'' if owners is None else f'id {brief(owners[i])}, '}time {times[at]} "
        f"(rows {order[at] + 1} and {order[at + 1] + 1})"
        for i, at in enumerate(repeats[:5])
    )
    remedy = "name the column that tells sequences apart with id=, " if owners is None else ""
    raise LagwiseError(
        f"{what} has {len(repeats):,} duplicate times: {shown}. Remove the repeats, {remedy}or leave out "
        "time= to take the rows in their order."
    )


def arrange(
    n_rows: int,
    ids: tuple[IntArray, tuple[Any, ...]] | None,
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
    sequence, names = ids if ids is not None else (np.zeros(n_rows, dtype=np.int64), None)
    times = None if time is None else _as_times(time, what, dayfirst)
    key = np.arange(n_rows) if times is None else times.asi8 if isinstance(times, pd.DatetimeIndex) else times
    within = sequence[1:] == sequence[:-1]
    in_order = ((sequence[1:] > sequence[:-1]) | (within & (key[1:] >= key[:-1]))).all()
    order = np.arange(n_rows) if in_order else np.lexsort((key, sequence))
    if not in_order:
        sequence, key, times = sequence[order], key[order], None if times is None else times[order]
        within = sequence[1:] == sequence[:-1]
    advance = np.ones(n_rows, dtype=np.int64)
    notes: list[str] = []
    if times is not None:
        repeats = np.flatnonzero(within & (key[1:] == key[:-1]))
        if len(repeats):
            owners = None if names is None else [names[number] for number in sequence[repeats[:5]]]
            _refuse_repeats(repeats, order, times, owners, what)
        advance[1:][within], notes = _steps_between(times, within, gaps, step, what)
    placed = np.cumsum(advance) - 1
    offsets = np.concatenate([[0], placed[1:][~within], [placed[-1] + 1]])
    if in_order and offsets[-1] == n_rows:
        return Timeline(offsets, None, names, tuple(notes))
    positions = np.empty(n_rows, dtype=np.int64)
    positions[order] = placed
    return Timeline(offsets, positions, names, tuple(notes))
