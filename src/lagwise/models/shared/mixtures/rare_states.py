"""Keep a state that is seldom seen at a lag from passing for that lag's influence.

Its row of the matrix rests on a few rows and can lie anywhere, and an oscillation is a maximum over rows.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from lagwise.arrays import BoolArray
from lagwise.models.shared.mixtures.mtd_law import Mixture
from lagwise.models.shared.mixtures.past_counts import Tally

_ENOUGH_ROWS = 50
_RARE_SHARE = 0.1  # of the rows of the commonest state
_LEVEL = 0.01  # the chance that any rare state keeps an effect that it does not have


def without_chance_effects(mixture: Mixture, tally: Tally, shared: bool) -> tuple[Mixture, BoolArray]:
    """Give a rare state the average row of the common ones, unless a likelihood-ratio test rejects that.

    Also returns (lags, states): where that was done. `tally` must have a state at every lag.
    """
    k, m = len(mixture.lags), len(mixture.shares)
    if not k or not len(tally.counts):
        return mixture, np.zeros((k, m), dtype=bool)
    seen = np.array([np.bincount(states, tally.counts, m) for states in tally.pasts.T], dtype=np.float64)
    rare = seen < np.minimum(_ENOUGH_ROWS, _RARE_SHARE * seen.max(axis=1, keepdims=True))
    if shared:
        rare[:] = rare.all(axis=0)
    if not rare.any():
        return mixture, rare
    common = seen * ~rare
    average = np.einsum("jb,jba->ja", common / common.sum(axis=1, keepdims=True), mixture.matrices)
    if shared:
        average[:] = average.mean(axis=0)
    fitted, deviances = mixture.probabilities(tally.pasts, tally.targets), np.zeros((k, m))
    for j, states in enumerate(tally.pasts.T):
        change = mixture.weights[j] * (average[j, tally.targets] - mixture.matrices[j, states, tally.targets])
        # One row may not settle it, even where the common states rule its next state out.
        ratios = np.maximum(1 + change / fitted, 1 / (tally.counts.sum() + 1))
        deviances[j] = np.bincount(states, -2 * tally.counts * np.log(ratios), m)
    if shared:
        deviances[:] = deviances.sum(axis=0)
    critical = chdtri(
        max(np.count_nonzero(mixture.shares) - 1, 1), _LEVEL / max((rare & (seen > 0)).sum(), 1)
    )
    idle = rare & ((deviances < critical) | ((seen.sum(axis=0) if shared else seen) <= 1))
    matrices = np.where(idle[:, :, None], average[:, None], mixture.matrices)
    return replace(mixture, matrices=matrices), idle
