"""Find columns that the user did not name, but which show that the rows are not the steps they are taken for.

A forgotten `id` or `time` invents transitions without any error, and so does a table with two rows for each
bout. So `doubts` calls these checks for every long table. Each yields at most one doubt, as the name of an
unused column and a message. Only a sample of each column is read: its `head`, or rows `spread` over the table.
The thresholds are rules of thumb, which decide only whether to warn.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.coding.numbers import is_missing
from lagwise.data.tables.columns import Column, lower_name
from lagwise.data.tables.indexes import ID_NAME, TIME_NAME
from lagwise.data.tables.table import Table
from lagwise.data.time.timeline import as_times
from lagwise.errors import LagwiseError

HEAD_ROWS, _SPREAD_ROWS = 1000, 200
_DATE = re.compile(r"\s*(\d{1,4}[-/. ]\w{1,9}[-/. ,]+\d{2,4}|\d{4}-\d\d\b|[^\W\d]{3,9}\.? \d{1,2},? \d{4})")
_PLAIN_TIME = re.compile(
    r"(.*[ _.:])?(date|time|datetime|timestamp|ts|datum|fecha|start|t|step|wave|visit|year|period)"
)
_OPENING = re.compile(r"start(ed|s)?|begin|on|onset|open(ed)?|enter")
_CLOSING = re.compile(r"stop(ped|s)?|end(ed)?|off|offset|closed?|exit|completed?|finish(ed)?")
_FROM, _TO = (
    re.compile(rf"((state|status|rating)[ _.]?)?({words})([ _.]?(state|status|rating))?")
    for words in ("from|old", "to|new")
)
# A shuffled log of many cases has few rows of one case in its head. With too few such pairs, a longer head is read.
_FEWEST_PAIRS, _LONG_HEAD_ROWS = 100, 20_000


def is_date(value: Any) -> bool:
    """Whether a value is a date, or text that opens like one."""
    return (
        hasattr(value, "year")
        or isinstance(value, np.datetime64)
        or bool(isinstance(value, str) and _DATE.match(value))
    )


def may_be_time(name: str, first: Any) -> bool:
    """Whether a column could hold times, by its name and its first value."""
    return is_date(first) or TIME_NAME.fullmatch(lower_name(name)) is not None


def ticks_of(values: Column) -> Any:
    """Numbers in the order of the times, or None if the values are no times."""
    try:
        times = as_times(values, what="", dayfirst="unlikely")  # doubtful dates are read month first
    except LagwiseError:
        return None
    if times.dayless:
        return None
    return (times.values.asi8 if isinstance(times.values, pd.DatetimeIndex) else times.values).astype(
        np.float64
    )


def course(ticks: Any) -> str:
    """How times run: "rising", "falling", "restarting", "shuffled" or "constant".

    They restart if they mostly rise by small steps and now and then fall far, as in a panel.
    """
    steps = np.diff(ticks)
    n_up, n_down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if not n_down:
        return "rising" if n_up else "constant"
    if n_down > n_up and (n_down >= 4 * n_up or np.median(-steps[steps < 0]) < steps[steps > 0].min()):
        return "falling"
    if -steps.min() < 0.25 * np.ptp(ticks):  # a clock change, or a late entry
        return "rising"
    is_stepwise = n_up > n_down and np.median(steps[steps > 0]) <= np.median(-steps[steps < 0])
    is_plain = n_up >= 4 * n_down or len(np.unique(steps[steps > 0])) <= 3
    return "restarting" if is_stepwise and is_plain else "shuffled"


def _course_within(table: Table, name: str, ids: list[str], n_rows: int) -> str | None:
    """The `course` of a column within the sequences of the table's first rows. None if it holds no times.

    The size of a fall says nothing here, as each case may be short beside the whole log. So the times are out of
    order if a tenth of their changes are falls.
    """
    ticks = ticks_of(table.head(name, n_rows))
    if ticks is None:
        return None
    numbers = [pd.factorize(table.head(id, n_rows))[0] for id in ids]
    order = np.lexsort(numbers)
    steps = np.diff(ticks[order])[np.all([np.diff(one[order]) == 0 for one in numbers], axis=0)]
    if len(steps) < _FEWEST_PAIRS and n_rows < min(table.n_rows, _LONG_HEAD_ROWS):
        return _course_within(table, name, ids, _LONG_HEAD_ROWS)
    n_up, n_down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if 10 * n_down <= n_up + n_down:
        return "rising" if n_up else "constant"
    return "falling" if n_down >= 4 * n_up else "shuffled"


def _course_of(table: Table, name: str, ids: list[str]) -> str | None:
    """The `course` of a column, within each sequence if there are `ids`. None if it holds no times."""
    if ids:
        return _course_within(table, name, ids, HEAD_ROWS)
    ticks = ticks_of(table.head(name, HEAD_ROWS))
    found = None if ticks is None else course(ticks)
    if found in ("rising", "constant") and table.n_rows > HEAD_ROWS:
        whole = ticks_of(table.spread(name, _SPREAD_ROWS))
        later = found if whole is None else course(whole)
        return "restarting" if later == "shuffled" else later
    return found


def _must_be_ordered(name: str, first: Any, has_ids: bool) -> bool:
    """Whether a column that is out of order is surely the rows' time, and not a due date or a reaction time."""
    if not _PLAIN_TIME.fullmatch(lower_name(name)):
        return has_ids and is_date(first) and bool(re.search("time|creat|occur|logged", lower_name(name)))
    if is_date(first) or re.fullmatch("date|datetime|date_time|timestamp|datum|fecha", lower_name(name)):
        return has_ids or not re.search("[ _.]date", lower_name(name))
    return has_ids and lower_name(name) in ("step", "wave", "visit", "year", "period", "ts")


