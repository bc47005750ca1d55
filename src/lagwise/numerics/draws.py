"""Random draws that stand for the uncertainty of estimates. Families give them to `occupancy` for its intervals."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import chi2

from lagwise.arrays import FloatArray


def normal_draws(
    covariance: FloatArray, n: int, generator: np.random.Generator, df: float = np.inf
) -> FloatArray:
    """Return (n, k) deviations with mean 0 and the given (k, k) `covariance`, which may be singular.

    With finite `df`, the degrees of freedom of a clustered covariance, they follow the multivariate t. Along each
    principal axis the draws are stratified (a Latin hypercube), so that their quantiles vary less with the seed.
    """
    variances, axes = np.linalg.eigh(covariance)
    # Each column is a shuffle of the n strata. The first is for the chi-square of the t, and the others for the axes.
    strata = generator.permuted(np.tile(np.arange(n), (len(variances) + 1, 1)), axis=1).T
    uniforms = (strata + 0.5) / n
    draws = (ndtri(uniforms[:, 1:]) * np.sqrt(np.maximum(variances, 0))) @ axes.T
    if np.isinf(df):
        return draws
    return draws * np.sqrt(df / chi2.ppf(uniforms[:, :1], df))
