"""Find the cycles that a series may follow. Every family, check and question gets its seasons here.

Dated data may follow the calendar's year, week and day. Without those, a cycle must show as a clear peak in the
periodogram of a first-order chain's residuals. A peak is judged against the median of the spectrum around it, since
memory and drift raise whole bands of frequencies, and a season only one.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.numerics.score_tests import first_order_probabilities

CALENDAR = {"year": 365.2425, "week": 7.0, "day": 1.0}
"""The length of each of the calendar's seasons, in days."""

FEWEST_CYCLES = 5
"""A peak that repeats less often is taken for drift. `python -m replication.seasons` measures this choice."""

_FEWEST_CALENDAR_CYCLES = 1.7  # its period is known, so it need only be seen to repeat for the most part
_NEIGHBOURS = 41  # the frequencies whose median is a peak's background; a peak is too narrow to move it
_FALSE_PEAKS = 0.002  # the chance that noise shows any peak
_MARGIN = 1.25  # on the height that this chance implies, as the background is itself estimated
_FEWEST_OCCURRENCES = 20  # of a state that is searched; a handful of spikes makes peaks of its own
_LONGEST_SEARCH = 1 << 17  # rows, which bounds the time of a search
_FINE_STEPS = 16  # on each side of a peak's frequency, among which the best is sought
_MOST_PEAKS = 2  # such as a day and a week
_PHASE_PARTS = 6  # of a series, in each of which a cycle must keep its phase
_FAIR_SHARE = 0.3  # of the mean amplitude, which each of those parts must have
# Standard errors by which a part may fall short of the mean amplitude, if that is more lenient.
_NOISE_ERRORS = 3.5
_LONGEST_SHORT_CYCLE = 24  # steps, as the hours of a day
_HIGHEST_HARMONIC = 4  # that the terms of a season surely hold


class Season(NamedTuple):
    """One cycle."""

    name: str
    period: float  # in days for dates, in the units of a numeric time, or else in steps
    n_steps: float  # in one period


def time_step(data: Coded) -> float:
    """Return the median time between neighbouring rows. Without a clock, time is counted in steps."""
    if data.clock is None:
        return 1.0
    distances = np.diff(data.clock.values[:_LONGEST_SEARCH])
    distances = distances[data.steps_before(np.arange(1, len(distances) + 1)) > 0]
    return float(np.median(distances[distances > 0])) if (distances > 0).any() else 1.0


def of_steps(n_steps: float, step: float) -> Season:
    """Return the season that lasts `n_steps` rows, which are `step` apart in time."""
    return Season(f"cycle of {n_steps:.4g} steps", n_steps * step, n_steps)


def calendar_seasons(data: Coded) -> list[Season]:
    """Return the calendar's seasons that the dates span nearly twice, and that last at least two steps."""
    if data.clock is None or not data.clock.is_dates:
        return []
    step, longest = time_step(data), np.ptp(data.clock.values) / _FEWEST_CALENDAR_CYCLES
    return [Season(name, days, days / step) for name, days in CALENDAR.items() if 2 * step <= days <= longest]


class Periodogram(NamedTuple):
    """The spectra of k series of residuals. Under noise, `power` is exponential with mean 1."""

    cycles: FloatArray  # (frequencies,): how many of each frequency's cycles fit in the series
    power: FloatArray  # (k, frequencies)
    heights: FloatArray  # (k, frequencies): the power over its background, where that is above 1

    @classmethod
    def of(cls, series: FloatArray, variances: FloatArray, padding: int, bar: float) -> "Periodogram":
        """Compute it for (k, steps) `series` whose sums have these `variances`, at `padding` frequencies a cycle.

        A series whose power nowhere reaches `bar` has no peak, so the dear search for its background is skipped.
        """
        power = np.abs(fft.rfft(series, padding * series.shape[1])) ** 2 / variances[:, None]
        heights = power.copy()
        for own in heights:
            if own.max() > bar:
                # The median of an exponential variable is ln 2 times its mean.
                background = ndimage.median_filter(own[::padding], _NEIGHBOURS, mode="reflect") / np.log(2)
                own /= np.repeat(np.maximum(background, 1), padding)[: len(own)]
        return cls(np.arange(power.shape[1]) / padding, power, heights)


def _residual_series(y: IntArray, n_states: int) -> FloatArray:
    """Return (k, steps) residuals of a first-order chain: for each common state, and last for staying put.

    They are 0 at and after a hole.
    """
    steps = 1 + np.flatnonzero((y[1:] != HOLE) & (y[:-1] != HOLE))
    residuals = np.zeros((n_states, len(y)))
    if len(steps):
        probabilities = first_order_probabilities(y[steps - 1], y[steps], np.ones(len(steps)), n_states)
        residuals[:, steps] = (y[steps] == np.arange(n_states)[:, None]) - probabilities.T
    # The residual of staying is that of the state in the row before.
    of_staying = residuals[np.maximum(np.roll(y, 1), 0), np.arange(len(y))]
    return np.vstack([residuals[np.count_nonzero(residuals > 0, axis=1) >= _FEWEST_OCCURRENCES], of_staying])


