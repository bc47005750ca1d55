"""Learn from the training data which inputs there are, and how to scale them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, IntArray, thinned
from lagwise.data.coding.coded import Coded, shift_of
from lagwise.data.tables.columns import is_collection
from lagwise.display.words import counted
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.arguments import check_number
from lagwise.models.shared.inputs.knots import quantile_knots
from lagwise.models.shared.inputs.reading import Reader
from lagwise.models.shared.inputs.timing import learn_timing
from lagwise.numerics import seasons
from lagwise.numerics.dependence import clusters_of
from lagwise.numerics.score_tests import first_order_probabilities, residuals_of, score_test

MAX_STATES = 64
N_KNOTS = 25
_SAMPLE_ROWS = 50_000
_SEASON_LEVEL = 0.01
_MOST_STEPS = 250
_STEP_PRIOR_ROWS = 20
_COLLINEAR = 1e-10


def check_states(data: Coded, estimator: str) -> None:
    if data.n_states[0] > MAX_STATES:
        raise LagwiseError(
            f"{estimator} takes at most {MAX_STATES} states, but the data have {data.n_states[0]:,}. "
            "Use MarkovChain or ContextTree, or merge rare states."
        )


def rows_to_fit(data: Coded, depth: int, initial: str) -> IntArray:
    """Short and holed pasts have inputs of their own, so "auto" gives up only the first row of each sequence."""
    rows = np.flatnonzero(data.fitting_rows(depth, "use" if initial == "auto" else initial).mask)
    later = rows[data.steps_before(rows) > 0]
    return later if initial == "auto" and len(later) else rows


def chosen_seasons(data: Coded, rows: IntArray, period: Any) -> list[seasons.Season]:
    if isinstance(period, str) and period == "auto":
        return showing_seasons(data, rows)
    found, step = [], seasons.time_step(data)
    for one in period if is_collection(period) else [] if period is None else [period]:
        if not isinstance(one, str):
            found.append(seasons.of_steps(check_number("period", one, 2), step))
        elif one not in seasons.CALENDAR:
            raise LagwiseError(
                f"period must be 'auto', None, steps, or among {listing(seasons.CALENDAR)}; got {brief(one)}."
            )
        elif data.clock is None or not data.clock.is_dates:
            raise LagwiseError(
                f"period={one!r} needs dates. Name their column with time=, or give the period in steps."
            )
        else:
            found.append(seasons.Season(one, seasons.CALENDAR[one], seasons.CALENDAR[one] / step))
    return list({season.name: season for season in found}.values())


def showing_seasons(data: Coded, rows: IntArray) -> list[seasons.Season]:
    """Those of the calendar that a quick test sees, and any clear peak. An idle season would only add noise."""
    found = seasons.seasons_of(data)
    if data.clock is None or not seasons.calendar_seasons(data):
        return found
    rows = thinned(rows, 4 * _SAMPLE_ROWS)
    (last, y), weights = data.pasts(rows, [1, 0]).T.astype(np.int64), data.weights_of(rows)
    residuals = residuals_of(first_order_probabilities(last, y, weights, data.n_states[0]), last, y, weights)
    times = np.nan_to_num(data.times_at(rows))  # a first row has no time, and no residual either

    def shows(season: seasons.Season) -> bool:
        waves = (seasons.harmonics(times, season.period, 1, count) for count in (1, 3))
        return min(score_test(one, residuals, weights).p_value for one in waves) < _SEASON_LEVEL

    return list(filter(shows, found))


def informative_covariates(data: Coded, rows: IntArray) -> list[int]:
    """All but those that earlier ones of the same role determine."""
    if len(data.codings) < 2:
        return list(range(len(data.codings)))
    rows, kept = thinned(rows, _SAMPLE_ROWS), set[int]()
    for role in {coding.role for coding in data.codings}:
        places = [place for place, column in enumerate(data.columns) if column.role == role]
        matrix = np.nan_to_num(data.features[np.array(places)[:, None], rows])
        left = np.atleast_2d(np.cov(matrix, bias=True)) * len(rows)
        for line, (place, size) in enumerate(zip(places, np.diag(left).copy(), strict=True)):
            if not size or left[line, line] > _COLLINEAR * max(size, 1):  # a sample can miss a rare value
                kept.add(data.columns[place].covariate)
                left -= np.outer(left[line], left[line] / (left[line, line] or 1))
    return sorted(kept)


def learn_reader(
    data: Coded, rows: IntArray, lags: Sequence[int], covariate_lags: int, period: Any = "auto"
) -> Reader:
    weights, y = data.weights_of(rows), data.y[rows]
    totals = np.bincount(y, weights, data.n_states[0]) + 0.5
    last = data.pasts(rows, [1])[:, 0]
    stay_share = (weights[last == y].sum() + 0.5) / (weights[last != HOLE].sum() + 1)
    longest = int(data.steps_before(rows).max()) + 1
    steps, moved_on = np.minimum(data.steps_before(rows), _MOST_STEPS), weights * (last != HOLE)
    stays, totals_by_step = (np.bincount(steps, moved_on * one) for one in ((last == y) - stay_share, 1))
    covariates, every = informative_covariates(data, rows), 1 + len(rows) // _SAMPLE_ROWS
    sample = np.random.default_rng(0).choice(len(rows), len(rows) // every) if every > 1 else slice(None)
    knots = [
        quantile_knots(line, weights[sample], N_KNOTS) for line in data.values_at(rows[sample])[covariates]
    ]
    is_panel = clusters_of(data, rows).by_sequence
    return Reader(
        tuple(lag for lag in lags if lag < max(longest, 2)),
        totals / totals.sum(),
        float(stay_share),
        longest if is_panel else 0,
        tuple(chosen_seasons(data, rows, period)),
        None if data.clock is None else float(data.clock.values[0]),
        seasons.time_step(data),
        data.codings,
        tuple(covariates),
        covariate_lags,
        np.reshape(knots, (len(covariates), N_KNOTS)),
        stays / (totals_by_step + _STEP_PRIOR_ROWS) if is_panel else np.zeros(0),
        learn_timing(data, rows[sample], is_panel=is_panel),
    )


def covariate_notes(reader: Reader, data: Coded, rows: IntArray) -> list[str]:
    dropped = [coding.name for place, coding in enumerate(data.codings) if place not in reader.covariates]
    notes = [f"Dropped, as the other covariates determine them: {listing(dropped)}."] * bool(dropped)
    before, lacking = data.steps_before(rows), np.zeros(len(rows), dtype=bool)
    for place in reader.covariates:
        shift = shift_of(data.codings[place].role, 1)
        lacking |= np.isnan(data.values[place].take(rows - shift, mode="clip")) & (before >= shift)
    count = counted(int(lacking.sum()), "row")
    return notes + [f"A covariate value is missing for {count}, which are fitted without it."] * bool(
        lacking.any()
    )
