"""`change_points`: check the input, search, and put the changes in the user's rows and dates.

Rows have three numberings. The search numbers only the rows that it scores, and `rows` turns those numbers into
positions on the timeline. `_user_rows` turns the positions into the rows of the user's table. `OneSeries` holds the
data as they were read (`contents`), the same as codes (`coded`), and the labels of the states.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, IntArray
from lagwise.data.coding.labels import match_labels
from lagwise.data.sequences import Sequences
from lagwise.data.tables.contents import Contents
from lagwise.display.words import counted
from lagwise.errors import LagwiseError
from lagwise.models.base.arguments import check_integer, check_n_jobs, check_number
from lagwise.workflow.questions.changes.contrasts import most_changed_transition, regimes
from lagwise.workflow.questions.changes.evidence import SegmentEvidence
from lagwise.workflow.questions.changes.result import ChangePoints
from lagwise.workflow.questions.changes.search import Segmentation, search
from lagwise.workflow.questions.changes.seasonal import SeasonalSegmentation, allowing_for_seasons
from lagwise.workflow.questions.one_series import OneSeries, one_series
from lagwise.workflow.questions.times import readable_times

_FINEST_GRID = 5_000  # the recursion keeps a number for each pair of places, which is 200 MB for this many
_EXACT_ROWS = 500  # up to which a sweep from every row is quick
_VISITS_PER_ROUND = 2e8  # of nodes; it sets the default grid, between 64 and 256 places
_NOTICEABLE = 0.01  # a posterior probability of `max_changes` changes above which the limit may have mattered


def change_points(
    data: Any,
    *,
    max_depth: int = 10,
    max_changes: int = 50,
    level: float = 0.95,
    grid: int | None = None,
    n_jobs: int | None = None,
) -> ChangePoints:
    """Find how often and where the dynamics of one series changed.

    Each segment has its own Bayesian context tree. The evidence of a segment is exact, summed over all trees
    and their probabilities, and a recursion sums it over the ways to cut the series. If a slow season, such as
    the year, explains the data better than changes do, it is the finding, and only changes beyond it are reported.

    Parameters
    ----------
    data
        One series.
    max_depth : int
        The longest context.
    max_changes : int
        The most changes considered.
    level : float
        Of the interval for the place of each change.
    grid : int, optional
        The number of places tried at first, which are then moved to single rows. The result is exact if there
        is one for every row, as there is by default up to 500 rows. A segment much shorter than the spacing
        of the grid may be missed.
    n_jobs : int, optional
        Threads. By default, every core.

    Returns
    -------
    ChangePoints
        The changes with their intervals, and the segments between them. Nothing in it is random.

    Examples
    --------
    >>> import lagwise as lw
    >>> lw.change_points(["calm"] * 60 + ["storm"] * 40, max_depth=0).points
    [60]
    """
    series = one_series(data, "change_points")
    contents, coded, _ = series
    max_depth = check_integer("max_depth", max_depth, 0, 100)
    max_changes = check_integer("max_changes", max_changes, 1, 1_000)
    level = check_number("level", level, 0, 1, strict=True)
    if len(coded.offsets) > 2:
        raise LagwiseError(
            f"change_points takes one series, but the data have {len(coded.offsets) - 1:,} sequences. Pass one "
            "of them. For a panel, explain tests whether the step matters, and ChainMixture finds kinds of "
            "sequence."
        )
    rows, notes = _rows_to_score(series, max_depth)
    evidence = SegmentEvidence(coded, rows, max_depth)
    if grid is None:
        affordable = int(np.clip(_VISITS_PER_ROUND / evidence.sweep_cost, 64, 256))
        grid = len(rows) if len(rows) <= _EXACT_ROWS else affordable
    grid, n_jobs = check_integer("grid", grid, 2, _FINEST_GRID), check_n_jobs(n_jobs)
    search_with = partial(search, n_cells=grid, max_changes=max_changes, level=level, n_jobs=n_jobs)
    best = allowing_for_seasons(coded, rows, evidence, max_depth, search_with)
    found = best.found
    if not found.exact:
        notes.append(
            f"A segment much shorter than {len(rows) / grid:,.0f} rows may be missed. Raise grid to look."
        )
    if len(found.counts) > max_changes and found.counts[-1] > _NOTICEABLE:
        notes.append(f"More than {counted(max_changes, 'change')} were not considered. Raise max_changes.")
    probabilities = np.zeros(coded.n_rows)
    probabilities[rows] = found.probabilities
    positions = contents.timeline.positions
    plain = Sequences._of(replace(contents, covariates=(), weights=None))
    return ChangePoints(
        points=_user_rows(contents, rows[found.points]).tolist(),
        table=_changes_table(series, rows, best, evidence),
        segments=_segments_table(series, rows, best.evidence, found),
        posterior=pd.Series(found.counts, name="probability").rename_axis("changes"),
        probabilities=probabilities if positions is None else probabilities[positions],
        exact=found.exact,
        level=level,
        max_depth=max_depth,
        notes=[*contents.notes, *notes],
        _series=plain,
        _edges=np.array([0, *rows[found.points], coded.n_rows]),
        _at_first_order=partial(change_points, plain, max_depth=1, n_jobs=n_jobs),
        seasons=tuple(best.seasons),
    )


def _rows_to_score(series: OneSeries, max_depth: int) -> tuple[IntArray, list[str]]:
    """Return the rows whose states count as evidence, and notes on what is left out."""
    contents, coded, labels = series
    scored, notes = coded.y != HOLE, []
    if not scored.all():
        notes.append(
            f"Holes (steps with no state): {np.count_nonzero(~scored):,}. They keep their place in time."
        )
    ended = np.flatnonzero(np.isin(coded.y, match_labels(contents.absorbing or (), labels)) & scored)
    if len(ended):
        scored[ended[0] + 1 :] = False
        notes.append("Rows after the series reaches an absorbing state are left out.")
    rows = np.flatnonzero(scored)
    if len(rows) >= 10 * max_depth:  # the first rows lack a full past; as with initial="auto", a tenth may go
        rows = rows[rows >= max_depth]
    if len(rows) < 2:
        raise LagwiseError("change_points needs at least two rows with a state. Pass a longer series.")
    if contents.covariates:
        notes.append("Covariates are ignored, so a change that they cause counts as a change.")
    if contents.weights is not None:
        notes.append("The weight of a single series is ignored.")
    return rows, notes


def _user_rows(contents: Contents, positions: IntArray) -> IntArray:
    """Turn positions on the timeline into the numbers of the user's rows."""
    sources = contents.timeline.sources()
    return positions if sources is None else sources[positions]


