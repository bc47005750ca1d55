"""A multinomial logit in which each group of columns has a normal prior whose width the data choose.

Every state has its own coefficients under the same prior, so no state is a baseline and names do not matter.
The full Hessian has (states x columns)^2 entries, too many for a dozen states. So Newton steps are found by
conjugate gradients, and only each state's own block is ever formed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lagwise.arrays import BoolArray, FloatArray, IntArray, offsets_of
from lagwise.errors import ConvergenceWarning, warn

ROUNDS = 3
_INTERCEPT_PRECISION = 0.01
_LEAST_PRECISION = 0.01  # it keeps coefficients finite under separation
_NO_PRECISION = 1e-7
_UPDATES_PER_ROUND = 5
_LONGEST_STEP = 4.0
_MOST_STEPS = 100
_MOST_PRODUCTS = 60
_STALE_PRODUCTS = 5
_CELLS_PER_CHUNK = 1 << 17
_SPARSE_COST = 4  # of a product with a sparse matrix, per entry, against a dense one
_MOST_PAIRS = 1 << 23


class _Problem:
    """The columns are centred, so that the intercepts hardly depend on the other coefficients."""

    def __init__(self, matrix: FloatArray, counts: FloatArray) -> None:
        self.matrix, self.totals = matrix, counts.sum(axis=1)
        self.means = self.totals @ matrix / self.totals.sum()
        self.observed = self.back(counts.T)
        self.n_states = counts.shape[1]
        self.free = (self.n_states - 1) / self.n_states  # adding a constant to every state changes nothing

    def uncentred(self, theta: FloatArray) -> FloatArray:
        return np.column_stack([theta[:, 0] - theta[:, 1:] @ self.means, theta[:, 1:]])

    def forward(self, theta: FloatArray) -> FloatArray:
        """(states, lines) scores, from (states, 1 + columns) coefficients."""
        scores = theta[:, 1:] @ self.matrix.T
        scores += self.uncentred(theta)[:, :1]
        return scores

    def back(self, by_line: FloatArray) -> FloatArray:
        """The transpose of `forward`."""
        sums = by_line.sum(axis=1, keepdims=True)
        return np.column_stack([sums, by_line @ self.matrix - sums * self.means])

    def evaluate(self, theta: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood, and the (states, lines) laws."""
        laws = self.forward(theta)
        top = 0.0
        if max(laws.max(), -laws.min()) > 50:
            top = laws.max(axis=0)
            np.maximum(np.subtract(laws, top, out=laws), -100, out=laws)
        sums = np.ones(self.n_states) @ np.exp(laws, out=laws)
        laws *= 1 / sums
        return float(np.vdot(theta, self.observed) - self.totals @ (top + np.log(sums))), laws

    def curve(self, laws: FloatArray, expected: FloatArray, direction: FloatArray) -> FloatArray:
        """The information matrix times `direction`. `expected` is the laws times the totals."""
        change = self.forward(direction)
        change -= np.einsum("sl,sl->l", change, laws)
        change *= expected
        return self.back(change)

    def blocks(self, laws: FloatArray) -> FloatArray:
        """Each state's information, scaled so that it is exact for two states or for equal chances."""
        width = len(self.means) + 1
        blocks, size = np.zeros((self.n_states, width, width)), max(256, _CELLS_PER_CHUNK // width)
        for start in range(0, len(self.totals), size):
            part = slice(start, start + size)
            lines = np.column_stack([np.ones(len(self.totals[part])), self.matrix[part] - self.means])
            roots = np.sqrt(self.totals[part] * laws[:, part] * (1 - laws[:, part]) / self.free)
            for block, root in zip(blocks, roots, strict=True):
                scaled = lines * root[:, None]
                block += scaled.T @ scaled
        return blocks


class _SparseProblem(_Problem):
    """For indicators of many states, where few columns of a line are not zero. Laws lie line by line in memory."""

    def __init__(self, matrix: FloatArray, counts: FloatArray, filled: BoolArray, most: int) -> None:
        """Each line is padded to `most` entries, after a first for the intercept."""
        n_lines, width = len(matrix), matrix.shape[1] + 1
        flat = np.flatnonzero(filled)
        lines, columns = np.divmod(flat, width - 1)
        places = 1 + np.arange(len(flat)) - offsets_of(np.bincount(lines, minlength=n_lines))[lines]
        where, values = np.zeros((n_lines, most + 1), np.int32), np.zeros((n_lines, most + 1))
        where[lines, places], values[lines, places], values[:, 0] = columns + 1, matrix.ravel()[flat], 1

        def by_line(values: FloatArray, where: Any, width: int) -> Any:
            starts = np.arange(0, where.size + 1, where.shape[1], dtype=np.int32)
            return sparse.csr_array((values.ravel(), where.ravel(), starts), shape=(n_lines, width))

        self.lines = by_line(values, where, width)
        self.columns = self.lines.T
        one, other = np.triu_indices(most + 1)
        products = values.take(one, axis=1) * values.take(other, axis=1) * np.where(one == other, 0.5, 1)
        self.pairs = by_line(
            products, where.take(one, axis=1) * width + where.take(other, axis=1), width**2
        ).T
        super().__init__(matrix, counts)

    def forward(self, theta: FloatArray) -> FloatArray:
        return cast(FloatArray, self.lines @ self.uncentred(theta).T).T

    def back(self, by_line: FloatArray) -> FloatArray:
        sums = cast(FloatArray, self.columns @ by_line.T).T
        sums[:, 1:] -= sums[:, :1] * self.means
        return np.ascontiguousarray(sums)

    def blocks(self, laws: FloatArray) -> FloatArray:
        width, variances = len(self.means) + 1, 1 - laws
        variances *= laws
        variances *= self.totals / self.free
        half = np.ascontiguousarray((self.pairs @ variances.T).T).reshape(-1, width, width)
        # Centring takes a product of the means and the first line from each half.
        means, first = np.append(0, self.means), half[:, 0] + half[:, :, 0]
        half -= means[:, None] * (first - first[:, :1] * means / 2)[:, None, :]
        return cast(FloatArray, half + half.transpose(0, 2, 1))


def _pose(matrix: FloatArray, counts: FloatArray) -> _Problem:
    filled = matrix != 0
    most = int(np.count_nonzero(filled, axis=1).max(initial=0))
    if _SPARSE_COST * (most + 1) < matrix.shape[1] and len(matrix) * (most + 1) ** 2 < 2 * _MOST_PAIRS:
        return _SparseProblem(matrix, counts, filled, most)
    return _Problem(matrix, counts)


def _roots(blocks: FloatArray, precision: FloatArray) -> FloatArray:
    """For each state, an R such that R R' is the posterior covariance."""
    # Indicators sum to 1, so the blocks are singular, and the prior alone could drown in their rounding.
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


def _times(roots: FloatArray, vector: FloatArray) -> FloatArray:
    """The covariances times a vector, less the mean over the states."""
    product = (roots @ (vector[:, None, :] @ roots).transpose(0, 2, 1))[:, :, 0]
    return product - product.mean(axis=0)


def _newton_step(
    problem: _Problem, laws: FloatArray, theta: FloatArray, precision: FloatArray, roots: FloatArray
) -> tuple[FloatArray, float, int]:
    """By preconditioned conjugate gradients. Also returns the gain promised, and the products that it took."""
    expected = laws * problem.totals
    gradient = problem.observed - problem.back(expected) - precision * theta
    step, residual = np.zeros(gradient.shape), gradient - gradient.mean(axis=0)
    direction = _times(roots, residual)
    size = first = np.vdot(residual, direction)
    products = 0
    while size > max(0.01 * first, 1e-30) and products < _MOST_PRODUCTS:
        curved = problem.curve(laws, expected, direction) + precision * direction
        length = size / np.vdot(direction, curved)
        step += length * direction
        residual -= length * curved
        smoothed = _times(roots, residual)
        before, size, products = size, np.vdot(residual, smoothed), products + 1
        direction = smoothed + size / before * direction
    return step, float(np.vdot(step, gradient)) / 2, products


class _Mode(NamedTuple):
    theta: FloatArray
    loglik: float
    laws: FloatArray
    converged: bool = False


class RidgeFit(NamedTuple):
    coefficients: FloatArray  # (1 + columns, states), intercepts first
    log_bayes_factors: FloatArray  # of each group, against its absence
    maximum: Callable[
        [], tuple[float, bool]
    ]  # the log-likelihood without the prior; whether it lies at infinity


def _climb(
    problem: _Problem, start: _Mode, precision: FloatArray, blocks: FloatArray, tolerance: float
) -> _Mode:
    """Maximise the log posterior until a step promises less than `tolerance`."""
    roots = _roots(blocks, precision)
    theta, loglik, laws, _ = start
    for _ in range(_MOST_STEPS):
        step, promised, products = _newton_step(problem, laws, theta, precision, roots)
        step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        value = loglik - (precision * theta**2).sum() / 2
        slack = 1e-13 * (abs(value) + abs(np.vdot(theta, problem.observed)) + problem.totals.sum())
        for _ in range(40):
            loglik, laws = problem.evaluate(theta + step)
            if loglik - (precision * (theta + step) ** 2).sum() / 2 >= value - slack:
                break
            step /= 2
        theta = theta + step
        if promised < tolerance:
            return _Mode(theta, loglik, laws, True)
        if products > _STALE_PRODUCTS:
            roots = _roots(problem.blocks(laws), precision)
    return _Mode(theta, loglik, laws, False)


def _update_precisions(
    problem: _Problem, theta: FloatArray, precision: FloatArray, blocks: FloatArray, groups: IntArray
) -> FloatArray:
    """MacKay's update, repeated on the quadratic approximation at `theta`: determined parameters / squared size."""
    pull, current = precision * theta, theta
    for _ in range(_UPDATES_PER_ROUND):
        roots = _roots(blocks, precision)
        current = theta + _times(roots, pull - precision * theta)
        determined = problem.free * (1 - precision * np.einsum("sij,sij->si", roots, roots)).sum(axis=0)
        sizes = np.bincount(groups, (current**2).sum(axis=0))
        # The constants are a weak prior on the precision, which holds it below 1,000 x the determined count.
        by_group = np.maximum((np.bincount(groups, determined) + 0.1) / (sizes + 1e-4), _LEAST_PRECISION)
        precision = np.append(_INTERCEPT_PRECISION, by_group[groups[1:]])
    return precision


def _bayes_factors(
    problem: _Problem, theta: FloatArray, precision: FloatArray, blocks: FloatArray, edges: IntArray
) -> FloatArray:
    """The Savage-Dickey ratio: the prior density of a group at 0 over its posterior density there."""
    roots, factors = _roots(blocks, precision), np.empty(len(edges) - 1)
    for group in range(len(factors)):
        part = slice(edges[group] + 1, edges[group + 1] + 1)
        spread, values = roots[:, part] @ roots[:, part].transpose(0, 2, 1), theta[:, part, None]
        distance = np.vdot(values, np.linalg.solve(spread, values))
        factors[group] = (
            distance + problem.free * np.linalg.slogdet(spread * precision[part.start])[1].sum()
        ) / 2
    return factors


def _start(problem: _Problem) -> _Mode:
    """The model with intercepts alone."""
    theta = np.zeros(problem.observed.shape)
    theta[:, 0] = np.log(problem.observed[:, 0] + 0.1)
    theta -= theta.mean(axis=0)
    return _Mode(theta, *problem.evaluate(theta))


def _maximum_loglik(problem: _Problem, start: _Mode) -> tuple[float, bool]:
    tolerance, precision = 1e-4 + 1e-15 * problem.totals.sum(), np.full(start.theta.shape[1], _NO_PRECISION)
    mode = _climb(problem, start, precision, problem.blocks(start.laws), tolerance)
    laws = mode.laws[problem.observed[:, 0] > 0]
    return min(mode.loglik, 0.0), bool(laws.min() < 1e-5 and (laws * problem.totals).min() < 1e-4)


def fit_ridge_logit(
    matrix: FloatArray, counts: FloatArray, edges: IntArray, advance: Callable[[], None] = lambda: None
) -> RidgeFit:
    """The posterior mode. Group i is the columns edges[i] to edges[i + 1]. `advance` is called ROUNDS times."""
    if counts.shape[1] == 1:
        return RidgeFit(np.zeros((matrix.shape[1] + 1, 1)), np.zeros(len(edges) - 1), lambda: (0.0, False))
    problem = _pose(matrix, counts)
    groups = np.repeat(np.arange(len(edges)), np.append(1, np.diff(edges)))
    precision, mode = np.append(_INTERCEPT_PRECISION, np.ones(matrix.shape[1])), _start(problem)
    blocks = problem.blocks(mode.laws)
    for _ in range(ROUNDS):
        mode = _climb(problem, mode, precision, blocks, 0.5)
        blocks = problem.blocks(mode.laws)
        precision = _update_precisions(problem, mode.theta, precision, blocks, groups)
        advance()
    mode = _climb(problem, mode, precision, blocks, 1e-7 + 1e-15 * problem.totals.sum())
    if not mode.converged:
        warn("The logit had not converged when its steps ran out. Lower max_lag.", ConvergenceWarning)
    factors = _bayes_factors(problem, mode.theta, precision, blocks, edges)
    return RidgeFit(problem.uncentred(mode.theta).T, factors, lambda: _maximum_loglik(problem, mode))
