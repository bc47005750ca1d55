"""Gather the signs that data were misread, and warn of them.

`tables.assembly` calls `find_doubts` once the data are on their timeline. Each doubt names the keyword that
settles it, and becomes both a warning and a note.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lagwise.data.coding.labels import NUMBER, Label
from lagwise.data.coding.variables import Covariate, StateSeries
from lagwise.data.screening import sentinels, strange_states, unused_columns
from lagwise.data.tables.columns import name_key
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.layout import Layout
from lagwise.data.tables.table import Table
from lagwise.data.time.timeline import Timeline
from lagwise.errors import listing, warn

_LEAST_CODE = 7  # surveys use 7, 8 and 9 for missing answers, but no smaller digit
_MOST_CATEGORIES = 60  # with more, numbers are no answers to a question
_MOST_COLUMNS = 60  # of a table, among which the unused ones are looked at


class Doubt(NamedTuple):
    """One sign of a misread."""

    subject: str  # doubts of one subject give one warning, though many partitions raise them
    message: str


def codes_doubt(what: str, codes: Sequence[Any]) -> Doubt:
    """The doubt that these values of a column are codes for a missing one."""
    codes = [
        int(code) if isinstance(code, float) and code.is_integer() and abs(code) < 1e15 else code
        for code in codes
    ]
    looks = "looks like a code" if len(codes) == 1 else "look like codes"
    return Doubt(
        f"codes of {what}",
        f"{what} has {listing(codes)}, which {looks} for a missing value. If so, pass missing={codes!r} "
        "(--missing). If not, missing=[] says that there are none.",
    )


def _codes_among(labels: Sequence[Label], name: str) -> list[Any]:
    """The labels that look like codes for a missing value, in the column with this name."""
    if all(type(label) is int and 0 <= label < _LEAST_CODE for label in labels):
        return []
    codes: list[Any] = strange_states.marks_of_missing(labels)
    if len(labels) > _MOST_CATEGORIES:
        numbers = np.array([label for label in labels if type(label) in (int, float)], dtype=np.float64)
        return [*sentinels.in_measurements(numbers, name), *codes]
    numbers_by_text = {
        str(label): float(label) for label in labels if len(str(label)) < 40 and NUMBER.fullmatch(str(label))
    }
    if 2 * len(numbers_by_text) > len(labels) - len(codes):  # most labels are numbers
        return [*sentinels.in_categories(np.unique(list(numbers_by_text.values())), name), *codes]
    # Among words, only numbers made of nines, such as -9 or 99, are suspect.
    nines = [number for text, number in numbers_by_text.items() if set(text) <= set("-9.") and number != 9]
    return nines + codes


def _looks_for_codes(layout: Layout, name: str) -> bool:
    """Whether to look for codes in a column. An empty `missing` says that there are none."""
    if isinstance(layout.missing, dict):
        return all(codes or name_key(column) != name_key(name) for column, codes in layout.missing.items())
    return layout.missing != []


def _of_series(series: StateSeries, contents: Contents, layout: Layout) -> Iterator[Doubt]:
    """The doubts about one series. Labels that the user declared raise none."""
    what = f"The state {series.name!r}" if layout.state else "The sequence"
    if series.numbers is None and layout.states is not None:
        return
    marks = [] if series.numbers is not None else list(strange_states.separators(series))
    ids = list(strange_states.ids_and_counts(series, contents.timeline.offsets))
    for doubt in marks + ids:
        yield Doubt(f"labels of {what}", f"{what} {doubt}")
    if not marks and not ids and _looks_for_codes(layout, series.name):
        if layout.absorbing is None and (layout.has_row_per_sequence or not layout.state):
            for doubt in strange_states.padding(series, contents.timeline.offsets):
                yield Doubt(f"padding of {what}", f"{what} {doubt}")
        numbers = series.numbers
        codes = (
            _codes_among(series.labels, series.name)
            if numbers is None
            else sentinels.in_measurements(numbers, series.name)
        )
        if codes:
            yield codes_doubt(what, codes)


def of_covariates(covariates: Iterable[Covariate], layout: Layout) -> Iterator[Doubt]:
    """The doubts about codes for missing values among the covariates."""
    for covariate in covariates:
        if not _looks_for_codes(layout, covariate.name):
            continue
        if covariate.levels is None:
            codes: list[Any] = sentinels.in_measurements(covariate.values, covariate.name)
        else:  # a category of its own is a fair way to treat "don't know", but is rarely meant for -9
            codes = [
                code for code in _codes_among(covariate.levels, covariate.name) if not isinstance(code, str)
            ]
        if codes:
            yield codes_doubt(f"Covariate {covariate.name!r}", codes)


def _are_interleaved(timeline: Timeline) -> bool:
    """Whether sorting by time has shuffled several sequences into each other.

    It has if over a third of the rows share their time with the row before, but were not its neighbour in the table.
    """
    if timeline.clock is None or (rows := timeline.sources()) is None:
        return False
    is_tied = np.diff(timeline.clock.values) == 0
    return 3 * int(np.count_nonzero(is_tied & (np.diff(rows) > 1))) > len(rows)


def find_doubts(contents: Contents, layout: Layout, table: Table | None = None) -> list[Doubt]:
    """Every doubt about the data. With the `table` that they came from, its unused columns count too."""
    doubts = [doubt for series in contents.series for doubt in _of_series(series, contents, layout)]
    doubts += of_covariates(contents.covariates, layout)
    if table is None:
        return doubts
    # The file's own labels of its values may show codes too. They then replace the doubt that the values raised.
    for name, codes in table.labelled_codes.items():
        if _looks_for_codes(layout, name) and layout.states is None:
            doubts = [one for one in doubts if one.subject != f"codes of The state {name!r}"]
            doubts.append(codes_doubt(f"Column {name!r}", codes))
    if contents.timeline.ids is None and layout.gaps == "consecutive" and _are_interleaved(contents.timeline):
        message = (
            "Most times occur in several rows, far apart. If those are of different sequences, pass id=."
        )
        doubts.append(Doubt("tied times", message))
    elif not layout.has_row_per_sequence:
        used = {table.find(name) for name in layout.columns()}
        is_timed = contents.timeline.clock is not None and (
            layout.time is not None or layout.duration is None
        )
        unused = [name for name in table.plain_names(_MOST_COLUMNS) if name not in used]
        ids = [table.find(name) for name in layout.id_columns]
        if contents.timeline.ids is None or (ids and set(ids) <= set(table.names)):
            doubts += map(Doubt._make, unused_columns.disorder(table, unused, ids, is_timed))
        if len(layout.state) == 1 and (state := table.find(layout.state[0])) in table.names:
            doubts += map(Doubt._make, unused_columns.starts_and_stops(table, unused, state))
            doubts += map(Doubt._make, unused_columns.other_end_of_move(unused, state))
    return doubts


def warn_of(doubts: Iterable[Doubt]) -> list[str]:
    """Warn once of each subject, and return the same words as notes."""
    first: dict[str, str] = {}
    for doubt in doubts:
        first.setdefault(doubt.subject, doubt.message)
    for message in first.values():
        warn(message)
    return list(first.values())


def with_warnings(contents: Contents, doubts: Iterable[Doubt]) -> Contents:
    """Warn of the doubts, and return the contents with them among its notes."""
    notes = warn_of(doubts)
    return replace(contents, notes=(*contents.notes, *notes)) if notes else contents
