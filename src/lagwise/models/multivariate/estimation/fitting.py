"""Fit one equation for each series, by the estimator that the user chose. The estimator calls `fit_equations`.

Given the past the series are independent, so each equation is a problem of its own, and they share out over
threads. An equation may be fitted up to three times: on all rows for predictions, on the testable rows (those whose
sources are seen) for estimates, and on the rows that lack a covariate.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. A cell is one state of one component. It has its own probabilities q, or with covariates its own logit.
A `sample` is an equation's rows: the states `y`, and the `inputs`, which are each row's `cells` (components, rows),
its `design` (an intercept and the covariates) and its weight. Component g has the cells from `first[g]` to below
`first[g + 1]`, and higher numbers mean a missing state.

A sample's `totals` are the weights of the target's states, its `opening` those of the sequences' first states, and
`inputs.totals` those of the cells. `grouped` drops its covariates and merges equal rows. Shrinkage s turns a
prediction p into (1 - s) p + s * the states' frequencies.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.display.progress import progress
from lagwise.errors import LagwiseError
from lagwise.models.multivariate.equation import Equation, EquationEstimate
from lagwise.models.multivariate.equation_rows import EquationInputs, EquationRows, SystemRows
from lagwise.models.multivariate.estimation.joint import fit_joint
from lagwise.models.multivariate.estimation.joint_without_covariates import fit_additive
from lagwise.models.multivariate.estimation.probit import fit_probit
from lagwise.models.multivariate.estimation.two_step import (
    additive_dimension,
    fit_components,
    fit_programme,
    fit_two_step,
)
from lagwise.models.multivariate.testable_rows import TestableRows, testable_rows, without_idle_rare_cells
from lagwise.numerics.parallel import thread_map, worker_count

METHODS = ("joint", "two-step", "lp", "probit")
# The solvers hold a square matrix of the cells for each state, or one of a logit's coefficients, and invert it.
MOST_STATES = 200
MOST_CELLS = 2_000
_MOST_LOGIT_PARAMETERS = 2_000
_THREADED_CELLS = 50_000  # rows * components, below which threads cost more than they save
_MOST_SHRINKAGE = 0.9  # so that predictions always keep a trace of the model
_BORROWED_ROWS = 20  # per parameter: enough for the other rows to fill in the cells that these lack


@dataclass(frozen=True)
class EquationSettings:
    """The estimator's checked arguments. `method` is one of `METHODS`."""

    method: str
    n_starts: int
    seed: int
    shrinkage: float | None  # None chooses it from the data
    n_jobs: int | None
    errors: str = "model"


class FittedEquation(NamedTuple):
    """An equation, with the rows that it was fitted on."""

    sample: EquationRows
    estimate: EquationEstimate
    equation: Equation
    tested: TestableRows | None = None  # the rows for errors and tests
    testable: bool = True  # False if too few rows have their sources


class SeriesFits(NamedTuple):
    """The fits for one series."""

    estimated: FittedEquation  # on the testable rows
    predicting: FittedEquation  # on all rows; often the same
    uncovered: Equation | None  # for rows with a missing covariate, where its mean would mislead


