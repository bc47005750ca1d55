"""Read the probabilities that a user hands to `from_parameters`: labelled or not, exact, rounded or counts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.labels import Label, match_labels
from lagwise.errors import LagwiseError, brief, listing

_EXACT = 1e-6  # a sum this near to 1 is 1, even in single precision
_FEWEST_DECIMALS = 2  # 0.5 and 0.4 are a slip, not rounding
_MOST_ROUNDING = 0.05  # a sum further from 1 is taken for a mistake, however many entries were rounded


def _places(name: str, keys: Any, labels: Sequence[Label] | None) -> list[int] | None:
    """Find each key among `labels`. None if there are no labels, or a table's index names no state at all.

    `name` is that of the user's argument, for errors. `match_labels` gives `HOLE` for a key that matches no label.
    """
    if labels is None or isinstance(keys, pd.RangeIndex):
        return None
    given = [key.item() if isinstance(key, np.generic) else key for key in keys]
    places = match_labels([key if isinstance(key, str | int | float) else str(key) for key in given], labels)
    if isinstance(keys, pd.Index) and set(places) == {HOLE}:
        return None
    if HOLE in places or len(set(places)) < len(places):
        raise LagwiseError(
            f"{name} is labelled {listing(given)}, but the states are {listing(labels)}. Name each of those "
            "at most once, or declare others with states=."
        )
    return places


def _in_order(name: str, keys: Any, items: list[Any], labels: Sequence[Label] | None) -> list[Any]:
    """Put the `items` of these `keys` in the order of `labels`, with zeros for the labels that have none."""
    places = _places(name, keys, labels)
    if places is None or labels is None:
        return items
    by_place = dict(zip(places, items, strict=True))
    absent = np.zeros_like(items[0], dtype=np.float64) if items else 0.0
    return [by_place.get(place, absent) for place in range(len(labels))]


def _aligned(name: str, values: Any, states: Sequence[Label] | None, pasts: Sequence[Label] | None) -> Any:
    """Put labelled values, at any depth of nesting, in the order of the `states` and the `pasts`."""
    if isinstance(values, pd.DataFrame):
        columns = _in_order(name, values.columns, list(values.to_numpy().T), states)
        return _in_order(name, values.index, list(np.transpose(columns)), pasts)
    if isinstance(values, pd.Series):
        return _in_order(name, values.index, values.tolist(), states)
    if isinstance(values, Mapping):
        items = [_aligned(name, item, states, pasts) for item in values.values()]
        holds_rows = len(items) > 0 and np.ndim(items[0]) > 0  # and not single numbers
        labels = pasts if holds_rows else states
        return values if labels is None else _in_order(name, list(values), items, labels)
    if isinstance(values, list | tuple):
        return [_aligned(name, item, states, pasts) for item in values]
    return values


def _rounding(values: FloatArray) -> float:
    """Return the most by which rounding to the decimals shown can have moved the sum of a row.

    The decimals shown are the fewest that change no value. Each entry can be off by half a unit in the last of them.
    """
    # A value counts as unchanged within 1e-7, which allows for single precision, and within a hundredth of the last
    # decimal. From 8 decimals on, the values are taken as exact.
    for decimals in range(_FEWEST_DECIMALS, 8):
        if np.abs(values - values.round(decimals)).max() < min(1e-7, 10.0 ** -(decimals + 2)):
            return min(values.shape[-1] * 10.0**-decimals / 2, _MOST_ROUNDING) + _EXACT
    return _EXACT


def _is_transposed(values: FloatArray) -> bool:
    """Say whether the columns sum to 1, and do so better than the rows."""
    if values.ndim < 2:
        return False
    by_row, by_column = (float(np.abs(values.sum(axis=axis) - 1).max()) for axis in (-1, -2))
    rounding = _rounding(values)
    # Where rounding could explain the sums of the rows, only exact columns are better.
    tolerance = rounding if by_row > rounding else _EXACT
    return values.shape[-2] > 1 and by_row > _EXACT and by_column <= tolerance


def given_probabilities(
    name: str,
    values: Any,
    states: Sequence[Label] | None = None,
    pasts: Sequence[Label] | None = None,
    shapes: Sequence[tuple[int, ...]] = (),
) -> FloatArray:
    """An array that sums to 1 along its last axis, from probabilities, rounded ones or counts.

    A DataFrame, Series or dict, also within a list, is put in the order of `states` along its last axis and
    of `pasts` along the one before. A state that it does not name has 0. `shapes` are those allowed, if any.
    """
    try:
        array = np.array(_aligned(name, values, states, pasts), dtype=np.float64, order="C")
    except LagwiseError:
        raise
    except (TypeError, ValueError):
        array = np.empty(0)
    shaped = array.shape in shapes if shapes else array.ndim > 0 and array.size > 0
    # NaN fails both comparisons. The upper bound refuses infinity, and counts whose sum could overflow.
    if not shaped or not ((array >= 0) & (array < 1e200)).all():
        shape = f", in the shape {' or '.join(map(str, shapes))}" if shapes else ""
        raise LagwiseError(
            f"{name} must hold probabilities from 0 to 1 that sum to 1, or counts{shape}; got {brief(values)}."
        )
    if _is_transposed(array):
        raise LagwiseError(
            f"Each row of {name} must sum to 1, but its columns do. Transpose it, so that a row is a past and "
            "a column a next state."
        )
    sums = array.sum(axis=-1, keepdims=True)
    if not sums.all():
        raise LagwiseError(
            f"Each row of {name} must sum to 1 or hold counts, but one is empty. For a state that is never "
            "left, put 1 in its own column."
        )
    # Weighted counts need not be whole, so rows with sums far above 1 are taken for counts too.
    are_counts = (array == np.rint(array)).all() or (array.max() > 1 and sums.min() >= 2)
    if not are_counts and np.abs(sums - 1).max() > _rounding(array):
        worst = sums.flat[np.abs(sums - 1).argmax()]
        raise LagwiseError(
            f"Each row of {name} must sum to 1 or hold counts, but one sums to {worst:.7g}. Rescale it."
        )
    return array / sums
