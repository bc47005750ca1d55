"""The multinomial logit on a dense design matrix: one weighted fit, in NumPy, with nothing to compile.

The probability of state k in row i is proportional to exp(offset[i, k] + design[i] @ coefficients[k]). The
outcomes may be observed states or fractional counts, such as the memberships of a mixture or the expected
transitions of a hidden chain. The fit is by `numerics.newton`.

Thousands of small fits on ranges of one design are the job of `numerics.logit_ranges`, which is compiled.
Large designs of indicators are the job of `numerics.term_logit`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lagwise.arrays import BoolArray, FloatArray
from lagwise.numerics.newton import MAX_STEPS, Quadratic, maximise

PRIOR_SCALE = 2.5
"""The prior deviation of an intercept, or of the slope on a standardised covariate. It is the scale that
Gelman, Jakulin, Pittau and Su propose in "A weakly informative default prior distribution for logistic and
other regression models"."""

_LOWEST_LOG_ODDS = -700.0  # exp() of it is still a normal double
_TOLERANCE = 1e-12  # the Newton decrement per unit of weight; the last step then leaves only rounding error
_CHUNK_CELLS = 1 << 17  # numbers in a temporary array, so that it stays in the processor's cache


def softmax(log_odds: FloatArray) -> FloatArray:
    """Turn (states - 1, rows) log-odds against state 0 into (states, rows) probabilities, all above 0."""
    probabilities = np.concatenate([np.zeros((1, log_odds.shape[1])), log_odds])
    probabilities -= probabilities.max(axis=0)
    np.exp(np.maximum(probabilities, _LOWEST_LOG_ODDS, out=probabilities), out=probabilities)
    probabilities /= probabilities.sum(axis=0)
    return probabilities


def symmetric_precision(n_states: int) -> FloatArray:
    """The precision matrix 2 (I - 1 1' / n_states) of the log-odds of all other states against one.

    It comes from independent normal priors, of variance 1/2, on every state's own coefficient. So the
    log-odds between any two states have variance 1, and it does not matter which state is the reference.
    """
    return 2 * (np.eye(n_states - 1) - 1 / n_states)


def log_probabilities(
    design: FloatArray,
    coefficients: FloatArray,
    allowed: BoolArray | None = None,
    offsets: FloatArray | None = None,
) -> FloatArray:
    """The (rows, states) log probabilities, which are minus infinity for a state that is not allowed.

    `design` is (rows, columns) and `coefficients` is (states, columns). `allowed` is (states,) or
    (rows, states), and must allow some state in every row. `offsets` is (rows, states).
    """
    logits = (coefficients @ design.T).T  # each state's rows are contiguous, so sums over states are quick
    if offsets is not None:
        logits += offsets
    if allowed is not None:
        np.copyto(logits, -np.inf, where=~allowed)
    logits -= logits.max(axis=1, keepdims=True)
    logits -= np.log(np.exp(logits).sum(axis=1, keepdims=True))
    return logits


