"""`occupancy`: where will they be, and how long will they have spent there?

The probabilities are a forecast, averaged over a panel. The expected time in a state is their sum over the steps,
or their integral in continuous time. For the intervals, the same is computed for many versions of the model, and
their percentiles are taken. The versions are draws of the parameters where the family knows their covariance
(Mandel, "Simulation-based confidence intervals for functions with complicated derivatives"), and otherwise refits
on resampled data.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.labels import label_array
from lagwise.data.limits import MAX_FORECAST_STEPS, check_memory
from lagwise.data.tables.columns import is_collection
from lagwise.data.tables.contents import Contents
from lagwise.display.progress import progress
from lagwise.errors import LagwiseError, LagwiseWarning, brief, silenced, warn
from lagwise.models.base import forecasting
from lagwise.models.base.arguments import (
    check_choice,
    check_integer,
    check_n_jobs,
    check_number,
    make_generator,
)
from lagwise.models.base.estimator import read_history
from lagwise.models.base.layers.hooks import NoFormulaError
from lagwise.models.base.paths.frames import fill_forecasts
from lagwise.models.base.paths.future import scenarios_of
from lagwise.models.base.paths.walk import Origin
from lagwise.models.base.protocol import FittedModel, fitted_model
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.checking.resampling import Resampler

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With 1,000 draws a 95% limit varies between seeds by 2% of the interval's width, and with 200 refits by 5%.
_DEFAULT_DRAWS, _DEFAULT_REFITS = 1_000, 200
_COLUMNS = ["probability", "lower", "upper", "time_spent", "time_lower", "time_upper"]


class _Occupied(NamedTuple):
    """The answer of one version of the model."""

    times: pd.Index
    values: FloatArray  # (2, scenarios, times, states): the probabilities, and the time spent
    simulation_error: float  # the largest of a probability


def _checked_steps(times: Any) -> IntArray:
    """Return the user's times as whole numbers of steps."""
    listed = list(times) if is_collection(times) else [times]
    if not listed:
        raise LagwiseError("times is empty. Give the steps to report, such as [1, 5, 10] or range(1, 25).")
    whole = [int(time) if isinstance(time, float) and time.is_integer() else time for time in listed]
    return np.array([check_integer("times, in steps,", time, 0, MAX_FORECAST_STEPS) for time in whole])


def _present_shares(origin: Origin, shares: FloatArray) -> FloatArray:
    """Return the share of each state in the last rows of the history, and NaN for a series that has none there."""
    history, parts = origin.history, []
    for series, n_states in enumerate(origin.model.schema.n_states):
        last = np.array([HOLE]) if history is None else history.codes[series, history.offsets[1:] - 1]
        counts = np.bincount(last[last != HOLE], shares[last != HOLE], n_states)
        parts.append(counts / counts.sum() if counts.any() else np.full(n_states, np.nan))
    return np.concatenate(parts)


@dataclass(frozen=True)
class _OccupancyQuestion:
    """What is asked of every version of the model."""

    history: Contents | None
    times: Any
    futures: list[Any]  # one per scenario
    n_paths: int
    seed: int  # all versions simulate with the same random numbers, so that little of that noise widens the limits

    def origins(self, model: FittedModel) -> list[Origin]:
        """Code the history and each scenario for a model that counts steps."""
        steps = max(int(_checked_steps(self.times).max()), 1)
        return [Origin.of(model, self.history, future, steps) for future in self.futures]

    def _by_steps(self, origins: list[Origin]) -> _Occupied:
        steps, width = _checked_steps(self.times), sum(origins[0].model.schema.n_states)
        last, weights = max(int(steps.max()), 1), np.ones(origins[0].n_sequences)
        if self.history is not None and self.history.weights is not None:
            weights = self.history.weights
        check_memory(32.0 * last * width, "The forecast", "Ask for earlier times.")
        values, error = np.empty((2, len(origins), len(steps), width)), 0.0
        for scenario, origin in enumerate(origins):
            ahead, generator = np.zeros((1, last, width)), np.random.default_rng(self.seed)
            forecast = partial(forecasting.forecast, steps=last, n_paths=self.n_paths, generator=generator)
            error = max(error, float(fill_forecasts(ahead, origin, forecast, weights / weights.sum()).max()))
            values[0, scenario] = np.vstack([_present_shares(origin, weights), ahead[0]])[steps]
            values[1, scenario] = np.vstack([np.zeros(width), ahead[0].cumsum(axis=0)])[steps]
        return _Occupied(pd.Index(steps), values, error)

    def answers(self, versions: Iterable[FittedModel]) -> Iterable[_Occupied]:
        """Yield the answer of each of some models that share one coding, so the history is coded only once."""
        origins: list[Origin] = []
        for model in versions:
            with suppress(NoFormulaError):
                parts = [
                    model.occupancy_by_formula(self.history, self.times, future) for future in self.futures
                ]
                yield _Occupied(parts[0][0], np.stack([part[1:] for part in parts], axis=1), 0.0)
                continue
            origins = origins or self.origins(model)
            yield self._by_steps([replace(origin, model=model) for origin in origins])

    def answer(self, estimator: Any) -> _Occupied:
        (occupied,) = self.answers([fitted_model(estimator)])
        return occupied


