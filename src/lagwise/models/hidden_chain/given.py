"""Build a hidden chain from the tables that a user hands to `HiddenMarkovChain.from_parameters`.

The user gives plain probabilities, and the orders follow from the numbers of rows. The model keeps each table as
logit coefficients (`LogitTable`), so given slopes are simply further terms beside the log of each probability.

`given_probabilities` checks a table of the user's, puts any labels in order, and rescales each row to sum to 1.
`LogitTable.of` turns (origins, outcomes) probabilities into coefficients, which are (origins, outcomes, terms). A
history is the last `hidden_order` hidden states, and `by_hidden_state` sums over the histories that end in each.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.schema import Schema
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.given_probabilities import given_probabilities
from lagwise.models.hidden_chain.fitted import FittedHiddenChain, names_by_emissions
from lagwise.models.hidden_chain.fitting import check_size
from lagwise.models.hidden_chain.parameters import MOST_ORDER, HiddenParameters, LogitTable
from lagwise.models.hidden_chain.starts import HiddenStructure


def _order_of(name: str, n_rows: float, base: int, lowest: int) -> int:
    """Return the order at which `base` states make `n_rows` pasts."""
    for order in range(lowest, MOST_ORDER + 1):
        if base**order == n_rows:
            return order
    raise LagwiseError(
        f"{name} has the wrong number of rows for its {base} columns. hidden_transitions needs a row for each past "
        "of the hidden states, and emissions one for each hidden state and each past of the labels."
    )


def _table(name: str, values: Any, columns: Any = None) -> FloatArray:
    """Read probabilities as (rows, outcomes). Leading axes are joined, and a DataFrame's rows stay in order."""
    if isinstance(values, pd.DataFrame):
        values = values.reset_index(drop=True)
    table = given_probabilities(name, values, columns)
    return table.reshape(-1, table.shape[-1])


def _with_starts(emissions: FloatArray, n_hidden: int, order: int) -> FloatArray:
    """Add rows to (hidden states * pasts, labels) emissions for the pasts that reach back before a sequence.

    The model marks such a step by one more label. Its rows are the mean over the labels that could stand there.
    """
    count = emissions.shape[1]
    table = emissions.reshape(n_hidden, *(count,) * order, count)
    for axis in range(1, order + 1):
        table = np.concatenate([table, table.mean(axis=axis, keepdims=True)], axis=axis)
    return table.reshape(-1, count)


def _stationary(parameters: HiddenParameters) -> FloatArray:
    """Return a stationary distribution of the hidden states, at covariates of zero.

    It solves p P = p with sum(p) = 1, over histories of hidden states. Least squares picks one if there are several.
    """
    matrix = parameters.between_histories(parameters.transitions.at_mean()[None])[0]
    equations = np.vstack([matrix.T - np.eye(len(matrix)), np.ones(len(matrix))])
    solution = np.linalg.lstsq(equations, np.append(np.zeros(len(matrix)), 1.0), rcond=None)[0]
    return parameters.by_hidden_state(np.where(solution > 1e-14, solution, 0.0))  # less is rounding error


def _slopes(name: str, values: Any, shape: tuple[int, ...]) -> FloatArray:
    """Read one covariate's slopes. They are bounded as a saved model's coefficients are."""
    try:
        slopes = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        slopes = np.empty(0)
    if slopes.shape != shape or not (np.abs(slopes) < 1e50).all():
        raise LagwiseError(
            f"The slopes of {name!r} must be finite numbers in the shape {shape}; got {brief(values)}."
        )
    return slopes


def _labels_of(table: Any) -> list[Any]:
    """Return the labels of emissions for which the user declared none."""
    if isinstance(table, pd.DataFrame):
        return table.columns.tolist()
    return list(range(_table("emissions", table).shape[1]))


def given_hidden_chain(
    hidden_transitions: Any, emissions: Any, states: Any, first_hidden: Any, covariates: Any, known: Any
) -> tuple[FittedHiddenChain, Schema]:
    """Check the arguments of `from_parameters`, and return the model with its schema."""
    covariates, known = ({} if one is None else one for one in (covariates, known))
    if (
        not isinstance(covariates, Mapping)
        or not isinstance(known, Mapping)
        or covariates.keys() & known.keys()
    ):
        raise LagwiseError("covariates and known must be dicts from distinct names to tables of slopes.")
    by_series = emissions if isinstance(emissions, Mapping) else {"state": emissions}
    declared = states if isinstance(states, Mapping) else dict.fromkeys(by_series, states)
    labels = {
        name: _labels_of(table) if declared.get(name) is None else declared[name]
        for name, table in by_series.items()
    }
    if not labels:
        raise LagwiseError("emissions must hold a table for at least one series.")
    schema = Schema.declare(labels, list(covariates), list(known))
    transitions = _table("hidden_transitions", hidden_transitions)
    n_hidden = transitions.shape[1]
    hidden_order = _order_of("hidden_transitions", len(transitions), n_hidden, 1)
    tables = [
        _table("emissions", table, one.labels)
        for table, one in zip(by_series.values(), schema.series, strict=True)
    ]
    if tuple(table.shape[1] for table in tables) != schema.n_states:
        raise LagwiseError("emissions must have a column for each of states, and no other.")
    orders = {_order_of("emissions", len(table) / n_hidden, table.shape[1], lowest=0) for table in tables}
    if len(orders) > 1:
        raise LagwiseError("The emissions of every series must depend on the same number of past labels.")
    (order,) = orders
    check_size(HiddenStructure(n_hidden, order, hidden_order), schema.n_states)
    moves = LogitTable.of(transitions)
    slopes = [_slopes(name, values, transitions.shape) for name, values in {**covariates, **known}.items()]
    parameters = HiddenParameters(
        order,
        hidden_order,
        first=LogitTable.of(np.full((1, n_hidden), 1 / n_hidden)),  # replaced below
        transitions=replace(moves, coefficients=np.dstack([moves.coefficients, *slopes])),
        emissions=[LogitTable.of(_with_starts(table, n_hidden, order)) for table in tables],
        features=tuple(range(len(slopes))),
    )
    if first_hidden is None:
        first = _stationary(parameters)
    else:
        first = given_probabilities("first_hidden", first_hidden, shapes=[(n_hidden,)])
    parameters = replace(parameters, first=LogitTable.of(first[None]))
    label_shares = [table.reshape(n_hidden, -1, table.shape[1]).mean(axis=1) for table in tables]
    names = names_by_emissions(parameters, label_shares, schema)
    if isinstance(hidden_transitions, pd.DataFrame) and not isinstance(
        hidden_transitions.columns, pd.RangeIndex
    ):
        given = list(map(str, hidden_transitions.columns))
        names = given if len(set(given)) == n_hidden else names
    fitted = FittedHiddenChain(parameters, are_labels=False, names=names, emitted=np.hstack(label_shares))
    return fitted, schema
