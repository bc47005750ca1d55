"""Where a row goes in a tree whose past may run out, at the start of a sequence or at a hole."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.shared.trees.shape import Tree

BRIDGED_STEPS = 3
"""The longest run of holes that a prediction sums over."""

_START = -2
_BRIDGED_CELLS = 1 << 21

Predict = Callable[[Coded, IntArray], FloatArray]


def runs_out(tree: Tree) -> BoolArray:
    """The nodes for rows whose past runs out. They are no contexts."""
    short = np.arange(len(tree)) > 0
    short[tree.targets[tree.symbols != HOLE]] = False
    return short


def at_holes(tree: Tree) -> BoolArray:
    """Of those, the nodes for rows whose past reaches a hole."""
    edgeless = np.arange(len(tree)) > 0
    edgeless[tree.targets] = False
    return edgeless


def descend(tree: Tree, data: Coded, rows: IntArray) -> Iterator[tuple[IntArray, IntArray]]:
    """As `Tree.descend`, but only the start of a sequence takes the edge of HOLE. A hole stops the row."""
    active, nodes, lag = np.arange(len(rows)), np.zeros(len(rows), dtype=np.int64), 0
    while len(active):
        yield active, nodes
        lag += 1
        states = data.pasts(rows[active], [lag], outside=_START)[:, 0]
        nodes = np.where(states == HOLE, -1, tree.child(nodes, np.maximum(states, HOLE)))
        active, nodes = active[nodes >= 0], nodes[nodes >= 0]


def steps_of(tree: Tree) -> IntArray:
    """`descend` as a table: each node's child, or -1, by the state plus 2. A further last line stays at -1."""
    steps = np.full((len(tree) + 1, tree.n_states + 2), -1)
    symbols = tree.symbols
    steps[tree.parent[tree.targets], np.where(symbols == HOLE, _START, symbols) - _START] = tree.targets
    return steps


def paths_of(steps: IntArray, depth: int, data: Coded, rows: IntArray) -> IntArray:
    """(depth + 1, rows): the node that each row reaches at each depth, or -1, by the table of `steps_of`."""
    paths = np.zeros((depth + 1, len(rows)), dtype=np.int64)
    for lag, symbols in enumerate(data.pasts(rows, range(1, depth + 1), outside=_START).T - _START):
        paths[lag + 1] = steps.take(paths[lag] * steps.shape[1] + symbols)
    return paths


def fitted_nodes(tree: Tree, data: Coded, rows: IntArray) -> IntArray:
    """The deepest node in whose fit each row takes part."""
    nodes = np.zeros(len(rows), dtype=np.int64)
    for active, reached in descend(tree, data, rows):
        nodes[active] = reached
    after_hole, holes = np.arange(len(tree)), np.flatnonzero(at_holes(tree))
    after_hole[tree.parent[holes]] = holes
    lag = tree.depth[nodes] + 1
    stopped = (data.steps_before(rows) >= lag) & (data.y.take(rows - lag, mode="clip") == HOLE)
    return np.where(stopped, after_hole[nodes], nodes)


def _with_last_state(data: Coded, rows: IntArray, memory: int) -> tuple[Coded, IntArray]:
    """A copy of each row's recent past for every state that the row before it may have had."""
    n_states = data.n_states[0]
    lengths = np.repeat(np.minimum(data.steps_before(rows), memory) + 1, n_states)
    offsets = np.append(0, lengths.cumsum())
    ends = offsets[1:] - 1
    source = np.arange(offsets[-1]) + np.repeat(np.repeat(rows, n_states) - ends, lengths)
    codes = data.codes[:, source].copy()
    codes[0, ends - 1] = np.tile(np.arange(n_states), len(rows))
    values = np.ascontiguousarray(data.values[:, source])
    return replace(data, codes=codes, offsets=offsets, values=values, weights=None, repeats=None), ends


def across_holes(
    predict: Predict, memory: int, data: Coded, rows: IntArray, steps: int = BRIDGED_STEPS
) -> FloatArray:
    """`predict`, but where the last state is missing, summed over what it may have been."""
    laws, n_states = predict(data, rows), data.n_states[0]
    holed = np.flatnonzero(data.y.take(rows - 1, mode="clip") == HOLE)
    holed = holed[data.steps_before(rows[holed]) > 1]  # a forecast's short window must not pass for a start
    if not (steps and memory and len(holed)):
        return laws
    size = max(1, _BRIDGED_CELLS // (n_states * (n_states + (memory + 1) * (len(data.values) + 1))))
    for batch in np.split(holed, range(size, len(holed), size)):
        last = across_holes(predict, memory, data, rows[batch] - 1, steps - 1)
        given = predict(*_with_last_state(data, rows[batch], memory))
        laws[batch] = np.einsum("rs,rst->rt", last, given.reshape(len(batch), n_states, n_states))
    return laws
