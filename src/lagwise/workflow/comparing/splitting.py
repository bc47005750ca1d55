"""Training parts and held-out rows: forward in time for a series, by whole sequence for a panel.

Random folds of one series would invent transitions and let a model see its future, so a series is never
shuffled. A panel's folds come from `numerics.folds`. On request, and for `backtest`, a panel is cut at common times.

`Contents` are the data on one timeline, before they are coded. Their `spans` makes new data with a sequence for each
range of rows, and their `step_weights` gives every row its weight, or None if all are 1.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray, joined_ranges
from lagwise.data.tables.assembly import Contents
from lagwise.data.time.clock import Clock
from lagwise.numerics.dependence import FEWEST_PANEL_SEQUENCES, make_a_panel
from lagwise.numerics.folds import assign_folds

_ONE_SPLIT_SHARE = 0.25  # of the rows, held out by a single split
_FORWARD_SHARE = 0.5  # of a series, held out by several; each fit then has at least half of the rows
_BLOCKS = 20  # few and long, so that they stay independent when a series moves slowly


class Split(NamedTuple):
    """The data to fit on, and the rows to score."""

    training: Contents
    test_rows: IntArray  # on the timeline of the whole data, so that each keeps its real past
    test_weights: FloatArray  # counts, or else scaled to the effective number of rows


def has_counts(contents: Contents) -> bool:
    """Say whether the user declared that the weights count sequences. Whole survey weights look just the same."""
    return contents.weights is not None and contents.weight_kind == "counts"


def copies_of(contents: Contents) -> tuple[IntArray, FloatArray]:
    """Return how many sequences each one stands for, and the weight of each of those. Only counts are copies."""
    ones = np.ones(len(contents.timeline.offsets) - 1)
    weights = ones if contents.weights is None else contents.weights
    if has_counts(contents) and not (weights % 1).any():
        return weights.astype(np.int64), ones
    return (weights > 0).astype(np.int64), weights


def keeping_weight_kind(contents: Contents) -> Contents:
    """Declare any sampling weights, so that a part in which they happen to be whole is not read as counts."""
    return replace(contents, weight_kind="sampling") if contents.has_sampling_weights else contents


def is_panel(contents: Contents) -> bool:
    """Say whether the sequences are enough to be held out whole."""
    return make_a_panel(np.diff(contents.timeline.offsets).astype(np.float64), copies_of(contents)[0])


def fold_weights(contents: Contents, n_folds: int, generator: np.random.Generator) -> FloatArray:
    """Share the sequences among random folds, and return each one's weight in each, as (folds, sequences)."""
    copies, weights = copies_of(contents)
    return np.ascontiguousarray(assign_folds(copies, n_folds, generator) * weights)


def _evidence_per_weight(contents: Contents) -> float:
    """Return the factor that makes the weights add up to the effective number of rows.

    That number is Kish's (sum of w)^2 / (sum of w^2) over the rows, so the factor is (sum of w) / (sum of w^2). The
    weights are first divided by the largest, so that their squares cannot overflow.
    """
    if contents.weights is None or has_counts(contents):
        return 1.0
    lengths, shares = np.diff(contents.timeline.offsets), contents.weights / contents.weights.max()
    return float((lengths @ shares) / (lengths @ shares**2) / contents.weights.max())


def _split(contents: Contents, training: Contents, rows: IntArray, weights: FloatArray | None) -> Split:
    """Pair a training part with the observed ones among `rows`. `weights` are those of the held-out sequences.

    The cut points that bin a numeric series into states are found again from the training part alone.
    """
    step_weights = replace(contents, weights=weights).step_weights()
    test_weights = np.ones(len(rows)) if step_weights is None else step_weights[rows]
    kept = np.any([series.codes[rows] != HOLE for series in contents.series], axis=0) & (test_weights > 0)
    series = tuple(one.recut(training.step_weights()) for one in training.series)
    return Split(
        replace(training, series=series), rows[kept], test_weights[kept] * _evidence_per_weight(contents)
    )


def _by_sequence(contents: Contents, n_splits: int, generator: np.random.Generator) -> Iterator[Split]:
    """Hold out each random fold of sequences in turn, or for one split the first of four."""
    starts, stops = contents.timeline.offsets[:-1], contents.timeline.offsets[1:]
    folds = fold_weights(contents, n_splits if n_splits > 1 else round(1 / _ONE_SPLIT_SHARE), generator)
    for fold, held in enumerate(folds[:n_splits]):
        rest = np.delete(folds, fold, axis=0).sum(axis=0)
        used = (rest > 0) & (stops > starts)
        if used.any():
            weighted = contents if contents.weights is None else replace(contents, weights=rest)
            rows = joined_ranges(starts[held > 0], stops[held > 0])
            yield _split(contents, weighted.spans(starts[used], stops[used]), rows, held)


