"""Propose the keywords that read a table, and say what could not be told, for `lagwise inspect`.

The shapes are tried in turn: those that no keyword reads, a row per sequence, and a row per step, spell or move. A
guess that rests on weak signs comes with a sentence in `unsure`. A wrong guess made with confidence is the worst
outcome, so a table that fits no shape gets no keywords at all.

A `ColumnProfile` has a column's `kind`, its distinct values (`examples`), and any `codes` or stray text that seem to
mean "missing". A `SampledColumn` adds its first rows, as `codes` and, for numbers and dates, as `ticks`. An `Ordering`
holds the likeliest id and time, and in `groups` each row's sequence. **Waves** are the columns of a wide panel.
"""

import re
from collections import defaultdict
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.screening.ordering import (
    DAY,
    STATE_NAME,
    Ordering,
    SampledColumn,
    find_ordering,
    sampled_columns,
)
from lagwise.data.screening.profile import ColumnProfile, profile_columns
from lagwise.data.screening.unused_columns import HEAD_ROWS, move_columns, opening_mark
from lagwise.data.tables.columns import lower_name
from lagwise.data.tables.table import Table
from lagwise.data.time.date_spellings import MONTH_NUMBERS
from lagwise.data.time.parts import named_part
from lagwise.errors import LagwiseError, listing

_SUGGESTION_ROWS = 2000
_FEWEST_WAVES = 3
_MOST_COMPARED = 12  # columns of labels, among which the two ends of a move are sought
_MOSTLY = 0.8  # the share of rows in which a spell must end as the next begins, or a move start where the last ended
_MOST_FILLED_STEPS = 5_000_000  # a proposal is tried, so it must not make a huge table
_WEIGHT_NAME = re.compile(r"weights?|wt|wgt|count|freq(uency)?|n")
_SUCCESS_NAME = re.compile(r"conver(sion|ted)|\bwon\b|bought|purchase|success")
_FAILURE_NAME = re.compile(r"null|\blost\b|\bleft\b|exit|fail")
_OUTCOME_NAME = re.compile(
    r"(.*[ _.])?(outcome|result|conversion|converted|won|purchased?|churn(ed)?|died|dead|death)"
)
_DURATION_NAME = re.compile(
    r"(.*[ _.])?(duration|dur|length|dwell|(year|month|week|day|hour|minute|second)s)([ _.(].*)?"
)
_RECIPE = "'Other layouts' in the manual has a recipe."


class Proposal(NamedTuple):
    """A guess at how to read a table."""

    keywords: dict[str, Any] | None  # of `read`; None if the table fits no shape
    unsure: list[str]  # a sentence on each thing that could not be told


def _name_pattern(name: str) -> str:
    """A name with "#" for each number and "@" for each month, which is the same for all the waves of a panel."""
    numbered = re.sub(r"\d+", "#", lower_name(name))
    return re.sub(r"[^\W\d_]+", lambda word: "@" if word[0] in MONTH_NUMBERS else word[0], numbered)


def _numbered_sets(profiles: list[ColumnProfile]) -> dict[str, list[ColumnProfile]]:
    """The sets of columns whose names differ only in a number or a month, by their pattern."""
    sets = defaultdict(list)
    for one in profiles:
        sets[_name_pattern(one.name)].append(one)
    return {pattern: members for pattern, members in sets.items() if len(members) >= _FEWEST_WAVES}


def _panels(profiles: list[ColumnProfile]) -> list[list[ColumnProfile]]:
    """The numbered sets of columns that share their labels, the likeliest to be the waves of the state first."""
    panels = []
    for members in _numbered_sets(profiles).values():
        labels = [set(one.examples) for one in members]
        waves = [
            one
            for place, one in enumerate(members)
            if one.kind == "empty" or labels[place] & set().union(*labels[:place], *labels[place + 1 :])
        ]
        n_labelled = sum(one.kind in ("categories", "text") for one in waves)
        if len(waves) >= _FEWEST_WAVES and n_labelled > sum(one.kind in ("numbers", "time") for one in waves):
            panels.append(waves)
    return sorted(panels, key=lambda waves: (not STATE_NAME.search(lower_name(waves[0].name)), -len(waves)))


