"""Turn plain lists and arrays into series and covariates."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from lagwise.arrays import IntArray, offsets_of
from lagwise.data.coding.variables import Covariate, Role, code_covariate
from lagwise.data.limits import MAX_COVARIATES
from lagwise.data.tables.assembly import Contents, as_weights, code_state
from lagwise.data.tables.columns import Column, Table, as_column, is_collection, is_table, join_columns
from lagwise.data.tables.layout import Layout
from lagwise.data.tables.row_errors import rows_named
from lagwise.data.time.timeline import Timeline
from lagwise.errors import LagwiseError, brief, listing

_UNNAMED_PREFIX = {"lagged": "x", "known": "known", "static": "static"}
_FILE_NAME = re.compile(r"[/\\]|\.(csv|tsv|txt|dat|xlsx?|fa|fna|faa|fasta|parquet|gz)$", re.IGNORECASE)


def _one_or_many(y: Any) -> tuple[Column, list[int]]:
    """All labels end to end, and the length of each sequence."""
    if isinstance(y, str):
        if len(y) < 300 and _FILE_NAME.search(y):
            raise LagwiseError(f"{brief(y)} looks like the name of a file. Read it with lagwise.read.")
        if "," in y or len(y.split()) > 1:
            raise LagwiseError(
                f"Each letter of a string is one step, but {brief(y)} has spaces or commas. Split it into a "
                "list of labels, with .split() or list()."
            )
        y = np.array([y.strip()]).view("U1") if y.strip() else []
    if isinstance(y, np.ndarray) and y.ndim == 2 and y.shape[1] != 1:
        return as_column(y.reshape(-1) if np.ma.isMA(y) else np.ravel(y), "The sequence"), [y.shape[1]] * len(
            y
        )
    column = as_column(y, "The sequence")
    if column.dtype != object or not len(column) or not is_collection(column[0]):
        return column, [len(column)]
    if all(type(part) in (list, tuple) for part in column):
        return np.fromiter(chain.from_iterable(column), dtype=object), [len(part) for part in column]
    parts = [as_column(part, f"Sequence {number + 1}") for number, part in enumerate(column)]
    return join_columns(parts), [len(part) for part in parts]


def _block_columns(block: Any, role: Role) -> dict[str, Column]:
    """The columns of a table, of a named series, or of an array with one row per step."""
    if is_table(block):
        table = Table(block)
        return {name: table.column(name) for name in table.names}
    if isinstance(name := getattr(block, "name", None), str) and name:
        return {name: as_column(block, f"Covariate {name!r}")}
    matrix = block if isinstance(block, np.ndarray) else as_column(block, "The covariates")
    if matrix.ndim == 1 and len(matrix) and is_collection(matrix[0]):
        matrix = np.array([list(row) if is_collection(row) else row for row in matrix], dtype=object)
        if matrix.ndim != 2:
            raise LagwiseError(
                "The rows of the covariates differ in length. Give every row the same columns."
            )
    if matrix.ndim not in (1, 2) or (matrix.ndim == 2 and matrix.shape[1] > MAX_COVARIATES):
        raise LagwiseError(
            f"Covariates need one row per step and at most {MAX_COVARIATES:,} columns; got shape {matrix.shape}."
        )
    columns = [matrix] if matrix.ndim == 1 else list(np.asanyarray(matrix).T)
    return {
        f"{_UNNAMED_PREFIX[role]}{number}": as_column(column.T, "The covariates")
        for number, column in enumerate(columns)
    }


def _is_one_block_each(given: Any, lengths: list[int]) -> bool:
    listed = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 1)
    if (
        not listed
        or len(given) != len(lengths)
        or not all(is_table(part) or is_collection(part) for part in given)
    ):
        return False
    return len(lengths) != sum(lengths) or any(is_table(part) for part in given)


def plain_covariates(given: Any, role: Role, lengths: list[int]) -> Iterator[Covariate]:
    """Covariates given for all rows at once, or as one block per sequence. One value serves every row."""
    split = _is_one_block_each(given, lengths)
    parts, sizes = (list(given), lengths) if split else ([given], [sum(lengths)])
    blocks = [_block_columns(part, role) for part in parts]
    named = is_table(parts[0]) or bool(getattr(parts[0], "name", None))
    for number, (block, size) in enumerate(zip(blocks, sizes, strict=True)):
        where = f" of sequence {number + 1}" if split else ""
        if set(block) != set(blocks[0]):
            raise LagwiseError(
                f"The covariates{where} are {listing(block)}, but the first has {listing(blocks[0])}."
            )
        for name, column in block.items():
            if isinstance(parts[number], dict) and not is_collection(parts[number].get(name, ())):
                block[name] = column.repeat(size)
            elif len(column) != size:
                raise LagwiseError(
                    f"Covariate {name!r}{where} has {len(column):,} rows, but {size:,} are needed: one per step."
                )
    for name in blocks[0]:
        yield replace(
            code_covariate(join_columns([block[name] for block in blocks]), name, role), named=named
        )


def with_covariates(contents: Contents, given: Any, role: Role) -> Contents:
    """Add covariates that come in the user's row order, or one row per sequence if static."""
    if given is None:
        return contents
    timeline = contents.timeline
    lengths = np.diff(timeline.offsets)
    if role == "static":
        sizes = [1] * len(lengths)
        source: IntArray | None = np.repeat(np.arange(len(lengths)), lengths)
    else:
        source = timeline.sources()
        sizes = lengths.tolist() if timeline.positions is None else [len(timeline.positions)]
    added = tuple(covariate.gathered(source) for covariate in plain_covariates(given, role, sizes))
    if clashes := {one.name for one in added} & {one.name for one in contents.covariates}:
        raise LagwiseError(f"The covariate {listing(sorted(clashes))} is given twice. Give each one once.")
    return replace(contents, covariates=contents.covariates + added)


def step_of_sequence(offsets: IntArray, row: int) -> tuple[str | int, ...]:
    """Where a row of joined sequences came from, for a message."""
    if len(offsets) == 2:
        return (row,)
    sequence = int(np.searchsorted(offsets, row, side="right"))
    return (f"step {row - offsets[sequence - 1] + 1} of sequence {sequence}",)


def assemble_plain(y: Any, layout: Layout, weights: Any) -> Contents:
    """One sequence, a list of sequences, or a table or dict with one entry per series."""
    if is_table(y):
        table = Table(y)
        layout = replace(layout, state=tuple(table.names))
        found = {name: _one_or_many(table.column(name)) for name in table.names}
    else:
        found = {"state": _one_or_many(y)}
    lengths = next((lengths for _, lengths in found.values()), [])
    if not sum(lengths):
        raise LagwiseError("The data have no rows. Give at least one sequence of states.")
    if any(other != lengths for _, other in found.values()):
        raise LagwiseError(
            "The series differ in length. Give each one value per step, with None where it is missing."
        )
    step_weights = None
    if weights is not None:
        weights = as_weights(as_column(weights, "weights"), "weights")
        if len(weights) != len(lengths):
            raise LagwiseError(
                f"weights has {len(weights):,} values; give one per sequence ({len(lengths):,})."
            )
        if layout.bins is not None or layout.quantiles is not None:
            step_weights = np.repeat(weights, lengths)
    offsets = offsets_of(lengths)
    with rows_named(partial(step_of_sequence, offsets)):
        series = tuple(code_state(column, name, layout, step_weights) for name, (column, _) in found.items())
    return Contents(series, (), Timeline(offsets, None), weights).declared_by(layout)
