"""The prior on the number of classes of each predictor, and what it implies for inclusion."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from lagwise.arrays import FloatArray, IntArray

PAPER_PHI = 0.5
_LAST_LINEAR_LAG = 10


class Prior(NamedTuple):
    log_sizes: FloatArray  # (predictors, most levels + 2): ln p(k_j = k), minus infinity where impossible
    alpha: float  # Dirichlet parameter of a kernel
    gamma: FloatArray  # Dirichlet parameter of each predictor's class probabilities
    concentration: float  # alpha_0 of the Dirichlet process


def class_costs(max_lag: int, n_covariates: int, phi: float | None) -> FloatArray:
    """Minus the log prior odds of one more class: phi j for lag j (16).

    That would bury lag 300 under 150 nats a class. So without a given phi, odds fall as 1 / j^2 past the lags
    that the paper studies. Covariates share the odds of lag 1.
    """
    lags = np.arange(1.0, max_lag + 1)
    if phi is None:
        near = np.minimum(lags, _LAST_LINEAR_LAG)
        phi, costs = PAPER_PHI, PAPER_PHI * near + 2 * np.log(lags / near)
    else:
        costs = phi * lags
    return np.append(costs, np.full(n_covariates, phi + np.log(max(n_covariates, 1))))


def log_size_prior(costs: FloatArray, n_levels: IntArray) -> FloatArray:
    sizes = np.arange(n_levels.max() + 2)
    logs = np.where((sizes >= 1) & (sizes <= n_levels[:, None]), -costs[:, None] * sizes, -np.inf)
    return logs - logsumexp(logs, axis=1, keepdims=True)


def log_partition_prior(log_sizes: FloatArray, n_levels: IntArray) -> FloatArray:
    """The prior of one partition with k classes: p(k), spread evenly over the Stirling number of them."""
    width = log_sizes.shape[1]
    stirling = np.full((width, width), -np.inf)
    stirling[0, 0] = 0.0
    for n in range(1, width):
        stirling[n, 1:] = np.logaddexp(
            np.log(np.arange(1, width)) + stirling[n - 1, 1:], stirling[n - 1, :-1]
        )
    return log_sizes - np.maximum(stirling[n_levels], 0.0)


def log_size_weights(prior: Prior, level_counts: FloatArray) -> FloatArray:
    """The numerator of (19), for each predictor and k. `level_counts` is (predictors, levels)."""
    logs = prior.log_sizes.copy()
    for size in range(1, logs.shape[1]):
        total = size * prior.gamma[:, None]
        logs[:, size] += (gammaln(total) - gammaln(total + level_counts)).sum(axis=1)
    return logs


def hard_inclusion(prior: Prior) -> FloatArray:
    return np.exp(prior.log_sizes[:, 2:]).sum(axis=1)


def soft_inclusion(prior: Prior, level_counts: FloatArray) -> FloatArray:
    """The prior probability that more than one class is occupied: one minus (20), without the subtraction."""
    gamma = prior.gamma[:, None]
    one_class = (gammaln(gamma + level_counts) - gammaln(gamma)).sum(axis=1, keepdims=True)
    sizes = np.arange(2, prior.log_sizes.shape[1])
    all_together = sizes * np.exp(log_size_weights(prior, level_counts)[:, 2:] + one_class)
    return np.maximum(np.exp(prior.log_sizes[:, 2:]) - all_together, 0.0).sum(axis=1)
