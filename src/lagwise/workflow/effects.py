"""What covariates do to the next state, on a scale that is the same for every family."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coded import Coded
from lagwise.data.schema import Schema
from lagwise.models.base.estimator import SequenceModel
from lagwise.workflow.applied import Applied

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


def _contrasts(reference: Schema, applied: Applied) -> Iterator[tuple[str, str, FloatArray]]:
    """For each change of a covariate in `reference`: its name, its words, and the change in the mean law."""
    model, data, rows = applied.model, applied.data, applied.observed_rows()
    own = {coding.name: (index, coding) for index, coding in enumerate(data.codings)}
    no_effect = np.zeros(sum(data.n_states))

    def law_with(index: int, values: Any) -> FloatArray:
        changed = data.values.copy()
        changed[index] = np.where(np.isnan(changed[index]), np.nan, values)
        return mean_law(model, replace(data, values=changed), rows)

    for coding in reference.covariates:
        index, fitted = own.get(coding.name, (-1, coding))
        used = coding.name in model._covariates_used()
        if coding.levels is None:
            half = 0.5 * coding.scale / fitted.scale
            laws = [law_with(index, data.values[index] + sign * half) for sign in (-1, 1) if used]
            yield coding.name, f"+{coding.scale:.3g}", laws[1] - laws[0] if used else no_effect
            continue
        by_level = {level: law_with(index, code) for code, level in enumerate(fitted.levels or ()) if used}
        for level in coding.levels[1:]:
            change = by_level.get(level, np.nan) - by_level.get(coding.levels[0], no_effect * np.nan)
            yield coding.name, f"{level} against {coding.levels[0]}", change if used else no_effect


def effects_table(reference: Schema, applied: Applied) -> pd.DataFrame:
    keys = state_keys(reference)
    rows = [
        {"covariate": name, "change": words, **key, "effect": float(effect)}
        for name, words, effects in _contrasts(reference, applied)
        for key, effect in zip(keys, effects, strict=True)
    ]
    return pd.DataFrame(rows, columns=["covariate", "change", *keys[0], "effect"])


def covariate_effects(model: Any, data: Any, *, covariates: Any = None) -> pd.DataFrame:
    """The average change in each next state's probability when one covariate changes, with past states fixed.

    A number rises by one standard deviation, at every lag; `change` gives that in the user's units. A
    category is set against the first one. These are associations, not causes. `bootstrap` gives intervals.
    """
    applied = Applied.of(model, data, covariates, MOST_ROWS)
    return effects_table(model._schema, applied)
