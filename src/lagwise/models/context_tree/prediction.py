"""Predict from a context tree, by averaging the smoothed distributions along the path of each row's past.

Each node on the path is weighted by the posterior probability that it is the row's context, which averages over all
trees exactly (Kontoyiannis et al., "Bayesian Context Trees"). A single tree is the case in which that probability
is 1 at its leaves. `TreePredictor` prepares the arrays once for a `ContextModel`, and a kernel walks them.

A node is a past, and its children extend it by one older state. `NodeCounts` is a sparse (nodes, next states) table,
with parallel arrays `nodes`, `states`, `values` and `keys` (node * states + state). Its `moved` renumbers nodes,
`joined` adds the counts of further nodes, and `less` subtracts. `runs_out` marks the leaves for the pasts that meet
a start or a hole. With n(a) the count of state a at a node, N their sum and m states, a leaf predicts

    Jeffreys prior:      (n(a) + 1/2) / (N + m/2)
    hierarchical prior:  (n(a) - d) / (N + c) + (c + d K) / (N + c) * base(a)

where d is the discount, c the concentration and K the number of states seen. An unseen state has no first term.
"""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.context_tree.node_counts import NodeCounts, runs_out
from lagwise.models.context_tree.node_scores import TreePrior
from lagwise.models.shared.trees.shape import Tree
from lagwise.models.shared.trees.subtree_passes import reach_of
from lagwise.numerics.jit import lean_kernel, vector_helper

_SMALLEST_ESCAPE = 1e-100  # thousands of levels of smoothing would otherwise underflow to 0


class WalkEdges(NamedTuple):
    """The edges of the tree, and the nodes that were added to it for prediction."""

    first: IntArray  # the edges of node i are first[i] to first[i + 1]
    symbols: IntArray
    targets: IntArray
    otherwise: IntArray  # of each node: where a state with no edge leads, which may be the node itself
    at_hole: IntArray | None = None  # of each node: where a hole leads; -1 for where a start does


class NodeDistributions(NamedTuple):
    """The distribution of every node, as sparse shares plus an *escape*: the weight of a broader distribution.

    As a leaf, a node predicts its `leaf` shares plus `leaf_escape` times its *base*. The base of its children is its
    `inner` shares plus `inner_escape` times its own base. The root's base is uniform. Under the Jeffreys prior
    there are no inner shares, so every base is uniform.
    """

    n_states: int
    parent: IntArray
    first: IntArray  # the shares of node i are first[i] to first[i + 1] in the next three
    states: IntArray
    leaf: FloatArray
    inner: FloatArray
    leaf_escape: FloatArray
    inner_escape: FloatArray
    # Whether a node escapes to what its parent predicts as a leaf, and not to its base.
    escapes_to_parent: BoolArray
    reach: FloatArray  # the probability that the node is in the tree
    stop: FloatArray  # the probability that it is then a leaf
    unseen_is_leaf: bool  # whether a child that was never seen predicts its base, or else as its parent does
    floor: float  # the least weight of the uniform distribution


@vector_helper
def _find(values: IntArray, low: int, high: int, wanted: int) -> int:
    """Return the place of `wanted` among the sorted `values` from `low` to `high`, or -1."""
    if low == high:
        return -1
    size = high - low
    while size > 1:
        half = size >> 1
        low = low + half if values[low + half] <= wanted else low
        size -= half
    return low if values[low] == wanted else -1


