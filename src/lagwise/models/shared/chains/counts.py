"""Count what follows each past that occurs, and each of its shorter pasts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.numerics.counting import group_patterns

WHOLE, AT_START, AT_HOLE = KINDS = range(3)
"""How a past ends: with a state, at the start of its sequence, or at a hole."""

_CELLS_PER_CHUNK = 1 << 21
_BYTES_PER_STEP = 100  # of one distinct window, once it is in a tree with its laws
_REMEDY = "Lower order, or use fewer lags."


class Windows(NamedTuple):
    """The distinct pairs of a past and the state after it."""

    pasts: CodeArray  # (windows, lags), newest first, as `pasts_of` codes them
    states: CodeArray
    weights: FloatArray


def pasts_of(data: Coded, rows: IntArray, lags: Sequence[int]) -> CodeArray:
    """(rows, lags): the state at each lag, HOLE, or the number of states before the sequence starts."""
    return data.pasts(rows, lags, outside=data.n_states[0])


def extent(data: Coded) -> tuple[float, int]:
    """The total weight of the rows, and the longest past of any row that has weight."""
    if not data.is_weighted:
        return float(data.n_rows), int(np.diff(data.offsets).max()) - 1
    weights = data.weights_of(np.arange(data.n_rows))
    return float(weights.sum()), int(data.steps_before(np.flatnonzero(weights)).max(initial=0))


def count_windows(data: Coded, mask: BoolArray, lags: Sequence[int]) -> Windows:
    """The windows of the rows in `mask`. Chunks keep memory near that of the distinct windows."""
    size = max(1024, _CELLS_PER_CHUNK // (len(lags) + 1))
    found: list[tuple[CodeArray, FloatArray]] = []
    for start in range(0, data.n_rows, size):
        rows = start + np.flatnonzero(mask[start : start + size])
        weights = data.weights_of(rows) if data.is_weighted else None
        chunk = group_patterns(pasts_of(data, rows, [*lags, 0]), weights)
        found.append((chunk.patterns, chunk.weights))
        waiting = sum(len(part) for part, _ in found[1:])
        if waiting > max(len(found[0][0]), size) or (waiting and start + size >= data.n_rows):
            merged = group_patterns(*map(np.concatenate, zip(*found, strict=True)))
            found = [(merged.patterns, merged.weights)]
        check_memory(float(_BYTES_PER_STEP) * found[0][0].size, "Counting the pasts", _REMEDY)
    patterns, totals = found[0]
    return Windows(patterns[:, :-1], patterns[:, -1], totals)


@dataclass(frozen=True, eq=False)
class CountTree:
    """A node is a past, and its parent is that past less its oldest lag. Node 0 is the empty past.

    A cell is a node with a state that followed it. Nodes are numbered depth by depth, and cells node by node.
    """

    n_states: int
    node_edges: IntArray  # the nodes of depth k are node_edges[k] to node_edges[k + 1]
    parents: IntArray
    symbols: IntArray  # the oldest step: a state, n_states at the start, n_states + 1 at a hole
    totals: FloatArray
    cell_edges: IntArray  # the cells of node i are cell_edges[i] to cell_edges[i + 1]
    cell_nodes: IntArray
    cell_states: IntArray
    cell_parents: IntArray  # the cell of the same state in the parent node
    counts: FloatArray

    @property
    def depth(self) -> int:
        return len(self.node_edges) - 2

    def nodes_at(self, depth: int) -> slice:
        return slice(self.node_edges[depth], self.node_edges[depth + 1])

    def cells_at(self, depth: int) -> slice:
        return slice(*self.cell_edges[self.node_edges[depth : depth + 2]])

    def kinds(self) -> IntArray:
        return np.maximum(self.symbols - self.n_states + 1, WHOLE)

    def whole_pasts(self) -> IntArray:
        """The deepest nodes that have a state at every lag."""
        deepest = self.nodes_at(self.depth)
        return deepest.start + np.flatnonzero(self.symbols[deepest] < self.n_states)

    def pasts(self, nodes: IntArray) -> CodeArray:
        """(nodes, lags), newest first, for nodes of the greatest depth."""
        pasts = np.empty((len(nodes), self.depth), dtype=np.int32)
        for column in reversed(range(self.depth)):
            pasts[:, column], nodes = self.symbols[nodes], self.parents[nodes]
        return pasts


def grow(windows: Windows, n_states: int) -> CountTree:
    """Split the windows by one lag after another. A past that has run out is split no further."""
    depth = windows.pasts.shape[1]
    check_memory(float(_BYTES_PER_STEP) * windows.pasts.size, "The table of pasts", _REMEDY)
    active = np.arange(len(windows.states))
    node, cell, symbol = (np.zeros(len(active), dtype=np.int64) for _ in range(3))
    levels: list[tuple[IntArray, IntArray, IntArray, IntArray, IntArray, FloatArray]] = []
    n_nodes = n_cells = 0
    for level in range(depth + 1):
        if level:
            going = symbol < n_states
            active, node, cell = active[going], node[going], cell[going]
            symbol = windows.pasts[active, level - 1].astype(np.int64)
            symbol[symbol == HOLE] = n_states + 1
        keys, node = np.unique(node * (n_states + 2) + symbol, return_inverse=True)
        node += n_nodes
        cell_keys, index = np.unique(node * n_states + windows.states[active], return_inverse=True)
        cell_parents = np.empty(len(cell_keys), dtype=np.int64)
        cell_parents[index] = cell
        counts = np.bincount(index, windows.weights[active], len(cell_keys)).astype(np.float64)
        levels.append((*np.divmod(keys, n_states + 2), *np.divmod(cell_keys, n_states), cell_parents, counts))
        cell, n_nodes, n_cells = index + n_cells, n_nodes + len(keys), n_cells + len(cell_keys)
    parents, symbols, cell_nodes, cell_states, cell_parents, counts = map(
        np.concatenate, zip(*levels, strict=True)
    )
    return CountTree(
        n_states,
        offsets_of([len(level[0]) for level in levels]),
        parents,
        symbols,
        np.bincount(cell_nodes, counts).astype(np.float64),
        offsets_of(np.bincount(cell_nodes)),
        cell_nodes,
        cell_states,
        cell_parents,
        counts,
    )
