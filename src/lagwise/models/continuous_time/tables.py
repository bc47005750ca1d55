"""Forecasts and simulations in continuous time, as the tables that `ContinuousTimeChain` returns."""

from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.labels import label_array
from lagwise.data.limits import check_memory
from lagwise.data.tables.contents import Contents
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.paths.frames import sequence_ids
from lagwise.models.base.paths.future import scenarios_of
from lagwise.models.base.protocol import FittedModel
from lagwise.models.continuous_time.ahead import Ahead, lengths_of_time
from lagwise.models.continuous_time.fitted import FittedProcess


def mean_over_panel(values: FloatArray, history: Contents | None) -> FloatArray:
    """Average along the first axis, which runs over the sequences of `history`, by their weights."""
    return np.average(values, axis=0, weights=None if history is None else history.weights)


def forecast_table(
    model: FittedModel, fitted: FittedProcess, history: Contents | None, times: Any, future: Any, shares: bool
) -> pd.DataFrame:
    """Return the probability of each state at `times`, by scenario and sequence as far as there are several."""
    index, lengths = lengths_of_time("times", times, fitted.has_dates)
    scenarios = scenarios_of(future) or {}
    parts = [
        Ahead.of(model, fitted, history, one).states_at(lengths) for one in scenarios.values() or [future]
    ]
    levels: dict[str, Any] = {"scenario": list(scenarios)} if scenarios else {}
    if shares:
        parts = [mean_over_panel(part, history) for part in parts]
    elif history is not None and len(parts[0]) > 1:
        levels["sequence"] = sequence_ids(history)
    if levels:
        index = pd.MultiIndex.from_product([*levels.values(), index], names=[*levels, "time"])
    states = pd.Index(label_array(model.schema.series[0].labels))
    table = pd.DataFrame(np.reshape(parts, (len(index), -1)), index, states)
    table.attrs = {"exact": True, "standard_error": 0.0}
    return table


def _copies(ahead: Ahead, n_sequences: int | None) -> Ahead:
    """Repeat a single history `n_sequences` times. A panel is continued once."""
    n_histories = len(ahead.times)
    if n_histories > 1 and n_sequences not in (None, n_histories):
        raise LagwiseError(f"history has {n_histories:,} sequences, so leave out n_sequences.")
    if n_histories > 1 or n_sequences is None:
        return ahead
    check_memory(64.0 * n_sequences * ahead.probabilities.size, "The simulation", "Lower n_sequences.")
    return ahead.taken(np.zeros(n_sequences, dtype=np.int64))


def simulated_visits(
    model: FittedModel,
    ahead: Ahead,
    lengths: FloatArray,
    n_sequences: int | None,
    generator: np.random.Generator,
) -> Any:
    """Return the labels seen after `lengths` of time: (lengths,) for one sequence, and else (sequences, lengths)."""
    if (np.diff(lengths) < 0).any():
        raise LagwiseError(f"times must not decrease; got {brief(lengths.tolist())}. Sort them.")
    ahead = _copies(ahead, n_sequences)
    check_memory(
        24.0 * len(ahead.times) * len(lengths), "The simulation", "Ask for fewer times or sequences."
    )
    codes = ahead.draw_labels(lengths, generator)
    return model.decode([codes[0] if n_sequences is None and len(codes) == 1 else codes])


def simulated_paths(
    model: FittedModel,
    ahead: Ahead,
    history: Contents | None,
    length: float,
    n_sequences: int | None,
    generator: np.random.Generator,
) -> pd.DataFrame:
    """Return a log of changes. A path that is not absorbed gets a last row at `length`, which repeats its state."""
    is_panel, ahead = len(ahead.times) > 1, _copies(ahead, n_sequences)
    table = pd.DataFrame(ahead.draw_paths(length, generator)).rename(columns={"path": "id"})
    lasts = table.drop_duplicates("id", keep="last")
    going_on = lasts[~lasts["state"].isin(ahead.process.structure.absorbing) & (lasts["time"] < length)]
    table = pd.concat([table, going_on.assign(time=length)]).sort_values(
        "id", kind="stable", ignore_index=True
    )
    if history is not None and is_panel:
        table["id"] = sequence_ids(history)[table["id"]]
    return table.assign(state=model.decode([table["state"].to_numpy()]))
