"""Forecast from many rows of the data at once, each time with only what was known then.

Each forecast is named by its *first row*, which is the row one step ahead. Its history is the rows before that. The
histories are copied into a panel of their own, so that the model's usual forecasting serves them all together.

An `Origin` is that panel together with a `Future`, which holds the coded covariates and the times of the coming
rows. A model reads either its last `memory` rows, or if it has a `summary_width` a running summary of the whole
history.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray, joined_ranges, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.models.base import forecasting
from lagwise.models.base.paths.frames import fill_forecasts
from lagwise.models.base.paths.future import Future
from lagwise.models.base.paths.walk import Origin
from lagwise.models.base.protocol import FittedModel
from lagwise.numerics.seasons import time_step
from lagwise.workflow.comparing.splitting import times_of_rows

# Simulation raises the log loss of a probability p by at most (1 - p) / (2 p paths), which is 0.001 at one half.
_PATHS_WITH_SUMMARIES = 500


class ComingRows(NamedTuple):
    """What really followed each history. Every array ends in the axes (forecasts, horizon)."""

    rows: IntArray  # on the timeline, or the sequence's last row once it has run out
    states: CodeArray  # first by series. HOLE where there is nothing to score
    times: FloatArray  # which go on at the usual step after a sequence's last row
    exists: np.ndarray  # whether the sequence has that row


def coming_rows(model: FittedModel, data: Coded, firsts: IntArray, horizon: int) -> ComingRows:
    """The next `horizon` rows from each of `firsts`.

    A sequence that stops in an absorbing state is taken to stay there until the data end. Otherwise the forecasts
    would be scored only on the sequences that went on, which they could not have known.
    """
    wanted = firsts[:, None] + np.arange(horizon)
    rows = np.minimum(wanted, data.offsets[data.sequence_of(firsts) + 1, None] - 1)
    all_times, step = times_of_rows(data.offsets, data.clock), time_step(data)
    times, states = all_times[rows] + (wanted - rows) * step, data.codes[:, rows]
    for series, own in enumerate(states):
        is_absorbed = np.isin(own, model.rules.of(series, data.n_states[series]).absorbing)
        own[(wanted > rows) & ~(is_absorbed & (times < all_times.max() + step / 2))] = HOLE
    return ComingRows(rows, states, times, wanted == rows)


def _histories(model: FittedModel, data: Coded, firsts: IntArray) -> Coded:
    """A panel with one sequence for each forecast: as much of its history as the model can read."""
    lengths = data.steps_before(firsts)
    if model.summary_width is None:
        lengths = np.minimum(lengths, model.memory + 1)
    rows = joined_ranges(firsts - lengths, firsts)
    return replace(
        data,
        codes=np.ascontiguousarray(data.codes[:, rows]),
        offsets=offsets_of(lengths),
        weights=None,
        values=np.ascontiguousarray(data.values[:, rows]),
        repeats=None,
        clock=None if data.clock is None else data.clock.taken(rows),
    )


def _known_ahead(model: FittedModel, data: Coded, coming: ComingRows) -> Future:
    """What each forecast may know of its coming rows: the known covariates, and the times of visits.

    A lagged covariate is not known ahead, so it is missing from the second step on. A static one is the history's.
    """
    known = [
        place
        for place, one in enumerate(data.codings)
        if one.role == "known" and one.name in model.covariates_used
    ]
    of_visits = data.clock is not None and data.clock.kind == "visit"
    if not known and not of_visits:
        return Future(np.full((1, 1, len(data.codings)), np.nan))
    values = np.full((*coming.rows.shape, len(data.codings)), np.nan)
    for place in known:
        values[:, :, place] = np.where(coming.exists, data.values[place, coming.rows], np.nan)
    return Future(values, np.arange(len(values)), coming.times if of_visits else None)


def forecasts_from(
    model: FittedModel, data: Coded, firsts: IntArray, coming: ComingRows, generator: np.random.Generator
) -> FloatArray:
    """(forecasts, horizon, states): the probabilities of the coming rows, with several series side by side."""
    origin = Origin(
        model, _histories(model, data, firsts), _known_ahead(model, data, coming), model.cadence(data)
    )
    n_paths = forecasting.DEFAULT_PATHS if model.summary_width is None else _PATHS_WITH_SUMMARIES
    method = partial(
        forecasting.forecast,
        steps=coming.rows.shape[1],
        n_paths=n_paths,
        generator=generator,
        most_drawn=n_paths,
    )
    probabilities = np.empty((*coming.rows.shape, sum(data.n_states)))
    fill_forecasts(probabilities, origin, method)
    return probabilities
