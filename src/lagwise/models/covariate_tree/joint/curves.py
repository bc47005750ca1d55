"""The effect curves that a fitted tree keeps for its summary and `plot_effects`.

They are those of `models.base.effect_curves`, from the joint regression of the chosen tree, with the contexts as
the groups of rows. They are computed during the fit, because the model keeps no rows.

A `JointLogit` holds one logit per leaf: `slots[leaf]` lists its columns of the design (-1 for none), the first
`n_own` its own and the rest shared by all leaves, and `theta[leaf, slot]` their log-odds against state 0.
`LeafRows` are the rows sorted by leaf, with each leaf's range in `spans`.

`CovariateColumns` lists the candidate terms. Column 0 is the intercept. Each other has its `covariate`, the `shift`
of rows back at which it is read, and a `kind`: linear, the level of a category (whose `center` is its share), or a
curve.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from lagwise.arrays import FloatArray, IntArray, spread_rows, thinned
from lagwise.data.coding.coded import CovariateCoding
from lagwise.models.base.effect_curves import average_curve, covariate_grid
from lagwise.models.covariate_tree.joint.columns import SAMPLED_VALUES, CovariateColumns
from lagwise.models.covariate_tree.joint.regression import JointLogit, LeafRows
from lagwise.numerics.logit import softmax
from lagwise.saved import Array, Probabilities

_MOST_CONTEXTS = 4  # as many lines as one panel of a plot can show
_ROWS = 500  # over which a curve is averaged; they are shared among the contexts
_FEWEST_ROWS = 8  # of each context


@dataclass(frozen=True, eq=False)
class ContextCurves:
    """The mean probabilities as one covariate, `shift` rows back, runs over a grid of its coded values.

    They are kept over all contexts, and for the few `leaves` in which the covariate moves most rows.
    """

    covariate: int
    shift: int
    grid: Annotated[FloatArray, Array(np.float64, "n_values")]
    overall: Annotated[FloatArray, Probabilities("n_values", "n_states")]
    leaves: Annotated[IntArray, Array(np.int64, "n_shown", below="n_leaves")]
    by_leaf: Annotated[FloatArray, Probabilities("n_shown", "n_values", "n_states")]

    def check_against(self, codings: Sequence[CovariateCoding], require: Callable[[Any, str], None]) -> None:
        """Check curves that were read from a file against the model's covariates."""
        require(len(self.grid) and len(self.leaves), "has an empty curve")
        require(self.covariate < len(codings), "has a curve of an unknown covariate")
        if (levels := codings[self.covariate].levels) is not None:
            require(
                self.grid.min() >= 0 and self.grid.max() <= len(levels) - 1, "has a curve at an unknown level"
            )


def _grid(values: FloatArray, coding: CovariateCoding, knots: FloatArray) -> FloatArray:
    """For a category, the grid has the levels with a term, and the commonest without one to compare them with."""
    keep = []
    if coding.levels is not None:
        keep = knots.astype(np.int64).tolist()
        others = [level for level in range(len(coding.shares)) if level not in keep]
        keep += sorted(others, key=lambda level: -coding.shares[level])[:1]
    return covariate_grid(coding, thinned(values[~np.isnan(values)], SAMPLED_VALUES), keep)


def _sample(rows: LeafRows, leaves: IntArray) -> tuple[IntArray, FloatArray, IntArray]:
    """Some rows of the design from each of the `leaves`, the weights that they stand for, and their leaves."""
    weights = rows.design.weights
    fitted = weights.nonzero()[0]
    firsts, lasts = np.searchsorted(fitted, rows.spans[leaves].T)
    wanted = max(_ROWS // len(leaves), _FEWEST_ROWS)
    parts = [
        first + spread_rows(last - first, wanted)
        for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True)
    ]
    picked, place = (
        fitted[np.concatenate(parts)],
        np.repeat(np.arange(len(leaves)), [len(part) for part in parts]),
    )
    totals = np.array([weights[start:stop].sum() for start, stop in rows.spans[leaves].tolist()])
    return picked, weights[picked] * totals[place] / np.bincount(place, weights[picked])[place], leaves[place]


def curves_of(
    rows: LeafRows,
    joint: JointLogit,
    leaves: IntArray,
    used: IntArray,
    columns: CovariateColumns,
    sources: list[tuple[int, int]],
) -> list[ContextCurves]:
    """Return the curves of each (covariate, shift) in `sources`, over the rows of the `leaves`.

    The design has the `used` ones of the `columns`.
    """
    picked, weights, leaf_of = _sample(rows, leaves)
    slots, theta = joint.slots[leaf_of], joint.theta * (joint.slots >= 0)[:, :, None]
    values, curves = rows.design.columns[slots, picked[:, None]], []
    for covariate, shift in sources:
        moved = (columns.covariate[used] == covariate) & (columns.shift[used] == shift) & (used > 0)
        grid = _grid(rows.data.values[covariate], rows.data.codings[covariate], columns.knot[used[moved]])
        on_grid = np.zeros((len(used), len(grid)))
        on_grid[moved] = [columns.at(column, grid) for column in used[moved]]
        # Log-odds are the sum of a part that varies with the row, and one that varies with its leaf and the grid.
        by_row = np.einsum("rsk,rs->kr", theta[leaf_of], values * ~moved[slots])
        by_value = np.einsum("lsk,lsg->kgl", theta, on_grid[joint.slots])
        log_odds = by_row[:, None, :] + by_value.take(leaf_of, axis=2)
        probabilities = softmax(log_odds.reshape(len(by_row), -1)).reshape(-1, len(grid), len(picked))
        curve = average_curve(grid, probabilities.transpose(1, 2, 0), weights, leaf_of)
        clearness = np.ptp(curve.by_group, axis=1).max(axis=1) * np.sqrt(curve.shares)
        shown = np.argsort(-clearness, kind="stable")[:_MOST_CONTEXTS]
        curves.append(
            ContextCurves(covariate, shift, grid, curve.overall, curve.groups[shown], curve.by_group[shown])
        )
    return curves
