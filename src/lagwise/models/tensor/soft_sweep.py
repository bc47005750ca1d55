"""Soft clustering: the order of steps and moves in a sweep."""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.cells import LARGEST_CORE, ByteArray, accepts
from lagwise.models.tensor.soft_moves import (
    birth_or_death,
    group_rows,
    handed_over,
    log_likelihoods,
    refresh_memberships,
)
from lagwise.models.tensor.soft_steps import (
    Atoms,
    Cells,
    Slices,
    core_size,
    count_states,
    draw_classes,
    draw_kernels,
    draw_labels,
    draw_memberships,
    draw_sizes,
    draw_weights,
    pick,
    slice_core,
)
from lagwise.numerics.jit import kernel


class SoftProblem(NamedTuple):
    levels: ByteArray  # (predictors, rows); each row counts once
    y: ByteArray
    n_levels: IntArray
    n_states: int
    log_sizes: FloatArray
    hazards: FloatArray  # see `draw_sizes`
    logs: FloatArray  # see `draw_labels`
    alpha: float
    gamma: FloatArray
    concentration: float
    attention: FloatArray  # the probability that a move picks each predictor
    tries: int  # births and deaths per sweep; 0 leaves the paper's six steps alone


class SoftState(NamedTuple):
    cells: Cells
    sizes: IntArray  # k
    tallies: IntArray  # (predictors, levels + 1, classes): n_{j,w}(h)
    work: FloatArray  # one number: roughly the inner steps taken so far


@kernel
def _shape(n_slices: int, n_levels: int, n_states: int) -> IntArray:
    shape = np.empty(3, np.int64)
    shape[0], shape[1], shape[2] = n_slices, n_levels + 1, n_states
    return shape


@kernel
def update_predictor(
    problem: SoftProblem,
    state: SoftState,
    atoms: Atoms,
    j: int,
    tries: int,
    partner: int,
    generator: np.random.Generator,
) -> Cells:
    """Steps 4 and 5, with moves between them: `tries` births or deaths, or a swap if `partner` is not j."""
    cells, sizes, tallies, work = state
    n_levels, gamma, y = problem.n_levels[j], problem.gamma[j], problem.y
    memberships = draw_memberships(tallies[j, : n_levels + 1], sizes[j], gamma, generator)
    of_cell, keys, labels = slice_core(cells, sizes, j, atoms.weights, generator)
    if tries or partner != j:
        shape = _shape(len(keys), n_levels, problem.n_states)
        groups = group_rows(cells.of_row, of_cell, problem.levels[j], y, shape)
        work[0] += 4 * len(y) + (tries + 2) * (12 * len(groups.counts) + 100 * labels.size + 100 * len(keys))
        if partner != j:
            offered = handed_over(memberships, generator)
            theirs = group_rows(cells.of_row, of_cell, problem.levels[partner], y, shape)
            log_sizes, size = problem.log_sizes, sizes[j]
            log_ratio = (
                log_sizes[partner, size] + log_sizes[j, 1] - log_sizes[partner, 1] - log_sizes[j, size]
            )
            log_ratio += log_likelihoods(theirs, offered, labels, atoms.kernels)[-1]
            log_ratio -= log_likelihoods(groups, memberships, labels, atoms.kernels)[-1]
            if not accepts(log_ratio, 0.0, generator.random()):
                return cells
            for level in range(n_levels + 1):
                for label in range(1, size):
                    tallies[j, level, 0] += tallies[j, level, label]
                    tallies[j, level, label] = 0
            sizes[j] = 1
            j, memberships = partner, offered
        else:
            if sizes[j] > 1:
                refresh_memberships(groups, memberships, labels, atoms.kernels, gamma, generator)
            if core_size(sizes, len(sizes)) * (1.0 + tries) < LARGEST_CORE:
                memberships, labels = birth_or_death(
                    groups, memberships, labels, atoms, problem.log_sizes[j], gamma, tries, generator
                )
    if (
        sizes[j] == 1 and memberships.shape[1] == 1
    ):  # no row can move, though the moves may have changed atoms
        for cell in range(len(of_cell)):
            if cells.atoms[cell] >= 0:
                cells.atoms[cell] = labels[of_cell[cell], 0]
        return cells
    sizes[j] = memberships.shape[1]
    work[0] += len(y) * (4 + sizes[j]) + 30 * labels.size + 50 * memberships.size + 1000
    slices, place = Slices(of_cell, keys, labels), core_size(sizes, j)
    return draw_classes(
        cells.of_row, slices, place, problem.levels[j], y, memberships, atoms.kernels, tallies[j], generator
    )


@kernel
def _record(problem: SoftProblem, state: SoftState, classes: ByteArray, figures: FloatArray) -> None:
    """The occupied classes, ln p(y | z) as in (S.1), and the number of distinct kernels."""
    cells, sizes, tallies, _ = state
    for j in range(len(sizes)):
        occupied = 0
        for label in range(sizes[j]):
            rows = 0
            for level in range(tallies.shape[1]):
                rows += tallies[j, level, label]
            occupied += rows > 0
        classes[j] = occupied
    counts, logs, most = count_states(cells, problem.y, problem.n_states), problem.logs, 0
    for atom in cells.atoms:
        most = max(most, atom)
    seen = np.zeros(most + 1, np.int64)
    figures[:] = 0.0
    for cell in range(len(counts)):
        if cells.atoms[cell] >= 0:
            total = 0
            for count in counts[cell]:
                figures[0] += logs[0, count] - logs[0, 0]
                total += count
            figures[0] -= logs[1, total] - logs[1, 0]
            figures[1] += 1 - seen[cells.atoms[cell]]
            seen[cells.atoms[cell]] = 1


@kernel
def run_soft(
    problem: SoftProblem,
    state: SoftState,
    generator: np.random.Generator,
    slots: IntArray,
    classes: ByteArray,
    figures: FloatArray,
) -> Cells:
    """One sweep per entry of `slots`, which is where to record it, or -1. Returns the new cells."""
    cells, sizes, tallies, work = state
    n_levels, concentration = problem.n_levels, problem.concentration
    for slot in slots:
        counts = count_states(cells, problem.y, problem.n_states)
        members, pooled = draw_labels(cells.atoms, counts, concentration, problem.logs, generator)
        weights = draw_weights(members, concentration, generator)
        atoms = Atoms(weights, draw_kernels(pooled, len(weights), problem.alpha, generator))
        work[0] += len(problem.y) + (counts.size + 6 * len(counts)) * len(members) + 60 * atoms.kernels.size
        focus = pick(problem.attention, generator.random())
        partner = pick(problem.attention, generator.random())
        # The swap comes last and has its own two predictors: its reverse is the same move the other way round.
        for turn in range(len(sizes) + 1):
            if turn < len(sizes):
                j = other = turn
                tries = problem.tries if j == focus and n_levels[j] > 1 else 0
                wanted = sizes[j] > 1 or tries > 0
            else:
                j, other, tries = pick(problem.attention, generator.random()), partner, 0
                alike = n_levels[j] == n_levels[other] and problem.gamma[j] == problem.gamma[other]
                wanted = problem.tries > 0 and alike and sizes[j] > 1 and sizes[other] == 1
            if wanted:
                state = SoftState(cells, sizes, tallies, work)
                cells = update_predictor(problem, state, atoms, j, tries, other, generator)
        draw_sizes(cells.keys, sizes, tallies, problem.hazards, generator)
        if slot >= 0:
            _record(problem, SoftState(cells, sizes, tallies, work), classes[slot], figures[slot])
    return cells
