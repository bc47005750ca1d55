"""A multinomial logit in which each group of columns has a normal prior whose width the data choose.

Every state has its own coefficients under the same prior, so no state is a baseline and names do not matter.
The full Hessian has (states x columns)^2 entries, too many for a dozen states. So Newton steps are found by
conjugate gradients, and only each state's own block is ever formed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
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


class RidgeFit(NamedTuple):
    coefficients: FloatArray  # (1 + columns, states), intercepts first
    log_bayes_factors: FloatArray  # of each group, against its absence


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
        top = laws.max(axis=0)
        np.exp(np.maximum(np.subtract(laws, top, out=laws), -100, out=laws), out=laws)
        sums = laws.sum(axis=0)
        laws /= sums
        return float(np.vdot(theta, self.observed) - self.totals @ (top + np.log(sums))), laws

    def curve(self, laws: FloatArray, direction: FloatArray) -> FloatArray:
        """The information matrix times `direction`."""
        change = self.forward(direction)
        change -= np.einsum("sl,sl->l", change, laws)
        change *= laws
        change *= self.totals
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


def _covariances(blocks: FloatArray, precision: FloatArray) -> FloatArray:
    # Indicators sum to 1, so the blocks are singular, and the prior alone could drown in their rounding.
    guard = 1e-12 * np.einsum("sii->s", blocks)[:, None, None] * np.eye(len(precision))
    return np.linalg.inv(blocks + np.diag(precision) + guard)


def _times(covariances: FloatArray, vector: FloatArray) -> FloatArray:
    product = (covariances @ vector[:, :, None])[:, :, 0]
    return product - product.mean(axis=0)


def _newton_step(
    problem: _Problem, laws: FloatArray, precision: FloatArray, gradient: FloatArray, covariances: FloatArray
) -> tuple[FloatArray, int]:
    """By preconditioned conjugate gradients. Also returns the number of products that it took."""
    step, residual = np.zeros(gradient.shape), gradient.copy()
    direction = _times(covariances, residual)
    size = first = np.vdot(residual, direction)
    products = 0
    while size > max(0.01 * first, 1e-30) and products < _MOST_PRODUCTS:
        curved = problem.curve(laws, direction) + precision * direction
        length = size / np.vdot(direction, curved)
        step += length * direction
        residual -= length * curved
        smoothed = _times(covariances, residual)
        before, size, products = size, np.vdot(residual, smoothed), products + 1
        direction = smoothed + size / before * direction
    return step, products


class _Mode(NamedTuple):
    theta: FloatArray
    loglik: float
    laws: FloatArray
    converged: bool


def _climb(
    problem: _Problem, theta: FloatArray, precision: FloatArray, blocks: FloatArray, tolerance: float
) -> _Mode:
    """Maximise the log posterior until a step promises less than `tolerance`."""
    covariances = _covariances(blocks, precision)
    loglik, laws = problem.evaluate(theta)
    for _ in range(_MOST_STEPS):
        gradient = problem.observed - problem.back(laws * problem.totals) - precision * theta
        step, products = _newton_step(problem, laws, precision, gradient - gradient.mean(axis=0), covariances)
        promised = np.vdot(step, gradient) / 2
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
            covariances = _covariances(problem.blocks(laws), precision)
    return _Mode(theta, loglik, laws, False)


def _update_precisions(
    problem: _Problem, theta: FloatArray, precision: FloatArray, blocks: FloatArray, groups: IntArray
) -> FloatArray:
    """MacKay's update, repeated on the quadratic approximation at `theta`: determined parameters / squared size."""
    pull, current = precision * theta, theta
    for _ in range(_UPDATES_PER_ROUND):
        covariances = _covariances(blocks, precision)
        current = theta + _times(covariances, pull - precision * theta)
        determined = problem.free * (1 - precision * np.einsum("sii->si", covariances)).sum(axis=0)
        sizes = np.bincount(groups, (current**2).sum(axis=0))
        # The constants are a weak prior on the precision, which holds it below 1,000 x the determined count.
        by_group = np.maximum((np.bincount(groups, determined) + 0.1) / (sizes + 1e-4), _LEAST_PRECISION)
        precision = np.append(_INTERCEPT_PRECISION, by_group[groups[1:]])
    return precision


def _bayes_factors(
    problem: _Problem, theta: FloatArray, precision: FloatArray, blocks: FloatArray, edges: IntArray
) -> FloatArray:
    """The Savage-Dickey ratio: the prior density of a group at 0 over its posterior density there."""
    covariances, factors = _covariances(blocks, precision), np.empty(len(edges) - 1)
    for group in range(len(factors)):
        part = slice(edges[group] + 1, edges[group + 1] + 1)
        spread, values = covariances[:, part, part], theta[:, part, None]
        distance = np.vdot(values, np.linalg.solve(spread, values))
        factors[group] = (
            distance + problem.free * np.linalg.slogdet(spread * precision[part.start])[1].sum()
        ) / 2
    return factors


def _start(problem: _Problem) -> tuple[FloatArray, FloatArray]:
    """The model with intercepts alone, and its blocks."""
    theta = np.zeros(problem.observed.shape)
    theta[:, 0] = np.log(problem.observed[:, 0] + 0.1)
    theta -= theta.mean(axis=0)
    return theta, problem.blocks(problem.evaluate(theta)[1])


def fit_ridge_logit(
    matrix: FloatArray, counts: FloatArray, edges: IntArray, advance: Callable[[], None] = lambda: None
) -> RidgeFit:
    """The posterior mode. Group i is the columns edges[i] to edges[i + 1]. `advance` is called ROUNDS times."""
    if counts.shape[1] == 1:
        return RidgeFit(np.zeros((matrix.shape[1] + 1, 1)), np.zeros(len(edges) - 1))
    problem = _Problem(matrix, counts)
    groups = np.repeat(np.arange(len(edges)), np.append(1, np.diff(edges)))
    precision = np.append(_INTERCEPT_PRECISION, np.ones(matrix.shape[1]))
    theta, blocks = _start(problem)
    for _ in range(ROUNDS):
        theta, _, laws, _ = _climb(problem, theta, precision, blocks, 0.5)
        blocks = problem.blocks(laws)
        precision = _update_precisions(problem, theta, precision, blocks, groups)
        advance()
    theta, _, _, converged = _climb(problem, theta, precision, blocks, 1e-7 + 1e-15 * problem.totals.sum())
    if not converged:
        warn("The logit had not converged when its steps ran out. Lower max_lag.", ConvergenceWarning)
    return RidgeFit(problem.uncentred(theta).T, _bayes_factors(problem, theta, precision, blocks, edges))


def maximum_loglik(matrix: FloatArray, counts: FloatArray, coefficients: FloatArray) -> tuple[float, bool]:
    """The maximum without the prior, starting from `coefficients`, and whether it lies at infinity."""
    if counts.shape[1] == 1:
        return 0.0, False
    problem = _Problem(matrix, counts)
    theta = coefficients.T.copy()
    theta[:, 0] += theta[:, 1:] @ problem.means
    blocks = problem.blocks(problem.evaluate(theta)[1])
    tolerance = 1e-4 + 1e-15 * problem.totals.sum()
    mode = _climb(problem, theta, np.full(len(coefficients), _NO_PRECISION), blocks, tolerance)
    occurring = problem.observed[:, 0] > 0
    vanished = (mode.laws[occurring] * problem.totals).min() < 1e-4 and mode.laws[occurring].min() < 1e-5
    return min(mode.loglik, 0.0), bool(vanished)
