"""Test each lag of a full chain against the order below, on the rows that have that lag.

Each past of the order below gives a contingency table, with a row per state at the tested lag and a column per next
state. The statistic is the sum of the tables' G^2 (Anderson and Goodman, "Statistical Inference about Markov
Chains"). `model_tests` refers it to chi-square. `robust_tests` allows for thinly filled tables and for dependence.
`orders` calls both.

In a `CountTree`, a node is a past, and its parent is that past less its oldest lag. A *cell* is a node together with
a state that followed it. So a parent is a table, its children are the rows, and its cells are the columns.
`parents`, `totals` and `symbols` (the oldest state) have one entry per node. `counts`, `cell_nodes` and
`cell_parents` have one per cell. A past is `WHOLE` if its symbol is a state. It is *short* if it runs out at a start
or a hole, and its symbol is then `n_states` or more.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, gammaln, xlogy

from lagwise.arrays import FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.models.shared.chains.counts import WHOLE, CountTree
from lagwise.numerics.counting import group_patterns
from lagwise.saved import Array

_MOST_CELLS = 100_000  # of one order's tables, filled or not, for which the mean deviance is worked out
_WELL_FILLED = 6.0  # an expected count from which a series stands for the exact sum
_TERMS = 24  # of the exact sum; with a mean below 6, larger counts have a chance under one in ten million


PerOrder = Annotated[FloatArray, Array(np.float64, "orders", low=0, high=1e250, nan=True)]


class OrderTests(NamedTuple):
    """The tests, with one entry per order from 0. Order 0 has no test."""

    rows: PerOrder  # the weight of the rows that have the lag
    statistic: PerOrder
    df: PerOrder
    p_value: PerOrder


def chi_squared_tails(statistic: FloatArray, df: FloatArray) -> FloatArray:
    """Return the p-value of each order: NaN for order 0, and 1 where the data leave nothing to test."""
    tails = chdtrc(np.maximum(df, 1e-9), statistic)  # the upper tail of chi-square, which needs df > 0
    return np.append(np.nan, np.where(df > 0, tails, 1.0)[1:])


def _log_choose(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def mean_deviances(rows: FloatArray, columns: FloatArray, totals: FloatArray) -> FloatArray:
    """Return each cell's part in the mean of G^2 under independence, from its row, column and table totals.

    Given those, the count n is hypergeometric, and the part is the mean of 2 n log(n / expected). That is summed
    exactly for a small expected count, and otherwise taken from its series in the moments of n.

    With e the expected count and x = n - e, the series is 2 n log(n / e) = 2 x + x^2 / e - x^3 / (3 e^2) + x^4 / (6
    e^3) + ... The mean of x is 0, and that of x^2 is v. That of x^3 is close to v (1 - 2 row share) (1 - 2 column
    share), and that of x^4 to 3 v^2.
    """
    row_share, column_share = rows / totals, columns / totals
    means = rows * column_share
    # `dispersion` is v / e.
    dispersion = (1 - row_share) * (1 - column_share) * totals / np.maximum(totals - 1, 1)
    parts = (
        dispersion
        + (dispersion**2 / 2 - dispersion * (1 - 2 * row_share) * (1 - 2 * column_share) / 3) / means
    )
    small = means < _WELL_FILLED
    # The exact sum needs whole margins, and is the same with the two swapped. So it is done once for each distinct
    # set.
    margins = np.column_stack([np.minimum(rows, columns), np.maximum(rows, columns), totals])[small]
    distinct, index, _ = group_patterns(np.clip(np.rint(margins), 1, 2**31 - 1).astype(np.int32))
    fewer, more, size = distinct.T[:, :, None].astype(np.float64)
    # These are (distinct margins, terms) arrays. The count runs up from its least possible value, to at most
    # `fewer`.
    counts = np.maximum(fewer + more - size, 0) + np.arange(_TERMS)
    possible, counts = counts <= fewer, np.minimum(counts, fewer)
    logs = _log_choose(more, counts) + _log_choose(size - more, fewer - counts) - _log_choose(size, fewer)
    parts[small] = (
        2 * (possible * np.exp(logs) * xlogy(counts, counts * size / (fewer * more))).sum(axis=1)[index]
    )
    return parts


def _mean_statistic(tree: CountTree, children: IntArray, cells: IntArray, kept: FloatArray) -> float:
    """Return the mean of G^2 over one order's tables, or NaN if they are too large.

    The nodes `children` are their rows. The parents' `cells` are their columns, with the totals `kept`.
    """
    parents, edges = tree.parents[children], offsets_of(np.bincount(tree.cell_nodes[cells]))
    sizes = np.diff(edges)[parents]
    if sizes.sum() > _MOST_CELLS:
        return np.nan
    # List every cell of the tables, filled or not, by pairing each row with all the columns of its parent.
    columns = kept[cells[joined_ranges(edges[parents], edges[parents + 1])]]
    totals = np.bincount(parents, tree.totals[children])[parents].astype(np.float64)
    return float(mean_deviances(tree.totals[children].repeat(sizes), columns, totals.repeat(sizes)).sum())


def model_tests(tree: CountTree, loglik: FloatArray) -> OrderTests:
    """Return the textbook tests. `loglik` is that of each order on all rows."""
    depths, whole = tree.depths(), tree.kinds() == WHOLE

    def by_depth(by_node: Any) -> FloatArray:
        return np.bincount(depths, by_node, tree.depth + 1).astype(np.float64)

    gains, columns = np.diff(loglik, prepend=loglik[0]), np.diff(tree.cell_edges)
    if tree.has_short_pasts:  # then the order below is fitted again, to the rows that have the lag
        kept = tree.counts_with_next_lag()

        def logliks(counts: FloatArray) -> FloatArray:
            """Return each node's maximised log-likelihood: the sum of n log n over its cells, less N log N."""
            totals = np.bincount(tree.cell_nodes, counts)
            return np.bincount(tree.cell_nodes, xlogy(counts, counts)) - xlogy(totals, totals)

        gains[1:] = by_depth(logliks(tree.counts) * whole)[1:] - by_depth(logliks(kept))[:-1]
        columns = np.bincount(tree.cell_nodes[kept > 0], minlength=len(depths))
    # Each past is a table of older states by next states. Its empty rows and columns test nothing.
    rows = np.bincount(tree.parents[1:][whole[1:]], minlength=len(depths))
    df = np.append(0.0, by_depth(np.maximum(rows - 1, 0) * (columns - 1.0))[:-1])
    statistic = np.maximum(2 * gains, 0)
    return OrderTests(by_depth(tree.totals * whole), statistic, df, chi_squared_tails(statistic, df))


