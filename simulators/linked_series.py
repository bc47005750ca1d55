"""Two series under the conditions that users bring.

Each condition gives a frame. In it `a` follows its last state; `link` adds log-odds from the last state of `b`,
and `echo` from the state of `a` three steps back. The column `idle` affects nothing.
"""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import lagwise as lw


def _slow(rng, shape):
    """An autoregression of coefficient 0.99, with a deviation of about 2."""
    return lfilter([1.0], [1.0, -0.99], rng.normal(0, 0.3, (*shape[:-1], shape[-1] + 500)))[..., 500:]


def _walk(rng, levels, link=0.0, echo=0.0, copy=0.85, stay=2.2):
    """`levels` is (series, sequences, steps) of log-odds. b shows a's present state with probability `copy`."""
    a, b = rng.integers(2, size=levels.shape)
    draws = rng.random((3, *a.shape))
    thresholds = np.log(draws[0] / (1 - draws[0])) - levels[0]
    copies, own = draws[1] < 2 * copy - 1, draws[2] < expit(levels[1])
    count, length = a.shape
    # By step. One series runs far quicker on plain numbers.
    a, b, thresholds, copies, own = (
        x[0].tolist() if count == 1 else list(x.T) for x in (a, b, thresholds, copies, own)
    )
    for t in range(1, length):
        odds = (
            stay * (2 * a[t - 1] - 1)
            + link * (2 * b[t - 1] - 1)
            + (t >= 3) * echo * (2 * a[t - 3 * (t >= 3)] - 1)
        )
        a[t] = 1 * (thresholds[t] < odds)
        b[t] = copies[t] * a[t] + (1 - copies[t]) * own[t]
    a, b = np.transpose(a), np.transpose(b)
    idle = np.repeat(rng.normal(size=count), length) if count > 1 else _slow(rng, (length,))
    return pd.DataFrame({"a": a.ravel(), "b": b.ravel(), "id": np.repeat(range(count), length), "idle": idle})


def _apart(rng, levels, stay=0.5, link=0.0, echo=0.0):
    """b does not copy a, and a stays less, so half the effects give about the same power."""
    return _walk(rng, levels, link / 2, echo / 2, copy=0.5, stay=stay)


def sequences(frame, state=("a", "b"), **keywords):
    weight = "weight" if "weight" in frame else None
    return lw.Sequences.from_frame(frame, list(state), id="id", weight=weight, **keywords)


def clean(rng, **effects):
    return _walk(rng, np.zeros((2, 1, 2000)), **effects)


def holes(rng, share=0.1, **effects):
    frame = clean(rng, **effects)
    return frame.assign(**{name: frame[name].mask(rng.random(len(frame)) < share) for name in "ab"})


def short_panel(rng, **effects):
    return _walk(rng, np.zeros((2, 500, 5)), **effects)


def sampling_weights(rng, **effects):
    frame = _walk(rng, np.zeros((2, 200, 20)), **effects)
    return frame.assign(weight=rng.lognormal(0, 0.8, 200)[frame["id"]])


def rare_state(rng, **effects):
    """A third state replaces 0.4% of each series, in half of these rows for both at once."""
    frame = clean(rng, **effects)
    both, *own = rng.random((3, len(frame))) < 0.002
    return frame.assign(
        **{name: frame[name].mask(both | one, 2) for name, one in zip("ab", own, strict=True)}
    )


def people_who_differ(rng, **effects):
    """Each person has an intercept of deviation 1 in each series, and the two are independent."""
    return _apart(rng, np.repeat(rng.normal(size=(2, 100, 1)), 30, axis=2), **effects)


def slow_movement(rng, **effects):
    return _apart(rng, _slow(rng, (2, 1, 2000)), stay=0.0, **effects)


def shared_season(rng, **effects):
    return _apart(rng, np.tile(1.2 * np.sin(2 * np.pi * np.arange(2000) / 24), (2, 1, 1)), **effects)


def shared_trend(rng, **effects):
    return _apart(rng, np.tile(np.linspace(-1.5, 1.5, 2000), (2, 1, 1)), **effects)


def shared_person_effect(rng, **effects):
    return _apart(rng, np.tile(rng.normal(size=(1, 100, 1)), (2, 1, 30)), **effects)


CONDITIONS = (clean, holes, short_panel, sampling_weights, rare_state, people_who_differ, slow_movement)
SHARED_CAUSES = (shared_season, shared_trend, shared_person_effect)
