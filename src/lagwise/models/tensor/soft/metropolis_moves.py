"""Soft clustering: Metropolis-Hastings moves that keep the posterior and change the lags freely.

Step 6 can drop a class only once step 5 has emptied it row by row. These moves sum out one predictor's
allocations, and the atoms of up to two of its classes in every slice. A class or a whole lag then comes or goes at
once, and what was summed out is drawn again.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import ByteArray, accepts, choose, renumber
from lagwise.models.tensor.soft.gibbs_steps import Atoms, Indices
from lagwise.models.tensor.soft.proposals import (
    draw_sharpened,
    log_sharpened,
    with_new_class,
    without_last_class,
)
from lagwise.numerics.jit import helper, vector_helper
from lagwise.numerics.vector_math import vector_exp, vector_log

_MOST_TRIES = 16
_LARGEST_SUM = 20_000_000  # terms held in memory


class Groups(NamedTuple):
    """Rows that share a slice, a level and a state."""

    slices: IntArray
    levels: IntArray
    states: IntArray
    counts: FloatArray


class Side(NamedTuple):
    """One of the two models between which a move goes."""

    groups: Groups
    rows: FloatArray  # at each level
    gamma: float
    size: int
    log_weight: float  # its prior, times the chance that this move is chosen from it


@helper
def group_rows(
    of_row: Indices, slice_of: IntArray, column: ByteArray, y: ByteArray, shape: tuple[int, int, int]
) -> Groups:
    """`shape` is the number of slices, of levels and of states."""
    n_slices, n_levels, n_states = shape
    keys = np.empty(len(y), np.int64)
    for t in range(len(y)):
        keys[t] = (slice_of[of_row[t]] * n_levels + column[t]) * n_states + y[t]
    numbers, firsts = renumber(keys, n_slices * n_levels * n_states)
    fields, counts = np.empty((3, len(firsts)), np.int64), np.zeros(len(firsts))
    for t in range(len(y)):
        counts[np.uint64(numbers[t])] += 1
    for group in range(len(firsts)):
        t = firsts[group]
        fields[0, group], fields[1, group], fields[2, group] = slice_of[of_row[t]], column[t], y[t]
    return Groups(fields[0], fields[1], fields[2], counts)


@helper
def shuffle_classes(memberships: FloatArray, labels: IntArray, generator: np.random.Generator) -> None:
    """The posterior is symmetric in the classes, so a move may single out the last ones."""
    for one in range(1, memberships.shape[1]):
        other = int(generator.random() * (one + 1))
        for level in range(len(memberships)):
            memberships[level, one], memberships[level, other] = (
                memberships[level, other],
                memberships[level, one],
            )
        for index in range(len(labels)):
            labels[index, one], labels[index, other] = labels[index, other], labels[index, one]


@helper
def list_choices(atoms: Atoms, heavy: IntArray, paired: bool) -> FloatArray:
    """A column for each heavy atom, or each pair of them: the first's kernel, the second's, and the log prior."""
    weights, kernels = atoms
    n_states, n_seconds = len(kernels), len(heavy) if paired else 1
    choices = np.empty((2 * n_states + 1, len(heavy) * n_seconds))
    for first in range(len(heavy)):
        for second in range(n_seconds):
            choice = first * n_seconds + second
            for state in range(n_states):
                choices[state, choice] = kernels[state, heavy[first]]
                choices[n_states + state, choice] = kernels[state, heavy[second]]
            choices[-1, choice] = vector_log(
                weights[heavy[first]] * (weights[heavy[second]] if paired else 1.0)
            )
    return choices


@vector_helper
def weigh_choices(
    groups: Groups,
    memberships: FloatArray,
    fixed: tuple[IntArray, int, FloatArray],
    choices: FloatArray,
    terms: FloatArray,
    logs: FloatArray,
) -> float:
    """The log-likelihood (4), summed over the choices of atoms for the last one or two classes in each slice.

    `fixed` is the labels, how many classes keep theirs, and the kernels. Fills `logs`, (slices, choices), with the
    log posterior of each choice. `terms` is scratch space.
    """
    (slices, levels, states, counts), (labels, n_fixed, kernels) = groups, fixed
    n_states, n_choices, paired = len(kernels), choices.shape[1], memberships.shape[1] - n_fixed == 2
    for index in range(len(logs)):
        for choice in range(n_choices):
            logs[index, choice] = choices[2 * n_states, choice]
    for line in range(len(terms)):
        terms[line, 0] = 1.0  # no log-probability: marks a line as not yet worked out
    for group in range(len(counts)):
        index, level, state, count = slices[group], levels[group], states[group], counts[group]
        line = level * n_states + state
        if n_fixed or terms[line, 0] == 1.0:  # with no fixed class, one line serves every slice
            base, first, second = 0.0, memberships[level, n_fixed], paired * memberships[level, -1]
            for label in range(n_fixed):
                base += memberships[level, label] * kernels[state, labels[index, label]]
            for choice in range(n_choices):
                law = base + first * choices[state, choice] + second * choices[n_states + state, choice]
                terms[line, choice] = vector_log(law)
        for choice in range(n_choices):
            logs[index, choice] += count * terms[line, choice]
    total = 0.0
    for index in range(len(logs)):
        top, mass = -math.inf, 0.0
        for choice in range(n_choices):
            top = max(top, logs[index, choice])
        for choice in range(n_choices):
            mass += vector_exp(logs[index, choice] - top)
        total += top + math.log(mass)
    return total


@helper
def jump(
    held: Side,
    rival: Side,
    memberships: FloatArray,
    labels: IntArray,
    atoms: Atoms,
    effort: float,
    generator: np.random.Generator,
) -> tuple[bool, FloatArray, IntArray, float]:
    """Go back and forth between two models: one with a class more, or another predictor with as many classes.

    Returns whether it ends in `rival`, the memberships, the labels and the work done. The number of tries falls
    with their cost. It is the same from either side, as is the set of atoms that are heavy enough to weigh.
    """
    n_fixed, least = max(held.size, rival.size) - 2, 0.1 / (len(labels) + 4)
    heavy, n_heavy = np.empty(len(atoms.weights), np.int64), 0
    for atom in range(len(heavy)):
        heavy[n_heavy] = atom
        n_heavy += atoms.weights[atom] >= least
    heavy, n_terms = heavy[:n_heavy], (len(held.rows) + len(rival.rows)) * len(atoms.kernels)
    n_groups = (len(held.groups.counts) + len(rival.groups.counts)) / 2
    cost = 1000 + n_heavy**2 * (3 * len(labels) + (3 * n_groups if n_fixed else n_groups / 3 + n_terms))
    tries = int(min(effort / cost**2, _MOST_TRIES) + generator.random())
    if not tries or n_heavy**2 * (len(labels) + n_terms) > _LARGEST_SUM:
        return False, memberships, labels, 0.0
    shuffle_classes(memberships, labels, generator)
    for index in range(len(labels)):
        for label in range(n_fixed, held.size):
            if (
                atoms.weights[labels[index, label]] < least
            ):  # no move leads to such a state, so none may leave it
                shuffle_classes(memberships, labels, generator)
                return False, memberships, labels, 0.0
    choices = list_choices(atoms, heavy, held.size >= rival.size)
    new_choices = list_choices(atoms, heavy, rival.size >= held.size)
    logs, new_logs = np.empty((len(labels), choices.shape[1])), np.empty((len(labels), new_choices.shape[1]))
    fixed, terms, crossed = (labels, n_fixed, atoms.kernels), np.empty((n_terms, n_heavy**2)), False
    likelihood = weigh_choices(held.groups, memberships, fixed, choices, terms, logs)
    for _ in range(tries):
        if rival.size > held.size:
            proposed, log_reverse = with_new_class(memberships, held.gamma, held.rows, generator)
        elif rival.size < held.size:
            proposed, log_reverse = without_last_class(memberships, held.gamma, held.rows)
        else:
            proposed = np.empty((len(rival.rows), rival.size))
            draw_sharpened(proposed, rival.gamma, rival.gamma, rival.rows, generator)
            log_reverse = log_sharpened(memberships, held.gamma, held.gamma, held.rows)
            log_reverse -= log_sharpened(proposed, rival.gamma, rival.gamma, rival.rows)
        new_likelihood = weigh_choices(rival.groups, proposed, fixed, new_choices, terms, new_logs)
        log_ratio = new_likelihood + rival.log_weight - likelihood - held.log_weight
        if accepts(log_ratio, log_reverse, generator.random()):
            memberships, likelihood, crossed = proposed, new_likelihood, not crossed
            held, choices, logs, rival, new_choices, new_logs = (
                rival,
                new_choices,
                new_logs,
                held,
                choices,
                logs,
            )
    drawn = np.empty((len(labels), held.size), np.int64)
    for index in range(len(labels)):
        choice = choose(logs[index], logs.shape[1], generator.random())
        for label in range(n_fixed):
            drawn[index, label] = labels[index, label]
        drawn[index, n_fixed], drawn[index, -1] = heavy[choice // n_heavy], heavy[choice % n_heavy]
    shuffle_classes(memberships, drawn, generator)
    return crossed, memberships, drawn, (tries + 1.5) * cost
