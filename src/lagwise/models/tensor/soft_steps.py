"""Soft clustering: the six Gibbs steps of section 3.1.

Only occupied cells of the core tensor are stored. The kernels of the others are integrated out, and drawn from
the Dirichlet process when step 5 needs them. A cell is named by its classes as digits, predictor 0 lowest.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.cells import LARGEST_CORE, ByteArray, choose, renumber
from lagwise.numerics.jit import kernel

Indices = NDArray[np.uint32]  # unsigned, so that Numba adds no test for negative indices to the hottest loop

_UNBROKEN_STICK = 1e-7
_LOG_SMALLEST = -230.0  # so that a product of two probabilities never vanishes


class Cells(NamedTuple):
    of_row: Indices
    keys: IntArray
    atoms: IntArray  # z*, or -1 for a cell that no row is in


class Atoms(NamedTuple):
    weights: FloatArray  # pi*
    kernels: FloatArray  # lambda*: (states, atoms)


class Slices(NamedTuple):
    """The core tensor with one predictor singled out: a slice is a cell of all the others."""

    of_cell: IntArray
    keys: IntArray
    atoms: IntArray  # (slices, classes of the predictor)


@kernel
def draw_dirichlet(shapes: FloatArray, generator: np.random.Generator) -> None:
    """In place. Works in logarithms, as gamma draws with a small shape underflow."""
    top, total = -math.inf, 0.0
    for i in range(len(shapes)):
        shape = shapes[i]
        shapes[i] = math.log(generator.standard_gamma(shape if shape > 1 else shape + 1))
        if shape <= 1:
            shapes[i] -= generator.standard_exponential() / shape
        top = max(top, shapes[i])
    for i in range(len(shapes)):
        shapes[i] = math.exp(max(shapes[i] - top, _LOG_SMALLEST))
        total += shapes[i]
    for i in range(len(shapes)):
        shapes[i] /= total


@kernel
def pick(probabilities: FloatArray, uniform: float) -> int:
    chosen = 0
    while chosen < len(probabilities) - 1 and uniform >= probabilities[chosen]:
        uniform -= probabilities[chosen]
        chosen += 1
    return chosen


@kernel
def core_size(sizes: IntArray, stop: int) -> int:
    """The cells of the first `stop` predictors, which is the place value of the next one's digit."""
    size = 1
    for j in range(stop):
        size *= sizes[j]
    return size


@kernel
def count_states(cells: Cells, y: ByteArray, n_states: int) -> IntArray:
    counts, of_row = np.zeros((len(cells.keys), n_states), np.int64), cells.of_row
    for t in range(len(y)):
        counts[of_row[t], y[t]] += 1
    return counts


@kernel
def draw_labels(
    atoms: IntArray, counts: IntArray, concentration: float, logs: FloatArray, generator: np.random.Generator
) -> tuple[IntArray, IntArray]:
    """Step 1, with the weights and kernels integrated out. Returns the cells and state counts of each atom.

    `logs` holds ln Gamma(alpha + n), ln Gamma(states * alpha + n) and ln n for every count n.
    """
    n_states, used, room = counts.shape[1], 0, 1
    for atom in atoms:
        used = max(used, atom + 1)
        room += atom >= 0
    room = max(room, used + 1)
    members, totals = np.zeros(room, np.int64), np.zeros(room, np.int64)
    pooled, weights = np.zeros((room, n_states), np.int64), np.empty(room)
    for cell in range(len(atoms)):
        if atoms[cell] >= 0:
            members[atoms[cell]] += 1
            for state in range(n_states):
                pooled[atoms[cell], state] += counts[cell, state]
                totals[atoms[cell]] += counts[cell, state]
    log_concentration = math.log(concentration)
    for cell in range(len(atoms)):
        atom, size = atoms[cell], 0
        if atom < 0:
            continue
        for state in range(n_states):
            pooled[atom, state] -= counts[cell, state]
            size += counts[cell, state]
        members[atom] -= 1
        totals[atom] -= size
        vacant = 0
        while members[vacant]:
            vacant += 1
        used = max(used, vacant + 1)
        for atom in range(used):
            weight = -math.inf
            if members[atom] or atom == vacant:
                weight = logs[2, members[atom]] if members[atom] else log_concentration
                weight += logs[1, totals[atom]] - logs[1, totals[atom] + size]
                for state in range(n_states):
                    before = pooled[atom, state]
                    weight += logs[0, before + counts[cell, state]] - logs[0, before]
            weights[atom] = weight
        atoms[cell] = atom = choose(weights, used, generator.random())
        members[atom] += 1
        totals[atom] += size
        for state in range(n_states):
            pooled[atom, state] += counts[cell, state]
    names, kept = np.empty(used, np.int64), 0
    for atom in range(used):
        names[atom] = kept
        if members[atom]:
            members[kept] = members[atom]
            for state in range(n_states):
                pooled[kept, state] = pooled[atom, state]
            kept += 1
    for cell in range(len(atoms)):
        if atoms[cell] >= 0:
            atoms[cell] = names[atoms[cell]]
    return members[:kept], pooled[:kept]


