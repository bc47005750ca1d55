"""Take a table's columns by their role, and place its rows by id and time.

`place_rows` reads the id and the time that a layout names, or that a pandas index holds, and passes them to
`time.timeline` or `time.filling`. `assembly` and `lists_and_arrays` call it.

A `Use` says what a column is wanted as, such as "labels", "numbers" or "times". **Substitutions** are the changes that
the keywords `missing` and `replace` ask for. With gaps="fill" each row is a spell, which lasts until the next row, for
its `duration`, or up to its time in `until`, and is repeated at every step.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import CodeArray, IntArray
from lagwise.data.coding.labels import factorize
from lagwise.data.coding.numbers import is_missing
from lagwise.data.tables.columns import Column, Use, join_columns, name_key
from lagwise.data.tables.indexes import index_roles, warn_if_unused
from lagwise.data.tables.layout import Layout
from lagwise.data.tables.row_errors import rows_named
from lagwise.data.tables.table import UNNAMED_LEVEL, Table
from lagwise.data.time.date_parser import Dates, preferred_order
from lagwise.data.time.durations import are_spelt_with_units, spells_of
from lagwise.data.time.filling import SpellEnds, fill
from lagwise.data.time.parts import joined_time
from lagwise.data.time.timeline import Timeline, arrange, as_times, code_ids, joined_ids, past_midnight
from lagwise.errors import LagwiseError, brief, did_you_mean, listing


class PlacedRows(NamedTuple):
    """Where the rows of a table fall on the timeline."""

    timeline: Timeline
    source: IntArray | None  # the row at each position, or -1; None if row i is at position i
    times: Column | None  # to label output


def data_column(table: Table, layout: Layout, names: list[str], use: Use, *aliases: str) -> Column:
    """The columns of a state or covariate end to end, after `missing` and `replace`."""
    changes = [layout.substitutions(name, *aliases) for name in names]
    if not any(changes):
        return table.stacked(names, use)
    if len(set(changes)) == 1:
        return table.substituted(names, use, changes[0])
    return join_columns(
        [table.substituted([name], use, own) for name, own in zip(names, changes, strict=True)]
    )


def role_column(table: Table, layout: Layout, name: str, use: Use) -> Column:
    """The column of an id, a time or a weight. Only the substitutions that name it apply."""
    changes = layout.substitutions(name, by_name_only=True)
    return table.substituted([name], use, changes) if changes else table.column(name, use)


def refuse_unknown_columns(table: Table, layout: Layout) -> None:
    """Refuse a misspelt column in `missing` or `replace`, which would leave its codes in the data."""
    for keyword in ("missing", "replace"):
        setting = getattr(layout, keyword)
        for name in setting if isinstance(setting, Mapping) else ():
            is_series = layout.has_row_per_sequence and name_key(name) in map(
                name_key, layout.state or ["state"]
            )
            if not is_series and not table.has(name):
                raise LagwiseError(
                    f"{keyword} names no column {brief(name)}. {did_you_mean(name, table.names)}"
                )


def with_whole_names(table: Table, layout: Layout) -> Layout:
    """The layout with an id or time such as "Time, UTC" joined again, if the command line split it at its comma."""
    for role, names in (("id", layout.id_columns), ("time", layout.time_columns)):
        wholes = [mark.join(names) for mark in (",", ", ") if len(names) > 1 and table.has(mark.join(names))]
        if wholes:
            layout = replace(layout, **dict[str, Any]({role: wholes[0]}))
    return layout


def read_ids(table: Table, layout: Layout) -> tuple[CodeArray, tuple[Any, ...]] | None:
    """The number of each row's sequence and the id of each sequence, or None if the layout names no id."""
    parts = [
        code_ids(role_column(table, layout, name, "labels"), f"The id {name!r}") for name in layout.id_columns
    ]
    return joined_ids(parts) if parts else None


def read_times(table: Table, layout: Layout) -> tuple[Dates, Column]:
    """The time of each row, and the column as the user gave it, with which output is labelled."""
    columns = {name: role_column(table, layout, name, "times") for name in layout.time_columns}
    if len(columns) > 1:
        dates = joined_time(columns, layout.dayfirst)
        return dates, dates.values.array
    (given,) = columns.values()
    return as_times(given, f"The time {listing(columns)}", layout.dayfirst), given


