"""The public `read`, and `read_table`, with which the command line reads future covariates.

`opened.OpenFile` gives the table or the sequences in a file. This module applies the user's keywords to them,
and adds to any error what was detected in the file, as a wrong guess there is its likeliest cause.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import offsets_of
from lagwise.data.coding.labels import MISSING_MARKERS, NUMBER
from lagwise.data.coding.numbers import as_numbers
from lagwise.data.readers.column_types import TextTable
from lagwise.data.readers.header import may_be_a_label
from lagwise.data.readers.opened import OpenFile, Path, within_memory
from lagwise.data.readers.options import FileOptions
from lagwise.data.readers.text.lines import SequenceList
from lagwise.data.screening.doubts import Doubt, find_doubts, with_warnings
from lagwise.data.screening.strange_states import TABLE_REMEDY, measurements
from lagwise.data.sequences import Sequences
from lagwise.data.tables.assembly import Contents, assemble, code_state
from lagwise.data.tables.columns import name_key
from lagwise.data.tables.layout import DEFAULT_NAME, Layout
from lagwise.data.tables.lists_and_arrays import ended
from lagwise.data.tables.row_errors import RowError, rows_named
from lagwise.data.tables.table import Table
from lagwise.data.time.timeline import Timeline
from lagwise.errors import LagwiseError, brief, listing


def _from_sequences(found: SequenceList, layout: Layout, kind: str) -> Contents:
    """Apply a layout to a file without columns. `kind` is "text", "FASTA" or "JSON"."""
    named = [name for name in layout.columns() if layout.has_row_per_sequence or name not in layout.state[:1]]
    if named:
        raise LagwiseError(
            f"A {kind} file holds only states, so it has no column {listing(named)}. Leave that out, or pass "
            "format='csv' if the file is a table."
        )
    kept = np.flatnonzero(found.lengths)
    if not len(kept):
        raise LagwiseError("The file has no sequence. Check the export or the command that made it.")
    offsets, ids = offsets_of(found.lengths[kept]), tuple(found.ids[number] for number in kept.tolist())

    def place(row: int) -> tuple[str]:
        sequence = int(np.searchsorted(offsets, row, side="right")) - 1
        return (
            f"step {row - offsets[sequence] + 1} of {'line' if kind == 'text' else 'record'} {ids[sequence]}",
        )

    try:
        with rows_named(place):
            series = code_state(found.values, layout.state[0] if layout.state else DEFAULT_NAME, layout, None)
    except LagwiseError as error:
        if kind != "text" or "looks like a measurement" not in str(error):
            raise
        raise LagwiseError(f"{error} Each line was read as a sequence. {TABLE_REMEDY}") from None
    notes = list(found.notes)
    if len(ids) < len(found.ids):
        notes.append(f"Empty records left out: {len(found.ids) - len(ids):,}.")
    contents = Contents(
        series=(series,),
        covariates=(),
        timeline=Timeline(offsets, positions=None, ids=ids),
        reading=layout.reading_keywords(),
        notes=tuple(notes),
    )
    is_bare = kind == "text" and layout.states is None
    doubts = (
        [Doubt("lines", f"The sequence {one}") for one in measurements(series, offsets)] if is_bare else []
    )
    if not doubts:  # if the lines are no sequences at all, doubts about their labels would only distract
        doubts = find_doubts(contents, layout)
    return ended(with_warnings(contents.declared_by(layout), doubts), layout)


def _header_doubts(file: OpenFile, contents: Contents) -> list[Doubt]:
    """The doubt that the name of a lone column, which the user did not name, is really its first state."""
    (series,) = contents.series
    if (
        file.cells is None
        or file.options.header is not None
        or not may_be_a_label(series.name, series.labels)
    ):
        return []
    message = (
        f"The first line, {brief(series.name)}, is taken as the name of the column. If it is the first state, "
        "pass header=0 (--header 0). header=1 accepts it as the name."
    )
    return [Doubt("header", message)]


def _lacks_header(table: Table) -> bool:
    """Whether some name is a number, or one of its own column's values."""
    names = table.plain_names(20)
    return any(NUMBER.fullmatch(name) or name in table.head(name, 50).tolist() for name in names)


def _from_table(file: OpenFile, table: Table, layout: Layout) -> Contents:
    """Apply a layout to a table, with errors that name lines of the file. A lone column is the state."""
    is_lone = len(table.names) == 1 and not layout.state and not layout.has_row_per_sequence
    if is_lone:
        layout = dataclasses.replace(layout, state=(table.names[0],))
    try:
        with rows_named(file.place):
            contents = assemble(table, layout)
        return with_warnings(contents, _header_doubts(file, contents)) if is_lone else contents
    except LagwiseError as error:
        if file.text and file.text.doubt and not str(error).isascii():
            raise LagwiseError(f"{file.text.doubt} Read as cp1252: {error}") from None
        if isinstance(error, RowError) or not str(error).startswith(
            ("There is no column", "Name the column")
        ):
            raise
        hint = " ".join(file.all_notes())
        if file.cells and _lacks_header(table):
            hint += " If it has no header, pass header=0 and name the columns column1, column2 and so on."
        raise LagwiseError(f"{error} ({hint})") from None


