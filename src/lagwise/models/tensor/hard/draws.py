"""Hard clustering: the posterior draws that predictions average over."""

from collections import Counter
from dataclasses import dataclass
from dataclasses import fields as fields_of
from functools import cached_property
from typing import Any, Self

import numpy as np

from lagwise.arrays import FloatArray, IntArray, offsets_of
from lagwise.errors import LagwiseError
from lagwise.models.base.fields import Fields
from lagwise.models.tensor.occupied_cells import ByteArray, Rows, cells_of
from lagwise.models.tensor.saved_draws import N_SAMPLES, read_starts, read_used, within_budget
from lagwise.numerics.jit import kernel, vector_helper


@vector_helper
def _find(digits: ByteArray, active: IntArray, wanted: IntArray) -> int:
    """The line of sorted `digits` that equals `wanted`, or -1."""
    low, high = 0, len(digits)
    while low < high:
        middle, difference = (low + high) // 2, 0
        for j in active:
            difference = digits[middle, j] - wanted[j]
            if difference:
                break
        if not difference:
            return middle
        if difference < 0:
            low = middle + 1
        else:
            high = middle
    return -1


@kernel
def _add_shapes(
    sums: FloatArray,
    levels: ByteArray,
    shares: FloatArray,
    labels: ByteArray,
    sizes: IntArray,
    starts: IntArray,
    digits: ByteArray,
    counts: FloatArray,
    alpha: float,
    as_means: bool,
) -> None:
    """Over some draws, add to `sums` the Dirichlet posterior of each row's kernel, or else its mean.

    For a cell with a hole, the prior is centred on the rows that share its known classes.
    """
    n_states = counts.shape[1]
    included, wanted = np.empty(len(levels), np.int64), np.empty(len(levels), np.int64)
    for draw in range(len(shares)):
        cell, firsts = cells_of(levels, labels[draw], sizes[draw])
        n_active, shapes = 0, np.empty((len(firsts), n_states))
        for j in range(len(levels)):
            included[n_active] = j
            n_active += sizes[draw, j] > 1
        active, first, stop = included[:n_active], starts[draw], starts[draw + 1]
        for index in range(len(firsts)):
            has_hole, total = False, alpha * n_states
            for state in range(n_states):
                shapes[index, state] = 0.0
            for j in active:
                wanted[j] = labels[draw, j, levels[j, firsts[index]]]
                has_hole |= wanted[j] == 0
            for line in range(first, stop if has_hole else 0):
                agrees = True
                for j in active:
                    agrees &= wanted[j] == 0 or wanted[j] == digits[line, j]
                for state in range(n_states if agrees else 0):
                    shapes[index, state] += counts[line, state]
                    total += counts[line, state]
            line, mass = _find(digits[first:stop], active, wanted), 0.0
            for state in range(n_states):
                shapes[index, state] = (alpha + shapes[index, state]) * (alpha * n_states / total)
                shapes[index, state] += counts[first + line, state] if line >= 0 else 0.0
                mass += shapes[index, state]
            for state in range(n_states if as_means else 0):
                shapes[index, state] *= shares[draw] / mass
        for row in range(len(sums)):
            for state in range(n_states):
                sums[row, state] += shapes[cell[row], state]


def _occupied_cells(rows: Rows, levels: ByteArray, labels: ByteArray) -> tuple[ByteArray, FloatArray]:
    """The classes of each occupied cell, in lexical order, and its counts."""
    sizes = labels.max(axis=1, initial=1).astype(np.int64)
    cell, firsts = cells_of(levels, labels, sizes)
    counts = np.bincount(cell * rows.n_states + rows.y, rows.weights, len(firsts) * rows.n_states)
    digits = np.take_along_axis(labels, levels[:, firsts], axis=1) * (sizes > 1)[:, None]
    order = np.lexsort([firsts, *digits[sizes > 1][::-1]])
    return digits.T[order], counts.reshape(len(firsts), -1)[order].astype(np.float64)


