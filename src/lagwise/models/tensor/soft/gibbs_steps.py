"""The six Gibbs steps for soft clustering, which `sweep.run_soft` calls in order.

They are from Sarkar and Dunson, "Bayesian Nonparametric Modeling of Higher Order Markov Chains". In that model:

- Predictor j has k_j classes, which is its size. Each of its levels has memberships, a probability for each class,
  with the prior Dirichlet(gamma, ..., gamma). Each row is allocated to a class by the memberships of its level.
- A row's classes, one of each predictor, are its cell. The table of all cells is the core tensor.
- Each cell picks an atom, by the weights of a Dirichlet process. Each atom has a kernel, which is a distribution of
  the next state with the prior Dirichlet(alpha, ..., alpha). A row's state y is drawn from its cell's kernel.

Only the occupied cells are stored. The atoms of the other cells are integrated out, and drawn from the Dirichlet
process when step 5 needs them. A cell's *key* is the integer whose digits are its classes, counted from 0, with
predictor 0 as the lowest digit and k_j as the radix of digit j. `class_counts[j, level, h]` is the number of rows at
a level of predictor j that are allocated to class h.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import LARGEST_CORE, ByteArray, number_keys
from lagwise.models.tensor.random_choices import draw_dirichlet, draw_from_logs, draw_index
from lagwise.numerics.jit import helper, kernel, vector_helper

Indices = NDArray[np.uint32]  # unsigned, so that Numba adds no test for negative indices to the hottest loop

_UNBROKEN_STICK = 1e-7  # the weight that is left to the last atom, in place of the paper's limit of 100 atoms
_RESOLUTION = 1 << 26  # a uniform double has 53 random bits, which make two whole numbers below this
# The most classes for which step 5 uses a table. A fixed number lets the compiler unroll its loops.
_TABLED_CLASSES = 4


class Cells(NamedTuple):
    """The stored cells of the core tensor."""

    of_row: Indices  # the cell that each row is allocated to
    keys: IntArray
    atoms: IntArray  # the atom of each cell, or -1 for a cell that no row is in


class Atoms(NamedTuple):
    """The Dirichlet process, cut off where next to no weight is left."""

    weights: FloatArray  # the probability that a cell picks each atom
    kernels: FloatArray  # (states, atoms)


class Slices(NamedTuple):
    """The core tensor with one predictor singled out. A *slice* is the cells that agree in all other predictors."""

    of_cell: IntArray  # the slice that each stored cell is in
    keys: IntArray  # without the predictor's digit
    atoms: IntArray  # (slices, classes of the predictor)


@vector_helper
def core_size(sizes: IntArray, stop: int) -> int:
    """The number of cells that the first `stop` predictors make, which is the place value of the next one's digit."""
    size = 1
    for j in range(stop):
        size *= sizes[j]
    return size


@kernel
def count_states(cells: Cells, y: ByteArray, n_states: int) -> IntArray:
    """(cells, states): the number of rows in each."""
    counts, of_row = np.zeros((len(cells.keys), n_states), np.int64), cells.of_row
    for t in range(len(y)):
        counts[of_row[t], y[t]] += 1
    return counts


