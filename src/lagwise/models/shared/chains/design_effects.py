"""How much more a chain's counts vary between clusters than independent transitions would.

A design effect is the clustered variance of an estimate over its variance for independent transitions. `orders`
divides each test by one (Rao and Scott, "The analysis of categorical data from complex sample surveys"), and
`tables` divides the rows behind each interval by one (Korn and Graubard, "Confidence intervals for proportions with
small expected number of positive counts estimated from survey data").

The clusters and the small-sample correction are those of `numerics.dependence`. A table of clusters by cells would
be nearly empty and far too large, so the sums of squares are expanded into sums over the filled cells alone.

A *window* is a past with the state that follows it. `Windows` has three arrays: the (windows, lags) `pasts`, newest
first, the next `states`, and the `weights`, which count their rows. In a past, a hole has a negative code, and a lag
before the start of the sequence has the code `n_states`.

A *cluster* is a sequence of a panel, or a block of a long series. With count weights it stands for several
independent *copies* of itself. Here `counts` are those of one copy, and `weights` are `counts` times the copies.

A clustered variance on `df` degrees of freedom is multiplied by `small_sample_factor(df)`, which is 1 + 1 / df.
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
_NO_DF = 1e-9  # one cluster has 0 degrees of freedom, apart from rounding
_LEAST_TOTAL = 1e-150  # keeps 0 out of divisors, and can be squared without underflow
_LEAST_VARIANCE = 1e-9  # per row; keeps the divisor p (1 - p) above 0 for a certain transition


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
    """Return the first row of each cluster, the row after its last, and its copies.

    Only the rows in `mask` are clustered. If they are many, an evenly spread sample of them is enough to place the
    boundaries. `data.offsets` holds the first row of each sequence, and then the number of rows.
    """
    thinning = int(np.count_nonzero(mask)) // _ROWS_CLUSTERED
    if thinning > 1:
        rows = spread_rows(len(mask), len(mask) // thinning)
        rows = rows[mask[rows]]
    else:
        rows = np.flatnonzero(mask)
    clusters = clusters_of(data, rows)
    begins_cluster = np.diff(clusters.ids, prepend=-1) != 0  # the ids rise with the rows
    first_rows = rows[begins_cluster]
    sequences = data.sequence_of(first_rows)
    # The first cluster of a sequence reaches back to its start, to take in the rows that the sample skipped.
    is_first_in_sequence = np.diff(sequences, prepend=-1) > 0
    starts = np.where(is_first_in_sequence, data.offsets[sequences], first_rows)
    # A cluster stops where the next one starts, or earlier if its sequence ends.
    next_starts, sequence_ends = np.append(starts[1:], data.n_rows), data.offsets[sequences + 1]
    stops = np.minimum(next_starts, sequence_ends)
    return starts, stops, clusters.copies


def count_by_cluster(data: Coded, mask: BoolArray, lags: Sequence[int]) -> ClusteredWindows:
    """Count the windows of the rows in `mask`, cluster by cluster."""
    starts, stops, copies = _cluster_spans(data, mask)
    if (stops - starts).mean() > _LONG_CLUSTER:
        # Each long cluster is counted by itself, and the results are joined array by array.
        spans = zip(starts, stops, strict=True)
        parts = [chain_windows(data, mask[start:stop], lags, first=start) for start, stop in spans]
        clusters = np.repeat(np.arange(len(parts)), [len(part.states) for part in parts])
        windows = Windows(*map(np.concatenate, zip(*parts, strict=True)))
    else:
        # Clusters are short, so all their rows are sorted at once. An evenly spread sample of the clusters bounds
        # that work.
        kept = spread_sequences(stops - starts, _MOST_ROWS)
        starts, stops, copies = starts[kept], stops[kept], copies[kept]
        rows = joined_ranges(starts, stops)  # every row of the kept clusters
        ids = np.repeat(np.arange(len(kept), dtype=np.int32), stops - starts)
        rows, ids = rows[mask[rows]], ids[mask[rows]]
        # Each row is described by its past, its own state (lag 0) and its cluster. Equal ones are merged.
        columns = np.vstack([pasts_of(data, rows, [*lags, 0]).T, ids]).T
        patterns, _, totals = group_patterns(columns, data.weights_of(rows))
        windows = Windows(pasts=patterns[:, :-2], states=patterns[:, -2], weights=totals)
        clusters = patterns[:, -1].astype(np.int64)
    return ClusteredWindows(windows._replace(weights=windows.weights / copies[clusters]), clusters, copies)


def _pair_ids(one: IntArray, other: Any) -> IntArray:
    """Return an id for each pair (one[i], other[i]). Equal pairs get the same id, and the ids run from 0 without
    gaps.
    """
    width = int(other.max()) + 1
    return ranks_of(one * width + other, (int(one.max()) + 1) * width)[0]


def _group_sums(groups: IntArray, values: FloatArray) -> FloatArray:
    """Return for each item the sum of the values in its group."""
    return np.bincount(groups, values).astype(np.float64)[groups]


def _well_filled(table: IntArray, row: IntArray, states: Any, weights: FloatArray) -> BoolArray:
    """Mark the windows in the part of their table where every cell expects a count of at least 1.

    A cell expects its row's total times its column's total, over the table's total N. That is at least 1 if both
    margins are at least the square root of N. A chance count in a cell that expects less would swamp the rest.
    `table`, `row` and `states` give each window's table, row and column.
    """
    least = np.sqrt(_group_sums(table, weights))
    return (_group_sums(row, weights) >= least) & (_group_sums(_pair_ids(table, states), weights) >= least)


def _effect_on_test(table: IntArray, row: IntArray, found: ClusteredWindows, chosen: IntArray) -> float:
    """Return the mean design effect on the test of one lag, before the small-sample correction.

    Each past of the order below has a `table`, with a `row` per state at the tested lag and a column per next state.
    These two arrays give the ids for the `chosen` windows. Take one table, with the counts N_ij, the margins N_i and
    N_j, the total N and the expected counts E_ij = N_i N_j / N. Write n for the same counts within one cluster. The
    residuals of the table and of the cluster are

        R_ij = N_ij - E_ij
        r_ij = n_ij - n_i N_j / N - n_j N_i / N + n N_i N_j / N^2.

    The r of all clusters add up to R. So that a true dependence is not taken for noise, each cluster is centred on
    its share s = n / N of R. The design effect is the sum over tables, clusters and cells of (r_ij - s R_ij)^2 /
    E_ij, over the degrees of freedom of the test.

    Expanding that square gives three sums over a table's cells, to which the empty cells add nothing:

        squares  = sum of r_ij^2 / E_ij     = sum of n_ij (n_ij / E_ij - n_i / N_i - n_j / N_j + n / N)
        products = sum of r_ij R_ij / E_ij  = sum of n_ij (N_ij / E_ij - 1)
        pearson  = sum of R_ij^2 / E_ij     = the sum of `products` over the clusters.

    A cluster adds squares - 2 s products + s^2 pearson. The arrays hold each window's part of these sums, and those
    named `own_` hold the totals of the window's own cluster.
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
    pearson, shares = _group_sums(table, products * copies), own_total / total
    # Over a cluster's windows, counts / total adds up to s, so the last term adds up to s^2 pearson.
    centred_squares = squares - 2 * shares * products + pearson * shares * counts / total

    def count_by_table(ids: IntArray) -> IntArray:
        """Return the number of distinct `ids` in each table."""
        _, first_windows = np.unique(ids, return_index=True)
        return np.bincount(table[first_windows])

    n_rows, n_columns = count_by_table(row), count_by_table(column)
    df = float(np.maximum(n_rows - 1, 0) @ (n_columns - 1))
    return float(centred_squares @ copies) / df if df else 1.0


