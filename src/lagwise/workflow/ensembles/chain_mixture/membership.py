"""The probability of each group before any state is seen: a multinomial logit on static covariates."""

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded

_RIDGE = 0.01  # on standardised slopes; it keeps them finite where a covariate separates the groups
_MOST_HALVINGS = 20


def design_at(data: Coded, rows: IntArray) -> FloatArray:
    """(1 + static features, rows). A missing value is taken at its mean."""
    static = np.flatnonzero([column.role == "static" for column in data.columns])
    features = data.features[static[:, None], rows]
    return np.vstack([np.ones(len(rows)), np.nan_to_num(features)])


def normalised(logs: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For (groups, n): probabilities in proportion to exp(logs), and the log of each column's total."""
    top = logs.max(axis=0)
    shares = np.exp(np.maximum(logs - top, -500.0))
    totals = shares.sum(axis=0)
    return shares / totals, top + np.log(totals)


def log_priors(coefficients: FloatArray, design: FloatArray) -> FloatArray:
    """(groups, sequences), or (groups, 1) without slopes."""
    logits = coefficients if coefficients.shape[1] == 1 else coefficients @ design
    return logits - normalised(logits)[1]


def penalty(coefficients: FloatArray) -> float:
    return _RIDGE / 2 * float((coefficients[:, 1:] ** 2).sum())


def information(coefficients: FloatArray, design: FloatArray, weights: FloatArray) -> FloatArray:
    """Of the flattened coefficients, were the groups known, with the ridge."""
    shares, groups = np.exp(log_priors(coefficients, design)), range(len(coefficients))
    blocks = [
        [design * (weights * shares[g] * ((g == h) - shares[h])) @ design.T for h in groups] for g in groups
    ]
    ridge = np.append(1e-9 * weights.sum(), np.full(len(design) - 1, _RIDGE))
    return np.block(blocks) + np.diag(np.tile(ridge, len(groups)))


def improved(coefficients: FloatArray, design: FloatArray, masses: FloatArray) -> FloatArray:
    """A Newton step towards the logit that fits `masses`, the (groups, sequences) of weighted memberships."""
    if len(design) == 1:
        return np.log(masses.sum(axis=1, keepdims=True) + 1e-250)
    weights, logs = masses.sum(axis=0), log_priors(coefficients, design)
    gradient = (masses - weights * np.exp(logs)) @ design.T
    gradient[:, 1:] -= _RIDGE * coefficients[:, 1:]
    step = np.linalg.solve(information(coefficients, design, weights), gradient.ravel()).reshape(
        gradient.shape
    )
    height = (masses * logs).sum() - penalty(coefficients)
    for halvings in range(_MOST_HALVINGS):
        trial = coefficients + step / 2**halvings
        if (masses * log_priors(trial, design)).sum() - penalty(trial) >= height:
            return trial
    return coefficients
