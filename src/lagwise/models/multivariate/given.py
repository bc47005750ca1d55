"""Check the parameters that a user gives to `MultivariateMarkovChain.from_parameters`, and make a `FittedSystem` of
them.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. A cell is one state of one component. It has its own probabilities q, or with covariates its own logit.
`first` has the first cell of each component, and `width` is the number of covariates plus one.

`given_probabilities` checks a table of the user's, puts any labels in order, and rescales each distribution to sum
to 1. `match_labels` gives each key's position among some labels, or `HOLE`. A source's influence is the mean
distance by which knowing it moves the target's probabilities.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.labels import Label, match_labels
from lagwise.data.coding.schema import Schema
from lagwise.data.tables.columns import find_name
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.arguments import check_integer, check_number
from lagwise.models.base.given_probabilities import given_probabilities
from lagwise.models.multivariate.equation import Components, Equation
from lagwise.models.multivariate.equation_rows import (
    EquationInputs,
    EquationRows,
    components_of_cells,
    first_cells,
)
from lagwise.models.multivariate.estimation.fitting import MOST_CELLS, MOST_STATES
from lagwise.models.multivariate.fitted import FittedSystem
from lagwise.models.multivariate.inference.drives import DriveTests
from lagwise.models.multivariate.inference.errors import no_errors
from lagwise.models.multivariate.inference.influence import influence_of
from lagwise.models.multivariate.inference.on_demand import Inference
from lagwise.models.multivariate.saving import LARGEST_PARAMETER

_SIMULATED_PASTS = 4_000  # the influence that is averaged over them has a standard error below 0.01
_MOST_ROUNDING = 0.05  # ten weights that are each rounded to two decimals can miss 1 by this much


def _numbers(values: Any, what: str, *shapes: tuple[int, ...]) -> FloatArray:
    """`values` as a finite array that has one of the `shapes`, reshaped to the first. `what` names it in errors."""
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise LagwiseError(f"{what} must be an array of numbers; got {brief(values)}.") from None
    if array.shape not in shapes:
        raise LagwiseError(f"{what} must have the shape {shapes[0]}; got {array.shape}.")
    if not (np.abs(array) <= LARGEST_PARAMETER).all():
        raise LagwiseError(f"{what} must be finite; got {brief(values)}.")
    return array.reshape(shapes[0])


def _by_labels(table: pd.DataFrame, labels: Sequence[Label], what: str) -> pd.DataFrame:
    """The table with its rows in the order of `labels`, or as it is if its index names none of them."""
    places = match_labels(
        [key if isinstance(key, int | float) else str(key) for key in table.index.tolist()], labels
    )
    if isinstance(table.index, pd.RangeIndex) or set(places) == {HOLE}:
        return table
    if sorted(places) != list(range(len(labels))):
        raise LagwiseError(
            f"{what} is labelled {listing(table.index)}, but should name each of {listing(labels)} once."
        )
    return table.iloc[np.argsort(places)]


def _weights(weights: Any, schema: Schema, is_mixture: bool) -> FloatArray:
    """The checked weights, as (targets, components). Their number gives the order."""
    count = len(schema.series)
    if isinstance(weights, pd.DataFrame):
        names = [one.name for one in schema.series]
        weights = _by_labels(_by_labels(weights, names, "weights").T, names, "weights").T
    try:
        order = max(1, np.size(weights) // count**2)
    except ValueError:  # a ragged list, which `_numbers` reports below
        order = 1
    if order * sum(schema.n_states) > MOST_CELLS or max(schema.n_states) > MOST_STATES:
        raise LagwiseError(
            f"The limits are {MOST_STATES} states a series, and {MOST_CELLS:,} over all series and lags. Give "
            "fewer states, or weights for fewer lags."
        )
    shapes: list[tuple[int, ...]] = [(count, count, order)]
    if order == 1:
        shapes.append((count, count))
    array = _numbers(weights, "weights (target, source, lag)", *shapes).reshape(count, -1)
    if not is_mixture:
        return array
    if np.abs(array.sum(axis=1) - 1).max() > _MOST_ROUNDING:  # unlike a transition, a weight is never counted
        hint = (
            "They do so by source, so transpose them" if np.allclose(array.sum(axis=0), 1) else "Rescale them"
        )
        raise LagwiseError(f"The weights of each target must sum to 1; got {brief(array.tolist())}. {hint}.")
    return given_probabilities("weights", array)


def _by_position(components: Any, names: list[str], order: int) -> dict[tuple[int, int], Any]:
    """The user's components, keyed by the numbers of the target and of the component."""
    expected = "components must be a dict with the keys (target, source) or (target, source, lag)"
    if not isinstance(components, Mapping):
        raise LagwiseError(f"{expected}; got {brief(components)}.")
    found = {}
    for key, values in components.items():
        if not isinstance(key, tuple) or len(key) not in (2, 3):
            raise LagwiseError(f"{expected}; got the key {brief(key)}.")
        target, source = (names.index(find_name(name, names, "series")) for name in key[:2])
        lag = check_integer("A component's lag", key[2], 1, order) if len(key) == 3 else 1
        found[target, source * order + lag - 1] = values
    return found


