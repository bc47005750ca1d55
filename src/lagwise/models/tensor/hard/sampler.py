"""The hard-clustering sampler as `run_chains` sees it: set up the arrays, start a chain, and run the compiled
sweep.

`sampling.run_chains.Sampler` says what each attribute and method is for.

The chain moves over `partitions`, where `partitions[j, level]` is the class of a level of predictor j. A predictor's
size is its number of classes, and it is included if that is above 1. The kernels are the distributions of the next
state, one for each combination of classes.

`HardProblem` is what stays fixed during a run, and `HardState` is one chain. A chain caches what it learns from the
rows under a hash of the partitions, which is made from random numbers called salts. Its `work` counts inner loop
steps, and an automatic run keeps that within `budget`.
"""

import copy

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.hard import sweep
from lagwise.models.tensor.hard.draws import HardDraws
from lagwise.models.tensor.hard.few_levels import FEW_LEVELS, all_partitions
from lagwise.models.tensor.hard.many_levels import blank_cache
from lagwise.models.tensor.hard.state import HardProblem, HardState, blank_outcomes, rehash
from lagwise.models.tensor.occupied_cells import ByteArray, TensorRows, log_gamma_table
from lagwise.models.tensor.prior import TensorPrior, hard_inclusion, log_partition_prior
from lagwise.models.tensor.start import random_partitions

_SWAPS = 2  # tries in each sweep to put one predictor in another's place. Any number keeps the posterior
_WORK_BUDGET = 1e9  # inner loop steps, which take seconds. It grows in proportion past 20 predictors
_FRACTIONAL_COST = 3  # fractional counts miss the table of log-gammas, so each step is slower


class HardSampler:
    """Samples the partitions of all predictors, with the kernels integrated out."""

    preparations = 0  # a chain starts sweeping at once
    fewest_sweeps = 1000  # a short run that has not yet met a second mode would look precise
    # The Monte Carlo error of the inclusion probabilities at which an automatic run stops.
    precision = 0.015  # a difference of 0.1 between two seeds is then 4.7 standard errors

    def __init__(self, rows: TensorRows, prior: TensorPrior) -> None:
        self.alpha, self.prior_inclusion = prior.alpha, hard_inclusion(prior)
        n_predictors = len(rows.n_levels)
        # Any fixed numbers serve as salts, as they never touch the draws. A salt times a class must fit in 63 bits.
        salts = np.random.default_rng(0).integers(1, 1 << 54, (n_predictors, rows.n_levels.max() + 1))
        masks, n_partitions = all_partitions()  # every partition of up to `FEW_LEVELS` levels
        self.problem = HardProblem(
            rows=rows,
            log_prior=log_partition_prior(prior.log_sizes, rows.n_levels),
            log_gammas=log_gamma_table(prior.alpha, rows),
            masks=masks,
            n_partitions=n_partitions,
            salts=salts,
            few_levels=FEW_LEVELS,
            swaps=_SWAPS,
        )
        # In inner steps: at worst, each predictor takes a few passes over the rows.
        self.sweep_cost = n_predictors * (10.0 * len(rows.y) + 500)
        self.budget = _WORK_BUDGET * max(1.0, n_predictors / 20)
        if (rows.weights % 1).any():
            self.budget /= _FRACTIONAL_COST

    def state_at(self, partitions: ByteArray) -> HardState:
        """A chain at these partitions, with empty caches. `rehash` fills in each included predictor's size and hash."""
        n_predictors, n_levels = len(partitions), self.problem.rows.n_levels
        # The cache has room for many sets of partitions of each predictor, and a column for each subset of levels.
        n_entries, n_sets = max(4096, 16 * n_predictors), 1 << min(int(n_levels.max()), FEW_LEVELS)
        state = HardState(
            partitions=partitions,
            sizes=np.ones(n_predictors, np.int64),
            hashes=np.zeros(n_predictors + 1, np.int64),
            cache_keys=np.full(n_entries, -1),
            cache=np.zeros((n_entries, 2, n_sets)),
            work=np.zeros(1),
            many=blank_cache(self.problem) if n_levels.max() > self.problem.few_levels else None,
        )
        for j in np.flatnonzero(partitions.max(axis=1) > 1).tolist():
            rehash(self.problem, state, j)
        return state

    def with_size_prior(self, log_sizes: FloatArray) -> "HardSampler":
        """A copy of this sampler in which `log_sizes[j, k]` is the log prior that predictor j has k classes."""
        changed = copy.copy(self)
        changed.problem = self.problem._replace(
            log_prior=log_partition_prior(log_sizes, self.problem.rows.n_levels)
        )
        return changed

    def tune(self, inclusion: FloatArray) -> None:
        """Every sweep updates every predictor, so there is nothing to tune."""

    def start(self, chain: int, generator: np.random.Generator) -> HardState:
        return self.state_at(random_partitions(self.problem.rows.n_levels, chain, generator))

    def prepare(self, state: HardState, remaining: int, generator: np.random.Generator) -> HardState:
        """A chain needs no preparation."""
        return state

    def run(
        self,
        state: HardState,
        generator: np.random.Generator,
        slots: IntArray,
        classes: ByteArray,
        statistics: FloatArray,
    ) -> HardState:
        """Run one sweep for each entry of `slots`, and record it in that row of `classes` and `statistics`, unless
        -1.
        """
        scratch = blank_outcomes(self.problem.rows)
        sweep.run_hard(self.problem, state, scratch, state.many, generator, slots, classes, statistics)
        return state

    def snapshot(self, state: HardState) -> ByteArray:
        return state.partitions.copy()

    def draws(self, snapshots: list[ByteArray]) -> HardDraws:
        return HardDraws.from_snapshots(self.problem.rows, snapshots, self.alpha)
