"""The kind of each column of a table, and the keywords that would likely read it."""

import re
from itertools import groupby
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.data.coding.labels import factorize
from lagwise.data.coding.numbers import as_numbers, is_missing, looks_numeric
from lagwise.data.screening import sentinels, strange_states
from lagwise.data.screening.unused_columns import course, may_be_time, ticks_of
from lagwise.data.tables.cell_sequences import ARROWS, find_separator
from lagwise.data.tables.columns import Column, is_collection, name_key
from lagwise.data.tables.indexes import ID_NAME
from lagwise.data.tables.table import Table
from lagwise.data.time.parts import named_part
from lagwise.errors import LagwiseError, listing

_MOST_STATES = 60
_MOST_CODED_STATES = 12  # numbers with more values are amounts
_MOST_COLUMNS = 400
_SUGGESTION_ROWS = 2000
_FEWEST_WAVES = 3
_STATE_NAME = re.compile(
    r"state|status|stage|activity|\bact\b|action|event|page|phase|rating|behaviou?r|weather|concept:name"
)
_WEIGHT_NAME = re.compile(r"weights?|wt|wgt|count|freq(uency)?|n")


class ColumnProfile(NamedTuple):
    name: str
    kind: str  # time, id, categories, numbers, sequences, text, nested, constant or empty
    n_distinct: int
    n_missing: int
    examples: list[Any]  # its distinct values, the commonest first; all of them for categories
    codes: list[Any]  # values that look like marks of missing ones
    strays: list[Any]  # text among numbers


def _kind(name: str, values: Column, present: list[Any], n_present: int) -> str:
    if not present:
        return "empty"
    if may_be_time(name, present[0]) and n_present == len(values):
        ticks = ticks_of(values)
        if ticks is not None and (
            name_key(name) != "t" or course(ticks) != "shuffled"
        ):  # T is also a temperature
            return "time"
    if len(present) == 1:
        return "constant"
    if ID_NAME.fullmatch(name_key(name)):
        return "id"
    if looks_numeric(np.fromiter(present, dtype=object), name):
        is_whole = all(
            re.fullmatch(r"-?\d+(\.0)?", str(value)) for value in present[: _MOST_CODED_STATES + 1]
        )
        return (
            "categories"
            if is_whole and len(present) <= _MOST_CODED_STATES and len(present) < n_present
            else "numbers"
        )
    texts = [str(value) for value in present[:_SUGGESTION_ROWS]]
    mark = find_separator(texts, are_cells=True)
    steps = [[step.strip() for step in text.split(mark)] for text in texts] if mark else []
    if mark in ARROWS or 4 * sum(len(set(one) - {""}) < len(one) - one.count("") > 2 for one in steps) > len(
        texts
    ):
        return "sequences"
    return "categories" if len(present) <= _MOST_STATES and not hasattr(present[0], "year") else "text"


def _amounts(table: Table, name: str, n_rows: int | None, values: Column) -> tuple[list[Any], list[Any]]:
    """The codes and the stray text of a numeric column."""
    try:
        numbers = as_numbers(values if n_rows else table.column(name, "numbers"), name)
    except LagwiseError:
        words = [one for one in pd.unique(values) if isinstance(one, str) and not is_missing(one)]
        return [], [word for word in words if not re.fullmatch(r"[-+\d.,eE' ]+", word)][:5]
    return [int(code) if code.is_integer() else code for code in sentinels.in_measurements(numbers, name)], []


def _of_nested(table: Table, name: str) -> ColumnProfile:
    cells = [
        cell
        for cell in table.column(name, "cells")[:200]
        if is_collection(cell) and not isinstance(cell, dict)
    ]
    steps = [step for cell in cells for step in cell]
    are_labels = all(step is None or isinstance(step, str | Integral) for step in steps)
    return ColumnProfile(
        name, "sequences" if are_labels and len(set(steps)) < len(steps) else "nested", 0, 0, [], [], []
    )


def _of_plain(table: Table, name: str, n_rows: int | None) -> ColumnProfile:
    values = table.column(name) if n_rows is None else table.head(name, n_rows)
    indices, distinct = factorize(values, name)
    counts = np.bincount(indices + 1, minlength=len(distinct) + 1)[1:]
    kept = [place for place in np.argsort(-counts, kind="stable").tolist() if not is_missing(distinct[place])]
    present, n_present = [distinct[place] for place in kept], int(counts[kept].sum())
    kind = _kind(name, values, present, n_present)
    codes: list[Any] = []
    strays: list[Any] = []
    if kind == "numbers":
        codes, strays = _amounts(table, name, n_rows, values)
    elif kind == "categories":
        numbers = np.array([one for one in present if type(one) in (int, float)], dtype=np.float64)
        codes = [*map(int, sentinels.in_categories(numbers, name)), *strange_states.marks_of_missing(present)]
    return ColumnProfile(
        name, kind, len(present), len(values) - n_present, present[:_MOST_STATES], codes, strays
    )


def profile_columns(table: Table, n_rows: int | None = None) -> list[ColumnProfile]:
    """Of the whole columns, or of their first `n_rows`."""
    plain = set(table.plain_names(_MOST_COLUMNS))
    names = [name for name in table.names[:_MOST_COLUMNS] if table.names.count(name) == 1]
    return [_of_plain(table, name, n_rows) if name in plain else _of_nested(table, name) for name in names]


