"""Data with hidden states, drawn by plain loops that owe nothing to lagwise."""

import numpy as np
from scipy.special import expit

SLOPES = (0.8, -0.5)
"""Of `with_covariate`: on the log odds of leaving each hidden state."""

_EMISSIONS = np.array([[0.75, 0.2, 0.05], [0.05, 0.2, 0.75]])


def _changed(states, chance, n_states, rng):
    """Each state, or with this chance one of the others."""
    return (states + (rng.random(len(states)) < chance) * rng.integers(1, n_states, len(states))) % n_states


def sticky(n, staying, n_states, rng):
    """A chain that stays with this probability, which may differ by row, and else moves to any other state."""
    return _changed(np.zeros(n, dtype=np.int64), 1 - staying, n_states, rng).cumsum() % n_states


def misread(n, error_rate, rng):
    """The recorded and the true labels of a chain of three states that stays with probability 0.9."""
    true = sticky(n, 0.9, 3, rng)
    return _changed(true, error_rate, 3, rng), true


def switching(n, rng):
    """Three labels that repeat with probability 0.9 in regime 0 and 0.3 in regime 1, and the regimes."""
    regimes = sticky(n, 0.98, 2, rng)
    return sticky(n, np.where(regimes, 0.3, 0.9), 3, rng), regimes


def with_covariate(n_sequences, length, rng, persistence=0.0):
    """(sequences, steps) labels from two hidden states, and the covariate that acts on the move into each row.

    `persistence` is the covariate's autocorrelation.
    """
    x, hidden = rng.normal(size=(n_sequences, length)), np.empty((n_sequences, length), dtype=np.int64)
    hidden[:, 0] = rng.integers(2, size=n_sequences)
    for t in range(1, length):
        x[:, t] = persistence * x[:, t - 1] + np.sqrt(1 - persistence**2) * x[:, t]
        leaving = expit(-2 + np.take(SLOPES, hidden[:, t - 1]) * x[:, t])
        hidden[:, t] = hidden[:, t - 1] ^ (rng.random(n_sequences) < leaving)
    return (_EMISSIONS.cumsum(axis=1)[hidden] < rng.random((*x.shape, 1))).sum(axis=2), x
