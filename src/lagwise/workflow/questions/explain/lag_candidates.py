"""Propose the lags that are worth a fit, out of up to thousands, for the search of `explain`.

Most are those that line up with the residuals of the current submodel, by a quick score test. A context tree adds
the lags that matter after a few pasts only. The tests only have to rank lags: the evidence decides.

A submodel is a set of parts, in which a lag is an integer. `Submodels` fits it to its `rows` of the data. A row's
residual for a state is its weight times (1 if that state came next, else 0, less the fitted probability p), and the
variance of that is taken as weight * p (1 - p). Where a lag is idle, the residuals after each of its states sum to 0.

`models.observed` is the rows' states, their weights and the number of states. `cell_of(lags, inputs)` numbers each
row's combination of the states at those lags, or is HOLE if one is missing.
"""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import fft, sparse

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.schema import Schema
from lagwise.errors import silenced
from lagwise.models.additive.terms.memory import cell_of
from lagwise.models.base.protocol import fit_coded
from lagwise.models.context_tree.estimator import ContextTree
from lagwise.workflow.questions.explain.parts import Parts, lags_in
from lagwise.workflow.questions.explain.submodels import Submodels

NEAR_LAGS = 10
"""Lags up to this one are also tested jointly with others, which costs a pass over the rows for each."""

_MOST_CELLS = 4096  # of a joint table that is tested; `terms` fits none larger
_MOST_SCREENED_STATES = 8  # the commonest; the rest add noise and work
_LEAST_VARIANCE = 0.5  # of a cell's sum of residuals, below which it is far from normal
# The z-scores that earn a fit. They rise with the number of candidates, and so with the best score by chance.
_NEAR_BAR, _FAR_BAR, _PAIR_BAR = 1.0, 2.5, 3.5


def _z_score(chi_square: Any, df: Any) -> FloatArray:
    """Put a chi-square statistic on the normal scale, by the cube root of Wilson and Hilferty."""
    df = np.maximum(df, 1)
    return (np.cbrt(chi_square / df) - 1 + 2 / (9 * df)) * np.sqrt(4.5 * df)


def _score_by_cell(cells: IntArray, moments: FloatArray) -> float:
    """Return a z-score for the residuals not cancelling within each cell. A row's cell may be HOLE.

    `moments` is (rows, 2 x states): the residuals, and then their variances.
    """
    n_rows = len(cells)
    # A (1 + cells, rows) indicator matrix, whose product sums by cell. Its first row is for HOLE, and is dropped.
    members = sparse.csc_array((np.ones(n_rows), cells + 1, np.arange(n_rows + 1)), (cells.max() + 2, n_rows))
    sums, variances = np.hsplit((members @ moments)[1:], 2)
    informed = variances > _LEAST_VARIANCE
    return float(_z_score((sums[informed] ** 2 / variances[informed]).sum(), np.count_nonzero(informed)))


def _score_every_lag(models: Submodels, residuals: FloatArray, variances: FloatArray) -> FloatArray:
    """Return a z-score for each lag from 0 to `max_lag`, from the (states, rows) residuals and their variances.

    The sums of the residuals by past state are cross-correlations, so one FFT gives them at all lags. The score is
    that of the whole table or, if it is higher, that of its diagonal: the effect on returning to the same state.
    """
    data, max_lag = models.data, models.max_lag
    # Sequences are laid `max_lag` apart, so that no lag reaches from one into another.
    sequence_of_row = np.repeat(np.arange(len(data.offsets) - 1), np.diff(data.offsets))
    places = np.arange(data.n_rows) + max_lag * sequence_of_row
    size = fft.next_fast_len(int(places[-1]) + max_lag + 1, real=True)
    states = np.argsort(-models.reader.shares, kind="stable")[:_MOST_SCREENED_STATES]

    def spectra(series: FloatArray, at: IntArray) -> FloatArray:
        """Return the Fourier transforms of (k, rows) series that are laid `at` these places, with zeros between."""
        padded = np.zeros((len(series), size))
        padded[:, at] = series
        return fft.rfft(padded)

    pasts = spectra(data.y == states[:, None], places).conj()

    def summed_by_past(by_row: FloatArray) -> FloatArray:
        """Return (past states, next states, lags)."""
        own = spectra(by_row[states], places[models.rows])
        return np.array([fft.irfft(own * past, size)[:, : max_lag + 1] for past in pasts])

    sums, sum_variances = summed_by_past(residuals), summed_by_past(variances)
    informed = sum_variances > _LEAST_VARIANCE
    chi_squares = (informed * sums**2 / np.maximum(sum_variances, _LEAST_VARIANCE)).sum(axis=(0, 1))
    of_diagonal = np.abs(np.trace(sums)) / np.sqrt(np.maximum(np.trace(sum_variances), 1))
    return np.maximum(_z_score(chi_squares, informed.sum(axis=(0, 1))), of_diagonal)


def proposals(models: Submodels, parts: Parts, banned: Parts) -> list[Parts]:
    """Return the few best lags to add to a submodel, each alone or as a pair that acts only together."""
    probabilities, (y, weights, n_states) = models.fit(parts).probabilities.T, models.observed
    residuals = weights * ((y == np.arange(n_states)[:, None]) - probabilities)
    variances = weights * probabilities * (1 - probabilities)
    chosen, taken = lags_in(parts), lags_in(parts | banned)
    near = [lag for lag in range(2, min(NEAR_LAGS, models.max_lag) + 1) if lag not in taken]
    inputs, moments = models.inputs_at([*near, *chosen]), np.vstack([residuals, variances]).T.copy()

    def best_score(*tables: tuple[int, ...]) -> float:
        """Score the joint tables of several sets of lags, and return the highest."""
        small = {lags for lags in tables if n_states ** len(lags) <= _MOST_CELLS}
        return max((_score_by_cell(cell_of(lags, inputs), moments) for lags in small), default=0.0)

    # Each near lag is tested alone, with the last state, and with all the lags chosen so far.
    singles = {lag: best_score((lag,), (1, lag), (1, *chosen, lag)) for lag in near}
    # The nearest lag is always tried, as the lags before it hide much of its effect from the test.
    found = [{lag} for lag in near[:1]]
    found += [{lag} for lag in sorted(near, key=lambda lag: -singles[lag])[:2] if singles[lag] > _NEAR_BAR]
    if models.max_lag > 1:
        scores = _score_every_lag(models, residuals, variances)
        scores[[0, 1, *(lag for lag in taken if lag < len(scores))]] = -np.inf
        found += [{int(lag)} for lag in np.argsort(-scores)[:2] if scores[lag] > _FAR_BAR]
    if n_states <= _MOST_SCREENED_STATES and len(near) > 1:
        pairs = {pair: best_score(pair) for pair in combinations(near, 2)}
        best_pair = max(pairs, key=pairs.__getitem__)
        if pairs[best_pair] > max(_PAIR_BAR, *singles.values()):
            found.append(set(best_pair))
    return list(dict.fromkeys(map(frozenset, found)))  # without repeats, in order


def tree_lags(models: Submodels) -> list[int]:
    """Return the lags beyond the first that a Bayesian context tree reads."""
    if models.max_lag < 2:
        return []
    tree = ContextTree(max_depth=min(NEAR_LAGS, models.max_lag), n_jobs=1)
    without_covariates = replace(models.data, values=models.data.values[:0], codings=())
    with silenced():
        fitted = fit_coded(tree, without_covariates, Schema.declare(list(range(models.reader.n_states))))
    return [lag for lag in fitted.result.lags if lag > 1]
