"""What covariates do to the next state, on a scale that is the same for every family."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding
from lagwise.data.coding.labels import match_labels
from lagwise.data.coding.schema import Schema
from lagwise.models.base.estimator import SequenceModel
from lagwise.workflow.checking.model_on_data import ModelOnData

MOST_ROWS = 20_000
_FEW_VALUES = 12


class Contrast(NamedTuple):
    """A change of one covariate, in the user's terms: from one value to another, or a rise by `after`."""

    covariate: str
    words: str
    before: Any  # None for a rise
    after: Any


def mean_law(model: SequenceModel, data: Coded, rows: IntArray) -> FloatArray:
    total = sum(data.weights_of(batch) @ laws for batch, laws in model._batches(data, rows))
    return total / data.weights_of(rows).sum()


def state_keys(schema: Schema) -> list[dict[str, Any]]:
    """The names of the columns that `_predict` returns."""
    several = len(schema.series) > 1
    return [
        ({"series": one.name} if several else {}) | {"state": label}
        for one in schema.series
        for label in one.labels
    ]


def _numeric_contrast(coding: CovariateCoding, standardised: FloatArray) -> Contrast:
    """A covariate with few values moves between them: a model may know nothing of what lies between."""
    values = coding.center + coding.scale * np.unique(standardised[~np.isnan(standardised)])
    if np.isclose(coding.scale**2, coding.center * (1 - coding.center), rtol=1e-9, atol=0):
        values = np.array([0.0, 1.0])  # as it was in the fit, even if these rows have only one of the two
    if len(values) == 2:
        low, high = np.where(np.abs(values) < 1e-12 * coding.scale, 0.0, values)
        return Contrast(coding.name, f"{high:.6g} against {low:.6g}", low, high)
    rise = coding.scale
    if 2 < len(values) <= _FEW_VALUES:
        gap = np.diff(values).min()
        rise = gap * max(round(rise / gap), 1)
    return Contrast(coding.name, f"+{rise:.3g}", None, rise)


def contrasts_of(data: Coded) -> Iterator[Contrast]:
    for coding, values in zip(data.codings, data.values, strict=True):
        if coding.levels is None:
            yield _numeric_contrast(coding, values)
            continue
        first, *others = coding.levels
        for level in others:
            yield Contrast(coding.name, f"{level} against {first}", first, level)


def changed(data: Coded, contrast: Contrast) -> list[Coded]:
    """The data before and after; nothing if their coding lacks a level, as that of a refit may."""
    index = [coding.name for coding in data.codings].index(contrast.covariate)
    coding, own = data.codings[index], data.values[index]
    settings: list[Any]
    if coding.levels is not None:
        settings = match_labels([contrast.before, contrast.after], coding.levels)
        if min(settings) < 0:
            return []
    elif contrast.before is None:
        settings = [own, own + contrast.after / coding.scale]
    else:
        settings = [(value - coding.center) / coding.scale for value in (contrast.before, contrast.after)]
    versions = [replace(data, values=data.values.copy()) for _ in settings]
    for version, setting in zip(versions, settings, strict=True):
        version.values[index] = np.where(np.isnan(own), np.nan, setting)
    return versions


def rows_affected(applied: ModelOnData, name: str) -> IntArray:
    """The rows to average over. Those that the covariate cannot move would only dilute its effect."""
    data, rows = applied.data, applied.open_rows
    present = ~np.isnan(data.values_at(rows)[[coding.name for coding in data.codings].index(name)])
    return rows[present] if present.any() else rows


def _mean_change(applied: ModelOnData, contrast: Contrast) -> FloatArray:
    """(2, states): the mean change in the probabilities, and its mean size."""
    data, total = applied.data, np.zeros((2, sum(applied.data.n_states)))
    if contrast.covariate not in applied.model._covariates_used():
        return total
    if not (versions := changed(data, contrast)):
        return total * np.nan
    rows = rows_affected(applied, contrast.covariate)
    for (batch, old), (_, new) in zip(*(applied.model._batches(one, rows) for one in versions), strict=True):
        total += data.weights_of(batch) @ np.array([new - old, np.abs(new - old)])
    return total / data.weights_of(rows).sum()


def effects_table(applied: ModelOnData, contrasts: list[Contrast]) -> pd.DataFrame:
    keys = state_keys(applied.model._schema)
    rows = [
        {
            "covariate": one.covariate,
            "change": one.words,
            **key,
            "effect": float(effect),
            "mean_size": float(size),
        }
        for one in contrasts
        for key, effect, size in zip(keys, *_mean_change(applied, one), strict=True)
    ]
    return pd.DataFrame(rows, columns=["covariate", "change", *keys[0], "effect", "mean_size"])


def covariate_effects(model: Any, data: Any, *, covariates: Any = None) -> pd.DataFrame:
    """The average change in each next state's probability when one covariate changes, with past states fixed.

    A number rises by one standard deviation from its own value, at every lag; with a dozen values or fewer,
    by the nearest whole number of its steps. A number with two values, such as 0 and 1, goes from the lower
    to the higher. A category is set against the first one. `change` says which, in the user's units.

    `mean_size` averages the change without its sign, so it also shows an effect that is positive after some
    pasts and negative after others. These are associations, not causes. `bootstrap` gives intervals.
    """
    applied = ModelOnData.of(model, data, covariates, MOST_ROWS)
    return effects_table(applied, list(contrasts_of(applied.data)))
