"""The soft-clustering sampler as `run_chains` sees it: set up the arrays, start a chain, and run the compiled
sweep.

`sampling.run_chains.Sampler` says what each attribute and method is for. The constants that aim the extra moves
change how fast a chain mixes, and not what it converges to.

The model is that of Sarkar and Dunson, "Bayesian Nonparametric Modeling of Higher Order Markov Chains". Each row is
allocated at random to one class of each predictor, with probabilities that depend on its level. A predictor's size k
is its number of classes, and it is included if its rows are in more than one. A row's classes make its cell, and
cells share distributions of the next state, called atoms, through a Dirichlet process.

`SoftProblem` is what stays fixed during a run, and `SoftState` is one chain. A state's `cells` has each row's cell
(`of_row`), each cell's classes as the digits of one integer (`keys`), and each cell's atom, or -1 if it is empty.
Its `class_counts[j, level, h]` counts the rows at a level of predictor j that are in class h. The extra moves add or
drop a class, or swap two predictors, and are tried in proportion to `effort`.
"""

import copy
from typing import Any

import numpy as np
from scipy.special import gammaln

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.limits import check_memory
from lagwise.errors import LagwiseError
from lagwise.models.tensor.occupied_cells import ByteArray, TensorRows, log_gamma_table
from lagwise.models.tensor.predictors import level_counts
from lagwise.models.tensor.prior import TensorPrior, log_size_weights, soft_inclusion
from lagwise.models.tensor.soft import sweep
from lagwise.models.tensor.soft.draws import SoftDraws, SoftSnapshot
from lagwise.models.tensor.soft.gibbs_steps import Cells, count_states
from lagwise.models.tensor.soft.sweep import SoftProblem, SoftState
from lagwise.models.tensor.start import APPROXIMATE_SWEEPS, approximate_sweep, random_partitions

_EFFORT_PER_ROW = 4e4  # a sweep's own cost grows with the rows, so it can afford more tries
_MOST_ROWS = 30_000_000  # cells are numbered in 32 bits, and each row's slice can have 100 of them
_FIRST_ATOMS = 100  # the most that a chain starts with, which is the paper's limit on their number


def _with_whole_weights(rows: TensorRows) -> TensorRows:
    """Every row has its own allocations, so weights must be whole. Rounding their running sum keeps the total."""
    copies = np.diff(np.rint(np.append(0, rows.weights.cumsum())))
    if not 1 <= copies.sum() <= _MOST_ROWS:
        raise LagwiseError(
            f"clustering='soft' takes 1 to {_MOST_ROWS:,} rows, each counted by its weight; got "
            f"{rows.weights.sum():,.4g}. Scale the weights to a mean of 1, or pass clustering='hard'."
        )
    kept = copies > 0
    return rows._replace(
        levels=np.ascontiguousarray(rows.levels[:, kept]), y=rows.y[kept], weights=copies[kept]
    )


def _size_hazards(prior: TensorPrior, counts: FloatArray) -> FloatArray:
    """(predictors, sizes): the posterior probability of k classes, given that there are at least k.

    `counts` is the rows at each level, from which `log_size_weights` gives the unnormalised log posterior of each k.
    A hazard is one weight over the sum of the weights from k upwards. It is 1 beyond the largest possible size.
    """
    log_weights = log_size_weights(prior, counts)
    tails = np.logaddexp.accumulate(log_weights[:, ::-1], axis=1)[:, ::-1]
    possible = np.isfinite(tails)
    return np.exp(np.where(possible, log_weights, 0.0) - np.where(possible, tails, 0.0))