def _repeats(values: Column) -> bool:
    """Whether a column has several values, each in two rows or more on average."""
    return 1 < len(pd.unique(values)) <= len(values) / 2


def unused_id(table: Table, unused: list[str]) -> str | None:
    """The first of the `unused` columns that is named like an id and repeats its values."""
    for name in unused:
        if ID_NAME.fullmatch(lower_name(name)) and (
            _repeats(table.head(name, HEAD_ROWS))
            or (table.n_rows > HEAD_ROWS and _repeats(table.spread(name, _SPREAD_ROWS)))
        ):
            return name
    return None


def disorder(table: Table, unused: list[str], ids: list[str], has_time: bool) -> Iterator[tuple[str, str]]:
    """The doubt that the rows are out of time order, or are of several sequences. `ids` are the id's columns."""
    likely_id = None if ids else unused_id(table, unused)
    firsts = {} if has_time or table.n_rows < 3 else {name: table.head(name, 1)[0] for name in unused}
    courses = {
        name: _course_of(table, name, ids)
        for name, first in firsts.items()
        if may_be_time(name, first) and not is_missing(first)
    }
    if "rising" in courses.values():  # one time in order is enough to show that the rows are
        courses = {}
    for name, found in courses.items():
        if found == "restarting":
            remedy = f"id={likely_id!r}" if likely_id else "id="
            yield name, (
                f"The unused column {name!r} starts again, so the rows seem to hold several sequences, which are "
                f"now joined. Tell them apart with {remedy} (--id), and order them with time={name!r}."
            )  # fmt: skip
            return
        if found == "falling" or (found == "shuffled" and _must_be_ordered(name, firsts[name], bool(ids))):
            how = "runs from newest to oldest" if found == "falling" else "is out of order"
            also = f" and id={likely_id!r}" if likely_id else ""
            yield name, (
                f"The unused column {name!r} {how}, but the rows are taken as they stand. Put them in order with "
                f"time={name!r} (--time){also}."
            )  # fmt: skip
            return
    if likely_id is not None:
        yield likely_id, (
            f"The unused column {likely_id!r} looks like an id, but the rows are taken as one sequence. Tell "
            f"sequences apart with id={likely_id!r} (--id)."
        )  # fmt: skip


def opening_mark(values: Column) -> Any:
    """The value, such as START, that opens each bout, if a column has about as many that close one. Else None."""
    counts = pd.Series(np.asarray(values, dtype=object)).value_counts()
    opening, closing = (
        [one for one in counts.index if pattern.fullmatch(lower_name(one))]
        for pattern in (_OPENING, _CLOSING)
    )
    if len(opening) != 1 or len(closing) != 1:
        return None
    fewer, more = sorted((counts[opening[0]], counts[closing[0]]))
    return opening[0] if fewer >= max(0.8 * more, 2) and 4 * fewer >= len(values) else None


def starts_and_stops(table: Table, unused: list[str], state: str) -> Iterator[tuple[str, str]]:
    """The doubt that each bout has one row for its start and another for its stop."""
    for name in unused:
        if not any(
            _OPENING.fullmatch(lower_name(one)) for one in table.head(name, 10) if isinstance(one, str)
        ):
            continue
        marks = np.asarray(table.head(name, HEAD_ROWS), dtype=object)
        if (opening := opening_mark(marks)) is None:
            continue
        # A switch that is on for half of the rows differs from such marks: its starts and stops do not take turns.
        turns = pd.Series(pd.Series(marks).eq(opening).to_numpy(dtype=bool, na_value=False))
        # `before` says whether the last row with the same state was a start. Before a start it should mostly not be.
        before = turns.groupby(pd.factorize(table.head(state, HEAD_ROWS))[0]).shift()
        if (before[turns].dropna() == 0).mean() >= 0.75:
            yield name, (
                f"The unused column {name!r} marks starts and stops, so each bout has two rows and counts twice. "
                f"Keep only the starts, as with frame[frame[{name!r}] == {opening!r}] in pandas, and pass that to "
                "Sequences.from_frame. See 'Other layouts' in the manual."
            )  # fmt: skip
            return


def move_columns(names: list[str]) -> tuple[str, str] | None:
    """The two columns that are named as the origin and the destination of a move, if there are such."""
    origins, destinations = (
        [name for name in names if pattern.fullmatch(lower_name(name))] for pattern in (_FROM, _TO)
    )
    return (origins[0], destinations[0]) if origins and destinations else None


def other_end_of_move(unused: list[str], state: str) -> Iterator[tuple[str, str]]:
    """The doubt that the rows are moves, of which only one end is read."""
    if (pair := move_columns([state, *unused])) and state in pair:
        other, lost = (pair[1], "last") if state == pair[0] else (pair[0], "first")
        yield other, (
            f"The unused column {other!r} makes the rows look like moves, so each sequence's {lost} state is lost. "
            f"Read them with state={pair[1]!r} and previous={pair[0]!r} (--previous)."
        )  # fmt: skip
