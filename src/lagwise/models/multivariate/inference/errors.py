"""Standard errors of the weights and the logits: from the information, or as a sandwich over groups of rows."""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.equation_rows import Sample
from lagwise.models.multivariate.estimation.fitting import Fitted
from lagwise.models.multivariate.estimation.likelihood import MixtureLikelihood, point_of
from lagwise.models.multivariate.estimation.probit import ProbitLikelihood
from lagwise.models.multivariate.estimation.two_step import (
    careful_logits,
    rows_by_cell,
    transition_counts,
    weight_derivatives,
)
from lagwise.models.multivariate.inference.drives import MOST_TILTS, count_tilts, covariates_p_value
from lagwise.models.multivariate.inference.groups import Groups
from lagwise.models.multivariate.inference.profile import profile_reach
from lagwise.numerics.logit import PRIOR_SCALE, softmax

_UNINFORMED = 1.0  # a weight with a larger standard error is not identified: it can only lie from 0 to 1
_FEWEST_BASELINE_ROWS = 5
_LEVEL, _CRITICAL = 0.05, 1.96
_NEARLY = 1.25  # how far the profile may pass the usual interval, in its half-widths


class Errors(NamedTuple):
    """Of one equation. NaN stands for an error that does not exist."""

    weights: FloatArray
    intercept: float
    coefficients: FloatArray  # (cells, states - 1, columns, columns) covariances; empty without covariates
    identified: bool  # False if the data were found not to identify the weights
    baselines: IntArray | None = (
        None  # per cell, the state that its covariances are against; None for the first
    )
    weights_df: float = math.inf  # for the t distribution; finite where the errors come from groups of rows
    coefficients_df: float = math.inf


def no_errors(equation: Equation, identified: bool = True) -> Errors:
    values = equation.components.values
    shape = (*values.shape, values.shape[2]) if values.ndim == 3 else (0, 0, 0, 0)
    return Errors(np.full(len(equation.weights), np.nan), math.nan, np.full(shape, np.nan), identified)


def contrasts(n_states: int, baselines: IntArray) -> FloatArray:
    """(cells, states - 1, states - 1): from log-odds against the first state to those against each baseline."""
    states = np.eye(n_states)[:, 1:]
    others = np.arange(n_states - 1) + (np.arange(n_states - 1) >= baselines[:, None])
    return states[others] - states[baselines, None]


def _baselines(sample: Sample) -> IntArray:
    """The first state, or where that hardly ever follows a cell, the one that most often does."""
    counts = transition_counts(sample)
    return np.where(counts[:, 0] < _FEWEST_BASELINE_ROWS, counts.argmax(axis=1), 0)


def _by_state(covariances: FloatArray, n_states: int, baselines: IntArray) -> FloatArray:
    """From the whole (cells, coefficients, coefficients) covariances to the blocks that `Errors` holds."""
    width, against = covariances.shape[1] // (n_states - 1), contrasts(n_states, baselines)
    whole = covariances.reshape(-1, n_states - 1, width, n_states - 1, width)
    return np.einsum("ckj,cjalb,ckl->ckab", against, whole, against, optimize=True)


def _inverse(information: FloatArray) -> FloatArray:
    """A covariance in which a direction with no information has a huge variance."""
    curvatures, axes = np.linalg.eigh(information)
    return (axes / np.maximum(curvatures, max(1e-14 * curvatures.max(initial=0), 1e-12))) @ axes.T


def _on_simplex(information: FloatArray, count: int) -> FloatArray:
    """The covariance of parameters whose first `count` sum to 1."""
    free = np.eye(len(information))[:, 1:]
    free[0, : count - 1] = -1
    return free @ _inverse(free.T @ information @ free) @ free.T


def _sandwich(covariance: FloatArray, totals: FloatArray, groups: Groups) -> FloatArray:
    """A rare cell lies in few groups, whose scores then cancel. So no variance falls below the model's."""
    moves = groups.spread(totals) @ covariance
    robust = moves.T @ moves
    return robust + np.diag(np.maximum(covariance.diagonal() - robust.diagonal(), 0.0))


def _robust(covariance: FloatArray, scores: FloatArray, groups: Groups, rows: slice | IntArray) -> FloatArray:
    totals = np.zeros((len(groups.copies), scores.shape[1]))
    groups.add(totals, rows, scores)
    return _sandwich(covariance, totals, groups)


def _two_step_errors(sample: Sample, equation: Equation, groups: Groups | None) -> Errors:
    """The errors of section 4.2, which take the components as known."""
    observed = equation.components.observed(sample)
    mixed = equation.weights @ observed
    covariance = _on_simplex(weight_derivatives(observed, sample.pasts.weights, mixed)[1], len(observed))
    informed = covariance.diagonal() < 1e6
    if groups is not None:
        covariance = _robust(covariance, (observed / mixed).T, groups, slice(None))
    errors = np.where(informed, np.sqrt(covariance.diagonal()), np.nan)
    return no_errors(equation, bool(informed.all()))._replace(weights=errors)


