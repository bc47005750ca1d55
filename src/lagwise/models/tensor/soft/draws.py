"""Soft clustering: the posterior draws that predictions average over.

A draw keeps the counts behind its kernels and class probabilities. Given those, the two are independent
Dirichlet vectors and (4) is linear in each, so the mean law needs only their means.
"""

from dataclasses import dataclass
from dataclasses import fields as fields_of
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from lagwise.arrays import FloatArray, IntArray, offsets_of
from lagwise.models.base.fields import Fields
from lagwise.models.tensor.occupied_cells import ByteArray, cells_of
from lagwise.models.tensor.saved_draws import N_SAMPLES, read_starts, read_used, within_budget
from lagwise.numerics.jit import kernel

_COST_OF_A_CELL = 20  # in stored numbers: a prediction visits every cell


class Snapshot(NamedTuple):
    sizes: IntArray
    tallies: IntArray  # (levels + 1, classes) of each predictor with several classes, flat and joined
    keys: IntArray  # of the occupied cells
    atoms: IntArray
    counts: IntArray  # (atoms, states)


class _Values(NamedTuple):
    memberships: FloatArray  # laid out as the tallies
    kernels: FloatArray
    spare: FloatArray  # (draws, states): the kernel of the cells that no row occupied


@kernel
def _add_laws(
    laws: FloatArray,
    levels: ByteArray,
    n_levels: IntArray,
    sizes: IntArray,
    starts: IntArray,
    digits: ByteArray,
    atoms: IntArray,
    atom_starts: IntArray,
    values: _Values,
) -> None:
    """Add (4) to `laws`, which is (1 or draws, rows, states)."""
    memberships, kernels, spare = values
    themselves, spans = np.empty((len(n_levels), 256), np.uint8), np.empty(len(n_levels), np.int64)
    for j in range(len(n_levels)):
        for level in range(256):
            themselves[j, level] = level
    active, bases, lines = spans.copy(), spans.copy(), spans.copy()
    base, n_states = 0, laws.shape[2]
    for draw in range(len(sizes)):
        n_active = 0
        for j in range(len(n_levels)):
            spans[j] = 1
            if sizes[draw, j] > 1:
                spans[j], active[n_active], bases[n_active] = max(n_levels[j], 2), j, base
                base += (n_levels[j] + 1) * sizes[draw, j]
                n_active += 1
        pattern, firsts = cells_of(levels, themselves, spans)
        distinct, masses = (
            np.empty((len(firsts), n_states)),
            np.empty(atom_starts[draw + 1] - atom_starts[draw]),
        )
        for index in range(len(firsts)):
            for i in range(n_active):
                lines[i] = bases[i] + levels[active[i], firsts[index]] * sizes[draw, active[i]]
            masses[:] = 0.0
            uncovered = 1.0
            for cell in range(starts[draw], starts[draw + 1]):
                mass = 1.0
                for i in range(n_active):
                    mass *= memberships[lines[i] + digits[cell, active[i]]]
                masses[atoms[cell]] += mass
                uncovered -= mass
            for state in range(n_states):
                total = max(uncovered, 0.0) * spare[draw, state]
                for atom in range(len(masses)):
                    total += masses[atom] * kernels[atom_starts[draw] + atom, state]
                distinct[index, state] = total
        target = laws[draw % len(laws)]
        for row in range(len(target)):
            for state in range(n_states):
                target[row, state] += distinct[pattern[row], state]


