"""The tables `seasons` and `shares` of `check`: is the model right in each season, and in each part of the data?

Errors that cancel in the whole can be large in every part, as when two stations have opposite seasons. So the
rows are divided by the levels of each static covariate, and into the long sequences. Within each level, a score
test asks whether the errors have mean zero (the shares of the states), and another whether they follow the
season's first two harmonics. The season is also tested on all rows together.

`Residuals` holds one series' `probabilities` and `errors` on the checked rows, and a *place* is an index among
those rows. Its `estimation_variance` is the variance that the model's estimates add to a sum of errors, as a
multiple of the rows' own variance. `DependenceTests` tests all those rows against any predictors.
"""

import calendar
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.variables import Covariate
from lagwise.display.text.checks import ALL_ROWS, FEWEST_ROWS, SEQUENCE
from lagwise.numerics.seasons import Season, harmonics, seasons_of
from lagwise.workflow.checking.dependence_tests import DependenceTests
from lagwise.workflow.checking.effects import FEW_VALUES
from lagwise.workflow.checking.error_tests import ResidualTest, predictability_test
from lagwise.workflow.checking.residuals import Residuals, indicators, pooled_codes

_MOST_LEVELS = 50  # the largest are tested; each further one costs time, and a little of the others' power
_HARMONICS = 2  # the second lets a short rainy season, or a weekend, show
_PARTS_OF_A_CYCLE = 8  # in which the worst error is looked for, where the calendar gives none
_LEAST_PROBABILITY = 1e-3  # in log-odds that serve as regressors, so that an impossible state is no outlier
_WORST = ["state", "predicted", "observed"]


class Subgroups(NamedTuple):
    """One way to divide the checked rows into levels."""

    by: str  # a static covariate, or SEQUENCE
    residuals: Residuals
    levels: list[tuple[Any, IntArray]]  # each label, with the places of its rows among the residuals
    is_read: bool  # whether the model may have parameters for each level


def _largest_levels(codes: IntArray, labels: Any, fewest_rows: int = 1) -> list[tuple[Any, IntArray]]:
    """Return the label and the places of the commonest codes, in order of code. HOLE is no level."""
    counts = np.bincount(codes[codes != HOLE], minlength=1)
    largest = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])
    return [(labels[code], np.flatnonzero(codes == code)) for code in largest if counts[code] >= fewest_rows]


def _levels_of(covariate: Covariate, rows: IntArray) -> list[tuple[Any, IntArray]]:
    """Divide `rows` by a covariate's categories, by its values if they are few, or else by its thirds."""
    values = covariate.values[rows]
    if covariate.levels is not None:
        return _largest_levels(np.nan_to_num(values, nan=HOLE).astype(np.int64), covariate.levels)
    known = values[~np.isnan(values)]
    tops = np.unique(known)
    labels = [f"{value:.6g}" for value in tops[:FEW_VALUES]]
    if len(tops) > FEW_VALUES:
        tops = np.unique(np.quantile(known, [1 / 3, 2 / 3, 1], method="lower"))
        bottoms = [known[known > below].min() for below in (-np.inf, *tops[:-1])]
        labels = [f"{bottom:.4g} to {top:.4g}" for bottom, top in zip(bottoms, tops, strict=True)]
    return _largest_levels(np.where(np.isnan(values), HOLE, np.searchsorted(tops, values)), labels)


def subgroups_of(residuals: Residuals) -> list[Subgroups]:
    """Return the divisions by each static covariate, used or not, and then that into long sequences."""
    applied, found = residuals.applied, []
    static = [one for one in applied.contents.covariates if one.role == "static"]
    read = applied.model.covariates_used & {one.name for one in static}
    for covariate in static:
        levels = _levels_of(covariate, residuals.rows)
        if len(levels) > 1:
            found.append(Subgroups(covariate.name, residuals, levels, covariate.name in read))

    sequences = applied.data.sequence_of(residuals.rows)
    ids = applied.contents.timeline.ids or range(len(applied.data.offsets) - 1)
    # A level that is one whole sequence is tested already, under a more telling name.
    named = {(places[0], len(places)) for one in found for _, places in one.levels}
    long = _largest_levels(sequences, ids, FEWEST_ROWS)
    long = [(label, places) for label, places in long if (places[0], len(places)) not in named]
    if long and sequences[0] != sequences[-1]:  # there is more than one sequence
        # The copies of one sequence are no further evidence about it.
        found.append(Subgroups(SEQUENCE, residuals.unweighted(), long, bool(read)))
    return found


