"""The counts of the next state at the nodes of a context tree, stored sparsely so that states may be thousands.

A fitted tree keeps each node's *own* counts, of the rows whose walk ends there. `with_descendants` gives the counts
of the rows that pass *through* each node, which pruning and prediction need.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, joined_ranges
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.models.base.fields import Fields
from lagwise.models.shared.trees.shape import Tree

_BYTES_PER_COUNT = 120


@dataclass(frozen=True, eq=False)
class NodeCounts:
    """The positive counts of pairs of a node and a next state."""

    n_states: int
    keys: IntArray  # node * n_states + state, sorted
    values: FloatArray  # positive

    @classmethod
    def summed(cls, n_states: int, keys: IntArray, values: FloatArray) -> "NodeCounts":
        """Add up values whose keys may repeat and come in any order."""
        distinct, index = np.unique(keys, return_inverse=True)
        return cls(n_states, distinct, np.bincount(index, values).astype(np.float64))

    @cached_property
    def nodes(self) -> IntArray:
        return self.keys // self.n_states

    @cached_property
    def states(self) -> IntArray:
        return self.keys % self.n_states

    def by_node(self, n_nodes: int, values: FloatArray | None = None) -> FloatArray:
        """Sum the counts, or other values laid out like them, at each node."""
        return np.bincount(self.nodes, self.values if values is None else values, n_nodes).astype(np.float64)

    def moved(self, destinations: IntArray) -> "NodeCounts":
        """Move the counts of each node to its destination, adding up those that meet."""
        return self.summed(self.n_states, destinations[self.nodes] * self.n_states + self.states, self.values)

    def joined(self, other: "NodeCounts") -> "NodeCounts":
        """Return these counts, and those of `other` at the nodes that have none here."""
        added = ~np.isin(other.nodes, self.nodes)
        keys, values = np.append(self.keys, other.keys[added]), np.append(self.values, other.values[added])
        return self.summed(self.n_states, keys, values)

    def at(self, keys: IntArray) -> FloatArray:
        """Return the count of each key, or 0."""
        places = np.searchsorted(self.keys, keys)
        return np.where(np.append(self.keys, -1)[places] == keys, np.append(self.values, 0)[places], 0)

    def less(self, other: "NodeCounts") -> "NodeCounts":
        """Subtract `other`, and drop what is left only by rounding."""
        left = self.values - other.at(self.keys)
        kept = left > 1e-9 * self.values
        return NodeCounts(self.n_states, self.keys[kept], left[kept])

    def record(self) -> dict[str, Any]:
        return {"nodes": self.nodes, "states": self.states, "values": self.values}

    @classmethod
    def read(cls, fields: Fields, tree: Tree) -> "NodeCounts":
        nodes = fields.array("nodes", np.int64, (None,), 0, len(tree) - 1)
        states = fields.array("states", np.int64, nodes.shape, 0, tree.n_states - 1)
        keys = nodes * tree.n_states + states
        fields.require((np.diff(keys) > 0).all(), "is out of order")
        return cls(tree.n_states, keys, fields.array("values", np.float64, nodes.shape, 5e-324, 1e200))

    def places_in_parent(self, parent: IntArray) -> IntArray:
        """For counts through nodes, return the place of the same state at the parent. The root is its own."""
        return np.searchsorted(self.keys, np.maximum(parent, 0)[self.nodes] * self.n_states + self.states)

    def dense(self, node: int) -> FloatArray:
        """Return the count of every state at one node."""
        low, high = np.searchsorted(self.keys, [node * self.n_states, (node + 1) * self.n_states])
        return np.bincount(self.states[low:high], self.values[low:high], self.n_states).astype(np.float64)

    def shares(self) -> FloatArray:
        """Return each count over its node's total."""
        return self.values / self.by_node(0)[self.nodes]

    def within(self, kept: BoolArray) -> "NodeCounts":
        """Return the counts of the kept nodes, numbered as in `Tree.subtree`."""
        keys = (np.cumsum(kept) - 1)[self.nodes] * self.n_states + self.states
        return NodeCounts(self.n_states, keys[kept[self.nodes]], self.values[kept[self.nodes]])


