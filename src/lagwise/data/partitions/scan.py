"""Data larger than memory, as a Dask DataFrame or a folder of Parquet files.

Each partition is read by the same rules as a table in memory, with the last rows before it put in front.
Those rows serve only as a past, so a transition across an edge counts exactly once.
"""

import operator
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import declared_labels
from lagwise.data.coding.schema import Alphabet, Schema, left_out_notes
from lagwise.data.partitions.first_pass import Survey, Totals
from lagwise.data.tables.assembly import Contents, assemble
from lagwise.data.tables.columns import Table, find_name
from lagwise.data.tables.layout import Layout
from lagwise.errors import LagwiseError, brief

Result = TypeVar("Result")


def _dask() -> Any:
    try:
        import dask
    except ImportError:
        raise LagwiseError(
            "Data larger than memory need Dask. Install lagwise with its 'dask' extra."
        ) from None
    return dask


def _read_row_group(path: str, group: int, columns: list[str]) -> pd.DataFrame:
    import pyarrow.parquet as pq

    try:
        with pq.ParquetFile(path) as file:
            names = [find_name(name, file.schema_arrow.names) for name in columns]
            return (
                file.read_row_group(group, names, use_threads=False)
                .to_pandas(ignore_metadata=True)
                .set_axis(columns, axis=1)
            )
    except OSError as error:
        raise LagwiseError(
            f"{path!r} cannot be read: {error}. Every worker must see it at that path."
        ) from None


def _parquet_partitions(folder: Path, columns: list[str]) -> list[Any]:
    """One per row group, with the files in natural order, so that part.10 follows part.9."""
    import pyarrow.parquet as pq

    files = [folder] if folder.is_file() else [path for path in folder.rglob("*.parquet") if path.is_file()]
    files.sort(
        key=lambda path: [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]
    )
    if not files:
        raise LagwiseError(f"There is no .parquet file in {str(folder)!r}. Check the path.")
    partitions = []
    for path in files:
        try:
            groups = pq.read_metadata(path).num_row_groups
        except (OSError, ValueError) as error:
            raise LagwiseError(
                f"{str(path)!r} is not a whole Parquet file ({error}). Write it again."
            ) from None
        partitions += [
            _dask().delayed(_read_row_group)(str(path.resolve()), group, columns) for group in range(groups)
        ]
    return partitions


def _tail(frame: pd.DataFrame, n_rows: int) -> pd.DataFrame:
    return frame.iloc[-n_rows:].copy()


def _contents(frame: pd.DataFrame, before: pd.DataFrame, layout: Layout) -> Contents:
    contents = assemble(
        Table(pd.concat([before, frame], ignore_index=True) if len(before) else frame), layout
    )
    positions = contents.timeline.positions
    if positions is not None and (np.diff(positions) < 0).any():
        raise LagwiseError(
            "The rows are not sorted by id and then time, across all partitions. Sort them first."
        )
    repeats = np.ones(contents.timeline.offsets[-1])
    repeats[: len(before) if positions is None or not len(before) else positions[len(before) - 1] + 1] = 0
    return replace(contents, repeats=repeats)


def _apply(
    function: Callable[[Contents], Any], layout: Layout, frame: pd.DataFrame, before: pd.DataFrame
) -> Any:
    return function(_contents(frame, before, layout))


def _on_coded(
    function: Callable[[Coded], Any],
    schema: Schema,
    reweight: Callable[[Coded], Coded] | None,
    contents: Contents,
) -> Any:
    coded = schema.encode(contents)
    return function(coded if reweight is None else reweight(coded))


@dataclass(frozen=True)
class _Pieces:
    frames: list[Any]  # delayed
    befores: list[pd.DataFrame]
    layout: Layout

    def reduce(self, function: Callable[[Contents], Any], merge: Callable[[Any, Any], Any]) -> Any:
        """Merged in pairs in a fixed order, so that the result does not depend on the cluster."""
        delayed = _dask().delayed
        apply = delayed(partial(_apply, function, self.layout), pure=False)
        results = [apply(frame, before) for frame, before in zip(self.frames, self.befores, strict=True)]
        while len(results) > 1:
            pairs = [
                delayed(merge)(one, other) for one, other in zip(results[::2], results[1::2], strict=False)
            ]
            results = pairs + results[2 * len(pairs) :]
        return results[0].compute()