@lean_kernel
def _average(
    y: CodeArray,
    rows: IntArray,
    before: IntArray,
    edges: WalkEdges,
    nodes: NodeDistributions,
    observed: bool,
    out: FloatArray,
) -> None:
    """Add each row's probabilities to `out`, or if `observed` only that of the row's own state.

    A row walks down as far as its past leads, and then back up. On the way up, `on_own` is the weight that the
    current node gets as a leaf, and `on_base` the weight of the base that it gives its children. `before` is the
    number of earlier rows in each row's sequence.
    """
    first_edge, symbols, targets, otherwise, at_hole = edges
    (
        n_states,
        parent,
        first,
        states,
        leaf,
        inner,
        leaf_escape,
        inner_escape,
        escapes_to_parent,
        reach,
        stop,
    ) = nodes[:11]
    for index in range(len(rows)):
        # Walk down until a leaf, or until the next older state has no edge.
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
        # `beyond` is the probability that the last node is split, so that the row's context is a child that was
        # never seen. Such a child predicts the base, or else as the node does.
        beyond = reach[node] * (1 - stop[node])
        on_base, on_own = (beyond, 0.0) if nodes.unseen_is_leaf and state != HOLE else (0.0, beyond)
        while node >= 0:
            on_own += reach[node] * stop[node]
            if observed:
                item = _find(states, first[node], first[node + 1], int(y[row]))
                if item >= 0:
                    out[index, 0] += on_own * leaf[item] + on_base * inner[item]
            else:
                for item in range(first[node], first[node + 1]):
                    out[index, states[item]] += on_own * leaf[item] + on_base * inner[item]
            # What the node's shares leave over passes up to its parent.
            on_base, on_own = on_base * inner_escape[node], on_own * leaf_escape[node]
            if not escapes_to_parent[node]:
                on_base, on_own = on_base + on_own, 0.0
            node = parent[node]
        # What is left above the root is spread evenly.
        for column in range(out.shape[1]):
            out[index, column] += max(on_base, nodes.floor) / n_states


def _discounted(
    counts: NodeCounts, values: FloatArray, prior: TreePrior, n_nodes: int
) -> tuple[FloatArray, FloatArray]:
    """Return the Pitman-Yor share of each count in `values`, and each node's escape."""
    taken = np.where(values > 0, prior.discount, 0.0)
    sizes = counts.by_node(n_nodes, values) + prior.concentration
    escapes = (counts.by_node(n_nodes, taken) + prior.concentration) / sizes
    return (values - taken) / sizes[counts.nodes], escapes


def _without_starts(
    counts: NodeCounts, starts: NodeCounts, ends: IntArray, parents: IntArray, pools: IntArray
) -> NodeCounts:
    """Return the counts of the two nodes that are added for each leaf in `ends`, at which pasts run out.

    The node numbered `pools` has the counts of the leaf's parent, and the node `pools + 1` has those of the leaf.
    Both leave out `starts`, the rows whose past ran out at the start of a sequence.
    """

    def moved(source: NodeCounts, nodes: IntArray, destinations: IntArray) -> NodeCounts:
        # Keep only the counts at `nodes`, and renumber those as `destinations`.
        destination_of = np.full(int(max(source.nodes.max(initial=0), nodes.max(initial=0))) + 1, -1)
        destination_of[nodes] = destinations
        kept = destination_of[source.nodes] >= 0
        return NodeCounts(source.n_states, source.keys[kept], source.values[kept]).moved(destination_of)

    pooled = moved(counts, parents, pools).less(moved(starts, ends, pools))
    return pooled.joined(moved(counts.less(starts), ends, pools + 1))


class _Nodes(NamedTuple):
    """The nodes that predict, while more are being added to those of the tree."""

    parent: IntArray
    stop: FloatArray
    escapes_to_parent: BoolArray

    def with_added(self, parent: IntArray, stop: FloatArray) -> "_Nodes":
        """Append nodes with these parents and probabilities of being a leaf. Each escapes to its parent."""
        escapes = np.pad(self.escapes_to_parent, (0, len(stop)), constant_values=True)
        return _Nodes(np.append(self.parent, parent), np.append(self.stop, stop), escapes)


