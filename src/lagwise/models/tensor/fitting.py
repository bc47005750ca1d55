"""From coded data to a `TensorPosterior`. The estimator calls `fit_posterior`.

Where lag 1 is missing, lag 2 stands in for it. That helps to predict, but it would pass for longer memory. So the
predictions come from a run on all rows, and where values are missing, what matters is judged by a second run. That
uses the rows in which the first run's likely predictors are all seen, so that no other can stand in for one of
them. With hard clustering, a third run does the same for the predictors that then look merely possible.

A predictor is a lag or a covariate, and its inclusion is the posterior probability that it matters. Its values are
levels, from 1, and level 0 is a missing value. The samplers group the levels into classes: hard clustering puts each
level in one class, and soft clustering gives it a probability for each. `predictors.design` turns rows of data into
`TensorRows`, whose `n_levels` is 1 for any predictor that does not vary in them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.display.words import joined
from lagwise.models.tensor.fitted import TensorPosterior
from lagwise.models.tensor.full_order import FullOrderSampler
from lagwise.models.tensor.hard.sampler import HardSampler
from lagwise.models.tensor.occupied_cells import ByteArray, TensorRows
from lagwise.models.tensor.predictors import Predictors
from lagwise.models.tensor.prior import TensorPrior
from lagwise.models.tensor.sampling.run_chains import RunLength, Sampler, sample
from lagwise.models.tensor.soft.sampler import SoftSampler


class SamplerSettings(NamedTuple):
    """The estimator's checked arguments."""

    soft: bool  # soft clustering, or else hard
    full_order: bool  # whether a lag may matter only if all nearer lags do
    prior_for: Callable[[TensorRows], TensorPrior]  # the prior depends on the levels that the rows have
    length: RunLength  # the numbers of chains and of sweeps
    generator: np.random.Generator
    n_jobs: int | None


class _Rerun(NamedTuple):
    """A further run, on the rows in which certain predictors are seen."""

    least_inclusion: float  # of those predictors, in the run before
    least_share: float  # of the rows that must be left. A predictor that would leave fewer is passed over


# Below 1/2, as two predictors that say the same share their inclusion.
_FOR_LIKELY = _Rerun(least_inclusion=0.2, least_share=0.05)
# Hard clustering charges a predictor about 4 nats for the cells of its missing values, and exp(-4) is 0.018. These
# predictors are less likely to matter, so fewer rows are given up for them.
_FOR_POSSIBLE = _Rerun(least_inclusion=0.015, least_share=0.5)
_FEWEST_ROWS = 20  # a run on fewer would show little but the prior


class _CompleteRows(NamedTuple):
    """The rows on which what matters is judged."""

    kept: BoolArray  # over the rows fitted
    seen: frozenset[int] = frozenset()  # the predictors that have a value in all of them
    skipped: frozenset[int] = frozenset()  # and those for which too few rows would have been left

    def narrowed(
        self, levels: ByteArray, weights: FloatArray, chosen: IntArray, share: float
    ) -> "_CompleteRows":
        """Keep the rows that have each `chosen` predictor in turn, as long as `share` of their weight is left.

        `levels` is (chosen, rows). A predictor that would leave too little is skipped, unless it drops no row at
        all.
        """
        kept, skipped = self.kept, set()
        least = max(share * weights[kept].sum(), _FEWEST_ROWS)
        for j, column in zip(chosen.tolist(), levels, strict=True):
            narrower = kept & (column > 0)
            if weights[narrower].sum() >= least:
                kept = narrower
            elif (narrower != kept).any():
                skipped.add(j)
        return _CompleteRows(kept, self.seen | (set(chosen.tolist()) - skipped), self.skipped | skipped)


def _candidates(inclusion: FloatArray, least: float) -> IntArray:
    """The predictors whose inclusion is above `least`: the likeliest first, and among near equals the nearest lag."""
    ranked = np.argsort(-inclusion.round(1), kind="stable")
    return ranked[inclusion[ranked] > least]


def _run(
    predictors: Predictors, rows: TensorRows, settings: SamplerSettings, draws: Any = None
) -> TensorPosterior:
    """Run all MCMC chains on `rows`. If an earlier run's `draws` are given, they stay the ones to predict from.

    The trace records which predictors were included at each sweep. The snapshots are whole states of the chains,
    from which the sampler makes the draws.
    """
    prior, prior_orders = settings.prior_for(rows), None
    inner = SoftSampler(rows, prior) if settings.soft else HardSampler(rows, prior)
    sampler: Sampler = inner
    if settings.full_order:
        restricted = FullOrderSampler(inner, prior.log_sizes, rows.n_levels, predictors.max_lag)
        sampler, prior_orders = restricted, restricted.prior_orders
    trace, snapshots = sample(
        sampler, settings.length, predictors.max_lag, settings.generator, settings.n_jobs
    )
    if draws is None:
        draws = sampler.draws(snapshots)
    return TensorPosterior(predictors, sampler.prior_inclusion, trace, draws, prior_orders)


def _untested(max_lag: int, judged: TensorRows, all_rows: TensorRows) -> BoolArray:
    """The predictors that do not vary in the `judged` rows, though they could: any lag, or what varies elsewhere."""
    could_vary = all_rows.n_levels > 1
    if all_rows.n_states > 1:
        could_vary[:max_lag] = True
    return could_vary & (judged.n_levels == 1)


def fit_posterior(
    predictors: Predictors, data: Coded, fitted: IntArray, settings: SamplerSettings
) -> tuple[TensorPosterior, TensorRows, list[str]]:
    """Sample the posterior from the rows `fitted`.

    Returns the posterior, those rows as the samplers saw them, and notes for the user.
    """
    rows, notes = predictors.design(data, fitted)
    weights, names = data.weights_of(fitted), predictors.names
    posterior = on_all_rows = _run(predictors, rows, settings)
    complete, judged = _CompleteRows(np.ones(len(fitted), dtype=bool)), rows
    reruns = [_FOR_LIKELY] if settings.soft else [_FOR_LIKELY, _FOR_POSSIBLE]
    for rerun in reruns:
        chosen = _candidates(posterior.inclusion, rerun.least_inclusion)
        kept_before = complete.kept
        complete = complete.narrowed(
            predictors.levels(data, fitted, chosen), weights, chosen, rerun.least_share
        )
        if (complete.kept != kept_before).any():
            judged = predictors.design(data, fitted[complete.kept])[0]
            posterior = _run(predictors, judged, settings, on_all_rows.draws)
    if posterior is not on_all_rows:
        if on_all_rows.trace.disagreement(names):
            notes.append("The chains behind the predictions have not converged. Raise iterations.")
        notes.append(
            f"What matters is judged on the {weights[complete.kept].sum():,.0f} rows with no missing value in "
            f"{joined((names[j] for j in sorted(complete.seen)), 6)}. Predictions use all {weights.sum():,.0f}."
        )
    # These seem to matter, but were judged on rows in which they are often missing.
    doubtful = [names[j] for j in sorted(complete.skipped - complete.seen) if posterior.inclusion[j] > 0.5]
    if doubtful:
        notes.append(
            f"Few rows have a value for {joined(doubtful, 6)}, so its inclusion may only show that a missing value "
            "is informative."
        )
    return replace(posterior, untested=_untested(predictors.max_lag, judged, rows)), rows, notes
