"""What a fitted hidden chain infers from data: predictions of labels, memberships, and the decoded path.

A row is predicted from the *filter* of the row before, which is the distribution of all that is unknown there, given
the sequence so far. Two things can be unknown:

- the *history*: the last `hidden_order` hidden states, coded as one number with the newest as its last digit;
- the *node*: a way to fill any holes among the last `order` labels. Without holes there is one (see `edges`).

So filters are arrays (rows, nodes, histories). They are the family's running summary: forecasts and simulations move
them on one row at a time with `updated`. The estimator calls this file, and so does `explain`.

`lay_out` prepares `Spans`, which are runs of rows, for the compiled passes. Its `trellis` has where each span begins
among those rows (`offsets`), each span's row in the table of first probabilities (`first_index`), and an entry for
each row in `patterns`. Its `tables` are the first probabilities, the transition matrices and the labels'
likelihoods.

An *edge* is one way to fill the holes in a row and in its past labels. It leads from a node of the row before, its
source, to a node of this row, its target. `edges.contexts` is (series, edges), with the past labels as one code, and
`edges.of_rows()` lists the row and the edge of every such pair.
"""

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.errors import LagwiseError
from lagwise.models.hidden_chain.edges import edges_of
from lagwise.models.hidden_chain.parameters import HiddenParameters
from lagwise.models.hidden_chain.trellis import LaidOut, Spans, design_at, lay_out
from lagwise.numerics.forward_backward import forward, forward_backward, viterbi

_RUN_UP = 1_000  # rows, after which a filter has usually forgotten how it began
_FORGOTTEN = 1e-14  # the most that filters from different beginnings may then differ: rounding error


def _filters_at(laid_out: LaidOut, nodes: FloatArray, places: IntArray) -> FloatArray:
    """Pick out of a forward pass the filters of the rows at `places` among the rows that it ran over.

    The pass gives `nodes` as (nodes of all rows, histories). Rows with fewer nodes than others are padded with zeros.
    """
    if len(nodes) == len(laid_out.trellis.patterns):  # every row has one node
        return nodes[places, None]
    offsets = laid_out.node_offsets()
    wanted = offsets[places, None] + np.arange(np.diff(offsets)[places].max())
    is_own = wanted < offsets[places + 1, None]
    return np.where(is_own[:, :, None], nodes.take(wanted, axis=0, mode="clip"), 0.0)


def _forgets(parameters: HiddenParameters, data: Coded, spans: Spans) -> BoolArray:
    """Say of each span whether the filter at its end is the same from whichever history it begins in.

    Each span is filtered once from every history. The true filter is a mixture of those, so it then equals them too.
    """
    n_spans, n_histories = len(spans.starts), parameters.n_histories
    laid_out = lay_out(
        data, Spans(spans.starts.repeat(n_histories), spans.stops.repeat(n_histories)), parameters
    )
    _, transitions, likelihoods = laid_out.tables(parameters)
    # With the identity as the table of first probabilities, copy i of a span begins in history i for certain.
    trellis = laid_out.trellis._replace(first_index=np.tile(np.arange(n_histories), n_spans))
    nodes = forward(trellis, np.eye(n_histories), transitions, likelihoods).nodes
    ends = _filters_at(laid_out, nodes, trellis.offsets[1:] - 1).reshape(n_spans, n_histories, -1)
    forgets = np.ptp(ends, axis=1).max(axis=1) <= _FORGOTTEN
    # After a hole, a span could also begin in nodes that were not tried.
    for series in range(len(data.codes)):
        forgets &= (data.pasts(spans.starts, range(1, parameters.order + 1), series) != HOLE).all(axis=1)
    return forgets


