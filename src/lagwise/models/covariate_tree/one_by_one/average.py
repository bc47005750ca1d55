"""Predict by the posterior average over trees, in which each node has the shared terms and its own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.covariate_tree.joint.columns import CovariateColumns
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.logit import softmax
from lagwise.saved import Array, NotSaved

_BATCH_CELLS = 1 << 18  # of one batch's table of log-odds


@dataclass(frozen=True, eq=False)
class TreeAverage:
    """A weighted average of the logits along each row's path down the tree.

    A row sets out with a weight of 1. Each node takes the share `stop` of what reaches it, and the last node on
    the path takes what is left. A node's logit has its `kept` columns, which are the intercept and its own terms
    followed by -1, and the `shared` ones.
    """

    tree: Annotated[Tree, NotSaved]
    columns: Annotated[CovariateColumns, NotSaved]
    stop: Annotated[FloatArray, Array(np.float64, "n_nodes", low=0, high=1)]
    kept: Annotated[IntArray, Array(np.int64, "n_nodes", "n_slots", low=-1, below="n_columns")]
    # An empty slot has the coefficient 0.
    coefficients: Annotated[FloatArray, Array(np.float64, "n_nodes", "n_free", "n_slots")]
    shared: Annotated[IntArray, Array(np.int64, "n_shared", low=1, below="n_columns")]
    shared_coefficients: Annotated[FloatArray, Array(np.float64, "n_shared", "n_free")]

    @cached_property
    def _used(self) -> tuple[IntArray, IntArray, IntArray]:
        """The columns in use, and the places among them of `kept` and of `shared`."""
        used = np.union1d(self.kept[self.kept >= 0], self.shared)
        return used, np.searchsorted(used, self.kept), np.searchsorted(used, self.shared)

    def memory(self) -> int:
        return int(max(self.tree.depth.max(), self.columns.shift[self._used[0]].max()))

    def predict(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return the (rows, states) probabilities."""
        probabilities = np.empty((len(rows), self.tree.n_states))
        size = max(_BATCH_CELLS // ((int(self.tree.depth.max()) + 1) * self.tree.n_states), 256)
        for first in range(0, len(rows), size):
            probabilities[first : first + size] = self._predict_batch(data, rows[first : first + size]).T
        return probabilities

    def _weighted_nodes(self, data: Coded, rows: IntArray) -> tuple[IntArray, IntArray, FloatArray]:
        """Every pair of a row and a node that takes some of its weight: the row's place, the node and the weight."""
        paths = self.tree.nodes_by_depth(data, rows, stop_at_holes=True)
        onward = np.where(paths[1:] >= 0, 1 - self.stop.take(paths[:-1]), 0.0)
        # A first row goes to its own leaf whole, as the root was fitted without it.
        onward[:1][(paths[1:2] >= 0) & (data.steps_before(rows) == 0)] = 1.0
        weights = np.ones(paths.shape)
        for depth, share in enumerate(onward):
            weights[depth + 1] = weights[depth] * share
        weights[:-1] -= weights[1:]  # a node takes what reaches it, less what goes on
        pairs = np.flatnonzero(weights > 0)
        return pairs % len(rows), paths.take(pairs), weights.take(pairs)

    def _predict_batch(self, data: Coded, rows: IntArray) -> FloatArray:
        """The (states, rows) probabilities."""
        (places, nodes, weights), (used, own, shared) = self._weighted_nodes(data, rows), self._used
        matrix = self.columns.matrix(data, rows, used)
        log_odds = (self.shared_coefficients.T @ matrix[shared]).take(places, axis=1)
        log_odds += self.coefficients[:, :, 0].T.take(nodes, axis=1)
        for slot in range(1, own.shape[1]):
            values = matrix.take(own[:, slot].take(nodes) * len(rows) + places)
            log_odds += self.coefficients[:, :, slot].T.take(nodes, axis=1) * values
        return np.array([np.bincount(places, state, len(rows)) for state in softmax(log_odds) * weights])

    def record(self) -> dict[str, Any]:
        return {"tree": self.tree.record()} | to_record(self)

    @classmethod
    def read(cls, fields: Fields, n_states: int, columns: CovariateColumns) -> "TreeAverage":
        tree = Tree.read(fields.child("tree"), n_states)
        sizes = {"n_nodes": len(tree), "n_columns": len(columns), "n_free": n_states - 1}
        average = fields.read(cls, tree=tree, columns=columns, **sizes)
        fields.require(
            average.kept.shape[1] and not average.kept[:, 0].any(), "needs an intercept in every node"
        )
        return average
