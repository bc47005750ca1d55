"""The public `scan`: data larger than memory, as a Dask DataFrame or a folder of Parquet files.

Each partition is read by the same rules as a table in memory, with the last rows before it put in front.
Those rows serve only as a past, so a transition across an edge counts exactly once. A model's `fit` opens a
`Scan` into `Partitions`, and gathers its counts or scores with their `reduce`.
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
from lagwise.data.coding.labels import declared_labels, label_key
from lagwise.data.coding.schema import Alphabet, Schema, left_out_notes
from lagwise.data.coding.variables import commonest_labels
from lagwise.data.limits import MAX_STATES
from lagwise.data.partitions.first_pass import PartitionSummary, PartitionTotals
from lagwise.data.screening.doubts import Doubt, warn_of
from lagwise.data.tables.assembly import Contents, assemble_with_doubts
from lagwise.data.tables.columns import find_name
from lagwise.data.tables.layout import Layout
from lagwise.data.tables.table import FrameTable
from lagwise.errors import LagwiseError, brief

Result = TypeVar("Result")
_ROWS_OF_CELLS = 500  # from which the separator of `sequence` is detected


def _dask() -> Any:
    """The optional package Dask, or an error that says how to get it."""
    try:
        import dask
    except ImportError:
        raise LagwiseError(
            "Data larger than memory need Dask. Install lagwise with its 'dask' extra."
        ) from None
    return dask


def _parquet_partitions(source: str, columns: list[str], id_columns: tuple[str, ...]) -> list[Any]:
    """A delayed DataFrame with these columns for each row group of a Parquet file or folder."""
    from lagwise.data.readers.binary.parquet_folder import read_piece, row_groups

    schema, pieces = row_groups(source, id_columns)
    names = {name: find_name(name, schema.names) for name in columns}
    read = _dask().delayed(partial(read_piece, schema, names), pure=False)
    return [read(piece) for piece in pieces]


def _tail(frame: pd.DataFrame, n_rows: int) -> pd.DataFrame:
    """A copy of the last rows, which lets the rest of the partition be freed."""
    return frame.iloc[-n_rows:].copy()


def _joined(past: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([past, frame], ignore_index=True) if len(past) else frame.reset_index(drop=True)


def _contents(
    frame: pd.DataFrame, past: pd.DataFrame, layout: Layout, look: bool
) -> tuple[Contents, list[Doubt]]:
    """One partition on its timeline, behind the rows of its `past`, whose `repeats` are 0.

    With `look`, the doubts about it are found too.
    """
    contents, doubts = assemble_with_doubts(FrameTable(_joined(past, frame)), layout, look=look)
    positions = contents.timeline.positions
    if positions is not None and (np.diff(positions) < 0).any():
        raise LagwiseError(
            "The rows are not sorted by id and then time, across all partitions. Sort them first."
        )
    repeats = np.ones(contents.timeline.offsets[-1])
    n_borrowed = len(past)
    if positions is not None and n_borrowed > 0:  # on the timeline, they may have skipped steps among them
        n_borrowed = positions[n_borrowed - 1] + 1
    repeats[:n_borrowed] = 0
    return dataclasses.replace(contents, repeats=repeats), doubts


def _apply(
    function: Callable[[Contents], Any],
    layout: Layout,
    scale: float | None,
    frame: pd.DataFrame,
    past: pd.DataFrame,
) -> Any:
    """`function` of one partition's contents, with sampling weights multiplied by `scale`."""
    contents = _contents(frame, past, layout, look=False)[0]
    if scale is not None and contents.weights is not None:
        contents = dataclasses.replace(contents, weights=contents.weights * scale, weight_kind="sampling")
    return function(contents)


def _summarise(layout: Layout, frame: pd.DataFrame, past: pd.DataFrame) -> PartitionSummary:
    """The first pass over one partition: its labels, totals, moments of covariates and doubts."""
    contents, doubts = _contents(frame, past, layout, look=True)
    return PartitionSummary.of(contents, doubts)


def _on_coded(
    function: Callable[[Coded], Any],
    schema: Schema,
    reweight: Callable[[Coded], Coded] | None,
    contents: Contents,
) -> Any:
    """`function` of one partition, once it is coded by the schema and reweighted."""
    coded = schema.encode(contents)
    return function(coded if reweight is None else reweight(coded))


