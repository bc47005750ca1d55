"""The standard errors of an equation's weights and logits. `on_demand` calls `standard_errors` and
`first_step_errors`.

Each comes from the inverse of the observed information. If clusters are given, it becomes a sandwich over them.
Where the data do not identify a parameter it has no error, and the equation is marked as not identified.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. A cell is one state of one component. It has its own probabilities q, or with covariates its own logit.
A `sample` is the equation's rows. The two-step and probit estimators fit each component alone in a first step, and
the joint one fits all parameters together.

Component g has the cells from `first[g]` to below `first[g + 1]`, and `inputs.shares` is each cell's share of its
component's rows. `equation.components.values` is (cells, states - 1, columns), as log-odds against the first state.
An equation is `separated` if it had no finite maximum, so that its estimate is the mode under a normal prior. Its
`close_maxima` are other maxima of nearly the same height.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.equation_rows import EquationRows
from lagwise.models.multivariate.estimation.fitting import FittedEquation
from lagwise.models.multivariate.estimation.likelihood import MixtureLikelihood, point_of
from lagwise.models.multivariate.estimation.probit import ProbitLikelihood
from lagwise.models.multivariate.estimation.two_step import (
    careful_logits,
    rows_by_cell,
    transition_counts,
    weight_derivatives,
)
from lagwise.models.multivariate.inference.clusters import EquationClusters
from lagwise.models.multivariate.inference.drives import MOST_TILTS, count_tilts, covariates_p_value
from lagwise.models.multivariate.inference.profile import profile_reach
from lagwise.numerics.logit import PRIOR_SCALE, softmax
from lagwise.saved import Array, Number

_UNINFORMED = 1.0  # a mixture weight with a larger variance is not identified, as it can only lie from 0 to 1
_NO_INFORMATION = 1e6  # a variance this large comes from the floor in `_inverse`, and not from the data
_FEWEST_BASELINE_ROWS = 5  # log-odds against a rarer state would all have its large error
_LEVEL, _CRITICAL = 0.05, 1.96  # of a test, and the normal quantile that goes with it
_NEARLY = 1.25  # in half-widths: a profile interval may reach this far before the usual one counts as wrong


class EquationErrors(NamedTuple):
    """The standard errors of one equation. NaN stands for an error that does not exist."""

    weights: Annotated[FloatArray, Array(np.float64, "components", low=0, nan=True)]
    intercept: Annotated[float, Number(low=0, nan=True)]
    # (cells, states - 1, columns, columns): the covariances within each logit. It is empty without covariates.
    coefficients: Annotated[FloatArray, Array(np.float64, None, None, None, None, nan=True)]
    identified: bool  # False if the data were found not to identify the weights
    # For each cell, the state that its covariances are against. None means the first state throughout.
    baselines: Annotated[IntArray | None, Array(np.int64, "cells", below="states")] = None
    # For the t distribution. They are finite where the errors are clustered.
    weights_df: Annotated[float, Number(-1, math.inf)] = math.inf
    coefficients_df: Annotated[float, Number(-1, math.inf)] = math.inf


def no_errors(equation: Equation, identified: bool = True) -> EquationErrors:
    """Errors that are all NaN, in the shapes that this equation needs."""
    values = equation.components.values
    shape = (*values.shape, values.shape[2]) if values.ndim == 3 else (0, 0, 0, 0)
    return EquationErrors(
        np.full(len(equation.weights), np.nan), math.nan, np.full(shape, np.nan), identified
    )


def contrasts(n_states: int, baselines: IntArray) -> FloatArray:
    """(cells, states - 1, states - 1): the matrices that turn log-odds against the first state into those against
    each cell's baseline.
    """
    states = np.eye(n_states)[:, 1:]  # row s picks the log-odds of state s, which for the first state are 0
    # (cells, states - 1): every state but the cell's baseline.
    others = np.arange(n_states - 1) + (np.arange(n_states - 1) >= baselines[:, None])
    return states[others] - states[baselines, None]


def _baselines(sample: EquationRows) -> IntArray:
    """For each cell, the first state, or where that hardly ever follows it the state that most often does."""
    counts = transition_counts(sample)
    return np.where(counts[:, 0] < _FEWEST_BASELINE_ROWS, counts.argmax(axis=1), 0)


def _by_state(covariances: FloatArray, n_states: int, baselines: IntArray) -> FloatArray:
    """From each cell's whole (coefficients, coefficients) covariance to the blocks that `EquationErrors` holds."""
    width, against = covariances.shape[1] // (n_states - 1), contrasts(n_states, baselines)
    whole = covariances.reshape(-1, n_states - 1, width, n_states - 1, width)
    # For cell c and state k, the covariance of columns a and b is sum_jl against[k, j] whole[j, a, l, b] against[k,
    # l].
    return np.einsum("ckj,cjalb,ckl->ckab", against, whole, against, optimize=True)


