"""Build an MTD model from the weights and matrices that a user gives to `from_parameters`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_LAG
from lagwise.data.tables.columns import is_collection
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.arguments import check_integer, check_lags
from lagwise.models.base.given_probabilities import given_probabilities
from lagwise.models.shared.mixtures.fitted import FittedMTD, check_size
from lagwise.models.shared.mixtures.parameters import MAX_MTD_LAGS, MTDParameters, stationary_shares
from lagwise.models.shared.mixtures.standard_errors import MTDErrors

_ROUNDING = 0.005  # of a weight given to two decimals
_MOST_ROUNDING = 0.02  # of their sum; a larger gap is more likely a slip


def _weights(value: Any, lags: list[int]) -> FloatArray:
    """Read the weights from a list in the order of `lags`, or from a dict or Series by lag."""
    try:
        by_lag = isinstance(value, Mapping | pd.Series) and set(value.keys()) == set(lags)
        array = np.array([value[lag] for lag in lags] if by_lag else value, dtype=np.float64)
    except (TypeError, ValueError):
        array = None
    if array is None or array.shape != (len(lags),) or not ((array >= 0) & (array <= 1)).all():
        raise LagwiseError(
            f"weights must hold probabilities in the shape ({len(lags)},); got {brief(value)}."
        )
    return array


def _listed_lags(lags: Any) -> list[int]:
    """Return the lags in the user's order, which is that of the weights and matrices."""
    if not is_collection(lags):
        return check_lags("lags", lags, MAX_MTD_LAGS)
    listed = [check_integer("Each of lags", lag, 1, MAX_LAG) for lag in lags]
    if len(set(listed)) < len(listed):
        raise LagwiseError(f"lags must list each lag once; got {brief(lags)}.")
    return listed


def given_mtd(
    states: Any, lags: Any, weights: Any, matrices: Any, independent: Any
) -> tuple[Schema, FittedMTD]:
    """Check the arguments of `from_parameters`, and return the states and the model that they describe."""
    schema = Schema.declare(list(states) if isinstance(states, dict) else states)
    labels, listed = schema.series[0].labels, _listed_lags(lags)
    k, m, order = len(listed), len(labels), np.argsort(listed)
    check_size("An MTD model", m, k)
    weights = _weights(weights, listed)[order]
    if k:
        matrices = given_probabilities("matrices", matrices, labels, labels, [(k, m, m), (m, m)])
    else:
        matrices = np.empty((0, m, m))
    rest, rounding = 1 - weights.sum(), min(k * _ROUNDING, _MOST_ROUNDING) + 1e-6
    if rest < -rounding or (independent is None and rest > rounding):
        raise LagwiseError(
            f"weights sum to {weights.sum():.6g}. They must sum to 1, or to less if independent= gives the "
            "distribution of the independent component, which takes the rest."
        )
    base = np.zeros(m)  # the independent component's weight times its distribution
    if independent is not None:
        base = max(rest, 0) * given_probabilities("independent", independent, labels, None, [(m,)])
    total, shared = weights.sum() + base.sum(), matrices.ndim == 2
    weights, base = weights / total, base / total
    matrices = np.broadcast_to(matrices, (k, m, m))[order]
    shares = stationary_shares(weights[:, None, None] * matrices, base)
    parameters = MTDParameters(np.array(listed, dtype=np.int64)[order], weights, matrices, base, shares)
    return schema, FittedMTD(
        reported=parameters, predictor=parameters, errors=MTDErrors.unknown(k, m), shared=shared
    )