def contents_from(file: OpenFile, found: Table | SequenceList, layout: Layout) -> Contents:
    """Apply a layout to the content of a file."""
    if isinstance(found, SequenceList):
        contents = _from_sequences(found, layout, "text" if file.format == "text" else file.format.upper())
    else:
        contents = _from_table(file, found, layout)
    file.refuse_garbled(label for series in contents.series for label in series.labels)
    file.refuse_garbled(level for covariate in contents.covariates for level in covariate.levels or ())
    reading = {**contents.reading, **file.options.given()}
    return dataclasses.replace(contents, reading=reading, notes=(*file.all_notes(), *contents.notes))


def read(
    path: Path,
    state: Any = None,
    covariates: Any = (),
    known: Any = (),
    static: Any = (),
    id: Any = None,
    time: Any = None,
    weight: str | None = None,
    states: Any = None,
    wide: Any = None,
    bins: Any = None,
    quantiles: Any = None,
    *,
    categorical: Any = (),
    gaps: str = "auto",
    step: Any = None,
    dayfirst: bool | str | None = None,
    merge_case: bool = False,
    weight_kind: str | None = None,
    absorbing: Any = None,
    forbidden: Any = (),
    missing: Any = None,
    replace: Any = None,
    sequence: str | None = None,
    sequence_separator: str | None = None,
    until: Any = None,
    ends: Any = None,
    duration: str | None = None,
    previous: str | None = None,
    outcome: str | None = None,
    repeats: str | None = None,
    keep: int | None = None,
    unseen: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    skip: int | None = None,
) -> Sequences:
    """Read sequences from a table, a workbook, JSON, a Stata, SPSS or SAS file, FASTA or text.

    The keywords from `state` to `unseen` are those of `Sequences.from_frame`. The others override what
    is detected, which the `notes` of the result report.

    Parameters
    ----------
    path
        A path, "-" for standard input, or an open file. It may be packed with gzip, bzip2, xz or zip. A
        folder is read as Parquet files.
    format
        "csv", "tsv", "xlsx", "xls", "xlsb", "ods", "parquet", "json" (also JSON Lines), "stata", "spss",
        "sas", "fasta" or "text".
    encoding
        Such as "cp1251". A byte-order mark overrules it.
    separator
        One character, "tab" or "space". In text, "none" makes each letter a step.
    decimal, thousands
        The marks in numbers: for 1.234,5 they are "," and ".".
    header
        The number of the header's line, or row of a sheet, from 1. With 0 there is none, and the columns
        are named column1, column2 and so on.
    sheet
        The name of a workbook's sheet, or its number from 1. By default, the first that has the columns.
    skip
        How many rows under the header to leave out, such as those of units or of a survey's questions.

    Returns
    -------
    Sequences
        The data. Its `notes` say what was detected in the file.

    Examples
    --------
    >>> import io
    >>> import lagwise as lw
    >>> file = io.StringIO("patient;week;status\\nA;1;ill\\nA;2;well\\nB;1;ill\\n")
    >>> lw.read(file, state="status", id="patient", time="week")
    Sequences(3 rows in 2 sequences; status: 'ill', 'well')
    """
    layout = Layout.among(locals())
    options = FileOptions.among(locals())
    with within_memory():
        file = OpenFile.open(path, options, layout.columns())
        return Sequences._of(contents_from(file, file.content(layout), layout))


def _table_column(table: Table, name: str, is_used: bool, is_labels: bool) -> Any:
    """One column for `read_table`. Stray text among numbers is an error only if the column `is_used`."""
    if not isinstance(table, TextTable):
        return table.column(name, "labels" if is_labels else "either")
    try:
        values = table.column(name, "labels" if is_labels else "numbers")
        if not isinstance(values, pd.Categorical):
            return values if is_labels else as_numbers(values, f"Column {name!r}")
    except RowError as error:
        # Left as text, a number whose decimal mark is in doubt would later be read with a point.
        if is_used or "decimal=" in str(error):
            raise
        values = table.column(name)
    return np.asarray(
        pd.Series(values).astype(object).where(lambda cells: ~cells.isin(MISSING_MARKERS), None)
    )


def read_table(
    path: Path,
    *,
    columns: Sequence[str] = (),
    categorical: Sequence[str] = (),
    format: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    skip: int | None = None,
) -> pd.DataFrame:
    """Read a table, such as one of future covariates, with the options of `read`.

    Numbers become floats. `columns` names those that will be used: they help to find the header and the
    sheet, and stray text among their numbers is an error with its line. In other columns it stays as it is.
    `categorical` names columns of labels, in which "007" stays "007".
    """
    options = FileOptions.among(locals())
    with within_memory():
        file = OpenFile.open(path, options, wanted=None)
        table = file.table([*columns, *categorical], declared=frozenset(), ragged=False)
        names = table.names if isinstance(table, TextTable) else table.plain_names()
        table.count_rows([*names, *columns] if names != table.names else names)
        used, labelled = set(map(name_key, columns)), set(map(name_key, categorical))
        with rows_named(file.place):
            found = {
                name: _table_column(table, name, name_key(name) in used, name_key(name) in labelled)
                for name in names
            }
    return pd.DataFrame(found, copy=True)
