"""How much each source moves a target."""

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.equation_rows import Sample

_INFLUENCE_ROWS = 20_000


def influence_of(sample: Sample, equation: Equation, n_series: int) -> FloatArray:
    """(sources, order + 1): the mean total variation by which knowing a source moves the target's law.

    The columns are each lag, then all lags together. It depends on the law alone, not on how the law is split
    into weights and components, so it is identified where the weights are not.
    """
    pasts = sample.thinned(_INFLUENCE_ROWS).pasts
    sums = equation.components.weighted(equation.weights, pasts.cells, pasts.design)
    laws, components = equation.link(sums), np.arange(len(pasts.cells)).reshape(n_series, -1)

    def moved(effect: FloatArray) -> float:
        return float(
            np.average(np.abs(laws - equation.link(sums - effect)).sum(axis=1) / 2, weights=pasts.weights)
        )

    lines = []
    for lags in components:
        effects = [equation.effect(one, pasts.cells, pasts.design) for one in lags[:, None]]
        lines.append([*map(moved, effects), moved(np.sum(effects, axis=0))])
    return np.round(lines, 12)
