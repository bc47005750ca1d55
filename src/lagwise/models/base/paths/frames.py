"""Forecast every sequence under every scenario, and label the results as the DataFrames that `forecast` returns.

A scenario is one version of the coming covariates, and has its own `Origin`: the model, the coded histories and
those covariates. An origin gives its sequences in chunks, each as a `Walk`, in which sequences with equal pasts
share one **start**. Only the starts are forecast, and `walk.start_of` then gives each sequence its result.

A **history** is a sequence that the user wants continued. The histories come as `Contents`, in the user's labels, or
as `Coded`, in which sequence i ends just before row `offsets[i + 1]` and `clock.values` holds each row's time. A
`Cadence` is the usual step between those times. A `Forecast` is a pair of (starts, steps, states) arrays: the
probabilities and their Monte Carlo standard errors. The states of all series lie side by side on the last axis.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.data.tables.contents import Contents
from lagwise.data.time.cadence import Cadence
from lagwise.data.time.steps import show_time
from lagwise.errors import LagwiseError
from lagwise.models.base.layers.hooks import Forecast
from lagwise.models.base.paths.next_row import next_row_probabilities
from lagwise.models.base.paths.walk import Origin, Walk

# Rough allowances, to refuse a forecast that would not fit in memory.
_BYTES_PER_PROBABILITY = 10.0
_BYTES_PER_INDEX_ROW = 16
_BYTES_PER_DATED_ROW = 56


def sequence_ids(history: Contents) -> pd.Index:
    """Return the id of each sequence, or its number."""
    ids = history.timeline.ids
    return pd.Index(np.arange(len(history.timeline.offsets) - 1) if ids is None else list(ids))


def fill_forecasts(
    out: FloatArray, origin: Origin, forecast: Callable[[Walk], Forecast], shares: FloatArray | None = None
) -> FloatArray:
    """Write the forecast of each sequence into the (sequences, steps, states) array `out`.

    With `shares`, one per sequence, their weighted sum is added to `out[0]` instead. Returns the largest standard
    error of each state.
    """
    errors = np.zeros(out.shape[1:])
    for sequences, walk in origin.walks(cells_each=out[0].size):
        probabilities, standard_errors = forecast(walk)
        if shares is None:
            own = out[sequences[0] : sequences[-1] + 1]  # a chunk's sequences are neighbours
            # This is own[:] = probabilities[walk.start_of]. With "clip", NumPy writes it without a temporary copy.
            probabilities.take(walk.start_of, axis=0, out=own, mode="clip")
            errors = np.maximum(errors, standard_errors.max(axis=0))
        else:  # the paths from different starts are independent, so their variances add
            weights = np.bincount(walk.start_of, shares[sequences])  # the total share of each start
            out[0] += np.tensordot(weights, probabilities, 1)  # the weighted sum over starts
            errors = np.hypot(errors, np.sqrt(np.tensordot(weights**2, standard_errors**2, 1)))
    return errors.max(axis=0)


def coming_times(
    history: Coded | None, cadence: Cadence | None, steps: int, *, common: bool
) -> pd.Index | None:
    """Return the next `steps` times of every sequence, joined, or with `common` those that all sequences share.

    It is None unless the history has evenly spaced times and, with `common`, all its sequences end together.
    """
    if history is None or history.clock is None or cadence is None or not cadence.is_regular:
        return None
    lasts = history.offsets[1:] - 1
    if common and np.ptp(history.clock.values[lasts]) != 0:
        return None
    return cadence.coming(history.clock, lasts[:1] if common else lasts, steps)


def _times_of(origin: Origin, steps: int, *, common: bool) -> pd.Index | None:
    """Return `coming_times`, or None if the user has given the times of the coming visits."""
    if origin.future.times is not None:
        return None
    return coming_times(origin.history, origin.cadence, steps, common=common)


def _with_times(index: pd.Index, times: pd.Index | None) -> pd.Index:
    """Replace the last level of an index, the step, by `times`, which repeat as often as needed."""
    if times is None:
        raise LagwiseError(
            "dates=True needs a history with evenly spaced times, no visit times in future= and, with shares=True, "
            "sequences that all end at one time. Name the time column with time=, or leave out dates=."
        )
    times = times[np.arange(len(index)) % len(times)].rename("time")
    outer = [index.get_level_values(level) for level in range(index.nlevels - 1)]
    return pd.MultiIndex.from_arrays([*outer, times]) if outer else times


def _forecast_all(
    forecast: Callable[[Walk], Forecast],
    origins: Sequence[Origin],
    shape: tuple[int, ...],
    shares: FloatArray | None,
) -> tuple[FloatArray, FloatArray]:
    """Return the (scenarios, sequences, steps, states) probabilities, and the largest error of each state."""
    probabilities, errors = np.zeros(shape), np.zeros(shape[-1])
    steps = shape[2]
    for out, origin in zip(probabilities, origins, strict=True):
        if origin.history is not None and origin.n_sequences == 1 and steps == 1:  # one prediction is enough
            out[0, 0] = next_row_probabilities(origin, origin.history)
        else:
            errors = np.maximum(errors, fill_forecasts(out, origin, forecast, shares))
    return probabilities, errors


def forecast_frames(
    forecast: Callable[[Walk], Forecast],
    origins: Sequence[Origin],
    scenarios: Sequence[Any],
    history: Contents | None,
    steps: int,
    *,
    dates: bool,
    shares: bool,
) -> list[pd.DataFrame]:
    """Return one frame per series, indexed by scenario, sequence and step as far as there are several.

    There is one origin per name in `scenarios`, or a single origin and no name. `forecast` gives the probabilities and
    Monte Carlo errors of a walk's starts. With `dates`, times replace the steps in the index. With `shares`, the
    sequences are averaged by their weights.
    """
    model, n_sequences = origins[0].model, origins[0].n_sequences
    n_shown, n_states = (1 if shares else n_sequences), sum(model.schema.n_states)
    shape = (len(origins), n_shown, steps, n_states)
    bytes_per_row = _BYTES_PER_PROBABILITY * n_states + (
        _BYTES_PER_DATED_ROW if dates else _BYTES_PER_INDEX_ROW
    )
    check_memory(
        len(origins) * n_shown * steps * bytes_per_row,
        "The forecast",
        "Lower steps, pass fewer sequences, or ask for shares=True.",
    )
    levels: dict[str, Any] = {"scenario": list(scenarios)} if scenarios else {}
    if history is not None and n_shown > 1:
        levels["sequence"] = sequence_ids(history)
    index = pd.RangeIndex(1, steps + 1, name="step")
    if levels:
        index = pd.MultiIndex.from_product([*levels.values(), index], names=[*levels, "step"])
    common = _times_of(origins[0], steps, common=True)
    if dates and (shares or common is not None):
        index = _with_times(index, common)
    elif dates:
        index = _with_times(index, _times_of(origins[0], steps, common=False))

    weights = np.ones(n_sequences) if history is None or history.weights is None else history.weights
    probabilities, errors = _forecast_all(
        forecast, origins, shape, weights / weights.sum() if shares else None
    )
    # `model.split` cuts the last axis into an array per series. An alphabet's `index` holds the labels of its states,
    # and each frame gets a view of its own, so that naming its columns leaves the model as it is.
    frames, by_series = [], model.split(probabilities.reshape(len(index), -1))
    for alphabet, values, own_errors in zip(model.schema.series, by_series, model.split(errors), strict=True):
        frame = pd.DataFrame(values, index=index, columns=alphabet.index.view(), copy=False)
        error = own_errors.max()
        # pandas compares attrs and writes them as JSON, so they hold plain values only.
        frame.attrs = {"exact": not error, "standard_error": float(error)}
        if common is not None:
            frame.attrs["dates"] = [show_time(time) for time in common]
        frames.append(frame)
    return frames
