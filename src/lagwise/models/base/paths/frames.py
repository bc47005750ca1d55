"""Forecast every sequence under every scenario, and label the results."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import label_array
from lagwise.data.limits import check_memory
from lagwise.data.tables.contents import Contents
from lagwise.data.time.cadence import Cadence
from lagwise.data.time.steps import show_time
from lagwise.errors import LagwiseError
from lagwise.models.base.forecasting import Forecast
from lagwise.models.base.paths.walk import Origin, Walk


def sequence_ids(history: Contents) -> pd.Index:
    ids = history.timeline.ids
    return pd.Index(np.arange(len(history.timeline.offsets) - 1) if ids is None else list(ids))


def fill_forecasts(
    out: FloatArray, origin: Origin, forecast: Callable[[Walk], Forecast], shares: FloatArray | None = None
) -> FloatArray:
    """Fill (sequences, steps, states), or add the sequences up by `shares`. Returns each state's largest error."""
    errors = np.zeros(out.shape[1:])
    for sequences, walk in origin.walks(out[0].size):
        laws, standard_errors = forecast(walk)
        if shares is None:
            laws.take(walk.start_of, axis=0, out=out[sequences[0] : sequences[-1] + 1], mode="clip")
            errors = np.maximum(errors, standard_errors.max(axis=0))
        else:  # the paths of different starts are independent
            masses = np.bincount(walk.start_of, shares[sequences])
            out[0] += np.tensordot(masses, laws, 1)
            errors = np.hypot(errors, np.sqrt(np.tensordot(masses**2, standard_errors**2, 1)))
    return errors.max(axis=0)


def coming_times(
    history: Coded | None, cadence: Cadence | None, steps: int, *, common: bool
) -> pd.Index | None:
    """Of every sequence, joined; or those `common` to all. None unless the times are known and regular."""
    if history is None or history.clock is None or cadence is None or not cadence.is_regular:
        return None
    lasts = history.offsets[1:] - 1
    if common and np.ptp(history.clock.values[lasts]):
        return None
    return cadence.coming(history.clock, lasts[:1] if common else lasts, steps)


def _dated(index: pd.Index, times: pd.Index | None) -> pd.Index:
    if times is None:
        raise LagwiseError(
            "dates=True needs a history with evenly spaced times and, with shares=True, sequences that all end "
            "at one time. Name the time column with time=, or leave out dates=."
        )
    times = times[np.arange(len(index)) % len(times)].rename("time")
    outer = [index.get_level_values(level) for level in range(index.nlevels - 1)]
    return pd.MultiIndex.from_arrays([*outer, times]) if outer else times


def forecast_frames(
    forecast: Callable[[Walk], Forecast], origins: Sequence[Origin], scenarios: Sequence[Any] | None,
    history: Contents, steps: int, *, dates: bool, shares: bool,
) -> list[pd.DataFrame]:  # fmt: skip
    """One frame per series, with one origin per scenario."""
    schema, n_sequences = origins[0].model.schema, origins[0].n_sequences
    shape = (len(origins), 1 if shares else n_sequences, steps, sum(schema.n_states))
    check_memory(
        np.prod(shape[:3], dtype=float) * (10.0 * shape[3] + 16 + 40 * dates),
        "The forecast",
        "Lower steps, pass fewer sequences, or ask for shares=True.",
    )
    levels: dict[str, Any] = {"scenario": list(scenarios)} if scenarios else {}
    if shape[1] > 1:
        levels["sequence"] = sequence_ids(history)
    index = pd.RangeIndex(1, steps + 1, name="step")
    if levels:
        index = pd.MultiIndex.from_product([*levels.values(), index], names=[*levels, "step"])
    common = coming_times(origins[0].history, origins[0].cadence, steps, common=True)
    if dates:
        index = _dated(
            index,
            common
            if shares or common is not None
            else coming_times(origins[0].history, origins[0].cadence, steps, common=False),
        )
    weights = np.ones(n_sequences) if history.weights is None else history.weights
    laws = np.zeros(shape)
    errors = np.max(
        [
            fill_forecasts(out, origin, forecast, weights / weights.sum() if shares else None)
            for out, origin in zip(laws, origins, strict=True)
        ],
        axis=0,
    )
    frames, edges = [], offsets_of(list(schema.n_states))
    for alphabet, first, last in zip(schema.series, edges[:-1], edges[1:], strict=True):
        columns, error = pd.Index(label_array(alphabet.labels)), float(errors[first:last].max())
        frames.append(pd.DataFrame(laws.reshape(len(index), -1)[:, first:last], index, columns, copy=False))
        # pandas compares attrs and writes them as JSON, so they hold plain values only.
        frames[-1].attrs = {"exact": not error, "standard_error": error}
        if common is not None:
            frames[-1].attrs["dates"] = [show_time(time) for time in common]
    return frames