def check_size(data: Coded, order: int, settings: EquationSettings) -> None:
    """Refuse at once a model that is over the limits, or would not fit in memory."""
    n_states, n_cells = max(data.n_states), order * sum(data.n_states)
    if n_states > MOST_STATES:
        raise LagwiseError(
            f"A series has {n_states:,} states, over this model's limit of {MOST_STATES}. Pool rare states with "
            "keep=, or use MarkovChain or ContextTree."
        )
    if n_cells > MOST_CELLS:
        raise LagwiseError(
            f"order={order:,} times the {sum(data.n_states):,} states of all series is over the limit of "
            f"{MOST_CELLS:,}. Lower order, or use fewer series."
        )
    width = 1 if settings.method == "lp" else 1 + len(data.columns)
    if (n_states - 1) * width > _MOST_LOGIT_PARAMETERS:
        raise LagwiseError(
            f"Each logit would have {(n_states - 1) * width:,} coefficients, over the limit of "
            f"{_MOST_LOGIT_PARAMETERS:,}. Use fewer covariates or states."
        )
    n_components, workers = order * len(data.codes), min(worker_count(settings.n_jobs), len(data.codes))
    # With holes each equation has a copy of the rows, and in a panel its testable rows are another.
    has_holes, is_panel = bool((data.codes == HOLE).any()), len(data.offsets) > 2
    copies = max(len(data.codes) * (int(has_holes) + int(is_panel)), 1)
    # Bytes: each copy's cells and design, the rows sorted by cell, and each worker's probabilities and scores.
    per_row = (
        copies * 8.0 * (n_components + width)
        + 4.0 * n_components * len(data.codes)
        + workers * (32.0 * n_components + 16 * width)
    )
    solver = 32.0 * n_states * n_cells * (n_cells + 12 * width) if settings.method == "joint" else 0.0
    check_memory(
        data.n_rows * per_row + workers * solver, "The fit", "Lower order, or use fewer series or states."
    )


def estimate_jointly(sample: EquationRows, settings: EquationSettings, series: int) -> EquationEstimate:
    """Maximise the likelihood in the weights and components together. Each series has its own random starts."""
    if not sample.has_covariates:
        return fit_additive(sample)
    two_step = fit_two_step(sample, fit_components(sample))
    return fit_joint(sample, two_step, settings.n_starts, np.random.default_rng([settings.seed, series]))


def _frequencies(data: Coded) -> list[FloatArray]:
    """The frequencies of the states in each whole series."""
    weights = data.weights_of(np.arange(data.n_rows))
    counts = [
        np.bincount(codes + 1, weights, size + 1)[
            1:
        ]  # the holes, of code -1, fall in the bin that is dropped
        for codes, size in zip(data.codes, data.n_states, strict=True)
    ]
    return [one / one.sum() for one in counts]


def _own_loglik(counts: FloatArray) -> float:
    """The log-likelihood of counts under their own frequencies."""
    return float(xlogy(counts, counts / counts.sum()).sum()) if counts.any() else 0.0


def _heuristic_shrinkage(sample: EquationRows, estimate: EquationEstimate) -> float:
    """Van Houwelingen and le Cessie's heuristic shrinkage: degrees of freedom over the deviance that they explain.

    Both are measured against the model of the states' frequencies alone, which has states - 1 parameters. A
    probability held at 0 by its bound fits no noise, and nor does a component of weight 0, so neither is counted.
    """
    components, inputs = estimate.components, sample.inputs
    used = (np.repeat(estimate.weights, np.diff(inputs.first)) > 0) & (inputs.totals > 0)
    free = min(components.values[used].size, estimate.n_params)
    if not components.has_covariates:
        # Each cell's probabilities sum to 1, which takes away one for each cell.
        free = min(int(np.count_nonzero(components.values[used]) - used.sum()), estimate.n_params)
    deviance = 2 * (estimate.loglik - _own_loglik(sample.totals))
    return min(max(free - sample.n_states + 1, 0) / max(deviance, 1e-9), _MOST_SHRINKAGE)


def equation_of(
    sample: EquationRows, estimate: EquationEstimate, shrinkage: float | None, joint: bool
) -> Equation:
    """Add the shrinkage to an estimate, and the first rows to its log-likelihood. None chooses the shrinkage from
    the data.
    """
    totals = sample.totals + 0.5  # half a row of each state, so that none is predicted to be impossible
    if shrinkage is None:
        # The published estimators average components that were each fitted alone, and so are too smooth already.
        shrinkage = 1 / (1 + totals.sum())  # one row's worth
        if joint:
            shrinkage = max(shrinkage, _heuristic_shrinkage(sample, estimate))
    return Equation(
        components=estimate.components,
        weights=estimate.weights,
        intercept=estimate.intercept,
        loglik=estimate.loglik + _own_loglik(sample.opening),
        marginal=totals / totals.sum(),
        shrinkage=float(shrinkage),
        opening=np.zeros(sample.n_states),
        separated=estimate.separated,
        other_maxima=estimate.other_maxima,
    )


