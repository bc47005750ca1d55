"""Predict by the posterior average over trees, each context with the shared terms and its own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.base.fields import Fields
from lagwise.models.covariate_tree.joint.columns import Columns
from lagwise.models.covariate_tree.pasts.routing import descend
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.logit import softmax


@dataclass(frozen=True, eq=False)
class TreeAverage:
    """A row walks down the tree. Each node takes `stop` of the mass that reaches it; the last takes the rest."""

    tree: Tree
    columns: Columns
    stop: FloatArray
    kept: IntArray  # (nodes, slots): the intercept, own columns, then -1
    coefficients: FloatArray  # (nodes, states - 1, slots); 0 in an empty slot
    shared: IntArray
    shared_coefficients: FloatArray  # (columns, states - 1)

    @cached_property
    def _used(self) -> tuple[IntArray, IntArray, IntArray]:
        """The columns in use, and where among them the own and the shared ones are."""
        used = np.union1d(self.kept[self.kept >= 0], self.shared)
        return used, np.searchsorted(used, self.kept), np.searchsorted(used, self.shared)

    def memory(self) -> int:
        return int(max(self.tree.depth.max(), self.columns.shift[self._used[0]].max()))

    def predict(self, data: Coded, rows: IntArray) -> FloatArray:
        used, own, shared = self._used
        matrix = self.columns.matrix(data, rows, used)
        offsets = self.shared_coefficients.T @ matrix[shared]
        layers, left = list(descend(self.tree, data, rows)), np.ones(len(rows))
        laws = np.zeros((self.tree.n_states, len(rows)))
        for depth, (active, nodes) in enumerate(layers):
            stop = np.ones(len(rows))
            if depth + 1 < len(layers):
                onward = layers[depth + 1][0]
                stop[onward] = self.stop[self.tree.parent[layers[depth + 1][1]]]
                if not depth:  # a first row goes to its own leaf whole, as the root was fitted without it
                    stop[onward[data.steps_before(rows[onward]) == 0]] = 0.0
            mass = (left * stop)[active]
            active, nodes, mass = active[mass > 0], nodes[mass > 0], mass[mass > 0]
            slopes = np.einsum("rks,rs->kr", self.coefficients[nodes], matrix[own[nodes], active[:, None]])
            laws[:, active] += mass * softmax(offsets[:, active] + slopes)
            left[active] -= mass
        return np.ascontiguousarray(laws.T)

    def record(self) -> dict[str, Any]:
        names = ("stop", "kept", "coefficients", "shared", "shared_coefficients")
        return {"tree": self.tree.record()} | {name: getattr(self, name) for name in names}

    @classmethod
    def read(cls, fields: Fields, n_states: int, columns: Columns) -> "TreeAverage":
        tree = Tree.read(fields.child("tree"), n_states)
        kept = fields.array("kept", np.int64, (len(tree), None), -1, len(columns) - 1)
        fields.require(kept.shape[1] and not kept[:, 0].any(), "needs an intercept in every node")
        shared = fields.array("shared", np.int64, (None,), 1, len(columns) - 1)
        return cls(
            tree,
            columns,
            fields.array("stop", np.float64, (len(tree),), 0, 1),
            kept,
            fields.array("coefficients", np.float64, (len(tree), n_states - 1, kept.shape[1])),
            shared,
            fields.array("shared_coefficients", np.float64, (len(shared), n_states - 1)),
        )
