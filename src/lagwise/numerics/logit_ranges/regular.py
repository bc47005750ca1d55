"""Maximum-likelihood logits with their covariances, guarded against collinearity and separation.

Columns that earlier ones explain are dropped. Where no maximum exists, because a state is absent or the
columns separate the states, the fit is repeated under a weak normal prior, which keeps it finite.
The callers are the covariate tree, for its chosen contexts, and the multivariate model, for its cells.

A *block* (start, stop, width) is those rows of a range that have the first `width` columns without a missing value.
`LogitRows` holds the rows, in memory or in partitions, and solves a batch of `LogitTasks`.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.logit import PRIOR_SCALE
from lagwise.numerics.logit_ranges.rows import LogitRows, LogitTasks, independent_of

# The Newton decrement (twice the gain that the next step promises) per unit of weight: as close as rounding allows.
_TOLERANCE = 1e-15
_RUNAWAY = 1e-9  # a mean square of the last step, in log-odds, that a fit with a maximum stays far below
_NO_CURVATURE = 1e-13  # an eigenvalue of the scaled information that rounding cannot tell from 0


class LogitFit(NamedTuple):
    """One block's fit. A dropped column has 0 for its coefficients and covariances."""

    coefficients: FloatArray  # (states - 1, columns) log-odds against state 0
    covariance: FloatArray  # of the flattened coefficients
    loglik: float  # the maximum, or its supremum under separation
    kept: IntArray  # the columns that are neither constant nor collinear
    separated: bool  # if so, the coefficients and covariance are those of the posterior mode
    totals: FloatArray  # the weight of each state among the rows fitted


def _is_separated(gram: FloatArray, last_step: FloatArray, information: FloatArray) -> bool:
    """Say whether the columns predict some rows perfectly, so that the likelihood has no maximum.

    Such rows move by about 1 in log-odds at every Newton step, for ever, while their curvature vanishes.
    `gram` is X'WX, and `last_step` is the (columns, states) last Newton step d. So d' X'WX d is the weighted sum of the
    squared changes in the rows' log-odds. The first column is all ones, so `gram[0, 0]` is the total weight.
    """
    if np.vdot(last_step, gram @ last_step) > _RUNAWAY * gram[0, 0]:
        return True
    # No step is taken along a direction that has no curvature left, so look for one.
    scale = np.sqrt(information.diagonal())
    if not scale.all():
        return True
    return bool(np.linalg.eigvalsh(information / scale / scale[:, None]).min(initial=1) < _NO_CURVATURE)


def fit_blocks(rows: LogitRows, blocks: IntArray, prior_scale: float = PRIOR_SCALE) -> list[LogitFit]:
    """Fit each of the (n, 3) blocks (start, stop, width) on its first `width` columns.

    `prior_scale` is the standard deviation of the weak prior on each log-odds, for the blocks that have no maximum.
    """
    n_free, widths = rows.n_states - 1, blocks[:, 2]
    distinct, places = np.unique(widths, return_inverse=True)
    # The states' weights come for every block at every distinct width. Each block keeps those of its own width.
    totals = rows.state_totals(blocks[:, :2], distinct)[np.arange(len(blocks)), places]
    grams = rows.gram_matrices(blocks, widths)
    # `columns` is a (blocks, columns) mask of those kept, and `sizes` counts each block's coefficients.
    columns, weights = independent_of(grams), totals.sum(axis=1)
    tolerances, sizes = _TOLERANCE * np.where(weights > 0, weights, 1.0), columns.sum(axis=1) * n_free
    plain = rows.solve(
        LogitTasks.from_totals(blocks, columns, totals, tolerances, precision=0.0), details=True
    )
    estimates = list(plain.coefficients)
    informations = [matrix[:size, :size] for matrix, size in zip(plain.information, sizes, strict=True)]

    separated = totals.min(axis=1) == 0
    # Intercepts alone have a maximum whenever every state occurs, so only the fits with slopes are examined.
    for at in np.flatnonzero(~separated & (sizes > n_free)).tolist():
        separated[at] = _is_separated(grams[at], plain.last_steps[at, : widths[at]], informations[at])
    if separated.any():
        parts = blocks[separated], columns[separated], totals[separated], tolerances[separated]
        shrunk = rows.solve(LogitTasks.from_totals(*parts, precision=prior_scale**-2), details=True)
        for place, at in enumerate(np.flatnonzero(separated).tolist()):
            estimates[at] = shrunk.coefficients[place]
            informations[at] = shrunk.information[place, : sizes[at], : sizes[at]]

    fits = []
    for at, width in enumerate(widths.tolist()):
        kept, covariance = np.flatnonzero(columns[at]), np.zeros((n_free * width, n_free * width))
        # The information is ordered by kept column and then state, but the covariance by state and then column.
        free = (kept[:, None] + width * np.arange(n_free)).ravel()
        covariance[free[:, None], free] = np.linalg.inv(informations[at])
        coefficients = estimates[at][:width, 1:].T.copy()
        fits.append(
            LogitFit(coefficients, covariance, float(plain.scores[at]), kept, bool(separated[at]), totals[at])
        )
    return fits
