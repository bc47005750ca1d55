"""The rows that may count as evidence of what matters.

Where lag 1 is missing, lag 2 stands in for it. That helps to predict, but it would pass for longer memory. So
once a run on all rows has shown which predictors may matter, a second run uses the rows in which those are
seen. No predictor can then stand in for one of them. A last run does the same for any that then look possible.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import ByteArray

LIKELY = 0.2  # below 1/2, as two predictors that say the same share their inclusion
POSSIBLE = 0.015  # with hard clustering, a predictor pays about 4 nats for the cells of its missing values
_FEWEST_ROWS = 20


class Evidence(NamedTuple):
    kept: BoolArray  # over the rows fitted
    seen: frozenset[int] = frozenset()  # the predictors that have a value in all of them
    skipped: frozenset[int] = frozenset()  # and those for which too few rows would be left

    def narrowed(self, levels: ByteArray, weights: FloatArray, chosen: IntArray, share: float) -> "Evidence":
        """To the rows that have each `chosen` predictor in turn, while `share` of them is left."""
        kept, skipped = self.kept, set()
        least = max(share * weights[kept].sum(), _FEWEST_ROWS)
        for j, column in zip(chosen.tolist(), levels, strict=True):
            narrower = kept & (column > 0)
            if weights[narrower].sum() >= least:
                kept = narrower
            elif (narrower != kept).any():
                skipped.add(j)
        return Evidence(kept, self.seen | (set(chosen.tolist()) - skipped), self.skipped | skipped)


def candidates(inclusion: FloatArray, least: float) -> IntArray:
    """The likeliest first, and among equals the nearest."""
    ranked = np.argsort(-inclusion.round(1), kind="stable")
    return ranked[inclusion[ranked] > least]
