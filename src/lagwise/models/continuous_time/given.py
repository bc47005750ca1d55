"""Check the matrix of rates that a user gives to `ContinuousTimeChain.from_parameters`, and make a model of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.schema import Schema
from lagwise.errors import LagwiseError, brief, listing
from lagwise.models.continuous_time.fitted import FittedProcess
from lagwise.models.continuous_time.process import Process, Structure

_ROUNDING = 0.02  # the share by which a printed diagonal may differ from the sum of its row


def _as_table(rates: Any, states: Any) -> pd.DataFrame:
    """Return the rates as a square table. A state with no row of its own is never left."""
    if isinstance(rates, Mapping) and all(isinstance(key, tuple) and len(key) == 2 for key in rates):
        pairs, rates = rates, {}
        for (source, target), rate in pairs.items():
            rates.setdefault(source, {})[target] = rate
    if isinstance(rates, Mapping):
        rates = pd.DataFrame.from_dict(rates, orient="index").fillna(0.0)
    if not isinstance(rates, pd.DataFrame) or isinstance(rates.columns, pd.RangeIndex):
        matrix = np.asarray(rates, dtype=np.float64)
        labels = list(range(len(matrix)) if states is None else states)
        return pd.DataFrame(matrix, labels, labels)
    if isinstance(rates.index, pd.RangeIndex) and not rates.index.isin(rates.columns).all():
        rates = rates.set_axis(rates.columns)
    named = list(dict.fromkeys([*rates.index, *rates.columns]))
    labels = named if states is None else list(states)
    if unknown := [label for label in named if label not in labels]:
        raise LagwiseError(f"rates names {listing(unknown)}, but states= lists only {listing(labels)}.")
    return rates.reindex(index=labels, columns=labels, fill_value=0.0).astype(np.float64)


def _checked(matrix: FloatArray) -> FloatArray:
    """Return the rates off the diagonal. The diagonal may be 0, or minus the sum of its row."""
    off_diagonal = matrix - np.diag(matrix.diagonal())
    if not (np.isfinite(matrix).all() and (off_diagonal >= 0).all()):
        raise LagwiseError("The rates between different states must be finite and not negative.")
    agrees = np.isclose(-matrix.diagonal(), off_diagonal.sum(axis=1), rtol=_ROUNDING, atol=0)
    if not (agrees | (matrix.diagonal() == 0)).all():
        raise LagwiseError(
            "Each diagonal entry of rates must be 0 or minus the sum of the rest of its row. For the "
            "probabilities of one step, use MarkovChain.from_parameters."
        )
    return off_diagonal


def given_process(rates: Any, states: Any) -> tuple[Schema, FittedProcess]:
    """Return the model with these rates, whose sequences start in its first state."""
    try:
        table = _as_table(rates, states)
    except LagwiseError:
        raise
    except (TypeError, ValueError):
        raise LagwiseError(
            "rates must be a square matrix of numbers with one row per state, a DataFrame from by to, or a dict "
            f"such as {{('well', 'ill'): 0.1}}; got {brief(rates)}."
        ) from None
    schema, matrix = Schema.declare(table.index.tolist()), _checked(table.to_numpy())
    n_states, (sources, targets) = len(matrix), np.argwhere(matrix > 0).T.copy()
    structure = Structure(
        np.zeros(n_states, dtype=bool),
        sources,
        targets,
        cuts=np.empty(0),
        effects=np.arange(len(sources))[None],
        misread=np.empty((0, 2), dtype=np.int64),
        censored=np.empty((0, n_states), dtype=bool),
        first_states=np.empty(0, dtype=np.int64),
    )
    return schema, FittedProcess(
        Process(structure, np.log(matrix[sources, targets])),
        covariance=np.full((len(sources),) * 2, np.nan),
        df=np.inf,
        is_held=np.zeros(len(sources), dtype=bool),
        first=np.eye(n_states)[0],
        repeat_shares=np.zeros(n_states),
        usual_start=0.0,
        usual_wait=1.0,
        has_dates=False,
    )
