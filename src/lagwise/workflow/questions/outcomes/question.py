"""`outcomes` and `plot_outcomes`: check the arguments, and put the results of `absorption` in labelled tables.

`Journeys` holds the states that are `ends`, and the `origin` from which sequences go on. The origin yields batches of
sequences as *walks*. Sequences with equal pasts share one of a walk's `starts`, and `start_of` says which. `explore`
lists the pasts that a walk can reach, or returns None if they are too many.
"""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lagwise.data.coding.labels import label_array
from lagwise.data.limits import MAX_FORECAST_STEPS, check_memory
from lagwise.errors import LagwiseError, LagwiseWarning, warn
from lagwise.models.base import forecasting
from lagwise.models.base.arguments import check_integer, make_generator
from lagwise.models.base.layers.hooks import Forecast
from lagwise.models.base.paths.frames import fill_forecasts, sequence_ids
from lagwise.models.base.paths.graph import explore
from lagwise.models.base.protocol import fitted_model
from lagwise.workflow.questions.outcomes import absorption
from lagwise.workflow.questions.outcomes.journeys import MOST_PASTS, Journeys, journeys_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LONGEST_JOURNEY = 2_000  # steps that a simulated path is followed by default
_MOST_STEPS_DRAWN = 400
_TIMES_DRAWN = 61  # enough for a smooth curve
_MEANS_DRAWN = 4  # a plot spans this many mean times to the end, by when 98% of exponential times are over
_NOTICEABLE_SHARE = 0.001  # of unfinished paths; fewer do not show in a probability printed as a percentage


def warn_of_unfinished(share: float, max_steps: int) -> None:
    """Warn if a noticeable `share` of the simulated paths was still under way when they were cut off."""
    if share > _NOTICEABLE_SHARE:
        warn(
            f"Up to {share:.1%} of the simulated paths had not ended after {max_steps:,} steps. They count towards "
            "no end, so the probabilities and times are too low. Raise max_steps.",
            LagwiseWarning,
        )


def _by_sequence(journeys: Journeys, inner: pd.Index) -> pd.Index:
    """Repeat an index for each sequence, if the history has several."""
    if journeys.history is None or journeys.origin.n_sequences == 1:
        return inner
    return pd.MultiIndex.from_product([sequence_ids(journeys.history), inner], names=["sequence", inner.name])


def _end_labels(journeys: Journeys) -> pd.Index:
    return pd.Index(label_array([journeys.labels[end] for end in journeys.ends]), name="state")


def _by_end(journeys: Journeys, n_paths: int, max_steps: int, generator: np.random.Generator) -> pd.DataFrame:
    """Return the probability of each end and the mean time to it."""
    parts, unfinished = [], 0.0
    n_columns = len(absorption.Absorption._fields)
    for _, walk in journeys.origin.walks(n_columns * len(journeys.ends)):
        if (graph := explore(walk, MOST_PASTS)) is not None:
            found = absorption.solved(journeys, graph, walk.starts.size)
        else:
            found = absorption.simulated(journeys, walk, n_paths, max_steps, generator)
            unfinished = max(unfinished, 1 - found.probability.sum(axis=1).min())
        parts.append(np.stack(found)[:, walk.start_of].reshape(n_columns, -1))
    warn_of_unfinished(unfinished, max_steps)
    columns = dict(zip(absorption.Absorption._fields, np.concatenate(parts, axis=1), strict=True))
    table = pd.DataFrame(columns, _by_sequence(journeys, _end_labels(journeys)))
    error = float(table["probability_se"].max())
    if not error:
        table = table[["probability", "mean_steps"]]
    table.attrs = {"exact": not error, "standard_error": error}
    return table


