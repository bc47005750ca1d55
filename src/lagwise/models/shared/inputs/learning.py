"""Learn from the training data which inputs there are, and how to scale them.

`learn_reader` is called by `AdditiveChain`, boosting and `explain` before they fit anything. It returns a
`Reader`, which is saved with the model: the lags, seasons and covariates to read, with their training shares and
quantiles. Costly steps work on rows that are `thinned`, which means cut down to a sample of at most a given size.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray, thinned
from lagwise.data.coding.coded import Coded, shift_of
from lagwise.data.tables.columns import is_collection
from lagwise.display.words import counted
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.base.arguments import check_number
from lagwise.models.shared.inputs.knots import quantile_knots
from lagwise.models.shared.inputs.reading import MAX_STATES, N_KNOTS, Reader
from lagwise.models.shared.inputs.timing import learn_timing
from lagwise.numerics import seasons
from lagwise.numerics.dependence import clusters_of
from lagwise.numerics.score_tests import first_order_probabilities, residuals_of, score_test

_SAMPLE_ROWS = 50_000  # enough for a quantile or a correlation, at a cost that does not grow with the data
_SEASON_ROWS = 4 * _SAMPLE_ROWS  # a test gains power from more rows than a quantile needs
_SEASON_LEVEL = 0.01  # a lenient test, as the fit shrinks a season that turns out to be idle
_LAST_SINGLE_STEP = 250  # later steps of a panel share one rate of staying
_STEP_PRIOR_ROWS = 20  # at the overall rate of staying, so that a step that few reach does not stand out
_FEWEST_SITE_ROWS = 100  # on fewer, a score test is far from chi-square
_COLLINEAR = 1e-10  # the share of a feature's variance that rounding alone can leave


def check_states(data: Coded, estimator: str, most: int = MAX_STATES) -> None:
    """Refuse data with more states than the named estimator takes."""
    if data.n_states[0] > most:
        raise LagwiseError(
            f"{estimator} takes at most {most} states, but the data have {data.n_states[0]:,}. "
            "Use MarkovChain or ContextTree, or pool rare states with keep= (--keep)."
        )


def rows_to_fit(data: Coded, depth: int, initial: str) -> IntArray:
    """Return the rows to fit under the rule `initial`, for a model that reads `depth` rows back.

    "condition" takes only the rows with a whole past, and "use" takes every row that has a state. Short and holed
    pasts have inputs of their own, so "auto" gives up only the first row of each sequence.
    """
    rows = np.flatnonzero(data.fitting_rows(depth, "use" if initial == "auto" else initial).mask)
    later = rows[data.steps_before(rows) > 0]
    return later if initial == "auto" and len(later) else rows


def chosen_seasons(data: Coded, rows: IntArray, period: Any) -> list[seasons.Season]:
    """Return the seasons that the user's `period` asks for, each once.

    `period` is "auto", None, or one or more numbers of steps and names from `seasons.CALENDAR`, which gives the length
    of each in days.
    """
    if isinstance(period, str) and period == "auto":
        return showing_seasons(data, rows)
    if period is None:
        return []
    found, step = [], seasons.time_step(data)
    for one in period if is_collection(period) else [period]:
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
            days = seasons.CALENDAR[one]
            found.append(seasons.Season(name=one, period=days, n_steps=days / step))
    return list({season.name: season for season in found}.values())


def _rows_by_site(data: Coded, rows: IntArray) -> list[IntArray]:
    """List the places in `rows` of each site that has enough to test. A site is one level of a static category."""
    sites = []
    for coding, values in zip(data.codings, data.values, strict=True):
        if coding.role == "static" and coding.levels is not None:
            codes = values[rows]
            sites += [np.flatnonzero(codes == level) for level in range(len(coding.levels))]
    return [own for own in sites if len(own) >= _FEWEST_SITE_ROWS]


def showing_seasons(data: Coded, rows: IntArray) -> list[seasons.Season]:
    """Return the seasons that show in the data. An idle season would only add noise.

    A calendar season is kept if a score test finds it in the residuals of a first-order chain. `seasons_of` proposes
    those that the dates allow. Where they allow none, it gives the clear peaks of the spectrum, which are all kept.
    """
    found = seasons.seasons_of(data)
    if data.clock is None or not seasons.calendar_seasons(data):
        return found
    rows = thinned(rows, _SEASON_ROWS)
    last, y = data.pasts(rows, lags=[1, 0]).T.astype(np.int64)  # lag 0 is the row's own state
    weights = data.weights_of(rows)
    residuals = residuals_of(first_order_probabilities(last, y, weights, data.n_states[0]), last, y, weights)
    times = np.nan_to_num(data.times_at(rows))  # a first row has no time, and no residual either

    sites = _rows_by_site(data, rows)

    def shows(season: seasons.Season) -> bool:
        # Test the sine and cosine of the period alone, and then those of its first three harmonics together.
        slowest, with_detail = (seasons.harmonics(times, season.period, 1, count) for count in (1, 3))
        if min(score_test(one, residuals, weights).p_value for one in (slowest, with_detail)) < _SEASON_LEVEL:
            return True
        # Opposite seasons cancel in the whole, so each site is also tested by itself, with Bonferroni's correction.
        level = _SEASON_LEVEL / max(len(sites), 1)
        return any(score_test(slowest[own], residuals[own], weights[own]).p_value < level for own in sites)

    return list(filter(shows, found))


def informative_covariates(data: Coded, rows: IntArray) -> list[int]:
    """Return the places of all covariates but those that earlier ones of the same role determine linearly.

    A role is lagged, known or static. A covariate has one feature, or one per level after the first, and is kept if
    any of them has variance left after regression on the earlier features. The regressions are done by sweeping the
    matrix S of centred cross-products: taking out feature j leaves S - S[j] S[j]' / S[j, j].
    """
    if len(data.codings) < 2:
        return list(range(len(data.codings)))
    rows, kept = thinned(rows, _SAMPLE_ROWS), set[int]()
    for role in {coding.role for coding in data.codings}:
        places = [place for place, column in enumerate(data.columns) if column.role == role]
        matrix = np.nan_to_num(data.features[np.array(places)[:, None], rows])
        residual = np.atleast_2d(np.cov(matrix, bias=True)) * len(rows)
        sums_of_squares = np.diag(residual).copy()
        for index, place in enumerate(places):
            total, remaining = sums_of_squares[index], residual[index, index]
            # A feature that is constant here is kept, since the sample can miss a rare value.
            if total == 0 or remaining > _COLLINEAR * max(total, 1):
                kept.add(data.columns[place].covariate)
                pivot = remaining if remaining != 0 else 1
                residual -= np.outer(residual[index], residual[index] / pivot)
    return sorted(kept)


def learn_reader(
    data: Coded, rows: IntArray, lags: Sequence[int], covariate_lags: int, period: Any = "auto"
) -> Reader:
    """Learn a reader of these `lags`, `covariate_lags` and seasons from the training `rows`."""
    weights, y, last = data.weights_of(rows), data.y[rows], data.pasts(rows, [1])[:, 0]
    totals = np.bincount(y, weights, data.n_states[0]) + 0.5  # half a row each, as in Jeffreys' prior
    stay_share = (weights[last == y].sum() + 0.5) / (weights[last != HOLE].sum() + 1)
    steps, is_panel = data.steps_before(rows), clusters_of(data, rows).by_sequence
    longest = int(steps.max()) + 1
    covariates, sample = informative_covariates(data, rows), thinned(np.arange(len(rows)), _SAMPLE_ROWS)
    knots = [
        quantile_knots(values, weights[sample], N_KNOTS)
        for values in data.values_at(rows[sample])[covariates]
    ]
    stays_by_step = np.zeros(0)
    if is_panel:
        excess_stays = (last == y) - stay_share
        stays_by_step = _means_by_step(excess_stays, steps, weights=weights * (last != HOLE))
    return Reader(
        # A lag that no sequence is long enough for is dropped, except for lag 1.
        lags=tuple(lag for lag in lags if lag < max(longest, 2)),
        shares=totals / totals.sum(),
        stay_share=float(stay_share),
        longest=longest if is_panel else 0,
        seasons=tuple(chosen_seasons(data, rows, period)),
        origin=None if data.clock is None else float(data.clock.values[0]),
        time_step=seasons.time_step(data),
        codings=data.codings,
        covariates=tuple(covariates),
        covariate_lags=covariate_lags,
        knots=np.reshape(knots, (len(covariates), N_KNOTS)),
        stays_by_step=stays_by_step,
        timing=learn_timing(data, rows[sample], is_panel=is_panel),
    )


def _means_by_step(values: FloatArray, steps: IntArray, weights: FloatArray) -> FloatArray:
    """Return the weighted mean of `values` at each step, shrunk towards 0."""
    steps = np.minimum(steps, _LAST_SINGLE_STEP)
    return np.bincount(steps, weights * values) / (np.bincount(steps, weights) + _STEP_PRIOR_ROWS)


def dropped_notes(data: Coded, kept: Sequence[int]) -> list[str]:
    """Tell the user which covariates are not among the `informative_covariates` that were `kept`."""
    dropped = [coding.name for place, coding in enumerate(data.codings) if place not in kept]
    return [f"Dropped, as the other covariates determine them: {listing(dropped)}."] if dropped else []


def covariate_notes(reader: Reader, data: Coded, rows: IntArray) -> list[str]:
    """Tell the user which covariates were dropped, and how many of the fitted `rows` lack a value."""
    notes = dropped_notes(data, reader.covariates)
    before, lacking = data.steps_before(rows), np.zeros(len(rows), dtype=bool)
    for place in reader.covariates:
        shift = shift_of(data.codings[place].role, lag=1)  # 1 row back if it is lagged, and otherwise 0
        lacking |= np.isnan(data.values[place].take(rows - shift, mode="clip")) & (before >= shift)
    if lacking.any():
        count = counted(int(lacking.sum()), "row")
        notes.append(f"A covariate value is missing for {count}, which are fitted without it.")
    return notes