def threads_for(samples: list[EquationRows], n_jobs: int | None) -> int | None:
    """`n_jobs`, or 1 if the equations are too small to gain from threads."""
    return n_jobs if samples[0].inputs.cells.size > _THREADED_CELLS else 1


def _fit_uncovered(sample: EquationRows, lacking: EquationRows, fitted: Equation) -> Equation | None:
    """An equation without covariates for the rows that lack one, if by AIC it beats filling in the mean.

    A wage is blank exactly while its earner is jobless, so the other rows may say nothing about these.
    """
    own, others = lacking.inputs, sample.inputs
    dimension = additive_dimension(lacking)  # the new equation's number of parameters
    # The other rows join in with little weight, to fill in the cells that these lack.
    borrowed = others.weights * min(1.0, _BORROWED_ROWS * dimension / others.weights.sum())
    weights, y = np.append(own.weights, borrowed), np.append(lacking.y, sample.y)
    inputs = EquationInputs(own.first, np.hstack([own.cells, others.cells]), np.ones((1, len(y))), weights)
    both = lacking._replace(inputs=inputs, y=y).grouped()
    equation = equation_of(both, fit_additive(both), shrinkage=None, joint=True)
    # The covariates are standardised, so a 0 in place of NaN is their mean.
    design, occurred = np.nan_to_num(own.design), (np.arange(len(lacking.y)), lacking.y)
    new, old = (np.maximum(one.predict(own.cells, design)[occurred], 1e-300) for one in (equation, fitted))
    return equation if own.weights @ np.log(new / old) > dimension else None


def fit_equations(data: Coded, selection: SystemRows, settings: EquationSettings) -> list[SeriesFits]:
    """Fit every series."""
    frequencies = _frequencies(data) if settings.method == "lp" else []
    joint = settings.method == "joint"

    def fit(sample: EquationRows, series: int) -> FittedEquation:
        """Apply the chosen estimator to these rows."""
        if joint:
            estimate = estimate_jointly(sample, settings, series)
        elif settings.method == "two-step":
            estimate = fit_two_step(sample, fit_components(sample))
        elif settings.method == "probit":
            estimate = fit_probit(sample, fit_components(sample))
        else:
            order = len(sample.inputs.cells) // len(frequencies)
            stationary = np.concatenate([np.tile(one, order) for one in frequencies])
            estimate = fit_programme(sample, fit_components(sample), stationary, frequencies[series])
        return FittedEquation(sample, estimate, equation_of(sample, estimate, settings.shrinkage, joint))

    def fit_series(series: int) -> SeriesFits:
        """Fit one series on all its rows, and again if its estimates must rest on other rows."""
        whole, lacking = selection.samples[series], selection.lacking[series]
        tested = testable_rows(whole, selection.rows[series], data)
        predicting = fit(whole if whole.has_covariates else whole.grouped(), series)
        sample = predicting.sample
        if tested is not None and tested.sample is not whole:
            sample = tested.sample if whole.has_covariates else tested.sample.grouped()
        if joint and not whole.has_covariates and len(whole.inputs.cells) > 1:
            sample = without_idle_rare_cells(sample)
        estimated = predicting if sample is predicting.sample else fit(sample, series)
        uncovered = None if lacking is None else _fit_uncovered(whole, lacking, predicting.equation)
        return SeriesFits(
            estimated._replace(tested=tested, testable=tested is not None), predicting, uncovered
        )

    with progress("Fitting equations", len(data.codes)) as advance:
        threads = threads_for(selection.samples, settings.n_jobs)
        return thread_map(fit_series, range(len(data.codes)), threads, advance)
