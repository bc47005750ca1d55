"""`LagClassifier`: a multinomial logit, a forest, boosting or any scikit-learn classifier of the next state.

Boosting reads the inputs of the additive chain, and is fitted in `boosting`. The others read the plain lags of
`design`, and are fitted in `fitting`. Only boosting has running summaries. `learning` is shared with the additive
chain, and builds the `reader` that computes boosting's inputs. A `layout` lists the terms of the others.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import MAX_DEPTH
from lagwise.display.summary import Summary
from lagwise.models.base.arguments import check_integer, make_generator
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.records import Fit
from lagwise.models.lag_classifier import design, fitting, sklearn_classifiers, summary
from lagwise.models.lag_classifier.boosting import BoostedModel, boosted_record, fit_boosted, read_boosted
from lagwise.models.lag_classifier.fitted import LagModel, model_record, read_model
from lagwise.models.lag_classifier.given import given_logit
from lagwise.models.lag_classifier.scorers import TreeScorer
from lagwise.models.shared.inputs import learning, running
from lagwise.numerics.parallel import worker_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_STATES = 100  # one lag then has 10,000 coefficients
_BOOSTED_COVARIATE_LAGS = 3  # as in the additive chain
_BOOSTING_NOTES = (
    "Boosting has no true number of parameters, so its leaves are counted. Judge it on held-out rows.",
    "Boosting draws its stopping rows and columns at random. Renaming the states or reordering the sequences "
    "changes those draws, and moves its predictions as another random_state would.",
)


class FittedClassifier(NamedTuple):
    """What a fitted `LagClassifier` holds."""

    model: LagModel | BoostedModel
    classifier: Any = None  # scikit-learn's fitted object, which is not saved unless it predicts


class LagClassifier(SequenceModel):
    """A classifier of the next state, on one indicator per state and lag and on lagged covariates.

    Parameters
    ----------
    max_lag
        The states 1 to `max_lag` steps back are used. By default up to 10, as the number of columns allows.
    classifier
        `"logit"`, `"forest"`, `"boosting"` or any scikit-learn classifier, which is cloned. Boosting reads
        the inputs of `AdditiveChain`: spell length, own shares, step, season and elapsed time too.
    covariate_lags
        How many of each covariate's newest usable values enter. By default `max_lag`, or 3 for boosting.
    initial
        `"condition"` leaves out rows whose past runs out, `"use"` fits them, and `"auto"` conditions where
        that costs few rows.
    random_state
        Seeds the forest, boosting, and any classifier whose own `random_state` is None.
    n_jobs
        Threads for the forest and boosting. None means every core.

    Examples
    --------
    >>> import lagwise as lw
    >>> model = lw.LagClassifier(max_lag=2).fit("aabb" * 30)
    >>> model.importance()["loss_rise"].idxmax()
    'state[t-2]'
    """

    _uses_covariates = True
    _state: FittedClassifier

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
        """Make a multinomial logit, whose probabilities are the softmax of one score per next state.

        Parameters
        ----------
        intercepts
            The score of each next state, before anything is added.
        lag_effects
            `lag_effects[j][a]` is added to the scores when state `a` occurred j + 1 steps back.
        states
            The labels. By default 0, 1 and so on.
        covariates, known
            Dicts from the names of lagged and of known covariates to (lags, states) slopes, with the newest
            usable value first.

        Returns
        -------
        LagClassifier
            A model that can be used as if it were fitted.
        """
        schema, model = given_logit(intercepts, lag_effects, states, covariates, known)
        lags, n_free = model.layout.lags, schema.n_states[0] - 1
        estimator = cls(len(lags))
        estimator._state = FittedClassifier(model)
        n_params = n_free * (1 + n_free * len(lags) + len(model.layout.covariate_terms))
        return estimator._adopt(schema, n_params, lags)

    # Fitting.

    def _fit(self, data: Coded) -> Fit:
        classifier = "logit" if self.classifier is None else self.classifier
        sklearn_classifiers.check_classifier(classifier)
        name = classifier if isinstance(classifier, str) else type(classifier).__name__
        seed = int(make_generator(self.random_state).integers(2**31))
        return self._fit_boosting(data, seed) if name == "boosting" else self._fit_on_lags(data, name, seed)

    def _checked(self, argument: str, default: int, least: int) -> int:
        """Return a number of lags as the user gave it, or else its `default`."""
        given = getattr(self, argument)
        return check_integer(argument, default if given is None else given, least, MAX_DEPTH)

    def _fit_boosting(self, data: Coded, seed: int) -> Fit:
        n_lags = self._checked("max_lag", fitting.MOST_DEFAULT_LAGS, least=0)
        covariate_lags = self._checked("covariate_lags", _BOOSTED_COVARIATE_LAGS, least=1)
        learning.check_states(data, "Boosting")
        rows = learning.rows_to_fit(data, n_lags, self.initial)
        reader = learning.learn_reader(data, rows, range(1, n_lags + 1), covariate_lags)
        state_name, n_threads = self._schema.series[0].name, worker_count(self.n_jobs)
        model, loglik, classifier = fit_boosted(reader, data, rows, state_name, seed, n_threads)
        self._state, self._tests_lookalikes = FittedClassifier(model, classifier), True
        n_params = len(model.classes) - 1
        if isinstance(model.scorer, TreeScorer):
            n_params = len(model.scorer.values)  # its leaves
        notes = [*learning.covariate_notes(reader, data, rows), *_BOOSTING_NOTES]
        return Fit(loglik, n_params, data.weights_of(rows).sum(), reader.lags, notes)

    def _fit_on_lags(self, data: Coded, name: str, seed: int) -> Fit:
        learning.check_states(data, "LagClassifier", MAX_STATES)
        covariates = learning.informative_covariates(data, learning.rows_to_fit(data, 0, "use"))
        n_lags = self._checked("max_lag", fitting.default_lags(data, covariates), least=0)
        covariate_lags = self._checked("covariate_lags", max(n_lags, 1), least=1)
        layout, mask = fitting.layout_and_rows(data, n_lags, covariate_lags, covariates, self.initial)
        rows = np.flatnonzero(mask)
        if name == "logit":
            fit = fitting.fit_logit(data, layout, mask)
        elif name == "forest":
            forest = sklearn_classifiers.default_forest(len(rows), worker_count(self.n_jobs))
            fit = fitting.fit_classifier(data, layout, mask, forest, name, seed)
        else:
            fit = fitting.fit_classifier(data, layout, mask, self.classifier, name, seed)
        model = fit.model._replace(importance=fitting.importance(fit.model, data, rows))
        self._state = FittedClassifier(model, fit.classifier)
        notes = [
            *learning.dropped_notes(data, covariates),
            *fitting.missing_notes(data, layout, rows),
            *fit.notes,
        ]
        return Fit(fit.loglik, fit.n_params, data.weights_of(rows).sum(), layout.lags, notes)

    # Predicting.

    @property
    def _model(self) -> LagModel | BoostedModel:
        self._check_fitted()
        return self._state.model

    def _memory(self) -> int:
        model = self._model
        if isinstance(model, BoostedModel):
            return model.reader.memory
        return max((term.shift for term in model.layout.terms), default=0)

    def _reads_seasons(self) -> bool:
        return isinstance(self._model, BoostedModel) and bool(self._model.reader.seasons)

    def _covariates_used(self) -> set[str]:
        model, codings = self._model, self._schema.covariates
        if isinstance(model, BoostedModel):
            return {codings[place].name for place in model.reader.covariates}
        return {codings[term.source].name for term in model.layout.covariate_terms}

    def _covariates_named(self) -> set[str]:
        model = self._model
        if isinstance(model, BoostedModel) or model.log_bayes_factors is None:
            return self._covariates_used()
        return {
            self._schema.covariates[term.source].name
            for term, factor in zip(model.layout.terms, model.log_bayes_factors, strict=True)
            if term.source != design.STATE and factor > fitting.STRONG_EVIDENCE
        }

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        return self._predict_from_summaries(data, rows, self._running_summaries(data, rows))

    def _running_summaries(self, data: Coded, rows: IntArray) -> FloatArray | None:
        return running.summaries_at(data, rows) if isinstance(self._state.model, BoostedModel) else None

    def _predict_from_summaries(
        self, data: Coded, rows: IntArray, summaries: FloatArray | None
    ) -> FloatArray:
        model = self._state.model
        if isinstance(model, BoostedModel):
            return model.reader.read(data, rows, summaries).averaged(model.probabilities)
        return model.probabilities(design.term_values(model.layout.terms, data, rows))

    def _update_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        return (
            running.updated(data, rows, summaries)
            if isinstance(self._state.model, BoostedModel)
            else summaries
        )

    # Results.

    @property
    def classifier_(self) -> Any:
        """The fitted scikit-learn classifier. None for the built-in logit, and once it is saved as arrays."""
        self._check_fitted()
        return self._state.classifier

    def importance(self) -> pd.DataFrame:
        """Say how much the model relies on each lag and covariate.

        Returns
        -------
        DataFrame
            By term, `loss_rise`: the rise in log loss when it is shuffled. For boosting that is measured on
            held-out rows. The built-in logit adds the `log_bayes_factor` for keeping the term.
        """
        return summary.importance_table(self._model, self._schema)

    def coefficients(self) -> pd.DataFrame:
        """Give the coefficients of a linear classifier.

        Returns
        -------
        DataFrame
            What each term (rows) adds to the score of each next state (columns), in the covariates' own units.
        """
        return summary.coefficient_table(self._model, self._schema)

    def plot(self) -> "Figure":
        """Draw the importance of each lag and covariate, or for given parameters the range of its coefficients.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return summary.figure(self._model, self._schema)

    def _describe(self) -> Summary:
        return summary.describe(self._model, self._schema)

    # Saving.

    def _saved_arguments(self) -> dict[str, Any]:
        arguments = super()._saved_arguments()
        if not (self.classifier is None or isinstance(self.classifier, str)):
            arguments["classifier"] = " ".join(repr(self.classifier).split())
        return arguments

    def _parameters(self) -> dict[str, Any]:
        model = self._model
        return {"boosting": boosted_record(model)} if isinstance(model, BoostedModel) else model_record(model)

    def _restore(self, fields: Fields) -> None:
        model: LagModel | BoostedModel
        if fields.has("boosting"):
            model = read_boosted(fields.child("boosting"), self._schema)
        else:
            model = read_model(fields, self._schema)
        if isinstance(model.scorer, sklearn_classifiers.SklearnScorer):
            self._state = FittedClassifier(model, model.scorer.classifier)
        else:
            # Only pickles of format 2 hold scikit-learn's object beside its plain copy.
            self._state = FittedClassifier(model, fields.live("classifier"))
        sklearn_classifiers.add_new_arguments([self.classifier, self._state.classifier])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        sklearn_classifiers.add_new_arguments(self.classifier)
