"""Compiled Newton fits of the multinomial logit, on row ranges of one shared design matrix.

A `Design` has one line per column, so that every inner loop runs along contiguous rows. Rows are taken in
tiles that fit the cache. Coefficients are (classes - 1, columns), relative to the first class.
These kernels inline `sweeps`, so clear Numba's cache after an edit there.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.numerics.jit import helper, kernel, vector_helper
from lagwise.numerics.sweeps import logit_rows as rows
from lagwise.numerics.sweeps.bare_arrays import line
from lagwise.numerics.sweeps.lanes import LANES

TILE = 32 * LANES
_MOST_STEPS = 100
_COLLINEAR = 1e-11  # of a column's sum of squares, left after regression on earlier columns
_SINGULAR = 1e-14


class Design(NamedTuple):
    columns: FloatArray  # (columns, rows); the first is all ones; 0 where missing
    y: CodeArray
    weights: FloatArray
    reach: CodeArray  # how many leading columns each row has without a missing value


class Problem(NamedTuple):
    """One fit: rows `start` to `stop` that reach `width`, on the `kept` columns."""

    start: int
    stop: int
    width: int
    kept: IntArray
    classes: IntArray  # the first is the baseline
    precision: float  # of the prior on each contrast; 0 for maximum likelihood


class Climb(NamedTuple):
    """The state of one Newton iteration."""

    gradient: FloatArray
    information: FloatArray
    factor: FloatArray
    step: FloatArray
    progress: FloatArray  # by the indices below


_BEST, _STEPS, _LOG_PRIOR, _LOG_VOLUME = range(4)


class Solution(NamedTuple):
    loglik: float
    log_evidence: float  # Laplace's approximation; meaningful only under a prior
    information: FloatArray  # minus the Hessian of the log posterior
    last_step: FloatArray


@vector_helper
def _add_products(
    columns: FloatArray, kept: IntArray, first: int, size: int, work: FloatArray, out: FloatArray, top: int,
    left: int,
) -> None:  # fmt: skip
    """Add X' diag(work[0]) X over one tile to the lower triangle of a block of `out`, but for its corner."""
    scaled = line(work, 1)
    for a in range(1, len(kept)):
        target = line(out, top + a, left)
        total, square = rows.scale(size, scaled, line(work, 0), line(columns, kept[a], first))
        target[0] += total
        target[a] += square
        if a % 2 == 0:
            target[1] += rows.dot(size, scaled, line(columns, kept[1], first))
        for b in range(2 - a % 2, a, 2):
            one, other = rows.dots(
                size, scaled, line(columns, kept[b], first), line(columns, kept[b + 1], first)
            )
            target[b] += one
            target[b + 1] += other


@vector_helper
def predict_tile(
    design: Design, problem: Problem, theta: FloatArray, offsets: FloatArray, first: int, size: int,
    work: FloatArray,
) -> float:  # fmt: skip
    """One tile's log-likelihood. It leaves the weights in `work[2]`, and the probabilities below them.

    `offsets` are added to the log-odds. They are (classes - 1, rows), or have no lines.
    """
    p, n_free, y = len(problem.kept), len(problem.classes) - 1, line(design.y, first)
    peak, total, weights = line(work, 0), line(work, 1), line(work, 2)
    rows.reaching(size, weights, line(design.weights, first), line(design.reach, first), problem.width)
    rows.fill(size, peak, 0.0)
    for k in range(n_free):
        eta = line(work, 3 + k)
        rows.shift(size, eta, line(offsets, k, first) if len(offsets) else peak, theta[k * p])
        for a in range(1, p):
            rows.add_scaled(size, eta, line(design.columns, problem.kept[a], first), theta[k * p + a])
    loglik = 0.0
    if n_free == 1:
        loglik += rows.to_chance(size, line(work, 3), y, problem.classes[1], weights)
        return loglik
    for k in range(n_free):
        loglik += rows.raise_peak(size, peak, line(work, 3 + k), y, problem.classes[k + 1], weights)
    rows.fill(size, total, 0.0)
    for k in range(n_free):
        rows.add_odds(size, total, line(work, 3 + k), peak)
    loglik -= rows.invert_total(size, total, peak, weights)
    for k in range(n_free):
        rows.scale(size, line(work, 3 + k), line(work, 3 + k), total)
    return loglik