@dataclass(frozen=True)
class HardDraws:
    """The distinct sets of partitions that were drawn. Kernels are not drawn: their posterior is known."""

    used: IntArray  # the predictors that any draw includes
    shares: FloatArray  # of each draw
    labels: ByteArray  # (draws, used, levels + 1)
    starts: IntArray  # the first cell of each draw
    digits: ByteArray  # (cells, used)
    counts: FloatArray  # (cells, states)
    alpha: float
    sequence: IntArray | None = None  # the draw at each snapshot, chain after chain

    @classmethod
    def tabulate(cls, rows: Rows, snapshots: list[ByteArray], alpha: float) -> Self:
        n_distinct = len({labels.tobytes() for labels in snapshots})
        n_cells = len(_occupied_cells(rows, rows.levels, snapshots[-1])[0])
        snapshots = within_budget(snapshots, n_distinct * n_cells * rows.n_states)
        used = np.flatnonzero(np.max([labels.max(axis=1) for labels in snapshots], axis=0) > 1)
        times = Counter(labels[used].tobytes() for labels in snapshots)
        shape = (len(times), len(used), snapshots[0].shape[1])
        labels, levels = np.frombuffer(b"".join(times), np.uint8).reshape(shape).copy(), rows.levels[used]
        digits, counts = zip(*(_occupied_cells(rows, levels, one) for one in labels), strict=True)
        shares = np.array(list(times.values())) / len(snapshots)
        starts = offsets_of([len(one) for one in counts])
        numbers = {key: number for number, key in enumerate(times)}
        sequence = np.array([numbers[one[used].tobytes()] for one in snapshots], dtype=np.int64)
        return cls(used, shares, labels, starts, np.vstack(digits).copy(), np.vstack(counts), alpha, sequence)

    @cached_property
    def sizes(self) -> IntArray:
        return self.labels.max(axis=2).astype(np.int64)

    def _sums(self, levels: ByteArray, first: int, shares: FloatArray, as_means: bool) -> FloatArray:
        sums = np.zeros((levels.shape[1], self.counts.shape[1]))
        draws = self.labels[first:], self.sizes[first:], self.starts[first:]
        _add_shapes(sums, levels, shares, *draws, self.digits, self.counts, self.alpha, as_means)
        return sums

    def _shapes(self, levels: ByteArray, draw: int) -> FloatArray:
        return self._sums(levels, draw, np.ones(1), False)

    def mean_laws(self, levels: ByteArray) -> FloatArray:
        """(rows, states), for `levels` of the predictors used."""
        return self._sums(levels, 0, self.shares, True)

    def sampled_laws(self, levels: ByteArray, generator: np.random.Generator) -> FloatArray:
        """(samples, rows, states)."""
        edges, parts = np.rint(np.append(0, self.shares.cumsum()) * N_SAMPLES).astype(np.int64), []
        for draw, count in enumerate(np.diff(edges)):
            cell, firsts = cells_of(levels, self.labels[draw], self.sizes[draw])
            shapes = self._shapes(levels, draw)[firsts]
            gammas = np.maximum(generator.standard_gamma(shapes, (count, *shapes.shape)), 1e-300)
            parts.append((gammas / gammas.sum(axis=2, keepdims=True))[:, cell])
        return np.concatenate(parts)

    def traced_laws(self, levels: ByteArray, generator: np.random.Generator | None) -> FloatArray:
        """(snapshots, rows, states): drawn at each snapshot, or without a generator their means there."""
        if self.sequence is None:
            raise LagwiseError("This model was saved without the order of its draws. Fit it again.")
        shapes = np.array([self._shapes(levels, draw) for draw in range(len(self.shares))])[self.sequence]
        if generator is not None:
            shapes = np.maximum(generator.standard_gamma(shapes), 1e-300)
        return shapes / shapes.sum(axis=2, keepdims=True)

    def n_params(self) -> float:
        return float(self.shares @ np.diff(self.starts)) * (self.counts.shape[1] - 1)

    def record(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields_of(self)}

    @classmethod
    def read(cls, fields: Fields, n_levels: IntArray, n_states: int) -> Self:
        used, shares = read_used(fields, len(n_levels)), fields.probabilities("shares", (None,))
        labels = fields.array("labels", np.uint8, (len(shares), len(used), None))
        fields.require(labels.shape[2] > n_levels[used].max(initial=0), "has too few labels")
        counts = fields.array("counts", np.float64, (None, n_states), 0)
        starts = read_starts(fields, "starts", len(shares), len(counts))
        digits = fields.array("digits", np.uint8, (len(counts), len(used)))
        sequence = (
            fields.array("sequence", np.int64, (None,), 0, len(shares) - 1)
            if fields.has("sequence")
            else None
        )
        return cls(
            used, shares, labels, starts, digits, counts, fields.number("alpha", 1e-100, 1e100), sequence
        )
