"""Turn a column of labels into integer codes, and codes into labels again.

A label is text, a number or a boolean, and keeps its type. `code_labels` is the way in for every state and
every categorical covariate: it finds the distinct values, sets aside those that mean "missing", and orders
the rest. `match_labels` finds labels among those of a fitted model.
"""

import math
import re
import string
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from lagwise.arrays import HOLE, CodeArray
from lagwise.data.limits import MAX_STATES
from lagwise.data.tables.column_threads import distinct_text, map_threads
from lagwise.data.tables.columns import Column, is_collection
from lagwise.data.tables.row_errors import RowError
from lagwise.errors import LagwiseError, brief, listing, warn

Label = str | int | float | bool
OTHER = "other"  # the state into which the keyword `keep` pools the rare ones
UNSEEN_REMEDY = (
    "Pass unseen='hole' (--unseen hole) with these data to take such a label as missing. Or, when fitting, pool "
    "rare and new labels with keep=, or list every state in states=."
)

_SPREADSHEET_ERRORS = {"#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"}
MISSING_MARKERS = frozenset(
    {"", "NA", "N/A", "n/a", "N/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N"}
    | _SPREADSHEET_ERRORS
)
MISSING_AMONG_NUMBERS = frozenset(
    {"-", "--", "---", "\u2013", "\u2014", ".", "..", "?", "na", "n.a.", "none", "missing"}
    | {f".{letter}" for letter in string.ascii_lowercase}  # Stata's and SAS's
)
"""These are ordinary labels beside other text, as in the states "+" and "-"."""

