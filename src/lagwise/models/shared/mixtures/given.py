"""An MTD law from the weights and matrices that a user gives."""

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
from lagwise.models.shared.mixtures.fitted import Estimate, check_size
from lagwise.models.shared.mixtures.mtd_law import (
    MAX_MTD_LAGS,
    Mixture,
    stationary_shares,
)
from lagwise.models.shared.mixtures.standard_errors import Errors

_ROUNDING = 0.005  # of a weight given to two decimals


def _weights(value: Any, lags: list[int]) -> FloatArray:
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


def given(states: Any, lags: Any, weights: Any, matrices: Any, independent: Any) -> tuple[Schema, Estimate]:
    """Check the user's parameters. They may list the lags in any order."""
    schema = Schema.declare(list(states) if isinstance(states, dict) else states)
    labels = schema.series[0].labels
    if is_collection(lags):
        listed = [check_integer("Each of lags", lag, 1, MAX_LAG) for lag in lags]
    else:
        listed = check_lags("lags", lags, MAX_MTD_LAGS)
    if len(set(listed)) < len(listed):
        raise LagwiseError(f"lags must list each lag once; got {brief(lags)}.")
    k, m, order = len(listed), len(labels), np.argsort(listed)
    check_size("An MTD model", m, k)
    weights = _weights(weights, listed)[order]
    matrices = (
        given_probabilities("matrices", matrices, labels, labels, [(k, m, m), (m, m)])
        if k
        else np.empty((0, m, m))
    )
    rest = 1 - weights.sum()
    rounding = min(k * _ROUNDING, 0.02) + 1e-6
    if rest < -rounding or (independent is None and rest > rounding):
        raise LagwiseError(
            f"weights sum to {weights.sum():.6g}. They must sum to 1, or to less if independent= gives the law "
            "of the independent component, which takes the rest."
        )
    base = (
        np.zeros(m)
        if independent is None
        else max(rest, 0) * given_probabilities("independent", independent, labels, None, [(m,)])
    )
    total, shared = weights.sum() + base.sum(), matrices.ndim == 2
    weights, base, matrices = weights / total, base / total, np.broadcast_to(matrices, (k, m, m))[order]
    shares = stationary_shares(weights[:, None, None] * matrices, base)
    mixture = Mixture(np.array(listed, dtype=np.int64)[order], weights, matrices, base, shares)
    return schema, Estimate(mixture, mixture, Errors.unknown(k, m), shared)
