"""Read Stata, SPSS and SAS files with pyreadstat, for `opened.OpenFile`.

These programs store a category as a number with a value label, such as 1 for "employed". A state takes the
labels, and an amount keeps the numbers. Codes that the file declares as missing are missing. Here a **code** is
the number in the file. `parse_apart` runs the parser in a process of its own, so that a damaged file cannot crash this
one. `Substitutions` are the changes that the keywords `missing` and `replace` ask for.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.coding.labels import clean_text, factorize, label_key
from lagwise.data.readers.binary.isolation import parse_apart
from lagwise.data.readers.header import check_width
from lagwise.data.readers.source import Bytes
from lagwise.data.screening.sentinels import in_categories
from lagwise.data.tables.columns import Column, Use, join_columns
from lagwise.data.tables.substitutions import Substitutions
from lagwise.data.tables.table import Table
from lagwise.data.time.steps import WEEKS_PER_YEAR

PACKAGES = {"stata": "Stata", "spss": "SPSS", "sas": "SAS"}
_STATA_TIME = re.compile(r"%-?(?:t([cCdwmqh])|d)")  # %d is the old spelling of %td
_STATA_EPOCH = np.datetime64("1960", "Y")
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}


def _kind(format: str, data: Bytes) -> str:
    """The end of the name of pyreadstat's reader for this file, such as "sav" for `read_sav`."""
    if format == "spss":
        return "sav" if data[:3] == b"$FL" else "por"
    if format == "sas":
        return "xport" if data[:6] == b"HEADER" else "sas7bdat"
    return "dta"


def _catalog(path: Path | None) -> str | None:
    """The file beside `path` in which SAS keeps its value labels, if there is one."""
    beside = [] if path is None else [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
    return next((str(one) for one in beside if one.is_file()), None)


def _typed(values: Any) -> Column:
    """A column in its natural type. These programs store most whole numbers as floats, which become integers."""
    column = np.fromiter(values, dtype=object)
    if pd.api.types.infer_dtype(column) not in ("floating", "integer", "mixed-integer-float", "empty"):
        return column
    numbers = column.astype(np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        if (np.abs(numbers) < 2**53).all() and (numbers % 1 == 0).all():
            return numbers.astype(np.int64)
        narrow = numbers.astype(np.float32)
    # Stata's default type has 7 digits, and 0.1 must not become 0.10000000149.
    return (
        narrow.astype(str).astype(np.float64)
        if np.array_equal(narrow, numbers, equal_nan=True) and not (np.abs(numbers) >= 2**24).any()
        else numbers
    )


def _stata_dates(counts: Column, format: str | None) -> Column:
    """The first instant of each period, if a Stata display `format` such as %tm says that `counts` are times.

    Stata counts periods from the start of 1960. Its %ty is the year itself, which stays a number.
    """
    found = _STATA_TIME.match(format or "")
    if found is None or counts.dtype.kind not in "if":
        return counts
    period = (found[1] or "d").lower()
    if period == "w":
        with np.errstate(invalid="ignore"):
            years, weeks = np.divmod(counts, WEEKS_PER_YEAR)
        return _STATA_EPOCH + years.astype("m8[Y]") + weeks.astype("m8[W]").astype("m8[D]")
    if period in _STATA_MONTHS:
        return (_STATA_EPOCH + (counts * _STATA_MONTHS[period]).astype("m8[M]")).astype("M8[D]")
    return _STATA_EPOCH + counts.astype("m8[ms]" if period == "c" else "m8[D]")


class LabelledTable(Table):
    """A labelled column gives its labels, in the order of their codes, unless it is wanted as numbers."""

    def __init__(self, data: Bytes, format: str, encoding: str | None, path: Path | None) -> None:
        kind = _kind(format, data)
        parsed = parse_apart(
            "variables",
            data,
            f"{PACKAGES[format]} file",
            "Save or download it again. If its text is the cause, set encoding=.",
            kind=kind,
            encoding=encoding,
            catalog=_catalog(path) if kind == "sas7bdat" else None,
        )
        check_width(len(parsed["columns"]))
        self._columns: dict[str, list[Any]] = parsed["columns"]
        super().__init__(list(self._columns), max(map(len, self._columns.values()), default=0))
        self._labels: dict[str, dict[Any, Any]] = parsed["labels"]
        self._formats: dict[str, str] = parsed["formats"] if format == "stata" else {}
        self.note = f"Read as {PACKAGES[format]}. Columns with value labels: {len(self._labels):,}."

    def head(self, wanted: str, n_rows: int) -> Column:
        return _stata_dates(_typed(self._columns[wanted][:n_rows]), self._formats.get(wanted))

    def column(self, wanted: object, use: Use = "labels") -> Column:
        return self.stacked([str(wanted)], use)

    def stacked(self, wanted: list[str], use: Use) -> Column:
        return self.substituted(wanted, use, Substitutions())

    def substituted(self, wanted: list[str], use: Use, changes: Substitutions) -> Column:
        """The columns end to end, as labels or as codes. `missing` and `replace` may name either.

        Labels whose codes look like those of missing values, such as -9 for "refused", are noted in
        `labelled_codes`.
        """
        names = [self.find(name) for name in wanted]
        codes = changes.applied(join_columns([_typed(self._columns[name]) for name in names]))
        if use == "times":
            return _stata_dates(codes, self._formats.get(names[0]))
        sets = [self._labels.get(name, {}) for name in names]
        if not any(sets) or use in ("numbers", "cells"):
            return codes
        labels = {code: clean_text(str(text)) for one in sets for code, text in one.items()}
        if any(labels[code] != clean_text(str(text)) for one in sets for code, text in one.items()):
            # The columns label some code differently, so each is read by its own labels.
            return join_columns([self.substituted([name], use, changes) for name in names])
        indices, distinct = factorize(codes, f"Column {names[0]!r}")
        present = [code for code in distinct if code is not None and code == code]  # NaN is unequal to itself
        numbers = np.array([code for code in present if isinstance(code, int | float)], dtype=np.float64)
        suspects = in_categories(numbers, names[0])  # those that look like codes for a missing value
        answers = [code for code in present if code not in suspects]
        if use == "either" and not all(code in labels for code in answers):  # an amount, with a few labels
            by_label = changes.of_words
            return Substitutions(
                tuple((code, by_label[text]) for code, text in labels.items() if text in by_label)
            ).applied(codes)
        words = Substitutions(tuple(changes.of_words.items()))
        label_of = {
            code: words.value(labels.get(code, _whole(code))) for code in sorted(present, key=label_key)
        }
        if found := [label_of[code] for code in suspects if code in labels and label_of[code] is not None]:
            self.labelled_codes[names[0]] = found
        order = pd.Index(
            list(dict.fromkeys(one for one in label_of.values() if one is not None)), dtype=object
        )
        places = np.append(order.get_indexer(pd.Index(map(label_of.get, distinct), dtype=object)), -1)
        return pd.Categorical.from_codes(places[indices], order, ordered=True)


def _whole(code: Any) -> Any:
    """A code without a label, as an integer if it is whole."""
    return int(code) if isinstance(code, float) and code.is_integer() else code