def effects_on_tests(found: ClusteredWindows, n_states: int) -> FloatArray:
    """Return the mean design effect on the test of each lag, from the nearest up to the last that any row has.

    The result is empty if there is only one cluster, as no variance between clusters can then be estimated.
    """
    (pasts, states, counts), df = found.windows, found.df
    if df <= _NO_DF:
        return np.zeros(0)
    weights, effects = counts * found.copies[found.clusters], []
    # `active` holds the windows that have a state at every lag so far. The first lag is tested in a single table.
    active, table = np.arange(len(states)), np.zeros(len(states), dtype=np.int64)
    for codes_at_lag in pasts.T:
        has_state = (codes_at_lag[active] >= 0) & (
            codes_at_lag[active] < n_states
        )  # neither a hole nor the start
        if not has_state.any():
            break
        active, table = active[has_state], table[has_state]
        row = _pair_ids(table, codes_at_lag[active])
        usable = _well_filled(table, row, states[active], weights[active])
        effects.append(_effect_on_test(table[usable], row[usable], found, active[usable]))
        table = row  # each row of this test is a past, and so a table, for the next lag
    return np.array(effects) * small_sample_factor(df)


# The annotation tells how such an array is checked when a saved model is read.
PerCell = Annotated[FloatArray, Array(np.float64, "cells", low=0, high=1e200)]


