"""What covariates do to the next state, on a scale that is the same for every family."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import match_labels
from lagwise.data.coding.schema import Schema
from lagwise.models.base.estimator import SequenceModel
from lagwise.workflow.checking.model_on_data import Applied

MOST_ROWS = 20_000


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


def _mean_change(applied: Applied, index: int, before: Any, after: Any) -> FloatArray:
    """(2, states): the mean change in the law, and its mean size, when covariate `index` is set anew."""
    data, rows = applied.data, applied.observed_rows()
    batches = []
    for values in (before, after):
        changed = data.values.copy()
        changed[index] = np.where(np.isnan(changed[index]), np.nan, values)
        batches.append(applied.model._batches(replace(data, values=changed), rows))
    total = np.zeros((2, sum(data.n_states)))
    for (batch, old), (_, new) in zip(*batches, strict=True):
        total += data.weights_of(batch) @ np.array([new - old, np.abs(new - old)])
    return total / data.weights_of(rows).sum()


def _contrasts(reference: Schema, applied: Applied) -> Iterator[tuple[str, str, FloatArray]]:
    """For each change of a covariate in `reference`: its name, its words, and `_mean_change`."""
    data, no_effect = applied.data, np.zeros((2, sum(applied.data.n_states)))
    own = {coding.name: (index, coding) for index, coding in enumerate(data.codings)}
    for coding in reference.covariates:
        index, fitted = own.get(coding.name, (-1, coding))
        used = coding.name in applied.model._covariates_used()
        if coding.levels is None:
            half = 0.5 * coding.scale / fitted.scale
            change = (
                _mean_change(applied, index, data.values[index] - half, data.values[index] + half)
                if used
                else no_effect
            )
            yield coding.name, f"+{coding.scale:.3g}", change
            continue
        first, *others = match_labels(coding.levels, fitted.levels or ())
        for level, code in zip(coding.levels[1:], others, strict=True):
            change = no_effect
            if used:  # a refit may not have seen both levels
                change = (
                    _mean_change(applied, index, first, code) if min(first, code) >= 0 else no_effect * np.nan
                )
            yield coding.name, f"{level} against {coding.levels[0]}", change


def effects_table(reference: Schema, applied: Applied) -> pd.DataFrame:
    keys = state_keys(reference)
    rows = [
        {"covariate": name, "change": words, **key, "effect": float(effect), "mean_size": float(size)}
        for name, words, change in _contrasts(reference, applied)
        for key, effect, size in zip(keys, *change, strict=True)
    ]
    return pd.DataFrame(rows, columns=["covariate", "change", *keys[0], "effect", "mean_size"])


def covariate_effects(model: Any, data: Any, *, covariates: Any = None) -> pd.DataFrame:
    """The average change in each next state's probability when one covariate changes, with past states fixed.

    A number rises by one standard deviation, at every lag; `change` gives that in the user's units. A
    category is set against the first one. `mean_size` averages the change without its sign, so it also shows
    an effect that is positive after some pasts and negative after others.

    These are associations, not causes. `bootstrap` gives intervals.
    """
    applied = Applied.of(model, data, covariates, MOST_ROWS)
    return effects_table(model._schema, applied)
