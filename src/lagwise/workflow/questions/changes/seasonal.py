"""Tell a season from changes, for `change_points`.

A slow cycle makes the dynamics differ from one half year to the next, and a model of changes alone reports each
turn as a change. So a second model is tried, in which each segment has a tree for each part of the cycle. It is
kept if its evidence, summed over all changes, is higher. Any change that it still finds is one beyond the season.

`SegmentEvidence` scores any segment under a context tree, or with `roots` under one tree for each group of rows.
A season has a `period` in the units of the times, and `n_steps`, the same in rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lagwise.arrays import IntArray
from lagwise.data.coding.coded import Coded
from lagwise.numerics.seasons import seasons_of
from lagwise.workflow.questions.changes.evidence import SegmentEvidence
from lagwise.workflow.questions.changes.search import Segmentation

_SHORTEST_CYCLE = 20  # steps; half of a shorter cycle has too few rows to pass for a segment
_PARTS = (4, 8)  # constant within each, they hold 81% and 95% of the variance of a sine


class SeasonalSegmentation(NamedTuple):
    """The changes, under the model that the data favour."""

    found: Segmentation
    evidence: SegmentEvidence
    seasons: list[str]  # the names of the cycles that the model allows for


def _best_seasons(
    data: Coded, rows: IntArray, plain: SegmentEvidence, max_depth: int
) -> tuple[SegmentEvidence, list[str]]:
    """Divide the rows by each slow cycle in turn, wherever that raises the evidence of the uncut series."""
    whole, times = (0, len(rows)), np.nan_to_num(data.times_at(rows))
    best, best_log, roots, names = plain, plain.of(whole), np.zeros(len(rows), dtype=np.int64), []
    for season in seasons_of(data):
        if season.n_steps < _SHORTEST_CYCLE:
            continue
        earlier = roots
        for n_parts in _PARTS:
            # The second remainder catches a time that rounds up to the very end of the cycle.
            in_cycle = (times / season.period * n_parts % n_parts).astype(np.int64) % n_parts
            parts = earlier * n_parts + in_cycle  # crossed with the cycles that were kept before
            evidence = SegmentEvidence(data, rows, max_depth, roots=parts)
            log_evidence = evidence.of(whole)
            if log_evidence <= best_log:
                break
            best, best_log, roots = evidence, log_evidence, parts
        if roots is not earlier:
            names.append(season.name)
    return best, names


def allowing_for_seasons(
    data: Coded,
    rows: IntArray,
    plain: SegmentEvidence,
    max_depth: int,
    search: Callable[[SegmentEvidence], Segmentation],
) -> SeasonalSegmentation:
    """Run `search` on the `plain` evidence and, if a season shows, on the seasonal one. Return the better."""
    found = search(plain)
    seasonal, names = _best_seasons(data, rows, plain, max_depth)
    if names:
        beyond_season = search(seasonal)
        if beyond_season.log_evidence > found.log_evidence:
            return SeasonalSegmentation(beyond_season, seasonal, names)
    return SeasonalSegmentation(found, plain, [])
