"""Give the text of a CSV file or a sheet the types that its columns are wanted in.

The type follows the use: "007" is a label as a state, and the number 7 as a weight. So a column is converted
only when `tables.assembly` asks for it and says what for. That `Use` is "labels", "numbers", "times", "either" (numbers
if the cells look so, and else labels) or "cells" (the text as it is). `Substitutions` are the changes that the keywords
`missing` and `replace` ask for.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.data.coding.labels import NUMBER
from lagwise.data.coding.numbers import is_missing, looks_numeric
from lagwise.data.coding.spelling import as_integers, label_column
from lagwise.data.readers.numerals import decimal_mark_of, read_numbers
from lagwise.data.readers.options import FileOptions
from lagwise.data.readers.text_cells import TextCells
from lagwise.data.tables.column_threads import distinct_text, plain_text
from lagwise.data.tables.columns import Column, Use, spread_sample
from lagwise.data.tables.substitutions import Substitutions
from lagwise.data.tables.table import Table
from lagwise.data.time.date_parser import DOTTED_MONTH, iso_dates

_DATE = re.compile(r"\s*\d{1,4}([./ ]\d{1,2}[./ ]\d{1,4}|\.\d{4}|\s[^\d\s]+)\s*")
_COLUMNS_CONSULTED = 50  # for the decimal mark, where a column's own values do not show it
_SAMPLE = 200  # of cells, to tell whether a column holds numbers


def _are_dates(texts: list[str]) -> bool:
    """Whether texts that could pass for numbers with marks in them are dates, as 31.01.2024 is."""
    present = [text for text in texts if not is_missing(text)]
    if all(map(DOTTED_MONTH.fullmatch, present)):
        return True
    return all(_DATE.fullmatch(text) and not NUMBER.fullmatch(text) for text in present)


def _without_words(column: Any, words: list[str]) -> tuple[Any, Any]:
    """Arrow text with these words made empty, and the index of the word in each row, or -1. None if none is given."""
    if not words:
        return column, None
    column = plain_text(column)
    found = pc.index_in(pc.utf8_trim_whitespace(column), pa.array(words, pa.string()))
    return pc.if_else(found.is_valid(), "", column), found.fill_null(-1).to_numpy()


class TextTable(Table):
    """The cells of a file as a table. What it finds out about their numbers is added to the notes of `cells`.

    `declared` are the user's `states` that are text, and so are never read as numbers.
    """

    def __init__(
        self, cells: TextCells, options: FileOptions, declared: frozenset[str] = frozenset()
    ) -> None:
        super().__init__(cells.names, cells.n_rows)
        self._cells, self._options, self._declared = cells, options, declared
        self._marks: set[str | None] | None = None
        self._numbers_of = {name: number for number, name in enumerate(cells.names)}

    def column(self, wanted: object, use: Use = "labels") -> Column:
        return self.stacked([str(wanted)], use)

    def head(self, wanted: str, n_rows: int) -> Column:
        return np.array(self._text([wanted])[0][:n_rows].to_pylist(), dtype=object)

    def spread(self, wanted: str, n_rows: int) -> Column:
        return np.array(spread_sample(self._text([wanted])[0], n_rows).to_pylist(), dtype=object)

    def _text(self, wanted: list[str]) -> tuple[Any, bool]:
        """The columns end to end, and whether a workbook stored them as numbers."""
        numbers = [self._numbers_of[self.find(name)] for name in wanted]
        chunks = [chunk for number in numbers for chunk in self._cells.columns[number].chunks]
        if len({chunk.type for chunk in chunks}) > 1:
            chunks = [plain_text(chunk) for chunk in chunks]
        column = pa.chunked_array(chunks, chunks[0].type if chunks else pa.string())
        return column, self._cells.stored_numbers.issuperset(numbers)

    def stacked(self, wanted: list[str], use: Use) -> Column:
        return self._typed(*self._text(wanted), wanted[0], use)

    def substituted(self, wanted: list[str], use: Use, changes: Substitutions) -> Column:
        """Words such as "T" are replaced before the column gets its type, and numbers after it.

        Only then is the decimal mark known, so that -999 also finds "-999,0".
        """
        column, is_stored = self._text(wanted)
        if use in ("numbers", "either") and changes.give_numbers:
            without_words, which = _without_words(column, list(changes.of_words))
            values = self._typed(without_words, is_stored, wanted[0], use)
            if isinstance(values, np.ndarray) and values.dtype.kind == "f":
                new = np.array([*changes.of_words.values(), None], dtype=np.float64)
                values = changes.in_numbers(values)
                return values if which is None else np.where(which >= 0, new[which], values)
            if values.dtype == object:  # it holds a cell that is no number
                return values
        return self._typed(changes.in_text(column, self._label_mark(is_stored)), is_stored, wanted[0], use)

    def _label_mark(self, is_stored: bool) -> str:
        """The decimal mark of labels that are numbers. A file with semicolons has commas."""
        return (
            "," if not is_stored and (self._options.decimal == "," or self._cells.separator == ";") else "."
        )

    def _typed(self, column: Any, is_stored: bool, name: str, use: Use) -> Column:
        """Arrow text as the type that suits its `use`. `is_stored` says that a workbook held it as numbers."""
        if use == "cells":
            return pd.arrays.ArrowExtensionArray(plain_text(column))
        if use == "times" and (integers := as_integers(column, plain=False)) is not None:
            return integers
        if use != "labels" and self._holds_numbers(column, use):
            return self._numbers(column, name, is_stored)
        if use == "times":
            dates = iso_dates(column)
            if dates is not None:
                return dates.array
            return pd.arrays.ArrowExtensionArray(plain_text(column))
        return label_column(column, self._declared, self._label_mark(is_stored))

    def _holds_numbers(self, column: Any, use: Use) -> bool:
        """Whether most of a sample of the cells are numbers, and not dates that resemble them."""
        sample = spread_sample(column, _SAMPLE).to_pylist()
        if all(map(is_missing, sample)):
            sample = spread_sample(distinct_text(column)[1], _SAMPLE).to_pylist()
        return not (use == "times" and _are_dates(sample)) and looks_numeric(
            np.array(sample, dtype=object), ""
        )

    def _shown_mark(self) -> str | None:
        """The decimal mark of the columns that show one, if they agree."""
        if self._marks is None:
            self._marks = set(map(decimal_mark_of, self._cells.columns[:_COLUMNS_CONSULTED])) - {None}
        return next(iter(self._marks)) if len(self._marks) == 1 else None

    def _numbers(self, column: Any, name: str, is_stored: bool) -> Column:
        """The column as floats or, if some cell is no number, as objects that show the first such cell."""
        decimal, thousands = (".", "") if is_stored else (self._options.decimal, self._options.thousands)
        numbers, mark = read_numbers(
            column, name, decimal, thousands, self._cells.separator, self._shown_mark
        )
        if mark == "," and (note := "The decimal mark is a comma.") not in self._cells.notes:
            self._cells.notes.append(note)
        bad = np.flatnonzero(np.isinf(numbers))
        if not len(bad):
            numbers.flags.writeable = False
            return numbers
        # Whoever asked for the column knows its role, and words the error.
        shown = numbers.astype(object)
        shown[bad[0]] = _Unreadable(column[int(bad[0])].as_py())
        return shown


class _Unreadable(float):
    """A cell that is not a number in its file's style. It is infinite, so `as_numbers` refuses it and shows
    its text.
    """

    text: str

    def __new__(cls, text: str) -> "_Unreadable":
        made = super().__new__(cls, "inf")
        made.text = text
        return made

    def __repr__(self) -> str:
        return repr(self.text)
