"""Training parts and held-out rows: forward in time for a series, by whole sequence for a panel."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, IntArray, joined_ranges
from lagwise.data.assembly import Contents

FEWEST_PANEL_SEQUENCES = 10
"""With fewer sequences, each is split forward in time: so few are too uneven to stand for each other."""

_ONE_SPLIT_SHARE = 0.25
_FORWARD_SHARE = 0.5


class Split(NamedTuple):
    training: Contents
    test_rows: IntArray  # on the timeline of the whole data, so that each keeps its real past


def is_panel(contents: Contents) -> bool:
    return len(contents.timeline.offsets) - 1 >= FEWEST_PANEL_SEQUENCES


def _training_part(contents: Contents, starts: IntArray, stops: IntArray) -> Contents:
    part = contents.spans(starts[stops > starts], stops[stops > starts])
    return replace(part, series=tuple(series.recut(part.step_weights()) for series in part.series))


def _scored(contents: Contents, rows: IntArray) -> IntArray:
    kept = np.any([series.codes[rows] != HOLE for series in contents.series], axis=0)
    weights = contents.step_weights()
    return rows[kept if weights is None else kept & (weights[rows] > 0)]


def make_splits(contents: Contents, n_splits: int, generator: np.random.Generator) -> list[Split]:
    """One split holds out a quarter. Several cover the later half of a series, or the whole of a panel."""
    starts, stops = contents.timeline.offsets[:-1], contents.timeline.offsets[1:]
    if is_panel(contents):
        n_folds = min(n_splits if n_splits > 1 else round(1 / _ONE_SPLIT_SHARE), len(starts))
        folds = generator.permutation(len(starts)) % n_folds
        spans = [
            (starts[folds != fold], stops[folds != fold], starts[folds == fold], stops[folds == fold])
            for fold in range(min(n_splits, n_folds))
        ]
    else:
        shares = np.linspace(1 - (_FORWARD_SHARE if n_splits > 1 else _ONE_SPLIT_SHARE), 1, n_splits + 1)
        cuts = [starts + np.ceil(share * (stops - starts) - 1e-9).astype(np.int64) for share in shares]
        spans = [(starts, cuts[split], cuts[split], cuts[split + 1]) for split in range(n_splits)]
    splits = [
        Split(_training_part(contents, first, last), _scored(contents, joined_ranges(begin, end)))
        for first, last, begin, end in spans
        if (last > first).any()
    ]
    return [split for split in splits if len(split.test_rows)]


def sample_of(contents: Contents, most_rows: int, generator: np.random.Generator) -> Contents:
    """About `most_rows` rows: random whole sequences of a panel, or the end of each long sequence."""
    starts, stops = contents.timeline.offsets[:-1], contents.timeline.offsets[1:]
    if stops[-1] <= most_rows:
        return contents
    if is_panel(contents):
        order = generator.permutation(len(starts))
        enough = max(
            int(np.searchsorted((stops - starts)[order].cumsum(), most_rows)), FEWEST_PANEL_SEQUENCES
        )
        starts, stops = starts[np.sort(order[:enough])], stops[np.sort(order[:enough])]
    share = min(1.0, most_rows / (stops - starts).sum())
    return contents.spans(stops - np.ceil(share * (stops - starts)).astype(np.int64), stops)


def clusters_of(contents: Contents, rows: IntArray) -> IntArray:
    """Groups of rows that are nearly independent of each other: sequences, or about sqrt(n) stretches."""
    owners = np.searchsorted(contents.timeline.offsets, rows, side="right") - 1
    if is_panel(contents):
        return np.unique(owners, return_inverse=True)[1]
    length = max(1, round(np.sqrt(len(rows))))
    return np.unique(owners * contents.timeline.offsets[-1] + rows // length, return_inverse=True)[1]
