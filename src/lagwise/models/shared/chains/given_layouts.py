"""Recognise the layouts in which people keep transition probabilities, for `MarkovChain.from_parameters`.

A *matrix* has a row per past and a column per next state: an array, a DataFrame or nested dicts. A *list of pairs*
has one value for each past and next state: a table or list of (from, to, value), or a Series or dict keyed by pairs.
`as_matrix` turns the second kind into the first, and `given` builds the chain from that.
"""

import math
import re
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.errors import LagwiseError, brief

# The names by which the columns of a past, and of the next state, are recognised.
_FROM = re.compile(r"(from|source|origin|past|previous|current)([ _]?state)?|lag \d+")
_TO = re.compile(r"(to|target|destination|next)([ _]?state)?")
_ROUNDING = 0.02  # how far from 1 the values from one state may sum, and still be recognised as probabilities

Pair = tuple[tuple[Any, ...], Any, Any]
"""A past, oldest first, a next state, and their probability or count."""


class GivenMatrix(NamedTuple):
    """Transitions with one row per past."""

    pasts: list[Any] | None  # None if the rows are every possible past, in order
    rows: Any  # as `given_probabilities` reads them
    states: Any  # None if nothing names them


def as_tuples(pasts: list[Any]) -> list[tuple[Any, ...]]:
    """Write each past as a tuple, also one of a single state."""
    return [tuple(past) if isinstance(past, tuple | list) else (past,) for past in pasts]


def labels_in(pasts: list[Any]) -> list[Any]:
    """Return the sorted states that pasts mention."""
    steps = {step for past in as_tuples(pasts) for step in past if isinstance(step, Hashable)}
    return sorted(steps, key=lambda step: (0, step) if isinstance(step, Real) else (1, str(step)))


def _are_triples(rows: list[Any], *, are_records: bool) -> bool:
    """Say whether rows without names are (from, to, value), and not a matrix on three states.

    Text decides it. Rows of numbers are triples if the values from each state are probabilities, and the rows
    themselves are not. Tuples (`are_records`) may also hold counts, if they are too many or few to be a matrix.
    """
    if not rows or any(len(row) != 3 or not isinstance(row[2], Real) for row in rows):
        return False
    if not all(isinstance(label, Real) for row in rows for label in row[:2]):
        return all(isinstance(label, str | Real) for row in rows for label in row[:2])
    numbers = np.array(rows, dtype=np.float64)
    sources, targets, values = numbers.T
    if (numbers[:, :2] != np.rint(numbers[:, :2])).any() or np.allclose(numbers.sum(axis=1), 1):
        return False
    sums = np.bincount(np.unique(sources, return_inverse=True)[1], values)
    # A matrix on three states has 3^order rows. Where both readings are possible, whole values speak for the matrix.
    fills_a_matrix = 3 ** round(math.log(len(rows), 3)) == len(rows)
    if np.allclose(sums, 1, rtol=0, atol=_ROUNDING):
        return not fills_a_matrix or bool((values != np.rint(values)).any())
    return are_records and not fills_a_matrix and bool(np.isin(targets, sources).any())


def _triples_as_pairs(rows: list[Any]) -> list[Pair]:
    """Turn rows of (from, to, value) into pairs. Labels such as 2.0, from an array of floats, are made whole again."""

    def label(value: Any) -> Any:
        return int(value) if isinstance(value, float) and value.is_integer() else value

    return [((label(source),), label(target), value) for source, target, value in rows]


def _pairs_of_frame(frame: pd.DataFrame) -> list[Pair] | None:
    """Read a table whose columns are the past, the next state and a value, as `MarkovChain.transitions` gives."""
    names = [str(name).strip().lower() for name in frame.columns]
    pasts = [place for place, name in enumerate(names) if _FROM.fullmatch(name)]
    targets = [place for place, name in enumerate(names) if _TO.fullmatch(name)]
    rows = list(frame.itertuples(index=False, name=None))
    if not pasts or len(targets) != 1:
        unlabelled = isinstance(frame.index, pd.RangeIndex)
        return _triples_as_pairs(rows) if unlabelled and _are_triples(rows, are_records=False) else None
    others = [place for place in range(len(names)) if place not in pasts + targets]
    values = [place for place in others if names[place] == "probability"] or others
    if len(values) != 1:
        raise LagwiseError(
            f"transitions needs one column of probabilities or counts beside the states; got the columns "
            f"{brief(list(frame.columns))}. For a log with one row per move, use fit with previous=."
        )
    return [(tuple(row[place] for place in pasts), row[targets[0]], row[values[0]]) for row in rows]


