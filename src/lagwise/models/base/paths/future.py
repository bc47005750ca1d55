"""The covariates of the rows that are to be forecast or simulated."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.schema import Schema
from lagwise.data.tables.assembly import assemble
from lagwise.data.tables.columns import as_column, find_name, is_collection, is_table
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.layout import Layout
from lagwise.data.tables.lists_and_arrays import plain_covariates
from lagwise.data.tables.table import FrameTable
from lagwise.data.time.timeline import Timeline
from lagwise.errors import LagwiseError, did_you_mean, listing, warn


class Future(NamedTuple):
    values: FloatArray  # (plans, steps, covariates), coded. A single step holds throughout
    plans: IntArray | None = None  # of each sequence; None if there is one for all

    def of(self, sequences: IntArray) -> FloatArray:
        return self.values[np.zeros_like(sequences) if self.plans is None else self.plans[sequences]]


def scenarios_of(future: Any) -> dict[Any, Any] | None:
    """The named scenarios, if `future` is a dict of tables and not one table."""
    if isinstance(future, Mapping) and future and all(is_table(value) for value in future.values()):
        return dict(future)
    return None


def _model_columns(schema: Schema, given: Any) -> tuple[Any, int | None]:
    """The given covariates less columns that the model does not know, and their rows: None if all are held."""
    if not is_table(given):
        return given, len(
            given if isinstance(given, np.ndarray) and given.ndim else as_column(given, "Covariates")
        )
    table = FrameTable(given)
    wanted = {coding.name.strip().casefold() for coding in schema.covariates}
    names = [name for name in table.names if name.strip().casefold() in wanted]
    if isinstance(given, dict) and not any(map(is_collection, given.values())):  # typed by hand, so no extras
        for name in sorted(set(table.names) - set(names)):
            warn(f"The model has no covariate {name!r}. {did_you_mean(name, wanted)}")
    constant = {
        name for name in names if isinstance(given, Mapping) and not is_collection(given.get(name, ()))
    }
    columns = {name: given[name] if name in constant else table.column(name) for name in names}
    return columns, max((len(columns[name]) for name in names if name not in constant), default=None)


def _timeline(given: Any, reading: Mapping[str, Any]) -> Timeline | None:
    """The rows of a table in order of the id and time columns of `reading`, if it has any of them."""
    if not is_table(given):
        return None
    table, columns, roles = FrameTable(given), dict[str, Any](), dict[str, Any]()
    for role in ("id", "time"):
        named = reading.get(role) or []
        try:
            names = [find_name(name, table.names) for name in (named if is_collection(named) else [named])]
        except LagwiseError:
            continue
        if names and not (isinstance(given, Mapping) and not is_collection(given.get(names[0], ()))):
            columns |= {name: table.column(name) for name in names}
            roles[role] = names if len(names) > 1 else names[0]
    if not columns or not (n_rows := len(next(iter(columns.values())))):
        return None
    layout = Layout.of(state="coming state", gaps="consecutive", dayfirst=reading.get("dayfirst"), **roles)
    return assemble(FrameTable(columns | {"coming state": np.zeros(n_rows, dtype=np.int64)}), layout).timeline


def _plans(given_ids: tuple[Any, ...], ids: tuple[Any, ...], keyword: str) -> IntArray:
    """Where each of the history's ids is among those given. A file may spell the id 7 as "7" or "7.0"."""
    spelt = ([str(one).removesuffix(".0") for one in group] for group in (given_ids, ids))
    places = {name: place for place, name in enumerate(next(spelt))}
    plans = np.array([places.get(name, -1) for name in next(spelt)])
    if (plans < 0).any():
        absent = listing(ids[number] for number in np.flatnonzero(plans < 0))
        raise LagwiseError(f"{keyword}= has no rows for the id {absent}. Add them, or drop the id column.")
    return plans


def _refuse_short(needs: dict[str, int], n_rows: int, steps: int, keyword: str) -> None:
    if n_rows < (most := max(needs.values(), default=0)):
        raise LagwiseError(
            f"For {steps:,} step{'s' * (steps != 1)} the model needs {listing(needs)} in {most:,} "
            f"coming row{'s' * (most != 1)}, but {keyword}= gives {n_rows:,}. Pass a table with "
            "one row per step, or a dict with one value per covariate to hold throughout."
        )


def future_of(
    schema: Schema, used: set[str], given: Any, steps: int, keyword: str, history: Contents | None
) -> Future:
    """The coded covariates of the next `steps` rows. The last row needs no lagged covariate.

    A table with the history's id column gives each sequence its own rows, and a time column orders them.
    """
    rows_needed = {"lagged": steps - 1, "known": steps, "static": min(steps, 1) if history is None else 0}
    needs = {one.name: rows_needed[one.role] for one in schema.covariates if one.name in used}
    needs = {name: rows for name, rows in needs.items() if rows > 0}
    if given is None or not schema.covariates:
        _refuse_short(needs, 0, steps, keyword)
        return Future(np.full((1, 1, len(schema.covariates)), np.nan))
    if isinstance(given, pd.DataFrame) and (levels := set(given.index.names) - {None, *given.columns}):
        given = given.reset_index(list(levels))
    columns, n_rows = _model_columns(schema, given)
    layout = Layout.of(
        **{name: schema.reading[name] for name in ("missing", "replace") if name in schema.reading}
    )
    covariates = list(plain_covariates(columns, "lagged", [1 if n_rows is None else n_rows], layout))
    coded = schema.encode_covariates(covariates, 1 if n_rows is None else n_rows, set(needs)).T
    future = Future(coded[None])
    if n_rows is not None:
        ids = None if history is None else history.timeline.ids
        reading = {**schema.reading, **(history.reading if history else {})} | ({} if ids else {"id": None})
        timeline = _timeline(given, reading) or Timeline(np.array([0, n_rows]), None)
        plans = _plans(timeline.ids, ids, keyword) if timeline.ids and ids else np.zeros(1, dtype=np.int64)
        starts, lengths = timeline.offsets[plans], np.diff(timeline.offsets)[plans]
        _refuse_short(needs, int(lengths.min()), steps, keyword)
        ahead, sources = np.arange(max(steps, 1)), timeline.sources()
        padded = np.vstack([coded if sources is None else coded[sources], np.full(coded.shape[1], np.nan)])
        values = padded[np.where(ahead < lengths[:, None], starts[:, None] + ahead, -1)]
        future = Future(values, np.arange(len(plans)) if timeline.ids else None)
    gaps = [
        one.name
        for index, one in enumerate(schema.covariates)
        if np.isnan(future.values[:, : needs.get(one.name, 0), index]).any()
    ]
    if gaps:
        warn(f"{keyword}= has missing values of {listing(gaps)}. Those steps are predicted without them.")
    return future