def _may_be_wave(column: ColumnProfile) -> bool:
    return column.kind in ("categories", "constant", "empty") and re.search(r"\d", column.name) is not None


def _wide_run(columns: list[ColumnProfile]) -> list[ColumnProfile]:
    """The longest run of columns that share their labels, and whose names count steps."""
    best: list[ColumnProfile] = []
    for is_run, group in groupby(columns, _may_be_wave):
        run = list(group)
        while is_run and len(run) > 1 and not set(run[0].examples) & set(run[1].examples):
            run.pop(0)
        if is_run and len(run) > len(best):
            best = run
    return best if len(best) >= _FEWEST_WAVES else []


def _time_keywords(table: Table, columns: list[ColumnProfile]) -> dict[str, Any]:
    parts = {named_part(one.name): one.name for one in reversed(columns) if one.kind != "empty"}
    times = [one for one in columns if one.kind == "time" and one.n_distinct > 1]
    time: Any = max(times, key=lambda one: one.n_distinct).name if times else None
    if "year" in parts and time in (None, parts["year"]):
        finer = (
            ("month", "day", "hour", "minute") if "month" in parts else ("day of the year", "quarter", "week")
        )
        if any(part in parts for part in finer):
            time = [parts["year"], *(parts[part] for part in finer if part in parts)]
    if isinstance(time, str):
        clocks = [
            one.name
            for one in columns
            if one.examples and re.fullmatch(r"\d\d?:\d\d(:\d\d)?", str(one.examples[0]))
        ]
        if clocks and not re.search(r"\d:\d\d", str(table.head(time, 1)[0])):
            time = [time, clocks[0]]
    keywords = {} if time is None else {"time": time}
    n_rows = table.count_rows([columns[0].name])
    owners = [one for one in columns if one.kind == "id" and one.n_distinct < n_rows]
    if not owners and isinstance(time, str):
        ticks = ticks_of(table.column(time, "times"))
        if ticks is not None and (course(ticks) == "restarting" or 2 * len(np.unique(ticks)) <= n_rows):
            owners = [
                one
                for one in columns
                if one.kind in ("categories", "text", "numbers")
                and one.n_distinct < n_rows
                and not pd.DataFrame({"id": table.column(one.name), "time": ticks}).duplicated().any()
            ]
    return keywords | ({"id": owners[0].name} if owners else {})


def _state_candidates(columns: list[ColumnProfile]) -> list[ColumnProfile]:
    """The likeliest first: by name, then words before numbers."""
    found = [one for one in columns if one.kind in ("categories", "text") and named_part(one.name) is None]
    return sorted(
        (
            one
            for one in found
            if one.kind == "categories" or _STATE_NAME.search(name_key(one.name)) or len(found) == 1
        ),
        key=lambda one: (
            (not _STATE_NAME.search(name_key(one.name)), not isinstance(one.examples[0], str))
            if one.examples
            else (True, True)
        ),
    )


def likely_keywords(table: Table, columns: list[ColumnProfile]) -> dict[str, Any]:
    """A guess at the keywords of `read`. Empty if no column could be a state."""
    paths, run = [one for one in columns if one.kind == "sequences"], _wide_run(columns)
    n_rows = table.count_rows([columns[0].name]) if columns else 0
    is_long = any(one.kind == "id" and one.n_distinct < n_rows for one in columns)
    if (paths or run) and not is_long:
        keywords: dict[str, Any] = (
            {"sequence": paths[0].name} if paths else {"wide": f"{run[0].name}:{run[-1].name}"}
        )
        used = paths[:1] or run
        for one in columns:
            if one.kind == "id" and one.n_distinct == n_rows:
                keywords.setdefault("id", one.name)
            elif one.kind in ("numbers", "categories") and _WEIGHT_NAME.fullmatch(name_key(one.name)):
                keywords.setdefault("weight", one.name)
    else:
        keywords = _time_keywords(table, columns) if columns else {}
        taken = {keywords.get("id"), *np.atleast_1d(keywords.get("time", [])).tolist()}
        free = [one for one in columns if one.name not in taken]
        used = (
            _state_candidates(free)[:1]
            or [one for one in free if one.kind == "numbers" and not named_part(one.name)][:1]
        )
        if not used:
            return {}
        keywords = (
            {"state": used[0].name} | ({"quantiles": 3} if used[0].kind == "numbers" else {}) | keywords
        )
    codes = list(dict.fromkeys(code for one in used for code in (*one.codes, *one.strays)))
    return keywords | ({"missing": codes} if codes else {})


def suggestion(table: Table) -> str:
    """A sentence on the columns that could hold the states, for an error."""
    try:
        columns = profile_columns(table, _SUGGESTION_ROWS)
    except LagwiseError:
        return ""
    if paths := [one.name for one in columns if one.kind == "sequences"]:
        return f"Each cell of {paths[0]!r} looks like a whole sequence: try sequence={paths[0]!r}. "
    if run := _wide_run(columns):
        return f"It looks like a panel: try wide={f'{run[0].name}:{run[-1].name}'!r}. "
    if states := _state_candidates(columns):
        return f"Columns that look like states: {listing((one.name for one in states), 5)}. "
    numbers = [one.name for one in columns if one.kind == "numbers"]
    return f"Numbers such as {listing(numbers[:3])} can be cut into states with bins=. " if numbers else ""
