"""What a file holds, and the keywords that would likely read it."""

from typing import Any, NamedTuple

from lagwise.data.readers.files import contents_from
from lagwise.data.readers.opened import OpenFile, Path, within_memory
from lagwise.data.readers.options import FileOptions
from lagwise.data.screening.profile import ColumnProfile, likely_keywords, profile_columns
from lagwise.data.sequences import Sequences
from lagwise.data.tables.layout import Layout
from lagwise.data.tables.table import Table
from lagwise.errors import LagwiseError, silenced


class Inspection(NamedTuple):
    notes: list[str]  # what was detected in the file
    n_rows: int | None  # None if it is no table
    columns: list[ColumnProfile]
    keywords: dict[str, Any] | None  # None if no column could be a state
    data: Sequences | None  # as those keywords read it
    obstacle: str | None  # or why they do not


def inspect_file(path: Path, options: FileOptions) -> Inspection:
    """The keywords are a guess, but they have been tried."""
    with within_memory(), silenced():
        file = OpenFile.open(path, options, [])
        found = file.content(Layout())
        notes, n_rows, columns = list(file.all_notes()), None, []
        keywords: dict[str, Any] = {}
        if isinstance(found, Table):
            n_rows = found.count_rows([name for name in found.names[:1] if found.names.count(name) == 1])
            columns = profile_columns(found) if n_rows else []
            keywords = likely_keywords(found, columns)
            if not keywords:
                return Inspection(notes, n_rows, columns, None, None, None)
            if keywords.keys() <= {"state", "missing"} and len(found.names) == 1:
                del keywords["state"]  # a lone column needs no name, and may have none
        try:
            try:
                data = contents_from(file, found, Layout.of(**keywords))
            except LagwiseError as error:
                if "duplicate time" not in str(error):
                    raise
                keywords["gaps"] = "consecutive"
                data = contents_from(file, found, Layout.of(**keywords))
            if any("is irregular" in note for note in data.notes):  # events, not a series with steps
                keywords["gaps"] = "consecutive"
                data = contents_from(file, found, Layout.of(**keywords))
        except LagwiseError as error:
            return Inspection(notes, n_rows, columns, keywords, None, str(error))
    return Inspection(notes, n_rows, columns, keywords, Sequences._of(data), None)
