"""Fit a nested series of logits on each range of rows: the intercept, then more and more leading columns.

This fills the table of fits from which the covariate tree's "bic", "lrt" and blockwise "bayes" choose.
The fits of all ranges are planned together in NumPy, and then solved as one batch.

Each model of the series is a *step*, and uses the first `widths[step]` columns. A *block* (start, stop, width) is
those rows of a range that have the first `width` columns without a missing value. `LogitRows` holds the rows, in
memory or in partitions, and solves a batch of `LogitTasks`. A fit stops when its *Newton decrement*, which is twice
the gain that another iteration promises, is below the tolerance.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray, offsets_of
from lagwise.data.limits import check_memory
from lagwise.numerics.logit_ranges.likelihood import RangeDesign
from lagwise.numerics.logit_ranges.rows import (
    SMALLER_TABLE,
    LogitRows,
    LogitSolutions,
    LogitTasks,
    Progress,
    RowsInMemory,
)

_TOLERANCE = 1e-8  # the Newton decrement per unit of weight; these fits only serve to choose among models
_LOOSEST = 1e-3  # and at most this in all, far below any difference of scores that decides a choice
_INTERCEPT_TOLERANCE = 1e-12  # these fits cost next to nothing
_CHUNK_CELLS = 1 << 24  # coefficients that are held at once, besides the table itself


class NestedFits(NamedTuple):
    """(ranges, steps) tables for a nested series of models on each range of rows."""

    score: FloatArray  # log-likelihood, or log evidence under a prior; -inf where not fitted
    n_params: FloatArray
    weight: FloatArray  # of the rows that have every column of the model
    coefficients: FloatArray  # (ranges, states - 1, the steps' widths end to end); under a prior only


def _fit_intercepts(totals: FloatArray, precision: float) -> tuple[LogitTasks, LogitSolutions]:
    """Fit the intercepts alone on each range, from `totals`, the (ranges, states) weight of each state.

    Without covariates, all rows of one state are alike. So the design has one row for each total, with it as weight.
    """
    n_ranges, n_states = totals.shape
    y = np.tile(np.arange(n_states, dtype=np.int32), n_ranges)
    grouped = RangeDesign.complete(np.ones((1, len(y))), y, totals.ravel().copy())
    starts = np.arange(n_ranges) * n_states
    blocks = np.column_stack([starts, starts + n_states, np.ones_like(starts)])
    columns = np.ones((n_ranges, 1), bool)
    tasks = LogitTasks.from_totals(
        blocks, columns, totals, np.full(n_ranges, _INTERCEPT_TOLERANCE), precision
    )
    return tasks, RowsInMemory(grouped, n_states).solve(tasks)


def _fill(
    rows: LogitRows, ranges: IntArray, totals: FloatArray, widths: IntArray, precision: float,
    min_per_param: float, progress: Progress, fits: NestedFits,
) -> None:  # fmt: skip
    """Fill `fits` for some of the ranges. `totals` is the (ranges, steps, states) weight of each state in each block.

    `precision` is one over the prior's variance, or 0 for no prior. Masks and counts are (ranges, steps) tables, and
    `index` and `step` list places in them.
    """
    n_free, weight, steps = rows.n_states - 1, totals.sum(axis=2), np.arange(len(widths))
    intercept_tasks, intercepts = _fit_intercepts(totals[:, 0], precision)

    def blocks_of(index: IntArray, step: IntArray) -> IntArray:
        return np.column_stack([ranges[index, :2], widths[step]])

    # A *survey* finds the columns that earlier ones do not explain, as only those are fitted. One is made at step 1,
    # and again wherever a missing value removes rows. `ranges[:, 2]` is the most columns that each range may use.
    loses_rows = np.diff(weight, axis=1, prepend=weight[:, :1]) < 0
    possible = (steps > 0) & (widths <= ranges[:, 2:]) & (weight > min_per_param * n_free)
    surveyed = possible & (loses_rows | (steps == 1))
    index, step = np.nonzero(surveyed)
    found = rows.independent_columns(blocks_of(index, step), ranges[index, 2])
    # Row s of `independent` is the result of survey s, counted from 1, so a running count finds the latest survey.
    independent = np.zeros((1 + len(found), widths[-1]), dtype=bool)
    independent[1:, : found.shape[1]] = found
    latest_survey = surveyed.cumsum().reshape(surveyed.shape)
    # `n_columns` counts the independent columns of each step's model, and `n_added` those that are new at that step.
    n_independent = independent.cumsum(axis=1)
    n_columns = n_independent[latest_survey, widths - 1]
    n_added = np.where(steps > 0, n_columns - n_independent[latest_survey, widths[steps - 1] - 1], 1)
    enough = possible & (weight >= min_per_param * n_free * n_columns)
    # A series ends at its first step with too little weight. The intercepts are always fitted.
    fitted = np.logical_and.accumulate(enough | (steps == 0), axis=1)

    # A step that loses rows first fits the model of the step before on the rows that remain, as its baseline.
    # The last axis of the stack puts that task (0) just before the step's main task (1), which starts from its result.
    index, step, is_main = np.nonzero(np.stack([fitted & loses_rows, fitted & (steps > 0)], axis=2))
    is_main, model_widths = is_main == 1, widths[step - 1 + is_main]
    tasks = LogitTasks(
        blocks=blocks_of(index, step),
        columns=independent[latest_survey[index, step]] & (np.arange(widths[-1]) < model_widths[:, None]),
        states=intercept_tasks.states[index],
        intercepts=intercepts.coefficients[index, 0],
        continues=is_main & ((step > 1) | loses_rows[index, step]),
        tolerances=np.minimum(_TOLERANCE * weight[index, 0], _LOOSEST),
        precision=precision,
    )
    solutions = rows.solve(tasks, progress=progress)

    scores, baselines = np.zeros((2, *weight.shape))
    scores[:, 0] = intercepts.scores
    scores[index[is_main], step[is_main]] = solutions.scores[is_main]
    baselines[:, 1:] = scores[:, :-1]
    baselines[index[~is_main], step[~is_main]] = solutions.scores[~is_main]
    # Each step adds its gain over its baseline, which was fitted to the same rows.
    fits.score[:] = np.where(fitted, (scores - baselines).cumsum(axis=1), -np.inf)
    fits.n_params[:] = np.where(fitted, n_free * n_added.cumsum(axis=1), 0)
    fits.weight[:] = np.where(fitted, weight, 0)
    if precision > 0:
        # Solutions are (tasks, columns, states), and `1:` drops the reference state, whose log-odds are 0.
        fits.coefficients[:, :, 0] = intercepts.coefficients[:, 0, 1:]
        for one, (first, last) in enumerate(pairwise(offsets_of(widths)[1:]), start=1):
            chosen = is_main & (step == one)
            estimates = solutions.coefficients[chosen, : last - first, 1:]
            fits.coefficients[index[chosen], :, first:last] = estimates.transpose(0, 2, 1)


def fit_nested(
    rows: LogitRows,
    ranges: IntArray,
    widths: IntArray,
    *,
    prior_scale: float | None,
    min_per_param: float,
    progress: Progress = lambda share: None,
) -> NestedFits:
    """On each range, fit the first `widths[0]` = 1 columns, then the first `widths[1]`, and so on.

    `ranges` is (n, 3): the start and stop of the rows, and the most columns that the range may use. A series
    ends when less weight than `min_per_param` remains for each parameter. Where a missing value removes rows,
    the score rises by the gain over the smaller model on the remaining rows, so all scores of a range compare.
    `prior_scale` is the deviation of a normal prior on all log-odds, or None for maximum likelihood.
    """
    shape, n_free = (len(ranges), len(widths)), rows.n_states - 1
    precision, n_stored = (0.0, 0) if prior_scale is None else (prior_scale**-2, int(widths.sum()))
    # An estimate, at 8 bytes a number: the stored coefficients, and about five working tables by step.
    check_memory(
        8.0 * len(ranges) * rows.n_states * (n_stored + 5 * len(widths)), "The table of fits", SMALLER_TABLE
    )
    fits = NestedFits(
        score=np.empty(shape),
        n_params=np.empty(shape),
        weight=np.empty(shape),
        coefficients=np.zeros((len(ranges), n_free, n_stored)),
    )
    totals = rows.state_totals(ranges[:, :2], widths)
    size = max(1, _CHUNK_CELLS // (len(widths) * int(widths[-1]) * rows.n_states))
    firsts = range(0, len(ranges), size)

    def advance(share: float) -> None:
        progress(share / len(firsts))

    for first in firsts:
        chunk = slice(first, first + size)
        part = NestedFits(*(table[chunk] for table in fits))
        _fill(rows, ranges[chunk], totals[chunk], widths, precision, min_per_param, advance, part)
    return fits
