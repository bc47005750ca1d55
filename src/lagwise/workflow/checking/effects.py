"""`covariate_effects`: what covariates do to the states, on a scale that is the same for every family.

Each covariate is changed in every row, all else is left as it was, and the change in the predictions is averaged:
an average marginal effect. It can be read on three scales: the next state, which `bootstrap` uses too; the one move
that changes most, which the report uses where states are sticky; and the share of many steps spent in each state.
Whole curves over a covariate's range are in `models.base.effect_curves`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, FloatArray, IntArray, thinned
from lagwise.data.coding.coded import Coded, CovariateCoding
from lagwise.data.coding.labels import match_labels
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_FORECAST_STEPS
from lagwise.models.base import forecasting
from lagwise.models.base.arguments import check_integer
from lagwise.models.base.effect_curves import average_curve, windows_before, with_covariate
from lagwise.models.base.paths.future import Future
from lagwise.models.base.paths.walk import Origin
from lagwise.models.base.protocol import FittedModel
from lagwise.workflow.checking.model_on_data import ModelOnData

MOST_AVERAGED_ROWS = 20_000  # the error of a mean probability is then under 0.4 points
_MOST_FOLLOWED_SEQUENCES = 1_000  # each may need a forecast of its own
# Fewer than a forecast takes, as only a mean over steps and sequences is wanted.
_PATHS_WITH_SUMMARIES = 1_000
FEW_VALUES = 12  # a number with no more distinct values is taken as a scale, such as months or grades


class CovariateChange(NamedTuple):
    """A change of one covariate, in the user's terms: from one value to another, or a rise by `after`."""

    covariate: str
    words: str
    before: Any  # None for a rise
    after: Any


def state_columns(schema: Schema) -> list[dict[str, Any]]:
    """Name each column of a prediction, by its `state` and, if there are several, its `series`."""
    if len(schema.series) == 1:
        return [{"state": label} for label in schema.series[0].labels]
    return [{"series": one.name, "state": label} for one in schema.series for label in one.labels]


def _numeric_change(coding: CovariateCoding, standardised: FloatArray) -> CovariateChange:
    """Raise a number by one deviation. One with few values moves between them: a model may know no others."""
    values = coding.center + coding.scale * np.unique(standardised[~np.isnan(standardised)])
    if np.isclose(coding.scale**2, coding.center * (1 - coding.center), rtol=1e-9, atol=0):
        values = np.array([0.0, 1.0])  # it was 0 or 1 in the fit, even if these rows have only one of the two
    if len(values) == 2:
        low, high = np.where(np.abs(values) < 1e-12 * coding.scale, 0.0, values)
        return CovariateChange(coding.name, f"{high:.6g} against {low:.6g}", low, high)
    rise = coding.scale
    if 2 < len(values) <= FEW_VALUES:
        gap = np.diff(values).min()
        rise = gap * max(round(rise / gap), 1)
    return CovariateChange(coding.name, f"+{rise:.3g}", None, rise)


def changes_of(data: Coded) -> Iterator[CovariateChange]:
    """Yield the changes to report: one for each number, and one for each category after the first."""
    for coding, values in zip(data.codings, data.values, strict=True):
        if coding.levels is None:
            yield _numeric_change(coding, values)
            continue
        first, *others = coding.levels
        for level in others:
            yield CovariateChange(coding.name, f"{level} against {first}", first, level)


def _index_of(data: Coded, covariate: str) -> int:
    return [coding.name for coding in data.codings].index(covariate)


def before_and_after(data: Coded, change: CovariateChange) -> list[Coded]:
    """Return the data before and after a change. There are none if the coding lacks a level, as a refit's may."""
    index = _index_of(data, change.covariate)
    coding, own = data.codings[index], data.values[index]
    settings: list[Any]
    if coding.levels is not None:
        settings = match_labels([change.before, change.after], coding.levels)
        if HOLE in settings:
            return []
    elif change.before is None:
        settings = [own, own + change.after / coding.scale]
    else:
        settings = [(value - coding.center) / coding.scale for value in (change.before, change.after)]
    return [with_covariate(data, index, setting) for setting in settings]