def _wide_keyword(names: list[str], waves: list[ColumnProfile]) -> str | list[str]:
    """The waves as "first:last" if they are neighbours, and otherwise as a list."""
    own = [one.name for one in waves]
    return f"{own[0]}:{own[-1]}" if names[names.index(own[0]) :][: len(own)] == own else own


def _unreadable_shape(table: Table, profiles: list[ColumnProfile]) -> str | None:
    """Why no keywords read the table, if it is a calendar or a transition matrix."""
    sets = _numbered_sets(profiles)
    in_sets = {one.name for members in sets.values() for one in members}
    parts = {named_part(one.name) for one in profiles if one.name not in in_sets}
    counts_days = set(profiles[0].examples) == set(range(1, 32))
    has_days = any(28 <= len(members) <= 31 for members in sets.values()) and "month" in parts
    if has_days or ("@" in sets and (counts_days or parts & {"day", "year"})):
        return f"The layout: it looks like a calendar, with a column for each month or day. {_RECIPE}"
    labels = set(map(str, profiles[0].examples))
    is_matrix = len(labels) == table.n_rows > 1 and labels <= set(table.names[1:])
    pair = move_columns([one.name for one in profiles])
    if pair and len(profiles) == 3 and not any(one.kind in ("time", "id") for one in profiles):
        is_matrix |= len(set(zip(*(table.column(name) for name in pair), strict=True))) == table.n_rows
    if is_matrix:
        return "The layout: it looks like a transition matrix, not sequences. MarkovChain.from_parameters takes one."
    return None


def _with_codes(keywords: dict[str, Any], states: list[ColumnProfile]) -> dict[str, Any]:
    """The keywords, with `missing` for any likely codes in the columns of states."""
    codes = list(dict.fromkeys(code for one in states for code in (*one.codes, *one.strays)))
    return keywords | {"missing": codes} if codes else keywords


def _row_per_sequence(
    table: Table, profiles: list[ColumnProfile], panels: list[list[ColumnProfile]]
) -> Proposal:
    """The keywords for a table with a whole sequence in each row: in one cell, or across the first of the `panels`."""
    unsure, states = [], [one for one in profiles if one.kind == "sequences"][:1]
    keywords: dict[str, Any] = (
        {"sequence": states[0].name} if states else {"wide": _wide_keyword(table.names, panels[0])}
    )
    if not states and len(panels) > 1:
        unsure.append(
            f"Which waves hold the state: those from {listing(one[0].name for one in panels[1:])} on could too."
        )
    if not states:
        states = panels[0]
    others = [one for one in profiles if one not in states]
    counts = [one for one in others if all(type(value) is int and value >= 0 for value in one.examples)]
    successes, failures = (
        [one.name for one in counts if pattern.search(lower_name(one.name).replace("_", " "))]
        for pattern in (_SUCCESS_NAME, _FAILURE_NAME)
    )
    for one in others:
        if one.kind == "id" and one.n_distinct == table.n_rows:
            keywords.setdefault("id", one.name)
        elif one.kind in ("numbers", "categories") and _WEIGHT_NAME.fullmatch(lower_name(one.name)):
            keywords.setdefault("weight", one.name)
        elif one.kind == "categories" and _OUTCOME_NAME.fullmatch(lower_name(one.name)) and not failures:
            is_count = one in counts and max(one.examples) > 1
            if not is_count:
                keywords.setdefault("outcome", one.name)
    if successes and failures:
        keywords["ends"] = {"conversion": successes[0], "exit": failures[0]}
        unsure.append(
            f"Whether {successes[0]!r} and {failures[0]!r} count how the paths end: their names suggest it."
        )
    return Proposal(_with_codes(keywords, states), unsure)


def _neighbours(ordering: Ordering) -> tuple[IntArray, IntArray]:
    """The `earlier` and the `later` row of each pair that follow each other within a sequence, in time order."""
    time, groups = ordering.time, ordering.groups
    is_sortable = time is not None and time.times is not None and not time.times.dayless
    order = np.lexsort((time.ticks, groups) if time is not None and is_sortable else (groups,))
    within = np.diff(groups[order]) == 0
    return order[:-1][within], order[1:][within]


