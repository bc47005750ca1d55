"""Predictions of a context tree: an average of the smoothed laws along the path of each past."""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.context_tree.node_counts import Counts, runs_out
from lagwise.models.context_tree.node_scores import Prior
from lagwise.models.shared.trees.shape import Tree
from lagwise.models.shared.trees.subtree_passes import reach_of
from lagwise.numerics.jit import kernel, vector_helper

_SMALLEST_ESCAPE = 1e-100  # thousands of levels of smoothing would otherwise underflow to 0


class Edges(NamedTuple):
    first: IntArray  # of each node, followed by their number
    symbols: IntArray
    targets: IntArray
    otherwise: IntArray  # of each node: where a state with no edge leads, which may be the node itself
    at_hole: IntArray | None = None  # of each node: where a hole leads; -1 for where a start does


class Laws(NamedTuple):
    """A node's law is its sparse `leaf` shares, plus `leaf_escape` times the base law that it is handed.

    To its children it hands the `inner` shares plus `inner_escape` times that base. The root's is uniform.
    """

    n_states: int
    parent: IntArray
    first: IntArray  # of each node's shares, followed by their number
    states: IntArray
    leaf: FloatArray
    inner: FloatArray
    leaf_escape: FloatArray
    inner_escape: FloatArray
    leans: BoolArray  # whether the node's escape goes to its parent's law instead of the base
    reach: FloatArray  # the probability that the node is in the tree
    stop: FloatArray  # and then, that it is a leaf
    unseen_is_leaf: bool  # whether a child never seen has the base law, or else its parent's
    floor: float


@vector_helper
def _find(values: IntArray, low: int, high: int, wanted: int) -> int:
    """The place of a value in a sorted stretch, or -1."""
    if low == high:
        return -1
    size = high - low
    while size > 1:
        half = size >> 1
        low += half * (values[low + half] <= wanted)
        size -= half
    return low if values[low] == wanted else -1


@kernel
def _average(
    y: CodeArray, rows: IntArray, before: IntArray, edges: Edges, laws: Laws, observed: bool, out: FloatArray
) -> None:
    """Add each row's law to `out`; or, if `observed`, only the probability of the row's own state."""
    first_edge, symbols, targets, otherwise, at_hole = edges
    n_states, parent, first, states, leaf, inner, leaf_escape, inner_escape, leans, reach, stop = laws[:11]
    for index in range(len(rows)):
        row, node, lag, state = rows[index], 0, 0, HOLE
        while first_edge[node] < first_edge[node + 1]:
            lag += 1
            state = int(y[row - lag]) if lag <= before[index] else HOLE
            if state == HOLE and lag <= before[index] and at_hole[node] >= 0:  # type: ignore[index]
                node = at_hole[node]  # type: ignore[index]
                break
            edge = _find(symbols, first_edge[node], first_edge[node + 1], state)
            if edge < 0:
                node = node if state == HOLE else otherwise[node]
                break
            node = targets[edge]
        beyond = reach[node] * (1 - stop[node])
        on_base, on_law = (beyond, 0.0) if laws.unseen_is_leaf and state != HOLE else (0.0, beyond)
        while node >= 0:
            on_law += reach[node] * stop[node]
            if observed:
                item = _find(states, first[node], first[node + 1], int(y[row]))
                if item >= 0:
                    out[index, 0] += on_law * leaf[item] + on_base * inner[item]
            else:
                for item in range(first[node], first[node + 1]):
                    out[index, states[item]] += on_law * leaf[item] + on_base * inner[item]
            on_base, on_law = on_base * inner_escape[node], on_law * leaf_escape[node]
            if not leans[node]:
                on_base, on_law = on_base + on_law, 0.0
            node = parent[node]
        for column in range(out.shape[1]):
            out[index, column] += max(on_base, laws.floor) / n_states


def _discounted(
    counts: Counts, values: FloatArray, prior: Prior, n_nodes: int
) -> tuple[FloatArray, FloatArray]:
    """The Pitman-Yor shares of each state, and each node's escape."""
    taken = np.where(values > 0, prior.discount, 0.0)
    sizes = counts.by_node(n_nodes, values) + prior.concentration
    return (values - taken) / sizes[counts.nodes], (
        counts.by_node(n_nodes, taken) + prior.concentration
    ) / sizes


