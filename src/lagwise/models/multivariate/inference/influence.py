"""How much each source moves a target: a measure of a link that, unlike its weight, is always identified.

It depends only on the equation's probabilities, and not on how they are split into weights and components.
`on_demand` and `given` call `influence_of`.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. `Equation.effect` is how much that sum changes when some components' states are known and not averaged
out. `link` turns the sum into probabilities.
"""

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.equation_rows import EquationRows

_INFLUENCE_ROWS = 20_000  # a mean over this many has a standard error below 0.004


def influence_of(sample: EquationRows, equation: Equation, n_series: int) -> FloatArray:
    """(sources, order + 1): the mean total variation distance between the target's probabilities with a source
    known and with it averaged out.

    The columns are each lag, and then all lags together.
    """
    inputs = sample.thinned(_INFLUENCE_ROWS).inputs
    sums = equation.components.weighted(equation.weights, inputs.cells, inputs.design)
    probabilities, components = equation.link(sums), np.arange(len(inputs.cells)).reshape(n_series, -1)

    def moved(effect: FloatArray) -> float:
        """The mean total variation distance by which taking `effect` out of the sums moves the probabilities."""
        distances = np.abs(probabilities - equation.link(sums - effect)).sum(axis=1) / 2
        return float(np.average(distances, weights=inputs.weights))

    table = []
    for lags in components:  # the components of one source
        effects = [equation.effect(one, inputs.cells, inputs.design) for one in lags[:, None]]
        table.append([*map(moved, effects), moved(np.sum(effects, axis=0))])
    return np.round(table, 12)  # so that no effect gives exactly 0
