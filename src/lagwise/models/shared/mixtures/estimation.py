"""Fit an MTD law: estimates from the rows that have every lag, and predictions for the others from all rows.

Where a state is missing, a lag that resembles it takes its place. That predicts well, but is no influence.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label
from lagwise.display.words import counted, joined, lags_text
from lagwise.errors import ConvergenceWarning, warn
from lagwise.models.shared.mixtures import likelihood
from lagwise.models.shared.mixtures.fitted import Estimate
from lagwise.models.shared.mixtures.mtd_law import (
    Mixture,
    smoothed,
    with_largest_independent_part,
    without_independent_part,
)
from lagwise.models.shared.mixtures.past_counts import Tally, rows_with, state_counts, tally_rows
from lagwise.models.shared.mixtures.rare_states import without_chance_effects
from lagwise.models.shared.mixtures.standard_errors import Errors, standard_errors
from lagwise.numerics.windows import CountedWindows

_ROWS_PER_PARAMETER = 2


class Form(NamedTuple):
    shared: bool
    independent: bool
    robust: bool


def _estimable(tally: Tally, n_states: int, shared: bool) -> int:
    """How many of the lags, nearest first, occur together in enough rows."""
    known = np.logical_and.accumulate(tally.pasts != HOLE, axis=1)
    count = known.shape[1]
    while count:
        wanted = _ROWS_PER_PARAMETER * likelihood.count_parameters(count, n_states, shared)
        rows = tally.counts @ known[:, count - 1]
        if rows > 0 and rows >= min(wanted, tally.counts.sum() / 10):
            break
        count -= 1
    return count


def _reported(mixture: Mixture, form: Form) -> Mixture:
    mixture = with_largest_independent_part(mixture)
    mixture = mixture if form.independent else without_independent_part(mixture)
    if form.shared and len(mixture.lags):  # a lag without weight has the common matrix too
        return replace(
            mixture, matrices=mixture.matrices[[int(mixture.weights.argmax())] * len(mixture.lags)]
        )
    return mixture


def _padded(mixture: Mixture, lags: list[int], shared: bool) -> Mixture:
    """With no weight on the further `lags`."""
    added, size = len(lags) - len(mixture.lags), len(mixture.shares)
    idle = mixture.matrices[0] if shared and len(mixture.lags) else mixture.shares
    return replace(
        mixture,
        lags=np.array(lags, dtype=np.int64),
        weights=np.pad(mixture.weights, (0, added)),
        matrices=np.concatenate([mixture.matrices, np.broadcast_to(idle, (added, size, size))]),
    )


def _errors_of_all(errors: Errors, idle: BoolArray, n_lags: int) -> Errors:
    """NaN for what was not estimated."""
    errors.effects[idle] = errors.matrices[idle] = np.nan
    padded = Errors.unknown(n_lags, idle.shape[1])
    for target, values in zip(padded, errors, strict=True):
        target[: len(values)] = values
    return padded


def estimate(
    data: Coded,
    rows: IntArray,
    lags: list[int],
    form: Form,
    search: likelihood.Search,
    labels: tuple[Label, ...],
) -> tuple[Estimate, float, list[str]]:
    """The fit, the highest log-likelihood of all the rows, and notes.

    A sequence's first row follows the marginal law, so the way that sequences start cannot bend the matrices.
    """
    weights, opening, notes = data.weights_of(rows), data.steps_before(rows) == 0, []
    shares = state_counts(data, rows) / weights.sum()
    whole = tally = tally_rows(data, rows[~opening], lags)
    best = overall = likelihood.maximise(tally, np.array(lags, dtype=np.int64), shares, form.shared, search)
    loglik = overall.loglik + weights[opening] @ np.log(shares[data.y[rows[opening]]])
    law = smoothed(with_largest_independent_part(overall.mixture), weights.sum(), form.shared)
    stand_in, own_law, rows, count = None, law, rows[~opening], len(lags)
    if (tally.pasts == HOLE).any():
        count = _estimable(tally, int(np.count_nonzero(shares)), form.shared)
        whole, rows = tally.first_columns(count).complete(), rows_with(data, rows, lags[:count])
        best = likelihood.maximise(whole, law.lags[:count], shares, form.shared, search)
        own_law = smoothed(with_largest_independent_part(best.mixture), whole.counts.sum(), form.shared)
        if count == len(lags):
            law, stand_in = replace(own_law, shares=law.shares), law
        else:
            notes.append(
                f"Not estimated, as too few rows have them and all nearer lags: {lags_text(lags[count:])}."
            )
        notes.append(
            f"The estimates rest on the {counted(round(whole.counts.sum(), 1), 'row')} with a state at every "
            f"lag{' estimated' * (count < len(lags))}. Rows that lack one help only to predict such rows."
        )
    if best.starts is not None:
        notes.append(best.starts.report())
    converged = bool(best.converged and overall.converged)
    if not converged:
        warn(
            f"EM was still climbing after {search.max_steps:,} steps. Use fewer lags, or raise max_iter in MTD.",
            ConvergenceWarning,
        )
    steady, idle = without_chance_effects(best.mixture, whole, form.shared)
    seen = np.isin(np.arange(len(shares)), whole.pasts) if idle.any() else False
    if rare := [labels[state] for state in np.flatnonzero(idle.any(axis=0) & seen).tolist()]:
        notes.append(
            f"Too rare to show an effect at some lags: {joined(rare, 6)}. There they are given the average row "
            "of the other states."
        )
    mixture = _reported(steady, form)
    clustered = form.robust and len(rows) and not isinstance(data, CountedWindows)
    errors, error_notes = standard_errors(
        whole, mixture, own_law, form.shared, (data, rows) if clustered else None
    )
    found = Estimate(
        _padded(mixture, lags, form.shared),
        law,
        _errors_of_all(errors, idle, len(lags)),
        form.shared,
        converged,
        stand_in,
        float(whole.counts.sum()),
        bool(clustered),
    )
    return found, float(loglik), notes + error_notes
