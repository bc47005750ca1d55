"""Read sequences, or a plain table, from a file."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import pandas as pd

from lagwise.arrays import offsets_of
from lagwise.data.coding.labels import MISSING_MARKERS, NUMBER
from lagwise.data.coding.numbers import as_numbers
from lagwise.data.coding.spelling import declared_text
from lagwise.data.looking.doubts import find_doubts, voiced
from lagwise.data.readers.column_types import FileTable
from lagwise.data.readers.options import FileOptions
from lagwise.data.readers.source import SMALLER_FILE, Bytes, open_source
from lagwise.data.readers.text.decoding import Text, decode
from lagwise.data.readers.text.delimited import read_delimited
from lagwise.data.readers.text.fasta import is_fasta, read_fasta
from lagwise.data.readers.text.lines import Lines, is_table_text, read_lines
from lagwise.data.readers.text_cells import Cells
from lagwise.data.readers.workbook import read_workbook
from lagwise.data.sequences import Sequences
from lagwise.data.tables.assembly import Contents, assemble, code_state
from lagwise.data.tables.columns import Table, name_key
from lagwise.data.tables.layout import Layout
from lagwise.data.tables.lists_and_arrays import ended
from lagwise.data.tables.row_errors import RowError, rows_named
from lagwise.data.time.timeline import Timeline
from lagwise.errors import LagwiseError, listing

Path = str | os.PathLike[str] | IO[Any]
_DEFAULT_NAME = "state"


@dataclass
class _File:
    """An open file, of a known format."""

    data: Bytes
    format: str
    text: Text | None
    options: FileOptions
    notes: list[str]
    cells: Cells | None = None

    @classmethod
    def open(cls, path: Path, options: FileOptions, wanted: Sequence[str] | None) -> "_File":
        """`wanted` are the columns that are named, or None if the file must be a table."""
        source = open_source(path)
        notes = [f"Unpacked from {source.packing}."] if source.packing else []
        format = options.format or source.format()
        if format in ("xlsx", "parquet"):
            return cls(source.data, format, None, options, notes)
        text = decode(source.data, options.encoding)
        return cls(text.data, format or _text_format(text.data, options, wanted), text, options, notes)

    def table(self, wanted: Sequence[str], declared: frozenset[str], ragged: bool) -> Table:
        if self.format == "parquet":
            from lagwise.data.readers.parquet import ParquetTable

            self.notes.append("Read as Parquet.")
            return ParquetTable(self.data)
        if self.text is None:
            self.cells = read_workbook(bytes(self.data), wanted, self.options)
        else:
            self.cells = read_delimited(self.text, wanted, self.options, ragged=ragged)
            self.text = self.text._replace(data=b"")
        self.data = b""  # the cells are a copy
        return FileTable(self.cells, self.options, declared)

    def place(self, row: int) -> tuple[str | int, ...]:
        return (row,) if self.cells is None else (self.cells.place(row),)

    def all_notes(self) -> list[str]:
        return self.notes + (self.cells.notes if self.cells else [])

    def refuse_garbled(self, labels: Iterator[Any]) -> None:
        """An encoding that cannot be told matters only where its letters are used."""
        if self.text and self.text.doubt and not all(str(label).isascii() for label in labels):
            raise LagwiseError(self.text.doubt)


def _text_format(data: Bytes, options: FileOptions, wanted: Sequence[str] | None) -> str:
    if wanted is None:
        return "csv"
    if is_fasta(data):
        return "fasta"
    # A model fitted on text calls its series "state", and asks for that in the next file.
    if list(wanted) == [_DEFAULT_NAME] and _DEFAULT_NAME not in name_key(
        data[:10_000].decode(errors="ignore")
    ):
        wanted = []
    return "csv" if wanted or is_table_text(data, options) else "text"


@contextmanager
def _within_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise LagwiseError(f"The file is too large for the memory that is free. {SMALLER_FILE}") from None


def _from_lines(lines: Lines, layout: Layout, kind: str) -> Contents:
    named = [name for name in layout.columns() if layout.has_row_per_sequence or name not in layout.state[:1]]
    if named:
        raise LagwiseError(
            f"A {kind} file holds only states, so it has no column {listing(named)}. Leave that out, or pass "
            "format='csv' if the file is a table."
        )
    kept = np.flatnonzero(lines.lengths)
    if not len(kept):
        raise LagwiseError("The file has no sequence. Check the export or the command that made it.")
    offsets, ids = offsets_of(lines.lengths[kept]), tuple(lines.ids[number] for number in kept.tolist())

    def place(row: int) -> tuple[str]:
        owner = int(np.searchsorted(offsets, row, side="right")) - 1
        return (f"step {row - offsets[owner] + 1} of {'record' if kind == 'FASTA' else 'line'} {ids[owner]}",)

    with rows_named(place):
        series = code_state(lines.values, layout.state[0] if layout.state else _DEFAULT_NAME, layout, None)
    notes = lines.notes + [f"Empty records left out: {len(lines.ids) - len(ids):,}."] * (
        len(ids) < len(lines.ids)
    )
    contents = Contents(
        (series,), (), Timeline(offsets, None, ids), None, layout.reading_keywords(), tuple(notes)
    )
    return ended(voiced(contents.declared_by(layout), find_doubts(contents, layout)), layout)


def _from_table(file: _File, layout: Layout) -> Contents:
    table = file.table(layout.columns(), declared_text(layout.states), ragged=bool(layout.wide))
    if len(table.names) == 1 and not layout.state and not layout.has_row_per_sequence:
        layout = dataclasses.replace(layout, state=(table.names[0],))
    try:
        with rows_named(file.place):
            return assemble(table, layout)
    except LagwiseError as error:
        if file.text and file.text.doubt and not str(error).isascii():
            raise LagwiseError(f"{file.text.doubt} Read as cp1252: {error}") from None
        if isinstance(error, RowError) or not str(error).startswith(
            ("There is no column", "Name the column")
        ):
            raise
        hint = " ".join(file.all_notes())
        if file.cells and any(map(NUMBER.fullmatch, table.names)):
            hint += " If it has no header, pass header=0 and name the columns column1, column2 and so on."
        raise LagwiseError(f"{error} ({hint})") from None


def read(
    path: Path,
    state: Any = None,
    covariates: Any = (),
    known: Any = (),
    static: Any = (),
    id: str | None = None,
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
    format: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
) -> Sequences:
    """Read sequences from CSV, TSV, xlsx, Parquet, FASTA, or text with one sequence a line.

    The keywords from `state` to `merge_case` are those of `Sequences.from_frame`. The others override what
    is detected, which the `notes` of the result report.

    Parameters
    ----------
    path
        A path, "-" for standard input, or an open file. It may be packed with gzip, bzip2, xz or zip.
    format
        "csv", "tsv", "xlsx", "parquet", "fasta" or "text".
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
    """
    layout = Layout.among(locals())
    options = FileOptions.among(locals())
    with _within_memory():
        file = _File.open(path, options, layout.columns())
        if file.text and file.format == "fasta":
            contents = _from_lines(read_fasta(file.text, declared_text(states)), layout, "FASTA")
        elif file.text and file.format == "text":
            contents = _from_lines(
                read_lines(
                    file.text,
                    declared_text(states),
                    options.separator,
                    layout.substitutions(_DEFAULT_NAME, *layout.state),
                ),
                layout,
                "text",
            )
        else:
            contents = _from_table(file, layout)
    file.refuse_garbled(label for series in contents.series for label in series.labels)
    file.refuse_garbled(level for covariate in contents.covariates for level in covariate.levels or ())
    reading = {**contents.reading, **options.given()}
    return Sequences._of(
        dataclasses.replace(contents, reading=reading, notes=(*file.all_notes(), *contents.notes))
    )


def _table_column(table: Table, name: str, is_used: bool, is_labels: bool) -> Any:
    if not isinstance(table, FileTable):
        return table.column(name, "numbers")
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
) -> pd.DataFrame:
    """Read a table, such as one of future covariates, with the options of `read`.

    Numbers become floats. `columns` names those that will be used: they help to find the header and the
    sheet, and stray text among their numbers is an error with its line. In other columns it stays as it is.
    `categorical` names columns of labels, in which "007" stays "007".
    """
    options = FileOptions.among(locals())
    with _within_memory():
        file = _File.open(path, options, None)
        if file.format in ("fasta", "text"):
            raise LagwiseError(
                f"A table is needed, and the {file.format} format has none. Use CSV, xlsx or Parquet."
            )
        table = file.table([*columns, *categorical], frozenset(), ragged=False)
        table.count_rows(table.names)
        used, labelled = set(map(name_key, columns)), set(map(name_key, categorical))
        with rows_named(file.place):
            found = {
                name: _table_column(table, name, name_key(name) in used, name_key(name) in labelled)
                for name in table.names
            }
    return pd.DataFrame(found, copy=True)
