"""The cells of a file as text, with the line that each row came from."""

import re
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.arrays import IntArray
from lagwise.errors import warn

_TOTAL = re.compile(r"(grand )?(totals?|totale?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)


def _rows_where(flags: Any) -> IntArray:
    return np.flatnonzero(flags.to_numpy()) if pc.any(flags).as_py() else np.zeros(0, dtype=np.int64)


@dataclass
class Cells:
    names: list[str]
    columns: list[pa.ChunkedArray]
    lines: IntArray | int  # of each row, or of the first if the others follow on
    unit: str  # "line" of a file, or "row" of a sheet
    notes: list[str]
    point_is_usual: bool = True  # whether 1.234 is a decimal unless the file shows otherwise
    stored_numbers: set[int] = field(default_factory=set)  # columns of a workbook that hold no text

    @property
    def n_rows(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines + row if isinstance(self.lines, int) else self.lines[row]}"

    def _rows_like(self, candidates: IntArray, cells: list[str]) -> IntArray:
        for column, cell in zip(self.columns, cells, strict=True):
            if not len(candidates):
                break
            same = pc.equal(pc.utf8_trim(column.take(candidates), " \t\u00a0\ufeff"), cell)
            candidates = candidates[same.to_numpy()]
        return candidates

    def _empty_rows(self) -> IntArray:
        # Only text that is empty or starts with a space sorts before "!".
        return self._rows_like(_rows_where(pc.less(self.columns[0], "!")), [""] * len(self.names))

    def _repeated_headers(self) -> IntArray:
        """Files that were joined end to end keep their headers."""
        named = [number for number, name in enumerate(self.names) if name]
        if len(named) < 2:
            return np.zeros(0, dtype=np.int64)
        return self._rows_like(
            _rows_where(pc.equal(self.columns[named[-1]], self.names[named[-1]])), self.names
        )

    def _is_total(self, row: int) -> bool:
        """Whether the row opens with a word such as "Total" that its column has nowhere else."""
        for column in self.columns[:3]:
            if cell := column[row].as_py().strip():
                return bool(_TOTAL.fullmatch(cell)) and pc.sum(pc.equal(column, column[row])).as_py() == 1
        return False

    def _drop(self, rows: IntArray) -> None:
        kept = np.ones(self.n_rows, dtype=bool)
        kept[rows] = False
        self.lines = np.flatnonzero(kept) + self.lines if isinstance(self.lines, int) else self.lines[kept]
        mask = pa.array(kept)
        self.columns = [column.filter(mask) for column in self.columns]

    def _drop_empty_columns(self) -> None:
        kept = [
            number
            for number, (name, column) in enumerate(zip(self.names, self.columns, strict=True))
            if name or pc.any(pc.not_equal(pc.utf8_trim_whitespace(column), "")).as_py()
        ]
        self.stored_numbers = {new for new, old in enumerate(kept) if old in self.stored_numbers}
        self.names = [self.names[number] or f"column{number + 1}" for number in kept]
        self.columns = [self.columns[number] for number in kept]

    def tidied(self) -> Self:
        """Without empty rows and columns, repeated headers and a row of totals."""
        if self.n_rows:
            empty, headers = self._empty_rows(), self._repeated_headers()
            inner = empty[empty - np.arange(len(empty)) < self.n_rows - len(empty)]
            if len(self.names) == 1 and len(inner) and not self._is_double_spaced(inner):
                # This is how a spreadsheet saves the empty cell of a lone column.
                warn(
                    f"{self.place(inner[0]).capitalize()} is empty ({len(inner):,} in all), so it is a hole."
                )
                empty = empty[len(inner) :]
            elif len(inner):
                self.notes.append(
                    f"Empty rows left out: {len(inner):,}, the first on {self.place(inner[0])}."
                )
            if len(headers):
                self.notes.append(f"Repeats of the header left out: {len(headers):,}.")
            if len(empty) or len(headers):
                self._drop(np.concatenate([empty, headers]))
        if self.n_rows > 1 and len(self.names) > 1 and self._is_total(self.n_rows - 1):
            self.notes.append(f"{self.place(self.n_rows - 1).capitalize()} is left out as a row of totals.")
            warn(self.notes[-1])
            self._drop(np.array([self.n_rows - 1]))
        self._drop_empty_columns()
        return self

    def _is_double_spaced(self, empty: IntArray) -> bool:
        return len(empty) > 2 and 2 * len(empty) + 1 >= self.n_rows and bool((np.diff(empty) == 2).all())
