"""Join a history to the rows that are to be forecast or simulated, with their covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, FloatArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.data.tables.assembly import Contents
from lagwise.data.tables.columns import Table, as_column, is_collection, is_table
from lagwise.data.tables.lists_and_arrays import plain_covariates
from lagwise.errors import LagwiseError, did_you_mean, listing, warn


def scenarios_of(future: Any) -> dict[Any, Any] | None:
    """The named scenarios, if `future` is a dict of tables and not one table."""
    if isinstance(future, Mapping) and future and all(is_table(value) for value in future.values()):
        return dict(future)
    return None


def _model_columns(schema: Schema, given: Any, steps: int) -> tuple[Any, int]:
    """The given covariates less columns that the model does not know, and how many rows they have."""
    if not is_table(given):
        return given, len(
            given if isinstance(given, np.ndarray) and given.ndim else as_column(given, "Covariates")
        )
    table = Table(given)
    wanted = {coding.name.strip().casefold() for coding in schema.covariates}
    names = [name for name in table.names if name.strip().casefold() in wanted]
    if isinstance(given, dict) and not any(map(is_collection, given.values())):  # typed by hand, so no extras
        for name in sorted(set(table.names) - set(names)):
            warn(f"The model has no covariate {name!r}. {did_you_mean(name, wanted)}")
    constant = {
        name for name in names if isinstance(given, Mapping) and not is_collection(given.get(name, ()))
    }
    columns = {name: given[name] if name in constant else table.column(name) for name in names}
    return columns, max((len(columns[name]) for name in names if name not in constant), default=steps)


def future_values(
    schema: Schema, used: set[str], given: Any, steps: int, keyword: str, has_history: bool
) -> FloatArray:
    """Coded covariates of the next `steps` rows. The last row needs no lagged covariate."""
    rows_needed = {"lagged": steps - 1, "known": steps, "static": 0 if has_history else steps}
    needs = {one.name: rows_needed[one.role] for one in schema.covariates if one.name in used}
    needs = {name: rows for name, rows in needs.items() if rows > 0}
    values = np.full((len(schema.covariates), steps), np.nan)
    n_rows = 0
    if given is not None and schema.covariates:
        given, n_rows = _model_columns(schema, given, steps)
        covariates = list(plain_covariates(given, "lagged", [n_rows]))
        values[:, :n_rows] = schema.encode_covariates(covariates, n_rows, set(needs))[:, :steps]
    if n_rows < max(needs.values(), default=0):
        raise LagwiseError(
            f"For {steps:,} step{'s' * (steps != 1)} the model needs {listing(needs)} in {max(needs.values()):,} "
            f"coming row{'s' * (max(needs.values()) != 1)}, but {keyword}= gives {n_rows:,}. Pass a table with "
            "one row per step, or a dict with one value per covariate to hold throughout."
        )
    gaps = [
        one.name
        for one, line in zip(schema.covariates, values, strict=True)
        if np.isnan(line[: needs.get(one.name, 0)]).any()
    ]
    if gaps:
        warn(f"{keyword}= has missing values of {listing(gaps)}. Those steps are predicted without them.")
    return values


def futures_by_sequence(
    schema: Schema, used: set[str], given: Any, steps: int, history: Contents, ids: list[Any]
) -> list[FloatArray]:
    """The coded future of each sequence: its own rows if `given` has the id column, or else the same rows."""
    name = history.reading.get("id")
    if name is None or not is_table(given) or name not in Table(given).names:
        return [future_values(schema, used, given, steps, "future", has_history=True)] * len(ids)
    table = Table(given)
    frame = pd.DataFrame({column: table.column(column) for column in table.names})
    parts = dict(iter(frame.groupby(frame[name].map(lambda one: str(one).strip().removesuffix(".0")))))
    if absent := [one for one in ids if str(one).removesuffix(".0") not in parts]:
        raise LagwiseError(
            f"future= has no rows for the id {listing(absent)}. Add them, or drop the column {name!r}."
        )
    return [
        future_values(schema, used, parts[str(one).removesuffix(".0")], steps, "future", has_history=True)
        for one in ids
    ]


def extended(history: Coded, sequence: int, memory: int, future: FloatArray) -> Coded:
    """The last `memory` rows of one sequence, followed by empty rows with the future covariates."""
    start, stop = history.offsets[sequence : sequence + 2]
    recent = slice(max(start, stop - memory), stop)
    codes = np.pad(history.codes[:, recent], ((0, 0), (0, future.shape[1])), constant_values=HOLE)
    values = np.concatenate([history.values[:, recent], future], axis=1)
    for target, coming, past, coding in zip(
        values, future, history.values[:, start:stop], history.codings, strict=True
    ):
        if coding.role == "static":  # a scenario may set it anew
            target[:] = np.fmax.reduce(past if np.isnan(coming).all() else coming, initial=np.nan)
    return Coded(codes, history.n_states, offsets_of([codes.shape[1]]), None, values, history.codings)
