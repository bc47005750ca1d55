"""The observed and the expected share of a panel in each state over time, by which a fit can be judged by eye.

Time counts from each sequence's first row. The observed shares are the estimate of Aalen and Johansen, "An Empirical
Transition Matrix for Non-Homogeneous Markov Chains Based on Censored Observations", which allows for sequences that
leave the study. A change between two visits is put midway between them. The expected shares start from the same first
states, and follow each sequence's covariates.
"""

import itertools
from typing import Annotated, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray, spread_rows
from lagwise.data.coding.coded import Coded
from lagwise.models.continuous_time.intervals import features_in_force, times_of
from lagwise.models.continuous_time.process import Process
from lagwise.numerics.dependence import FEWEST_PANEL_SEQUENCES
from lagwise.saved import Array

_N_STEPS = 30  # enough for a smooth curve
_MOST_SEQUENCES = 2_000  # a share is then within about 0.01 of the whole panel's
_LEAST_FOLLOWED = 0.1  # the curves stop when fewer than this share of the sequences are still followed


class SharesOverTime(NamedTuple):
    times: Annotated[FloatArray, Array(np.float64, "times", low=0)]
    observed: Annotated[FloatArray, Array(np.float64, "times", "states", low=0, high=1.001)]
    expected: Annotated[FloatArray, Array(np.float64, "times", "states", low=0, high=1.001)]


def _latest_rows(sequences: IntArray, times: FloatArray, grid: FloatArray) -> IntArray:
    """Return (grid, sequences): the last row of each sequence whose time has come at each point of the grid.

    The rows are sorted by sequence and time, and each sequence starts at time 0.
    """
    counts = np.zeros((len(grid) + 1, sequences[-1] + 1), dtype=np.int64)
    np.add.at(counts, (np.searchsorted(grid, times), sequences), 1)
    return np.flatnonzero(np.diff(sequences, prepend=-1)) + counts[:-1].cumsum(axis=0) - 1


def _aalen_johansen(states: IntArray, weights: FloatArray, n_states: int) -> FloatArray:
    """Multiply up the transition tables between the rows of (grid, sequences) `states`, with HOLE after follow-up."""
    shares = [np.bincount(states[0], weights, n_states) / weights.sum()]
    for before, after in itertools.pairwise(states):
        followed = after != HOLE
        counts = np.bincount((before * n_states + after)[followed], weights[followed], n_states**2)
        table = counts.reshape(n_states, n_states)
        table = table + np.diag(table.sum(axis=1) == 0)  # a state that nobody is in stays as it is
        shares.append(shares[-1] @ (table / table.sum(axis=1, keepdims=True)))
    return np.array(shares)


def shares_over_time(process: Process, data: Coded) -> SharesOverTime | None:
    """Compare a process with the data that it was fitted to. None if they are not a panel."""
    structure, n_sequences = process.structure, len(data.offsets) - 1
    chosen = np.zeros(n_sequences, dtype=bool)
    chosen[spread_rows(n_sequences, _MOST_SEQUENCES)] = True
    if data.weights is not None:
        chosen &= data.weights > 0
    rows = np.flatnonzero(np.repeat(chosen, np.diff(data.offsets)) & (data.y != HOLE))
    numbers, firsts, sequences = np.unique(data.sequence_of(rows), return_index=True, return_inverse=True)
    if len(numbers) < FEWEST_PANEL_SEQUENCES:
        return None
    weights = np.ones(len(numbers)) if data.weights is None else data.weights[numbers]
    labels, starts = data.y[rows].astype(np.int64), times_of(data)[rows[firsts]]
    times, lasts = times_of(data)[rows] - starts[sequences], np.append(firsts[1:], len(rows)) - 1
    grid = np.linspace(0, np.quantile(times[lasts], 1 - _LEAST_FOLLOWED), _N_STEPS + 1)
    if not grid[-1] > 0:
        return None

    changes = np.where(structure.is_exact[labels], times, (times + np.roll(times, 1)) / 2)
    changes[firsts] = 0
    followed_until = np.where(np.isin(labels[lasts], structure.absorbing), np.inf, times[lasts])
    states = np.where(grid[:, None] <= followed_until, labels[_latest_rows(sequences, changes, grid)], HOLE)

    # The features in force after a row are those of the interval before the next.
    features = np.nan_to_num(features_in_force(data, np.arange(data.n_rows)))
    next_rows = np.minimum(_latest_rows(sequences, times, grid) + 1, lasts)
    probabilities = np.eye(structure.n_states)[states[0]]
    if len(structure.first_states):
        probabilities = process.record_likelihoods[states[0]] * process.first_probabilities
        probabilities /= probabilities.sum(axis=1, keepdims=True)
    observed = _aalen_johansen(states, weights, structure.n_states)
    expected, lengths = [observed[0]], np.full(len(starts), grid[1])
    for time, following in zip(grid[:-1], next_rows, strict=False):
        probabilities = process.advance(probabilities, features[:, rows[following]], starts + time, lengths)
        expected.append(weights @ probabilities @ process.label_probabilities / weights.sum())
    return SharesOverTime(grid, observed, np.array(expected))
