"""The model protocol: all that code outside a family may ask of a fitted estimator.

`fitted_model(estimator)` gives a `FittedModel`. The estimators' own public methods, the forecasts of `paths`, and
everything in `workflow` and `cli` are built on it, so they serve every family alike. It is internal: users see
labels and the estimators' public methods only.

Data take two forms here. `Contents` are the user's labels and covariates, laid on one timeline. `Coded` data are the
same in the model's integer codes, and `rows` are positions on that timeline. An array of probabilities has a row for
each of `rows` and a column per state, with several series side by side.

A family's hooks (`layers/hooks.py`) give the probabilities of transitions. `FittedModel` lays two things over them:
the model of a panel's first states, and the rules, which are absorbing states and forbidden transitions. A state
that was only detected to be absorbing might be left in new data. So predictions give its exits a tiny probability,
the **leak**, which keeps the log loss finite. Simulated paths have no leak.
"""

from collections.abc import Iterator, Set
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone

from lagwise.arrays import BoolArray, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import label_array
from lagwise.data.coding.schema import Schema
from lagwise.data.tables.contents import Contents
from lagwise.data.time.cadence import Cadence, history_cadence
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.batches import at_observed, in_batches, joint_logs
from lagwise.models.base.fields import Fields
from lagwise.models.base.fillings import Fillings
from lagwise.models.base.inputs import contents_of
from lagwise.models.base.layers.hooks import Endings, Forecast
from lagwise.models.base.layers.saving import Saving
from lagwise.models.base.paths.forgetting import TreeShape
from lagwise.models.base.records import Fit
from lagwise.models.base.rules.learning import check_rules
from lagwise.models.base.rules.transitions import LEAK, NO_RULES, Rules

AnyEstimator = Saving
"""The type of every estimator, as far as this file needs it: the base class up to the layer that saves. The layers
above that one are built on this file."""

Estimator = TypeVar("Estimator", bound=AnyEstimator)


