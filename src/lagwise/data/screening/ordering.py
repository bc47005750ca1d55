"""Find the id and the time of a table with one row per step, for `proposal`.

Names count where they are usual ones, but the values are enough: an id stands in unbroken runs, and a time rises
within them. Where no time rises, or it often stands still, a further column is sought that tells more sequences
apart. Throughout, `groups` is the number of each row's sequence under the id that is being tried.

A column's `profile` gives its name, and its `kind`, such as "numbers", "categories" or "time". The thresholds here are
rules of thumb, and what rests on values alone is reported to the user as unsure.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.screening.profile import ColumnProfile
from lagwise.data.tables.columns import lower_name
from lagwise.data.tables.indexes import ID_NAME, TIME_NAME
from lagwise.data.tables.table import Table
from lagwise.data.time.date_parser import Dates
from lagwise.data.time.parts import joined_time, named_part
from lagwise.data.time.timeline import as_times
from lagwise.errors import LagwiseError

DAY = 86_400  # seconds
_MOST_ROWS, _MOST_COLUMNS = 50_000, 100  # that are searched; the proposal is then tried on the whole file
_FEWEST_RISES = 6  # before a column without a time's name is one; by chance they all rise once in 64 at most
_MANY_TIES = 0.25  # of the rows; two sequences that are mixed up tie in half of theirs
STATE_NAME = re.compile(
    r"state|status|stage|activity|\bact\b|action|event|page|channel|phase|rating|behaviou?r|weather|concept:name"
)
_WEAK_ID_NAME = re.compile(
    r".*[ _.]id|id[ _.].*|(pt|pat|subj|hh|pers)[ _.]?(id|no|num)?|member|animal|mouse|trial"
)
_MORE_TIME_NAMES = re.compile(
    r"(year|month|week|day|hour|minute|second)s?|(start|onset|begin|clock)([ _.].*)?"
)
_COUNTER_NAME = re.compile(r"t|time|year|wave|period|step|visit|epoch")


@dataclass(frozen=True, eq=False)
class SampledColumn:
    """The first rows of one column, or of several that make one time."""

    profile: ColumnProfile
    names: tuple[str, ...]
    values: Any
    times: Dates | None  # None unless every value is a number or a date

    @property
    def name(self) -> str:
        return self.names[0]

    @cached_property
    def codes(self) -> IntArray:
        """A number for each distinct value, and -1 where it is missing."""
        return pd.factorize(self.values)[0]

    @property
    def is_dated(self) -> bool:
        return self.times is not None and isinstance(self.times.values, pd.DatetimeIndex)

    @cached_property
    def ticks(self) -> FloatArray:
        """The values as numbers, with dates in seconds. They are NaN if the column holds neither."""
        if self.times is None:
            return np.full(len(self.values), np.nan)
        if self.is_dated:
            return self.times.values.tz_localize(None).as_unit("us").asi8 / 1e6
        return np.asarray(self.times.values, dtype=np.float64)

    @property
    def is_whole(self) -> bool:
        return self.times is not None and not (self.ticks % 1).any()

    @property
    def is_named_time(self) -> bool:
        """Whether it holds dates, or numbers under a name such as "wave"."""
        named = any(pattern.fullmatch(lower_name(self.name)) for pattern in (TIME_NAME, _MORE_TIME_NAMES))
        return self.is_dated or (named and self.times is not None)

    @property
    def id_rank(self) -> int:
        """2 for a name such as "patient", 1 for one such as "shop_id", and otherwise 0."""
        if ID_NAME.fullmatch(lower_name(self.name)):
            return 2
        is_weak = _WEAK_ID_NAME.fullmatch(lower_name(self.name)) or re.search("[a-z]I[dD]$", self.name)
        return 1 if is_weak and not STATE_NAME.search(lower_name(self.name)) else 0

    @property
    def may_be_id(self) -> bool:
        """Whether it is labels or whole numbers, none missing, that repeat and are not named as a state."""
        is_repeating = 1 < self.codes.max() + 1 < len(self.codes) and not self.profile.n_missing
        is_discrete = self.profile.kind != "numbers" or self.is_whole
        is_state = STATE_NAME.fullmatch(lower_name(self.name)) is not None
        return bool(is_repeating and is_discrete and not is_state and not self.is_dated)

    def steps(self, groups: IntArray) -> FloatArray:
        """The change from each row to the next of its sequence. A clock that falls by 12 hours has passed
        midnight.
        """
        order = np.argsort(groups, kind="stable")
        steps = np.diff(self.ticks[order])[np.diff(groups[order]) == 0]
        return np.where(steps <= -DAY / 2, steps + DAY, steps) if self.times and self.times.dayless else steps

    def varies_within(self, groups: IntArray) -> bool:
        """Whether some sequence has two different values."""
        present = self.codes >= 0
        return len(np.unique(_crossed(groups, self.codes)[present])) > len(np.unique(groups[present]))

    def share_tied(self, groups: IntArray) -> float:
        """The share of rows whose value an earlier row of their sequence has."""
        return 1 - (_crossed(groups, pd.factorize(self.ticks)[0]).max() + 1) / len(groups)


class Ordering(NamedTuple):
    """The columns that place the rows, and what could not be told of them."""

    ids: list[SampledColumn]
    time: SampledColumn | None
    groups: IntArray
    unsure: list[str]


def _crossed(groups: IntArray, codes: IntArray) -> IntArray:
    """A number for each distinct pair of a group and a code."""
    return pd.factorize(groups * (codes.max() + 2) + codes + 1)[0]


def _are_runs(groups: IntArray) -> bool:
    """Whether the rows of each group are neighbours."""
    return bool(np.count_nonzero(np.diff(groups)) == groups.max())


def _sampled(table: Table, profiles: list[ColumnProfile]) -> SampledColumn:
    """One column, or the time that several make together."""
    names = tuple(one.name for one in profiles)
    try:  # "unlikely" reads doubtful dates month first, where the default would refuse them
        parts = {name: table.column(name, "times")[:_MOST_ROWS] for name in names}
        times = (
            joined_time(parts, "unlikely") if len(names) > 1 else as_times(parts[names[0]], "", "unlikely")
        )
    except LagwiseError:
        times = None
    values = table.column(names[0])[:_MOST_ROWS]
    if isinstance(values, pd.Categorical) and values.ordered and profiles[0].kind == "categories":
        times = times if times is not None and _COUNTER_NAME.fullmatch(lower_name(names[0])) else None
    return SampledColumn(profiles[0], names, values, times)


def sampled_columns(table: Table, profiles: list[ColumnProfile]) -> list[SampledColumn]:
    """The first rows of each column that has one value in each row."""
    plain = [one for one in profiles if one.n_distinct and one.kind != "sequences"]
    return [_sampled(table, [one]) for one in plain[:_MOST_COLUMNS]]


def _joined_times(table: Table, columns: list[SampledColumn]) -> list[SampledColumn]:
    """The times that several columns make: a year with its finer parts, or a day with its time of day."""
    parts = {named_part(one.name): one for one in reversed(columns) if not one.is_dated}
    finer = ("month", "day", "hour", "minute") if "month" in parts else ("day of the year", "quarter", "week")
    sets = [[parts["year"], *(parts[part] for part in finer if part in parts)]] if "year" in parts else []
    days = [one for one in columns if one.is_dated and not (one.ticks % DAY).any()]
    clocks = [one for one in columns if one.times is not None and one.times.dayless]
    if days:
        time_of_day = clocks[:1] if clocks else [parts[part] for part in ("hour", "minute") if part in parts]
        sets.append([days[0], *time_of_day])
    joined = [_sampled(table, [one.profile for one in members]) for members in sets if len(members) > 1]
    return [one for one in joined if one.times is not None]


def _rising_time(times: list[SampledColumn], groups: IntArray) -> SampledColumn | None:
    """The likeliest time among those that rise within the sequences.

    One with a time's name may also stand still, run backward throughout, or fall once in a hundred changes, as at a
    change of the clock. Of several, the best stands still least, and then starts at one value in every sequence.
    """
    firsts, ranks = np.unique(groups, return_index=True)[1], {}
    for one in times:
        steps = one.steps(groups)
        n_up, n_down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
        is_row_number = (np.diff(one.ticks) == 1).all()
        if one.is_named_time:
            is_time = bool(100 * min(n_up, n_down) < n_up + n_down)
        else:
            is_time = bool(n_up >= max(0.99 * len(steps), _FEWEST_RISES)) and not is_row_number
        if is_time:
            moving = round((n_up + n_down) / len(steps), 2)
            starts_alike = np.ptp(one.ticks[firsts]) == 0
            ranks[one] = (one.is_named_time, moving, one.is_dated, not is_row_number, starts_alike)
    return max(ranks, key=ranks.__getitem__, default=None)


def _shuffled_time(times: list[SampledColumn], groups: IntArray) -> SampledColumn | None:
    """The time of rows that are out of order: dates, or whole numbers named as a time, that vary in a sequence."""
    found = [
        one
        for one in times
        if (one.is_dated and not (one.times and one.times.dayless))
        or (one.is_whole and one.profile.kind == "time" and _COUNTER_NAME.fullmatch(lower_name(one.name)))
    ]
    return min(
        (one for one in found if one.steps(groups).any()),
        key=lambda one: one.share_tied(groups),
        default=None,
    )


def _first_id(columns: list[SampledColumn]) -> SampledColumn | None:
    """The likeliest id: by its name, then by standing in runs, and then by telling most sequences apart.

    Runs alone count only if there are three or more, as any flag that is set once makes two.
    """
    ranks = {}
    is_one_sequence = any(one.id_rank == 2 and one.profile.kind == "constant" for one in columns)
    for one in columns:
        if not one.may_be_id or (
            not one.id_rank and (is_one_sequence or one.is_named_time or named_part(one.name))
        ):
            continue
        is_in_runs, n_sequences = _are_runs(one.codes), one.codes.max() + 1
        looks_like_id = one.id_rank or (is_in_runs and 3 <= n_sequences <= len(one.codes) / 1.5)
        others = (other for other in columns if not other.is_named_time)
        if one.id_rank == 2 or (looks_like_id and any(other.varies_within(one.codes) for other in others)):
            ranks[one] = one.id_rank == 2, is_in_runs, one.id_rank, n_sequences
    return max(ranks, key=ranks.__getitem__, default=None)


def _is_panel(time: SampledColumn, groups: IntArray) -> bool:
    """Whether no sequence has a time twice, and most of their steps in time order are equal."""
    order = np.lexsort((time.ticks, groups))
    steps = np.diff(time.ticks[order])[np.diff(groups[order]) == 0]
    return bool(len(steps) and steps.all() and np.mean(steps <= 1.2 * steps.min()) >= 0.5)


def _further_id(
    columns: list[SampledColumn], times: list[SampledColumn], time: SampledColumn | None, groups: IntArray
) -> SampledColumn | None:
    """A column that splits the groups into sequences in which a time rises, or in which `time` no longer ties."""
    for one in sorted(
        (one for one in columns if one.may_be_id and one is not time), key=lambda one: -one.id_rank
    ):
        finer = _crossed(groups, one.codes)
        others = [other for other in columns if other not in (one, time) and not other.is_named_time]
        # It must make more sequences, of over two rows on average, in which something still changes.
        if not groups.max() < finer.max() < len(groups) / 2 or not any(
            other.varies_within(finer) for other in others
        ):
            continue
        if time is not None and not time.share_tied(finer) and (one.id_rank or _is_panel(time, finer)):
            return one
        own = [other for other in times if one.name not in other.names]
        if (
            _are_runs(finer)
            and _rising_time(own, groups) is None
            and (one.id_rank == 2 or _rising_time(own, finer))
        ):
            return one
    return None


def _doubts(ids: list[SampledColumn], time: SampledColumn | None, groups: IntArray) -> list[str]:
    """What the values alone leave open about an id and a time."""
    unsure = []
    restarts = time is not None and bool((np.diff(time.ticks) < 0).any())
    for one in ids:
        if not one.id_rank and not (restarts and time is not None and time.is_named_time):
            unsure.append(f"Whether {one.name!r} is the id: only its values suggest it.")
    if time is not None and not time.is_named_time:
        unsure.append(f"Whether {time.name!r} is the time: only its rise suggests it.")
    if time is not None and not ids and time.share_tied(groups) >= _MANY_TIES:
        unsure.append(
            f"Whether there are several sequences: times repeat in {time.name!r}, but no column is an id."
        )
    return unsure


def find_ordering(table: Table, columns: list[SampledColumn]) -> Ordering:
    """The likeliest id, of up to three columns, and the likeliest time. Either may be lacking."""
    times = [one for one in columns if one.times is not None and not one.id_rank] + _joined_times(
        table, columns
    )
    first = _first_id(columns)
    ids = [] if first is None else [first]
    groups = np.zeros(len(columns[0].codes), dtype=np.int64) if first is None else first.codes
    while True:
        free = [one for one in times if not {id.name for id in ids} & set(one.names)]
        rising = _rising_time(free, groups)
        time = rising
        if rising is None or not rising.is_named_time:
            # A named time that is out of order beats one without a name.
            shuffled = _shuffled_time(free, groups)
            if shuffled is not None:
                time = shuffled
        is_settled = time is rising and time is not None and time.share_tied(groups) < _MANY_TIES
        is_tied = time is not None and time.share_tied(groups) >= _MANY_TIES
        further = (
            None
            if is_settled or len(ids) == 3
            else _further_id(columns, free, time if is_tied else None, groups)
        )
        if further is None:
            break
        ids, groups = [*ids, further], _crossed(groups, further.codes)
    if time is None and first is not None and not first.id_rank and first.times is not None:
        # Rows that are sorted by time have the time in runs, and the id once in each run.
        whole = np.zeros(len(groups), dtype=np.int64)
        if further := _further_id(columns, [], first, whole):
            ids, time, groups = [further], first, further.codes
    return Ordering(sorted(ids, key=columns.index), time, groups, _doubts(ids, time, groups))
