"""Predict by the posterior average over trees, each context with the shared terms and its own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.base.fields import Fields
from lagwise.models.covariate_tree.joint.columns import Columns
from lagwise.models.covariate_tree.pasts.routing import paths_of, steps_of
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.logit import softmax

_CELLS = 1 << 18  # of one batch's table of log-odds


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

    @cached_property
    def _steps(self) -> IntArray:
        return steps_of(self.tree)

    def memory(self) -> int:
        return int(max(self.tree.depth.max(), self.columns.shift[self._used[0]].max()))

    def predict(self, data: Coded, rows: IntArray) -> FloatArray:
        depth, laws = int(self.tree.depth.max()), np.empty((len(rows), self.tree.n_states))
        size = max(_CELLS // ((depth + 1) * self.tree.n_states), 256)
        for first in range(0, len(rows), size):
            laws[first : first + size] = self._averaged(data, rows[first : first + size], depth).T
        return laws

    def _averaged(self, data: Coded, rows: IntArray, depth: int) -> FloatArray:
        paths = paths_of(self._steps, depth, data, rows)
        onward = np.where(paths[1:] >= 0, 1 - self.stop.take(paths[:-1]), 0.0)
        # A first row goes to its own leaf whole, as the root was fitted without it.
        onward[:1][(paths[1:2] >= 0) & (data.steps_before(rows) == 0)] = 1.0
        mass = np.ones(paths.shape)
        for level, share in enumerate(onward):
            mass[level + 1] = mass[level] * share
        mass[:-1] -= mass[1:]
        stops = np.flatnonzero(mass > 0)
        nodes, places = paths.take(stops), stops % len(rows)
        used, own, shared = self._used
        matrix = self.columns.matrix(data, rows, used)
        log_odds = (self.shared_coefficients.T @ matrix[shared]).take(places, axis=1)
        log_odds += self.coefficients[:, :, 0].T.take(nodes, axis=1)
        for slot in range(1, own.shape[1]):
            values = matrix.take(own[:, slot].take(nodes) * len(rows) + places)
            log_odds += self.coefficients[:, :, slot].T.take(nodes, axis=1) * values
        laws = softmax(log_odds) * mass.take(stops)
        return np.array([np.bincount(places, line, len(rows)) for line in laws])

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
