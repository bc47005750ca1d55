"""The stack of every family that applies."""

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
from lagwise.models.base.records import Fit
from lagwise.numerics.parallel import task_map
from lagwise.registry import YARDSTICKS
from lagwise.workflow.comparing.comparison import FIGURES, Comparison, ranked, run_comparison
from lagwise.workflow.comparing.splitting import sample_of
from lagwise.workflow.ensembles.auto_chain.stacking import stacking_weights
from lagwise.workflow.ensembles.members import (
    Member,
    carry_members_on,
    joined_carried,
    read_member,
    shares_coding,
    split_carried,
    view_for,
)
from lagwise.workflow.questions.explain.background import explaining
from lagwise.workflow.questions.explain.explanation import Explanation
from lagwise.workflow.questions.explain.saving import explanation_fields, read_explanation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_COMPARED_ROWS = 200_000


def _refit(task: tuple[SequenceModel, Contents]) -> SequenceModel | None:
    """Fit a member on all rows. None if that is refused."""
    member, contents = task
    try:
        return clone(member).fit(Sequences._of(contents))
    except LagwiseError:
        return None


class AutoChain(SequenceModel):
    """Compare every family that applies, then mix their predictions with the weights that did best on
    held-out rows. What it says of the data comes from `explain`.

    The arguments are those of `compare`. Candidates that are hopeless on the first split skip the others, and
    by default there is one split from 50,000 rows times states on, if that is 5,000 rows or more.
    On more than 200,000 rows the comparison runs on a sample of that
    size. Only the members that earn a weight are then fitted on all rows.
    """

    _uses_covariates = True
    _tests_lookalikes = True
    _explained: Explanation | None = None
    _members: dict[str, SequenceModel]
    _weights: dict[str, float]
    _leader: str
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
        """The mixture of fitted `models` of the same data with the given weights, both by name."""
        fitted = isinstance(models, Mapping) and all(
            isinstance(one, SequenceModel) for one in models.values()
        )
        if not (fitted and models and isinstance(weights, Mapping) and set(weights) == set(models)):
            raise LagwiseError(
                f"Give a dict of fitted models, and a weight for each name; got {brief(weights)}."
            )
        n_params = sum(model.n_params_ + 1 for model in models.values()) - 1
        schema = max((model._schema for model in models.values()), key=lambda one: len(one.covariates))
        if not all(shares_coding(model, schema) for model in models.values()):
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
        generator = make_generator(self.random_state)
        # With a whole seed, the explanation is that of `explain` with the same seed.
        seed = self.random_state if isinstance(self.random_state, int) else int(generator.integers(2**31))
        with explaining(contents, self.n_jobs, self.max_lag, seed) as pending:
            self._stack(contents, generator)
            self._explained = pending()
        super()._fit_contents(contents)

    def _stack(self, contents: Contents, generator: np.random.Generator) -> None:
        sample = sample_of(contents, MOST_COMPARED_ROWS, generator)
        comparison, held_out = run_comparison(
            sample, self.models, self.splits, self.max_lag, self.initial, generator, self.n_jobs, race=True
        )
        names, members = list(held_out.probabilities), dict[str, Any]()
        while True:
            # Every family contains the yardsticks, so one that does not win would only dilute the stack.
            mixed = [name for name in names if name not in YARDSTICKS or name == comparison.best] or names
            shares = stacking_weights(
                np.array([held_out.probabilities[name] for name in mixed]), held_out.weights
            )
            weights = {name: float(share) for name, share in zip(mixed, shares, strict=True) if share}
            leader = (
                comparison.simplest if comparison.simplest in names else max(weights, key=weights.__getitem__)
            )
            wanted = [name for name in names if (name in weights or name == leader) and name not in members]
            jobs = {name: comparison.models[name] for name in reversed(wanted)}  # the slowest start first
            # A member's summary keeps its own notes.
            with (
                silenced(ConvergenceWarning),
                progress("Fitting the stack", len(jobs)) as advance,
            ):
                tasks = [(member, contents) for member in jobs.values()]
                members |= zip(jobs, task_map(_refit, tasks, self.n_jobs, advance), strict=True)
            if all(members[name] is not None for name in wanted):
                break
            names = [name for name in names if members.get(name, True) is not None]
            if not names:
                raise LagwiseError("No model could be fitted to all rows. Fit one family to see its reason.")
        self._weights = dict(sorted(weights.items(), key=lambda item: -item[1]))
        self._leader, self._members = leader, {name: members[name] for name in [*self._weights, leader]}
        self._comparison = replace(comparison, models={})

    def _fit(self, data: Coded) -> Fit:
        lags = self._members[self._leader].lags_
        rows = np.flatnonzero(data.fitting_rows(self.max_lag or max(lags, default=0), self.initial).mask)
        weights = data.weights_of(rows)
        n_params = sum(self._members[name].n_params_ + 1 for name in self._weights) - 1
        lags = lags if self._explained is None else self._explained.lags
        return Fit(float(weights @ self._log_probabilities(data, rows)), n_params, float(weights.sum()), lags)

    def _mixed(self, method: str, data: Coded, rows: IntArray) -> FloatArray:
        members = ((self._members[name], weight) for name, weight in self._weights.items())
        return np.sum(
            [weight * getattr(one, method)(view_for(one, data), rows) for one, weight in members], axis=0
        )

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._mixed("_predict", data, rows)

    def _observed_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._mixed("_observed_probabilities", data, rows)

    def _running_summaries(self, data: Coded, rows: IntArray) -> FloatArray | None:
        return joined_carried(self._mixed_members(), data, rows)

    def _predict_from_summaries(self, data: Coded, rows: IntArray, carried: FloatArray) -> FloatArray:
        laws = [
            member._predict(view, rows) if own is None else member._predict_from_summaries(view, rows, own)
            for member, view, own in split_carried(self._mixed_members(), data, carried)
        ]
        return np.tensordot(list(self._weights.values()), laws, 1)

    def _update_summaries(self, data: Coded, rows: IntArray, carried: FloatArray) -> FloatArray:
        return carry_members_on(self._mixed_members(), data, rows, carried)

    def _mixed_members(self) -> list[Member]:
        return [Member(self._members[name]) for name in self._weights]

    def _memory(self) -> int:
        return max(self._members[name]._memory() for name in self._weights)

    def _covariates_used(self) -> set[str]:
        return set().union(*(self._members[name]._covariates_used() for name in self._weights))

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
        mixture = f"That describes the {self._leader} model; predictions mix {joined(self._weights)}."
        described = [mixture] * (list(self._weights) != [self._leader])
        return Summary(
            "Stack of models",
            [*own.findings, *described, *ranking.findings],
            ranking.facts | {"Explained by": f"{self._leader}: {own.title}"},
            [weights, *ranking.sections, *explained],
            [note if note in self._result.notes else f"{self._leader}: {note}" for note in own.notes],
        )

    def summary(self) -> Summary:
        """The findings, the fit and what was left out: text, HTML in a notebook, and `.table`."""
        whole = super().summary()
        doubt = {
            name: f"{text} (no guide for a stack)" for name, text in whole.facts.items() if name == "AIC, BIC"
        }
        return replace(whole, facts=whole.facts | doubt)

    def plot(self) -> "Figure":
        """The picture of `explanation_`. `comparison_.plot()` shows the ranking."""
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
            {"name": name, "weight": self._weights.get(name, 0.0), "model": member._record()}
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
    rows: dict[str, dict[str, Any]] = {}
    for row in fields.children("rows"):
        figures = {figure: row.number(figure, -1, np.inf, nan=True) for figure in FIGURES}
        known = {np.isnan(figures[figure]) for figure in ("log_loss", "n_params")}
        row.require(len(known) == 1, "has a loss without a size, or a size without a loss")
        lags = row.array("lags", np.int64, (None,), 1, MAX_LAG).tolist()
        rows[row.text("name")] = figures | {"lags": lags, "note": row.text("note")}
    fields.require(
        any(row["difference"] == 0 and row["log_loss"] >= 0 for row in rows.values()), "has no best model"
    )
    return Comparison(ranked(rows), {}, fields.text("design"))
