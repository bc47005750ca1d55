"""Data larger than memory, as a Dask DataFrame or a folder of Parquet files.

Each partition is read by the same rules as a table in memory, with the last rows before it put in front.
Those rows serve only as a past, so a transition across an edge counts exactly once.
"""

import dataclasses
import operator
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import declared_labels
from lagwise.data.coding.schema import Alphabet, Schema, left_out_notes
from lagwise.data.partitions.first_pass import PartitionSummary, Totals
from lagwise.data.screening.doubts import Doubt, warn_of
from lagwise.data.tables.assembly import Contents, assemble_with_doubts
from lagwise.data.tables.columns import find_name
from lagwise.data.tables.layout import Layout
from lagwise.data.tables.table import FrameTable
from lagwise.errors import LagwiseError, brief

Result = TypeVar("Result")
_ROWS_OF_CELLS = 500


def _dask() -> Any:
    try:
        import dask
    except ImportError:
        raise LagwiseError(
            "Data larger than memory need Dask. Install lagwise with its 'dask' extra."
        ) from None
    return dask


def _parquet_partitions(source: str, columns: list[str], id: str | None) -> list[Any]:
    from lagwise.data.readers.binary.parquet_folder import read_piece, row_groups

    schema, pieces = row_groups(source, id)
    names = {name: find_name(name, schema.names) for name in columns}
    read = _dask().delayed(partial(read_piece, schema, names), pure=False)
    return [read(piece) for piece in pieces]


def _tail(frame: pd.DataFrame, n_rows: int) -> pd.DataFrame:
    return frame.iloc[-n_rows:].copy()


