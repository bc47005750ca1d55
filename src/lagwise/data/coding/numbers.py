"""Read a column as numbers, and say exactly where that fails.

`looks_numeric` decides whether a covariate is an amount or a category, and `as_numbers` converts it. The two
are apart so that a stray word among numbers is an error with its row, and never turns the column into
categories.
"""

import re
from numbers import Number

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.labels import MISSING_AMONG_NUMBERS, MISSING_MARKERS, NUMBER, factorize
from lagwise.data.tables.columns import Column, spread_sample
from lagwise.data.tables.row_errors import RowError
from lagwise.errors import LagwiseError, brief

# Such a value makes its column numeric, so that it is an error and not a category: "1,5", "$3", "12 kg".
_NUMBER_IN_DISGUISE = re.compile(
    r"[-+\u2212(<>~]?\s?[$€£¥]?\s?-?[.,]?\d[\d.,'\u2019\s]{0,40}([eE][-+]?\d+)?"
    r"(\s?[-%$€£)]|\s?°[CF]?|\s[^\d\s]{1,5})?|-?\d+[.,]\d+[^\d\s]{1,5}|[-+]?inf(inity)?",
    re.IGNORECASE,
)
IN_BRACKETS = re.compile(r"^\( *([\d.,][\d.,' ]*?) *\)$")  # a negative number, as accounts write it
CODE_REMEDY = "If it is a code, name it in missing=, or give its number in replace=."
_SAMPLE = 1000


def is_missing(value: object) -> bool:
    """Whether a value that stands among numbers marks a missing one."""
    if not isinstance(value, str):
        return value is None
    return value.strip() in MISSING_MARKERS or value.strip().casefold() in MISSING_AMONG_NUMBERS


def _parse(value: object) -> float:
    """The number, NaN for a missing marker, and infinity for anything else."""
    if is_missing(value):
        return np.nan
    if isinstance(value, str):
        text = IN_BRACKETS.sub(r"-\1", value.strip().replace("\u2212", "-"))
        return float(text) if NUMBER.fullmatch(text) else np.inf
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return np.inf


def looks_numeric(values: Column, what: str) -> bool:
    """Whether numbers make up at least half of the values that are present."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind == "b":
        return False
    if values.dtype.kind in "iuf":
        return True
    sample = spread_sample(values, _SAMPLE)
    margin = _majority_of_numbers(sample, what)
    if margin is None and len(sample) < len(values):
        margin = _majority_of_numbers(values, what)
    return margin is None or margin >= 0


def _majority_of_numbers(values: Column, what: str) -> int | None:
    """How many more of the values are numbers than are not. It is None if all are missing."""
    indices, distinct = factorize(values, what)
    if all(map(is_missing, distinct)):
        return None
    margin = 0
    for value, count in zip(distinct, np.bincount(indices + 1, minlength=len(distinct) + 1)[1:], strict=True):
        if not is_missing(value):
            numeric = isinstance(value, Number) and not isinstance(value, bool)
            is_spelt = isinstance(value, str) and (
                NUMBER.fullmatch(value.strip()) or _NUMBER_IN_DISGUISE.fullmatch(value.strip())
            )
            margin += int(count if numeric or is_spelt else -count)
    return margin


def as_numbers(values: Column, what: str, remedy: str = "") -> FloatArray:
    """Floats, with NaN for missing values. Other text, or infinity, is an error that names its row."""
    if values.dtype.kind in "mM":
        raise LagwiseError(f"{what} holds dates or durations. Derive numbers or categories from them first.")
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        # A reader hands over its own arrays as read-only. Any other could be changed later by its owner.
        numbers = values.astype(np.float64, copy=values.flags.writeable or not values.flags.owndata)
    elif values.dtype.kind in "biuf":
        numbers = values.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    elif values.dtype == object and pd.api.types.infer_dtype(values, skipna=False) == "floating":
        numbers = np.asarray(values, dtype=np.float64)
    else:
        indices, distinct = factorize(values, what)
        numbers = np.array([*map(_parse, distinct), np.nan])[indices]
    bad = np.isinf(numbers)
    if bad.any():
        row = int(bad.argmax())
        value = values[row].item() if isinstance(values[row], np.generic) else values[row]
        raise RowError(
            f"{what} has {brief(value)} in ",
            row,
            f", which is not a finite number ({int(bad.sum()):,} such in all). Correct it or leave it "
            f"empty. {remedy}".rstrip(),
        )
    return numbers