@dataclass(frozen=True)
class FittedModel:
    """A fitted estimator, seen through the protocol. It holds nothing of its own, so it is free to make."""

    _model: AnyEstimator

    # What the model is.

    @property
    def estimator(self) -> Any:
        """The estimator itself, for its public methods."""
        return self._model

    @property
    def schema(self) -> Schema:
        """Its states and covariates, and how the training data were read."""
        return self._model._schema

    @property
    def rules(self) -> Rules:
        """Its absorbing states and forbidden transitions. False if there are none."""
        return self._model._rules

    @property
    def result(self) -> Fit:
        """The log-likelihood, the number of parameters, the lags and the notes of its fit."""
        return self._model._result

    @property
    def memory(self) -> int:
        """The furthest step back that it reads, apart from any running summary."""
        return self._model._memory()

    @property
    def summary_width(self) -> int | None:
        """The length of its running summary of the whole past. None if it reads only `memory` rows."""
        return self._model._summary_width

    @property
    def covariates_used(self) -> set[str]:
        """The names of the covariates that its transitions need."""
        return self._model._covariates_used()

    @property
    def first_state_covariates(self) -> set[str]:
        """The names of the static covariates that its first states use where they are given."""
        return {name for logit in self._model._first_state_logits for name in logit.covariates}

    @property
    def learnt_first_states(self) -> bool:
        """Whether it was fitted on a panel, and so can give `first_row_probabilities`."""
        return self._model._first_states is not None

    @property
    def has_first_state_model(self) -> bool:
        """Whether first rows are predicted from the first states of a panel, and not by the family."""
        return self._model._first_states is not None and not self._model._predicts_first_rows

    @property
    def sums_over_holes(self) -> bool:
        """Whether its prediction after holes is the exact mean over the missing states, the rules aside."""
        return self._model._sums_over_holes

    @property
    def links_series(self) -> bool:
        """Whether it has several series that depend on each other within a row, even given the past."""
        return self._model._links_series and len(self.schema.series) > 1

    # From the user's data to codes, and back.

    def read(self, data: Any, covariates: Any = None, *, finished: bool = False) -> Contents:
        """Read data as the training data were read. End states are appended only to `finished` sequences."""
        multivariate = self._model._multivariate
        return contents_of(data, covariates, multivariate=multivariate, schema=self.schema, finished=finished)

    def code(self, contents: Contents, optional: Set[str] = frozenset()) -> Coded:
        """Code data as the training data were coded, and check them against the rules.

        Every covariate that the model uses must be there, but for those named in `optional`.
        """
        coded = self.schema.encode(contents, self.covariates_used - optional)
        check_rules(self.rules, self.schema, coded, contents)
        return coded

    def encode(self, data: Any, covariates: Any = None) -> tuple[Coded, IntArray]:
        """Read and code data. Also return the row of the timeline at which each of the user's rows falls."""
        contents = self.read(data, covariates)
        coded, positions = self.code(contents), contents.timeline.positions
        return coded, np.arange(coded.n_rows) if positions is None else positions

    def cadence(self, history: Coded | None) -> Cadence | None:
        """Return the step at which times go on after `history`, or else that of the fit. None if there are no times."""
        if history is None:
            return self._model._cadence
        return history_cadence(history.clock, history.offsets, self._model._cadence)

    def split(self, probabilities: FloatArray) -> list[FloatArray]:
        """Split the last axis of an array into the states of each series."""
        return self._model._split(probabilities)

    def by_series(self, results: list[Any]) -> Any:
        """Shape one result per series as users get it: a dict by name from a multivariate model, else the only one."""
        return self._model._by_series(results)

    def decode(self, codes: Any) -> Any:
        """Turn (series, ...) codes into labels, shaped by `by_series`."""
        pairs = zip(self.schema.series, codes, strict=True)
        return self.by_series([label_array(alphabet.labels)[series] for alphabet, series in pairs])

    # The predictions that users get.

    def probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        """Predict each row from its past, under the rules and with the leak."""
        return self.overlaid(self._model._predict(data, rows), data, rows, leak=LEAK)

    def batches(self, data: Coded, rows: IntArray) -> Iterator[tuple[IntArray, FloatArray]]:
        """Yield the rows in batches of bounded memory, each with its `probabilities`."""
        return ((batch, self.probabilities(data, batch)) for batch in in_batches(data, rows))

    def log_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return the log of the probability of each row's observed states together; NaN where it has none."""
        observed = self._model._observed_probabilities(data, rows)
        # Whole distributions are computed only for first rows, and for rows whose last state is under a rule.
        if self.has_first_state_model and (firsts := data.steps_before(rows) == 0).any():
            observed[:, firsts] = at_observed(self.first_row_probabilities, data, rows[firsts])
        if self.rules and (bound := self.rules.binds(data, rows)).any():
            observed[:, bound] = at_observed(self.probabilities, data, rows[bound])
        return joint_logs(observed, data, rows)

    def first_row_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        """Predict rows that start their sequences, if the model `learnt_first_states`."""
        assert self._model._first_states is not None
        probabilities = np.tile(self._model._first_states, (len(rows), 1))
        for logit in self._model._first_state_logits:  # each tilts one series by the static covariates
            logit.adjust(probabilities, data, rows)
        return probabilities

    def overlaid(
        self, probabilities: FloatArray, data: Coded, rows: IntArray, leak: float = 0.0
    ) -> FloatArray:
        """Lay the first states and the rules over a family's own `probabilities` of `rows`, with this `leak`."""
        if not self.has_first_state_model and not self.rules:
            return probabilities
        probabilities = np.array(probabilities)
        if self.has_first_state_model and (firsts := data.steps_before(rows) == 0).any():
            probabilities[firsts] = self.first_row_probabilities(data, rows[firsts])
        self.rules.restrict(probabilities, data, rows, leak)
        return probabilities

    # Stepping along paths, for forecasts, simulation and imputation. `data` may then hold only `memory` rows of
    # each past, if its running summary is given.

    def path_probabilities(
        self, data: Coded, rows: IntArray, summaries: FloatArray | None = None
    ) -> FloatArray:
        """Predict as `probabilities` does, but with no leak, so that a path never breaks a rule."""
        return self.overlaid(self.family_probabilities(data, rows, summaries), data, rows)

    def path_probabilities_in_turn(
        self, data: Coded, rows: IntArray, summaries: FloatArray | None
    ) -> FloatArray:
        """As `path_probabilities`, but each series also given the earlier series of its row, if `links_series`."""
        return self.overlaid(self._model._predict_in_turn(data, rows, summaries), data, rows)

    def running_summaries(self, data: Coded, rows: IntArray) -> FloatArray | None:
        """Return the (rows, `summary_width`) summary of all before each row, or None if the model has none."""
        return self._model._running_summaries(data, rows)

    def update_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        """Return the summaries for the rows after `rows`, once `data` holds the state or the hole at each."""
        return self._model._update_summaries(data, rows, summaries)

    def forecast_by_formula(
        self, data: Coded, steps: int, n_paths: int, generator: np.random.Generator
    ) -> Forecast:
        """Forecast the last `steps` rows of one sequence, ignoring the rules, or raise `NoFormulaError`."""
        return self._model._forecast(data, steps, n_paths, generator)

    def fillings(self, data: Coded) -> Fillings | None:
        """Return all ways to fill the holes of `data`, for `impute`, if the family can lay them out itself."""
        return self._model._fillings(data)

    def tree_shape(self) -> TreeShape | None:
        """Return the context tree that the model walks, if it reads nothing else."""
        return self._model._tree_shape()

    def starting_past(self, generator: np.random.Generator) -> CodeArray:
        """Draw the (series, steps) states that precede a simulation without a history. There may be none."""
        return self._model._starting_past(generator)

    # For a model that holds this one, and lays its own first states and rules over it.

    def family_probabilities(
        self, data: Coded, rows: IntArray, summaries: FloatArray | None = None
    ) -> FloatArray:
        """Return the family's own probabilities of `rows`, without first states and rules."""
        if summaries is None:
            return self._model._predict(data, rows)
        return self._model._predict_from_summaries(data, rows, summaries)

    def family_observed(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return (series, rows): the `family_probabilities` of the states that occurred."""
        return self._model._observed_probabilities(data, rows)

    def family_summary(self) -> Summary:
        """Return the family's own part of `summary()`."""
        return self._model._describe()

    def record(self) -> dict[str, Any]:
        """Return the saved form of the model, which `from_record` reads."""
        return self._model._record()

    # In continuous time.

    @property
    def time_unit(self) -> str | None:
        """The unit of time of a model in continuous time, such as "day". None for a model that counts steps."""
        return self._model._time_unit()

    def endings(self, history: Contents | None, ends: BoolArray, times: Any, future: Any) -> Endings:
        """Say how and when each sequence will reach one of the states flagged in `ends`."""
        return self._model._endings(history, ends, times, future)

    def markov_tests(self, data: Coded) -> Any:
        """Return the table of tests of whether the previous state, and the time already spent, bear on the rates."""
        return self._model._markov_tests(self.rules.masked(data))

    @property
    def has_exact_times(self) -> bool:
        """Whether it takes some rows as the exact times of changes, such as deaths, and not as planned visits."""
        return bool(self._model._given_timing())

    def given_timing(self) -> "FittedModel":
        """Return the model that predicts each row given also whether it is the exact time of a change."""
        return self._with_attributes(self._model._given_timing(), None)

    def occupancy_by_formula(
        self, history: Contents | None, times: Any, future: Any
    ) -> tuple[Any, FloatArray, FloatArray]:
        """For a family in continuous time, return the index of `times` and two (times, states) arrays.

        They hold the probability of each state, and the time spent in it so far. Any other family raises
        `NoFormulaError`.
        """
        return self._model._occupancy(history, times, future)

    # Other versions of the same model.

    def _with_attributes(self, replaced: dict[str, Any], first_counts: FloatArray | None) -> "FittedModel":
        """Return a copy with some attributes `replaced`, whose first states are in proportion to `first_counts`."""
        estimator: Any = object.__new__(type(self._model))
        vars(estimator).update(vars(self._model) | replaced)
        if first_counts is not None and all(own.any() for own in self.split(first_counts)):
            estimator._first_states = np.concatenate([own / own.sum() for own in self.split(first_counts)])
        return FittedModel(estimator)

    def without_smoothing(self) -> "FittedModel":
        """Return the model whose transitions are the table that this one prints, with first states as counted."""
        replaced = self._model._without_smoothing()
        return self._with_attributes(replaced, self._model._first_state_counts) if replaced else self

    def drawn(self, n: int, generator: np.random.Generator) -> Iterator["FittedModel"] | None:
        """Yield `n` versions whose parameters vary as the estimates would. None if the family has no covariance.

        The first states are drawn too, from a Dirichlet distribution with as many sequences as the fit had.
        """
        draws, counts = self._model._drawn_parameters(n, generator), self._model._first_state_counts
        if draws is None:
            return None
        if counts is None or self._model._first_states is None:
            return (self._with_attributes(draw, None) for draw in draws)
        # `counts` has the first states of all series side by side, so it counts each sequence once for each series.
        shapes = self._model._first_states * counts.sum() / len(self.schema.series)
        # Gamma variables, divided by their sum, have a Dirichlet distribution.
        return (self._with_attributes(draw, generator.gamma(shapes)) for draw in draws)


def fitted_model(estimator: Any) -> FittedModel:
    """Return the protocol of a user's estimator, or say why it has none."""
    if not isinstance(estimator, AnyEstimator):
        raise LagwiseError(f"The first argument must be a lagwise estimator; got {brief(estimator)}.")
    estimator._check_fitted()
    return FittedModel(estimator)


def fit_coded(template: AnyEstimator, data: Coded, schema: Schema, rules: Rules = NO_RULES) -> FittedModel:
    """Fit a copy of `template` to data that are already coded by `schema`, with their weights, under `rules`."""
    estimator = clone(template)
    estimator._schema, estimator._rules = schema, rules
    estimator._fit_coded(data)
    return FittedModel(estimator)


def from_record(family: type[Estimator], fields: Fields) -> Estimator:
    """Make an estimator of the class `family` from its saved record, checking every field."""
    return family._from_record(fields)


def takes_covariates(estimator: AnyEstimator) -> bool:
    """Say whether the transitions of an estimator, fitted or not, can depend on covariates."""
    return estimator._uses_covariates


def takes_several_series(estimator: AnyEstimator) -> bool:
    """Say whether an estimator, fitted or not, models several series together."""
    return estimator._multivariate
