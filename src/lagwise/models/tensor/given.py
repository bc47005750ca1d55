"""A model with given parameters, held as a posterior that is certain of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lagwise.data.coding.labels import Label
from lagwise.data.limits import MAX_DEPTH, check_memory
from lagwise.data.tables.columns import is_collection
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.arguments import check_integer
from lagwise.models.base.given_probabilities import given_probabilities
from lagwise.models.tensor.fitted import Posterior
from lagwise.models.tensor.hard.draws import HardDraws
from lagwise.models.tensor.predictors import Predictors
from lagwise.models.tensor.sampling.trace import Schedule, Trace

_CERTAIN = 1e30  # a count that leaves the prior no say


def given_posterior(states: Sequence[Label], lags: Any, core: Any, memberships: Any) -> tuple[Posterior, int]:
    """Multiplies out (4). Also returns the number of parameters."""
    n_states = len(states)
    if not is_collection(lags):
        raise LagwiseError(
            f"lags must be a list, with one lag for each leading axis of core; got {brief(lags)}."
        )
    lags = [check_integer("Each of lags", lag, 1, MAX_DEPTH) for lag in lags]
    if len(set(lags)) < len(lags) or len(lags) > 30:
        raise LagwiseError(f"lags must be distinct, and at most 30; got {brief(lags)}.")
    check_memory(
        40.0 * (n_states + len(lags)) * n_states ** len(lags), "The transition tensor", "Use fewer lags."
    )
    if memberships is None:
        tensor = given_probabilities("core", core, states, states, [(n_states,) * (len(lags) + 1)])
        n_params = tensor.size // n_states * (n_states - 1)
    else:
        if not is_collection(memberships) or len(memberships) != len(lags):
            raise LagwiseError(f"memberships must have one matrix for each of the {len(lags)} lags.")
        matrices = [given_probabilities("memberships", one, None, states) for one in memberships]
        if any(one.ndim != 2 or len(one) != n_states for one in matrices):
            shapes = listing(one.shape for one in matrices)
            raise LagwiseError(
                f"Each of memberships must have the shape ({n_states}, classes); got {shapes}."
            )
        tensor = given_probabilities(
            "core", core, states, None, [(*(one.shape[1] for one in matrices), n_states)]
        )
        n_params = tensor.size // n_states * (n_states - 1) + sum(one.size - n_states for one in matrices)
        for axis, matrix in enumerate(matrices):
            tensor = np.moveaxis(np.tensordot(matrix, tensor, (1, axis)), 0, axis)
    counts = _CERTAIN * tensor.transpose(*np.argsort(lags), len(lags)).reshape(-1, n_states)
    used, max_lag = np.array(sorted(lags), dtype=np.int64) - 1, max(lags, default=1)
    levels = np.arange(n_states + 1, dtype=np.uint8)
    digits = np.indices((n_states,) * len(lags), dtype=np.uint8).reshape(len(lags), len(counts)).T + 1
    draws = HardDraws(
        used,
        np.ones(1),
        np.tile(levels, (1, len(lags), 1)),
        np.array([0, len(counts)]),
        digits.astype(np.uint8, order="C"),
        np.ascontiguousarray(counts),
        1 / n_states,
    )
    classes = np.ones((1, 1, max_lag), dtype=np.uint8)
    classes[:, :, used] = n_states
    trace = Trace(
        classes, np.zeros((1, 1), np.float32), 0.0, np.array([[len(counts)]]), max_lag, Schedule(0, 0, 1)
    )
    return Posterior(
        Predictors(max_lag, levels[1:].copy(), (), ()), np.zeros(max_lag), trace, draws
    ), n_params