def _until(table: Table, layout: Layout, dates: Dates) -> SpellEnds | None:
    """The ends of spells that the keyword `until` gives, as a column or as one time. None if there are none."""
    if layout.until is None:
        return None
    what, dayfirst = f"until={layout.until!r}", layout.dayfirst
    dayfirst = preferred_order(dates.notes) if dayfirst is None else dayfirst
    rows = np.arange(len(dates.values))
    if is_column := table.has(layout.until):
        values = role_column(table, layout, layout.until, "times")
        indices, distinct = factorize(values, what)
        rows = rows[~np.array([*map(is_missing, distinct), True])[indices]]  # an open spell has no end
        if not len(rows):
            return None
        with rows_named(lambda row: (int(rows[row]),)):  # so that an error names the row of the whole table
            ends = as_times(values[rows], what, dayfirst).values
    else:
        try:
            ends = as_times(np.array([layout.until], dtype=object), what, dayfirst).values.repeat(len(rows))
        except LagwiseError:
            raise LagwiseError(
                f"{what} is neither a column nor a time such as 2024-01-31. {did_you_mean(layout.until, table.names)}"
            ) from None
    if isinstance(ends, pd.DatetimeIndex) != isinstance(dates.values, pd.DatetimeIndex):
        raise LagwiseError(
            f"{what} and time= must both be dates, or both numbers. Write them in the same way."
        )
    if isinstance(ends, pd.DatetimeIndex) and ends.tz != (zone := dates.values.tz):
        ends = (
            ends.tz_convert(zone)
            if ends.tz
            else ends.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        )
    # Times of day without a date are stored in 1970. Such an end is the first time after its start at which the clock
    # shows it.
    if dates.dayless:
        starts = dates.values.take(rows if is_column else np.full(len(rows), dates.values.argmax()))
        ends = starts + (ends - starts) % pd.Timedelta(days=1) if ends.max().year == 1970 else ends
    return SpellEnds(ends, rows, is_column)


def _place(table: Table, layout: Layout, n_rows: int) -> PlacedRows:
    """Place the rows by the id, the time and the duration that the layout names."""
    ids, step, ends = read_ids(table, layout), layout.step, None
    dates, given = read_times(table, layout) if layout.time else (None, None)
    if dates is not None and dates.dayless:
        dates = past_midnight(dates, None if ids is None else ids[0])
    what = "The index" if "time" in layout.from_index else f"The time {listing(layout.time_columns)}"
    if layout.duration is not None:
        lengths = role_column(table, layout, layout.duration, "cells")
        if not are_spelt_with_units(lengths):
            lengths = role_column(table, layout, layout.duration, "numbers")
        what = what if layout.time else f"The duration {layout.duration!r}"
        sequence = np.zeros(n_rows, dtype=np.int32) if ids is None else ids[0]
        dates, ends, step = spells_of(lengths, layout.duration, dates, sequence, step)
    if layout.gaps != "fill":
        timeline = arrange(n_rows, ids, dates, what, gaps=layout.gaps, step=layout.step)
        return PlacedRows(replace(timeline, known_sources=None), timeline.sources(), given)
    if dates is None:
        raise LagwiseError(
            "gaps='fill' needs the time of each change. Name its column with time=, or that of each spell's length "
            "with duration=."
        )
    if ends is None:
        ends = _until(table, layout, dates)
    timeline, source, times = fill(ids, dates.values, ends, step, what)
    return PlacedRows(replace(timeline, notes=dates.notes + timeline.notes), source, times)


def _with_index(table: Table, layout: Layout) -> Layout:
    """The layout, with the id and the time taken from the index where the user named none."""
    taken = {table.find(name) for name in layout.columns() if table.has(name)}
    found: dict[str, Any] = {
        role: table.level_names[level]
        for role, level in index_roles(table.index)._asdict().items()
        if level is not None and getattr(layout, role) is None and table.level_names[level] not in taken
    }
    return replace(layout, from_index=(*layout.from_index, *found), **found) if found else layout


def place_rows(table: Table, layout: Layout, n_rows: int) -> tuple[PlacedRows, Layout]:
    """Place the rows, and return the layout too, with any levels of the index that were used.

    An index that cannot serve, such as one with repeated dates, is left out with a warning.
    """
    indexed = layout if table.index is None else _with_index(table, layout)
    if indexed is layout:
        if layout.id is None and layout.time is None:
            warn_if_unused(table.index)
        return _place(table, layout, n_rows), layout
    try:
        placed = _place(table, indexed, n_rows)
    except LagwiseError as error:
        if layout.gaps == "fill":
            raise
        first_sentence = str(error).partition(". ")[0]
        warn_if_unused(table.index, cause=f"{first_sentence}. ")
        return _place(table, layout, n_rows), layout
    note = f"The index gives the {' and the '.join(indexed.from_index)}."
    placed = placed._replace(timeline=replace(placed.timeline, notes=(note, *placed.timeline.notes)))
    # A level without a name cannot be asked of another table.
    unnamed: dict[str, Any] = {
        role: None for role in indexed.from_index if getattr(indexed, role).startswith(UNNAMED_LEVEL)
    }
    return placed, replace(indexed, **unnamed)
