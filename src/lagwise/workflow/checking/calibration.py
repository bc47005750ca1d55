"""Among predictions of about the same probability, how often the state occurred."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from lagwise.arrays import FloatArray
from lagwise.workflow.checking.error_tests import share_deviance, spread_of
from lagwise.workflow.checking.residuals import Residuals

_BINS = 10


def _by_bin(residuals: Residuals) -> FloatArray:
    """(3, bins, rows): how many states fall in the bin, their probability, and whether one of them occurred.

    Every state takes part: the commonest alone would be those that chance has favoured.
    """
    model, data = residuals.applied.model, residuals.applied.data
    first = int(data.n_states[residuals.series] == 2)  # of two states, the first mirrors the second
    parts = [np.empty((3, 0, _BINS))]
    for rows, joint in residuals.applied.batches(residuals.rows):
        laws = model._split(joint)[residuals.series][:, first:]
        occurred = data.codes[residuals.series, rows, None] == first + np.arange(laws.shape[1])
        cells = np.minimum((laws * _BINS).astype(np.int64), _BINS - 1) + _BINS * np.arange(len(rows))[:, None]
        sums = [
            np.bincount(cells.ravel(), one, len(rows) * _BINS)
            for one in (None, laws.ravel(), occurred.ravel())
        ]
        parts.append(np.reshape(sums, (3, -1, _BINS)))
    return np.concatenate(parts, axis=1).swapaxes(1, 2)


def _bin(
    residuals: Residuals, members: FloatArray, chance: FloatArray, occurred: FloatArray
) -> tuple[float, ...]:
    """The states of a row exclude each other, so together they make one Bernoulli trial."""
    weights, extra, miss = residuals.weights, residuals.rows_per_fitted_row, occurred - chance
    count, trials = float(weights @ members), float(weights @ (members > 0))
    expected, observed = float(weights @ chance), float(weights @ occurred)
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
    rows = [_bin(residuals, *own) for own in _by_bin(residuals).swapaxes(0, 1) if own[0].any()]
    return pd.DataFrame(rows, columns=["predicted", "observed", "std_error", "count", "p_value"], dtype=float)
