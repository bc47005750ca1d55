"""The settings of a fit, the fitted model, and its saving."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding, features_of
from lagwise.models.base.fields import Fields
from lagwise.models.covariate_tree.joint.report import Report
from lagwise.models.covariate_tree.leaf_fits import LeafFit
from lagwise.models.covariate_tree.logit_mixture import LogitMixture
from lagwise.models.covariate_tree.one_by_one.average import TreeAverage
from lagwise.models.covariate_tree.pasts.routing import across_holes
from lagwise.models.covariate_tree.terms import Terms
from lagwise.models.shared.trees.shape import Tree

MAX_DEPTH = 100
FIGURES = {"bayes": ("log_evidence", "posterior"), "lrt": ("alpha", "min_per_param"), "bic": (), "given": ()}

NO_PASTS = "Too few rows have a last state to try any context."

FEWEST_ROWS = 5.0
"""A child with fewer rows is pooled, and a pool with fewer leaves its predictions to its parent."""


@dataclass(frozen=True)
class Settings:
    max_depth: int
    alpha: float | None
    min_per_param: float | None
    prior_scale: float
    split_probability: float
    errors: str
    n_jobs: int | None

    def least_rows(self, n_states: int) -> FloatArray:
        """What a node of each depth needs."""
        return np.full(self.max_depth + 1, max(FEWEST_ROWS, (self.min_per_param or 1.0) * (n_states - 1)))


@dataclass(frozen=True, eq=False)
class CovariateTree:
    """A fitted model: the chosen tree to read, and the mixture to predict with."""

    method: str
    max_depth: int
    tree: Tree
    leaves: list[LeafFit]
    mixture: LogitMixture | TreeAverage
    figures: Mapping[str, float] = field(default_factory=dict)  # the method's own, such as its evidence
    context_probabilities: FloatArray | None = None  # of each node of the mixture
    report: Report | None = None  # None for given coefficients, and in format 1

    def _bridges_holes(self) -> bool:
        return self.report is not None and len(self.mixture.tree) > 1

    def memory(self) -> int:
        return self.mixture.memory() + self._bridges_holes()

    def predict(self, data: Coded, rows: IntArray) -> FloatArray:
        if self._bridges_holes():
            return across_holes(self.mixture.predict, self.mixture.memory(), data, rows)
        return self.mixture.predict(data, rows)

    def covariates_used(self) -> set[int]:
        if isinstance(self.mixture, LogitMixture):
            terms = self.mixture.terms
            features = terms.feature[: terms.widths[max(leaf.step for leaf in self.leaves)] - 1]
            return {terms.features[index].covariate for index in features.tolist()}
        return set(self.findings(0).clarity)

    def findings(self, n_covariates: int) -> Report:
        if self.report is not None:
            return self.report
        assert isinstance(self.mixture, LogitMixture)
        return Report.of_leaves(self.tree, self.leaves, self.mixture.terms, n_covariates)

    def record(self) -> dict[str, Any]:
        return vars(self) | {
            "tree": self.tree.record(),
            "leaves": [leaf.record() for leaf in self.leaves],
            "mixture": self.mixture.record(),
            "report": None if self.report is None else self.report.record(),
        }

    @classmethod
    def read(cls, fields: Fields, n_states: int, codings: Sequence[CovariateCoding]) -> "CovariateTree":
        method, tree = fields.text("method", list(FIGURES)), Tree.read(fields.child("tree"), n_states)
        depth = fields.integer("max_depth", 0, MAX_DEPTH)
        terms = Terms.of(features_of(codings), max(depth, 1))
        leaves = [LeafFit.read(leaf, tree, terms) for leaf in fields.children("leaves")]
        fields.require(
            [leaf.node for leaf in leaves] == np.flatnonzero(tree.is_leaf).tolist(), "needs one fit per leaf"
        )
        report = (
            Report.read(fields.child("report"), tree, codings, max(depth, 1))
            if fields.has("report")
            else None
        )
        saved = fields.child("mixture")
        mixture = (
            TreeAverage.read(saved, n_states, report.columns)
            if report is not None and saved.has("kept")
            else LogitMixture.read(saved, n_states, terms)
        )
        figures = {name: fields.child("figures").number(name) for name in FIGURES[method]}
        probabilities = None
        if method == "bayes":
            probabilities = fields.array("context_probabilities", np.float64, (len(mixture.tree),), 0, 1)
        return cls(method, depth, tree, leaves, mixture, figures, probabilities, report)


class Fitted(NamedTuple):
    model: CovariateTree
    loglik: float
    n_params: int
    n_obs: float
    notes: Sequence[str] = ()
