"""List the ways to fill the holes in each row and its context, so that a hidden chain sums over them exactly.

A row's *context* is the `order` labels before it, on which its own label depends. A hole leaves the next `order`
contexts unknown. So the forward-backward pass follows every way to fill the holes among the last `order` rows, and
calls each a *node*. An *edge* is one way to fill a row together with its context. It leads from a node of the row
before to a node of this row, and has one probability in each hidden state. A row without holes has one of each.

For example, take order 1 and the labels a, b. In the rows "a, hole, b", the hole has two nodes (a and b), which the
edges a-a and a-b reach. The last row has one node, which the edges a-b and b-b reach.

Rows with the same labels and context share a *pattern*, whose edges are listed once.
`trellis` and `filtering` call this.

`data.pasts(rows, lags, series)` is the (rows, lags) labels, where lag 0 is the row itself. A context is coded as one
number whose digits are its labels, oldest first. A history is the last few hidden states, coded in the same way.
`joined_ranges(starts, stops)` joins those ranges of integers end to end.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.models.hidden_chain.parameters import HiddenParameters, context_codes
from lagwise.numerics.counting import group_patterns


class LabelEdges(NamedTuple):
    """The edges of some rows. A node's number is its filled holes, read as the digits of one number."""

    patterns: CodeArray  # (rows,): the pattern of each row
    offsets: IntArray  # pattern p has the edges offsets[p] to offsets[p + 1]
    sources: IntArray  # (edges,): the node of the row before
    targets: IntArray  # (edges,): the node of the row itself
    n_nodes: IntArray  # (patterns,)
    contexts: IntArray  # (series, edges): the filled context, as one code
    labels: IntArray  # (series, edges): the filled label, or HOLE where nothing is emitted
    clusters: IntArray  # (edges,): the cluster of the rows that have this edge

    def of_rows(self) -> tuple[IntArray, IntArray]:
        """List every edge of every row, in order. Return, for each, the row's place and the edge's number."""
        starts, stops = self.offsets[self.patterns], self.offsets[self.patterns + 1]
        return np.repeat(np.arange(len(starts)), stops - starts), joined_ranges(starts, stops)

    def likelihoods(self, parameters: HiddenParameters) -> FloatArray:
        """Return the probability of each edge's labels, as (edges, histories of hidden states).

        The series are independent given the hidden state, so their probabilities multiply. Only a history's newest
        state emits, and that is its last digit, so the hidden states' columns repeat.
        """
        product = np.ones((parameters.n_hidden, len(self.sources)))
        for series, (contexts, labels) in enumerate(zip(self.contexts, self.labels, strict=True)):
            emitted = parameters.label_probabilities(series)[:, contexts, labels]
            product *= np.where(labels == HOLE, 1.0, emitted)
        return np.tile(product.T, parameters.n_histories // parameters.n_hidden)


class _Fillings(NamedTuple):
    """Every way to fill the holes of some patterns, with those of one pattern adjacent."""

    windows: IntArray  # (fillings, series, lags), oldest first
    patterns: IntArray  # (fillings,): the pattern that each fills
    sources: IntArray  # (fillings,)
    targets: IntArray  # (fillings,)
    n_nodes: IntArray  # (patterns,)


def _fill_holes(windows: IntArray, lags: list[int], n_labels: tuple[int, ...], order: int) -> _Fillings:
    """Fill the holes of (patterns, series, `lags`) windows, one place at a time.

    A window with a hole at that place is replaced by one copy for each label. The label is appended as a digit to
    the number of the source if the place is in this row's context, and of the target if it is in the next row's.
    """
    patterns = np.arange(len(windows))
    filled, sources, targets = windows, np.zeros_like(patterns), np.zeros_like(patterns)
    n_nodes = np.ones_like(patterns)
    if order == 0:  # no later row depends on a missing label, which then just emits nothing
        return _Fillings(filled, patterns, sources, targets, n_nodes)
    for series, column in np.argwhere((windows == HOLE).any(axis=0)):
        choices = np.where(windows[:, series, column] == HOLE, n_labels[series], 1)  # of each pattern
        n_copies = choices[patterns]
        check_memory(2.0 * filled[0].nbytes * n_copies.sum(), "Summing over the holes", "Lower order.")
        parents = np.repeat(np.arange(len(filled)), n_copies)
        digits = joined_ranges(np.zeros_like(n_copies), n_copies)  # 0, 1, ... within each window's copies
        filled, patterns, sources, targets = (
            filled[parents],
            patterns[parents],
            sources[parents],
            targets[parents],
        )
        filled[:, series, column] = np.where(
            filled[:, series, column] == HOLE, digits, filled[:, series, column]
        )
        if lags[column] > 0:
            sources = sources * choices[patterns] + digits
        if lags[column] < order:
            targets = targets * choices[patterns] + digits
            n_nodes = n_nodes * choices
    return _Fillings(filled, patterns, sources, targets, n_nodes)


def edges_of(
    data: Coded,
    rows: IntArray,
    order: int,
    *,
    silent: BoolArray | None = None,
    clusters: IntArray | None = None,
    contexts_only: bool = False,
) -> LabelEdges:
    """Find the edges of `rows`. `silent` and `clusters` have an entry for each of them.

    A `silent` row's label is not scored, though it serves as a context. Rows of different `clusters` get different
    edges, so that they are counted apart. With `contexts_only`, as in a prediction, the rows' own labels are not read.
    """
    lags = list(range(order, 0, -1)) if contexts_only else list(range(order, -1, -1))
    # A step before the sequence gets the code after the last label.
    columns = [data.pasts(rows, lags, series, outside=count) for series, count in enumerate(data.n_states)]
    columns += [extra.astype(np.int32)[:, None] for extra in (silent, clusters) if extra is not None]
    # The distinct rows of these columns are the patterns.
    distinct, row_patterns, _ = group_patterns(np.hstack(columns))
    n_series = len(data.n_states)
    of_labels, extras = np.split(distinct.astype(np.int64), [n_series * len(lags)], axis=1)
    windows = of_labels.reshape(len(distinct), n_series, len(lags))
    found = _fill_holes(windows, lags, data.n_states, order)
    contexts = [
        context_codes(found.windows[:, series, :order], count) for series, count in enumerate(data.n_states)
    ]
    labels = (
        np.full((len(found.patterns), n_series), HOLE) if contexts_only else found.windows[:, :, -1].copy()
    )
    if silent is not None:
        # Only a label that was seen goes unscored. The fillings of a hole keep their probabilities, which sum to 1.
        is_unscored = (extras[:, :1] == 1) & (windows[:, :, -1] != HOLE)
        labels[is_unscored[found.patterns]] = HOLE
    return LabelEdges(
        patterns=row_patterns.astype(np.int32),
        offsets=offsets_of(np.bincount(found.patterns)),
        sources=found.sources,
        targets=found.targets,
        n_nodes=found.n_nodes,
        contexts=np.array(contexts),
        labels=labels.T,
        clusters=np.zeros_like(found.patterns) if clusters is None else extras[found.patterns, -1],
    )
