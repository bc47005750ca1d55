"""Turn whatever the user passes to an estimator into `Contents`: a `Sequences`, a table, labels or text.

For a fitted model, new data are read as the training data were, by the keywords that its `Schema` remembers. So a
user names the columns, codes and cut points only once. The keywords are in `schema.reading`, and `data/keywords.py`
defines each. `Contents` are the series and covariates on one timeline, before they are coded for a model. **Bare
labels** are states that come without the columns of the training table, as in a list or an array.

A `Layout` is a checked set of those keywords, and a *role* is what one of them makes of a column, such as the id or the
time. An *alphabet*, an item of `schema.series`, holds one series' labels and cut points. A sequence is `finished` if it
is whole, so that an end state may be appended to it. A *history* is one that is still to be continued.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.coding.labels import match_labels
from lagwise.data.coding.schema import Schema
from lagwise.data.coding.variables import StateSeries
from lagwise.data.partitions.scan import Scan
from lagwise.data.sequences import Sequences
from lagwise.data.tables.assembly import assemble
from lagwise.data.tables.cell_sequences import SPELLS, spells_in
from lagwise.data.tables.columns import in_memory, is_table
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.endings import with_ends_as_fitted
from lagwise.data.tables.layout import LAYOUT_KEYWORDS, Layout
from lagwise.data.tables.lists_and_arrays import assemble_plain, ended, with_covariates
from lagwise.data.tables.table import FrameTable, Table
from lagwise.data.time.timeline import Timeline
from lagwise.errors import LagwiseError

_LONGEST_LIVE_HISTORY = 1_000  # rows; the general reader has a fixed cost, but is quicker per row


def _as_fitted(table: Table, schema: Schema, finished: bool) -> Layout:
    """Return the layout of the training table, without the roles that this table lacks and can do without."""
    # A static covariate may serve first states alone. If one is needed, its absence is reported on coding.
    absent = [one.name for one in schema.covariates if one.role == "static" and not table.has(one.name)]
    given = schema.without(absent).reading_keywords(finished=finished)
    keywords = {name: value for name, value in given.items() if name in LAYOUT_KEYWORDS}
    weight = schema.reading.get("weight")
    keywords["weight"] = weight if weight is not None and table.has(weight) else None
    # An id or time that came from a pandas index may be left out, and so may the columns that tell how sequences end.
    for role in Layout.of(from_index=schema.reading.get("from_index")).from_index:
        if role in keywords and not table.has(keywords[role]):
            del keywords[role]
    if not all(map(table.has, Layout.of(ends=keywords.get("ends")).count_columns)):
        del keywords["ends"]
    if "outcome" in keywords and not table.has(keywords["outcome"]):
        del keywords["outcome"]
    if "sequence" in keywords and not table.has(keywords["sequence"]) and table.has(schema.series[0].name):
        # The table has one row per step, as `to_frame` gives.
        keywords |= {"sequence": None, "state": schema.series[0].name}
    return Layout.of(**keywords)


def _plain_layout(data: Any, schema: Schema, finished: bool) -> Layout:
    """Return the part of the training layout that applies to bare labels. A pandas index may hold id and time."""
    reading = schema.reading
    keywords = {name: reading[name] for name in ("missing", "replace", "repeats") if name in reading}
    if len(schema.series) == 1 and not is_table(data):  # its one series goes by another name here
        layout = Layout.of(**keywords)
        own = layout.substitutions(schema.series[0].name).pairs
        if own:
            keywords |= {"replace": {"state": own}, "missing": layout.missing}
    if isinstance(data, pd.Series | pd.DataFrame):
        levels = FrameTable(pd.DataFrame(index=data.index))
        named = Layout.of(id=reading.get("id"), time=reading.get("time"))
        for role, columns in (("id", named.id_columns), ("time", named.time_columns)):
            if columns and all(map(levels.has, columns)):
                keywords[role] = columns
        time_keywords = ("gaps", "step", "dayfirst")
        has_times = "time" in keywords or isinstance(data.index, pd.DatetimeIndex)
        if has_times or reading.get("gaps") not in ("fill", "visits"):  # those two need times
            keywords |= {name: reading[name] for name in time_keywords if name in reading}
    if finished and not isinstance(reading.get("ends", []), list):
        keywords |= {"ends": reading["ends"], "absorbing": reading.get("absorbing")}
    return Layout.of(**keywords, **schema.state_keywords())


def _plain(data: Any, schema: Schema, layout: Layout) -> Contents:
    """Read bare labels for a fitted model."""
    alphabet = schema.series[0]
    replaced = [old for old, _ in layout.substitutions("state", alphabet.name).pairs if old is not None]
    if alphabet.cuts is None and max(match_labels(replaced, alphabet.labels), default=-1) >= 0:
        # With replace={1: 0, 2: 1}, the label 1 is both old and new. Data that hold only new labels, as a
        # simulation does, must not be replaced again.
        with suppress(LagwiseError):
            return assemble_plain(data, Layout.of(**vars(layout) | {"replace": None, "missing": None}), None)
    return assemble_plain(data, layout, None)


def _is_state(value: Any, schema: Schema) -> bool:
    """Say whether a single value is a state of the model's one series. Other text is read letter by letter."""
    label = value.item() if isinstance(value, np.generic) else value
    return len(schema.series) == 1 and label in schema.series[0].labels