def _shares_before(n_splits: int) -> FloatArray:
    """Return the share of the rows that lie before each held-out block, and then 1."""
    return np.linspace(1 - (_FORWARD_SHARE if n_splits > 1 else _ONE_SPLIT_SHARE), 1, n_splits + 1)


def _between_cuts(contents: Contents, cuts: Iterable[IntArray]) -> Iterator[Split]:
    """Hold out the rows from each cut to the next, and train on all before. A cut has a row for each sequence."""
    starts = contents.timeline.offsets[:-1]
    for cut, end in pairwise(cuts):
        training = contents.spans(starts[cut > starts], cut[cut > starts])
        yield _split(contents, training, joined_ranges(cut, end), contents.weights)


def _forward(contents: Contents, n_splits: int) -> Iterator[Split]:
    """Hold out later and later blocks of each sequence, each time training on all that comes before."""
    starts, stops = contents.timeline.offsets[:-1], contents.timeline.offsets[1:]
    # The 1e-9 keeps a whole number that rounding has raised a little from being rounded up to the next.
    cuts = (
        starts + np.ceil(share * (stops - starts) - 1e-9).astype(np.int64)
        for share in _shares_before(n_splits)
    )
    return _between_cuts(contents, cuts)


def times_of_rows(offsets: IntArray, clock: Clock | None) -> FloatArray:
    """Return the recorded time of each row, or without a clock its step within its sequence."""
    if clock is not None:
        return clock.values
    return np.arange(float(offsets[-1])) - np.repeat(offsets[:-1], np.diff(offsets))


def splits_by_time(contents: Contents, n_splits: int) -> list[Split]:
    """Cut all sequences at the same times, so that no fit sees a row that is later than one which it is scored on.

    The cuts divide the rows as those of a series do. Many rows may share a time, so there can be fewer splits.
    """
    contents, offsets = keeping_weight_kind(contents), contents.timeline.offsets
    times = times_of_rows(offsets, contents.timeline.clock)
    limits = np.unique(np.quantile(times, _shares_before(n_splits), method="inverted_cdf"))

    def cut_at(limit: float) -> IntArray:
        """Return the row of each sequence that follows all its rows up to this time."""
        running_count = np.append(0, np.cumsum(times <= limit))
        return offsets[:-1] + np.diff(running_count[offsets])

    cuts = map(cut_at, limits)
    return [split for split in _between_cuts(contents, cuts) if len(split.test_rows)]


def make_splits(contents: Contents, n_splits: int, generator: np.random.Generator) -> list[Split]:
    """Make the splits. One holds out a quarter. Several cover the later half of a series, or the whole of a panel."""
    contents = keeping_weight_kind(contents)
    splits = (
        _by_sequence(contents, n_splits, generator) if is_panel(contents) else _forward(contents, n_splits)
    )
    return [split for split in splits if len(split.test_rows)]


def sample_of(contents: Contents, most_rows: int, generator: np.random.Generator) -> Contents:
    """Take about `most_rows` rows: random whole sequences of a panel, or the end of each long sequence."""
    starts, stops = contents.timeline.offsets[:-1], contents.timeline.offsets[1:]
    if stops[-1] <= most_rows:
        return contents
    panel, contents = is_panel(contents), keeping_weight_kind(contents)
    if contents.weights is not None:
        starts, stops = starts[contents.weights > 0], stops[contents.weights > 0]
    if panel:
        order = generator.permutation(len(starts))
        enough = max(
            int(np.searchsorted((stops - starts)[order].cumsum(), most_rows)), FEWEST_PANEL_SEQUENCES
        )
        starts, stops = starts[np.sort(order[:enough])], stops[np.sort(order[:enough])]
    share = min(1.0, most_rows / (stops - starts).sum())
    return contents.spans(stops - np.ceil(share * (stops - starts)).astype(np.int64), stops)


def held_out_clusters(contents: Contents, splits: list[Split], by_time: bool = False) -> IntArray:
    """Group the test rows into nearly independent clusters: sequences, or about 20 blocks."""
    rows = np.concatenate([split.test_rows for split in splits])
    sequences = np.searchsorted(contents.timeline.offsets, rows, side="right") - 1
    # A cluster is a distinct pair of a sequence and a part.
    if is_panel(contents) and by_time:  # the same sequences go on from split to split
        parts = np.zeros(len(rows), dtype=np.int64)
    elif is_panel(contents):  # counted copies of one sequence may lie in several folds
        parts = np.repeat(np.arange(len(splits)), [len(split.test_rows) for split in splits])
    else:
        parts = np.empty(len(rows), dtype=np.int64)
        parts[np.argsort(rows)] = np.arange(len(rows)) * _BLOCKS // len(rows)
    return np.unique(sequences * (parts.max() + 1) + parts, return_inverse=True)[1]
