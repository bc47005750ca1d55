"""Does the model stay in a state as long as the data do?

The chance that a run ends at each length fixes the whole distribution of lengths. So the test sets how often
runs ended against the model's probabilities, length by length. Runs that a hole or the end cuts short count
for as long as they were seen.
"""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.workflow.checking.error_tests import share_deviance
from lagwise.workflow.checking.residuals import Residuals

_MOST_BINS = 10
_LEAST_ENDINGS = 3.0  # expected in a bin of lengths
_MEANS = ["runs", "observed_mean", "simulated_mean", "std_error", "observed_longest", "simulated_longest"]
_ENDINGS = ["shortest", "longest", "count", "predicted", "observed", "trials"]


def _run_starts(codes: CodeArray, data: Coded) -> IntArray:
    """A hole or the end of a sequence ends a run."""
    return np.union1d(np.flatnonzero(np.diff(codes)) + 1, data.offsets[data.offsets < len(codes)])


def _runs(codes: CodeArray, data: Coded) -> tuple[CodeArray, IntArray, FloatArray]:
    """The state, length and weight of each run."""
    starts = _run_starts(codes, data)
    return codes[starts], np.diff(starts, append=len(codes)), data.weights_of(starts)


def _bins(expected: FloatArray) -> IntArray:
    """Join neighbouring lengths until each bin expects enough endings."""
    enough = max(_LEAST_ENDINGS, expected.sum() / (2 * _MOST_BINS))
    bins, number, filled = np.empty(len(expected), dtype=np.int64), 0, 0.0
    for place, (own, left) in enumerate(zip(expected, expected[::-1].cumsum()[::-1], strict=True)):
        if filled >= enough and left >= _LEAST_ENDINGS and number < _MOST_BINS - 1:
            number, filled = number + 1, 0.0
        bins[place], filled = number, filled + own
    return bins


def _endings(residuals: Residuals, state: int, after: IntArray, ages: IntArray) -> FloatArray:
    """(bins, `_ENDINGS`) for the checked rows `after` a run of `state`, which has then lasted `ages` steps."""
    weights, leaving = residuals.weights[after], 1 - residuals.laws[after, state]
    lengths, places = np.unique(ages, return_inverse=True)
    bin_of = _bins(np.bincount(places, weights * leaving).astype(np.float64))
    edges = np.flatnonzero(np.diff(bin_of, prepend=-1))
    count, predicted, observed, squares = (
        np.bincount(bin_of[places], one)
        for one in (
            weights, weights * leaving, weights * (residuals.states[after] != state),
            residuals.variance_weights[after],
        )
    )  # fmt: skip
    limits = lengths[edges], np.maximum.reduceat(lengths, edges)
    return np.column_stack([*limits, count, predicted / count, observed / count, count**2 / squares])


def _p_value(endings: FloatArray, residuals: Residuals) -> float:
    """The smaller of two, doubled: for all lengths together, and for each bin by itself."""
    count, predicted, observed, trials = endings[:, 2:].T
    if max(count @ predicted, count @ observed) < _LEAST_ENDINGS:
        return np.nan
    extra, applied = residuals.rows_per_fitted_row, residuals.applied
    means = [np.average(one, weights=count) for one in (observed, predicted)]
    plain = residuals.reach <= 1 and len(applied.data.codes) == 1 and not applied.model._covariates_used()
    pooling = count.sum() / residuals.weights.sum() if plain and not residuals.reach else 1.0
    overall = share_deviance(
        means[0], means[1], count.sum() ** 2 / (count**2 / trials).sum(), extra * pooling
    )
    if plain:  # one estimate serves every length, so its error cannot bend the distribution
        by_bin, df = share_deviance(observed, means[0], trials, 0).sum(), max(len(endings) - 1, 1)
    else:
        by_bin, df = share_deviance(observed, predicted, trials, extra).sum(), len(endings)
    return min(1.0, 2 * float(min(chdtrc(1, overall), chdtrc(df, by_bin))))


def _means(real: list[FloatArray], fake: list[FloatArray], power: int, extra: float) -> tuple[float, ...]:
    """`_MEANS`, from the lengths and weights of the observed runs and of the simulated ones."""
    (lengths, weights), (fake_lengths, fake_weights) = real, fake
    mean, longest = np.average(lengths, weights=weights), lengths.max()
    if not fake_weights.sum():
        return weights.sum(), mean, np.nan, np.nan, longest, 0
    expected = np.average(fake_lengths, weights=fake_weights)
    spread = np.average((fake_lengths - expected) ** 2, weights=fake_weights)
    own, simulated = ((one**power).sum() / one.sum() ** 2 for one in (weights, fake_weights))
    error = np.sqrt(spread * (own * (1 + extra) + simulated))
    return weights.sum(), mean, expected, error, longest, fake_lengths.max()


def run_tables(residuals: Residuals, simulated: list[CodeArray]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By state: mean lengths against `simulated` paths, with the test; and how often runs ended, by length."""
    data, series, rows = residuals.applied.data, residuals.series, residuals.rows
    codes, extra = data.codes[series], residuals.rows_per_fitted_row
    starts, real = _run_starts(codes, data), _runs(codes, data)
    paths = [_runs(one[series], data) for one in simulated] or [(real[0][:0], real[1][:0], real[2][:0])]
    fake = [np.concatenate(parts) for parts in zip(*paths, strict=True)]
    last = data.pasts(rows, [1], series, HOLE)[:, 0]
    ages = rows - starts[np.searchsorted(starts, rows) - 1]
    means, endings = [], []
    for place, state in enumerate(residuals.common):
        if not len(after := np.flatnonzero(last == state)):  # also an absorbing state, whose runs never end
            continue
        label = residuals.applied.model._schema.series[series].labels[state]
        own = _endings(residuals, place, after, ages[after])
        seen, drawn = ([one[1][one[0] == state], one[2][one[0] == state]] for one in (real, fake))
        means.append((label, *_means(seen, drawn, 1 + data.sampled, extra), _p_value(own, residuals)))
        endings += [(label, int(line[0]), int(line[1]), *line[2:-1]) for line in own]
    return (
        pd.DataFrame(means, columns=["state", *_MEANS, "p_value"]).astype({"p_value": float}),
        pd.DataFrame(endings, columns=["state", *_ENDINGS[:-1]]),
    )
