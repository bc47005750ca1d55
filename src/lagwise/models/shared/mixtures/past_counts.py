"""The distinct pasts at a set of lags, with the counts N(x, a) of what followed each."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.errors import LagwiseError
from lagwise.numerics.counting import group_patterns


class Tally(NamedTuple):
    """One line per pair of past and next state that occurs, in lexical order."""

    pasts: CodeArray  # (lines, lags)
    targets: CodeArray
    counts: FloatArray

    @property
    def new_past(self) -> BoolArray:
        """Whether each line is the first of its past."""
        first = np.ones(len(self.counts), dtype=bool)
        first[1:] = (self.pasts[1:] != self.pasts[:-1]).any(axis=1)
        return first

    @property
    def cells(self) -> IntArray:
        """The number of each line's past among the distinct ones."""
        return np.cumsum(self.new_past) - 1

    def where(self, kept: BoolArray) -> "Tally":
        return Tally(self.pasts[kept], self.targets[kept], self.counts[kept])

    def complete(self) -> "Tally":
        return self.where(self.pasts.min(axis=1, initial=0) >= 0)

    def first_columns(self, count: int) -> "Tally":
        return tally_of(self.pasts[:, :count], self.targets, self.counts)

    def dense(self, n_states: int) -> tuple[CodeArray, FloatArray]:
        """The distinct pasts, and their (pasts, states) counts."""
        pasts = self.pasts[self.new_past]
        check_memory(48.0 * len(pasts) * n_states, "The table of transitions", "Use fewer lags.")
        counts = np.zeros((len(pasts), n_states))
        counts[self.cells, self.targets] = self.counts
        return pasts, counts


def tally_of(pasts: CodeArray, targets: CodeArray, weights: FloatArray) -> Tally:
    patterns, _, counts = group_patterns(np.vstack([pasts.T, targets]).T, weights)
    return Tally(patterns[:, :-1], patterns[:, -1], counts)


def tally_rows(data: Coded, rows: IntArray, lags: Sequence[int], outside: int = HOLE) -> Tally:
    check_memory(len(rows) * (16.0 * len(lags) + 48), "Counting the pasts", "Use fewer lags.")
    return tally_of(data.pasts(rows, lags, outside=outside), data.y[rows], data.weights_of(rows))


def state_counts(data: Coded, rows: IntArray) -> FloatArray:
    return np.bincount(data.y[rows], data.weights_of(rows), data.n_states[0]).astype(np.float64)


def without_distinct_starts(data: Coded, rows: IntArray) -> IntArray:
    """For a model with no lags: leave the first rows out if, by BIC, they differ from the others."""
    opening = data.steps_before(rows) == 0
    counts = np.array([state_counts(data, rows[opening]), state_counts(data, rows[~opening])])
    if not counts.sum(axis=1).all():
        return rows
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    price = (np.count_nonzero(counts.sum(axis=0)) - 1) * math.log(max(counts.sum(), 2))
    return rows[~opening] if 2 * rel_entr(counts, expected).sum() > price + 1e-9 else rows


def rows_with(data: Coded, rows: IntArray, lags: Sequence[int]) -> IntArray:
    """Those of `rows` whose state is known at each of `lags`."""
    if not len(data.holes()):
        return rows[data.steps_before(rows) >= max(lags, default=0)]
    for lag in lags:
        rows = rows[data.pasts(rows, [lag])[:, 0] != HOLE]
    return rows


def observed_rows(data: Coded) -> IntArray:
    """The rows with a state and a positive weight."""
    return np.flatnonzero(data.fitting_rows(0, "use").mask)


def rows_to_fit(data: Coded, lags: Sequence[int], depth: int, initial: str) -> IntArray:
    """To condition, a row needs `depth` steps before it, but only the states at `lags` among them."""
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
