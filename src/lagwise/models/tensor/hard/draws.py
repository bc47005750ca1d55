"""Predict from the partitions that the hard-clustering sampler drew.

Given the partitions, a cell's kernel has a Dirichlet posterior whose parameters are alpha plus the cell's counts.
So a draw stores its partitions and counts, and no kernels. A prediction averages the posterior means over the
draws. `TensorPosterior` calls the methods of `HardDraws`, whose `levels` are (used predictors, rows).

A partition puts each level of a predictor in one class, and `partitions[j, level]` is that class. Both count from 1,
and 0 stands for a hole. A predictor's size is its number of classes, and it is included if that is above 1. A cell
is one class of each included predictor, and its kernel is its distribution of the next state.

The occupied cells of all draws are stored end to end, those of draw d from `starts[d]` to `starts[d + 1]`. `digits`
has a row with each cell's classes, and `counts` a row with its counts of the next state. `cells_of` numbers the
distinct cells of some rows, and returns each row's number and the first row of each cell.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np

from lagwise.arrays import FloatArray, IntArray, offsets_of
from lagwise.errors import LagwiseError
from lagwise.models.base.fields import Fields
from lagwise.models.tensor.occupied_cells import ByteArray, TensorRows, cells_of
from lagwise.models.tensor.saved_draws import N_SAMPLES, SMALLEST_GAMMA, divides_among, within_budget
from lagwise.numerics.jit import kernel, vector_helper
from lagwise.saved import Array, Number, Probabilities


@vector_helper
def _find_cell(digits: ByteArray, low: int, high: int, included: IntArray, wanted: IntArray) -> int:
    """Search the sorted rows `low` to `high` of `digits` for the cell with the `wanted` classes. -1 if it is absent.

    It is a binary search, which compares the `included` predictors in turn.
    """
    while low < high:
        middle, difference = (low + high) // 2, 0
        for j in included:
            difference = digits[middle, j] - wanted[j]
            if difference != 0:
                break
        if difference == 0:
            return middle
        if difference < 0:
            low = middle + 1
        else:
            high = middle
    return -1


@kernel
def _add_posteriors(
    sums: FloatArray,
    levels: ByteArray,
    shares: FloatArray,
    partitions: ByteArray,
    sizes: IntArray,
    starts: IntArray,
    digits: ByteArray,
    counts: FloatArray,
    alpha: float,
    as_means: bool,
) -> None:
    """For each of `len(shares)` draws, add to `sums` (rows, states) the Dirichlet parameters of each row's kernel.

    With `as_means`, add the Dirichlet's mean times the draw's share instead. The parameters, or `shapes`, are the
    prior's plus the cell's own counts. With C states, the prior's parameter for state y is

        (alpha + m_y) * C alpha / (C alpha + sum of m).

    Usually m is 0, which leaves alpha. But a cell with a hole may have few rows or none. There m is the counts of
    all cells that share its known classes, so that its prior is centred on them and keeps the usual strength.
    """
    n_states = counts.shape[1]
    buffer, wanted = np.empty(len(levels), np.int64), np.empty(len(levels), np.int64)
    for draw in range(len(shares)):
        cell_of_row, firsts = cells_of(levels, partitions[draw], sizes[draw])
        n_included, shapes = 0, np.empty((len(firsts), n_states))
        for j in range(len(levels)):
            if sizes[draw, j] > 1:
                buffer[n_included] = j
                n_included += 1
        included = buffer[:n_included]
        for cell in range(len(firsts)):
            has_hole, pooled_total = False, alpha * n_states
            for state in range(n_states):
                shapes[cell, state] = 0.0
            for j in included:
                wanted[j] = partitions[draw, j, levels[j, firsts[cell]]]
                has_hole |= wanted[j] == 0
            if has_hole:
                for stored in range(starts[draw], starts[draw + 1]):
                    agrees = True
                    for j in included:
                        agrees &= wanted[j] == 0 or wanted[j] == digits[stored, j]
                    if agrees:
                        for state in range(n_states):
                            shapes[cell, state] += counts[stored, state]
                            pooled_total += counts[stored, state]
            stored, shape_total = _find_cell(digits, starts[draw], starts[draw + 1], included, wanted), 0.0
            for state in range(n_states):
                shapes[cell, state] = (alpha + shapes[cell, state]) * (alpha * n_states / pooled_total)
                if stored >= 0:
                    shapes[cell, state] += counts[stored, state]
                shape_total += shapes[cell, state]
            if as_means:
                for state in range(n_states):
                    shapes[cell, state] *= shares[draw] / shape_total
        for row in range(len(sums)):
            for state in range(n_states):
                sums[row, state] += shapes[cell_of_row[row], state]


def _occupied_cells(
    rows: TensorRows, levels: ByteArray, partitions: ByteArray
) -> tuple[ByteArray, FloatArray]:
    """The classes (cells, predictors) and the counts (cells, states) of the occupied cells, in lexical order."""
    sizes = partitions.max(axis=1, initial=1).astype(np.int64)
    cell, firsts = cells_of(levels, partitions, sizes)
    counts = np.bincount(cell * rows.n_states + rows.y, rows.weights, len(firsts) * rows.n_states)
    digits = np.take_along_axis(partitions, levels[:, firsts], axis=1)
    digits[sizes == 1] = 0
    # `lexsort` sorts by its last key first. `firsts` is there so that it has a key when no predictor is included.
    order = np.lexsort([firsts, *digits[sizes > 1][::-1]])
    return digits.T[order], counts.reshape(len(firsts), -1)[order].astype(np.float64)


def _draw_dirichlets(shapes: FloatArray, generator: np.random.Generator) -> FloatArray:
    """One Dirichlet draw for each vector along the last axis."""
    gammas = np.maximum(generator.standard_gamma(shapes), SMALLEST_GAMMA)
    return gammas / gammas.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class HardDraws:
    """The distinct sets of partitions that were drawn, with the counts in their cells.

    Each annotation declares how the field is saved and checked: its type, the names of its axes, and its limits.
    """

    # The predictors that any draw includes.
    used: Annotated[IntArray, Array(np.int64, "used", below="predictors", increasing=True)]
    shares: Annotated[FloatArray, Probabilities("draws")]  # of the snapshots, for each draw
    labels: Annotated[ByteArray, Array(np.uint8, "draws", "used", None)]  # the partitions, by level
    # Each draw's first cell, and then the end.
    starts: Annotated[IntArray, Array(np.int64, None, increasing=True)]
    digits: Annotated[ByteArray, Array(np.uint8, "cells", "used")]  # each cell's classes
    counts: Annotated[FloatArray, Array(np.float64, "cells", "states", low=0)]
    alpha: Annotated[float, Number(1e-100, 1e100)]
    # The draw at each snapshot, chain after chain.
    sequence: Annotated[IntArray | None, Array(np.int64, None, below="draws")] = None

    @classmethod
    def from_snapshots(cls, rows: TensorRows, snapshots: list[ByteArray], alpha: float) -> Self:
        """Merge equal snapshots, each of which is a set of partitions, and count the rows in their cells."""
        # Estimate how many counts there would be to store, from the last snapshot, and thin the snapshots if need be.
        n_distinct = len({one.tobytes() for one in snapshots})
        n_cells = len(_occupied_cells(rows, rows.levels, snapshots[-1])[0])
        snapshots = within_budget(snapshots, n_distinct * n_cells * rows.n_states)
        used = np.flatnonzero(np.max([one.max(axis=1) for one in snapshots], axis=0) > 1)
        keys = [one[used].tobytes() for one in snapshots]
        times_drawn = Counter(keys)
        shape = (len(times_drawn), len(used), snapshots[0].shape[1])
        # The keys are the bytes of the distinct partitions, so joining them gives the array back.
        partitions = np.frombuffer(b"".join(times_drawn), np.uint8).reshape(shape).copy()
        levels = rows.levels[used]
        digits, counts = zip(*(_occupied_cells(rows, levels, one) for one in partitions), strict=True)
        numbers = {key: number for number, key in enumerate(times_drawn)}
        return cls(
            used=used,
            shares=np.array(list(times_drawn.values())) / len(snapshots),
            labels=partitions,
            starts=offsets_of([len(one) for one in counts]),
            digits=np.vstack(digits).copy(),
            counts=np.vstack(counts),
            alpha=alpha,
            sequence=np.array([numbers[key] for key in keys], dtype=np.int64),
        )

    @cached_property
    def sizes(self) -> IntArray:
        """(draws, used): the numbers of classes."""
        return self.labels.max(axis=2).astype(np.int64)

    def _sum_posteriors(
        self, levels: ByteArray, first: int, shares: FloatArray, as_means: bool
    ) -> FloatArray:
        """(rows, states): the sums that `_add_posteriors` makes over `len(shares)` draws, beginning with draw
        `first`.
        """
        sums = np.zeros((levels.shape[1], self.counts.shape[1]))
        draws = self.labels[first:], self.sizes[first:], self.starts[first:]
        _add_posteriors(sums, levels, shares, *draws, self.digits, self.counts, self.alpha, as_means)
        return sums

    def _shapes(self, levels: ByteArray, draw: int) -> FloatArray:
        """(rows, states): the Dirichlet parameters of each row's kernel in one draw."""
        return self._sum_posteriors(levels, draw, np.ones(1), as_means=False)

    def mean_probabilities(self, levels: ByteArray) -> FloatArray:
        """(rows, states): the posterior mean of the transition probabilities."""
        return self._sum_posteriors(levels, 0, self.shares, as_means=True)

    def sampled_probabilities(self, levels: ByteArray, generator: np.random.Generator) -> FloatArray:
        """(samples, rows, states): posterior draws of the transition probabilities, in no useful order."""
        # Each draw gets its share of the samples. Rounding the running sum keeps their total.
        edges = np.rint(np.append(0, self.shares.cumsum()) * N_SAMPLES).astype(np.int64)
        parts = []
        for draw, count in enumerate(np.diff(edges)):
            cell, firsts = cells_of(levels, self.labels[draw], self.sizes[draw])
            # A kernel is sampled once for each cell, and the rows of the cell share it.
            shapes = self._shapes(levels, draw)[firsts]
            parts.append(
                _draw_dirichlets(np.broadcast_to(shapes, (count, *shapes.shape)), generator)[:, cell]
            )
        return np.concatenate(parts)

    def traced_probabilities(self, levels: ByteArray, generator: np.random.Generator | None) -> FloatArray:
        """(snapshots, rows, states): a draw at each snapshot in turn, or without a generator the mean given it."""
        if self.sequence is None:
            raise LagwiseError("This model was saved without the order of its draws. Fit it again.")
        shapes = np.array([self._shapes(levels, draw) for draw in range(len(self.shares))])[self.sequence]
        if generator is None:
            return shapes / shapes.sum(axis=2, keepdims=True)
        return _draw_dirichlets(shapes, generator)

    def n_params(self) -> float:
        """The posterior mean number of free probabilities in the occupied cells."""
        return float(self.shares @ np.diff(self.starts)) * (self.counts.shape[1] - 1)

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        """Called on loading, to refuse a file whose `starts` do not divide the cells among the draws."""
        require(divides_among(self.starts, len(self.shares), len(self.counts)), "has bad starts")

    @classmethod
    def read(cls, fields: Fields, n_levels: IntArray, n_states: int) -> Self:
        """Read saved draws, for predictors with these numbers of levels."""
        draws = fields.read(cls, predictors=len(n_levels), states=n_states)
        fields.require(draws.labels.shape[2] > n_levels[draws.used].max(initial=0), "has too few labels")
        return draws
