"""Choose the rows that an MTD model is fitted to.

A chain needs an unbroken past. An MTD model needs only the states at its own lags, so a hole costs it a row only
where it falls on one of them. `MTD`, `SparseMTD` and the selection of lags all choose their rows here.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import rel_entr

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.errors import LagwiseError


def state_counts(data: Coded, rows: IntArray) -> FloatArray:
    """Return the weight of each state among `rows`."""
    return np.bincount(data.y[rows], data.weights_of(rows), data.n_states[0]).astype(np.float64)


def observed_rows(data: Coded) -> IntArray:
    """Return the rows that have a state and a positive weight."""
    return np.flatnonzero(data.fitting_rows(0, "use").mask)


def rows_with(data: Coded, rows: IntArray, lags: Sequence[int]) -> IntArray:
    """Return those of `rows` that have a state at each of `lags`."""
    if not len(data.holes()):
        return rows[data.steps_before(rows) >= max(lags, default=0)]
    for lag in lags:
        rows = rows[data.pasts(rows, [lag])[:, 0] != HOLE]
    return rows


def rows_to_fit(data: Coded, lags: Sequence[int], depth: int, initial: str) -> IntArray:
    """Apply the argument `initial`. To condition, a row needs `depth` steps before it, and states at `lags`."""
    if initial != "condition":
        return np.flatnonzero(data.fitting_rows(depth, initial).mask)
    rows = observed_rows(data)
    rows = rows_with(data, rows[data.steps_before(rows) >= depth], lags)
    if not len(rows):
        raise LagwiseError(
            f"No row has {depth:,} steps before it with a state at every lag. Look less far back, or pass "
            "initial='use'."
        )
    return rows


def without_distinct_starts(data: Coded, rows: IntArray) -> IntArray:
    """For a model with no lags, leave out the first rows if BIC prefers a distribution of their own for them."""
    is_first = data.steps_before(rows) == 0
    counts = np.array([state_counts(data, rows[is_first]), state_counts(data, rows[~is_first])])
    if not counts.sum(axis=1).all():
        return rows
    # The G statistic of this (first or later, states) table is set against BIC's price of the extra distribution.
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    penalty = (np.count_nonzero(counts.sum(axis=0)) - 1) * math.log(max(counts.sum(), 2))
    return rows[~is_first] if 2 * rel_entr(counts, expected).sum() > penalty + 1e-9 else rows
