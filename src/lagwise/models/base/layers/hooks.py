"""The hooks: the methods that a family of models fills in, and on which the rest of `models/base` is built.

A family sees only `Coded` data, in which states are integers. Labels, absorbing states, first states, forecasts and
the saved file are handled once for all families. Only the base classes call hooks; other code uses `protocol.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from lagwise.arrays import BoolArray, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.data.partitions.scan import Partitions
from lagwise.data.tables.contents import Contents
from lagwise.data.time.cadence import Cadence
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError
from lagwise.models.base.batches import at_observed
from lagwise.models.base.fields import Fields
from lagwise.models.base.fillings import Fillings
from lagwise.models.base.paths.forgetting import TreeShape
from lagwise.models.base.records import Fit
from lagwise.models.base.rules.first_states import FirstStateLogit
from lagwise.models.base.rules.transitions import NO_RULES, Rules
from lagwise.numerics.windows import count_windows

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Forecast(NamedTuple):
    """The probabilities of the states at coming steps, with several series side by side."""

    probabilities: FloatArray  # (steps, states), or (histories, steps, states)
    standard_errors: FloatArray  # of as many independent paths, in the same shape; 0 where exact


class Endings(NamedTuple):
    """How some histories will end, in continuous time."""

    probability: FloatArray  # (histories, ends): of reaching each end first
    mean_time: FloatArray  # (histories, ends): of the paths that do; NaN where none does
    times: Any  # the user's times, as an index
    ended_by: FloatArray  # (histories, times, ends): the probability of having reached each end by then


class NoFormulaError(NotImplementedError):
    """A family has no formula for this forecast, so the general method applies."""


class Hooks(BaseEstimator, ABC):
    """What a family provides. `rows` are always positions on the timeline of `data`."""

    _uses_covariates: ClassVar[bool] = False
    _multivariate: ClassVar[bool] = False  # whether it models several series together
    _tests_lookalikes: bool = False  # whether its lags are already judged given seasons, drift and the like
    _predicts_first_rows: bool = False  # whether `_predict` models the first row of a sequence itself
    # Whether its prediction after a hole is the exact mean over the missing states.
    _sums_over_holes: bool = False
    # Whether its series depend on each other within a row. See `_predict_in_turn`.
    _links_series: bool = False

    # The base classes set these.
    _schema: Schema  # how labels and covariates are coded
    _result: Fit
    _rules: Rules = NO_RULES  # absorbing states and forbidden transitions
    # The probabilities of a panel's first states, with the series side by side.
    _first_states: FloatArray | None = None
    _first_state_counts: FloatArray | None = None  # what `_first_states` was smoothed from, if that was saved
    _first_state_logits: tuple[FirstStateLogit, ...] = ()  # how static covariates change `_first_states`
    _cadence: Cadence | None = None  # the step of the fitted times, for histories too short to show theirs

    # Every family fills these in.

    @abstractmethod
    def _fit(self, data: Coded) -> Fit:
        """Check the arguments and estimate the model. `self._schema` and `self._rules` are already set."""

    @abstractmethod
    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return the (rows, states) probabilities of each row given its past, with several series side by side.

        It may read `_memory()` rows back and no further, and times only through `Coded.times_at` and its kin. It
        must cope with holes, missing covariates and short pasts. Simulation calls it often, so its cost must
        follow the number of `rows`, not the size of `data`.
        """

    @abstractmethod
    def _memory(self) -> int:
        """Return the furthest step back that `_predict` reads, in states, covariates or times."""

    @abstractmethod
    def _describe(self) -> Summary:
        """Return the family's own findings, facts, tables and notes. The common facts are added to them."""

    @abstractmethod
    def _parameters(self) -> dict[str, Any]:
        """Return all that `_restore` needs, as nested dicts, lists, arrays and scalars."""

    @abstractmethod
    def _restore(self, fields: Fields) -> None:
        """Validate and adopt saved parameters. `self._schema` and `self._result` are already set."""

    @abstractmethod
    def plot(self) -> "Figure":
        """Draw the model's main picture.

        Returns
        -------
        matplotlib.figure.Figure
        """

    # What the fitted model reads.

    def _covariates_used(self) -> set[str]:
        """Return the covariates that predictions need. New data may lack the others."""
        if not self._uses_covariates:  # any in its schema serve first states, which can do without them
            return set()
        return {coding.name for coding in self._schema.covariates}

    def _covariates_named(self) -> set[str]:
        """Return the covariates that the summary says matter. They are tested for lookalikes."""
        return set()

    def _reads_seasons(self) -> bool:
        """Say whether predictions depend on the time of the year, the week, the day or another cycle."""
        return False

    def _without_smoothing(self) -> dict[str, Any]:
        """Return the attributes to replace, so that `_predict` gives the frequencies that the summary prints.

        A family that prints the very probabilities that it predicts returns none.
        """
        return {}

    def _drawn_parameters(self, n: int, generator: np.random.Generator) -> Iterable[dict[str, Any]] | None:
        """Draw `n` sets of parameters from the sampling distribution of the estimates, or return None if it is unknown.

        Each draw holds the attributes to replace in a copy of the estimator, so that the copy predicts with it.
        """
        return None

    # A family in continuous time fills these in. The others count steps.

    def _time_unit(self) -> str | None:
        """Return the name of the unit of time, such as "day", or None if the family counts steps."""
        return None

    def _endings(self, history: Contents | None, ends: BoolArray, times: Any, future: Any) -> Endings:
        """Answer `outcomes`, where the states flagged in `ends` stop a path. `times` may be None, for no times."""
        raise NoFormulaError

    def _given_timing(self) -> dict[str, Any]:
        """Return the attributes to replace, so that `_predict` knows which rows are the exact times of changes.

        A model that has no such rows returns none.
        """
        return {}

    def _markov_tests(self, data: Coded) -> "pd.DataFrame":
        """Test whether the previous state, and the time already spent, bear on the rates. See `Checks.markov`."""
        raise NoFormulaError

    def _occupancy(
        self, history: Contents | None, times: Any, future: Any
    ) -> tuple[Any, FloatArray, FloatArray]:
        """For a family in continuous time, answer `occupancy` for one scenario. Other families count steps.

        Returns an index of the user's `times`, and two (times, states) arrays: the probability of each state and
        the expected time spent in it so far. Both are weighted means over the sequences of the history.
        """
        raise NoFormulaError

    # A family that reads the whole past of a sequence fills in these three. Forecasts and simulations then keep
    # only the last `_memory()` rows and a running summary of the rest.

    def _running_summaries(self, data: Coded, rows: IntArray) -> FloatArray | None:
        """Return a (rows, k) summary of the whole sequence before each row, or None if the family needs none."""
        return None

    def _predict_from_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        """Do what `_predict` does, from the `summaries` and the last `_memory()` rows alone."""
        return self._predict(data, rows)

    def _update_summaries(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        """Return the summaries for the rows after `rows`, once `data` holds the state, or the hole, at each."""
        return summaries

    def _predict_in_turn(
        self, data: Coded, rows: IntArray, summaries: FloatArray | None = None
    ) -> FloatArray:
        """Predict each series given the past and the row's states of the series before it, if `_links_series`."""
        raise NotImplementedError

    # Shortcuts, which change no result.

    def _observed_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return the (series, rows) probability that `_predict` gives the state that occurred; any value at a hole.

        A family that serves thousands of states can do this without the probabilities of all the others.
        """
        return at_observed(self._predict, data, rows)

    def _forecast(self, data: Coded, steps: int, n_paths: int, generator: np.random.Generator) -> Forecast:
        """Forecast the last `steps` rows of one sequence by a formula. It is never called where rules apply."""
        raise NoFormulaError

    def _fillings(self, data: Coded) -> Fillings | None:
        """Lay out all ways to fill the holes of `data`, with first states and rules, if a hidden state makes that easy.

        Otherwise `impute` lists them from `_predict`.
        """
        return None

    def _tree_shape(self) -> TreeShape | None:
        """Return the tree that `_predict` walks, if it reads nothing else. Forecasts merge pasts that share a leaf."""
        return None

    # Simulating, fitting from partitions, and saving.

    def _own_schema(self, schema: Schema) -> Schema:
        """Return the schema to fit with, for a family whose arguments say how labels or times are to be taken."""
        return schema

    def _starting_past(self, generator: np.random.Generator) -> CodeArray:
        """Return the (series, steps) states that precede a simulation without a history. By default, none."""
        return np.empty((len(self._schema.series), 0), dtype=np.int32)

    def _window(self) -> Sequence[int]:
        """Return the lags whose joint counts determine the fit. A family that has them can fit from partitions."""
        raise LagwiseError(
            f"{type(self).__name__} needs its data in memory. MarkovChain, MTD, ContextTree and "
            "CovariateContextTree can fit from lagwise.scan."
        )

    def _fit_partitions(self, parts: Partitions) -> Fit:
        """Fit to partitioned data: by default to the distinct windows of states, each weighted by its count."""
        return self._fit(count_windows(parts, self._window()))

    def _saved_arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments as plain data. The state of a random generator is not kept."""
        arguments = self.get_params(deep=False)
        if not isinstance(arguments.get("random_state", 0), int | np.integer):
            arguments["random_state"] = None
        return arguments
