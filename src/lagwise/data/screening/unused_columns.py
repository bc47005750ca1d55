"""Find columns that the user did not name, but which show that the rows are not one sequence in time order.

A forgotten `id` or `time` invents transitions without any error, so `doubts` calls `disorder` for every long
table. Only a sample of each column is read.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.coding.numbers import is_missing
from lagwise.data.tables.columns import Column, name_key
from lagwise.data.tables.indexes import ID_NAME, TIME_NAME
from lagwise.data.tables.table import Table
from lagwise.data.time.timeline import as_times
from lagwise.errors import LagwiseError

HEAD_ROWS, _SPREAD_ROWS = 1000, 200
_MOST_COLUMNS = 60
_DATE = re.compile(r"\s*(\d{1,4}[-/. ]\w{1,9}[-/. ,]+\d{2,4}|\d{4}-\d\d\b|[^\W\d]{3,9}\.? \d{1,2},? \d{4})")
_PLAIN_DATE = re.compile(r"date|datetime|date_time|timestamp|datum|fecha")


def may_be_time(name: str, first: Any) -> bool:
    """Whether a column could hold times, by its name and its first value."""
    is_date = hasattr(first, "year") or isinstance(first, np.datetime64)
    return bool(
        is_date or TIME_NAME.fullmatch(name_key(name)) or (isinstance(first, str) and _DATE.match(first))
    )


def ticks_of(values: Column) -> Any:
    """Numbers in the order of the times, or None if the values are no times."""
    try:
        times = as_times(values, "", "unlikely")
    except LagwiseError:
        return None
    if times.dayless:
        return None
    return (times.values.asi8 if isinstance(times.values, pd.DatetimeIndex) else times.values).astype(
        np.float64
    )


def course(ticks: Any, within: Any = None) -> str:
    """How times run: "rising", "falling", "restarting", "shuffled" or "constant".

    They restart if they mostly rise by small steps and now and then fall far, as in a panel. `within` says
    which neighbouring rows to compare.
    """
    steps = np.diff(ticks) if within is None else np.diff(ticks)[within]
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


def _course_of(table: Table, name: str, id: str | None, n_rows: int) -> str | None:
    """The `course` of a column, within each id if there is one. None if it holds no times."""
    ticks = ticks_of(table.head(name, HEAD_ROWS))
    if ticks is None:
        return None
    if id is not None:
        sequences = pd.factorize(table.head(id, HEAD_ROWS))[0]
        order = np.argsort(sequences, kind="stable")
        return course(ticks[order], np.diff(sequences[order]) == 0)
    found = course(ticks)
    if found in ("rising", "constant") and n_rows > HEAD_ROWS:
        whole = ticks_of(table.spread(name, _SPREAD_ROWS))
        later = found if whole is None else course(whole)
        return "restarting" if later == "shuffled" else later
    return found


def _repeats(values: Column) -> bool:
    """Whether a column has several values, each in two rows or more on average."""
    return 1 < len(pd.unique(values)) <= len(values) / 2


def unused_id(table: Table, unused: list[str], n_rows: int) -> str | None:
    """The first of the `unused` columns that is named like an id and repeats its values."""
    for name in unused:
        if ID_NAME.fullmatch(name_key(name)) and (
            _repeats(table.head(name, HEAD_ROWS))
            or (n_rows > HEAD_ROWS and _repeats(table.spread(name, _SPREAD_ROWS)))
        ):
            return name
    return None


def disorder(
    table: Table, used: set[str], id: str | None, has_time: bool, n_rows: int
) -> Iterator[tuple[str, str]]:
    """At most one doubt about the order of the rows, as the name of an unused column and a message."""
    unused = [name for name in table.plain_names(_MOST_COLUMNS) if name not in used]
    likely_id = unused_id(table, unused, n_rows) if id is None else None
    courses = {}
    for name in () if has_time or n_rows < 3 else unused:
        first = table.head(name, 1)[0]
        if may_be_time(name, first) and not is_missing(first):
            courses[name] = _course_of(table, name, id, n_rows)
    for name, found in () if "rising" in courses.values() else courses.items():
        if found == "restarting" and id is None:
            remedy = f"id={likely_id!r}" if likely_id else "id="
            yield name, (
                f"The unused column {name!r} starts again, so the rows seem to hold several sequences, which are "
                f"now joined. Tell them apart with {remedy} (--id), and order them with time={name!r}."
            )  # fmt: skip
            return
        if found == "falling" or (
            found in ("shuffled", "restarting") and _PLAIN_DATE.fullmatch(name_key(name))
        ):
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