def _probit_errors(sample: Sample, equation: Equation, intercept: float, groups: Groups | None) -> Errors:
    point, likelihood = np.append(intercept, equation.weights), ProbitLikelihood(sample, equation.components)
    free, errors = slice(int(intercept == -math.inf), None), np.full(len(point), np.nan)
    covariance = _inverse(likelihood.derivatives(point)[2][free, free])
    informed = covariance.diagonal() < 1e6
    if groups is not None:
        covariance = _robust(covariance, likelihood.scores(point)[:, free], groups, slice(None))
    errors[free] = np.where(informed, np.sqrt(covariance.diagonal()), np.nan)
    identified = bool(informed[-len(equation.weights) :].all())
    return no_errors(equation, identified)._replace(weights=errors[1:], intercept=float(errors[0]))


def _widened(errors: FloatArray, sample: Sample, equation: Equation, inflation: float) -> FloatArray | None:
    """Errors whose 95% intervals take in every close rival and the profile's interval. None if these nearly do."""
    pair, distance = profile_reach(sample, equation, inflation)
    reach = distance * np.isin(np.arange(len(errors)), pair)
    if distance > _NEARLY * _CRITICAL * errors[pair[0]] or equation.close_rivals:
        for rival in equation.close_rivals:
            reach = np.maximum(
                reach, np.abs(rival.weights - equation.weights) + _CRITICAL * np.nan_to_num(errors)
            )
        return np.maximum(errors, reach / _CRITICAL)
    return None


def _joint_errors(sample: Sample, equation: Equation, groups: Groups | None) -> Errors:
    """From the observed information in all parameters, with the weights of 0 held there."""
    weights, coefficients = equation.weights, equation.components.values
    if not sample.has_covariates or sample.n_states == 1:
        return no_errors(equation, len(weights) == 1)
    if count_tilts(sample) > MOST_TILTS:
        return no_errors(equation)
    likelihood = MixtureLikelihood(sample, PRIOR_SCALE**-2 * equation.separated)
    point = point_of(weights, coefficients)
    products, information = likelihood.curvature(point)
    active, used = weights > 0, (weights[likelihood.owners] > 0) & (sample.pasts.shares > 0)
    kept = np.flatnonzero(np.append(active, np.repeat(used, coefficients[0].size)))
    count, baselines = int(active.sum()), _baselines(sample)
    # The prior lends curvature where the data have none. The scores' products show the data's alone.
    identified = (_on_simplex(products[np.ix_(kept, kept)], count).diagonal()[:count] < _UNINFORMED).all()
    errors = no_errors(equation, bool(identified))._replace(baselines=baselines)
    if not errors.identified:
        return errors
    # Only covariates identify the weights. With idle ones, a light component fits a few unusual sequences, and
    # no sandwich at such a maximum is wide enough.
    if groups is not None and count > 1 and not covariates_p_value(sample, groups) < _LEVEL:
        return errors._replace(identified=False)
    covariance = plain = _on_simplex(information[np.ix_(kept, kept)], count)
    if groups is not None:
        totals = np.zeros((len(groups.copies), len(kept)))
        for rows, scores in likelihood.scores(point):
            groups.add(totals, rows, scores[:, kept])
        covariance = _sandwich(covariance, totals, groups)
    if count > 1:
        errors.weights[active] = np.sqrt(covariance.diagonal()[:count])
    if len(weights) > 1:
        heaviest = int(weights[active].argmax())
        inflation = covariance[heaviest, heaviest] / plain[heaviest, heaviest] if count > 1 else 1.0
        if (widened := _widened(errors.weights, sample, equation, inflation)) is not None:
            return errors._replace(weights=widened, identified=False)
    places = np.arange(count, len(kept)).reshape(-1, coefficients[0].size)
    blocks = covariance[places[:, :, None], places[:, None, :]]
    errors.coefficients[used] = _by_state(blocks, sample.n_states, baselines[used])
    return errors


def standard_errors(fitted: Fitted, method: str, groups: Groups | None) -> Errors:
    equation = fitted.equation
    sample = fitted.sample if groups is None or fitted.evidence is None else fitted.evidence.sample
    if method == "lp":
        return no_errors(equation)
    if method == "joint":
        errors = _joint_errors(sample, equation, groups)
    elif equation.intercept is None:
        errors = _two_step_errors(sample, equation, groups)
    else:
        errors = _probit_errors(sample, equation, equation.intercept, groups)
    return errors if groups is None else errors._replace(weights_df=groups.df, coefficients_df=groups.df)


def first_step_errors(sample: Sample, errors: Errors, groups: Groups | None) -> Errors:
    """With the covariances of the logits that were each fitted alone."""
    pasts, members, baselines = sample.pasts, sample.pasts.members, _baselines(sample)
    blocks = errors.coefficients.copy()
    for component in range(len(pasts.cells) if sample.n_states > 1 else 0):
        first, last = pasts.first[component : component + 2]
        cells = first + np.flatnonzero(pasts.totals[first:last])
        for cell, fit in careful_logits(sample, rows_by_cell(sample, component), cells).items():
            covariance = fit.covariance
            if groups is not None:
                rows = members.rows[component, members.starts[cell] : members.stops[cell]].astype(np.int64)
                x, occurred = pasts.design[:, rows], sample.y[rows] == np.arange(1, sample.n_states)[:, None]
                scores = (occurred - softmax(fit.coefficients @ x)[1:])[:, None] * x
                covariance = _robust(covariance, scores.reshape(-1, len(rows)).T, groups, rows)
            blocks[cell] = _by_state(covariance[None], sample.n_states, baselines[cell : cell + 1])[0]
    freedom = math.inf if groups is None else groups.df
    return errors._replace(coefficients=blocks, baselines=baselines, coefficients_df=freedom)
