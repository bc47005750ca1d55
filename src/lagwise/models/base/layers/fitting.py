"""Fitting, and the results that every fit has."""

import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn import exceptions

from lagwise.arrays import HOLE, FloatArray, offsets_of
from lagwise.data.coding.coded import INITIAL_RULES, Coded
from lagwise.data.coding.labels import Label
from lagwise.data.coding.schema import Schema
from lagwise.data.partitions.scan import Scan
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.endings import stop_notes
from lagwise.data.tables.lists_and_arrays import refuse_lengths
from lagwise.data.time.cadence import cadence_of
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError, listing
from lagwise.models.base.arguments import (
    check_choice,
    check_n_jobs,
    check_no_target,
)
from lagwise.models.base.inputs import contents_of
from lagwise.models.base.layers.hooks import Hooks
from lagwise.models.base.lookalikes import lookalike_notes
from lagwise.models.base.overview import with_overview
from lagwise.models.base.records import Fit
from lagwise.models.base.rules import figures_of_fit, first_states, learning
from lagwise.models.base.twins import twin_notes


class NotFittedError(LagwiseError, exceptions.NotFittedError):
    """A result was asked of an estimator before `fit`."""


def _whole(value: float) -> Any:
    return int(value) if float(value).is_integer() else float(value)


def _weight_with_a_state(data: Coded) -> float:
    holes = data.holes()
    blank = holes[(data.codes[:, holes] == HOLE).all(axis=0)]
    total = data.weights_of(np.arange(data.n_rows)).sum() if data.is_weighted else data.n_rows
    return float(total - data.weights_of(blank).sum())


