"""The fitted state of a full chain: estimated, given or read from a file."""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, FittingRows
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_LAG
from lagwise.errors import LagwiseError
from lagwise.models.base.fields import Fields
from lagwise.models.shared.chains.counts import (
    KINDS,
    CountTree,
    Windows,
    count_windows,
    grow,
    pasts_of,
    row_weights,
)
from lagwise.models.shared.chains.design_effects import Spread, count_by_cluster, spread_of_transitions
from lagwise.models.shared.chains.order_tests import OrderTests
from lagwise.models.shared.chains.orders import MAX_ORDER, OrderScores, score_orders
from lagwise.models.shared.chains.smoothing import SmoothedTree, tune
from lagwise.numerics.windows import CountedWindows


class Chain(NamedTuple):
    lags: list[int]
    windows: Windows
    smoothed: SmoothedTree
    mid_sequence: FloatArray | None = None  # the law of a later row of which no past is known
    spread: Spread | None = None  # for robust intervals

    @property
    def tree(self) -> CountTree:
        return self.smoothed.tree

    def without_smoothing(self) -> "Chain":
        """Return the chain that predicts the observed frequencies after each past."""
        return self._replace(smoothed=SmoothedTree(self.tree, np.zeros_like(self.smoothed.pairs)))

    def locate(self, data: Coded, rows: IntArray) -> IntArray:
        return self.smoothed.locate(pasts_of(data, rows, self.lags))

    def laws(self, data: Coded, rows: IntArray, nodes: IntArray) -> FloatArray:
        """(rows, states), for rows that are located at `nodes`."""
        laws = self.smoothed.laws(nodes)
        if self.mid_sequence is not None:
            laws[self._lost(data, rows, nodes)] = self.mid_sequence
        return laws

    def observed_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        nodes, states = self.locate(data, rows), np.maximum(data.y[rows], 0)
        probabilities = self.smoothed.probabilities(nodes, states)
        if self.mid_sequence is not None:
            lost = self._lost(data, rows, nodes)
            probabilities[lost] = self.mid_sequence[states[lost]]
        return probabilities

    def _lost(self, data: Coded, rows: IntArray, nodes: IntArray) -> IntArray:
        at_root = np.flatnonzero(nodes == 0)
        return at_root[data.steps_before(rows[at_root]) > 0]


def _mid_sequence_law(windows: Windows, lags: list[int], n_states: int) -> FloatArray | None:
    """The empty past holds the first rows too, but a row after a hole is no first row."""
    later = windows.pasts[:, 0] != n_states if lags else np.ones(0, dtype=bool)
    if later.all() or not later.any():
        return None
    counts = np.bincount(windows.states[later], windows.weights[later], n_states) + 1 / n_states
    return counts / counts.sum()


def rows_of_chain(data: Coded, lags: list[int], initial: str, starts_apart: bool) -> FittingRows:
    """`starts_apart` leaves first rows to the law that every model learns for them."""
    fitting = data.fitting_rows(max(lags, default=0), initial)
    if starts_apart:
        later = fitting.mask.copy()
        later[data.offsets[:-1][np.diff(data.offsets) > 0]] = False
        return fitting._replace(mask=later) if later.any() else fitting
    return fitting


def fit_chain(
    data: Coded, fitting: FittingRows, lags: list[int], robust: bool = False
) -> tuple[Chain, OrderScores]:
    """The chain, and the scores of the chains on its nearest 0, 1, 2 ... lags."""
    windows = count_windows(data, fitting.mask, lags)
    tree = grow(windows, data.n_states[0])
    unit = row_weights(data, fitting, lags, tree)
    pairs, left_out = tune(tree, unit)
    smoothed, spread = SmoothedTree(tree, pairs), None
    if robust and not isinstance(data, CountedWindows):
        found = count_by_cluster(data, fitting.mask, lags)
        spread = spread_of_transitions(found, smoothed, unit if data.sampled else None)
    chain = Chain(lags, windows, smoothed, _mid_sequence_law(windows, lags, tree.n_states), spread)
    return chain, score_orders(tree, left_out)


def chain_fields(chain: Chain) -> dict[str, Any]:
    return {
        "lags": np.array(chain.lags, dtype=np.int64),
        **chain.windows._asdict(),
        "smoothing": chain.smoothed.pairs,
        "mid_sequence": chain.mid_sequence,
        "spread": chain.spread and chain.spread._asdict(),
    }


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
    tree = grow(windows, n_states)
    n_cells = len(tree.counts[tree.cells_at(tree.depth)])
    return Chain(
        lags.tolist(),
        windows,
        SmoothedTree(tree, pairs),
        fields.probabilities("mid_sequence", (n_states,)) if fields.has("mid_sequence") else None,
        Spread.read(fields.child("spread"), n_cells) if fields.has("spread") else None,
    )


def read_scores(fields: Fields) -> OrderScores:
    loglik = fields.array("loglik", np.float64, (None,), -1e250, 1e250)
    fields.require(len(loglik), "has no order")
    return OrderScores(
        loglik,
        fields.array("n_params", np.float64, loglik.shape, 0, 1e300),
        fields.array("left_out", np.float64, loglik.shape, -1e250, 1e250),
        fields.array("df", np.float64, loglik.shape, 0),
        fields.number("n_obs", 1e-50),
        OrderTests.read(fields.child("tests"), len(loglik)) if fields.has("tests") else None,
        fields.array("gains", np.float64, loglik.shape, -1e250, 1e250) if fields.has("gains") else None,
    )


def declare_states(states: Any, count: int) -> Schema:
    schema = Schema.declare(list(range(count)) if states is None else states)
    if schema.n_states != (count,):
        raise LagwiseError(f"The laws have {count:,} columns, so states must list {count:,} labels.")
    return schema
