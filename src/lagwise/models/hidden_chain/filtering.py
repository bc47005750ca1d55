"""What a fitted hidden chain infers from data: predictions of labels, memberships, and the decoded path.

A row is predicted from the *filter* of the row before: the probability of each hidden history, and of each way to
fill any holes in the context, given the sequence so far. That is the family's running summary. Filters are arrays
(rows, nodes, histories), in which the nodes are numbered as in `trellis`.
"""

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.errors import LagwiseError
from lagwise.models.hidden_chain.parameters import HiddenParameters
from lagwise.models.hidden_chain.trellis import LaidOut, Spans, design_at, edges_of, lay_out
from lagwise.numerics.forward_backward import forward, forward_backward, viterbi

_RUN_UP = 1_000  # rows, after which a filter has usually forgotten how it began
_FORGOTTEN = 1e-14  # the most that filters from different beginnings may then differ: rounding error


def _filters_at(laid_out: LaidOut, nodes: FloatArray, places: IntArray) -> FloatArray:
    """Pick out the filters of the rows at `places` in the trellis, padded with nodes of probability zero."""
    if len(nodes) == len(laid_out.trellis.patterns):
        return nodes[places, None]
    first_nodes = laid_out.first_nodes()
    wanted = first_nodes[places, None] + np.arange(np.diff(first_nodes)[places].max())
    return nodes.take(wanted, axis=0, mode="clip") * (wanted < first_nodes[places + 1, None])[:, :, None]


def _forgets(parameters: HiddenParameters, data: Coded, spans: Spans) -> BoolArray:
    """Say of each span whether the filter at its end is the same from whichever history it begins in."""
    count = parameters.n_histories
    laid_out = lay_out(data, Spans(spans.starts.repeat(count), spans.stops.repeat(count)), parameters)
    trellis = laid_out.trellis._replace(first_index=np.tile(np.arange(count), len(spans.starts)))
    nodes = forward(trellis, np.eye(count), *laid_out.tables(parameters)[1:]).nodes
    ends = _filters_at(laid_out, nodes, trellis.offsets[1:] - 1).reshape(len(spans.starts), count, -1)
    forgets = np.ptp(ends, axis=1).max(axis=1) <= _FORGOTTEN
    for series in range(len(data.codes)):  # with a hole in its context, a span could begin in other nodes too
        forgets &= (data.pasts(spans.starts, range(1, parameters.order + 1), series) != HOLE).all(axis=1)
    return forgets


def filters_before(parameters: HiddenParameters, data: Coded, rows: IntArray) -> FloatArray:
    """Return the filter of the row before each of `rows`. It is zero before a first row.

    Rows far into a long sequence come in batches. Filtering from the start for each batch would take quadratic
    time, so the filter begins shortly before the batch wherever that provably gives the same result.
    """
    later = np.flatnonzero(data.steps_before(rows) > 0)
    if not len(later):
        return np.zeros((len(rows), 1, parameters.n_histories))
    sequences, index = np.unique(data.sequence_of(rows[later]), return_inverse=True)
    starts = data.offsets[sequences]
    earliest, stops = data.offsets[sequences + 1], starts.copy()
    np.minimum.at(earliest, index, rows[later])
    np.maximum.at(stops, index, rows[later])
    shortened = np.flatnonzero(earliest - starts > 2 * _RUN_UP * parameters.n_histories)
    if len(shortened):
        shortened = shortened[
            _forgets(parameters, data, Spans(earliest[shortened] - _RUN_UP, earliest[shortened]))
        ]
        starts[shortened] = earliest[shortened] - _RUN_UP
    laid_out = lay_out(data, Spans(starts, stops), parameters)
    nodes = forward(laid_out.trellis, *laid_out.tables(parameters)).nodes
    found = _filters_at(laid_out, nodes, laid_out.trellis.offsets[index] + rows[later] - 1 - starts[index])
    filters = np.zeros((len(rows), *found.shape[1:]))
    filters[later] = found
    return filters


