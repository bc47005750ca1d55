"""Forecast an MTD model any number of steps ahead, exactly, for `MTD.forecast` and `SparseMTD.forecast`.

The model's probabilities are linear in the state at each lag. So the distribution p_t of the state at step t obeys
the same sum as the model, p_t = independent + sum over j of p_(t - lag j) @ terms[j], and no paths are needed.
Here `terms[j]` is the matrix of lag j times its weight. A hole counts as `shares`, the marginal distribution.
"""

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray
from lagwise.models.shared.mixtures.parameters import MTDParameters


def _states_at(history: CodeArray, steps: IntArray) -> CodeArray:
    """Return the states at negative `steps` from the end of the history, or HOLE before its start."""
    return np.append(history, HOLE)[np.maximum(len(history) + steps, -1)].astype(np.int32)


def _fill_from_history(
    parameters: MTDParameters, history: CodeArray, forecast: FloatArray, chosen: BoolArray
) -> None:
    """Set the `chosen` steps of `forecast` to the terms of the lags that reach into the history."""
    known = np.vstack([np.eye(len(parameters.shares)), parameters.shares])  # HOLE reads the last row
    forecast[chosen] = parameters.independent
    for lag, term in zip(parameters.lags, parameters.terms, strict=True):
        steps = np.flatnonzero(chosen[:lag])
        forecast[steps] += (known @ term)[_states_at(history, steps - lag)]


def forecast_probabilities(
    parameters: MTDParameters, history: CodeArray, steps: int, stand_in: MTDParameters | None = None
) -> FloatArray:
    """Return the (steps, states) forecast. A step that lacks one of its lags follows `stand_in`, if given."""
    lags, size, lacks_a_lag = parameters.lags, len(parameters.shares), np.zeros(steps, dtype=bool)
    if stand_in is None:
        stand_in = parameters
    else:
        for lag in lags:
            lacks_a_lag[:lag] |= _states_at(history, np.arange(min(lag, steps)) - lag) == HOLE
    forecast = np.empty((steps, size))
    _fill_from_history(parameters, history, forecast, ~lacks_a_lag)
    _fill_from_history(stand_in, history, forecast, lacks_a_lag)
    if not len(history):
        forecast[0] = parameters.shares
    usual_terms, stand_in_terms = parameters.terms.reshape(-1, size), stand_in.terms.reshape(-1, size)
    n_within = np.searchsorted(lags, np.arange(steps), side="right")  # the lags that fall on forecast steps
    for step in np.flatnonzero(n_within):
        count = n_within[step]
        terms = stand_in_terms if lacks_a_lag[step] else usual_terms
        forecast[step] += forecast[step - lags[:count]].ravel() @ terms[: count * size]
    return forecast