@vector_helper
def derivatives(
    design: Design, problem: Problem, theta: FloatArray, offsets: FloatArray, gradient: FloatArray,
    information: FloatArray, work: FloatArray,
) -> float:  # fmt: skip
    """The log-likelihood, with its gradient and the lower triangle of minus its Hessian.

    They fill the leading part of arrays that may be larger.
    """
    kept, p, n_free, loglik = problem.kept, len(problem.kept), len(problem.classes) - 1, 0.0
    scratch, weights = line(work, 0), line(work, 2)
    for a in range(p * n_free):
        gradient[a] = 0.0
        for b in range(a + 1):
            information[a, b] = 0.0
    for first in range(problem.start, problem.stop, TILE):
        size, y = min(TILE, problem.stop - first), line(design.y, first)
        loglik += predict_tile(design, problem, theta, offsets, first, size, work)
        for k in range(n_free):
            chances, target = line(work, 3 + k), line(gradient, k * p)
            target[0] += rows.residuals(size, scratch, chances, y, problem.classes[k + 1], weights)
            for a in range(1, p):
                target[a] += rows.dot(size, scratch, line(design.columns, kept[a], first))
            for other in range(k + 1):
                information[k * p, other * p] += rows.covariances(
                    size, scratch, chances, line(work, 3 + other), other == k, weights
                )
                _add_products(design.columns, kept, first, size, work, information, k * p, other * p)
    for row in range(p, p * n_free):  # each block is itself symmetric
        b = row % p
        for left in range(0, row - b, p):
            for a in range(b + 1, p):
                information[row, left + a] = information[row - b + a, left + b]
    return loglik


@vector_helper
def _add_prior(
    problem: Problem, theta: FloatArray, gradient: FloatArray, information: FloatArray, share: float
) -> float:
    """Independent normal priors on every class's coefficients, so that no class is special.

    The contrasts with the baseline then have the precision matrix 2 precision (I - 1 1' / classes).
    Returns the log density less its constant, and adds `share` times its derivatives.
    """
    p, n_classes, log_prior = len(problem.kept), len(problem.classes), 0.0
    for k in range(n_classes - 1):
        for other in range(n_classes - 1):
            entry = 2 * problem.precision * ((k == other) - 1 / n_classes)
            for a in range(p):
                log_prior -= 0.5 * entry * theta[k * p + a] * theta[other * p + a]
                gradient[k * p + a] -= share * entry * theta[other * p + a]
                information[k * p + a, other * p + a] += share * entry * (other <= k)
    return log_prior


@vector_helper
def cholesky(matrix: FloatArray, factor: FloatArray, size: int, threshold: float) -> None:
    """Factor a lower triangle. A column that depends on earlier ones is skipped, and gets a zero pivot."""
    for a in range(size):
        for b in range(a + 1):
            rest = matrix[a, b]
            for c in range(np.uint64(b)):
                rest -= factor[a, c] * factor[b, c]
            if b < a:
                factor[a, b] = rest / factor[b, b] if factor[b, b] > 0 else 0.0
            else:
                factor[a, a] = math.sqrt(rest) if rest > threshold * matrix[a, a] + 1e-280 else 0.0


@vector_helper
def solve_factored(factor: FloatArray, gradient: FloatArray, step: FloatArray, size: int) -> float:
    """Find the Newton step, and return its decrement: twice the gain that it promises."""
    decrement = 0.0
    for a in range(size):
        rest = gradient[a]
        for b in range(a):
            rest -= factor[a, b] * step[b]
        step[a] = rest / factor[a, a] if factor[a, a] > 0 else 0.0
        decrement += step[a] * step[a]
    for a in range(size - 1, -1, -1):
        rest = step[a]
        for b in range(a + 1, size):
            rest -= factor[b, a] * step[b]
        step[a] = rest / factor[a, a] if factor[a, a] > 0 else 0.0
    return decrement


@helper
def start_climb(size: int) -> Climb:
    progress = np.zeros(4)
    progress[_BEST] = -np.inf
    return Climb(np.zeros(size), np.zeros((size, size)), np.zeros((size, size)), np.zeros(size), progress)


@vector_helper
def _advance(problem: Problem, theta: FloatArray, loglik: float, climb: Climb, tolerance: float) -> bool:
    """Move `theta`, given the log-likelihood there and its derivatives in `climb`. True once finished."""
    gradient, information, factor, step, progress = climb
    progress[_STEPS] += 1
    value = loglik + _add_prior(problem, theta, gradient, information, 1.0)
    if not value >= progress[_BEST] - 1e-12 * (1 - progress[_BEST]):  # overshot: go most of the way back
        for a in range(len(theta)):
            theta[a] -= 0.75 * step[a]
            step[a] *= 0.25
        return progress[_STEPS] >= 2 * _MOST_STEPS
    progress[_BEST] = value
    cholesky(information, factor, len(theta), _SINGULAR)
    decrement = solve_factored(factor, gradient, step, len(theta))
    finished = decrement < tolerance or progress[_STEPS] >= _MOST_STEPS
    longest, largest = 1.0, 0.0
    for a in range(len(theta)):
        longest, largest = max(longest, abs(step[a])), max(largest, abs(theta[a]))
    damping = min(1.0, (10 + 10 * largest) / longest)  # a flat Hessian would throw theta far away
    if decrement < tolerance or not finished:
        for a in range(len(theta)):
            step[a] *= damping
            theta[a] += step[a]
    if finished:
        progress[_BEST] += decrement / 2 if decrement < tolerance else 0.0
        progress[_LOG_PRIOR] = _add_prior(problem, theta, gradient, information, 0.0)
        progress[_LOG_VOLUME] = _log_volume(problem, factor)
    return finished


