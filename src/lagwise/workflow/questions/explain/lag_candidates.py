"""Lags worth a fit: those that line up with what a submodel leaves unexplained, and those of a context tree."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import fft, sparse

from lagwise.arrays import FloatArray, IntArray
from lagwise.errors import silenced
from lagwise.models.additive.terms import cell_of
from lagwise.models.base.protocol import fit_coded
from lagwise.workflow.questions.explain.submodels import Parts, Submodels, lags_in

NEAR_LAGS = 10
_MOST_CELLS = 4096
_MOST_SCREENED_STATES = 8  # the commonest; the rest add noise and work
_PROMISING = 2.5  # as a z-score


def _z_score(squares: Any, df: Any) -> FloatArray:
    """Wilson and Hilferty's normal form of a chi-square."""
    df = np.maximum(df, 1)
    return (np.cbrt(squares / df) - 1 + 2 / (9 * df)) * np.sqrt(4.5 * df)


def _by_cell(cells: IntArray, moments: FloatArray) -> float:
    """How far the residuals are from cancelling within each cell. `moments` has them, then their variances."""
    n_rows = len(cells)
    members = sparse.csc_array((np.ones(n_rows), cells + 1, np.arange(n_rows + 1)), (cells.max() + 2, n_rows))
    sums, spreads = np.hsplit((members @ moments)[1:], 2)
    informed = spreads > 0.5
    squares = (sums[informed] ** 2 / spreads[informed]).sum()
    return float(_z_score(squares, np.count_nonzero(informed)))


def _every_lag(models: Submodels, residuals: FloatArray, variances: FloatArray) -> FloatArray:
    """A z-score for each lag from 0, by FFT: of the whole table by past state, or of its diagonal."""
    data, reach = models.data, models.max_lag
    gaps = np.repeat(np.arange(len(data.offsets) - 1), np.diff(data.offsets)) * reach  # so no lag crosses
    places = np.arange(data.n_rows) + gaps
    size = fft.next_fast_len(int(places[-1]) + reach + 1, real=True)
    states = np.argsort(-models.reader.shares, kind="stable")[:_MOST_SCREENED_STATES]

    def spectra(lines: FloatArray, at: IntArray) -> FloatArray:
        spread = np.zeros((len(lines), size))
        spread[:, at] = lines
        return fft.rfft(spread)

    pasts = spectra(data.y == states[:, None], places).conj()
    transforms = [spectra(part[states], places[models.positions]) for part in (residuals, variances)]
    sums, spreads = (
        np.array([fft.irfft(part * past, size)[:, : reach + 1] for past in pasts]) for part in transforms
    )
    informed = spreads > 0.5
    table = _z_score(
        (informed * sums**2 / np.maximum(spreads, 0.5)).sum(axis=(0, 1)), informed.sum(axis=(0, 1))
    )
    return np.maximum(table, np.abs(np.trace(sums)) / np.sqrt(np.maximum(np.trace(spreads), 1)))


def proposals(models: Submodels, parts: Parts, banned: Parts) -> list[Parts]:
    """The best few lags to add, alone or as a pair that acts only together."""
    laws, (y, weights, n_states) = models.fit(parts).probabilities.T, models.rows
    residuals, variances = weights * ((y == np.arange(n_states)[:, None]) - laws), weights * laws * (1 - laws)
    chosen, unfree = lags_in(parts), parts | banned
    near = [lag for lag in range(2, min(NEAR_LAGS, models.max_lag) + 1) if lag not in unfree]
    inputs, moments = models.inputs_at([*near, *chosen]), np.vstack([residuals, variances]).T.copy()

    def best_of(*sets: list[int]) -> float:
        small = [lags for lags in sets if n_states ** len(lags) <= _MOST_CELLS]
        return max((_by_cell(cell_of(lags, inputs), moments) for lags in small), default=0.0)

    singles = {lag: best_of([lag], [1, lag], *([[1, *chosen, lag]] if chosen else [])) for lag in near}
    ranked = sorted(singles, key=lambda lag: -singles[lag])
    # The nearest free lag is always tried: the lags before it hide much of its effect from this screen.
    found = [
        {lag}
        for lag in dict.fromkeys([*near[:1], *(lag for lag in ranked[:2] if singles[lag] > _PROMISING - 1.5)])
    ]
    if models.max_lag > 1:
        scores = _every_lag(models, residuals, variances)
        scores[[0, 1, *(lag for lag in lags_in(unfree) if lag < len(scores))]] = -np.inf
        found += [{int(lag)} for lag in np.argsort(-scores)[:2] if scores[lag] > _PROMISING]
    if n_states <= _MOST_SCREENED_STATES and len(near) > 1:
        pairs = {pair: best_of(list(pair)) for pair in combinations(near, 2)}
        pair = max(pairs, key=pairs.__getitem__)
        found += [set(pair)] * (pairs[pair] > max(_PROMISING + 1, *singles.values()))
    return list(dict.fromkeys(map(frozenset, found)))


def tree_lags(models: Submodels) -> Parts:
    """Those of a Bayesian context tree, which finds lags that matter after a few pasts only."""
    from lagwise.data.coding.schema import Schema
    from lagwise.models.context_tree.estimator import ContextTree

    if models.max_lag < 2:
        return frozenset()
    tree = ContextTree(max_depth=min(NEAR_LAGS, models.max_lag), n_jobs=1)
    schema = Schema.declare(list(range(models.reader.n_states)))
    with silenced():
        fit = fit_coded(tree, replace(models.data, values=models.data.values[:0], codings=()), schema).result
    return frozenset(int(lag) for lag in fit.lags if lag > 1)
