"""The prior of the tensor model, and the prior probability that it gives each predictor of being included.

The estimator builds a `TensorPrior`, and each sampler derives from it the tables that it needs. Arrays that are
(predictors, sizes) have a column for each number of classes k, from 0 to one more than the most levels, with a log
probability of minus infinity where k is impossible. So a move may look one size up or down without a test.

A predictor is a lag or a covariate, and its values, or levels, are grouped into k classes. k is its size, and with
k = 1 it is not included. A cell is one class of each predictor, and its kernel is its distribution of the next
state. Numbers in brackets are the equations of Sarkar and Dunson.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from lagwise.arrays import FloatArray, IntArray

PAPER_PHI = 0.5
_LAST_LINEAR_LAG = 10  # the furthest lag that the paper studies


class TensorPrior(NamedTuple):
    """The hyperparameters, under the paper's names."""

    log_sizes: FloatArray  # (predictors, sizes): ln p(k_j = k)
    alpha: float  # the Dirichlet parameter of a kernel
    gamma: FloatArray  # the Dirichlet parameter of each predictor's memberships
    concentration: float  # alpha_0 of the Dirichlet process


def class_costs(max_lag: int, n_covariates: int, phi: float | None) -> FloatArray:
    """For each predictor, minus the log prior odds of one more class. For lag j that is phi j (16).

    With the paper's phi, a class at lag 300 would cost 150 nats. So unless phi is given, the odds fall only as 1 / j^2
    past lag 10. The covariates share the odds of lag 1 between them.
    """
    lags = np.arange(1.0, max_lag + 1)
    if phi is None:
        near = np.minimum(lags, _LAST_LINEAR_LAG)
        phi, costs = PAPER_PHI, PAPER_PHI * near + 2 * np.log(lags / near)
    else:
        costs = phi * lags
    return np.append(costs, np.full(n_covariates, phi + np.log(max(n_covariates, 1))))


def log_size_prior(costs: FloatArray, n_levels: IntArray) -> FloatArray:
    """(predictors, sizes): ln p(k), where p(k) is proportional to exp(-cost k) for k from 1 to the number of levels."""
    sizes = np.arange(n_levels.max() + 2)
    logs = np.where((sizes >= 1) & (sizes <= n_levels[:, None]), -costs[:, None] * sizes, -np.inf)
    return logs - logsumexp(logs, axis=1, keepdims=True)


def log_partition_prior(log_sizes: FloatArray, n_levels: IntArray) -> FloatArray:
    """(predictors, sizes): the log prior of one hard partition with k classes, when all such are equally likely.

    There are S(n, k) = k S(n - 1, k) + S(n - 1, k - 1) of them for n levels: a Stirling number of the second kind.
    """
    width = log_sizes.shape[1]
    log_stirling = np.full((width, width), -np.inf)
    log_stirling[0, 0] = 0.0
    for n in range(1, width):
        log_stirling[n, 1:] = np.logaddexp(
            np.log(np.arange(1, width)) + log_stirling[n - 1, 1:], log_stirling[n - 1, :-1]
        )
    return log_sizes - np.maximum(
        log_stirling[n_levels], 0.0
    )  # the floor keeps impossible sizes from being NaN


def log_size_weights(prior: TensorPrior, level_counts: FloatArray) -> FloatArray:
    """(predictors, sizes): the log of the numerator of (19), from the (predictors, levels) counts n_r.

    That is p(k) times the product over levels r of Gamma(k gamma) / Gamma(k gamma + n_r).
    """
    logs = prior.log_sizes.copy()
    for size in range(1, logs.shape[1]):
        total = size * prior.gamma[:, None]
        logs[:, size] += (gammaln(total) - gammaln(total + level_counts)).sum(axis=1)
    return logs


def hard_inclusion(prior: TensorPrior) -> FloatArray:
    """The prior probability that each predictor has more than one class."""
    return np.exp(prior.log_sizes[:, 2:]).sum(axis=1)


def soft_inclusion(prior: TensorPrior, level_counts: FloatArray) -> FloatArray:
    """The prior probability that each predictor has more than one *occupied* class: one minus (20).

    It is summed over k from 2, as p(k) less the probability of k classes with all rows in one of them. Subtracting
    (20) from 1 would lose the tiny probabilities of far lags.
    """
    gamma = prior.gamma[:, None]
    one_class = (gammaln(gamma + level_counts) - gammaln(gamma)).sum(axis=1, keepdims=True)
    sizes = np.arange(2, prior.log_sizes.shape[1])
    all_together = sizes * np.exp(log_size_weights(prior, level_counts)[:, 2:] + one_class)
    return np.maximum(np.exp(prior.log_sizes[:, 2:]) - all_together, 0.0).sum(axis=1)


def order_at_least(orders: FloatArray) -> FloatArray:
    """For each lag from 1, the probability that the order is at least that, from those of the orders from 0."""
    return orders[::-1].cumsum()[::-1][1:]
