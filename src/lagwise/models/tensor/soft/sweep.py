"""Soft clustering: the order of steps and moves in a sweep."""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import LARGEST_CORE, ByteArray
from lagwise.models.tensor.soft.gibbs_steps import (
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
from lagwise.models.tensor.soft.metropolis_moves import Side, group_rows, jump
from lagwise.numerics.jit import helper, kernel, vector_helper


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
    level_counts: FloatArray
    attention: FloatArray  # the probability that a move picks each predictor
    effort: float  # see `jump`; 0 leaves the paper's six steps alone


class SoftState(NamedTuple):
    cells: Cells
    sizes: IntArray  # k
    tallies: IntArray  # (predictors, levels + 1, classes): n_{j,w}(h)
    work: FloatArray  # one number: roughly the inner steps taken so far


@helper
def _record(
    state: SoftState, counts: IntArray, logs: FloatArray, classes: ByteArray, figures: FloatArray
) -> None:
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
    most = 0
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


@vector_helper
def _pool_classes(tally: IntArray) -> None:
    for level in range(len(tally)):
        for label in range(1, tally.shape[1]):
            tally[level, 0] += tally[level, label]
            tally[level, label] = 0


@vector_helper
def _log_weight(log_sizes: FloatArray, size: int, most: int) -> float:
    """For a birth or death. Where both are possible, each is tried half the time."""
    return log_sizes[size] - (math.log(2) if 1 < size < most else 0.0)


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
    y, n_levels, concentration = problem.y, problem.n_levels, problem.concentration
    levels, log_sizes, gamma, attention = problem.levels, problem.log_sizes, problem.gamma, problem.attention
    counts = count_states(cells, y, problem.n_states)
    for slot in slots:
        members, pooled = draw_labels(cells.atoms, counts, concentration, problem.logs, generator)
        weights = draw_weights(members, concentration, generator)
        atoms = Atoms(weights, draw_kernels(pooled, len(weights), problem.alpha, generator))
        work[0] += len(y) + (counts.size + 6 * len(counts)) * len(members) + 60 * atoms.kernels.size
        focus = pick(attention, generator.random()) if problem.effort else -1
        # Steps 4 and 5 for each predictor, with births or deaths for one. A swap takes an extra turn.
        for turn in range(len(sizes) + (focus >= 0)):
            j = other = turn
            swaps = turn == len(sizes)
            if swaps:
                j, other = pick(attention, generator.random()), pick(attention, generator.random())
                if sizes[j] == 1:
                    j, other = other, j
                if (sizes[other] > 1 and other != j) or not 1 < sizes[j] <= n_levels[other]:
                    continue
            size, jumps = sizes[j], swaps or (j == focus and n_levels[j] > 1)
            if size == 1 and not jumps:
                continue
            memberships = draw_memberships(tallies[j, : n_levels[j] + 1], size, gamma[j], generator)
            of_cell, keys, labels = slice_core(cells, sizes, j, weights, generator)
            if jumps and 2.0 * core_size(sizes, len(sizes)) < LARGEST_CORE:
                groups = group_rows(
                    cells.of_row, of_cell, levels[j], y, (len(keys), n_levels[j] + 1, problem.n_states)
                )
                theirs, new_size = groups, size
                if swaps:
                    shape = len(keys), n_levels[other] + 1, problem.n_states
                    theirs = group_rows(cells.of_row, of_cell, levels[other], y, shape)
                    weight = log_sizes[j, size] + log_sizes[other, 1]
                    new_weight = log_sizes[other, size] + log_sizes[j, 1]
                else:
                    new_size += 1 if size == 1 or (size < n_levels[j] and generator.random() < 0.5) else -1
                    weight = _log_weight(log_sizes[j], size, n_levels[j])
                    new_weight = _log_weight(log_sizes[j], new_size, n_levels[j])
                held = Side(groups, problem.level_counts[j, : n_levels[j] + 1], gamma[j], size, weight)
                rows = problem.level_counts[other, : n_levels[other] + 1]
                rival = Side(theirs, rows, gamma[other], new_size, new_weight)
                crossed, memberships, labels, spent = jump(
                    held, rival, memberships, labels, atoms, problem.effort, generator
                )
                work[0] += 5 * len(y) + spent
                if swaps and not spent:
                    continue
                if swaps and crossed:
                    _pool_classes(tallies[j])
                    sizes[j], j = 1, other
            if size == memberships.shape[1] == 1:  # no row can move, but atoms may have changed
                for cell in range(len(of_cell)):
                    if cells.atoms[cell] >= 0:
                        cells.atoms[cell] = labels[of_cell[cell], 0]
                continue
            sizes[j], place, slices = memberships.shape[1], core_size(sizes, j), Slices(of_cell, keys, labels)
            cells = draw_classes(
                cells.of_row, slices, place, levels[j], y, memberships, atoms.kernels, tallies[j], generator
            )
            work[0] += len(y) * (2 + sizes[j]) + 30 * labels.size + 50 * memberships.size + 1000
        draw_sizes(cells.keys, sizes, tallies, problem.hazards, generator)
        counts = count_states(cells, y, problem.n_states)
        if slot >= 0:
            _record(
                SoftState(cells, sizes, tallies, work), counts, problem.logs, classes[slot], figures[slot]
            )
    return cells
