"""The public methods of every estimator, written once on a few hooks."""

import inspect
import math
import operator
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn import exceptions
from sklearn.base import BaseEstimator

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import INITIAL_RULES, Coded
from lagwise.data.coding.labels import Label, label_array
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_FORECAST_STEPS, check_memory
from lagwise.data.partitions.scan import Partitions, Scan
from lagwise.data.tables.contents import Contents
from lagwise.data.time.cadence import Cadence, cadence_of, history_cadence
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError, listing
from lagwise.models.base import forecasting, partitioned, pickling, records, simulation
from lagwise.models.base.arguments import (
    check_choice,
    check_flag,
    check_integer,
    check_n_jobs,
    check_no_target,
    make_generator,
)
from lagwise.models.base.batches import at_observed, in_batches, joint_logs, observed_columns
from lagwise.models.base.documents import FORMAT_VERSION, Live, pack, write_document
from lagwise.models.base.fields import Fields
from lagwise.models.base.inputs import contents_of
from lagwise.models.base.overview import with_overview
from lagwise.models.base.paths.forgetting import TreeShape
from lagwise.models.base.paths.frames import forecast_frames
from lagwise.models.base.paths.future import future_of, scenarios_of
from lagwise.models.base.paths.walk import Origin
from lagwise.models.base.records import Fit
from lagwise.models.base.rivals import rival_notes
from lagwise.models.base.rules import figures_of_fit, first_states, learning
from lagwise.models.base.rules.transitions import LEAK, NO_RULES, Rules
from lagwise.numerics.windows import count_windows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class NotFittedError(LagwiseError, exceptions.NotFittedError):
    """A result was asked of an estimator before `fit`."""


class UnavailableError(LagwiseError, AttributeError):
    """A result was asked for that the chosen method does not give."""


def _whole(value: float) -> Any:
    return int(value) if float(value).is_integer() else float(value)


def _weight_with_a_state(data: Coded) -> float:
    holes = data.holes()
    blank = holes[(data.codes[:, holes] == HOLE).all(axis=0)]
    total = data.weights_of(np.arange(data.n_rows)).sum() if data.is_weighted else data.n_rows
    return float(total - data.weights_of(blank).sum())