def _places(contents: Contents, **positions: IntArray) -> dict[str, Any]:
    """Return columns of the user's rows, and of their times if there are any."""
    columns: dict[str, Any] = {name: _user_rows(contents, at) for name, at in positions.items()}
    if (clock := contents.timeline.clock) is None:
        return columns
    for name, at in positions.items():
        columns["time" if name == "row" else f"{name}_time"] = readable_times(clock, at)
    return columns


def _changes_table(
    series: OneSeries, rows: IntArray, best: SeasonalSegmentation, plain: SegmentEvidence
) -> pd.DataFrame:
    """Return `ChangePoints.table`. A transition is described over all seasons together, by the `plain` evidence."""
    found, evidence = best.found, best.evidence
    edges, described = [0, *found.points.tolist(), len(rows)], []
    for start, point, stop in zip(edges, edges[1:], edges[2:], strict=False):
        gain = evidence.of((start, point)) + evidence.of((point, stop)) - evidence.of((start, stop))
        changed = most_changed_transition(plain, start, point, stop)
        window = series.coded.pasts(rows[[changed.row]], range(changed.depth, -1, -1))[
            0
        ]  # lag 0 is the row itself
        *past, state = ("(missing)" if code == HOLE else series.labels[code] for code in window)
        described.append(
            (gain, " > ".join(map(str, past)) or "(any past)", state, changed.before, changed.after)
        )
    low, high = rows[found.intervals.T]
    places = pd.DataFrame(_places(series.contents, row=rows[found.points], low=low, high=high))
    return places.join(pd.DataFrame(described, columns=["log_evidence", "past", "next", "before", "after"]))


def _segments_table(
    series: OneSeries, rows: IntArray, evidence: SegmentEvidence, found: Segmentation
) -> pd.DataFrame:
    """Return `ChangePoints.segments`."""
    seen, cuts = np.flatnonzero(series.coded.y != HOLE), rows[found.points]
    parts = np.split(seen, np.searchsorted(seen, cuts))
    first, last = np.array([(part[0], part[-1]) for part in parts]).T
    counts = [np.bincount(series.coded.y[part]) for part in parts]
    described = {
        "rows": [len(part) for part in parts],
        "commonest": [series.labels[one.argmax()] for one in counts],
        "share": [one.max() / one.sum() for one in counts],
        "regime": regimes(evidence, [0, *found.points.tolist(), len(rows)]),
    }
    return pd.DataFrame(_places(series.contents, first=first, last=last) | described).rename_axis("segment")
