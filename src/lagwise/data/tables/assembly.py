"""Turn a table and its layout into series and covariates on one timeline: the one path behind `from_frame`,
`read` and `scan`.

A table has one of three shapes: long, with a row per step, spell or move; wide, with a column per step; or
with a whole sequence in each cell. The function for its shape codes the columns and places them on the
timeline. The steps after that are the same for all: the search for signs of a misread, and then `finished`,
which drops repeats and appends ends.

Throughout, `source` holds the table's row at each position of the timeline, and `gather` or `gathered` moves a column
there. `what` names a column in error messages. Where a column is reshaped, `rows_named` maps each of its places back
to the table's row, so that an error names the right one.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.binning import cut_rule
from lagwise.data.coding.labels import OTHER, CodedLabels, code_labels, declared_labels
from lagwise.data.coding.numbers import CODE_REMEDY, as_numbers, looks_numeric
from lagwise.data.coding.spelling import declared_text
from lagwise.data.coding.variables import Covariate, StateSeries, code_covariate, commonest_labels, gather
from lagwise.data.screening.doubts import Doubt, find_doubts, with_warnings
from lagwise.data.screening.proposal import suggestion
from lagwise.data.tables.cell_sequences import describe_separator, split_cells
from lagwise.data.tables.columns import Column, Use
from lagwise.data.tables.contents import Contents as Contents
from lagwise.data.tables.endings import final_outcomes, with_ends, with_outcomes
from lagwise.data.tables.layout import DEFAULT_NAME, Layout
from lagwise.data.tables.moves import with_previous_states, without_repeats
from lagwise.data.tables.placing import (
    data_column,
    place_rows,
    read_ids,
    refuse_unknown_columns,
    role_column,
    with_whole_names,
)
from lagwise.data.tables.row_errors import RowError, rows_named
from lagwise.data.tables.table import Table
from lagwise.data.time.date_parser import preferred_order
from lagwise.data.time.timeline import Timeline
from lagwise.errors import LagwiseError, brief, counted, did_you_mean, listing


def _for_series(setting: Any, name: str) -> Any:
    """The value of a keyword for one series. The keyword may be a dict by series name."""
    if not isinstance(setting, Mapping):
        return setting
    return next((value for key, value in setting.items() if str(key) == name), None)


def code_state(values: Column, name: str, layout: Layout, weights: FloatArray | None) -> StateSeries:
    """Code one column of states, in the user's row order, by `states`, `bins`, `quantiles`, `keep` and
    `unseen`.

    `weights`, one per value, count in the quantiles and in which states are the commonest.
    """

    def setting(keyword: str) -> Any:
        """Return a keyword's value for this series, and refuse a dict that names an unknown series."""
        value = getattr(layout, keyword)
        if not isinstance(value, Mapping):
            return value
        for key in set(map(str, value)) - {name, *layout.state}:
            raise LagwiseError(
                f"{keyword} names no series {brief(key)}. {did_you_mean(key, layout.state or [name])}"
            )
        return _for_series(value, name)

    what = f"The state {name!r}" if layout.state or layout.has_row_per_sequence else "The sequence"
    declared = None if setting("states") is None else declared_labels(setting("states"))
    rule = cut_rule(setting("bins"), setting("quantiles"), declared)
    if rule is not None and declared is not None and not looks_numeric(values, what):
        rule = None  # the column holds the names of the intervals, as a simulation does
    if rule is not None:
        return StateSeries.cut(
            name, as_numbers(values, what, f"{CODE_REMEDY} bins= and quantiles= cut numbers."), rule, weights
        )
    # With these keywords, a label that was not declared is no error: it is pooled, or becomes a hole.
    is_open = layout.keep is not None or layout.unseen == "hole"
    found = code_labels(
        values, what, declared, merge_case=layout.merge_case, screen=layout.keep is None, extend=is_open
    )
    series = StateSeries(name, *found)
    if layout.keep is not None:
        named = [*(layout.absorbing or ()), *(label for pair in layout.forbidden for label in pair)]
        if declared is not None:
            return series.pooled(declared)
        return series.pooled(commonest_labels(series.labels, series.counts(weights), layout.keep, named))
    if declared is not None and is_open:
        return StateSeries(name, series.recoded(declared, unseen="hole"), declared)
    return series


