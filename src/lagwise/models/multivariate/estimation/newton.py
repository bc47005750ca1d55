"""Newton's method for likelihoods that are neither concave nor of full rank."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray

Derivatives = tuple[float, FloatArray, FloatArray]
"""A value, its gradient, and minus its Hessian."""

_FLAT = 1e-11  # of the largest curvature
_MOST_HALVINGS = 30


class Summit(NamedTuple):
    point: FloatArray
    value: float
    converged: bool
    last_step: FloatArray  # stays long where the maximum lies at infinity


def _uphill(gradient: FloatArray, information: FloatArray) -> FloatArray:
    """The Newton step, with any negative curvature turned round."""
    floor = _FLAT * max(float(np.abs(information.diagonal()).max()), 1e-100)
    regular = information + floor * np.eye(len(gradient))
    try:
        np.linalg.cholesky(regular)
    except np.linalg.LinAlgError:
        curvatures, axes = np.linalg.eigh(information)
        return axes @ (gradient @ axes / (np.abs(curvatures) + floor))
    return np.asarray(np.linalg.solve(regular, gradient), dtype=np.float64)


def climb(
    value_at: Callable[[FloatArray], float],
    derivatives_at: Callable[[FloatArray], Derivatives],
    point: FloatArray,
    tolerance: float,
    most_steps: int,
) -> Summit:
    """Climb until a step promises less than `tolerance`."""
    value, step = -np.inf, np.zeros(len(point))
    for _ in range(most_steps):
        value, gradient, information = derivatives_at(point)
        step = _uphill(gradient, information)
        promise = float(gradient @ step)
        length = min(1.0, (2 + np.abs(point).max()) / max(np.abs(step).max(), 1e-300))
        if promise < tolerance:
            last = value_at(point + length * step)
            return (
                Summit(point + length * step, last, True, step)
                if last >= value
                else Summit(point, value, True, step)
            )
        for _ in range(_MOST_HALVINGS):
            reached = value_at(point + length * step)
            if reached >= value + 1e-4 * length * promise:
                break
            length /= 2
        else:  # rounding hides any gain that is left
            return Summit(point, value, promise < 1e4 * tolerance, step)
        point, value = point + length * step, reached
    return Summit(point, value, False, step)
