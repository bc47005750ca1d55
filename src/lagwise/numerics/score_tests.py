"""The score test of whether some features still predict the residuals of one-step predictions.

Where a model is right, its residuals are uncorrelated, so the rows' own products estimate the variance of their
sum. This is the quick screen behind the search for seasons and the notes on lookalikes. It does not allow for
the error of the model's estimates. To allow for dependence between rows, see `dependence.ClusteredSum.p_value`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from lagwise.arrays import HOLE, FloatArray, IntArray

_MOST_STATES = 5  # each further state adds degrees of freedom, and a rare one adds little signal


class ScoreTest(NamedTuple):
    """A statistic that is chi-square under the null hypothesis, and its degrees of freedom."""

    statistic: float
    df: float

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.df, self.statistic)) if self.df else 1.0


def first_order_probabilities(last: IntArray, y: IntArray, weights: FloatArray, n_states: int) -> FloatArray:
    """Fit a first-order chain to the pairs (`last`, `y`), and return its (rows, states) predictions.

    A missing last state is a past of its own.
    """
    n_pasts = max(last.max(), 0) + 2  # HOLE is -1, so the pasts are numbered by last + 1
    counts = np.bincount((last + 1) * n_states + y, weights, n_pasts * n_states).reshape(-1, n_states)
    return (counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)).take(last + 1, axis=0)


def residuals_of(probabilities: FloatArray, last: IntArray, y: IntArray, weights: FloatArray) -> FloatArray:
    """Return weighted (rows, k) residuals: one column for each of the commonest states, then one for staying.

    A residual is 1 if the event happened and 0 if not, less its predicted probability.
    """
    n_common = min(_MOST_STATES, probabilities.shape[1] - 1)
    commonest = np.argsort(-np.bincount(y, weights), kind="stable")[:n_common]
    residuals = np.empty((len(commonest) + 1, len(y)))
    residuals[:-1] = (y == commonest[:, None]) - probabilities.T[commonest]
    residuals[-1] = np.where(last == HOLE, 0.0, (y == last) - probabilities[np.arange(len(y)), last])
    return (residuals * weights).T


def score_test(features: FloatArray, residuals: FloatArray, weights: FloatArray | None = None) -> ScoreTest:
    """Test every centred column of the (rows, f) `features` against every column of the (rows, k) `residuals`.

    With s the sum of the rows' products and V the sum of their outer products, the statistic is s' V^-1 s,
    taken in the directions in which the products vary. `weights` are counts of copies, by which the residuals
    were already multiplied.
    """
    centred = features - np.average(features, axis=0, weights=weights)
    products = (centred[:, :, None] * residuals[:, None]).reshape(len(features), -1)
    of_one_copy = products if weights is None else products / weights[:, None]
    variances, directions = np.linalg.eigh(products.T @ of_one_copy)
    varies = variances > 1e-9 * variances[-1]  # so small a share of the largest is taken for rounding
    sums = products.sum(axis=0) @ directions[:, varies]
    return ScoreTest(float((sums**2 / variances[varies]).sum()), int(varies.sum()))
