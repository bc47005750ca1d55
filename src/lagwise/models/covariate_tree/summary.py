"""A fitted covariate tree in the user's labels and units: its tables, the views for its plots, and its summary.

The model predicts from a `LogitMixture` if its covariates came in blocks of one lag each, and a leaf's `step` then
says how many blocks it has. The `report` holds each leaf's estimates and standard errors, and the tests.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.coding.coded import CovariateCoding
from lagwise.data.coding.labels import Label, label_array
from lagwise.display.summary import Section, Summary
from lagwise.display.text.effect_curves import EffectView
from lagwise.display.text.tree import TREE_CAPTION, LeafView, tree_lines
from lagwise.display.words import counted, joined, lags_finding
from lagwise.models.covariate_tree import findings
from lagwise.models.covariate_tree.blocks.mixture import LogitMixture
from lagwise.models.covariate_tree.fitted import NO_PASTS, CovariateTree
from lagwise.models.covariate_tree.pasts.routing import at_holes
from lagwise.models.shared.trees.context_names import Context, context_of, words_of
from lagwise.numerics.dependence import t_p_value, t_quantile

_METHODS = {
    "bayes": "most probable tree; predictions average over all trees",
    "bic": "exact best tree by BIC",
    "lrt": "likelihood-ratio tests (the beta-context algorithm)",
    "given": "given tree",
}
_ERRORS = {
    "robust": "allow for dependence within sequences, or within long stretches of one",
    "model": "take the rows as independent given the model",
}
_TABLE_COLUMNS = [
    "context", "state", "term", "lag", "estimate", "std_error", "lower", "upper", "p_value", "separated", "against",
    "shared",
]  # fmt: skip
_POSTERIOR = " Its posterior is the probability that looking this far back is just enough."


class CovariateTreeResults:
    """Presents one model. A leaf goes by its place in `model.leaves`.

    Attributes
    ----------
    order
        The leaves in the order of the tree, in which they are shown.
    contexts, words, names
        For each leaf: its context as a tuple of labels, or None if its past runs out; one word for each step back;
        and those words as one text.
    """

    def __init__(
        self, model: CovariateTree, labels: tuple[Label, ...], codings: Sequence[CovariateCoding]
    ) -> None:
        self.model, self.labels, self.codings = model, labels, codings
        self.report = model.report_or_leaves(len(codings))
        branches, holes = model.tree.branches(leaf.node for leaf in model.leaves), at_holes(model.tree)
        self.order = sorted(range(len(branches)), key=branches.__getitem__)
        self.contexts = [context_of(branch, labels) for branch in branches]
        self.words = [words_of(branch, labels) for branch in branches]
        for number, leaf in enumerate(model.leaves):
            if holes[leaf.node]:
                self.words[number] = (*self.words[number][:-1], "(missing)")
        self.names = [" > ".join(reversed(words)) or "(any past)" for words in self.words]

    def named_leaves(self) -> dict[Context, int]:
        """Return the leaf of each context."""
        return {context: leaf for leaf in self.order if (context := self.contexts[leaf]) is not None}

    def _lags(self, leaf: int) -> int:
        """How many rows of covariates a leaf reads."""
        if isinstance(self.model.mixture, LogitMixture):
            return self.model.mixture.terms.lags_of(self.model.leaves[leaf].step)
        return int(self.report.columns.lags(self.codings)[self.report.fits[leaf].columns].max())

    def covariate_lags(self) -> dict[Context, int]:
        return {context: self._lags(leaf) for context, leaf in self.named_leaves().items()}

    def covariate_memory(self) -> dict[str, list[int]]:
        return findings.covariate_memory(self.report, self.codings)

    def coefficients(
        self, level: float, baseline: int, errors: str, *, as_text: bool = False
    ) -> pd.DataFrame:
        """Return the table of `CovariateContextTree.coefficients`. With `as_text`, contexts go by their names."""
        columns, contexts = self.report.columns, self.names if as_text else self.contexts
        records: list[tuple[Any, ...]] = []
        for leaf in self.order:
            fit = self.report.fits[leaf]
            base = int(np.argmax(fit.states == baseline))  # or the first state, if the baseline never follows
            (deviations, df), separated = fit.errors(errors), fit.separated_pairs()
            terms = [
                (columns.name(column, self.codings), int(columns.shift[column])) for column in fit.columns
            ]
            for k in np.delete(np.arange(len(fit.states)), base):
                estimates = fit.estimates[:, k] - fit.estimates[:, base]
                figures = zip(
                    estimates, deviations[:, k, base], df, separated[:, k, base], fit.shared, strict=True
                )
                records += [
                    (contexts[leaf], fit.states[k], *term, *figure, fit.states[base])
                    for term, figure in zip(terms, figures, strict=True)
                ]
        table = pd.DataFrame(records, columns=[*_TABLE_COLUMNS[:6], "df", "separated", "shared", "against"])
        # An empty table has no types of its own.
        table = table.astype({"estimate": float, "std_error": float, "df": float})
        for name in ("state", "against"):
            table[name] = label_array(self.labels)[table[name].to_numpy(dtype=np.int64)]
        estimate, error, df = table[["estimate", "std_error", "df"]].to_numpy().T
        with np.errstate(all="ignore"):
            margin, p_value = t_quantile(level, df) * error, t_p_value(estimate / error, df)
            table = table.assign(lower=estimate - margin, upper=estimate + margin, p_value=p_value)
        return table[_TABLE_COLUMNS].copy()

    def _remark(self, leaf: int) -> str:
        """What the drawn tree says beside a leaf: its covariates and its posterior probability."""
        fit, remarks = self.report.fits[leaf], []
        if isinstance(self.model.mixture, LogitMixture):
            step = self.model.leaves[leaf].step
            lags = int(self.model.mixture.terms.min_depth[step])
            if step:
                remarks.append(counted(lags, "covariate lag") if lags else "covariates")
        elif self.report.is_context[leaf] and (n_own := int((~fit.shared[1:]).sum())):
            remarks.append(counted(n_own, "own term"))
        if not np.isnan(probability := self.model.leaves[leaf].probability):
            remarks.append(f"posterior {probability:.2f}")
        return ", ".join(remarks)

    def leaf_views(self) -> list[LeafView]:
        leaves = self.model.leaves
        return [
            LeafView(self.words[i], leaves[i].shares, leaves[i].weight, self._remark(i)) for i in self.order
        ]

    def effect_views(self) -> list[EffectView]:
        return [
            findings.effect_view(curve, self.report, self.codings[curve.covariate], self.labels, self.names)
            for curve in self.report.curves
        ]

    def _notes(self) -> list[str]:
        notes, fits = [], self.report.fits
        if separated := [repr(self.names[leaf]) for leaf in self.order if fits[leaf].shrunk.any()]:
            notes.append(
                f"Separation after {joined(separated, 6)}: some coefficients have no finite estimate, as the "
                "outcome is certain for some rows. A weak normal prior keeps them finite."
            )
        if lacking := [
            repr(self.names[i])
            for i in self.named_leaves().values()
            if len(fits[i].states) < len(self.labels)
        ]:
            notes.append(f"Some states never follow {joined(lacking, 4)}, and have no coefficients there.")
        dropped: dict[str, set[int]] = {}
        for leaf in self.model.leaves:
            for column in (np.flatnonzero(np.isnan(leaf.estimates[:, 1:]).any(axis=0)) + 1).tolist():
                dropped.setdefault(self.report.columns.name(column, self.codings), set()).add(leaf.node)
        if dropped:
            where = joined(f"{name!r} in {counted(len(nodes), 'context')}" for name, nodes in dropped.items())
            notes.append(f"Dropped as constant or collinear: {where}.")
        if self.model.method != "given" and 0 < self.model.max_depth == self.model.tree.depth.max():
            notes.append(
                f"The tree reaches max_depth={self.model.max_depth}, so a larger value may find more."
            )
        return notes

    def _findings(self, lags: list[int], notes: Sequence[str]) -> list[str]:
        """The clearest effect comes first, if there is one, then the memory, and then the other covariates."""
        model, report = self.model, self.report
        memory = lags_finding(lags)
        if not model.max_depth or NO_PASTS in notes:
            memory = "Whether past states matter was not tested."
        if model.method == "given":
            memory = "The tree was given, not chosen from the data."
            if not any(leaf.weight for leaf in model.leaves):
                return [memory]
        elif (
            lags
            and report.inclusion is None
            and max(map(self._lags, self.order)) == len(lags)
            and report.clearest
        ):
            # A block of covariates cannot reach further than its context, so it may be what lengthens it.
            steps = f"{len(lags)} steps" if len(lags) > 1 else "step"
            memory = f"The next state depends on the last {steps}, through the states or the covariates."
        chosen = findings.chosen_sentences(report, self.codings, self.effect_views())
        first = 1 if findings.clear_covariates(report, self.codings) else 0
        return [*chosen[:first], memory, *chosen[first:], *findings.left_out_sentences(report, self.codings)]

    def _sections(self) -> list[Section]:
        model, report = self.model, self.report
        table = self.coefficients(level=0.95, baseline=0, errors=report.errors, as_text=True)
        table.loc[table["shared"].astype(bool), "context"] = "(shared)"
        table = table.drop_duplicates(["context", "state", "term", "lag", "against"])
        table = table.sort_values("shared", ascending=False, kind="stable", ignore_index=True)
        one_baseline = bool((table["against"] == self.labels[0]).all())
        caption = (
            f"Log-odds against {self.labels[0] if one_baseline else 'the state shown'}, per unit of each term, "
            "with 95% intervals. Contexts run from older to newer. Standard errors are conditional on the "
            f"chosen tree and terms, and {_ERRORS[report.errors]}."
        )
        table = table.drop(
            columns=["separated", "shared", "against"] if one_baseline else ["separated", "shared"]
        )
        tree_caption = TREE_CAPTION + _POSTERIOR if model.method == "bayes" else TREE_CAPTION
        sections = [
            Section("Tree", tree_lines(self.leaf_views(), self.labels), tree_caption),
            Section("Coefficients", table, caption),
        ]
        if report.inclusion is not None and self.codings:
            names = [one.name for one in self.codings]
            chances = pd.DataFrame({"covariate": names, "inclusion": report.inclusion[0].round(3)})
            chances = chances.sort_values("inclusion", ascending=False, kind="stable", ignore_index=True)
            sections.append(
                Section("Covariates", chances, "The probability that each matters, given the others.")
            )
        return sections

    def summary(self, lags: list[int], notes: Sequence[str]) -> Summary:
        """Build the summary, given the model's lags and the notes of its fit."""
        model = self.model
        facts = {"Method": _METHODS[model.method], "Contexts": f"{len(self.named_leaves()):,}"}
        if model.method == "bayes":
            facts["Posterior of the tree"] = f"{model.figures['posterior']:.3g}"
            facts["Log evidence"] = f"{model.figures['log_evidence']:,.2f}"
        elif model.method == "lrt":
            facts["alpha, min_per_param"] = (
                f"{model.figures['alpha']:.3g}, {model.figures['min_per_param']:g}"
            )
        return Summary(
            "Context tree with covariates",
            self._findings(lags, notes),
            facts,
            self._sections(),
            self._notes(),
        )