def _unit_rows(matrix: Any) -> FloatArray:
    return matrix / matrix.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class SoftDraws:
    used: IntArray  # the predictors that have several classes in any draw
    n_levels: IntArray  # of those
    gamma: FloatArray
    sizes: IntArray  # (draws, used)
    tallies: IntArray
    starts: IntArray  # the first cell of each draw
    digits: ByteArray  # (cells, used)
    atoms: IntArray  # of each cell, numbered within its draw
    atom_starts: IntArray
    counts: IntArray  # (atoms, states)
    alpha: float
    concentration: float

    @classmethod
    def join(
        cls,
        snapshots: list[Snapshot],
        n_levels: IntArray,
        alpha: float,
        gamma: FloatArray,
        concentration: float,
    ) -> Self:
        numbers = sum(
            _COST_OF_A_CELL * len(one.keys) + one.tallies.size + one.counts.size for one in snapshots
        )
        all_sizes, tallies, keys, atoms, counts = zip(*within_budget(snapshots, numbers), strict=True)
        used = np.flatnonzero(np.max(all_sizes, axis=0) > 1)
        sizes = np.ascontiguousarray(np.array(all_sizes)[:, used])
        digits = [
            key[:, None] // (size.cumprod() // size) % size for key, size in zip(keys, sizes, strict=True)
        ]
        return cls(
            used,
            n_levels[used],
            gamma[used],
            sizes,
            np.concatenate(tallies),
            offsets_of([len(one) for one in keys]),
            np.vstack(digits).astype(np.uint8, order="C"),
            np.concatenate(atoms),
            offsets_of([len(one) for one in counts]),
            np.vstack(counts),
            alpha,
            concentration,
        )

    @cached_property
    def _membership_shapes(self) -> tuple[FloatArray, IntArray]:
        """The Dirichlet posteriors of step 4, flat, and the vector that each entry belongs to."""
        shapes, lengths, base = self.tallies.astype(np.float64), [], 0
        for draw, j in np.argwhere(self.sizes > 1):
            size, lines = self.sizes[draw, j], self.n_levels[j] + 1
            block = shapes[base : base + lines * size].reshape(lines, size)
            if not block[0].any():  # the fit saw no hole here, so a hole is taken for a typical row
                block[0] = block.sum(axis=0)
            block += self.gamma[j]
            lengths += [size] * lines
            base += block.size
        return shapes, np.repeat(np.arange(len(lengths)), np.array(lengths, dtype=np.int64))

    @cached_property
    def _members(self) -> IntArray:
        """The number of cells of each atom."""
        return np.bincount(
            self.atoms + np.repeat(self.atom_starts[:-1], np.diff(self.starts)), None, len(self.counts)
        )

    @cached_property
    def _means(self) -> _Values:
        shapes, vector = self._membership_shapes
        kernels = _unit_rows(self.counts + self.alpha)
        spare = np.add.reduceat(self._members[:, None] * kernels, self.atom_starts[:-1])
        spare = _unit_rows(spare + self.concentration / kernels.shape[1])
        return _Values(shapes / np.bincount(vector, shapes)[vector], kernels, spare)

    def _sample(self, generator: np.random.Generator) -> _Values:
        def gammas(shapes: Any) -> FloatArray:
            return np.maximum(generator.standard_gamma(shapes), 1e-300)

        shapes, vector = self._membership_shapes
        memberships, kernels = gammas(shapes), _unit_rows(gammas(self.counts + self.alpha))
        # An empty cell shares the atom of a random occupied one, or has a new atom (9).
        n_cells = np.diff(self.starts)
        cell = (generator.random(len(n_cells)) * (n_cells + self.concentration)).astype(np.int64)
        shared = kernels[self.atom_starts[:-1] + self.atoms[self.starts[:-1] + np.minimum(cell, n_cells - 1)]]
        fresh = _unit_rows(gammas(np.full(shared.shape, self.alpha)))
        spare = np.where((cell < n_cells)[:, None], shared, fresh)
        return _Values(memberships / np.bincount(vector, memberships)[vector], kernels, spare)

    def _laws(self, levels: ByteArray, values: _Values, layers: int) -> FloatArray:
        laws = np.zeros((layers, levels.shape[1], self.counts.shape[1]))
        _add_laws(
            laws,
            levels,
            self.n_levels,
            self.sizes,
            self.starts,
            self.digits,
            self.atoms,
            self.atom_starts,
            values,
        )
        return laws

    def mean_laws(self, levels: ByteArray) -> FloatArray:
        """(rows, states), for `levels` of the predictors used."""
        return _unit_rows(self._laws(levels, self._means, 1)[0])

    def sampled_laws(self, levels: ByteArray, generator: np.random.Generator) -> FloatArray:
        """(samples, rows, states)."""
        repeats = max(1, round(N_SAMPLES / len(self.sizes)))
        return np.concatenate(
            [self._laws(levels, self._sample(generator), len(self.sizes)) for _ in range(repeats)]
        )

    def traced_laws(self, levels: ByteArray, generator: np.random.Generator | None) -> FloatArray:
        """(snapshots, rows, states): drawn at each snapshot, or without a generator their means there."""
        return self._laws(
            levels, self._means if generator is None else self._sample(generator), len(self.sizes)
        )

    def n_params(self) -> float:
        """The count of section 2.2, with one kernel per atom."""
        of_kernels = len(self.counts) * (self.counts.shape[1] - 1)
        return float(of_kernels + ((self.sizes - 1) @ self.n_levels).sum()) / len(self.sizes)

    def record(self) -> dict[str, Any]:
        record = {
            field.name: getattr(self, field.name) for field in fields_of(self) if field.name != "n_levels"
        }
        return record | {name: record[name].astype(np.int32) for name in ("tallies", "atoms", "counts")}

    @classmethod
    def read(cls, fields: Fields, n_levels: IntArray, n_states: int) -> Self:
        used = read_used(fields, len(n_levels))
        sizes = fields.array("sizes", np.int64, (None, len(used)), 1, 255)
        fields.require(len(sizes), "has no draws")
        n_tallies = int((np.where(sizes > 1, sizes, 0) @ (n_levels[used] + 1)).sum())
        counts = fields.array("counts", np.int64, (None, n_states), 0, 2**31 - 1)
        atoms = fields.array("atoms", np.int64, (None,), 0)
        starts = read_starts(fields, "starts", len(sizes), len(atoms))
        atom_starts = read_starts(fields, "atom_starts", len(sizes), len(counts))
        digits = fields.array("digits", np.uint8, (len(atoms), len(used)))
        draw = np.repeat(np.arange(len(sizes)), np.diff(starts))
        fields.require((atoms < np.diff(atom_starts)[draw]).all(), "has an atom out of range")
        fields.require((digits < sizes[draw]).all(), "has a class out of range")
        return cls(
            used,
            n_levels[used],
            fields.array("gamma", np.float64, (len(used),), 1e-100),
            sizes,
            fields.array("tallies", np.int64, (n_tallies,), 0, 2**31 - 1),
            starts,
            digits,
            atoms,
            atom_starts,
            counts,
            fields.number("alpha", 1e-100, 1e100),
            fields.number("concentration", 1e-100, 1e100),
        )
