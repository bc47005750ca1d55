"""Select lags one at a time by their influence: the FS step of Ost and Takahashi's Algorithm 1, and Algorithm 2.

The influence of a lag (the paper's nu, equation 66) is the mean total variation distance between the distributions
that follow two of its states, given the states at the lags already chosen. `selection` calls `forward_stepwise`
for the methods "fs" and "fsc", and `threshold_algorithm` for "threshold". A `LagCounter` holds the data, the `rows`
and the candidate `lags`, and computes the influence of all the candidates at once.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.display.progress import progress
from lagwise.models.shared.mixtures.rows import rows_with, state_counts
from lagwise.models.sparse_mtd.lag_counts import LagCounter
from lagwise.numerics.counting import group_patterns

_TIE = 1e-11  # far above rounding error, which differs with the order of the sums


class SelectionSteps(NamedTuple):
    """What a method of selection did."""

    path: list[int]  # the lags in the order picked
    kept: list[int]
    influence: list[float]  # of each lag of the path, given those before it
    profile: FloatArray  # the influence of every candidate, alone


def first_largest(values: FloatArray) -> int:
    """Return the place of the largest value. Ties go to the earliest, which is the most recent lag."""
    return int(np.argmax(values >= values.max() - _TIE * abs(values.max())))


def _rows_and_pasts(data: Coded, rows: IntArray, given: Sequence[int]) -> tuple[IntArray, IntArray]:
    """Return the rows that have the `given` lags, and the number of each one's past at those lags."""
    rows = rows_with(data, rows, given)
    return rows, group_patterns(data.pasts(rows, given)).index


def influences(counter: LagCounter, given: Sequence[int]) -> FloatArray:
    """Return the influence of every candidate, over the rows that have all of the `given` lags."""
    return counter.influence(*_rows_and_pasts(counter.data, counter.rows, given))


def influence_of(data: Coded, rows: IntArray, lag: int, given: Sequence[int]) -> float:
    """Return the influence of one lag, given some others."""
    return float(influences(LagCounter(data, rows, np.array([lag])), given)[0])


def noise_ceiling(counter: LagCounter, given: Sequence[int], level: float) -> float:
    """Return a threshold that any irrelevant candidate passes only with a chance of about `level`.

    The influence of such a candidate is a sum of absolute normal errors. Its mean grows with the root of
    the number of pasts, while its spread does not.
    """
    rows, past_ids = _rows_and_pasts(counter.data, counter.rows, given)
    weights = counter.data.weights_of(rows)
    shares = state_counts(counter.data, rows) / weights.sum()
    shares = shares[shares > 0]
    if len(shares) < 2:
        return math.inf
    # `mean` is the expected influence with a single past, and `growth` multiplies it for the pasts that there are.
    # The last term allows for the largest of many candidates, by the normal tail bound sqrt(2 log(n / level)).
    pairs = np.sqrt(np.outer(shares, shares) * np.add.outer(shares, shares))
    spread = np.sqrt(shares * np.maximum(1 - shares, 0)).sum()
    mean = (pairs.sum() - np.trace(pairs)) * spread / math.sqrt(2 * math.pi * weights.sum())
    growth = np.sqrt(np.bincount(past_ids, weights) / weights.sum()).sum()
    return float(mean * (growth + math.sqrt(2 * math.log(len(counter.lags) / level)) / (len(shares) - 1)))


def forward_stepwise(
    counter: LagCounter, n_lags: int, threshold: float | None = -1.0, level: float = 0.01
) -> SelectionSteps:
    """Add the most influential lag, up to `n_lags` times, while it passes `threshold`.

    Every lag passes the default. None stands for `noise_ceiling` at `level`.
    """
    path: list[int] = []
    gains: list[float] = []
    n_lags = min(n_lags, len(counter.lags))
    with progress("Selecting lags", n_lags) as advance:
        profile = influences(counter, [])
        while len(path) < n_lags:
            influence = influences(counter, path) if path else profile.copy()
            influence[np.searchsorted(counter.lags, path)] = -1
            best = first_largest(influence)
            if influence[best] <= (noise_ceiling(counter, path, level) if threshold is None else threshold):
                break
            path.append(int(counter.lags[best]))
            gains.append(float(influence[best]))
            advance()
    return SelectionSteps(path, path, gains, profile)


def threshold_algorithm(
    counter: LagCounter, most: int, threshold: float | None, level: float
) -> SelectionSteps:
    """Algorithm 2: go forward while the threshold is passed, then keep the lags that pass it given the rest."""
    steps, kept = forward_stepwise(counter, most, threshold, level), []
    for lag in steps.path:
        others = [other for other in steps.path if other != lag]
        needed = noise_ceiling(counter, others, level) if threshold is None else threshold
        if influence_of(counter.data, counter.rows, lag, others) > needed:
            kept.append(lag)
    return steps._replace(kept=kept)
