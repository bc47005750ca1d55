"""Tables and sentences about a fitted context tree with covariates."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from lagwise.data.coding.labels import Label, label_array
from lagwise.display.summary import Section, Summary
from lagwise.display.text.tree import TREE_CAPTION, LeafView, tree_lines
from lagwise.display.words import counted, joined, lags_finding
from lagwise.models.covariate_tree.fitting import CovariateTree
from lagwise.models.shared.trees.context_names import context_of, text_of, words_of

_METHODS = {
    "bayes": "most probable tree; predictions average over all trees",
    "bic": "exact best tree by BIC",
    "lrt": "likelihood-ratio tests (the beta-context algorithm)",
    "given": "given tree",
}
_POSTERIOR = " Its posterior is the probability that looking this far back is just enough."
_CLEAR_Z = 3.0
_MOST_EFFECTS = 3


class TreeResults:
    def __init__(self, model: CovariateTree, labels: tuple[Label, ...]) -> None:
        self.model, self.labels, self.terms = model, labels, model.mixture.terms
        branches = model.tree.branches(leaf.node for leaf in model.leaves)
        self.leaves = sorted(zip(branches, model.leaves, strict=True), key=lambda pair: pair[0])

    def covariate_lags(self) -> dict[tuple[Label, ...], int]:
        named = ((context_of(branch, self.labels), leaf) for branch, leaf in self.leaves)
        return {context: self.terms.lags_of(leaf.step) for context, leaf in named if context is not None}

    def _term_names(self, width: int) -> list[str]:
        return [
            "(intercept)",
            *(self.terms.features[index].name for index in self.terms.feature[: width - 1]),
        ]

    def coefficients(self, level: float, *, as_text: bool = False) -> pd.DataFrame:
        keys, figures = [], [np.empty((0, 2))]
        for branch, leaf in self.leaves:
            context = text_of(branch, self.labels) if as_text else context_of(branch, self.labels)
            names, lags = self._term_names(leaf.estimates.shape[1]), [0, *self.terms.shift.tolist()]
            states, columns = np.nonzero(~np.isnan(leaf.estimates))
            keys += [
                (context, k + 1, names[j], lags[j], leaf.separated)
                for k, j in zip(states, columns, strict=True)
            ]
            figures.append(np.column_stack([leaf.estimates[states, columns], leaf.errors[states, columns]]))
        table = pd.DataFrame(keys, columns=["context", "state", "term", "lag", "separated"])
        table["state"] = label_array(self.labels)[table["state"].to_numpy(dtype=np.int64)]
        estimate, error = np.concatenate(figures).T
        with np.errstate(all="ignore"):
            margin = ndtri(0.5 + level / 2) * error
            inference = {"lower": estimate - margin, "upper": estimate + margin}
            inference["p_value"] = 2 * ndtr(-np.abs(estimate / error))
        return table.assign(estimate=estimate, std_error=error, **inference, separated=table.pop("separated"))

    def views(self) -> list[LeafView]:
        views = []
        for branch, leaf in self.leaves:
            lags = int(self.terms.min_depth[leaf.step])
            remarks = [counted(lags, "covariate lag") if lags else "covariates"] if leaf.step else []
            if leaf.probability == leaf.probability:
                remarks.append(f"posterior {leaf.probability:.2f}")
            views.append(LeafView(words_of(branch, self.labels), leaf.law, leaf.weight, ", ".join(remarks)))
        return views

    def _notes(self) -> list[str]:
        notes = []
        separated = [text_of(branch, self.labels) for branch, leaf in self.leaves if leaf.separated]
        if separated:
            notes.append(
                f"Separation after {joined(map(repr, separated), 6)}: a state never follows, or a covariate predicts "
                "it perfectly. Those coefficients are kept finite by a weak normal prior."
            )
        dropped: dict[str, set[int]] = {}
        for _, leaf in self.leaves:
            names = self._term_names(leaf.estimates.shape[1])
            for column in np.flatnonzero(np.isnan(leaf.estimates).any(axis=0)):
                dropped.setdefault(names[column], set()).add(leaf.node)
        if dropped:
            where = joined(f"{name!r} in {counted(len(nodes), 'context')}" for name, nodes in dropped.items())
            notes.append(f"Dropped as constant or collinear: {where}.")
        if self.model.method != "given" and 0 < self.model.max_depth == self.model.tree.depth.max():
            notes.append(
                f"The tree reaches max_depth={self.model.max_depth}, so a larger value may find more."
            )
        return notes

    def _effects(self, table: pd.DataFrame) -> list[str]:
        """The clearest effect of each of a few covariates, in words."""
        slopes = table[table["term"] != "(intercept)"]
        if not self.terms.features:
            return []
        if slopes.empty:
            return ["No covariate was found to matter."]
        clear = slopes[slopes["p_value"] < 2 * ndtr(-_CLEAR_Z)].sort_values("p_value", kind="stable")
        indicators = {feature.name for feature in self.terms.features if feature.level is not None}
        sentences = [
            f"Covariates matter in {slopes['context'].nunique()} of {counted(len(self.leaves), 'context')}."
        ]
        for row in clear.drop_duplicates("term").head(_MOST_EFFECTS).itertuples():
            cause = row.term if row.term in indicators else f"higher {row.term}"
            when = f" {counted(row.lag, 'step')} back" if row.lag else ""
            against = f" against {self.labels[0]}" if len(self.labels) > 2 else ""
            after = f"After {row.context}" if len(self.leaves) > 1 else "Whatever the past"
            sentences.append(
                f"{after}, {cause}{when} makes {row.state} {'more' if row.estimate > 0 else 'less'} likely{against}."
            )
        return sentences

    def summary(self, lags: list[int]) -> Summary:
        model, table = self.model, self.coefficients(0.95, as_text=True)
        facts = {"Method": _METHODS[model.method], "Contexts": f"{len(self.covariate_lags()):,}"}
        if model.method == "bayes":
            facts["Posterior of the tree"] = f"{model.figures['posterior']:.3g}"
            facts["Log evidence"] = f"{model.figures['log_evidence']:,.2f}"
        elif model.method == "lrt":
            facts["alpha, min_per_param"] = (
                f"{model.figures['alpha']:.3g}, {model.figures['min_per_param']:g}"
            )
        caption = (
            f"Log-odds against {self.labels[0]}, per unit of each covariate, with 95% intervals. Contexts run from "
            "older to newer. Errors and intervals are conditional on the chosen tree."
        )
        sections = [
            Section(
                "Tree",
                tree_lines(self.views(), self.labels),
                TREE_CAPTION + _POSTERIOR * (model.method == "bayes"),
            ),
            Section("Coefficients", table.drop(columns="separated"), caption),
        ]
        opening = lags_finding(lags)
        if model.method == "given":
            opening = "The tree was given, not chosen from the data."
        elif len(lags) > 1 and self.terms.min_depth[max(leaf.step for leaf in model.leaves)] == len(lags):
            opening = (
                f"The next state depends on the last {len(lags)} steps, through their states or covariates."
            )
        findings = [opening, *self._effects(table)]
        return Summary("Context tree with covariates", findings, facts, sections, self._notes())
