"""A full chain on given lags: how it is fitted, how it predicts, and how it is saved.

A chain is its counted windows and its smoothing parameters. All else is computed from them, also on loading.
`MarkovChain` and `SparseMarkovChain` each keep one.

`Windows` are the distinct (windows, lags) `pasts`, newest first, with the next `states` and the `weights` of their
rows. In a past, a lag before the start of the sequence has the code `n_states`. `grow` makes a `CountTree` of them,
whose nodes are those pasts and their more recent parts, with the empty past as node 0. A *cell* is a node together
with a state that followed it. A `SmoothedTree` adds the smoothing parameters, `pairs`: a strength and a discount for
each depth and each kind of past.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, FittingRows
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_LAG
from lagwise.errors import LagwiseError
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.shared.chains.counts import (
    KINDS,
    CountTree,
    chain_windows,
    grow,
    grow_with_cells,
    pasts_of,
    row_weights,
)
from lagwise.models.shared.chains.design_effects import (
    ClusteredCells,
    TransitionEffects,
    count_by_cluster,
    effects_on_transitions,
)
from lagwise.models.shared.chains.orders import MAX_ORDER, OrderScores, score_orders
from lagwise.models.shared.chains.smoothing import SmoothedTree, tune
from lagwise.numerics.counting import group_patterns
from lagwise.numerics.windows import CountedWindows, Windows, fits_a_table
from lagwise.saved import Array, Key, Probabilities

_MOST_SORTED = 2_000_000  # rows times lags; more are counted in chunks, to save memory


class _SavedChain(NamedTuple):
    """A `Chain` as a file holds it.

    Each annotation gives the dtype, the axes and the range that are checked on reading. `Key` gives another name in
    the file.
    """

    lags: Annotated[list[int], Array(np.int64, "lags", low=1, high=MAX_LAG, increasing=True)]
    pasts: Annotated[CodeArray, Array(np.int32, "windows", "lags", low=HOLE, below="codes")]
    states: Annotated[CodeArray, Array(np.int32, "windows", below="states")]
    weights: Annotated[FloatArray, Array(np.float64, "windows", low=5e-324, high=1e200)]
    smoothing: Annotated[FloatArray, Array(np.float64, None, len(KINDS), 2, low=0)]
    mid_sequence: Annotated[FloatArray | None, Probabilities("states")] = None
    design_effects: Annotated[TransitionEffects | None, Key("spread")] = None

    def check_saved(self, require: Any) -> None:
        require(len(self.lags) <= MAX_ORDER, "has too many lags")
        require(len(self.weights), "has no counts")
        require(len(self.smoothing) == len(self.lags) + 1, "needs smoothing for every depth")
        require((self.smoothing[..., 1] <= 1).all(), "has a discount above 1")


class Chain(NamedTuple):
    """A chain that was fitted, given by the user or read from a file."""

    lags: list[int]
    windows: Windows
    smoothed: SmoothedTree
    mid_sequence: FloatArray | None = None  # predicts a row that is not a first one, but has no known past
    design_effects: TransitionEffects | None = None  # None if the intervals are the textbook ones

    @property
    def tree(self) -> CountTree:
        return self.smoothed.tree

    def without_smoothing(self) -> "Chain":
        """Return the chain that predicts the observed frequencies after each past."""
        return self._replace(smoothed=SmoothedTree(self.tree, np.zeros_like(self.smoothed.pairs)))

    def locate(self, data: Coded, rows: IntArray) -> IntArray:
        """Return the node of the tree that predicts each row."""
        return self.smoothed.locate(pasts_of(data, rows, self.lags))

    def probabilities(self, data: Coded, rows: IntArray, nodes: IntArray) -> FloatArray:
        """Return the (rows, states) predictions, for rows that are located at `nodes`."""
        probabilities = self.smoothed.probabilities(nodes)
        if self.mid_sequence is not None:
            probabilities[_without_known_past(data, rows, nodes)] = self.mid_sequence
        return probabilities

    def observed_probabilities(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return the probability of each row's own state, or any value at a hole."""
        nodes, states = self.locate(data, rows), np.maximum(data.y[rows], 0)
        probabilities = self.smoothed.probabilities_of(nodes, states)
        if self.mid_sequence is not None:
            places = _without_known_past(data, rows, nodes)
            probabilities[places] = self.mid_sequence[states[places]]
        return probabilities

    def record(self) -> dict[str, Any]:
        pairs = self.smoothed.pairs
        return to_record(_SavedChain(self.lags, *self.windows, pairs, self.mid_sequence, self.design_effects))

    @classmethod
    def read(cls, fields: Fields, n_states: int) -> "Chain":
        saved = fields.read(_SavedChain, states=n_states, codes=n_states + 1)
        windows = Windows(saved.pasts, saved.states, saved.weights)
        tree, effects = grow(windows, n_states), saved.design_effects
        n_cells = len(tree.counts[tree.cells_at(tree.depth)])
        fields.require(effects is None or len(effects.effects) == n_cells, "needs a spread for every cell")
        return cls(saved.lags, windows, SmoothedTree(tree, saved.smoothing), saved.mid_sequence, effects)