def _by_step(journeys: Journeys, steps: int, n_paths: int, generator: np.random.Generator) -> pd.DataFrame:
    """Return the probability of arriving at each end at each step: the rise in its forecast from the step before."""
    origin = journeys.origin
    n_states = origin.model.schema.n_states
    check_memory(24.0 * origin.n_sequences * steps * sum(n_states), "The table", "Lower steps.")
    forecasts, already = np.empty((origin.n_sequences, steps, sum(n_states))), []

    def forecast(walk: Any) -> Forecast:
        """Forecast one batch, and note in `already` which of its sequences had ended before step 1."""
        already.append(journeys.last_states(walk.starts)[walk.start_of, None] == journeys.ends)
        return forecasting.forecast(walk, steps, n_paths, generator)

    columns = sum(n_states[: journeys.series]) + journeys.ends
    errors = fill_forecasts(forecasts, origin, forecast)[columns]
    endings = np.diff(forecasts[:, :, columns], axis=1, prepend=np.concatenate(already)[:, None])
    index = _by_sequence(journeys, pd.RangeIndex(1, steps + 1, name="step"))
    table = pd.DataFrame(endings.reshape(len(index), -1).clip(0), index, _end_labels(journeys))
    # Each is the difference of two forecasts.
    table.attrs = {"exact": not errors.any(), "standard_error": 2 * float(errors.max())}
    return table


def _in_continuous_time(journeys: Journeys, times: Any, future: Any) -> pd.DataFrame:
    """Return the probability of each end and the mean time to it or, with `times`, of having reached it by each."""
    model = journeys.origin.model
    if model.time_unit is None:
        raise LagwiseError(
            f"times= needs a ContinuousTimeChain, but {type(model.estimator).__name__} counts steps. Use steps=."
        )
    is_end = np.isin(np.arange(len(journeys.labels)), journeys.ends)
    found = model.endings(journeys.history, is_end, times, future)
    if times is None:
        columns = {"probability": found.probability.ravel(), "mean_time": found.mean_time.ravel()}
        table = pd.DataFrame(columns, _by_sequence(journeys, _end_labels(journeys)))
    else:
        index = _by_sequence(journeys, found.times)
        table = pd.DataFrame(found.ended_by.reshape(len(index), -1), index, _end_labels(journeys))
    table.attrs = {"exact": True, "standard_error": 0.0, "unit": model.time_unit}
    return table


def mean_lengths(table: pd.DataFrame) -> tuple[pd.Series, str]:
    """Return the mean times to the ends from a result of `outcomes`, and the name of their unit, such as "step"."""
    if "mean_time" in table:
        return table["mean_time"], table.attrs["unit"]
    return table["mean_steps"], "step"


def outcomes(
    model: Any,
    history: Any = None,
    *,
    steps: int | None = None,
    times: Any = None,
    absorbing: Any = None,
    covariates: Any = None,
    future: Any = None,
    series: str | None = None,
    n_paths: int = forecasting.DEFAULT_PATHS,
    max_steps: int = LONGEST_JOURNEY,
    random_state: Any = 0,
) -> pd.DataFrame:
    """Say how sequences will end, and how soon.

    A chain or a context tree follows the frequencies that its summary prints, without the smoothing of its
    predictions. So the answer agrees with that table, and with `first_passage_times`.

    Parameters
    ----------
    model : estimator
        Any fitted model.
    history, covariates
        The sequences so far. Without them a sequence has yet to start, and its first state is step 1.
    steps : int, optional
        Give the distribution of the time to the end in place of its mean: for each step up to this one (rows),
        the probability of arriving in each end state (columns) at just that step.
    times : list, optional
        For a `ContinuousTimeChain`, in place of `steps`: lengths of time after the history, as in its `forecast`.
        Give the probability of having reached each end state (columns) by each of them (rows).
    absorbing : label or list, optional
        States to take as ends, besides the model's absorbing ones.
    future : dict or table, optional
        Covariate values to hold throughout, or a table of the coming steps as in `forecast`, whose last row holds
        from then on. With the history's id column, each sequence has its own rows.
    series : str, optional
        For a model of several series, the one that ends.
    n_paths, max_steps, random_state
        The result is exact where the model's pasts form a chain of modest size. Elsewhere so many paths are
        simulated, for so many steps at most, and the columns `probability_se` and `mean_steps_se` are added.

    Returns
    -------
    DataFrame
        By end state, and by sequence too for a panel. `probability` is that of ending there, and `mean_steps` the
        mean number of further steps of the paths that do. `attrs` hold `exact` and the largest `standard_error`
        of a probability. A `ContinuousTimeChain` gives `mean_time` instead, in the unit `attrs["unit"]`.

    Examples
    --------
    >>> import lagwise as lw
    >>> moves = [[0.5, 0.1, 0.4], [0, 1, 0], [0, 0, 1]]
    >>> model = lw.MarkovChain.from_parameters(moves, ["browse", "buy", "quit"])
    >>> lw.outcomes(model, ["browse"]).round(2).loc["buy"].tolist()
    [0.2, 2.0]
    """
    n_paths, generator = check_integer("n_paths", n_paths, 100, 10_000_000), make_generator(random_state)
    max_steps = check_integer("max_steps", max_steps, 1)
    if steps is not None and times is not None:
        raise LagwiseError("Give steps= or times=, and not both.")
    in_steps = times is None and (steps is not None or fitted_model(model).time_unit is None)
    journeys = journeys_of(model, history, covariates, future, absorbing, series, in_steps=in_steps)
    if not in_steps:
        return _in_continuous_time(journeys, times, future)
    if steps is None:
        return _by_end(journeys, n_paths, max_steps, generator)
    return _by_step(journeys, check_integer("steps", steps, 1, MAX_FORECAST_STEPS), n_paths, generator)


