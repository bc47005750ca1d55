"""Give the text of a file the types that its columns are wanted in."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.data.coding.labels import NUMBER, Label, clean_text, label_key
from lagwise.data.coding.numbers import is_missing, looks_numeric
from lagwise.data.readers.numerals import decimal_mark_of, read_numbers
from lagwise.data.readers.options import FileOptions
from lagwise.data.readers.text_cells import Cells
from lagwise.data.tables.column_threads import convert, distinct_text, openings, spelt_out
from lagwise.data.tables.columns import Column, Table, Use, is_collection, spread_sample
from lagwise.data.time.date_parser import DOTTED_MONTH, iso_dates

_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(\.0+)?", re.ASCII)
_FRACTION = re.compile(r"-?(0|[1-9]\d{0,17})\.\d+|-?\d(\.\d+)?[eE][-+]\d\d", re.ASCII)
_DATE = re.compile(r"\s*\d{1,4}([./ ]\d{1,2}[./ ]\d{1,4}|\.\d{4}|\s[^\d\s]+)\s*")
_COLUMNS_CONSULTED = 50
_SAMPLE = 200


def declared_text(states: Any) -> frozenset[str]:
    """The declared labels that are text, of all series. A file's cell that spells one is that label."""
    groups = states.values() if isinstance(states, Mapping) else [states]
    labels = [
        label for group in groups if isinstance(group, Collection) and is_collection(group) for label in group
    ]
    return frozenset(clean_text(label) for label in labels if isinstance(label, str))


def _number_label(text: str, decimal: str) -> int | float | None:
    text = text.replace(decimal, ".")
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    if _FRACTION.fullmatch(text):
        return int(float(text)) if float(text).is_integer() and abs(float(text)) < 1e15 else float(text)
    return None


def typed_labels(texts: list[str], declared: frozenset[str], decimal: str = ".") -> list[Label]:
    """Numbers or booleans if that is what all the texts spell, and otherwise text: "007" is not 7."""
    typed: dict[str, Label] = {}
    for text in texts:
        if text in declared or is_missing(text):
            continue
        label = {"true": True, "false": False}.get(text.lower(), _number_label(text, decimal))
        if label is None:
            return list(texts)
        typed[text] = label
    fractions = [label for label in typed.values() if isinstance(label, float)]
    kinds = {isinstance(label, bool) for label in typed.values()}
    if len(set(fractions)) < len(fractions) or len(kinds) > 1:  # versions 1.1 and 1.10 are not one number
        return list(texts)
    return [float(typed[text]) if fractions and text in typed else typed.get(text, text) for text in texts]


def as_categorical(indices: Any, labels: list[Label]) -> Column:
    """`labels[indices]`, without an object for each row. Labels may repeat."""
    numbers: dict[Any, int] = {}
    codes = [numbers.setdefault(label_key(label), len(numbers)) for label in labels]
    if len(numbers) < len(labels):
        indices = np.array(codes, dtype=np.int32)[indices]
    categories = pd.Index([label for _, label in numbers], dtype=object)
    return pd.Categorical.from_codes(indices, categories, validate=False)


def _chunk_integers(plain: bool, chunk: Any) -> Any:
    integers = chunk.cast(pa.int64()).to_numpy()
    first, lengths = openings(chunk)
    padded = (first == ord("0")) & (lengths > 1)
    # Arrow also takes "0x1F".
    if padded.any() and (plain or not pc.all(pc.ascii_is_decimal(chunk.filter(padded))).as_py()):
        raise pa.ArrowInvalid("not plain integers")
    return integers


def _integers(column: Any, plain: bool) -> Column | None:
    """None unless every cell is an integer, and if `plain`, one with no zero in front."""
    try:
        spread_sample(column, 20).cast(pa.int64())  # a cast that fails is slow
        return convert(column, partial(_chunk_integers, plain), np.int64)
    except pa.ArrowInvalid:
        return None


def label_column(column: Any, declared: frozenset[str], decimal: str = ".") -> Column:
    """Labels from a chunked array of text."""
    if not declared and (integers := _integers(column, plain=True)) is not None:
        return integers
    indices, dictionary = distinct_text(column)
    texts = [clean_text(text) for text in dictionary.to_pylist()]
    distinct = list(dict.fromkeys(texts))
    typed = dict(zip(distinct, typed_labels(distinct, declared, decimal), strict=True))
    return as_categorical(indices, [typed[text] for text in texts])


def _are_dates(texts: list[str]) -> bool:
    """Whether texts that could pass for numbers with marks in them are dates, as 31.01.2024 is."""
    present = [text for text in texts if not is_missing(text)]
    if all(map(DOTTED_MONTH.fullmatch, present)):
        return True
    return all(_DATE.fullmatch(text) and not NUMBER.fullmatch(text) for text in present)


class FileTable(Table):
    """The cells of a file. What it finds out about their numbers is added to the notes of `cells`."""

    def __init__(self, cells: Cells, options: FileOptions, declared: frozenset[str] = frozenset()) -> None:
        super().__init__({})
        self._cells, self._options, self._declared = cells, options, declared
        self.names, self._counts = cells.names, Counter(cells.names)
        self._marks: set[str | None] | None = None
        self._numbers_of = {name: number for number, name in enumerate(cells.names)}

    def count_rows(self, wanted: list[str]) -> int:
        for name in wanted:
            self.find(name)
        return self._cells.n_rows

    def column(self, wanted: object, use: Use = "labels") -> Column:
        return self.stacked([str(wanted)], use)

    def stacked(self, wanted: list[str], use: Use) -> Column:
        numbers = [self._numbers_of[self.find(name)] for name in wanted]
        chunks = [chunk for number in numbers for chunk in self._cells.columns[number].chunks]
        column = pa.chunked_array(chunks, self._cells.columns[numbers[0]].type)
        is_stored = self._cells.stored_numbers.issuperset(numbers)
        if use == "times" and (integers := _integers(column, plain=False)) is not None:
            return integers
        if use != "labels" and self._holds_numbers(column, use):
            return self._numbers(column, wanted[0], is_stored)
        if use == "times":
            dates = iso_dates(column)
            if dates is not None:
                return dates.array
            return pd.arrays.ArrowExtensionArray(spelt_out(column))
        with_comma = not is_stored and (self._options.decimal == "," or self._cells.separator == ";")
        return label_column(column, self._declared, "," if with_comma else ".")

    def _holds_numbers(self, column: Any, use: Use) -> bool:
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
    """A cell that is not a number in its file's style, though it might be in another."""

    text: str

    def __new__(cls, text: str) -> "_Unreadable":
        made = super().__new__(cls, "inf")
        made.text = text
        return made

    def __repr__(self) -> str:
        return repr(self.text)
