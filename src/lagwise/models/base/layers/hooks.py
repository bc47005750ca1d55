"""What a family provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.data.partitions.scan import Partitions
from lagwise.data.time.cadence import Cadence
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError
from lagwise.models.base import forecasting
from lagwise.models.base.batches import at_observed
from lagwise.models.base.fields import Fields
from lagwise.models.base.paths.forgetting import TreeShape
from lagwise.models.base.records import Fit
from lagwise.models.base.rules.first_states import FirstStateLogit
from lagwise.models.base.rules.transitions import NO_RULES, Rules
from lagwise.numerics.windows import count_windows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Hooks(BaseEstimator, ABC):
    """A family fills these in, and sees integer codes only."""

    _uses_covariates: ClassVar[bool] = False
    _multivariate: ClassVar[bool] = False
    _judges_rivals: bool = False  # whether its lags are already judged given seasons, drift and the like
    _knows_starts: bool = False  # whether `_predict` models the first row of a sequence itself

    _schema: Schema
    _result: Fit
    _rules: Rules = NO_RULES  # set before `_fit`
    _first_states: FloatArray | None = None  # the law of a panel's first rows, with the series side by side
    _first_state_logits: tuple[FirstStateLogit, ...] = ()  # how static covariates change `_first_states`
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
        if not self._uses_covariates:  # any in its schema serve first states, which can do without them
            return set()
        return {coding.name for coding in self._schema.covariates}

    def _covariates_named(self) -> set[str]:
        """Those that the summary says matter."""
        return set()

    def _reads_seasons(self) -> bool:
        """Whether predictions depend on the time of the year, the week, the day or another cycle."""
        return False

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