def _inverse(information: FloatArray) -> FloatArray:
    """The inverse of an information matrix, in which a direction with no information gets a huge variance."""
    curvatures, axes = np.linalg.eigh(information)
    return (axes / np.maximum(curvatures, max(1e-14 * curvatures.max(initial=0), 1e-12))) @ axes.T


def _on_simplex(information: FloatArray, count: int) -> FloatArray:
    """The covariance of parameters whose first `count` sum to 1. The first is written as 1 minus the others."""
    free = np.eye(len(information))[:, 1:]
    free[0, : count - 1] = -1
    return free @ _inverse(free.T @ information @ free) @ free.T


def _robust(
    covariance: FloatArray, scores: FloatArray, clusters: EquationClusters, rows: slice | IntArray
) -> FloatArray:
    """The sandwich around a model's `covariance`, from the unweighted (rows, k) scores of the rows that have any."""
    return clusters.sum_of(clusters.totals(rows, scores)).sandwich(covariance)


def _two_step_errors(
    sample: EquationRows, equation: Equation, clusters: EquationClusters | None
) -> EquationErrors:
    """The errors of the two-step weights, which take the components as known.

    A row's score in weight g is q_g(y) / p(y), which is `observed / mixed`.
    """
    observed = equation.components.observed(sample)
    mixed = equation.weights @ observed
    covariance = _on_simplex(weight_derivatives(observed, sample.inputs.weights, mixed)[1], len(observed))
    informed = covariance.diagonal() < _NO_INFORMATION
    if clusters is not None:
        covariance = _robust(covariance, (observed / mixed).T, clusters, slice(None))
    errors = np.where(informed, np.sqrt(covariance.diagonal()), np.nan)
    return no_errors(equation, bool(informed.all()))._replace(weights=errors)


def _probit_errors(
    sample: EquationRows, equation: Equation, intercept: float, clusters: EquationClusters | None
) -> EquationErrors:
    """The errors of the probit link, which take the components as known. An infinite intercept has none."""
    point, likelihood = np.append(intercept, equation.weights), ProbitLikelihood(sample, equation.components)
    free, errors = slice(1 if intercept == -math.inf else 0, None), np.full(len(point), np.nan)
    covariance = _inverse(likelihood.derivatives(point).information[free, free])
    informed = covariance.diagonal() < _NO_INFORMATION
    if clusters is not None:
        covariance = _robust(covariance, likelihood.scores(point)[:, free], clusters, slice(None))
    errors[free] = np.where(informed, np.sqrt(covariance.diagonal()), np.nan)
    identified = bool(informed[-len(equation.weights) :].all())
    return no_errors(equation, identified)._replace(weights=errors[1:], intercept=float(errors[0]))


def _widened(
    errors: FloatArray, sample: EquationRows, equation: Equation, inflation: float
) -> FloatArray | None:
    """Widen the weights' errors until their 95% intervals take in every close maximum, and the profile likelihood's
    interval.

    Returns None if the usual intervals nearly do so already.
    """
    # The two heaviest components, and the most weight that the profile's interval lets move between them.
    pair, distance = profile_reach(sample, equation, inflation)
    reach = np.where(np.isin(np.arange(len(errors)), pair), distance, 0.0)
    if distance > _NEARLY * _CRITICAL * errors[pair[0]] or equation.close_maxima:
        for other in equation.close_maxima:
            reach = np.maximum(
                reach, np.abs(other.weights - equation.weights) + _CRITICAL * np.nan_to_num(errors)
            )
        return np.maximum(errors, reach / _CRITICAL)
    return None


