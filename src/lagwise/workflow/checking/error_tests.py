"""The two statistics behind every verdict of `check`: a score test, and a likelihood ratio for one share.

If the model is right, each error has mean 0 given the past. So errors are uncorrelated, and the variance of any
sum of them follows from the predicted probabilities. Two things can add to it: the error of the estimates, and,
if the model is wrong in some other way, dependence within a sequence or a block of a series. The quick screen in
`numerics.score_tests` allows for neither, so it cannot give a verdict.

`Residuals` holds the (rows, states) `probabilities` and `errors` of one series. Its `variance_weights` are the
weights, squared if they are sampling weights. An `estimation_variance` is the variance that the model's estimates
add to a sum of errors, as a multiple of the rows' own variance.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, rel_entr

from lagwise.arrays import FloatArray
from lagwise.workflow.checking.residuals import Residuals

_LEAST_VARIANCE = 5.0  # below this, a count is too far from normal to enter a chi-square test
FEWEST_CLUSTERS_DF = 2.0  # with fewer, a variance between clusters is too wild to test anything


class ResidualTest(NamedTuple):
    """A chi-square test of the residuals. With `df` 0 and no p-value, there was too little to test."""

    statistic: float
    df: int
    p_value: float
    rows: int  # that it rests on, by weight

    @classmethod
    def untested(cls, rows: float = 0) -> "ResidualTest":
        return cls(0.0, 0, np.nan, round(rows))


def _products(predictors: FloatArray, columns: FloatArray) -> FloatArray:
    """Return the (rows, k * m) products of each of k predictors with each of m columns."""
    return (predictors[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)


def predictability_test(
    residuals: Residuals,
    predictors: FloatArray,
    *,
    estimation_variance: float,
    clustered: bool,
    cyclic: bool = False,
) -> ResidualTest:
    """Test that the errors are uncorrelated with the (rows, k) `predictors`.

    The score is the sum over rows of each predictor times each state's error. The statistic is its squared
    length once standardised, divided by 1 + `estimation_variance`. If `clustered`, the score must also be large
    beside its variation between clusters. The blocks of a series lie in different parts of a cycle, and would
    differ through a real season alone, so for `cyclic` predictors that variation is taken about their fitted effect.
    """
    weights, probabilities = residuals.variance_weights, residuals.probabilities
    n_states, n_rows = probabilities.shape[1], float(residuals.weights.sum())
    scaled = predictors * np.sqrt(weights)[:, None]
    scores, means = _products(scaled, residuals.errors), _products(scaled, probabilities)

    # The score's covariance as the model expects it, the sum of x x' (diag(p) - p p'), and as observed.
    expected, observed = -(means.T @ means), scores.T @ scores
    for state in range(n_states):
        expected[state::n_states, state::n_states] += (scaled.T * probabilities[:, state]) @ scaled
    axes = np.linalg.eigh(expected + observed)[1]
    # The larger of the two keeps the level where a rare state's probability was estimated too low.
    expected_on_axes = ((expected @ axes) * axes).sum(axis=0)
    observed_on_axes = ((observed @ axes) * axes).sum(axis=0)
    variances = np.maximum(expected_on_axes, observed_on_axes)
    kept = variances >= _LEAST_VARIANCE
    if not kept.any():
        return ResidualTest.untested(n_rows)

    standardise = axes[:, kept] / np.sqrt(variances[kept])
    # `scores` carry the root of the variance weights. These factors put the rows' own weights in its place.
    factors = residuals.weights / np.sqrt(weights)
    statistic = float(((factors @ scores @ standardise) ** 2).sum()) / (1 + estimation_variance)
    df = int(kept.sum())
    p_value = float(chdtrc(df, statistic))
    if clustered:
        if cyclic:
            scores = _products(scaled, residuals.without_effect_of(predictors).errors)
        summed = residuals.clusters.sum_of(factors[:, None] * (scores @ standardise), (scaled**2).sum(axis=1))
        if summed.df < FEWEST_CLUSTERS_DF:
            return ResidualTest.untested(n_rows)
        p_value = max(p_value, summed.p_value(statistic))
    return ResidualTest(statistic, df, p_value, round(n_rows))


def share_deviance(observed: Any, predicted: Any, trials: Any, estimation_variance: float) -> FloatArray:
    """Return the likelihood ratio of a share `observed` in `trials` against a `predicted` one.

    It is the two-sample G statistic, with the prediction resting on `trials / estimation_variance` trials of its
    own, and is chi-square with 1 degree of freedom. Unlike a z-score, it holds for rare events.

    With v the `estimation_variance`, and KL the divergence of a share from the pooled share of both samples, it is
    2 trials (KL(observed) + KL(predicted) / v). At v = 0 the second term vanishes.
    """
    pooled = np.clip(
        (predicted + estimation_variance * observed) / (1 + estimation_variance), 1e-12, 1 - 1e-12
    )

    def divergence(share: FloatArray) -> FloatArray:
        share = np.clip(share, 0, 1)
        return rel_entr(share, pooled) + rel_entr(1 - share, 1 - pooled)

    per_trial = divergence(observed)
    if estimation_variance:
        per_trial = per_trial + divergence(predicted) / estimation_variance
    return np.maximum(2 * trials * per_trial, 0)
