"""Decide which labels the text of a file spells: numbers, booleans, or the text itself.

The choice is made for a whole column, so that a state read from a file has the type that it would have in a
frame. The readers and `cell_sequences` call `label_column`.
"""

import re
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lagwise.data.coding.labels import Label, clean_text, label_key
from lagwise.data.coding.numbers import is_missing
from lagwise.data.tables.column_threads import convert, distinct_text, first_bytes_and_lengths
from lagwise.data.tables.columns import Column, is_collection, spread_sample

_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(\.0+)?", re.ASCII)
_FRACTION = re.compile(r"-?(0|[1-9]\d{0,17})\.\d+|-?\d(\.\d+)?[eE][-+]\d\d", re.ASCII)


def declared_text(states: Any) -> frozenset[str]:
    """The declared labels that are text, of all series. A file's cell that spells one is that label."""
    groups = states.values() if isinstance(states, Mapping) else [states]
    labels = [
        label for group in groups if isinstance(group, Collection) and is_collection(group) for label in group
    ]
    return frozenset(clean_text(label) for label in labels if isinstance(label, str))


def _number_label(text: str, decimal: str) -> int | float | None:
    """The number that the text is the usual way to write, or else None. So "007" and "+7" give None."""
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
    # One fraction makes every number a float. Declared and missing texts stay as they are.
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
    """One chunk of text as integers. With `plain`, a zero in front raises Arrow's error as other text does."""
    integers = chunk.cast(pa.int64()).to_numpy()
    first, lengths = first_bytes_and_lengths(chunk)
    padded = (first == ord("0")) & (lengths > 1)
    # Arrow also takes "0x1F".
    if padded.any() and (plain or not pc.all(pc.ascii_is_decimal(chunk.filter(padded))).as_py()):
        raise pa.ArrowInvalid("not plain integers")
    return integers


def as_integers(column: Any, plain: bool) -> Column | None:
    """Arrow text as integers, or None unless every cell is one. With `plain`, none may have a zero in front."""
    try:
        spread_sample(column, 20).cast(pa.int64())  # a cast that fails is slow
        return convert(column, partial(_chunk_integers, plain), np.int64)
    except pa.ArrowInvalid:
        return None


def label_column(column: Any, declared: frozenset[str], decimal: str = ".") -> Column:
    """A chunked Arrow array of text as a column of labels. Text in `declared` stays text."""
    if not declared and (integers := as_integers(column, plain=True)) is not None:
        return integers
    indices, dictionary = distinct_text(column)
    texts = [clean_text(text) for text in dictionary.to_pylist()]
    distinct = list(dict.fromkeys(texts))
    typed = dict(zip(distinct, typed_labels(distinct, declared, decimal), strict=True))
    return as_categorical(indices, [typed[text] for text in texts])
