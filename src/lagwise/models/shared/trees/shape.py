"""The structure of a context tree, and the walk from its root to the context of each row.

Every tree model, and the pasts of a full chain, use this one class. It holds no counts or probabilities: those
are arrays with one entry per node, which the models keep beside it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label, as_label, match_labels
from lagwise.data.limits import MAX_DEPTH
from lagwise.data.tables.columns import is_collection
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.fields import Fields

Path = tuple[int, ...]
"""State codes from the root down, so newest first: the reverse of a context as users see it."""


# The code that is asked for at a lag before the start of the sequence, to tell it from a hole.
_BEFORE_START = HOLE - 1
# Nodes times states, up to which children are looked up in a table and not by search.
_LARGEST_TABLE = 1 << 21


def edge_keys(parents: Any, symbols: Any, n_states: int) -> IntArray:
    """Return one integer per edge, which sorts by parent and then by state, with HOLE first.

    `HOLE` is -1, so adding 1 puts the symbols in the range 0 to `n_states`.
    """
    return np.asarray(parents, dtype=np.int64) * (n_states + 1) + symbols + 1


@dataclass(frozen=True, eq=False)
class Tree:
    """A tree of pasts. Node 0 is the root, the empty past, and every node comes after its parent.

    An edge leads from a node of depth k, on the state at lag k + 1, to a child. Several edges may share a
    child, which then pools rare states, and HOLE may have an edge too. A past with no edge stops at its node.
    """

    n_states: int
    parent: IntArray  # -1 for the root
    depth: IntArray
    keys: IntArray  # the sorted `edge_keys`
    targets: IntArray  # the child of each edge

    @classmethod
    def of(
        cls, n_states: int, parent: IntArray, depth: IntArray, targets: IntArray, symbols: IntArray
    ) -> "Tree":
        """Build a tree from edges in any order, each given by its child and its state."""
        keys = edge_keys(parent[targets], symbols, n_states)
        order = np.argsort(keys, kind="stable")
        return cls(n_states, parent, depth, keys[order], targets[order])

    @classmethod
    def from_paths(cls, n_states: int, paths: Iterable[Path]) -> tuple["Tree", list[int]]:
        """Return the smallest tree that holds the paths, and the node at which each ends."""
        children: dict[tuple[int, int], int] = {}
        parent, depth, symbols, ends = [-1], [0], [], []
        for path in paths:
            node = 0
            for symbol in path:
                if (node, symbol) not in children:
                    children[node, symbol] = len(parent)
                    parent.append(node)
                    depth.append(depth[node] + 1)
                    symbols.append(symbol)
                node = children[node, symbol]
            ends.append(node)
        targets = np.arange(1, len(parent))  # every node but the root has one edge into it
        tree = cls.of(n_states, np.array(parent), np.array(depth), targets, np.array(symbols, dtype=np.int64))
        return tree, ends

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def symbols(self) -> IntArray:
        """The state of each edge."""
        return self.keys % (self.n_states + 1) - 1

    @property
    def is_leaf(self) -> BoolArray:
        """Whether each node has no child."""
        return np.bincount(self.parent[1:], minlength=len(self)) == 0

    @property
    def first_edges(self) -> IntArray:
        """The edges that leave node i are `first_edges[i]` to `first_edges[i + 1]`."""
        return np.searchsorted(self.parent[self.targets], np.arange(len(self) + 1))

    @cached_property
    def _children(self) -> IntArray:
        """The child for every possible key, or -1. The keys of node -1 are negative, and so read the spare end."""
        table = np.full((len(self) + 1) * (self.n_states + 1), -1)
        table[self.keys] = self.targets
        return table

    def child(self, nodes: IntArray, symbols: Any) -> IntArray:
        """Return the child that each node has for each state, or -1 if it has none or is -1 itself."""
        wanted = edge_keys(nodes, symbols, self.n_states)
        if len(self) * self.n_states <= _LARGEST_TABLE:
            return self._children.take(wanted)
        found = np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)
        return np.where(self.keys[found] == wanted, self.targets[found], -1)

    def _step(self, nodes: IntArray, states: CodeArray, stop_at_holes: bool) -> IntArray:
        """Move each node down by its state. A start takes the edge of `HOLE`. The result is -1 where the walk stops."""
        children = self.child(nodes, np.maximum(states, HOLE))
        return np.where(states == HOLE, -1, children) if stop_at_holes else children

    def descend(
        self, data: Coded, rows: IntArray, *, stop_at_holes: bool = False
    ) -> Iterator[tuple[IntArray, IntArray]]:
        """Yield for depth 0, 1, ... the positions among `rows` of those that reach it, and their nodes there.

        A past that reaches the start of its sequence takes the edge of HOLE. So does one that reaches a hole,
        unless `stop_at_holes`. Rows drop out as they stop, so this suits deep trees.
        """
        active, nodes, lag = np.arange(len(rows)), np.zeros(len(rows), dtype=np.int64), 0
        while len(active):
            yield active, nodes
            lag += 1
            states = data.pasts(rows[active], [lag], outside=_BEFORE_START)[:, 0]
            nodes = self._step(nodes, states, stop_at_holes)
            active, nodes = active[nodes >= 0], nodes[nodes >= 0]

    def nodes_by_depth(self, data: Coded, rows: IntArray, *, stop_at_holes: bool = False) -> IntArray:
        """Return the walk of `descend` as a (depths, rows) array, with -1 where a row has stopped."""
        depth = int(self.depth.max())
        nodes = np.zeros((depth + 1, len(rows)), dtype=np.int64)
        for above, states in enumerate(data.pasts(rows, range(1, depth + 1), outside=_BEFORE_START).T):
            nodes[above + 1] = self._step(nodes[above], states, stop_at_holes)
        return nodes

    def locate(self, pasts: CodeArray | IntArray) -> IntArray:
        """Return the deepest node that each of the (rows, lags) `pasts`, newest first, reaches."""
        deepest = nodes = np.zeros(len(pasts), dtype=np.int64)
        for symbols in pasts.T:
            nodes = self.child(nodes, symbols)
            deepest = np.maximum(deepest, nodes)  # a child comes after its parent
        return deepest

    def subtree(self, kept: BoolArray) -> "Tree":
        """Return the tree of the kept nodes, numbered in their order. The parent of a kept node must be kept."""
        number = np.cumsum(kept) - 1
        parent = np.append(-1, number[self.parent[kept][1:]])
        edges = kept[self.targets]
        return self.of(
            self.n_states, parent, self.depth[kept], number[self.targets[edges]], self.symbols[edges]
        )

    def branches(self, nodes: Iterable[int]) -> list[tuple[tuple[int, ...], ...]]:
        """Return for each node the steps from the root down to it, each as the states that take that step."""
        into: dict[int, tuple[int, ...]] = {}
        for target, symbol in zip(self.targets.tolist(), self.symbols.tolist(), strict=True):
            into[target] = (*into.get(target, ()), symbol)
        parent, found = self.parent.tolist(), []
        for node in nodes:
            steps = []
            while node != 0:  # up to the root
                steps.append(into.get(node, (HOLE,)))
                node = parent[node]
            found.append(tuple(reversed(steps)))
        return found

    def record(self) -> dict[str, Any]:
        return {"parent": self.parent, "targets": self.targets, "symbols": self.symbols}

    @classmethod
    def read(cls, fields: Fields, n_states: int) -> "Tree":
        """Read and check what `record` saved. `fields.array` takes a name, a dtype, a shape and the bounds to check."""
        parent = fields.array("parent", np.int64, (None,), -1)
        ordered = len(parent) and (parent < np.arange(len(parent))).all() and (parent[1:] >= 0).all()
        fields.require(ordered, "has a node that does not follow its parent")
        depth, above = (parent >= 0).astype(np.int64), np.maximum(parent, 0)
        # `depth` is each node's distance to its ancestor `above`. Each round doubles that distance, up to the root,
        # as a tree may be thousands of levels deep.
        while above.any():
            depth, above = depth + depth[above], above[above]
        fields.require(depth.max() <= MAX_DEPTH, f"is deeper than {MAX_DEPTH:,}")
        targets = fields.array("targets", np.int64, (None,), 1, len(parent) - 1)
        symbols = fields.array("symbols", np.int64, (len(targets),), HOLE, n_states - 1)
        tree = cls.of(n_states, parent, depth, targets, symbols)
        fields.require((np.diff(tree.keys) > 0).all(), "repeats an edge")
        return tree


def path_of(context: Any, labels: tuple[Label, ...]) -> Path:
    """Turn a context as a user writes it, in labels and oldest first, into a path."""
    given = [as_label(label, "A context") for label in (context if is_collection(context) else [context])]
    codes = match_labels([label for label in given if label is not None], labels)
    if HOLE in codes or len(codes) < len(given):
        raise LagwiseError(
            f"The context {brief(context)} must be a tuple of states, oldest first. The states are {listing(labels)}."
        )
    return tuple(reversed(codes))