def _with_descendants_densely(tree: Tree, own: NodeCounts) -> NodeCounts:
    table = np.zeros((len(tree), tree.n_states))
    table.ravel()[own.keys] = own.values
    levels = np.split(np.argsort(tree.depth, kind="stable"), np.cumsum(np.bincount(tree.depth))[:-1])
    for nodes in levels[:0:-1]:
        keys = tree.parent[nodes, None] * tree.n_states + np.arange(tree.n_states)
        np.add.at(table.ravel(), keys.ravel(), table.take(nodes, axis=0).ravel())
    keys = np.flatnonzero(table > 0)
    return NodeCounts(tree.n_states, keys, table.ravel()[keys])


def with_descendants(tree: Tree, own: NodeCounts) -> NodeCounts:
    """Turn each node's own counts into those of the rows through it, one depth at a time from the deepest."""
    if len(tree) * tree.n_states <= 8 * len(own.keys):  # a full table is little larger, and needs no sort
        return _with_descendants_densely(tree, own)
    n_states, depths = tree.n_states, tree.depth[own.nodes]
    order = np.argsort(depths, kind="stable")
    levels, size = [NodeCounts(n_states, own.keys[:0], own.values[:0])], 0
    for chosen in reversed(np.split(order, np.cumsum(np.bincount(depths))[:-1])):
        below = levels[-1]
        keys = np.append(own.keys[chosen], tree.parent[below.nodes] * n_states + below.states)
        levels.append(NodeCounts.summed(n_states, keys, np.append(own.values[chosen], below.values)))
        size += len(levels[-1].keys)
        check_memory(_BYTES_PER_COUNT * size, "The counts of the tree", "Lower max_depth.")
    keys, values = np.concatenate([x.keys for x in levels]), np.concatenate([x.values for x in levels])
    order = np.argsort(keys, kind="stable")
    return NodeCounts(n_states, keys[order], values[order])


def pruned(tree: Tree, own: NodeCounts, kept: BoolArray) -> tuple[Tree, NodeCounts]:
    """Return the tree of the kept nodes, each with the rows of the nodes cut off below it."""
    destinations = np.where(kept, np.arange(len(tree)), tree.parent)
    while not kept[destinations].all():
        destinations = destinations[destinations]
    return tree.subtree(kept), own.moved((np.cumsum(kept) - 1)[destinations])


def runs_out(tree: Tree) -> BoolArray:
    """Mark the leaves that take the rows whose past ends at their parent, by a start or a hole."""
    found = np.zeros(len(tree), dtype=bool)
    found[tree.targets[tree.symbols == HOLE]] = True
    return found


def count_starts(tree: Tree, data: Coded, mask: BoolArray) -> NodeCounts:
    """Count the rows whose past runs out at the start of a sequence, and not at a hole, by leaf."""
    firsts, ends = data.offsets[:-1], runs_out(tree)
    rows = joined_ranges(firsts, np.minimum(firsts + tree.depth.max(), data.offsets[1:]))
    rows = rows[mask[rows]]
    before, leaves = data.steps_before(rows), np.full(len(rows), -1)
    for lag, (active, nodes) in enumerate(tree.descend(data, rows)):
        found = ends[nodes] & (before[active] == lag - 1)
        leaves[active[found]] = nodes[found]
    rows, leaves = rows[leaves >= 0], leaves[leaves >= 0]
    return NodeCounts.summed(tree.n_states, leaves * tree.n_states + data.y[rows], data.weights_of(rows))


def missing_children(tree: Tree) -> IntArray:
    """Return for each node the number of states that have no edge."""
    return tree.n_states - np.bincount(tree.parent[tree.targets[tree.symbols != HOLE]], minlength=len(tree))
