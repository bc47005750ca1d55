"""What one input does to the probabilities of the next state. Every family and `covariate_effects` compute it here.

An effect curve sets the input to each value of a grid in every row, leaves all else as it was, and averages the
predictions over the rows. That is the partial dependence of Friedman, "Greedy function approximation: a gradient
boosting machine". The average is also kept for each group of rows, such as those that follow the same state.

`covariate_curve` does the whole job for a covariate of coded data. A family that varies some other input, or that
keeps its rows in another form, predicts for itself and calls `average_curve`.

`Coded.values` is (covariates, rows). A `CovariateCoding` says how one is coded there: a category by its place among
the `levels`, whose frequencies are `shares`, and a number as its distance from `center` in units of `scale`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded, CovariateCoding
from lagwise.models.base.batches import Predictor, in_batches

STICKY_SHARE = 0.8
"""States are sticky when this share of rows repeat the last state, so that spells last five steps on average."""

_MOST_VALUES = 24  # that a plot can label one by one
_QUANTILES = np.linspace(0.05, 0.95, 19)  # the tails are left out, as a model knows little about them


class EffectCurve(NamedTuple):
    """The mean probabilities of the next state at each value of one input."""

    grid: FloatArray  # (values,): for a covariate, standardised numbers or the codes of its levels
    overall: FloatArray  # (values, states)
    groups: IntArray  # (groups,): the groups that have rows, ascending
    by_group: FloatArray  # (groups, values, states)
    shares: FloatArray  # (groups,): each group's share of the rows, by weight

    def widest_state(self) -> int:
        """Return the state whose overall probability varies most. In a tie, as of two states, the last."""
        swings = np.ptp(self.overall, axis=0).round(9)  # so that rounding error does not break a tie
        return len(swings) - 1 - int(swings[::-1].argmax())

    def move_changes(self) -> FloatArray:
        """Return (groups, states): how much the input changes each move, if the groups are the last states.

        The change is squared on the square-root scale, on which rare and common events have the same variance,
        and is weighted by the share of the rows that could make the move. Staying put gets -1.
        """
        changes = self.shares[:, None] * np.ptp(np.sqrt(self.by_group), axis=1) ** 2
        is_move = (self.groups[:, None] != np.arange(changes.shape[1])) & (self.groups[:, None] != HOLE)
        return np.where(is_move, changes, -1.0)

    def telling_move(self, sticky_share: float = STICKY_SHARE) -> tuple[int, int] | None:
        """Return the (from, to) move that the input changes most, or None if states are not sticky.

        The groups must be the last states. Where most rows stay put, the overall curve is nearly flat however
        much the input changes who leaves and for where, so sentences and plots should speak of this move.
        """
        places = np.flatnonzero(self.groups != HOLE)
        # Each group's probability of its own state, averaged over the grid.
        staying = self.by_group[places, :, self.groups[places]].mean(axis=1)
        if not len(places) or np.average(staying, weights=self.shares[places]) < sticky_share:
            return None
        place, target = divmod(int(self.move_changes().argmax()), self.overall.shape[1])
        return int(self.groups[place]), target

    def of_group(self, group: int) -> FloatArray:
        """Return the (values, states) curve of one group."""
        return self.by_group[np.searchsorted(self.groups, group)]


def average_curve(
    grid: FloatArray, probabilities: FloatArray, weights: FloatArray, groups: IntArray
) -> EffectCurve:
    """Average the (values, rows, states) `probabilities` over the rows, by their `weights` and within `groups`."""
    present = np.unique(groups[weights > 0])
    # This (groups, rows) matrix holds each row's weight in its own group, and 0 in the others.
    members = (groups == present[:, None]) * weights
    totals = members.sum(axis=1)
    by_group = (members / totals[:, None] @ probabilities).swapaxes(0, 1)
    shares = totals / totals.sum()
    return EffectCurve(grid, np.einsum("g,gvs->vs", shares, by_group), present, by_group, shares)


def _distinct(ascending: FloatArray) -> FloatArray:
    return np.concatenate([ascending[:1], ascending[1:][ascending[1:] > ascending[:-1]]])


def _quantiles(ascending: FloatArray) -> FloatArray:
    """The values at or just above `_QUANTILES`. `np.quantile` gives the same, but is slow beside a small fit."""
    return ascending[np.ceil(_QUANTILES * (len(ascending) - 1)).astype(np.int64)]


def covariate_grid(coding: CovariateCoding, values: FloatArray, keep: Sequence[int] = ()) -> FloatArray:
    """Choose the coded values at which to draw a covariate whose coded `values` were seen.

    A category gets its commonest levels, and those in `keep`. A number gets all its values if they are few, and
    otherwise its quantiles.
    """
    if coding.levels is not None:
        # Shares are at most 1, so adding 1 puts the levels to keep first.
        ranks = np.array(coding.shares) + np.isin(np.arange(len(coding.shares)), keep)
        return np.sort(np.argsort(-ranks, kind="stable")[:_MOST_VALUES]).astype(np.float64)
    values = np.sort(values[~np.isnan(values)])
    distinct = _distinct(values)
    if len(distinct) <= _MOST_VALUES:
        return distinct
    grid = _distinct(_quantiles(values))
    if len(grid) > 1:
        return grid
    # One value, such as no rain, fills nearly all rows.
    return np.union1d(grid, _quantiles(distinct))


def in_users_units(coding: CovariateCoding, grid: FloatArray) -> list[Any]:
    """Turn coded values of a covariate back into its labels or numbers."""
    if coding.levels is not None:
        return [coding.levels[int(code)] for code in grid]
    return (coding.center + coding.scale * grid).tolist()


def with_covariate(data: Coded, covariate: int, coded: Any, rows: IntArray | slice = slice(None)) -> Coded:
    """Return a copy of `data` in which a covariate has the `coded` value or values at `rows`, unless it is missing."""
    values = data.values.copy()
    values[covariate, rows] = np.where(np.isnan(values[covariate, rows]), np.nan, coded)
    return replace(data, values=values)


def windows_before(data: Coded, rows: IntArray, memory: int) -> tuple[Coded, IntArray]:
    """Copy each of `rows` and the `memory` rows before it into a sequence of its own.

    Returns the new data, without weights, and the places of `rows` in it. A model that reads no further back
    predicts those as before, and a change in one window reaches no other.
    """
    starts = rows - np.minimum(data.steps_before(rows), memory)
    taken, offsets = joined_ranges(starts, rows + 1), offsets_of(rows + 1 - starts)
    codes, values = np.ascontiguousarray(data.codes[:, taken]), np.ascontiguousarray(data.values[:, taken])
    clock = data.clock_of_windows(taken)
    windows = Coded(
        codes, data.n_states, offsets, weights=None, values=values, codings=data.codings, clock=clock
    )
    return windows, offsets[1:] - 1


def covariate_curve(
    predict: Predictor,
    data: Coded,
    rows: IntArray,
    covariate: int,
    grid: FloatArray,
    *,
    groups: IntArray | None = None,
    memory: int | None = None,
    shift: int | None = None,
) -> EffectCurve:
    """Return the effect curve of the covariate in row `covariate` of `data.values`, averaged over `rows`.

    `predict` is called once for each value of `grid`, so pass a sample of some hundred rows. Their `groups` are
    by default their last states. Give the model's `memory` if it is bounded, and only that much of the data is
    copied. The covariate is set at every lag, or with `shift` and `memory` only that many steps back.
    """
    weights = data.weights_of(rows)
    if groups is None:
        groups = data.pasts(rows, [1])[:, 0].astype(np.int64)
    if memory is not None:
        data, rows = windows_before(data, rows, memory)
    changed = slice(None) if shift is None else rows[data.steps_before(rows) >= shift] - shift
    probabilities = []
    for value in grid:
        scenario = with_covariate(data, covariate, value, changed)
        probabilities.append(np.concatenate([predict(scenario, batch) for batch in in_batches(data, rows)]))
    return average_curve(grid, np.array(probabilities), weights, groups)