class TransitionEffects(NamedTuple):
    """What the interval of each transition needs. There is one entry per cell of a chain's deepest pasts.

    A *cell* is a past together with a next state that occurred. The deepest pasts are those on all the chain's lags.
    """

    effects: PerCell  # the design effect
    n_clusters: PerCell  # the effective number of clusters that hold the cell's past
    least: PerCell  # the design effect that there would be without dependence, as from sampling weights

    def factors(self, level: float) -> FloatArray:
        """Return what to divide the rows by, for intervals whose coverage is `level`.

        Few clusters widen an interval by the ratio of the t quantile to the normal one. Dividing the rows by the
        square of that ratio has the same effect.
        """
        df = np.maximum(self.n_clusters - 1, 1)
        widening = (t_quantile(level, df) / t_quantile(level, df=np.inf)) ** 2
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
        """Take counted windows. `smoothed.locate` finds the node of each past, and `find_cells` its cell for the
        state.
        """
        pasts, states, counts = found.windows
        return cls(
            smoothed.tree.find_cells(smoothed.locate(pasts), states), found.clusters, counts, found.copies
        )


def effects_on_transitions(
    found: ClusteredCells, tree: CountTree, unit: FloatArray | None
) -> TransitionEffects:
    """Return the design effect on the probability p of each transition from the deepest pasts of the `tree`.

    Say that the past has N rows in all. A cluster has m of them, of which n go on to the cell's state. Summed over
    every copy of every cluster, the clustered variance of the cell's count is

        sum of (n - p m)^2 = sum of n^2 - 2 p sum of n m + p^2 sum of m^2.

    The design effect is that over N p (1 - p), the variance for independent transitions. The effective number of
    clusters is N^2 over the sum of m^2.

    `tree.cell_nodes` holds the node, or past, of each cell. `tree.counts` holds the weight of each cell, and
    `tree.totals` that of each node. `unit` is the weight of one row of each cell if there are sampling weights, and
    otherwise None.
    """
    cells, clusters, counts, copies = found
    nodes, weights = tree.cell_nodes[cells], counts * copies[clusters]  # of each item of `found`
    deepest = tree.cells_at(tree.depth)  # a slice of the tree's cells
    cell_nodes = tree.cell_nodes[deepest]

    def by_cell(values: FloatArray) -> FloatArray:
        """Sum values, of which there is one per item of `found`, within each deepest cell."""
        return np.bincount(cells, values, len(tree.counts))[deepest].astype(np.float64)

    def by_past(values: FloatArray) -> FloatArray:
        """Return for each deepest cell the sum of the values over all the cells of its past."""
        return np.maximum(np.bincount(cell_nodes, values)[cell_nodes], _LEAST_TOTAL)

    # `own_past` is m and `own_cell` is n, for each item. An item that is alone with its past in its cluster is
    # also alone in its cell, so only the others need to be summed by cell.
    own_past, own_cell = _group_sums(_pair_ids(clusters, nodes), counts), counts.copy()
    if len(again := np.flatnonzero(own_past > counts)):
        own_cell[again] = _group_sums(_pair_ids(clusters[again], cells[again]), counts[again])
    in_cell, products = by_cell(weights), by_cell(weights * own_past)  # the sums of n, and of n m
    total, squares = by_past(in_cell), by_past(products)  # N, and the sum of m^2
    p, df = in_cell / total, effective_df(total, squares)
    variance = by_cell(weights * own_cell) - 2 * p * products + p**2 * squares
    variance *= small_sample_factor(np.maximum(df, 1))
    if_independent = np.maximum(total * p * (1 - p), _LEAST_VARIANCE * total)
    effects = np.maximum(variance, 0) / if_independent  # rounding can make the expanded sum negative
    least = np.ones(len(cell_nodes))
    if unit is not None:
        # This is the past's sum of squared weights over its sum of weights. Dividing N by it gives Kish's effective
        # sample size.
        least = np.bincount(tree.cell_nodes, unit * tree.counts)[cell_nodes] / tree.totals[cell_nodes]
    return TransitionEffects(effects, n_clusters=df + 1, least=least)
