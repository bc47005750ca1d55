"""From coded data to one equation per series."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.display.progress import progress
from lagwise.errors import LagwiseError
from lagwise.models.multivariate.equation import Equation, Estimate
from lagwise.models.multivariate.equation_rows import Pasts, Sample, Selection
from lagwise.models.multivariate.estimation.joint import fit_joint
from lagwise.models.multivariate.estimation.joint_without_covariates import fit_additive
from lagwise.models.multivariate.estimation.probit import fit_probit
from lagwise.models.multivariate.estimation.two_step import (
    additive_dimension,
    fit_components,
    fit_programme,
    fit_two_step,
)
from lagwise.models.multivariate.evidence import Evidence, evidence_of, without_idle_rare_cells
from lagwise.numerics.parallel import thread_map, worker_count

METHODS = ("joint", "two-step", "lp", "probit")
MOST_STATES = 200
MOST_CELLS = 2_000
_MOST_LOGIT_PARAMETERS = 2_000
_THREADED_CELLS = 50_000  # rows * components, below which threads cost more than they save
_MOST_SHRINKAGE = 0.9
_BORROWED_ROWS = 20  # per parameter


@dataclass(frozen=True)
class Settings:
    method: str
    n_starts: int
    seed: int
    shrinkage: float | None  # None chooses it from the data
    n_jobs: int | None
    errors: str = "model"


class Fitted(NamedTuple):
    sample: Sample
    estimate: Estimate
    equation: Equation
    evidence: Evidence | None = None
    testable: bool = True  # False if too few rows have their sources


class Fits(NamedTuple):
    """Of one series."""

    estimated: Fitted  # on the rows that count as evidence
    predicting: Fitted  # on all rows; often the same
    uncovered: Equation | None  # for rows with a missing covariate, where its mean would mislead


def check_size(data: Coded, order: int, settings: Settings) -> None:
    """Refuse at once what would not finish."""
    n_states, n_cells = max(data.n_states), order * sum(data.n_states)
    if n_states > MOST_STATES:
        raise LagwiseError(
            f"A series has {n_states:,} states, over this model's limit of {MOST_STATES}. Merge rare states, or "
            "use MarkovChain or ContextTree."
        )
    if n_cells > MOST_CELLS:
        raise LagwiseError(
            f"order={order:,} times the {sum(data.n_states):,} states of all series is over the limit of "
            f"{MOST_CELLS:,}. Lower order, or use fewer series."
        )
    width = 1 + len(data.columns) * (settings.method != "lp")
    if (n_states - 1) * width > _MOST_LOGIT_PARAMETERS:
        raise LagwiseError(
            f"Each logit would have {(n_states - 1) * width:,} coefficients, over the limit of "
            f"{_MOST_LOGIT_PARAMETERS:,}. Use fewer covariates or states."
        )
    count, workers = order * len(data.codes), min(worker_count(settings.n_jobs), len(data.codes))
    copies = len(data.codes) * int((data.codes == HOLE).any() + (len(data.offsets) > 2)) or 1
    per_row = (
        copies * 8.0 * (count + width) + 4.0 * count * len(data.codes) + workers * (32.0 * count + 16 * width)
    )
    solver = 32.0 * n_states * n_cells * (n_cells + 12 * width) * (settings.method == "joint")
    check_memory(
        data.n_rows * per_row + workers * solver, "The fit", "Lower order, or use fewer series or states."
    )


def estimate_jointly(sample: Sample, settings: Settings, series: int) -> Estimate:
    if not sample.has_covariates:
        return fit_additive(sample)
    two_step = fit_two_step(sample, fit_components(sample))
    return fit_joint(sample, two_step, settings.n_starts, np.random.default_rng([settings.seed, series]))


def _frequencies(data: Coded) -> list[FloatArray]:
    """Of the states in each whole series."""
    weights = data.weights_of(np.arange(data.n_rows))
    counts = [
        np.bincount(codes + 1, weights, size + 1)[1:]
        for codes, size in zip(data.codes, data.n_states, strict=True)
    ]
    return [one / one.sum() for one in counts]


def _own_loglik(counts: FloatArray) -> float:
    """Of counts under their own frequencies."""
    return float(xlogy(counts, counts / counts.sum()).sum()) if counts.any() else 0.0


def _heuristic_shrinkage(sample: Sample, estimate: Estimate) -> float:
    """Van Houwelingen and le Cessie's rule: parameters over the deviance that they explain.

    A probability held at 0 by its bound fits no noise, and nor does a component of weight 0.
    """
    components, pasts = estimate.components, sample.pasts
    used = (np.repeat(estimate.weights, np.diff(pasts.first)) > 0) & (pasts.totals > 0)
    free = min(components.values[used].size, estimate.n_params)
    if not components.has_covariates:
        free = min(int(np.count_nonzero(components.values[used]) - used.sum()), estimate.n_params)
    deviance = 2 * (estimate.loglik - _own_loglik(sample.totals))
    return min(max(free - sample.n_states + 1, 0) / max(deviance, 1e-9), _MOST_SHRINKAGE)


def equation_of(sample: Sample, estimate: Estimate, shrinkage: float | None, joint: bool) -> Equation:
    totals = sample.totals + 0.5
    if shrinkage is None:
        # The published estimators average laws that were each fitted alone, and so are too smooth already.
        shrinkage = 1 / (1 + totals.sum())
        if joint:
            shrinkage = max(shrinkage, _heuristic_shrinkage(sample, estimate))
    return Equation(
        estimate.components, estimate.weights, estimate.intercept, estimate.loglik + _own_loglik(sample.opening),
        totals / totals.sum(), float(shrinkage), np.zeros(sample.n_states), estimate.separated, estimate.rivals,
    )  # fmt: skip


def threads_for(samples: list[Sample], n_jobs: int | None) -> int | None:
    return n_jobs if samples[0].pasts.cells.size > _THREADED_CELLS else 1


def _fit_uncovered(sample: Sample, lacking: Sample, fitted: Equation) -> Equation | None:
    """An equation without covariates for the rows that lack one, if by AIC it beats filling in the mean.

    A wage is blank exactly while its earner is jobless, so the other rows may say nothing about these.
    """
    own, others = lacking.pasts, sample.pasts
    dimension = additive_dimension(lacking)
    borrowed = others.weights * min(1.0, _BORROWED_ROWS * dimension / others.weights.sum())
    weights, y = np.append(own.weights, borrowed), np.append(lacking.y, sample.y)
    pasts = Pasts(own.first, np.hstack([own.cells, others.cells]), np.ones((1, len(y))), weights)
    both = lacking._replace(pasts=pasts, y=y).grouped()
    equation = equation_of(both, fit_additive(both), None, joint=True)
    design, occurred = np.nan_to_num(own.design), (np.arange(len(lacking.y)), lacking.y)
    new, old = (np.maximum(one.predict(own.cells, design)[occurred], 1e-300) for one in (equation, fitted))
    return equation if own.weights @ np.log(new / old) > dimension else None


def fit_equations(data: Coded, selection: Selection, settings: Settings) -> list[Fits]:
    """The series are independent given the past, so each equation is a problem of its own."""
    frequencies, joint = _frequencies(data) if settings.method == "lp" else [], settings.method == "joint"

    def fit(sample: Sample, series: int) -> Fitted:
        if joint:
            estimate = estimate_jointly(sample, settings, series)
        elif settings.method == "two-step":
            estimate = fit_two_step(sample, fit_components(sample))
        elif settings.method == "probit":
            estimate = fit_probit(sample, fit_components(sample))
        else:
            order = len(sample.pasts.cells) // len(frequencies)
            stationary = np.concatenate([np.tile(one, order) for one in frequencies])
            estimate = fit_programme(sample, fit_components(sample), stationary, frequencies[series])
        return Fitted(sample, estimate, equation_of(sample, estimate, settings.shrinkage, joint))

    def fit_series(series: int) -> Fits:
        whole, lacking = selection.samples[series], selection.lacking[series]
        evidence = evidence_of(whole, selection.rows[series], data)
        predicting = fit(whole if whole.has_covariates else whole.grouped(), series)
        sample = predicting.sample
        if evidence is not None and evidence.sample is not whole:
            sample = evidence.sample if whole.has_covariates else evidence.sample.grouped()
        if joint and not whole.has_covariates and len(whole.pasts.cells) > 1:
            sample = without_idle_rare_cells(sample)
        estimated = predicting if sample is predicting.sample else fit(sample, series)
        uncovered = None if lacking is None else _fit_uncovered(whole, lacking, predicting.equation)
        return Fits(
            estimated._replace(evidence=evidence, testable=evidence is not None), predicting, uncovered
        )

    with progress("Fitting equations", len(data.codes)) as advance:
        threads = threads_for(selection.samples, settings.n_jobs)
        return thread_map(fit_series, range(len(data.codes)), threads, advance)
