"""Compare the orders of a sparse chain by their evidence."""

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.display.progress import progress
from lagwise.models.shared.chains.counts import AT_START, WHOLE, count_tree
from lagwise.models.shared.chains.orders import default_reach
from lagwise.models.sparse_chain import clustering
from lagwise.models.sparse_chain.fitted import counts_of

_LEAST_ROWS_PER_PAST = 4


def _log_evidence(counts: FloatArray) -> float:
    return clustering.evidence_over_partitions(counts, clustering.cluster(counts))


def evidence_of_orders(data: Coded, max_order: int | None, initial: str) -> tuple[FloatArray, bool]:
    """The log evidence of each order from 0, and whether first rows differ from the others.

    Each lag adds its Bayes factor on the rows that have it, so that a past that runs out is no evidence.
    """
    reach = default_reach(data, "auto") if max_order is None else max_order
    fitting, lags = data.fitting_rows(reach, initial), range(1, reach + 1)
    tree = count_tree(data, fitting, lags)
    if max_order is None:  # pasts seen once or twice would only be sorted by what happened to follow them
        crowded = np.diff(tree.node_edges)[2:] * _LEAST_ROWS_PER_PAST > tree.totals[0]
        reach = int(crowded.argmax()) + 1 if crowded.any() else reach
    whole, root = tree.kinds() == WHOLE, counts_of(tree, np.zeros(1, dtype=np.int64))
    evidence = np.full(reach + 1, below := _log_evidence(root))
    with progress("Comparing orders", tree.node_edges[reach + 1]) as advance:
        for order in range(1, reach + 1):
            level = np.arange(*tree.node_edges[order : order + 2])
            nodes = level[whole[level]]
            counts = counts_of(tree, nodes)
            if len(nodes) < len(level):
                below = _log_evidence(
                    clustering.pooled(counts, np.unique(tree.parents[nodes], return_inverse=True)[1])
                )
            here = _log_evidence(counts)
            evidence[order], below = evidence[order - 1] + here - below, here
            advance(len(level))
    starts = counts_of(tree, np.flatnonzero((tree.parents == 0) & (tree.kinds() == AT_START))).sum(axis=0)
    apart = clustering.log_evidence(np.array([starts, np.maximum(root[0] - starts, 0)])).sum()
    return evidence, bool(starts.any() and apart > evidence[0])
