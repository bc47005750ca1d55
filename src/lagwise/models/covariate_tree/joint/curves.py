"""How the probabilities move with one covariate, averaged over the rows with all else as it was."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray, thinned
from lagwise.data.coding.coded import CovariateCoding
from lagwise.models.base.fields import Fields
from lagwise.models.covariate_tree.joint.columns import Columns
from lagwise.models.covariate_tree.joint.regression import Joint, LeafRows
from lagwise.numerics.logit import softmax

_QUANTILES = np.linspace(0.05, 0.95, 19)
_MOST_VALUES = 24
_MOST_CONTEXTS = 4
_ROWS = 500


@dataclass(frozen=True, eq=False)
class Curve:
    covariate: int
    shift: int
    grid: FloatArray  # standardised values, or the codes of levels
    overall: FloatArray  # (grid, states)
    leaves: IntArray  # the contexts where it moves most rows
    by_leaf: FloatArray  # (leaves, grid, states)

    def record(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def read(
        cls, fields: Fields, codings: Sequence[CovariateCoding], n_states: int, n_leaves: int
    ) -> "Curve":
        covariate = fields.integer("covariate", 0, len(codings) - 1)
        levels = codings[covariate].levels
        grid = fields.array("grid", np.float64, (None,), *(() if levels is None else (0, len(levels) - 1)))
        leaves = fields.array("leaves", np.int64, (None,), 0, n_leaves - 1)
        fields.require(len(grid) and len(leaves), "is empty")
        overall = fields.probabilities("overall", (len(grid), n_states))
        by_leaf = fields.probabilities("by_leaf", (len(leaves), len(grid), n_states))
        return cls(covariate, fields.integer("shift"), grid, overall, leaves, by_leaf)


def _grid(values: FloatArray, coding: CovariateCoding, knots: FloatArray) -> FloatArray:
    if coding.levels is not None:
        rank = np.array(coding.shares) + np.isin(np.arange(len(coding.shares)), knots)  # chosen levels first
        rank[np.where(rank < 1, rank, 0).argmax()] += 2  # and one without a term
        return np.sort(np.argsort(rank, kind="stable")[-_MOST_VALUES:]).astype(np.float64)
    values = np.sort(thinned(values[~np.isnan(values)], 20_000))
    distinct = values[np.append(True, np.diff(values) > 0)]
    grid = np.array(sorted(set(values[(_QUANTILES * len(values)).astype(np.int64)].tolist())))
    if len(distinct) <= _MOST_VALUES:
        return distinct
    return (
        grid if len(grid) > 1 else np.union1d(grid, distinct[(_QUANTILES * len(distinct)).astype(np.int64)])
    )


def curves_of(
    rows: LeafRows,
    joint: Joint,
    leaves: IntArray,
    used: IntArray,
    columns: Columns,
    sources: list[tuple[int, int]],
) -> list[Curve]:
    """One curve per (covariate, shift), over about `_ROWS` evenly spaced rows of the `leaves`."""
    design, picks, weights = rows.design, [], []
    for start, stop in rows.spans[leaves].tolist():
        running = design.weights[start:stop].cumsum()
        count = min(stop - start, max(_ROWS // len(leaves), 8))
        weight = running[-1] if count else 0.0
        picks.append(start + np.searchsorted(running, (np.arange(count) + 0.5) * weight / max(count, 1)))
        weights.append(weight)
    filled = np.array(weights) > 0
    sizes, mass = np.array([len(one) for one in picks])[filled], np.array(weights)[filled]
    leaves, picked = (
        leaves[filled],
        np.concatenate([one for one, has in zip(picks, filled, strict=True) if has]),
    )
    slots = np.repeat(joint.slots[leaves], sizes, axis=0)
    theta = np.repeat(joint.theta[leaves], sizes, axis=0) * (slots >= 0)[:, :, None]
    values, curves = design.columns[slots, picked[:, None]], []
    for covariate, shift in sources:
        moved = (columns.covariate[used] == covariate) & (columns.shift[used] == shift) & (used > 0)
        grid = _grid(rows.data.values[covariate], rows.data.codings[covariate], columns.knot[used[moved]])
        table = np.zeros((len(used), len(grid)))
        table[moved] = [columns.at(column, grid) for column in used[moved]]
        rest = np.einsum("rsk,rs->kr", theta, values * ~moved[slots])
        change = np.einsum("lsk,lsg->klg", theta[sizes.cumsum() - 1], table[joint.slots[leaves]])
        log_odds = rest[:, :, None] + np.repeat(change, sizes, axis=1)
        laws = softmax(log_odds.reshape(len(rest), -1)).reshape(-1, len(picked), len(grid))
        means = (np.add.reduceat(laws, sizes.cumsum() - sizes, axis=1) / sizes[:, None]).transpose(1, 2, 0)
        reach = np.ptp(means, axis=1).max(axis=1) * np.sqrt(mass)
        shown = np.argsort(-reach, kind="stable")[:_MOST_CONTEXTS]
        overall = np.einsum("l,lgk->gk", mass / mass.sum(), means)
        curves.append(Curve(covariate, shift, grid, overall, leaves[shown], means[shown]))
    return curves
