"""Keep a bounded number of paths without bias: the heavy ones for sure, and a sample of the light ones.

After Fearnhead and Clifford, "On-line Inference for Hidden Markov Models via Particle Filters".
"""

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.counting import group_patterns

_ROUNDS = 8


def thinned(
    stretches: IntArray, masses: FloatArray, lasts: IntArray, limits: IntArray, rng: np.random.Generator
) -> FloatArray:
    """The new masses, of which about `limits` per stretch are above 0.

    Each last state gets a part of the places, as the row after a hole may single out an unlikely one.
    """
    kinds = group_patterns(np.column_stack([stretches, lasts]))
    n_kinds = np.bincount(kinds.patterns[:, 0])[stretches]
    claims = masses / np.bincount(stretches, masses)[stretches]
    claims += masses / (np.bincount(kinds.index, masses)[kinds.index] * n_kinds)
    sure = (np.bincount(stretches) <= limits)[stretches]
    for _ in range(_ROUNDS):
        places = np.maximum(limits - np.bincount(stretches, sure), 1)
        chances = claims * (places / np.maximum(np.bincount(stretches, claims * ~sure), 1e-300))[stretches]
        if not (chances[~sure] >= 1).any():
            break
        sure |= chances >= 1
    reached = np.cumsum(chances * ~sure) + rng.random(len(limits))[stretches]
    drawn = np.floor(reached) > np.floor(reached - chances)
    return np.where(sure, masses, masses * drawn / np.maximum(chances, 1e-300))