def _without_starts(
    counts: Counts, starts: Counts, ends: IntArray, parents: IntArray, pools: IntArray
) -> Counts:
    """The counts of `parents` at the nodes `pools`, and those of `ends` at the next nodes, both less `starts`."""

    def moved(source: Counts, nodes: IntArray, homes: IntArray) -> Counts:
        home_of = np.full(int(max(source.nodes.max(initial=0), nodes.max(initial=0))) + 1, -1)
        home_of[nodes] = homes
        kept = home_of[source.nodes] >= 0
        return Counts(source.n_states, source.keys[kept], source.values[kept]).moved(home_of)

    pooled = moved(counts, parents, pools).less(moved(starts, ends, pools))
    return pooled.joined(moved(counts.less(starts), ends, pools + 1))


class Predictor:
    def __init__(
        self,
        tree: Tree,
        counts: Counts,
        prior: Prior | None,
        stop: FloatArray | None,
        rest: Counts | None = None,
        starts: Counts | None = None,
    ) -> None:
        """`counts` include descendants. No `prior` means no smoothing, and no `stop` means this one tree.

        `rest` has the rows that end at each node. Those of an inner node then make one more child.
        `starts` tells the rows at a start from those after a hole, which then get leaves of their own.
        """
        parent, leans, otherwise = tree.parent, runs_out(tree), np.arange(len(tree))
        stops = np.where(tree.is_leaf, 1.0, 0.0 if stop is None else stop)
        if rest is not None:
            pooling = np.flatnonzero(~tree.is_leaf & (rest.by_node(len(tree)) > 0))
            otherwise[pooling] = len(tree) + np.arange(len(pooling))
            parent, stops = np.append(parent, pooling), np.append(stops, np.ones(len(pooling)))
            leans, counts = (
                np.append(leans, np.ones(len(pooling), dtype=bool)),
                counts.joined(rest.moved(otherwise)),
            )
        at_hole, n_nodes, values = np.full(len(tree), -1), len(parent), counts.values
        reports = np.bincount(counts.places_in_parent(parent), counts.nodes > 0, len(values)).astype(
            np.float64
        )
        if prior is not None and prior.hierarchical:
            leans[:] = False
        if starts is not None:
            # A hole's leaf leans on a node with all its parent's rows but the starts, and that on the parent.
            ends = np.flatnonzero(runs_out(tree))
            pools = n_nodes + 2 * np.arange(len(ends))
            at_hole[parent[ends]] = pools + 1
            values = np.where(np.isin(counts.nodes, ends), starts.at(counts.keys), values)
            later = _without_starts(counts, starts, ends, parent[ends], pools)
            keys, values = np.append(counts.keys, later.keys), np.append(values, later.values)
            counts, reports = Counts(tree.n_states, keys, values), np.pad(reports, (0, len(later.keys)))
            parent = np.append(parent, np.column_stack([parent[ends], pools]))
            stops, leans = (
                np.append(stops, np.tile([0.0, 1.0], len(ends))),
                np.pad(leans, (0, 2 * len(ends)), constant_values=True),
            )
        if prior is not None and prior.hierarchical:
            leaf, leaf_escape = _discounted(counts, np.maximum(values, values > 0), prior, len(parent))
            inner, inner_escape = _discounted(counts, reports, prior, len(parent))
        else:
            added = 0.0 if prior is None else tree.n_states / 2
            sizes = counts.by_node(len(parent)) + added
            leaf, leaf_escape = values / sizes[counts.nodes], added / sizes
            inner, inner_escape = np.zeros(len(leaf)), np.ones(len(parent))
        first_edge = np.searchsorted(tree.parent[tree.targets], np.arange(len(tree) + 1))
        self.edges = Edges(first_edge, tree.symbols, tree.targets, otherwise, at_hole)
        self.laws = Laws(
            tree.n_states,
            parent,
            np.searchsorted(counts.nodes, np.arange(len(parent) + 1)),
            counts.states,
            leaf,
            inner,
            leaf_escape,
            inner_escape,
            leans,
            reach_of(parent, 1 - stops),
            stops,
            stop is not None,
            0.0 if prior is None else _SMALLEST_ESCAPE,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of format 1 sends a hole where it sends a start."""
        vars(self).update(state)
        if self.edges.at_hole is None:
            self.edges = self.edges._replace(at_hole=np.full(len(self.edges.otherwise), -1))

    def __call__(self, data: Coded, rows: IntArray, *, observed: bool = False) -> FloatArray:
        out, rows = np.zeros((len(rows), 1 if observed else self.laws.n_states)), np.ascontiguousarray(rows)
        _average(data.y, rows, data.steps_before(rows), self.edges, self.laws, observed, out)
        return out
