"""A logit on lags from coefficients that the user gives, for `LagClassifier.from_parameters`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.data.coding.coded import shift_of
from lagwise.data.coding.schema import Schema
from lagwise.errors import LagwiseError, brief
from lagwise.models.lag_classifier.design import MAX_COLUMNS, STATE, LaggedTerm, LagLayout
from lagwise.models.lag_classifier.fitted import LagModel
from lagwise.models.lag_classifier.scorers import LinearScorer
from lagwise.models.shared.chains.fitted import declare_states


def _given_blocks(name: str, values: Any, *shape: int) -> FloatArray:
    """Check an argument that lists any number of blocks of `shape`. A single block may also come without the list."""
    try:
        numbers = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    fits = numbers.shape in (shape, (*numbers.shape[:1], *shape), (0,))
    if not (fits and numbers.ndim and (np.abs(numbers) < 1e100).all()):
        expected = ", ".join(["lags", *map(str, shape)]) if shape else "states"
        raise LagwiseError(f"{name} must be finite numbers of the shape ({expected}); got {brief(values)}.")
    return numbers.reshape(-1, *shape)


def given_logit(
    intercepts: Any, lag_effects: Any, states: Any, covariates: Any, known: Any
) -> tuple[Schema, LagModel]:
    """Check the arguments of `LagClassifier.from_parameters`, and return the schema and the model that they make."""
    intercepts = _given_blocks("intercepts", intercepts)
    n_states = len(intercepts)
    lag_effects = _given_blocks("lag_effects", lag_effects, n_states, n_states)
    lagged: Any = {} if covariates is None else covariates
    known = {} if known is None else known
    if not (isinstance(lagged, Mapping) and isinstance(known, Mapping)) or set(lagged) & set(known):
        raise LagwiseError("covariates and known must be dicts from distinct names to (lags, states) slopes.")
    schema = Schema.declare(declare_states(states, n_states).series[0].labels, list(lagged), list(known))

    terms = [LaggedTerm(STATE, lag + 1) for lag in range(len(lag_effects))]
    coefficients = [intercepts[None], *lag_effects]
    for source, given in enumerate([*lagged.values(), *known.values()]):
        coding = schema.covariates[source]
        slopes = _given_blocks(f"The slopes of {coding.name!r}", given, n_states)
        terms += [LaggedTerm(source, shift_of(coding.role, lag + 1)) for lag in range(len(slopes))]
        coefficients.append(slopes)
    layout = LagLayout(terms, np.full(n_states, 1 / n_states), schema.covariates)
    if layout.width > MAX_COLUMNS:
        raise LagwiseError(f"The model has over {MAX_COLUMNS:,} columns. Give fewer lags.")
    scorer = LinearScorer(np.concatenate(coefficients), "softmax")
    return schema, LagModel("logit", layout, scorer, classes=np.arange(n_states), floor=np.zeros(n_states))
