"""A whole fitted model, with an equation for each series, and the predictions and forecasts that follow from it.

The estimator holds one `FittedSystem`, which comes from a fit, from `given` or from `saving`.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. A cell is one state of one component. It has its own probabilities q, or with covariates its own logit.
Components are ordered by source and then by lag, and `first` has the first cell of each.

An equation's `weights` are those of its components. Its predictions move by the share `shrinkage` towards
`marginal`, the frequencies of the target's states. `cells_at` gives each row's (components, rows) cells. After all
the cells of states, each component has one that stands for a missing state.
"""

from dataclasses import dataclass

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.equation_rows import EquationInputs, cells_at, components_of_cells, design_at
from lagwise.models.multivariate.inference.on_demand import Inference

_TYPICAL_ROWS = 500  # a mean probability over this many has a standard error of at most 0.02


@dataclass(frozen=True, eq=False)
class FittedSystem:
    """All the equations of a model, and what can be inferred from them."""

    schema: Schema
    method: str  # one of METHODS, or "given"
    order: int
    columns: IntArray  # the features in use
    spans: FloatArray  # (columns, 2): the least and greatest value fitted, standardised
    equations: list[Equation]  # as estimated
    inference: Inference
    refitted: dict[int, Equation] | None = None  # by series: the fit to all rows, if the estimate used fewer
    uncovered: dict[int, Equation] | None = None  # by series: an equation for rows with a missing covariate
    typical: FloatArray | None = None  # (columns, rows): standardised features that stand for those fitted

    @property
    def names(self) -> list[str]:
        return [alphabet.name for alphabet in self.schema.series]

    @property
    def predicting(self) -> list[Equation]:
        """The equation that predicts each series."""
        return [(self.refitted or {}).get(series, one) for series, one in enumerate(self.equations)]

    @property
    def first(self) -> IntArray:
        """The first cell of each component, and then the number of cells."""
        return self.equations[0].components.first

    @property
    def weights(self) -> FloatArray:
        """(targets, sources, lags)."""
        return np.array([one.weights for one in self.equations]).reshape(len(self.equations), -1, self.order)

    @property
    def lags(self) -> list[int]:
        """The lags at which any component has weight."""
        return (1 + np.flatnonzero(self.weights.any(axis=(0, 1)))).tolist()

    def design(self, data: Coded, rows: IntArray) -> FloatArray:
        """(1 + features, rows), with a missing covariate taken at its mean."""
        design = design_at(data, rows, self.columns)
        design[np.isnan(design)] = 0.0
        return design

    def _lacking(self, data: Coded, rows: IntArray) -> BoolArray:
        """Whether each row has a missing covariate."""
        return np.isnan(design_at(data, rows, self.columns).sum(axis=0))

    def predict(self, data: Coded, rows: IntArray) -> FloatArray:
        """(rows, states): the predictions, with the series side by side."""
        cells, design = cells_at(data, rows, self.first), self.design(data, rows)
        probabilities = [equation.predict(cells, design) for equation in self.predicting]
        if self.uncovered:
            lacking = self._lacking(data, rows)
            for series, equation in self.uncovered.items():
                probabilities[series][lacking] = equation.predict(cells[:, lacking], design[:, lacking])
        return np.hstack(probabilities)

    def forecast_mixture(self, data: Coded, steps: int) -> FloatArray:
        """The exact probabilities (steps, states) of the last `steps` rows of one sequence.

        A mixture is linear in its sources' states. So it is enough to know the chance of each cell, without their
        joint distribution. At each step those chances move one lag back, and lag 1 takes the newest forecast.
        """
        rows, first = np.arange(data.n_rows - steps, data.n_rows), self.first
        edges = offsets_of(list(data.n_states))  # where each series' states begin among the columns
        design, lacking = self.design(data, rows), self._lacking(data, rows)
        # These three have an entry for each cell, and then for each component's missing state.
        component_of = np.append(components_of_cells(first), np.arange(len(first) - 1))
        # The same state one lag nearer lies a whole component back, and its missing state one place back.
        to_previous_lag = np.append(
            np.repeat(np.diff(first), np.diff(first)), np.ones(len(first) - 1, np.int64)
        )
        chances = np.zeros(len(component_of))
        chances[cells_at(data, rows[:1], first)[:, 0]] = 1.0
        beyond_lag_1 = np.flatnonzero(component_of % self.order > 0)
        one_lag_nearer = beyond_lag_1 - to_previous_lag[beyond_lag_1]
        at_lag_1 = np.flatnonzero(component_of[: first[-1]] % self.order == 0)

        probabilities = np.empty((steps, edges[-1]))
        probabilities[0] = self.predict(data, rows[:1])[0]
        usual = dict(enumerate(self.predicting))
        for step in range(1, steps):
            chances, before = np.zeros(len(chances)), chances
            chances[beyond_lag_1], chances[at_lag_1] = before[one_lag_nearer], probabilities[step - 1]
            equations = usual
            if lacking[step] and self.uncovered:
                equations = usual | self.uncovered
            for series, equation in equations.items():
                by_cell = equation.components.table_at(design[:, step])  # (cells, states)
                mixed = (chances * equation.weights[component_of]) @ by_cell
                mixed += equation.shrinkage * (equation.marginal - mixed)
                probabilities[step, edges[series] : edges[series + 1]] = mixed / mixed.sum()
        return probabilities


def typical_features(inputs: EquationInputs) -> FloatArray:
    """(features, rows): rows at evenly spaced ranks by weight, so that a plain mean over them stands for the
    weighted mean over all.
    """
    features = inputs.design[1:]
    if not len(features):
        return np.empty((0, 1))
    ranked = np.lexsort(features[::-1])  # by the first feature, then the second, and so on
    count = min(max(round(inputs.weights.sum()), len(inputs.weights)), _TYPICAL_ROWS)
    edges = np.cumsum(inputs.weights[ranked])
    middles = (np.arange(count) + 0.5) / count * edges[-1]  # of `count` equal parts of the total weight
    return features.take(ranked[np.searchsorted(edges, middles)], axis=1)
