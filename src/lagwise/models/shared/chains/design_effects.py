"""How much more a chain's counts vary between clusters than independent transitions would.

A design effect is the clustered variance of an estimate over its variance for independent transitions. `orders`
divides each test by one (Rao and Scott, "The analysis of categorical data from complex sample surveys"), and
`tables` divides the rows behind each interval by one (Korn and Graubard, "Confidence intervals for proportions with
small expected number of positive counts estimated from survey data").

The clusters and the small-sample correction are those of `numerics.dependence`. A table of clusters by cells would
be nearly empty and far too large, so the sums of squares are expanded into sums over the filled cells alone.
"""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray, joined_ranges, spread_rows, spread_sequences
from lagwise.data.coding.coded import Coded
from lagwise.models.shared.chains.counts import CountTree, chain_windows, pasts_of
from lagwise.models.shared.chains.smoothing import SmoothedTree
from lagwise.numerics.counting import group_patterns, ranks_of
from lagwise.numerics.dependence import (
    clusters_of,
    df_of_clusters,
    effective_df,
    small_sample_factor,
    t_quantile,
)
from lagwise.numerics.windows import Windows
from lagwise.saved import Array

_ROWS_CLUSTERED = 100_000  # a sample of so many rows shows where the clusters lie
_LONG_CLUSTER = 10_000  # rows, from which each cluster is counted by itself
_MOST_ROWS = 500_000  # of short clusters; beyond it, a sample of them shows how much they differ


class ClusteredWindows(NamedTuple):
    """The windows of each cluster, counted for one copy of it."""

    windows: Windows
    clusters: IntArray  # of each window
    copies: FloatArray  # of each cluster

    @property
    def df(self) -> float:
        """The effective number of clusters less one."""
        sizes = np.bincount(self.clusters, self.windows.weights, len(self.copies)) * self.copies
        return df_of_clusters(sizes, self.copies)


