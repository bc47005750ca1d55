"""The checked settings of a covariate tree, the fitted model, and its saving.

The model predicts from a `LogitMixture` if its covariates came in blocks of one lag each, and from a `TreeAverage` if
they came term by term. `LagBlocks` lists the columns of the blocks: a leaf with `step` blocks uses the first
`widths[step]` of them. The `report` holds the estimates and tests. `Fields` reads and checks a saved record.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding, features_of
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.covariate_tree.blocks.mixture import LogitMixture
from lagwise.models.covariate_tree.blocks.terms import LagBlocks
from lagwise.models.covariate_tree.joint.report import CovariateReport
from lagwise.models.covariate_tree.leaf_fits import LeafFit
from lagwise.models.covariate_tree.one_by_one.average import TreeAverage
from lagwise.models.covariate_tree.pasts.routing import predict_across_holes
from lagwise.models.shared.trees.shape import Tree

MAX_DEPTH = 100
FIGURES = {"bayes": ("log_evidence", "posterior"), "lrt": ("alpha", "min_per_param"), "bic": (), "given": ()}
"""The numbers that each method reports about its own choice."""

NO_PASTS = "Too few rows have a last state to try any context."

FEWEST_ROWS = 5.0
"""A child with fewer rows says next to nothing alone, so it is pooled. A pool with fewer makes no predictions."""


@dataclass(frozen=True)
class CovariateTreeSettings:
    """The estimator's arguments of the same names, once checked."""

    max_depth: int
    alpha: float | None
    min_per_param: float | None
    prior_scale: float
    split_probability: float
    errors: str
    n_jobs: int | None

    def least_rows(self, n_states: int) -> FloatArray:
        """Return the weight that a node needs, at each depth from 0."""
        per_param = 1.0 if self.min_per_param is None else self.min_per_param
        return np.full(self.max_depth + 1, max(FEWEST_ROWS, per_param * (n_states - 1)))


@dataclass(frozen=True, eq=False)
class CovariateTree:
    """A fitted model: the chosen `tree` to read, and the `mixture` to predict with, which has a tree of its own."""

    method: str
    max_depth: int
    tree: Tree
    leaves: list[LeafFit]
    mixture: LogitMixture | TreeAverage
    figures: Mapping[str, float] = field(default_factory=dict)  # see FIGURES
    context_probabilities: FloatArray | None = None  # of each node of the mixture
    report: CovariateReport | None = None  # None for given coefficients, and in format 1

    def _sums_over_holes(self) -> bool:
        """Models without a report predict as they did before predictions summed over a missing last state."""
        return self.report is not None and len(self.mixture.tree) > 1

    def memory(self) -> int:
        """The furthest lag that is read. To predict a missing last state takes one step more."""
        return self.mixture.memory() + 1 if self._sums_over_holes() else self.mixture.memory()

    def predict(self, data: Coded, rows: IntArray) -> FloatArray:
        if self._sums_over_holes():
            return predict_across_holes(self.mixture.predict, self.mixture.memory(), data, rows)
        return self.mixture.predict(data, rows)

    def covariates_used(self) -> set[int]:
        """Return the indices of the covariates that the chosen tree reads."""
        if isinstance(self.mixture, LogitMixture):
            terms = self.mixture.terms
            n_slopes = terms.widths[max(leaf.step for leaf in self.leaves)] - 1  # the intercept is no slope
            features = terms.feature[:n_slopes]
            return {terms.features[index].covariate for index in features.tolist()}
        assert self.report is not None
        covariate = self.report.columns.covariate
        return {index for fit in self.report.contexts for index in covariate[fit.columns[1:]].tolist()}

    def report_or_leaves(self, n_covariates: int) -> CovariateReport:
        """Return the report, or for a model without one, as much of it as the leaves can tell."""
        if self.report is not None:
            return self.report
        assert isinstance(self.mixture, LogitMixture)
        return CovariateReport.of_leaves(self.tree, self.leaves, self.mixture.terms, n_covariates)

    def record(self) -> dict[str, Any]:
        return vars(self) | {
            "tree": self.tree.record(),
            "leaves": [to_record(leaf) for leaf in self.leaves],
            "mixture": self.mixture.record(),
            "report": None if self.report is None else to_record(self.report),
        }

    @classmethod
    def read(cls, fields: Fields, n_states: int, codings: Sequence[CovariateCoding]) -> "CovariateTree":
        method, tree = fields.text("method", list(FIGURES)), Tree.read(fields.child("tree"), n_states)
        depth = fields.integer("max_depth", 0, MAX_DEPTH)
        terms = LagBlocks.of(features_of(codings), max(depth, 1))
        leaves = [
            one.read(LeafFit, n_states=n_states, n_free=n_states - 1) for one in fields.children("leaves")
        ]
        fields.require(
            [leaf.node for leaf in leaves] == np.flatnonzero(tree.is_leaf).tolist(), "needs one fit per leaf"
        )
        for leaf in leaves:
            suits = leaf.step < len(terms.widths) and leaf.estimates.shape[1] == terms.widths[leaf.step]
            fields.require(suits, "has a leaf whose estimates do not suit its step")
        report = None
        if fields.has("report"):
            report = CovariateReport.read(fields.child("report"), tree, codings, max(depth, 1))
        saved = fields.child("mixture")
        mixture: LogitMixture | TreeAverage
        if report is not None and saved.has("kept"):  # only a `TreeAverage` has this field
            mixture = TreeAverage.read(saved, n_states, report.columns)
        else:
            mixture = LogitMixture.read(saved, n_states, terms)
        figures = {name: fields.child("figures").number(name) for name in FIGURES[method]}
        probabilities = None
        if method == "bayes":
            probabilities = fields.array("context_probabilities", np.float64, (len(mixture.tree),), 0, 1)
        return cls(method, depth, tree, leaves, mixture, figures, probabilities, report)


class CovariateTreeFit(NamedTuple):
    """What a search hands back to the estimator."""

    model: CovariateTree
    loglik: float
    n_params: int
    n_obs: float
    notes: Sequence[str] = ()
