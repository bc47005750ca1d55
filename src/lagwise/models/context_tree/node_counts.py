"""The counts of the next state at the nodes of a context tree, stored sparsely so that states may be thousands.

A fitted tree keeps each node's *own* counts, of the rows whose walk ends there. `with_descendants` gives the counts
of the rows that pass *through* each node, which pruning and prediction need.

A node is a past, and its children extend it by one older state. In a `Tree`, node 0 is the root, and `parent` (-1 at
the root) and `depth` have one entry per node. `symbols` and `targets` have one per edge: the older state that takes
the edge, and the child that it leads to. The symbol `HOLE` takes the pasts that have no older state.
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

_BYTES_PER_COUNT = 120  # allowed for in the check of memory, with the working copies
_ROUNDING = 1e-9  # the share of a count that a subtraction may leave by rounding alone
_SMALLEST_COUNT, _LARGEST_COUNT = 5e-324, 1e200  # in a saved file: positive, and safe to add up
_MOST_CELLS_PER_COUNT = 8  # a full table up to this much larger is used, as it needs no sort


@dataclass(frozen=True, eq=False)
class NodeCounts:
    """The positive entries of a (nodes, next states) table of counts. `keys`, `values`, `nodes` and `states` each
    have one item per entry.
    """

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
        # A key beyond the last has a place one past the end, where the appended -1 matches nothing.
        return np.where(np.append(self.keys, -1)[places] == keys, np.append(self.values, 0)[places], 0)

    def less(self, other: "NodeCounts") -> "NodeCounts":
        """Subtract `other`, and drop what is left only by rounding."""
        left = self.values - other.at(self.keys)
        kept = left > _ROUNDING * self.values
        return NodeCounts(self.n_states, self.keys[kept], left[kept])

    def record(self) -> dict[str, Any]:
        return {"nodes": self.nodes, "states": self.states, "values": self.values}

    @classmethod
    def read(cls, fields: Fields, tree: Tree) -> "NodeCounts":
        """Read what `record` saved. `fields.array` takes a name, a dtype, a shape and the bounds to check."""
        nodes = fields.array("nodes", np.int64, (None,), 0, len(tree) - 1)
        states = fields.array("states", np.int64, nodes.shape, 0, tree.n_states - 1)
        keys = nodes * tree.n_states + states
        fields.require((np.diff(keys) > 0).all(), "is out of order")
        return cls(
            tree.n_states,
            keys,
            fields.array("values", np.float64, nodes.shape, _SMALLEST_COUNT, _LARGEST_COUNT),
        )

    def places_in_parent(self, parent: IntArray) -> IntArray:
        """Return for each entry the place of the same state's entry at the node's parent.

        These must be counts through nodes, so that the parent has that entry. The root stands for its own parent.
        """
        return np.searchsorted(self.keys, np.maximum(parent, 0)[self.nodes] * self.n_states + self.states)

    def dense(self, node: int) -> FloatArray:
        """Return the count of every state at one node."""
        low, high = np.searchsorted(self.keys, [node * self.n_states, (node + 1) * self.n_states])
        return np.bincount(self.states[low:high], self.values[low:high], self.n_states).astype(np.float64)

    def shares(self) -> FloatArray:
        """Return each count over its node's total."""
        totals = self.by_node(n_nodes=0)  # `n_nodes` is only the least length of the result
        return self.values / totals[self.nodes]

    def within(self, kept: BoolArray) -> "NodeCounts":
        """Return the counts of the `kept` nodes, which are numbered anew from 0 in their order."""
        keys = (np.cumsum(kept) - 1)[self.nodes] * self.n_states + self.states
        return NodeCounts(self.n_states, keys[kept[self.nodes]], self.values[kept[self.nodes]])


def _with_descendants_densely(tree: Tree, own: NodeCounts) -> NodeCounts:
    """Do the work of `with_descendants` in a full (nodes, states) table, by adding each row to its parent's."""
    table = np.zeros((len(tree), tree.n_states))
    table.ravel()[own.keys] = own.values
    depth_ends = np.cumsum(np.bincount(tree.depth))
    nodes_by_depth = np.split(np.argsort(tree.depth, kind="stable"), depth_ends[:-1])
    for nodes in reversed(nodes_by_depth[1:]):
        keys = tree.parent[nodes, None] * tree.n_states + np.arange(tree.n_states)
        np.add.at(table.ravel(), keys.ravel(), table.take(nodes, axis=0).ravel())
    keys = np.flatnonzero(table > 0)
    return NodeCounts(tree.n_states, keys, table.ravel()[keys])


def with_descendants(tree: Tree, own: NodeCounts) -> NodeCounts:
    """Turn each node's own counts into those of the rows through it, one depth at a time from the deepest."""
    if len(tree) * tree.n_states <= _MOST_CELLS_PER_COUNT * len(own.keys):
        return _with_descendants_densely(tree, own)
    n_states, depths = tree.n_states, tree.depth[own.nodes]
    order = np.argsort(depths, kind="stable")
    entries_by_depth = np.split(order, np.cumsum(np.bincount(depths))[:-1])
    no_counts = NodeCounts(n_states, own.keys[:0], own.values[:0])
    levels, size = [no_counts], 0
    for chosen in reversed(entries_by_depth):
        # A depth has its own counts, and those of the depth below, moved to their parents.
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
    # Each node points to itself if it is kept, and else to its parent. Following the pointers leads to the nearest
    # kept ancestor.
    destinations = np.where(kept, np.arange(len(tree)), tree.parent)
    while not kept[destinations].all():
        destinations = destinations[destinations]
    new_numbers = np.cumsum(kept) - 1
    return tree.subtree(kept), own.moved(new_numbers[destinations])


def runs_out(tree: Tree) -> BoolArray:
    """Mark the leaves that take the rows whose past ends at their parent, by a start or a hole."""
    found = np.zeros(len(tree), dtype=bool)
    found[tree.targets[tree.symbols == HOLE]] = True
    return found


def count_starts(tree: Tree, data: Coded, mask: BoolArray) -> NodeCounts:
    """Count the rows whose past runs out at the start of a sequence, and not at a hole, by leaf.

    Only rows in `mask` count, and only those within the tree's depth of a start can run out there. `tree.descend`
    yields for each depth the places among `rows` of those that reach it, and their nodes.
    """
    firsts, ends = data.offsets[:-1], runs_out(tree)
    rows = joined_ranges(firsts, np.minimum(firsts + tree.depth.max(), data.offsets[1:]))
    rows = rows[mask[rows]]
    before, leaves = data.steps_before(rows), np.full(len(rows), -1)
    for lag, (active, nodes) in enumerate(tree.descend(data, rows)):
        # The past runs out at this lag, and the sequence has only lag - 1 earlier rows, so the cause is the start.
        found = ends[nodes] & (before[active] == lag - 1)
        leaves[active[found]] = nodes[found]
    rows, leaves = rows[leaves >= 0], leaves[leaves >= 0]
    return NodeCounts.summed(tree.n_states, leaves * tree.n_states + data.y[rows], data.weights_of(rows))


def missing_children(tree: Tree) -> IntArray:
    """Return for each node the number of states that have no edge."""
    children = tree.targets[tree.symbols != HOLE]
    return tree.n_states - np.bincount(tree.parent[children], minlength=len(tree))
