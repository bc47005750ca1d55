"""What an equation leaves unexplained: sequences that differ, slow movement, or a season.

Two series that share such a pattern predict each other, though neither drives the other.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.evidence import Evidence
from lagwise.models.multivariate.inference.groups import Groups

_CLEAR = 0.002  # the level at which a pattern is named
_SUSPECTED = 0.05  # and that at which it is allowed for
_MOST_STATES = 3
_BLOCK = 32  # rows
_FEWEST_CYCLES = 8  # with fewer, a season cannot be told from a trend
_BACKGROUND = 41  # frequencies
_MOST_SEASONS = 3
_HALF_LIVES = (3, 12, 50, 400)


class Patterns(NamedTuple):
    p_value: float  # that the residuals of each sequence, or stretch, average 0
    by_sequence: bool
    cycles: FloatArray  # of each peak in the residuals' spectrum: how many fit in the span
    span: int  # steps

    @property
    def moves_slowly(self) -> bool:
        return self.p_value < _SUSPECTED or bool((self.cycles < _FEWEST_CYCLES).any())

    @property
    def has_trend(self) -> bool:
        return bool((self.cycles < _FEWEST_CYCLES).any()) or (self.p_value < _CLEAR and not self.by_sequence)


def shared_causes(one: Patterns, other: Patterns) -> list[str]:
    """In words, the patterns that both series show."""
    causes = []
    if one.by_sequence and other.by_sequence and max(one.p_value, other.p_value) < _CLEAR:
        causes.append("differences between individuals")
    seasons = [
        cycles
        for cycles in one.cycles
        if cycles >= _FEWEST_CYCLES and (np.abs(other.cycles * one.span / other.span - cycles) < 1).any()
    ]
    if seasons:
        causes.append(f"a season of about {one.span / min(seasons):,.0f} steps")
    if one.has_trend and other.has_trend:
        causes.append("a trend or long season")
    return causes


def _common_states(evidence: Evidence) -> IntArray:
    """The commonest few, less one whose residual the others imply."""
    totals = evidence.sample.totals
    ranked = np.argsort(-totals, kind="stable")[: min(_MOST_STATES, np.count_nonzero(totals) - 1)]
    return ranked[totals.sum() - totals[ranked] > 0.02 * totals.sum()]


def _steps(data: Coded, rows: IntArray) -> IntArray:
    """The time of each row in steps: by the clock where sequences have one, as they may start apart."""
    before = data.steps_before(rows)
    if data.clock is not None and len(data.offsets) > 2 and before.any():
        times, later = data.clock.values, rows[before > 0]
        step = float(np.mean(times[later] - times[later - 1]))
        if step > 0 and np.ptp(times[rows]) < 4 * step * len(rows):
            return np.rint((times[rows] - times[rows].min()) / step).astype(np.int64)
    return before - before.min()


def _spread_p_value(scores: FloatArray, ids: IntArray, copies: FloatArray) -> float:
    """That the totals of groups of scores vary no more than those of uncorrelated ones."""
    totals, squares, fourths = (np.bincount(ids, one) for one in (scores, scores**2, scores**4))
    mean, variance = squares.sum(), 2 * ((squares**2 - fourths) / copies).sum()
    if variance <= 1e-12 * mean**2 or mean < 1e-6:
        return 1.0
    return float(chdtrc(2 * mean**2 / variance, 2 * mean * (totals @ totals) / variance))


def _peaks(folded: FloatArray, variances: FloatArray) -> FloatArray:
    """The cycles of the clear peaks in the spectra of (states, steps) sums of residuals."""
    from scipy.ndimage import median_filter

    span = folded.shape[1]
    padding = 4 if span < 1_000_000 else 1
    power = np.abs(np.fft.rfft(folded, padding * span)) ** 2 / variances[:, None]
    cycles = np.arange(power.shape[1]) / padding
    # Slow movement raises a whole band, and a season one frequency.
    background = median_filter(power[:, ::padding], (1, _BACKGROUND), mode="mirror") / math.log(2)
    background = np.repeat(np.maximum(background, 1.0), padding, axis=1)[:, : len(cycles)]
    slow, threshold = cycles < _FEWEST_CYCLES, math.log(2 * len(folded) * span / _CLEAR)
    heights = np.where(slow, power, power / background).max(axis=0) * (cycles >= 0.5)
    found = [cycles[heights[slow].argmax()]] if heights[slow].max() > threshold else []
    heights[slow] = 0.0
    for _ in range(_MOST_SEASONS):
        if heights.max() > threshold:
            found.append(cycles[heights.argmax()])
            heights[np.abs(cycles - found[-1]) < 4] = 0.0
    return np.array(found, dtype=np.float64)


def patterns_of(evidence: Evidence, equation: Equation) -> Patterns:
    sample, states, steps = evidence.sample, _common_states(evidence), _steps(evidence.data, evidence.rows)
    n_rows, span, weights = len(sample.y), int(steps.max()) + 1, sample.pasts.weights
    groupings = [Groups.of(evidence, most=n_rows)]
    if not groupings[0].by_sequence and n_rows > 32 * _BLOCK:
        groupings.append(Groups.of(evidence, n_rows // _BLOCK, n_rows))
    if not len(states):
        return Patterns(1.0, groupings[0].by_sequence, np.empty(0), span)
    residuals = (sample.y == states[:, None]) - equation.laws(sample.pasts.cells, sample.pasts.design).T[
        states
    ]
    residuals -= np.average(residuals, axis=1, weights=weights)[:, None]
    p_values = [
        _spread_p_value(line * one.scales, one.ids, one.copies) for line in residuals for one in groupings
    ]
    folded = np.array([np.bincount(steps, weights * line) for line in residuals], dtype=np.float64)
    variances = np.maximum(((residuals * groupings[0].scales) ** 2).sum(axis=1), 1.0)
    p_value = min(len(p_values) * min(p_values), 1.0)
    return Patterns(p_value, groupings[0].by_sequence, _peaks(folded, variances), span)


def _earlier_shares(evidence: Evidence, series: int, order: int) -> list[FloatArray]:
    """How far the target's discounted shares, before the lags that the model reads, lie from their means."""
    from scipy.signal import lfilter

    data, rows, totals = evidence.data, evidence.rows, evidence.sample.totals
    counted = np.maximum(data.steps_before(rows) - order, 0)
    ends, seen, lines = rows - data.steps_before(rows) + counted, data.codes[series] >= 0, []

    def discounted(values: FloatArray, decay: float) -> FloatArray:
        running = np.append(0.0, lfilter([1.0], [1.0, -decay], values))
        return running[ends] - decay**counted * running[ends - counted]

    for decay in 0.5 ** (1 / np.array(_HALF_LIVES)):
        rows_seen = 1 + discounted(seen.astype(np.float64), decay)
        for state in _common_states(evidence):
            excess = (data.codes[series] == state) - seen * totals[state] / totals.sum()
            lines.append(discounted(excess, decay) / rows_seen)
    return lines


def rivals_of(evidence: Evidence, series: int, order: int, patterns: Sequence[Patterns | None]) -> FloatArray:
    """(columns, rows): what a source must add to, so that a pattern is not taken for its effect.

    The target's own earlier shares follow its level. Unlike a mean per sequence they use only the past, so
    they bring no bias to short panels. A cycle seen in any series counts for all, as it may be faint in some.
    """
    own, lines = patterns[series], []
    if own is not None and own.moves_slowly:
        lines += _earlier_shares(evidence, series, order)
    frequencies: list[float] = []
    for one in filter(None, [own, *patterns]):
        for frequency in one.cycles / one.span:
            if all(abs(frequency - known) * one.span > 0.5 for known in frequencies):
                frequencies.append(frequency)
    if frequencies:
        angles = (
            2 * math.pi * np.outer(frequencies[: 2 * _MOST_SEASONS], _steps(evidence.data, evidence.rows))
        )
        lines += [*np.sin(angles), *np.cos(angles)]
    return np.array(lines).reshape(len(lines), len(evidence.rows))