def _beyond_predictions(residuals: Residuals, waves: FloatArray) -> FloatArray:
    """Return what is left of the (rows, k) `waves` after a regression on the model's log-odds and the last state."""
    last = residuals.applied.data.pasts(residuals.rows, [1], residuals.series)[:, 0].astype(np.int64)
    logs = np.log(np.maximum(residuals.probabilities, _LEAST_PROBABILITY))
    known = np.hstack(
        [np.nan_to_num(indicators(pooled_codes(last))), logs[:, 1:] - logs[:, :1], np.ones((len(last), 1))]
    )
    weighted = known.T * residuals.weights
    return waves - known @ np.linalg.lstsq(weighted @ known, weighted @ waves, rcond=1e-10)[0]


def _season_test(
    residuals: Residuals, waves: FloatArray, test: Callable[[FloatArray], ResidualTest]
) -> ResidualTest:
    """Apply `test` to the centred `waves`, and to their part that the predictions do not follow. Keep the stronger.

    A model that reads recent shares of the states trails any season closely. Its errors then hardly follow the
    season itself, though its simulations and long forecasts have none. The second test shows that. The first
    shows a season that the model has, but has wrong. The smaller p-value is doubled.
    """
    centred = waves - np.average(waves, axis=0, weights=residuals.weights)
    both = test(centred), test(_beyond_predictions(residuals, waves))
    stronger = min(both, key=lambda one: np.nan_to_num(one.p_value, nan=np.inf))
    return stronger._replace(p_value=float(np.minimum(2 * stronger.p_value, 1)))


def _level_tests(
    tests: DependenceTests, subgroups: Subgroups, predictors: FloatArray, *, cyclic: bool
) -> Iterator[ResidualTest]:
    """Test the errors of each level against the (rows, k) `predictors`: a season's waves if `cyclic`, or else ones.

    The effect that is common to all rows is removed first. So a fault of the whole model, which other verdicts
    report, is not blamed on the levels, and most of the error of the model's estimates cancels.
    """
    residuals = subgroups.residuals.without_effect_of(predictors)

    def test_level(level: Residuals, places: IntArray, own: FloatArray) -> ResidualTest:
        variance = residuals.estimation_variance
        if variance and not subgroups.is_read:  # what remains comes from a level that has unusual pasts
            # The level's share of the rows is what an intercept explains, and that effect is gone already.
            common = level.weights.sum() / residuals.weights.sum()
            variance *= max(tests.explained_share(places, own, level.weights) - common, 0)
        return predictability_test(level, own, estimation_variance=variance, clustered=True, cyclic=cyclic)

    for _, places in subgroups.levels:
        level = residuals.taken(places)
        if level.weights.sum() < FEWEST_ROWS:
            yield ResidualTest.untested(level.weights.sum())
        elif cyclic:
            yield _season_test(level, predictors[places], partial(test_level, level, places))
        else:
            yield test_level(level, places, predictors[places])


def _worst_cell(residuals: Residuals, parts: IntArray) -> tuple[int, Any, float, float]:
    """Find the part of the rows, and the state, that occurred most beyond its prediction, in standard errors.

    Returns that part, and the columns `_WORST`: the state, its mean probability there, and its observed share.
    """
    members = (parts == np.arange(parts.max() + 1)[:, None]) * residuals.weights
    expected, excess = members @ residuals.probabilities, members @ residuals.errors
    variances = members @ (residuals.probabilities * (1 - residuals.probabilities))
    # Adding 1 to the variance keeps a single row of a very rare state from being the worst.
    z = np.where(members.any(axis=1, keepdims=True), excess / np.sqrt(variances + 1), -np.inf)
    part, state = np.unravel_index(z.argmax(), z.shape)
    n_rows = members[part].sum()
    predicted = expected[part, state] / n_rows
    observed = (expected[part, state] + excess[part, state]) / n_rows
    return int(part), residuals.label_of(int(state)), float(predicted), float(observed)