@helper
def draw_cell_atoms(
    atoms: IntArray, counts: IntArray, concentration: float, logs: FloatArray, generator: np.random.Generator
) -> tuple[IntArray, IntArray]:
    """Step 1: draw the atom of each occupied cell in place, with the atoms' weights and kernels integrated out.

    A cell joins an atom in proportion to the atom's number of other cells, or a new atom in proportion to the
    concentration, times the Dirichlet-multinomial probability of its `counts` given theirs. `logs` holds
    ln Gamma(alpha + n), ln Gamma(states * alpha + n) and ln n for every count n.

    The atoms in use are then numbered from 0. Returns their numbers of cells, and their counts (atoms, states).
    """
    # Make room for an atom for each occupied cell, and one more. For each atom, `members` counts its cells, `pooled`
    # its rows in each state, and `totals` all its rows.
    n_states, n_atoms, room = counts.shape[1], 0, 1
    for atom in atoms:
        n_atoms = max(n_atoms, atom + 1)
        if atom >= 0:
            room += 1
    room = max(room, n_atoms + 1)
    members, totals = np.zeros(room, np.int64), np.zeros(room, np.int64)
    pooled, log_weights = np.zeros((room, n_states), np.int64), np.empty(room)
    for cell in range(len(atoms)):
        if atoms[cell] >= 0:
            members[atoms[cell]] += 1
            for state in range(n_states):
                pooled[atoms[cell], state] += counts[cell, state]
                totals[atoms[cell]] += counts[cell, state]

    # Take each cell out of its atom, weigh every atom for it, and put it in the one that is drawn.
    log_concentration = math.log(concentration)
    for cell in range(len(atoms)):
        atom, n_rows = atoms[cell], 0
        if atom < 0:
            continue
        for state in range(n_states):
            pooled[atom, state] -= counts[cell, state]
            n_rows += counts[cell, state]
        members[atom] -= 1
        totals[atom] -= n_rows
        vacant = 0  # the first atom with no cell stands for a new one
        while members[vacant] > 0:
            vacant += 1
        n_atoms = max(n_atoms, vacant + 1)
        for atom in range(n_atoms):
            log_weight = -math.inf
            if members[atom] > 0 or atom == vacant:
                log_weight = log_concentration if atom == vacant else logs[2, members[atom]]
                log_weight += logs[1, totals[atom]] - logs[1, totals[atom] + n_rows]
                for state in range(n_states):
                    before = pooled[atom, state]
                    log_weight += logs[0, before + counts[cell, state]] - logs[0, before]
            log_weights[atom] = log_weight
        atoms[cell] = atom = draw_from_logs(log_weights, n_atoms, generator.random())
        members[atom] += 1
        totals[atom] += n_rows
        for state in range(n_states):
            pooled[atom, state] += counts[cell, state]

    # Close the gaps that emptied atoms have left.
    new_numbers, n_kept = np.empty(n_atoms, np.int64), 0
    for atom in range(n_atoms):
        new_numbers[atom] = n_kept
        if members[atom] > 0:
            members[n_kept] = members[atom]
            for state in range(n_states):
                pooled[n_kept, state] = pooled[atom, state]
            n_kept += 1
    for cell in range(len(atoms)):
        if atoms[cell] >= 0:
            atoms[cell] = new_numbers[atoms[cell]]
    return members[:n_kept], pooled[:n_kept]


@helper
def draw_weights(members: IntArray, concentration: float, generator: np.random.Generator) -> FloatArray:
    """Step 2: the weights of the atoms in use, which have `members` cells each, followed by those of unused atoms.

    The atoms in use and the whole remainder are Dirichlet(members, concentration). The remainder is then broken
    again and again, each break leaving a share exp(-E / concentration) of it, with E standard exponential. Getting
    below `_UNBROKEN_STICK` takes about 16 * concentration breaks, so room for 40 * (1 + concentration) is ample.
    """
    last = len(members)
    weights = np.empty(last + 40 + int(40 * concentration))
    for atom in range(last):
        weights[atom] = members[atom]
    weights[last] = concentration
    draw_dirichlet(weights[: last + 1], generator)
    while weights[last] > _UNBROKEN_STICK and last + 1 < len(weights):
        weights[last + 1] = weights[last] * math.exp(-generator.standard_exponential() / concentration)
        weights[last] -= weights[last + 1]
        last += 1
    return weights[: last + 1]


@helper
def draw_kernels(pooled: IntArray, n_atoms: int, alpha: float, generator: np.random.Generator) -> FloatArray:
    """Step 3: (states, atoms), each kernel from Dirichlet(alpha + counts). Atoms beyond `pooled` have no counts."""
    n_states = pooled.shape[1]
    kernels, drawn = np.empty((n_states, n_atoms)), np.empty(n_states)
    for atom in range(n_atoms):
        for state in range(n_states):
            drawn[state] = alpha + (pooled[atom, state] if atom < len(pooled) else 0)
        draw_dirichlet(drawn, generator)
        for state in range(n_states):
            kernels[state, atom] = drawn[state]
    return kernels


