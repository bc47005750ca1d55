"""Sum, and maximise, over every way to cut a series at some candidate rows.

The prior on k changes is that of Lungu, Papageorgiou and Kontoyiannis: in proportion to the product of the
segments' lengths, which discourages very short ones. Over n rows those products add up to C(n + k, 2k + 1).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from lagwise.arrays import FloatArray, IntArray

CHANGE_ODDS = 0.25
"""The prior probability of k + 1 changes over that of k."""

_HOPELESS = 30.0  # more changes are not tried once the log posterior is so far below its best
_PATIENCE = 4


def log_prior(n_rows: int, n_changes: int) -> float:
    """Up to a constant, and without the product of lengths."""
    ways = gammaln(n_rows + n_changes + 1) - gammaln(2 * n_changes + 2) - gammaln(n_rows - n_changes)
    return float(n_changes * math.log(CHANGE_ODDS) - ways)


class Posterior(NamedTuple):
    counts: FloatArray  # the probability of 0, 1, 2 ... changes
    best: IntArray  # the likeliest candidates, for the likeliest number of changes
    places: FloatArray  # (changes, candidates): where each of that number falls
    anywhere: FloatArray  # the probability of a change at each candidate, over every number


def _extended(logs: FloatArray, segments: FloatArray) -> FloatArray:
    """log(exp(logs) @ exp(segments)): one more segment."""
    terms = logs[:, None] + segments
    top = np.maximum(terms.max(axis=0), -1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(np.maximum(terms - top, -700.0)).sum(axis=0) * (top > -1e300))


def _likeliest(segments: FloatArray, n_changes: int) -> IntArray:
    """Viterbi's recursion. The result counts edges, of which 0 is the start of the series."""
    best, before = segments[0], []
    for _ in range(n_changes):
        terms = best[:, None] + segments
        before.append(terms.argmax(axis=0))
        best = terms.max(axis=0)
    edges = [len(segments) - 1]
    for choice in reversed(before):
        edges.append(int(choice[edges[-1]]))
    return np.array(edges[:0:-1], dtype=np.int64)


def posterior(segments: FloatArray, log_widths: FloatArray, n_rows: int, max_changes: int) -> Posterior:
    """The edges are row 0, the candidates and the end. `segments[i, j]` is the log of the evidence times the
    length of the segment from edge i to edge j, or minus infinity. A candidate stands for `exp(log_widths)`
    rows around it.
    """
    widths = np.concatenate([[0.0], log_widths, [0.0]])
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
        logs = [onwards[before] + widths + backwards[count - 1 - before] for before in range(count)]
        return np.exp(np.reshape(logs, (count, len(widths)))[:, 1:-1] - onwards[count][-1])

    counts = softmax(totals)
    anywhere = np.sum([share * places(count).sum(axis=0) for count, share in enumerate(counts)], axis=0)
    chosen = int(counts.argmax())
    return Posterior(counts, _likeliest(segments, chosen) - 1, places(chosen), anywhere)
