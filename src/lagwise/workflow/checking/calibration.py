"""The calibration table of `check`: among predictions of about the same probability, how often the state occurred.

`Residuals` holds the checked rows of one series, with their `weights`, their `clusters`, and `variance_weights`,
which are the weights, squared if they are sampling weights. Its `estimation_variance` is the variance that the
model's estimates add to a sum of errors, as a multiple of the rows' own variance.
"""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from lagwise.arrays import FloatArray
from lagwise.workflow.checking.error_tests import FEWEST_CLUSTERS_DF, share_deviance
from lagwise.workflow.checking.residuals import Residuals

_BINS = 10  # of equal width, as in the usual reliability diagram


def _sums_by_bin(residuals: Residuals) -> FloatArray:
    """Return, as (bins, 3, rows): how many states fall in the bin, their probability, and whether one occurred.

    Every state takes part, however rare: the commonest alone would be those that chance has favoured.
    """
    model, data = residuals.applied.model, residuals.applied.data
    first = 1 if data.n_states[residuals.series] == 2 else 0  # of two states, the first mirrors the second
    parts = [np.empty((3, 0, _BINS))]
    for rows, joint in residuals.applied.batches(residuals.rows):
        probabilities = model.split(joint)[residuals.series][:, first:]
        occurred = data.codes[residuals.series, rows, None] == first + np.arange(probabilities.shape[1])
        bins = np.minimum((probabilities * _BINS).astype(np.int64), _BINS - 1)
        cells = (bins + _BINS * np.arange(len(rows))[:, None]).ravel()
        n_cells = len(rows) * _BINS  # one for each row and bin
        members = np.bincount(cells, minlength=n_cells)
        chance = np.bincount(cells, weights=probabilities.ravel(), minlength=n_cells)
        hits = np.bincount(cells, weights=occurred.ravel(), minlength=n_cells)
        parts.append(np.reshape([members, chance, hits], (3, -1, _BINS)))
    return np.concatenate(parts, axis=1).transpose(2, 0, 1)


def _test_bin(
    residuals: Residuals, members: FloatArray, chance: FloatArray, occurred: FloatArray
) -> tuple[float, ...]:
    """Return one bin's row of the table, from its three (rows,) arrays of `_sums_by_bin`.

    The states of a row exclude each other, so those in the bin together make one Bernoulli trial. The p-value is
    the larger of two: that of a likelihood ratio for independent rows, and that of an F test which takes the
    variance from the clusters.
    """
    weights, estimation = residuals.weights, residuals.estimation_variance
    count, trials = float(weights @ members), float(weights @ (members > 0))
    expected, observed = float(weights @ chance), float(weights @ occurred)
    variances = residuals.variance_weights * np.clip(chance * (1 - chance), 1e-12, None) * (members > 0)
    variance, share = variances.sum(), np.clip(expected / trials, 1e-12, 1 - 1e-12)
    # So many trials of one common probability would give the observed share the same variance.
    effective_trials = trials**2 * share * (1 - share) / variance
    statistic = float(share_deviance(observed / trials, share, effective_trials, estimation))
    p_value = float(chdtrc(1, statistic))

    design_effect = 1.0
    summed = residuals.clusters.sum_of(
        (weights * (occurred - chance))[:, None] / np.sqrt(variance), variances
    )
    if summed.df >= FEWEST_CLUSTERS_DF:
        between = float(summed.variances()[0])
        design_effect = max(between, 1.0)
        # Satterthwaite's degrees of freedom: of the two parts of the variance, only the clusters' is estimated.
        df = summed.df * (1 + estimation / design_effect) ** 2
        f_statistic = statistic * (1 + estimation) / (between + estimation + 1e-300)
        p_value = max(p_value, float(fdtrc(1, df, f_statistic)))
    std_error = np.sqrt(variance * (design_effect + estimation)) / count
    return expected / count, observed / count, std_error, count, p_value


def calibration_table(residuals: Residuals) -> pd.DataFrame:
    """Return a row for each bin of probability that holds some prediction."""
    rows = [_test_bin(residuals, *sums) for sums in _sums_by_bin(residuals) if sums[0].any()]
    return pd.DataFrame(rows, columns=["predicted", "observed", "std_error", "count", "p_value"], dtype=float)
