"""Nicolau's MTD-probit, on components that were each fitted alone in a first step, and may depend on covariates.

The likelihood is nearly flat along a curved valley, in which the intercept falls as the weights shrink. Newton's
method alone would crawl along it. So `fit_probit` searches over the intercept, with the best weights for each, and
fits the end of the valley as a model of its own: see `probit_logs`.

A component g is one source series at one lag, with its own probabilities q_g of the target's states. The model
makes the probability of state y proportional to Phi(intercept + sum_g weight_g * q_g(y)). A `sample` is the
target's rows.

The source is Vasconcelos, "Generalized Multivariate Markov Chains". `probit_logs(intercept, sums)` gives the log
probabilities. At an intercept of minus infinity, the end of the valley, they are the log softmax of the weighted
sums. An `Optimum` has the `point`, its `value` and whether the search `converged`.
"""

import math

import numpy as np
from scipy.special import log_ndtr

from lagwise.arrays import FloatArray
from lagwise.data.limits import check_memory
from lagwise.models.multivariate.equation import Components, EquationEstimate, probit_logs
from lagwise.models.multivariate.equation_rows import EquationRows
from lagwise.numerics.newton import DeferredQuadratic, Optimum, Quadratic, maximise

# The grid that brackets the best intercept. It is sparse far below 0, where the likelihood hardly changes.
_INTERCEPTS = (-32.0, -8.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0)
_TOLERANCE = 1e-13  # Newton decrement, per unit of weight
_WORTH_AN_INTERCEPT = 1e-9  # per unit of weight: a smaller gain over the limit may be rounding


def _mills(z: FloatArray | float) -> FloatArray:
    """The derivative of ln Phi, which is the inverse Mills ratio phi / Phi."""
    return np.exp(-np.square(z) / 2 - math.log(2 * math.pi) / 2 - log_ndtr(z))


class ProbitLikelihood:
    """The weighted log-likelihood, at a point that is the intercept and then the weights.

    `regressors` is (1 + components, rows, states): ones for the intercept, and each component's probabilities.
    """

    def __init__(self, sample: EquationRows, components: Components) -> None:
        inputs = sample.inputs
        shape = (1 + len(inputs.cells), len(sample.y), sample.n_states)
        check_memory(24.0 * math.prod(shape), "The probit fit", "Lower order, or use link='mixture'.")
        self.regressors = np.ones(shape)
        for component in range(len(inputs.cells)):
            self.regressors[1 + component] = components.alone(component, inputs.cells, inputs.design)
        self.weights, self.total = inputs.weights, float(inputs.weights.sum())
        self.occurred = (np.arange(len(sample.y)), sample.y)

    def value(self, point: FloatArray) -> float:
        sums = np.tensordot(point[1:], self.regressors[1:], 1)
        return float(self.weights @ probit_logs(point[0], sums)[self.occurred])

    def scores(self, point: FloatArray) -> FloatArray:
        """(rows, parameters): the gradient of each row's log-probability.

        It is the sum over states of (1 if the state occurred, less its probability) * slope of ln Phi * regressor.
        """
        sums = np.tensordot(point[1:], self.regressors[1:], 1)
        residuals = -np.exp(probit_logs(point[0], sums))
        residuals[self.occurred] += 1
        slope = _mills(point[0] + sums) if point[0] > -math.inf else 1.0
        return np.einsum("gik,ik->ig", self.regressors, residuals * slope)

    def derivatives(self, point: FloatArray) -> Quadratic:
        """The value, the gradient and minus the Hessian. The model is a multinomial logit whose log-odds are ln Phi
        of a linear predictor.
        """
        sums = np.tensordot(point[1:], self.regressors[1:], 1)
        logs = probit_logs(point[0], sums)
        probabilities = np.exp(logs)
        slope, curve = np.ones(sums.shape), np.zeros(sums.shape)  # of log Phi; in the limit it is linear
        if point[0] > -math.inf:
            slope = _mills(point[0] + sums)
            curve = -slope * (point[0] + sums + slope)
        residuals = -probabilities
        residuals[self.occurred] += 1
        # The information is the covariance of the regressors times the slope, less the residuals times the curve.
        flat, weights = self.regressors.reshape(len(point), -1), self.weights[:, None]
        means = np.einsum("gik,ik->gi", self.regressors, probabilities * slope)
        information = (flat * (weights * (probabilities * slope**2 - residuals * curve)).ravel()) @ flat.T
        information -= (means * self.weights) @ means.T
        return Quadratic(
            float(self.weights @ logs[self.occurred]),
            flat @ (weights * residuals * slope).ravel(),
            information,
        )

    def _maximise(self, fixed: list[float], start: FloatArray) -> Optimum[DeferredQuadratic]:
        """Maximise over the parameters that follow the `fixed` ones."""
        free = slice(len(fixed), None)

        def expand(rest: FloatArray) -> DeferredQuadratic:
            point = np.append(fixed, rest)

            def derivatives() -> tuple[FloatArray, FloatArray]:
                whole = self.derivatives(point)
                return whole.gradient[free], whole.information[free, free]

            return DeferredQuadratic(self.value(point), derivatives)

        return maximise(expand, start, tolerance=_TOLERANCE * self.total)

    def best_weights(self, intercept: float, start: FloatArray) -> Optimum[DeferredQuadratic]:
        """Maximise over the weights, at one intercept."""
        return self._maximise([intercept], start)

    def best_point(self, start: FloatArray) -> Optimum[DeferredQuadratic]:
        """Maximise over the intercept and the weights together."""
        return self._maximise([], start)


def fit_probit(sample: EquationRows, first_step: EquationEstimate) -> EquationEstimate:
    """The intercept and the weights that maximise the likelihood, given the components of the first step."""
    from scipy.optimize import minimize_scalar

    likelihood = ProbitLikelihood(sample, first_step.components)
    limit = likelihood.best_weights(-math.inf, np.zeros(len(sample.inputs.cells)))
    fits: dict[float, Optimum[DeferredQuadratic]] = {}

    def loss(intercept: float) -> float:
        """Minus the profile log-likelihood. Each fit starts from that of the nearest intercept so far."""
        nearest = min(fits, key=lambda known: abs(known - intercept), default=None)
        # Weights times the slope of log Phi change little along the valley.
        scaled = limit.point if nearest is None else fits[nearest].point * _mills(min(nearest, 0.0))
        fits[intercept] = likelihood.best_weights(intercept, scaled / _mills(min(intercept, 0.0)))
        return -fits[intercept].value

    best = int(np.argmin([loss(intercept) for intercept in _INTERCEPTS]))
    intercept, weights, found = -math.inf, limit.point, limit
    # Unless the limit beats the grid, refine the best intercept between its neighbours, and polish by Newton.
    if best > 0 or fits[_INTERCEPTS[0]].value > limit.value:
        bounds = (_INTERCEPTS[max(best - 1, 0)], _INTERCEPTS[min(best + 1, len(_INTERCEPTS) - 1)])
        minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-3})
        finite = max(fits, key=lambda known: fits[known].value)
        polished = likelihood.best_point(np.append(finite, fits[finite].point))
        if polished.value > limit.value + _WORTH_AN_INTERCEPT * likelihood.total:
            intercept, weights, found = float(polished.point[0]), polished.point[1:], polished
    n_params = first_step.n_params
    if sample.n_states > 1:
        n_params += len(weights) + 1
    return first_step._replace(
        weights=weights,
        intercept=intercept,
        loglik=found.value,
        n_params=n_params,
        converged=found.converged,
    )
