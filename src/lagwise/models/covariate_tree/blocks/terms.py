"""The nested series of regressions that a context may use in the paper's model, and their design matrix.

Each member of the series is a *step*. Step 0 is the intercept. The next step adds the covariates of the row
itself (known and static ones), if there are any. Each further step adds the block of all covariates at one
more lag. A context of length k may use k lags.

"The paper" is Zambom, Kim and Garcia, "Variable Length Markov Chain with Exogenous Covariates".
A *feature* is a standardised covariate, or the centred indicator of one level of a category.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from lagwise.arrays import BoolArray, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, Feature, shift_of
from lagwise.data.limits import check_memory
from lagwise.numerics.jit import kernel
from lagwise.numerics.logit_ranges.likelihood import RangeDesign
from lagwise.numerics.parallel import thread_map

_CHUNK_ROWS = 1 << 15  # for one thread at a time
# The covariates that gain a column at the first two depths. A known covariate's first lag is the row's own value,
# and so comes at depth 0. At greater depths, lagged and known ones each gain one.
_ROLES_BY_DEPTH = {0: ("known", "static"), 1: ("lagged",)}


@dataclass(frozen=True, eq=False)
class LagBlocks:
    """The columns of all steps. Each step uses the leading `widths[step]` of them."""

    features: tuple[Feature, ...]
    feature: IntArray  # of each column after the intercept
    shift: IntArray  # how many rows back each of those columns is read
    widths: IntArray  # per step: the columns used, intercept included
    min_depth: IntArray  # per step: the shortest context that may use it

    @classmethod
    def of(cls, features: Sequence[Feature], max_depth: int) -> "LagBlocks":
        columns: list[tuple[int, int]] = []  # each is a feature, and how many rows back it is read
        widths, min_depth = [1], [0]
        for depth in range(max_depth + 1):
            roles = _ROLES_BY_DEPTH.get(depth, ("lagged", "known"))
            added = [
                (i, shift_of(one.role, max(depth, 1))) for i, one in enumerate(features) if one.role in roles
            ]
            if added:
                columns += added
                widths.append(len(columns) + 1)
                min_depth.append(depth)
        feature, shift = np.array(columns, dtype=np.int64).reshape(-1, 2).T.copy()
        return cls(tuple(features), feature, shift, np.array(widths), np.array(min_depth))

    def top_step(self, depth: IntArray) -> IntArray:
        """Return the last step that contexts of each length may use."""
        return np.searchsorted(self.min_depth, depth, side="right") - 1

    def lags_of(self, step: int) -> int:
        """Return a step's number of covariate lags, h in the paper. A row's own covariates count as the first."""
        return max(int(self.min_depth[step]), 1) if step else 0

    def step_of(self, lags: int, depth: int) -> int:
        """Return the step that gives a context of length `depth` that many covariate lags."""
        if lags == 1 and not depth and (self.min_depth[1:2] == 0).any():
            return 1  # the root's first lag is the row's own covariates, if there are any
        return int(self.top_step(np.array(lags))) if lags else 0


@kernel
def _gather(
    features: FloatArray, feature: IntArray, shift: IntArray, required: BoolArray, widths: IntArray,
    rows: IntArray, before: IntArray, columns: FloatArray, n_complete: CodeArray, start: int,
) -> None:  # fmt: skip
    """Fill `columns` and `n_complete` for one chunk of the rows, by the rule of `design_of`."""
    for at in range(start, min(start + _CHUNK_ROWS, len(rows))):
        columns[0, at], n_complete[at] = 1.0, len(columns)
        for step in range(len(widths) - 1, 0, -1):
            has_some, has_required = False, True
            for column in range(widths[step - 1], widths[step]):
                back = shift[column - 1]
                value = features[feature[column - 1], rows[at] - back] if before[at] >= back else np.nan
                if np.isnan(value):
                    value = 0.0
                    has_required = has_required and not required[column - 1]
                else:
                    has_some = True
                columns[column, at] = value
            if not (has_some and has_required):
                n_complete[at] = widths[step - 1]


def design_of(
    data: Coded, rows: IntArray, terms: LagBlocks, width: int, optional: BoolArray, n_jobs: int | None = 1
) -> RangeDesign:
    """Build the first `width` columns for `rows`, once. Every fit reads a range of it in place.

    A row has a step unless it lacks all of the step's values, or that of a covariate that is not `optional`.
    Its other missing values count as their means.
    """
    check_memory(8.0 * width * len(rows), "The design matrix", "Lower max_depth, or use fewer covariates.")
    columns, n_complete = np.empty((width, len(rows))), np.empty(len(rows), dtype=np.int32)
    is_optional_feature = optional[[feature.covariate for feature in terms.features]]
    required = ~is_optional_feature[terms.feature]  # for each column after the intercept
    layout = terms.feature, terms.shift, required, terms.widths[terms.widths <= width]
    gather = partial(_gather, data.features, *layout, rows, data.steps_before(rows), columns, n_complete)
    thread_map(gather, range(0, len(rows), _CHUNK_ROWS), n_jobs)
    return RangeDesign(columns, data.y[rows], data.weights_of(rows), n_complete)