def _state_rank(profile: ColumnProfile) -> tuple[bool, ...]:
    """A key that is greater for a likelier state: by its name, then by having few labels, then by being words."""
    name = lower_name(profile.name)
    return (
        STATE_NAME.fullmatch(name) is not None,
        STATE_NAME.search(name) is not None,
        profile.kind == "categories",
        isinstance(profile.examples[0], str),
    )


def _may_be_state(column: SampledColumn) -> bool:
    """Whether a column holds labels that repeat, and is named neither as a time nor as an id."""
    profile, is_named = column.profile, STATE_NAME.search(lower_name(column.name)) is not None
    if named_part(column.name) in ("year", "month", "week", "day", "hour") and column.times is not None:
        return len(column.name) == 1 and profile.kind == "categories"  # "y" is more often a state than a year
    if profile.kind == "text":
        return is_named or profile.n_distinct < len(column.codes)
    return profile.kind == "categories" or (profile.kind == "numbers" and is_named and column.is_whole)


def _move(columns: list[SampledColumn], earlier: IntArray, later: IntArray) -> tuple[SampledColumn, ...]:
    """The columns of a move's origin and destination: named so, or the first has what the second had a row before."""
    by_name = {one.name: one for one in columns}
    if pair := move_columns(list(by_name)):
        return tuple(by_name[name] for name in pair)
    texts = {one: np.asarray(one.values, dtype=object).astype(str) for one in columns[:_MOST_COMPARED]}
    for origin, destination in permutations(texts, 2) if len(earlier) >= _FEWEST_WAVES else ():
        follows = np.mean(texts[origin][later] == texts[destination][earlier])
        if follows >= _MOSTLY and np.mean(texts[origin] != texts[destination]) >= _MOSTLY:
            return origin, destination
    return ()


def _is_outcome(column: SampledColumn, groups: IntArray, earlier: IntArray) -> bool:
    """Whether a column tells how sequences end: it is named so and fixed in each, or set only in some last rows."""
    is_named = _OUTCOME_NAME.fullmatch(lower_name(column.name)) is not None
    if column.profile.kind != "categories" or not groups.any() or not len(earlier):
        return False
    if not column.varies_within(groups):
        return is_named
    is_set = (
        np.asarray(column.values == 1)
        if set(column.profile.examples) == {0, 1}
        else np.ones(len(groups), bool)
    )
    is_telling = is_named or (
        _FEWEST_WAVES <= is_set.sum() <= groups.max() and not STATE_NAME.search(lower_name(column.name))
    )
    return bool(is_telling and not is_set[earlier].any())


def _spell_lengths(
    column: SampledColumn, time: SampledColumn | None, earlier: IntArray, later: IntArray
) -> tuple[str, FloatArray] | None:
    """The keyword, "duration" or "until", by which a column makes the rows spells, and their lengths in steps.

    It does if most spells then end as the next begins. Without a time, only its name can tell.
    """
    is_named = _DURATION_NAME.fullmatch(lower_name(column.name)) is not None
    if time is None:
        return ("duration", column.ticks) if is_named and not column.is_dated else None
    waits = time.ticks[later] - time.ticks[earlier]
    if not np.ptp(waits) and not is_named:  # evenly spaced rows are steps already
        return None
    if not column.is_dated:
        # Dates are in seconds, and the lengths may count seconds, minutes, hours or days.
        for unit in (1, 60, 3600, DAY) if time.is_dated else (1,):
            if np.mean(np.isclose(waits, unit * column.ticks[earlier])) >= _MOSTLY:
                return "duration", column.ticks
    lengths, unit = column.ticks - time.ticks, DAY if time.is_dated else 1
    if column.is_dated == time.is_dated and np.mean(np.isin(waits - lengths[earlier], (0, unit))) >= _MOSTLY:
        return "until", lengths / unit
    return None


