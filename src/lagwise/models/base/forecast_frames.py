"""Forecast every sequence under every scenario, and label the results."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import label_array
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import check_memory
from lagwise.data.tables.assembly import Contents
from lagwise.models.base import horizon
from lagwise.models.base.forecasting import Forecast


def forecast_frames(
    forecast: Callable[[Coded], Forecast], schema: Schema, used: set[str], memory: int,
    history: Contents, future: Any, steps: int,
) -> list[pd.DataFrame]:  # fmt: skip
    """One frame per series. `used` names the covariates that the model needs."""
    coded, scenarios = schema.encode(history, used), horizon.scenarios_of(future)
    ids = list(history.timeline.ids or range(len(coded.offsets) - 1))
    cells = len(scenarios or [0]) * len(ids) * steps * sum(coded.n_states)
    check_memory(40.0 * cells, "The forecast", "Lower steps, or pass fewer sequences.")
    parts = [
        forecast(horizon.extended(coded, sequence, memory, values))
        for scenario in (scenarios.values() if scenarios else [future])
        for sequence, values in enumerate(
            horizon.futures_by_sequence(schema, used, scenario, steps, history, ids)
        )
    ]
    levels: dict[str, Any] = {"scenario": list(scenarios)} if scenarios else {}
    if len(ids) > 1:
        levels["sequence"] = ids
    index = pd.RangeIndex(1, steps + 1, name="step")
    if levels:
        index = pd.MultiIndex.from_product([*levels.values(), index], names=[*levels, "step"])
    edges = offsets_of(list(schema.n_states))[1:-1]
    laws, errors = (np.split(np.concatenate(arrays), edges, axis=1) for arrays in zip(*parts, strict=True))
    frames = []
    for alphabet, law, error in zip(schema.series, laws, errors, strict=True):
        frames.append(pd.DataFrame(law, index=index, columns=pd.Index(label_array(alphabet.labels))))
        frames[-1].attrs = {"exact": not error.any(), "standard_error": float(error.max())}
    return frames
