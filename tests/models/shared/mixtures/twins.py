"""Slow, obvious versions of the paper's formulas, and the models that the tests share."""

import itertools
import math
from collections import Counter

import numpy as np

import lagwise as lw
from lagwise.data.coding.schema import Schema
from lagwise.models.base.inputs import contents_of


def experiment_1(i=1, j=8):
    matrices = [[[0.3, 0.7], [0.6, 0.4]], [[0.5, 0.5], [0.9, 0.1]]]
    return lw.MTD.from_parameters([0, 1], [i, j], [0.2, 0.4], matrices, independent=[0.5, 0.5])


def three_states(lags=(2, 5), weights=(0.5, 0.3), shared=False):
    matrix = np.array([[0.8, 0.15, 0.05], [0.1, 0.2, 0.7], [0.25, 0.6, 0.15]])
    matrices = matrix if shared else [np.roll(matrix, j, axis=0) for j in range(len(lags))]
    return lw.MTD.from_parameters([0, 1, 2], lags, weights, matrices, independent=[0.2, 0.3, 0.5])


def coded(sequences, weights=None):
    contents = contents_of(lw.Sequences(sequences, weights=weights), None, multivariate=False)
    return Schema.learn(contents, False)[0].encode(contents)


def with_holes(y, share, rng):
    return [None if rng.random() < share else int(state) for state in y]


def count_pasts(sequences, lags, skip=0, weights=None):
    """N(x, a) over the rows that have a state at every lag, keyed by (*x, a)."""
    counts = Counter()
    for y, weight in zip(sequences, weights or [1] * len(sequences), strict=True):
        for t in range(max([skip, *lags]), len(y)):
            key = tuple(y[t - lag] for lag in [*lags, 0])
            if None not in key:
                counts[key] += weight
    return counts


def influence(sequences, lag, given, m, skip=0, weights=None):
    """Equations 66 and 67, over the rows that have `given`."""
    counts, total = count_pasts(sequences, [*given, lag], skip, weights), 0.0
    for x in itertools.product(range(m), repeat=len(given)):
        table = np.array([[counts[*x, b, a] for a in range(m)] for b in range(m)], dtype=float)
        n = table.sum(axis=1)
        for b, c in itertools.product(np.flatnonzero(n), repeat=2):
            distance = np.abs(table[b] / n[b] - table[c] / n[c]).sum() / 2
            total += n.sum() * (n[b] / n.sum()) * (n[c] / n.sum()) * distance
    return total / sum(count_pasts(sequences, given, skip, weights).values())


def pcp(y, lags, m, depth, alpha, mu=0.5, epsilon=0.1):
    """Equations 11 to 13."""
    counts, psi = count_pasts([y], lags, depth), math.exp(mu) - mu - 1
    laws, radii = {}, {}
    for x in {key[:-1] for key in counts}:
        n = sum(counts[*x, a] for a in range(m))
        laws[x] = np.array([counts[*x, a] / n for a in range(m)])
        roots = sum(math.sqrt(mu / (mu - psi) * (p + alpha / n)) for p in laws[x])
        radii[x] = math.sqrt(alpha * (1 + epsilon) / (2 * n)) * roots + alpha * m / (6 * n)
    kept = set()
    for x, z in itertools.combinations(laws, 2):
        differing = [lag for lag, one, other in zip(lags, x, z, strict=True) if one != other]
        if len(differing) == 1 and np.abs(laws[x] - laws[z]).sum() / 2 >= radii[x] + radii[z]:
            kept.update(differing)
    return sorted(kept)


def law_of(model, past):
    """Equation 2 from the public results. `past` ends with the newest state."""
    terms = zip(model.lags_, model.weights_, model.matrices_, strict=True)
    return model.independent_ + sum(weight * matrix[past[-lag]] for lag, weight, matrix in terms)
