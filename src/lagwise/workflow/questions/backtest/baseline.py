"""The forecast that needs no history: the states' shares in the training data, overall and by season.

Weather forecasters call this climatology. The seasonal shares are a multinomial logit on the first harmonics of each
season that `numerics.seasons` finds. `question` scores both kinds, and holds the model to the better.
"""

import numpy as np

from lagwise.arrays import HOLE, FloatArray, spread_rows
from lagwise.data.coding.coded import Coded
from lagwise.models.base.protocol import FittedModel
from lagwise.numerics.logit import PRIOR_SCALE, fit_multinomial_logit, log_probabilities
from lagwise.numerics.seasons import Season, harmonics, seasons_of
from lagwise.workflow.comparing.splitting import times_of_rows
from lagwise.workflow.questions.backtest.forecasts import coming_rows

_HARMONICS = 3  # of each season: enough for a short wet season, or for a weekend
_MOST_ROWS = 20_000  # that the logit is fitted on. They fix a share to within about 0.01
_MOST_STATES = 64  # the logit's cost grows as their cube, so with more there are only the overall shares


def usable_seasons(training: Coded) -> list[Season]:
    """The seasons of the training data. An event log has none here, as the times of coming events are unknown."""
    is_event_log = training.clock is not None and training.clock.kind == "event"
    return [] if is_event_log or max(training.n_states) > _MOST_STATES else seasons_of(training)


def _design(seasons: list[Season], times: FloatArray) -> FloatArray:
    """(rows, columns): an intercept, and the harmonics that each season is long enough to show."""
    waves = [
        harmonics(times, one.period, 1, max(min(_HARMONICS, int(one.n_steps / 2)), 1)) for one in seasons
    ]
    return np.hstack([np.ones((len(times), 1)), *waves])


def overall_shares(training: Coded, series: int) -> FloatArray:
    """(states,): the weighted shares, with half a row added to each state so that none is impossible."""
    rows = np.flatnonzero(training.codes[series] != HOLE)
    counts = (
        np.bincount(training.codes[series, rows], training.weights_of(rows), training.n_states[series]) + 0.5
    )
    return counts / counts.sum()


def shares_by_horizon(model: FittedModel, training: Coded, series: int, horizon: int) -> FloatArray:
    """(horizon, states): the shares of the states that many steps after a training row.

    This serves sequences that end. Absorbing states fill ever more of the later horizons, though each has only one row
    in the data, so the overall shares would be too easy to beat.
    """
    rows = np.flatnonzero(training.steps_before(np.arange(training.n_rows)) > 0)
    firsts, n_states = rows[spread_rows(len(rows), _MOST_ROWS)], training.n_states[series]
    weights, coming = (
        training.weights_of(firsts),
        coming_rows(model, training, firsts, horizon).states[series],
    )
    counts = np.array([np.bincount(states + 1, weights, n_states + 1)[1:] for states in coming.T]) + 0.5
    return counts / counts.sum(axis=1, keepdims=True)


def seasonal_shares(training: Coded, series: int, seasons: list[Season], times: FloatArray) -> FloatArray:
    """(times, states): the shares at these times. A weak prior keeps them near the overall shares."""
    rows = np.flatnonzero(training.codes[series] != HOLE)
    rows = rows[spread_rows(len(rows), _MOST_ROWS)]
    log_shares = np.log(overall_shares(training, series))
    fit = fit_multinomial_logit(
        _design(seasons, times_of_rows(training.offsets, training.clock)[rows]),
        training.codes[series, rows],
        len(log_shares),
        weights=training.weights_of(rows),
        offsets=np.tile(log_shares, (len(rows), 1)),
        prior_precision=PRIOR_SCALE**-2,
    )
    coefficients = fit.coefficients.copy()
    coefficients[:, 0] += log_shares
    return np.exp(log_probabilities(_design(seasons, times), coefficients))