@helper
def draw_memberships(
    class_counts: IntArray, size: int, gamma: float, generator: np.random.Generator
) -> FloatArray:
    """Step 4 for one predictor: (levels, classes), each level from Dirichlet(gamma + its rows in each class)."""
    memberships = np.ones((len(class_counts), size))
    if size > 1:
        for level in range(len(class_counts)):
            for h in range(size):
                memberships[level, h] = gamma + class_counts[level, h]
            draw_dirichlet(memberships[level], generator)
    return memberships


@helper
def slice_core(
    cells: Cells, sizes: IntArray, j: int, weights: FloatArray, generator: np.random.Generator
) -> Slices:
    """The occupied slices along predictor j. Each empty cell in them gets an atom, drawn with these `weights`."""
    place, size = core_size(sizes, j), sizes[j]
    occupied, count = np.empty(len(cells.keys), np.int64), 0
    slice_keys, classes = np.empty(len(occupied), np.int64), np.empty(len(occupied), np.int64)
    for cell in range(len(occupied)):
        if cells.atoms[cell] >= 0:
            from_j = cells.keys[cell] // place  # the digits from j upwards
            above_j = from_j // size
            occupied[count], classes[count] = cell, from_j - above_j * size
            # Remove digit j from the key, by moving the higher digits down one place.
            slice_keys[count] = cells.keys[cell] + (above_j - from_j) * place
            count += 1
    # Number the distinct slices from 0. `firsts` has one entry for each.
    numbers, firsts = number_keys(slice_keys[:count], core_size(sizes, len(sizes)) // size)
    of_cell, keys = np.zeros(len(occupied), np.int64), np.empty(len(firsts), np.int64)
    atoms = np.empty((len(firsts), size), np.int64)
    atoms[:] = -1
    for i in range(count):
        of_cell[occupied[i]], keys[numbers[i]] = numbers[i], slice_keys[i]
        atoms[numbers[i], classes[i]] = cells.atoms[occupied[i]]
    for index in range(len(atoms)):
        for h in range(size):
            if atoms[index, h] < 0:
                atoms[index, h] = draw_index(weights, generator.random())
    return Slices(of_cell, keys, atoms)


@helper
def _allocate_by_table(
    of_row: Indices,
    slices: Slices,
    column: ByteArray,
    y: ByteArray,
    memberships: FloatArray,
    kernels: FloatArray,
    generator: np.random.Generator,
) -> Indices:
    """The class of each row, where many rows share a slice, a level and a state, and so have one distribution.

    Each such distribution is worked out once, as whole-number thresholds. A row's class is then the number of
    thresholds that its random number reaches.
    """
    of_cell, _, atoms = slices
    (n_levels, size), n_states, cumulative = memberships.shape, len(kernels), np.empty(_TABLED_CLASSES)
    thresholds = np.empty(_TABLED_CLASSES * len(atoms) * n_levels * n_states, np.uint32)
    for index in range(len(atoms)):
        for level in range(n_levels):
            for state in range(n_states):
                total, first = 0.0, _TABLED_CLASSES * ((index * n_levels + level) * n_states + state)
                for h in range(_TABLED_CLASSES):
                    if h < size:
                        total += memberships[level, h] * kernels[state, np.uint64(atoms[index, h])]
                    cumulative[h] = total
                for h in range(_TABLED_CLASSES):
                    thresholds[np.uint64(first + h)] = np.int32(cumulative[h] / total * _RESOLUTION + 0.5)
    # One uniform number serves two rows. Each row's random number is later overwritten by its class.
    draws = np.empty(len(y) + 1, np.uint32)
    for pair in range(len(draws) // 2):
        bits = int(generator.random() * _RESOLUTION * _RESOLUTION)
        draws[2 * pair], draws[2 * pair + 1] = bits // _RESOLUTION, bits % _RESOLUTION
    for t in range(len(y)):
        first = _TABLED_CLASSES * (
            (of_cell[of_row[t]] * n_levels + np.int64(column[t])) * n_states + np.int64(y[t])
        )
        chosen = 0
        for h in range(_TABLED_CLASSES - 1):  # counted without a branch, which would be mispredicted
            chosen += thresholds[np.uint64(first + h)] <= draws[t]
        draws[t] = chosen
    return draws


@helper
def draw_allocations(
    of_row: Indices,
    slices: Slices,
    place: int,
    column: ByteArray,
    y: ByteArray,
    memberships: FloatArray,
    kernels: FloatArray,
    class_counts: IntArray,
    generator: np.random.Generator,
) -> Cells:
    """Step 5 for one predictor, whose levels are `column` and whose digit has the value `place`.

    A row takes class h in proportion to its level's membership of h, times the probability of its state under the
    kernel of class h in its slice. Returns the new cells, and overwrites `of_row` and `class_counts`.
    """
    of_cell, slice_keys, slice_atoms = slices
    size = memberships.shape[1]
    keys, atoms = np.empty(slice_atoms.size, np.int64), np.empty(slice_atoms.size, np.int64)
    if size <= _TABLED_CLASSES and len(slice_keys) * len(memberships) * len(kernels) <= len(y):
        classes = _allocate_by_table(of_row, slices, column, y, memberships, kernels, generator)
    else:
        classes, cumulative = np.empty(len(y), np.uint32), np.empty(size)
        for t in range(len(y)):
            own_slice, total, chosen = np.uint64(of_cell[of_row[t]]), 0.0, 0
            for h in range(size):
                total += memberships[column[t], h] * kernels[y[t], np.uint64(slice_atoms[own_slice, h])]
                cumulative[h] = total
            total *= generator.random()
            for h in range(size - 1):
                chosen += cumulative[h] <= total
            classes[t] = chosen
    # The new cell of class h in slice s has the number s * size + h.
    # Stores to scattered places stall the loads after them, so they get a loop of their own.
    for t in range(len(y)):
        of_row[t] = of_cell[of_row[t]] * size + np.int64(classes[t])
    class_counts[:] = 0
    atoms[:] = -1
    for t in range(len(y)):
        cell, level, drawn = of_row[t], column[t], classes[t]
        class_counts[level, drawn] += 1
        atoms[cell] = 0  # marks it as occupied
    for index in range(len(slice_keys)):
        # Put a digit of 0 into the slice's key, by moving the higher digits up one place.
        first_key = slice_keys[index] + slice_keys[index] // place * place * (size - 1)
        for h in range(size):
            keys[index * size + h] = first_key + h * place
            if atoms[index * size + h] == 0:
                atoms[index * size + h] = slice_atoms[index, h]
    return Cells(of_row, keys, atoms)


@vector_helper
def draw_sizes(
    keys: IntArray,
    sizes: IntArray,
    class_counts: IntArray,
    hazards: FloatArray,
    generator: np.random.Generator,
) -> None:
    """Step 6: draw each k_j in place, from its highest occupied class upwards, and rewrite the `keys` in the new radix.

    `hazards[j, k]` is the posterior probability of k classes, given that there are at least k. So the size goes up
    until a draw stops it. A size is refused if it would make more cells than a key can number.
    """
    for j in range(len(sizes)):
        size, old_size = 1, sizes[j]
        for level in range(class_counts.shape[1]):
            for h in range(size, old_size):
                if class_counts[j, level, h] > 0:
                    size = h + 1
        while generator.random() >= hazards[j, size]:
            size += 1
        if size != old_size and core_size(sizes, len(sizes)) / old_size * size < LARGEST_CORE:
            place, sizes[j] = core_size(sizes, j), size
            for cell in range(len(keys)):
                # The digits above j had the place value place * old_size, and now have place * size.
                keys[cell] += keys[cell] // (place * old_size) * place * (size - old_size)
