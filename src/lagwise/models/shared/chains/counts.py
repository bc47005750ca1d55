"""Count what follows each past that occurs, and each of its shorter pasts, in one tree.

The tree holds the counts of every order up to the highest at once. `smoothing` turns them into predictions, and
`orders` compares the orders from them. Only pasts that occur take room, so the size follows the data and not the
number of states to the power of the order.

In a past, a lag before the start of the sequence has the code `n_states`, which keeps it apart from a hole.

The tree is grown from `Windows`: the distinct (windows, lags) `pasts`, newest first, with the next `states` and the
`weights` of their rows. `FittingRows.mask` marks the rows to count, and `conditioned` says that each of them has a
state at every lag.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded, FittingRows
from lagwise.data.limits import check_memory
from lagwise.numerics.counting import distinct_keys
from lagwise.numerics.windows import CountedWindows, Windows, distinct_windows, fits_a_table, window_table

KINDS = range(3)
WHOLE, AT_START, AT_HOLE = KINDS
"""How a past ends: with a state, at the start of its sequence, or at a hole. The last two are *short* pasts."""

_BYTES_PER_LAG = 100  # of one distinct window, once it is in a tree with its probabilities


def pasts_of(data: Coded, rows: IntArray, lags: Sequence[int]) -> CodeArray:
    """Return the (rows, lags) pasts in a chain's codes."""
    return data.pasts(rows, lags, outside=data.n_states[0])


def chain_windows(data: Coded, mask: BoolArray, lags: Sequence[int], first: int = 0) -> Windows:
    """Count the windows of the rows in `mask`, which begins at the row `first`, in a chain's codes."""
    return distinct_windows(data, mask, lags, data.n_states[0], first)


def extent(data: Coded) -> tuple[float, int]:
    """Return the total weight of the rows, and the longest past of any row that has weight."""
    if not data.is_weighted:
        return float(data.n_rows), int(np.diff(data.offsets).max()) - 1
    weights = data.weights_of(np.arange(data.n_rows))
    return float(weights.sum()), int(data.steps_before(np.flatnonzero(weights)).max(initial=0))


@dataclass(frozen=True, eq=False)
class CountTree:
    """A node is a past, and its parent is that past less its oldest lag. Node 0 is the empty past.

    A *cell* is a node together with a state that followed it. Nodes are numbered depth by depth, and cells node
    by node, so each depth is a slice of every array. A short past has no children.
    """

    n_states: int
    node_edges: IntArray  # the nodes of depth k are node_edges[k] to node_edges[k + 1]
    parents: IntArray  # of each node; the root is its own
    symbols: IntArray  # each node's oldest step: a state, n_states at the start, or n_states + 1 at a hole
    totals: FloatArray  # the weight of each node's rows
    cell_edges: IntArray  # the cells of node i are cell_edges[i] to cell_edges[i + 1]
    cell_nodes: IntArray  # the node of each cell
    cell_states: IntArray  # its next state
    cell_parents: IntArray  # the cell of the same state in the parent node
    counts: FloatArray  # the weight of each cell's rows

    @property
    def depth(self) -> int:
        """The number of lags. The depths 0 to k have k + 2 edges."""
        return len(self.node_edges) - 2

    @property
    def has_short_pasts(self) -> bool:
        return bool(self.symbols.max() >= self.n_states)

    def nodes_at(self, depth: int) -> slice:
        return slice(self.node_edges[depth], self.node_edges[depth + 1])

    def cells_at(self, depth: int) -> slice:
        nodes = self.nodes_at(depth)
        return slice(self.cell_edges[nodes.start], self.cell_edges[nodes.stop])

    def kinds(self) -> IntArray:
        """Return which of `KINDS` each node is. The symbol n_states gives 1, the next gives 2, and every state gives
        0.
        """
        return np.maximum(self.symbols - self.n_states + 1, WHOLE)

    def depths(self) -> IntArray:
        """Return the depth of each node."""
        return np.repeat(np.arange(self.depth + 1), np.diff(self.node_edges))

    def cells_of(self, nodes: IntArray) -> tuple[IntArray, IntArray]:
        """Return all the cells of these nodes, and for each cell the place of its node among them."""
        starts, stops = self.cell_edges[nodes], self.cell_edges[nodes + 1]
        return joined_ranges(starts, stops), np.repeat(np.arange(len(nodes)), stops - starts)

    def find_cells(self, nodes: IntArray, states: IntArray | CodeArray) -> IntArray:
        """Return the cell of each pair of a node and a state, or -1 if that state never followed it."""
        keys, wanted = self.cell_nodes * self.n_states + self.cell_states, nodes * self.n_states + states
        places = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[places] == wanted, places, -1)

    def counts_with_next_lag(self) -> FloatArray:
        """Return for each cell the part of its count that has a state one lag further back."""
        # Add each cell that ends in a state to its parent's. The root is left out, as it is its own parent.
        whole = (self.symbols < self.n_states)[self.cell_nodes] & (self.cell_nodes > 0)
        return np.bincount(self.cell_parents, self.counts * whole, len(self.counts)).astype(np.float64)

    def whole_pasts(self) -> IntArray:
        """Return the deepest nodes that have a state at every lag."""
        deepest = self.nodes_at(self.depth)
        return deepest.start + np.flatnonzero(self.symbols[deepest] < self.n_states)

    def pasts(self, nodes: IntArray) -> CodeArray:
        """Return the (nodes, lags) pasts, newest first, of nodes of the greatest depth."""
        pasts = np.empty((len(nodes), self.depth), dtype=np.int32)
        for column in reversed(range(self.depth)):
            pasts[:, column], nodes = self.symbols[nodes], self.parents[nodes]
        return pasts


