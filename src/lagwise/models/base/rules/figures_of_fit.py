"""The parameter count and the likelihood of a fit, once the rules are laid over it.

A family counts parameters for pasts that cannot occur, and gives probability to transitions that cannot happen.
The base estimator corrects both here, so that AIC and BIC can be compared between families.
A `Fit` holds the family's own figures: `loglik`, `n_params`, its `lags`, and `n_obs`, the weight of the rows fitted.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label, match_labels
from lagwise.models.base.batches import Predictor, at_observed, joint_logs
from lagwise.models.base.records import Fit
from lagwise.models.base.rules.transitions import Rules, SeriesRules

_LARGEST_LOG_COUNT = 500  # the log of a number of pasts; not far beyond it, a float overflows


def _free_cells(rules: SeriesRules, lags: Sequence[int]) -> float:
    """Count the parameters of a full table on `lags`, over the pasts and transitions that can occur.

    The pasts are built up from the oldest lag, counting how many end in each state. None may hold an absorbing
    state, nor a forbidden transition between neighbouring lags.
    """
    # `alive` is 1 for a state that can be left. The last entry of `is_absorbing` is for HOLE.
    alive = (~rules.is_absorbing[:-1]).astype(np.float64)
    sources, targets = np.array(rules.forbidden, dtype=np.int64).reshape(-1, 2).T
    pasts = alive  # how many end in each state
    for older, newer in pairwise(sorted(lags, reverse=True)):
        lost = np.bincount(targets, pasts[sources], rules.n_states) if older == newer + 1 else 0
        pasts = alive * (pasts.sum() - lost)
    # The rules limit the next state only where the table reads lag 1.
    if 1 in lags:
        return float(pasts @ (rules.n_allowed() - 1))
    return float(pasts.sum() * (rules.n_states - 1))


def _context_cells(rules: SeriesRules, contexts: list[list[int]]) -> float:
    """Count as `_free_cells` does, for a table with one row per context. A context lists its oldest state first."""
    # How many states may follow each state. Any may follow HOLE, which is -1 and so reads the appended entry.
    choices, forbidden = np.append(rules.n_allowed(), rules.n_states), set(rules.forbidden)
    total = 0
    for context in contexts:
        if forbidden.isdisjoint(pairwise(context)) and not rules.is_absorbing[context].any():
            last = context[-1] if context else HOLE
            total += choices[last] - 1
    return float(total)


def free_parameters(
    rules: SeriesRules, fit: Fit, contexts: Sequence[Any] | None, labels: Sequence[Label] = ()
) -> float:
    """Cap the parameters of a model without covariates at the free cells of the table of its possible pasts.

    The table has a row for each of `contexts`, given in `labels`, or else for each past on the fit's lags.
    """
    if contexts is not None:
        codes = iter(match_labels([state for context in contexts for state in context], labels))
        return min(
            fit.n_params, _context_cells(rules, [[next(codes) for _ in context] for context in contexts])
        )
    if not fit.lags or len(fit.lags) * math.log(rules.n_states) > _LARGEST_LOG_COUNT:
        return fit.n_params
    free, full = _free_cells(rules, fit.lags), float(rules.n_states) ** len(fit.lags) * (rules.n_states - 1)
    # Parameters beyond those of the full table are for pasts that a hole or the start cuts short, and they all stay.
    return min(fit.n_params, free + max(fit.n_params - full, 0))


def _fitted_rows(data: Coded, n_obs: float) -> IntArray:
    """Recover the rows that a family fitted, from their total weight `n_obs`.

    They are the rows with a state and at least some length of unbroken past. The length is the one at which
    their weight comes nearest to `n_obs`.
    """
    rows, holes = np.flatnonzero(data.fitting_rows(depth=0, initial="use").mask), np.append(-1, data.holes())
    # Each row's unbroken past reaches back to the start of its sequence or to the last hole, whichever is nearer.
    past = np.minimum(data.steps_before(rows), rows - holes[np.searchsorted(holes, rows) - 1] - 1)
    # Entry k is the weight of the rows whose unbroken past is at least k long.
    with_at_least = np.bincount(past, data.weights_of(rows))[::-1].cumsum()[::-1]
    return rows[past >= np.abs(with_at_least - n_obs).argmin()]


def ruled_loglik(rules: Rules, fit: Fit, data: Coded, predict: Predictor) -> float:
    """Return the log-likelihood, with what the family gave to forbidden transitions handed back to the others.

    A table of frequencies gives them nothing, though its smoothed predictions do. So the gain counts only as
    far as the predictions under the rules beat the family's own figure.
    """

    def ruled(data: Coded, rows: IntArray) -> FloatArray:
        probabilities = np.array(predict(data, rows))
        rules.restrict(probabilities, data, rows, leak=0.0)
        return probabilities

    rows = _fitted_rows(data, fit.n_obs)
    weights = data.weights_of(rows)
    weights = weights * (fit.n_obs / weights.sum())
    before, after = (
        float(weights @ joint_logs(at_observed(one, data, rows), data, rows)) for one in (predict, ruled)
    )
    if not math.isfinite(before + after):
        return fit.loglik
    # `before` and `after` are the log-likelihoods of the predictions without the rules and with them.
    return fit.loglik + max(0.0, min(after - before, after - fit.loglik))