def _joint_errors(
    sample: EquationRows, equation: Equation, clusters: EquationClusters | None
) -> EquationErrors:
    """The errors of a joint fit, from the observed information in all its parameters, with the weights of 0 held
    there.
    """
    weights, coefficients = equation.weights, equation.components.values
    if not sample.has_covariates or sample.n_states == 1:
        return no_errors(equation, len(weights) == 1)
    if count_tilts(sample) > MOST_TILTS:  # too many coefficients for a dense information matrix
        return no_errors(equation)
    likelihood = MixtureLikelihood(sample, PRIOR_SCALE**-2 if equation.separated else 0.0)
    point = point_of(weights, coefficients)
    products, information = likelihood.curvature(point)
    active, used = weights > 0, (weights[likelihood.component_of] > 0) & (sample.inputs.shares > 0)
    # The parameters that have errors: the positive weights, and then the coefficients of their occupied cells.
    kept = np.flatnonzero(np.append(active, np.repeat(used, coefficients[0].size)))
    n_active, baselines = int(active.sum()), _baselines(sample)
    # The prior lends curvature where the data have none. The scores' products show the data's alone.
    identified = (
        _on_simplex(products[np.ix_(kept, kept)], n_active).diagonal()[:n_active] < _UNINFORMED
    ).all()
    errors = no_errors(equation, bool(identified))._replace(baselines=baselines)
    if not errors.identified:
        return errors
    # Only covariates identify the weights. With idle ones, a light component fits a few unusual sequences, and
    # no sandwich at such a maximum is wide enough.
    if clusters is not None and n_active > 1 and not covariates_p_value(sample, clusters) < _LEVEL:
        return errors._replace(identified=False)
    covariance = model_covariance = _on_simplex(information[np.ix_(kept, kept)], n_active)
    if clusters is not None:
        totals = np.zeros((clusters.n_clusters, len(kept)))
        for rows, scores in likelihood.scores(point):
            totals += clusters.totals(rows, scores[:, kept])
        covariance = clusters.sum_of(totals).sandwich(covariance)
    if n_active > 1:
        errors.weights[active] = np.sqrt(covariance.diagonal()[:n_active])
    if len(weights) > 1:
        heaviest = int(weights[active].argmax())
        inflation = (
            covariance[heaviest, heaviest] / model_covariance[heaviest, heaviest] if n_active > 1 else 1.0
        )
        if (widened := _widened(errors.weights, sample, equation, inflation)) is not None:
            return errors._replace(weights=widened, identified=False)
    # Each cell's positions among those parameters, from which its block of the covariance is cut.
    places = np.arange(n_active, len(kept)).reshape(-1, coefficients[0].size)
    blocks = covariance[places[:, :, None], places[:, None, :]]
    errors.coefficients[used] = _by_state(blocks, sample.n_states, baselines[used])
    return errors


def standard_errors(fitted: FittedEquation, method: str, clusters: EquationClusters | None) -> EquationErrors:
    """The errors that go with the estimator. Those of logits from a first step are left to `first_step_errors`."""
    equation = fitted.equation
    sample = fitted.sample if clusters is None or fitted.tested is None else fitted.tested.sample
    if method == "lp":
        return no_errors(equation)
    if method == "joint":
        errors = _joint_errors(sample, equation, clusters)
    elif equation.intercept is None:
        errors = _two_step_errors(sample, equation, clusters)
    else:
        errors = _probit_errors(sample, equation, equation.intercept, clusters)
    df = math.inf if clusters is None else clusters.df
    return errors._replace(weights_df=df, coefficients_df=df)


def first_step_errors(
    sample: EquationRows, errors: EquationErrors, clusters: EquationClusters | None
) -> EquationErrors:
    """Add to `errors` the covariances of the logits that were each fitted alone."""
    inputs, by_cell, baselines = sample.inputs, sample.inputs.by_cell, _baselines(sample)
    blocks = errors.coefficients.copy()
    for component in range(len(inputs.cells) if sample.n_states > 1 else 0):
        first, last = inputs.first[component : component + 2]
        cells = first + np.flatnonzero(inputs.totals[first:last])
        for cell, fit in careful_logits(sample, rows_by_cell(sample, component), cells).items():
            covariance = fit.covariance
            if clusters is not None:
                rows = by_cell.rows[component, by_cell.starts[cell] : by_cell.stops[cell]].astype(np.int64)
                x, occurred = inputs.design[:, rows], sample.y[rows] == np.arange(1, sample.n_states)[:, None]
                # (states - 1, columns, rows): a logit's score is its residual times its design.
                scores = (occurred - softmax(fit.coefficients @ x)[1:])[:, None] * x
                covariance = _robust(covariance, scores.reshape(-1, len(rows)).T, clusters, rows)
            blocks[cell] = _by_state(covariance[None], sample.n_states, baselines[cell : cell + 1])[0]
    df = math.inf if clusters is None else clusters.df
    return errors._replace(coefficients=blocks, baselines=baselines, coefficients_df=df)
