"""Describe each column of a table: its kind, its commonest values and any likely codes for a missing value.

`lagwise inspect` prints these profiles, and `proposal` chooses the keywords that would read the table from
them.
"""

import re
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.data.coding.labels import factorize
from lagwise.data.coding.numbers import as_numbers, is_missing, looks_numeric
from lagwise.data.screening import sentinels, strange_states
from lagwise.data.screening.unused_columns import course, may_be_time, ticks_of
from lagwise.data.tables.cell_sequences import ARROWS, SPELLS, find_separator
from lagwise.data.tables.columns import Column, is_collection, lower_name
from lagwise.data.tables.indexes import ID_NAME
from lagwise.data.tables.table import Table
from lagwise.errors import LagwiseError

_MOST_STATES = 60  # text with more distinct values is no set of categories
_MOST_CODED_STATES = 12  # numbers with more values are amounts
_MOST_COLUMNS = 400
_MOST_TEXTS = 2000  # that are searched for a separator
TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?")


class ColumnProfile(NamedTuple):
    """What one column holds."""

    name: str
    kind: str  # time, id, categories, numbers, sequences, text, nested, constant or empty
    n_distinct: int
    n_missing: int
    examples: list[Any]  # its distinct values, the commonest first; all of them for categories
    codes: list[Any]  # values that look like marks of missing ones
    strays: list[Any]  # text among numbers


def _are_sequences(texts: list[str]) -> bool:
    """Whether texts are whole sequences: they have arrows or spells, or a quarter of them repeat some step."""
    mark = find_separator(texts, are_cells=True)
    if mark in (*ARROWS, SPELLS):
        return True
    paths = [[step.strip() for step in text.split(mark) if step.strip()] for text in texts] if mark else []
    return 4 * sum(len(path) > max(len(set(path)), 2) for path in paths) > len(texts)


def _kind(name: str, values: Column, present: list[Any], n_present: int) -> str:
    """The kind of a column, whose distinct values are `present` and fill `n_present` of its rows."""
    if not present:
        return "empty"
    if may_be_time(name, present[0]) and n_present == len(values):
        ticks = ticks_of(values)
        # T is a temperature too, so under that name the values must also be in some order.
        if ticks is not None and (lower_name(name) != "t" or course(ticks) != "shuffled"):
            return "time"
    if len(present) == 1:
        return "constant"
    if ID_NAME.fullmatch(lower_name(name)):
        return "id"
    if looks_numeric(np.fromiter(present, dtype=object), name):
        is_few = len(present) <= _MOST_CODED_STATES and len(present) < n_present
        is_coded = is_few and all(re.fullmatch(r"-?\d+(\.0)?", str(value)) for value in present)
        return "categories" if is_coded else "numbers"
    if all(TIME_OF_DAY.fullmatch(str(value)) for value in present[:_MOST_STATES]):
        return "time"
    if _are_sequences([str(value) for value in present[:_MOST_TEXTS]]):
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
    """The profile of a column whose cells are lists or records. Lists of labels that repeat are sequences."""
    cells = [
        cell
        for cell in table.column(name, "cells")[:200]
        if is_collection(cell) and not isinstance(cell, dict)
    ]
    steps = [step for cell in cells for step in cell]
    are_labels = all(step is None or isinstance(step, str | Integral) for step in steps)
    kind = "sequences" if are_labels and len(set(steps)) < len(steps) else "nested"
    return ColumnProfile(name, kind, n_distinct=0, n_missing=0, examples=[], codes=[], strays=[])


def _of_plain(table: Table, name: str, n_rows: int | None) -> ColumnProfile:
    """The profile of a column with one value in each row."""
    values = table.column(name) if n_rows is None else table.head(name, n_rows)
    indices, distinct = factorize(values, name)
    # A missing value may have the index -1.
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
    """The profile of each column that has a name of its own, from all its rows or from the first `n_rows`."""
    plain = set(table.plain_names(_MOST_COLUMNS))
    names = [name for name in table.names[:_MOST_COLUMNS] if table.names.count(name) == 1]
    return [_of_plain(table, name, n_rows) if name in plain else _of_nested(table, name) for name in names]
