"""Tests that a model's errors cannot be predicted.

If the model is right, each error has mean 0 given the past, so errors are uncorrelated and the variance of
any sum of them follows from the predicted probabilities. Two things can add to it: the error of the estimates,
and, if the model is wrong in some other way, dependence within a sequence or a stretch of a series.
The quick screen in `numerics.score_tests` allows for neither, so it cannot give a verdict.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, rel_entr

from lagwise.arrays import FloatArray
from lagwise.numerics.dependence import Clusters
from lagwise.workflow.checking.residuals import Residuals

_LEAST_VARIANCE = 5.0  # below this, a count is too far from normal to enter a chi-square test
_LEAST_FREEDOM = 2.0  # of the clusters' variance


class Test(NamedTuple):
    statistic: float
    df: int
    p_value: float


UNTESTED = Test(0.0, 0, np.nan)


class Spread(NamedTuple):
    """Rao and Scott's summary of the variance between clusters, for scores whose nominal variance is 1."""

    inflation: float  # the mean variance of a score
    df: float  # of the chi-square that fits the sum of their squares
    clusters_df: float

    def p_value(self, statistic: float, df: int) -> float:
        if not self.inflation:
            return 0.0
        return float(fdtrc(self.df, self.df * self.clusters_df, statistic / (df * self.inflation)))


def spread_of(scores: FloatArray, sizes: FloatArray, clusters: Clusters) -> Spread | None:
    """From weighted (rows, k) `scores`, and each row's part in their variance. None for too few clusters."""
    copies = clusters.copies
    shares = clusters.totals(sizes[:, None])[:, 0] / (copies * sizes.sum())  # of one copy
    overlap = float(copies @ shares**2)
    if 1 / overlap - 1 < _LEAST_FREEDOM:
        return None
    totals = clusters.totals(scores) / copies[:, None] - np.outer(shares, scores.sum(axis=0))
    totals /= np.sqrt(1 - shares)[:, None]
    covariance, lengths = (totals.T * copies) @ totals, (totals**2).sum(axis=1)
    trace = float(np.trace(covariance))
    # Pairs of different clusters estimate the trace of the squared covariance without bias.
    squares = ((covariance**2).sum() - copies @ lengths**2) / (1 - overlap)
    df = np.clip(trace**2 / max(squares, 1e-300), 1, scores.shape[1])
    return Spread(trace / scores.shape[1], float(df), 1 / overlap - 1)


def _products(predictors: FloatArray, columns: FloatArray) -> FloatArray:
    return (predictors[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)


def predictability_test(
    residuals: Residuals, predictors: FloatArray, *, extra: float, clustered: bool
) -> Test:
    """That the errors do not depend on the centred (rows, k) `predictors`.

    `extra` is the variance from estimation, per unit of the rows' own.
    """
    weights, laws = residuals.variance_weights, residuals.laws
    n_states = laws.shape[1]
    scaled = predictors * np.sqrt(weights)[:, None]
    scores, means = _products(scaled, residuals.errors), _products(scaled, laws)
    expected, observed = -(means.T @ means), scores.T @ scores
    for state in range(n_states):
        expected[state::n_states, state::n_states] += (scaled.T * laws[:, state]) @ scaled
    axes = np.linalg.eigh(expected + observed)[1]
    # The larger of the two keeps the level where a rare state's probability was estimated too low.
    variances = np.maximum(*(((one @ axes) * axes).sum(axis=0) for one in (expected, observed)))
    kept = variances >= _LEAST_VARIANCE
    if not kept.any():
        return UNTESTED
    standardise, factors = axes[:, kept] / np.sqrt(variances[kept]), residuals.weights / np.sqrt(weights)
    statistic, df = float(((factors @ scores @ standardise) ** 2).sum()) / (1 + extra), int(kept.sum())
    p_value = float(chdtrc(df, statistic))
    if clustered:
        spread = spread_of(
            factors[:, None] * (scores @ standardise), (scaled**2).sum(axis=1), residuals.clusters
        )
        if spread is None:
            return UNTESTED
        p_value = max(p_value, spread.p_value(statistic, df))
    return Test(statistic, df, p_value)


def share_deviance(observed: Any, predicted: Any, trials: Any, extra: float) -> FloatArray:
    """Chi-square with 1 df: the likelihood ratio of an observed share against a predicted one, which rests on
    `trials / extra` trials of its own. Unlike a z-score, it holds for rare events.
    """
    pooled = np.clip((predicted + extra * observed) / (1 + extra), 1e-12, 1 - 1e-12)

    def divergence(share: FloatArray) -> FloatArray:
        share = np.clip(share, 0, 1)
        return rel_entr(share, pooled) + rel_entr(1 - share, 1 - pooled)

    return np.maximum(
        2 * trials * (divergence(observed) + (divergence(predicted) / extra if extra else 0)), 0
    )
