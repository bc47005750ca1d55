"""Soft clustering, as `run_chains` runs it."""

import copy
from typing import Any

import numpy as np
from scipy.special import gammaln

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.limits import check_memory
from lagwise.errors import LagwiseError
from lagwise.models.tensor.occupied_cells import ByteArray, Rows, log_gamma_table
from lagwise.models.tensor.predictors import level_counts
from lagwise.models.tensor.prior import Prior, log_size_weights, soft_inclusion
from lagwise.models.tensor.soft import sweep
from lagwise.models.tensor.soft.draws import Snapshot, SoftDraws
from lagwise.models.tensor.soft.gibbs_steps import Cells, count_states
from lagwise.models.tensor.soft.sweep import SoftProblem, SoftState
from lagwise.models.tensor.start import APPROXIMATE_SWEEPS, approximate_sweep, spread_start

_EFFORT = 4e4  # per row; see `jump`
_MOST_ROWS = 30_000_000  # cells are numbered in 32 bits


def whole_rows(rows: Rows) -> Rows:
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


def size_hazards(log_weights: FloatArray) -> FloatArray:
    """From the weights of (19): the probability of k, given at least k."""
    tails = np.logaddexp.accumulate(log_weights[:, ::-1], axis=1)[:, ::-1]
    possible = np.isfinite(tails)
    return np.exp(np.where(possible, log_weights, 0.0) - np.where(possible, tails, 0.0))


class SoftSampler:
    preparations = APPROXIMATE_SWEEPS
    fewest_sweeps = 2000
    precision = 0.02
    budget = 4e10

    def __init__(self, rows: Rows, prior: Prior, moves: bool = True) -> None:
        self.rows = rows = whole_rows(rows)
        copies, n_predictors = rows.weights.astype(np.int64), len(rows.n_levels)
        check_memory(
            copies.sum() * (n_predictors + 150.0) + 64.0 * n_predictors * (rows.n_levels.max() + 1) ** 2,
            "Soft clustering",
            "Lower max_lag, or pass clustering='hard'.",
        )
        self.table, self.level_counts = log_gamma_table(prior.alpha, rows), level_counts(rows)
        self.prior_inclusion = soft_inclusion(prior, self.level_counts)
        counts = np.arange(copies.sum() + 1.0)
        logs = [
            gammaln(counts + prior.alpha),
            gammaln(counts + prior.alpha * rows.n_states),
            np.log(counts.clip(1)),
        ]
        self.effort = moves * _EFFORT * max(len(counts), 500)
        self.problem = SoftProblem(
            np.repeat(rows.levels, copies, axis=1),
            np.repeat(rows.y, copies),
            rows.n_levels,
            rows.n_states,
            prior.log_sizes,
            size_hazards(log_size_weights(prior, self.level_counts)),
            np.array(logs),
            prior.alpha,
            prior.gamma,
            prior.concentration,
            self.level_counts,
            self._attention(0.0),
            self.effort,
        )
        self.sweep_cost = 100.0 * len(counts) + 10_000

    def under(self, log_sizes: FloatArray) -> "SoftSampler":
        """The same sampler with another prior on the numbers of classes."""
        twin, problem = copy.copy(self), self.problem
        prior = Prior(log_sizes, problem.alpha, problem.gamma, problem.concentration)
        hazards = size_hazards(log_size_weights(prior, self.level_counts))
        twin.problem = problem._replace(log_sizes=log_sizes, hazards=hazards)
        return twin

    def _attention(self, uncertainty: FloatArray | float) -> FloatArray:
        weights = 0.2 * np.sqrt(self.prior_inclusion) + uncertainty + 1e-12
        return weights / weights.sum()

    def tune(self, inclusion: FloatArray) -> None:
        """Aim the extra moves at the predictors that are in doubt, and try harder if any is."""
        doubt = np.sqrt(inclusion * (1 - inclusion))
        effort = self.effort * (1 + 10 * float(doubt.max()))
        self.problem = self.problem._replace(attention=self._attention(doubt), effort=effort)

    def start(self, chain: int, generator: np.random.Generator) -> ByteArray:
        return spread_start(self.rows.n_levels, chain, generator)

    def prepare(self, state: Any, chain: int, remaining: int, generator: np.random.Generator) -> Any:
        approximate_sweep(self.rows, state, self.problem.log_sizes, self.table, generator)
        return state if remaining else self.state_at(state)

    def state_at(self, labels: ByteArray) -> SoftState:
        """The allocations of hard partitions. Holes start in the first class."""
        sizes, classes = labels.max(axis=1).astype(np.int64), np.maximum(labels, 1).astype(np.int64) - 1
        keys, places = np.zeros(len(self.problem.y), np.int64), sizes.cumprod() // sizes
        for j in np.flatnonzero(sizes > 1):
            keys += places[j] * classes[j, self.problem.levels[j]]
        distinct, of_row = np.unique(keys, return_inverse=True)
        tallies = np.zeros((*labels.shape, labels.shape[1] - 1), np.int64)
        np.put_along_axis(
            tallies, classes[:, :, None], self.level_counts.astype(np.int64)[:, :, None], axis=2
        )
        # Step 1 merges atoms far more readily than it splits them, so cells start apart.
        atoms = np.arange(len(distinct)) % 100
        return SoftState(Cells(of_row.astype(np.uint32), distinct, atoms), sizes, tallies, np.zeros(1))

    def run(
        self,
        state: SoftState,
        generator: np.random.Generator,
        slots: IntArray,
        classes: ByteArray,
        figures: FloatArray,
    ) -> SoftState:
        return state._replace(cells=sweep.run_soft(self.problem, state, generator, slots, classes, figures))

    def snapshot(self, state: SoftState) -> Snapshot:
        cells, problem = state.cells, self.problem
        occupied = cells.atoms >= 0
        distinct, atoms = np.unique(cells.atoms[occupied], return_inverse=True)
        counts = np.zeros((len(distinct), problem.n_states), np.int64)
        np.add.at(counts, atoms, count_states(cells, problem.y, problem.n_states)[occupied])
        tallies = [
            state.tallies[j, : problem.n_levels[j] + 1, : state.sizes[j]].ravel()
            for j in np.flatnonzero(state.sizes > 1)
        ]
        flat = np.concatenate([np.empty(0, np.int64), *tallies])
        return Snapshot(state.sizes.copy(), flat, cells.keys[occupied], atoms, counts)

    def draws(self, snapshots: list[Snapshot]) -> SoftDraws:
        problem = self.problem
        return SoftDraws.join(
            snapshots, problem.n_levels, problem.alpha, problem.gamma, problem.concentration
        )
