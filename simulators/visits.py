"""Continuous-time chains seen at visits, drawn and scored with SciPy's matrix exponential alone."""

import numpy as np
import pandas as pd
from scipy.linalg import expm

import lagwise as lw

ILLNESS = np.array([[0, 0.3, 0.05], [0.2, 0, 0.25], [0, 0, 0]])
"""The rates among well, ill and dead."""

LOG_RATIOS = {
    "x": np.array([[0, 0.4, 0.2], [-0.3, 0, 0.0], [0, 0, 0]]),
    "treated": np.array([[0, -0.5, 0.0], [0.4, 0, -0.3], [0, 0, 0]]),
}


def generators(rates):
    """Fill in the diagonals of (..., states, states) rates."""
    return rates - np.eye(rates.shape[-1]) * rates.sum(axis=-1, keepdims=True)


def visits(rates, waits, rng, wait_factors=None):
    """A table of visits, from each person's (people, states, states) rates and (people, visits - 1) waits.

    `wait_factors` multiply each wait by the state last seen. A person is not seen again once absorbed.
    """
    n_people, n_states = rates.shape[:2]
    can_leave, people = rates[0].any(axis=1), np.arange(n_people)
    states, times = rng.choice(np.flatnonzero(can_leave), n_people), np.zeros(n_people)
    seen = [pd.DataFrame({"id": people, "time": times, "state": states})]
    for wait in waits.T:
        people, states, times = (one[can_leave[states]] for one in (people, states, times))
        if not len(people):
            break
        wait = wait[people] * (1 if wait_factors is None else np.array(wait_factors)[states])
        chances = expm(generators(rates[people]) * wait[:, None, None])[np.arange(len(people)), states].clip(
            0
        )
        states = np.minimum((chances.cumsum(axis=1) < rng.random((len(people), 1))).sum(axis=1), n_states - 1)
        times = times + wait
        seen.append(pd.DataFrame({"id": people, "time": times, "state": states}))
    return pd.concat(seen).sort_values(["id", "time"], ignore_index=True)


def loglik(rates, frame):
    """The log-likelihood of a table of visits at each person's rates, given the first states."""
    later = frame["id"].duplicated().to_numpy()
    people, waits = frame["id"].to_numpy()[later], frame["time"].diff().to_numpy()[later]
    states = frame["state"].to_numpy()
    matrices = expm(generators(rates[people]) * waits[:, None, None])
    return np.log(matrices[np.arange(len(people)), np.roll(states, 1)[later], states[later]]).sum()


def clinic(n_people, seed, n_visits=8, wait_factors=None):
    """Well, ill and dead, about once a year, with the covariates `x` and `treated` acting by LOG_RATIOS."""
    rng = np.random.default_rng(seed)
    covariates = {"x": rng.normal(size=n_people), "treated": rng.integers(2, size=n_people)}
    rates = ILLNESS * np.exp(
        sum(values[:, None, None] * LOG_RATIOS[name] for name, values in covariates.items())
    )
    frame = visits(rates, rng.uniform(0.3, 1.7, (n_people, n_visits - 1)), rng, wait_factors)
    return frame.assign(**{name: values[frame["id"]] for name, values in covariates.items()})


def as_visits(frame, **roles):
    return lw.Sequences.from_frame(frame, "state", id="id", time="time", gaps="visits", **roles)


def moves_of(rates):
    return [tuple(move) for move in np.argwhere(rates > 0).tolist()]


def hard_design(seed):
    """Each person's rates and a table of visits: 2 to 8 states, 30 to 5,000 people, and rates from 1e-4 to 1e3.

    The rates are all equal, or spread over one or three powers of ten, or over the whole range. A third of the
    designs have a rare move, half an absorbing state, and a third a covariate on a scale of its own.
    """
    rng = np.random.default_rng(seed)
    n_states, n_people = rng.integers(2, 9), int(np.exp(rng.uniform(np.log(30), np.log(5000))))
    allowed = np.eye(n_states, k=1, dtype=bool) | (rng.random((n_states, n_states)) < 1.5 / n_states)
    np.fill_diagonal(allowed, False)
    if rng.random() < 0.5:
        allowed[-1] = False
    spread = rng.choice([0, 1, 3, 7])
    rates = allowed * 10 ** (rng.uniform(-4, 3 - spread) + rng.uniform(0, spread, allowed.shape))
    usual_wait = np.exp(rng.uniform(np.log(0.1), np.log(3))) / np.exp(np.log(rates[allowed]).mean())
    if rng.random() < 1 / 3:
        rare = tuple(rng.permutation(np.argwhere(allowed))[0])
        rates[rare] = max(rates[rare] / 100, 1e-4)
    x = rng.normal(size=n_people) * (rng.random() < 1 / 3)
    rates = rates * np.exp(x[:, None, None] * rng.normal(0, 0.4, allowed.shape))
    frame = visits(rates, usual_wait * rng.gamma(2, 0.5, (n_people, rng.integers(2, 9))), rng)
    return rates, frame.assign(x=(5 + x[frame["id"]]) * 10.0 ** rng.integers(-3, 6))


def _path(rng, until, relapse, shape):
    """The times and states of one person's changes among well, ill and dead, from well at time 0."""
    times, states = [0.0], [0]
    while states[-1] != 2 and times[-1] < until:
        rates = ILLNESS[states[-1]] * [1, relapse if 1 in states else 1, 1]
        times.append(times[-1] + rng.weibull(shape) / rates.sum())
        states.append(int(np.searchsorted(rates.cumsum(), rng.random() * rates.sum(), side="right")))
    return np.array(times), np.array(states)


def histories(n_people, seed, *, logged=False, relapse=1, shape=1):
    """Eight visits about a year apart, with the exact time of death. If `logged`, every change until the last visit.

    The chain is Markov by default. `relapse` multiplies the rate of falling ill again, and `shape` is that of the
    Weibull distribution of every stay.
    """
    rng, rows = np.random.default_rng(seed), []
    for person in range(n_people):
        seen = np.append(0, rng.uniform(0.3, 1.7, 7).cumsum())
        times, states = _path(rng, seen[-1], relapse, shape)
        end = min(seen[-1], times[-1])
        seen = times if logged else seen
        seen = np.append(seen[seen < end], end)
        shown = states[np.searchsorted(times, seen, side="right") - 1]
        rows += [(person, time, state) for time, state in zip(seen, shown, strict=True)]
    return pd.DataFrame(rows, columns=["id", "time", "state"])
