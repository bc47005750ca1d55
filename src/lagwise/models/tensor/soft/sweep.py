"""One sweep of the soft-clustering sampler, which `SoftSampler` runs by calling `run_soft`.

The model is that of Sarkar and Dunson, "Bayesian Nonparametric Modeling of Higher Order Markov Chains". Each row is
allocated to one class of each predictor, with probabilities (memberships) that depend on its level. A predictor's
size is its number of classes. A row's classes make its cell, and a slice is the cells that agree in all predictors
but one. Each cell takes an atom of a Dirichlet process, and the atom's kernel is its distribution of the next state.

A sweep has six Gibbs steps. They draw (1) each cell's atom, (2) the atoms' weights, (3) their kernels, then for each
predictor (4) its memberships and (5) its rows' classes, and last (6) the sizes.

Between steps 4 and 5 come two Metropolis-Hastings moves, which `jump` makes between two models, its `JumpEnd`s. One
predictor tries the birth or death of a class. And in a swap, a predictor with one class tries to take the place of
one with several.

`work` is a rough count of inner loop steps, which limits an automatic run. Its factors only weigh one kind of loop
against another.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import LARGEST_CORE, ByteArray
from lagwise.models.tensor.random_choices import draw_index
from lagwise.models.tensor.soft.gibbs_steps import (
    Atoms,
    Cells,
    Slices,
    core_size,
    count_states,
    draw_allocations,
    draw_cell_atoms,
    draw_kernels,
    draw_memberships,
    draw_sizes,
    draw_weights,
    slice_core,
)
from lagwise.models.tensor.soft.metropolis_moves import JumpEnd, group_rows, jump
from lagwise.numerics.jit import helper, kernel, vector_helper


class SoftProblem(NamedTuple):
    """What stays fixed during a call of `run_soft`."""

    levels: ByteArray  # (predictors, rows). A row is repeated as often as its weight says
    y: ByteArray
    n_levels: IntArray
    n_states: int
    log_sizes: FloatArray  # (predictors, sizes): the log prior of each size
    alpha: float  # the Dirichlet parameter of the kernels' prior
    gamma: FloatArray  # and that of each predictor's memberships
    concentration: float  # of the Dirichlet process
    hazards: FloatArray  # (predictors, sizes): the posterior probability of a size, given at least that size
    logs: (
        FloatArray  # three rows: ln Gamma(alpha + n), ln Gamma(states * alpha + n) and ln n, for each count n
    )
    level_counts: FloatArray  # (predictors, levels + 1)
    move_probabilities: FloatArray  # the probability that an extra move picks each predictor
    effort: float  # scales the number of tries of the extra moves. With 0, only the six Gibbs steps run


class SoftState(NamedTuple):
    """One chain."""

    cells: Cells  # each row's cell (`of_row`), and each cell's key and atom. An empty cell has the atom -1
    sizes: IntArray  # these count empty classes too
    class_counts: IntArray  # (predictors, levels + 1, classes): the rows allocated to each class
    work: FloatArray  # one number


@helper
def _record(
    state: SoftState, counts: IntArray, logs: FloatArray, classes: ByteArray, statistics: FloatArray
) -> None:
    """Write each predictor's number of occupied classes to `classes`, and two numbers to `statistics`.

    The first is the log-likelihood given the rows' classes: the sum of the log Dirichlet-multinomial probabilities
    of the `counts` (cells, states), as if each cell had a kernel of its own. The second is the number of atoms in
    use.
    """
    cells, sizes, class_counts, _ = state
    for j in range(len(sizes)):
        classes[j] = 0
        for h in range(sizes[j]):
            n_rows = 0
            for level in range(class_counts.shape[1]):
                n_rows += class_counts[j, level, h]
            if n_rows > 0:
                classes[j] += 1
    highest = 0
    for atom in cells.atoms:
        highest = max(highest, atom)
    seen, loglik, n_atoms = np.zeros(highest + 1, np.int64), 0.0, 0
    for cell in range(len(counts)):
        atom = cells.atoms[cell]
        if atom >= 0:
            total = 0
            for count in counts[cell]:
                loglik += logs[0, count] - logs[0, 0]
                total += count
            loglik -= logs[1, total] - logs[1, 0]
            if not seen[atom]:
                seen[atom] = 1
                n_atoms += 1
    statistics[0], statistics[1] = loglik, n_atoms


@vector_helper
def _pool_classes(class_counts: IntArray) -> None:
    """Move all rows of one predictor into its first class."""
    for level in range(len(class_counts)):
        for h in range(1, class_counts.shape[1]):
            class_counts[level, 0] += class_counts[level, h]
            class_counts[level, h] = 0


@vector_helper
def _log_birth_weight(log_sizes: FloatArray, size: int, n_levels: int) -> float:
    """The log of the prior of `size` times the probability of proposing a given one of birth and death from it.

    Where both are possible, each is tried half the time.
    """
    return log_sizes[size] - (math.log(2) if 1 < size < n_levels else 0.0)


@kernel
def run_soft(
    problem: SoftProblem,
    state: SoftState,
    generator: np.random.Generator,
    slots: IntArray,
    classes: ByteArray,
    statistics: FloatArray,
) -> Cells:
    """Run one sweep for each entry of `slots`, and `_record` it in that row of the last two arrays, unless it is -1.

    Returns the new cells. The rest of the state changes in place.
    """
    cells, sizes, class_counts, work = state
    levels, y, n_levels, n_states, log_sizes, alpha, gamma, concentration = problem[:8]
    hazards, logs, level_counts, move_probabilities, effort = problem[8:]
    n_predictors, counts = len(sizes), count_states(cells, y, n_states)
    for slot in slots:
        # Steps 1 to 3. `members` is each atom's number of cells, and `pooled` its counts of the states.
        members, pooled = draw_cell_atoms(cells.atoms, counts, concentration, logs, generator)
        weights = draw_weights(members, concentration, generator)
        atoms = Atoms(weights, draw_kernels(pooled, len(weights), alpha, generator))
        work[0] += len(y) + (counts.size + 6 * len(counts)) * len(members) + 60 * atoms.kernels.size

        # Each predictor has a turn at steps 4 and 5. The swap takes one more turn.
        to_resize = draw_index(move_probabilities, generator.random()) if effort > 0 else -1
        for turn in range(n_predictors + 1 if effort > 0 else n_predictors):
            is_swap, j, other = turn == n_predictors, turn, turn
            if is_swap:  # j must be included, and `other` must be j itself or else not included
                j = draw_index(move_probabilities, generator.random())
                other = draw_index(move_probabilities, generator.random())
                if sizes[j] == 1:
                    j, other = other, j
                if (sizes[other] > 1 and other != j) or not 1 < sizes[j] <= n_levels[other]:
                    continue
            size, jumps = sizes[j], is_swap or (j == to_resize and n_levels[j] > 1)
            if size == 1 and not jumps:
                continue
            memberships = draw_memberships(class_counts[j, : n_levels[j] + 1], size, gamma[j], generator)
            # Each cell's slice, each slice's key, and the (slices, classes) atoms along predictor j.
            of_cell, keys, slice_atoms = slice_core(cells, sizes, j, weights, generator)

            # `core_size` is the number of cells. A birth at most doubles it, and the keys must still fit.
            if jumps and 2.0 * core_size(sizes, n_predictors) < LARGEST_CORE:
                groups = group_rows(
                    cells.of_row, of_cell, levels[j], y, (len(keys), n_levels[j] + 1, n_states)
                )
                new_groups, new_size = groups, size
                if is_swap:
                    shape = len(keys), n_levels[other] + 1, n_states
                    new_groups = group_rows(cells.of_row, of_cell, levels[other], y, shape)
                    log_weight = log_sizes[j, size] + log_sizes[other, 1]
                    new_log_weight = log_sizes[other, size] + log_sizes[j, 1]
                else:
                    is_birth = size == 1 or (size < n_levels[j] and generator.random() < 0.5)
                    new_size = size + 1 if is_birth else size - 1
                    log_weight = _log_birth_weight(log_sizes[j], size, n_levels[j])
                    new_log_weight = _log_birth_weight(log_sizes[j], new_size, n_levels[j])
                start = JumpEnd(groups, level_counts[j, : n_levels[j] + 1], gamma[j], size, log_weight)
                new_counts = level_counts[other, : n_levels[other] + 1]
                end = JumpEnd(new_groups, new_counts, gamma[other], new_size, new_log_weight)
                # `crossed` says whether the chain ends at the other model. `spent` is 0 if nothing was tried.
                crossed, memberships, slice_atoms, spent = jump(
                    start, end, memberships, slice_atoms, atoms, effort, generator
                )
                work[0] += 5 * len(y) + spent
                if is_swap and spent == 0:
                    continue
                if is_swap and crossed:
                    _pool_classes(class_counts[j])
                    sizes[j], j = 1, other

            if size == memberships.shape[1] == 1:  # no row can move, but the atoms may have changed
                for cell in range(len(of_cell)):
                    if cells.atoms[cell] >= 0:
                        cells.atoms[cell] = slice_atoms[of_cell[cell], 0]
                continue
            # `place` is the place value of this predictor's digit in a cell's key.
            sizes[j], place, slices = (
                memberships.shape[1],
                core_size(sizes, j),
                Slices(of_cell, keys, slice_atoms),
            )
            cells = draw_allocations(
                cells.of_row,
                slices,
                place,
                levels[j],
                y,
                memberships,
                atoms.kernels,
                class_counts[j],
                generator,
            )
            work[0] += len(y) * (2 + sizes[j]) + 30 * slice_atoms.size + 50 * memberships.size + 1000

        draw_sizes(cells.keys, sizes, class_counts, hazards, generator)
        counts = count_states(cells, y, n_states)
        if slot >= 0:
            _record(
                SoftState(cells, sizes, class_counts, work), counts, logs, classes[slot], statistics[slot]
            )
    return cells
