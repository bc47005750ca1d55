"""Read a column as numbers, and say exactly where that fails."""

import re
from numbers import Number

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.columns import Column
from lagwise.data.labels import MISSING_AMONG_NUMBERS, MISSING_MARKERS, NUMBER, factorize
from lagwise.errors import LagwiseError, brief

_NUMBER_IN_DISGUISE = re.compile(r"[-+\u2212(<>]?\s?[$€£]?\s?\d[\d.,'\s]*([eE][-+]?\d+)?\s?[%$€£)]?")
_SAMPLE = 2000


def _is_missing(value: object) -> bool:
    if not isinstance(value, str):
        return value is None
    return value.strip() in MISSING_MARKERS or value.strip().casefold() in MISSING_AMONG_NUMBERS


def _parse(value: object) -> float:
    """The number, NaN for a missing marker, and infinity for anything else."""
    if _is_missing(value):
        return np.nan
    if isinstance(value, str):
        text = value.strip().replace("\u2212", "-")
        return float(text) if NUMBER.fullmatch(text) else np.inf
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, OverflowError):
        return np.inf


def looks_numeric(values: Column, what: str) -> bool:
    """Whether numbers make up at least half of the values that are present."""
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind == "b":
        return False
    if values.dtype.kind in "iuf":
        return True
    present = values[~pd.isna(values)]
    indices, distinct = factorize(present[:: max(1, len(present) // _SAMPLE)], what)
    votes = 0
    for value, count in zip(distinct, np.bincount(indices, minlength=len(distinct)), strict=True):
        if not _is_missing(value):
            numeric = isinstance(value, Number) and not isinstance(value, bool)
            spelled = isinstance(value, str) and (
                NUMBER.fullmatch(value.strip()) or _NUMBER_IN_DISGUISE.fullmatch(value.strip())
            )
            votes += count if numeric or spelled else -count
    return votes >= 0


def as_numbers(values: Column, what: str, remedy: str = "") -> FloatArray:
    """Floats, with NaN for missing values. Other text, or infinity, is an error that names its row."""
    if values.dtype.kind in "mM":
        raise LagwiseError(f"{what} holds dates or durations. Derive numbers or categories from them first.")
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        numbers = values.astype(np.float64)
    elif values.dtype.kind in "biuf":
        numbers = values.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    elif pd.api.types.infer_dtype(values, skipna=False) == "floating":
        numbers = np.asarray(values, dtype=np.float64)
    else:
        indices, distinct = factorize(values, what)
        numbers = np.array([*map(_parse, distinct), np.nan])[indices]
    bad = np.isinf(numbers)
    if bad.any():
        row = int(bad.argmax())
        value = values[row].item() if isinstance(values[row], np.generic) else values[row]
        raise LagwiseError(
            f"{what} has {brief(value)} in row {row + 1}, which is not a finite number "
            f"({int(bad.sum()):,} such in all). Correct it or leave it empty. {remedy}".rstrip()
        )
    return numbers
