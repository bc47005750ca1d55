"""Choose the reader for a file's format, and get the table or the sequences that the file holds.

`files.read` and `inspection` both start with `OpenFile.open`, and then ask for its `content`.
"""

import os
import pathlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

from lagwise.data.coding.spelling import declared_text
from lagwise.data.readers.binary.labelled import PACKAGES, LabelledTable
from lagwise.data.readers.binary.workbook import read_workbook
from lagwise.data.readers.column_types import TextTable
from lagwise.data.readers.options import WORKBOOKS, FileOptions
from lagwise.data.readers.source import SMALLER_FILE, Bytes, open_source
from lagwise.data.readers.text.decoding import DecodedText, decode
from lagwise.data.readers.text.delimited import read_delimited
from lagwise.data.readers.text.fasta import is_fasta, read_fasta
from lagwise.data.readers.text.json_text import is_json, read_json
from lagwise.data.readers.text.lines import SequenceList, is_table_text, read_lines
from lagwise.data.readers.text_cells import TextCells
from lagwise.data.tables.columns import lower_name
from lagwise.data.tables.layout import DEFAULT_NAME, Layout
from lagwise.data.tables.table import Table
from lagwise.errors import LagwiseError

Path = str | os.PathLike[str] | IO[Any]


@dataclass
class OpenFile:
    """A file whose bytes are at hand and whose format is known. `text` is None if the format is not text."""

    data: Bytes
    format: str
    text: DecodedText | None
    options: FileOptions
    notes: list[str]
    cells: TextCells | None = None
    path: pathlib.Path | None = None

    @classmethod
    def open(cls, path: Path, options: FileOptions, wanted: Sequence[str] | None) -> "OpenFile":
        """Read a file and tell its format. `wanted` are the columns named, or None if it must be a table."""
        place = (
            pathlib.Path(os.path.expanduser(os.fsdecode(path)))
            if isinstance(path, str | os.PathLike)
            else None
        )
        if place is not None and os.path.isdir(place) and path not in ("-", ""):
            return cls(data=b"", format="folder", text=None, options=options, notes=[], path=place)
        source = open_source(path)
        notes = [f"Unpacked from {source.packing}."] if source.packing else []
        format = source.format() if options.format is None else options.format
        if format in (*WORKBOOKS, *PACKAGES, "parquet"):
            return cls(source.data, str(format), None, options, notes, path=place)
        text = decode(source.data, options.encoding)
        if format is None:
            format = _text_format(text.data, options, wanted)
        return cls(text.data, format, text, options, notes)

    def content(self, layout: Layout) -> Table | SequenceList:
        """The table in the file or, for a format without columns, its sequences after `missing` and
        `replace`.
        """
        declared = declared_text(layout.states)
        changes = layout.substitutions(DEFAULT_NAME, *layout.state)
        if self.text and self.format == "fasta":
            lines = read_fasta(self.text, declared)
            return lines._replace(values=changes.applied(lines.values))
        if self.text and self.format == "text":
            return read_lines(self.text, declared, self.options.separator, changes)
        if self.text and self.format == "json":
            found = read_json(self.text, layout.columns(), self.notes)
            return (
                found._replace(values=changes.applied(found.values))
                if isinstance(found, SequenceList)
                else found
            )
        return self.table(layout.columns(), declared, ragged=bool(layout.wide))

    def table(self, wanted: Sequence[str], declared: frozenset[str], ragged: bool) -> Table:
        """The table in the file. It is an error if there is none.

        `wanted` are names that help to find the header, `declared` the user's `states` that are text, and
        `ragged` whether rows may stop early.
        """
        if self.format == "folder":
            from lagwise.data.readers.binary.parquet_folder import FolderTable

            self.notes.append("Read as a folder of Parquet files.")
            return FolderTable(str(self.path))
        if self.format == "parquet":
            from lagwise.data.readers.binary.parquet import ParquetTable

            self.notes.append("Read as Parquet.")
            return ParquetTable(self.data)
        if self.format in PACKAGES:
            labelled = LabelledTable(self.data, self.format, self.options.encoding, self.path)
            self.notes.append(labelled.note)
            return labelled
        if self.text is None:
            self.cells = read_workbook(bytes(self.data), self.format, wanted, self.options)
        elif self.format in ("csv", "tsv"):
            self.cells = read_delimited(self.text, wanted, self.options, ragged=ragged)
            self.text = self.text._replace(data=b"")
        elif self.format == "json" and isinstance(found := read_json(self.text, wanted, self.notes), Table):
            return found
        else:
            raise LagwiseError(
                f"A table is needed, and this {self.format} file has none. Use CSV, xlsx or Parquet."
            )
        self.data = b""  # the cells are a copy
        return TextTable(self.cells, self.options, declared)

    def place(self, row: int) -> tuple[str | int, ...]:
        """The parts of a message that name a row: its line in the file, if it has one. See `rows_named`."""
        return (row,) if self.cells is None else (self.cells.place(row),)

    def all_notes(self) -> list[str]:
        """What has been detected in the file so far."""
        return self.notes + (self.cells.notes if self.cells else [])

    def refuse_garbled(self, labels: Iterator[Any]) -> None:
        """Refuse labels beyond ASCII if the encoding could not be told. Elsewhere it does not matter."""
        if self.text and self.text.doubt and not all(str(label).isascii() for label in labels):
            raise LagwiseError(self.text.doubt)


def _text_format(data: Bytes, options: FileOptions, wanted: Sequence[str] | None) -> str:
    """The format of text whose name does not give it: "json", "fasta", "csv" or "text"."""
    if is_json(data):
        return "json"
    if wanted is None:
        return "csv"
    if is_fasta(data):
        return "fasta"
    # A model fitted on text calls its series "state", and asks for that in the next file.
    if list(wanted) == [DEFAULT_NAME] and DEFAULT_NAME not in lower_name(
        data[:10_000].decode(errors="ignore")
    ):
        wanted = []
    return "csv" if wanted or is_table_text(data, options) else "text"


@contextmanager
def within_memory() -> Iterator[None]:
    """Turn a MemoryError into an error with a remedy."""
    try:
        yield
    except MemoryError:
        raise LagwiseError(f"The file is too large for the memory that is free. {SMALLER_FILE}") from None
