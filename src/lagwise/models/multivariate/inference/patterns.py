"""Look for what an equation leaves unexplained: sequences that differ, slow movement, or a season.

Two series that share such a pattern predict each other, though neither drives the other. So `patterns_of` examines
each equation's residuals, `lookalike_columns` gives the tests of `drives` something to allow for what it found, and
`shared_causes` words a caveat where both series of a link show the same.

An equation predicts one target series from the past of all. `tested` holds the rows on which it is tested, and
their places in the data.

A residual is 1 if a state occurred, less its probability. A frequency is given as its number of cycles in the span
of the data, and one with fewer than `FEWEST_CYCLES` counts as a trend and not as a season. `clusters_of` groups the
rows by sequence in a panel and otherwise into blocks. It gives each row's cluster (`ids`), and the number of
independent `copies` that each cluster stands for.
"""

import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.testable_rows import TestableRows
from lagwise.numerics.dependence import clusters_of
from lagwise.numerics.seasons import FEWEST_CYCLES, Periodogram
from lagwise.saved import Array, Number

_CLEAR = 0.002  # the level at which a pattern is named to the user, which is strict as several are looked for
_SUSPECTED = 0.05  # the level at which the tests allow for it, where a false alarm costs only some power
_MOST_STATES = 3  # whose residuals are examined. Rarer states would add more tests than evidence
_BLOCK = 32  # rows in the short blocks that show movement too quick for the usual long ones
_MOST_SEASONS = 3  # in one series. Each adds two columns to every test
_HALF_LIVES = (3, 12, 50, 400)  # in rows: from a short panel's sequence to a slow trend


class ResidualPatterns(NamedTuple):
    """What the residuals of one equation show."""

    p_value: Annotated[float, Number(0, 1)]  # of the test that the residuals of each cluster average 0
    by_sequence: bool  # whether those clusters are the sequences of a panel
    # For each peak in the spectrum: how many of its cycles fit in the span.
    cycles: Annotated[FloatArray, Array(np.float64, None, low=0)]
    span: Annotated[int, Number(low=1)]  # the steps that the rows cover

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        require((self.cycles <= self.span).all(), "has more cycles than steps")

    @property
    def moves_slowly(self) -> bool:
        """Whether there is enough sign of a level that differs or drifts for the tests to allow for it."""
        return self.p_value < _SUSPECTED or bool((self.cycles < FEWEST_CYCLES).any())

    @property
    def has_trend(self) -> bool:
        """Whether the sign of a trend is clear enough to be named."""
        return bool((self.cycles < FEWEST_CYCLES).any()) or (self.p_value < _CLEAR and not self.by_sequence)


def shared_causes(one: ResidualPatterns, other: ResidualPatterns) -> list[str]:
    """In words, the patterns that both series show."""
    causes = []
    if one.by_sequence and other.by_sequence and max(one.p_value, other.p_value) < _CLEAR:
        causes.append("differences between individuals")
    # Two peaks are the same season if they differ by less than one cycle over the span.
    seasons = [
        cycles
        for cycles in one.cycles
        if cycles >= FEWEST_CYCLES and (np.abs(other.cycles * one.span / other.span - cycles) < 1).any()
    ]
    if seasons:
        causes.append(f"a season of about {one.span / min(seasons):,.0f} steps")
    if one.has_trend and other.has_trend:
        causes.append("a trend or long season")
    return causes


def _common_states(tested: TestableRows) -> IntArray:
    """The states whose residuals are examined: the commonest few, but never all, as the last one's are implied.

    A state that fills over 98% of the rows is left out too, as its residuals are a handful of spikes.
    """
    totals = tested.sample.totals
    ranked = np.argsort(-totals, kind="stable")[: min(_MOST_STATES, np.count_nonzero(totals) - 1)]
    return ranked[totals.sum() - totals[ranked] > 0.02 * totals.sum()]


def _steps(data: Coded, rows: IntArray) -> IntArray:
    """The time of each row in steps: by the clock where sequences have one, as they may start apart."""
    before = data.steps_before(rows)
    if data.clock is not None and len(data.offsets) > 2 and before.any():
        times, waits = data.times_at(rows), data.waits_at(rows)
        step = float(np.nanmean(waits)) if np.isfinite(waits).any() else 0.0
        if step > 0 and np.ptp(times) < 4 * step * len(rows):  # or else the span would be mostly empty
            return np.rint((times - times.min()) / step).astype(np.int64)
    return before - before.min()


def _spread_p_value(scores: FloatArray, ids: IntArray, copies: FloatArray) -> float:
    """The p-value of the test that the clusters' totals of the scores vary no more than if rows were uncorrelated.

    The sum of the squared totals is referred to a scaled chi-square with the same mean and variance.
    """
    totals, squares, fourths = (np.bincount(ids, one) for one in (scores, scores**2, scores**4))
    # With uncorrelated rows, the sum of the squared totals has the mean sum(s^2). Its variance is twice the sum of
    # s_i^2 s_j^2 over the pairs of different rows in a cluster.
    mean, variance = squares.sum(), 2 * ((squares**2 - fourths) / copies).sum()
    if variance <= 1e-12 * mean**2 or mean < 1e-6:
        return 1.0
    # A chi-square with 2 mean^2 / variance degrees of freedom, times variance / (2 mean), has those moments.
    return float(chdtrc(2 * mean**2 / variance, 2 * mean * (totals @ totals) / variance))