@dataclass(frozen=True)
class _PartitionFrames:
    """The partitions that have rows, each with the rows that come before it."""

    frames: list[Any]  # delayed
    pasts: list[pd.DataFrame]
    layout: Layout
    scale: float | None = None  # of sampling weights

    def summary(self) -> PartitionSummary:
        """The first pass over all partitions. Until the states to keep are chosen, it pools none."""
        is_undecided = self.layout.keep is not None and self.layout.states is None
        layout = dataclasses.replace(self.layout, keep=MAX_STATES - 1) if is_undecided else self.layout
        return self._merged(partial(_summarise, layout), operator.add)

    def with_commonest_states(self, summary: PartitionSummary) -> "_PartitionFrames":
        """Declare the states that `keep` keeps, as no partition can tell which are commonest over all."""
        labels, ends = summary.labels_in_order(as_found=False), summary.absorbing
        counts = [0.0 if label in ends else summary.labels[label_key(label)] for label in labels]
        # The states that a rule names are kept in any case, and ends take up none of the places.
        named = [*ends, *(label for pair in self.layout.forbidden for label in pair)]
        states = commonest_labels(labels, counts, self.layout.keep or len(labels), named)
        return dataclasses.replace(self, layout=dataclasses.replace(self.layout, states=states))

    def reduce(self, function: Callable[[Contents], Any], merge: Callable[[Any, Any], Any]) -> Any:
        """`function` of each partition's contents, with the results combined by `merge`."""
        return self._merged(partial(_apply, function, self.layout, self.scale), merge)

    def _merged(
        self, job: Callable[[pd.DataFrame, pd.DataFrame], Any], merge: Callable[[Any, Any], Any]
    ) -> Any:
        """Run `job` on each partition, and merge the results in pairs.

        The order is fixed, so that rounding does not depend on the cluster.
        """
        delayed = _dask().delayed
        apply = delayed(job, pure=False)
        results = [apply(frame, past) for frame, past in zip(self.frames, self.pasts, strict=True)]
        while len(results) > 1:
            pairs = [
                delayed(merge)(one, other) for one, other in zip(results[::2], results[1::2], strict=False)
            ]
            results = pairs + results[2 * len(pairs) :]
        return results[0].compute()


@dataclass(frozen=True)
class Partitions:
    """Partitions that are ready to be coded, each with the same length of past."""

    pieces: _PartitionFrames
    schema: Schema
    totals: PartitionTotals
    notes: list[str]
    reweight: Callable[[Coded], Coded] | None = None  # applied to each partition once it is coded

    @property
    def absorbing(self) -> tuple[Any, ...] | None:
        """The labels as declared, end states included. None leaves them to be detected."""
        return self.pieces.layout.absorbing

    @property
    def forbidden(self) -> tuple[Any, ...]:
        """The pairs of labels that were declared to be impossible transitions."""
        return self.pieces.layout.forbidden

    def reduce(
        self, function: Callable[[Coded], Result], merge: Callable[[Result, Result], Result]
    ) -> Result:
        """`function` of each coded partition, with the results combined by `merge`. This is one pass."""
        return self.pieces.reduce(partial(_on_coded, function, self.schema, self.reweight), merge)


def _without_covariates(layout: Layout) -> Layout:
    return dataclasses.replace(layout, covariates=(), known=(), static=(), categorical=())


