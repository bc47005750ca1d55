"""The structure of a context tree, shared by every tree model."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, BoolArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label, as_label, match_labels
from lagwise.data.limits import MAX_DEPTH
from lagwise.data.tables.columns import is_collection
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.fields import Fields

Path = tuple[int, ...]
"""State codes from the root down, so newest first: the reverse of a context as users see it."""


def edge_keys(parents: Any, symbols: Any, n_states: int) -> IntArray:
    return np.asarray(parents, dtype=np.int64) * (n_states + 1) + symbols + 1


@dataclass(frozen=True, eq=False)
class Tree:
    """Node 0 is the root, and every node comes after its parent.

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
        """From edges in any order, each given by its child and its state."""
        keys = edge_keys(parent[targets], symbols, n_states)
        order = np.argsort(keys, kind="stable")
        return cls(n_states, parent, depth, keys[order], targets[order])

    @classmethod
    def from_paths(cls, n_states: int, paths: Iterable[Path]) -> tuple["Tree", list[int]]:
        """The smallest tree that holds the paths, and the node of each."""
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
        arrays = (
            np.array(parent),
            np.array(depth),
            np.arange(1, len(parent)),
            np.array(symbols, dtype=np.int64),
        )
        return cls.of(n_states, *arrays), ends

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def symbols(self) -> IntArray:
        """The state of each edge."""
        return self.keys % (self.n_states + 1) - 1

    @property
    def is_leaf(self) -> BoolArray:
        return np.bincount(self.parent[1:], minlength=len(self)) == 0

    def child(self, nodes: IntArray, symbols: Any) -> IntArray:
        """The child that each node has for each state, or -1."""
        if not len(self.keys):
            return np.full(len(nodes), -1)
        wanted = edge_keys(nodes, symbols, self.n_states)
        found = np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)
        return np.where(self.keys[found] == wanted, self.targets[found], -1)

    def descend(self, data: Coded, rows: IntArray) -> Iterator[tuple[IntArray, IntArray]]:
        """For depth 0, 1, ...: which of `rows` reach that depth, and their nodes there."""
        active, nodes, lag = np.arange(len(rows)), np.zeros(len(rows), dtype=np.int64), 0
        while len(active):
            yield active, nodes
            lag += 1
            nodes = self.child(nodes, data.pasts(rows[active], [lag])[:, 0])
            active, nodes = active[nodes >= 0], nodes[nodes >= 0]

    def subtree(self, kept: BoolArray) -> "Tree":
        """The kept nodes, in order. The parent of a kept node must be kept."""
        number = np.cumsum(kept) - 1
        parent = np.append(-1, number[self.parent[kept][1:]])
        edges = kept[self.targets]
        return self.of(
            self.n_states, parent, self.depth[kept], number[self.targets[edges]], self.symbols[edges]
        )

    def branches(self, nodes: Iterable[int]) -> list[tuple[tuple[int, ...], ...]]:
        """For each node, the states of each edge on the way down to it."""
        into: dict[int, tuple[int, ...]] = {}
        for target, symbol in zip(self.targets.tolist(), self.symbols.tolist(), strict=True):
            into[target] = (*into.get(target, ()), symbol)
        parent, found = self.parent.tolist(), []
        for node in nodes:
            steps = []
            while node:
                steps.append(into.get(node, (HOLE,)))
                node = parent[node]
            found.append(tuple(reversed(steps)))
        return found

    def record(self) -> dict[str, Any]:
        return {"parent": self.parent, "targets": self.targets, "symbols": self.symbols}

    @classmethod
    def read(cls, fields: Fields, n_states: int) -> "Tree":
        parent = fields.array("parent", np.int64, (None,), -1)
        ordered = len(parent) and (parent < np.arange(len(parent))).all() and (parent[1:] >= 0).all()
        fields.require(ordered, "has a node that does not follow its parent")
        depth, above = (parent >= 0).astype(np.int64), np.maximum(parent, 0)
        while above.any():  # doubling, as a tree may be thousands of levels deep
            depth, above = depth + depth[above], above[above]
        fields.require(depth.max() <= MAX_DEPTH, f"is deeper than {MAX_DEPTH:,}")
        targets = fields.array("targets", np.int64, (None,), 1, len(parent) - 1)
        symbols = fields.array("symbols", np.int64, (len(targets),), HOLE, n_states - 1)
        tree = cls.of(n_states, parent, depth, targets, symbols)
        fields.require((np.diff(tree.keys) > 0).all(), "repeats an edge")
        return tree


def path_of(context: Any, labels: tuple[Label, ...]) -> Path:
    """A user's context, oldest first, as a path."""
    given = [as_label(label, "A context") for label in (context if is_collection(context) else [context])]
    codes = match_labels([label for label in given if label is not None], labels)
    if HOLE in codes or len(codes) < len(given):
        raise LagwiseError(
            f"The context {brief(context)} must be a tuple of states, oldest first. The states are {listing(labels)}."
        )
    return tuple(reversed(codes))
