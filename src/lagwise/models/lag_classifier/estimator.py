"""Any classifier on lagged states and covariates."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import MAX_DEPTH
from lagwise.display.summary import Section, Summary
from lagwise.display.words import joined
from lagwise.errors import LagwiseError, listing
from lagwise.models.base.arguments import check_integer, make_generator
from lagwise.models.base.documents import Live
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.records import Fit
from lagwise.models.lag_classifier import design, fitting, sklearn_classifiers
from lagwise.models.lag_classifier.design import STATE
from lagwise.models.lag_classifier.fitted import LagModel, given_logit, model_fields, read_model
from lagwise.models.lag_classifier.fitting import Frame
from lagwise.models.lag_classifier.scorers import Linear
from lagwise.models.shared.chains.tables import state_index
from lagwise.numerics.parallel import worker_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_STATES = 100
_STRONG_EVIDENCE = 3.0  # a log Bayes factor
_TITLES = {"logit": "Multinomial logit", "forest": "Random forest"}


class _State(NamedTuple):
    model: LagModel
    classifier: Any = None  # the fitted scikit-learn object, which only a pickle keeps


class LagClassifier(SequenceModel):
    """A classifier of the next state, on one indicator per state and lag and on lagged covariates.

    Parameters
    ----------
    max_lag
        The states 1 to `max_lag` steps back are used. By default up to 10, as the number of columns allows.
    classifier
        `"logit"`, `"forest"` or any scikit-learn classifier, which is cloned.
    covariate_lags
        How many of each covariate's newest usable values enter. By default, `max_lag`.
    initial
        `"condition"` leaves out rows whose past runs out, `"use"` fits them, and `"auto"` conditions where
        that costs few rows.
    random_state
        Seeds the forest, and any classifier whose own `random_state` is None.
    n_jobs
        Threads for the forest. None means every core.
    """

    _uses_covariates = True
    _state: _State

    def __init__(
        self,
        max_lag: int | None = None,
        classifier: Any = "logit",
        *,
        covariate_lags: int | None = None,
        initial: str = "auto",
        random_state: Any = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.max_lag = max_lag
        self.classifier = classifier
        self.covariate_lags = covariate_lags
        self.initial = initial
        self.random_state = random_state
        self.n_jobs = n_jobs

    @classmethod
    def from_parameters(
        cls,
        intercepts: Any,
        lag_effects: Any = (),
        states: Any = None,
        *,
        covariates: Any = None,
        known: Any = None,
    ) -> Self:
        """A multinomial logit: the law is the softmax of one score per next state.

        `lag_effects[j][a]` is added to the `intercepts` when state `a` occurred j + 1 steps back. `covariates`
        and `known` map names to (lags, states) slopes, newest usable value first.
        """
        schema, model = given_logit(intercepts, lag_effects, states, covariates, known)
        lags, free = model.layout.shifts(of_states=True), schema.n_states[0] - 1
        estimator = cls(len(lags))
        estimator._state = _State(model)
        n_params = free * (1 + free * len(lags) + len(model.layout.shifts(of_states=False)))
        return estimator._adopt(schema, n_params, lags)

    def _classifier_name(self) -> str:
        if self.classifier is None or isinstance(self.classifier, str):
            return self.classifier or "logit"
        return type(self.classifier).__name__

    def _frame(self, data: Coded, kept: BoolArray) -> Frame:
        n_lags = fitting.default_reach(data, kept) if self.max_lag is None else self.max_lag
        n_lags = check_integer("max_lag", n_lags, 0, MAX_DEPTH)
        covariate_lags = max(n_lags, 1) if self.covariate_lags is None else self.covariate_lags
        covariate_lags = check_integer("covariate_lags", covariate_lags, 1, MAX_DEPTH)
        return fitting.frame_of(data, n_lags, covariate_lags, kept, self.initial)

    def _fit(self, data: Coded) -> Fit:
        sklearn_classifiers.check_classifier("logit" if self.classifier is None else self.classifier)
        name, seed = self._classifier_name(), int(make_generator(self.random_state).integers(2**31))
        if data.n_states[0] > MAX_STATES:
            raise LagwiseError(
                f"LagClassifier takes at most {MAX_STATES} states, but the data have {data.n_states[0]:,}. "
                "Use MarkovChain or ContextTree, or merge rare states."
            )
        kept = design.informative_covariates(data, data.fitting_rows(0, "use").mask)
        frame = self._frame(data, kept)
        rows = np.flatnonzero(frame.mask)
        if name == "logit":
            fitted = fitting.fit_logit(data, frame)
        else:
            forest = (
                sklearn_classifiers.default_forest(len(rows), worker_count(self.n_jobs))
                if name == "forest"
                else None
            )
            fitted = fitting.fit_classifier(
                data, frame, self.classifier if forest is None else forest, name, seed
            )
        model = fitted.model._replace(importance=fitting.importance(fitted.model, data, frame.mask))
        self._state = _State(model, fitted.classifier)
        dropped = [coding.name for coding, keep in zip(data.codings, kept, strict=True) if not keep]
        notes = [f"Dropped, as the other covariates determine them: {listing(dropped)}."] * bool(dropped)
        notes += fitting.missing_note(data, frame) + fitted.notes
        lags = frame.layout.shifts(of_states=True)
        return Fit(fitted.loglik, fitted.n_params, data.weights_of(rows).sum(), lags, notes)

    @property
    def _model(self) -> LagModel:
        self._check_fitted()
        return self._state.model

    def _memory(self) -> int:
        return max((term.shift for term in self._model.layout.terms), default=0)

    def _covariates_used(self) -> set[str]:
        layout = self._model.layout
        return {layout.codings[term.source].name for term in layout.terms if term.source != STATE}

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._model.laws(design.term_values(self._model.layout.terms, data, rows))

    @property
    def classifier_(self) -> Any:
        """The fitted scikit-learn classifier. None for the built-in logit, and after loading."""
        self._check_fitted()
        return self._state.classifier

    def importance(self) -> pd.DataFrame:
        """For each lag and covariate, the rise in log loss on the fitted rows when it is shuffled.

        The built-in logit adds the log Bayes factor for keeping it.
        """
        model = self._model
        if model.importance is None:
            raise LagwiseError(
                "This model has given parameters, so no importance was measured. Fit it to data."
            )
        columns = {"loss_rise": model.importance, "log_bayes_factor": model.log_bayes_factors}
        names = pd.Index([model.layout.name(term, self._schema) for term in model.layout.terms], name="term")
        return pd.DataFrame({name: values for name, values in columns.items() if values is not None}, names)

    def coefficients(self) -> pd.DataFrame:
        """What each term adds to the score of each next state (columns), in the covariates' own units."""
        model = self._model
        if not isinstance(model.scorer, Linear):
            raise LagwiseError(f"{model.name} is not linear, so it has no coefficients. Use importance().")
        table, names = model.scorer.coefficients.copy(), ["intercept"]
        for term in model.layout.terms:
            name = model.layout.name(term, self._schema)
            if term.source == STATE:
                names += [
                    f"{name} = {label}" for label in (*self._labels, "(none)")[: len(model.layout.shares)]
                ]
                continue
            coding = model.layout.codings[term.source]
            if coding.levels is None:
                with np.errstate(over="ignore", invalid="ignore"):  # units may be too small for a float
                    table[0] -= table[len(names)] * (coding.center / coding.scale)
                    table[len(names)] /= coding.scale
            names += [name] if coding.levels is None else [f"{name} = {level}" for level in coding.levels]
        return pd.DataFrame(
            table, pd.Index(names, name="term"), state_index(self._labels).take(model.classes)
        )

    def _describe(self) -> Summary:
        model, findings, sections = self._model, [], []
        if model.importance is not None and len(model.importance):
            table = self.importance()
            caption = "loss_rise is the rise in log loss on the fitted rows when the term is shuffled."
            ranked = table.sort_values("loss_rise", ascending=False, kind="stable")
            if model.log_bayes_factors is None:
                findings.append(f"The classifier relies most on {joined(ranked.index[:3])}.")
            else:
                strong = ranked.index[ranked["log_bayes_factor"] > _STRONG_EVIDENCE]
                named = f"There is strong evidence for {joined(strong, 6)}."
                findings.append(named if len(strong) else "No lag or covariate has strong evidence.")
                caption += f" A log Bayes factor above {_STRONG_EVIDENCE:g} is strong evidence for the term."
            sections.append(Section("Importance", table, caption))
        if isinstance(model.scorer, Linear):
            caption = "Each column scores one next state. Differences within a line matter, not its level."
            sections.append(
                Section("Coefficients", self.coefficients(), caption * (model.scorer.link == "softmax"))
            )
        return Summary(f"{_TITLES.get(model.name, model.name)} on lags", findings, {}, sections)

    def plot(self) -> "Figure":
        """The importance of each lag and covariate; for given parameters, the range of its coefficients."""
        from lagwise.display.figures.lag_importance import draw_importance

        model = self._model
        names = [model.layout.name(term, self._schema) for term in model.layout.terms]
        of_states = np.array([term.source == STATE for term in model.layout.terms], dtype=bool)
        if model.importance is not None or not isinstance(model.scorer, Linear):
            rises = np.zeros(len(names)) if model.importance is None else model.importance
            return draw_importance(names, rises, of_states, "Rise in log loss when shuffled")
        ranges = np.maximum.reduceat(np.ptp(model.scorer.coefficients[1:], axis=1), model.layout.edges()[:-1])
        return draw_importance(names, ranges, of_states, "Largest effect on the log-odds")

    def _saved_arguments(self) -> dict[str, Any]:
        arguments = super()._saved_arguments()
        if not (self.classifier is None or isinstance(self.classifier, str)):
            arguments["classifier"] = " ".join(repr(self.classifier).split())
        return arguments

    def _parameters(self) -> dict[str, Any]:
        return model_fields(self._model) | {"classifier": Live(self._state.classifier)}

    def _restore(self, fields: Fields) -> None:
        self._state = _State(read_model(fields, self._schema), fields.live("classifier"))