def _refined_frequency(series: FloatArray, cycles: float) -> float:
    """Return the frequency of the highest amplitude within half a cycle of a peak, in cycles per step."""
    grid = (cycles + np.linspace(-0.5, 0.5, 2 * _FINE_STEPS + 1)) / len(series)
    angles = 2j * np.pi * np.arange(len(series))
    waves, turn, amplitudes = series * np.exp(angles * grid[0]), np.exp(angles * (grid[1] - grid[0])), []
    for _ in grid:
        amplitudes.append(abs(waves.sum()))
        waves *= turn  # to the next frequency, without another exponential
    frequency = min(float(grid[np.argmax(amplitudes)]), 0.5)
    # Real cycles are mostly a year of days or a whole number of steps, and short ones nearly always.
    for period in (CALENDAR["year"], round(1 / frequency)):
        tolerance = 1 if period <= _LONGEST_SHORT_CYCLE else 0.2  # in cycles over the whole series
        if abs(frequency - 1 / period) * len(series) < tolerance:
            return 1 / period
    return frequency


def _keeps_phase(series: FloatArray, frequency: float) -> bool:
    """Say whether each part of the series has a fair share of the wave's amplitude, or is within noise of it.

    A cycle that slips, as the reading frame of a genome does, would mislead predictions.
    """
    waves = series * np.exp(2j * np.pi * frequency * np.arange(len(series)))
    parts = np.array([part.sum() for part in np.array_split(waves, _PHASE_PARTS)])
    shares = (parts / parts.mean()).real  # each part's amplitude in the common phase, as a share of the mean
    standard_error = np.sqrt((series @ series) / (2 * len(parts))) / abs(parts.mean())
    return bool(shares.min() > min(_FAIR_SHARE, 1 - _NOISE_ERRORS * standard_error))


def _is_harmonic(frequency: float, fundamental: float, n_steps: int) -> bool:
    """Say whether one frequency is a low multiple of another, to within two cycles over the series."""
    multiple = round(frequency / fundamental)
    is_near = abs(frequency - multiple * fundamental) * n_steps < 2
    return fundamental < frequency and multiple <= _HIGHEST_HARMONIC and is_near


def peak_frequencies(y: IntArray, n_states: int, fewest_cycles: float = FEWEST_CYCLES) -> list[float]:
    """Return the frequencies, in cycles per step, of the clear and steady cycles in one sequence of codes."""
    series = _residual_series(y, n_states)
    # The largest of m exponential variables of mean 1 exceeds log(m / p) with probability at most p.
    bar = _MARGIN * np.log(series.size / _FALSE_PEAKS)
    variances = (series**2).sum(axis=1) + 1e-12
    cycles, _, heights = Periodogram.of(series.astype(np.float32), variances, padding=2, bar=bar)
    heights[:, cycles < fewest_cycles] = 0
    found: list[float] = []
    while len(found) < _MOST_PEAKS and heights.max() > bar:
        which, place = np.unravel_index(heights.argmax(), heights.shape)
        frequency = _refined_frequency(series[which], cycles[place])
        if _keeps_phase(series[which], frequency):
            found.append(frequency)
        # Clear the peak and its harmonics, each with the four cycles on either side into which it leaks.
        multiples = cycles / (len(y) * frequency)
        heights[:, (np.abs(multiples - multiples.round()) * frequency * len(y) < 4) & (multiples > 0.5)] = 0
    return [one for one in found if not any(_is_harmonic(one, other, len(y)) for other in found)]


def seasons_of(data: Coded) -> list[Season]:
    """Return the calendar's seasons, untested, or if there are none the clear peaks of the longest sequence."""
    if found := calendar_seasons(data):
        return found
    longest = int(np.diff(data.offsets).argmax())
    y = data.y[data.offsets[longest] : data.offsets[longest + 1]][:_LONGEST_SEARCH].astype(np.int64)
    if len(y) < 4 * _NEIGHBOURS:  # the spectrum would be less than two backgrounds wide
        return []
    return [of_steps(1 / frequency, time_step(data)) for frequency in peak_frequencies(y, data.n_states[0])]


def harmonics(times: FloatArray, period: float, first: int, last: int) -> FloatArray:
    """Return (rows, 2 x harmonics): the cosines and then the sines of harmonics `first` to `last` of a period.

    Harmonic j is scaled by `first` / j, so that one prior on all their coefficients favours smooth cycles.
    """
    orders = np.arange(first, last + 1)
    angles = (times / period % 1)[:, None] * (2 * np.pi * orders)
    return np.hstack([np.cos(angles), np.sin(angles)]) / np.tile(orders / first, 2)
