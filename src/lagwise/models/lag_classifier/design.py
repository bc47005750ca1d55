"""Lay out lagged states and covariates as the columns that a classifier reads."""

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
MAX_COLUMNS = 4_000
REMEDY = "Lower max_lag or covariate_lags, or use fewer states or covariates."
_COLLINEAR = 1e-10
_ROWS_PER_CHUNK = 1 << 14


class Term(NamedTuple):
    """One variable at one distance: a column for a number, or an indicator per category."""

    source: int  # a covariate's position, or STATE
    shift: int  # steps back


class Layout(NamedTuple):
    """What is missing takes its mean: 0 for a standardised number, and each category's share."""

    terms: list[Term]
    shares: FloatArray  # of the states; with one more entry, a missing state has an indicator of its own
    codings: tuple[CovariateCoding, ...]

    def means(self, term: Term) -> FloatArray:
        return self.shares if term.source == STATE else np.array(self.codings[term.source].shares or [0.0])

    def edges(self) -> IntArray:
        """Term i has the columns edges[i] to edges[i + 1]."""
        return offsets_of([len(self.means(term)) for term in self.terms])

    def shifts(self, *, of_states: bool) -> list[int]:
        return [term.shift for term in self.terms if (term.source == STATE) == of_states]

    def name(self, term: Term, schema: Schema) -> str:
        if term.source == STATE:
            return f"{schema.series[0].name}[t-{term.shift}]"
        return self.codings[term.source].name + (f"[t-{term.shift}]" if term.shift else "")

    def matrix(self, n_states: int, values: FloatArray) -> FloatArray:
        """(rows, columns), from what `term_values` gives."""
        edges = self.edges()
        matrix, lines = np.zeros((values.shape[1], edges[-1])), np.arange(values.shape[1])
        for term, value, first, last in zip(self.terms, values, edges, edges[1:], strict=False):
            missing = np.isnan(value)
            if term.source != STATE and self.codings[term.source].levels is None:
                matrix[:, first] = np.where(missing, 0, value)
            elif term.source == STATE and len(self.shares) > n_states:
                matrix[lines, first + np.where(missing, n_states, value).astype(np.int64)] = 1
            else:
                matrix[lines, first + np.where(missing, 0, value).astype(np.int64)] = 1
                matrix[missing, first:last] = self.means(term)
        return matrix


def term_values(terms: Sequence[Term], data: Coded, rows: IntArray) -> FloatArray:
    """(terms, rows): numbers or the codes of categories, NaN where missing or before the sequence."""
    before, values = data.steps_before(rows), np.empty((len(terms), len(rows)))
    for line, (source, shift) in zip(values, terms, strict=True):
        line[:] = (data.y if source == STATE else data.values[source]).take(rows - shift, mode="clip")
        line[(before < shift) | (line == HOLE) if source == STATE else before < shift] = np.nan
    return values


def terms_of(
    n_lags: int, covariate_lags: int, codings: Sequence[CovariateCoding], kept: BoolArray
) -> list[Term]:
    terms = [Term(STATE, lag) for lag in range(1, n_lags + 1)]
    for source in np.flatnonzero(kept).tolist():
        shifts = {shift_of(codings[source].role, lag) for lag in range(1, covariate_lags + 1)}
        terms += [Term(source, shift) for shift in sorted(shifts)]
    return terms


def scatter(matrix: FloatArray) -> FloatArray:
    """The sums of products of the centred columns."""
    mean, total = matrix.mean(axis=0), np.zeros((matrix.shape[1],) * 2)
    for start in range(0, len(matrix), _ROWS_PER_CHUNK):
        part = matrix[start : start + _ROWS_PER_CHUNK] - mean
        total += part.T @ part
    return total


def column_rank(matrix: FloatArray) -> int:
    """How many independent directions the columns and an intercept have."""
    sizes = np.linalg.eigvalsh(scatter(matrix))
    return 1 + int((sizes > _COLLINEAR * max(sizes.max(initial=0), 1)).sum())


def counted_lines(layout: Layout, data: Coded, mask: BoolArray) -> tuple[FloatArray, FloatArray]:
    """The matrix, and the (lines, states) counts after each line. Equal lines of categories are joined."""
    n_states = data.n_states[0]
    codings = [layout.codings[term.source] for term in layout.terms if term.source != STATE]
    if codings:
        rows = np.flatnonzero(mask)
        check_matrix(layout, len(rows), n_states)
        values, lines = term_values(layout.terms, data, rows), np.arange(len(rows))
        states, weights = data.y[rows], data.weights_of(rows)
        if all(coding.levels for coding in codings):
            distinct, lines, _ = group_patterns(np.nan_to_num(values, nan=HOLE).astype(np.int32).T)
            values = np.where(distinct == HOLE, np.nan, distinct).T
    else:
        pasts, states, weights = distinct_windows(data, mask, layout.shifts(of_states=True), n_states)
        distinct, lines, _ = group_patterns(pasts)
        check_matrix(layout, len(distinct), n_states)
        values = np.where((distinct == HOLE) | (distinct == n_states), np.nan, distinct).T
    counts = np.bincount(lines * n_states + states, weights, values.shape[1] * n_states).astype(np.float64)
    return layout.matrix(n_states, values), counts.reshape(-1, n_states)


def check_matrix(layout: Layout, n_lines: int, n_states: int) -> None:
    width = int(layout.edges()[-1])
    cells = n_lines * (width + len(layout.terms) + 6 * n_states) + 4 * n_states * width**2
    check_memory(8.0 * cells, "The table of lagged values", REMEDY)
