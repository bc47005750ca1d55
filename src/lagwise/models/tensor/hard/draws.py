"""Hard clustering: the posterior draws that predictions average over."""

from collections import Counter
from dataclasses import dataclass
from dataclasses import fields as fields_of
from functools import cached_property
from typing import Any, Self

import numpy as np

from lagwise.arrays import FloatArray, IntArray, offsets_of
from lagwise.models.base.fields import Fields
from lagwise.models.tensor.occupied_cells import ByteArray, Rows, cells_of
from lagwise.models.tensor.saved_draws import N_SAMPLES, read_starts, read_used, within_budget
from lagwise.numerics.jit import kernel, vector_helper


@vector_helper
def _find(digits: ByteArray, active: IntArray, wanted: ByteArray) -> int:
    """The line of sorted `digits` that equals `wanted`, or -1."""
    low, high = 0, len(digits)
    while low < high:
        middle, difference = (low + high) // 2, 0
        for j in active:
            difference = int(digits[middle, j] > wanted[j]) - int(digits[middle, j] < wanted[j])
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
def _posterior_shapes(
    levels: ByteArray, labels: ByteArray, sizes: IntArray, digits: ByteArray, counts: FloatArray, alpha: float
) -> tuple[IntArray, FloatArray]:
    """In one draw: the cell of each row, and the Dirichlet posterior of each such cell's kernel.

    For a cell with a hole, the prior is centred on the rows that share its known classes.
    """
    cell, firsts = cells_of(levels, labels, sizes)
    n_states, active, n_active = counts.shape[1], np.empty(len(sizes), np.int64), 0
    for predictor in range(len(sizes)):
        active[n_active] = predictor
        n_active += sizes[predictor] > 1
    active = active[:n_active]
    shapes, wanted = np.empty((len(firsts), n_states)), np.zeros(len(sizes), np.uint8)
    for index in range(len(firsts)):
        has_hole = False
        for j in active:
            wanted[j] = labels[j, levels[j, firsts[index]]]
            has_hole |= wanted[j] == 0
        shapes[index, :] = alpha
        total = alpha * n_states
        for line in range(len(digits) if has_hole else 0):
            agrees = True
            for j in active:
                agrees &= wanted[j] == 0 or wanted[j] == digits[line, j]
            for state in range(n_states if agrees else 0):
                shapes[index, state] += counts[line, state]
                total += counts[line, state]
        line = _find(digits, active, wanted)
        for state in range(n_states):
            shapes[index, state] *= alpha * n_states / total
            shapes[index, state] += counts[line, state] if line >= 0 else 0.0
    return cell, shapes


@kernel
def _mean_laws(
    levels: ByteArray,
    shares: FloatArray,
    labels: ByteArray,
    sizes: IntArray,
    starts: IntArray,
    digits: ByteArray,
    counts: FloatArray,
    alpha: float,
) -> FloatArray:
    laws = np.zeros((levels.shape[1], counts.shape[1]))
    for draw in range(len(shares)):
        first, stop = starts[draw], starts[draw + 1]
        cell, shapes = _posterior_shapes(
            levels, labels[draw], sizes[draw], digits[first:stop], counts[first:stop], alpha
        )
        for index in range(len(shapes)):
            total = 0.0
            for state in range(shapes.shape[1]):
                total += shapes[index, state]
            for state in range(shapes.shape[1]):
                shapes[index, state] *= shares[draw] / total
        for row in range(len(laws)):
            for state in range(laws.shape[1]):
                laws[row, state] += shapes[cell[row], state]
    return laws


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
        return cls(used, shares, labels, starts, np.vstack(digits).copy(), np.vstack(counts), alpha)

    @cached_property
    def sizes(self) -> IntArray:
        return self.labels.max(axis=2).astype(np.int64)

    def mean_laws(self, levels: ByteArray) -> FloatArray:
        """(rows, states), for `levels` of the predictors used."""
        return _mean_laws(
            levels, self.shares, self.labels, self.sizes, self.starts, self.digits, self.counts, self.alpha
        )

    def sampled_laws(self, levels: ByteArray, generator: np.random.Generator) -> FloatArray:
        """(samples, rows, states)."""
        edges, parts = np.rint(np.append(0, self.shares.cumsum()) * N_SAMPLES).astype(np.int64), []
        for draw, count in enumerate(np.diff(edges)):
            cells = slice(self.starts[draw], self.starts[draw + 1])
            cell, shapes = _posterior_shapes(
                levels,
                self.labels[draw],
                self.sizes[draw],
                self.digits[cells],
                self.counts[cells],
                self.alpha,
            )
            gammas = np.maximum(generator.standard_gamma(shapes, (count, *shapes.shape)), 1e-300)
            parts.append((gammas / gammas.sum(axis=2, keepdims=True))[:, cell])
        return np.concatenate(parts)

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
        return cls(used, shares, labels, starts, digits, counts, fields.number("alpha", 1e-100, 1e100))
