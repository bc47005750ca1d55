"""Read what the user knows of the rows to be forecast or simulated: their covariates, and the times of visits.

`future_of` turns the argument `future=` of a forecast, or `covariates=` of a simulation, into a coded `Future`.
A **plan** is one list of coming rows. All sequences share one, unless the table has the history's id column.
`reading` holds the data keywords, such as `id` and `time`, with which the training data or the history were read.

A **history** is the sequences that the user wants continued, as `Contents` in the user's labels or as `Coded`, whose
`values` are (covariates, rows). The model's `Schema` lists the `covariates`, each with a `name` and a `role`, and
codes them as floats, with NaN where missing. A `Timeline` sorts a table's rows: the sequence with `ids[i]` takes the
places from `offsets[i]` up to `offsets[i + 1]`, and `clock.values` holds the time at each place. `FrameTable` reads the
columns of any data frame or dict, and a `Layout` is a checked set of data keywords. `keyword` names the user's
argument in messages.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.data.tables.assembly import assemble
from lagwise.data.tables.columns import as_column, find_name, is_collection, is_table, name_key
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.layout import Layout
from lagwise.data.tables.lists_and_arrays import plain_covariates
from lagwise.data.tables.table import FrameTable
from lagwise.data.time.clock import Clock
from lagwise.data.time.timeline import Timeline, as_times
from lagwise.errors import LagwiseError, brief, counted, did_you_mean, listing, warn
from lagwise.models.base.protocol import FittedModel


class Future(NamedTuple):
    """The coming rows of every plan."""

    values: FloatArray  # (plans, steps, covariates), coded. The last step holds from then on
    plans: IntArray | None = None  # the plan of each sequence; None if all share one
    times: FloatArray | None = None  # (plans, k): the times of the first k coming rows, where they are known
    is_held: bool = False  # whether the user gave one value per covariate, to hold throughout

    def _plans_of(self, sequences: IntArray) -> IntArray:
        """Return the number of each sequence's plan."""
        return np.zeros_like(sequences) if self.plans is None else self.plans[sequences]

    def of(self, sequences: IntArray) -> FloatArray:
        """Return a copy of the (sequences, steps, covariates) values of some sequences."""
        return self.values[self._plans_of(sequences)]

    def times_of(self, sequences: IntArray) -> FloatArray:
        """Return the (sequences, k) known coming times of some sequences; k may be 0."""
        return np.empty((len(sequences), 0)) if self.times is None else self.times[self._plans_of(sequences)]


def scenarios_of(future: Any) -> dict[Any, Any] | None:
    """Return the named scenarios if `future` is a dict of tables, and None if it is one table."""
    if isinstance(future, Mapping) and future and all(is_table(value) for value in future.values()):
        return dict(future)
    return None


def _is_one_value(given: Any, name: str) -> bool:
    """Say whether a dict holds a single value, and not a column, under `name`."""
    return isinstance(given, Mapping) and not is_collection(given.get(name, ()))


def _covariate_columns(schema: Schema, given: Any) -> tuple[Any, int | None]:
    """Return the given columns that the model knows, and their length: None if each is a single value."""
    if not is_table(given):  # an array or a list has no names to choose by
        is_array = isinstance(given, np.ndarray) and given.ndim > 0
        return given, len(given if is_array else as_column(given, "Covariates"))
    table = FrameTable(given)
    # `name_key` reduces a name to the form in which names are compared.
    wanted = {name_key(coding.name): coding.name for coding in schema.covariates}
    names = [name for name in table.names if name_key(name) in wanted]
    if isinstance(given, dict) and not any(map(is_collection, given.values())):
        # A table may have any other columns, but a name in a dict of single values was typed on purpose.
        for name in sorted(set(table.names) - set(names)):
            warn(f"The model has no covariate {name!r}. {did_you_mean(name, wanted.values())}")
    columns = {name: given[name] if _is_one_value(given, name) else table.column(name) for name in names}
    lengths = [len(columns[name]) for name in names if not _is_one_value(given, name)]
    return columns, max(lengths, default=None)


def _timeline_of(given: Any, reading: Mapping[str, Any]) -> Timeline | None:
    """Order the rows of a table by the id and time columns that `reading` names. None if it has neither."""
    if not is_table(given):
        return None
    table = FrameTable(given)
    columns: dict[str, Any] = {}  # the id and time columns, by name
    roles: dict[str, Any] = {}  # the keywords `id` and `time` for those columns
    for role in ("id", "time"):
        named = reading.get(role) or []  # one name, or a list of them
        try:
            names = [find_name(name, table.names) for name in (named if is_collection(named) else [named])]
        except LagwiseError:  # the table lacks that column
            continue
        if names and not _is_one_value(given, names[0]):
            columns |= {name: table.column(name) for name in names}
            roles[role] = names if len(names) > 1 else names[0]
    n_rows = max(map(len, columns.values()), default=0)
    if not n_rows:
        return None
    # `assemble` sorts the rows as it does any data, so it needs a column of states, which is made up.
    # With "consecutive", it puts no holes between uneven times.
    layout = Layout.of(state="coming state", gaps="consecutive", dayfirst=reading.get("dayfirst"), **roles)
    return assemble(FrameTable(columns | {"coming state": np.zeros(n_rows, dtype=np.int64)}), layout).timeline


