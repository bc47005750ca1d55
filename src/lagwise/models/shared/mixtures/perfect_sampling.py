"""Draw exactly from the stationary distribution of an MTD model, so that `simulate` needs no burn-in.

The method is coupling from the past (Propp and Wilson, "Exact sampling with coupled Markov chains and applications
to statistical mechanics").

Each step picks a component. The independent one fixes its state whatever came before, and a lag fixes it
once the state at that lag is fixed. Starting ever further back with the same random numbers, the newest
states all come out fixed, and are then what a chain run since the infinite past would show.
"""

import math

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.models.shared.mixtures.parameters import MTDParameters, with_largest_independent_part
from lagwise.numerics.jit import kernel

_LONGEST_COUPLING = 1e8  # the expected steps beyond which no draw is tried
_SMALLEST_BLOCK, _LARGEST_BLOCK = 256, 1 << 20


@kernel
def _advance(
    states: CodeArray, uniforms: FloatArray, lags: IntArray, picks: FloatArray, rows: FloatArray
) -> None:
    """Fill the end of `states`, one step per pair of `uniforms`. A state that is not yet fixed is HOLE.

    `picks` are the cumulative weights of the lags. `rows` are the cumulative (components, past state, next state)
    probabilities, in which the last component is the independent one.
    """
    first = len(states) - len(uniforms)
    for t in range(len(uniforms)):
        j = 0
        while j < len(lags) and uniforms[t, 0] >= picks[j]:
            j += 1
        source = states[first + t - lags[j]] if j < len(lags) else 0
        state = HOLE
        if source != HOLE:
            state = 0
            while state < rows.shape[2] - 1 and uniforms[t, 1] >= rows[j, source, state]:
                state += 1
        states[first + t] = state


def stationary_past(parameters: MTDParameters, generator: np.random.Generator) -> CodeArray:
    """Draw the last `parameters.memory` states of a stationary chain.

    The result is empty if the independent weight is too small for that to end soon. That choice rests on
    the parameters alone, since giving up on a slow draw would bias the others.
    """
    form = with_largest_independent_part(parameters)  # the same model, in the form that couples soonest
    memory, weight = form.memory, form.independent.sum()
    # A state is traced back through about 1 / weight lags before it meets the independent component.
    # Each goes back by the mean lag, and the slowest of `memory` states takes about log(memory) times as long.
    reach = (1 + form.weights @ form.lags) * (1 + math.log(memory + 1))
    if not memory or reach > _LONGEST_COUPLING * weight:
        return np.empty(0, dtype=np.int32)
    independent = np.broadcast_to(form.independent / weight, (1, *form.matrices.shape[1:]))
    picks, rows = form.weights.cumsum(), np.concatenate([form.matrices, independent]).cumsum(axis=2)
    size = max(memory, int(np.clip(reach / weight, _SMALLEST_BLOCK, _LARGEST_BLOCK)))
    seed, n_blocks = int(generator.integers(2**63)), 1
    while True:
        states = np.full(memory + size, HOLE, dtype=np.int32)
        # Block 0 is the newest. Each block has its own stream, so it gets the same numbers in every try.
        for block in reversed(range(n_blocks)):
            states[:memory] = states[-memory:]
            _advance(states, np.random.default_rng([seed, block]).random((size, 2)), form.lags, picks, rows)
        if (states[-memory:] != HOLE).all():
            return states[-memory:]
        n_blocks *= 2