def _intercepts(intercepts: Any, names: list[str]) -> list[float | None]:
    """The checked probit intercept of each series, or None for each in a mixture."""
    if intercepts is None:
        return [None] * len(names)
    if not isinstance(intercepts, Mapping) or set(map(str, intercepts)) != set(names):
        raise LagwiseError(f"intercepts must be a dict with one number per series; got {brief(intercepts)}.")
    by_name = {str(name): value for name, value in intercepts.items()}
    return [
        -math.inf
        if isinstance(by_name[name], float) and by_name[name] == -math.inf
        else check_number("An intercept", by_name[name], -1e6, 1e6)
        for name in names
    ]


def _typical_pasts(schema: Schema, order: int) -> EquationInputs:
    """Inputs to average the influence over, as there are no data: equally likely states, with each covariate at 0."""
    first = first_cells(schema.n_states, order)
    cells = np.random.default_rng(0).integers(
        first[:-1, None], first[1:, None], (len(first) - 1, _SIMULATED_PASTS)
    )
    design = np.zeros((1 + len(schema.covariates), _SIMULATED_PASTS))
    design[0] = 1.0
    return EquationInputs(first, cells.astype(np.int32), design, np.ones(_SIMULATED_PASTS))


def _component(
    values: Any, what: str, source: Sequence[Label], target: Sequence[Label], width: int
) -> FloatArray:
    """One component's checked values: a transition matrix, or if the design has covariates its log-odds."""
    if width == 1:
        return given_probabilities(f"the {what}", values, target, source, [(len(source), len(target))])
    shapes: list[tuple[int, ...]] = [(len(source), len(target) - 1, width)]
    if len(target) == 2:
        shapes.append((len(source), width))
    if isinstance(values, pd.DataFrame):
        values = _by_labels(values, source, f"The {what}")
    return _numbers(values, f"The {what}", *shapes)


def given_system(schema: Schema, weights: Any, components: Any, intercepts: Any) -> tuple[FittedSystem, int]:
    """The model with the arguments of `from_parameters`, and its number of parameters."""
    names, width = [alphabet.name for alphabet in schema.series], 1 + len(schema.covariates)
    weights = _weights(weights, schema, intercepts is None)
    order = weights.shape[1] // len(names)
    given, inputs = _by_position(components, names, order), _typical_pasts(schema, order)
    first, equations, n_params = inputs.first, [], 0
    # The states of each source are taken as equally frequent.
    shares = 1 / np.diff(first)[components_of_cells(first)]
    for target, intercept in enumerate(_intercepts(intercepts, names)):
        size = schema.n_states[target]
        values = np.zeros((first[-1], size - 1, width)) if width > 1 else np.full((first[-1], size), 1 / size)
        for component, weight in enumerate(weights[target]):
            source, lag = divmod(component, order)
            what = f"component {(names[target], names[source], lag + 1)!r}"
            if (target, component) in given:
                labels = schema.series[source].labels, schema.series[target].labels
                cells = slice(first[component], first[component + 1])
                values[cells] = _component(given[target, component], what, *labels, width)
                n_params += schema.n_states[source] * (size - 1) * width
            elif weight != 0:
                raise LagwiseError(f"The {what} has a weight, so it must be among the components.")
        # A mixture's weights sum to 1, whereas the probit link's are free and come with an intercept.
        n_params += len(weights[target]) + (-1 if intercept is None else 1)
        equations.append(
            Equation(
                components=Components(first, shares, values),
                weights=weights[target],
                intercept=intercept,
                loglik=math.nan,
                marginal=np.full(size, 1 / size),
                shrinkage=0.0,
                opening=np.zeros(size),
            )
        )
    # The influence reads only the inputs, so the states here are placeholders.
    sample = EquationRows(inputs, np.zeros(_SIMULATED_PASTS, dtype=np.int32), 1, np.zeros(1))
    inference = Inference.given(
        [no_errors(one) for one in equations],
        [influence_of(sample, one, len(names)) for one in equations],
        [DriveTests.untested(len(names))] * len(names),
        [None] * len(names),
    )
    spans = np.tile([-2.0, 2.0], (width - 1, 1))  # with no data, plots take a covariate to be standard normal
    return FittedSystem(schema, "given", order, np.arange(width - 1), spans, equations, inference), n_params