def _match_ids(given_ids: tuple[Any, ...], ids: tuple[Any, ...], keyword: str) -> IntArray:
    """Find each of the history's `ids` among those given. A file may spell the id 7 as "7" or "7.0"."""
    places = {str(one).removesuffix(".0"): place for place, one in enumerate(given_ids)}
    found = np.array([places.get(str(one).removesuffix(".0"), -1) for one in ids])
    if (found < 0).any():
        absent = listing(ids[number] for number in np.flatnonzero(found < 0))
        raise LagwiseError(f"{keyword}= has no rows for the id {absent}. Add them, or drop the id column.")
    return found


def _rows_needed(model: FittedModel, steps: int | None, has_history: bool) -> dict[str, int]:
    """Return how many coming rows each covariate is needed in, for those needed in any.

    The last step reads a lagged covariate from the row before, so that needs one row fewer than a known one. A static
    one can come from the history. With `steps` None the rows go on for ever, and one row can hold throughout.
    """
    lagged, known = (1, 1) if steps is None else (steps - 1, steps)
    by_role = {"lagged": lagged, "known": known, "static": 0 if has_history else min(known, 1)}
    used = model.covariates_used
    return {
        one.name: by_role[one.role]
        for one in model.schema.covariates
        if one.name in used and by_role[one.role] > 0
    }


def _refuse_too_few(needs: dict[str, int], n_rows: int, steps: int | None, keyword: str) -> None:
    """Raise an error if the `n_rows` given are fewer than some covariate `needs`."""
    if steps is None:
        if needs and not n_rows:
            raise LagwiseError(
                f"The model needs {listing(needs)} at every step. Give each a value to hold, with "
                f"{keyword}={{name: value}} (--hold NAME=VALUE), or pass a table with a row for each id."
            )
        return
    if n_rows < (most := max(needs.values(), default=0)):
        raise LagwiseError(
            f"For {counted(steps, 'step')} the model needs {listing(needs)} in {counted(most, 'coming row')}, but "
            f"{keyword}= gives {n_rows:,}. Pass a table with one row per step, or a dict with one value per "
            "covariate to hold throughout."
        )


def _coded_rows(schema: Schema, columns: Any, n_rows: int, needs: dict[str, int]) -> FloatArray:
    """Return the (rows, covariates) codes of the given columns, with NaN for covariates that are absent."""
    layout = Layout.of(
        **{name: schema.reading[name] for name in ("missing", "replace") if name in schema.reading}
    )
    # The columns are read with the fit's rules for missing and replaced values. The role given here is only a
    # placeholder, as the schema knows each covariate's own.
    covariates = list(plain_covariates(columns, "lagged", [n_rows], layout))
    return schema.encode_covariates(covariates, n_rows, set(needs)).T


def _by_plan(coded: FloatArray, starts: IntArray, lengths: IntArray, steps: int | None) -> FloatArray:
    """Cut (rows, covariates) into (plans, steps, covariates). Plan i has `lengths[i]` rows from `starts[i]` on.

    A plan that is too short is filled up with NaN, or if `steps` is None, with its own last row.
    """
    if steps is None:
        ahead = np.minimum(np.arange(lengths.max()), lengths[:, None] - 1)
        return coded[starts[:, None] + ahead]
    ahead = np.arange(max(steps, 1))
    padded = np.vstack([coded, np.full(coded.shape[1], np.nan)])
    row_of_nan = len(coded)
    return padded[np.where(ahead < lengths[:, None], starts[:, None] + ahead, row_of_nan)]


def _warn_of_missing(schema: Schema, future: Future, needs: dict[str, int], keyword: str) -> None:
    """Warn of the covariates that are missing in a coming row in which they are needed."""
    lacking = [
        one.name
        for index, one in enumerate(schema.covariates)
        if np.isnan(future.values[:, : needs.get(one.name, 0), index]).any()
    ]
    if lacking:
        warn(f"{keyword}= has missing values of {listing(lacking)}. Those steps are predicted without them.")


def _visit_times(
    clock: Clock, starts: IntArray, count: int, history: Contents | None, keyword: str
) -> FloatArray:
    """Return (plans, count): the times of the rows from each of `starts`, checked to follow the history."""
    times = clock.values[starts[:, None] + np.arange(count)]
    is_in_order = (np.diff(times) > 0).all()
    if history is not None and (past := history.timeline.clock) is not None:
        lasts = past.values[history.timeline.offsets[1:] - 1]
        is_in_order &= past.is_dates == clock.is_dates and (times[:, 0] > lasts).all()
    if not is_in_order:
        raise LagwiseError(
            f"The times in {keyword}= are those of the coming visits, so each must be later than the one before and "
            "than the history's last. Write them as in the history."
        )
    return times


