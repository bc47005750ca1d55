"""List the k most probable context trees, for `ContextTree.most_probable_trees`.

At each node either stopping or splitting is best, and doing the other costs the node's margin. A tree is
fixed by the nodes at which it departs from the best choice, and falls short of the best tree by the sum of
their margins. So trees are listed by adding one departure at a time, cheapest first (Lawler, "A procedure for
computing the K best solutions to discrete optimization problems").

A node's *margin* is its log score as a leaf, less that of the best subtree that splits it. A `Path` names a node by
its states from the root down, so newest first. The child under `HOLE` takes the pasts that have no older state.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray
from lagwise.models.shared.trees.shape import Path, Tree

UNSEEN = -1  # stands for the node of a context that never occurred, which the built tree lacks


class Departure(NamedTuple):
    """A node at which a tree does not make the best choice."""

    cost: float
    path: Path
    node: int
    splits: bool  # whether departing means splitting


class TreeLeaf(NamedTuple):
    """A context of one tree."""

    path: Path
    node: int  # UNSEEN for a context that never occurred


class TreeChoices:
    """The trees within a built tree, whose inner nodes are split where their `margin` is negative.

    In a `proper` tree, a split node has a child for every state, seen or not.
    """

    def __init__(self, tree: Tree, margin: FloatArray, proper: bool) -> None:
        self.n_states, self.proper = tree.n_states, proper
        self.margin = np.where(tree.is_leaf, np.inf, margin)
        # The edges of node i are first[i] to first[i + 1]. Each has a state in `symbols` and a child in `targets`.
        self.first = tree.first_edges
        self.symbols, self.targets = tree.symbols, tree.targets

    def _children(self, node: int) -> dict[int, int]:
        """Return a node's children by state."""
        edges = slice(0) if node == UNSEEN else slice(self.first[node], self.first[node + 1])
        return dict(zip(self.symbols[edges].tolist(), self.targets[edges].tolist(), strict=True))

    def _splits(self, node: int) -> bool:
        """Say whether the best choice at a node is to split it."""
        return node != UNSEEN and self.margin[node] < 0

    def leaves(self, departures: tuple[Departure, ...] = ()) -> list[TreeLeaf]:
        """Return the leaves of the tree with these departures. Unless `proper`, a node stands for unseen children."""
        changed = {one.path: one.splits for one in departures}
        found, pending = [], [TreeLeaf((), 0)]
        while pending:
            path, node = leaf = pending.pop()
            if not changed.get(path, self._splits(node)):
                found.append(leaf)
                continue
            children = self._children(node)
            # A departure that splits a node with no seen state below it would not show among the leaves, so
            # that node gets every child, as in a proper tree.
            if self.proper or (path in changed and set(children) <= {HOLE}):
                children = dict.fromkeys(range(self.n_states), UNSEEN) | children
            else:
                # An unseen child is listed only if a departure splits it.
                children = {other[-1]: UNSEEN for other in changed if other and other[:-1] == path} | children
                if len(children.keys() - {HOLE}) < self.n_states:  # the node takes the other states
                    found.append(leaf)
            pending += [TreeLeaf((*path, state), child) for state, child in children.items()]
        return sorted(found)

    def _departures(self, path: Path, node: int, unseen_costs: list[float], k: int) -> Iterator[Departure]:
        """Yield the departures that are possible below a split node, when all below it make the best choice.

        `unseen_costs` are those of splitting a context that never occurred, by its depth.
        """
        pending = [(path, node)]
        while pending:
            path, node = pending.pop()
            children = self._children(node)
            for state, child in children.items():
                if math.isfinite(self.margin[child]):
                    yield Departure(abs(self.margin[child]), (*path, state), child, not self._splits(child))
                if self._splits(child):
                    pending.append(((*path, state), child))
            if len(path) + 1 < len(unseen_costs):
                unseen = (state for state in range(self.n_states) if state not in children)
                for state in itertools.islice(unseen, k):  # they all cost the same
                    yield Departure(unseen_costs[len(path) + 1], (*path, state), UNSEEN, True)

    def ranked(self, k: int, split_probability: float, max_depth: int) -> list[tuple[float, list[TreeLeaf]]]:
        """Return the leaves of the k best trees, or of all if they are fewer, with their log scores less the best."""
        stop, split = math.log1p(-split_probability), math.log(split_probability)
        # A context with no rows is scored by the prior alone. Splitting it gives up one leaf, for a split and a leaf
        # per state. Leaves at `max_depth` have no choice, and so cost nothing.
        unseen_costs = [
            stop - split - (self.n_states * stop if depth + 1 < max_depth else 0)
            for depth in range(max_depth)
        ]
        options = list(self._departures((), 0, unseen_costs, k)) if self._splits(0) else []
        if math.isfinite(self.margin[0]):
            options.append(Departure(abs(self.margin[0]), (), 0, not self._splits(0)))
        found: list[tuple[float, tuple[Departure, ...]]] = [(0.0, ())]
        queue: list[tuple[float, int, int]] = []  # cost, the tree that it extends, and the option taken
        offered = [sorted(options)]  # for each tree found, the departures that may extend it
        while len(found) < k:
            # Queue the cheapest extensions of the newest tree, but no more of them than trees are still wanted.
            for place, option in enumerate(offered[-1][: k - len(found)]):
                heapq.heappush(queue, (found[-1][0] + option.cost, len(found) - 1, place))
            if not queue:
                break
            cost, origin, place = heapq.heappop(queue)
            taken = offered[origin][place]
            found.append((cost, (*found[origin][1], taken)))
            # Only later options are passed on, so that each set of departures is reached once. Options at an
            # ancestor or a descendant of this node, where one path begins with the other, no longer apply.
            options = [
                option
                for option in offered[origin][place + 1 :]
                if option.path[: len(taken.path)] != taken.path[: len(option.path)]
            ]
            if taken.splits:
                options += self._departures(taken.path, taken.node, unseen_costs, k)
            offered.append(sorted(options))
        return [(-cost, self.leaves(departures)) for cost, departures in found]