def _pairs_of(transitions: Any) -> list[Pair] | None:
    """Return the pairs, or None if `transitions` is not a list of pairs."""
    if isinstance(transitions, pd.DataFrame):
        return _pairs_of_frame(transitions)
    if isinstance(transitions, pd.Series | Mapping):
        items = list(transitions.items())
        if items and all(isinstance(key, tuple) and key and isinstance(value, Real) for key, value in items):
            return [(key[:-1], key[-1], value) for key, value in items]
        return None
    rows = transitions.tolist() if isinstance(transitions, np.ndarray) else transitions
    if isinstance(rows, list | tuple) and all(isinstance(row, list | tuple) for row in rows):
        are_records = all(isinstance(row, tuple) for row in rows)
        return _triples_as_pairs(list(rows)) if _are_triples(list(rows), are_records=are_records) else None
    return None


def _nested(pairs: list[Pair]) -> dict[Any, dict[Any, float]]:
    """Return the values by past and then by next state. Those of a repeated pair add up."""
    nested: dict[Any, dict[Any, float]] = {}
    for past, state, value in pairs:
        # NaN is the one number that does not equal itself.
        labels_are_plain = all(isinstance(label, str | Real) and label == label for label in (*past, state))
        if not (labels_are_plain and isinstance(value, Real) and float(value) >= 0):
            raise LagwiseError(
                "Each transition must have its states, and a probability or count of at least 0; got "
                f"{brief((*past, state, value))}."
            )
        row = nested.setdefault(past, {})
        row[state] = row.get(state, 0.0) + float(value)
    if all(float(value).is_integer() for _, _, value in pairs):
        # As probabilities, counts cannot be mistaken for a transposed matrix.
        totals = {past: max(sum(row.values()), 1) for past, row in nested.items()}
        return {past: {state: n / totals[past] for state, n in row.items()} for past, row in nested.items()}
    return nested


def _with_labels_as_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Move to the index a first column that names the rows, as a matrix has when it is read from a file."""
    if (
        not isinstance(frame.index, pd.RangeIndex)
        or isinstance(frame.columns, pd.RangeIndex)
        or frame.shape[1] < 2
    ):
        return frame
    first, others = frame.iloc[:, 0], frame.iloc[:, 1:]
    is_named = _FROM.fullmatch(str(first.name).lower()) or str(first.name).lower().startswith(
        ("unnamed", "state")
    )
    could_be_labels = first.is_unique and set(map(str, first)) <= set(map(str, others.columns))
    if could_be_labels and (is_named or not pd.api.types.is_numeric_dtype(first)):
        return others.set_axis(pd.Index(first.tolist()))
    return frame


def _matrix_of_frame(frame: pd.DataFrame, states: Any) -> GivenMatrix:
    states = frame.columns.tolist() if states is None else states
    if not isinstance(frame.index, pd.RangeIndex):
        return GivenMatrix(frame.index.tolist(), frame, states)
    # The rows of a square table without an index follow its named columns.
    follows_columns = len(frame) == frame.shape[1] > 1 and not isinstance(frame.columns, pd.RangeIndex)
    return GivenMatrix(frame.columns.tolist() if follows_columns else None, frame, states)


def as_matrix(transitions: Any, states: Any) -> GivenMatrix:
    """Return the rows of `transitions` in any layout, with the pasts and states that it or `states` names."""
    if isinstance(transitions, pd.DataFrame):
        transitions = _with_labels_as_index(transitions)
    if (pairs := _pairs_of(transitions)) is not None:
        transitions = _nested(pairs)
    if isinstance(transitions, pd.DataFrame):
        return _matrix_of_frame(transitions, states)
    if isinstance(transitions, pd.Series) and states is None:  # one distribution, whatever the past
        return GivenMatrix(None, transitions, transitions.index.tolist())
    if not isinstance(transitions, Mapping):
        return GivenMatrix(None, transitions, states)
    following = [state for row in transitions.values() if isinstance(row, Mapping) for state in row]
    if states is None:
        states = labels_in([*transitions, *following]) or None
    # A dict that names no next state, or only counts of 0, is no row.
    pasts = [past for past, row in transitions.items() if not isinstance(row, Mapping) or any(row.values())]
    return GivenMatrix(pasts, [transitions[past] for past in pasts], states)
