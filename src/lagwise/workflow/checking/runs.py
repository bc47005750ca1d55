"""The tables of run lengths in `check`: does the model stay in a state as long as the data do?

A run, or spell, is an unbroken stay in one state. The probability that it ends at each length, its hazard, fixes
the whole distribution of lengths. So the test sets how often runs ended against the model's one-step
probabilities, length by length. A run that a hole or the end cuts short counts for as long as it was seen.
Simulated paths only supply mean lengths to look at: no test rests on them.

`Residuals` holds the predictions of one series on the checked rows, for its `common` states. Its
`estimation_variance` is the variance that the model's estimates add to a sum of errors, as a multiple of the rows'
own variance, and its `furthest_lag` is how far back the model reads.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.workflow.checking.error_tests import share_deviance
from lagwise.workflow.checking.residuals import Residuals

_MOST_BINS = 10  # of lengths; more would spread the test's power thin
_LEAST_ENDINGS = 3.0  # expected in a bin, for its deviance to be about chi-square
_MEANS = ["runs", "observed_mean", "simulated_mean", "std_error", "observed_longest", "simulated_longest"]


class _Runs(NamedTuple):
    """Each array has one entry per run."""

    states: CodeArray
    lengths: IntArray
    weights: FloatArray

    @classmethod
    def of(cls, paths: list[CodeArray], data: Coded) -> "_Runs":
        """Collect the runs of several paths of one series, each as long as `data`."""
        parts = [cls(np.empty(0, dtype=np.int32), np.empty(0, dtype=np.int64), np.empty(0))]
        for codes in paths:
            starts = _run_starts(codes, data)
            parts.append(cls(codes[starts], np.diff(starts, append=len(codes)), data.weights_of(starts)))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def of_state(self, state: int) -> "_Runs":
        return _Runs._make(array[self.states == state] for array in self)


class _Hazards(NamedTuple):
    """How often the runs of one state ended. Each array has one entry per bin of lengths."""

    shortest: IntArray
    longest: IntArray
    count: FloatArray  # type: ignore[assignment]  # the rows at which such a run could end, by weight
    predicted: FloatArray
    observed: FloatArray
    trials: FloatArray  # the effective number of those rows


def _run_starts(codes: CodeArray, data: Coded) -> IntArray:
    """Return the first row of each run. A hole or the end of a sequence ends a run."""
    return np.union1d(np.flatnonzero(np.diff(codes)) + 1, data.offsets[data.offsets < len(codes)])


def _bins(expected: FloatArray) -> IntArray:
    """Return a bin for each length, joining neighbours until each bin has enough `expected` endings."""
    # A bin needs at least half of an even share of the endings.
    enough = max(_LEAST_ENDINGS, expected.sum() / (2 * _MOST_BINS))
    bins, number, filled = np.empty(len(expected), dtype=np.int64), 0, 0.0
    from_here_on = expected[::-1].cumsum()[::-1]
    for place, (own, left) in enumerate(zip(expected, from_here_on, strict=True)):
        if filled >= enough and left >= _LEAST_ENDINGS and number < _MOST_BINS - 1:
            number, filled = number + 1, 0.0
        bins[place], filled = number, filled + own
    return bins


def _hazards(after: Residuals, state: int, ages: IntArray) -> _Hazards:
    """Tabulate the rows `after` a run of `state`, which has by then lasted `ages` steps."""
    weights, leaving = after.weights, 1 - after.probabilities[:, state]
    lengths, places = np.unique(ages, return_inverse=True)
    bin_of = _bins(np.bincount(places, weights * leaving).astype(np.float64))
    firsts = np.flatnonzero(np.diff(bin_of, prepend=-1))
    count, predicted, observed, squares = (
        np.bincount(bin_of[places], one).astype(np.float64)
        for one in (weights, weights * leaving, weights * (after.states != state), after.variance_weights)
    )
    longest = np.maximum.reduceat(lengths, firsts)
    return _Hazards(lengths[firsts], longest, count, predicted / count, observed / count, count**2 / squares)


def _p_value(hazards: _Hazards, residuals: Residuals) -> float:
    """Test the hazard of all lengths together, and that of each bin. Return the smaller p-value, doubled."""
    _, _, count, predicted, observed, trials = hazards
    if max(count @ predicted, count @ observed) < _LEAST_ENDINGS:
        return np.nan
    applied, estimation = residuals.applied, residuals.estimation_variance
    mean_observed, mean_predicted = (np.average(one, weights=count) for one in (observed, predicted))
    has_one_hazard = (
        residuals.furthest_lag <= 1 and len(applied.data.codes) == 1 and not applied.model.covariates_used
    )
    if has_one_hazard:  # one estimate serves every length, so its error cannot bend the distribution
        by_bin, df = share_deviance(observed, mean_observed, trials, 0).sum(), max(len(count) - 1, 1)
    else:
        by_bin, df = share_deviance(observed, predicted, trials, estimation).sum(), len(count)
    if has_one_hazard and not residuals.furthest_lag:  # the estimate rests on all rows, not only on these
        estimation *= count.sum() / residuals.weights.sum()
    all_trials = count.sum() ** 2 / (count**2 / trials).sum()  # the effective number of rows in all the bins
    overall = share_deviance(mean_observed, mean_predicted, all_trials, estimation)
    return min(1.0, 2 * float(min(chdtrc(1, overall), chdtrc(df, by_bin))))


def _mean_lengths(seen: _Runs, drawn: _Runs, residuals: Residuals) -> tuple[float, ...]:
    """Return the columns `_MEANS`, from the runs of one state in the data and in the simulations."""
    n_runs, longest = seen.weights.sum(), seen.lengths.max()
    mean = np.average(seen.lengths, weights=seen.weights)
    if not drawn.weights.sum():
        return n_runs, mean, np.nan, np.nan, longest, 0
    expected = np.average(drawn.lengths, weights=drawn.weights)
    variance = np.average((drawn.lengths - expected) ** 2, weights=drawn.weights)
    # The effective number of runs is (sum w)^2 / sum w^2 for sampling weights, and sum w for counts.
    power = 2 if residuals.applied.data.sampled else 1
    n_seen, n_drawn = (runs.weights.sum() ** 2 / (runs.weights**power).sum() for runs in (seen, drawn))
    std_error = np.sqrt(variance * ((1 + residuals.estimation_variance) / n_seen + 1 / n_drawn))
    return n_runs, mean, expected, std_error, longest, drawn.lengths.max()


def run_tables(residuals: Residuals, simulated: list[CodeArray]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return `run_lengths`, with a row and a test per state, and `run_endings`, with a row per state and bin.

    `simulated` are (series, rows) paths from the model. The list may be empty.
    """
    data, series, rows = residuals.applied.data, residuals.series, residuals.rows
    seen, drawn = _Runs.of([data.codes[series]], data), _Runs.of([path[series] for path in simulated], data)
    starts, last = _run_starts(data.codes[series], data), data.pasts(rows, [1], series)[:, 0]
    ages = rows - starts[np.searchsorted(starts, rows) - 1]  # the length so far of the previous row's run
    lengths, endings = [], []
    for place, state in enumerate(residuals.common):
        after = np.flatnonzero(last == state)
        if not len(after):  # as for an absorbing state, whose runs never end
            continue
        label, hazards = residuals.label_of(place), _hazards(residuals.taken(after), place, ages[after])
        means = _mean_lengths(seen.of_state(state), drawn.of_state(state), residuals)
        lengths.append((label, *means, _p_value(hazards, residuals)))
        # `[:-1]`, here and below, leaves out the field `trials`, which only the test needs.
        endings += [(label, *one_bin) for one_bin in zip(*hazards[:-1], strict=True)]
    return (
        pd.DataFrame(lengths, columns=["state", *_MEANS, "p_value"]).astype({"p_value": float}),
        pd.DataFrame(endings, columns=["state", *_Hazards._fields[:-1]]),
    )
