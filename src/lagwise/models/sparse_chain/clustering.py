"""Cluster pasts into classes that share a next-state distribution, for `SparseMarkovChain`.

The model is that of Jaaskinen et al., "Sparse Markov chains for sequence data". The distribution of a class has a
Dirichlet(1/m, ..., 1/m) prior, and the partition a Chinese restaurant prior of concentration 1. The log posterior
is a sum over classes, so a merge, split or move changes only two of its terms. `cluster` alternates those three
steps until none gains.

A *group* is a set of pasts, held as one row of numbers: its count of each next state, and then its number of pasts.
So groups are joined by adding their rows.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from lagwise.arrays import FloatArray, IntArray

# These bound the cost of the search. Merging compares every pair of classes.
MAX_CLASSES = 256
_CANDIDATES = 3  # classes tried exactly for each move
_AVERAGED = 8  # classes weighed for each past's prediction
_MOST_ROUNDS = 30
_MOST_SWEEPS = 30
_CELLS_PER_CHUNK = 1 << 21


class PastPartition(NamedTuple):
    """The class of every past."""

    classes: IntArray
    log_posterior: float  # the log joint probability of the partition and the next states


def log_evidence(counts: FloatArray) -> FloatArray:
    """Return the Dirichlet-multinomial log probability of the data behind `counts`, along their last axis."""
    prior = 1 / counts.shape[-1]
    return (gammaln(counts + prior) - math.lgamma(prior)).sum(axis=-1) - gammaln(counts.sum(axis=-1) + 1)


def posterior_mean(counts: FloatArray) -> FloatArray:
    """Return the mean next-state distribution given `counts`, along their last axis."""
    return (counts + 1 / counts.shape[-1]) / (counts.sum(axis=-1, keepdims=True) + 1)


def _score(groups: FloatArray) -> FloatArray:
    """Return what each group, as one class, adds to the log posterior."""
    groups = np.maximum(groups, 0)  # a difference of weights may round below 0
    # The prior gives a class of n pasts the factor (n - 1)!.
    return log_evidence(groups[..., :-1]) + gammaln(np.maximum(groups[..., -1], 1))


def pooled(rows: FloatArray, classes: IntArray) -> FloatArray:
    """Add up the `rows` of a matrix by class."""
    return np.column_stack([np.bincount(classes, column) for column in rows.T])


def _rounding(groups: FloatArray) -> float:
    """Return the gain below which a change may be only rounding error."""
    return 1e-9 + 1e-13 * float(groups.sum())


def _renumbered(classes: IntArray) -> IntArray:
    """Close the gaps that empty classes leave in the numbering."""
    return (np.cumsum(np.bincount(classes) > 0) - 1)[classes]


def merge_classes(groups: FloatArray) -> IntArray:
    """Join the pair that gains most, until none gains, and return the new class of each group."""
    groups, classes, scores = groups.copy(), np.arange(len(groups)), _score(groups)
    gains = np.full((len(groups), len(groups)), -np.inf)
    for one in range(1, len(groups)):
        gains[one, :one] = _score(groups[:one] + groups[one]) - scores[:one] - scores[one]
    rounding = _rounding(groups)
    while gains.flat[best := int(gains.argmax())] > rounding:
        gone, kept = divmod(best, len(groups))
        groups[kept] += groups[gone]
        scores[kept] = _score(groups[kept])
        classes[classes == gone] = kept
        gains[gone] = gains[:, gone] = -np.inf
        others = np.flatnonzero(classes == np.arange(len(classes)))  # the classes that are still there
        others = others[others != kept]
        gain = _score(groups[others] + groups[kept]) - scores[others] - scores[kept]
        gains[np.maximum(others, kept), np.minimum(others, kept)] = gain
    return _renumbered(classes)


def _likeliest(groups: FloatArray, sums: FloatArray, count: int) -> IntArray:
    """Return for each group the `count` classes under which it is most probable. `sums` are the classes as groups."""
    count = min(count, len(sums))
    logs = np.log(np.column_stack([posterior_mean(sums[:, :-1]), sums[:, -1]])).T
    size = _CELLS_PER_CHUNK // len(sums)
    parts = [
        np.argpartition(-(groups[start : start + size] @ logs), count - 1, axis=1)[:, :count].copy()
        for start in range(0, len(groups), size)
    ]
    return np.concatenate(parts)


def move_pasts(groups: FloatArray, classes: IntArray, most_classes: int) -> IntArray:
    """Move pasts to better classes, or to new ones, many at a time while that raises the posterior."""
    rows, alone, rounding = np.arange(len(groups)), _score(groups), _rounding(groups)
    for _ in range(_MOST_SWEEPS):
        sums = pooled(groups, classes)
        scores = _score(sums)
        targets = _likeliest(groups, sums, _CANDIDATES)
        joining = np.column_stack([_score(sums[target] + groups) - scores[target] for target in targets.T])
        joining[targets == classes[:, None]] = -np.inf
        choice = joining.argmax(axis=1)
        target, gain = targets[rows, choice], joining[rows, choice]
        leaving = _score(sums[classes] - groups) - scores[classes]
        going_alone = np.flatnonzero((alone > gain) & (alone + leaving > rounding))
        by_gain = np.argsort(-(alone + leaving)[going_alone], kind="stable")
        going_alone = going_alone[by_gain[: most_classes - len(sums)]]
        target[going_alone], gain[going_alone] = len(sums) + np.arange(len(going_alone)), alone[going_alone]
        gain += leaving
        movers = np.flatnonzero(gain > rounding)
        movers = movers[np.argsort(-gain[movers], kind="stable")]
        while len(movers):  # each gain assumes that the others stay
            trial = classes.copy()
            trial[movers] = target[movers]
            if _score(pooled(groups, trial)).sum() > scores.sum() + rounding:
                classes = _renumbered(trial)
                break
            movers = movers[: len(movers) // 2]
        else:  # no move gains
            break
    return classes


def split_classes(groups: FloatArray, classes: IntArray) -> IntArray:
    """Cut each class where that gains most along the direction in which its pasts differ most."""
    classes, count = classes.copy(), int(classes.max()) + 1
    for number in np.flatnonzero(np.bincount(classes) > 3):
        if count == MAX_CLASSES:
            break
        members = np.flatnonzero(classes == number)
        counts = groups[members, :-1]
        totals, distribution = counts.sum(axis=1, keepdims=True), posterior_mean(counts.sum(axis=0))
        residuals = (counts / totals - distribution) / np.sqrt(distribution)
        direction = np.linalg.eigh(residuals.T @ (residuals * totals))[1][:, -1]  # the first principal axis
        members = members[np.argsort(residuals @ direction, kind="stable")]
        running = groups[members].cumsum(axis=0)
        gains = _score(running[:-1]) + _score(running[-1] - running[:-1]) - _score(running[-1])
        if gains.max() > _rounding(groups):
            classes[members[: gains.argmax() + 1]] = count
            count += 1
    return classes


def cluster(counts: FloatArray) -> PastPartition:
    """Return a partition of the (pasts, states) counts that no merge, cut or single move improves."""
    if not len(counts):
        return PastPartition(np.zeros(0, dtype=np.int64), 0.0)
    # Pasts with equal counts move together. Sorting by content keeps the states' names out of every tie.
    by_frequency = np.argsort(counts.sum(axis=0), kind="stable")
    distinct, group_of, copies = np.unique(
        counts[:, by_frequency], axis=0, return_inverse=True, return_counts=True
    )
    groups = np.column_stack([distinct * copies[:, None], copies])
    seeds = np.argsort(-distinct.sum(axis=1), kind="stable")[:MAX_CLASSES]
    seeded = merge_classes(groups[seeds])
    classes = _likeliest(groups, pooled(groups[seeds], seeded), 1)[:, 0]
    classes[seeds] = seeded
    score = -math.inf
    for _ in range(_MOST_ROUNDS):
        classes = move_pasts(groups, split_classes(groups, classes), MAX_CLASSES)
        classes = merge_classes(pooled(groups, classes))[classes]
        before, score = score, float(_score(pooled(groups, classes)).sum())
        if score <= before + _rounding(groups):
            break
    return PastPartition(classes[group_of.ravel()], score - math.lgamma(len(counts) + 1))


def memberships(counts: FloatArray, classes: IntArray) -> tuple[IntArray, FloatArray]:
    """Return each past's own class and its likeliest others, and its chance of being in each.

    Both are (candidates, pasts). The chances take the classes of all other pasts as known.
    """
    sums, sizes = pooled(counts, classes), np.bincount(classes)
    groups = np.column_stack([counts, np.ones(len(counts))])
    others = _likeliest(groups, np.column_stack([sums, sizes]), _AVERAGED).T
    evidence, without = log_evidence(sums), log_evidence(np.maximum(sums[classes] - counts, 0))
    odds = [np.log(np.maximum(sizes[classes] - 1, 1)) + evidence[classes] - without]
    for other in others:
        joined = np.log(sizes[other]) + log_evidence(sums[other] + counts) - evidence[other]
        odds.append(np.where(other == classes, -np.inf, joined))
    return np.vstack([classes, others]), softmax(np.array(odds), axis=0)


def averaged_probabilities(counts: FloatArray, classes: IntArray) -> FloatArray:
    """Predict after each past by averaging the classes' distributions, by its chance of being in each."""
    distributions = np.zeros(counts.shape)
    if len(counts):
        means = posterior_mean(pooled(counts, classes))
        for candidate, chance in zip(*memberships(counts, classes), strict=True):
            distributions += chance[:, None] * means[candidate]
    return distributions


def evidence_over_partitions(counts: FloatArray, best: PastPartition) -> float:
    """Approximate the log evidence over all partitions, by which orders are compared.

    It uses p(data) = p(data, best) / p(best | data), with the last taken as a product over the pasts.
    """
    if not len(counts):
        return 0.0
    _, chances = memberships(counts, best.classes)
    own = chances[0]  # each past's chance of being in its own class
    return best.log_posterior - float(np.log(np.maximum(own, 1 / _AVERAGED)).sum())