def _as_known_states(data: Any, schema: Schema) -> Contents | None:
    """Code a short list of the model's own labels directly, as a live system sends it. None for any other data."""
    if not isinstance(data, list) or not 0 < len(data) <= _LONGEST_LIVE_HISTORY or len(schema.series) > 1:
        return None
    alphabet = schema.series[0]
    if alphabet.cuts is not None or schema.reading.keys() & {"missing", "replace", "repeats"}:
        return None
    try:
        codes = np.array([alphabet.code_of[type(label), label] for label in data], dtype=np.int32)
    except (KeyError, TypeError):  # another label, or a list of lists
        return None
    return Contents(
        (StateSeries("state", codes, alphabet.labels),), (), Timeline(np.array([0, len(codes)]), None)
    )


def _as_cells(data: Any, schema: Schema) -> Any:
    """Wrap text such as "ad > mail" as a table, for a model that was fitted on such cells. Other data pass through."""
    mark, column = schema.reading.get("sequence_separator"), schema.reading.get("sequence")
    if not mark or not isinstance(data, str | list | tuple | pd.Series):
        return data
    cells = [data] if isinstance(data, str) else data
    texts = (cell for cell in cells if isinstance(cell, str))
    if isinstance(mark, str) and any(spells_in(text) if mark == SPELLS else mark in text for text in texts):
        return {column: cells}
    return cells


def contents_of(
    data: Any, covariates: Any, *, multivariate: bool, schema: Schema | None = None, finished: bool = False
) -> Contents:
    """Read the user's data and lagged covariates.

    `schema` is that of a fitted model, whose states, cut points and column roles then apply. Its `ends` apply only
    to sequences that are `finished`, and so never to a history. For a `multivariate` model the columns of a 2-D
    array are series; for any other its rows are sequences.
    """
    if isinstance(data, Scan):
        raise LagwiseError(
            "The result of lagwise.scan serves `fit` alone, and names its own covariates. "
            "Read a part with lagwise.read for anything else."
        )
    if isinstance(data, Sequences):
        contents = with_covariates(data._contents, covariates, "lagged")
        return contents if schema is None else with_ends_as_fitted(contents, schema.reading)
    data = in_memory(data)
    if multivariate and isinstance(data, np.ndarray) and data.ndim == 2:
        names = [f"y{column}" for column in range(data.shape[1])]
        if schema is not None and len(schema.series) == len(names):
            names = [alphabet.name for alphabet in schema.series]
        data = dict(zip(names, data.T, strict=True))
    if schema is None:
        return with_covariates(assemble_plain(data, Layout(), None), covariates, "lagged")
    if isinstance(data, str | int | float | np.generic) and _is_state(data, schema):
        data = [data]
    if covariates is None and not finished and (history := _as_known_states(data, schema)):
        return history
    data = _as_cells(data, schema)
    if schema.reading and covariates is None and is_table(data):
        table = FrameTable(data)
        if len(table.names) > len(schema.series) or table.has(schema.reading.get("sequence")):
            return assemble(table, _as_fitted(table, schema, finished))
    layout = _plain_layout(data, schema, finished)
    return ended(with_covariates(_plain(data, schema, layout), covariates, "lagged", layout), layout)