def _spell_keywords(
    columns: list[SampledColumn],
    time: SampledColumn | None,
    state: SampledColumn,
    earlier: IntArray,
    later: IntArray,
) -> Proposal:
    """The keywords for rows that are spells, if some column holds their lengths or their ends."""
    if not len(earlier) or (time is None and np.mean(state.codes[earlier] != state.codes[later]) < _MOSTLY):
        return Proposal({}, [])
    for one in columns:
        found = None if one.times is None else _spell_lengths(one, time, earlier, later)
        if found is None or found[1].min() < 0 or not found[1].any():
            continue
        keyword, lengths = found
        keywords: dict[str, Any] = (
            {"duration": one.name} if keyword == "duration" else {"gaps": "fill", "until": one.name}
        )
        if (lengths % 1).any() or lengths.sum() > _MOST_FILLED_STEPS:
            flags = " ".join(f"--{name} {value}" for name, value in keywords.items())
            return Proposal({}, [f"The step, if the rows are spells. Add {flags} and a --step to fill them."])
        step = int(np.gcd.reduce(lengths.astype(np.int64)))
        if keyword == "duration" and step > 1 and not (time is not None and time.is_dated):
            keywords["step"] = step
        return Proposal(
            keywords, [f"The step at which to fill the spells that {one.name!r} shows. --step sets it."]
        )
    return Proposal({}, [])


def _state_keywords(
    free: list[SampledColumn], groups: IntArray, earlier: IntArray, later: IntArray
) -> Proposal:
    """The keywords for the state, its previous value and the outcome, among the columns that do not place the rows.

    A column that is constant within each sequence is never the state.
    """
    labelled = [one for one in free if _may_be_state(one)]
    if move := _move(labelled, earlier, later):
        return Proposal({"state": move[1].name, "previous": move[0].name}, [])
    varying = [one for one in labelled if one.varies_within(groups)]
    varying.sort(key=lambda one: _state_rank(one.profile), reverse=True)
    outcomes = [one for one in labelled if _is_outcome(one, groups, earlier)]
    marks = [one for one in varying if opening_mark(one.values[:HEAD_ROWS]) is not None]
    states = [one for one in varying if one not in outcomes and one not in marks]
    if not states:
        states = varying
    if not states:
        amounts = [one for one in free if one.profile.kind == "numbers" and not named_part(one.name)]
        for one in amounts:
            if one.varies_within(groups):
                doubt = (
                    f"The state: no column has labels that change, so {one.name!r} is cut into three groups."
                )
                return Proposal({"state": one.name, "quantiles": 3}, [doubt])
        return Proposal(None, ["The state: no column has labels that change within a sequence."])
    state, unsure = states[0], []
    keywords = {"state": state.name}
    if outcomes and outcomes[0] is not state:
        keywords["outcome"] = outcomes[0].name
    # Another column is as likely if its name is, which the first two parts of the rank tell.
    if rest := [
        one.name for one in states[1:] if _state_rank(one.profile)[:2] == _state_rank(state.profile)[:2]
    ]:
        unsure.append(f"Which column is the state: {listing(rest, 4)} could be too.")
    if state.profile.n_distinct == len(groups):
        unsure.append(f"Whether {state.name!r} is the state: none of its labels repeats.")
    if marks and marks[0] is not state:
        unsure.append(
            f"The layout: {marks[0].name!r} may give each bout a row to start and one to stop. {_RECIPE}"
        )
    return Proposal(keywords, unsure)


def _row_per_step(columns: list[SampledColumn], ordering: Ordering) -> Proposal:
    """The keywords for a table whose rows are steps, spells or moves."""
    ids, time = ordering.ids, ordering.time
    placing = {name for one in (*ids, time) if one is not None for name in one.names}
    free = [one for one in columns if one.name not in placing]
    earlier, later = _neighbours(ordering)
    keywords, unsure = _state_keywords(free, ordering.groups, earlier, later)
    if keywords is None:
        return Proposal(None, unsure)
    if time is not None:
        keywords["time"] = time.name if len(time.names) == 1 else list(time.names)
    if ids:
        keywords["id"] = ids[0].name if len(ids) == 1 else [one.name for one in ids]
    state = next(one for one in free if one.name == keywords["state"])
    spells = _spell_keywords([one for one in free if one is not state], time, state, earlier, later)
    keywords = _with_codes(keywords | (spells.keywords or {}), [state.profile])
    return Proposal(keywords, [*ordering.unsure, *unsure, *spells.unsure])


