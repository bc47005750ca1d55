"""Tiny problems, their exact posteriors by enumeration, and a way to run a sampler on them."""

import itertools
import math
from collections import Counter, defaultdict
from functools import cache

import numpy as np

from lagwise.models.tensor.occupied_cells import TensorRows
from lagwise.models.tensor.prior import TensorPrior, log_size_prior
from lagwise.models.tensor.sampling.diagnostics import diagnose

ALPHA, GAMMA, CONCENTRATION = 0.3, 0.4, 1.3


def problem(columns, y, n_levels, costs, weights=None):
    n_levels = np.array(n_levels)
    weights = np.ones(len(y)) if weights is None else np.array(weights, dtype=float)
    rows = TensorRows(np.array(columns, np.uint8), np.array(y, np.uint8), weights, n_levels, 2)
    log_sizes = log_size_prior(np.array(costs, dtype=float), n_levels)
    return rows, TensorPrior(log_sizes, ALPHA, np.full(len(n_levels), GAMMA), CONCENTRATION)


@cache
def partitions(n):
    """Each as the class of every item, numbered by first appearance."""
    if not n:
        return [()]
    return [(*head, last) for head in partitions(n - 1) for last in range(max(head, default=-1) + 2)]


def rising(start, count):
    return math.exp(math.lgamma(start + count) - math.lgamma(start))


def evidence(cells, rows):
    """(S.1)."""
    counts = defaultdict(lambda: [0.0] * rows.n_states)
    for cell, state, weight in zip(cells, rows.y, rows.weights, strict=True):
        counts[cell][state] += weight
    return math.prod(
        math.prod(rising(ALPHA, n) for n in one) / rising(rows.n_states * ALPHA, sum(one))
        for one in counts.values()
    )


def normalised(masses):
    total = sum(masses.values())
    return {key: mass / total for key, mass in masses.items()}


def exact_hard(rows, prior):
    """The posterior of the numbers of classes."""
    masses = Counter()
    for choice in itertools.product(*map(partitions, rows.n_levels)):
        sizes, mass, classes = tuple(max(one) + 1 for one in choice), 1.0, []
        for j, (one, size) in enumerate(zip(choice, sizes, strict=True)):
            mass *= math.exp(prior.log_sizes[j, size]) / sum(max(p) + 1 == size for p in partitions(len(one)))
            classes.append([0 if size == 1 else one[level - 1] if level else -1 for level in rows.levels[j]])
        masses[sizes] += mass * evidence(zip(*classes, strict=True), rows)
    return normalised(masses)


def allocation_prior(rows, prior, j):
    """Of each partition of the rows by z_j: (A.4), summed over k and over the ways to name the classes."""
    masses, column = {}, rows.levels[j].tolist()
    for one in partitions(len(column)):
        occupied = max(one) + 1
        joint = math.prod(rising(GAMMA, n) for n in Counter(zip(column, one, strict=True)).values())
        mass = sum(
            math.exp(prior.log_sizes[j, k]) * math.perm(k, occupied) * joint
            / math.prod(rising(k * GAMMA, n) for n in Counter(column).values())
            for k in range(occupied, rows.n_levels[j] + 1)
        )  # fmt: skip
        if mass:
            masses[one] = mass
    return masses


def exact_soft(rows, prior):
    """The posterior of the numbers of occupied classes."""

    @cache
    def likelihood(cells):
        n_cells = max(cells) + 1
        return sum(
            math.prod(CONCENTRATION * math.factorial(n - 1) for n in Counter(atoms).values())
            * evidence([atoms[cell] for cell in cells], rows)
            for atoms in partitions(n_cells)
        ) / rising(CONCENTRATION, n_cells)

    masses = Counter()
    for choice in itertools.product(
        *(allocation_prior(rows, prior, j).items() for j in range(len(rows.levels)))
    ):
        allocations, priors = zip(*choice, strict=True)
        names = {}
        cells = tuple(names.setdefault(cell, len(names)) for cell in zip(*allocations, strict=True))
        masses[tuple(max(one) + 1 for one in allocations)] += math.prod(priors) * likelihood(cells)
    return normalised(masses)


def sweep(sampler, state, generator, count):
    """The new state, and the classes and statistics after each sweep."""
    classes, statistics = np.empty((count, len(state.sizes)), np.uint8), np.empty((count, 2))
    return sampler.run(state, generator, np.arange(count), classes, statistics), classes, statistics


def z_score(draws, expected):
    """How many Monte Carlo standard errors the mean lies from its expectation."""
    found = diagnose(np.asarray(draws, dtype=float)[None])
    return abs(found.mean - expected) / max(found.mcse, 1 / len(draws))


def worst_z_score(classes, distribution):
    common = {sizes: mass for sizes, mass in distribution.items() if mass * len(classes) > 30}
    return max(z_score((classes == sizes).all(axis=1), mass) for sizes, mass in common.items())
