"""The keywords `missing` and `replace`, which substitute values before a column is read as labels or numbers.

`Layout` checks them with `checked_missing` and `checked_replace`, and gives each column its own
`Substitutions`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lagwise.data.coding.labels import NUMBER, NUMBER_KIND, TEXT_KIND, Label, as_label, factorize, label_key
from lagwise.data.tables.column_threads import distinct_text
from lagwise.data.tables.columns import Column, is_collection, name_key
from lagwise.errors import LagwiseError, brief

_CHUNK = 1 << 16
_EXACT = 2**53  # the integers that a float holds


def _labels(values: Any, what: str) -> list[Label | None]:
    """One value, or a collection of them, as a list of plain labels."""
    if isinstance(values, set | frozenset):
        values = sorted(values, key=repr)
    return [as_label(value, what) for value in (values if is_collection(values) else [values])]


def checked_missing(missing: Any) -> Any:
    """The keyword `missing` as a list of codes, or as a dict of such lists by column."""
    if isinstance(missing, Mapping):
        return {str(name): _labels(codes, "missing") for name, codes in missing.items()}
    return _labels(missing, "missing")


def _pairs(given: Any) -> list[list[Label | None]]:
    """A dict or a list of pairs, as a list of [old, new]."""
    pairs = list(given.items() if isinstance(given, Mapping) else given) if is_collection(given) else [given]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise LagwiseError(
            f"replace must be a dict such as {{'T': 0.01}}, or a dict of those by column; got {brief(given)}."
        )
    return [_labels(pair, "replace") for pair in pairs]


def checked_replace(replace: Any) -> Any:
    """The keyword `replace` as a list of [old, new], or as a dict of such lists by column.

    Pairs are kept in place of a dict because the keys of a saved model's JSON cannot be numbers.
    """
    if isinstance(replace, Mapping) and any(map(is_collection, replace.values())):
        return {str(name): _pairs(pairs) for name, pairs in replace.items()}
    return _pairs(replace)


def _key(value: Any) -> tuple[int, Any]:
    """The form in which values are matched: -999 is also "-999" and "-999.0", but 7 is not "007".

    It is a pair of the value's kind and the value. Text of 16 digits or more stays text, as a float could round it.
    """
    if isinstance(value, str):
        value = value.strip().replace("\u2212", "-")
        is_padded = value[:1] == "0" and value[1:2].isdigit()
        if len(value) < 16 and not is_padded and NUMBER.fullmatch(value):
            value = float(value)
    return label_key("" if value is None else value)


@dataclass(frozen=True)
class Substitutions:
    """The pairs (old, new) that apply to one column. A new value of None is missing."""

    pairs: tuple[tuple[Label | None, Label | None], ...] = ()

    @classmethod
    def of(cls, missing: Any, replace: Any, names: Sequence[str], *, by_name_only: bool) -> "Substitutions":
        """Those for a column that goes by any of `names`, from the two checked keywords.

        With `by_name_only`, only entries that name the column count: an id, time or weight of 99 is no
        missing code.
        """
        if missing is None and replace is None:
            return cls()
        keys = set(map(name_key, names))

        def own(setting: Any) -> list[Any]:
            """Return the entries of one keyword that apply to this column."""
            if isinstance(setting, Mapping):
                return [one for name, given in setting.items() if name_key(name) in keys for one in given]
            return [] if by_name_only or setting is None else setting

        codes = {_key(code) for code in own(missing)}
        # A value that is replaced by a code for missing becomes missing too.
        changes = [(old, None if _key(new) in codes else new) for old, new in own(replace)]
        return cls((*((code, None) for code in own(missing)), *changes))

    def __bool__(self) -> bool:
        return bool(self.pairs)

    @cached_property
    def _new(self) -> dict[tuple[int, Any], Label | None]:
        """The new value, by the `_key` of the old one."""
        return {_key(old): new for old, new in self.pairs}

    @property
    def give_numbers(self) -> bool:
        """Whether every new value is a number or missing."""
        return not any(isinstance(new, str | bool) for _, new in self.pairs)

    @property
    def of_words(self) -> dict[str, Label | None]:
        """The new value of each old one that is text and spells no number."""
        return {old: new for (kind, old), new in self._new.items() if kind == TEXT_KIND}

    def value(self, old: Any) -> Any:
        """The value that stands for `old`, which is `old` itself if nothing replaces it."""
        plain = as_label(old, "A column") if isinstance(old, str | np.generic) else old
        is_label = plain is None or isinstance(plain, str | int | float)
        return self._new.get(_key(plain), old) if is_label else old

    def text(self, old: str, decimal: str = ".") -> str:
        """The text that stands for a cell of a file. It is empty if the new value is missing."""
        number = old.replace(decimal, ".")
        key = _key(number if NUMBER.fullmatch(number.strip()) else as_label(old, "A column"))
        new = self._new.get(key, old)
        return "" if new is None else str(new)

    def in_text(self, column: Any, decimal: str = ".") -> Any:
        """A chunked Arrow array of text after the substitutions."""
        if not self:
            return column
        indices, distinct = distinct_text(column)
        new = pa.array([self.text(old, decimal) for old in distinct.to_pylist()], pa.string())
        return pa.chunked_array(
            [new.take(indices[at : at + _CHUNK]) for at in range(0, len(indices), _CHUNK)], pa.string()
        )

    def in_numbers(self, values: Any) -> Any:
        """An array of floats after the substitutions, all of whose new values must be numbers."""
        changed = values.copy()
        for (kind, old), new in self._new.items():
            if kind == NUMBER_KIND and abs(old) <= float(np.finfo(values.dtype).max):
                changed[values == old] = np.nan if new is None else new
        return changed

    def applied(self, values: Column) -> Column:
        """Any column after the substitutions. Categories keep their order, and integers their type."""
        if not self or not len(values):
            return values
        if isinstance(values, np.ndarray) and values.dtype.kind == "f" and self.give_numbers:
            changed = self.in_numbers(values)
            if (blank := self.value(None)) is not None:
                changed[np.isnan(values)] = blank
            return changed
        indices, distinct = factorize(values, "A column")
        new = [self.value(old) for old in (*distinct, None)]  # a missing value has the index -1
        if isinstance(values, pd.Categorical):
            kept = {label_key(label): label for label in new if label is not None}
            places = {key: place for place, key in enumerate(kept)}
            codes = np.array([-1 if label is None else places[label_key(label)] for label in new])
            categories = pd.Index(list(kept.values()), dtype=object)
            return pd.Categorical.from_codes(codes[indices], categories, values.ordered, validate=False)
        if all(one is None or (type(one) is int and abs(one) < _EXACT) for one in new):
            numbers = np.array(new, dtype=np.float64)[indices]
            return numbers if np.isnan(numbers).any() else numbers.astype(np.int64)
        return np.fromiter(new, dtype=object)[indices]
