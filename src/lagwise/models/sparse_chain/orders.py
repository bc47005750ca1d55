"""Compare the orders of a sparse chain by their evidence."""

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.display.progress import progress
from lagwise.models.shared.chains.counts import WHOLE, count_windows, grow
from lagwise.models.shared.chains.orders import default_reach
from lagwise.models.sparse_chain import clustering
from lagwise.models.sparse_chain.fitted import counts_of

_LEAST_ROWS_PER_PAST = 4


def evidence_of_orders(data: Coded, max_order: int | None, initial: str) -> FloatArray:
    """The log evidence of each order from 0, on the same rows. A past that runs out is a class by itself."""
    reach = default_reach(data, "auto") if max_order is None else max_order
    mask = data.fitting_rows(reach, initial).mask
    tree = grow(count_windows(data, mask, range(1, reach + 1)), data.n_states[0])
    if max_order is None:  # pasts seen once or twice would only be sorted by what happened to follow them
        crowded = np.diff(tree.node_edges)[2:] * _LEAST_ROWS_PER_PAST > tree.totals[0]
        reach = int(crowded.argmax()) + 1 if crowded.any() else reach
    whole, evidence, of_short = tree.kinds() == WHOLE, np.empty(reach + 1), 0.0
    with progress("Comparing orders", tree.node_edges[reach + 1]) as advance:
        for order in range(reach + 1):
            nodes = np.arange(*tree.node_edges[order : order + 2])
            counts = counts_of(tree, nodes[whole[nodes]])
            of_short += clustering.log_evidence(counts_of(tree, nodes[~whole[nodes]])).sum()
            evidence[order] = of_short + clustering.evidence_over_partitions(
                counts, clustering.cluster(counts)
            )
            advance(len(nodes))
    return evidence
