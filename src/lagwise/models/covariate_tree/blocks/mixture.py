"""Predict from a tree of logits in blocks: one fitted tree, or the posterior average over all trees and steps.

Each node has one logit for each *step*: the intercept alone, then one more lag of all covariates at a time. Step s
uses the first `widths[s]` columns of the design, and a row has its first `n_complete` columns without a gap.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.covariate_tree.blocks.terms import LagBlocks, design_of
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.jit import kernel
from lagwise.saved import Array, NotSaved, Probabilities


@kernel
def _add_predictions(
    columns: FloatArray, n_complete: CodeArray, widths: IntArray, shares: FloatArray, coefficients: FloatArray,
    probabilities: FloatArray, odds: FloatArray, rows: IntArray, nodes: IntArray, weights: FloatArray,
) -> None:  # fmt: skip
    """Add to the `probabilities` of each of the `rows` the prediction of its node, times its weight.

    `odds` is scratch, with one number for each state.
    """
    for at in range(len(rows)):
        row, node = rows[at], nodes[at]
        offset, left = 0, 1.0
        for step in range(len(widths)):
            if weights[at] <= 0 or left <= 1e-12:
                break
            # Steps that need a missing value pass their share to the last one that does not.
            is_last = step + 1 == len(widths) or widths[step + 1] > n_complete[row]
            share = left if is_last else shares[node, step]
            if share > 0:
                odds[0], largest, total = 0.0, 0.0, 0.0
                for state in range(1, len(odds)):
                    log_odds = 0.0
                    for column in range(widths[step]):
                        log_odds += coefficients[node, state - 1, offset + column] * columns[column, row]
                    odds[state], largest = log_odds, max(largest, log_odds)
                for state in range(len(odds)):
                    # The floor keeps every probability above 0.
                    odds[state] = math.exp(max(odds[state] - largest, -600.0))
                    total += odds[state]
                for state in range(len(odds)):
                    probabilities[row, state] += weights[at] * share * odds[state] / total
            left -= share
            offset += widths[step]


@dataclass(frozen=True, eq=False)
class LogitMixture:
    """A weighted average of the logits along each row's path down the tree.

    A row sets out with a weight of 1. Each node takes the share `stop` of what reaches it, and divides that among
    its steps by `shares`. The last node on the path takes what is left.
    """

    tree: Annotated[Tree, NotSaved]
    terms: Annotated[LagBlocks, NotSaved]
    stop: Annotated[FloatArray, Array(np.float64, "n_nodes", low=0, high=1)]
    shares: Annotated[FloatArray, Probabilities("n_nodes", None)]  # one for each step in use
    # The last axis has the columns of those steps, end to end.
    coefficients: Annotated[FloatArray, Array(np.float64, "n_nodes", "n_free", None)]
    stops_at_holes: bool = False  # in format 1, a hole takes the edge of a sequence's start

    @classmethod
    def trimmed(
        cls, tree: Tree, terms: LagBlocks, stop: FloatArray, shares: FloatArray, coefficients: FloatArray
    ) -> "LogitMixture":
        """Build it without the steps that no node uses, so that predictions do not ask for their covariates."""
        n_steps = int(np.flatnonzero(shares.any(axis=0))[-1]) + 1
        shares = shares[:, :n_steps] / shares.sum(axis=1, keepdims=True)
        coefficients = np.ascontiguousarray(coefficients[:, :, : terms.widths[:n_steps].sum()])
        return cls(tree, terms, stop, shares, coefficients, stops_at_holes=True)

    @property
    def widths(self) -> IntArray:
        """The number of columns of each step in use."""
        return self.terms.widths[: self.shares.shape[1]]

    def memory(self) -> int:
        return int(max(self.tree.depth.max(), self.terms.shift[: self.widths[-1] - 1].max(initial=0)))

    def predict(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return the (rows, states) probabilities."""
        n_states, all_optional = self.tree.n_states, np.ones(len(data.codings), dtype=bool)
        design = design_of(data, rows, self.terms, int(self.widths[-1]), all_optional)
        probabilities, model = np.zeros((len(rows), n_states)), (self.widths, self.shares, self.coefficients)
        add = partial(
            _add_predictions, design.columns, design.n_complete, *model, probabilities, np.empty(n_states)
        )
        left, last = np.ones(len(rows)), np.zeros(len(rows), dtype=np.int64)
        for active, nodes in self.tree.descend(data, rows, stop_at_holes=self.stops_at_holes):
            taken = left[active] * self.stop[nodes]
            add(active, nodes, taken)
            left[active] -= taken
            last[active] = nodes
        add(np.arange(len(rows)), last, left)
        return probabilities

    def record(self) -> dict[str, Any]:
        return {"tree": self.tree.record()} | to_record(self)

    @classmethod
    def read(cls, fields: Fields, n_states: int, terms: LagBlocks) -> "LogitMixture":
        tree = Tree.read(fields.child("tree"), n_states)
        mixture = fields.read(cls, tree=tree, terms=terms, n_nodes=len(tree), n_free=n_states - 1)
        fields.require(
            mixture.shares.shape[1] <= len(terms.widths), "has more covariate lags than its depth allows"
        )
        fields.require(
            mixture.coefficients.shape[2] == mixture.widths.sum(), "needs coefficients for each step"
        )
        return mixture
