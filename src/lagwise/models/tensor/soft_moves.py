"""Soft clustering: Metropolis-Hastings moves that keep the posterior and change the lags freely.

Step 6 can drop a class only once step 5 has emptied it row by row. These moves sum one predictor's allocations
out of the likelihood, so a class or a whole lag comes or goes at once. Step 5 then redraws the allocations.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.tensor.cells import ByteArray, accepts, renumber, shuffled
from lagwise.models.tensor.soft_steps import Atoms, Indices, draw_dirichlet, pick
from lagwise.numerics.jit import kernel


class Groups(NamedTuple):
    """Rows that share a slice, a level and a state."""

    slices: IntArray
    levels: IntArray
    states: IntArray
    counts: FloatArray


@kernel
def group_rows(
    of_row: Indices, slice_of: IntArray, column: ByteArray, y: ByteArray, shape: IntArray
) -> Groups:
    """`shape` is the number of slices, of levels and of states."""
    keys, n_levels, n_states = np.empty(len(y), np.int64), shape[1], shape[2]
    for t in range(len(y)):
        keys[t] = (slice_of[of_row[t]] * n_levels + column[t]) * n_states + y[t]
    numbers, firsts = renumber(keys, shape[0] * n_levels * n_states)
    fields, counts = np.empty((3, len(firsts)), np.int64), np.zeros(len(firsts))
    for number in numbers:
        counts[number] += 1
    for group in range(len(firsts)):
        t = firsts[group]
        fields[0, group], fields[1, group], fields[2, group] = slice_of[of_row[t]], column[t], y[t]
    return Groups(fields[0], fields[1], fields[2], counts)


@kernel
def log_likelihoods(
    groups: Groups, memberships: FloatArray, labels: IntArray, kernels: FloatArray
) -> FloatArray:
    """By level, with the predictor's class summed out as in (4). The last entry is the total."""
    slices, levels, states, counts = groups
    logs = np.zeros(len(memberships) + 1)
    for group in range(len(counts)):
        probability = 0.0
        for label in range(memberships.shape[1]):
            probability += (
                memberships[levels[group], label] * kernels[states[group], labels[slices[group], label]]
            )
        logs[levels[group]] += counts[group] * math.log(probability)
    for level in range(len(memberships)):
        logs[-1] += logs[level]
    return logs


@kernel
def refresh_memberships(
    groups: Groups,
    memberships: FloatArray,
    labels: IntArray,
    kernels: FloatArray,
    gamma: float,
    generator: np.random.Generator,
) -> None:
    """Propose each level's class probabilities from the prior. Steps 4 and 5 only let them creep."""
    proposed = np.empty(memberships.shape)
    proposed[:] = gamma
    for level in range(len(proposed)):
        draw_dirichlet(proposed[level], generator)
    old, new = (
        log_likelihoods(groups, memberships, labels, kernels),
        log_likelihoods(groups, proposed, labels, kernels),
    )
    for level in range(len(proposed)):
        if accepts(new[level] - old[level], 0.0, generator.random()):
            for label in range(proposed.shape[1]):
                memberships[level, label] = proposed[level, label]


@kernel
def propose_labels(
    groups: Groups, memberships: FloatArray, labels: IntArray, atoms: Atoms, generator: np.random.Generator
) -> float:
    """Fill in the labels that are -1, and return the log ratio of proposal to prior for all of them.

    A cell's atom is drawn as in step 1, from the rows that it expects. Atoms too light to be worth that
    arithmetic are proposed with their prior probability.
    """
    weights, kernels = atoms
    slices, levels, states, counts = groups
    n_states, size = len(kernels), memberships.shape[1]
    expected = np.zeros((len(labels), size, n_states))
    for group in range(len(counts)):
        for label in range(size):
            expected[slices[group], label, states[group]] += counts[group] * memberships[levels[group], label]
    least = min(0.1 / len(labels), 0.5 / len(weights))
    heavy, position = np.empty(len(weights), np.int64), np.empty(len(weights), np.int64)
    log_kernels, light = np.empty((len(weights), n_states)), np.zeros(len(weights))
    n_heavy, light_mass = 0, 0.0
    for atom in range(len(weights)):
        position[atom] = -1
        if weights[atom] < least:
            light[atom] = weights[atom]
            light_mass += weights[atom]
            continue
        for state in range(n_states):
            log_kernels[n_heavy, state] = math.log(kernels[state, atom])
        heavy[n_heavy], position[atom] = atom, n_heavy
        n_heavy += 1
    fits, shares, log_ratio = np.empty(n_heavy), np.empty(n_heavy), 0.0
    for index in range(len(labels)):
        for label in range(size):
            top, total = -math.inf, 0.0
            for i in range(n_heavy):
                fit = 0.0
                for state in range(n_states):
                    fit += expected[index, label, state] * log_kernels[i, state]
                fits[i], top = fit, max(top, fit)
            for i in range(n_heavy):
                shares[i] = weights[heavy[i]] * math.exp(fits[i] - top) if fits[i] > top - 30 else 0.0
                total += shares[i]
            if labels[index, label] < 0:
                uniform = generator.random()
                if uniform < light_mass:
                    labels[index, label] = pick(light, uniform)
                else:
                    labels[index, label] = heavy[
                        pick(shares, (uniform - light_mass) / (1 - light_mass) * total)
                    ]
            if position[labels[index, label]] >= 0:
                log_ratio += fits[position[labels[index, label]]] - top + math.log((1 - light_mass) / total)
    return log_ratio


