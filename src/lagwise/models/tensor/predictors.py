"""Turn lags and covariates into the categorical predictors of the tensor model.

The lags 1 to `max_lag` come first, and then the covariates. A numeric covariate is cut at its quantiles. Level 0 of any
predictor is a hole, or a past that runs out. `Predictors` is learnt at the fit, and codes later data in the same way.

A predictor's values are its levels, from 1. Predictor j is lag j + 1 while j < `max_lag`. `data.y` holds the state
of every row, with -1 for a hole, and `data.steps_before(rows)` counts the earlier rows of each row's sequence.
`data.values_at(rows)` is (covariates, rows), with the newest value that each row may use: a standardised number, a
category's code from 0, or NaN. A covariate's `coding.levels` lists its categories, and is None if it is numeric.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding, shift_of
from lagwise.data.limits import MAX_DEPTH, check_memory
from lagwise.display.words import counted
from lagwise.errors import LagwiseError
from lagwise.models.base.fields import Fields
from lagwise.models.tensor.occupied_cells import ByteArray, TensorRows
from lagwise.numerics.counting import group_patterns

MAX_TENSOR_STATES = 100  # each predictor's counts by level and class grow as the square of this
MAX_TENSOR_LEVELS = 250  # levels and classes are stored in a byte
_MOST_GROUPED = 30  # with more predictors, rows hardly ever repeat


def _n_levels(coding: CovariateCoding, cuts: FloatArray) -> int:
    """A covariate's number of levels: the intervals between its cuts, or its categories."""
    return len(cuts) + 1 if coding.levels is None else len(coding.levels)


def _quantile_cuts(values: FloatArray, weights: FloatArray, bins: int) -> FloatArray:
    """Cuts into groups of about equal weight. Each lies midway between two values, out of reach of rounding."""
    known = ~np.isnan(values)
    distinct, index = np.unique(values[known], return_inverse=True)
    middles = (distinct[:-1] + distinct[1:]) / 2
    if len(distinct) <= bins:
        return middles
    shares_below = np.bincount(index, weights[known]).cumsum()[:-1] / weights[known].sum()
    # For each quantile, take the midpoint that has most nearly that share of the weight below it.
    nearest = [np.abs(shares_below - part / bins).argmin() for part in range(1, bins)]
    return middles[np.unique(nearest)]


def _grouping(column: ByteArray) -> bytes:
    """A key that is the same for two columns if they differ only in the names of their levels."""
    _, firsts, index = np.unique(column, return_index=True, return_inverse=True)
    order_of_appearance = firsts.argsort().argsort()  # the rank of each level's first row
    return order_of_appearance.astype(np.uint8)[index].tobytes()


