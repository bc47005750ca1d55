"""How much more a chain's counts vary between sequences, or stretches of a series, than chance allows.

A design effect is the variance of an estimate, clustered, over its variance for independent transitions.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from lagwise.arrays import BoolArray, FloatArray, IntArray, joined_ranges
from lagwise.data.coding.coded import Coded
from lagwise.models.base.fields import Fields
from lagwise.models.shared.chains.counts import Windows, count_windows, pasts_of
from lagwise.models.shared.chains.smoothing import SmoothedTree
from lagwise.numerics.counting import group_patterns, ranks_of
from lagwise.numerics.dependence import clusters_of

_ROWS_CLUSTERED = 100_000  # enough to tell where the clusters lie
_LONG_CLUSTER = 10_000  # rows, from which each is counted by itself
_MOST_ROWS = 500_000  # of short clusters; beyond it, a sample of them shows how much they differ


class ClusteredWindows(NamedTuple):
    windows: Windows  # counted cluster by cluster, for one copy of each
    clusters: IntArray  # of each window
    copies: FloatArray  # of each cluster

    @property
    def df(self) -> float:
        return float(self.copies.sum() - 1)


def _spans(data: Coded, mask: BoolArray) -> tuple[IntArray, IntArray, FloatArray]:
    """The first row of each cluster, the row after its last, and its copies."""
    every = max(1, int(np.count_nonzero(mask)) // _ROWS_CLUSTERED)
    rows = every * np.flatnonzero(mask[::every])
    rows = rows if len(rows) else np.flatnonzero(mask)
    clusters = clusters_of(data, rows)
    firsts = rows[np.flatnonzero(np.diff(clusters.ids, prepend=-1))]
    owners = data.sequence_of(firsts)
    starts = np.where(np.diff(owners, prepend=-1) > 0, data.offsets[owners], firsts)
    return starts, np.minimum(np.append(starts[1:], data.n_rows), data.offsets[owners + 1]), clusters.copies


def count_by_cluster(data: Coded, mask: BoolArray, lags: Sequence[int]) -> ClusteredWindows:
    starts, stops, copies = _spans(data, mask)
    n_rows = int((stops - starts).sum())
    if n_rows > _LONG_CLUSTER * len(starts):
        parts = [
            count_windows(data, mask[low:high], lags, low) for low, high in zip(starts, stops, strict=True)
        ]
        clusters = np.repeat(np.arange(len(parts)), [len(part.states) for part in parts])
        windows = Windows(*map(np.concatenate, zip(*parts, strict=True)))
    else:
        every = -(-n_rows // _MOST_ROWS)
        starts, stops, copies = starts[::every], stops[::every], copies[::every]
        rows, owners = joined_ranges(starts, stops), np.repeat(np.arange(len(starts)), stops - starts)
        rows, owners = rows[mask[rows]], owners[mask[rows]].astype(np.int32)
        lines = np.vstack([pasts_of(data, rows, [*lags, 0]).T, owners]).T
        patterns, _, totals = group_patterns(lines, data.weights_of(rows))
        windows, clusters = (
            Windows(patterns[:, :-2], patterns[:, -2], totals),
            patterns[:, -1].astype(np.int64),
        )
    return ClusteredWindows(windows._replace(weights=windows.weights / copies[clusters]), clusters, copies)


def _paired(one: IntArray, other: Any) -> IntArray:
    """A number for each distinct pair."""
    width = int(other.max()) + 1
    return ranks_of(one * width + other, (int(one.max()) + 1) * width)[0]


def _sums(groups: IntArray, values: FloatArray) -> FloatArray:
    """For each line, the sum over its group."""
    return np.bincount(groups, values).astype(np.float64)[groups]


def _well_filled(parent: IntArray, child: IntArray, states: Any, weights: FloatArray) -> BoolArray:
    """The lines and columns whose cells all expect a row. A chance row in any other would swamp the rest."""
    least = np.sqrt(_sums(parent, weights))
    return (_sums(child, weights) >= least) & (_sums(_paired(parent, states), weights) >= least)


def _test_effect(parent: IntArray, child: IntArray, found: ClusteredWindows, chosen: IntArray) -> float:
    """The trace of the clustered covariance of Pearson's residuals, over their degrees of freedom.

    Each parent is a table of children by next states. A cluster's residuals are its own table less what its
    margins explain, so their squares and their products with the whole table are sums over filled cells.
    """
    if not len(chosen):
        return 1.0
    states, counts = found.windows.states[chosen], found.windows.weights[chosen]
    clusters, copies = found.clusters[chosen], found.copies
    column, cell, weights = _paired(parent, states), _paired(child, states), counts * copies[clusters]
    total, in_child, in_column = (_sums(groups, weights) for groups in (parent, child, column))
    own = [_sums(_paired(groups, clusters), counts) for groups in (cell, child, column, parent)]
    inverse = total / (in_child * in_column)
    squares = counts * (own[0] * inverse - own[1] / in_child - own[2] / in_column + own[3] / total)
    products = counts * (_sums(cell, weights) * inverse - 1)
    # Centre each cluster on its share of the whole table, so that a true dependence is not taken for noise.
    pearson, shares = _sums(parent, products * copies[clusters]), own[3] / total
    spread = squares - 2 * shares * products + pearson * shares * counts / total
    lines, columns = (np.bincount(parent[np.unique(one, return_index=True)[1]]) for one in (child, column))
    df = float(np.maximum(lines - 1, 0) @ (columns - 1))
    return float(spread @ copies[clusters]) / df if df else 1.0


def effects_on_tests(found: ClusteredWindows, n_states: int) -> FloatArray:
    """Rao and Scott's mean design effect on the test of each lag. Empty with one cluster."""
    (pasts, states, counts), clusters, effects = found.windows, found.clusters, []
    active, parent = np.arange(len(states)), np.zeros(len(states), dtype=np.int64)
    for symbols in pasts.T if found.df > 0 else ():
        whole = (symbols[active] >= 0) & (symbols[active] < n_states)
        if not whole.any():
            break
        active, parent = active[whole], parent[whole]
        child = _paired(parent, symbols[active])
        usable = _well_filled(parent, child, states[active], counts[active] * found.copies[clusters[active]])
        effect = _test_effect(parent[usable], child[usable], found, active[usable])
        effects.append(effect * (1 + 1 / found.df))
        parent = child
    return np.array(effects)