@kernel
def _with_new_class(memberships: FloatArray, gamma: float, generator: np.random.Generator) -> FloatArray:
    """The new class takes a Beta share of each level, which makes the whole a draw from the prior (15)."""
    size = memberships.shape[1]
    grown, shares = np.empty((len(memberships), size + 1)), np.empty(2)
    new = int(generator.random() * (size + 1))
    for level in range(len(grown)):
        shares[0], shares[1] = gamma, size * gamma
        draw_dirichlet(shares, generator)
        grown[level, new] = shares[0]
        for label in range(size):
            grown[level, label + (label >= new)] = max(shares[1] * memberships[level, label], 1e-100)
    return grown


@kernel
def _without_class(memberships: FloatArray, dropped: int) -> FloatArray:
    shrunk = np.empty((len(memberships), memberships.shape[1] - 1))
    for level in range(len(shrunk)):
        total = 0.0
        for label in range(shrunk.shape[1]):
            shrunk[level, label] = memberships[level, label + (label >= dropped)]
            total += shrunk[level, label]
        for label in range(shrunk.shape[1]):
            shrunk[level, label] /= total
    return shrunk


@kernel
def birth_or_death(
    groups: Groups,
    memberships: FloatArray,
    labels: IntArray,
    atoms: Atoms,
    log_sizes: FloatArray,
    gamma: float,
    tries: int,
    generator: np.random.Generator,
) -> tuple[FloatArray, IntArray]:
    """Try to add or remove a class, with new atoms for every cell. Returns the memberships and labels."""
    most = len(memberships) - 1
    log_likelihood = log_likelihoods(groups, memberships, labels, atoms.kernels)[-1]
    log_proposal = propose_labels(groups, memberships, labels, atoms, generator)
    for _ in range(tries):
        size = memberships.shape[1]
        if size == 1 or (size < most and generator.random() < 0.5):
            proposed = _with_new_class(memberships, gamma, generator)
        else:
            proposed = _without_class(memberships, int(generator.random() * size))
        new_size = proposed.shape[1]
        new_labels = np.empty((len(labels), new_size), np.int64)
        new_labels[:] = -1
        new_proposal = propose_labels(groups, proposed, new_labels, atoms, generator)
        new_likelihood = log_likelihoods(groups, proposed, new_labels, atoms.kernels)[-1]
        directions = (2.0 if 1 < size < most else 1.0) / (2.0 if 1 < new_size < most else 1.0)
        if accepts(
            new_likelihood - log_likelihood + log_sizes[new_size] - log_sizes[size],
            log_proposal - new_proposal + math.log(directions),
            generator.random(),
        ):
            memberships, labels, log_likelihood, log_proposal = (
                proposed,
                new_labels,
                new_likelihood,
                new_proposal,
            )
    return memberships, labels


@kernel
def handed_over(memberships: FloatArray, generator: np.random.Generator) -> FloatArray:
    """The memberships that a swap offers another predictor: the same, or with the levels shuffled."""
    offered = memberships.copy()
    if generator.random() < 0.5:
        order = shuffled(len(offered) - 1, generator)
        for level in range(len(order)):
            for label in range(offered.shape[1]):
                offered[level + 1, label] = memberships[order[level] + 1, label]
    return offered
