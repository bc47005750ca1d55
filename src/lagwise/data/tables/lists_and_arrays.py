"""Turn plain lists and arrays into series and covariates: the work of the constructor of `Sequences`.

Here the shape of an argument, and not a keyword, says what it holds. `assemble_plain` takes the states,
`with_covariates` adds each role of covariate, and `ended` then applies `repeats`, `outcome` and `ends`.
Estimators call the same three on data that are not yet a `Sequences`.

Throughout, `y` is the user's states. A **block** is some rows of covariates, as a table or an array: those of all
sequences, or of one. A `Layout` holds the data keywords, and `source` the user's row at each position of the timeline.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sized
from dataclasses import replace
from functools import partial
from itertools import chain
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray, offsets_of
from lagwise.data.coding.labels import CodedLabels, code_labels
from lagwise.data.coding.variables import Covariate, Role, code_covariate
from lagwise.data.limits import MAX_COVARIATES
from lagwise.data.screening.doubts import find_doubts, of_covariates, with_warnings
from lagwise.data.tables.assembly import as_counts, as_weights, code_state, finished
from lagwise.data.tables.columns import Column, as_column, in_memory, is_collection, is_table, join_columns
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.endings import final_outcomes
from lagwise.data.tables.indexes import IndexRoles, aligned, index_roles
from lagwise.data.tables.layout import Layout
from lagwise.data.tables.placing import PlacedRows, place_rows
from lagwise.data.tables.row_errors import rows_named
from lagwise.data.tables.table import FrameTable
from lagwise.data.time.timeline import Timeline
from lagwise.errors import LagwiseError, brief, listing

# The keywords that a model remembers, since they change how later data are read.
_BEARING_ON_NEXT_DATA = (
    "missing", "replace", "gaps", "step", "id", "time", "from_index", "merge_case", "repeats", "keep", "unseen",
)  # fmt: skip
_UNNAMED_PREFIX = {"lagged": "x", "known": "known", "static": "static"}
_FILE_NAME = re.compile(
    r"[/\\]|\.(csv|tsv|txt|dat|xlsx?|ods|dta|sav|sas7bdat|jsonl?|fa|fna|faa|fasta|parquet|gz)$", re.IGNORECASE
)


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
        y = np.array([y.strip()]).view("U1") if y.strip() else []  # an entry per letter
    if isinstance(y, np.ndarray) and y.ndim == 2 and y.shape[1] != 1:
        joined = y.reshape(-1) if np.ma.isMA(y) else np.ravel(y)
        return as_column(joined, "The sequence"), [y.shape[1]] * len(y)
    column = as_column(y, "The sequence")
    if column.dtype != object or not len(column) or not is_collection(column[0]):
        return column, [len(column)]
    if all(type(part) in (list, tuple) for part in column):
        return np.fromiter(chain.from_iterable(column), dtype=object), [len(part) for part in column]
    parts = [as_column(part, f"Sequence {number + 1}") for number, part in enumerate(column)]
    return join_columns(parts), [len(part) for part in parts]


def refuse_lengths(y: Any, second: Any) -> None:
    """Refuse hmmlearn's `fit(X, lengths)`, which would otherwise join all the sequences into one."""
    if not isinstance(second, list | tuple | np.ndarray | pd.Series) or not isinstance(y, Sized):
        return
    are_counts = (
        is_collection(second)
        and 1 < len(second) < len(y)
        and all(isinstance(one, Integral) for one in second)
    )
    if are_counts and sum(map(int, second)) == len(y):
        raise LagwiseError(
            "The second argument looks like the lengths of sequences that are joined end to end. Pass a list of the "
            "sequences in place of both: np.split(X, np.cumsum(lengths)[:-1])."
        )


def _block_columns(block: Any, role: Role) -> dict[str, Column]:
    """The columns of a table, of a named series, or of an array with one row per step."""
    if is_table(block):
        table = FrameTable(block)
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
    """Whether covariates are given as a list with one block of rows for each sequence."""
    listed = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 1)
    if (
        not listed
        or len(given) != len(lengths)
        or not all(is_table(part) or is_collection(part) for part in given)
    ):
        return False
    # If every sequence has one row, a list of plain rows looks just the same, and is taken as that.
    return len(lengths) != sum(lengths) or any(is_table(part) for part in given)


