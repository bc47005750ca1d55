"""A tensor model with given parameters, for `TensorMarkovChain.from_parameters`.

It is held as a posterior that is certain of them: one hard draw, in which every state is a class of its own and the
counts are so large that the prior has no say. So it predicts and saves as a fitted model does.

The user gives a `core`, with an axis for each of `lags` and a last axis for the probabilities of the next state y.
Without `memberships`, the states w_i at those lags index it. With them, classes h_i index it, and `memberships[i][w,
h]` is the probability that state w at the ith lag is in class h. Then

    p(y | w) = sum over h of core[h_1, ..., h_q, y] * product over i of memberships[i][w_i, h_i].

`given_probabilities` checks a table of the user's, orders any labels as
the states are, and rescales each distribution to sum to 1.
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
    """The user's lags as distinct integers, provided that a table over all their states would fit in memory."""
    if not is_collection(lags):
        raise LagwiseError(
            f"lags must be a list, with one lag for each leading axis of core; got {brief(lags)}."
        )
    checked = [check_integer("Each of lags", lag, 1, MAX_DEPTH) for lag in lags]
    if len(set(checked)) < len(checked) or len(checked) > _MOST_LAGS:
        raise LagwiseError(f"lags must be distinct, and at most {_MOST_LAGS}; got {brief(checked)}.")
    # Each possible past has a probability for each state and a class for each lag. 40 bytes, or five floats, for each
    # allows for working copies.
    n_bytes = 40.0 * (n_states + len(checked)) * n_states ** len(checked)
    check_memory(n_bytes, "The transition tensor", "Use fewer lags.")
    return checked


def _transition_tensor(
    states: Sequence[Label], n_lags: int, core: Any, memberships: Any
) -> tuple[FloatArray, int]:
    """p(y | w), with an axis of states for each lag and for the next state, and the number of free parameters.

    Each distribution has one free parameter fewer than it has entries.
    """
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
        # Sum over this lag's classes. That leaves an axis of its states in front, which is moved back into place.
        tensor = np.moveaxis(np.tensordot(matrix, tensor, (1, axis)), 0, axis)
    return tensor, n_params


def given_posterior(
    states: Sequence[Label], lags: Any, core: Any, memberships: Any
) -> tuple[TensorPosterior, int]:
    """The posterior that is certain of the user's parameters, and their number."""
    n_states = len(states)
    lags = _checked_lags(lags, n_states)
    tensor, n_params = _transition_tensor(states, len(lags), core, memberships)
    # (cells, states), where a cell is one possible past. The nearest lag varies most slowly.
    nearest_first = tensor.transpose(*np.argsort(lags), len(lags))
    counts = _CERTAIN * nearest_first.reshape(-1, n_states)
    used = np.array(sorted(lags), dtype=np.int64) - 1  # lag 1 is predictor 0
    max_lag = max(lags, default=1)
    # State s is level s + 1, and level 0 is a missing value. Each level is the class of the same number.
    levels = np.arange(n_states + 1, dtype=np.uint8)
    # (cells, lags): the classes that make up each cell.
    digits = np.indices((n_states,) * len(lags), dtype=np.uint8).reshape(len(lags), len(counts)).T + 1
    draws = HardDraws(
        used=used,
        shares=np.ones(1),  # the one draw has all the probability
        labels=np.tile(levels, (1, len(lags), 1)),  # (draws, lags, levels): each level's class
        starts=np.array([0, len(counts)]),  # all cells belong to that draw
        digits=digits.astype(np.uint8, order="C"),
        counts=np.ascontiguousarray(counts),
        alpha=1 / n_states,
    )
    # The trace has one chain of one draw, with each lag's number of classes. A lag with one class does not matter.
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
