"""Turn a table and its layout into series and covariates on one timeline."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.binning import cut_rule
from lagwise.data.coding.labels import code_labels, declared_labels
from lagwise.data.coding.numbers import as_numbers, looks_numeric
from lagwise.data.coding.variables import Covariate, StateSeries, code_covariate, gather
from lagwise.data.tables.columns import Column, Table, Use
from lagwise.data.tables.layout import Layout
from lagwise.data.tables.row_errors import RowError, rows_named
from lagwise.data.time.date_parser import leaning_of
from lagwise.data.time.timeline import Timeline, arrange, code_ids
from lagwise.errors import LagwiseError, brief, did_you_mean, listing


@dataclass(frozen=True, eq=False)
class Contents:
    """What a `Sequences` holds. Every array runs along the timeline, but `weights` is per sequence."""

    series: tuple[StateSeries, ...]
    covariates: tuple[Covariate, ...]
    timeline: Timeline
    weights: FloatArray | None = None
    reading: Mapping[str, Any] = field(default_factory=dict)  # keywords that read such a table again
    notes: tuple[str, ...] = ()
    repeats: FloatArray | None = None  # per row, on top of `weights`; see `Coded.repeats`
    times: Column | None = None  # as given, in the user's row order, to label output
    weight_kind: str | None = None  # "counts" or "sampling", where the user has said
    absorbing: tuple[Any, ...] | None = None  # labels as declared; None leaves them to be detected
    forbidden: tuple[Any, ...] = ()  # pairs of labels as declared

    @property
    def has_sampling_weights(self) -> bool:
        """Unless the user says, whole weights are counts of identical sequences."""
        if self.weights is None or self.weight_kind == "counts":
            return False
        return self.weight_kind == "sampling" or bool((self.weights % 1).any())

    def at_effective_size(self) -> "Contents":
        """Sampling weights scaled so that the rows add up to Kish's effective number.

        The variance of the score then equals the information, so evidence and tests keep their rates.
        """
        if self.weights is None or not self.has_sampling_weights:
            return self
        lengths, shares = np.diff(self.timeline.offsets), self.weights / self.weights.max()
        scale = (lengths @ shares) / (lengths @ shares**2)
        return replace(self, weights=shares * scale, weight_kind="sampling")

    def declared_by(self, layout: Layout) -> "Contents":
        return replace(
            self, weight_kind=layout.weight_kind, absorbing=layout.absorbing, forbidden=layout.forbidden
        )

    def step_weights(self) -> FloatArray | None:
        if self.weights is None:
            return self.repeats
        weights = np.repeat(self.weights, np.diff(self.timeline.offsets))
        return weights if self.repeats is None else weights * self.repeats

    def spans(self, starts: IntArray, stops: IntArray, kept: IntArray | None = None) -> "Contents":
        """Each span of the timeline as a sequence of its own. Positions outside `kept` become holes."""
        old = self.timeline
        owners = np.searchsorted(old.offsets, starts, side="right") - 1
        source, positions = joined_ranges(starts, stops), None
        clock = old.clock and old.clock.taken(source)
        if kept is not None:
            positions = np.searchsorted(source, kept)
            source = np.full(len(source), -1)
            source[positions] = kept
        ids = None if old.ids is None else tuple(old.ids[owner] for owner in owners)
        return replace(
            self,
            series=tuple(series.gathered(source) for series in self.series),
            covariates=tuple(covariate.gathered(source) for covariate in self.covariates),
            timeline=Timeline(offsets_of(stops - starts), positions, ids, clock=clock),
            weights=None if self.weights is None else self.weights[owners],
            times=None,
            repeats=None if self.repeats is None else gather(self.repeats, source, 0.0),
        )


def _for_series(setting: Any, name: str) -> Any:
    """A setting may be a dict by series name."""
    if not isinstance(setting, Mapping):
        return setting
    return next((value for key, value in setting.items() if str(key) == name), None)


def code_state(values: Column, name: str, layout: Layout, weights: FloatArray | None) -> StateSeries:
    """One series, in the user's row order."""

    def setting(keyword: str) -> Any:
        value = getattr(layout, keyword)
        if not isinstance(value, Mapping):
            return value
        for key in set(map(str, value)) - {name, *layout.state}:
            raise LagwiseError(
                f"{keyword} names no series {brief(key)}. {did_you_mean(key, layout.state or [name])}"
            )
        return _for_series(value, name)

    what = f"The state {name!r}" if layout.state or layout.wide else "The sequence"
    declared = None if setting("states") is None else declared_labels(setting("states"))
    rule = cut_rule(setting("bins"), setting("quantiles"), declared)
    if rule is not None and declared is not None and not looks_numeric(values, what):
        rule = None  # the column holds the names of the intervals, as a simulation does
    if rule is not None:
        return StateSeries.cut(
            name, as_numbers(values, what, "bins= and quantiles= cut numbers."), rule, weights
        )
    return StateSeries(name, *code_labels(values, what, declared, merge_case=layout.merge_case))


def as_weights(values: Column, what: str) -> FloatArray:
    weights = as_numbers(values, what)
    bad = ~((weights >= 0) & (weights < 1e15))
    if bad.any():
        row = int(bad.argmax())
        raise RowError(
            f"{what} is {'missing' if np.isnan(weights[row]) else weights[row]} in ",
            row,
            ". A weight counts copies of a sequence: give each a number from 0 to 1e15.",
        )
    if not weights.any():
        raise LagwiseError(f"{what} is 0 in every row. Give at least one sequence a positive weight.")
    return weights


