"""Soft clustering: the six Gibbs steps of section 3.1.

Only occupied cells of the core tensor are stored. The kernels of the others are integrated out, and drawn from
the Dirichlet process when step 5 needs them. A cell is named by its classes as digits, predictor 0 lowest.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import LARGEST_CORE, ByteArray, choose, renumber
from lagwise.numerics.jit import helper, kernel, vector_helper

Indices = NDArray[np.uint32]  # unsigned, so that Numba adds no test for negative indices to the hottest loop

_UNBROKEN_STICK = 1e-7
_STEPS = 1 << 26  # one uniform double yields two whole numbers below this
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


@vector_helper
def draw_dirichlet(shapes: FloatArray, generator: np.random.Generator) -> None:
    """In place. Gamma draws with a tiny shape underflow, so those are made in logarithms."""
    top, total, in_logs = -math.inf, 0.0, False
    for shape in shapes:
        in_logs |= shape < 0.1
    for i in range(len(shapes)):
        shape = shapes[i]
        draw = generator.standard_gamma(shape if shape > 1 else shape + 1)
        shrinkage = 0.0 if shape > 1 else -generator.standard_exponential() / shape
        if in_logs:
            draw = math.log(draw) + shrinkage
            top = max(top, draw)
        elif shrinkage:
            draw *= math.exp(max(shrinkage, _LOG_SMALLEST))
        shapes[i] = draw
    for i in range(len(shapes)):
        if in_logs:
            shapes[i] = math.exp(max(shapes[i] - top, _LOG_SMALLEST))
        total += shapes[i]
    for i in range(len(shapes)):
        shapes[i] /= total


@vector_helper
def pick(probabilities: FloatArray, uniform: float) -> int:
    chosen = 0
    while chosen < len(probabilities) - 1 and uniform >= probabilities[chosen]:
        uniform -= probabilities[chosen]
        chosen += 1
    return chosen


@vector_helper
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


@helper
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


@helper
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


@helper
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


@helper
def draw_memberships(tally: IntArray, size: int, gamma: float, generator: np.random.Generator) -> FloatArray:
    """Step 4: pi, as (levels, classes). `tally` counts the rows by level and class."""
    memberships = np.ones((len(tally), size))
    for level in range(len(tally) if size > 1 else 0):
        for label in range(size):
            memberships[level, label] = gamma + tally[level, label]
        draw_dirichlet(memberships[level], generator)
    return memberships


@helper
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


@helper
def _draw_by_table(
    of_row: Indices,
    slices: Slices,
    column: ByteArray,
    y: ByteArray,
    memberships: FloatArray,
    kernels: FloatArray,
    generator: np.random.Generator,
) -> Indices:
    """The class of each row, out of at most four. Each conditional law is worked out once, as thresholds."""
    of_cell, _, atoms = slices
    (n_levels, size), n_states, cumulative = memberships.shape, len(kernels), np.empty(4)
    thresholds = np.empty(4 * len(atoms) * n_levels * n_states, np.uint32)
    for index in range(len(atoms)):
        for level in range(n_levels):
            for state in range(n_states):
                total, line = 0.0, 4 * ((index * n_levels + level) * n_states + state)
                for label in range(4):
                    if label < size:
                        total += memberships[level, label] * kernels[state, np.uint64(atoms[index, label])]
                    cumulative[label] = total
                for label in range(4):
                    thresholds[np.uint64(line + label)] = np.int32(cumulative[label] / total * _STEPS + 0.5)
    draws = np.empty(len(y) + 1, np.uint32)
    for pair in range(len(draws) // 2):
        bits = int(generator.random() * _STEPS * _STEPS)
        draws[2 * pair], draws[2 * pair + 1] = bits // _STEPS, bits % _STEPS
    for t in range(len(y)):
        line = 4 * ((of_cell[of_row[t]] * n_levels + np.int64(column[t])) * n_states + np.int64(y[t]))
        chosen = 0
        for label in range(3):
            chosen += thresholds[np.uint64(line + label)] <= draws[t]
        draws[t] = chosen
    return draws


@helper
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
    if size <= 4 and len(slice_keys) * len(memberships) * len(kernels) <= len(y):
        classes = _draw_by_table(of_row, slices, column, y, memberships, kernels, generator)
    else:
        classes, cumulative = np.empty(len(y), np.uint32), np.empty(size)
        for t in range(len(y)):
            line, total, chosen = np.uint64(of_cell[of_row[t]]), 0.0, 0
            for label in range(size):
                total += memberships[column[t], label] * kernels[y[t], np.uint64(slice_atoms[line, label])]
                cumulative[label] = total
            total *= generator.random()
            for label in range(size - 1):
                chosen += cumulative[label] <= total
            classes[t] = chosen
    # Stores to scattered places stall the loads after them, so they get a loop of their own.
    for t in range(len(y)):
        of_row[t] = of_cell[of_row[t]] * size + np.int64(classes[t])
    tally[:] = 0
    atoms[:] = -1
    for t in range(len(y)):
        cell, level, drawn = of_row[t], column[t], classes[t]
        tally[level, drawn] += 1
        atoms[cell] = 0
    for index in range(len(slice_keys)):
        first = slice_keys[index] + slice_keys[index] // place * place * (size - 1)
        for label in range(size):
            keys[index * size + label] = first + label * place
            if atoms[index * size + label] == 0:
                atoms[index * size + label] = slice_atoms[index, label]
    return Cells(of_row, keys, atoms)


@vector_helper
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