def filters_before(parameters: HiddenParameters, data: Coded, rows: IntArray) -> FloatArray:
    """Return the filter of the row before each of `rows`. It is zero before a first row.

    Rows far into a long sequence come in batches. Filtering from the start for each batch would take quadratic
    time, so the filter begins shortly before the batch wherever that provably gives the same result.
    """
    has_past = data.steps_before(rows) > 0
    if not has_past.any():
        return np.zeros((len(rows), 1, parameters.n_histories))
    wanted = rows[has_past]
    # Each sequence is filtered once, up to the last of its wanted rows.
    sequences, span_of_row = np.unique(data.sequence_of(wanted), return_inverse=True)
    starts = data.offsets[sequences]
    first_wanted, last_wanted = data.offsets[sequences + 1], starts.copy()
    np.minimum.at(first_wanted, span_of_row, wanted)
    np.maximum.at(last_wanted, span_of_row, wanted)
    # The proof costs a run-up from every history, so it is tried only where it can save twice that.
    far = np.flatnonzero(first_wanted - starts > 2 * _RUN_UP * parameters.n_histories)
    if len(far):
        run_ups = Spans(first_wanted[far] - _RUN_UP, first_wanted[far])
        starts[far] = np.where(_forgets(parameters, data, run_ups), run_ups.starts, starts[far])
    laid_out = lay_out(data, Spans(starts, last_wanted), parameters)
    nodes = forward(laid_out.trellis, *laid_out.tables(parameters)).nodes
    steps_into_span = wanted - 1 - starts[span_of_row]
    found = _filters_at(laid_out, nodes, laid_out.trellis.offsets[span_of_row] + steps_into_span)
    filters = np.zeros((len(rows), *found.shape[1:]))
    filters[has_past] = found
    return filters


def _one_step_on(
    parameters: HiddenParameters, data: Coded, rows: IntArray, filters: FloatArray
) -> FloatArray:
    """Return the (rows, nodes, histories) distribution at `rows` before their labels are seen.

    It is the `filters` of the rows before, moved through the hidden transitions, or else the start of a sequence.
    """
    transitions = parameters.transitions.probabilities(design_at(data, rows, parameters.features))
    joint = filters[:, :, :, None] * transitions[:, None]  # (rows, nodes, old history, new hidden state)
    # Read together, those last two axes are the digits (oldest state, new history). The oldest is summed out.
    ahead = joint.reshape(len(rows), filters.shape[1], parameters.n_hidden, parameters.n_histories).sum(
        axis=2
    )
    firsts = np.flatnonzero(data.steps_before(rows) == 0)
    if len(firsts):
        first = parameters.first.probabilities(design_at(data, rows[firsts], parameters.first_features))
        ahead[firsts] = 0.0
        ahead[firsts, 0] = parameters.over_first_histories(first)
    return ahead


def predict(
    parameters: HiddenParameters,
    data: Coded,
    rows: IntArray,
    filters: FloatArray | None = None,
    *,
    in_turn: bool = False,
) -> FloatArray:
    """Return the (rows, labels of all series) probabilities, from the `filters` before the rows if they are given.

    P(label) is the sum over hidden states h and past labels c of P(h, c | the rows so far) P(label | h, c).

    The series share a hidden state, so they depend on each other within a row. With `in_turn`, each is predicted
    given the row's labels of the series before it, so that their probabilities multiply to the joint one.
    """
    if not len(rows):
        return np.empty((0, sum(data.n_states)))
    if filters is None:
        filters = filters_before(parameters, data, rows)
    ahead = parameters.by_hidden_state(_one_step_on(parameters, data, rows, filters))
    # A "case" is one row with one way to fill its past labels. Without holes, the cases are the rows.
    edges = edges_of(data, rows, parameters.order, contexts_only=True)  # the rows' own labels are not read
    row_of_case, edge_of_case = edges.of_rows()
    masses = ahead[row_of_case, edges.sources[edge_of_case]]  # (cases, hidden states)
    predictions = []
    for series, contexts in enumerate(edges.contexts[:, edge_of_case]):
        emissions = parameters.label_probabilities(series)  # (hidden states, past labels, labels)
        summed = np.zeros((len(masses), emissions.shape[2]))
        for hidden in range(parameters.n_hidden):
            summed += masses[:, hidden, None] * emissions[hidden, contexts]
        if len(masses) > len(rows):  # add up the cases of each row
            summed = np.add.reduceat(summed, offsets_of(np.bincount(row_of_case))[:-1])
        predictions.append(summed / summed.sum(axis=1, keepdims=True))
        if in_turn:  # Bayes' rule, unless the label is missing or the model rules it out
            labels = data.codes[series, rows]
            is_evidence = (labels != HOLE) & (summed[np.arange(len(rows)), labels] > 0)
            likelihoods = emissions[:, contexts, labels[row_of_case]].T
            masses = masses * np.where(is_evidence[row_of_case, None], likelihoods, 1.0)
    return np.hstack(predictions)


