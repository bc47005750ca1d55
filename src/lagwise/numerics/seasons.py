"""The cycles that a series may follow: those of the calendar, a given period, or a clear spectral peak."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.numerics.score_tests import first_order_probabilities

CALENDAR = {"year": 365.2425, "week": 7.0, "day": 1.0}
_FEWEST_CYCLES = 5  # of a peak; slower movement is drift
_NEIGHBOURS = 41
_FALSE_PEAKS = 0.002
_LONGEST_SEARCH = 1 << 17
_PADDING = 16
_MOST_PEAKS = 2


class Season(NamedTuple):
    name: str
    period: float  # in days for dates, in the units of a numeric time, or else in steps
    n_steps: float  # in one period


def time_step(data: Coded) -> float:
    """The usual distance between rows on the clock. Without one, time is counted in steps."""
    if data.clock is None:
        return 1.0
    distances = np.diff(data.clock.values[:_LONGEST_SEARCH])
    distances = distances[data.steps_before(np.arange(1, len(distances) + 1)) > 0]
    return float(np.median(distances[distances > 0])) if (distances > 0).any() else 1.0


def of_steps(n_steps: float, step: float) -> Season:
    return Season(f"cycle of {n_steps:.4g} steps", n_steps * step, n_steps)


def calendar_seasons(data: Coded) -> list[Season]:
    """Those that the dates span nearly twice, and that last at least two steps."""
    if data.clock is None or not data.clock.is_dates:
        return []
    step, span = time_step(data), np.ptp(data.clock.values)
    return [
        Season(name, days, days / step) for name, days in CALENDAR.items() if 2 * step <= days <= span / 1.7
    ]


def first_order_residuals(y: np.ndarray, n_states: int) -> FloatArray:
    """(states, steps): what a first-order chain leaves unexplained. It is 0 at and after a hole."""
    steps = 1 + np.flatnonzero((y[1:] != HOLE) & (y[:-1] != HOLE))
    residuals = np.zeros((n_states, len(y)))
    if len(steps):
        laws = first_order_probabilities(y[steps - 1], y[steps], np.ones(len(steps)), n_states)
        residuals[:, steps] = (y[steps] == np.arange(n_states)[:, None]) - laws.T
    return residuals


def _keeps_phase(series: FloatArray, frequency: float) -> bool:
    """A cycle that slips, as the reading frame of a genome does, would mislead predictions."""
    waves = series * np.exp(2j * np.pi * frequency * np.arange(len(series)))
    parts = np.array([part.sum() for part in np.array_split(waves, 6)])
    shares = (parts / parts.mean()).real
    error = np.sqrt((series @ series) / (2 * len(parts))) / abs(parts.mean())
    return bool(shares.min() > min(0.3, 1 - 3.5 * error))


def _heights(series: FloatArray, grid: FloatArray) -> list[float]:
    """The amplitude at each of the evenly spaced frequencies. Each wave is the one before, turned a little."""
    angles = 2j * np.pi * np.arange(len(series))
    waves, turn, heights = series * np.exp(angles * grid[0]), np.exp(angles * (grid[1] - grid[0])), []
    for _ in grid:
        heights.append(abs(waves.sum()))
        waves *= turn
    return heights


def _peak_frequencies(y: np.ndarray, n_states: int) -> list[float]:
    """Long memory and drift raise whole bands of the spectrum. A season stands far above its neighbours."""
    residuals = first_order_residuals(y, n_states)
    stays = residuals[np.maximum(np.roll(y, 1), 0), np.arange(len(y))]
    common = np.count_nonzero(residuals > 0, axis=1) >= 20  # a handful of spikes makes peaks of its own
    series = np.vstack([residuals[common], stays])
    power = np.abs(fft.rfft(series.astype(np.float32), 2 * len(y))) ** 2
    level, bar = power.mean(axis=1, keepdims=True) + 1e-12, 1.25 * np.log(power.size / _FALSE_PEAKS)
    tall = (power[:, 2 * _FEWEST_CYCLES :] > bar * level).any(axis=1)  # no other line can hold a peak
    if not tall.any():
        return []
    series, power = series[tall], power[tall]
    medians = [ndimage.median_filter(line[::2], _NEIGHBOURS, mode="reflect") for line in power]
    floor = np.maximum(np.array(medians) / np.log(2), level[tall])
    ratios = power / np.repeat(floor, 2, axis=1)[:, : power.shape[1]]
    ratios[:, : 2 * _FEWEST_CYCLES] = 0
    found: list[float] = []
    while len(found) < _MOST_PEAKS and ratios.max() > bar:
        line, place = np.unravel_index(ratios.argmax(), ratios.shape)
        grid = (place + np.linspace(-1, 1, 2 * _PADDING + 1)) / (2 * len(y))
        heights = _heights(series[line], grid)
        frequency = min(float(grid[np.argmax(heights)]), 0.5)
        for period in (CALENDAR["year"], round(1 / frequency)):  # real cycles are mostly whole
            if abs(frequency - 1 / period) * len(y) < (1 if period <= 24 else 0.2):
                frequency = 1 / period
                break
        found += [frequency] * _keeps_phase(series[line], frequency)
        harmonics = np.arange(ratios.shape[1]) / (2 * len(y) * frequency)
        ratios[:, (np.abs(harmonics - harmonics.round()) * frequency * len(y) < 4) & (harmonics > 0.5)] = 0
    # The tallest peak may be a harmonic of the next.
    return [
        one
        for one in found
        if not any(
            other < one and abs(one - round(one / other) * other) * len(y) < 2 and one / other < 4.5
            for other in found
        )
    ]


def seasons_of(data: Coded) -> list[Season]:
    """The calendar's, or else the clear peaks in the longest sequence."""
    if found := calendar_seasons(data):
        return found
    longest = int(np.diff(data.offsets).argmax())
    y = data.y[data.offsets[longest] : data.offsets[longest + 1]][:_LONGEST_SEARCH].astype(np.int64)
    if len(y) < 4 * _NEIGHBOURS:
        return []
    return [of_steps(1 / frequency, time_step(data)) for frequency in _peak_frequencies(y, data.n_states[0])]


def harmonics(times: FloatArray, period: float, first: int, last: int) -> FloatArray:
    """(rows, 2 x harmonics). Higher harmonics are smaller, so that one prior favours smooth cycles."""
    orders = np.arange(first, last + 1)
    angles = (times / period % 1)[:, None] * (2 * np.pi * orders)
    return np.hstack([np.cos(angles), np.sin(angles)]) / np.tile(orders / first, 2)
