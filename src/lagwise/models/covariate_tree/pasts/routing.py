"""Where a row goes in a tree when its past runs out, at the start of a sequence or at a hole.

`growth` gives such rows leaves of their own. A row at the start of a sequence is predicted from its leaf. A row
just after a hole is predicted by summing over the states that the hole may have had.

`Tree` lists its edges as the child that each leads to (`targets`) and the state that takes it (`symbols`). The edge
for the start of a sequence has the symbol HOLE.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.shared.trees.shape import Tree

_BRIDGED_HOLES = 3  # the longest run of holes that a prediction sums over; each costs a prediction per state
_BATCH_CELLS = 1 << 21  # numbers held at once for the copied pasts and their predictions: 16 MB


def runs_out(tree: Tree) -> BoolArray:
    """Mark the nodes for rows whose past runs out. They are not contexts."""
    marks = np.arange(len(tree)) > 0
    marks[tree.targets[tree.symbols != HOLE]] = False
    return marks


def at_holes(tree: Tree) -> BoolArray:
    """Mark those of them that are for rows whose past reaches a hole. No edge leads to these."""
    marks = np.arange(len(tree)) > 0
    marks[tree.targets] = False
    return marks


def fitted_nodes(tree: Tree, data: Coded, rows: IntArray) -> IntArray:
    """Return the deepest node in whose fit each row takes part."""
    nodes = np.zeros(len(rows), dtype=np.int64)
    for active, reached in tree.descend(data, rows, stop_at_holes=True):
        nodes[active] = reached
    # A row that a hole stopped goes on to its node's child for holes, if there is one.
    after_hole, holes = np.arange(len(tree)), np.flatnonzero(at_holes(tree))
    after_hole[tree.parent[holes]] = holes
    lag = tree.depth[nodes] + 1
    stopped = (data.steps_before(rows) >= lag) & (data.y.take(rows - lag, mode="clip") == HOLE)
    return np.where(stopped, after_hole[nodes], nodes)


def _with_each_last_state(data: Coded, rows: IntArray, memory: int) -> tuple[Coded, IntArray]:
    """Copy each row's recent past once for every state that the row before it may have had.

    Returns the copies as sequences, and the last row of each.
    """
    n_states = data.n_states[0]
    lengths = np.repeat(np.minimum(data.steps_before(rows), memory) + 1, n_states)
    offsets = np.append(0, lengths.cumsum())
    ends = offsets[1:] - 1
    source = np.arange(offsets[-1]) + np.repeat(np.repeat(rows, n_states) - ends, lengths)
    codes = data.codes[:, source].copy()
    codes[0, ends - 1] = np.tile(np.arange(n_states), len(rows))
    values = np.ascontiguousarray(data.values[:, source])
    return replace(data, codes=codes, offsets=offsets, values=values, weights=None, repeats=None), ends


def predict_across_holes(
    predict: Callable[[Coded, IntArray], FloatArray],
    memory: int,
    data: Coded,
    rows: IntArray,
    n_holes: int = _BRIDGED_HOLES,
) -> FloatArray:
    """Return `predict`'s (rows, states) probabilities, summed over the last state where that is missing.

    The missing state is weighted by its own prediction, which may in turn sum over up to `n_holes` - 1 holes.
    """
    probabilities, n_states = predict(data, rows), data.n_states[0]
    holed = np.flatnonzero(data.y.take(rows - 1, mode="clip") == HOLE)
    holed = holed[data.steps_before(rows[holed]) > 1]  # a forecast's short window must not pass for a start
    if n_holes == 0 or memory == 0 or len(holed) == 0:
        return probabilities
    size = max(1, _BATCH_CELLS // (n_states * (n_states + (memory + 1) * (len(data.values) + 1))))
    for batch in np.split(holed, range(size, len(holed), size)):
        last = predict_across_holes(predict, memory, data, rows[batch] - 1, n_holes - 1)
        given_last = predict(*_with_each_last_state(data, rows[batch], memory))
        # P(next = t) is the sum over s of P(last = s) P(next = t | last = s).
        probabilities[batch] = np.einsum(
            "rs,rst->rt", last, given_last.reshape(len(batch), n_states, n_states)
        )
    return probabilities