def rows_affected(applied: ModelOnData, covariate: str) -> IntArray:
    """Return the rows to average over. Those that the covariate cannot move would only dilute its effect."""
    data, rows = applied.data, applied.uncertain_rows
    present = ~np.isnan(data.values_at(rows)[_index_of(data, covariate)])
    return rows[present] if present.any() else rows


def _next_state_effect(applied: ModelOnData, change: CovariateChange) -> FloatArray:
    """Return (2, states): the mean change in the next state's probabilities, and its mean absolute size."""
    data, total = applied.data, np.zeros((2, sum(applied.data.n_states)))
    if change.covariate not in applied.model.covariates_used:
        return total
    versions = before_and_after(data, change)
    if not versions:
        return np.full(total.shape, np.nan)
    rows = rows_affected(applied, change.covariate)
    for (batch, old), (_, new) in zip(*(applied.model.batches(one, rows) for one in versions), strict=True):
        total += data.weights_of(batch) @ np.array([new - old, np.abs(new - old)])
    return total / data.weights_of(rows).sum()


def effects_table(applied: ModelOnData, changes: list[CovariateChange]) -> pd.DataFrame:
    """Return the table of `covariate_effects`, with a row for each change and state."""
    columns = state_columns(applied.model.schema)
    rows = [
        (change.covariate, change.words, *column.values(), effect, size)
        for change in changes
        for column, effect, size in zip(columns, *_next_state_effect(applied, change), strict=True)
    ]
    return pd.DataFrame(rows, columns=["covariate", "change", *columns[0], "effect", "mean_size"])


def moves_table(applied: ModelOnData, changes: list[CovariateChange]) -> pd.DataFrame:
    """For each change, find the move that it affects most, and its probability in one step `before` and `after`.

    The largest come first, by `EffectCurve.move_changes`. The table is empty unless one series has sticky states.
    """
    data, model, found = applied.data, applied.model, []
    labels = model.schema.series[0].labels
    for change in changes:
        if len(data.codes) > 1 or change.covariate not in model.covariates_used:
            continue
        rows = rows_affected(applied, change.covariate)
        predicted = np.array([model.probabilities(one, rows) for one in before_and_after(data, change)])
        last = data.pasts(rows, [1])[:, 0].astype(np.int64)
        curve = average_curve(np.arange(2.0), predicted, data.weights_of(rows), last)
        if (move := curve.telling_move()) is not None:  # a pair of states: from, and to
            before, after = curve.of_group(move[0])[:, move[1]]
            names = change.covariate, change.words, labels[move[0]], labels[move[1]]
            found.append((*names, before, after, curve.move_changes().max()))
    table = pd.DataFrame(found, columns=["covariate", "change", "from", "to", "before", "after", "size"])
    return table.sort_values("size", ascending=False, kind="stable").drop(columns="size")


def _coming_values(data: Coded, firsts: IntArray, steps: int) -> FloatArray:
    """Return the (sequences, at most `steps`, covariates) values after the rows `firsts`.

    A value that is missing, or lies beyond the end of its sequence, is the last one that was known.
    """
    lasts = data.offsets[data.sequence_of(firsts) + 1] - 1
    ahead = np.arange(1 + min(steps, max((lasts - firsts).max(), 1)))
    values = data.values.T[np.minimum(firsts[:, None] + ahead, lasts[:, None])]
    known = np.maximum.accumulate(np.where(np.isnan(values), 0, ahead[:, None]), axis=1)
    return np.take_along_axis(values, known, axis=1)[:, 1:]


def _shares_of_steps(
    model: FittedModel, data: Coded, firsts: IntArray, steps: int
) -> tuple[FloatArray, bool]:
    """Return the (sequences, states) expected share of the `steps` after each of `firsts`, and whether it is exact."""
    # An `Origin` joins the rows up to each start with the covariates to come, and forecasts them in batches.
    future = Future(_coming_values(data, firsts, steps), np.arange(len(firsts)))
    origin = Origin(model, windows_before(data, firsts, 0)[0], future, model.cadence(data))
    n_paths = forecasting.DEFAULT_PATHS if model.summary_width is None else _PATHS_WITH_SUMMARIES
    generator = np.random.default_rng(0)  # one seed, so that noise cancels in a difference
    parts, exact = [], True
    for _, walk in origin.walks(steps * sum(data.n_states)):
        forecast = forecasting.forecast(walk, steps, n_paths, generator, most_drawn=n_paths)
        parts.append(forecast.probabilities.mean(axis=1)[walk.start_of])
        exact = exact and not forecast.standard_errors.any()
    return np.concatenate(parts), exact