class SoftSampler:
    """Samples the paper's model. With `moves=False` it runs the paper's six steps alone, for tests and benchmarks."""

    preparations = APPROXIMATE_SWEEPS
    fewest_sweeps = 2000  # twice the hard sampler's, as this one mixes more slowly
    precision = 0.02  # the Monte Carlo error of the inclusion probabilities at which an automatic run stops
    budget = 4e10  # inner loop steps: 40 times the hard sampler's, for the same reason

    def __init__(self, rows: TensorRows, prior: TensorPrior, moves: bool = True) -> None:
        self.rows = rows = _with_whole_weights(rows)
        copies, n_predictors = rows.weights.astype(np.int64), len(rows.n_levels)
        # A rough allowance in bytes, for each row's levels and working arrays, and for copies of the class counts.
        check_memory(
            copies.sum() * (n_predictors + 150.0) + 64.0 * n_predictors * (rows.n_levels.max() + 1) ** 2,
            "Soft clustering",
            "Lower max_lag, or pass clustering='hard'.",
        )
        self.prior, self.log_gammas = prior, log_gamma_table(prior.alpha, rows)
        counts, every_count = level_counts(rows), np.arange(copies.sum() + 1.0)
        self.prior_inclusion = soft_inclusion(prior, counts)
        self.least_effort = _EFFORT_PER_ROW * max(len(every_count), 500) if moves else 0.0
        self.sweep_cost = 100.0 * len(every_count) + 10_000  # in inner steps, as a generous bound
        logs = [  # tabulated for every count, as the draw of the cells' atoms needs them in its innermost loop
            gammaln(every_count + prior.alpha),
            gammaln(every_count + prior.alpha * rows.n_states),
            np.log(every_count.clip(1)),
        ]
        self.problem = SoftProblem(
            levels=np.repeat(rows.levels, copies, axis=1),
            y=np.repeat(rows.y, copies),
            n_levels=rows.n_levels,
            n_states=rows.n_states,
            **prior._asdict(),
            hazards=_size_hazards(prior, counts),
            logs=np.array(logs),
            level_counts=counts,
            move_probabilities=self._move_probabilities(0.0),
            effort=self.least_effort,
        )

    def with_size_prior(self, log_sizes: FloatArray) -> "SoftSampler":
        """A copy of this sampler in which `log_sizes[j, k]` is the log prior that predictor j has k classes."""
        changed = copy.copy(self)
        hazards = _size_hazards(self.prior._replace(log_sizes=log_sizes), self.problem.level_counts)
        changed.problem = self.problem._replace(log_sizes=log_sizes, hazards=hazards)
        return changed

    def _move_probabilities(self, uncertainty: FloatArray | float) -> FloatArray:
        """The probability that an extra move picks each predictor.

        `uncertainty` is the posterior standard deviation of each one's inclusion. The other terms see to it that
        every predictor is picked now and then.
        """
        weights = 0.2 * np.sqrt(self.prior_inclusion) + uncertainty + 1e-12
        return weights / weights.sum()

    def tune(self, inclusion: FloatArray) -> None:
        """Aim the extra moves at the predictors that are in doubt, and try up to six times as hard if any is."""
        uncertainty = np.sqrt(inclusion * (1 - inclusion))
        self.problem = self.problem._replace(
            move_probabilities=self._move_probabilities(uncertainty),
            effort=self.least_effort * (1 + 10 * float(uncertainty.max())),
        )

    def start(self, chain: int, generator: np.random.Generator) -> ByteArray:
        """Until it is prepared, a chain's state is a set of hard partitions."""
        return random_partitions(self.rows.n_levels, chain, generator)

    def prepare(self, state: Any, remaining: int, generator: np.random.Generator) -> Any:
        """One sweep of the approximate sampler. After the last, the partitions become a `SoftState`."""
        approximate_sweep(self.rows, state, self.problem.log_sizes, self.log_gammas, generator)
        return state if remaining > 0 else self.state_at(state)

    def state_at(self, partitions: ByteArray) -> SoftState:
        """Allocate each row to its level's class. Holes start in the first class."""
        sizes = partitions.max(axis=1).astype(np.int64)
        # `partitions[j, level]` counts classes from 1, with 0 for a hole. Here they count from 0.
        classes = np.maximum(partitions, 1).astype(np.int64) - 1
        places = sizes.cumprod() // sizes  # the place value of each predictor's digit in a key
        keys = np.zeros(len(self.problem.y), np.int64)
        for j in np.flatnonzero(sizes > 1):
            keys += places[j] * classes[j, self.problem.levels[j]]
        distinct, of_row = np.unique(keys, return_inverse=True)
        class_counts = np.zeros((*partitions.shape, partitions.shape[1] - 1), np.int64)
        counts = self.problem.level_counts.astype(np.int64)
        np.put_along_axis(class_counts, classes[:, :, None], counts[:, :, None], axis=2)
        # The sampler merges atoms far more readily than it splits them, so cells start apart.
        atoms = np.arange(len(distinct)) % _FIRST_ATOMS
        return SoftState(Cells(of_row.astype(np.uint32), distinct, atoms), sizes, class_counts, np.zeros(1))

    def run(
        self,
        state: SoftState,
        generator: np.random.Generator,
        slots: IntArray,
        classes: ByteArray,
        statistics: FloatArray,
    ) -> SoftState:
        """Run one sweep for each entry of `slots`, and record it in that row of `classes` and `statistics`, unless
        -1.
        """
        return state._replace(
            cells=sweep.run_soft(self.problem, state, generator, slots, classes, statistics)
        )

    def snapshot(self, state: SoftState) -> SoftSnapshot:
        """The occupied cells, their atoms numbered from 0, each atom's counts of the states, and the class counts."""
        cells, problem = state.cells, self.problem
        occupied = cells.atoms >= 0
        distinct, atoms = np.unique(cells.atoms[occupied], return_inverse=True)
        counts = np.zeros((len(distinct), problem.n_states), np.int64)
        np.add.at(counts, atoms, count_states(cells, problem.y, problem.n_states)[occupied])
        class_counts = [
            state.class_counts[j, : problem.n_levels[j] + 1, : state.sizes[j]].ravel()
            for j in np.flatnonzero(state.sizes > 1)
        ]
        joined = np.concatenate([np.empty(0, np.int64), *class_counts])
        return SoftSnapshot(state.sizes.copy(), joined, cells.keys[occupied], atoms, counts)

    def draws(self, snapshots: list[SoftSnapshot]) -> SoftDraws:
        return SoftDraws.from_snapshots(snapshots, self.rows.n_levels, self.prior)
