"""Forecasts over many steps from any model, for all sequences together.

Where the pasts that can occur are few, they are listed once as a chain, and the forecast is a product of sparse
matrices. Otherwise they are carried forward with their probabilities, which is exact too, until they grow too
many. Then paths are drawn from them and simulated. Each step still averages predicted laws, not drawn states,
which lowers the error.
"""

import math
from contextlib import suppress

import numpy as np

from lagwise.arrays import HOLE
from lagwise.models.base.layers.hooks import Forecast, NoFormulaError
from lagwise.models.base.paths import cloud, graph
from lagwise.models.base.paths.walk import Walk

DEFAULT_PATHS = 20_000
_FEW_STARTS = 10


def _by_formula(walk: Walk, steps: int, n_paths: int, generator: np.random.Generator) -> Forecast | None:
    """A family's own formula knows nothing of the rules, nor of how a panel starts."""
    model, starts = walk.model, walk.starts
    if model.rules or walk.ends or walk.carries or (starts.windows[:, 0, -1] < HOLE).any():
        return None
    ahead = np.full((1, starts.windows.shape[1], steps), HOLE, dtype=np.int32)
    with suppress(NoFormulaError):
        parts = [
            model.forecast_by_formula(walk.coded(starts.taken(start), 0, ahead), steps, n_paths, generator)
            for start in np.arange(starts.size)[:, None]
        ]
        return Forecast(*map(np.stack, zip(*parts, strict=True)))
    return None


def _by_graph(walk: Walk, steps: int, n_paths: int, _: np.random.Generator) -> Forecast | None:
    n_starts = walk.starts.size
    found = graph.explore(walk, max(min(n_starts, _FEW_STARTS) * n_paths, 4 * n_starts), steps - 1)
    if found is None:
        return None
    laws = graph.laws_ahead(found, n_starts, steps)
    return Forecast(laws, np.zeros(laws.shape))


def _budget(walk: Walk, steps: int, n_paths: int) -> tuple[int, int]:
    """How many paths of a start are followed exactly, and how many are drawn if there are more."""
    varying = steps - 1 if walk.carries else min(walk.width + 1, steps - 1)
    log_possible, drawn = varying * float(np.log(np.diff(walk.edges)).sum()), cloud.paths_each(walk, n_paths)
    if log_possible <= math.log(drawn if walk.carries or walk.starts.size == 1 else n_paths):
        return (round(math.exp(log_possible)),) * 2
    # Drawn paths mostly coincide, so they cost a panel far fewer predictions than as many exact ones.
    return drawn if walk.starts.size <= _FEW_STARTS else drawn // 8, drawn


def _by_clouds(walk: Walk, steps: int, n_paths: int, generator: np.random.Generator) -> Forecast:
    shape = (walk.starts.size, steps, walk.edges[-1])
    result, (most_exact, drawn) = Forecast(np.empty(shape), np.zeros(shape)), _budget(walk, steps, n_paths)
    for starts, paths in cloud.clouds(walk, drawn):
        for step in range(steps):
            laws = walk.laws(paths.pasts, step)
            result.probabilities[starts, step] = mean = paths.masses @ laws / (paths.n_paths or 1)
            if paths.n_paths:
                variance = np.maximum(paths.masses @ laws**2 / paths.n_paths - mean**2, 0)
                result.standard_errors[starts, step] = np.sqrt(variance / (paths.n_paths - 1))
            if step < steps - 1:
                if not paths.n_paths and paths.most_branches(walk, laws) > most_exact:
                    paths = paths.sampled(drawn, generator)
                paths = paths.advanced(walk, step, laws, generator)
    return result


def forecast(walk: Walk, steps: int, n_paths: int, generator: np.random.Generator) -> Forecast:
    """(starts, steps, states), by the cheapest method that applies."""
    exact_methods = (_by_formula, _by_graph) if walk.starts.size <= _FEW_STARTS else (_by_graph, _by_formula)
    for method in exact_methods:
        if (result := method(walk, steps, n_paths, generator)) is not None:
            return result
    return _by_clouds(walk, steps, n_paths, generator)
