"""Compare the orders of a sparse chain by their evidence, for `SparseMarkovChain(order="auto")`.

The pasts of each order are clustered, from one tree of counts that holds all the orders. Its nodes of depth k
are the pasts of order k, and are numbered from `node_edges[k]` up to `node_edges[k + 1]`. A past is `WHOLE` if no hole
or start of a sequence cuts it short.
"""

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.display.progress import progress
from lagwise.models.shared.chains.counts import WHOLE, count_tree
from lagwise.models.shared.chains.orders import default_reach
from lagwise.models.sparse_chain import clustering
from lagwise.models.sparse_chain.fitted import counts_of

_LEAST_ROWS_PER_PAST = 4  # pasts seen once or twice would only be sorted by what happened to follow them


def _log_evidence(counts: FloatArray) -> float:
    return clustering.evidence_over_partitions(counts, clustering.cluster(counts))


def evidence_of_orders(data: Coded, max_order: int | None, initial: str) -> tuple[FloatArray, int]:
    """Return the log evidence of each order from 0, and the order that predicts best.

    Each lag adds its Bayes factor on the rows that have it, so that a past that runs out is no evidence. The order
    that predicts best may be higher, as for it starts and holes count too.
    """
    reach = default_reach(data, "auto") if max_order is None else max_order
    fitting, lags = data.fitting_rows(reach, initial), range(1, reach + 1)
    tree = count_tree(data, fitting, lags)
    if max_order is None:
        # From order 2 on, stop before the first that has too many pasts for the rows, which the root counts.
        crowded = np.diff(tree.node_edges)[2:] * _LEAST_ROWS_PER_PAST > tree.totals[0]
        reach = int(crowded.argmax()) + 1 if crowded.any() else reach
    whole, root = tree.kinds() == WHOLE, counts_of(tree, np.zeros(1, dtype=np.int64))
    below = _log_evidence(root)  # always that of the order below the one in hand
    evidence = np.full(reach + 1, below)
    # `with_short` is the evidence of all rows, in which the pasts that run out add `of_short`.
    with_short, of_short = evidence.copy(), 0.0
    with progress("Comparing orders", tree.node_edges[reach + 1]) as advance:
        for order in range(1, reach + 1):
            level = np.arange(*tree.node_edges[order : order + 2])
            nodes = level[whole[level]]
            counts = counts_of(tree, nodes)
            if len(nodes) < len(level):  # fit the order below again, to the rows that have this lag
                parents = np.unique(tree.parents[nodes], return_inverse=True)[1]
                below = _log_evidence(clustering.pooled(counts, parents))
            here = _log_evidence(counts)
            evidence[order], below = evidence[order - 1] + here - below, here
            of_short += clustering.log_evidence(counts_of(tree, level[~whole[level]])).sum()
            with_short[order] = here + of_short
            advance(len(level))
    return evidence, int(with_short.argmax())
