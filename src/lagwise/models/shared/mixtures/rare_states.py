"""Keep a state that is seldom seen at a lag from passing for that lag's influence, in what `estimation` reports.

Such a state's row of the matrix rests on a few rows of data and can lie anywhere. An oscillation is a maximum over
the rows of the matrix, so that one row would decide it.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from lagwise.arrays import BoolArray
from lagwise.models.shared.mixtures.parameters import MTDParameters
from lagwise.numerics.windows import Windows

# A state is rare at a lag if it is below both of these. The second keeps a small data set from being all rare.
_ENOUGH_ROWS = 50
_RARE_SHARE = 0.1  # of the rows of the commonest state
_LEVEL = 0.01  # the chance that any rare state keeps an effect that it does not have


def without_chance_effects(
    parameters: MTDParameters, windows: Windows, shared: bool
) -> tuple[MTDParameters, BoolArray]:
    """Give each rare state the average row of the common ones, unless a likelihood-ratio test rejects that.

    Also return a (lags, states) mark of the rows that were replaced. The windows must have a state at every lag.
    """
    pasts, states, counts = windows  # the distinct pasts with a next state, and how often each occurred
    k, m = len(parameters.lags), len(parameters.shares)
    if not k or not len(counts):
        return parameters, np.zeros((k, m), dtype=bool)
    seen = np.array([np.bincount(past, counts, m) for past in pasts.T], dtype=np.float64)
    rare = seen < np.minimum(_ENOUGH_ROWS, _RARE_SHARE * seen.max(axis=1, keepdims=True))
    if shared:
        rare[:] = rare.all(axis=0)
    if not rare.any():
        return parameters, rare
    common = np.where(rare, 0, seen)
    average = np.einsum("jb,jba->ja", common / common.sum(axis=1, keepdims=True), parameters.matrices)
    if shared:
        average[:] = average.mean(axis=0)
    fitted, deviances = parameters.probabilities_of(pasts, states), np.zeros((k, m))
    for j, past in enumerate(pasts.T):
        # This is how each window's probability would change if its state at this lag had the average row.
        change = parameters.weights[j] * (average[j, states] - parameters.matrices[j, past, states])
        # The floor keeps one row from settling the test, even where the common states rule its next state out.
        ratios = np.maximum(1 + change / fitted, 1 / (counts.sum() + 1))
        deviances[j] = np.bincount(past, -2 * counts * np.log(ratios), m)
    n_tests = max((rare & (seen > 0)).sum(), 1)
    if shared:
        deviances[:], seen[:] = deviances.sum(axis=0), seen.sum(axis=0)
    critical = chdtri(max(np.count_nonzero(parameters.shares) - 1, 1), _LEVEL / n_tests)
    averaged = rare & ((deviances < critical) | (seen <= 1))
    matrices = np.where(averaged[:, :, None], average[:, None], parameters.matrices)
    return replace(parameters, matrices=matrices), averaged
