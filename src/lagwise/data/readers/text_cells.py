"""The cells of a CSV file or a sheet as text, and the removal of the rows among them that are not data.

The readers of both formats make a `TextCells` and call its `tidied`. Each row keeps the number of its line,
for messages. `column_types` then gives the columns their types.
"""

import re
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.arrays import BoolArray, IntArray, offsets_of
from lagwise.data.readers.header import rows_of_remarks, rows_under_header
from lagwise.data.tables.column_threads import first_bytes_and_lengths, map_text, map_threads, plain_text
from lagwise.errors import brief, warn

_ROWS_CONSULTED, _COLUMNS_CONSULTED = 40, 60
_TOTAL = re.compile(r"(grand )?(totals?|totale?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)


def _may_equal(cell: bytes, texts: Any) -> BoolArray:
    """A quick first test, by first byte and length, of which `texts` could equal `cell` or, if that is empty,
    be blank.
    """
    first, lengths = first_bytes_and_lengths(texts)
    return (first == cell[0]) & (lengths == len(cell)) if cell else (lengths == 0) | (first <= ord(" "))


def _rows_like(batch: Any, flags: BoolArray, cells: list[str]) -> IntArray:
    """Those of the flagged rows of an Arrow batch whose cells, without outer spaces, equal `cells`."""
    rows = np.flatnonzero(flags)
    for number, cell in enumerate(cells):
        if not len(rows):
            break
        same = pc.equal(pc.utf8_trim(plain_text(batch.column(number).take(rows)), " \t\u00a0\ufeff"), cell)
        rows = rows[same.to_numpy(zero_copy_only=False)]
    return rows


@dataclass
class TextCells:
    """Columns of Arrow text under their names, with notes on how the file was read."""

    names: list[str]
    columns: list[pa.ChunkedArray]
    lines: IntArray | int  # of each row, or of the first if the others follow on
    unit: str  # "line" of a file, or "row" of a sheet
    notes: list[str]
    separator: str = ""
    stored_numbers: set[int] = field(default_factory=set)  # columns of a workbook that hold no text

    @property
    def n_rows(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def place(self, row: int) -> str:
        """Where a row stands in the file, such as "line 12"."""
        return f"{self.unit} {self.lines + row if isinstance(self.lines, int) else self.lines[row]}"

    def _empty_and_header_rows(self, batch: Any) -> tuple[IntArray, IntArray]:
        """In one batch, the empty rows, and the comments or repeated headers that joined files keep."""
        blank = map_text(batch.column(0), partial(_may_equal, b""))
        empty = _rows_like(batch, blank, [""] * len(self.names))
        if len(self.names) == 1:  # a lone name may also be a label, and a comment is as wide as a row
            rows = np.flatnonzero(
                map_text(batch.column(0), lambda texts: first_bytes_and_lengths(texts)[0] == ord("#"))
            )
            is_comment = pc.starts_with(plain_text(batch.column(0).take(rows)), "# ")
            return empty, rows[is_comment.to_numpy(zero_copy_only=False)]
        named = map_text(batch.column(0), partial(_may_equal, self.names[0].encode()))
        has_several_names = sum(1 for name in self.names if name) > 1  # one name alone could be a label
        return empty, _rows_like(batch, named & has_several_names, self.names)

    def _find_empty_and_header_rows(self) -> tuple[IntArray, IntArray]:
        """The same two kinds of row in the whole table."""
        batches = pa.table(self.columns, self.names).to_batches()
        starts = offsets_of([len(batch) for batch in batches])
        found = map_threads(self._empty_and_header_rows, batches)
        empty, headers = (
            np.concatenate([rows + start for rows, start in zip(kind, starts, strict=False)])
            for kind in zip(*found, strict=True)
        )
        return empty, headers

    def _is_total(self, row: int) -> bool:
        """Whether the row opens with a word such as "Total" that its column has nowhere else."""
        for column in self.columns[:3]:
            if cell := column[row].as_py().strip():
                return (
                    bool(_TOTAL.fullmatch(cell))
                    and pc.sum(pc.equal(column, column[row].as_py())).as_py() == 1
                )
        return False

    def _drop(self, rows: IntArray) -> None:
        """Remove these rows. Rows at either end are sliced off, which copies nothing."""
        self.columns = list(map(plain_text, self.columns))  # a dictionary would keep the cells that go
        kept = np.ones(self.n_rows, dtype=bool)
        kept[rows] = False
        if kept[: -len(rows)].all():  # they are at the end
            self.columns = [column[: -len(rows)] for column in self.columns]
            return
        if kept[len(rows) :].all() and isinstance(self.lines, int):  # or at the start
            self.columns = [column[len(rows) :] for column in self.columns]
            self.lines = self.lines + len(rows)
            return
        self.lines = np.flatnonzero(kept) + self.lines if isinstance(self.lines, int) else self.lines[kept]
        mask = pa.array(kept)
        self.columns = [column.filter(mask) for column in self.columns]

    def _drop_empty_columns(self) -> None:
        """Remove the columns with neither a name nor a value, and number the others that have no name."""
        kept = [
            number
            for number, (name, column) in enumerate(zip(self.names, self.columns, strict=True))
            if name
            or any(
                pc.any(pc.not_equal(pc.utf8_trim_whitespace(plain_text(one)), "")).as_py()
                for one in column.chunks
            )
        ]
        self.stored_numbers = {new for new, old in enumerate(kept) if old in self.stored_numbers}
        self.names = [self.names[number] or f"column{number + 1}" for number in kept]
        self.columns = [self.columns[number] for number in kept]

    def _rows(self, start: int) -> list[tuple[str, ...]]:
        """A few rows from `start` on, as Python strings."""
        columns = (
            one[start : start + _ROWS_CONSULTED].to_pylist() for one in self.columns[:_COLUMNS_CONSULTED]
        )
        return list(zip(*columns, strict=True))

    def _drop_remarks(self) -> None:
        """Remove notes below the table, with a warning."""
        rows = self._rows(max(self.n_rows - _ROWS_CONSULTED, 0))
        if count := rows_of_remarks(rows):
            text = " ".join(filter(None, map(str.strip, rows[-count])))
            self.notes.append(
                f"The text below the table is left out, from {self.place(self.n_rows - count)}: {brief(text)}."
            )
            warn(self.notes[-1])
            self._drop(np.arange(self.n_rows - count, self.n_rows))

    def _drop_under_header(self, skip: int | None) -> None:
        """Remove the `skip` rows under the header or, if that is None, those that look like units or
        questions.
        """
        if skip is not None:
            if min(skip, self.n_rows):
                self._drop(np.arange(min(skip, self.n_rows)))
            return
        rows = self._rows(0)
        if not (count := rows_under_header(rows)):
            return
        shown = brief(", ".join(rows[0][:4]))
        rest = f" and the {count - 1} after it" if count > 1 else ""
        self.notes.append(f"{self.place(0).capitalize()} ({shown}){rest}: left out as part of the header.")
        if count > 1 and not any(map(str.strip, rows[count - 1][1:])):
            # As pandas writes columns of several levels: the last row names the index.
            self.names[0] = rows[count - 1][0].strip()
            if len(set(self.names)) < len(self.names):
                self.names[1:] = [
                    f"{name} {column[0].as_py()}"
                    for name, column in zip(self.names[1:], self.columns[1:], strict=True)
                ]
        else:
            warn(f"{self.notes[-1]} skip={count} (--skip) accepts that, and skip=0 keeps every row.")
        self._drop(np.arange(count))

    def _drop_empty_and_header_rows(self) -> None:
        """Remove empty rows and repeats of the header. In a lone column an empty row may be a hole, and stay."""
        empty, headers = self._find_empty_and_header_rows()
        # An empty row has data below it if fewer filled rows come before it than there are in all.
        inner = empty[empty - np.arange(len(empty)) < self.n_rows - len(empty)]
        if len(self.names) == 1 and len(inner) and not self._is_double_spaced(inner):
            # This is how a spreadsheet saves the empty cell of a lone column.
            warn(f"{self.place(inner[0]).capitalize()} is empty ({len(inner):,} in all), so it is a hole.")
            empty = empty[len(inner) :]
        elif len(inner):
            self.notes.append(f"Empty rows left out: {len(inner):,}, the first on {self.place(inner[0])}.")
        if len(headers):
            kind = "Comments" if len(self.names) == 1 else "Repeats of the header"
            self.notes.append(f"{kind} left out: {len(headers):,}.")
        if len(empty) or len(headers):
            self._drop(np.concatenate([empty, headers]))

    def tidied(self, skip: int | None = None) -> Self:
        """Remove empty rows and columns, remarks, further rows of the header, its repeats and a row of totals."""
        if self.n_rows:
            self._drop_empty_and_header_rows()
        self._drop_remarks()
        self._drop_under_header(skip)
        if self.n_rows > 1 and len(self.names) > 1 and self._is_total(self.n_rows - 1):
            self.notes.append(f"{self.place(self.n_rows - 1).capitalize()} is left out as a row of totals.")
            warn(self.notes[-1])
            self._drop(np.array([self.n_rows - 1]))
        self._drop_empty_columns()
        return self

    def _is_double_spaced(self, empty: IntArray) -> bool:
        """Whether every other row is empty, as when line ends were doubled."""
        return len(empty) > 2 and 2 * len(empty) + 1 >= self.n_rows and bool((np.diff(empty) == 2).all())
