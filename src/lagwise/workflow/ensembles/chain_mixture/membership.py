"""The probability of each group before any state is seen: a multinomial logit on the static covariates.

Coefficients are (groups, 1 + features), intercepts first. The logit itself is `numerics.logit`.
"""

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.numerics.logit import fit_multinomial_logit, log_probabilities

RIDGE = 0.01
"""The prior precision of each group's standardised slopes. It keeps them finite under separation."""

_LOWEST_LOG_RATIO = -500.0  # keeps every membership above zero


def design_at(data: Coded, rows: IntArray) -> FloatArray:
    """Return the (rows, 1 + static features) design. A missing value is taken at its mean."""
    static = np.flatnonzero([column.role == "static" for column in data.columns])
    features = data.features[static[:, None], rows]
    return np.vstack([np.ones(len(rows)), np.nan_to_num(features)]).T


def design_of_sequences(data: Coded) -> FloatArray:
    """Return `design_at` for each sequence."""
    return design_at(data, np.minimum(data.offsets[:-1], data.n_rows - 1))


def normalised(logs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """From (groups, n) logs, return probabilities in proportion to exp(logs), and the log of each total."""
    top = logs.max(axis=0)
    shares = np.exp(np.maximum(logs - top, _LOWEST_LOG_RATIO))
    totals = shares.sum(axis=0)
    return shares / totals, top + np.log(totals)


def log_priors(coefficients: FloatArray, design: FloatArray) -> FloatArray:
    """Return the (groups, sequences) log-probabilities of the groups, or (groups, 1) if there are no slopes."""
    if coefficients.shape[1] == 1:
        return coefficients - normalised(coefficients)[1]
    return log_probabilities(design, coefficients).T


def penalty(coefficients: FloatArray) -> float:
    """Return minus the log prior density of the slopes, up to a constant.

    Adding one number to every group's slope changes no probability, so the slopes are measured from their mean.
    """
    slopes = coefficients[:, 1:]
    return RIDGE / 2 * float(((slopes - slopes.mean(axis=0)) ** 2).sum()) if slopes.size else 0.0


def improved(coefficients: FloatArray | None, design: FloatArray, masses: FloatArray) -> FloatArray:
    """Take one Newton step towards the logit that fits `masses`, the (groups, sequences) weighted memberships.

    Without `coefficients` it starts from the groups' shares, which are the answer if there are no slopes.
    """
    if coefficients is None or design.shape[1] == 1:
        coefficients = np.zeros((len(masses), design.shape[1]))
        coefficients[:, 0] = np.log(masses.sum(axis=1) + np.finfo(np.float64).tiny)
    if design.shape[1] == 1:
        return coefficients
    # The shared logit puts its prior on the difference of two groups, which has twice the variance.
    precision = np.append(0.0, np.full(design.shape[1] - 1, RIDGE / 2))
    return fit_multinomial_logit(
        design, masses.T, len(masses), prior_precision=precision, start=coefficients, max_steps=1
    ).coefficients