@vector_helper
def _log_volume(problem: Problem, factor: FloatArray) -> float:
    """Half the log-determinant of the prior's precision less that of the posterior's (Laplace)."""
    if problem.precision == 0:
        return 0.0
    n_classes = len(problem.classes)
    volume = (len(factor) * math.log(2 * problem.precision) - len(problem.kept) * math.log(n_classes)) / 2
    for a in range(len(factor)):
        volume -= math.log(max(factor[a, a], math.sqrt(problem.precision / n_classes)))
    return volume


@helper
def solution_of(climb: Climb) -> Solution:
    best, progress = climb.progress[_BEST], climb.progress
    return Solution(
        min(best - progress[_LOG_PRIOR], 0.0), best + progress[_LOG_VOLUME], climb.information, climb.step
    )


@kernel
def newton(design: Design, problem: Problem, theta: FloatArray, tolerance: float) -> Solution:
    """Maximise the log posterior from `theta`, in place, until the decrement is below `tolerance`.

    The last step is taken without another pass over the rows. Under separation the log-likelihood comes
    within about `tolerance` of its supremum, while the steps stay long.
    """
    climb, work = start_climb(len(theta)), np.empty((len(problem.classes) + 2, TILE))
    finished = False
    while not finished:
        loglik = derivatives(design, problem, theta, work[:0], climb.gradient, climb.information, work)
        finished = _advance(problem, theta, loglik, climb, tolerance)
    return solution_of(climb)


@kernel
def evaluate(
    design: Design, problem: Problem, theta: FloatArray, gradient: FloatArray, information: FloatArray
) -> float:
    """With `advance`, the two halves of `newton`, for rows that are spread over several designs."""
    work = np.empty((len(problem.classes) + 2, TILE))
    return derivatives(design, problem, theta, work[:0], gradient, information, work)


@kernel
def advance(problem: Problem, theta: FloatArray, loglik: float, climb: Climb, tolerance: float) -> bool:
    return _advance(problem, theta, loglik, climb, tolerance)


@kernel
def gram_matrix(design: Design, start: int, stop: int, width: int, n_columns: int) -> FloatArray:
    """The lower triangle of X'WX for the first `n_columns`, on the rows that reach `width`."""
    gram, scratch, columns = np.zeros((n_columns, n_columns)), np.empty((2, TILE)), np.arange(n_columns)
    for first in range(start, stop, TILE):
        size = min(TILE, stop - first)
        gram[0, 0] += rows.reaching(
            size, line(scratch), line(design.weights, first), line(design.reach, first), width
        )
        _add_products(design.columns, columns, first, size, scratch, gram, 0, 0)
    return gram


@kernel
def independent_columns(gram: FloatArray) -> IntArray:
    """The intercept, and the columns that earlier ones do not explain."""
    factor, kept, count = np.zeros((len(gram), len(gram))), np.arange(len(gram)), 1
    cholesky(gram, factor, len(gram), _COLLINEAR)
    for column in range(1, len(gram)):
        # A covariate equal to its overall mean leaves only rounding error after centring.
        if factor[column, column] > 1e-13 * factor[0, 0]:
            kept[count] = column
            count += 1
    return kept[:count]


@helper
def _class_weights(
    design: Design, start: int, stop: int, width: int, n_classes: int
) -> tuple[FloatArray, float, int]:
    """Among the rows that reach `width`: the weight of each class, their total, and the shortest reach."""
    totals, weight, shortest = np.zeros(n_classes), 0.0, len(design.columns)
    for row in range(np.uint64(start), np.uint64(stop)):
        if design.reach[row] >= width:
            totals[np.uint32(design.y[row])] += design.weights[row]
            weight += design.weights[row]
            shortest = min(shortest, design.reach[row])
    return totals, weight, shortest