class TreePredictor:
    """Call it with data and rows for their (rows, states) probabilities."""

    def __init__(
        self,
        tree: Tree,
        counts: NodeCounts,
        prior: TreePrior | None,
        stop: FloatArray | None,
        rest: NodeCounts | None = None,
        starts: NodeCounts | None = None,
    ) -> None:
        """Prepare the walk and each node's distribution.

        - `counts` are those of the rows that pass through each node.
        - `prior` is None for the unsmoothed frequencies.
        - `stop` is the probability that each node is a leaf, given that it is in the tree. None means this one tree.
        - `rest` has the rows that end at each node. Those of an inner node then make one more child, which takes
          every state that has no edge.
        - `starts` has the rows whose past runs out at a start. They keep their leaves, and those after a hole get
          new ones.
        """
        inner_stop = 0.0 if stop is None else stop
        nodes = _Nodes(
            tree.parent, stop=np.where(tree.is_leaf, 1.0, inner_stop), escapes_to_parent=runs_out(tree)
        )
        # Until nodes are added for them, a state with no edge stays at its node, and a hole goes where a start does.
        otherwise, at_hole = np.arange(len(tree)), np.full(len(tree), -1)
        if rest is not None:
            with_rest = np.flatnonzero(~tree.is_leaf & (rest.by_node(len(tree)) > 0))
            otherwise[with_rest] = len(tree) + np.arange(len(with_rest))
            nodes = nodes.with_added(parent=with_rest, stop=np.ones(len(with_rest)))
            counts = counts.joined(rest.moved(otherwise))
        # Under the hierarchical prior, an inner node counts each state once for each child that has it.
        values = counts.values
        parent_entries = counts.places_in_parent(nodes.parent)  # the same state's entry at the parent
        is_below_root = counts.nodes > 0
        inner_values = np.bincount(parent_entries, weights=is_below_root, minlength=len(values))
        if prior is not None and prior.hierarchical:
            nodes.escapes_to_parent[:] = False
        if starts is not None:
            # A hole's leaf escapes to a pool of all its parent's rows but the starts, and that to the parent.
            ends = np.flatnonzero(runs_out(tree))
            parents, pools = tree.parent[ends], len(nodes.parent) + 2 * np.arange(len(ends))
            at_hole[parents] = pools + 1
            # The old leaves keep only the starts. Each gets two new nodes: the pool, which is never a leaf, and
            # below it the hole's leaf.
            values = np.where(np.isin(counts.nodes, ends), starts.at(counts.keys), values)
            later = _without_starts(counts, starts, ends, parents, pools)
            values, inner_values = np.append(values, later.values), np.pad(inner_values, (0, len(later.keys)))
            counts = NodeCounts(tree.n_states, np.append(counts.keys, later.keys), values)
            nodes = nodes.with_added(
                parent=np.column_stack([parents, pools]).ravel(), stop=np.tile([0.0, 1.0], len(ends))
            )
        n_nodes = len(nodes.parent)
        if prior is not None and prior.hierarchical:
            # A positive weight below 1 is raised to 1, as it could not pay the discount.
            leaf, leaf_escape = _discounted(
                counts, np.where(values > 0, np.maximum(values, 1), 0.0), prior, n_nodes
            )
            inner, inner_escape = _discounted(counts, inner_values.astype(np.float64), prior, n_nodes)
        else:
            # The Jeffreys prior adds 1/2 to the count of every state, which is m / 2 times the uniform base.
            added = 0.0 if prior is None else tree.n_states / 2
            sizes = counts.by_node(n_nodes) + added
            leaf, leaf_escape = values / sizes[counts.nodes], added / sizes
            inner, inner_escape = np.zeros(len(leaf)), np.ones(n_nodes)
        self.edges = WalkEdges(tree.first_edges, tree.symbols, tree.targets, otherwise, at_hole)
        self.nodes = NodeDistributions(
            n_states=tree.n_states,
            parent=nodes.parent,
            first=np.searchsorted(counts.nodes, np.arange(n_nodes + 1)),
            states=counts.states,
            leaf=leaf,
            inner=inner,
            leaf_escape=leaf_escape,
            inner_escape=inner_escape,
            escapes_to_parent=nodes.escapes_to_parent,
            reach=reach_of(nodes.parent, 1 - nodes.stop),  # the chance that all its ancestors are split
            stop=nodes.stop,
            unseen_is_leaf=stop is not None,
            floor=0.0 if prior is None else _SMALLEST_ESCAPE,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of format 1 has another name for `nodes`, and sends a hole where it sends a start."""
        self.edges, self.nodes = state["edges"], state["nodes" if "nodes" in state else "laws"]
        if self.edges.at_hole is None:
            self.edges = self.edges._replace(at_hole=np.full(len(self.edges.otherwise), -1))

    def __call__(self, data: Coded, rows: IntArray, *, observed: bool = False) -> FloatArray:
        """With `observed`, the one column holds the probability of each row's own state."""
        out, rows = np.zeros((len(rows), 1 if observed else self.nodes.n_states)), np.ascontiguousarray(rows)
        _average(data.y, rows, data.steps_before(rows), self.edges, self.nodes, observed, out)
        return out
