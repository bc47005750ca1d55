"""Count what follows each past that occurs, and each of its shorter pasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded, FittingRows
from lagwise.data.limits import check_memory
from lagwise.numerics.counting import group_patterns, ranks_of
from lagwise.numerics.windows import CountedWindows

WHOLE, AT_START, AT_HOLE = KINDS = range(3)
"""How a past ends: with a state, at the start of its sequence, or at a hole."""

_CELLS_PER_CHUNK = 1 << 21
_ROWS_PER_PASS = 1 << 16
_LARGEST_TABLE = 1 << 24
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


def _merged(parts: list[tuple[CodeArray, FloatArray]]) -> tuple[CodeArray, FloatArray]:
    merged = group_patterns(*map(np.concatenate, zip(*parts, strict=True)))
    return merged.patterns, merged.weights


def _by_sorting(
    data: Coded, mask: BoolArray, lags: Sequence[int], first: int
) -> tuple[CodeArray, FloatArray]:
    """Chunks keep memory near that of the distinct windows."""
    size = max(1024, _CELLS_PER_CHUNK // (len(lags) + 1))
    found: list[tuple[CodeArray, FloatArray]] = []
    for start in range(0, len(mask), size):
        rows = first + start + np.flatnonzero(mask[start : start + size])
        weights = data.weights_of(rows) if data.is_weighted else None
        chunk = group_patterns(pasts_of(data, rows, [*lags, 0]), weights)
        found.append((chunk.patterns, chunk.weights))
        waiting = sum(len(part) for part, _ in found[1:])
        if waiting > max(len(found[0][0]), size) or (waiting and start + size >= len(mask)):
            found = [_merged(found)]
        check_memory(float(_BYTES_PER_STEP) * found[0][0].size, "Counting the pasts", _REMEDY)
    return found[0]


def _fits_a_table(data: Coded, lags: Sequence[int], n_rows: int) -> bool:
    """Whether the rows are many, and outnumber the possible windows."""
    return n_rows >= _ROWS_PER_PASS and data.n_states[0] ** (len(lags) + 1) <= min(n_rows, _LARGEST_TABLE)


def _past_keys(y: CodeArray, lags: Sequence[int], low: int, size: int, n_states: int) -> CodeArray:
    """The states at `lags` as the digits of a number, for `size` rows from `low`."""
    half = len(lags) // 2
    gap = lags[half] - lags[0] if half else 0
    if gap > 0 and all(later == lag + gap for lag, later in zip(lags[:half], lags[half:], strict=False)):
        newer = _past_keys(y, lags[:half], low - gap, size + gap, n_states)  # the older half is this, shifted
        keys, rest = newer[gap:] * np.int32(n_states**half) + newer[:size], lags[2 * half :]
    elif len(lags) == 1:
        return y[low - lags[0] :][:size]
    else:
        keys, rest = np.zeros(size, dtype=np.int32), lags
    for lag in rest:
        keys *= n_states
        keys += y[low - lag :][:size]
    return keys


def _dense_counts(data: Coded, mask: BoolArray, lags: Sequence[int], first: int) -> FloatArray:
    """(states at each lag, newest first, ..., next state), of rows that have every lag."""
    n_states, y = data.n_states[0], data.y
    cells, skipped = n_states ** (len(lags) + 1), max(max(lags, default=0) - first, 0)
    narrow = not data.is_weighted and len(mask) < 2**32  # half the table to keep in the cache
    table = np.zeros(cells + 1, np.uint32 if narrow else np.float64)
    for start in range(skipped, len(mask), _ROWS_PER_PASS):  # slices that stay in the cache
        counted, low = mask[start : start + _ROWS_PER_PASS], first + start
        keys = (
            _past_keys(y, lags, low, len(counted), n_states) * np.int32(n_states)
            + y[low : low + len(counted)]
        )
        if not counted.all():
            keys[~counted] = cells
        weights = np.uint32(1) if narrow else data.weights_of(low + np.arange(len(keys)))
        np.add.at(table, keys.astype(np.intp), weights)
    return table[:-1].astype(np.float64, copy=False)


def count_windows(data: Coded, mask: BoolArray, lags: Sequence[int], first: int = 0) -> Windows:
    """The windows of the rows in `mask`, in lexical order. The mask may cover a stretch from row `first`."""
    if not _fits_a_table(data, lags, len(mask)):
        patterns, totals = _by_sorting(data, mask, lags, first)
        return Windows(patterns[:, :-1], patterns[:, -1], totals)
    whole = mask & _has_past(data, max(lags, default=0), first, len(mask))
    table = _dense_counts(data, whole, lags, first)
    cells = np.flatnonzero(table)
    places = np.unravel_index(cells, [data.n_states[0]] * (len(lags) + 1))
    patterns, totals = np.array(places, dtype=np.int32).T, table[cells]
    if (short := mask & ~whole).any():
        patterns, totals = _merged([(patterns, totals), _by_sorting(data, short, lags, first)])
    return Windows(patterns[:, :-1], patterns[:, -1], totals)


def _has_past(data: Coded, depth: int, first: int, size: int) -> BoolArray:
    """`Coded.has_past` for a stretch, at a cost that follows its size."""
    low, high = max(first - depth, 0), first + size
    inner = data.offsets[np.searchsorted(data.offsets, low, "right") : np.searchsorted(data.offsets, high)]
    offsets = np.concatenate([[low], inner, [high]]) - low
    return Coded(data.codes[:1, low:high], data.n_states, offsets, None, data.values).has_past(depth)[
        first - low :
    ]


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

    def depths(self) -> IntArray:
        return np.repeat(np.arange(self.depth + 1), np.diff(self.node_edges))

    @property
    def has_short_pasts(self) -> bool:
        return bool(self.symbols.max() >= self.n_states)

    def counts_with_next_lag(self) -> FloatArray:
        """For each cell, the part of its count that has a state one lag further back."""
        whole = (self.symbols < self.n_states)[self.cell_nodes] & (self.cell_nodes > 0)
        return np.bincount(self.cell_parents, self.counts * whole, len(self.counts)).astype(np.float64)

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


Level = tuple[IntArray, IntArray, IntArray, IntArray, IntArray, FloatArray]
"""One depth of a tree: parents, symbols, cell nodes, cell states, cell parents and counts."""


def _distinct(keys: IntArray) -> tuple[IntArray, IntArray]:
    index, count = ranks_of(keys, int(keys.max(initial=0)) + 1)
    distinct = np.empty(count, dtype=np.int64)
    distinct[index] = keys
    return distinct, index


def grow(windows: Windows, n_states: int) -> CountTree:
    """Split the windows by one lag after another. A past that has run out is split no further."""
    depth = windows.pasts.shape[1]
    check_memory(float(_BYTES_PER_STEP) * windows.pasts.size, "The table of pasts", _REMEDY)
    active = np.arange(len(windows.states))
    node, cell, symbol = (np.zeros(len(active), dtype=np.int64) for _ in range(3))
    levels: list[Level] = []
    n_nodes = n_cells = 0
    for level in range(depth + 1):
        if level:
            going = symbol < n_states
            active, node, cell = active[going], node[going], cell[going]
            symbol = windows.pasts[active, level - 1].astype(np.int64)
            symbol[symbol == HOLE] = n_states + 1
        keys, node = _distinct(node * (n_states + 2) + symbol)
        node += n_nodes
        cell_keys, index = _distinct(node * n_states + windows.states[active])
        cell_parents = np.empty(len(cell_keys), dtype=np.int64)
        cell_parents[index] = cell
        counts = np.bincount(index, windows.weights[active], len(cell_keys)).astype(np.float64)
        levels.append((*np.divmod(keys, n_states + 2), *np.divmod(cell_keys, n_states), cell_parents, counts))
        cell, n_nodes, n_cells = index + n_cells, n_nodes + len(keys), n_cells + len(cell_keys)
    return _assembled(levels, n_states)


def _grow_dense(table: FloatArray, depth: int, n_states: int) -> CountTree:
    """As `grow`, from `_dense_counts`. A shorter past is a sum over the oldest lag, so nothing is sorted."""
    tables = [table.reshape(-1, n_states)]
    for _ in range(depth):
        tables.append(np.einsum("pba->pa", tables[-1].reshape(-1, n_states, n_states)))
    levels: list[Level] = []
    node_of, cell_of, n_nodes, n_cells = np.zeros(1, np.int64), np.zeros(n_states, np.int64), 0, 0
    for counts in reversed(tables):
        filled = counts.ravel() > 0
        seen, cells = np.einsum("pa->p", counts) > 0, np.flatnonzero(filled)
        pasts, owners = np.flatnonzero(seen), cells // n_states
        states = cells - owners * n_states
        parents, cell_parents = node_of[pasts // n_states], cell_of[owners // n_states * n_states + states]
        node_of, cell_of = seen.cumsum() + (n_nodes - 1), filled.cumsum() + (n_cells - 1)
        levels.append(
            (parents, pasts % n_states, node_of[owners], states, cell_parents, counts.ravel()[cells])
        )
        n_nodes, n_cells = n_nodes + len(pasts), n_cells + len(cells)
    return _assembled(levels, n_states)


def count_tree(data: Coded, fitting: FittingRows, lags: Sequence[int]) -> CountTree:
    if fitting.conditioned and _fits_a_table(data, lags, data.n_rows):
        return _grow_dense(_dense_counts(data, fitting.mask, lags, 0), len(lags), data.n_states[0])
    return grow(count_windows(data, fitting.mask, lags), data.n_states[0])


def row_weights(data: Coded, fitting: FittingRows, lags: Sequence[int], tree: CountTree) -> FloatArray:
    """For each cell, what one of its rows weighs. A copy weighs 1, but a sampled row carries all its weight."""
    squared: Coded
    if isinstance(data, CountedWindows) and data.squared_repeats is not None:
        squared = replace(data, repeats=np.maximum(data.squared_repeats, 1e-300))
    elif data.sampled and data.weights is not None:
        squared = replace(data, weights=np.maximum(data.weights**2, 1e-300))
    else:
        return np.minimum(tree.counts, 1)
    return np.minimum(count_tree(squared, fitting, lags).counts / tree.counts, tree.counts)


def _assembled(levels: list[Level], n_states: int) -> CountTree:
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
