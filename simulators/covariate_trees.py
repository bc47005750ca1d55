"""Models 1 to 3 of Zambom, Kim and Garcia, and designs in which one covariate matters, or none."""

import numpy as np
from scipy import signal

import lagwise as lw
from lagwise.numerics.logit_ranges.likelihood import RangeDesign

# Contexts are newest first here, as in the paper.
MODELS = {
    1: {
        "00": (0.1, [2]), "010": (0.25, [-1, 1]), "0110": (0.8, [4, 3, 2, 1]), "0111": (2, [1.5, 2]),
        "10": (-0.2, []), "11": (-1, []),
    },
    2: {"000": (0.5, [3, 1, 2]), "001": (0.8, [1]), "01": (1, [-1, -2]), "10": (-0.2, [-1.2]), "11": (0.5, [])},
}  # fmt: skip
MODELS[3] = {context: (intercept, []) for context, (intercept, _) in MODELS[2].items()}


def true_model(number):
    contexts = {tuple(map(int, reversed(context))): value for context, value in MODELS[number].items()}
    return lw.CovariateContextTree.from_parameters(contexts)


def simulate(model, n, generator):
    x = {"x": generator.normal(size=n)}
    return lw.Sequences(model.simulate(n, covariates=x, random_state=generator), x)


def sticky_chain(log_odds, generator, stickiness=1.0):
    """A first-order chain. `log_odds` is (steps, states), or (steps, sequences, states) for a panel."""
    noisy = log_odds + generator.gumbel(size=log_odds.shape)
    bonus, states = stickiness * np.eye(noisy.shape[-1]), np.empty(noisy.shape[:-1], dtype=int)
    states[0] = noisy[0].argmax(axis=-1)
    for step in range(1, len(noisy)):
        states[step] = (noisy[step] + bonus[states[step - 1]]).argmax(axis=-1)
    return states


def pushed(push, generator, n_states=2, lag=1, stickiness=1.0):
    """A sticky chain in which `push`, `lag` steps back, is added to the log-odds of the last state."""
    log_odds = np.zeros((len(push), n_states))
    log_odds[lag:, -1] = push[: len(push) - lag]
    return sticky_chain(log_odds, generator, stickiness)


def noise(n, count, generator):
    return {f"z{index}": generator.normal(size=n) for index in range(count)}


def one_of_ten(generator, n_states=2, n=2000):
    x = generator.normal(size=n)
    y = pushed((0.45 if n_states == 2 else 0.65) * x, generator, n_states)
    return lw.Sequences(y, {"x": x} | noise(n, 9, generator))


def one_level(generator, n=2000):
    x = generator.integers(12, size=n)
    y = pushed(1.5 * (x == 0), generator)
    return lw.Sequences(y, {"x": np.array(list("abcdefghijkl"))[x]} | noise(n, 2, generator))


def u_shape(generator, n=2000):
    x = generator.normal(size=n)
    return lw.Sequences(pushed(0.9 * (x**2 - 1), generator), {"x": x} | noise(n, 2, generator))


def third_lag(generator, n=2000):
    x = generator.normal(size=n)
    return lw.Sequences(pushed(x, generator, 3, lag=3), {"x": x} | noise(n, 2, generator))


def no_memory(generator, n=2000):
    x = generator.normal(size=n)
    return lw.Sequences(pushed(x, generator, stickiness=0), {"x": x} | noise(n, 2, generator))


def only_noise(generator, n_states=2, n=2000, count=15):
    return lw.Sequences(pushed(np.zeros(n), generator, n_states), noise(n, count, generator))


def rare_state(generator, n=2000):
    y = pushed(np.zeros(n), generator)
    y[generator.random(n) < 0.004] = 2
    return lw.Sequences(y, noise(n, 1, generator))


def with_holes(generator, n=2000):
    """Only the last state matters. The covariate echoes it, so it can stand in for a missing one."""
    y = pushed(np.zeros(n), generator, stickiness=2).astype(float)
    echo = y + generator.normal(size=n) / 2
    y[generator.random(n) < 0.1] = np.nan
    return lw.Sequences(y, {"z0": echo})


def slow_drift(generator, n=2000):
    """A hidden driver and an idle covariate both move slowly."""
    hidden, idle = signal.lfilter([0.14], [1, -0.99], generator.normal(size=(2, n)))
    return lw.Sequences(pushed(hidden, generator), {"z0": idle})


def people_who_differ(generator, effect=0.0, n_people=200, length=72):
    """A normal intercept per person, and a static covariate that is idle unless it has an `effect`."""
    static = generator.normal(size=n_people)
    log_odds = np.zeros((length, n_people, 2))
    log_odds[:, :, 1] = generator.normal(size=n_people) + effect * static
    return lw.Sequences(sticky_chain(log_odds, generator).T, static={"x" if effect else "z0": static})


def many_covariates(generator, n=100_000, n_states=6, count=12):
    """Three of the covariates matter, each to other states."""
    x = generator.normal(size=(n, count))
    log_odds = np.roll(x[:, :3], 1, axis=0) @ generator.normal(size=(3, n_states)) / 2
    return lw.Sequences(
        sticky_chain(log_odds, generator), {f"x{index}": x[:, index] for index in range(count)}
    )


def range_design(features, y):
    """The design of `numerics.logit_ranges` for (columns, rows) features, with an intercept and equal weights."""
    return RangeDesign.complete(
        np.vstack([np.ones(len(y)), features]).copy("C"), y.astype(np.int32), np.ones(len(y))
    )