def _per_sequence(values: FloatArray, timeline: Timeline, what: str, remedy: str) -> FloatArray:
    """The one value of each sequence. It may be given in some of its rows only."""
    low, high = (extreme.reduceat(values, timeline.offsets[:-1]) for extreme in (np.fmin, np.fmax))
    if (low < high).any():
        owner = "the sequence" if timeline.ids is None else f"id {brief(timeline.ids[(low < high).argmax()])}"
        raise LagwiseError(f"{what} changes within {owner}, but must be fixed per sequence. {remedy}")
    return low


def _covariates(table: Table, layout: Layout) -> list[Covariate]:
    return [
        code_covariate(
            table.column(name, "labels" if name in layout.categorical else "numbers"),
            name,
            role,
            categorical=name in layout.categorical,
            merge_case=layout.merge_case,
        )
        for name, role in layout.roles()
    ]


def _state_use(layout: Layout, name: str) -> Use:
    is_cut = _for_series(layout.bins, name) is not None or _for_series(layout.quantiles, name) is not None
    return "numbers" if is_cut else "labels"


def _long(table: Table, layout: Layout, n_rows: int, weights: FloatArray | None) -> Contents:
    series = [
        code_state(table.column(name, _state_use(layout, name)), name, layout, weights)
        for name in layout.state
    ]
    times = None if layout.time is None else table.column(layout.time, "times")
    timeline = arrange(
        n_rows,
        None if layout.id is None else code_ids(table.column(layout.id), f"The id {layout.id!r}"),
        times,
        f"The time {layout.time!r}",
        gaps=layout.gaps,
        step=layout.step,
        dayfirst=layout.dayfirst,
    )
    source = timeline.sources()
    timeline = replace(timeline, known_sources=None)
    covariates = [covariate.gathered(source) for covariate in _covariates(table, layout)]
    for index, covariate in enumerate(covariates):
        if covariate.role == "static":
            remedy = "List it in covariates= or known= instead."
            fixed = _per_sequence(covariate.values, timeline, f"Static covariate {covariate.name!r}", remedy)
            covariates[index] = replace(covariate, values=np.repeat(fixed, np.diff(timeline.offsets)))
    if weights is not None:
        remedy = "Give all its rows one weight, or tell sequences apart with id=."
        weights = _per_sequence(
            gather(weights, source, np.nan), timeline, f"The weight {layout.weight!r}", remedy
        )
    return Contents(
        tuple(one.gathered(source) for one in series), tuple(covariates), timeline, weights, times=times
    )


def _wide(table: Table, layout: Layout, n_rows: int, weights: FloatArray | None) -> Contents:
    columns = layout.wide_columns(table.names)
    name = layout.state[0] if layout.state else "state"
    cell_weights = None if weights is None else np.tile(weights, len(columns))
    with rows_named(lambda cell: (cell % n_rows, f", column {columns[cell // n_rows]!r}")):
        series = code_state(table.stacked(columns, _state_use(layout, name)), name, layout, cell_weights)
    observed = (series.codes != HOLE).reshape(len(columns), n_rows)
    lengths = np.where(observed.any(axis=0), len(columns) - observed[::-1].argmax(axis=0), 0)
    ids: tuple[Any, ...] = tuple(range(n_rows))
    if layout.id is not None:
        numbers, names = code_ids(table.column(layout.id), f"The id {layout.id!r}")
        if len(names) < n_rows:
            repeated = [names[number] for number in np.flatnonzero(np.bincount(numbers) > 1)]
            raise LagwiseError(
                f"A wide panel has one row per id, but {listing(repeated)} repeats. Remove the repeats."
            )
        ids = tuple(names[number] for number in numbers.tolist())
    kept = np.flatnonzero(lengths)
    if not len(kept):
        raise LagwiseError("The columns of the panel hold no state: all are missing. Check wide=.")
    row = np.repeat(kept, lengths[kept])
    step = joined_ranges(np.zeros_like(kept), lengths[kept])
    return Contents(
        (series.gathered(step * n_rows + row),),
        tuple(covariate.gathered(row) for covariate in _covariates(table, layout)),
        Timeline(offsets_of(lengths[kept]), None, tuple(ids[number] for number in kept.tolist())),
        None if weights is None else weights[kept],
        notes=(f"{n_rows - len(kept):,} rows of the panel hold no state.",) if len(kept) < n_rows else (),
    )


def assemble(table: Table, layout: Layout) -> Contents:
    """Apply a layout to a table, long or wide."""
    if not layout.state and not layout.wide:
        raise LagwiseError(
            f"Name the column that holds the state with state= (--state), or those of a panel with wide=. "
            f"The columns are {listing(table.names, 20)}."
        )
    used = layout.wide_columns(table.names) or list(layout.state)
    used += [name for name, _ in layout.roles()]
    n_rows = table.count_rows(used + [name for name in (layout.id, layout.time, layout.weight) if name])
    if not n_rows:
        raise LagwiseError("The table has no rows. Check the file, or the filter that made the table.")
    layout.refuse_leaks(table.find)
    weights = None
    if layout.weight is not None:
        weights = as_weights(table.column(layout.weight, "numbers"), f"The weight {layout.weight!r}")
    contents = (_wide if layout.wide else _long)(table, layout, n_rows, weights).declared_by(layout)
    if layout.dayfirst is None and (leaning := leaning_of(contents.timeline.notes)):
        layout = replace(layout, dayfirst=leaning)
    return replace(
        contents, reading=layout.reading_keywords(), notes=contents.notes + contents.timeline.notes
    )