def _one_step_on(
    parameters: HiddenParameters, data: Coded, rows: IntArray, filters: FloatArray
) -> FloatArray:
    """Move the filters of the rows before through the hidden transitions, to before `rows` show their labels."""
    transitions = parameters.transitions.probabilities(design_at(data, rows, parameters.features))
    joint = filters[:, :, :, None] * transitions[:, None]
    # The oldest state of a history is forgotten as the new one joins it.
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

    The series share a hidden state, so they depend on each other within a row. With `in_turn`, each is predicted
    given the row's labels of the series before it, so that their probabilities multiply to the joint one.
    """
    if not len(rows):
        return np.empty((0, sum(data.n_states)))
    if filters is None:
        filters = filters_before(parameters, data, rows)
    ahead = parameters.by_hidden_state(_one_step_on(parameters, data, rows, filters))
    edges = edges_of(data, rows, parameters.order, contexts_only=True)
    places, own_edges = edges.of_rows()
    masses, row_starts = ahead[places, edges.sources[own_edges]], offsets_of(np.bincount(places))[:-1]
    predictions = []
    for series, contexts in enumerate(edges.contexts[:, own_edges]):
        table = parameters.label_probabilities(series)
        by_edge = np.zeros((len(places), table.shape[2]))
        for mass, emissions in zip(masses.T, table, strict=True):
            by_edge += mass[:, None] * emissions[contexts]
        summed = by_edge if len(places) == len(rows) else np.add.reduceat(by_edge, row_starts)
        predictions.append(summed / summed.sum(axis=1, keepdims=True))
        if in_turn:
            labels = data.codes[series, rows]
            is_evidence = (labels != HOLE) & (summed[np.arange(len(rows)), labels] > 0)
            masses = masses * np.where(is_evidence[places], table[:, contexts, labels[places]], 1.0).T
    return np.hstack(predictions)


def updated(parameters: HiddenParameters, data: Coded, rows: IntArray, filters: FloatArray) -> FloatArray:
    """Return the filters of `rows`, from those of the rows before. `filters` must have room for every node."""
    ahead, edges = _one_step_on(parameters, data, rows, filters), edges_of(data, rows, parameters.order)
    places, own_edges = edges.of_rows()
    masses = ahead[places, edges.sources[own_edges]] * edges.likelihoods(parameters)[own_edges]
    following = np.zeros(filters.shape)
    np.add.at(following, (places, edges.targets[own_edges]), masses)
    # After a row that the model rules out, the filter starts afresh, as in the forward pass.
    impossible = np.flatnonzero(following.sum(axis=(1, 2)) == 0)
    following[impossible] = (np.arange(filters.shape[1]) < edges.n_nodes[edges.patterns[impossible], None])[
        :, :, None
    ]
    return following / following.sum(axis=(1, 2), keepdims=True)


def _checked_layout(
    parameters: HiddenParameters, data: Coded, silent: BoolArray | None, spans: Spans | None = None
) -> LaidOut:
    """Lay out `spans`, or else every row, and refuse data that the model rules out."""
    if spans is None:
        has_rows = np.diff(data.offsets) > 0
        spans = Spans(data.offsets[:-1][has_rows], data.offsets[1:][has_rows])
    laid_out = lay_out(data, spans, parameters, silent=silent)
    scales = forward(laid_out.trellis, *laid_out.tables(parameters)).scales
    if not scales.all():
        row = spans.rows()[[scales.argmin()]]
        raise LagwiseError(
            f"No hidden path can give step {data.steps_before(row)[0] + 1:,} of sequence "
            f"{data.sequence_of(row)[0] + 1:,}, as the model gives it probability 0. Correct the data, or the zeros "
            "of the model."
        )
    return laid_out


def memberships(parameters: HiddenParameters, data: Coded, silent: BoolArray | None = None) -> FloatArray:
    """Return the (rows, hidden states) probabilities given the whole sequence. `silent` rows emit nothing."""
    laid_out = _checked_layout(parameters, data, silent)
    nodes = forward_backward(laid_out.trellis, *laid_out.tables(parameters), laid_out.weights).nodes
    if len(nodes) > data.n_rows:
        nodes = np.add.reduceat(nodes, laid_out.first_nodes()[:-1])
    return parameters.by_hidden_state(nodes)


def decode(
    parameters: HiddenParameters, data: Coded, silent: BoolArray | None = None, spans: Spans | None = None
) -> IntArray:
    """Return the hidden states on the likeliest path, in `spans` or in every row. `silent` rows emit nothing."""
    laid_out = _checked_layout(parameters, data, silent, spans)
    return viterbi(laid_out.trellis, *laid_out.tables(parameters)).astype(np.int64) % parameters.n_hidden