def robust_tests(
    tree: CountTree, tests: OrderTests, design_effects: Callable[[], tuple[FloatArray, float]]
) -> OrderTests:
    """Allow for thinly filled tables, and for dependence.

    The degrees of freedom become the exact mean of the statistic. Dependence may only raise a p-value.
    `design_effects` gives those of the first lags and the clusters' degrees of freedom. It is costly, so it is
    called only if some lag can be tested. Further lags take the last effect.

    A table with nothing to compare, or too large, is left untested.
    """
    means = np.full(len(tests.df), np.nan)
    for depth in np.flatnonzero((tests.df > 0) & (tests.df <= _MOST_CELLS)).tolist():
        nodes, level, above = tree.nodes_at(depth), tree.cells_at(depth), tree.cells_at(depth - 1)
        whole = tree.symbols[tree.cell_nodes[level]] < tree.n_states
        # The column totals are the counts of the parents' cells, among the rows that have this lag.
        kept = np.bincount(tree.cell_parents[level], tree.counts[level] * whole, above.stop)
        children = nodes.start + np.flatnonzero(tree.symbols[nodes] < tree.n_states)
        means[depth] = _mean_statistic(tree, children, np.flatnonzero(kept), kept.astype(np.float64))
    p_value = np.where(means > 0, chi_squared_tails(tests.statistic, np.nan_to_num(means)), np.nan)
    tested = np.flatnonzero(means > 0)
    effects, cluster_df = design_effects() if len(tested) else (np.zeros(0), 0.0)
    if len(effects):
        df, effect = means[tested], np.maximum(effects[np.minimum(tested, len(effects)) - 1], 1e-9)
        # Rao and Scott's F test: the statistic over its mean and its design effect. `fdtrc` is the upper tail of F.
        clustered = fdtrc(df, np.maximum(df, 1) * cluster_df, tests.statistic[tested] / (df * effect))
        p_value[tested] = np.maximum(p_value[tested], clustered)
    return tests._replace(p_value=p_value)
