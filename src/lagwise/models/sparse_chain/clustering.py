"""Cluster pasts into classes that share a next-state law, as in the sparse Markov chains of Jaaskinen et al.

The law of a class has a Dirichlet(1/m, ..., 1/m) prior, and the partition a Chinese restaurant prior of
concentration 1. The log posterior is a sum over classes, so a merge, split or move changes two terms.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from lagwise.arrays import FloatArray, IntArray

MAX_CLASSES = 256
_CANDIDATES = 3  # classes tried exactly for each move
_AVERAGED = 8  # classes weighed for each past's prediction
_MOST_ROUNDS = 30
_MOST_SWEEPS = 30
_CELLS_PER_CHUNK = 1 << 21


class Partition(NamedTuple):
    classes: IntArray  # of each past
    log_posterior: float  # the log joint probability of the partition and the next states


def log_evidence(counts: FloatArray) -> FloatArray:
    """The Dirichlet-multinomial probability of the rows behind counts, which are along the last axis."""
    prior = 1 / counts.shape[-1]
    return (gammaln(counts + prior) - math.lgamma(prior)).sum(axis=-1) - gammaln(counts.sum(axis=-1) + 1)


def posterior_mean(counts: FloatArray) -> FloatArray:
    return (counts + 1 / counts.shape[-1]) / (counts.sum(axis=-1, keepdims=True) + 1)


# A tally is the counts of a set of pasts, followed by the number of those pasts. Tallies add.


def _score(tallies: FloatArray) -> FloatArray:
    tallies = np.maximum(tallies, 0)  # a difference of weights may round below 0
    return log_evidence(tallies[..., :-1]) + gammaln(np.maximum(tallies[..., -1], 1))


def pooled(lines: FloatArray, classes: IntArray) -> FloatArray:
    """The sum of the lines of each class."""
    return np.column_stack([np.bincount(classes, column) for column in lines.T])


def _noise(tallies: FloatArray) -> float:
    """A gain below this may be rounding error."""
    return 1e-9 + 1e-13 * float(tallies.sum())


def _renumbered(classes: IntArray) -> IntArray:
    return (np.cumsum(np.bincount(classes) > 0) - 1)[classes]


def merge_classes(tallies: FloatArray) -> IntArray:
    """Join the pair that gains most, until none gains. Returns the new class of each tally."""
    tallies, classes, scores = tallies.copy(), np.arange(len(tallies)), _score(tallies)
    gains = np.full((len(tallies), len(tallies)), -np.inf)
    for one in range(1, len(tallies)):
        gains[one, :one] = _score(tallies[:one] + tallies[one]) - scores[:one] - scores[one]
    noise = _noise(tallies)
    while gains.flat[best := int(gains.argmax())] > noise:
        gone, kept = divmod(best, len(tallies))
        tallies[kept] += tallies[gone]
        scores[kept] = _score(tallies[kept])
        classes[classes == gone] = kept
        gains[gone] = gains[:, gone] = -np.inf
        others = np.flatnonzero(classes == np.arange(len(classes)))
        others = others[others != kept]
        gain = _score(tallies[others] + tallies[kept]) - scores[others] - scores[kept]
        gains[np.maximum(others, kept), np.minimum(others, kept)] = gain
    return _renumbered(classes)


def _likeliest(tallies: FloatArray, sums: FloatArray, count: int) -> IntArray:
    """(tallies, count): the classes under whose current laws each tally is most probable."""
    count = min(count, len(sums))
    logs = np.log(np.column_stack([posterior_mean(sums[:, :-1]), sums[:, -1]])).T
    size = _CELLS_PER_CHUNK // len(sums)
    parts = [
        np.argpartition(-(tallies[start : start + size] @ logs), count - 1, axis=1)[:, :count].copy()
        for start in range(0, len(tallies), size)
    ]
    return np.concatenate(parts)


def move_pasts(tallies: FloatArray, classes: IntArray, most_classes: int) -> IntArray:
    """Move pasts to better classes, or to new ones, many at a time while that raises the posterior."""
    lines, alone, noise = np.arange(len(tallies)), _score(tallies), _noise(tallies)
    for _ in range(_MOST_SWEEPS):
        sums = pooled(tallies, classes)
        scores = _score(sums)
        targets = _likeliest(tallies, sums, _CANDIDATES)
        joining = np.column_stack([_score(sums[target] + tallies) - scores[target] for target in targets.T])
        joining[targets == classes[:, None]] = -np.inf
        choice = joining.argmax(axis=1)
        target, gain = targets[lines, choice], joining[lines, choice]
        leaving = _score(sums[classes] - tallies) - scores[classes]
        founders = np.flatnonzero((alone > gain) & (alone + leaving > noise))
        founders = founders[np.argsort(-(alone + leaving)[founders], kind="stable")][
            : most_classes - len(sums)
        ]
        target[founders], gain[founders] = len(sums) + np.arange(len(founders)), alone[founders]
        gain += leaving
        movers = np.flatnonzero(gain > noise)
        movers = movers[np.argsort(-gain[movers], kind="stable")]
        while len(movers):  # each gain assumes that the others stay
            trial = classes.copy()
            trial[movers] = target[movers]
            if _score(pooled(tallies, trial)).sum() > scores.sum() + noise:
                classes = _renumbered(trial)
                break
            movers = movers[: len(movers) // 2]
        else:
            break
    return classes


def split_classes(tallies: FloatArray, classes: IntArray) -> IntArray:
    """Cut each class where that gains most along the direction in which its pasts differ most."""
    classes, count = classes.copy(), int(classes.max()) + 1
    for number in np.flatnonzero(np.bincount(classes) > 3):
        if count == MAX_CLASSES:
            break
        members = np.flatnonzero(classes == number)
        counts = tallies[members, :-1]
        totals, law = counts.sum(axis=1, keepdims=True), posterior_mean(counts.sum(axis=0))
        residuals = (counts / totals - law) / np.sqrt(law)
        direction = np.linalg.eigh(residuals.T @ (residuals * totals))[1][:, -1]
        members = members[np.argsort(residuals @ direction, kind="stable")]
        heads = tallies[members].cumsum(axis=0)
        gains = _score(heads[:-1]) + _score(heads[-1] - heads[:-1]) - _score(heads[-1])
        if gains.max() > _noise(tallies):
            classes[members[: gains.argmax() + 1]] = count
            count += 1
    return classes


def cluster(counts: FloatArray) -> Partition:
    """A partition of the (pasts, states) counts that no merge, cut or single move improves."""
    if not len(counts):
        return Partition(np.zeros(0, dtype=np.int64), 0.0)
    # Pasts with equal counts move together. Sorting by content keeps the states' names out of every tie.
    by_frequency = np.argsort(counts.sum(axis=0), kind="stable")
    distinct, line_of, copies = np.unique(
        counts[:, by_frequency], axis=0, return_inverse=True, return_counts=True
    )
    tallies = np.column_stack([distinct * copies[:, None], copies])
    seeds = np.argsort(-distinct.sum(axis=1), kind="stable")[:MAX_CLASSES]
    seeded = merge_classes(tallies[seeds])
    classes = _likeliest(tallies, pooled(tallies[seeds], seeded), 1)[:, 0]
    classes[seeds] = seeded
    score = -math.inf
    for _ in range(_MOST_ROUNDS):
        classes = move_pasts(tallies, split_classes(tallies, classes), MAX_CLASSES)
        classes = merge_classes(pooled(tallies, classes))[classes]
        before, score = score, float(_score(pooled(tallies, classes)).sum())
        if score <= before + _noise(tallies):
            break
    return Partition(classes[line_of.ravel()], score - math.lgamma(len(counts) + 1))


def memberships(counts: FloatArray, classes: IntArray) -> tuple[IntArray, FloatArray]:
    """(candidates, pasts): each past's own class, then its likeliest others, and its chance of being in each.

    The chances take the classes of all other pasts as known.
    """
    sums, sizes = pooled(counts, classes), np.bincount(classes)
    tallies = np.column_stack([counts, np.ones(len(counts))])
    others = _likeliest(tallies, np.column_stack([sums, sizes]), _AVERAGED).T
    evidence, without = log_evidence(sums), log_evidence(np.maximum(sums[classes] - counts, 0))
    odds = [np.log(np.maximum(sizes[classes] - 1, 1)) + evidence[classes] - without]
    for other in others:
        joined = np.log(sizes[other]) + log_evidence(sums[other] + counts) - evidence[other]
        odds.append(np.where(other == classes, -np.inf, joined))
    return np.vstack([classes, others]), softmax(np.array(odds), axis=0)


def averaged_laws(counts: FloatArray, classes: IntArray) -> FloatArray:
    """For each past, the laws of the classes averaged by its chance of being in each."""
    laws = np.zeros(counts.shape)
    if len(counts):
        means = posterior_mean(pooled(counts, classes))
        for candidate, chance in zip(*memberships(counts, classes), strict=True):
            laws += chance[:, None] * means[candidate]
    return laws


def evidence_over_partitions(counts: FloatArray, best: Partition) -> float:
    """p(rows) = p(rows, best) / p(best | rows), with the last taken past by past. It compares orders."""
    if not len(counts):
        return 0.0
    own = memberships(counts, best.classes)[1][0]
    return best.log_posterior - float(np.log(np.maximum(own, 1 / _AVERAGED)).sum())
