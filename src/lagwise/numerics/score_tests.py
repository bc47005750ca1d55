"""Score tests on the residuals of one-step predictions, which are uncorrelated where the model is right."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from lagwise.arrays import HOLE, FloatArray, IntArray

_MOST_STATES = 5


class ScoreTest(NamedTuple):
    statistic: float
    df: float

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.df, self.statistic)) if self.df else 1.0


def first_order_laws(last: IntArray, y: IntArray, weights: FloatArray, n_states: int) -> FloatArray:
    """(rows, states). A missing last state is a past of its own."""
    counts = np.bincount((last + 1) * n_states + y, weights, (max(last.max(), 0) + 2) * n_states).reshape(
        -1, n_states
    )
    return (counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)).take(last + 1, axis=0)


def residuals_of(laws: FloatArray, last: IntArray, y: IntArray, weights: FloatArray) -> FloatArray:
    """(rows, k): those of the commonest states, and last that of staying put."""
    commonest = np.argsort(-np.bincount(y, weights), kind="stable")[: min(_MOST_STATES, laws.shape[1] - 1)]
    residuals = np.empty((len(commonest) + 1, len(y)))
    residuals[:-1] = (y == commonest[:, None]) - laws.T[commonest]
    residuals[-1] = ((y == last) - laws[np.arange(len(y)), last]) * (last != HOLE)
    return (residuals * weights).T


def score_test(features: FloatArray, residuals: FloatArray, weights: FloatArray | None = None) -> ScoreTest:
    """Of every centred feature against every residual. The products give their own variance.

    `weights` are counts of copies, by which the residuals were multiplied.
    """
    centred = features - np.average(features, axis=0, weights=weights)
    products = (centred[:, :, None] * residuals[:, None]).reshape(len(features), -1)
    sizes, directions = np.linalg.eigh(
        products.T @ (products if weights is None else products / weights[:, None])
    )
    kept = sizes > 1e-9 * sizes[-1]
    return ScoreTest(
        float(((products.sum(axis=0) @ directions[:, kept]) ** 2 / sizes[kept]).sum()), int(kept.sum())
    )
