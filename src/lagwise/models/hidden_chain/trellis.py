"""Lay coded rows out for `numerics.forward_backward`, once, so that each pass only has to fill in its tables.

The pass takes a `Trellis`, in which each row points to a transition matrix and to the *edges* that hold the
probability of its labels (usually one; see `edges`). Rows with the same covariates share a matrix, and rows with the
same labels and past labels share edges. So without covariates, a pass costs little beyond its loop over the rows.
`search`, `filtering` and `standard_errors` call this.

The pass runs over *histories*, which are the last `hidden_order` hidden states taken together. A row has one *node*
for each way to fill the holes among its last labels, and an edge leads from a node of the row before to one of its
own. Rows that share edges have the same *pattern*. `joined_ranges` joins ranges of integers end to end, and
`offsets_of` turns lengths into where each run begins, followed by the end.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray, joined_ranges, offsets_of, spread_sequences
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.models.base.paths.distinct import distinct_rows
from lagwise.models.hidden_chain.edges import LabelEdges, edges_of
from lagwise.models.hidden_chain.parameters import HiddenParameters
from lagwise.numerics.forward_backward import Trellis

_LONGEST_PIECE = 1_000  # rows; a long sequence is sampled in pieces, so that all its regimes are met
_COPIES_OF_MATRICES = 4  # about as many arrays of their size are alive during an E step


class Spans(NamedTuple):
    """Runs of rows, each from a start up to a stop. None is empty, and each lies within one sequence."""

    starts: IntArray
    stops: IntArray

    def rows(self) -> IntArray:
        return joined_ranges(self.starts, self.stops)

    def weights(self, data: Coded) -> FloatArray:
        """Return the weight of each span's sequence."""
        return (
            np.ones(len(self.starts)) if data.weights is None else data.weights[data.sequence_of(self.starts)]
        )

    def total_weight(self, data: Coded) -> float:
        """Count the rows, each by the weight of its sequence."""
        return float(self.weights(data) @ (self.stops - self.starts))

    def sample(self, most_rows: int) -> "Spans":
        """Return about `most_rows` rows, as whole short spans and pieces of long ones; or `self`, if it has fewer."""
        lengths = self.stops - self.starts
        if lengths.sum() <= most_rows:
            return self
        n_pieces = np.ceil(lengths / _LONGEST_PIECE).astype(np.int64)
        piece_numbers = joined_ranges(np.zeros_like(n_pieces), n_pieces)  # 0, 1, ... within each span
        starts = self.starts.repeat(n_pieces) + _LONGEST_PIECE * piece_numbers
        stops = np.minimum(starts + _LONGEST_PIECE, self.stops.repeat(n_pieces))
        chosen = spread_sequences(stops - starts, most_rows)
        return Spans(starts[chosen], stops[chosen])


def design_at(data: Coded, rows: IntArray, features: tuple[int, ...]) -> FloatArray:
    """Return a (rows, 1 + features) design: an intercept, and what each row may use of these `data.columns`.

    Features are centred, so a missing value is taken at its mean by setting it to 0.
    """
    design = np.ones((len(rows), 1 + len(features)))
    if features:
        design[:, 1:] = np.nan_to_num(data.features_at(rows)[list(features)].T)
    return design


class DistinctDesign(NamedTuple):
    """The distinct rows of a design. Rows of different clusters are kept apart, even if they are equal."""

    rows: FloatArray  # (distinct, terms)
    clusters: IntArray  # (distinct,)

    @classmethod
    def of_intercepts(cls, n_clusters: int) -> "DistinctDesign":
        """Make the design of a table without covariates, which has one row for each cluster."""
        return cls(np.ones((n_clusters, 1)), np.arange(n_clusters))


def _distinct_design(
    data: Coded, rows: IntArray, features: tuple[int, ...], clusters: IntArray | None
) -> tuple[DistinctDesign, IntArray]:
    """Return the distinct rows of `design_at`, and which of them each of `rows` has."""
    if clusters is None:
        clusters = np.zeros(len(rows), dtype=np.int64)
        if not features:
            return DistinctDesign.of_intercepts(1), clusters
    design = design_at(data, rows, features)
    firsts, index = distinct_rows(design, clusters)
    return DistinctDesign(design[firsts], clusters[firsts]), index.astype(np.int64)


class LaidOut(NamedTuple):
    """Some spans of rows, each taken as a sequence, ready for the forward-backward pass."""

    trellis: Trellis
    edges: LabelEdges
    designs: list[DistinctDesign]  # of the first hidden state, the transitions, and each series' emissions
    weights: FloatArray  # (spans,)

    def table_probabilities(self, parameters: HiddenParameters) -> list[FloatArray]:
        """Return the (design rows, origins, outcomes) probabilities of each table, in the order of `designs`."""
        found = []
        for table, design in zip(parameters.tables, self.designs, strict=True):
            probabilities = table.probabilities(design.rows)
            if table.n_terms == 1:  # it gave one row for all
                probabilities = probabilities.repeat(len(design.rows), axis=0)
            found.append(probabilities)
        return found

    def tables(
        self, parameters: HiddenParameters, probabilities: list[FloatArray] | None = None
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the pass's `first`, `transitions` and `likelihoods`, over histories of hidden states.

        `probabilities` are those of `table_probabilities`, if the caller already has them.
        """
        if probabilities is None:
            probabilities = self.table_probabilities(parameters)
        return (
            parameters.over_first_histories(probabilities[0]),
            parameters.between_histories(probabilities[1]),
            self.edges.likelihoods(parameters),
        )

    def node_offsets(self) -> IntArray:
        """Return where each row's nodes start in the results of a pass, followed by the number of all nodes."""
        return offsets_of(self.trellis.n_nodes[self.trellis.patterns])


def lay_out(
    data: Coded,
    spans: Spans,
    like: HiddenParameters,
    *,
    silent: BoolArray | None = None,
    clusters: IntArray | None = None,
) -> LaidOut:
    """Lay out `spans` for any model with the `order` and the covariates of `like`.

    `silent` marks the rows of `data` whose labels are not scored. `clusters` gives a number to each row of the
    spans, and the pass then counts each cluster apart, as a sandwich needs.
    """
    rows, offsets = spans.rows(), offsets_of(spans.stops - spans.starts)
    n_histories, most_matrices = like.n_histories, len(rows) if like.features else 1
    check_memory(
        8.0 * (len(rows) * n_histories + _COPIES_OF_MATRICES * most_matrices * n_histories**2),
        "The hidden chain",
        "Use fewer hidden states, a lower hidden_order, or no covariates.",
    )
    edges = edges_of(
        data, rows, like.order, silent=None if silent is None else silent[rows], clusters=clusters
    )
    first_clusters = None if clusters is None else clusters[offsets[:-1]]
    of_first, first_index = _distinct_design(data, spans.starts, like.first_features, first_clusters)
    of_transitions, transition_index = _distinct_design(data, rows, like.features, clusters)
    of_emissions = [DistinctDesign.of_intercepts(int(edges.clusters.max()) + 1) for _ in data.n_states]
    trellis = Trellis(
        offsets=offsets,
        first_index=first_index,
        transition_index=transition_index.astype(np.int32),
        patterns=edges.patterns,
        edge_offsets=edges.offsets,
        sources=edges.sources,
        targets=edges.targets,
        n_nodes=edges.n_nodes,
    )
    return LaidOut(trellis, edges, [of_first, of_transitions, *of_emissions], spans.weights(data))
