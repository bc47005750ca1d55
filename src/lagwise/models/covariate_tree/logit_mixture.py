"""Predict from a tree of logits: one fitted tree, or the posterior average over all trees."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.models.base.fields import Fields
from lagwise.models.covariate_tree.pasts.routing import descend
from lagwise.models.covariate_tree.terms import Terms, design_of
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.jit import kernel


@kernel
def _add_layer(
    columns: FloatArray, reach: CodeArray, active: IntArray, nodes: IntArray, mass: FloatArray,
    widths: IntArray, shares: FloatArray, coefficients: FloatArray, laws: FloatArray,
) -> None:  # fmt: skip
    """Add `mass` times the law of its node to each active row."""
    n_states = laws.shape[1]
    eta = np.empty(n_states)
    for at in range(len(active)):
        row, node = active[at], nodes[at]
        offset, left = 0, 1.0
        for step in range(len(widths)):
            if mass[at] <= 0 or left <= 1e-12:
                break
            # Steps that need a missing value pass their share to the last one that does not.
            last = step + 1 == len(widths) or widths[step + 1] > reach[row]
            share = left if last else shares[node, step]
            if share > 0:
                eta[0], peak, total = 0.0, 0.0, 0.0
                for state in range(1, n_states):
                    value = 0.0
                    for column in range(widths[step]):
                        value += coefficients[node, state - 1, offset + column] * columns[column, row]
                    eta[state], peak = value, max(peak, value)
                for state in range(n_states):
                    eta[state] = math.exp(max(eta[state] - peak, -600.0))
                    total += eta[state]
                for state in range(n_states):
                    laws[row, state] += mass[at] * share * eta[state] / total
            left -= share
            offset += widths[step]


@dataclass(frozen=True, eq=False)
class LogitMixture:
    """A row walks down the tree. Each node takes `stop` of the mass that reaches it; the last takes the rest."""

    tree: Tree
    terms: Terms
    stop: FloatArray
    shares: FloatArray  # (nodes, steps in use): how a node divides its mass among its fits
    coefficients: FloatArray  # (nodes, states - 1, the widths of those steps end to end)
    stops_at_holes: bool = False  # in format 1, a hole takes the edge of a sequence's start

    @classmethod
    def trimmed(
        cls, tree: Tree, terms: Terms, stop: FloatArray, shares: FloatArray, coefficients: FloatArray
    ) -> "LogitMixture":
        """Without the steps that no node uses, so that predictions do not ask for their covariates."""
        n_steps = int(np.flatnonzero(shares.any(axis=0))[-1]) + 1
        shares = shares[:, :n_steps] / shares.sum(axis=1, keepdims=True)
        return cls(
            tree,
            terms,
            stop,
            shares,
            np.ascontiguousarray(coefficients[:, :, : terms.widths[:n_steps].sum()]),
            True,
        )

    @property
    def widths(self) -> IntArray:
        return self.terms.widths[: self.shares.shape[1]]

    def memory(self) -> int:
        return int(max(self.tree.depth.max(), self.terms.shift[: self.widths[-1] - 1].max(initial=0)))

    def predict(self, data: Coded, rows: IntArray) -> FloatArray:
        design = design_of(
            data, rows, self.terms, int(self.widths[-1]), np.ones(len(data.codings), dtype=bool)
        )
        laws, left = np.zeros((len(rows), self.tree.n_states)), np.ones(len(rows))
        last = np.zeros(len(rows), dtype=np.int64)

        def add(active: IntArray, nodes: IntArray, mass: FloatArray) -> None:
            _add_layer(
                design.columns,
                design.n_complete,
                active,
                nodes,
                mass,
                self.widths,
                self.shares,
                self.coefficients,
                laws,
            )

        layers = descend(self.tree, data, rows) if self.stops_at_holes else self.tree.descend(data, rows)
        for active, nodes in layers:
            mass = left[active] * self.stop[nodes]
            add(active, nodes, mass)
            left[active] -= mass
            last[active] = nodes
        add(np.arange(len(rows)), last, left)
        return laws

    def record(self) -> dict[str, Any]:
        return {
            "tree": self.tree.record(),
            "stop": self.stop,
            "shares": self.shares,
            "coefficients": self.coefficients,
            "stops_at_holes": self.stops_at_holes,
        }

    @classmethod
    def read(cls, fields: Fields, n_states: int, terms: Terms) -> "LogitMixture":
        tree = Tree.read(fields.child("tree"), n_states)
        shares = fields.probabilities("shares", (len(tree), None))
        fields.require(shares.shape[1] <= len(terms.widths), "has more covariate lags than its depth allows")
        stored = int(offsets_of(terms.widths)[shares.shape[1]])
        coefficients = fields.array("coefficients", np.float64, (len(tree), n_states - 1, stored))
        stop = fields.array("stop", np.float64, (len(tree),), 0, 1)
        stops_at_holes = fields.has("stops_at_holes") and fields.flag("stops_at_holes")
        return cls(tree, terms, stop, shares, coefficients, stops_at_holes)