def _reading_of(schema: Schema, history: Contents | None) -> dict[str, Any]:
    """Return the data keywords for the coming rows: those of the history, and failing that those of the fit."""
    reading = dict(schema.reading)
    if history is not None:
        reading.update(history.reading)
    if history is None or not history.timeline.ids:  # there is nothing to match an id column with
        reading["id"] = None
    return reading


def future_of(
    model: FittedModel, given: Any, steps: int | None, keyword: str, history: Contents | None
) -> Future:
    """Code the user's knowledge of the next `steps` rows. Errors call the argument `keyword`.

    `given` is a table, an array, a dict of single values, or None. In a table, the history's id column gives each
    sequence its own rows, and its time column orders them. For a model of visits it also says when they will be.
    With `steps` None the rows go on for ever: any number may be given, and each sequence's last one holds.
    """
    schema, needs = model.schema, _rows_needed(model, steps, history is not None)
    of_visits = schema.time_kind == "visit"
    if given is None or not (schema.covariates or of_visits):
        _refuse_too_few(needs, 0, steps, keyword)
        return Future(np.full((1, 1, len(schema.covariates)), np.nan))
    # The id and the time may be named levels of the index.
    if isinstance(given, pd.DataFrame) and (levels := set(given.index.names) - {None, *given.columns}):
        given = given.reset_index(list(levels))
    columns, n_rows = _covariate_columns(schema, given)
    coded = _coded_rows(schema, columns, 1 if n_rows is None else n_rows, needs)
    future = Future(coded[None], is_held=n_rows is None)  # one plan for all, until ids show otherwise

    ids = None if history is None else history.timeline.ids
    timeline = None
    if (
        n_rows is not None or of_visits
    ):  # single values need no order, unless they come with the times of visits
        timeline = _timeline_of(given, _reading_of(schema, history))
    if (
        timeline is None and n_rows is not None
    ):  # with no id or time, the rows are one plan in their own order
        timeline = Timeline(offsets=np.array([0, n_rows]), positions=None)
    if timeline is not None:
        # The table's sequence for each plan: one per id of the history, or a single one for all.
        own = _match_ids(timeline.ids, ids, keyword) if timeline.ids and ids else np.zeros(1, dtype=np.int64)
        starts, lengths = timeline.offsets[own], np.diff(timeline.offsets)[own]
        if n_rows is None:
            values = np.repeat(future.values, len(own), axis=0)
        else:
            _refuse_too_few(needs, int(lengths.min()), steps, keyword)
            # `sources` is the table's row at each place on the timeline, or None if they are in order.
            sources = timeline.sources()
            values = _by_plan(coded if sources is None else coded[sources], starts, lengths, steps)
        future = future._replace(values=values, plans=np.arange(len(own)) if timeline.ids else None)
        if of_visits and timeline.clock is not None and steps != 0:
            # Only as many times are taken as every plan has, and no more than the steps.
            count = int(lengths.min()) if steps is None else min(int(lengths.min()), steps)
            future = future._replace(times=_visit_times(timeline.clock, starts, count, history, keyword))
    _warn_of_missing(schema, future, needs, keyword)
    return future


def starting_at(model: FittedModel, future: Future, start: Any) -> Future:
    """Return `future` with the user's `start` as the time of its first row."""
    cadence = model.cadence(None)  # the usual step between the fitted times, or None if there were none
    if cadence is None:
        raise LagwiseError("start= needs a model that was fitted with time=. Leave it out.")
    times = as_times(as_column([start], "start"), "start", model.schema.reading.get("dayfirst")).values
    clock = Clock(times, isinstance(times, pd.DatetimeIndex))
    if clock.is_dates != cadence.is_of_dates:
        example = "a date such as '2024-01-31'" if cadence.is_of_dates else "a number"
        raise LagwiseError(f"start must be {example}, as the fitted times were; got {brief(start)}.")
    return future._replace(times=clock.values[None])


def code_history(model: FittedModel, history: Contents, future: Future) -> Coded:
    """Code a history. A covariate that it lacks is taken from `future`, if it is static or held there."""
    codings = model.schema.covariates
    # Per covariate, whether any plan's first row has it.
    is_given = np.count_nonzero(~np.isnan(future.values[:, 0]), axis=0) > 0
    supplied = [
        place
        for place, one in enumerate(codings)
        if is_given[place] and (future.is_held or one.role == "static")
    ]
    # An optional covariate that the history lacks is coded as NaN, and raises no error.
    coded = model.code(history, optional={codings[place].name for place in supplied})
    lacking = [place for place in supplied if np.isnan(coded.values[place]).all()]
    if not lacking:
        return coded
    values, lengths = coded.values.copy(), np.diff(coded.offsets)
    by_sequence = future.of(np.arange(len(lengths)))[:, 0, lacking]  # (sequences, lacking covariates)
    values[lacking] = np.repeat(by_sequence, lengths, axis=0).T
    return replace(coded, values=values)