def _peaks(by_step: FloatArray, variances: FloatArray) -> FloatArray:
    """The clear peaks in the periodograms of (states, steps) sums of residuals, each as its number of cycles in the
    span.

    `variances` are the totals of the squared residuals, so that the power of noise is exponential with mean 1. The
    threshold then holds the chance of any false peak to `_CLEAR`. A slow peak stands for a trend.
    """
    span = by_step.shape[1]
    threshold = math.log(2 * len(by_step) * span / _CLEAR)
    # The power at each frequency, plain and relative to that of its neighbours. Long spans get a coarser grid.
    cycles, power, over_background = Periodogram.of(
        by_step, variances, 4 if span < 1_000_000 else 1, threshold
    )
    slow = cycles < FEWEST_CYCLES
    heights = np.where(slow, power, over_background).max(axis=0)
    heights[cycles < 0.5] = 0.0
    found = [cycles[heights[slow].argmax()]] if heights[slow].max() > threshold else []
    heights[slow] = 0.0
    for _ in range(_MOST_SEASONS):
        if heights.max() > threshold:
            found.append(cycles[heights.argmax()])
            heights[np.abs(cycles - found[-1]) < 4] = 0.0  # a peak leaks into the nearest few cycles
    return np.array(found, dtype=np.float64)


def patterns_of(tested: TestableRows, equation: Equation) -> ResidualPatterns:
    """Examine the residuals of an equation on its testable rows."""
    sample, states, steps = tested.sample, _common_states(tested), _steps(tested.data, tested.rows)
    n_rows, span, weights = len(sample.y), int(steps.max()) + 1, sample.inputs.weights
    clusterings = [clusters_of(tested.data, tested.rows)]
    if not clusterings[0].by_sequence and n_rows > 32 * _BLOCK:
        clusterings.append(clusters_of(tested.data, tested.rows, n_rows // _BLOCK))
    if not len(states):
        return ResidualPatterns(1.0, clusterings[0].by_sequence, np.empty(0), span)
    fitted = equation.probabilities(sample.inputs.cells, sample.inputs.design)
    residuals = (sample.y == states[:, None]) - fitted.T[states]
    residuals -= np.average(residuals, axis=1, weights=weights)[:, None]
    # A sequence that stands for several copies is scaled so that its squares count once for each.
    scaled = residuals * weights / np.sqrt(clusterings[0].copies)[clusterings[0].ids]
    p_values = [_spread_p_value(state, one.ids, one.copies) for state in scaled for one in clusterings]
    p_value = min(len(p_values) * min(p_values), 1.0)  # Bonferroni's correction
    by_step = np.array([np.bincount(steps, weights * state) for state in residuals], dtype=np.float64)
    variances = np.maximum((scaled**2).sum(axis=1), 1.0)
    return ResidualPatterns(p_value, clusterings[0].by_sequence, _peaks(by_step, variances), span)


def _earlier_shares(tested: TestableRows, series: int, order: int) -> list[FloatArray]:
    """The target's running shares of its common states, less their overall shares: a column for each state and
    half-life.

    Each discounts the past exponentially, and stops short of the lags that the model itself reads.
    """
    from scipy.signal import lfilter

    data, rows, totals = tested.data, tested.rows, tested.sample.totals
    # For each row: how many rows of its sequence lie beyond the model's lags, and where on the timeline they end.
    counted = np.maximum(data.steps_before(rows) - order, 0)
    ends = rows - data.steps_before(rows) + counted
    seen, columns = data.codes[series] >= 0, []

    def discounted(values: FloatArray, decay: float) -> FloatArray:
        """The discounted sum of `values` up to each of `ends`, less what is left of the earlier sequences."""
        # running[t + 1] = decay * running[t] + values[t], along the whole timeline.
        running = np.append(0.0, lfilter([1.0], [1.0, -decay], values))
        return running[ends] - decay**counted * running[ends - counted]

    for decay in 0.5 ** (1 / np.array(_HALF_LIVES)):
        rows_seen = 1 + discounted(seen.astype(np.float64), decay)
        for state in _common_states(tested):
            excess = (data.codes[series] == state) - seen * totals[state] / totals.sum()
            columns.append(discounted(excess, decay) / rows_seen)
    return columns


def lookalike_columns(
    tested: TestableRows, series: int, order: int, patterns: Sequence[ResidualPatterns | None]
) -> FloatArray:
    """(columns, rows): what a source must add to, so that a pattern is not taken for its effect.

    The target's own running shares follow its level. Unlike a mean for each sequence they use only the past, so
    they bring no bias to short panels. Each cycle gets a sine and a cosine. One that is seen in any series counts
    for all, as it may be faint in some.
    """
    own, columns = patterns[series], []
    if own is not None and own.moves_slowly:
        columns += _earlier_shares(tested, series, order)
    frequencies: list[float] = []
    for one in filter(None, [own, *patterns]):
        for frequency in one.cycles / one.span:
            # A frequency within half a cycle of a known one adds nothing.
            if all(abs(frequency - known) * one.span > 0.5 for known in frequencies):
                frequencies.append(frequency)
    if frequencies:
        angles = 2 * math.pi * np.outer(frequencies[: 2 * _MOST_SEASONS], _steps(tested.data, tested.rows))
        columns += [*np.sin(angles), *np.cos(angles)]
    return np.array(columns).reshape(len(columns), len(tested.rows))
