"""Among predictions of about the same probability, how often the state occurred."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from lagwise.arrays import BoolArray, FloatArray
from lagwise.workflow.checking.residuals import Residuals
from lagwise.workflow.checking.score_tests import share_deviance, spread_of

_BINS = 10


def _bin(residuals: Residuals, laws: FloatArray, errors: FloatArray, inside: BoolArray) -> tuple[float, ...]:
    weights, extra, members = residuals.weights, residuals.rows_per_fitted_row, inside.sum(axis=1)
    # The states of a row exclude each other, so together they make one Bernoulli trial.
    chance, miss = (laws * inside).sum(axis=1), (errors * inside).sum(axis=1)
    count, trials = weights @ members, weights @ (members > 0)
    expected, observed = weights @ chance, max(weights @ (chance + miss), 0.0)
    sizes = residuals.variance_weights * np.clip(chance * (1 - chance), 1e-12, None) * (members > 0)
    variance, share = sizes.sum(), np.clip(expected / trials, 1e-12, 1 - 1e-12)
    effective = trials**2 * share * (1 - share) / variance
    statistic = float(share_deviance(observed / trials, share, effective, extra))
    p_value = float(chdtrc(1, statistic))
    spread = spread_of((weights * miss)[:, None] / np.sqrt(variance), sizes, residuals.clusters)
    total = 1 + extra  # in units of `variance`
    if spread is not None:
        total = max(spread.inflation, 1) + extra
        freedom = spread.clusters_df * (total / (total - extra)) ** 2  # only the clusters' part is estimated
        p_value = max(
            p_value, float(fdtrc(1, freedom, statistic * (1 + extra) / (spread.inflation + extra + 1e-300)))
        )
    return expected / count, observed / count, np.sqrt(variance * total) / count, count, p_value


def calibration_table(residuals: Residuals) -> pd.DataFrame:
    first = int(residuals.laws.shape[1] == 2)  # of two states, the first mirrors the second
    laws, errors = residuals.laws[:, first:], residuals.errors[:, first:]
    bins = np.minimum((laws * _BINS).astype(np.int64), _BINS - 1)
    rows = [_bin(residuals, laws, errors, bins == number) for number in np.unique(bins)]
    return pd.DataFrame(rows, columns=["predicted", "observed", "std_error", "count", "p_value"], dtype=float)