class Spread(NamedTuple):
    """For each cell of a chain's deepest pasts, what its interval needs."""

    effects: FloatArray
    n_clusters: FloatArray  # the effective number that hold the cell's past
    least: FloatArray  # the design effect of the weights alone

    def factors(self, level: float) -> FloatArray:
        """What to divide the rows by. As in Korn and Graubard, few clusters widen the interval too."""
        tail = (1 - level) / 2
        widening = (stdtrit(np.maximum(self.n_clusters - 1, 1), tail) / ndtri(tail)) ** 2
        return np.maximum(self.effects * widening, self.least)

    @classmethod
    def read(cls, fields: Fields, n_cells: int) -> "Spread":
        return cls(*(fields.array(name, np.float64, (n_cells,), 0, 1e200) for name in cls._fields))


def spread_of_transitions(found: ClusteredWindows, smoothed: SmoothedTree, unit: FloatArray | None) -> Spread:
    """`unit` is the weight of one row of each cell, for sampling weights."""
    tree, (pasts, states, counts) = smoothed.tree, found.windows
    level, nodes, copies = tree.cells_at(tree.depth), smoothed.locate(pasts), found.copies[found.clusters]
    keys, owners = tree.cell_nodes * tree.n_states + tree.cell_states, tree.cell_nodes[level]
    cells = np.minimum(np.searchsorted(keys, nodes * tree.n_states + states), len(keys) - 1)
    in_cluster = _sums(_paired(nodes, found.clusters), counts)

    def by_cell(values: FloatArray) -> FloatArray:
        return np.bincount(cells, copies * values, len(keys))[level].astype(np.float64)

    def by_past(values: FloatArray) -> FloatArray:
        return np.maximum(np.bincount(nodes, copies * values, len(tree.totals))[owners], 1e-150)

    total, squares = by_past(counts), by_past(counts * in_cluster)
    share, n_clusters = by_cell(counts) / total, total**2 / squares
    # The sum over clusters of (count - share * rows of the past)^2.
    own = by_cell(counts * _sums(_paired(cells, found.clusters), counts))
    variance = own - 2 * share * by_cell(counts * in_cluster) + share**2 * squares
    variance *= n_clusters / np.maximum(n_clusters - 1, 1)
    effects = np.maximum(variance, 0) / np.maximum(total * share * (1 - share), 1e-9 * total)
    least = np.ones(len(owners))
    if unit is not None:
        least = np.bincount(tree.cell_nodes, unit * tree.counts)[owners] / tree.totals[owners]
    return Spread(effects, n_clusters, least)
