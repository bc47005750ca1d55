"""The log-likelihood of a mixture with covariates, in its weights and all its logits at once.

`joint` maximises it, and `inference` takes its curvature. A *point* is the square roots of the weights, followed by
the coefficients. In the roots, a weight of 0 is an ordinary maximum and not a boundary. The objective subtracts
rows * (sum of weights - 1), which makes the weights sum to 1 at any maximum. So there are no constraints.

An equation gives one target series the probabilities p = sum_g weight_g * q_g, where component g is one source
series at one lag. A cell is one state of one component, and has its own logit q, with log-odds against the first
state. The log-likelihood is the weighted sum over rows of ln p(y). A `sample` is the equation's rows: their states
`y`, and as `inputs` their cells, `design` (an intercept and the covariates) and weights.

Three compiled passes do the work. `logit_pass` gives q_g(y) for each row, and its derivatives in the log-odds.
`add_slopes` sums those into a gradient, and `logit_scores` gives each row's gradient of p. `inputs.blocks` are runs
of rows, each sorted by cell for those passes.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.models.multivariate.equation import Components
from lagwise.models.multivariate.equation_rows import EquationRows, components_of_cells
from lagwise.models.multivariate.kernels import add_slopes, count_entries, logit_pass, logit_scores
from lagwise.numerics.logit import PRIOR_SCALE
from lagwise.numerics.newton import Quadratic

_SCORE_CELLS = 1 << 17  # rows times parameters whose scores are held at once: 1 MB
# These shape the steps of a search, and not where it ends.
_AXES_ROWS = 2_500  # the rows from which `axes` estimates the information
_DAMPING = 0.01  # what it adds to the diagonal of that
_SMALLEST = 1e-100  # a floor under a row's probability, so that its logarithm and its square stay finite


class MixtureCurvature(NamedTuple):
    """Two measures of the curvature of the log-likelihood, in the weights themselves and then the coefficients."""

    products: FloatArray  # the sum of the outer products of the rows' scores
    information: FloatArray  # minus the Hessian, with that of the prior


class MixtureLikelihood:
    """The log-likelihood of some rows, plus a normal prior on the coefficients if `precision` is positive."""

    def __init__(self, sample: EquationRows, precision: float) -> None:
        self.sample, self.inputs = sample, sample.inputs
        self.n_components, self.component_of = len(self.inputs.cells), components_of_cells(self.inputs.first)
        self.shape = (len(self.component_of), sample.n_states - 1, len(self.inputs.design))
        self.total = float(self.inputs.weights.sum())
        # Independent priors on every state's coefficients, so that the first state is not special.
        # Adding one number to all changes no probability, so the log-odds have this precision matrix.
        self.prior = 2 * precision * (np.eye(sample.n_states - 1) - 1 / sample.n_states)

    def split(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The weights and the (cells, states - 1, columns) coefficients at a point. The latter are a view of it."""
        return point[: self.n_components] ** 2, point[self.n_components :].reshape(self.shape)

    @cached_property
    def _residuals(self) -> FloatArray:
        """Scratch space for `logit_pass`."""
        return np.empty((self.shape[1], max(count_entries(by_cell) for _, by_cell in self.inputs.blocks)))

    def _penalty(self, point: FloatArray) -> float:
        """What the objective subtracts: the term for the sum of the weights, and minus the log prior."""
        weights, coefficients = self.split(point)
        return float(self.total * (weights.sum() - 1) + np.vdot(coefficients, self.prior @ coefficients) / 2)

    def _mix(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The probability of each row under each component, and under the mixture."""
        weights, coefficients = self.split(point)
        observed = Components(self.inputs.first, self.inputs.shares, coefficients).observed(self.sample)
        return observed, np.maximum(weights @ observed, _SMALLEST)

    def _slopes(self, point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """The value, the gradient in the weights, and that in the coefficients per unit of their weight.

        With r = a row's weight / p, the second is sum(r q_g) less the total weight, and the third is the sum of r
        times the gradient of q_g.
        """
        (weights, coefficients), value = self.split(point), -self._penalty(point)
        by_weight, slopes = np.full(self.n_components, -self.total), np.zeros(self.shape)
        for rows, by_cell in self.inputs.blocks:
            observed, row_weights = np.zeros(by_cell.rows.shape), self.inputs.weights[rows]
            logit_pass(by_cell, self.sample.y[rows], coefficients, observed, self._residuals)
            mixed = np.maximum(weights @ observed, _SMALLEST)
            ratios = row_weights / mixed
            add_slopes(by_cell, self._residuals, by_cell.design * ratios, slopes)
            value += float(row_weights @ np.log(mixed))
            by_weight += observed @ ratios
        return value, by_weight, slopes

    def _gradient(self, point: FloatArray, by_weight: FloatArray, slopes: FloatArray) -> FloatArray:
        """The gradient at a point, from the parts that `_slopes` gives."""
        weights, coefficients = self.split(point)
        by_coefficient = weights[self.component_of, None, None] * slopes - self.prior @ coefficients
        return np.concatenate([2 * point[: self.n_components] * by_weight, by_coefficient.ravel()])

    def _scores(self, point: FloatArray, hessians: FloatArray) -> Iterator[tuple[slice, FloatArray]]:
        """As `scores`. On the way, the second derivatives of the logits are added to `hessians`."""
        inputs, (weights, coefficients), (observed, mixed) = self.inputs, self.split(point), self._mix(point)
        size, ratios = max(256, _SCORE_CELLS // len(point)), inputs.weights / mixed
        for start in range(0, len(mixed), size):
            rows = slice(start, start + size)
            scores = np.zeros((len(mixed[rows]), coefficients.size))
            logit_scores(
                inputs.cells,
                inputs.by_cell,
                self.sample.y,
                coefficients,
                weights,
                ratios,
                start,
                scores,
                hessians,
            )
            yield rows, np.hstack([observed[:, rows].T, scores]) / mixed[rows, None]

    def _zero_hessians(self) -> FloatArray:
        n_cells, per_cell = self.shape[0], self.shape[1] * self.shape[2]
        return np.zeros((n_cells, per_cell, per_cell))

    def scores(self, point: FloatArray) -> Iterator[tuple[slice, FloatArray]]:
        """Chunks of rows, with the gradient of each row's log-probability in the weights and coefficients."""
        return self._scores(point, self._zero_hessians())

    def _curvature(self, point: FloatArray, slopes: FloatArray) -> MixtureCurvature:
        """The curvature, given the `slopes` of `_slopes`.

        For a row with probability p, minus the Hessian of ln p is its score's outer product less the Hessian of p
        over p. The latter has a block for each cell's coefficients, and terms between those and their component's
        weight.
        """
        products, hessians = np.zeros((len(point), len(point))), self._zero_hessians()
        for rows, scores in self._scores(point, hessians):
            scores *= np.sqrt(self.inputs.weights[rows, None])
            products += scores.T @ scores
        information = products.copy()
        # Where each cell's coefficients lie in a point.
        places = self.n_components + np.arange(slopes.size).reshape(len(slopes), -1)
        information[places[:, :, None], places[:, None, :]] += (
            np.kron(self.prior, np.eye(self.shape[2])) - hessians
        )
        information[self.component_of[:, None], places] -= slopes.reshape(places.shape)
        information[places, self.component_of[:, None]] -= slopes.reshape(places.shape)
        return MixtureCurvature(products, information)

    def value(self, point: FloatArray) -> float:
        """The objective at a point."""
        return float(self.inputs.weights @ np.log(self._mix(point)[1])) - self._penalty(point)

    def value_and_gradient(self, point: FloatArray) -> tuple[float, FloatArray]:
        """The objective and its gradient, in one pass over the rows."""
        value, by_weight, slopes = self._slopes(point)
        return value, self._gradient(point, by_weight, slopes)

    def curvature(self, point: FloatArray) -> MixtureCurvature:
        """The curvature at a point, for standard errors."""
        return self._curvature(point, self._slopes(point)[2])

    def derivatives(self, point: FloatArray) -> Quadratic:
        """The objective, its gradient and minus its Hessian, for Newton's method."""
        value, by_weight, slopes = self._slopes(point)
        information = self._curvature(point, slopes).information
        # The chain rule, from the weights to their roots.
        factors = np.append(2 * point[: self.n_components], np.ones(slopes.size))
        roots = np.arange(self.n_components)  # their positions in a point
        information *= np.outer(factors, factors)
        information[roots, roots] -= 2 * by_weight
        return Quadratic(value, self._gradient(point, by_weight, slopes), information)

    def scales(self, point: FloatArray) -> FloatArray:
        """Rough standard errors of the entries of a point. In those units, a search by gradients is well
        conditioned.
        """
        weights = np.maximum(self.split(point)[0], 1e-3)[self.component_of]
        # A coefficient's information follows its cell's rows, times its component's weight if the components are
        # easy to tell apart, and the square of that if not. The power 1.5 lies between.
        by_cell = self.inputs.totals * weights**1.5 / self.sample.n_states + PRIOR_SCALE**-2
        by_coefficient = np.repeat(by_cell, self.shape[1] * self.shape[2])
        return np.append(np.full(self.n_components, self.total + 1), by_coefficient) ** -0.5

    def axes(self, point: FloatArray) -> FloatArray:
        """A matrix whose columns are directions of about one standard error each, from the scores of some rows.

        Components can trade what they have in common, so the likelihood has long ridges. Unlike `scales`, these
        axes follow them.
        """
        from scipy.linalg import solve_triangular

        some, scales = MixtureLikelihood(self.sample.thinned(_AXES_ROWS), precision=0.0), self.scales(point)
        factors = scales * np.append(2 * point[: self.n_components], np.ones(len(point) - self.n_components))
        products = some.curvature(point).products * (self.total / some.total) * np.outer(factors, factors)
        # The prior's curvature, and some damping, keep the steps bounded where the scores show no information.
        ridge = np.append(
            np.full(self.n_components, _DAMPING),
            2 * (scales[self.n_components :] / PRIOR_SCALE) ** 2 + _DAMPING / 10,
        )
        # With information L L', the columns of the inverse of L' have unit variance and are uncorrelated.
        factor = np.linalg.cholesky(products + np.diag(ridge + 1e-9 * products.diagonal()))
        return scales[:, None] * solve_triangular(factor, np.eye(len(point)), lower=True).T


def point_of(weights: FloatArray, coefficients: FloatArray) -> FloatArray:
    """The inverse of `MixtureLikelihood.split`."""
    return np.append(np.sqrt(weights), coefficients)
