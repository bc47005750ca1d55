"""Panels and series with known groups, changes and holes, drawn without lagwise."""

import numpy as np

LAW = np.array([[0.7, 0.2, 0.1], [0.15, 0.55, 0.3], [0.3, 0.2, 0.5]])
OTHER = np.array([[0.3, 0.2, 0.5], [0.5, 0.3, 0.2], [0.1, 0.7, 0.2]])
ENDING = np.array([[0.8, 0.15, 0.05], [0.3, 0.6, 0.1], [0.0, 0.0, 1.0]])
RARE = np.array([[0.7, 0.296, 0.004], [0.396, 0.6, 0.004], [0.5, 0.45, 0.05]])


def walk(laws, length, rng):
    """(sequences, length) from one table per sequence, with an axis per lag, oldest first. State 2 never starts."""
    order = laws.ndim - 2
    states = rng.integers(2, size=(len(laws), order + length))
    bounds, everyone = laws.cumsum(axis=-1)[..., :-1], np.arange(len(laws))
    for step in range(order + 1, order + length):
        here = bounds[(everyone, *states[:, step - order : step].T)]
        states[:, step] = (rng.random(len(laws))[:, None] > here).sum(axis=1)
    return states[:, order:]


def panel(law, n, length, rng, spread=0.0):
    """With `spread`, each person's logits are shifted by normal noise of that deviation."""
    laws = law * np.exp(spread * rng.normal(size=(n, *law.shape)))
    return walk(laws / laws.sum(axis=-1, keepdims=True), length, rng)


def series(laws, length, rng):
    """One segment of `length` rows from each law."""
    return np.concatenate([panel(law, 1, length, rng)[0] for law in laws])


def with_holes(states, share, rng, run=1):
    """As objects, with about `share` of the cells made None in runs of `run`. Both ends stay."""
    starts = rng.random(states.shape) < 1 - (1 - share) ** (1 / run)
    hidden = np.any([np.roll(starts, shift, axis=-1) for shift in range(run)], axis=0)
    hidden[..., [0, -1]] = False
    return np.where(hidden, None, states.astype(object))
