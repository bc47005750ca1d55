"""Test each lag of a full chain against the order below, on the rows that have that lag."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, gammaln, xlogy

from lagwise.arrays import FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.models.base.fields import Fields
from lagwise.models.shared.chains.counts import WHOLE, CountTree
from lagwise.numerics.counting import group_patterns

_MOST_CELLS = 100_000  # of one order's tables, filled or not, for which the mean deviance is worked out
_WELL_FILLED = 6.0  # an expected count from which a series stands for the exact sum
_TERMS = 24


class OrderTests(NamedTuple):
    """One entry per order, from 0, which has no test."""

    rows: FloatArray
    statistic: FloatArray
    df: FloatArray
    p_value: FloatArray

    @classmethod
    def read(cls, fields: Fields, n_orders: int) -> "OrderTests":
        return cls(*(fields.array(name, np.float64, (n_orders,), 0, 1e250, nan=True) for name in cls._fields))


def chi_squared_tails(statistic: FloatArray, df: FloatArray) -> FloatArray:
    """1 where the data leave nothing to test, and NaN for order 0."""
    return np.append(np.nan, np.where(df > 0, chdtrc(np.maximum(df, 1e-9), statistic), 1.0)[1:])


def _log_choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def mean_deviances(lines: FloatArray, columns: FloatArray, totals: FloatArray) -> FloatArray:
    """Each cell's part in the mean of G^2 under independence. Given its margins, a count is hypergeometric."""
    across, down = lines / totals, columns / totals
    means = lines * down
    free = (1 - across) * (1 - down) * totals / np.maximum(totals - 1, 1)
    parts = free + (free**2 / 2 - free * (1 - 2 * across) * (1 - 2 * down) / 3) / means
    small = means < _WELL_FILLED
    margins = np.column_stack([np.minimum(lines, columns), np.maximum(lines, columns), totals])[small]
    distinct, index, _ = group_patterns(np.clip(np.rint(margins), 1, 2**31 - 1).astype(np.int32))
    fewer, more, size = distinct.T[:, :, None].astype(np.float64)
    counts = np.maximum(fewer + more - size, 0) + np.arange(_TERMS)
    possible, counts = counts <= fewer, np.minimum(counts, fewer)
    logs = _log_choose(more, counts) + _log_choose(size - more, fewer - counts) - _log_choose(size, fewer)
    parts[small] = (
        2 * (possible * np.exp(logs) * xlogy(counts, counts * size / (fewer * more))).sum(axis=1)[index]
    )
    return parts


def _mean_statistic(tree: CountTree, children: IntArray, cells: IntArray, kept: FloatArray) -> float:
    """Over the tables that have the whole `children` as lines and their parents' `cells` as columns."""
    parents, edges = tree.parents[children], offsets_of(np.bincount(tree.cell_nodes[cells]))
    sizes = np.diff(edges)[parents]
    if sizes.sum() > _MOST_CELLS:
        return np.nan
    columns = kept[cells[joined_ranges(edges[parents], edges[parents + 1])]]
    totals = np.bincount(parents, tree.totals[children])[parents].astype(np.float64)
    return float(mean_deviances(tree.totals[children].repeat(sizes), columns, totals.repeat(sizes)).sum())


def model_tests(tree: CountTree, loglik: FloatArray) -> OrderTests:
    """Anderson and Goodman's tests. `loglik` is that of each order on all rows."""
    depths, whole = tree.depths(), tree.kinds() == WHOLE

    def by_depth(by_node: Any) -> FloatArray:
        return np.bincount(depths, by_node, tree.depth + 1).astype(np.float64)

    gains, columns = np.diff(loglik, prepend=loglik[0]), np.diff(tree.cell_edges)
    if tree.has_short_pasts:
        kept = tree.counts_with_next_lag()

        def logliks(counts: FloatArray) -> FloatArray:
            totals = np.bincount(tree.cell_nodes, counts)
            return np.bincount(tree.cell_nodes, xlogy(counts, counts)) - xlogy(totals, totals)

        gains[1:] = by_depth(logliks(tree.counts) * whole)[1:] - by_depth(logliks(kept))[:-1]
        columns = np.bincount(tree.cell_nodes[kept > 0], minlength=len(depths))
    # Each past is a table of older states by next states. Its empty lines and columns test nothing.
    lines = np.bincount(tree.parents[1:][whole[1:]], minlength=len(depths))
    df = np.append(0.0, by_depth(np.maximum(lines - 1, 0) * (columns - 1.0))[:-1])
    statistic = np.maximum(2 * gains, 0)
    return OrderTests(by_depth(tree.totals * whole), statistic, df, chi_squared_tails(statistic, df))


def robust_tests(tree: CountTree, tests: OrderTests, effects: FloatArray, cluster_df: float) -> OrderTests:
    """Allow for thinly filled tables, and for the design `effects` of the first lags.

    Further lags take the last of those. A table with nothing to compare, or too large, is left untested.
    """
    means = np.where(tests.df > _MOST_CELLS, np.nan, 0.0)
    for depth in np.flatnonzero((tests.df > 0) & (means == 0)).tolist():
        nodes, level, above = tree.nodes_at(depth), tree.cells_at(depth), tree.cells_at(depth - 1)
        whole = tree.symbols[tree.cell_nodes[level]] < tree.n_states
        kept = np.bincount(tree.cell_parents[level], tree.counts[level] * whole, above.stop).astype(
            np.float64
        )
        children = nodes.start + np.flatnonzero(tree.symbols[nodes] < tree.n_states)
        means[depth] = _mean_statistic(tree, children, np.flatnonzero(kept), kept)
    p_value = np.where(means > 0, chi_squared_tails(tests.statistic, np.nan_to_num(means)), np.nan)
    if len(effects):
        tested = np.flatnonzero(means > 0)
        df, effect = means[tested], np.maximum(effects[np.minimum(tested, len(effects)) - 1], 1e-9)
        clustered = fdtrc(df, np.maximum(df, 1) * cluster_df, tests.statistic[tested] / (df * effect))
        p_value[tested] = np.maximum(p_value[tested], clustered)
    return tests._replace(p_value=p_value)