class Fitting(Hooks):
    def fit(self, data: Any, y: Any = None, *, covariates: Any = None) -> Self:
        """Fit to a `Sequences`, to anything that its constructor takes, or to the result of `scan`.

        `y` is there for scikit-learn, which passes None. The states are in `data`.
        """
        refuse_lengths(data, y)
        check_no_target(y)
        check_choice("initial", getattr(self, "initial", "auto"), INITIAL_RULES)
        check_n_jobs(getattr(self, "n_jobs", None))
        # Work on a copy, so that a fit that fails leaves this estimator as it was.
        fresh = type(self)(**self.get_params(deep=False))
        fresh._first_states = fresh._cadence = None  # so that none stays from an earlier fit
        if isinstance(data, Scan) and covariates is None:
            fresh._fit_scan(data)
        else:
            contents = contents_of(data, covariates, multivariate=type(self)._multivariate is True)
            if len(contents.series) > 1 and not fresh._multivariate:
                raise LagwiseError(
                    f"{type(self).__name__} models one series, but the data have "
                    f"{listing(one.name for one in contents.series)}. Name the state with "
                    "Sequences.from_frame(frame, state=..., covariates=...), or use MultivariateMarkovChain "
                    "(--model multivariate)."
                )
            if not all(series.labels for series in contents.series):
                raise LagwiseError("No row has a state to fit: all are missing. Check the state column.")
            fresh._fit_contents(contents)
        for name in [name for name in vars(self) if name[0] == "_" and hasattr(type(self), name)]:
            delattr(self, name)  # an earlier fit's, which would hide the class's default
        self.__dict__.update(vars(fresh))
        return self

    def _fit_scan(self, scan: Scan) -> None:
        parts = scan._open(max(self._window(), default=0), self._uses_covariates)
        self._schema, totals = parts.schema, parts.totals
        self._rules = learning.learn_partition_rules(parts)
        if self._rules.can_end:
            parts = learning.MaskedPartitions(**vars(parts), rules=self._rules)
        if totals.n_sequences > 1:
            self._learn_first_states(parts.reduce(first_states.count_starts, operator.add))
        result = self._fit_partitions(parts)
        notes = [*parts.notes, *learning.notes_on_rules(self._rules, self._schema)]
        self._keep(result, notes, totals.n_holes, totals.weight, totals.n_sequences)

    def _learn_first_states(self, counts: FloatArray) -> None:
        """Keep the first states of a panel, as counted and as smoothed, from the result of `count_starts`."""
        self._first_state_counts = counts[0]
        self._first_states = first_states.first_state_probabilities(
            counts, self._schema.n_states, self._rules
        )

    def _own_schema(self, schema: Schema) -> Schema:
        """Return the schema to fit with, for a family whose arguments say how labels or times are to be taken."""
        return schema

    def _fit_contents(self, contents: Contents) -> None:
        contents = contents.at_effective_size()
        for_first_states = () if self._uses_covariates else first_states.covariates_of_first_states(contents)
        schema, notes = Schema.learn(contents, self._uses_covariates, for_first_states)
        self._schema = self._own_schema(schema)
        if contents.has_sampling_weights:
            notes.append(
                "The weights are taken as sampling weights, so rows count at their effective number."
            )
        elif contents.weights is not None and contents.weight_kind is None:
            notes.append("Whole weights count copies. For survey weights, pass weight_kind='sampling'.")
        coded = self._schema.encode(contents)
        self._rules = learning.learn_rules(self._schema, coded, contents)
        notes += stop_notes(contents, [self._labels[state] for state in self._rules.absorbing])
        self._fit_coded(coded, [*contents.notes, *notes])
        live, named, result = self._rules.masked(coded), self._covariates_named(), self._result
        caveats = twin_notes(self._observed_probabilities, live, named, result.n_params)
        if not self._tests_lookalikes:
            caveats += lookalike_notes(self._predict, live, result.lags, named, result.n_params)
        self._result = replace(result, notes=[*result.notes, *caveats])

    def _fit_coded(self, coded: Coded, earlier_notes: Sequence[str] = ()) -> None:
        """Fit to data in the coding of `self._schema`, under `self._rules`."""
        live, self._cadence = self._rules.masked(coded), cadence_of(coded.clock, coded.offsets)
        if first_states.has_several_starts(coded):
            self._learn_first_states(first_states.count_starts(live))
            self._first_state_logits = first_states.fit_logits(live)
        result = self._fit(live)
        n_rows = _weight_with_a_state(coded)
        n_ended = 0 if live is coded else n_rows - _weight_with_a_state(live)
        notes = [*earlier_notes, *learning.notes_on_rules(self._rules, self._schema, n_ended)]
        notes += first_states.notes_on_logits(self._first_state_logits, self._schema)
        n_holes = np.count_nonzero(coded.codes[:, coded.holes()] == HOLE)
        self._keep(result, notes, int(n_holes), n_rows, len(coded.offsets) - 1)
        if any(one.forbidden for one in self._rules.series):
            loglik = figures_of_fit.ruled_loglik(self._rules, result, live, self._predict)
            self._result = replace(self._result, loglik=loglik)

    def _keep(self, result: Fit, notes: Sequence[str], n_holes: int, n_rows: float, n_sequences: int) -> None:
        n_series = len(self._schema.series)
        holes = (
            f"Holes (steps with no state): {n_holes:,}{f', over all {n_series} series' * (n_series > 1)}. "
            "Each keeps its place in time, so the steps on either side are not taken as consecutive."
        )
        self._result = replace(
            result,
            lags=[int(lag) for lag in result.lags],
            notes=[*notes, *[holes] * bool(n_holes), *result.notes],
            n_rows=float(n_rows),
            n_sequences=n_sequences,
        )
        if self._rules and n_series == 1 and not self._covariates_used() and self._summary_width is None:
            contexts = getattr(self, "contexts_", None)
            n_params = figures_of_fit.free_parameters(self._rules.series[0], result, contexts, self._labels)
            self._result = replace(self._result, n_params=n_params)

    @cached_property
    def _summary_width(self) -> int | None:
        """Of the fitted model's running state. None if it keeps none, and so reads a bounded past."""
        schema = self._schema
        codes, unknown = (
            np.zeros((len(schema.series), 1), np.int32),
            np.full((len(schema.covariates), 1), np.nan),
        )
        probe = Coded(codes, schema.n_states, np.arange(2), None, unknown, schema.covariates)
        carried = self._running_summaries(probe, np.zeros(1, dtype=np.int64))
        return None if carried is None else carried.shape[1]

    def _adopt(self, schema: Schema, n_params: float, lags: list[int]) -> Self:
        """Finish a `from_parameters`."""
        self._schema, self._result = schema, Fit(math.nan, n_params, 0, lags)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    def _check_fitted(self) -> Fit:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._result

    @property
    def _labels(self) -> tuple[Label, ...]:
        """The states of the first, and usually only, series."""
        return self._schema.series[0].labels

    def _by_series(self, results: list[Any]) -> Any:
        if not self._multivariate:
            return results[0]
        return {alphabet.name: result for alphabet, result in zip(self._schema.series, results, strict=True)}

    def _split(self, laws: FloatArray) -> list[FloatArray]:
        return np.split(laws, offsets_of(list(self._schema.n_states))[1:-1], axis=-1)

    @property
    def states_(self) -> Any:
        """The labels, sorted unless declared."""
        self._check_fitted()
        return self._by_series([list(alphabet.labels) for alphabet in self._schema.series])

    @property
    def absorbing_(self) -> Any:
        """The states that are never left, declared or detected."""
        self._check_fitted()
        return self._by_series(
            [
                [alphabet.labels[state] for state in self._rules.of(series, len(alphabet.labels)).absorbing]
                for series, alphabet in enumerate(self._schema.series)
            ]
        )

    @property
    def lags_(self) -> list[int]:
        """The sorted positive lags that matter."""
        return list(self._check_fitted().lags)

    @property
    def loglik_(self) -> float:
        """The natural log-likelihood of the rows fitted."""
        return float(self._check_fitted().loglik)

    @property
    def n_params_(self) -> Any:
        """The number of free parameters."""
        return _whole(self._check_fitted().n_params)

    @property
    def n_obs_(self) -> Any:
        """The number of rows fitted, each counted by its weight."""
        return _whole(self._check_fitted().n_obs)

    @property
    def aic_(self) -> float:
        """-2 loglik_ + 2 n_params_."""
        return -2 * self.loglik_ + 2 * self.n_params_

    @property
    def bic_(self) -> float:
        """-2 loglik_ + ln(n_obs_) n_params_."""
        return -2 * self.loglik_ + math.log(max(self.n_obs_, 1)) * self.n_params_

    def summary(self) -> Summary:
        """The findings, the fit and what was left out: text, HTML in a notebook, and `.table`."""
        self._check_fitted()
        return with_overview(self._describe(), self._schema, self._result, self.aic_, self.bic_)
