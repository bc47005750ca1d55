"""Sum, and maximise, over every way to cut a series at some candidate rows.

The prior on k changes is that of Lungu, Papageorgiou and Kontoyiannis: in proportion to the product of the
segments' lengths, which discourages very short ones. Over n rows those products add up to C(n + k, 2k + 1).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from lagwise.arrays import FloatArray, IntArray

CHANGE_ODDS = 0.25
"""The prior probability of k + 1 changes over that of k. With it, no change at all has a probability of 3/4."""

# More changes are not tried once so many numbers in a row have a log posterior so far below the best.
_PATIENCE, _HOPELESS = 4, 30.0


def log_prior(n_rows: int, n_changes: int) -> float:
    """Return the log prior of one way to make so many changes, up to a constant and without the product of lengths."""
    ways = gammaln(n_rows + n_changes + 1) - gammaln(2 * n_changes + 2) - gammaln(n_rows - n_changes)
    return float(n_changes * math.log(CHANGE_ODDS) - ways)


class ChangePosterior(NamedTuple):
    """How many changes there are, and at which candidates."""

    counts: FloatArray  # the probability of 0, 1, 2 ... changes
    best: IntArray  # the likeliest candidates, for the likeliest number of changes
    places: FloatArray  # (changes, candidates): where each of that number falls
    anywhere: FloatArray  # the probability of a change at each candidate, over every number
    log_evidence: float  # summed over every number and place, up to the constant of `log_prior`


def _extended(logs: FloatArray, segments: FloatArray) -> FloatArray:
    """Add one more segment to every way of cutting: return log(exp(logs) @ exp(segments))."""
    terms = logs[:, None] + segments
    # Each column's largest term is factored out. A column with no finite term gives log 0, and never NaN.
    top = np.maximum(terms.max(axis=0), -1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(np.maximum(terms - top, -700.0)).sum(axis=0) * (top > -1e300))


def _likeliest(segments: FloatArray, n_changes: int) -> IntArray:
    """Return the likeliest edges for so many changes, by Viterbi's recursion. Edge 0 is the start of the series."""
    best, before = segments[0], []
    for _ in range(n_changes):
        terms = best[:, None] + segments
        before.append(terms.argmax(axis=0))
        best = terms.max(axis=0)
    edges = [len(segments) - 1]
    for choice in reversed(before):
        edges.append(int(choice[edges[-1]]))
    return np.array(edges[:0:-1], dtype=np.int64)  # in order of time, without the end of the series


def posterior(segments: FloatArray, log_widths: FloatArray, n_rows: int, max_changes: int) -> ChangePosterior:
    """Sum over the ways to cut, forwards and backwards, for each number of changes up to `max_changes`.

    The edges are row 0, the candidates and the end. `segments[i, j]` is the log of the evidence times the
    length of the segment from edge i to edge j, or minus infinity. A candidate stands for `exp(log_widths)`
    rows around it.
    """
    widths = np.concatenate([[0.0], log_widths, [0.0]])
    # onwards[k][j] sums over the ways to reach edge j with k changes before it, and backwards[k][i] over the ways
    # from edge i to the end with k changes after it. totals[k] is the log posterior of k changes, up to a constant.
    onwards, priors = [segments[0]], [log_prior(n_rows, 0)]
    totals = [segments[0, -1] + priors[0]]
    while len(totals) <= min(max_changes, len(log_widths)):
        onwards.append(_extended(onwards[-1] + widths, segments))
        priors.append(log_prior(n_rows, len(totals)))
        totals.append(onwards[-1][-1] + priors[-1])
        if max(totals[-_PATIENCE:]) < max(totals) - _HOPELESS:
            break
    backwards = [segments[:, -1]]
    while len(backwards) < len(totals) - 1:
        backwards.append(_extended(backwards[-1] + widths, segments.T))

    def places(count: int) -> FloatArray:
        """Return (count, candidates): where each change falls, given that there are `count`."""
        logs = [onwards[before] + widths + backwards[count - 1 - before] for before in range(count)]
        return np.exp(np.reshape(logs, (count, len(widths)))[:, 1:-1] - onwards[count][-1])

    counts = softmax(totals)
    anywhere = np.sum([share * places(count).sum(axis=0) for count, share in enumerate(counts)], axis=0)
    chosen = int(counts.argmax())
    return ChangePosterior(
        counts=counts,
        best=_likeliest(segments, chosen) - 1,  # edge 1 is candidate 0
        places=places(chosen),
        anywhere=anywhere,
        log_evidence=float(logsumexp(totals)),
    )