def _joined(before: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([before, frame], ignore_index=True) if len(before) else frame.reset_index(drop=True)


def _contents(
    frame: pd.DataFrame, before: pd.DataFrame, layout: Layout, look: bool
) -> tuple[Contents, list[Doubt]]:
    contents, doubts = assemble_with_doubts(FrameTable(_joined(before, frame)), layout, look=look)
    positions = contents.timeline.positions
    if positions is not None and (np.diff(positions) < 0).any():
        raise LagwiseError(
            "The rows are not sorted by id and then time, across all partitions. Sort them first."
        )
    repeats = np.ones(contents.timeline.offsets[-1])
    repeats[: len(before) if positions is None or not len(before) else positions[len(before) - 1] + 1] = 0
    return dataclasses.replace(contents, repeats=repeats), doubts


def _apply(
    function: Callable[[Contents], Any],
    layout: Layout,
    scale: float | None,
    frame: pd.DataFrame,
    before: pd.DataFrame,
) -> Any:
    contents = _contents(frame, before, layout, look=False)[0]
    if scale is not None and contents.weights is not None:
        contents = dataclasses.replace(contents, weights=contents.weights * scale, weight_kind="sampling")
    return function(contents)


def _survey(layout: Layout, frame: pd.DataFrame, before: pd.DataFrame) -> PartitionSummary:
    return PartitionSummary.of(*_contents(frame, before, layout, look=True))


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
    scale: float | None = None  # of sampling weights

    def survey(self) -> PartitionSummary:
        return self._merged(partial(_survey, self.layout), operator.add)

    def reduce(self, function: Callable[[Contents], Any], merge: Callable[[Any, Any], Any]) -> Any:
        return self._merged(partial(_apply, function, self.layout, self.scale), merge)

    def _merged(
        self, job: Callable[[pd.DataFrame, pd.DataFrame], Any], merge: Callable[[Any, Any], Any]
    ) -> Any:
        """Merged in pairs in a fixed order, so that the result does not depend on the cluster."""
        delayed = _dask().delayed
        apply = delayed(job, pure=False)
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

    @property
    def absorbing(self) -> tuple[Any, ...] | None:
        """The labels as declared, end states included. None leaves them to be detected."""
        return self.pieces.layout.absorbing

    @property
    def forbidden(self) -> tuple[Any, ...]:
        return self.pieces.layout.forbidden

    def reduce(
        self, function: Callable[[Coded], Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        return self.pieces.reduce(partial(_on_coded, function, self.schema, self.reweight), merge)


def _without_covariates(layout: Layout) -> Layout:
    return dataclasses.replace(layout, covariates=(), known=(), static=(), categorical=())


def _settled(layout: Layout, sample: pd.DataFrame) -> Layout:
    """What each partition would otherwise decide for itself."""
    # Joined to the rows before it, a column whose categories differ would turn into plain numbers.
    typed = [name for name, _ in layout.roles() if isinstance(sample[name].dtype, pd.CategoricalDtype)]
    layout = dataclasses.replace(layout, categorical=tuple(dict.fromkeys([*layout.categorical, *typed])))
    if layout.sequence and layout.sequence_separator is None:
        reading = assemble_with_doubts(FrameTable(sample), layout, look=False)[0].reading
        layout = dataclasses.replace(layout, sequence_separator=reading.get("sequence_separator"))
    return layout


class Scan:
    """The result of `scan`: data that `fit` reads partition by partition."""

    def __init__(self, frames: list[Any], layout: Layout) -> None:
        self._frames, self._layout = frames, layout

    def __repr__(self) -> str:
        return f"Scan({self._layout.sequence or self._layout.state[0]!r} in {len(self._frames):,} partitions)"

    def _pieces(self, depth: int, layout: Layout) -> _Pieces:
        dask, n_rows = _dask(), max(depth, 1)  # one row at least, to see whether a sequence goes on
        if layout.sequence:  # no sequence goes on, and the rows serve to find the separator
            n_rows = _ROWS_OF_CELLS
        tails = dask.compute(*(dask.delayed(_tail)(frame, n_rows) for frame in self._frames))
        frames, befores, before = [], [], pd.DataFrame()
        for frame, tail in zip(self._frames, tails, strict=True):
            if len(tail):
                frames.append(frame)
                befores.append(tail[:0] if layout.sequence else before)
                before = _tail(pd.concat([before, tail]), n_rows) if len(before) else tail
        if not frames:
            raise LagwiseError("The partitions have no rows. Check the files, or the filter that made them.")
        return _Pieces(frames, befores, _settled(layout, next(tail for tail in tails if len(tail))))

    def _open(self, depth: int, with_covariates: bool) -> Partitions:
        layout = self._layout
        if not with_covariates:
            layout = _without_covariates(layout)
        pieces = self._pieces(depth, layout)
        survey, layout = pieces.survey(), pieces.layout
        if not survey.totals.weight:
            raise LagwiseError("No row has a state to fit: all are missing. Check the state column.")
        in_order = layout.states is not None or survey.cuts is not None
        labels = declared_labels(survey.labels_in_order(in_order), "The state")
        codings = {spread.name: spread.coding() for spread in survey.spreads}
        notes = [f"Read from {len(pieces.frames):,} partitions."]
        notes += left_out_notes(
            [name for name, _ in self._layout.roles() if not codings.get(name)], with_covariates
        )
        notes += warn_of(survey.doubts)
        totals = survey.totals
        if survey.has_sampling_weights:
            scale = survey.effective_scale
            pieces, totals = (
                dataclasses.replace(pieces, scale=scale),
                totals._replace(weight=totals.weight * scale),
            )
            notes.append(
                "The weights are taken as sampling weights, so rows count at their effective number."
            )
        elif layout.weight is not None and layout.weight_kind is None:
            notes.append("Whole weights count copies. For survey weights, pass weight_kind='sampling'.")
        covariates = tuple(coding for coding in codings.values() if coding)
        schema = Schema(
            (Alphabet(layout.state[0] if layout.state else "state", labels, survey.cuts),),
            covariates,
            layout.reading_keywords(),
        )
        return Partitions(pieces, schema, totals, notes)


def scan(
    source: Any,
    state: str | None,
    covariates: Any = (),
    known: Any = (),
    static: Any = (),
    id: str | None = None,
    time: Any = None,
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
    missing: Any = None,
    replace: Any = None,
    sequence: str | None = None,
    sequence_separator: str | None = None,
    ends: Any = None,
) -> Scan:
    """Data larger than memory, for `fit`: a Dask DataFrame, or a Parquet file, folder or URL.

    The keywords are those of `Sequences.from_frame`; with `sequence`, `state` may be None.
    Rows must be sorted by `id` and then `time` across all
    partitions. As no partition sees the whole, `bins` must list its cut points, and `time` needs a `step` or
    `gaps="consecutive"`. `ends` needs `sequence`, and only the states named in `absorbing` then go without an
    end. The work runs on the active Dask cluster, or on local threads.
    """
    layout = Layout.among(locals() | {"gaps": "holes" if gaps == "auto" else gaps})
    if len(layout.state) != 1 and (layout.state or not layout.sequence):
        raise LagwiseError(f"state must name one column; got {brief(state)}.")
    if gaps == "fill" or (ends is not None and not layout.sequence):
        raise LagwiseError(
            "For partitioned data, gaps='fill' does not apply, and ends= needs sequence=. Read the data with "
            "lagwise.read, or add the rows first."
        )
    if ends is not None:
        named_ends = [end for end, _ in layout.ends] if isinstance(layout.ends, list) else [layout.ends]
        layout = dataclasses.replace(
            layout, absorbing=tuple(dict.fromkeys([*(layout.absorbing or ()), *named_ends]))
        )
    if isinstance(bins, int | np.integer):
        raise LagwiseError(f"For partitioned data, bins must list the cut points; got {bins}.")
    if time is not None and step is None and gaps not in ("consecutive", "visits"):
        raise LagwiseError(
            "For partitioned data, time= needs step= (such as 1 or '10min') or gaps='consecutive'."
        )
    columns = list(dict.fromkeys(layout.columns()))
    if isinstance(source, str | os.PathLike):
        return Scan(_parquet_partitions(os.fspath(source), columns, layout.id), layout)
    if not hasattr(source, "to_delayed") or not hasattr(source, "columns"):
        raise LagwiseError(
            f"scan takes a Dask DataFrame or a Parquet path; got {type(source).__name__}. Use Sequences.from_frame."
        )
    if source.index.name is not None and source.index.name not in source.columns:
        source = source.reset_index()
    names = {find_name(name, list(source.columns)): name for name in columns}
    return Scan(list(source[list(names)].rename(columns=names).to_delayed()), layout)
