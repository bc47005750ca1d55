"""The work of `lagwise inspect`: what a file holds, and the keywords that would likely read it.

`screening.proposal` guesses the keywords. They are then tried on the whole file, so that the command which is
printed is known to run, and so that the rule for uneven times can be chosen from the result.
"""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE
from lagwise.data.readers.files import contents_from
from lagwise.data.readers.opened import OpenFile, Path, within_memory
from lagwise.data.readers.options import FileOptions
from lagwise.data.readers.text.lines import SequenceList
from lagwise.data.screening.profile import ColumnProfile, profile_columns
from lagwise.data.screening.proposal import Proposal, propose
from lagwise.data.sequences import Sequences
from lagwise.data.tables.contents import Contents
from lagwise.data.tables.layout import Layout
from lagwise.data.tables.table import Table
from lagwise.data.time.steps import IRREGULAR
from lagwise.errors import LagwiseError, silenced

_KIND_OF_TIMES = (
    "What the uneven times are. --gaps consecutive takes each row as an event, and --gaps visits as a look at a "
    "state that can change unseen."
)


class Inspection(NamedTuple):
    """All that `lagwise inspect` prints."""

    notes: list[str]  # what was detected in the file
    n_rows: int | None  # None if it is no table
    columns: list[ColumnProfile]
    keywords: dict[str, Any] | None  # None if the table fits no shape
    unsure: list[str]  # a sentence on each thing that could not be told
    data: Sequences | None = None  # as the keywords read it
    obstacle: str | None = None  # or why they do not


def _gap_rule(contents: Contents) -> str | None:
    """The rule for times that are irregular or leave most steps empty, or None for any others.

    In a panel, a state mostly stays the same from one visit to the next, while a log of events records mostly changes.
    """
    timeline, codes = contents.timeline, contents.series[0].codes
    # `positions` has an entry for each of the user's rows, while `codes` also has one for each skipped step.
    is_sparse = timeline.positions is not None and 2 * len(timeline.positions) < len(codes)
    if not is_sparse and not any(IRREGULAR in note for note in contents.notes):
        return None
    seen = np.flatnonzero(codes != HOLE)
    within = np.diff(np.searchsorted(timeline.offsets, seen, side="right")) == 0
    n_stays = np.count_nonzero(within & (np.diff(codes[seen]) == 0))
    return "visits" if not within.all() and 2 * n_stays > np.count_nonzero(within) else "consecutive"


def _tried(
    file: OpenFile, found: Table | SequenceList, keywords: dict[str, Any]
) -> tuple[Contents, str | None]:
    """The file as the keywords read it, and the rule for `gaps` that had to be added to them, if any."""
    rule: str | None = "consecutive"
    try:
        contents = contents_from(file, found, Layout.of(**keywords))
    except LagwiseError as error:
        # That is the remedy for times that tie, or that skip too far.
        if "gaps='consecutive'" not in str(error) or keywords.keys() & {"gaps", "duration"}:
            raise
    else:
        if "gaps" in keywords or (rule := _gap_rule(contents)) is None:
            return contents, None
    return contents_from(file, found, Layout.of(**keywords, gaps=rule)), rule


def inspect_file(path: Path, options: FileOptions) -> Inspection:
    """Describe a file, propose the keywords that read it, and try them."""
    with within_memory(), silenced():
        file = OpenFile.open(path, options, wanted=[])
        found = file.content(Layout())
        notes, n_rows, columns = list(file.all_notes()), None, []
        keywords, unsure = Proposal(keywords={}, unsure=[])  # a file without columns needs none
        if isinstance(found, Table):
            n_rows = found.count_rows([name for name in found.names[:1] if found.names.count(name) == 1])
            columns = profile_columns(found) if n_rows else []
            keywords, unsure = propose(found, columns)
            if keywords and keywords.keys() <= {"state", "missing"} and len(found.names) == 1:
                del keywords["state"]  # a lone column needs no name, and may have none
        if keywords is None:
            return Inspection(notes, n_rows, columns, None, unsure)
        try:
            contents, rule = _tried(file, found, keywords)
        except LagwiseError as error:
            return Inspection(notes, n_rows, columns, keywords, unsure, obstacle=str(error))
    if rule is not None:
        keywords["gaps"] = rule
        has_ties = any("at the time of the row before" in note for note in contents.notes)
        if not has_ties and "previous" not in keywords:  # either shows that the rows are events
            unsure = [*unsure, _KIND_OF_TIMES]
    return Inspection(notes, n_rows, columns, keywords, unsure, Sequences._of(contents))
