"""The fitted state of a full chain: estimated, given or read from a file."""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_LAG
from lagwise.errors import LagwiseError
from lagwise.models.base.fields import Fields
from lagwise.models.shared.chains.counts import KINDS, CountTree, Windows, count_windows, grow, pasts_of
from lagwise.models.shared.chains.orders import MAX_ORDER, OrderScores, score_orders
from lagwise.models.shared.chains.smoothing import SmoothedTree, tune


class Chain(NamedTuple):
    lags: list[int]
    windows: Windows
    smoothed: SmoothedTree

    @property
    def tree(self) -> CountTree:
        return self.smoothed.tree

    def locate(self, data: Coded, rows: IntArray) -> IntArray:
        return self.smoothed.locate(pasts_of(data, rows, self.lags))


def fit_chain(data: Coded, lags: list[int], initial: str) -> tuple[Chain, OrderScores]:
    """The chain, and the scores of the chains on its nearest 0, 1, 2 ... lags."""
    windows = count_windows(data, data.fitting_rows(max(lags, default=0), initial).mask, lags)
    tree = grow(windows, data.n_states[0])
    pairs, left_out = tune(tree)
    return Chain(lags, windows, SmoothedTree(tree, pairs)), score_orders(tree, left_out)


def chain_fields(chain: Chain) -> dict[str, Any]:
    lags = np.array(chain.lags, dtype=np.int64)
    return {"lags": lags, **chain.windows._asdict(), "smoothing": chain.smoothed.pairs}


def read_chain(fields: Fields, n_states: int) -> Chain:
    lags = fields.array("lags", np.int64, (None,), 1, MAX_LAG)
    fields.require(
        len(lags) <= MAX_ORDER and (np.diff(lags) > 0).all(), "has too many lags, or unsorted ones"
    )
    weights = fields.array("weights", np.float64, (None,), 5e-324, 1e200)
    fields.require(len(weights), "has no counts")
    windows = Windows(
        fields.array("pasts", np.int32, (len(weights), len(lags)), HOLE, n_states),
        fields.array("states", np.int32, (len(weights),), 0, n_states - 1),
        weights,
    )
    pairs = fields.array("smoothing", np.float64, (len(lags) + 1, len(KINDS), 2), 0)
    fields.require((pairs[..., 1] <= 1).all(), "has a discount above 1")
    return Chain(lags.tolist(), windows, SmoothedTree(grow(windows, n_states), pairs))


def read_scores(fields: Fields) -> OrderScores:
    loglik = fields.array("loglik", np.float64, (None,), -1e250, 1e250)
    fields.require(len(loglik), "has no order")
    return OrderScores(
        loglik,
        fields.array("n_params", np.float64, loglik.shape, 0, 1e300),
        fields.array("left_out", np.float64, loglik.shape, -1e250, 1e250),
        fields.array("df", np.float64, loglik.shape, 0),
        fields.number("n_obs", 1e-50),
    )


def declare_states(states: Any, count: int) -> Schema:
    schema = Schema.declare(list(range(count)) if states is None else states)
    if schema.n_states != (count,):
        raise LagwiseError(f"The laws have {count:,} columns, so states must list {count:,} labels.")
    return schema