def as_counts(values: Column, what: str) -> FloatArray:
    """A column of weights or counts as numbers, none of them missing or negative."""
    counts = as_numbers(values, what)
    bad = ~((counts >= 0) & (counts < 1e15))
    if bad.any():
        row = int(bad.argmax())
        raise RowError(
            f"{what} is {'missing' if np.isnan(counts[row]) else counts[row]} in ",
            row,
            ". A weight counts copies of a sequence: give each a number from 0 to 1e15.",
        )
    return counts


def as_weights(values: Column, what: str) -> FloatArray:
    """As `as_counts`, but at least one must be positive."""
    weights = as_counts(values, what)
    if not weights.any():
        raise LagwiseError(f"{what} is 0 in every row. Give at least one sequence a positive weight.")
    return weights


def _per_sequence(values: FloatArray, timeline: Timeline, what: str, remedy: str) -> FloatArray:
    """The one value of each sequence. It may be given in some of its rows only."""
    low, high = (extreme.reduceat(values, timeline.offsets[:-1]) for extreme in (np.fmin, np.fmax))
    if (low < high).any():
        sequence = (
            "the sequence" if timeline.ids is None else f"id {brief(timeline.ids[(low < high).argmax()])}"
        )
        raise LagwiseError(f"{what} changes within {sequence}, but must be fixed per sequence. {remedy}")
    return low


def _covariates(table: Table, layout: Layout) -> list[Covariate]:
    """The layout's covariates, coded, in the user's row order."""
    return [
        code_covariate(
            data_column(table, layout, [name], "labels" if name in layout.categorical else "either"),
            name,
            role,
            categorical=name in layout.categorical,
            merge_case=layout.merge_case,
        )
        for name, role in layout.roles()
    ]


def _state_use(layout: Layout, name: str) -> Use:
    """What a column of states is wanted as: numbers if it is to be cut, and otherwise labels."""
    is_cut = _for_series(layout.bins, name) is not None or _for_series(layout.quantiles, name) is not None
    return "numbers" if is_cut else "labels"


class _Assembled(NamedTuple):
    """What the function for a table's shape returns."""

    contents: Contents
    source: IntArray | None  # -1 at a skipped step; None if the table's rows are the timeline's
    layout: Layout  # with what was detected and must hold for the next table


def _long_series(table: Table, layout: Layout, name: str, weights: FloatArray | None) -> StateSeries:
    """One column of states in the table's row order, followed by the column `previous` if there is one."""
    use, n_rows = _state_use(layout, name), table.n_rows
    if layout.previous is None:
        return code_state(data_column(table, layout, [name], use), name, layout, weights)
    if table.find(layout.previous) == table.find(name):
        raise LagwiseError(
            f"state= and previous= both name {name!r}. The state is the one that the move leads to."
        )
    with rows_named(lambda cell: (cell % n_rows,)):
        both = data_column(table, layout, [name, layout.previous], use, name)
        return code_state(both, name, layout, None if weights is None else np.tile(weights, 2))


def _row_weights(values: FloatArray, source: IntArray | None, timeline: Timeline, what: str) -> FloatArray:
    """The weight or count of each sequence, from a column that gives it in each of its rows."""
    remedy = "Give all its rows one weight, or tell sequences apart with id=."
    return _per_sequence(gather(values, source, np.nan), timeline, what, remedy)


def _long(table: Table, layout: Layout, n_rows: int, weights: FloatArray | None) -> _Assembled:
    """Assemble a table with a row per step, spell or move. Here and below, `weights` has a value per row."""
    series = [_long_series(table, layout, name, weights) for name in layout.state]
    (timeline, source, times), layout = place_rows(table, layout, n_rows)
    if source is None and layout.previous is not None:
        source = np.arange(n_rows)
    covariates = [covariate.gathered(source) for covariate in _covariates(table, layout)]
    for index, covariate in enumerate(covariates):
        if covariate.role == "static":
            remedy = "List it in covariates= or known= instead."
            fixed = _per_sequence(covariate.values, timeline, f"Static covariate {covariate.name!r}", remedy)
            covariates[index] = replace(covariate, values=np.repeat(fixed, np.diff(timeline.offsets)))
    contents = Contents(
        tuple(one.gathered(source) for one in series),
        tuple(covariates),
        timeline,
        None if weights is None else _row_weights(weights, source, timeline, f"The weight {layout.weight!r}"),
        times=times,
        index=None if layout.gaps == "fill" else table.index,
    )
    if layout.previous is not None and source is not None:
        contents, source = with_previous_states(contents, series[0], source, layout.previous)
    # Here the steps are not the table's rows, and the quantiles that cut a number must be those of the steps.
    if layout.gaps == "fill" or layout.previous is not None:
        contents = replace(
            contents, series=tuple(one.recut(contents.step_weights()) for one in contents.series)
        )
    return _Assembled(contents, source, layout)


