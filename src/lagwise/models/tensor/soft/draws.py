"""Predict from the draws of the soft-clustering sampler.

Each predictor has some classes, whose number is its size, and each of its levels has a probability, or membership,
for each class. A cell is one class h_j of each predictor, and its kernel is its distribution of the next state.
Cells share kernels through a Dirichlet process, whose distinct kernels are its atoms. For a row with levels w,

    p(y | w) = sum over cells h of kernel_h(y) * product over j of membership_j[w_j, h_j].

A draw stores the counts behind its kernels and memberships, and not their values. Given the counts, the two are
independent Dirichlet vectors, and the formula is linear in each. So the mean prediction needs only their means, and
intervals draw them afresh. Only the cells that some row occupied are stored, and one kernel stands for all the empty
ones.

`TensorPosterior` calls the methods of `SoftDraws`, whose `levels` are (used predictors, rows), with 0 for a hole.
Classes count from 0. `alpha` and `gamma` are the Dirichlet parameters of the priors of kernels and of memberships.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from lagwise.arrays import FloatArray, IntArray, offsets_of
from lagwise.models.base.fields import Fields
from lagwise.models.tensor.occupied_cells import ByteArray, cells_of
from lagwise.models.tensor.prior import TensorPrior
from lagwise.models.tensor.saved_draws import N_SAMPLES, SMALLEST_GAMMA, divides_among, within_budget
from lagwise.numerics.jit import kernel
from lagwise.saved import Array, NotSaved, Number

_BYTE_VALUES = 256  # a level is stored in a byte
_COST_OF_A_CELL = 20  # counted as this many stored numbers, as every prediction visits every cell


class SoftSnapshot(NamedTuple):
    """A chain at one sweep, reduced to what predictions need."""

    sizes: IntArray
    class_counts: IntArray  # (levels + 1, classes) for each predictor of size above 1, flattened and joined
    keys: IntArray  # of the occupied cells: integers whose digits are the classes
    atoms: IntArray  # of those cells
    counts: IntArray  # (atoms, states)


class SoftParameters(NamedTuple):
    """The terms of p(y | w) for all draws: their posterior means, or one sample of them."""

    memberships: FloatArray  # laid out as the class counts
    kernels: FloatArray  # (atoms, states)
    empty_kernels: FloatArray  # (draws, states): the kernel of the cells that no row occupied


@kernel
def _add_probabilities(
    sums: FloatArray,
    levels: ByteArray,
    n_levels: IntArray,
    sizes: IntArray,
    starts: IntArray,
    digits: ByteArray,
    atoms: IntArray,
    atom_starts: IntArray,
    parameters: SoftParameters,
) -> None:
    """Add each draw's p(y | w) to `sums`, which is (draws, rows, states), or (1, rows, states) for their total.

    A row is in a cell with the product of its levels' memberships. The probability that it is in none of the stored
    cells goes to the draw's kernel for empty cells. Rows with the same levels of the included predictors are done once.

    The arrays are the fields of `SoftDraws`. `memberships` is flat, with a (levels + 1, classes) table for each
    included predictor of each draw. `table_starts` is where this draw's tables begin, and `row_starts` where the
    current row's level begins in each.
    """
    memberships, kernels, empty_kernels = parameters
    n_predictors, n_states = len(n_levels), sums.shape[2]
    # With every level in a class of its own, `cells_of` finds the distinct rows.
    own_classes, own_sizes = (
        np.empty((n_predictors, _BYTE_VALUES), np.uint8),
        np.empty(n_predictors, np.int64),
    )
    for j in range(n_predictors):
        for level in range(_BYTE_VALUES):
            own_classes[j, level] = level
    included, table_starts, row_starts = own_sizes.copy(), own_sizes.copy(), own_sizes.copy()
    position = 0  # in `memberships`
    for draw in range(len(sizes)):
        n_included = 0
        for j in range(n_predictors):
            own_sizes[j] = 1
            if sizes[draw, j] > 1:
                own_sizes[j], included[n_included], table_starts[n_included] = (
                    max(n_levels[j], 2),
                    j,
                    position,
                )
                position += (n_levels[j] + 1) * sizes[draw, j]
                n_included += 1
        pattern, firsts = cells_of(levels, own_classes, own_sizes)
        distinct = np.empty((len(firsts), n_states))
        atom_masses = np.empty(atom_starts[draw + 1] - atom_starts[draw])
        for index in range(len(firsts)):
            for i in range(n_included):
                row_starts[i] = (
                    table_starts[i] + levels[included[i], firsts[index]] * sizes[draw, included[i]]
                )
            atom_masses[:] = 0.0
            empty_mass = 1.0
            for cell in range(starts[draw], starts[draw + 1]):
                mass = 1.0
                for i in range(n_included):
                    mass *= memberships[row_starts[i] + digits[cell, included[i]]]
                atom_masses[atoms[cell]] += mass
                empty_mass -= mass
            for state in range(n_states):
                total = max(empty_mass, 0.0) * empty_kernels[draw, state]
                for atom in range(len(atom_masses)):
                    total += atom_masses[atom] * kernels[atom_starts[draw] + atom, state]
                distinct[index, state] = total
        target = sums[draw if len(sums) > 1 else 0]
        for row in range(len(target)):
            for state in range(n_states):
                target[row, state] += distinct[pattern[row], state]


def _normalised(matrix: Any) -> FloatArray:
    return matrix / matrix.sum(axis=-1, keepdims=True)


@dataclass(frozen=True)
class SoftDraws:
    """The snapshots of all chains, joined end to end. Counts are saved in 32 bits.

    Each annotation declares how the field is saved and checked: its type, the names of its axes, and its limits.
    """

    # The predictors whose size is above 1 in any draw.
    used: Annotated[IntArray, Array(np.int64, "used", below="predictors", increasing=True)]
    n_levels: Annotated[IntArray, NotSaved]  # of those
    gamma: Annotated[FloatArray, Array(np.float64, "used", low=1e-100)]
    sizes: Annotated[IntArray, Array(np.int64, "draws", "used", low=1, high=255)]
    tallies: Annotated[IntArray, Array(np.int32, None, low=0)]  # each `SoftSnapshot.class_counts`
    # Each draw's first cell, and then the end.
    starts: Annotated[IntArray, Array(np.int64, None, increasing=True)]
    digits: Annotated[ByteArray, Array(np.uint8, "cells", "used")]  # each cell's classes
    atoms: Annotated[IntArray, Array(np.int32, "cells", low=0)]  # each cell's atom, numbered within its draw
    atom_starts: Annotated[IntArray, Array(np.int64, None, increasing=True)]  # as `starts`, for atoms
    counts: Annotated[IntArray, Array(np.int32, None, "states", low=0)]  # of each atom
    alpha: Annotated[float, Number(1e-100, 1e100)]
    concentration: Annotated[float, Number(1e-100, 1e100)]

    @classmethod
    def from_snapshots(cls, snapshots: list[SoftSnapshot], n_levels: IntArray, prior: TensorPrior) -> Self:
        """Join the snapshots, after thinning them if they would be too large to store."""
        n_numbers = sum(
            _COST_OF_A_CELL * len(one.keys) + one.class_counts.size + one.counts.size for one in snapshots
        )
        all_sizes, class_counts, keys, atoms, counts = zip(*within_budget(snapshots, n_numbers), strict=True)
        used = np.flatnonzero(np.max(all_sizes, axis=0) > 1)
        sizes = np.ascontiguousarray(np.array(all_sizes)[:, used])
        # A key has a cell's classes as its digits, with the sizes as their radices. A digit's place value is the
        # product of the sizes before it.
        digits = [
            key[:, None] // (size.cumprod() // size) % size for key, size in zip(keys, sizes, strict=True)
        ]
        return cls(
            used=used,
            n_levels=n_levels[used],
            gamma=prior.gamma[used],
            sizes=sizes,
            tallies=np.concatenate(class_counts),
            starts=offsets_of([len(one) for one in keys]),
            digits=np.vstack(digits).astype(np.uint8, order="C"),
            atoms=np.concatenate(atoms),
            atom_starts=offsets_of([len(one) for one in counts]),
            counts=np.vstack(counts),
            alpha=prior.alpha,
            concentration=prior.concentration,
        )

    @cached_property
    def _membership_shapes(self) -> tuple[FloatArray, IntArray]:
        """The memberships' Dirichlet parameters, flattened, and the number of the vector that each belongs to.

        There is a vector for each level of each included predictor of each draw. Its parameters are gamma plus the
        level's rows in each class.
        """
        shapes, lengths, position = self.tallies.astype(np.float64), [], 0
        for draw, j in np.argwhere(self.sizes > 1):
            size, height = self.sizes[draw, j], self.n_levels[j] + 1
            table = shapes[position : position + height * size].reshape(height, size)
            if not table[0].any():  # the fit saw no hole here, so a hole is taken for a typical row
                table[0] = table.sum(axis=0)
            table += self.gamma[j]
            lengths += [size] * height
            position += table.size
        return shapes, np.repeat(np.arange(len(lengths)), np.array(lengths, dtype=np.int64))

    @cached_property
    def _means(self) -> SoftParameters:
        """The posterior means of the memberships and the kernels.

        Under the Dirichlet process, an empty cell copies the kernel of each occupied cell with weight 1, or has a
        new kernel, whose mean is uniform, with weight `concentration`.
        """
        shapes, vector = self._membership_shapes
        kernels = _normalised(self.counts + self.alpha)
        atom_of_cell = self.atoms + np.repeat(self.atom_starts[:-1], np.diff(self.starts))
        n_cells = np.bincount(atom_of_cell, minlength=len(kernels))
        # (draws, states): the sum of the kernels of each draw's occupied cells.
        shared = np.add.reduceat(n_cells[:, None] * kernels, self.atom_starts[:-1])
        empty_kernels = _normalised(shared + self.concentration / kernels.shape[1])
        return SoftParameters(shapes / np.bincount(vector, shapes)[vector], kernels, empty_kernels)

    def _sample(self, generator: np.random.Generator) -> SoftParameters:
        """One sample for each draw, from the distributions whose means are `_means`."""

        def gammas(shapes: Any) -> FloatArray:
            return np.maximum(generator.standard_gamma(shapes), SMALLEST_GAMMA)

        shapes, vector = self._membership_shapes
        memberships, kernels = gammas(shapes), _normalised(gammas(self.counts + self.alpha))
        # The empty cells copy a random occupied cell's kernel, or with a draw past the last cell get a new one.
        n_cells = np.diff(self.starts)
        cell = (generator.random(len(n_cells)) * (n_cells + self.concentration)).astype(np.int64)
        copied_cell = self.starts[:-1] + np.minimum(cell, n_cells - 1)
        shared = kernels[self.atom_starts[:-1] + self.atoms[copied_cell]]
        new = _normalised(gammas(np.full(shared.shape, self.alpha)))
        empty_kernels = np.where((cell < n_cells)[:, None], shared, new)
        return SoftParameters(memberships / np.bincount(vector, memberships)[vector], kernels, empty_kernels)

    def _probabilities(self, levels: ByteArray, parameters: SoftParameters, *, by_draw: bool) -> FloatArray:
        """(draws, rows, states): p(y | w) under these parameters. Unless `by_draw`, the draws are summed into one."""
        sums = np.zeros((len(self.sizes) if by_draw else 1, levels.shape[1], self.counts.shape[1]))
        cells = self.starts, self.digits, self.atoms, self.atom_starts
        _add_probabilities(sums, levels, self.n_levels, self.sizes, *cells, parameters)
        return sums

    def mean_probabilities(self, levels: ByteArray) -> FloatArray:
        """(rows, states): the posterior mean of the transition probabilities."""
        return _normalised(self._probabilities(levels, self._means, by_draw=False)[0])

    def sampled_probabilities(self, levels: ByteArray, generator: np.random.Generator) -> FloatArray:
        """(samples, rows, states): posterior draws of the transition probabilities, in no useful order."""
        repeats = max(1, round(N_SAMPLES / len(self.sizes)))
        return np.concatenate([self.traced_probabilities(levels, generator) for _ in range(repeats)])

    def traced_probabilities(self, levels: ByteArray, generator: np.random.Generator | None) -> FloatArray:
        """(snapshots, rows, states): a draw at each snapshot in turn, or without a generator the mean given it."""
        parameters = self._means if generator is None else self._sample(generator)
        return self._probabilities(levels, parameters, by_draw=True)

    def n_params(self) -> float:
        """The posterior mean number of free probabilities: states - 1 for each atom, and classes - 1 for each level."""
        in_kernels = len(self.counts) * (self.counts.shape[1] - 1)
        return float(in_kernels + ((self.sizes - 1) @ self.n_levels).sum()) / len(self.sizes)

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        """Called on loading, to refuse a file whose indices would point outside its arrays."""
        n_draws = len(self.sizes)
        require(n_draws > 0, "has no draws")
        require(divides_among(self.starts, n_draws, len(self.atoms)), "has bad starts")
        require(divides_among(self.atom_starts, n_draws, len(self.counts)), "has bad atom_starts")
        draw = np.repeat(np.arange(n_draws), np.diff(self.starts))
        require((self.atoms < np.diff(self.atom_starts)[draw]).all(), "has an atom out of range")
        require((self.digits < self.sizes[draw]).all(), "has a class out of range")

    @classmethod
    def read(cls, fields: Fields, n_levels: IntArray, n_states: int) -> Self:
        """Read saved draws, for predictors with these numbers of levels."""
        draws = fields.read(cls, predictors=len(n_levels), states=n_states, n_levels=n_levels)
        n_tallies = (np.where(draws.sizes > 1, draws.sizes, 0) @ (n_levels[draws.used] + 1)).sum()
        fields.require(len(draws.tallies) == n_tallies, "has the wrong number of tallies")
        # Atoms of another type would compile the kernel a second time.
        return replace(draws, n_levels=n_levels[draws.used], atoms=draws.atoms.astype(np.int64))
