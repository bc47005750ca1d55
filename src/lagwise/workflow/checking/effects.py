"""`covariate_effects`: what covariates do to the states, on a scale that is the same for every family.

Each covariate is changed in every row, all else is left as it was, and the change in the predictions is averaged:
an average marginal effect. `bootstrap` and the report use the same table. Whole curves over a covariate's range
are in `models.base.effect_curves`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding
from lagwise.data.coding.labels import match_labels
from lagwise.data.coding.schema import Schema
from lagwise.models.base.effect_curves import with_covariate
from lagwise.workflow.checking.model_on_data import ModelOnData

MOST_AVERAGED_ROWS = 20_000  # the error of a mean probability is then under 0.4 points
FEW_VALUES = (
    12  # a number with no more distinct values is taken as a scale of steps, such as months or grades
)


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


def covariate_effects(model: Any, data: Any, *, covariates: Any = None) -> pd.DataFrame:
    """Give the average change in each next state's probability when one covariate changes, with past states fixed.

    A number rises by one standard deviation from its own value, at every lag; with a dozen values or fewer,
    by the nearest whole number of its steps. A number with two values, such as 0 and 1, goes from the lower
    to the higher. A category is set against the first one. These are associations, not causes.

    Parameters
    ----------
    model : estimator
        Any fitted model.
    data, covariates
        The rows to average over, as for `score`. At most 20,000 are used.

    Returns
    -------
    DataFrame
        A row for each `covariate`, its `change` in the user's units, and each `state`. `effect` is the mean
        change. `mean_size` averages it without its sign, so it also shows an effect that is positive after some
        pasts and negative after others. `bootstrap` gives intervals.

    Examples
    --------
    >>> import lagwise as lw
    >>> data = lw.Sequences(["dry", "dry", "wet", "wet"] * 100, known={"cloud": [0, 0, 1, 1] * 100})
    >>> model = lw.CovariateContextTree(max_depth=1).fit(data)
    >>> lw.covariate_effects(model, data)["effect"].round(1).tolist()
    [-1.0, 1.0]
    """
    applied = ModelOnData.of(model, data, covariates, MOST_AVERAGED_ROWS)
    return effects_table(applied, list(changes_of(applied.data)))