@dataclass(frozen=True)
class Partitions:
    """Partitions that are ready to be coded, each with the same length of past."""

    pieces: _Pieces
    schema: Schema
    totals: Totals
    notes: list[str]
    reweight: Callable[[Coded], Coded] | None = None  # applied to each partition once it is coded

    def reduce(
        self, function: Callable[[Coded], Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        return self.pieces.reduce(partial(_on_coded, function, self.schema, self.reweight), merge)


class Scan:
    """The result of `scan`: data that `fit` reads partition by partition."""

    def __init__(self, frames: list[Any], layout: Layout) -> None:
        self._frames, self._layout = frames, layout

    def __repr__(self) -> str:
        return f"Scan({self._layout.state[0]!r} in {len(self._frames):,} partitions)"

    def _pieces(self, depth: int, layout: Layout) -> _Pieces:
        dask, n_rows = _dask(), max(depth, 1)  # one row at least, to see whether a sequence goes on
        tails = dask.compute(*(dask.delayed(_tail)(frame, n_rows) for frame in self._frames))
        frames, befores, before = [], [], pd.DataFrame()
        for frame, tail in zip(self._frames, tails, strict=True):
            if len(tail):
                frames.append(frame)
                befores.append(before)
                before = _tail(pd.concat([before, tail]), n_rows) if len(before) else tail
        if not frames:
            raise LagwiseError("The partitions have no rows. Check the files, or the filter that made them.")
        return _Pieces(frames, befores, layout)

    def _open(self, depth: int, with_covariates: bool) -> Partitions:
        layout = self._layout
        if not with_covariates:
            layout = replace(layout, covariates=(), known=(), static=(), categorical=())
        pieces = self._pieces(depth, layout)
        survey = pieces.reduce(Survey.of, operator.add)
        if not survey.totals.weight:
            raise LagwiseError("No row has a state to fit: all are missing. Check the state column.")
        in_order = layout.states is not None or survey.cuts is not None
        labels = declared_labels(
            [key[1] for key in (survey.labels if in_order else sorted(survey.labels))], "The state"
        )
        codings = {spread.name: spread.coding() for spread in survey.spreads}
        notes = [f"Read from {len(pieces.frames):,} partitions."]
        notes += left_out_notes(
            [name for name, _ in self._layout.roles() if not codings.get(name)], with_covariates
        )
        covariates = tuple(coding for coding in codings.values() if coding)
        schema = Schema(
            (Alphabet(layout.state[0], labels, survey.cuts),), covariates, layout.reading_keywords()
        )
        return Partitions(pieces, schema, survey.totals, notes)


def scan(
    source: Any,
    state: str,
    covariates: Any = (),
    known: Any = (),
    static: Any = (),
    id: str | None = None,
    time: str | None = None,
    weight: str | None = None,
    states: Any = None,
    *,
    bins: Any = None,
    categorical: Any = (),
    gaps: str = "auto",
    step: Any = None,
    weight_kind: str | None = None,
    absorbing: Any = None,
    forbidden: Any = (),
) -> Scan:
    """Data larger than memory, for `fit`: a Dask DataFrame, or a Parquet file or folder.

    The keywords are those of `Sequences.from_frame`. Rows must be sorted by `id` and then `time` across all
    partitions. As no partition sees the whole, `bins` must list its cut points, and `time` needs a `step` or
    `gaps="consecutive"`. The work runs on the active Dask cluster, or on local threads.
    """
    layout = Layout.among(locals() | {"gaps": "holes" if gaps == "auto" else gaps})
    if len(layout.state) != 1:
        raise LagwiseError(f"state must name one column; got {brief(state)}.")
    if isinstance(bins, int | np.integer):
        raise LagwiseError(f"For partitioned data, bins must list the cut points; got {bins}.")
    if time is not None and step is None and gaps != "consecutive":
        raise LagwiseError(
            "For partitioned data, time= needs step= (such as 1 or '10min') or gaps='consecutive'."
        )
    named = [*layout.state, *(name for name, _ in layout.roles()), layout.id, layout.time, layout.weight]
    columns = list(dict.fromkeys(name for name in named if name))
    if isinstance(source, str | os.PathLike):
        return Scan(_parquet_partitions(Path(source), columns), layout)
    if not hasattr(source, "to_delayed") or not hasattr(source, "columns"):
        raise LagwiseError(
            f"scan takes a Dask DataFrame or a Parquet path; got {type(source).__name__}. Use Sequences.from_frame."
        )
    if source.index.name is not None and source.index.name not in source.columns:
        source = source.reset_index()
    return Scan(
        list(source[[find_name(name, list(source.columns)) for name in columns]].to_delayed()), layout
    )
