"""What a tree with covariates does about missing covariate values while it is chosen.

A row that lacks its newest covariates is left out. Kept in, it would gain from any past state that hints at
the missing value, and so pay for false splits. A covariate with many gaps would cost too many rows that way,
so its gaps count as its mean instead. Older lags are handled fit by fit, in `logit.fit_nested`.
"""

from dataclasses import replace

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray
from lagwise.data.coding.coded import Coded

_AFFORDABLE_SHARE = 0.2  # of the rows, summed over covariates


def gap_weights(data: Coded) -> FloatArray:
    """Among the rows that have a state, the weight of those that lack each covariate."""
    gaps = [np.flatnonzero(np.isnan(values)) for values in data.values]
    return np.array([data.weights_of(rows[data.y[rows] != HOLE]).sum() for rows in gaps])


def patchy_covariates(shares: FloatArray) -> BoolArray:
    """The covariates with the most gaps, so that the gaps of the others are affordable."""
    order = np.argsort(shares, kind="stable")
    patchy = np.empty(len(shares), dtype=bool)
    patchy[order] = shares[order].cumsum() > _AFFORDABLE_SHARE
    return patchy


def without_incomplete_rows(patchy: BoolArray, data: Coded) -> Coded:
    """Give no weight to rows that lack the newest value of a covariate that is not patchy."""
    lacking = []
    for values, coding, skipped in zip(data.values, data.codings, patchy, strict=True):
        rows = np.flatnonzero(np.isnan(values) & ~skipped)
        if coding.role == "lagged":
            rows = rows[rows + 1 < data.n_rows] + 1
            rows = rows[data.steps_before(rows) > 0]
        lacking.append(rows)
    if not any(map(len, lacking)):
        return data
    repeats = np.ones(data.n_rows) if data.repeats is None else data.repeats.copy()
    repeats[np.concatenate(lacking)] = 0
    return replace(data, repeats=repeats)