class _Level(NamedTuple):
    """One depth's part of the arrays of a `CountTree`."""

    parents: IntArray
    symbols: IntArray
    cell_nodes: IntArray
    cell_states: IntArray
    cell_parents: IntArray
    counts: FloatArray


def _assembled(levels: list[_Level], n_states: int) -> CountTree:
    """Join the depths end to end, array by array. `offsets_of` turns sizes into edges, which begin with 0."""
    whole = _Level(*map(np.concatenate, zip(*levels, strict=True)))
    return CountTree(
        n_states,
        node_edges=offsets_of([len(level.parents) for level in levels]),
        totals=np.bincount(whole.cell_nodes, whole.counts).astype(np.float64),
        cell_edges=offsets_of(np.bincount(whole.cell_nodes)),
        **whole._asdict(),
    )


def tree_symbols(codes: CodeArray, n_states: int) -> IntArray:
    """Turn the codes of pasts into the `symbols` of a tree, where a hole comes last and not first."""
    return np.where(codes == HOLE, np.int64(n_states + 1), codes)


def grow(windows: Windows, n_states: int) -> CountTree:
    """Build the tree of these windows."""
    return grow_with_cells(windows, n_states)[0]


def grow_with_cells(windows: Windows, n_states: int) -> tuple[CountTree, IntArray]:
    """Build the tree by splitting the windows on one lag after another, and return each window's deepest cell.

    At each depth, a node is a distinct pair of a parent and one of the n_states + 2 symbols, and a cell is a
    distinct pair of a node and a next state. Each pair is packed into one integer key. `distinct_keys` returns the
    sorted distinct keys, and the place of each given key among them.
    """
    size = float(_BYTES_PER_LAG) * windows.pasts.size
    check_memory(size, "The table of pasts", "Lower order, or use fewer lags.")
    active = np.arange(len(windows.states))  # the windows whose past has not run out
    nodes, cells, symbols = np.zeros((3, len(active)), dtype=np.int64)  # of those, at the current depth
    levels, n_nodes, n_cells, deepest = [], 0, 0, np.zeros(len(active), dtype=np.int64)
    for depth in range(windows.pasts.shape[1] + 1):
        if depth:
            goes_on = symbols < n_states
            active, nodes, cells = active[goes_on], nodes[goes_on], cells[goes_on]
            symbols = tree_symbols(windows.pasts[active, depth - 1], n_states)
        node_keys, nodes = distinct_keys(nodes * (n_states + 2) + symbols)
        nodes += n_nodes
        cell_keys, places = distinct_keys(nodes * n_states + windows.states[active])
        cell_parents = np.empty(len(cell_keys), dtype=np.int64)
        cell_parents[places] = cells
        counts = np.bincount(places, windows.weights[active], len(cell_keys)).astype(np.float64)
        parents, node_symbols = np.divmod(node_keys, n_states + 2)
        cell_nodes, cell_states = np.divmod(cell_keys, n_states)
        levels.append(_Level(parents, node_symbols, cell_nodes, cell_states, cell_parents, counts))
        cells, n_nodes, n_cells = places + n_cells, n_nodes + len(node_keys), n_cells + len(cell_keys)
        deepest[active] = cells
    return _assembled(levels, n_states), deepest