def updated(parameters: HiddenParameters, data: Coded, rows: IntArray, filters: FloatArray) -> FloatArray:
    """Return the filters of `rows`, from those of the rows before. `filters` must have room for every node.

    This is one step of the forward pass, for many paths at once: each edge of a row takes the mass of its source
    node, weighs it by the probability of the row's labels, and adds it to its target node.
    """
    ahead, edges = _one_step_on(parameters, data, rows, filters), edges_of(data, rows, parameters.order)
    row_of_case, edge_of_case = edges.of_rows()
    masses = ahead[row_of_case, edges.sources[edge_of_case]] * edges.likelihoods(parameters)[edge_of_case]
    following = np.zeros(filters.shape)
    np.add.at(following, (row_of_case, edges.targets[edge_of_case]), masses)
    # After a row that the model rules out, the filter is uniform over the row's own nodes, as in the forward pass.
    impossible = np.flatnonzero(following.sum(axis=(1, 2)) == 0)
    is_own_node = np.arange(filters.shape[1]) < edges.n_nodes[edges.patterns[impossible], None]
    following[impossible] = is_own_node[:, :, None]
    return following / following.sum(axis=(1, 2), keepdims=True)


def _checked_layout(
    parameters: HiddenParameters, data: Coded, silent: BoolArray | None, spans: Spans | None = None
) -> LaidOut:
    """Prepare `spans`, or else every row, for a pass, and refuse data that the model rules out."""
    if spans is None:
        has_rows = np.diff(data.offsets) > 0
        spans = Spans(data.offsets[:-1][has_rows], data.offsets[1:][has_rows])
    laid_out = lay_out(data, spans, parameters, silent=silent)
    row_probabilities = forward(laid_out.trellis, *laid_out.tables(parameters)).scales
    if not row_probabilities.all():
        ruled_out = spans.rows()[row_probabilities == 0]
        raise LagwiseError(
            f"No hidden path can give step {data.steps_before(ruled_out)[0] + 1:,} of sequence "
            f"{data.sequence_of(ruled_out)[0] + 1:,}, as the model gives it probability 0. Correct the data, or the "
            "zeros of the model."
        )
    return laid_out


def memberships(parameters: HiddenParameters, data: Coded, silent: BoolArray | None = None) -> FloatArray:
    """Return the (rows, hidden states) probabilities given the whole sequence.

    The labels of `silent` rows are not taken as evidence.
    """
    laid_out = _checked_layout(parameters, data, silent)
    nodes = forward_backward(laid_out.trellis, *laid_out.tables(parameters), laid_out.weights).nodes
    if len(nodes) > data.n_rows:  # sum over the ways to fill holes
        nodes = np.add.reduceat(nodes, laid_out.node_offsets()[:-1])
    return parameters.by_hidden_state(nodes)


def decode(
    parameters: HiddenParameters, data: Coded, silent: BoolArray | None = None, spans: Spans | None = None
) -> IntArray:
    """Return the hidden states on the likeliest path, in `spans` or in every row. `silent` is as in `memberships`."""
    laid_out = _checked_layout(parameters, data, silent, spans)
    histories = viterbi(laid_out.trellis, *laid_out.tables(parameters)).astype(np.int64)
    return histories % parameters.n_hidden  # the last digit
