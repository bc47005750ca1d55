"""Fit an MTD model on given lags, from the choice of rows to standard errors and notes.

Where some rows lack a lag, there are two fits. The estimates come from the rows that have every lag. A second fit,
to all rows, predicts the others: in it a lag that resembles a missing one takes its place, which predicts well but
would be mistaken for influence. `MTD` and `SparseMTD` both call `estimate_mtd`.

`Windows` are the distinct (windows, lags) `pasts` with their next `states`, and the `weights` that count them.
`shares` is the marginal distribution of the states. A `FittedMTD` keeps the parameters to report, the smoothed
`predictor`, and the `stand_in` that predicts after a past which lacks a lag.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label
from lagwise.display.words import counted, joined, lags_text
from lagwise.errors import ConvergenceWarning, warn
from lagwise.models.shared.mixtures.fitted import FittedMTD
from lagwise.models.shared.mixtures.likelihood import EMOptions, count_parameters, maximise_likelihood
from lagwise.models.shared.mixtures.parameters import (
    MTDParameters,
    smoothed,
    with_largest_independent_part,
    without_independent_part,
)
from lagwise.models.shared.mixtures.rare_states import without_chance_effects
from lagwise.models.shared.mixtures.rows import rows_with, state_counts
from lagwise.models.shared.mixtures.standard_errors import MTDErrors, standard_errors
from lagwise.numerics.windows import CountedWindows, Windows, windows_of_rows

# A lag is estimated if the rows that have it are this many per parameter, or this share of all rows. With fewer,
# one far lag would leave the nearer ones to rest on a handful of rows.
_ROWS_PER_PARAMETER = 2
_ENOUGH_SHARE = 0.1


class MTDForm(NamedTuple):
    """What to estimate and report."""

    shared: bool  # one matrix for all lags
    independent: bool  # report an independent component
    robust: bool  # cluster the standard errors


def _n_estimable(windows: Windows, n_states: int, shared: bool) -> int:
    """Return how many of the lags, nearest first, occur together in enough rows."""
    known = np.logical_and.accumulate(windows.pasts != HOLE, axis=1)
    for n_lags in range(known.shape[1], 0, -1):
        wanted = _ROWS_PER_PARAMETER * count_parameters(n_lags, n_states, shared)
        n_rows = windows.weights @ known[:, n_lags - 1]
        if n_rows > 0 and n_rows >= min(wanted, _ENOUGH_SHARE * windows.weights.sum()):
            return n_lags
    return 0


def _in_reported_form(parameters: MTDParameters, form: MTDForm) -> MTDParameters:
    parameters = with_largest_independent_part(parameters)
    if not form.independent:
        parameters = without_independent_part(parameters)
    if form.shared and len(parameters.lags):  # a lag without weight has the common matrix too
        common = parameters.matrices[parameters.weights.argmax()]
        return replace(parameters, matrices=np.tile(common, (len(parameters.lags), 1, 1)))
    return parameters


def _on_all_lags(parameters: MTDParameters, lags: list[int], shared: bool) -> MTDParameters:
    """Add the further of `lags`, which were not estimated, with no weight."""
    added, size = len(lags) - len(parameters.lags), len(parameters.shares)
    filler = parameters.matrices[0] if shared and len(parameters.lags) else parameters.shares
    return replace(
        parameters,
        lags=np.array(lags, dtype=np.int64),
        weights=np.pad(parameters.weights, (0, added)),
        matrices=np.concatenate([parameters.matrices, np.broadcast_to(filler, (added, size, size))]),
    )


def _errors_on_all_lags(errors: MTDErrors, averaged: BoolArray, n_lags: int) -> MTDErrors:
    """Give NaN to the lags that were not estimated, and to the rows that were `averaged` as too rare."""
    errors.effects[averaged] = errors.matrices[averaged] = np.nan
    padded = MTDErrors.unknown(n_lags, averaged.shape[1])
    for target, values in zip(padded, errors, strict=True):
        target[: len(values)] = values
    return padded


def _notes_on_missing_lags(n_rows: float, left_out: list[int]) -> list[str]:
    notes, which = [], "every lag"
    if left_out:
        notes.append(f"Not estimated, as too few rows have them and all nearer lags: {lags_text(left_out)}.")
        which = "every lag estimated"
    return [
        *notes,
        f"The estimates rest on the {counted(round(n_rows, 1), 'row')} with a state at {which}. Rows that lack "
        "one help only to predict such rows.",
    ]


def _notes_on_rare_states(averaged: BoolArray, windows: Windows, labels: tuple[Label, ...]) -> list[str]:
    rare = np.flatnonzero(averaged.any(axis=0))
    if len(rare):
        rare = rare[np.isin(rare, windows.pasts)]
    if not len(rare):
        return []
    return [
        f"Too rare to show an effect at some lags: {joined([labels[state] for state in rare], 6)}. There they "
        "are given the average row of the other states."
    ]


def estimate_mtd(
    data: Coded, rows: IntArray, lags: list[int], form: MTDForm, options: EMOptions, labels: tuple[Label, ...]
) -> tuple[FittedMTD, float, list[str]]:
    """Return the fit, the highest log-likelihood of all the `rows`, and notes for the summary.

    A sequence's first row follows the marginal distribution, so how sequences start cannot bend the matrices.
    """
    notes = []
    weights, is_first = data.weights_of(rows), data.steps_before(rows) == 0
    shares = state_counts(data, rows) / weights.sum()
    first_rows, rows = rows[is_first], rows[~is_first]
    windows = windows_of_rows(data, rows, lags)
    # `overall` is the fit to all rows, and `best` the one that is reported. They differ only if some lack a lag.
    best = overall = maximise_likelihood(windows, np.array(lags, np.int64), shares, form.shared, options)
    loglik = overall.loglik + weights[is_first] @ np.log(shares[data.y[first_rows]])
    predictor = best_smoothed = smoothed(overall.parameters, weights.sum(), form.shared)
    stand_in = None
    if (windows.pasts == HOLE).any():
        n_lags = _n_estimable(windows, int(np.count_nonzero(shares)), form.shared)
        windows, rows = windows.first_lags(n_lags).complete(), rows_with(data, rows, lags[:n_lags])
        best = maximise_likelihood(windows, predictor.lags[:n_lags], shares, form.shared, options)
        best_smoothed = smoothed(best.parameters, windows.weights.sum(), form.shared)
        if n_lags == len(lags):
            predictor, stand_in = replace(best_smoothed, shares=predictor.shares), predictor
        notes += _notes_on_missing_lags(windows.weights.sum(), lags[n_lags:])
    if best.starts is not None:
        notes.append(best.starts.report())
    converged = bool(best.converged and overall.converged)
    if not converged:
        warn(
            f"EM was still climbing after {options.max_steps:,} steps. Use fewer lags, or raise max_iter in MTD.",
            ConvergenceWarning,
        )
    steadied, averaged = without_chance_effects(best.parameters, windows, form.shared)
    reported = _in_reported_form(steadied, form)
    # Data that come only as counts of windows have lost their order, so they have no clusters.
    robust = form.robust and len(rows) > 0 and not isinstance(data, CountedWindows)
    errors, error_notes = standard_errors(
        windows, reported, best_smoothed, form.shared, (data, rows) if robust else None
    )
    fitted = FittedMTD(
        reported=_on_all_lags(reported, lags, form.shared),
        predictor=predictor,
        errors=_errors_on_all_lags(errors, averaged, len(lags)),
        shared=form.shared,
        converged=converged,
        stand_in=stand_in,
        n_whole=float(windows.weights.sum()),
        robust=robust,
    )
    return fitted, float(loglik), notes + _notes_on_rare_states(averaged, windows, labels) + error_notes