def _grow_from_table(table: FloatArray, depth: int, n_states: int) -> CountTree:
    """Build the tree from a `window_table`. A shorter past is a sum over the oldest lag, so nothing is sorted.

    The table counts every possible window. Each depth gets a (pasts, next states) table, in which a past's place is
    its states read as a number in base `n_states`, with the oldest as the last digit. So `place // n_states` is the
    parent's place, and `place % n_states` is the node's symbol.
    """
    tables = [table.reshape(-1, n_states)]
    for _ in range(depth):
        # The axes are the shorter past, the oldest state and the next state. Sum over the second.
        tables.append(np.einsum("pba->pa", tables[-1].reshape(-1, n_states, n_states)))
    levels, n_nodes, n_cells = [], 0, 0
    node_of, cell_of = np.zeros(1, np.int64), np.zeros(n_states, np.int64)  # by place in the last table
    for counts in reversed(tables):
        seen, filled = np.einsum("pa->p", counts) > 0, counts.ravel() > 0
        pasts, cells = np.flatnonzero(seen), np.flatnonzero(filled)
        cell_pasts = cells // n_states
        states = cells - cell_pasts * n_states
        parents = node_of[pasts // n_states]
        cell_parents = cell_of[(cell_pasts // n_states) * n_states + states]
        # Number the pasts and cells that occur, after those of the depths above.
        node_of, cell_of = seen.cumsum() + (n_nodes - 1), filled.cumsum() + (n_cells - 1)
        levels.append(
            _Level(
                parents, pasts % n_states, node_of[cell_pasts], states, cell_parents, counts.ravel()[cells]
            )
        )
        n_nodes, n_cells = n_nodes + len(pasts), n_cells + len(cells)
    return _assembled(levels, n_states)


def count_tree(data: Coded, fitting: FittingRows, lags: Sequence[int]) -> CountTree:
    """Count the fitting rows on `lags`."""
    n_states = data.n_states[0]
    if fitting.conditioned and fits_a_table(n_states, len(lags), data.n_rows):
        return _grow_from_table(window_table(data, fitting.mask, lags), len(lags), n_states)
    return grow(chain_windows(data, fitting.mask, lags), n_states)


def row_weights(data: Coded, fitting: FittingRows, lags: Sequence[int], tree: CountTree) -> FloatArray:
    """Return for each cell the weight that leaves it when one of its rows is left out.

    A counted copy weighs 1. A sampled row takes all its weight with it, which on average is the cell's sum of
    squared weights over its sum of weights.

    The sums of squares come from counting the tree again with squared weights. Those are kept above 0, so that the
    second tree has the same cells. `CountedWindows` are data that were counted in advance, partition by partition,
    and carry their own squares.
    """
    squared: Coded
    if isinstance(data, CountedWindows) and data.squared_repeats is not None:
        squared = replace(data, repeats=np.maximum(data.squared_repeats, 1e-300))
    elif data.sampled and data.weights is not None:
        squared = replace(data, weights=np.maximum(data.weights**2, 1e-300))
    else:
        return np.minimum(tree.counts, 1)
    return np.minimum(count_tree(squared, fitting, lags).counts / tree.counts, tree.counts)
