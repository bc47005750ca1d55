"""Join a history to the rows that are to be forecast or simulated, with their covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, FloatArray, offsets_of
from lagwise.data.coded import Coded
from lagwise.data.columns import Table, as_column, is_collection, is_table
from lagwise.data.plain import plain_covariates
from lagwise.data.schema import Schema
from lagwise.errors import LagwiseError, listing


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
    return values


def extended(history: Coded, sequence: int, memory: int, future: FloatArray) -> Coded:
    """The last `memory` rows of one sequence, followed by empty rows with the future covariates."""
    start, stop = history.offsets[sequence : sequence + 2]
    recent = slice(max(start, stop - memory), stop)
    codes = np.pad(history.codes[:, recent], ((0, 0), (0, future.shape[1])), constant_values=HOLE)
    values = np.concatenate([history.values[:, recent], future], axis=1)
    for target, past, coding in zip(values, history.values[:, start:stop], history.codings, strict=True):
        if coding.role == "static" and len(past):
            target[:] = np.fmax.reduce(past)
    return Coded(codes, history.n_states, offsets_of([codes.shape[1]]), None, values, history.codings)
