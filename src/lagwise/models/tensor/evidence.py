"""The rows that may count as evidence of what matters.

Where lag 1 is missing, lag 2 stands in for it. That helps to predict, but it would pass for longer memory. So
once a run on all rows has shown which predictors may matter, a second run uses the rows in which those are
seen. No predictor can then stand in for one of them.
"""

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import ByteArray

_CANDIDATE = 0.2  # below 1/2, as two predictors that say the same share their inclusion
_LEAST_SHARE = 0.05
_FEWEST_ROWS = 20


def rows_with_candidates(
    levels: ByteArray, weights: FloatArray, chosen: IntArray
) -> tuple[BoolArray, list[int]]:
    """The rows in which the `chosen` predictors are seen, and those predictors for which too few rows are left."""
    kept, least, skipped = (
        np.ones(len(weights), dtype=bool),
        max(_LEAST_SHARE * weights.sum(), _FEWEST_ROWS),
        [],
    )
    for j, column in zip(chosen.tolist(), levels, strict=True):
        narrower = kept & (column > 0)
        if weights[narrower].sum() >= least:
            kept = narrower
        elif (narrower != kept).any():
            skipped.append(j)
    return kept, skipped


def candidates(inclusion: FloatArray) -> IntArray:
    """The likeliest first, and among equals the nearest."""
    ranked = np.argsort(-inclusion.round(1), kind="stable")
    return ranked[inclusion[ranked] > _CANDIDATE]
