"""The prior of the tensor model, and the prior probability that it gives each predictor of being included.

The model is that of Sarkar and Dunson, "Bayesian Nonparametric Modeling of Higher Order Markov Chains". The values,
or levels, of predictor j (a lag or a covariate) are grouped into k_j classes, and the next state depends on the
classes alone. k_j is called the predictor's size. The prior has these parts:

- The sizes are independent, with p(k_j = k) proportional to exp(-cost_j k). Older lags cost more.
- Each combination of classes has a distribution of the next state, its kernel, which is Dirichlet(alpha, ..., alpha).
- With hard clustering each level is in exactly one class, and all partitions into k classes are equally likely.
- With soft clustering each level has a probability for each class. These memberships are Dirichlet(gamma, ..., gamma),
  and each row draws its class from the memberships of its level. Combinations share kernels by a Dirichlet process.

A predictor is included if its rows fall in more than one class. The estimator builds a `TensorPrior`, and each
sampler derives from it the tables that it needs.

Arrays that are (predictors, sizes) have a column for each k from 0 to one more than the most levels, with a log
probability of minus infinity where k is impossible. So a move may look one size up or down without a test.
`n_levels` is each predictor's number of levels, and `level_counts[j, r]` is n_r, the number of rows in which
predictor j has level r.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from lagwise.arrays import FloatArray, IntArray

PAPER_PHI = 0.5  # the paper's default cost of a class, for each step of the lag
_LAST_LINEAR_LAG = 10  # the furthest lag that the paper studies


class TensorPrior(NamedTuple):
    """The hyperparameters, under the paper's names."""

    log_sizes: FloatArray  # (predictors, sizes): ln p(k_j = k)
    alpha: float  # the Dirichlet parameter of a kernel
    gamma: FloatArray  # the Dirichlet parameter of each predictor's memberships
    concentration: float  # of the Dirichlet process: the larger it is, the fewer kernels are shared


def class_costs(max_lag: int, n_covariates: int, phi: float | None) -> FloatArray:
    """For each predictor, the lags first, minus the log prior odds of one more class.

    In the paper the cost at lag j is phi * j, so a class at lag 300 would cost 150 nats. Unless `phi` is given, that
    rule therefore holds only up to lag 10, after which the odds fall as 1 / j^2. Each of m covariates costs phi + ln
    m, so that their odds add up to those of lag 1.
    """
    lags = np.arange(1.0, max_lag + 1)
    if phi is None:
        phi = PAPER_PHI
        capped_lags = np.minimum(lags, _LAST_LINEAR_LAG)
        lag_costs = phi * capped_lags + 2 * np.log(lags / capped_lags)
    else:
        lag_costs = phi * lags
    covariate_cost = phi + np.log(max(n_covariates, 1))
    return np.append(lag_costs, np.full(n_covariates, covariate_cost))


def log_size_prior(costs: FloatArray, n_levels: IntArray) -> FloatArray:
    """(predictors, sizes): ln p(k), where p(k) is proportional to exp(-cost k) for k from 1 to the number of levels."""
    sizes = np.arange(n_levels.max() + 2)
    possible = (sizes >= 1) & (sizes <= n_levels[:, None])
    logs = np.where(possible, -costs[:, None] * sizes, -np.inf)
    return logs - logsumexp(logs, axis=1, keepdims=True)


def log_partition_prior(log_sizes: FloatArray, n_levels: IntArray) -> FloatArray:
    """(predictors, sizes): ln(p(k) / S(n, k)), the log prior of any one hard partition of n levels into k classes.

    `log_sizes` is ln p(k). S(n, k) is the number of such partitions, a Stirling number of the second kind. The last
    level either joins one of k classes or is a class alone, so S(n, k) = k S(n - 1, k) + S(n - 1, k - 1).
    """
    width = log_sizes.shape[1]
    log_stirling = np.full((width, width), -np.inf)
    log_stirling[0, 0] = 0.0
    for n in range(1, width):
        joins_a_class = np.log(np.arange(1, width)) + log_stirling[n - 1, 1:]
        stands_alone = log_stirling[n - 1, :-1]
        log_stirling[n, 1:] = np.logaddexp(joins_a_class, stands_alone)
    # An impossible size has S = 0. Counting it as 1 avoids subtracting one infinity from another.
    return log_sizes - np.maximum(log_stirling[n_levels], 0.0)


def log_size_weights(prior: TensorPrior, level_counts: FloatArray) -> FloatArray:
    """(predictors, sizes): with soft clustering, the unnormalised log posterior of k given the class of every row.

    Suppose that n_rh of the n_r rows at level r are in class h. With the memberships integrated out, the joint
    probability of k and of those classes is

        p(k) * product over r of [Gamma(k gamma) / Gamma(k gamma + n_r)]
             * product over r and h of [Gamma(gamma + n_rh) / Gamma(gamma)].

    An empty class adds a factor of 1 to the second line, so that line is the same for every k that is large enough
    to hold the classes in use. This function returns the log of the first line.
    """
    logs = prior.log_sizes.copy()
    for size in range(1, logs.shape[1]):
        k_gamma = size * prior.gamma[:, None]
        logs[:, size] += (gammaln(k_gamma) - gammaln(k_gamma + level_counts)).sum(axis=1)
    return logs


def hard_inclusion(prior: TensorPrior) -> FloatArray:
    """With hard clustering, the prior probability that each predictor is included, which is that k is at least 2."""
    return np.exp(prior.log_sizes[:, 2:]).sum(axis=1)


def soft_inclusion(prior: TensorPrior, level_counts: FloatArray) -> FloatArray:
    """With soft clustering, the prior probability that each predictor's rows fall in more than one class.

    A class may be empty, so k >= 2 is not enough. The result is the sum over k >= 2 of p(k) - P(k, and all rows in
    one class). The second term is k, for the choice of that class, times the joint probability in `log_size_weights`
    with n_rh = n_r. Taking one minus the probability of a single class would lose the tiny probabilities of far
    lags.
    """
    gamma = prior.gamma[:, None]
    log_second_line = (gammaln(gamma + level_counts) - gammaln(gamma)).sum(axis=1, keepdims=True)
    sizes = np.arange(2, prior.log_sizes.shape[1])
    all_in_one_class = sizes * np.exp(log_size_weights(prior, level_counts)[:, 2:] + log_second_line)
    return np.maximum(np.exp(prior.log_sizes[:, 2:]) - all_in_one_class, 0.0).sum(axis=1)


def order_at_least(orders: FloatArray) -> FloatArray:
    """P(order >= j) for j = 1, 2, ..., from `orders[d]` = P(order = d). The order is the furthest lag included."""
    tail_sums = orders[::-1].cumsum()[::-1]
    return tail_sums[1:]