def _settled(layout: Layout, sample: pd.DataFrame) -> Layout:
    """The layout, with the choices made from a `sample` that each partition would otherwise make for itself."""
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

    def _pieces(self, depth: int, layout: Layout) -> _PartitionFrames:
        """Give each partition the `depth` rows before it, which may come from several earlier ones."""
        dask, n_rows = _dask(), max(depth, 1)  # one row at least, to see whether a sequence goes on
        if layout.sequence:  # no sequence goes on, and the rows serve to find the separator
            n_rows = _ROWS_OF_CELLS
        tails = dask.compute(*(dask.delayed(_tail)(frame, n_rows) for frame in self._frames))
        frames, pasts, past = [], [], pd.DataFrame()
        for frame, tail in zip(self._frames, tails, strict=True):
            if len(tail):
                frames.append(frame)
                pasts.append(tail[:0] if layout.sequence else past)
                past = _tail(pd.concat([past, tail]), n_rows) if len(past) else tail
        if not frames:
            raise LagwiseError("The partitions have no rows. Check the files, or the filter that made them.")
        return _PartitionFrames(frames, pasts, _settled(layout, next(tail for tail in tails if len(tail))))

    def _open(self, depth: int, with_covariates: bool) -> Partitions:
        """Make the first pass, for a model that looks `depth` rows back, and learn the schema from it."""
        layout = self._layout
        if not with_covariates:
            layout = _without_covariates(layout)
        pieces = self._pieces(depth, layout)
        summary = pieces.summary()
        if layout.outcome is not None:  # every partition must know the outcomes of all as absorbing states
            pieces = dataclasses.replace(
                pieces, layout=dataclasses.replace(pieces.layout, absorbing=summary.absorbing)
            )
        if layout.keep is not None and layout.states is None and summary.cuts is None:
            pieces = pieces.with_commonest_states(summary)
            summary = pieces.summary()
        layout = pieces.layout
        if not summary.totals.weight:
            raise LagwiseError("No row has a state to fit: all are missing. Check the state column.")
        in_order = layout.states is not None or summary.cuts is not None
        labels = declared_labels(summary.labels_in_order(in_order), "The state")
        codings = {spread.name: spread.coding() for spread in summary.spreads}
        notes = [f"Read from {len(pieces.frames):,} partitions."]
        notes += left_out_notes(
            [name for name, _ in self._layout.roles() if not codings.get(name)], with_covariates
        )
        notes += warn_of(summary.doubts)
        totals = summary.totals
        if summary.has_sampling_weights:
            scale = summary.effective_scale
            pieces = dataclasses.replace(pieces, scale=scale)
            totals = totals._replace(weight=totals.weight * scale)
            notes.append(
                "The weights are taken as sampling weights, so rows count at their effective number."
            )
        elif layout.weight is not None and layout.weight_kind is None:
            notes.append("Whole weights count copies. For survey weights, pass weight_kind='sampling'.")
        covariates = tuple(coding for coding in codings.values() if coding)
        schema = Schema(
            (Alphabet(layout.state[0] if layout.state else "state", labels, summary.cuts),),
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
    id: Any = None,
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
    outcome: str | None = None,
    repeats: str | None = None,
    keep: int | None = None,
    unseen: str | None = None,
) -> Scan:
    """Describe data larger than memory, which `fit` then reads a partition at a time.

    The work runs on the active Dask cluster, or on local threads.

    Parameters
    ----------
    source
        A Dask DataFrame, or a Parquet file, folder or URL. Its rows must be sorted by `id` and then `time`
        across all partitions.
    state
        The column of states. With `sequence` it may be None.
    bins
        A list of cut points. A number of intervals will not do, as no partition sees the whole range.
    time, gaps, step
        As in `Sequences.from_frame`, but `time` needs a `step`, or gaps="consecutive" or "visits".
    ends, absorbing
        `ends` needs `sequence`, and only the states named in `absorbing` then go without an end.
    covariates, known, static, id, weight, states, categorical, weight_kind, forbidden, missing, replace
        As in `Sequences.from_frame`.
    outcome, repeats
        These too need `sequence`.
    sequence, sequence_separator, keep, unseen
        As in `Sequences.from_frame`.

    Returns
    -------
    Scan
        The data, of which nothing has been read yet.

    Examples
    --------
    >>> import lagwise as lw
    >>> data = lw.scan("clicks/", state="page", id="session")  # doctest: +SKIP
    >>> model = lw.MarkovChain(2).fit(data)  # doctest: +SKIP
    """
    # The layout takes its keywords from among this function's arguments.
    layout = Layout.among(locals() | {"gaps": "holes" if gaps == "auto" else gaps})
    if len(layout.state) != 1 and (layout.state or not layout.sequence):
        raise LagwiseError(f"state must name one column; got {brief(state)}.")
    if gaps == "fill" or (
        (ends is not None or outcome is not None or repeats == "drop") and not layout.sequence
    ):
        raise LagwiseError(
            "For partitioned data, gaps='fill' does not apply, and repeats=, outcome= or ends= needs sequence=. "
            "Read the data with lagwise.read, or change the rows first."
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
        return Scan(_parquet_partitions(os.fspath(source), columns, layout.id_columns), layout)
    if not hasattr(source, "to_delayed") or not hasattr(source, "columns"):
        raise LagwiseError(
            f"scan takes a Dask DataFrame or a Parquet path; got {type(source).__name__}. Use Sequences.from_frame."
        )
    if source.index.name is not None and source.index.name not in source.columns:
        source = source.reset_index()
    names = {find_name(name, list(source.columns)): name for name in columns}
    return Scan(list(source[list(names)].rename(columns=names).to_delayed()), layout)
