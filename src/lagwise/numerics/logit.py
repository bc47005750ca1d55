"""The multinomial logit: one careful fit with its covariance, or many nested fits at speed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.limits import check_memory
from lagwise.numerics.logit_kernels import (
    Design,
    NestedFits,
    Problem,
    fit_nested_batch,
    independent_columns,
    newton,
)
from lagwise.numerics.parallel import thread_map, worker_count

PRIOR_SCALE = 2.5
"""The prior deviation of an intercept, or of the slope on a standardised covariate."""

_FINAL_TOLERANCE = 1e-15  # Newton decrement, per unit of weight
_SEARCH_TOLERANCE = 1e-8
_LOOSEST_SEARCH = 1e-3
_RUNAWAY_STEP = 0.1  # in log-odds; separated rows move by about 1 in every step, for ever
_THREADED_WORK = 1e6  # multiplications per pass, below which threads cost more than they save
_BATCH_WORK = 2e8


class LogitFit(NamedTuple):
    coefficients: FloatArray  # (classes - 1, columns), against class 0; 0 for a dropped column
    covariance: FloatArray  # of the flattened coefficients; 0 for a dropped column
    loglik: float  # the maximum, or its supremum under separation
    kept: IntArray  # the columns that are neither constant nor collinear
    separated: bool  # if so, the coefficients and covariance are those of the posterior mode
    totals: FloatArray  # the weight of each class among the rows fitted


def make_design(features: FloatArray, y: CodeArray, weights: FloatArray | None = None) -> Design:
    """A design with an intercept before `features`, which is (columns, rows) with nothing missing."""
    columns = np.ones((len(features) + 1, len(y)))
    columns[1:] = features
    weights = np.ones(len(y)) if weights is None else np.array(weights, dtype=np.float64)
    return Design(
        columns, np.array(y, dtype=np.int32), weights, np.full(len(y), len(columns), dtype=np.int32)
    )


def softmax(eta: FloatArray) -> FloatArray:
    """(classes, rows) probabilities from (classes - 1, rows) log-odds against class 0. None is 0."""
    laws = np.concatenate([np.zeros((1, eta.shape[1])), eta])
    laws -= laws.max(axis=0)
    np.exp(np.maximum(laws, -700, out=laws), out=laws)
    laws /= laws.sum(axis=0)
    return laws


def fit_logit(
    design: Design,
    n_classes: int,
    rows: tuple[int, int] | None = None,
    width: int | None = None,
    prior_scale: float = PRIOR_SCALE,
) -> LogitFit:
    """Maximum likelihood on a range of rows and the first `width` columns; by default, all.

    Where no maximum exists, because a class is absent or a covariate separates the classes, the
    coefficients are kept finite by a normal prior.
    """
    start, stop = (0, len(design.y)) if rows is None else map(int, rows)
    width = len(design.columns) if width is None else int(width)
    weights = design.weights[start:stop] * (design.reach[start:stop] >= width)
    totals = np.bincount(design.y[start:stop], weights, minlength=n_classes).astype(np.float64)
    kept = independent_columns(design, start, stop, width, width)
    tolerance = _FINAL_TOLERANCE * max(float(totals.sum()), 1.0)

    def solve(classes: IntArray, precision: float) -> tuple[FloatArray, float, FloatArray, FloatArray]:
        theta = np.zeros((len(classes) - 1, len(kept)))
        theta[:, 0] = np.log((totals[classes[1:]] + 0.5) / (totals[classes[0]] + 0.5))
        found = newton(
            design, Problem(start, stop, width, kept, classes, precision), theta.ravel(), tolerance
        )
        return theta, found.loglik, found.information, found.last_step.reshape(theta.shape)

    present = np.flatnonzero(totals) if totals.any() else np.arange(1)
    theta, loglik, information, step = solve(present, 0.0)
    full_step = np.zeros((len(step), width))
    full_step[:, kept] = step
    moves = np.abs(full_step @ design.columns[:width, start:stop])
    separated = len(present) < n_classes or bool(((moves > _RUNAWAY_STEP) & (weights > 0)).any())
    if not separated:  # the last step may have been frozen along a direction with no curvature left
        scale = np.sqrt(np.diag(information))
        separated = (
            not scale.all() or np.linalg.eigvalsh(information / np.outer(scale, scale)).min(initial=1) < 1e-13
        )
    if separated:
        theta, _, information, _ = solve(np.arange(n_classes), prior_scale**-2)
    coefficients = np.zeros((n_classes - 1, width))
    coefficients[:, kept] = theta
    free = (np.arange(n_classes - 1)[:, None] * width + kept).ravel()
    covariance = np.zeros((coefficients.size, coefficients.size))
    covariance[free[:, None], free] = np.linalg.inv(np.tril(information) + np.tril(information, -1).T)
    return LogitFit(coefficients, covariance, loglik, kept, bool(separated), totals)


def fit_nested(
    design: Design,
    n_classes: int,
    ranges: IntArray,
    widths: IntArray,
    *,
    prior_scale: float | None,
    min_per_param: float,
    n_jobs: int | None = None,
    advance: Callable[[float], None] = lambda share: None,
) -> NestedFits:
    """On each range, fit the first `widths[0]` = 1 columns, then the first `widths[1]`, and so on.

    `ranges` has the lines (start, stop, most columns). Each fit starts from the one before, and a series
    ends when fewer than `min_per_param` rows per parameter remain. Where a missing value removes rows, the
    score rises by the gain over the smaller model on the remaining rows, so all scores of a range compare.
    """
    shape, stored = (len(ranges), len(widths)), 0 if prior_scale is None else int(widths.sum())
    largest = float((n_classes - 1) * min(widths[-1], design.weights.sum() / max(min_per_param, 1e-9) + 1))
    needed = 8.0 * len(ranges) * (n_classes - 1) * stored + 32 * largest**2 * worker_count(n_jobs)
    check_memory(needed, "The table of fits", "Lower max_depth, or use fewer states or covariates.")
    coefficients = np.zeros((len(ranges), n_classes - 1, stored))
    fits = NestedFits(np.full(shape, -np.inf), np.zeros(shape), np.zeros(shape), coefficients)
    cumulative = np.append(0.0, design.weights.cumsum())
    tolerances = np.minimum(
        _SEARCH_TOLERANCE * (cumulative[ranges[:, 1]] - cumulative[ranges[:, 0]]), _LOOSEST_SEARCH
    )
    precision = 0.0 if prior_scale is None else prior_scale**-2
    work = (ranges[:, 1] - ranges[:, 0]) * (ranges[:, 2] * max(n_classes - 1.0, 1)) ** 2
    total = work.sum()
    batches = [np.arange(len(ranges))]
    if total > _THREADED_WORK:
        order = np.argsort(-work, kind="stable")  # the longest first, so that threads finish together
        share = np.append(0, work[order].cumsum()[:-1]) // min(
            total / (16 * worker_count(n_jobs)), _BATCH_WORK
        )
        batches = np.split(order, offsets_of(np.unique(share, return_counts=True)[1])[1:-1])

    def run(batch: IntArray) -> None:
        fit_nested_batch(design, ranges, batch, widths, precision, float(min_per_param), tolerances, fits)
        advance(work[batch].sum() / total)

    thread_map(run, batches, n_jobs)
    return fits
