"""One simple process under the conditions of real data: holes, panels, people who differ, weights, a rare state.

The state is "a" or "b". The log-odds of "b" are -1 after "a" and 1 after "b", plus whatever is planted.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import lagwise as lw

_BURN_IN = 20


@dataclass(frozen=True)
class Condition:
    sequences: int = 1
    steps: int = 1200
    holes: float = 0.0  # the share of states that are missing at random
    spread: float = 0.0  # the deviation of a normal intercept per sequence
    weight_spread: float = 0.0  # that of the logarithm of a sampling weight
    rare: float = 0.0  # the probability of a third state, "c", after any past
    stickiness: float = 1.0  # it multiplies the last state's log-odds


CONDITIONS = {
    "clean": Condition(),
    "10% holes": Condition(holes=0.1),
    "short panels": Condition(sequences=240, steps=5),
    "people who differ": Condition(sequences=60, steps=20, spread=1.0),
    "sampling weights": Condition(sequences=100, steps=12, weight_spread=0.7),
    "a rare state": Condition(rare=0.004),
    "sticky, with holes": Condition(holes=0.25, stickiness=2.5),
}


def _states(condition, pushes, memory, second_lag, rng):
    """(steps, sequences) of codes. `pushes` add to the log-odds, and "c" counts as halfway between the others."""
    pushes = pushes + condition.spread * rng.normal(size=condition.sequences)
    noise, rare = rng.logistic(size=pushes.shape), rng.random(pushes.shape) < condition.rare
    paths, memory = [], memory * condition.stickiness
    for own, skips in zip((pushes + noise).T.tolist(), rare.T.tolist(), strict=True):
        signs = [0, 0]
        for push, skip in zip(own, skips, strict=True):
            signs.append(0 if skip else 1 if push + memory * signs[-1] + second_lag * signs[-2] > 0 else -1)
        paths.append(signs[2:])
    return np.array(paths).T


def messy_frame(condition, rng, *, memory=1.0, second_lag=0.0, slope=0.0, link=0.0):
    """A long table. `y` may follow its second lag, the last `x`, and the last state of the series `other`.

    `x` is noise, and `trait` is fixed per sequence and does nothing. `other` has the same condition as `y`, with
    intercepts of its own.
    """
    shape = (_BURN_IN + condition.steps, condition.sequences)
    x, other = rng.normal(size=shape), _states(condition, np.zeros(shape), 1.0, 0.0, rng)
    y = _states(condition, np.roll(slope * x + link * other, 1, axis=0), memory, second_lag, rng)

    def labels(signs):
        named = np.array(["c", "b", "a"], dtype=object)[signs[_BURN_IN:].T.ravel()]
        return np.where(rng.random(len(named)) < condition.holes, None, named)

    weights = rng.lognormal(0, condition.weight_spread, condition.sequences)
    fixed = {"id": np.arange(condition.sequences), "trait": rng.normal(size=condition.sequences)}
    frame = pd.DataFrame({"y": labels(y), "other": labels(other), "x": x[_BURN_IN:].T.ravel()})
    for name, values in (fixed | {"weight": weights / weights.mean()}).items():
        frame[name] = np.repeat(values, condition.steps)
    return frame


def as_sequences(frame, condition, state="y", **roles):
    states = list("abc" if condition.rare else "ab")
    weight = "weight" if condition.weight_spread else None
    return lw.Sequences.from_frame(frame, state, id="id", weight=weight, states=states, **roles)


def true_values(condition, slope=0.0):
    """With only `slope` planted, over all sequences in the long run: the share of "b" after "b", and the mean
    rise in the probability of "b" when `x` is higher by 1.
    """
    nodes, masses = np.polynomial.hermite_e.hermegauss(40)
    masses = masses / masses.sum()

    def chances(last, rise=0.0):
        """By intercept, averaged over x."""
        return (
            expit(condition.spread * nodes[:, None] + last * condition.stickiness + slope * (nodes + rise))
            @ masses
        )

    in_b = chances(-1) / (chances(-1) + 1 - chances(1))
    effect = in_b * (chances(1, 1) - chances(1)) + (1 - in_b) * (chances(-1, 1) - chances(-1))
    staying = np.average(chances(1), weights=masses * in_b)
    return (1 - condition.rare) * staying, (1 - condition.rare) * (masses @ effect)