def _varied_answers(
    question: _OccupancyQuestion,
    model: FittedModel,
    data: Any,
    n_draws: int | None,
    generator: np.random.Generator,
    n_jobs: int | None,
) -> tuple[str, list[_Occupied]]:
    """Return where the limits come from, and the answers of the versions of the model. There may be none."""
    if not model.result.n_obs:
        return "given parameters", []
    drawn = model.drawn(n_draws or _DEFAULT_DRAWS, generator)
    if drawn is not None:
        answers = []
        with silenced(), progress("Intervals", n_draws or _DEFAULT_DRAWS) as advance:
            for answer in question.answers(drawn):
                answers.append(answer)
                advance()
        return "covariance", answers
    if data is None:
        warn(
            f"{type(model.estimator).__name__} has no covariance of its parameters, so the limits are missing. "
            "Pass the data that it was fitted to as data=, and they will come from refits.",
            LagwiseWarning,
        )
        return "none", []
    resampler = Resampler.of(ModelOnData.of(model.estimator, data))
    return "refits", resampler.refits(question.answer, n_draws or _DEFAULT_REFITS, generator, n_jobs)


def occupancy(
    model: Any,
    history: Any,
    times: Any,
    level: float = 0.95,
    future: Any = None,
    data: Any = None,
    *,
    n_draws: int | None = None,
    n_paths: int = forecasting.DEFAULT_PATHS,
    random_state: Any = 0,
    n_jobs: int | None = None,
) -> Any:
    """Give the probability of each state at later times, and the expected time spent in it, with intervals.

    The intervals are for the uncertainty of the parameters. They take the model's form and the history as given,
    and do not say how far one person's own path may stray.

    Parameters
    ----------
    model : estimator
        Any fitted model.
    history
        The data so far, as in `forecast`. A panel gives the weighted mean over its sequences.
    times : number or list
        When to report, counted from the history's last row: in steps or, for a `ContinuousTimeChain`, in the
        data's own time. The time spent counts steps 1 to that one.
    level : float
        Of the intervals.
    future
        Coming covariates, as in `forecast`. A dict of them by name gives a result for each scenario.
    data : optional
        The data that the model was fitted to. A family without a covariance of its parameters is refitted on
        resampled halves of them, as in `bootstrap`. Without them, its limits are NaN.
    n_draws : int, optional
        How many versions of the model give the limits. By default 1,000 draws of the parameters, or 200 refits.
    n_paths, random_state, n_jobs
        The paths of a forecast that must be simulated, the seed, and the threads for refits.

    Returns
    -------
    DataFrame
        Indexed by `time` and `state`, and first by `scenario` if there are several. `probability` lies between
        `lower` and `upper`, and `time_spent` between `time_lower` and `time_upper`. `attrs` hold the `level`, where
        the `limits` come from, and the largest `standard_error` of simulation. A multivariate model gives a dict
        of frames by series.

    Examples
    --------
    >>> import lagwise as lw
    >>> model = lw.MarkovChain.from_parameters([[0.5, 0.5], [0, 1]], ["well", "ill"])
    >>> lw.occupancy(model, ["well"], [1, 2]).loc[(2, "well"), ["probability", "time_spent"]].tolist()
    [0.25, 0.75]
    """
    fitted, generator = fitted_model(model), make_generator(random_state)
    level, n_jobs = check_number("level", level, 0, 1, strict=True), check_n_jobs(n_jobs)
    n_draws = None if n_draws is None else check_integer("n_draws", n_draws, 2, 1_000_000)
    n_paths = check_integer("n_paths", n_paths, 100, 10_000_000)
    scenarios = scenarios_of(future) or {}
    futures, seed = list(scenarios.values()) or [future], int(generator.integers(2**31))
    question = _OccupancyQuestion(read_history(fitted, history), times, futures, n_paths, seed)

    times_index, estimate, error = question.answer(model)
    check_memory(16.0 * estimate.size * (n_draws or _DEFAULT_DRAWS), "The intervals", "Ask for fewer times.")
    source, answers = _varied_answers(question, fitted, data, n_draws, generator, n_jobs)
    lower = upper = estimate if source == "given parameters" else np.full(estimate.shape, np.nan)
    if answers:
        # The k-th of n sorted draws is taken as quantile k / (n + 1), which keeps the coverage with few draws.
        tails = [0.5 - level / 2, 0.5 + level / 2]
        lower, upper = np.quantile([answer.values for answer in answers], tails, axis=0, method="weibull")
        lower, upper = np.minimum(lower, estimate), np.maximum(upper, estimate)

    columns = np.array([part[quantity] for quantity in range(2) for part in (estimate, lower, upper)])
    outer = {"scenario": list(scenarios)} if scenarios else {}
    frames = []
    for alphabet, own in zip(fitted.schema.series, fitted.split(columns), strict=True):
        levels = outer | {"time": times_index, "state": pd.Index(label_array(alphabet.labels))}
        index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
        frames.append(pd.DataFrame(own.reshape(len(_COLUMNS), -1).T, index, _COLUMNS))
        frames[-1].attrs = {"level": level, "limits": source, "exact": not error, "standard_error": error}
    return fitted.by_series(frames)


def plot_occupancy(table: pd.DataFrame, kind: str = "probability") -> "Figure":
    """Draw a result of `occupancy` over time, with its intervals as bands.

    Parameters
    ----------
    table : DataFrame
        A result of `occupancy`; of a multivariate model, that of one series.
    kind : {"probability", "time_spent"}
        What to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import lagwise as lw
    >>> model = lw.MarkovChain.from_parameters([[0.9, 0.1], [0.4, 0.6]], ["dry", "wet"])
    >>> figure = lw.plot_occupancy(lw.occupancy(model, ["wet"], range(8)))
    """
    from lagwise.display.figures.questions.occupancy import occupancy_figure

    if not isinstance(table, pd.DataFrame) or not set(_COLUMNS) <= set(table.columns) or not len(table):
        raise LagwiseError(f"plot_occupancy takes the result of occupancy; got {brief(table)}.")
    if not {"time", "state"} <= set(table.index.names):
        raise LagwiseError("plot_occupancy needs the index levels time and state. Select rows with query().")
    return occupancy_figure(table, check_choice("kind", kind, ("probability", "time_spent")))
