"""Metropolis-Hastings moves for soft clustering, which add or drop a class, or put one lag in the place of another.

The Gibbs sampler can drop a class only once it has been emptied row by row, so its chains seldom change their
lags. These moves sum out one predictor's allocations, and the atoms of its last one or two classes in every slice.
A class or a whole lag can then come or go at once. Afterwards the atoms are drawn again here, and the allocations
by the Gibbs sampler. `sweep.run_soft` calls `group_rows` and `jump`.

Only *heavy* atoms are summed over, to keep the sums short. A move is refused if a class that it would sum out has a
light atom, as no move could lead back there.

A predictor has `size` classes, and each row is allocated to one, with the probabilities `memberships[level]`. A cell
is one class of each predictor, and a slice is the cells that agree in all predictors but the one being moved. Each
cell takes an atom of a Dirichlet process, with the probabilities `atoms.weights`, and `slice_atoms[slice, h]` is the
atom of class h in a slice. `atoms.kernels[state, atom]` is an atom's distribution of the next state. With its
allocation summed out, a row has the likelihood

    sum over classes h of memberships[level, h] * kernels[state, slice_atoms[slice, h]].
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.occupied_cells import ByteArray, number_keys
from lagwise.models.tensor.random_choices import accepts, draw_from_logs
from lagwise.models.tensor.soft.gibbs_steps import Atoms, Indices
from lagwise.models.tensor.soft.proposals import (
    draw_sharpened,
    log_sharpened,
    with_new_class,
    without_last_class,
)
from lagwise.numerics.jit import helper, vector_helper
from lagwise.numerics.vector_math import vector_exp, vector_log

_MOST_TRIES = 16  # in one call. Any number keeps the posterior
_LARGEST_SUM = 20_000_000  # terms held in memory: 160 MB
_NOT_YET = 1.0  # no log probability is positive, so this marks one that has not been worked out


class RowGroups(NamedTuple):
    """The rows, grouped by their slice, their level of one predictor, and their state."""

    slices: IntArray
    levels: IntArray
    states: IntArray
    counts: FloatArray


class JumpEnd(NamedTuple):
    """One of the two models between which a move goes: a predictor, with a number of classes."""

    groups: RowGroups
    level_counts: FloatArray  # the rows at each level
    gamma: float  # the Dirichlet parameter of the memberships' prior
    size: int
    log_weight: float  # the log of its prior times the probability that this move is chosen from it


@helper
def group_rows(
    of_row: Indices, slice_of_cell: IntArray, column: ByteArray, y: ByteArray, shape: tuple[int, int, int]
) -> RowGroups:
    """Group the rows, whose levels are `column`. `shape` is the number of slices, of levels and of states.

    `of_row` is each row's cell, and `y` its state. `number_keys` numbers the distinct keys, and gives the first row
    of each.
    """
    n_slices, n_levels, n_states = shape
    keys = np.empty(len(y), np.int64)
    for t in range(len(y)):
        keys[t] = (slice_of_cell[of_row[t]] * n_levels + column[t]) * n_states + y[t]
    numbers, firsts = number_keys(keys, n_slices * n_levels * n_states)
    fields, counts = np.empty((3, len(firsts)), np.int64), np.zeros(len(firsts))
    for t in range(len(y)):
        counts[np.uint64(numbers[t])] += 1
    for group in range(len(firsts)):
        t = firsts[group]
        fields[0, group], fields[1, group], fields[2, group] = slice_of_cell[of_row[t]], column[t], y[t]
    return RowGroups(fields[0], fields[1], fields[2], counts)


@helper
def _shuffle_classes(memberships: FloatArray, slice_atoms: IntArray, generator: np.random.Generator) -> None:
    """Put the classes in random order. The posterior is symmetric in them, so a move may then single out the last."""
    for one in range(1, memberships.shape[1]):
        other = int(generator.random() * (one + 1))
        for level in range(len(memberships)):
            membership = memberships[level, one]
            memberships[level, one] = memberships[level, other]
            memberships[level, other] = membership
        for index in range(len(slice_atoms)):
            atom = slice_atoms[index, one]
            slice_atoms[index, one] = slice_atoms[index, other]
            slice_atoms[index, other] = atom


@helper
def _list_choices(atoms: Atoms, heavy: IntArray, paired: bool) -> FloatArray:
    """The *choices* of a heavy atom for the last class, or if `paired` of two for the last two classes.

    Each is a column, which holds the first atom's kernel, then the second's, and last the choice's log prior.
    """
    weights, kernels = atoms
    n_states, n_seconds = len(kernels), len(heavy) if paired else 1
    choices = np.empty((2 * n_states + 1, len(heavy) * n_seconds))
    for first in range(len(heavy)):
        for second in range(n_seconds):
            choice = first * n_seconds + second
            for state in range(n_states):
                choices[state, choice] = kernels[state, heavy[first]]
                choices[n_states + state, choice] = kernels[state, heavy[second]]
            second_weight = weights[heavy[second]] if paired else 1.0
            choices[-1, choice] = vector_log(weights[heavy[first]] * second_weight)
    return choices


@vector_helper
def _weigh_choices(
    groups: RowGroups,
    memberships: FloatArray,
    fixed: tuple[IntArray, int, FloatArray],
    choices: FloatArray,
    terms: FloatArray,
    log_weights: FloatArray,
) -> float:
    """The log-likelihood, with each slice's likelihood averaged over the `choices` by their prior.

    `fixed` is the slices' atoms, the number of first classes that keep theirs, and the kernels. This also fills
    `log_weights` (slices, choices) with each choice's log prior plus log-likelihood. `terms` is scratch space, for the
    log probability of each pair of a level and a state under each choice.
    """
    (slices, levels, states, counts), (slice_atoms, n_fixed, kernels) = groups, fixed
    n_states, n_choices, paired = len(kernels), choices.shape[1], memberships.shape[1] - n_fixed == 2
    for index in range(len(log_weights)):
        for choice in range(n_choices):
            log_weights[index, choice] = choices[2 * n_states, choice]
    for pair in range(len(terms)):
        terms[pair, 0] = _NOT_YET
    for group in range(len(counts)):
        index, level, state, count = slices[group], levels[group], states[group], counts[group]
        pair = level * n_states + state
        # With no fixed class, the terms are the same in every slice.
        if n_fixed > 0 or terms[pair, 0] == _NOT_YET:
            from_fixed, first = 0.0, memberships[level, n_fixed]
            second = memberships[level, -1] if paired else 0.0
            for h in range(n_fixed):
                from_fixed += memberships[level, h] * kernels[state, slice_atoms[index, h]]
            for choice in range(n_choices):
                probability = (
                    from_fixed + first * choices[state, choice] + second * choices[n_states + state, choice]
                )
                terms[pair, choice] = vector_log(probability)
        for choice in range(n_choices):
            log_weights[index, choice] += count * terms[pair, choice]
    # Sum over slices the log of the sum over choices of exp(log_weights).
    total = 0.0
    for index in range(len(log_weights)):
        largest, mass = -math.inf, 0.0
        for choice in range(n_choices):
            largest = max(largest, log_weights[index, choice])
        for choice in range(n_choices):
            mass += vector_exp(log_weights[index, choice] - largest)
        total += largest + math.log(mass)
    return total


@helper
def jump(
    current: JumpEnd,
    other: JumpEnd,
    memberships: FloatArray,
    slice_atoms: IntArray,
    atoms: Atoms,
    effort: float,
    generator: np.random.Generator,
) -> tuple[bool, FloatArray, IntArray, float]:
    """Propose a few times to go back and forth between two models.

    `other` is the same predictor with one class more or fewer, or another predictor with as many classes. Returns
    whether the move ends there, the new memberships and slices' atoms, and the work done, which is 0 if none was tried.

    The mean number of tries is `effort` over the square of a try's cost, so dear moves are rare. That number and the
    set of heavy atoms are the same from either end, as they must be to keep the posterior.
    """
    # The larger model has its last two classes summed out. The classes before those keep their atoms at both ends.
    n_slices, n_fixed = len(slice_atoms), max(current.size, other.size) - 2
    least_weight = 0.1 / (n_slices + 4)  # the more slices there are, the likelier that one has a light atom
    heavy, n_heavy = np.empty(len(atoms.weights), np.int64), 0
    for atom in range(len(heavy)):
        if atoms.weights[atom] >= least_weight:
            heavy[n_heavy] = atom
            n_heavy += 1
    # `n_terms` is the number of pairs of a level and a state, over both ends.
    heavy, n_terms = (
        heavy[:n_heavy],
        (len(current.level_counts) + len(other.level_counts)) * len(atoms.kernels),
    )
    n_groups = (len(current.groups.counts) + len(other.groups.counts)) / 2
    # A rough count of the inner steps of one try, which weighs each pair of heavy atoms in every slice and group.
    cost = 1000 + n_heavy**2 * (3 * n_slices + (3 * n_groups if n_fixed > 0 else n_groups / 3 + n_terms))
    # Adding a uniform number rounds at random, which keeps the mean.
    tries = int(min(effort / cost**2, _MOST_TRIES) + generator.random())
    if tries == 0 or n_heavy**2 * (n_slices + n_terms) > _LARGEST_SUM:
        return False, memberships, slice_atoms, 0.0

    _shuffle_classes(memberships, slice_atoms, generator)
    for index in range(n_slices):
        for h in range(n_fixed, current.size):
            if atoms.weights[slice_atoms[index, h]] < least_weight:
                _shuffle_classes(memberships, slice_atoms, generator)
                return False, memberships, slice_atoms, 0.0

    choices = _list_choices(atoms, heavy, current.size >= other.size)
    other_choices = _list_choices(atoms, heavy, other.size >= current.size)
    log_weights = np.empty((n_slices, choices.shape[1]))
    other_log_weights = np.empty((n_slices, other_choices.shape[1]))
    fixed, terms, crossed = (slice_atoms, n_fixed, atoms.kernels), np.empty((n_terms, n_heavy**2)), False
    loglik = _weigh_choices(current.groups, memberships, fixed, choices, terms, log_weights)
    for _ in range(tries):
        # Propose memberships for the other end: by a birth, by a death, or afresh for another predictor.
        # `log_reverse` is the log ratio of the reverse proposal's density to this one's, each relative to the prior
        # of the memberships.
        if other.size > current.size:
            proposed, log_reverse = with_new_class(
                memberships, current.gamma, current.level_counts, generator
            )
        elif other.size < current.size:
            proposed, log_reverse = without_last_class(memberships, current.gamma, current.level_counts)
        else:
            proposed = np.empty((len(other.level_counts), other.size))
            draw_sharpened(proposed, other.gamma, other.gamma, other.level_counts, generator)
            log_reverse = log_sharpened(memberships, current.gamma, current.gamma, current.level_counts)
            log_reverse -= log_sharpened(proposed, other.gamma, other.gamma, other.level_counts)
        other_loglik = _weigh_choices(other.groups, proposed, fixed, other_choices, terms, other_log_weights)
        log_ratio = other_loglik + other.log_weight - loglik - current.log_weight
        if accepts(log_ratio, log_reverse, generator.random()):
            memberships, loglik, crossed = proposed, other_loglik, not crossed
            current, other = other, current
            choices, other_choices = other_choices, choices
            log_weights, other_log_weights = other_log_weights, log_weights

    # Draw the atoms that were summed out, from their posterior at the end that was reached.
    new_atoms = np.empty((n_slices, current.size), np.int64)
    for index in range(n_slices):
        choice = draw_from_logs(log_weights[index], log_weights.shape[1], generator.random())
        for h in range(n_fixed):
            new_atoms[index, h] = slice_atoms[index, h]
        # With one free class these are the same place, and the second assignment stands.
        new_atoms[index, n_fixed], new_atoms[index, -1] = heavy[choice // n_heavy], heavy[choice % n_heavy]
    _shuffle_classes(memberships, new_atoms, generator)
    return crossed, memberships, new_atoms, (tries + 1.5) * cost