def _row_ids(table: Table, layout: Layout, n_rows: int) -> tuple[Any, ...]:
    """The id of each row of a table with one row per sequence: from its column, the index, or else its
    number.
    """
    if (ids := read_ids(table, layout)) is None:
        index: Any = table.index
        is_telling = index is not None and index.nlevels == 1 and (index.name or index.dtype.kind not in "iu")
        return tuple(index.tolist()) if is_telling and index.is_unique else tuple(range(n_rows))
    numbers, names = ids
    if len(names) < n_rows:
        repeated = [names[number] for number in np.flatnonzero(np.bincount(numbers) > 1)]
        raise LagwiseError(
            f"{'A wide panel' if layout.wide else 'A table with sequence='} has one row per id, but "
            f"{listing(repeated)} repeats. Remove the repeats."
        )
    return tuple(names[number] for number in numbers.tolist())


def _row_per_sequence(
    table: Table, layout: Layout, series: StateSeries, lengths: IntArray, weights: FloatArray | None
) -> _Assembled:
    """Add the ids, static covariates and weights of a table with one row per sequence.

    `series` has the rows' sequences end to end, with these `lengths`. Rows of length 0 are left out.
    """
    ids, kept = _row_ids(table, layout, len(lengths)), np.flatnonzero(lengths)
    row, n_empty = np.repeat(kept, lengths[kept]), len(lengths) - len(kept)
    contents = Contents(
        (series,),
        tuple(covariate.gathered(row) for covariate in _covariates(table, layout)),
        Timeline(offsets_of(lengths[kept]), None, tuple(ids[number] for number in kept.tolist())),
        None if weights is None else weights[kept],
        notes=(f"{n_empty:,} rows of the panel hold no state.",) if n_empty else (),
    )
    return _Assembled(contents, row, layout)


def _wide(table: Table, layout: Layout, n_rows: int, weights: FloatArray | None) -> _Assembled:
    """Assemble a panel with one column per step. Missing cells at the end of a row are padding, and not
    holes.
    """
    columns = layout.wide_columns(table.names)
    name = layout.state[0] if layout.state else DEFAULT_NAME
    cell_weights = None if weights is None else np.tile(weights, len(columns))
    with rows_named(lambda cell: (cell % n_rows, f", column {columns[cell // n_rows]!r}")):
        cells = data_column(table, layout, columns, _state_use(layout, name), name)
        series = code_state(cells, name, layout, cell_weights)
    # The cells lie column after column. A row's length reaches to its last cell with a state.
    observed = (series.codes != HOLE).reshape(len(columns), n_rows)
    lengths = np.where(observed.any(axis=0), len(columns) - observed[::-1].argmax(axis=0), 0)
    if not lengths.any():
        raise LagwiseError("The columns of the panel hold no state: all are missing. Check wide=.")
    row, step = np.repeat(np.arange(n_rows), lengths), joined_ranges(np.zeros_like(lengths), lengths)
    contents, source, _ = _row_per_sequence(
        table, layout, series.gathered(step * n_rows + row), lengths, weights
    )
    timeline = replace(contents.timeline, step_names=tuple(map(str, columns)))
    return _Assembled(replace(contents, timeline=timeline), source, layout)


def _in_cells(table: Table, layout: Layout, n_rows: int, weights: FloatArray | None) -> _Assembled:
    """Assemble a table in which each cell of one column is a whole sequence."""
    column, name = str(layout.sequence), layout.state[0] if layout.state else DEFAULT_NAME
    values, lengths, separator = split_cells(
        table.column(column, "cells"),
        f"The sequence {column!r}",
        layout.sequence_separator,
        declared_text(layout.states),
        layout.substitutions(column, name),
    )
    if not lengths.any():
        raise LagwiseError(f"The sequence {column!r} is empty in every row. Check sequence=.")
    stops = np.cumsum(lengths)
    with rows_named(lambda step: (int(np.searchsorted(stops, step, side="right")),)):
        series = code_state(values, name, layout, None if weights is None else np.repeat(weights, lengths))
    found = _row_per_sequence(table, replace(layout, sequence_separator=separator), series, lengths, weights)
    if separator is None:
        return found
    note = f"The steps of {column!r} are {describe_separator(separator)}."
    return found._replace(contents=replace(found.contents, notes=(note, *found.contents.notes)))


