"""Two series under the conditions that users bring. `b` drives `a` only as far as `link` says."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import lagwise as lw


def _walk(rng, link, levels, copy=0.85, stay=2.2):
    """(series, sequences, steps). `levels` shifts each series' log-odds, and b copies a's present state."""
    a, b = states = rng.integers(2, size=levels.shape)
    draws = rng.random((3, *a.shape))
    for t in range(1, a.shape[1]):
        odds = stay * (2 * a[:, t - 1] - 1) + link * (2 * b[:, t - 1] - 1) + levels[0, :, t]
        a[:, t] = draws[0, :, t] < expit(odds)
        b[:, t] = np.where(draws[1, :, t] < 2 * copy - 1, a[:, t], draws[2, :, t] < expit(levels[1, :, t]))
    return states.astype(float)


def _sequences(states, weights=None):
    count, length = states.shape[1:]
    frame = pd.DataFrame(
        {"a": states[0].ravel(), "b": states[1].ravel(), "id": np.repeat(range(count), length)}
    )
    if weights is None:
        return lw.Sequences.from_frame(frame, ["a", "b"], id="id")
    return lw.Sequences.from_frame(
        frame.assign(w=np.repeat(weights, length)), ["a", "b"], id="id", weight="w"
    )


def _apart(rng, link, levels, stay=0.5):
    return _sequences(_walk(rng, link / 2, levels, copy=0.5, stay=stay))


def clean(rng, link=0.0):
    return _sequences(_walk(rng, link, np.zeros((2, 1, 2000))))


def holes(rng, link=0.0):
    states = _walk(rng, link, np.zeros((2, 1, 2000)))
    return _sequences(np.where(rng.random(states.shape) < 0.1, np.nan, states))


def short_panel(rng, link=0.0):
    return _sequences(_walk(rng, link, np.zeros((2, 500, 5))))


def sampling_weights(rng, link=0.0):
    return _sequences(_walk(rng, link, np.zeros((2, 200, 20))), rng.lognormal(0, 0.8, 200))


def rare_state(rng, link=0.0):
    """A third state in 0.4% of the rows of each series, half of them at the same steps."""
    states = _walk(rng, link, np.zeros((2, 1, 2000)))
    states[0, rng.random(states.shape[1:]) < 0.002] = 2
    states[:, rng.random(states.shape[1:]) < 0.002] = 2
    states[1, rng.random(states.shape[1:]) < 0.002] = 2
    return _sequences(states)


def people_who_differ(rng, link=0.0):
    """Each person has an intercept of deviation 1 in each series, and the two are independent."""
    return _apart(rng, link, np.repeat(rng.normal(size=(2, 100, 1)), 30, axis=2))


def slow_movement(rng, link=0.0):
    """Each series follows its own autoregression of coefficient 0.99."""
    levels = lfilter([1.0], [1.0, -0.99], rng.normal(0, 0.3, (2, 1, 2500)))[..., 500:]
    return _apart(rng, link, levels, stay=0.0)


def shared_season(rng, link=0.0, period=24):
    return _apart(rng, link, np.tile(1.2 * np.sin(2 * np.pi * np.arange(2000) / period), (2, 1, 1)))


def shared_trend(rng, link=0.0):
    return _apart(rng, link, np.tile(np.linspace(-1.5, 1.5, 2000), (2, 1, 1)))


def shared_person_effect(rng, link=0.0):
    return _apart(rng, link, np.tile(rng.normal(size=(1, 100, 1)), (2, 1, 30)))


CONDITIONS = (clean, holes, short_panel, people_who_differ, slow_movement, sampling_weights, rare_state)
SHARED_CAUSES = (shared_season, shared_trend, shared_person_effect)