def shares_table(tests: DependenceTests, subgroups: list[Subgroups]) -> pd.DataFrame:
    """Return a row for each level: the test that its states are as common as predicted, and the worst state."""
    rows = []
    for one in subgroups:
        level_tests = _level_tests(tests, one, np.ones((len(one.residuals.rows), 1)), cyclic=False)
        for (label, places), test in zip(one.levels, level_tests, strict=True):
            _, *worst = _worst_cell(one.residuals.taken(places), np.zeros(len(places), dtype=np.int64))
            rows.append((one.by, label, *test, *worst))
    return pd.DataFrame(rows, columns=["by", "level", *ResidualTest._fields, *_WORST]).astype(
        {"p_value": float}
    )


def _parts_of_cycle(season: Season, times: FloatArray) -> tuple[IntArray, list[str]]:
    """Return the month, weekday, hour or other part of the cycle that each time falls in, and the parts' names."""
    # Dates are days since 1970-01-01. The tiny additions keep a time on a boundary from being rounded down.
    days = np.floor(times + 1e-9).astype(np.int64)
    if season.name == "year":
        months = days.astype("M8[D]").astype("M8[M]").astype(np.int64) % 12
        return months, [f"in {month}" for month in calendar.month_name[1:]]
    if season.name == "week":
        return (days + 3) % 7, [f"on {day}s" for day in calendar.day_name]  # day 0 was a Thursday
    count = 24 if season.name == "day" else min(round(season.n_steps), _PARTS_OF_A_CYCLE)
    parts = np.floor(times / season.period * count + 1e-6).astype(np.int64) % count
    if season.name == "day":
        return parts, [f"at hour {hour}" for hour in range(count)]
    return parts, [f"in part {part + 1} of {count} of the cycle" for part in range(count)]


def _season_rows(
    tests: DependenceTests, subgroups: list[Subgroups], season: Season
) -> Iterator[tuple[Any, ...]]:
    """Yield the rows of `seasons_table` for one season: all the data, then each level that spans a cycle."""
    residuals = tests.residuals
    times = residuals.applied.data.times_at(residuals.rows)
    waves = harmonics(times, season.period, 1, _HARMONICS)  # sines and cosines, from the first harmonic on
    parts, names = _parts_of_cycle(season, np.nan_to_num(times))
    has_time = ~np.isnan(times)  # no time is known before the first move of a log of moves
    # At the mean of the waves, such a row adds nothing to a test.
    waves[~has_time] = waves[has_time].mean(axis=0) if has_time.any() else 0.0

    def span(places: IntArray) -> float:
        return float(np.ptp(times[places[has_time[places]]])) if has_time[places].any() else 0.0

    def row(by: str, level: Any, test: ResidualTest, own: Residuals, places: IntArray) -> tuple[Any, ...]:
        places = places[has_time[places]] if has_time[places].any() else places
        part, *worst = _worst_cell(own.taken(places), parts[places])
        return season.name, by, level, *test, names[part], *worst

    # A model with a running summary has no furthest lag, and may read the season itself.
    test_all = partial(tests.against, read=np.isinf(residuals.furthest_lag), clustered=True, cyclic=True)
    overall = _season_test(residuals, waves, test_all)
    yield row(ALL_ROWS, "", overall, residuals, np.arange(len(times)))
    for one in subgroups:
        spanning = [(label, places) for label, places in one.levels if span(places) >= season.period]
        level_tests = _level_tests(tests, one._replace(levels=spanning), waves, cyclic=True)
        for (label, places), test in zip(spanning, level_tests, strict=True):
            yield row(one.by, label, test, one.residuals, places)


def seasons_table(tests: DependenceTests, subgroups: list[Subgroups]) -> pd.DataFrame:
    """Return a row for each season and level: the test that the errors follow no such cycle, and the worst time.

    The seasons are those of the calendar that the dates span, or else the clear peaks of the spectrum.
    """
    data, series = tests.data, tests.residuals.series
    alone = replace(data, codes=data.codes[[series]], n_states=(data.n_states[series],))
    seasons = seasons_of(alone) if len(tests.rows) else []
    rows = [row for season in seasons for row in _season_rows(tests, subgroups, season)]
    columns = ["season", "by", "level", *ResidualTest._fields, "when", *_WORST]
    return pd.DataFrame(rows, columns=columns).astype({"p_value": float})
