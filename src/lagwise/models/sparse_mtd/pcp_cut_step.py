"""Pairwise comparison of pasts: the PCP estimator of section 3.1, which is also the CUT step of FSC."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.shared.mixtures.past_counts import tally_rows
from lagwise.numerics.counting import group_patterns

LARGEST_MU = 1.2564  # up to here mu exceeds psi(mu), as the paper requires


class Constants(NamedTuple):
    """Of the martingale bound behind equation 12 and Theorem 17."""

    alpha: float
    mu: float
    epsilon: float

    @property
    def slack(self) -> float:
        """mu - psi(mu)."""
        return 2 * self.mu - math.expm1(self.mu)


def noise_radius(counts: FloatArray, constants: Constants) -> FloatArray:
    """Equation 12: s(x) for each row of the (pasts, states) counts."""
    (alpha, mu, epsilon), totals = constants, counts.sum(axis=1)
    roots = np.sqrt(mu / constants.slack * (counts + alpha) / totals[:, None]).sum(axis=1)
    return np.sqrt(alpha * (1 + epsilon) / (2 * totals)) * roots + alpha * counts.shape[1] / (6 * totals)


def pairwise_comparisons(data: Coded, rows: IntArray, lags: Sequence[int], constants: Constants) -> list[int]:
    """Equation 13: the lags at which two pasts, alike in all else, lead to laws further apart than noise."""
    pasts, counts = tally_rows(data, rows, lags).complete().dense(data.n_states[0])
    radii = noise_radius(counts, constants)
    usable = radii < 1  # no distance exceeds 1
    pasts, radii, laws = pasts[usable], radii[usable], (counts / counts.sum(axis=1, keepdims=True))[usable]

    def matters(column: int) -> bool:
        groups = group_patterns(np.delete(pasts, column, axis=1)).index
        order = np.argsort(groups, kind="stable")
        for shift in range(1, int(np.bincount(groups).max(initial=0))):
            compatible = groups[order[shift:]] == groups[order[:-shift]]
            one, other = order[shift:][compatible], order[:-shift][compatible]
            if (np.abs(laws[one] - laws[other]).sum(axis=1) / 2 >= radii[one] + radii[other]).any():
                return True
        return False

    return [lag for column, lag in enumerate(lags) if matters(column)]
