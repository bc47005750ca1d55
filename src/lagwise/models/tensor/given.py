"""A tensor model with given parameters, for `TensorMarkovChain.from_parameters`.

It is held as a posterior that is certain of them: one hard draw, in which every state is a class of its own and the
counts are so large that the prior has no say. So it predicts and saves as a fitted model does.

A predictor is a lag or a covariate, and its values, or levels, are grouped into k classes. k is its size, and with
k = 1 it is not included. A cell is one class of each predictor, and its kernel is its distribution of the next
state. The model (4) is p(y | levels) = the sum over cells of kernel(y) times the product of each level's membership
of the cell's class.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.data.coding.labels import Label
from lagwise.data.limits import MAX_DEPTH, check_memory
from lagwise.data.tables.columns import is_collection
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.arguments import check_integer
from lagwise.models.base.given_probabilities import given_probabilities
from lagwise.models.tensor.fitted import TensorPosterior
from lagwise.models.tensor.hard.draws import HardDraws
from lagwise.models.tensor.predictors import Predictors
from lagwise.models.tensor.sampling.trace import Schedule, Trace

_CERTAIN = 1e30  # the count of each cell, beside which the prior is lost in rounding
_MOST_LAGS = 30  # the tensor has an axis for each, and NumPy broadcasts over at most 32


def _checked_lags(lags: Any, n_states: int) -> list[int]:
    if not is_collection(lags):
        raise LagwiseError(
            f"lags must be a list, with one lag for each leading axis of core; got {brief(lags)}."
        )
    checked = [check_integer("Each of lags", lag, 1, MAX_DEPTH) for lag in lags]
    if len(set(checked)) < len(checked) or len(checked) > _MOST_LAGS:
        raise LagwiseError(f"lags must be distinct, and at most {_MOST_LAGS}; got {brief(checked)}.")
    n_bytes = 40.0 * (n_states + len(checked)) * n_states ** len(checked)
    check_memory(n_bytes, "The transition tensor", "Use fewer lags.")
    return checked


def _transition_tensor(
    states: Sequence[Label], n_lags: int, core: Any, memberships: Any
) -> tuple[FloatArray, int]:
    """Multiply out (4), to get an axis of states for each lag and for the next state. Also count the parameters."""
    n_states = len(states)
    if memberships is None:
        tensor = given_probabilities("core", core, states, states, [(n_states,) * (n_lags + 1)])
        return tensor, tensor.size // n_states * (n_states - 1)
    if not is_collection(memberships) or len(memberships) != n_lags:
        raise LagwiseError(f"memberships must have one matrix for each of the {n_lags} lags.")
    matrices = [given_probabilities("memberships", one, None, states) for one in memberships]
    if any(one.ndim != 2 or len(one) != n_states for one in matrices):
        shapes = listing(one.shape for one in matrices)
        raise LagwiseError(f"Each of memberships must have the shape ({n_states}, classes); got {shapes}.")
    tensor = given_probabilities(
        "core", core, states, None, [(*(one.shape[1] for one in matrices), n_states)]
    )
    n_params = tensor.size // n_states * (n_states - 1) + sum(one.size - n_states for one in matrices)
    for axis, matrix in enumerate(matrices):
        tensor = np.moveaxis(np.tensordot(matrix, tensor, (1, axis)), 0, axis)
    return tensor, n_params


def given_posterior(
    states: Sequence[Label], lags: Any, core: Any, memberships: Any
) -> tuple[TensorPosterior, int]:
    """The posterior that is certain of the user's parameters, and their number."""
    n_states = len(states)
    lags = _checked_lags(lags, n_states)
    tensor, n_params = _transition_tensor(states, len(lags), core, memberships)
    counts = _CERTAIN * tensor.transpose(*np.argsort(lags), len(lags)).reshape(-1, n_states)
    used, max_lag = np.array(sorted(lags), dtype=np.int64) - 1, max(lags, default=1)
    levels = np.arange(n_states + 1, dtype=np.uint8)
    digits = np.indices((n_states,) * len(lags), dtype=np.uint8).reshape(len(lags), len(counts)).T + 1
    draws = HardDraws(
        used=used,
        shares=np.ones(1),
        labels=np.tile(levels, (1, len(lags), 1)),
        starts=np.array([0, len(counts)]),
        digits=digits.astype(np.uint8, order="C"),
        counts=np.ascontiguousarray(counts),
        alpha=1 / n_states,
    )
    classes = np.ones((1, 1, max_lag), dtype=np.uint8)
    classes[:, :, used] = n_states
    trace = Trace(
        classes=classes,
        log_likelihood=np.zeros((1, 1), np.float32),
        offset=0.0,
        kernels=np.array([[len(counts)]]),
        max_lag=max_lag,
        schedule=Schedule(iterations=0, burn_in=0, thin=1),
    )
    predictors = Predictors(max_lag, state_levels=levels[1:].copy(), codings=(), cuts=())
    return TensorPosterior(predictors, np.zeros(max_lag), trace, draws), n_params
