"""A fitted tensor model: what the chains recorded, and the draws that it predicts from.

`fitting` and `given` make a `TensorPosterior`, and the estimator and `summary` read it. Its predictions turn rows
of data into levels of the predictors, and pass each distinct combination once to the hard or the soft draws.

The predictors are the lags 1 to `max_lag` and then the covariates. Their values are levels, from 1, with 0 for a
missing value, and an array of `levels` is (predictors, rows). The sampler groups each predictor's levels into
classes, and a predictor is included when it has more than one. A snapshot is an MCMC chain's whole state at one
sweep.

`trace.classes` is (chains, draws, predictors), with the number of classes at each recorded sweep, and
`trace.included` is where that exceeds 1. `draws` holds the snapshots, chain after chain. It reads only the
predictors listed in `draws.used`.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lagwise.arrays import BoolArray, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.tensor.hard.draws import HardDraws
from lagwise.models.tensor.hypotheses import Hypotheses
from lagwise.models.tensor.occupied_cells import ByteArray, TensorRows
from lagwise.models.tensor.predictors import Predictors
from lagwise.models.tensor.sampling.diagnostics import FEWEST_DRAWS, batch_means_error
from lagwise.models.tensor.sampling.trace import Trace
from lagwise.models.tensor.saved_draws import N_SAMPLES
from lagwise.models.tensor.soft.draws import SoftDraws
from lagwise.numerics.counting import group_patterns

CLUSTERINGS = ("soft", "hard")
_FEWEST_GROUPED = 256  # with fewer rows, finding the distinct ones costs more than it saves
_NUMBERS_PER_BATCH = 1 << 22  # of sampled probabilities: 32 MB
_ROWS_PER_BATCH = 1 << 16  # for the log-likelihood: 50 MB of probabilities at the most states


def _distinct(levels: ByteArray) -> tuple[ByteArray, IntArray]:
    """The distinct columns of (predictors, rows) levels, and which of them each row has."""
    matrix: CodeArray = levels.T.astype(np.int32)
    patterns, index, _ = group_patterns(matrix)
    return patterns.T.astype(np.uint8, order="C"), index


def _batches(distinct: ByteArray, n_states: int) -> list[ByteArray]:
    """Split distinct levels into parts whose sampled probabilities fit in memory."""
    # Each column gets `N_SAMPLES` posterior draws of the probability of each state.
    step = max(1, _NUMBERS_PER_BATCH // (N_SAMPLES * n_states))
    return [distinct[:, start : start + step].copy() for start in range(0, distinct.shape[1], step)]


@dataclass(frozen=True)
class TensorPosterior:
    """All that a fitted tensor model knows."""

    predictors: Predictors  # turns rows of data into levels
    prior_inclusion: FloatArray  # the prior probability that each predictor is included
    trace: Trace  # of the run that judged what matters
    draws: HardDraws | SoftDraws  # of the run on all rows, which is the same run unless values are missing
    prior_orders: FloatArray | None = None  # the prior of each order, under the restriction to full order
    untested: BoolArray | None = None  # the predictors that the rows did not vary

    @property
    def clustering(self) -> str:
        return "soft" if isinstance(self.draws, SoftDraws) else "hard"

    @property
    def is_sampled(self) -> bool:
        """Whether a sampler ran. It is False for a model that was built from given parameters."""
        return self.trace.schedule.iterations > 0

    @property
    def inclusion(self) -> FloatArray:
        """The posterior probability that each predictor is included: the lags, then the covariates."""
        return self.trace.included.mean(axis=(0, 1))

    @property
    def lags(self) -> list[int]:
        """The lags that are more likely included than not: the median probability model."""
        return (np.flatnonzero(self.inclusion[: self.predictors.max_lag] > 0.5) + 1).tolist()

    @property
    def hypotheses(self) -> Hypotheses:
        """The object that computes Bayes factors from this trace and prior."""
        names = [coding.name for coding in self.predictors.codings]
        return Hypotheses(self.trace, self.prior_inclusion, names, self.prior_orders)

    def distribution_of(self, draws: IntArray) -> FloatArray:
        """The posterior distribution of a number from 0 to `max_lag`, such as the order, from its draws."""
        return np.bincount(draws.ravel(), minlength=self.predictors.max_lag + 1) / draws.size

    def _levels(self, data: Coded, rows: IntArray) -> ByteArray:
        """(used predictors, rows): the levels that the draws read at these rows."""
        return self.predictors.levels(data, rows, self.draws.used)

    def _mean_probabilities(self, levels: ByteArray) -> FloatArray:
        """(rows, states): the posterior mean, worked out once for each distinct column of `levels`."""
        if levels.shape[1] < _FEWEST_GROUPED:
            return self.draws.mean_probabilities(levels)
        distinct, index = _distinct(levels)
        return self.draws.mean_probabilities(distinct)[index]

    def probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        """(rows, states): the posterior mean of the transition probabilities."""
        return self._mean_probabilities(self._levels(data, rows))

    def log_likelihood(self, rows: TensorRows) -> float:
        """The weighted log-likelihood of these rows under the posterior mean of the transition probabilities."""
        total = 0.0
        for start in range(0, len(rows.y), _ROWS_PER_BATCH):
            part = slice(start, start + _ROWS_PER_BATCH)
            means = self._mean_probabilities(np.ascontiguousarray(rows.levels[self.draws.used, part]))
            total += float(rows.weights[part] @ np.log(means[np.arange(len(means)), rows.y[part]]))
        return total

    def quantiles(self, data: Coded, rows: IntArray, tails: list[float]) -> FloatArray:
        """(tails, rows, states): posterior quantiles of the transition probabilities, at the probabilities `tails`.

        The seed is fixed, so a model always gives the same answer.
        """
        distinct, index = _distinct(self._levels(data, rows))
        parts = [
            np.quantile(self.draws.sampled_probabilities(batch, np.random.default_rng(0)), tails, axis=0)
            for batch in _batches(distinct, data.n_states[0])
        ]
        return np.concatenate(parts, axis=1)[:, index]

    def _by_chain(self, traced: FloatArray) -> FloatArray:
        """Split (snapshots, ...) into (chains, draws, ...), cutting the chains to one length.

        If there are too few snapshots to diagnose each chain, they are all taken as one chain.
        """
        n_snapshots, n_chains = len(traced), len(self.trace.classes)
        if n_snapshots < FEWEST_DRAWS * n_chains:
            n_chains = 1
        # The snapshots are evenly spaced along the joined chains, so the ith lies (i + 1/2) / n_snapshots of the way.
        chain = (2 * np.arange(n_snapshots) + 1) * n_chains // (2 * n_snapshots)
        return np.array([traced[chain == one][: n_snapshots // n_chains] for one in range(n_chains)])

    def probability_draws(self, data: Coded, rows: IntArray) -> FloatArray:
        """(chains, draws, rows, states): the transition probabilities drawn at each snapshot, with a fixed seed."""
        distinct, index = _distinct(self._levels(data, rows))
        return self._by_chain(self.draws.traced_probabilities(distinct, np.random.default_rng(0))[:, index])

    def monte_carlo_errors(self, data: Coded, rows: IntArray) -> FloatArray:
        """(rows, states): the Monte Carlo standard errors of `probabilities`.

        They come from the batch means of each snapshot's mean probabilities, which `traced_probabilities` gives when
        it has no generator.
        """
        distinct, index = _distinct(self._levels(data, rows))
        parts = [
            batch_means_error(self._by_chain(self.draws.traced_probabilities(batch, None)))
            for batch in _batches(distinct, data.n_states[0])
        ]
        return np.concatenate(parts)[index]

    def record(self) -> dict[str, Any]:
        """The fields to save, which `read` takes back."""
        return {
            "clustering": self.clustering,
            "predictors": self.predictors.record(),
            "prior_inclusion": self.prior_inclusion,
            "trace": self.trace.record(),
            "draws": to_record(self.draws),
            "prior_orders": self.prior_orders,
            "untested": None if self.untested is None else self.untested.astype(np.uint8),
        }

    @classmethod
    def read(cls, fields: Fields, schema: Schema) -> Self:
        """Rebuild a saved posterior. `fields.array(name, type, shape, lowest, highest)` checks an array as it reads
        it.
        """
        n_states = schema.n_states[0]
        predictors = Predictors.read(fields.child("predictors"), n_states, schema.covariates)
        n_levels = predictors.n_levels
        is_soft = fields.text("clustering", CLUSTERINGS) == "soft"
        read_draws = SoftDraws.read if is_soft else HardDraws.read
        return cls(
            predictors,
            fields.array("prior_inclusion", np.float64, (len(n_levels),), 0, 1),
            Trace.read(fields.child("trace"), predictors.max_lag, len(n_levels)),
            read_draws(fields.child("draws"), n_levels, n_states),
            fields.probabilities("prior_orders", (predictors.max_lag + 1,))
            if fields.has("prior_orders")
            else None,
            fields.array("untested", np.uint8, n_levels.shape, 0, 1) > 0 if fields.has("untested") else None,
        )