@kernel
def draw_weights(members: IntArray, concentration: float, generator: np.random.Generator) -> FloatArray:
    """Step 2. The stick left to unused atoms is broken (11) until next to nothing remains."""
    used = len(members)
    weights = np.empty(used + 40 + int(40 * concentration))
    for atom in range(used):
        weights[atom] = members[atom]
    weights[used] = concentration
    draw_dirichlet(weights[: used + 1], generator)
    while weights[used] > _UNBROKEN_STICK and used + 1 < len(weights):
        weights[used + 1] = weights[used] * math.exp(-generator.standard_exponential() / concentration)
        weights[used] -= weights[used + 1]
        used += 1
    return weights[: used + 1]


@kernel
def draw_kernels(pooled: IntArray, n_atoms: int, alpha: float, generator: np.random.Generator) -> FloatArray:
    """Step 3."""
    kernels, law = np.empty((pooled.shape[1], n_atoms)), np.empty(pooled.shape[1])
    for atom in range(n_atoms):
        for state in range(len(law)):
            law[state] = alpha + (pooled[atom, state] if atom < len(pooled) else 0)
        draw_dirichlet(law, generator)
        for state in range(len(law)):
            kernels[state, atom] = law[state]
    return kernels


@kernel
def draw_memberships(tally: IntArray, size: int, gamma: float, generator: np.random.Generator) -> FloatArray:
    """Step 4: pi, as (levels, classes). `tally` counts the rows by level and class."""
    memberships = np.ones((len(tally), size))
    for level in range(len(tally) if size > 1 else 0):
        for label in range(size):
            memberships[level, label] = gamma + tally[level, label]
        draw_dirichlet(memberships[level], generator)
    return memberships


@kernel
def slice_core(
    cells: Cells, sizes: IntArray, j: int, weights: FloatArray, generator: np.random.Generator
) -> Slices:
    """Single out a predictor. Each empty cell of an occupied slice gets an atom from the prior (12)."""
    place, size = core_size(sizes, j), sizes[j]
    occupied, count = np.empty(len(cells.keys), np.int64), 0
    rests, labels = np.empty(len(occupied), np.int64), np.empty(len(occupied), np.int64)
    for cell in range(len(occupied)):
        if cells.atoms[cell] >= 0:
            upper = cells.keys[cell] // place
            higher = upper // size
            occupied[count], labels[count] = cell, upper - higher * size
            rests[count] = cells.keys[cell] + (higher - upper) * place
            count += 1
    numbers, firsts = renumber(rests[:count], core_size(sizes, len(sizes)) // size)
    of_cell, keys = np.zeros(len(occupied), np.int64), np.empty(len(firsts), np.int64)
    atoms = np.empty((len(firsts), size), np.int64)
    atoms[:] = -1
    for i in range(count):
        of_cell[occupied[i]], keys[numbers[i]] = numbers[i], rests[i]
        atoms[numbers[i], labels[i]] = cells.atoms[occupied[i]]
    for index in range(len(atoms)):
        for label in range(size):
            if atoms[index, label] < 0:
                atoms[index, label] = pick(weights, generator.random())
    return Slices(of_cell, keys, atoms)


@kernel
def draw_classes(
    of_row: Indices,
    slices: Slices,
    place: int,
    column: ByteArray,
    y: ByteArray,
    memberships: FloatArray,
    kernels: FloatArray,
    tally: IntArray,
    generator: np.random.Generator,
) -> Cells:
    """Step 5 for one predictor. Overwrites `of_row` and `tally`."""
    of_cell, slice_keys, slice_atoms = slices
    size = memberships.shape[1]
    keys, atoms = np.empty(slice_atoms.size, np.int64), np.empty(slice_atoms.size, np.int64)
    cumulative = np.empty(size)
    tally[:] = 0
    atoms[:] = -1
    last_index = last_level = last_state = -1
    total = 0.0
    for t in range(len(y)):
        index, level, state = np.uint32(of_cell[of_row[t]]), column[t], y[t]
        if index != last_index or level != last_level or state != last_state:
            last_index, last_level, last_state, total = index, level, state, 0.0
            for label in range(size):
                total += memberships[level, label] * kernels[state, np.uint32(slice_atoms[index, label])]
                cumulative[label] = total
        threshold, chosen = generator.random() * total, 0
        for label in range(size - 1):
            chosen += cumulative[label] <= threshold
        of_row[t] = cell = np.uint32(index * size + chosen)
        atoms[cell] = 0
        tally[level, np.uint32(chosen)] += 1
    for index in range(len(slice_keys)):
        first = slice_keys[index] + slice_keys[index] // place * place * (size - 1)
        for label in range(size):
            keys[index * size + label] = first + label * place
            if atoms[index * size + label] == 0:
                atoms[index * size + label] = slice_atoms[index, label]
    return Cells(of_row, keys, atoms)


@kernel
def draw_sizes(
    keys: IntArray, sizes: IntArray, tallies: IntArray, hazards: FloatArray, generator: np.random.Generator
) -> None:
    """Step 6. `hazards[j, k]` is the probability (19) of k classes, given that there are at least k."""
    for j in range(len(sizes)):
        size, old = 1, sizes[j]
        for level in range(tallies.shape[1]):
            for label in range(size, old):
                if tallies[j, level, label]:
                    size = label + 1
        while generator.random() >= hazards[j, size]:
            size += 1
        if size != old and core_size(sizes, len(sizes)) / old * size < LARGEST_CORE:
            place, sizes[j] = core_size(sizes, j), size
            for cell in range(len(keys)):
                keys[cell] += keys[cell] // (place * old) * place * (size - old)