def _longest_time(table: pd.DataFrame) -> float:
    """Return the last time of a result of `outcomes` with `times`, as a number. Durations count in days."""
    longest = table.index.get_level_values("time").max()
    return float(longest / pd.Timedelta(days=1) if isinstance(longest, pd.Timedelta) else longest)


def plot_outcomes(model: Any, history: Any = None, *, steps: int | None = None, **keywords: Any) -> "Figure":
    """Draw the probability of having reached each end by each step. A panel's sequences are averaged.

    Parameters
    ----------
    model, history, **keywords
        As in `outcomes`. A `ContinuousTimeChain` is drawn in its own time, up to the longest of any `times`.
    steps : int, optional
        How many to draw. By default, four times the mean time to the end.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import lagwise as lw
    >>> model = lw.MarkovChain.from_parameters([[0.9, 0.1], [0, 1]], ["alive", "dead"])
    >>> figure = lw.plot_outcomes(model, ["alive"], steps=20)
    """
    from lagwise.display.figures.questions.journeys import outcomes_figure

    times = keywords.pop("times", None)
    ask = partial(outcomes, model, history, **keywords)
    ends = ask()
    n_sequences = len(ends) // ends.index.get_level_values("state").nunique()
    lengths, unit = mean_lengths(ends)
    mean = (ends["probability"] * lengths).sum() / n_sequences
    if times is not None or (steps is None and fitted_model(model).time_unit is not None):
        if times is not None:
            longest = _longest_time(ask(steps=steps, times=times))
        elif mean == 0:  # as when every sequence has ended already
            longest = 1.0
        else:
            longest = _MEANS_DRAWN * mean
        curves = ask(times=np.linspace(0, longest, _TIMES_DRAWN)).groupby(level="time").mean()
        eventually = ends["probability"].groupby(level="state", sort=False).mean()
        return outcomes_figure(list(eventually.index), curves.to_numpy(), eventually, curves.index, unit)
    if steps is None:
        steps = int(np.clip(_MEANS_DRAWN * mean, 5, _MOST_STEPS_DRAWN))
    ends["already"] = ends["probability"].where(lengths == 0, 0.0)
    by_end = ends.groupby(level="state", sort=False).mean()
    reached = ask(steps=steps).groupby(level="step").mean().cumsum().to_numpy()
    already = by_end["already"].to_numpy()
    return outcomes_figure(list(by_end.index), np.vstack([already, already + reached]), by_end["probability"])