@dataclass(frozen=True)
class Predictors:
    """How the past and the covariates of a row become levels."""

    max_lag: int
    state_levels: ByteArray  # the level of each state; 0 if the fit never saw it in the past of a row
    codings: tuple[CovariateCoding, ...]
    cuts: tuple[FloatArray, ...]  # per covariate, in standard units; empty for categories

    @classmethod
    def learn(cls, data: Coded, rows: IntArray, max_lag: int, bins: int) -> Self:
        """Number the states that occur in the pasts of `rows`, and cut each numeric covariate into `bins` groups."""
        for coding in data.codings:
            if len(coding.levels or ()) > MAX_TENSOR_LEVELS:
                raise LagwiseError(
                    f"Covariate {coding.name!r} has {len(coding.levels or ()):,} categories, over the "
                    f"{MAX_TENSOR_LEVELS} that TensorMarkovChain takes. Merge rare ones, or leave it out."
                )
        # Each past is a range of rows. A running sum of the ranges that open, less those that close, finds their union.
        opening = np.bincount(rows - np.minimum(data.steps_before(rows), max_lag), minlength=data.n_rows)
        in_a_past = (opening - np.bincount(rows, minlength=data.n_rows)).cumsum() > 0
        # Adding 1 puts the holes in a first bin, which is dropped.
        seen = np.bincount(data.y[in_a_past] + 1, minlength=data.n_states[0] + 1)[1:] > 0
        weights = data.weights_of(rows)
        cuts = tuple(
            _quantile_cuts(values, weights, bins) if coding.levels is None else np.empty(0)
            for coding, values in zip(data.codings, data.values_at(rows), strict=True)
        )
        return cls(max_lag, np.where(seen, seen.cumsum(), 0).astype(np.uint8), data.codings, cuts)

    @property
    def n_levels(self) -> IntArray:
        """Of each predictor, not counting the hole."""
        of_lags = [max(int(self.state_levels.max()), 1)] * self.max_lag
        return np.array(of_lags + list(map(_n_levels, self.codings, self.cuts)), dtype=np.int64)

    @property
    def names(self) -> list[str]:
        return [f"lag {lag}" for lag in range(1, self.max_lag + 1)] + [coding.name for coding in self.codings]

    def reach(self, chosen: Iterable[int]) -> int:
        """The furthest step back that these predictors read."""
        # `shift_of` is 1 for a lagged covariate, and 0 for one that is read at the row itself.
        steps = (
            j + 1 if j < self.max_lag else shift_of(self.codings[j - self.max_lag].role, 1) for j in chosen
        )
        return int(max(steps, default=0))

    def levels(self, data: Coded, rows: IntArray, chosen: IntArray) -> ByteArray:
        """(chosen, rows): the level of each `chosen` predictor at each row."""
        levels, n_earlier = np.empty((len(chosen), len(rows)), dtype=np.uint8), data.steps_before(rows)
        level_of_state = np.append(self.state_levels, np.uint8(0))  # a hole's code, -1, picks this last entry
        # The values are read only if a covariate is chosen. Otherwise `data.values` is a mere placeholder.
        values = data.values_at(rows) if (chosen >= self.max_lag).any() else data.values
        for target, j in zip(levels, chosen.tolist(), strict=True):
            if j < self.max_lag:
                # Where the lag reaches back beyond the row's sequence, the state that is read gives way to level 0.
                lagged_states = data.y.take(rows - j - 1, mode="clip")
                target[:] = np.where(n_earlier > j, level_of_state[lagged_states], 0)
                continue
            index = j - self.max_lag
            column = values[index]
            codes = (
                np.searchsorted(self.cuts[index], column) if self.codings[index].levels is None else column
            )
            target[:] = np.where(np.isnan(column), 0, codes + 1)
        return levels

    def design(self, data: Coded, rows: IntArray) -> tuple[TensorRows, list[str]]:
        """The rows as the samplers take them, with equal ones merged, and notes on the covariates.

        A predictor that is constant, or a covariate that repeats another, gets one level and so is never included.
        """
        n_levels, weights, notes = self.n_levels, data.weights_of(rows), []
        # A rough allowance in bytes: three copies of a row's levels, and 100 for its other arrays.
        check_memory(len(rows) * (3.0 * len(n_levels) + 100), "The table of lags", "Lower max_lag.")
        levels = self.levels(data, rows, np.arange(len(n_levels)))
        first_with: dict[bytes, str] = {}  # the first covariate to group the rows in each way
        for j, (name, column) in enumerate(zip(self.names, levels, strict=True)):
            counts = np.bincount(column)
            dropped = bool(np.count_nonzero(counts[1:]) < 2)
            if j >= self.max_lag:
                twin = first_with.setdefault(_grouping(column), name)
                if dropped or twin != name:
                    reason = (
                        "is constant on the rows used" if dropped else f"groups the rows as {twin!r} does"
                    )
                    notes.append(f"Covariate {name!r} {reason}, so it was dropped.")
                    dropped = True
                elif counts[0]:
                    notes.append(
                        f"Covariate {name!r} is missing for {counted(counts[0], 'row')}, where that is read as "
                        "a category of its own."
                    )
            if dropped:
                column[:], n_levels[j] = 0, 1
        y = data.y[rows].astype(np.uint8)
        if len(levels) <= _MOST_GROUPED:
            matrix: Any = np.vstack([levels, y]).T
            # The distinct rows of the matrix, each with the total weight of its copies.
            patterns, _, weights = group_patterns(matrix, weights)
            levels, y = patterns[:, :-1].T.astype(np.uint8, order="C"), patterns[:, -1].astype(np.uint8)
        return TensorRows(levels, y, weights, n_levels, data.n_states[0]), notes

    def record(self) -> dict[str, Any]:
        """The fields to save. The codings are left out, as the model's schema holds them."""
        cuts = [{"cuts": cuts} for cuts in self.cuts]
        return {"max_lag": self.max_lag, "state_levels": self.state_levels, "covariates": cuts}

    @classmethod
    def read(cls, fields: Fields, n_states: int, codings: tuple[CovariateCoding, ...]) -> Self:
        """Rebuild saved predictors. `fields.require` refuses a file that breaks its condition."""
        cuts = tuple(one.array("cuts", np.float64, (None,)) for one in fields.children("covariates"))
        fields.require(len(cuts) == len(codings), "should have cuts for each covariate")
        fields.require(n_states <= MAX_TENSOR_STATES, "has too many states")
        fields.require(
            max(map(_n_levels, codings, cuts), default=0) <= MAX_TENSOR_LEVELS, "has too many levels"
        )
        state_levels = fields.array("state_levels", np.uint8, (n_states,), 0, n_states)
        return cls(fields.integer("max_lag", 1, MAX_DEPTH), state_levels, codings, cuts)


def level_counts(rows: TensorRows) -> FloatArray:
    """(predictors, levels + 1): the total weight of the rows at each level of each predictor, with the holes first."""
    return np.array([np.bincount(column, rows.weights, rows.n_levels.max() + 1) for column in rows.levels])