def _possible_ids(columns: list[SampledColumn], keywords: dict[str, Any]) -> list[str]:
    """The doubt that an unused column of many repeating labels is an id, in a table that is read as one sequence."""
    used = {name for value in keywords.values() for name in np.atleast_1d(value).tolist()}
    names = [
        one.name for one in columns if one.may_be_id and one.name not in used and one.profile.kind == "text"
    ]
    return [f"Whether the rows are one sequence: {listing(names, 3)} could be an id."] if names else []


def propose(table: Table, profiles: list[ColumnProfile]) -> Proposal:
    """The likeliest keywords of `read` for a table whose columns have these profiles."""
    if not profiles:
        return Proposal(None, ["The layout: the table has no rows."])
    if reason := _unreadable_shape(table, profiles):
        return Proposal(None, [reason])
    columns, panels = sampled_columns(table, profiles), _panels(profiles)
    has_cells = any(one.kind == "sequences" for one in profiles)
    in_waves = {one.name for waves in panels for one in waves}
    others = [one for one in columns if one.name not in in_waves]
    if not others:
        if has_cells or panels:
            return _row_per_sequence(table, profiles, panels)
        return Proposal(None, ["The state: no column has labels."])

    ordering = find_ordering(table, others)
    ids, time = ordering.ids, ordering.time
    row_ids = [one.name for one in profiles if one.kind == "id" and one.n_distinct == table.n_rows > 1]
    runs_through = time is not None and time.is_named_time and bool((np.diff(time.ticks) > 0).all())
    # A long table has a row per step. `row_ids` are ids that no two rows share, which speak against that.
    is_long = (
        runs_through or any(one.id_rank for one in ids) or (bool(ids) and time is not None and not row_ids)
    )
    if (has_cells or panels) and (row_ids or not is_long or (has_cells and not ids)):
        return _row_per_sequence(table, profiles, panels)
    # A plain "id" may just number the steps.
    if not is_long and any(lower_name(name) != "id" for name in row_ids):
        reason = f"The layout: each {row_ids[0]!r} has one row, but no columns look like its steps. {_RECIPE}"
        return Proposal(None, [reason])

    keywords, unsure = _row_per_step(columns, ordering)
    if keywords is None:
        return Proposal(None, unsure)
    if has_cells or panels:
        unsure.append("The layout: each row could also be a whole sequence, for --wide or --sequence.")
    elif not ids and row_ids and not is_long:
        unsure.append(f"Whether the rows are steps in order: each has its own {row_ids[0]!r}.")
    elif not ids:
        unsure += _possible_ids(columns, keywords)
    return Proposal(keywords, unsure)


def suggestion(table: Table) -> str:
    """A sentence on the columns that could hold the states, from the first rows, for the error that none is named."""
    try:
        profiles = profile_columns(table, _SUGGESTION_ROWS)
    except LagwiseError:
        return ""
    if paths := [one.name for one in profiles if one.kind == "sequences"]:
        return f"Each cell of {paths[0]!r} looks like a whole sequence: try sequence={paths[0]!r}. "
    if panels := _panels(profiles):
        return f"It looks like a panel: try wide={_wide_keyword(table.names, panels[0])!r}. "
    states = [
        one
        for one in profiles
        if (one.kind == "categories" or (one.kind == "text" and _state_rank(one)[1]))
        and not named_part(one.name)
    ]
    if states:
        names = (one.name for one in sorted(states, key=_state_rank, reverse=True))
        return f"Columns that look like states: {listing(names, 5)}. "
    numbers = [one.name for one in profiles if one.kind == "numbers"]
    return f"Numbers such as {listing(numbers[:3])} can be cut into states with bins=. " if numbers else ""
