"""Describe a numeric input by evenly spaced quantiles, and place new values among them."""

import numpy as np

from lagwise.arrays import FloatArray


def quantile_knots(values: FloatArray, weights: FloatArray, count: int) -> FloatArray:
    """`count` weighted quantiles, from the least value to the greatest. NaN is ignored; all NaN gives zeros."""
    present = ~np.isnan(values)
    if not present.any():
        return np.zeros(count)
    # The levels lie just off the exact shares, where rounding would decide between two values.
    levels = np.linspace(0, 1, count) * (1 - 1e-9) + 0.6e-9
    return np.quantile(values[present], levels, weights=weights[present], method="inverted_cdf")


def percentiles(knots: FloatArray, values: FloatArray) -> FloatArray:
    """The rank of each value among the `knots`, from 0 to 1. Tied knots share their mean rank, and NaN stays."""
    distinct, which = np.unique(knots, return_inverse=True)
    ranks = np.bincount(which, np.linspace(0, 1, len(knots))) / np.bincount(which)
    return np.where(np.isnan(values), np.nan, np.interp(values, distinct, ranks))