NUMBER = re.compile(r"[-+]?(\d+(?:\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII)

BOOL_KIND, NUMBER_KIND, TEXT_KIND = range(3)  # the first item of a `label_key`

_DENSE_SPAN = 1 << 16  # integers within this range are coded by a table, however few they are
_CHUNK = 1 << 16
_TASK = 1 << 22  # the values that one thread takes at a time
_MOST_FRACTIONS = 30  # a column with more distinct fractions is a measurement
_FEWEST_IDENTIFIERS = 50  # with fewer distinct values, even a column that never repeats one may hold states


class CodedLabels(NamedTuple):
    """A column as codes, with HOLE where it is missing, and the label of each code."""

    codes: CodeArray
    labels: tuple[Label, ...]


def label_key(label: Label) -> tuple[int, Any]:
    """A key by which labels of mixed types can be sorted and hashed. It keeps True apart from 1."""
    if isinstance(label, bool):
        return BOOL_KIND, label
    return TEXT_KIND if isinstance(label, str) else NUMBER_KIND, label


def clean_text(text: str) -> str:
    """Text without outer spaces and with its accents composed, as neither difference can be seen."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text).strip().strip("\ufeff\u200b").strip()


def as_label(value: Any, what: str) -> Label | None:
    """A plain Python label, or None for a missing value."""
    if isinstance(value, Enum):
        value = value.value if isinstance(value, str | int) else value.name
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if isinstance(value, Decimal):
        value = int(value) if value.is_finite() and value == value.to_integral() else float(value)
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        return value if value.isspace() else clean_text(value)
    if value is None or value is pd.NA or value is pd.NaT or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, pd.Interval):
        return str(value)
    raise LagwiseError(f"{what} holds {brief(value)}. Labels must be text, finite numbers or booleans.")


def declared_labels(states: Any, what: str = "states") -> tuple[Label, ...]:
    """The labels that the user declared, in order, after a check that each is there once."""
    if not is_collection(states) or isinstance(states, Mapping):
        raise LagwiseError(f"{what} must be a list of labels; got {brief(states)}.")
    given = [as_label(state, what) for state in states]
    labels = [label for label in given if label is not None]
    if isinstance(states, set | frozenset):
        labels.sort(key=label_key)
    if not labels or len({label_key(label) for label in labels}) < len(given):
        raise LagwiseError(f"{what} must list each label once, and none missing; got [{listing(given)}].")
    if len(labels) > MAX_STATES:
        raise LagwiseError(f"{what} lists {len(labels):,} labels, over the limit of {MAX_STATES:,}.")
    return tuple(labels)


def _look_up(table: CodeArray, codes: NDArray[Any], out: CodeArray) -> CodeArray:
    """`table[codes]`, in pieces, as NumPy would first widen every index to 64 bits."""
    for start in range(0, len(codes), _CHUNK):
        out[start : start + _CHUNK] = table.take(codes[start : start + _CHUNK])
    return out


def factorize_integers(values: NDArray[Any]) -> tuple[CodeArray, NDArray[Any]] | None:
    """Codes into the sorted distinct integers, and those integers. None if they lie too far apart.

    A table over their range takes the place of hashing, as this path sets the speed of large fits.
    """
    parts = [slice(start, start + _TASK) for start in range(0, len(values), _TASK)]
    lows, highs = zip(*map_threads(lambda part: (values[part].min(), values[part].max()), parts), strict=True)
    low, high = int(min(lows)), int(max(highs))
    if high - low >= max(_DENSE_SPAN, len(values)) or max(-low, high) >= 2**30:
        return None
    # Always a copy: codes that their owner could change later would reach the kernels unchecked.
    shifted = np.empty(len(values), dtype=np.int32)
    map_threads(
        lambda part: np.subtract(
            values[part], np.int32(low), shifted[part], dtype=np.int32, casting="unsafe"
        ),
        parts,
    )
    seen = np.zeros(high - low + 1, dtype=bool)
    for start in range(0, len(shifted), _CHUNK):
        seen[shifted[start : start + _CHUNK]] = True
        if len(seen) <= _CHUNK and seen.all():
            break
    if not seen.all():
        _look_up(np.cumsum(seen, dtype=np.int32) - 1, shifted, shifted)
    return shifted, np.flatnonzero(seen) + low


def factorize(values: Column, what: str) -> tuple[NDArray[Any], list[Any]]:
    """The index of each value among the distinct ones, in a new array, and those distinct values.

    A missing value has the index -1, or is a None among the distinct values.
    """
    if isinstance(values, pd.Categorical) and len(values) and (found := factorize_integers(values.codes)):
        categories = [*values.categories.tolist(), None]
        return found[0], [categories[code] for code in found[1].tolist()]
    if isinstance(values, pd.arrays.ArrowExtensionArray) and values.dtype.type is str:
        codes, text = distinct_text(pa.array(values))
        return codes, text.to_pylist()
    if isinstance(values, np.ndarray) and len(values):
        if values.dtype.kind in "iu" and (found := factorize_integers(values)):
            return found[0], found[1].tolist()
        if values.dtype == bool and (found := factorize_integers(values.view(np.uint8))):
            return found[0], found[1].astype(bool).tolist()
        if values.dtype in ("U1", "S1") and (found := factorize_integers(values.view(f"u{values.itemsize}"))):
            return found[0], [chr(point) if point else "" for point in found[1].tolist()]
        if values.dtype in (np.float16, np.float32):
            indices, narrow = pd.factorize(values.astype(np.float32, copy=False))
            # By way of text, so that 0.1 does not become 0.10000000149.
            return indices, narrow.astype(values.dtype).astype(str).astype(np.float64).tolist()
        if values.dtype.kind in "mM":
            values = pd.array(values)
        elif values.dtype.kind in "USTV":
            values = values.astype(object)
    try:
        indices, distinct = pd.factorize(values)
    except (TypeError, NotImplementedError):
        raise LagwiseError(f"{what} mixes labels with lists. Give one sequence, or a list of them.") from None
    distinct = distinct.tolist()
    confusable = values.dtype == object and any(value in (0, 1) for value in distinct[:MAX_STATES])
    if confusable and pd.api.types.infer_dtype(values).startswith("mixed"):
        # Hashing takes True for 1, so the groups are split again by whether each value is a boolean.
        is_bool = np.fromiter((isinstance(value, bool | np.bool_) for value in values), dtype=bool)
        split, pairs = pd.factorize(2 * indices + is_bool)
        first = np.unique(split, return_index=True)[1]
        return split, [values[row] if pair >= 0 else None for row, pair in zip(first, pairs, strict=True)]
    return indices, distinct


def match_labels(labels: Iterable[Label], alphabet: Sequence[Label], merge_case: bool = False) -> list[int]:
    """The code of each label in `alphabet`, or HOLE if it is not there.

    A file cannot tell 10 from "10", so each finds the other unless the alphabet has both.
    """
    exact = {label_key(label): code for code, label in enumerate(alphabet)}
    loose: dict[Any, int] = {}

    def spelling(label: Label) -> Any:
        """Return the value that text spells, or else the text in one case. A float holds 15 digits exactly."""
        if not isinstance(label, str):
            return label
        if label.casefold() in ("true", "false"):
            return label.casefold() == "true"
        return float(label) if NUMBER.fullmatch(label) and len(label) < 16 else label.casefold()

    def find(label: Label) -> int:
        if label_key(label) in exact:
            return exact[label_key(label)]
        if not isinstance(label, str) and label_key(str(label)) in exact:
            return exact[label_key(str(label))]
        if not loose:  # built on first need; a spelling that two labels share finds neither
            for code, known in enumerate(alphabet):
                loose[spelling(known)] = HOLE if spelling(known) in loose else code
        code = loose.get(spelling(label), HOLE)
        both_text = code != HOLE and isinstance(label, str) and isinstance(alphabet[code], str)
        if both_text and not (merge_case and str(label).casefold() == str(alphabet[code]).casefold()):
            return HOLE
        return code

    return [find(label) for label in labels]


def recode(codes: NDArray[Any], new_codes: Sequence[int], *, overwrite: bool = False) -> CodeArray:
    """Replace code i by `new_codes[i]`. Holes stay holes. `overwrite` lets the result reuse `codes`."""
    if list(new_codes) == list(range(len(new_codes))):
        return codes.astype(np.int32, copy=False)
    out = codes if overwrite and codes.dtype == np.int32 else np.empty(len(codes), dtype=np.int32)
    return _look_up(np.array([*new_codes, HOLE], dtype=np.int32), codes, out)


def _without_markers(labels: list[Label | None], declared: Sequence[Label]) -> list[Label | None]:
    """The labels, with None for each marker of a missing value that the user has not `declared`."""
    text = {label for label in labels if isinstance(label, str)}
    if not text:
        return labels
    blanks = {label for label in text if label.isspace()}
    if dropped := sorted(blanks.difference(declared)):
        warn(
            f"The blank text {listing(dropped)} is taken as missing. List it in states= to keep it as a state."
        )
    always = MISSING_MARKERS | blanks
    text -= always
    doubtful = {label for label in text if label.casefold() in MISSING_AMONG_NUMBERS}
    numbers = [label for label in labels if label is not None and NUMBER.fullmatch(str(label))]
    among_numbers = len(numbers) > 1 and all(NUMBER.fullmatch(label) for label in text - doubtful)
    markers = (always | doubtful if among_numbers else always).difference(declared)
    return [None if label in markers else label for label in labels]


def _settle_case(
    labels: list[Label | None], indices: NDArray[Any], what: str, merge: bool
) -> list[Label | None]:
    """Warn of labels that differ only in letter case or, with `merge`, give them their commonest spelling."""
    groups = defaultdict(set)
    for label in labels:
        if isinstance(label, str):
            groups[label.casefold()].add(label)
    clashes = [sorted(group) for group in groups.values() if len(group) > 1]
    if not clashes:
        return labels
    if not merge:
        warn(
            f"{what} has labels that differ only in case: {listing(clashes, 4)}. They are kept apart; "
            "merge_case=True (--merge-case) merges them."
        )
        return labels
    counts: dict[Any, int] = defaultdict(int)
    for label, count in zip(labels, np.bincount(indices + 1, minlength=len(labels) + 1)[1:], strict=True):
        counts[label] += count
    commonest: dict[Any, Label] = {
        label: max(group, key=counts.__getitem__) for group in clashes for label in group
    }
    return [commonest.get(label, label) if isinstance(label, str) else label for label in labels]


def _warn_of_similar_labels(labels: Iterable[Label], what: str) -> None:
    """Warn of labels that differ only in inner spacing, a final full stop or the form of a character."""
    groups = defaultdict(list)
    for label in labels:
        if isinstance(label, str):
            groups[unicodedata.normalize("NFKC", " ".join(label.split())).rstrip(".") or label].append(label)
    if clashes := [group for group in groups.values() if len(group) > 1]:
        warn(
            f"{what} has labels that look alike: {listing(clashes, 4)}. They are kept apart; correct any typo."
        )


def _refuse_non_states(distinct: list[Any], indices: NDArray[Any], what: str) -> None:
    """Refuse a column whose distinct values show it to be a measurement or an identifier."""
    count, n_rows = len(distinct), len(indices)
    if count <= _MOST_FRACTIONS:
        return
    fractions = sum(
        (isinstance(value, float) and not value.is_integer())
        or (isinstance(value, str) and "." in value and NUMBER.fullmatch(value.strip()) is not None)
        for value in distinct[:1000]
    )
    too_many = count > min(MAX_STATES, max(_FEWEST_IDENTIFIERS, 0.9 * n_rows))
    # The id of a panel repeats, but never comes back once it has changed.
    never_returns = count > _FEWEST_IDENTIFIERS and np.count_nonzero(indices[1:] != indices[:-1]) < count
    if fractions > _MOST_FRACTIONS or too_many or never_returns:
        raise LagwiseError(
            f"{what} has {count:,} distinct values in {n_rows:,} rows, so it looks like a measurement or an "
            "identifier. Cut numbers into states with bins= or quantiles=, choose another column, keep the "
            f"commonest labels with keep=, or declare up to {MAX_STATES:,} labels with states=."
        )


def _in_order(values: Column, distinct: list[Any], found: list[Label | None]) -> list[Label]:
    """The labels found: sorted, unless ordered categories or an Enum give them an order."""
    pairs = [(value, label) for value, label in zip(distinct, found, strict=True) if label is not None]
    kinds = {type(value) for value, _ in pairs}
    if len(kinds) == 1 and issubclass(kind := kinds.pop(), Enum):
        places = {member: place for place, member in enumerate(kind)}
        pairs.sort(key=lambda pair: places.get(pair[0], len(places)))
    elif all(isinstance(value, pd.Interval) for value, _ in pairs):
        pairs.sort(key=lambda pair: pair[0])
    elif not (isinstance(values, pd.Categorical) and values.ordered):  # whose `distinct` are in order
        pairs.sort(key=lambda pair: label_key(pair[1]))
    return [key[1] for key in dict.fromkeys(label_key(label) for _, label in pairs)]


def _present(labels: Iterable[Label | None]) -> list[Label]:
    """The labels that are not missing."""
    return [label for label in labels if label is not None]


def code_labels(
    values: Column,
    what: str,
    declared: Sequence[Label] | None = None,
    *,
    merge_case: bool = False,
    screen: bool = True,
    extend: bool = False,
) -> CodedLabels:
    """Code a column by the `declared` labels, or else by the labels found in it, sorted.

    A label that was not declared is an error or, with `extend`, is added after those that were. `screen`
    refuses a column that looks like an identifier or a measurement.
    """
    indices, distinct = factorize(values, what)
    if declared is None and screen:
        _refuse_non_states(distinct, indices, what)
    found = _without_markers(
        [as_label(value, what) for value in distinct], () if declared is None else declared
    )
    if declared is None:
        found = _settle_case(found, indices, what, merge_case)
        floats = [label for label in found if isinstance(label, float)]
        if floats and all(label.is_integer() for label in floats) and (None in found or indices.min() < 0):
            # A missing value turns a column of integers into floats.
            found = [int(label) if isinstance(label, float) else label for label in found]
        declared = _in_order(values, distinct, found)
        _warn_of_similar_labels(declared, what)
    matches = iter(match_labels(_present(found), declared, merge_case))
    new_codes = [HOLE if label is None else next(matches) for label in found]
    undeclared = [i for i, label in enumerate(found) if label is not None and new_codes[i] == HOLE]
    if undeclared and extend:
        added = _in_order(values, [distinct[i] for i in undeclared], [found[i] for i in undeclared])
        for i, code in zip(
            undeclared, match_labels(_present(found[i] for i in undeclared), added), strict=True
        ):
            new_codes[i] = len(declared) + code
        declared = [*declared, *added]
    elif undeclared:
        raise RowError(
            f"{what} has {listing(found[i] for i in undeclared)} (first in ",
            int(np.isin(indices, undeclared).argmax()),
            f"), which is not among the states {listing(declared)}. {UNSEEN_REMEDY}",
        )
    return CodedLabels(recode(indices, new_codes, overwrite=True), tuple(declared))


def label_array(labels: Sequence[Label]) -> NDArray[Any]:
    """The labels as an array that codes can index, with every label's type kept."""
    kinds = {type(label) for label in labels}
    if len(kinds) == 1 and str not in kinds and (array := np.array(labels)).tolist() == list(labels):
        return array
    return np.fromiter(labels, dtype=object)