def plain_covariates(
    given: Any, role: Role, lengths: list[int], layout: Layout | None = None
) -> Iterator[Covariate]:
    """Code covariates that are given for all rows at once, or as one block per sequence.

    `lengths` are the rows of each sequence. A single value in a dict serves every row.
    """
    given = in_memory(given)
    layout = Layout() if layout is None else layout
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
            code_covariate(
                layout.substitutions(name).applied(join_columns([block[name] for block in blocks])),
                name,
                role,
            ),
            named=named,
        )


def _rows_per_block(timeline: Timeline) -> list[int]:
    """How many of the user's rows each sequence has, or their total if the sequences are interleaved."""
    if timeline.positions is None:
        return np.diff(timeline.offsets).tolist()
    sequences = np.searchsorted(timeline.offsets, timeline.positions, side="right") - 1
    return np.bincount(sequences).tolist() if (np.diff(sequences) >= 0).all() else [len(sequences)]


def _by_id(given: Any, timeline: Timeline) -> Any:
    """pandas values of each sequence in the order of the ids, if their index holds those."""
    if timeline.ids is None or not isinstance(given, pd.Series | pd.DataFrame):
        return given
    is_by_id = not isinstance(given.index, pd.RangeIndex) and set(given.index) == set(timeline.ids)
    return given.loc[list(timeline.ids)] if is_by_id and given.index.is_unique else given


def with_covariates(contents: Contents, given: Any, role: Role, layout: Layout | None = None) -> Contents:
    """Add covariates that come in the user's row order, or one row per sequence if static."""
    if given is None:
        return contents
    timeline, given = contents.timeline, in_memory(given)
    layout = Layout() if layout is None else layout
    lengths = np.diff(timeline.offsets)
    if role == "static":
        given, sizes = _by_id(given, timeline), [1] * len(lengths)
        source: IntArray | None = np.repeat(np.arange(len(lengths)), lengths)
    else:
        source, sizes = timeline.sources(), _rows_per_block(timeline)
        if isinstance(given, Mapping):
            given = {name: aligned(values, contents.index) for name, values in given.items()}
        given = aligned(given, contents.index)
    added = tuple(covariate.gathered(source) for covariate in plain_covariates(given, role, sizes, layout))
    if clashes := {one.name for one in added} & {one.name for one in contents.covariates}:
        raise LagwiseError(f"The covariate {listing(sorted(clashes))} is given twice. Give each one once.")
    return with_warnings(
        replace(contents, covariates=contents.covariates + added), of_covariates(added, layout)
    )


def step_of_sequence(offsets: IntArray, row: int) -> tuple[str | int, ...]:
    """Where a row of joined sequences came from, for a message."""
    if len(offsets) == 2:
        return (row,)
    sequence = int(np.searchsorted(offsets, row, side="right"))
    return (f"step {row - offsets[sequence - 1] + 1} of sequence {sequence}",)


def _with_one_index(y: Any) -> tuple[Any, Any]:
    """The data, and the pandas index along all their rows if they have one."""
    if isinstance(y, pd.Series | pd.DataFrame):
        return y, y.index
    if not isinstance(y, Mapping | list | tuple):
        return y, None
    parts = list(y.values() if isinstance(y, Mapping) else y)
    if not parts or not all(isinstance(part, pd.Series) for part in parts):
        return y, None
    if isinstance(y, Mapping):
        return {name: aligned(part, parts[0].index) for name, part in y.items()}, parts[0].index
    # Series that are each indexed by time make a panel, whose id is their place in the list.
    if all(len(part) and index_roles(part.index) == IndexRoles(time=0) for part in parts):
        sequences = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        return y, pd.MultiIndex.from_arrays(
            [sequences, parts[0].index.append([part.index for part in parts[1:]])]
        )
    return y, None


def _placed(index: Any, lengths: list[int], layout: Layout) -> tuple[PlacedRows, Layout]:
    """Place the rows as a pandas index says, or else in their order, in sequences of these `lengths`."""
    if index is not None and len(index) == sum(lengths) and (len(lengths) == 1 or index.nlevels == 2):
        placed, layout = place_rows(
            FrameTable(pd.DataFrame(index=index)), replace(layout, state=()), len(index)
        )
        if placed.timeline.ids is not None or len(lengths) == 1:
            return placed, layout
    elif layout.gaps == "fill":
        raise LagwiseError(
            "gaps='fill' needs times. Give a pandas index of them, or use Sequences.from_frame."
        )
    return PlacedRows(Timeline(offsets_of(lengths), positions=None), source=None, times=None), layout


