"""Lay coded rows out for `numerics.forward_backward`, once, so that each pass only has to fill in its tables.

Rows with the same labels and context share a likelihood, and rows with the same covariates share a transition
matrix. Where a label depends on earlier ones, a hole leaves the next contexts unknown. Each way to fill the holes
among the last `order` rows is then a node of the trellis, so the likelihood sums over missing labels exactly.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.models.base.paths.distinct import distinct_rows
from lagwise.models.hidden_chain.parameters import INTERCEPT, HiddenParameters
from lagwise.numerics.counting import group_patterns
from lagwise.numerics.forward_backward import Trellis


class LabelEdges(NamedTuple):
    """The ways to fill the holes in some rows and their contexts. The first five fields are those of `Trellis`."""

    patterns: CodeArray  # (rows,)
    offsets: IntArray  # (patterns + 1,)
    sources: IntArray  # (edges,): the holes of the context, read as the digits of one number
    targets: IntArray  # (edges,): likewise, for the next row's context
    n_nodes: IntArray  # (patterns,)
    contexts: IntArray  # (series, edges)
    labels: IntArray  # (series, edges); HOLE where nothing is emitted
    clusters: IntArray  # (edges,)

    def of_rows(self) -> tuple[IntArray, IntArray]:
        """List every edge of every row, in order: return the rows' places, and the edges."""
        starts, stops = self.offsets[self.patterns], self.offsets[self.patterns + 1]
        return np.repeat(np.arange(len(starts)), stops - starts), joined_ranges(starts, stops)

    def likelihoods(self, parameters: HiddenParameters) -> FloatArray:
        """Return the (edges, histories) probability of each edge's labels. The series multiply."""
        product = np.ones((parameters.n_hidden, len(self.sources)))
        for series, (contexts, labels) in enumerate(zip(self.contexts, self.labels, strict=True)):
            product *= np.where(
                labels == HOLE, 1.0, parameters.label_probabilities(series)[:, contexts, labels]
            )
        return np.tile(product.T, parameters.n_histories // parameters.n_hidden)


def edges_of(
    data: Coded,
    rows: IntArray,
    order: int,
    *,
    silent: BoolArray | None = None,
    clusters: IntArray | None = None,
    contexts_only: bool = False,
) -> LabelEdges:
    """Find the edges of `rows`.

    A `silent` row emits nothing, though its label serves as a context. Rows of different `clusters` get
    different edges, so that they are counted apart. With `contexts_only`, the rows' own labels are not read.
    """
    lags = list(range(order, 0 if contexts_only else -1, -1))
    columns = [data.pasts(rows, lags, series, outside=count) for series, count in enumerate(data.n_states)]
    columns += [flags.astype(np.int32)[:, None] for flags in (silent, clusters) if flags is not None]
    distinct, patterns, _ = group_patterns(np.hstack(columns))
    width = len(data.n_states) * len(lags)
    filled, owners = distinct[:, :width].astype(np.int64), np.arange(len(distinct))
    sources, targets, n_nodes = np.zeros_like(owners), np.zeros_like(owners), np.ones_like(owners)
    for column in range(width if order else 0):  # without contexts, a hole just emits nothing
        count, lag = data.n_states[column // len(lags)], lags[column % len(lags)]
        if not (distinct[:, column] == HOLE).any():
            continue
        choices = np.where(filled[:, column] == HOLE, count, 1)
        check_memory(8.0 * (width + 8) * choices.sum(), "Summing over the holes", "Lower order.")
        digits, parents = (
            joined_ranges(np.zeros_like(choices), choices),
            np.repeat(np.arange(len(choices)), choices),
        )
        filled, owners, sources, targets, choices = (
            one[parents] for one in (filled, owners, sources, targets, choices)
        )
        filled[:, column] = np.where(filled[:, column] == HOLE, digits, filled[:, column])
        if lag > 0:
            sources = sources * choices + digits
        if lag < order:
            targets = targets * choices + digits
            n_nodes *= np.where(distinct[:, column] == HOLE, count, 1)
    windows = filled.reshape(len(filled), len(data.n_states), len(lags)).transpose(1, 0, 2)
    powers = (np.array(data.n_states)[:, None, None] + 1) ** np.arange(order - 1, -1, -1)
    labels = np.full(windows.shape[:2], HOLE) if contexts_only else windows[:, :, -1].copy()
    if silent is not None:  # a filled hole must still be weighed, so that its fillings sum to 1
        was_seen = distinct[owners, len(lags) - 1 : width : len(lags)].T != HOLE
        labels[was_seen & (distinct[owners, width] == 1)] = HOLE
    return LabelEdges(
        patterns.astype(np.int32),
        offsets_of(np.bincount(owners)),
        sources,
        targets,
        n_nodes,
        (windows[:, :, :order] * powers).sum(axis=2),
        labels,
        np.zeros_like(owners) if clusters is None else distinct[owners, -1].astype(np.int64),
    )


def design_at(data: Coded, rows: IntArray, features: tuple[int, ...]) -> FloatArray:
    """Return the (rows, 1 + features) that each row may use, with a missing value at its mean."""
    design = np.ones((len(rows), 1 + len(features)))
    if features:
        design[:, 1:] = np.nan_to_num(data.features_at(rows)[list(features)].T)
    return design


class DistinctDesign(NamedTuple):
    """The distinct rows of a design, each with the cluster that it is counted in."""

    rows: FloatArray  # (distinct, terms)
    clusters: IntArray


def _distinct_design(
    data: Coded, rows: IntArray, features: tuple[int, ...], clusters: IntArray | None
) -> tuple[DistinctDesign, IntArray]:
    """Also return which of the distinct rows each of `rows` has."""
    if clusters is None:
        clusters = np.zeros(len(rows), dtype=np.int64)
        if not features:
            return DistinctDesign(INTERCEPT, clusters[:1].copy()), clusters
    design = design_at(data, rows, features)
    firsts, index = distinct_rows(design, clusters)
    return DistinctDesign(design[firsts], clusters[firsts]), index.astype(np.int64)


class LaidOut(NamedTuple):
    """Some spans of rows, each taken as a sequence, ready for the forward-backward pass."""

    trellis: Trellis
    edges: LabelEdges
    designs: list[DistinctDesign]  # of each table, in the order of `HiddenParameters.tables`
    weights: FloatArray  # (spans,)

    def tables(
        self, parameters: HiddenParameters, probabilities: list[FloatArray] | None = None
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the three tables of the pass. `probabilities` are those of `table_probabilities`, if at hand."""
        first, transitions, *_ = probabilities or self.table_probabilities(parameters)
        return (
            parameters.over_first_histories(first),
            parameters.between_histories(transitions),
            self.edges.likelihoods(parameters),
        )

    def table_probabilities(self, parameters: HiddenParameters) -> list[FloatArray]:
        """Return the (design rows, origins, outcomes) probabilities of each of the model's tables."""
        found = []
        for table, (design, _) in zip(parameters.tables, self.designs, strict=True):
            probabilities = table.probabilities(design)
            found.append(probabilities.repeat(len(design), axis=0) if table.n_terms == 1 else probabilities)
        return found

    def first_nodes(self) -> IntArray:
        """Return where each row's nodes start among all nodes, followed by their number."""
        return offsets_of(self.trellis.n_nodes[self.trellis.patterns])


class Spans(NamedTuple):
    """Runs of rows, none empty, each within one sequence."""

    starts: IntArray
    stops: IntArray

    def rows(self) -> IntArray:
        return joined_ranges(self.starts, self.stops)


def lay_out(
    data: Coded,
    spans: Spans,
    like: HiddenParameters,
    *,
    silent: BoolArray | None = None,
    clusters: IntArray | None = None,
) -> LaidOut:
    """Lay out `spans` for any model with the orders and the features of `like`.

    `silent` runs along the whole timeline, and `clusters` along the rows of the spans. See `edges_of`.
    """
    rows, offsets = spans.rows(), offsets_of(spans.stops - spans.starts)
    n_matrices = len(rows) if like.features else 1
    check_memory(
        8.0 * like.n_histories * (len(rows) + 4 * n_matrices * like.n_histories),
        "The hidden chain",
        "Use fewer hidden states, a lower hidden_order, or no covariates.",
    )
    edges = edges_of(
        data, rows, like.order, silent=None if silent is None else silent[rows], clusters=clusters
    )
    first_clusters = None if clusters is None else clusters[offsets[:-1]]
    first, first_index = _distinct_design(data, spans.starts, like.first_features, first_clusters)
    transitions, transition_index = _distinct_design(data, rows, like.features, clusters)
    n_clusters = int(edges.clusters.max()) + 1
    emissions = DistinctDesign(np.ones((n_clusters, 1)), np.arange(n_clusters))
    trellis = Trellis(offsets, first_index, transition_index.astype(np.int32), *edges[:5])
    weights = (
        np.ones(len(spans.starts)) if data.weights is None else data.weights[data.sequence_of(spans.starts)]
    )
    return LaidOut(trellis, edges, [first, transitions, *[emissions] * len(data.n_states)], weights)