def _without_known_past(data: Coded, rows: IntArray, nodes: IntArray) -> IntArray:
    """Return the places of the rows that are located at the empty past, although they are not first rows."""
    at_root = np.flatnonzero(nodes == 0)
    return at_root[data.steps_before(rows[at_root]) > 0]


def smoothed_shares(states: CodeArray, weights: FloatArray, n_states: int) -> FloatArray:
    """Return the shares of the states, with one row's worth spread evenly so that none is 0."""
    counts = np.bincount(states, weights, n_states) + 1 / n_states
    return counts / counts.sum()


def _mid_sequence(windows: Windows, n_states: int) -> FloatArray | None:
    """Return the shares among later rows, if the empty past holds first rows too. Those may be unlike the rest."""
    if not windows.pasts.shape[1]:
        return None
    later = windows.pasts[:, 0] != n_states
    if later.all() or not later.any():
        return None
    return smoothed_shares(windows.states[later], windows.weights[later], n_states)


def rows_of_chain(data: Coded, lags: list[int], initial: str, starts_apart: bool) -> FittingRows:
    """Return the rows to fit. `starts_apart` leaves first rows to what every model learns for them."""
    fitting = data.fitting_rows(max(lags, default=0), initial)
    if starts_apart:
        later = fitting.mask.copy()
        later[data.offsets[:-1][np.diff(data.offsets) > 0]] = False
        return fitting._replace(mask=later) if later.any() else fitting
    return fitting


def fit_chain(
    data: Coded, fitting: FittingRows, lags: list[int], robust: bool = False
) -> tuple[Chain, OrderScores]:
    """Return the chain on `lags`, and the scores of the chains on its nearest 0, 1, 2 ... lags.

    `fitting.mask` marks the rows to fit. With `robust`, the chain also gets the design effects that widen its
    intervals for dependence. That needs the rows themselves, and so is not done for data that were counted in
    advance (`CountedWindows`).
    """
    n_states, clustered = data.n_states[0], robust and not isinstance(data, CountedWindows)
    cells = None
    if (
        clustered
        and data.n_rows * max(len(lags), 4) <= _MOST_SORTED
        and not fits_a_table(n_states, len(lags), data.n_rows)
    ):
        # One sort of the rows serves the counts and the clusters too.
        rows = np.flatnonzero(fitting.mask)
        # Lag 0 is the row's own state. `index` gives each row's window.
        patterns, index, weights = group_patterns(pasts_of(data, rows, [*lags, 0]), data.weights_of(rows))
        windows = Windows(patterns[:, :-1], patterns[:, -1], weights)
        tree, window_cells = grow_with_cells(windows, n_states)
        cells = ClusteredCells.of_rows(data, rows, window_cells[index])
    else:
        windows = chain_windows(data, fitting.mask, lags)
        tree = grow(windows, n_states)
    # `unit` is the weight of one row of each cell, and `left_out` the cell's probability when such a row is left
    # out.
    unit = row_weights(data, fitting, lags, tree)
    pairs, left_out = tune(tree, unit)
    smoothed, effects = SmoothedTree(tree, pairs), None
    if clustered:
        cells = cells or ClusteredCells.of_windows(count_by_cluster(data, fitting.mask, lags), smoothed)
        effects = effects_on_transitions(cells, tree, unit if data.sampled else None)
    chain = Chain(lags, windows, smoothed, _mid_sequence(windows, tree.n_states), effects)
    return chain, score_orders(tree, left_out)


def declare_states(states: Any, count: int) -> Schema:
    """Return the schema of a model with `count` given states, which are 0, 1, ... unless `states` names them."""
    schema = Schema.declare(list(range(count)) if states is None else states)
    if schema.n_states != (count,):
        raise LagwiseError(f"The probabilities have {count:,} columns, so states must list {count:,} labels.")
    return schema