def _placed_as_spells(duration: Any, lengths: list[int], layout: Layout) -> PlacedRows:
    """Place rows that are spells. `duration` gives their lengths, in the same shape as the states."""
    spell_lengths = _one_or_many(in_memory(duration))[0]
    if len(spell_lengths) != sum(lengths):
        raise LagwiseError(
            f"duration has {len(spell_lengths):,} values; give one per state ({sum(lengths):,})."
        )
    table = FrameTable({"id": np.repeat(np.arange(len(lengths)), lengths), "duration": spell_lengths})
    spells = Layout.of(id="id", duration="duration", gaps=layout.gaps, step=layout.step)
    return place_rows(table, spells, sum(lengths))[0]


def _per_sequence(
    given: Any, what: str, timeline: Timeline, check: Callable[[Column, str], FloatArray]
) -> FloatArray:
    """An argument with one number for each sequence, such as `weights`, converted by `check`."""
    values, count = check(as_column(_by_id(given, timeline), what), what), len(timeline.offsets) - 1
    if len(values) != count:
        raise LagwiseError(f"{what} has {len(values):,} values; give one per sequence ({count:,}).")
    return values


def _outcomes(given: Any, timeline: Timeline, layout: Layout) -> CodedLabels:
    """The argument `outcome`, with one value per sequence. A named series of 0 and 1 gives its name to the ends."""
    name = given.name if isinstance(getattr(given, "name", None), str) else "outcome"
    column = code_labels(as_column(_by_id(given, timeline), "outcome"), "outcome")
    count = len(timeline.offsets) - 1
    if len(column.codes) != count:
        raise LagwiseError(f"outcome has {len(column.codes):,} values; give one per sequence ({count:,}).")
    return final_outcomes(column, np.arange(count + 1), name, layout.states)


def ended(contents: Contents, layout: Layout, outcome: Any = None) -> Contents:
    """Apply `repeats`, `outcome` and `ends` to plain data, once they have their covariates."""
    if layout.count_columns:
        raise LagwiseError(
            "Plain sequences have no columns: give ends= one count per sequence, or use Sequences.from_frame."
        )
    outcomes = None if outcome is None else _outcomes(outcome, contents.timeline, layout)
    result = finished(
        contents, layout, outcomes, lambda counts: _per_sequence(counts, "ends", contents.timeline, as_counts)
    )
    if layout.ends is None or isinstance(layout.ends, list):
        return result
    reading = {**contents.reading, "ends": layout.ends, "absorbing": list(result.absorbing or ())}
    return replace(result, reading=reading)


def _reading(layout: Layout) -> dict[str, Any]:
    """The keywords that bear on how later data are read, where they differ from the defaults."""
    kept = [name for name in _BEARING_ON_NEXT_DATA if getattr(layout, name) != getattr(Layout, name)]
    return {name: value for name, value in layout.reading_keywords().items() if name in kept} if kept else {}


def assemble_plain(y: Any, layout: Layout, weights: Any, duration: Any = None) -> Contents:
    """The contents of `y`: one sequence, a list of sequences, or a table or dict with one entry per series."""
    y, index = _with_one_index(in_memory(y))
    if is_table(y):
        table = FrameTable(y)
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
    if duration is None:
        (timeline, source, times), placing = _placed(index, lengths, layout)
    else:
        timeline, source, times = _placed_as_spells(duration, lengths, layout)
        placing, index = layout, None
    weights = None if weights is None else _per_sequence(weights, "weights", timeline, as_weights)
    row_weights = None  # which decide the commonest states
    if weights is not None and layout.keep is not None and source is None:
        row_weights = np.repeat(weights, np.diff(timeline.offsets))
    with rows_named(partial(step_of_sequence, offsets_of(lengths))):
        series = tuple(
            code_state(layout.substitutions(name).applied(column), name, layout, row_weights).gathered(source)
            for name, (column, _) in found.items()
        )
    index = index if layout.gaps != "fill" and index is not None and len(index) == sum(lengths) else None
    contents = Contents(
        series,
        covariates=(),
        timeline=timeline,
        weights=weights,
        reading=_reading(placing),
        notes=timeline.notes,
        times=times,
        index=index,
    )
    # A series with a `rule` was cut from numbers. Its quantiles must be those of the weighted steps, not of the rows.
    if (weights is not None or layout.gaps == "fill" or duration is not None) and any(
        one.rule for one in series
    ):
        contents = replace(contents, series=tuple(one.recut(contents.step_weights()) for one in series))
    return with_warnings(contents.declared_by(layout), find_doubts(contents, layout))
