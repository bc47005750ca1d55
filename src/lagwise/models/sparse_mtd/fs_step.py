"""Forward selection by conditional influence: the FS step of Algorithm 1, and Algorithm 2 of Remark 8."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.display.progress import progress
from lagwise.models.shared.mixtures.past_counts import rows_with, state_counts
from lagwise.models.sparse_mtd.lag_counts import LagCounter
from lagwise.numerics.counting import group_patterns

_TIE = 1e-11  # far above rounding error, which differs with the order of the sums


class Steps(NamedTuple):
    path: list[int]  # in the order picked
    kept: list[int]
    influence: list[float]  # of each lag of the path, given those before it
    profile: FloatArray  # of every candidate, alone


def first_largest(values: FloatArray) -> int:
    """Ties go to the earliest, which is the most recent lag."""
    return int(np.argmax(values >= values.max() - _TIE * abs(values.max())))


def _cells(data: Coded, rows: IntArray, given: Sequence[int]) -> tuple[IntArray, IntArray]:
    rows = rows_with(data, rows, given)
    return rows, group_patterns(data.pasts(rows, given)).index


def influences(counter: LagCounter, given: Sequence[int]) -> FloatArray:
    """Equation 66 for every candidate, over the rows that have all of the `given` lags."""
    return counter.influence(*_cells(counter.data, counter.rows, given))


def influence_of(data: Coded, rows: IntArray, lag: int, given: Sequence[int]) -> float:
    return float(influences(LagCounter(data, rows, np.array([lag])), given)[0])


def noise_ceiling(counter: LagCounter, given: Sequence[int], level: float) -> float:
    """A threshold that the influence of no irrelevant candidate is likely to pass.

    Such an influence is a sum of absolute normal errors. Its mean grows with the root of the number of
    pasts, while its spread does not.
    """
    rows, cells = _cells(counter.data, counter.rows, given)
    weights = counter.data.weights_of(rows)
    shares = state_counts(counter.data, rows) / weights.sum()
    shares = shares[shares > 0]
    if len(shares) < 2:
        return math.inf
    pairs = np.sqrt(np.outer(shares, shares) * np.add.outer(shares, shares))
    spread = np.sqrt(shares * np.maximum(1 - shares, 0)).sum()
    mean = (pairs.sum() - np.trace(pairs)) * spread / math.sqrt(2 * math.pi * weights.sum())
    growth = np.sqrt(np.bincount(cells, weights) / weights.sum()).sum()
    return float(mean * (growth + math.sqrt(2 * math.log(len(counter.lags) / level)) / (len(shares) - 1)))


def forward_stepwise(
    counter: LagCounter, n_lags: int, threshold: float | None = -1.0, level: float = 0.01
) -> Steps:
    """Add the most influential lag while it passes `threshold`. None stands for the noise ceiling."""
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
    return Steps(path, path, gains, profile)


def threshold_algorithm(counter: LagCounter, most: int, threshold: float | None, level: float) -> Steps:
    """Algorithm 2: go forward while the threshold is passed, then keep the lags that pass it given the rest."""
    steps, kept = forward_stepwise(counter, most, threshold, level), []
    for lag in steps.path:
        others = [other for other in steps.path if other != lag]
        bar = noise_ceiling(counter, others, level) if threshold is None else threshold
        if influence_of(counter.data, counter.rows, lag, others) > bar:
            kept.append(lag)
    return steps._replace(kept=kept)
