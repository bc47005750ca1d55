"""Hard clustering, as `run_chains` runs it."""

import copy

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.hard import sweep
from lagwise.models.tensor.hard.draws import HardDraws
from lagwise.models.tensor.hard.partition_moves import FEW_LEVELS, all_partitions
from lagwise.models.tensor.hard.sweep import HardProblem, HardState, ManyLevels
from lagwise.models.tensor.occupied_cells import ByteArray, Rows, log_gamma_table
from lagwise.models.tensor.prior import Prior, hard_inclusion, log_partition_prior
from lagwise.models.tensor.start import spread_start

_SWAPS = 2
_SPLITS = 2
_FRACTIONAL_COST = 3  # fractional counts miss the table of log-gammas


class HardSampler:
    preparations = 0
    fewest_sweeps = 1000
    precision = 0.015  # two seeds then differ by 0.1 only at 4.7 standard errors

    def __init__(self, rows: Rows, prior: Prior) -> None:
        self.alpha, self.prior_inclusion = prior.alpha, hard_inclusion(prior)
        n_predictors = len(rows.n_levels)
        # Any fixed numbers serve as salts. They never touch the draws.
        salts = np.random.default_rng(0).integers(1, 1 << 54, (n_predictors, rows.n_levels.max() + 1))
        self.problem = HardProblem(
            rows,
            log_partition_prior(prior.log_sizes, rows.n_levels),
            log_gamma_table(prior.alpha, rows),
            *all_partitions(),
            salts,
            FEW_LEVELS,
            _SWAPS,
        )
        self.sweep_cost = n_predictors * (10.0 * len(rows.y) + 500)
        self.budget = (
            1e9 * max(1.0, n_predictors / 20) / (_FRACTIONAL_COST if (rows.weights % 1).any() else 1)
        )

    def state_at(self, labels: ByteArray) -> HardState:
        count = len(labels)
        slots = max(4096, 16 * count)
        n_sets = 1 << int(np.minimum(self.problem.rows.n_levels, FEW_LEVELS).max())
        sizes, stamps = np.ones(count, np.int64), np.zeros(count + 1, np.int64)
        has_many = self.problem.rows.n_levels.max() > self.problem.few_levels
        many = ManyLevels.blank(self.problem, _SPLITS) if has_many else None
        state = HardState(
            labels, sizes, stamps, np.full(slots, -1), np.zeros((slots, 2, n_sets)), np.zeros(1), many
        )
        for j in np.flatnonzero(labels.max(axis=1) > 1).tolist():
            sweep.restamp(self.problem, state, j)
        return state

    def under(self, log_sizes: FloatArray) -> "HardSampler":
        """The same sampler with another prior on the numbers of classes."""
        twin, log_prior = copy.copy(self), log_partition_prior(log_sizes, self.problem.rows.n_levels)
        twin.problem = self.problem._replace(log_prior=log_prior)
        return twin

    def tune(self, inclusion: FloatArray) -> None:
        """Every sweep updates every predictor, so there is nothing to aim."""

    def start(self, chain: int, generator: np.random.Generator) -> HardState:
        return self.state_at(spread_start(self.problem.rows.n_levels, chain, generator))

    def prepare(
        self, state: HardState, chain: int, remaining: int, generator: np.random.Generator
    ) -> HardState:
        return state

    def run(
        self,
        state: HardState,
        generator: np.random.Generator,
        slots: IntArray,
        classes: ByteArray,
        figures: FloatArray,
    ) -> HardState:
        scratch = sweep.scratch_for(self.problem.rows)
        sweep.run_hard(self.problem, state, *scratch, generator, slots, classes, figures, state.many)
        return state

    def snapshot(self, state: HardState) -> ByteArray:
        return state.labels.copy()

    def draws(self, snapshots: list[ByteArray]) -> HardDraws:
        return HardDraws.tabulate(self.problem.rows, snapshots, self.alpha)
