"""From coded data to a posterior: one run for predictions, and where they differ another for what matters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.display.words import joined
from lagwise.models.tensor.evidence import LIKELY, POSSIBLE, Evidence, candidates
from lagwise.models.tensor.fitted import Posterior
from lagwise.models.tensor.full_order import FullOrderSampler
from lagwise.models.tensor.hard.sampler import HardSampler
from lagwise.models.tensor.occupied_cells import Rows
from lagwise.models.tensor.predictors import Predictors
from lagwise.models.tensor.prior import Prior
from lagwise.models.tensor.sampling.run_chains import Request, sample
from lagwise.models.tensor.soft.sampler import SoftSampler


class Settings(NamedTuple):
    soft: bool
    full_order: bool
    prior_for: Callable[[Rows], Prior]
    request: Request
    generator: np.random.Generator
    n_jobs: int | None


def _run(predictors: Predictors, rows: Rows, settings: Settings, draws: Any = None) -> Posterior:
    """Given `draws` to predict from, the run only says what matters."""
    prior, max_lag = settings.prior_for(rows), predictors.max_lag
    sampler: Any = (SoftSampler if settings.soft else HardSampler)(rows, prior)
    if settings.full_order:
        sampler = FullOrderSampler(sampler, prior.log_sizes, rows.n_levels, max_lag)
    shape = (max_lag, len(rows.n_levels))
    trace, snapshots = sample(sampler, settings.request, shape, settings.generator, settings.n_jobs)
    orders = sampler.prior_orders if settings.full_order else None
    return Posterior(predictors, sampler.prior_inclusion, trace, draws or sampler.draws(snapshots), orders)


def _untested(predictors: Predictors, rows: Rows, everywhere: Rows) -> BoolArray:
    """Lags that these rows do not vary, and covariates that only the other rows do."""
    is_lag = np.arange(len(rows.n_levels)) < predictors.max_lag
    return (rows.n_levels == 1) & ((is_lag & (rows.n_states > 1)) | (everywhere.n_levels > 1))


def fit_posterior(
    predictors: Predictors, data: Coded, fitted: IntArray, settings: Settings
) -> tuple[Posterior, Rows, list[str]]:
    """The posterior, the rows that it predicts from, and notes."""
    rows, notes = predictors.design(data, fitted)
    posterior, weights, names = _run(predictors, rows, settings), data.weights_of(fitted), predictors.names
    first, evidence, judged = posterior, Evidence(np.ones(len(fitted), dtype=bool)), rows
    # Each step has the least inclusion of a candidate, and the share of the rows that must be left.
    for least, share in [(LIKELY, 0.05), (POSSIBLE, 0.5)][: 1 if settings.soft else 2]:
        chosen, before = candidates(posterior.inclusion, least), evidence.kept
        evidence = evidence.narrowed(predictors.levels(data, fitted, chosen), weights, chosen, share)
        if (evidence.kept != before).any():
            judged = predictors.design(data, fitted[evidence.kept])[0]
            posterior = _run(predictors, judged, settings, first.draws)
    if posterior is not first:
        if first.trace.doubt(names):
            notes.append("The chains behind the predictions have not converged. Raise iterations.")
        notes.append(
            f"What matters is judged on the {weights[evidence.kept].sum():,.0f} rows with no missing value in "
            f"{joined((names[j] for j in sorted(evidence.seen)), 6)}. Predictions use all {weights.sum():,.0f}."
        )
    if doubtful := [
        names[j] for j in sorted(evidence.skipped - evidence.seen) if posterior.inclusion[j] > 0.5
    ]:
        notes.append(
            f"Few rows have a value for {joined(doubtful, 6)}, so its inclusion may only show that a missing value "
            "is informative."
        )
    return replace(posterior, untested=_untested(predictors, judged, rows)), rows, notes
