"""Joint maximum likelihood with covariates: equation 21 in the weights and all the logits at once.

A point is the square roots of the weights, then the coefficients. Roots make a weight of 0 an ordinary
maximum. The objective subtracts rows * (sum of weights - 1), so the sum needs no constraint either.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.models.mixtures.multivariate.additive import fit_additive
from lagwise.models.mixtures.multivariate.climbing import Derivatives, Summit, climb
from lagwise.models.mixtures.multivariate.equation import Components, Estimate
from lagwise.models.mixtures.multivariate.kernels import logit_pass, logit_scores
from lagwise.models.mixtures.multivariate.sample import Sample, owners_of
from lagwise.numerics.logit import PRIOR_SCALE

_SCREENING_CELLS = 400_000  # rows * components * states on which the starts are compared
_FEWEST_SCREENING_ROWS = 2_000
_SCREENING_STEPS = 40
_SEARCH_STEPS = 2_000
_NEWTON_STEPS = 40
_NEWTON_WORK = 1e9  # multiplications per Hessian, above which gradients alone are quicker
_TOLERANCE = 1e-12  # Newton decrement, per unit of weight
_STALL = (10, 1e-2)  # a search by gradients ends when this many steps gain less log-likelihood than this
_RUNAWAY_STEP = 0.05
_LARGEST_COEFFICIENT = 50.0
_NEGLIGIBLE = 1e-7
_SCORE_CELLS = 1 << 19


class Curvature(NamedTuple):
    """Of the log-likelihood, in the weights themselves and then the coefficients."""

    products: FloatArray  # the sum of the outer products of the rows' scores
    information: FloatArray  # minus the Hessian, with that of the prior


class MixtureLikelihood:
    """The log-likelihood, plus a normal prior on the coefficients if `precision` is positive."""

    def __init__(self, sample: Sample, precision: float) -> None:
        self.sample, self.pasts = sample, sample.pasts
        self.count, self.owners = len(self.pasts.cells), owners_of(self.pasts.first)
        self.shape = (len(self.owners), sample.n_states - 1, len(self.pasts.design))
        self.total = float(self.pasts.weights.sum())
        # Independent priors on every state's coefficients, so that the first state is not special.
        self.prior = 2 * precision * (np.eye(sample.n_states - 1) - 1 / sample.n_states)

    def split(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        return point[: self.count] ** 2, point[self.count :].reshape(self.shape)

    def _mix(self, point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        weights, coefficients = self.split(point)
        observed = Components(self.pasts.first, self.pasts.shares, coefficients).observed(self.sample)
        mixed = np.maximum(weights @ observed, 1e-100)
        penalty = self.total * (weights.sum() - 1) + np.vdot(coefficients, self.prior @ coefficients) / 2
        return float(self.pasts.weights @ np.log(mixed) - penalty), observed, mixed

    def _slopes(
        self, point: FloatArray, observed: FloatArray, mixed: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The gradient in the weights, and that in the coefficients per unit of their component's weight."""
        ratios, slopes = self.pasts.weights / mixed, np.zeros(self.shape)
        logit_pass(self.pasts.members, self.sample.y, self.split(point)[1], ratios, observed, slopes)
        return observed @ ratios - self.total, slopes

    def _gradient(self, point: FloatArray, by_weight: FloatArray, slopes: FloatArray) -> FloatArray:
        weights, coefficients = self.split(point)
        by_coefficient = weights[self.owners, None, None] * slopes - self.prior @ coefficients
        return np.append(2 * point[: self.count] * by_weight, by_coefficient)

    def _curvature(
        self, point: FloatArray, observed: FloatArray, mixed: FloatArray, slopes: FloatArray
    ) -> Curvature:
        pasts, (weights, coefficients) = self.pasts, self.split(point)
        block, ratios = self.shape[1] * self.shape[2], pasts.weights / mixed
        products, bends = np.zeros((len(point), len(point))), np.zeros((self.shape[0], block, block))
        size = max(256, _SCORE_CELLS // len(point))
        for start in range(0, len(mixed), size):
            rows = slice(start, start + size)
            scores = np.zeros((len(mixed[rows]), coefficients.size))
            logit_scores(
                pasts.cells, pasts.members, self.sample.y, coefficients, weights, ratios, start, scores, bends
            )
            scores = np.hstack([observed[:, rows].T, scores])
            scores *= (np.sqrt(pasts.weights[rows]) / mixed[rows])[:, None]
            products += scores.T @ scores
        information = products.copy()
        places = self.count + np.arange(coefficients.size).reshape(-1, block)
        information[places[:, :, None], places[:, None, :]] += (
            np.kron(self.prior, np.eye(self.shape[2])) - bends
        )
        information[self.owners[:, None], places] -= slopes.reshape(places.shape)
        information[places, self.owners[:, None]] -= slopes.reshape(places.shape)
        return Curvature(products, information)

    def value(self, point: FloatArray) -> float:
        return self._mix(point)[0]

    def value_and_gradient(self, point: FloatArray) -> tuple[float, FloatArray]:
        value, observed, mixed = self._mix(point)
        return value, self._gradient(point, *self._slopes(point, observed, mixed))

    def curvature(self, point: FloatArray) -> Curvature:
        _, observed, mixed = self._mix(point)
        return self._curvature(point, observed, mixed, self._slopes(point, observed, mixed)[1])

    def derivatives(self, point: FloatArray) -> Derivatives:
        value, observed, mixed = self._mix(point)
        by_weight, slopes = self._slopes(point, observed, mixed)
        information = self._curvature(point, observed, mixed, slopes).information
        stretch, roots = np.append(2 * point[: self.count], np.ones(slopes.size)), np.arange(self.count)
        information *= np.outer(stretch, stretch)
        information[roots, roots] -= 2 * by_weight
        return value, self._gradient(point, by_weight, slopes), information

    def scales(self, point: FloatArray) -> FloatArray:
        """Rough standard errors, in whose units a search by gradients is well conditioned."""
        weights = np.maximum(self.split(point)[0], 1e-3)[self.owners]
        by_cell = self.pasts.totals * weights**1.5 / self.sample.n_states + PRIOR_SCALE**-2
        by_coefficient = np.repeat(by_cell, self.shape[1] * self.shape[2])
        return np.append(np.full(self.count, self.total + 1), by_coefficient) ** -0.5


def point_of(weights: FloatArray, coefficients: FloatArray) -> FloatArray:
    return np.append(np.sqrt(weights), coefficients)


def _search(likelihood: MixtureLikelihood, start: FloatArray, most_steps: int) -> Summit:
    """Climb by L-BFGS, which needs no Hessian, until the gains stall."""
    from scipy.optimize import minimize

    scales, values = likelihood.scales(start), []

    def descent(scaled: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = likelihood.value_and_gradient(start + scales * scaled)
        return -value, -gradient * scales

    def watch(intermediate_result: dict[str, float]) -> None:
        values.append(intermediate_result["fun"])
        if len(values) > _STALL[0] and values[-1 - _STALL[0]] - values[-1] < _STALL[1]:
            raise StopIteration

    options = {"maxiter": most_steps, "maxcor": 20, "ftol": 0.0, "gtol": 1e-4}
    found = minimize(
        descent, np.zeros(len(start)), jac=True, method="L-BFGS-B", callback=watch, options=options
    )
    return Summit(start + scales * found.x, -found.fun, found.nit < most_steps, np.zeros(len(start)))


def _starts(sample: Sample, two_step: Estimate, generator: np.random.Generator) -> Iterator[FloatArray]:
    """The two-step fit, the joint fit without covariates, each leading source in charge, then random ones.

    A component fitted alone is the whole mixture seen through one source, so the true one is often sharper.
    """
    alone, count = two_step.components.values, len(two_step.weights)
    owners = owners_of(sample.pasts.first)
    yield point_of(0.8 * two_step.weights + 0.2 / count, alone)
    plain = fit_additive(sample.grouped())
    logs, sharp = np.log(plain.components.values + 0.02), alone.copy()
    sharp[:, :, 0] = logs[:, 1:] - logs[:, :1]
    yield point_of(0.9 * plain.weights + 0.1 / count, sharp)
    for leader in np.argsort(-two_step.weights, kind="stable")[:2]:
        yield point_of(np.full(count, 1 / count), alone * np.where(owners == leader, 3.0, 0.3)[:, None, None])
    while True:
        stretch = generator.uniform(0, 3, count)[owners, None, None]
        yield point_of(
            generator.dirichlet(np.full(count, 2.0)), alone * stretch + generator.normal(size=alone.shape)
        )


def _tidy(likelihood: MixtureLikelihood, point: FloatArray) -> FloatArray:
    """The same point, with negligible weights at exactly 0 and the rest summing to 1."""
    weights, coefficients = likelihood.split(point)
    weights = np.where(weights < _NEGLIGIBLE * weights.sum(), 0.0, weights)
    return point_of(weights / weights.sum(), coefficients)


def _finish(likelihood: MixtureLikelihood, start: FloatArray, exact: bool) -> Summit:
    if exact:
        tolerance = _TOLERANCE * likelihood.total
        summit = climb(likelihood.value, likelihood.derivatives, start, tolerance, _NEWTON_STEPS)
    else:
        summit = _search(likelihood, start, _SCREENING_STEPS)._replace(converged=False)
    point = _tidy(likelihood, summit.point)
    return summit._replace(point=point, value=likelihood.value(point))


def _posterior_mode(
    sample: Sample, two_step: Estimate, n_starts: int, generator: np.random.Generator
) -> Summit:
    most = max(_SCREENING_CELLS // (len(two_step.weights) * sample.n_states), _FEWEST_SCREENING_ROWS)
    screening = MixtureLikelihood(sample.thinned(most), PRIOR_SCALE**-2)
    starts = islice(_starts(screening.sample, two_step, generator), n_starts)
    best = max((_search(screening, start, _SCREENING_STEPS) for start in starts), key=lambda one: one.value)
    weights, coefficients = screening.split(best.point)
    if len(sample.y) > most:  # a source too weak for the subsample gets another chance on all the rows
        lost = weights[screening.owners, None, None] < 1e-3
        weights, coefficients = (
            weights + 0.02 / len(weights),
            np.where(lost, two_step.components.values, coefficients),
        )
    return _search(MixtureLikelihood(sample, PRIOR_SCALE**-2), point_of(weights, coefficients), _SEARCH_STEPS)


def fit_joint(sample: Sample, two_step: Estimate, n_starts: int, generator: np.random.Generator) -> Estimate:
    """Find the best mode under a weak prior, then drop the prior and climb on.

    Without a prior, a light component often turns into a step function that fits a few rows. Where that
    happens the mode is kept, and the log-likelihood is the highest that was reached.
    """
    if sample.n_states == 1:
        return two_step
    mode = _posterior_mode(sample, two_step, n_starts, generator)
    size = len(mode.point)
    exact = (len(sample.y) + 10 * size) * size**2 <= _NEWTON_WORK
    plain, converged = MixtureLikelihood(sample, 0.0), mode.converged
    point = _tidy(plain, mode.point)
    if exact:
        point = _finish(MixtureLikelihood(sample, PRIOR_SCALE**-2), mode.point, exact).point
    summit = _finish(plain, point, exact)
    if summit.value < two_step.loglik:
        other = _finish(plain, point_of(two_step.weights, two_step.components.values), exact)
        summit = max(summit, other, key=lambda one: one.value)
    weights, coefficients = plain.split(summit.point)
    used = weights[plain.owners] > 0
    finite = (
        summit.converged
        and np.abs(plain.split(summit.last_step)[1][used]).max() < _RUNAWAY_STEP
        and np.abs(coefficients[used]).max() < _LARGEST_COEFFICIENT
    )
    if not finite:
        weights, coefficients = plain.split(point)
    # The data say nothing on a component of weight 0, so it keeps its fit alone.
    coefficients = np.where(weights[plain.owners, None, None] > 0, coefficients, two_step.components.values)
    return two_step._replace(
        components=Components(sample.pasts.first, sample.pasts.shares, coefficients),
        weights=weights / weights.sum(), loglik=summit.value, separated=not finite, converged=converged,
    )  # fmt: skip
