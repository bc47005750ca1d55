"""An exact draw from the stationary law of an MTD chain, by coupling from the past (Propp and Wilson).

Each step picks a component. The independent one fixes its state whatever came before, and a lag fixes it
once the state at that lag is fixed. Starting ever further back with the same random numbers, the newest
states all come out fixed, and are then what a chain run since the infinite past would show.
"""

import math

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.models.shared.mixtures.mtd_law import Mixture, with_largest_independent_part
from lagwise.numerics.jit import kernel

_MOST_STEPS = 1e8
_SMALLEST_BLOCK, _LARGEST_BLOCK = 256, 1 << 20


@kernel
def _advance(
    states: CodeArray, uniforms: FloatArray, lags: IntArray, picks: FloatArray, rows: FloatArray
) -> None:
    """Fill the end of `states`. The last component is the independent one; `picks` and `rows` are cumulative."""
    first = len(states) - len(uniforms)
    for t in range(len(uniforms)):
        j = 0
        while j < len(lags) and uniforms[t, 0] >= picks[j]:
            j += 1
        source = states[first + t - lags[j]] if j < len(lags) else 0
        state = -1
        if source >= 0:
            state = 0
            while state < rows.shape[2] - 1 and uniforms[t, 1] >= rows[j, source, state]:
                state += 1
        states[first + t] = state


def stationary_past(mixture: Mixture, generator: np.random.Generator) -> CodeArray:
    """The last `mixture.memory` states of a stationary chain.

    Empty if the independent weight is too small for that to end soon. The choice rests on the parameters
    alone, since giving up on a slow draw would bias the others.
    """
    form = with_largest_independent_part(mixture)
    memory, weight = form.memory, form.independent.sum()
    reach = (1 + form.weights @ form.lags) * (1 + math.log(memory + 1))
    if not memory or reach > _MOST_STEPS * weight:
        return np.empty(0, dtype=np.int32)
    independent = np.broadcast_to(form.independent / weight, (1, *form.matrices.shape[1:]))
    picks, rows = form.weights.cumsum(), np.concatenate([form.matrices, independent]).cumsum(axis=2)
    size = max(memory, int(np.clip(reach / weight, _SMALLEST_BLOCK, _LARGEST_BLOCK)))
    seed, n_blocks = int(generator.integers(2**63)), 1
    while True:
        states = np.full(memory + size, HOLE, dtype=np.int32)
        for block in reversed(range(n_blocks)):
            states[:memory] = states[-memory:]
            _advance(states, np.random.default_rng([seed, block]).random((size, 2)), form.lags, picks, rows)
        if (states[-memory:] != HOLE).all():
            return states[-memory:]
        n_blocks *= 2