def time_effects_table(applied: ModelOnData, changes: list[CovariateChange], steps: int) -> pd.DataFrame:
    """Return the table of `covariate_effects` with `steps`."""
    data, model, seen = applied.data, applied.model, applied.observed_rows()
    is_first = np.diff(data.sequence_of(seen), prepend=-1) > 0  # the first observed row of each sequence
    firsts = thinned(seen[is_first], _MOST_FOLLOWED_SEQUENCES + 1)
    weights, columns = data.weights_of(firsts) / data.weights_of(firsts).sum(), state_columns(model.schema)
    forecasts: dict[Any, tuple[FloatArray, bool]] = {}
    rows = []
    for change in changes:
        # Some versions of the data recur: those that are as good as unchanged, and the first level of a category.
        keys: list[Any] = [None, None]
        if change.covariate in model.covariates_used:
            keys = [
                None if value is None else (change.covariate, value)
                for value in (change.before, change.after)
            ]
        for key, version in zip(keys, before_and_after(data, change), strict=True):
            if key not in forecasts:
                forecasts[key] = _shares_of_steps(model, version, firsts, steps)
        old, new = (forecasts[key][0] for key in keys)
        figures = weights @ np.array([new - old, np.abs(new - old), old, new])
        rows += [
            (change.covariate, change.words, *column.values(), *own)
            for column, own in zip(columns, figures.T, strict=True)
        ]
    table = pd.DataFrame(
        rows, columns=["covariate", "change", *columns[0], "effect", "mean_size", "before", "after"]
    )
    table.attrs = {"exact": all(exact for _, exact in forecasts.values())}
    return table


def covariate_effects(
    model: Any, data: Any, *, covariates: Any = None, steps: int | None = None
) -> pd.DataFrame:
    """Give the average change in each state's probability when one covariate changes.

    A number rises by one standard deviation from its own value, at every lag; with a dozen values or fewer,
    by the nearest whole number of its steps. A number with two values, such as 0 and 1, goes from the lower
    to the higher. A category is set against the first one. These are associations, not causes.

    Parameters
    ----------
    model : estimator
        Any fitted model.
    data, covariates
        What to average over, as for `score`. At most 20,000 rows are used or, with `steps`, 1,000 sequences.
    steps : int, optional
        By default the effect is on the next state, with past states fixed. Where states are sticky that is small
        however much a covariate matters. With `steps`, it is on the share of so many steps that is spent in each
        state, forecast from each sequence's first row. Other covariates follow the sequence's own values, and
        hold their last ones beyond its end.

    Returns
    -------
    DataFrame
        A row for each `covariate`, its `change` in the user's units, and each `state`. `effect` is the mean
        change. `mean_size` averages it without its sign, so it also shows an effect that is positive for some
        rows and negative for others. With `steps`, the shares `before` and `after` are added, and `attrs["exact"]`
        is false if the forecasts were simulated. Intervals come from `bootstrap`, and for scenarios over many
        steps from `occupancy`.

    Examples
    --------
    >>> import lagwise as lw
    >>> data = lw.Sequences(["dry", "dry", "wet", "wet"] * 100, known={"cloud": [0, 0, 1, 1] * 100})
    >>> model = lw.CovariateContextTree(max_depth=1).fit(data)
    >>> lw.covariate_effects(model, data)["effect"].round(1).tolist()
    [-1.0, 1.0]
    """
    if steps is None:
        applied = ModelOnData.of(model, data, covariates, MOST_AVERAGED_ROWS)
        return effects_table(applied, list(changes_of(applied.data)))
    steps = check_integer("steps", steps, 1, MAX_FORECAST_STEPS)
    applied = ModelOnData.of(model, data, covariates)
    return time_effects_table(applied, list(changes_of(applied.data)), steps)