def logit_information(design: FloatArray, probabilities: FloatArray, weights: FloatArray) -> FloatArray:
    """Minus the Hessian of the log-likelihood: the sum over rows of weight (diag(p) - p p') ⊗ x x'.

    `probabilities` is (rows, states) and may leave states out, such as the reference. The result is square,
    in the order of the flattened (states, columns) coefficients of the states that are given.
    """
    n_states, n_columns = probabilities.shape[1], design.shape[1]
    size = n_states * n_columns
    information, blocks = np.zeros((size, size)), np.zeros((n_states, n_columns, n_columns))
    chunk = max(256, _CHUNK_CELLS // max(size, 1))
    for first in range(0, len(design), chunk):
        rows = slice(first, first + chunk)
        columns, chances = design[rows].T * np.sqrt(weights[rows]), probabilities[rows].T
        products = chances[:, None, :] * columns
        if n_states > 1:
            flat = products.reshape(size, columns.shape[1])
            information -= flat @ flat.T
        # Forming p (1 - p) row by row keeps the digits that p - p^2 would lose in sums where p is near 1.
        blocks += (products * (1 - chances)[:, None, :]) @ columns.T
    states = np.arange(n_states)
    information.reshape(n_states, n_columns, n_states, n_columns)[states, :, states, :] = blocks
    return information


@dataclass(frozen=True, eq=False)
class MultinomialLogit:
    """A fitted multinomial logit.

    Attributes
    ----------
    coefficients
        (states, columns) log-odds against the reference state. They are 0 for the reference itself, and for
        a state that no row allows.
    free
        (states,): the states whose coefficients were estimated. `information` and `scores` are in the order
        of `coefficients[free].ravel()`.
    information
        Minus the Hessian of the log posterior, which includes the prior's precision.
    loglik
        The weighted log-likelihood, without the prior.
    converged
        Whether Newton's method converged. Under separation and without a prior, that means that `loglik` has
        reached its supremum, while some coefficients are merely large.
    probabilities
        (rows, states), as fitted.
    residuals
        (rows, states): the weighted counts less their fitted values.
    """

    coefficients: FloatArray
    free: BoolArray
    information: FloatArray
    loglik: float
    converged: bool
    probabilities: FloatArray
    residuals: FloatArray

    def scores(self, design: FloatArray) -> FloatArray:
        """(rows, free coefficients): each row's weighted gradient of the log-likelihood, on the fitted design."""
        products = self.residuals[:, self.free, None] * design[:, None, :]
        return products.reshape(len(design), len(self.information))


def _weighted_counts(outcomes: NDArray[Any], n_states: int, weights: FloatArray | None) -> FloatArray:
    """(rows, states) counts, from codes or from counts."""
    if outcomes.ndim == 1:
        outcomes = (np.arange(n_states)[:, None] == outcomes).T
    counts = np.asfortranarray(outcomes, dtype=np.float64)
    return counts if weights is None else counts * weights[:, None]


def fit_multinomial_logit(
    design: FloatArray,
    outcomes: NDArray[Any],
    n_states: int,
    *,
    weights: FloatArray | None = None,
    allowed: BoolArray | None = None,
    offsets: FloatArray | None = None,
    reference: int = 0,
    prior_precision: FloatArray | float = 0.0,
    start: FloatArray | None = None,
    max_steps: int = MAX_STEPS,
) -> MultinomialLogit:
    """Maximise the weighted log-likelihood, plus the log density of a normal prior about 0.

    Parameters
    ----------
    design
        (rows, columns), with a column of ones if an intercept is wanted. Columns should be of similar size,
        as standardised ones are. They may be collinear, and `information` is then singular.
    outcomes
        (rows,) codes of the observed states, or (rows, states) counts, which may be fractions.
    n_states
        The number of states.
    weights
        (rows,) multipliers of the counts.
    allowed
        (states,) or (rows, states): the outcomes that can occur. The others have probability 0, and counts
        of them are ignored.
    offsets
        (rows, states) known terms of the logits.
    reference
        The state whose coefficients are 0. If no row allows it, the first allowed state takes its place.
    prior_precision
        One number, or one per column: 1 / variance of the column's log-odds between any two states (see
        `symmetric_precision`). With 0 the fit is by maximum likelihood. A (states, columns) array
        instead gives each log-odds against the reference an independent prior.
    start
        (states, columns) coefficients to start from, against any reference. By default 0.
    max_steps
        The most Newton steps. Every step raises the objective, so one is enough within an EM algorithm.

    Returns
    -------
    MultinomialLogit
    """
    n_columns = design.shape[1]
    counts, free = _weighted_counts(outcomes, n_states, weights), np.ones(n_states, dtype=bool)
    if allowed is not None:
        counts = counts * allowed
        free &= np.atleast_2d(allowed).any(axis=0)
        if not free[reference]:
            reference = int(free.argmax())
    free[reference] = False
    totals, occurred = counts.sum(axis=1), counts > 0
    if np.ndim(prior_precision) == 2:
        prior = np.diag(np.asarray(prior_precision)[free].ravel())
    else:
        by_column = np.diag(np.broadcast_to(prior_precision, n_columns))
        prior = np.kron(symmetric_precision(int(free.sum()) + 1), by_column)

    def coefficients_at(point: FloatArray) -> FloatArray:
        coefficients = np.zeros((n_states, n_columns))
        coefficients[free] = point.reshape(coefficients[free].shape)
        return coefficients

    def predict(point: FloatArray) -> tuple[float, FloatArray]:
        logs = log_probabilities(design, coefficients_at(point), allowed, offsets)
        return float((counts * np.where(occurred, logs, 0.0)).sum()), np.exp(logs)

    def expand(point: FloatArray) -> Quadratic:
        loglik, probabilities = predict(point)
        gradient = (counts - totals[:, None] * probabilities)[:, free].T @ design
        information = logit_information(design, probabilities[:, free], totals)
        pull = prior @ point
        return Quadratic(loglik - float(point @ pull) / 2, gradient.ravel() - pull, information + prior)

    first = np.zeros(len(prior)) if start is None else (start - start[reference])[free].ravel()
    optimum = maximise(expand, first, tolerance=_TOLERANCE * float(totals.sum()), max_steps=max_steps)
    loglik, probabilities = predict(optimum.point)
    return MultinomialLogit(
        coefficients=coefficients_at(optimum.point),
        free=free,
        information=optimum.expansion.information,
        loglik=loglik,
        converged=optimum.converged,
        probabilities=probabilities,
        residuals=counts - totals[:, None] * probabilities,
    )


RUNAWAY_ERROR = 50.0
"""A standard error that only separation gives, for a coefficient of a standardised column. The information then
equals that of 1 / 2,500 of an event."""


def runaway_part(covariance: FloatArray) -> FloatArray:
    """The part of a maximum-likelihood covariance that lies along the directions in which the estimates ran off.

    A contrast c of the coefficients has a finite estimate if c' (this part) c is near 0. Otherwise that is
    hundreds or more, so callers compare it with 1. There may be leading axes.
    """
    variances, directions = np.linalg.eigh(covariance)
    variances = np.where(variances > RUNAWAY_ERROR**2, variances, 0.0)
    return directions * variances[..., None, :] @ directions.swapaxes(-1, -2)