def finished(
    contents: Contents, layout: Layout, outcomes: CodedLabels | None, counts_of: Callable[[Any], FloatArray]
) -> Contents:
    """The last steps of every way in: note what `keep` pooled, drop repeats, and append the outcomes and the ends.

    `outcomes` has one code per sequence. `counts_of` is as in `with_ends`.
    """
    for series in contents.series:
        if series.rare is not None and (n_pooled := np.count_nonzero(series.rare.codes != HOLE)):
            n_labels = int(np.count_nonzero(np.bincount(series.rare.codes + 1)[1:]))
            contents = contents.with_note(
                f"The state {OTHER!r} of {series.name!r} stands for {counted(n_labels, 'rarer label')}, in "
                f"{n_pooled / len(series.codes):.1%} of the rows."
            )
    if layout.repeats == "drop":
        contents = without_repeats(contents)
    if outcomes is not None:
        contents = with_outcomes(contents, outcomes, keep_order=layout.states is not None)
    return with_ends(contents, layout, counts_of)


def _outcomes(
    table: Table, layout: Layout, source: IntArray | None, timeline: Timeline
) -> CodedLabels | None:
    """The outcome of each sequence, if the layout names a column of them."""
    if layout.outcome is None:
        return None
    column = data_column(table, layout, [layout.outcome], "labels")
    codes, labels = code_labels(column, f"The outcome {layout.outcome!r}", merge_case=layout.merge_case)
    states = _for_series(layout.states, layout.state[0] if layout.state else DEFAULT_NAME)
    return final_outcomes(
        CodedLabels(gather(codes, source, HOLE), labels), timeline.offsets, layout.outcome, states
    )


def assemble_with_doubts(table: Table, layout: Layout, *, look: bool = True) -> tuple[Contents, list[Doubt]]:
    """Apply a layout to a table, and with `look` find the doubts about it, for the caller to warn of."""
    if not layout.state and not layout.has_row_per_sequence:
        raise LagwiseError(
            f"Name the column that holds the state with state= (--state), or those of a panel with wide=. "
            f"{suggestion(table)}The columns are {listing(table.names, 20)}."
        )
    layout = with_whole_names(table, layout)
    used = layout.wide_columns(table.names)
    if not used:
        used = [layout.sequence] if layout.sequence else list(layout.state)
    n_rows = table.count_rows(used + layout.other_columns())
    if not n_rows:
        raise LagwiseError("The table has no rows. Check the file, or the filter that made the table.")
    layout.refuse_leaks(table.find)
    refuse_unknown_columns(table, layout)
    weights = None
    if layout.weight is not None:
        weights = as_weights(
            role_column(table, layout, layout.weight, "numbers"), f"The weight {layout.weight!r}"
        )
    if layout.wide:
        contents, source, layout = _wide(table, layout, n_rows, weights)
    elif layout.sequence:
        contents, source, layout = _in_cells(table, layout, n_rows, weights)
    else:
        contents, source, layout = _long(table, layout, n_rows, weights)
    timeline = contents.timeline
    doubts = find_doubts(contents, layout, table) if look else []

    def counts_of(name: Any) -> FloatArray:
        """Return each sequence's count from a column that `ends=` names."""
        what = f"The count {brief(name)}"
        if not isinstance(name, str):
            raise LagwiseError(f"With a table, ends= names its columns of counts; got {brief(name)}.")
        return _row_weights(
            as_counts(role_column(table, layout, name, "numbers"), what), source, timeline, what
        )

    contents = replace(contents.declared_by(layout), notes=contents.notes + contents.timeline.notes)
    contents = finished(contents, layout, _outcomes(table, layout, source, timeline), counts_of)
    # What was detected goes into the keywords, so that later tables are read in the same way.
    if layout.dayfirst is None and (preference := preferred_order(contents.timeline.notes)):
        layout = replace(layout, dayfirst=preference)
    if layout.ends is not None:
        layout = replace(layout, absorbing=contents.absorbing)
    return replace(contents, reading=layout.reading_keywords()), doubts


def assemble(table: Table, layout: Layout) -> Contents:
    """Apply a layout to a table, and warn of any sign that it was misread."""
    return with_warnings(*assemble_with_doubts(table, layout))
