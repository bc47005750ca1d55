"""Forecast the one row after a single history, as a live system asks for it, at the cost of one prediction.

A row with no state is appended to the history, with its covariates and time, and is predicted as any other. The
general method (`walk.py`) first looks for pasts that can be merged, which pays only over many steps or sequences.
The `Origin` holds the model, what is known of the coming rows (`future`), and the usual step of time (`cadence`).

A **history** is a sequence that the user wants continued. As `Coded`, it has (series, rows) `codes`, (covariates,
rows) `values`, and one of `codings` for each covariate, whose `role` is "lagged", "known" or "static".
"""

from dataclasses import replace

import numpy as np

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.models.base.paths.times import PathTimes
from lagwise.models.base.paths.walk import Origin

_ONLY = np.zeros(1, dtype=np.int64)  # the number of the one sequence, as an array


def next_row_probabilities(origin: Origin, history: Coded) -> FloatArray:
    """Return the (states,) probabilities of the row after `history`, the origin's one sequence."""
    n_rows = history.n_rows
    # `future.of` gives (sequences, steps, covariates), with NaN where the user gave no value.
    coming = origin.future.of(_ONLY)[0, 0]
    values = np.column_stack([history.values, coming])
    for place, coding in enumerate(history.codings):
        if coding.role == "static":  # a value given for the future replaces the history's; `fmax` skips NaN
            values[place] = np.fmax.reduce(values[place]) if np.isnan(coming[place]) else coming[place]
    # The times of the history's rows, continued by any that the user gave or else by the cadence. It is None if the
    # model reads no times.
    times = PathTimes.of(origin.model, history, n_rows, origin.future.times_of(_ONLY), origin.cadence)
    extended = replace(
        history,
        codes=np.column_stack([history.codes, np.full(len(history.codes), HOLE, dtype=np.int32)]),
        offsets=np.array([0, n_rows + 1]),
        values=values,
        weights=None,
        repeats=None,
        clock=None if times is None else times.clock(_ONLY, np.arange(n_rows + 1)),
    )
    # `path_probabilities` predicts the listed rows, here only the new one, and gives (rows, states).
    return origin.model.path_probabilities(extended, np.array([n_rows]))[0]
