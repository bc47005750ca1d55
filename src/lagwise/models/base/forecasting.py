"""Forecasts over many steps from any model, through its one-step predictions.

The distinct recent pasts are carried forward with their probabilities, which is exact. Once they grow too
many, a fixed number of paths is drawn from them and carried on by simulation. Each step still averages
predicted laws, not drawn states, which lowers the error.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.models.base.simulation import Predictor

DEFAULT_PATHS = 20_000
_MOST_CELLS = 20_000_000
_FEWEST_PATHS = 100


class Forecast(NamedTuple):
    probabilities: FloatArray  # (steps, states of all series side by side)
    standard_errors: FloatArray  # the same shape; 0 where exact


def _merge(windows: CodeArray, mass: FloatArray, varying: int) -> tuple[CodeArray, FloatArray]:
    """Join paths that agree on their last `varying` steps. They all agree on earlier ones."""
    if not varying:
        return windows[:1], mass.sum(keepdims=True)
    keys = np.ascontiguousarray(windows[:, :, -varying:]).reshape(len(windows), -1)
    as_bytes = keys.view(f"V{keys.shape[1] * keys.itemsize}").ravel()
    _, first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
    return windows[first], np.bincount(inverse, mass).astype(np.float64)


def _laws(predict: Predictor, data: Coded, row: int, windows: CodeArray) -> FloatArray:
    """The law of `row` after each window, which is (paths, series, steps) and ends with that row."""
    n_paths, n_series, width = windows.shape
    paths = Coded(
        np.ascontiguousarray(windows.transpose(1, 0, 2)).reshape(n_series, -1),
        data.n_states,
        np.arange(n_paths + 1) * width,
        None,
        np.tile(data.values[:, row + 1 - width : row + 1], n_paths),
        data.codings,
    )
    return predict(paths, paths.offsets[1:] - 1)


def propagate(
    predict: Predictor, data: Coded, steps: int, memory: int, n_paths: int, generator: np.random.Generator
) -> Forecast:
    """Forecast the last `steps` rows of `data`: one sequence, whose covariates run to its end."""
    first = data.n_rows - steps
    edges = offsets_of(list(data.n_states))
    cells = int(edges[-1]) + min(memory + 1, data.n_rows) * (len(data.codes) + 2 * len(data.columns))
    n_paths = min(n_paths, max(_FEWEST_PATHS, _MOST_CELLS // cells))
    windows, mass = data.codes[None, :, max(0, first - memory) : first], np.ones(1)
    exact = True
    result = Forecast(np.empty((steps, edges[-1])), np.zeros((steps, edges[-1])))
    for step in range(steps):
        windows = np.pad(windows, ((0, 0), (0, 0), (0, 1)), constant_values=HOLE)
        laws = _laws(predict, data, first + step, windows)
        result.probabilities[step] = mean = mass @ laws / mass.sum()
        if not exact:
            result.standard_errors[step] = np.sqrt(mass @ (laws - mean) ** 2 / (n_paths * (n_paths - 1)))
        if step == steps - 1:
            break
        origin = np.arange(len(windows))
        for series in range(len(data.codes) if memory else 0):  # series are independent given the past
            law = laws[origin, edges[series] : edges[series + 1]]
            if exact and np.count_nonzero(law) > n_paths:
                exact, mass = False, generator.multinomial(n_paths, mass / mass.sum()).astype(np.float64)
            branches: FloatArray
            if exact:
                branches = mass[:, None] * law
            else:
                branches = generator.multinomial(
                    mass.astype(np.int64), law / law.sum(axis=1)[:, None]
                ).astype(float)
            path, state = np.nonzero(branches)
            windows, origin, mass = windows[path], origin[path], branches[path, state]
            windows[:, series, -1] = state
        windows, mass = _merge(
            windows[:, :, max(0, windows.shape[2] - memory) :], mass, min(step + 1, memory)
        )
    return result
