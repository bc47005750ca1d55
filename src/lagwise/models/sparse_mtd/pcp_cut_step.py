"""Select lags by comparing pasts in pairs: the PCP estimator of Ost and Takahashi's section 3.1.

A lag matters if two pasts that differ only at that lag are followed by frequencies that lie further apart than
noise allows. `selection` runs this alone as method "pcp", and after the forward step as the CUT step of "fsc".
"""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.numerics.counting import group_patterns
from lagwise.numerics.windows import windows_of_rows
from lagwise.saved import Number

LARGEST_MU = 1.2564  # up to here mu exceeds psi(mu), as the paper requires


class BoundConstants(NamedTuple):
    """The constants of the martingale bound behind equation 12 and Theorem 17."""

    alpha: Annotated[float, Number(0)]
    mu: Annotated[float, Number(1e-6, LARGEST_MU)]
    epsilon: Annotated[float, Number(1e-6, 1e6)]

    @property
    def slack(self) -> float:
        """The paper's mu - psi(mu), where psi(mu) = exp(mu) - mu - 1."""
        return 2 * self.mu - math.expm1(self.mu)


def noise_radius(counts: FloatArray, constants: BoundConstants) -> FloatArray:
    """Return s(x) of equation 12 for each row of the (pasts, states) counts: how far noise may move it."""
    (alpha, mu, epsilon), totals = constants, counts.sum(axis=1)
    roots = np.sqrt(mu / constants.slack * (counts + alpha) / totals[:, None]).sum(axis=1)
    return np.sqrt(alpha * (1 + epsilon) / (2 * totals)) * roots + alpha * counts.shape[1] / (6 * totals)


def pairwise_comparisons(
    data: Coded, rows: IntArray, lags: Sequence[int], constants: BoundConstants
) -> list[int]:
    """Return those of `lags` that equation 13 keeps."""
    pasts, counts = windows_of_rows(data, rows, lags).complete().by_past(data.n_states[0])
    radii = noise_radius(counts, constants)
    usable = radii < 1  # no distance exceeds 1
    frequencies = counts / counts.sum(axis=1, keepdims=True)
    pasts, radii, frequencies = pasts[usable], radii[usable], frequencies[usable]

    def matters(column: int) -> bool:
        """Pasts are compatible if they agree at all other lags. Sorted by group, such pairs lie close."""
        groups = group_patterns(np.delete(pasts, column, axis=1)).index
        order = np.argsort(groups, kind="stable")
        for shift in range(1, int(np.bincount(groups).max(initial=0))):
            compatible = groups[order[shift:]] == groups[order[:-shift]]
            one, other = order[shift:][compatible], order[:-shift][compatible]
            distances = np.abs(frequencies[one] - frequencies[other]).sum(axis=1) / 2  # in total variation
            if (distances >= radii[one] + radii[other]).any():
                return True
        return False

    return [lag for column, lag in enumerate(lags) if matters(column)]
