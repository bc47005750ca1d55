"""A multinomial logit in which each group of columns has a normal prior whose width the data choose.

The widths follow MacKay's evidence rule ("Bayesian interpolation"). Every state has its own coefficients
under the same prior, so no state is a reference and renaming the states changes nothing. The callers are the
lag classifier and the first-state probabilities.

With a dozen states and hundreds of columns, the full information matrix (minus the Hessian) that `numerics.logit`
uses is too large to form. So the steps that `numerics.newton` takes are found by conjugate gradients, which need only
products with it, and only each state's own block is ever formed. A step's *decrement* is the gradient times the step,
which is twice the gain that it promises. The tolerances are values of it.

Throughout, `theta` is the (states, 1 + columns) coefficients, with the intercepts first. `precision` is
(1 + columns,): one over each column's prior variance. `blocks` is (states, 1 + columns, 1 + columns): each state's own
information. Adding a constant to every state's coefficient changes nothing, so K states have only K - 1 free
coefficients in a column. Counts of parameters and log determinants are thus scaled by `free_share`, (K - 1) / K.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lagwise.arrays import BoolArray, FloatArray, IntArray, offsets_of
from lagwise.errors import ConvergenceWarning, warn
from lagwise.numerics.newton import maximise

ROUNDS = 3
"""How often the mode is found and the priors are tuned to it, before the final fit."""

_INTERCEPT_PRECISION = 0.01  # a deviation of 10 in log-odds, which only keeps an absent state finite
_LEAST_PRECISION = 0.01  # the same for slopes under separation
_NO_PRECISION = 1e-7  # stands for no prior, while keeping the information invertible
_UPDATES_PER_ROUND = 5  # of the precisions; they need no pass over the rows, so several are cheap
_MAX_CHANGE = 4.0  # in log-odds; further away, a quadratic says nothing of a logit
_ROUGH_TOLERANCE = 1.0  # the Newton decrement of a fit that only serves to tune the priors
_FINAL_TOLERANCE = 2e-7
_SUPREMUM_TOLERANCE = 2e-4  # looser, because under separation each step gains only a fixed share of the rest
# Conjugate gradients stop at this share of the squared residual; the next step mends it.
_RESIDUAL_SHARE = 0.01
_MAX_PRODUCTS = 60  # with the information, for one step; a step that is cut short still goes uphill
_STALE_PRODUCTS = 5  # a step that needs more products than this calls for a fresh preconditioner
_CHUNK_CELLS = 1 << 17  # entries of the centred design that are held at once, which take 1 MB
_SPARSE_COST = 4  # of a product with a sparse matrix, per entry, against a dense one
_MAX_PAIRS = 1 << 23  # products of two entries of a row that the sparse form may store


class _DenseLikelihood:
    """The log-likelihood of (rows, states) counts, given a (rows, columns) matrix.

    The columns are centred, so that the intercepts hardly depend on the other coefficients. `totals` is each row's
    total count, and `observed`, shaped like `theta`, is the counts times the centred design.
    """

    def __init__(self, matrix: FloatArray, counts: FloatArray) -> None:
        self.matrix, self.totals = matrix, counts.sum(axis=1)
        self.means = self.totals @ matrix / self.totals.sum()
        self.observed = self.column_sums(counts.T)
        self.n_states = counts.shape[1]
        self.free_share = (self.n_states - 1) / self.n_states

    def uncentred(self, theta: FloatArray) -> FloatArray:
        """The same model for the columns as they were given."""
        return np.column_stack([theta[:, 0] - theta[:, 1:] @ self.means, theta[:, 1:]])

    def logits(self, theta: FloatArray) -> FloatArray:
        """(states, rows): the coefficients times the centred design."""
        logits = theta[:, 1:] @ self.matrix.T
        logits += self.uncentred(theta)[:, :1]
        return logits

    def column_sums(self, by_row: FloatArray) -> FloatArray:
        """(states, 1 + columns): (states, rows) values times the centred design. The transpose of `logits`."""
        sums = by_row.sum(axis=1, keepdims=True)
        return np.column_stack([sums, by_row @ self.matrix - sums * self.means])

    def evaluate(self, theta: FloatArray) -> "_Point":
        """Compute the probabilities and the log-likelihood, sum(theta observed) - sum(totals log(sum(exp(logits))))."""
        values, largest = self.logits(theta), 0.0
        if max(values.max(), -values.min()) > 50:  # smaller logits cannot overflow, so need no shift
            largest = values.max(axis=0)
            # The floor of -100 keeps every probability above 0.
            np.maximum(np.subtract(values, largest, out=values), -100, out=values)
        sums = np.ones(self.n_states) @ np.exp(values, out=values)
        values *= 1 / sums
        return _Point(
            theta, float(np.vdot(theta, self.observed) - self.totals @ (largest + np.log(sums))), values
        )

    def information_times(
        self, probabilities: FloatArray, expected: FloatArray, direction: FloatArray
    ) -> FloatArray:
        """The information matrix times `direction`. `expected` is the probabilities times the rows' totals.

        If the direction changes a row's logits by c, the row adds total (diag(p) - p p') c = expected (c - p'c),
        times its columns.
        """
        change = self.logits(direction)
        change -= np.einsum("sr,sr->r", change, probabilities)
        change *= expected
        return self.column_sums(change)

    def blocks(self, probabilities: FloatArray) -> FloatArray:
        """Each state's own information, X' diag(totals p (1 - p)) X / `free_share`, for the centred design X.

        With that divisor, the blocks give the exact information for two states or for equal probabilities.
        """
        width = len(self.means) + 1
        blocks, size = np.zeros((self.n_states, width, width)), max(256, _CHUNK_CELLS // width)
        for start in range(0, len(self.totals), size):
            rows = slice(start, start + size)
            design = np.column_stack([np.ones(len(self.totals[rows])), self.matrix[rows] - self.means])
            variances = self.totals[rows] * probabilities[:, rows] * (1 - probabilities[:, rows])
            for block, deviations in zip(blocks, np.sqrt(variances / self.free_share), strict=True):
                scaled = design * deviations[:, None]
                block += scaled.T @ scaled
        return blocks


class _SparseLikelihood(_DenseLikelihood):
    """The same for indicators of many states, where few entries of a row are not zero."""

    def __init__(self, matrix: FloatArray, counts: FloatArray, filled: BoolArray, most: int) -> None:
        """`filled` marks the entries that are not zero. Each row is padded to `most`, after the intercept."""
        n_rows, width = len(matrix), matrix.shape[1] + 1
        # `indices` and `values` list each row's entries: the intercept in place 0, then the others, then zeros.
        flat = np.flatnonzero(filled)
        rows, columns = np.divmod(flat, width - 1)
        places = 1 + np.arange(len(flat)) - offsets_of(np.bincount(rows, minlength=n_rows))[rows]
        indices, values = np.zeros((n_rows, most + 1), np.int32), np.zeros((n_rows, most + 1))
        indices[rows, places], values[rows, places], values[:, 0] = columns + 1, matrix.ravel()[flat], 1

        def by_row(values: FloatArray, indices: Any, width: int) -> Any:
            starts = np.arange(0, indices.size + 1, indices.shape[1], dtype=np.int32)
            return sparse.csr_array((values.ravel(), indices.ravel(), starts), shape=(n_rows, width))

        self.design = by_row(values, indices, width)
        self.transposed = self.design.T
        # `pairs` times row weights is one triangle of X'WX, flattened, with its diagonal halved.
        one, other = np.triu_indices(most + 1)
        products = values.take(one, axis=1) * values.take(other, axis=1) * np.where(one == other, 0.5, 1)
        self.pairs = by_row(
            products, indices.take(one, axis=1) * width + indices.take(other, axis=1), width**2
        ).T
        super().__init__(matrix, counts)

    def logits(self, theta: FloatArray) -> FloatArray:
        return cast(FloatArray, self.design @ self.uncentred(theta).T).T

    def column_sums(self, by_row: FloatArray) -> FloatArray:
        sums = cast(FloatArray, self.transposed @ by_row.T).T
        sums[:, 1:] -= sums[:, :1] * self.means
        return np.ascontiguousarray(sums)

    def blocks(self, probabilities: FloatArray) -> FloatArray:
        width, variances = len(self.means) + 1, 1 - probabilities
        variances *= probabilities
        variances *= self.totals / self.free_share
        half = np.ascontiguousarray((self.pairs @ variances.T).T).reshape(-1, width, width)
        # With G = X'WX = half + half', its first row f and the means m, the centred matrix is
        # G - m f' - f m' + f[0] m m'. So each half loses the outer product of m and f - f[0] m / 2.
        means, first = np.append(0, self.means), half[:, 0] + half[:, :, 0]
        half -= means[:, None] * (first - first[:, :1] * means / 2)[:, None, :]
        return cast(FloatArray, half + half.transpose(0, 2, 1))


def _likelihood_of(matrix: FloatArray, counts: FloatArray) -> _DenseLikelihood:
    """Whichever form is quicker for this matrix."""
    filled = matrix != 0
    most = int(np.count_nonzero(filled, axis=1).max(initial=0))
    if _SPARSE_COST * (most + 1) < matrix.shape[1] and len(matrix) * (most + 1) ** 2 < 2 * _MAX_PAIRS:
        return _SparseLikelihood(matrix, counts, filled, most)
    return _DenseLikelihood(matrix, counts)


class _Point(NamedTuple):
    """Some coefficients, with what the likelihood gives at them."""

    theta: FloatArray
    loglik: float
    probabilities: FloatArray  # (states, rows)


def _covariance_roots(blocks: FloatArray, precision: FloatArray) -> FloatArray:
    """For each state, an R such that R R' is the posterior covariance of its own coefficients."""
    # Indicators sum to 1, so the blocks are singular, and the prior alone could drown in their rounding.
    # So 1e-12 of the trace is added too. With L the Cholesky factor (`dpotrf`), R is the inverse (`dtrtri`) of L'.
    roots = blocks.copy()
    diagonals = np.einsum("sii->si", roots)
    diagonals += precision + 1e-12 * diagonals.sum(axis=1, keepdims=True)
    for root, block in zip(roots, blocks, strict=True):
        lower, failed = lapack.dpotrf(root.T, lower=True, overwrite_a=True)
        if failed:  # rounding still won
            sizes, directions = np.linalg.eigh(block + np.diag(precision))
            root[:] = directions / np.sqrt(np.maximum(sizes, precision.min()))
        else:
            root[:] = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T
    return roots


def _covariance_times(roots: FloatArray, vectors: FloatArray) -> FloatArray:
    """Each state's covariance times its vector, less the mean over the states, which has no effect."""
    product = (roots @ (vectors[:, None, :] @ roots).transpose(0, 2, 1))[:, :, 0]
    return product - product.mean(axis=0)


class _ConjugateGradients:
    """Finds Newton steps for one prior. The states' own covariances are the preconditioner."""

    def __init__(self, likelihood: _DenseLikelihood, precision: FloatArray, blocks: FloatArray) -> None:
        self.likelihood, self.precision = likelihood, precision
        self.roots, self.n_products = _covariance_roots(blocks, precision), 0

    def step_from(self, point: _Point) -> tuple[FloatArray, float]:
        """Solve (information + prior precision) step = gradient roughly, and return the step and its decrement."""
        likelihood, precision, probabilities = self.likelihood, self.precision, point.probabilities
        if self.n_products > _STALE_PRODUCTS:
            self.roots = _covariance_roots(likelihood.blocks(probabilities), precision)
        expected = probabilities * likelihood.totals
        gradient = likelihood.observed - likelihood.column_sums(expected) - precision * point.theta
        step, residual = np.zeros(gradient.shape), gradient - gradient.mean(axis=0)
        direction = _covariance_times(self.roots, residual)
        # `size` is the squared residual, measured by the preconditioner. The 1e-30 stops a search that starts at 0.
        size = np.vdot(residual, direction)
        small_enough, self.n_products = max(_RESIDUAL_SHARE * size, 1e-30), 0
        while size > small_enough and self.n_products < _MAX_PRODUCTS:
            product = likelihood.information_times(probabilities, expected, direction) + precision * direction
            length = size / np.vdot(direction, product)
            step += length * direction
            residual -= length * product
            preconditioned = _covariance_times(self.roots, residual)
            previous, size = size, np.vdot(residual, preconditioned)
            direction = preconditioned + size / previous * direction
            self.n_products += 1
        return step, float(np.vdot(step, gradient))


class _RidgeExpansion(NamedTuple):
    """The log posterior at a point and the Newton step from there, which is all that `maximise` asks of a model."""

    value: float
    point: _Point
    solver: _ConjugateGradients

    def newton_step(self) -> tuple[FloatArray, float]:
        return self.solver.step_from(self.point)


def _find_mode(
    likelihood: _DenseLikelihood, start: _Point, precision: FloatArray, blocks: FloatArray, tolerance: float
) -> tuple[_Point, bool]:
    """The posterior mode, and whether the search converged. `blocks` need only be near those at `start`."""
    solver = _ConjugateGradients(likelihood, precision, blocks)

    def expand(theta: FloatArray) -> _RidgeExpansion:
        point = start if theta is start.theta else likelihood.evaluate(theta)
        return _RidgeExpansion(point.loglik - float((precision * theta**2).sum()) / 2, point, solver)

    # The log-likelihood is a difference of sums as large as the total count, and shares their rounding error.
    # The factor is about ten times the precision of a double.
    rounding = 2e-15 * likelihood.totals.sum()
    optimum = maximise(expand, start.theta, tolerance=tolerance + rounding, max_change=_MAX_CHANGE)
    return optimum.expansion.point, optimum.converged


def _update_precisions(
    free_share: float, theta: FloatArray, precision: FloatArray, blocks: FloatArray, groups: IntArray
) -> FloatArray:
    """MacKay's update: a group's precision is its number of well-determined parameters over its squared size.

    A coefficient counts as 1 - posterior variance / prior variance of a parameter. The update is repeated on the
    quadratic approximation at the mode `theta`, where `moved` is the mode under the latest precisions. `groups` gives
    each column's group, and group 0 is the intercept.
    """
    score = precision * theta  # of the likelihood, which the prior balances at the mode
    for _ in range(_UPDATES_PER_ROUND):
        roots = _covariance_roots(blocks, precision)
        moved = theta + _covariance_times(roots, score - precision * theta)
        determined = free_share * (1 - precision * np.einsum("sij,sij->si", roots, roots)).sum(axis=0)
        sizes = np.bincount(groups, (moved**2).sum(axis=0))
        # The constants are a weak prior on the precision, which keeps it finite for a group with no effect.
        by_group = np.maximum((np.bincount(groups, determined) + 0.1) / (sizes + 1e-4), _LEAST_PRECISION)
        precision = np.append(_INTERCEPT_PRECISION, by_group[groups[1:]])
    return precision


def _log_bayes_factors(
    free_share: float, theta: FloatArray, precision: FloatArray, blocks: FloatArray, edges: IntArray
) -> FloatArray:
    """The log Savage-Dickey ratio of each group: its prior density at 0 over its posterior density there.

    With b a state's coefficients in the group, C their posterior covariance and P their prior precision, it is the
    sum over the states of (b' C^-1 b + `free_share` log det(C P)) / 2.
    """
    roots, factors = _covariance_roots(blocks, precision), np.empty(len(edges) - 1)
    for group in range(len(factors)):
        part = slice(edges[group] + 1, edges[group + 1] + 1)
        covariances, values = roots[:, part] @ roots[:, part].transpose(0, 2, 1), theta[:, part, None]
        distance = np.vdot(values, np.linalg.solve(covariances, values))
        log_shrinkage = np.linalg.slogdet(covariances * precision[part.start])[1].sum()
        factors[group] = (distance + free_share * log_shrinkage) / 2
    return factors


def _intercepts_only(likelihood: _DenseLikelihood) -> _Point:
    """Start from the log of each state's count. The 0.1 keeps that finite for a state that never occurs."""
    theta = np.zeros(likelihood.observed.shape)
    theta[:, 0] = np.log(likelihood.observed[:, 0] + 0.1)
    return likelihood.evaluate(theta - theta.mean(axis=0))


def _maximum_loglik(likelihood: _DenseLikelihood, start: _Point) -> tuple[float, bool]:
    """The supremum of the log-likelihood, and whether it rules out, in some row, a state that occurs."""
    precision, blocks = np.full(start.theta.shape[1], _NO_PRECISION), likelihood.blocks(start.probabilities)
    mode, _ = _find_mode(likelihood, start, precision, blocks, _SUPREMUM_TOLERANCE)
    probabilities = mode.probabilities[likelihood.observed[:, 0] > 0]
    # A separated cell's expected count falls until it is below the tolerance. A row of tiny weight has a tiny
    # expected count too, so some probability must also be near 0.
    separated = (
        probabilities.min() < 1e-5 and (probabilities * likelihood.totals).min() < _SUPREMUM_TOLERANCE / 2
    )
    return min(mode.loglik, 0.0), bool(separated)


class RidgeFit(NamedTuple):
    coefficients: FloatArray  # (1 + columns, states), intercepts first
    log_bayes_factors: FloatArray  # of each group, against its absence
    # A call fits again without the prior. It returns the log-likelihood, and whether the columns separate the states.
    maximum: Callable[[], tuple[float, bool]]


def fit_ridge_logit(
    matrix: FloatArray, counts: FloatArray, edges: IntArray, advance: Callable[[], None] = lambda: None
) -> RidgeFit:
    """Tune the priors and find the posterior mode, for a (rows, columns) matrix and (rows, states) counts.

    Group i is the columns from `edges[i]` to before `edges[i + 1]`. `advance` is called `ROUNDS` times.
    """
    if counts.shape[1] == 1:
        return RidgeFit(np.zeros((matrix.shape[1] + 1, 1)), np.zeros(len(edges) - 1), lambda: (0.0, False))
    likelihood = _likelihood_of(matrix, counts)
    groups = np.repeat(np.arange(len(edges)), np.append(1, np.diff(edges)))
    precision, mode = np.append(_INTERCEPT_PRECISION, np.ones(matrix.shape[1])), _intercepts_only(likelihood)
    blocks = likelihood.blocks(mode.probabilities)
    for _ in range(ROUNDS):
        mode = _find_mode(likelihood, mode, precision, blocks, _ROUGH_TOLERANCE)[0]
        blocks = likelihood.blocks(mode.probabilities)
        precision = _update_precisions(likelihood.free_share, mode.theta, precision, blocks, groups)
        advance()
    mode, converged = _find_mode(likelihood, mode, precision, blocks, _FINAL_TOLERANCE)
    if not converged:
        warn("The logit had not converged when its steps ran out. Lower max_lag.", ConvergenceWarning)
    factors = _log_bayes_factors(likelihood.free_share, mode.theta, precision, blocks, edges)
    return RidgeFit(likelihood.uncentred(mode.theta).T, factors, lambda: _maximum_loglik(likelihood, mode))
