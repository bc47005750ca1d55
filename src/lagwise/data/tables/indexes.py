"""What a pandas index says of the time and the id, and how covariates are matched to the states by it.

`placing` takes the id and the time from the index where the user named neither. The patterns of their usual
names also serve `screening`.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.data.tables.columns import lower_name
from lagwise.data.time.steps import are_years
from lagwise.errors import warn

TIME_NAME = re.compile(
    r"(\w*[ _.])?(t|ts|time|date|datetime|timestamp|datum|fecha|year|yr|jahr|wave|period|step|visit|epoch)"
    r"([ _./(].*)?|\w*(date|timestamp)"
)
ID_NAME = re.compile(
    r"id|[psu]id|pidp|uuid|(case|person|patient|subject|participant|respondent|user|customer|client|visitor|session|"
    r"firm|company|household|station|device|student|actor|individual|sequence)([ _.]?(id|no|nr|number))?|"
    r"case:concept:name"
)
_PART_OF_A_TIME = "month|quarter|season|term|semester|half|week|day|weekday|shift|slot|hour|minute"
_MOST_LEVELS = 2


class IndexRoles(NamedTuple):
    """Which level of an index is the id, and which is the time, by their numbers."""

    id: int | None = None
    time: int | None = None


def _is_dated(level: Any) -> bool:
    """Whether a level holds dates, periods or durations."""
    if isinstance(level, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex) or level.dtype.kind == "M":
        return True
    if len(level) and isinstance(level[0], str):
        return re.match(r"\d{4}-\d\d-\d\d", level[0]) is not None
    return level.dtype == object and level.inferred_type in ("date", "datetime")


def _is_named_time(level: Any) -> bool:
    return level.name is not None and TIME_NAME.fullmatch(lower_name(level.name)) is not None


def index_roles(index: Any) -> IndexRoles:
    """Dates, or a name such as "year", make a level the time. The other level of two is the id.

    An index of plain row numbers says nothing: it is often left over from a sort or a filter.
    """
    if not isinstance(index, pd.MultiIndex):
        if _is_dated(index) or _is_named_time(index):
            return IndexRoles(time=0)
        return (
            IndexRoles(id=0)
            if ID_NAME.fullmatch(lower_name(index.name)) and not index.is_unique
            else IndexRoles()
        )
    if index.nlevels != _MOST_LEVELS:
        return IndexRoles()
    levels = list(index.levels)
    for is_time in (_is_dated, _is_named_time):
        if times := [number for number, level in enumerate(levels) if is_time(level)]:
            other = 1 - times[0]
            if len(times) == 2 or re.fullmatch(_PART_OF_A_TIME, lower_name(levels[other].name)):
                return IndexRoles()  # both levels are parts of one time, such as a year and a month
            return IndexRoles(id=other, time=times[0])
    # Neither looks like a time. The first is the id, and the second the time if it holds named numbers or years.
    is_counted = levels[1].dtype.kind in "iuf" and (levels[1].name is not None or are_years(levels[1]))
    return IndexRoles(id=0, time=1 if is_counted else None)


def warn_if_unused(index: Any, cause: str = "") -> None:
    """Warn of an index that may matter, but gave no time or id. `cause` is a sentence that says why."""
    if cause or isinstance(index, pd.MultiIndex):
        warn(
            f"The index is not used, so the rows are taken in their order. {cause}"
            "Name its levels in id= and time= of Sequences.from_frame, or drop it with reset_index(drop=True)."
        )


def aligned(given: Any, index: Any) -> Any:
    """pandas covariates in the order of the states' `index`, if their own index has the same labels.

    Row numbers are never matched by label, as they are often left over from a sort.
    """
    if index is None or not isinstance(given, pd.Series | pd.DataFrame) or given.index.equals(index):
        return given
    if isinstance(given.index, pd.RangeIndex) and given.index.step == 1:
        return given
    are_alike = given.index.nlevels == index.nlevels and given.index.is_unique and index.is_unique
    # The covariates' row for each label of the states' index, or -1 where there is none.
    rows = given.index.get_indexer(index) if are_alike else np.array([-1])
    are_row_numbers = any(one.dtype.kind in "iu" and one.name is None for one in (index, given.index))
    if (rows >= 0).all() and not are_row_numbers:
        return given.iloc[rows]
    if len(given) == len(index) and ((rows >= 0).all() or not are_row_numbers):
        warn(
            "The covariates and the states have different indexes, and are matched by position. To match them "
            "by label, pass covariates.reindex(states.index). To accept this, pass reset_index(drop=True)."
        )
    return given
