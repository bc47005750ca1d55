"""Lay out the holes of some data for `impute`, on the same trellis that a hidden chain's likelihood sums over.

The trellis is the graph of the forward-backward pass. A *node* of a row is one way to fill the holes among its last
few labels. An *edge* leads from a node of the row before (its source) to a node of the row (its target), and has a
likelihood in each history of hidden states. Rows of one *pattern* have the same edges, which run from
`edge_offsets[pattern]` to the next offset.

`Fillings` is that graph with its probabilities, the row and the labels of each edge, and each series' (histories,
labels) emissions.
"""

import numpy as np

from lagwise.arrays import offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.models.base.fillings import Fillings, sequences_with_holes
from lagwise.models.hidden_chain.parameters import HiddenParameters
from lagwise.models.hidden_chain.trellis import Spans, lay_out


def fillings_of(parameters: HiddenParameters, data: Coded) -> Fillings:
    """Return the fillings of every sequence that has a hole.

    Where labels depend on earlier labels, each way to fill a hole already has its own edge. Otherwise the edge of
    a hole names no label, and the hidden state gives one.
    """
    spans = Spans(*sequences_with_holes(data))
    laid_out = lay_out(data, spans, parameters)
    first, transitions, likelihoods = laid_out.tables(parameters)
    # Rows that look alike share their edges in a fit. Here each row gets its own copy of them.
    shared, (row_of_edge, edges) = laid_out.trellis, laid_out.edges.of_rows()
    trellis = shared._replace(
        patterns=np.arange(len(shared.patterns), dtype=np.int32),
        edge_offsets=offsets_of(np.bincount(row_of_edge)),
        sources=shared.sources[edges],
        targets=shared.targets[edges],
        n_nodes=shared.n_nodes[shared.patterns],
    )
    # The pass runs over histories of hidden states, and the newest state of a history emits the label.
    newest = np.arange(parameters.n_histories) % parameters.n_hidden
    emissions = tuple(parameters.label_probabilities(series)[newest, 0] for series in range(len(data.codes)))
    labels = laid_out.edges.labels.T[edges]
    return Fillings(
        trellis, first, transitions, likelihoods[edges], spans.rows()[row_of_edge], labels, emissions
    )