def _cluster_spans(data: Coded, mask: BoolArray) -> tuple[IntArray, IntArray, FloatArray]:
    """Return the first row of each cluster, the row after its last, and its copies."""
    every = int(np.count_nonzero(mask)) // _ROWS_CLUSTERED
    if every > 1:
        rows = spread_rows(len(mask), len(mask) // every)
        rows = rows[mask[rows]]
    else:
        rows = np.flatnonzero(mask)
    clusters = clusters_of(data, rows)
    firsts = rows[np.flatnonzero(np.diff(clusters.ids, prepend=-1))]
    sequences = data.sequence_of(firsts)
    starts = np.where(np.diff(sequences, prepend=-1) > 0, data.offsets[sequences], firsts)
    stops = np.minimum(np.append(starts[1:], data.n_rows), data.offsets[sequences + 1])
    return starts, stops, clusters.copies


def count_by_cluster(data: Coded, mask: BoolArray, lags: Sequence[int]) -> ClusteredWindows:
    """Count the windows of the rows in `mask`, cluster by cluster."""
    starts, stops, copies = _cluster_spans(data, mask)
    if (stops - starts).mean() > _LONG_CLUSTER:
        spans = zip(starts, stops, strict=True)
        parts = [chain_windows(data, mask[start:stop], lags, start) for start, stop in spans]
        clusters = np.repeat(np.arange(len(parts)), [len(part.states) for part in parts])
        windows = Windows(*map(np.concatenate, zip(*parts, strict=True)))
    else:
        kept = spread_sequences(stops - starts, _MOST_ROWS)
        starts, stops, copies = starts[kept], stops[kept], copies[kept]
        rows, ids = (
            joined_ranges(starts, stops),
            np.repeat(np.arange(len(kept), dtype=np.int32), stops - starts),
        )
        rows, ids = rows[mask[rows]], ids[mask[rows]]
        columns = np.vstack([pasts_of(data, rows, [*lags, 0]).T, ids]).T
        patterns, _, totals = group_patterns(columns, data.weights_of(rows))
        windows, clusters = (
            Windows(patterns[:, :-2], patterns[:, -2], totals),
            patterns[:, -1].astype(np.int64),
        )
    return ClusteredWindows(windows._replace(weights=windows.weights / copies[clusters]), clusters, copies)


def _pair_ids(one: IntArray, other: Any) -> IntArray:
    """Number the distinct pairs of two arrays of ids."""
    width = int(other.max()) + 1
    return ranks_of(one * width + other, (int(one.max()) + 1) * width)[0]


def _group_sums(groups: IntArray, values: FloatArray) -> FloatArray:
    """Return for each item the sum of the values in its group."""
    return np.bincount(groups, values).astype(np.float64)[groups]


def _well_filled(table: IntArray, row: IntArray, states: Any, weights: FloatArray) -> BoolArray:
    """Mark the windows in the rows and columns of a table whose cells all expect a count of at least 1.

    A chance count in any other cell would swamp the rest.
    """
    least = np.sqrt(_group_sums(table, weights))
    return (_group_sums(row, weights) >= least) & (_group_sums(_pair_ids(table, states), weights) >= least)


def _effect_on_test(table: IntArray, row: IntArray, found: ClusteredWindows, chosen: IntArray) -> float:
    """Return the trace of the clustered covariance of Pearson's residuals, over their degrees of freedom.

    Each past of the order below has a `table`, with a `row` per state at the tested lag and a column per next
    state. These two arrays give the ids for the `chosen` windows. A cluster's residuals are its own table less
    what its margins explain, so their squares, and their products with the whole table, are sums over windows.
    """
    if not len(chosen):
        return 1.0
    states, counts = found.windows.states[chosen], found.windows.weights[chosen]
    clusters, copies = found.clusters[chosen], found.copies[found.clusters[chosen]]
    column, cell, weights = _pair_ids(table, states), _pair_ids(row, states), counts * copies
    total, row_total, column_total = (_group_sums(groups, weights) for groups in (table, row, column))
    own_cell, own_row, own_column, own_total = (
        _group_sums(_pair_ids(groups, clusters), counts) for groups in (cell, row, column, table)
    )
    inverse_expected = total / (row_total * column_total)
    squares = counts * (
        own_cell * inverse_expected - own_row / row_total - own_column / column_total + own_total / total
    )
    products = counts * (_group_sums(cell, weights) * inverse_expected - 1)
    # Centre each cluster on its share of the whole table, so that a true dependence is not taken for noise.
    pearson, shares = _group_sums(table, products * copies), own_total / total
    centred_squares = squares - 2 * shares * products + pearson * shares * counts / total
    n_rows, n_columns = (np.bincount(table[np.unique(ids, return_index=True)[1]]) for ids in (row, column))
    df = float(np.maximum(n_rows - 1, 0) @ (n_columns - 1))
    return float(centred_squares @ copies) / df if df else 1.0


def effects_on_tests(found: ClusteredWindows, n_states: int) -> FloatArray:
    """Return the mean design effect on the test of each lag, as far as rows have it. Empty with one cluster."""
    (pasts, states, counts), df = found.windows, found.df
    if df <= 1e-9:
        return np.zeros(0)
    weights, effects = counts * found.copies[found.clusters], []
    active, table = np.arange(len(states)), np.zeros(len(states), dtype=np.int64)
    for symbols in pasts.T:
        whole = (symbols[active] >= 0) & (symbols[active] < n_states)
        if not whole.any():
            break
        active, table = active[whole], table[whole]
        row = _pair_ids(table, symbols[active])
        usable = _well_filled(table, row, states[active], weights[active])
        effects.append(_effect_on_test(table[usable], row[usable], found, active[usable]))
        table = row
    return np.array(effects) * small_sample_factor(df)


PerCell = Annotated[FloatArray, Array(np.float64, "cells", low=0, high=1e200)]


class TransitionEffects(NamedTuple):
    """What the interval of each transition needs. There is one entry per cell of a chain's deepest pasts."""

    effects: PerCell  # the design effect
    n_clusters: PerCell  # the effective number of clusters that hold the cell's past
    least: PerCell  # the design effect that there would be without dependence, as from sampling weights

    def factors(self, level: float) -> FloatArray:
        """Return what to divide the rows by. Few clusters widen the interval too, as t is wider than normal."""
        widening = (t_quantile(level, np.maximum(self.n_clusters - 1, 1)) / t_quantile(level, np.inf)) ** 2
        return np.maximum(self.effects * widening, self.least)


class ClusteredCells(NamedTuple):
    """Counts of the cells of a tree in each cluster, for one copy of it. A cell may come several times."""

    cells: IntArray
    clusters: IntArray
    counts: FloatArray
    copies: FloatArray  # of each cluster

    @classmethod
    def of_rows(cls, data: Coded, rows: IntArray, cells: IntArray) -> "ClusteredCells":
        """Take each row by itself, given its cell."""
        clusters = clusters_of(data, rows)
        return cls(
            cells, clusters.ids, data.weights_of(rows) / clusters.copies[clusters.ids], clusters.copies
        )

    @classmethod
    def of_windows(cls, found: ClusteredWindows, smoothed: SmoothedTree) -> "ClusteredCells":
        pasts, states, counts = found.windows
        return cls(
            smoothed.tree.find_cells(smoothed.locate(pasts), states), found.clusters, counts, found.copies
        )


def effects_on_transitions(
    found: ClusteredCells, tree: CountTree, unit: FloatArray | None
) -> TransitionEffects:
    """Return the design effect on each transition's probability p.

    The clustered variance is the sum over clusters of (count - p * rows of the past)^2. `unit` is the weight of
    one row of each cell if there are sampling weights, and otherwise None.
    """
    level, (cells, clusters, counts, _) = tree.cells_at(tree.depth), found
    nodes, cell_nodes, weights = (
        tree.cell_nodes[cells],
        tree.cell_nodes[level],
        counts * found.copies[clusters],
    )

    def by_cell(values: FloatArray) -> FloatArray:
        return np.bincount(cells, values, len(tree.counts))[level].astype(np.float64)

    def by_past(values: FloatArray) -> FloatArray:
        return np.maximum(np.bincount(cell_nodes, values)[cell_nodes], 1e-150)

    # Each count's totals in its own cluster. Only where its past comes again there can its cell do so.
    own_past, own_cell = _group_sums(_pair_ids(clusters, nodes), counts), counts.copy()
    if len(again := np.flatnonzero(own_past > counts)):
        own_cell[again] = _group_sums(_pair_ids(clusters[again], cells[again]), counts[again])
    in_cell, products = by_cell(weights), by_cell(weights * own_past)
    total, squares = by_past(in_cell), by_past(products)
    p, df = in_cell / total, effective_df(total, squares)
    variance = by_cell(weights * own_cell) - 2 * p * products + p**2 * squares
    variance *= small_sample_factor(np.maximum(df, 1))
    effects = np.maximum(variance, 0) / np.maximum(total * p * (1 - p), 1e-9 * total)
    least = np.ones(len(cell_nodes))
    if unit is not None:
        least = np.bincount(tree.cell_nodes, unit * tree.counts)[cell_nodes] / tree.totals[cell_nodes]
    return TransitionEffects(effects, df + 1, least)
