"""Describe a numeric input by its **knots**, which are quantiles at evenly spaced levels, and rank values among them.

Fitted models keep the knots of covariates and waits in place of the training values.
"""

import numpy as np

from lagwise.arrays import FloatArray


def quantile_knots(values: FloatArray, weights: FloatArray, count: int) -> FloatArray:
    """`count` weighted quantiles, from the least value to the greatest. NaN is ignored; all NaN gives zeros."""
    present = ~np.isnan(values)
    if not present.any():
        return np.zeros(count)
    # A level that equals a cumulative share of the weights would leave rounding to decide between two values. So each
    # is moved by under 1e-9, staying within 0 and 1. The shift is not half of that, which would leave 0.5 in place.
    levels = np.linspace(0, 1, count) * (1 - 1e-9) + 0.6e-9
    return np.quantile(values[present], levels, weights=weights[present], method="inverted_cdf")


def percentiles(knots: FloatArray, values: FloatArray) -> FloatArray:
    """The rank of each value among the `knots`, from 0 to 1. Tied knots share their mean rank, and NaN stays."""
    distinct, tie_group = np.unique(knots, return_inverse=True)
    ranks = np.bincount(tie_group, weights=np.linspace(0, 1, len(knots))) / np.bincount(tie_group)
    return np.where(np.isnan(values), np.nan, np.interp(values, distinct, ranks))
