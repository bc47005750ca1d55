"""`AutoChain`: a stack of every family that applies, weighted by held-out predictions.

It runs the comparison of `workflow.comparing`, takes its weights from `stacking`, and refits the members that
earn one on all rows. Its account of the data comes from `explain`, which runs meanwhile.

The **leader** is the simplest model within a standard error of the best. It is fitted and described even if it has no
weight. The baselines (YARDSTICKS) are independence and a first-order chain. The private methods that predict, describe
and save are the hooks that every family fills in.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import MAX_LAG
from lagwise.data.sequences import Sequences
from lagwise.data.tables.assembly import Contents
from lagwise.data.tables.columns import is_collection
from lagwise.display.progress import progress
from lagwise.display.summary import Section, Summary
from lagwise.display.words import joined
from lagwise.errors import ConvergenceWarning, LagwiseError, brief, silenced
from lagwise.models.base.arguments import check_number, make_generator
from lagwise.models.base.estimator import SequenceModel, UnavailableError
from lagwise.models.base.fields import Fields
from lagwise.models.base.protocol import FittedModel
from lagwise.models.base.records import Fit
from lagwise.numerics.parallel import task_map
from lagwise.registry import YARDSTICKS
from lagwise.workflow.comparing.comparison import FIGURES, Comparison, ranked, run_comparison
from lagwise.workflow.comparing.held_out import HeldOut
from lagwise.workflow.comparing.splitting import sample_of
from lagwise.workflow.ensembles.auto_chain.stacking import stacking_weights
from lagwise.workflow.ensembles.members import (
    Member,
    joined_summaries,
    member_probabilities,
    read_member,
    updated_summaries,
)
from lagwise.workflow.questions.explain.background import explaining
from lagwise.workflow.questions.explain.explanation import Explanation
from lagwise.workflow.questions.explain.saving import explanation_fields, read_explanation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_COMPARED_ROWS = 200_000
"""More rows are compared on a sample of this size, as every candidate is fitted to it."""


def _refit(task: tuple[SequenceModel, Contents]) -> SequenceModel | None:
    """Fit a member on all rows, or return None if it refuses them."""
    member, contents = task
    try:
        return clone(member).fit(Sequences._of(contents))
    except LagwiseError:
        return None


def _weights_among(names: list[str], comparison: Comparison, held_out: HeldOut) -> dict[str, float]:
    """Return the positive stacking weights of the named models."""
    # Every family contains the baselines, so one that does not win would only dilute the stack.
    mixed = [name for name in names if name not in YARDSTICKS or name == comparison.best]
    if not mixed:  # only baselines are left
        mixed = names
    shares = stacking_weights(np.array([held_out.probabilities[name] for name in mixed]), held_out.weights)
    return {name: float(share) for name, share in zip(mixed, shares, strict=True) if share}


class AutoChain(SequenceModel):
    """Compare every family that applies, and mix their predictions with the weights that did best held out.

    Only the members that earn a weight are then fitted on all rows. What the summary says of the data comes
    from `explain`. Candidates that are hopeless on the first split skip the others, and on more than 200,000
    rows the comparison runs on a sample of that size.

    Parameters
    ----------
    models
        Names such as "tree" or "mtd", estimators, or a dict of either by name. By default, every family.
    splits
        How many times rows are held out. By default 3. It is 1 from 20,000 rows on, and from 5,000 rows on if
        rows times states reach 50,000.
    max_lag
        How far back the families given by name may look. By default each decides for itself.
    initial
        Passed on to every model, unless "auto".
    random_state
        The seed of the folds, and of every model that has none of its own.
    n_jobs
        How many fits run at once.

    Examples
    --------
    >>> import lagwise as lw
    >>> stack = lw.AutoChain(["chain"]).fit(list("aab" * 100))
    >>> stack.predict(list("aabaab"))[-3:].tolist()
    ['a', 'a', 'b']
    """

    _uses_covariates = True
    _tests_lookalikes = True
    _explained: Explanation | None = None
    _members: dict[str, SequenceModel]
    _weights: dict[str, float]
    _leader: str  # the simplest good model, which need not have a weight
    _comparison: Comparison | None

    def __init__(
        self,
        models: Any = None,
        *,
        splits: int | None = None,
        max_lag: int | None = None,
        initial: str = "auto",
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.models = models
        self.splits = splits
        self.max_lag = max_lag
        self.initial = initial
        self.random_state = random_state
        self.n_jobs = n_jobs

    @property
    def _multivariate(self) -> bool:  # type: ignore[override]
        """It takes any number of series, and returns dicts by name only for several."""
        return "_schema" not in vars(self) or len(self._schema.series) > 1

    @classmethod
    def from_parameters(cls, models: Mapping[str, Any], weights: Mapping[str, float]) -> Self:
        """Make a stack of fitted models with given weights.

        Parameters
        ----------
        models
            Estimators by name, all fitted on the same data.
        weights
            A positive number for each name. They are scaled to sum to 1.

        Returns
        -------
        AutoChain
        """
        fitted = isinstance(models, Mapping) and all(
            isinstance(one, SequenceModel) for one in models.values()
        )
        if not (fitted and models and isinstance(weights, Mapping) and set(weights) == set(models)):
            raise LagwiseError(
                f"Give a dict of fitted models, and a weight for each name; got {brief(weights)}."
            )
        # Each member adds a weight to its own parameters, and the weights sum to 1.
        n_params = sum(model.n_params_ + 1 for model in models.values()) - 1
        members = [Member(FittedModel(model)) for model in models.values()]
        schema = max(members, key=lambda member: len(member.covariates)).model.schema
        if not all(member.shares_coding(schema) for member in members):
            raise LagwiseError(
                "The models differ in their states or covariates. Fit them all on the same data."
            )
        shares = {
            str(name): check_number(f"The weight of {name!r}", weights[name], 0, strict=True)
            for name in models
        }
        stack = cls()
        stack._members, stack._comparison = {str(name): model for name, model in models.items()}, None
        stack._weights = {name: share / sum(shares.values()) for name, share in shares.items()}
        stack._leader = max(shares, key=shares.__getitem__)
        return stack._adopt(schema, n_params, stack._members[stack._leader].lags_)

    def _fit_contents(self, contents: Contents) -> None:
        """Fit the stack while `explain` runs in the background. `pending` waits for its result."""
        generator = make_generator(self.random_state)
        # With a whole seed, the explanation is that of `explain` with the same seed.
        seed = self.random_state if isinstance(self.random_state, int) else int(generator.integers(2**31))
        with explaining(contents, self.n_jobs, self.max_lag, seed) as pending:
            self._stack(contents, generator)
            self._explained = pending()
        super()._fit_contents(contents)

    def _stack(self, contents: Contents, generator: np.random.Generator) -> None:
        """Compare, weight and refit. A member that refuses all the rows is dropped, and the rest reweighted."""
        sample = sample_of(contents, MOST_COMPARED_ROWS, generator)
        comparison, held_out = run_comparison(
            sample, self.models, self.splits, self.max_lag, self.initial, generator, self.n_jobs, race=True
        )
        names, members = list(held_out.probabilities), dict[str, Any]()
        while True:
            weights = _weights_among(names, comparison, held_out)
            leader = (
                comparison.simplest if comparison.simplest in names else max(weights, key=weights.__getitem__)
            )
            wanted = [name for name in names if (name in weights or name == leader) and name not in members]
            wanted.reverse()  # the slowest start first
            tasks = [(comparison.models[name], contents) for name in wanted]
            # A member's summary keeps its own notes on convergence.
            with silenced(ConvergenceWarning), progress("Fitting the stack", len(tasks)) as advance:
                members |= zip(wanted, task_map(_refit, tasks, self.n_jobs, advance), strict=True)
            refused = {name for name in wanted if members[name] is None}
            if not refused:
                break
            names = [name for name in names if name not in refused]
            if not names:
                raise LagwiseError("No model could be fitted to all rows. Fit one family to see its reason.")
        self._weights = dict(sorted(weights.items(), key=lambda item: -item[1]))
        self._leader, self._members = leader, {name: members[name] for name in [*self._weights, leader]}
        self._comparison = replace(comparison, models={})

    def _fit(self, data: Coded) -> Fit:
        """Only the figures of the fit are left to find, as `_stack` has fitted the members."""
        lags = self._members[self._leader].lags_
        depth = max(lags, default=0) if self.max_lag is None else self.max_lag
        rows = np.flatnonzero(data.fitting_rows(depth, self.initial).mask)
        weights = data.weights_of(rows)
        n_params = sum(self._members[name].n_params_ + 1 for name in self._weights) - 1
        lags = lags if self._explained is None else self._explained.lags
        loglik = float(weights @ FittedModel(self).log_probabilities(data, rows))
        bridges_holes = all(member.model.result.bridges_holes for member in self._weighted_members())
        return Fit(loglik, n_params, float(weights.sum()), lags, bridges_holes=bridges_holes)

    def _weighted_members(self) -> list[Member]:
        return [Member(FittedModel(self._members[name])) for name in self._weights]

    def _mixed(self, by_member: list[FloatArray]) -> FloatArray:
        """Average the members' probabilities by their weights."""
        pairs = zip(self._weights.values(), by_member, strict=True)
        return np.sum([weight * probabilities for weight, probabilities in pairs], axis=0)

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._mixed(member_probabilities(self._weighted_members(), data, rows))

    def _observed_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._mixed(
            [one.model.family_observed(one.view(data), rows) for one in self._weighted_members()]
        )

    def _running_summaries(self, data: Coded, rows: IntArray) -> FloatArray | None:
        return joined_summaries(self._weighted_members(), data, rows)

    def _predict_from_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        return self._mixed(member_probabilities(self._weighted_members(), data, rows, summaries))

    def _update_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        return updated_summaries(self._weighted_members(), data, rows, summaries)

    def _memory(self) -> int:
        return max(one.model.memory for one in self._weighted_members())

    def _covariates_used(self) -> set[str]:
        return set().union(*(one.model.covariates_used for one in self._weighted_members()))

    @property
    def comparison_(self) -> Comparison:
        """The comparison behind the weights. Its `models` are not kept."""
        self._check_fitted()
        if self._comparison is None:
            raise UnavailableError("A stack with given weights has no comparison_.")
        return self._comparison

    @property
    def weights_(self) -> pd.Series:
        """The weight of each member by name, largest first. They sum to 1."""
        self._check_fitted()
        return pd.Series(self._weights, name="weight").rename_axis("model")

    @property
    def models_(self) -> dict[str, Any]:
        """The members by name, and `explanation_`, each fitted on all rows."""
        self._check_fitted()
        return dict(self._members)

    @property
    def explanation_(self) -> Any:
        """The simplest single model within a standard error of the best. `plot` is its own."""
        return self.models_[self._leader]

    @property
    def explained_(self) -> Explanation:
        """The result of `explain` on the fitted data. `lags_` and the opening of the summary are its own."""
        self._check_fitted()
        if self._explained is None:
            raise UnavailableError(
                "This stack has no explained_. That needs one series with 30 transitions, into 2 to 64 states. "
                "See summary() for what its simplest good model found."
            )
        return self._explained

    @property
    def sources_(self) -> list[str]:
        """What decides the next state, as `explain` names it."""
        return list(self.explained_.sources)

    def _describe(self) -> Summary:
        own = self._members[self._leader].summary()
        ranking = Summary("") if self._comparison is None else self._comparison.summary()
        weights = Section("Weights of the stack", self.weights_.to_frame(), "Predictions mix these models.")
        explained = [replace(section, title=f"{section.title} ({self._leader})") for section in own.sections]
        if self._explained is not None:
            answer = self._explained.summary()
            return Summary(
                "Stack of models",
                [*answer.findings, f"Predictions come from {joined(self._weights)}.", *ranking.findings],
                ranking.facts | {"Simplest good model": f"{self._leader}: {own.title}"},
                [weights, *answer.sections, *ranking.sections, *explained],
                answer.notes,
            )
        findings = list(own.findings)
        if list(self._weights) != [self._leader]:
            findings.append(
                f"That describes the {self._leader} model; predictions mix {joined(self._weights)}."
            )
        return Summary(
            "Stack of models",
            [*findings, *ranking.findings],
            ranking.facts | {"Explained by": f"{self._leader}: {own.title}"},
            [weights, *ranking.sections, *explained],
            [note if note in self._result.notes else f"{self._leader}: {note}" for note in own.notes],
        )

    def summary(self) -> Summary:
        """Summarise the findings, the weights, the comparison and what was left out.

        Returns
        -------
        Summary
            It prints as text, shows as HTML in a notebook, and has the weights as `.table`.
        """
        whole = super().summary()
        doubt = {
            name: f"{text} (no guide for a stack)" for name, text in whole.facts.items() if name == "AIC, BIC"
        }
        return replace(whole, facts=whole.facts | doubt)

    def plot(self) -> "Figure":
        """Draw the picture of `explanation_`. `comparison_.plot()` shows the ranking.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.explanation_.plot()

    def _saved_arguments(self) -> dict[str, Any]:
        """Estimators among `models` are kept by name only. The members hold their own arguments."""
        arguments = super()._saved_arguments()
        given = self.models.values() if isinstance(self.models, Mapping) else self.models
        if not all(isinstance(one, str | None) for one in (given if is_collection(given) else [given])):
            arguments["models"] = None
        return arguments

    def _parameters(self) -> dict[str, Any]:
        comparison = None
        if self._comparison is not None:
            rows = [
                {"name": name, "lags": np.array(row["lags"], dtype=np.int64), "note": row["note"]}
                | {figure: float(row[figure]) for figure in FIGURES}
                for name, row in self._comparison.table.iterrows()
            ]
            comparison = {"design": self._comparison.design, "rows": rows}
        members = [
            {"name": name, "weight": self._weights.get(name, 0.0), "model": FittedModel(member).record()}
            for name, member in self._members.items()
        ]
        explained = None if self._explained is None else explanation_fields(self._explained)
        return {"members": members, "leader": self._leader, "comparison": comparison, "explained": explained}

    def _restore(self, fields: Fields) -> None:
        saved = {one.text("name"): one for one in fields.children("members")}
        self._members = {name: read_member(one.child("model"), self._schema) for name, one in saved.items()}
        weights = {name: one.number("weight", 0, 1) for name, one in saved.items()}
        fields.require(abs(sum(weights.values()) - 1) < 1e-9, "has weights that do not sum to 1")
        self._weights = {name: weight for name, weight in weights.items() if weight}
        self._leader = fields.text("leader", list(saved))
        self._comparison = _read_comparison(fields.child("comparison")) if fields.has("comparison") else None
        if fields.has("explained"):
            self._explained = read_explanation(fields.child("explained"), self._labels)


def _read_comparison(fields: Fields) -> Comparison:
    """Read and check the saved table of a comparison."""
    rows: dict[str, dict[str, Any]] = {}
    for row in fields.children("rows"):
        figures = {figure: row.number(figure, -1, np.inf, nan=True) for figure in FIGURES}
        both_or_neither = np.isnan(figures["log_loss"]) == np.isnan(figures["n_params"])
        row.require(both_or_neither, "has a loss without a size, or a size without a loss")
        lags = row.array("lags", np.int64, (None,), low=1, high=MAX_LAG).tolist()
        rows[row.text("name")] = figures | {"lags": lags, "note": row.text("note")}
    fields.require(
        any(row["difference"] == 0 and row["log_loss"] >= 0 for row in rows.values()), "has no best model"
    )
    return Comparison(ranked(rows), models={}, design=fields.text("design"))