@helper
def _grouped(totals: FloatArray) -> Design:
    """The fit without covariates needs one weighted row per class, and no pass over the data."""
    n_classes = len(totals)
    grouped = Design(
        np.empty((1, n_classes)), np.empty(n_classes, np.int32), totals, np.empty(n_classes, np.int32)
    )
    for state in range(n_classes):
        grouped.columns[0, state], grouped.y[state], grouped.reach[state] = 1.0, state, 1
    return grouped


@helper
def log_odds(totals: FloatArray, classes: IntArray) -> FloatArray:
    theta = np.empty(len(classes) - 1)
    for k in range(len(theta)):
        theta[k] = math.log((totals[classes[k + 1]] + 0.5) / (totals[classes[0]] + 0.5))
    return theta


@helper
def classes_to_fit(totals: FloatArray, precision: float) -> IntArray:
    """Without a prior, a class that never occurs has probability 0 and needs no coefficients."""
    classes, count = np.arange(len(totals)), 0
    for state in range(len(totals)):
        if precision > 0 or totals[state] > 0:
            classes[count] = state
            count += 1
    return classes[:count]


@helper
def _widened(theta: FloatArray, n_free: int, n_columns: int) -> FloatArray:
    """The same model with zeros for more columns: the warm start of the next fit."""
    wider, p = np.zeros(n_free * n_columns), len(theta) // max(n_free, 1)
    for k in range(n_free):
        for a in range(p):
            wider[k * n_columns + a] = theta[k * p + a]
    return wider


@helper
def _below(kept: IntArray, width: int) -> IntArray:
    count = len(kept)
    while kept[count - 1] >= width:
        count -= 1
    return kept[:count]


class NestedFits(NamedTuple):
    """(ranges, steps) tables for a nested series of models on each range of rows."""

    score: FloatArray  # log-likelihood, or log evidence under a prior; -inf where not fitted
    n_params: FloatArray
    weight: FloatArray  # of the rows that have every column of the model
    coefficients: FloatArray  # (ranges, classes - 1, the steps' widths end to end); under a prior only


@kernel
def fit_nested_batch(
    design: Design, ranges: IntArray, batch: IntArray, widths: IntArray, precision: float,
    min_per_param: float, tolerances: FloatArray, fits: NestedFits,
) -> None:  # fmt: skip
    """Fill `fits` for the `batch` of `ranges`, whose lines are (start, stop, most columns).

    This is one function because Numba optimises `newton` again at every level of calls above it.
    """
    n_classes = fits.coefficients.shape[1] + 1
    first_row = n_classes - n_classes  # a literal 0 would compile `newton` a second time
    for index in batch:
        start, stop, widest, tolerance = (
            ranges[index, 0],
            ranges[index, 1],
            ranges[index, 2],
            tolerances[index],
        )
        totals, weight, shortest = _class_weights(design, start, stop, widths[0], n_classes)
        classes = classes_to_fit(totals, precision)
        independent = kept = np.arange(1)
        theta = log_odds(totals, classes)
        solution = newton(
            _grouped(totals), Problem(first_row, n_classes, widths[0], kept, classes, precision), theta, 1e-12
        )
        score, n_params, offset = 0.0, 0.0, 0
        for step in range(len(widths)):
            width, baseline, p_before = widths[step], 0.0, 0
            if step:
                if width > widest:
                    break
                fewer_rows = width > shortest
                if fewer_rows:
                    totals, weight, shortest = _class_weights(design, start, stop, width, n_classes)
                if not weight > min_per_param * (n_classes - 1):
                    break
                if step == 1 or fewer_rows:
                    independent = independent_columns(gram_matrix(design, start, stop, width, widest))
                kept, earlier = _below(independent, width), _below(independent, widths[step - 1])
                if weight < min_per_param * (n_classes - 1) * len(kept):
                    break
                if fewer_rows:  # a missing value: compare with the smaller model on the same rows
                    theta = _widened(log_odds(totals, classes), len(classes) - 1, len(earlier))
                    solution = newton(
                        design, Problem(start, stop, width, earlier, classes, precision), theta, tolerance
                    )
                baseline, p_before = solution.log_evidence, len(earlier)
                if len(kept) > p_before:
                    theta = _widened(theta, len(classes) - 1, len(kept))
                    solution = newton(
                        design, Problem(start, stop, width, kept, classes, precision), theta, tolerance
                    )
            score += solution.log_evidence - baseline
            n_params += (n_classes - 1) * (len(kept) - p_before)
            fits.score[index, step], fits.n_params[index, step], fits.weight[index, step] = (
                score,
                n_params,
                weight,
            )
            for k in range(n_classes - 1 if precision > 0 else 0):
                for a in range(len(kept)):
                    fits.coefficients[index, k, offset + kept[a]] = theta[k * len(kept) + a]
            offset += width
