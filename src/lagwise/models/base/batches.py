"""Predict many rows in batches of bounded memory, and read off the states that occurred."""

from collections.abc import Callable, Iterator

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded

Predictor = Callable[[Coded, IntArray], FloatArray]
"""Gives the (rows, states) probabilities of some rows, with several series side by side."""

_CELLS_PER_BATCH = 1 << 22  # probabilities, which take 32 MB
_MOST_ROWS_PER_BATCH = 1 << 16  # with few states, a family's own arrays per row would take more than those


def in_batches(data: Coded, rows: IntArray) -> Iterator[IntArray]:
    """Split `rows` into runs whose probabilities fit in a bounded array."""
    size = max(1, min(_MOST_ROWS_PER_BATCH, _CELLS_PER_BATCH // sum(data.n_states)))
    return (rows[start : start + size] for start in range(0, len(rows), size))


def observed_columns(data: Coded, rows: IntArray) -> IntArray:
    """Return (series, rows): the column of the state that occurred. At a hole it is the series' first."""
    return offsets_of(list(data.n_states))[:-1, None] + np.maximum(data.codes[:, rows], 0)


def at_observed(predict: Predictor, data: Coded, rows: IntArray) -> FloatArray:
    """Return (series, rows): the probability that `predict` gives the state that occurred."""
    parts = [
        predict(data, batch)[np.arange(len(batch)), observed_columns(data, batch)]
        for batch in in_batches(data, rows)
    ]
    return np.concatenate(parts, axis=1)


def joint_logs(probabilities: FloatArray, data: Coded, rows: IntArray) -> FloatArray:
    """Add up over the series the logs of (series, rows) probabilities, skipping holes. NaN where all are holes."""
    observed = data.codes[:, rows] != HOLE
    with np.errstate(divide="ignore"):  # given parameters may rule a state out
        logs = np.log(np.where(observed, probabilities, 1.0))
    return np.where(observed.any(axis=0), logs.sum(axis=0), np.nan)