class SequenceModel(BaseEstimator, ABC):
    """The base of every estimator. A family fills in the hooks, and sees integer codes only."""

    _uses_covariates: ClassVar[bool] = False
    _multivariate: ClassVar[bool] = False
    _judges_rivals: bool = False  # whether its lags are already judged given seasons, drift and the like
    _knows_starts: bool = False  # whether `_predict` models the first row of a sequence itself

    _schema: Schema
    _result: Fit
    _rules: Rules = NO_RULES  # set before `_fit`
    _first_states: FloatArray | None = None  # the law of a panel's first rows, with the series side by side
    _cadence: Cadence | None = None  # of the fitted times, for histories too short to show theirs

    # Hooks that every family fills in.

    @abstractmethod
    def _fit(self, data: Coded) -> Fit:
        """Check the arguments and estimate. `self._schema` and `self._rules` are already set."""

    @abstractmethod
    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        """(rows, states): the law of each row given its past, with several series side by side.

        It may read `_memory()` rows back and no further, and must cope with holes, missing covariates and
        short pasts. Simulation calls it often, so its cost must follow `rows`, not the size of `data`.
        """

    @abstractmethod
    def _memory(self) -> int:
        """The furthest step back that `_predict` reads, in states or covariates."""

    @abstractmethod
    def _describe(self) -> Summary:
        """The family's own findings, facts, tables and notes. The common facts are added to them."""

    @abstractmethod
    def _parameters(self) -> dict[str, Any]:
        """All that `_restore` needs, as nested dicts, lists, arrays and scalars."""

    @abstractmethod
    def _restore(self, fields: Fields) -> None:
        """Validate and adopt saved parameters. `self._schema` and `self._result` are already set."""

    @abstractmethod
    def plot(self) -> "Figure":
        """The model's main picture, as a Matplotlib figure."""

    # Hooks with a default.

    def _covariates_used(self) -> set[str]:
        """The covariates that predictions need. New data may lack the others."""
        return {coding.name for coding in self._schema.covariates}

    def _observed_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        """(series, rows): the probability that `_predict` gives the state that occurred; any value at a hole.

        A family that serves large alphabets can do this without a whole law per row.
        """
        return at_observed(self._predict, data, rows)

    def _forecast(
        self, data: Coded, steps: int, n_paths: int, generator: np.random.Generator
    ) -> forecasting.Forecast:
        """The laws of the last `steps` rows of one sequence, where a formula exists. No rule applies to it."""
        raise forecasting.NoFormulaError

    def _tree_read(self) -> TreeShape | None:
        """The tree that `_predict` walks, if it reads nothing else. Pasts that it cannot tell apart then merge."""
        return None

    def _carried(self, data: Coded, rows: IntArray) -> FloatArray | None:
        """(rows, k): a running summary of the whole sequence before each row, for a family that needs one.

        Such a family's `_predict` may read the whole past. Forecasts and simulations keep only the last
        `_memory()` rows and this summary, and call the next two hooks in its place.
        """
        return None

    def _predict_carried(self, data: Coded, rows: IntArray, carried: FloatArray) -> FloatArray:
        """As `_predict`, from `carried`, the last `_memory()` rows, and the row's time on `data.clock`."""
        return self._predict(data, rows)

    def _carry_on(self, data: Coded, rows: IntArray, carried: FloatArray) -> FloatArray:
        """What the next row carries, once `data` holds the state, or the hole, at each of `rows`."""
        return carried

    def _starting_past(self, generator: np.random.Generator) -> CodeArray:
        """(series, steps): what precedes a simulation that has no history. By default, nothing."""
        return np.empty((len(self._schema.series), 0), dtype=np.int32)

    def _window(self) -> Sequence[int]:
        """The lags whose joint counts determine the fit. A family that has them can fit from partitions."""
        raise LagwiseError(
            f"{type(self).__name__} needs its data in memory. MarkovChain, MTD, ContextTree and "
            "CovariateContextTree can fit from lagwise.scan."
        )

    def _fit_partitions(self, parts: Partitions) -> Fit:
        """Fit to the distinct windows of states, each weighted by its count."""
        return self._fit(count_windows(parts, self._window()))

    def _saved_arguments(self) -> dict[str, Any]:
        """The constructor's arguments, as data. The state of a random generator is not kept."""
        arguments = self.get_params(deep=False)
        if not isinstance(arguments.get("random_state", 0), int | np.integer):
            arguments["random_state"] = None
        return arguments

    # Fitting and its results.

    def fit(self, data: Any, y: Any = None, *, covariates: Any = None) -> Self:
        """Fit to a `Sequences`, to anything that its constructor takes, or to the result of `scan`.

        `y` is there for scikit-learn, which passes None. The states are in `data`.
        """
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
            counts = parts.reduce(first_states.count_starts, operator.add)
            self._first_states = first_states.first_state_law(counts, self._schema.n_states, self._rules)
        result = self._fit_partitions(parts)
        notes = [*parts.notes, *learning.notes_on_rules(self._rules, self._schema)]
        self._keep(result, notes, totals.n_holes, totals.weight, totals.n_sequences)

    def _fit_contents(self, contents: Contents) -> None:
        contents = contents.at_effective_size()
        self._schema, notes = Schema.learn(contents, self._uses_covariates)
        if contents.has_sampling_weights:
            notes.append(
                "The weights are taken as sampling weights, so rows count at their effective number."
            )
        elif contents.weights is not None and contents.weight_kind is None:
            notes.append("Whole weights count copies. For survey weights, pass weight_kind='sampling'.")
        coded = self._schema.encode(contents)
        self._rules = learning.learn_rules(self._schema, coded, contents)
        self._fit_coded(coded, [*contents.notes, *notes])
        if not self._judges_rivals:
            caveats = rival_notes(
                self._predict, self._rules.masked(coded), self._result.lags, self._result.n_params
            )
            self._result = replace(self._result, notes=[*self._result.notes, *caveats])

    def _fit_coded(self, coded: Coded, earlier_notes: Sequence[str] = ()) -> None:
        """Fit to data in the coding of `self._schema`, under `self._rules`."""
        live, self._cadence = self._rules.masked(coded), cadence_of(coded.clock, coded.offsets)
        if first_states.is_panel(coded):
            self._first_states = first_states.first_state_law(
                first_states.count_starts(live), coded.n_states, self._rules
            )
        result = self._fit(live)
        n_rows = _weight_with_a_state(coded)
        n_ended = 0 if live is coded else n_rows - _weight_with_a_state(live)
        notes = [*earlier_notes, *learning.notes_on_rules(self._rules, self._schema, n_ended)]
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
        if self._rules and n_series == 1 and not self._covariates_used() and not self._carries:
            contexts = getattr(self, "contexts_", None)
            n_params = figures_of_fit.free_parameters(self._rules.series[0], result, contexts, self._labels)
            self._result = replace(self._result, n_params=n_params)

    @property
    def _carries(self) -> bool:
        """Whether the fitted model keeps a running state, and so may read the whole past."""
        schema = self._schema
        codes, unknown = (
            np.zeros((len(schema.series), 1), np.int32),
            np.full((len(schema.covariates), 1), np.nan),
        )
        probe = Coded(codes, schema.n_states, np.arange(2), None, unknown, schema.covariates)
        return self._carried(probe, np.zeros(1, dtype=np.int64)) is not None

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

    # Prediction.

    def _encode(self, data: Any, covariates: Any = None) -> tuple[Coded, IntArray]:
        """New data in this model's coding, and where the user's rows fall in it."""
        contents = self._contents_of(data, covariates)
        coded, positions = self._coded(contents), contents.timeline.positions
        return coded, np.arange(coded.n_rows) if positions is None else positions

    def _coded(self, contents: Contents) -> Coded:
        """New data in this model's coding, checked against its rules."""
        coded = self._schema.encode(contents, self._covariates_used())
        learning.check_rules(self._rules, self._schema, coded, contents)
        return coded

    @property
    def _start_law(self) -> FloatArray | None:
        return None if self._knows_starts else self._first_states

    def _overlaid(self, laws: FloatArray, data: Coded, rows: IntArray, leak: float = 0.0) -> FloatArray:
        """A family's `laws` of `rows`, with the learnt start and the rules laid over them."""
        if self._start_law is None and not self._rules:
            return laws
        laws = np.array(laws)
        if self._start_law is not None:
            laws[data.steps_before(rows) == 0] = self._start_law
        self._rules.restrict(laws, data, rows, leak)
        return laws

    def _laws(self, data: Coded, rows: IntArray) -> FloatArray:
        """What users get: `_predict`, and whatever the base adds for every family."""
        return self._overlaid(self._predict(data, rows), data, rows, LEAK)

    def _path_laws(self, data: Coded, rows: IntArray, carried: FloatArray | None = None) -> FloatArray:
        """As `_laws`, for drawing paths: no absorbing state is ever left, and `carried` may stand for the past."""
        laws = self._predict(data, rows) if carried is None else self._predict_carried(data, rows, carried)
        return self._overlaid(laws, data, rows)

    def _batches(self, data: Coded, rows: IntArray) -> Iterator[tuple[IntArray, FloatArray]]:
        return ((batch, self._laws(data, batch)) for batch in in_batches(data, rows))

    def _log_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        """Of each row's observed states together, by `_laws`; NaN where it has none."""
        probabilities = self._observed_probabilities(data, rows)
        if self._start_law is not None:
            firsts = np.flatnonzero(data.steps_before(rows) == 0)
            probabilities[:, firsts] = self._start_law[observed_columns(data, rows[firsts])]
        if self._rules and (bound := self._rules.binds(data, rows)).any():
            probabilities[:, bound] = at_observed(self._laws, data, rows[bound])
        return joint_logs(probabilities, data, rows)

    def predict_proba(self, data: Any, *, covariates: Any = None) -> Any:
        """An array (rows, states): the law of each row given its past, in the order of the user's rows.

        For the result of `scan` it is a lazy Dask DataFrame with a column per state.
        """
        self._check_fitted()
        if isinstance(data, Scan):
            meta = pd.DataFrame(columns=label_array(self._labels), dtype=np.float64)
            return partitioned.by_row(self, data, covariates, self._laws_of_part, meta)
        coded, rows = self._encode(data, covariates)
        width = sum(coded.n_states)
        check_memory(
            8.0 * len(rows) * width, "predict_proba", "Pass fewer rows, or use predict or score_samples."
        )
        laws, start = np.empty((len(rows), width)), 0
        for batch, part in self._batches(coded, rows):
            laws[start : start + len(batch)] = part
            start += len(batch)
        return self._by_series(self._split(laws))

    def _laws_of_part(self, part: Any) -> FloatArray:
        coded, rows = self._encode(part)
        return np.concatenate([laws for _, laws in self._batches(coded, rows)])

    def predict(self, data: Any, *, covariates: Any = None) -> Any:
        """The likeliest label of each row, given its past."""
        coded, rows = self._encode(data, covariates)
        best = [[part.argmax(axis=1) for part in self._split(laws)] for _, laws in self._batches(coded, rows)]
        return self._decode(np.concatenate(best, axis=1))

    def _decode(self, codes: Any) -> Any:
        pairs = zip(self._schema.series, codes, strict=True)
        return self._by_series([label_array(alphabet.labels)[series] for alphabet, series in pairs])

    def score_samples(self, data: Any, *, covariates: Any = None) -> Any:
        """The log-probability of each row's state given its past; NaN where the state is missing.

        For the result of `scan` it is a lazy Dask Series.
        """
        if isinstance(data, Scan):
            meta = pd.Series(name="log_probability", dtype=np.float64)
            return partitioned.by_row(self, data, covariates, self.score_samples, meta)
        return self._log_probabilities(*self._encode(data, covariates))

    def score(self, data: Any, y: Any = None, *, covariates: Any = None) -> float:
        """The mean log-probability per row, by weight. Higher is better; its negative is the log loss."""
        check_no_target(y)
        if isinstance(data, Scan):
            total, weight = partitioned.reduce(self, data, covariates, self._weighted_logs, operator.add)
        else:
            total, weight = self._weighted_logs(self._contents_of(data, covariates, finished=True))
        if not weight:
            raise LagwiseError("No row has a state to score: all are missing. Check the state column.")
        return float(total / weight)

    def _weighted_logs(self, contents: Contents) -> FloatArray:
        """The sum of the log-probabilities by weight, and that of the weights."""
        coded = self._coded(contents)
        rows = np.arange(coded.n_rows)
        logs, weights = self._log_probabilities(coded, rows), coded.weights_of(rows)
        kept = ~np.isnan(logs) & (weights > 0)
        return np.array([(logs[kept] * weights[kept]).sum(), weights[kept].sum()])

    # Forecasting and simulation.

    def _contents_of(self, data: Any, covariates: Any = None, *, finished: bool = False) -> Contents:
        self._check_fitted()
        return contents_of(
            data, covariates, multivariate=self._multivariate, schema=self._schema, finished=finished
        )

    def _origin(self, history: Contents | None, future: Any, steps: int, keyword: str = "future") -> Origin:
        coming = future_of(self._schema, self._covariates_used(), future, steps, keyword, history)
        if history is None:
            return Origin(self, None, coming)
        coded = self._coded(history)
        return Origin(self, coded, coming, self._cadence_of(coded))

    def _cadence_of(self, history: Coded) -> Cadence | None:
        return history_cadence(history.clock, history.offsets, self._cadence)

    def forecast(
        self,
        history: Any,
        steps: int = 1,
        *,
        future: Any = None,
        covariates: Any = None,
        n_paths: int = forecasting.DEFAULT_PATHS,
        random_state: Any = 0,
        dates: bool = False,
        shares: bool = False,
    ) -> Any:
        """A DataFrame (steps, states): the probabilities of each step after `history`.

        Parameters
        ----------
        history, covariates
            The data so far. A panel gets a forecast per sequence, indexed by sequence and step.
        future
            Covariates of the coming steps, one row each, or a dict of values to hold throughout. Lagged
            covariates need one row fewer than `steps`. A dict of such tables gives a forecast per scenario.
            A table with the history's id column gives each sequence its own rows, and a time column orders them.
        n_paths, random_state
            The forecast is exact while at most `n_paths` distinct pasts are possible, and simulated from
            then on. A large panel gets fewer paths per sequence. The frame's `attrs` hold `exact` and the largest
            `standard_error`.
        dates
            Index by time in place of step. Where all sequences end at one time, `attrs["dates"]` has the times
            as text in any case.
        shares
            For a panel, give the expected share of its sequences in each state, by weight.
        """
        self._check_fitted()
        steps = check_integer("steps", steps, 1, MAX_FORECAST_STEPS)
        n_paths = check_integer("n_paths", n_paths, 100, 10_000_000)
        dates, shares = check_flag("dates", dates), check_flag("shares", shares)
        ahead = partial(
            forecasting.forecast, steps=steps, n_paths=n_paths, generator=make_generator(random_state)
        )
        contents, scenarios = self._contents_of(history, covariates), scenarios_of(future)
        origins = [
            self._origin(contents, one, steps) for one in (scenarios.values() if scenarios else [future])
        ]
        names = list(scenarios or ())
        return self._by_series(
            forecast_frames(ahead, origins, names, contents, steps, dates=dates, shares=shares)
        )

    def simulate(
        self,
        n: int,
        *,
        covariates: Any = None,
        random_state: Any = None,
        history: Any = None,
        n_sequences: int | None = None,
    ) -> Any:
        """An array of `n` labels. `covariates` has one row per label; `history` is a sequence to continue.

        With `n_sequences`, or a panel as `history`, it is an array (sequences, n). An absorbing state repeats.
        """
        self._check_fitted()
        n, schema, generator = check_integer("n", n, 0), self._schema, make_generator(random_state)
        copies = 1 if n_sequences is None else check_integer("n_sequences", n_sequences, 1)
        origin = self._origin(
            None if history is None else self._contents_of(history), covariates, n, "covariates"
        )
        if origin.n_sequences > 1:
            if n_sequences not in (None, origin.n_sequences):
                raise LagwiseError(f"history has {origin.n_sequences:,} sequences, so leave out n_sequences.")
            copies = 1
        n_rows = copies * origin.n_sequences * (n + self._memory())
        check_memory(
            n_rows * (40.0 * len(schema.series) + 24 * len(schema.covariates)), "The simulation", "Lower n."
        )
        codes = simulation.simulate(origin, n, copies, generator)
        return self._decode(codes[:, 0] if n_sequences is None and origin.n_sequences == 1 else codes)

    # Saving.

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as versioned JSON, whole or not at all. `lagwise.load` reads it back."""
        write_document(path, self._record())

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not type(self).__module__.startswith(
            "lagwise."
        ):  # a user's subclass may hold more than its record
            return super().__reduce_ex__(protocol)
        arguments = self.get_params(deep=False)
        record = pack(self._record(), live=True) if self.__sklearn_is_fitted__() else None
        added = {
            name: value for name, value in vars(self).items() if name[0] != "_" and name not in arguments
        }
        return pickling.restore, (FORMAT_VERSION, type(self).__name__, arguments, record), added or None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of format 1 holds bare attributes, and lacks the arguments that later releases added."""
        parameters = inspect.signature(type(self)).parameters
        defaults = {name: one.default for name, one in parameters.items() if one.default is not one.empty}
        self.__dict__.update(defaults | vars(self) | state)

    def _record(self) -> dict[str, Any]:
        return {
            "estimator": type(self).__name__,
            "fit": records.fit_record(self._check_fitted()),
            "arguments": self._saved_arguments(),
            "exact_arguments": Live(self.get_params(deep=False)),
            "schema": records.schema_record(self._schema),
            "rules": self._rules.record(),
            "first_states": self._first_states,
            "cadence": self._cadence and self._cadence._asdict(),
            "parameters": self._parameters(),
        }

    @classmethod
    def _from_record(cls, fields: Fields) -> Self:
        arguments = fields.live("exact_arguments") or fields.mapping("arguments")
        unknown = set(arguments) - set(cls._get_param_names())
        fields.require(not unknown, f"has unknown arguments: {listing(sorted(unknown))}")
        model = cls(**arguments)
        model._schema = records.read_schema(fields.child("schema"))
        fields.require(model._multivariate or len(model._schema.series) == 1, "should have one series")
        fields.require(cls._uses_covariates or not model._schema.covariates, "should have no covariates")
        model._result = records.read_fit(fields.child("fit"))
        model._rules = Rules.read(fields, model._schema.n_states)
        model._first_states = first_states.read_first_states(fields, model._schema.n_states)
        model._cadence = records.read_cadence(fields.child("cadence")) if fields.has("cadence") else None
        model._restore(fields.child("parameters"))
        return model
