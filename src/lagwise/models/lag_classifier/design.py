"""Lay out lagged states and covariates as the matrix that the logit and scikit-learn's classifiers read.

Each *term* is one variable at one distance back. A number takes one column, and a state or category takes one
indicator column per value. Boosting has inputs of its own: see `boosting_inputs`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded, CovariateCoding, shift_of
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import check_memory
from lagwise.numerics.counting import group_patterns
from lagwise.numerics.windows import distinct_windows

STATE = -1
"""The source of a term that reads the series itself, and not a covariate."""

MAX_COLUMNS = 4_000  # the logit keeps a square matrix of this side for each state, which is then 128 MB
REMEDY = "Lower max_lag or covariate_lags, or use fewer states or covariates."
_COLLINEAR = 1e-10  # an eigenvalue below this share of the largest is rounding error
_ROWS_PER_CHUNK = 1 << 14


class LaggedTerm(NamedTuple):
    """One variable at one distance back."""

    source: int  # a covariate's row in `Coded.values`, or STATE
    shift: int  # steps back from the row that is predicted


class LagLayout(NamedTuple):
    """The columns of a list of terms.

    A missing value takes its mean, which is 0 for a standardised number and each category's share for an indicator.
    But if `shares` has one entry more than there are states, a missing state has an indicator of its own.
    """

    terms: list[LaggedTerm]
    shares: FloatArray  # of the states
    codings: tuple[CovariateCoding, ...]

    def means(self, term: LaggedTerm) -> FloatArray:
        """Return the mean of each of a term's columns."""
        if term.source == STATE:
            return self.shares
        if level_shares := self.codings[term.source].shares:
            return np.array(level_shares)
        return np.array([0.0])  # a standardised number

    def edges(self) -> IntArray:
        """Return where each term's columns start, followed by the number of columns."""
        return offsets_of([len(self.means(term)) for term in self.terms])

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.edges()[-1])

    @property
    def lags(self) -> list[int]:
        """The lags at which states are read."""
        return [term.shift for term in self.terms if term.source == STATE]

    @property
    def covariate_terms(self) -> list[LaggedTerm]:
        return [term for term in self.terms if term.source != STATE]

    def name(self, term: LaggedTerm, schema: Schema) -> str:
        """Return a name such as "wind[t-2]"."""
        name = schema.series[0].name if term.source == STATE else self.codings[term.source].name
        return f"{name}[t-{term.shift}]" if term.shift else name

    def matrix(self, n_states: int, values: FloatArray) -> FloatArray:
        """Turn the (terms, rows) result of `term_values` into the (rows, columns) matrix."""
        edges = self.edges()
        matrix, rows = np.zeros((values.shape[1], edges[-1])), np.arange(values.shape[1])
        for term, value, start, stop in zip(self.terms, values, edges, edges[1:], strict=False):
            missing = np.isnan(value)
            if term.source != STATE and self.codings[term.source].levels is None:
                matrix[:, start] = np.where(missing, 0, value)
            elif term.source == STATE and len(self.shares) > n_states:
                matrix[rows, start + np.where(missing, n_states, value).astype(np.int64)] = 1
            else:
                matrix[rows, start + np.where(missing, 0, value).astype(np.int64)] = 1
                matrix[missing, start:stop] = self.means(term)
        return matrix


def terms_of(
    n_lags: int, covariate_lags: int, codings: Sequence[CovariateCoding], covariates: Sequence[int]
) -> list[LaggedTerm]:
    """List the states at lags 1 to `n_lags`, and then the newest usable values of each of the `covariates`."""
    terms = [LaggedTerm(STATE, lag) for lag in range(1, n_lags + 1)]
    for source in covariates:
        shifts = {shift_of(codings[source].role, lag) for lag in range(1, covariate_lags + 1)}
        terms += [LaggedTerm(source, shift) for shift in sorted(shifts)]
    return terms


def term_values(terms: Sequence[LaggedTerm], data: Coded, rows: IntArray) -> FloatArray:
    """Return (terms, rows) numbers or codes, with NaN where they are missing or lie before the sequence."""
    steps_before, values = data.steps_before(rows), np.empty((len(terms), len(rows)))
    for own, (source, shift) in zip(values, terms, strict=True):
        if source == STATE:
            own[:] = data.y.take(rows - shift, mode="clip")
            own[own == HOLE] = np.nan
        else:
            own[:] = data.values[source].take(rows - shift, mode="clip")
        own[steps_before < shift] = np.nan
    return values


def column_rank(matrix: FloatArray) -> int:
    """Count the independent directions among the columns of a matrix and an intercept."""
    mean, products = matrix.mean(axis=0), np.zeros((matrix.shape[1], matrix.shape[1]))
    for start in range(0, len(matrix), _ROWS_PER_CHUNK):
        centred = matrix[start : start + _ROWS_PER_CHUNK] - mean
        products += centred.T @ centred
    eigenvalues = np.linalg.eigvalsh(products)
    return 1 + int((eigenvalues > _COLLINEAR * max(eigenvalues.max(initial=0), 1)).sum())


def check_matrix(layout: LagLayout, n_rows: int, n_states: int) -> None:
    """Refuse a fit whose matrix, arrays by row and information would not fit in memory."""
    cells = n_rows * (layout.width + len(layout.terms) + 6 * n_states) + 4 * n_states * layout.width**2
    check_memory(8.0 * cells, "The table of lagged values", REMEDY)


def matrix_and_counts(layout: LagLayout, data: Coded, mask: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Return the matrix of the rows in `mask`, and the (matrix rows, states) weighted counts of the next state.

    Where no term is a number, rows with equal terms share one row of the matrix.
    """
    n_states = data.n_states[0]
    if layout.covariate_terms:
        rows = np.flatnonzero(mask)
        check_matrix(layout, len(rows), n_states)
        values, groups = term_values(layout.terms, data, rows), np.arange(len(rows))
        states, weights = data.y[rows], data.weights_of(rows)
        if all(layout.codings[term.source].levels for term in layout.covariate_terms):
            distinct, groups, _ = group_patterns(np.nan_to_num(values, nan=HOLE).astype(np.int32).T)
            values = np.where(distinct == HOLE, np.nan, distinct).T
    else:
        # A step before the start of a sequence gets the code `n_states`, and is then as missing as a hole.
        pasts, states, weights = distinct_windows(data, mask, layout.lags, outside=n_states)
        distinct, groups, _ = group_patterns(pasts)
        check_matrix(layout, len(distinct), n_states)
        values = np.where((distinct == HOLE) | (distinct == n_states), np.nan, distinct).T
    counts = np.bincount(groups * n_states + states, weights, values.shape[1] * n_states).astype(np.float64)
    return layout.matrix(n_states, values), counts.reshape(-1, n_states)
