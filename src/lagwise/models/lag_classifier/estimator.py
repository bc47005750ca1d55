"""Any classifier on lagged states and covariates."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import MAX_DEPTH
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError, listing
from lagwise.models.base.arguments import check_integer, make_generator
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.records import Fit
from lagwise.models.lag_classifier import design, fitting, sklearn_classifiers, summary
from lagwise.models.lag_classifier.boosting import Boosted, boosted_fields, fit_boosted, read_boosted
from lagwise.models.lag_classifier.design import STATE
from lagwise.models.lag_classifier.fitted import LagModel, given_logit, model_fields, read_model
from lagwise.models.lag_classifier.fitting import Frame
from lagwise.models.lag_classifier.scorers import Trees
from lagwise.models.shared.inputs import learning, running
from lagwise.numerics.parallel import worker_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_STATES = 100
_BOOSTED_LAGS, _BOOSTED_COVARIATE_LAGS = 10, 3


class _State(NamedTuple):
    model: LagModel | Boosted
    classifier: Any = None  # the fitted scikit-learn object, which is not saved unless it predicts


class LagClassifier(SequenceModel):
    """A classifier of the next state, on one indicator per state and lag and on lagged covariates.

    Parameters
    ----------
    max_lag
        The states 1 to `max_lag` steps back are used. By default up to 10, as the number of columns allows.
    classifier
        `"logit"`, `"forest"`, `"boosting"` or any scikit-learn classifier, which is cloned. Boosting reads
        the inputs of `AdditiveChain`: spell length, own shares, step and season too.
    covariate_lags
        How many of each covariate's newest usable values enter. By default `max_lag`, or 3 for boosting.
    initial
        `"condition"` leaves out rows whose past runs out, `"use"` fits them, and `"auto"` conditions where
        that costs few rows.
    random_state
        Seeds the forest, boosting, and any classifier whose own `random_state` is None.
    n_jobs
        Threads for the forest and boosting. None means every core.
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

    def _fit_boosting(self, data: Coded, seed: int) -> Fit:
        depth = check_integer(
            "max_lag", _BOOSTED_LAGS if self.max_lag is None else self.max_lag, 0, MAX_DEPTH
        )
        covariate_lags = _BOOSTED_COVARIATE_LAGS if self.covariate_lags is None else self.covariate_lags
        covariate_lags = check_integer("covariate_lags", covariate_lags, 1, MAX_DEPTH)
        learning.check_states(data, "Boosting")
        rows = learning.rows_to_fit(data, depth, self.initial)
        reader = learning.learn_reader(data, rows, range(1, depth + 1), covariate_lags)
        name, n_threads = self._schema.series[0].name, worker_count(self.n_jobs)
        model, loglik, classifier = fit_boosted(reader, data, rows, name, seed, n_threads)
        self._state, self._tests_lookalikes = _State(model, classifier), True
        n_params = len(model.scorer.values) if isinstance(model.scorer, Trees) else len(model.classes) - 1
        notes = [
            "Boosting has no true number of parameters, so its leaves are counted. Judge it on held-out rows.",
            "Boosting draws its stopping rows and columns at random. Renaming the states or reordering the "
            "sequences changes those draws, and moves its predictions as another random_state would.",
        ]
        return Fit(
            loglik,
            n_params,
            data.weights_of(rows).sum(),
            reader.lags,
            [*learning.covariate_notes(reader, data, rows), *notes],
        )

    def _fit(self, data: Coded) -> Fit:
        sklearn_classifiers.check_classifier("logit" if self.classifier is None else self.classifier)
        name, seed = self._classifier_name(), int(make_generator(self.random_state).integers(2**31))
        if name == "boosting":
            return self._fit_boosting(data, seed)
        if data.n_states[0] > MAX_STATES:
            raise LagwiseError(
                f"LagClassifier takes at most {MAX_STATES} states, but the data have {data.n_states[0]:,}. "
                "Use MarkovChain or ContextTree, or pool rare states with keep= (--keep)."
            )
        informative = learning.informative_covariates(data, learning.rows_to_fit(data, 0, "use"))
        kept = np.isin(np.arange(len(data.codings)), informative)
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
    def _model(self) -> LagModel | Boosted:
        self._check_fitted()
        return self._state.model

    def _memory(self) -> int:
        model = self._model
        if isinstance(model, Boosted):
            return model.reader.memory
        return max((term.shift for term in model.layout.terms), default=0)

    def _reads_seasons(self) -> bool:
        return isinstance(self._model, Boosted) and bool(self._model.reader.seasons)

    def _covariates_used(self) -> set[str]:
        model, codings = self._model, self._schema.covariates
        if isinstance(model, Boosted):
            return {codings[place].name for place in model.reader.covariates}
        return {codings[term.source].name for term in model.layout.terms if term.source != STATE}

    def _covariates_named(self) -> set[str]:
        model = self._model
        if isinstance(model, Boosted) or model.log_bayes_factors is None:
            return self._covariates_used()
        return {
            self._schema.covariates[term.source].name
            for term, factor in zip(model.layout.terms, model.log_bayes_factors, strict=True)
            if term.source != STATE and factor > fitting.STRONG_EVIDENCE
        }

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._predict_from_summaries(data, rows, self._running_summaries(data, rows))

    def _running_summaries(self, data: Coded, rows: IntArray) -> FloatArray | None:
        return running.summaries_at(data, rows) if isinstance(self._state.model, Boosted) else None

    def _predict_from_summaries(
        self, data: Coded, rows: IntArray, summaries: FloatArray | None
    ) -> FloatArray:
        model = self._state.model
        if isinstance(model, Boosted):
            return model.reader.read(data, rows, summaries).averaged(model.laws)
        return model.laws(design.term_values(model.layout.terms, data, rows))

    def _update_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        return running.updated(data, rows, summaries) if isinstance(self._state.model, Boosted) else summaries

    @property
    def classifier_(self) -> Any:
        """The fitted scikit-learn classifier. None for the built-in logit, and once it is saved as arrays."""
        self._check_fitted()
        return self._state.classifier

    def importance(self) -> pd.DataFrame:
        """For each lag and covariate, the rise in log loss when it is shuffled.

        The built-in logit adds the log Bayes factor for keeping it. Boosting is measured on its held-out rows.
        """
        return summary.importance_table(self._model, self._schema)

    def coefficients(self) -> pd.DataFrame:
        """What each term adds to the score of each next state (columns), in the covariates' own units."""
        return summary.coefficient_table(self._model, self._schema)

    def _describe(self) -> Summary:
        return summary.describe(self._model, self._schema)

    def plot(self) -> "Figure":
        """The importance of each lag and covariate; for given parameters, the range of its coefficients."""
        return summary.figure(self._model, self._schema)

    def _saved_arguments(self) -> dict[str, Any]:
        arguments = super()._saved_arguments()
        if not (self.classifier is None or isinstance(self.classifier, str)):
            arguments["classifier"] = " ".join(repr(self.classifier).split())
        return arguments

    def _parameters(self) -> dict[str, Any]:
        model = self._model
        return {"boosting": boosted_fields(model)} if isinstance(model, Boosted) else model_fields(model)

    def _restore(self, fields: Fields) -> None:
        boosted = fields.has("boosting")
        model = (
            read_boosted(fields.child("boosting"), self._schema)
            if boosted
            else read_model(fields, self._schema)
        )
        if isinstance(model.scorer, sklearn_classifiers.Borrowed):
            self._state = _State(model, model.scorer.classifier)
        else:
            self._state = _State(model, fields.live("classifier"))  # only pickles of format 2 have one
