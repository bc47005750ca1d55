"""Nicolau's MTD-probit, equations 4 and 5, on components that may depend on covariates.

The likelihood is nearly flat along a curved valley, in which the intercept falls as the weights shrink. So
the intercept is profiled out, and the end of the valley is fitted as a model of its own.
"""

import math

import numpy as np
from scipy.special import log_ndtr

from lagwise.arrays import FloatArray
from lagwise.data.limits import check_memory
from lagwise.models.multivariate.equation import Components, Estimate, probit_logs
from lagwise.models.multivariate.equation_rows import Sample
from lagwise.models.multivariate.estimation.newton import Derivatives, Summit, climb

_INTERCEPTS = (-32.0, -8.0, -4.0, -2.0, -1.0, 0.0, 1.0, 2.0)
_TOLERANCE = 1e-13  # Newton decrement, per unit of weight
_MOST_STEPS = 60
_WORTH_AN_INTERCEPT = 1e-9  # the gain over the limit, per unit of weight


def _mills(z: FloatArray | float) -> FloatArray:
    """The derivative of log Phi."""
    return np.exp(-np.square(z) / 2 - math.log(2 * math.pi) / 2 - log_ndtr(z))


class ProbitLikelihood:
    """Equation 5, at a point that is the intercept and then the weights."""

    def __init__(self, sample: Sample, components: Components) -> None:
        pasts = sample.pasts
        shape = (1 + len(pasts.cells), len(sample.y), sample.n_states)
        check_memory(24.0 * math.prod(shape), "The probit fit", "Lower order, or use link='mixture'.")
        self.regressors = np.ones(shape)
        for component in range(len(pasts.cells)):
            self.regressors[1 + component] = components.alone(component, pasts.cells, pasts.design)
        self.weights, self.total = pasts.weights, float(pasts.weights.sum())
        self.occurred = (np.arange(len(sample.y)), sample.y)

    def value(self, point: FloatArray) -> float:
        sums = np.tensordot(point[1:], self.regressors[1:], 1)
        return float(self.weights @ probit_logs(point[0], sums)[self.occurred])

    def scores(self, point: FloatArray) -> FloatArray:
        """(rows, parameters): the gradient of each row's log-probability."""
        sums = np.tensordot(point[1:], self.regressors[1:], 1)
        residuals = -np.exp(probit_logs(point[0], sums))
        residuals[self.occurred] += 1
        slope = _mills(point[0] + sums) if point[0] > -math.inf else 1.0
        return np.einsum("gik,ik->ig", self.regressors, residuals * slope)

    def derivatives(self, point: FloatArray) -> Derivatives:
        sums = np.tensordot(point[1:], self.regressors[1:], 1)
        logs = probit_logs(point[0], sums)
        laws = np.exp(logs)
        slope, bend = np.ones(sums.shape), np.zeros(sums.shape)  # of log Phi; in the limit it is linear
        if point[0] > -math.inf:
            slope = _mills(point[0] + sums)
            bend = -slope * (point[0] + sums + slope)
        residuals = -laws
        residuals[self.occurred] += 1
        flat, weights = self.regressors.reshape(len(point), -1), self.weights[:, None]
        means = np.einsum("gik,ik->gi", self.regressors, laws * slope)
        information = (flat * (weights * (laws * slope**2 - residuals * bend)).ravel()) @ flat.T
        information -= (means * self.weights) @ means.T
        return (
            float(self.weights @ logs[self.occurred]),
            flat @ (weights * residuals * slope).ravel(),
            information,
        )

    def profile(self, intercept: float, start: FloatArray) -> Summit:
        """The best weights for one intercept."""

        def derivatives(weights: FloatArray) -> Derivatives:
            value, gradient, information = self.derivatives(np.append(intercept, weights))
            return value, gradient[1:], information[1:, 1:]

        def value(weights: FloatArray) -> float:
            return self.value(np.append(intercept, weights))

        return climb(value, derivatives, start, _TOLERANCE * self.total, _MOST_STEPS)


def fit_probit(sample: Sample, first_step: Estimate) -> Estimate:
    from scipy.optimize import minimize_scalar

    likelihood = ProbitLikelihood(sample, first_step.components)
    limit = likelihood.profile(-math.inf, np.zeros(len(sample.pasts.cells)))
    fits: dict[float, Summit] = {}

    def loss(intercept: float) -> float:
        nearest = min(fits, key=lambda known: abs(known - intercept), default=None)
        # Weights times the slope of log Phi change little along the valley.
        scaled = limit.point if nearest is None else fits[nearest].point * _mills(min(nearest, 0.0))
        fits[intercept] = likelihood.profile(intercept, scaled / _mills(min(intercept, 0.0)))
        return -fits[intercept].value

    best = int(np.argmin([loss(intercept) for intercept in _INTERCEPTS]))
    intercept, found = -math.inf, limit
    if best or fits[_INTERCEPTS[0]].value > limit.value:
        bounds = (_INTERCEPTS[max(best - 1, 0)], _INTERCEPTS[min(best + 1, len(_INTERCEPTS) - 1)])
        minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-3})
        finite = max(fits, key=lambda known: fits[known].value)
        start, tolerance = np.append(finite, fits[finite].point), _TOLERANCE * likelihood.total
        summit = climb(likelihood.value, likelihood.derivatives, start, tolerance, _MOST_STEPS)
        if summit.value > limit.value + _WORTH_AN_INTERCEPT * likelihood.total:
            intercept, found = float(summit.point[0]), summit._replace(point=summit.point[1:])
    n_params = first_step.n_params + (len(found.point) + 1) * (sample.n_states > 1)
    return first_step._replace(
        weights=found.point,
        intercept=intercept,
        loglik=found.value,
        n_params=n_params,
        converged=found.converged,
    )
