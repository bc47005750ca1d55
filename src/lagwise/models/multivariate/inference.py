"""Standard errors, influence and tests. They cost more than many fits, so each waits until it is asked for."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.display.progress import progress
from lagwise.models.multivariate.drives import MOST_TILTS, count_tilts, score_tests
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.equation_rows import Sample
from lagwise.models.multivariate.estimation.fitting import (
    Fitted,
    Settings,
    equation_of,
    estimate_jointly,
    threads_for,
)
from lagwise.models.multivariate.estimation.likelihood import MixtureLikelihood, point_of
from lagwise.models.multivariate.estimation.probit import ProbitLikelihood
from lagwise.models.multivariate.estimation.two_step import coefficient_errors, weight_derivatives
from lagwise.numerics.logit import PRIOR_SCALE
from lagwise.numerics.parallel import thread_map

_UNINFORMED = 1.0  # a weight with a larger standard error is not identified: it can only lie from 0 to 1
_INFLUENCE_ROWS = 20_000
_PARTS = 4


class Errors(NamedTuple):
    """Of one equation. NaN stands for an error that does not exist."""

    weights: FloatArray
    intercept: float
    coefficients: FloatArray  # (cells, states - 1, columns, columns) covariances; empty without covariates
    identified: bool  # False if the data were found not to identify the weights


def no_errors(equation: Equation, identified: bool = True) -> Errors:
    values = equation.components.values
    shape = (*values.shape, values.shape[2]) if values.ndim == 3 else (0, 0, 0, 0)
    return Errors(np.full(len(equation.weights), np.nan), math.nan, np.full(shape, np.nan), identified)


def _inverse(information: FloatArray) -> FloatArray:
    """A covariance in which a direction with no information has a huge variance."""
    curvatures, axes = np.linalg.eigh(information)
    return (axes / np.maximum(curvatures, max(1e-14 * curvatures.max(initial=0), 1e-12))) @ axes.T


def _on_simplex(information: FloatArray, count: int) -> FloatArray:
    """The covariance of parameters whose first `count` sum to 1."""
    free = np.eye(len(information))[:, 1:]
    free[0, : count - 1] = -1
    return free @ _inverse(free.T @ information @ free) @ free.T


def _two_step_errors(sample: Sample, equation: Equation) -> Errors:
    """The errors of section 4.2, which take the components as known."""
    observed = equation.components.observed(sample)
    information = weight_derivatives(observed, sample.pasts.weights, equation.weights @ observed)[1]
    errors = np.sqrt(_on_simplex(information, len(observed)).diagonal())
    return no_errors(equation, bool((errors < 1e3).all()))._replace(
        weights=np.where(errors < 1e3, errors, np.nan)
    )


def _probit_errors(sample: Sample, equation: Equation, intercept: float) -> Errors:
    point = np.append(intercept, equation.weights)
    information = ProbitLikelihood(sample, equation.components).derivatives(point)[2]
    free, errors = slice(int(intercept == -math.inf), None), np.full(len(point), np.nan)
    errors[free] = np.sqrt(_inverse(information[free, free]).diagonal())
    identified = bool((errors[1:] < 1e3).all())
    errors[errors >= 1e3] = np.nan
    return no_errors(equation, identified)._replace(weights=errors[1:], intercept=float(errors[0]))


def _joint_errors(sample: Sample, equation: Equation) -> Errors:
    """From the observed information in all parameters, with the weights of 0 held there."""
    weights, coefficients = equation.weights, equation.components.values
    if not sample.has_covariates or sample.n_states == 1:
        return no_errors(equation, len(weights) == 1)
    if count_tilts(sample) > MOST_TILTS:
        return no_errors(equation)
    likelihood = MixtureLikelihood(sample, PRIOR_SCALE**-2 * equation.separated)
    products, information = likelihood.curvature(point_of(weights, coefficients))
    active, used = weights > 0, (weights[likelihood.owners] > 0) & (sample.pasts.shares > 0)
    kept = np.flatnonzero(np.append(active, np.repeat(used, coefficients[0].size)))
    count, (n_free, width) = int(active.sum()), coefficients.shape[1:]
    covariance = _on_simplex(information[np.ix_(kept, kept)], count)
    # The prior lends curvature where the data have none. The scores' products show the data's alone.
    identified = bool(
        (_on_simplex(products[np.ix_(kept, kept)], count).diagonal()[:count] < _UNINFORMED).all()
    )
    errors = no_errors(equation, identified)
    if identified:
        if count > 1:
            errors.weights[active] = np.sqrt(covariance.diagonal()[:count])
        places = np.arange(count, len(kept)).reshape(-1, n_free, width)
        errors.coefficients[used] = covariance[places[..., None], places[..., None, :]]
    return errors


def standard_errors(fitted: Fitted, method: str) -> Errors:
    sample, equation = fitted.sample, fitted.equation
    if method == "joint":
        return _joint_errors(sample, equation)
    if method == "lp":
        return no_errors(equation)
    if equation.intercept is None:
        return _two_step_errors(sample, equation)
    return _probit_errors(sample, equation, equation.intercept)


def influence_of(sample: Sample, equation: Equation, n_series: int) -> FloatArray:
    """(sources, order + 1): the mean total variation by which knowing a source moves the target's law.

    The columns are each lag, then all lags together. It depends on the law alone, not on how the law is split
    into weights and components, so it is identified where the weights are not.
    """
    pasts = sample.thinned(_INFLUENCE_ROWS).pasts
    sums = equation.components.weighted(equation.weights, pasts.cells, pasts.design)
    laws, components = equation.link(sums), np.arange(len(pasts.cells)).reshape(n_series, -1)

    def moved(effect: FloatArray) -> float:
        return float(
            np.average(np.abs(laws - equation.link(sums - effect)).sum(axis=1) / 2, weights=pasts.weights)
        )

    lines = []
    for lags in components:
        effects = [equation.effect(one, pasts.cells, pasts.design) for one in lags[:, None]]
        lines.append([*map(moved, effects), moved(np.sum(effects, axis=0))])
    return np.round(lines, 12)


class Inference:
    """The parts of a model's inference, each computed once from the fitted rows, or loaded."""

    def __init__(self, fitted: list[Fitted], settings: Settings | None, parts: dict[str, Any]) -> None:
        self._fitted, self._settings, self._parts = fitted, settings, parts

    def _part(self, name: str, compute: Callable[[list[Fitted], Settings, int], Any]) -> Any:
        fitted, settings = self._fitted, self._settings
        if name not in self._parts and settings is not None:
            threads = threads_for([one.sample for one in fitted], settings.n_jobs)
            with progress(f"Computing {name}", len(fitted)) as advance:
                series = range(len(fitted))
                self._parts[name] = thread_map(
                    lambda one: compute(fitted, settings, one), series, threads, advance
                )
            if len(self._parts) == _PARTS:
                self._fitted = []  # nothing needs the rows any more
        return self._parts[name]

    @property
    def errors(self) -> list[Errors]:
        return self._part(
            "errors", lambda fitted, settings, one: standard_errors(fitted[one], settings.method)
        )

    @property
    def covariances(self) -> list[FloatArray]:
        """Of each equation's logits. Those of a first step cost more than the weights' errors, so they wait."""
        errors = self.errors

        def compute(fitted: list[Fitted], settings: Settings, series: int) -> FloatArray:
            sample = fitted[series].sample
            alone = sample.has_covariates and settings.method != "joint"
            return coefficient_errors(sample) if alone else errors[series].coefficients

        return self._part("covariances", compute)

    @property
    def influence(self) -> FloatArray:
        """(targets, sources, order + 1); see `influence_of`."""
        return np.array(
            self._part(
                "influence",
                lambda fitted, _, one: influence_of(fitted[one].sample, fitted[one].equation, len(fitted)),
            )
        )

    @property
    def tests(self) -> FloatArray:
        """(targets, sources, 2): statistics and degrees of freedom; NaN where there is no test."""
        return np.array(self._part("tests", _tests))


def _tests(fitted: list[Fitted], settings: Settings, series: int) -> FloatArray:
    sample, estimate, _ = fitted[series]
    if count_tilts(sample) > MOST_TILTS:
        return np.full((len(fitted), 2), np.nan)
    if settings.method != "joint":  # the null law must be consistent, which the other estimators' are not
        estimate = estimate_jointly(sample, settings, series)
    return score_tests(sample, equation_of(sample, estimate, None, joint=True), len(fitted))
