"""A whole fitted model, and the laws that follow from it."""

from dataclasses import dataclass

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.equation_rows import Pasts, cells_at, design_at, owners_of
from lagwise.models.multivariate.inference import Inference

_TYPICAL_ROWS = 500


@dataclass(frozen=True, eq=False)
class System:
    schema: Schema
    method: str  # one of METHODS, or "given"
    order: int
    columns: IntArray  # the features in use
    spans: FloatArray  # (columns, 2): the least and greatest value fitted, standardised
    equations: list[Equation]  # as estimated
    inference: Inference
    # By series, where they exist: the fit to all rows, if it is not the estimate, and that for missing covariates.
    refitted: dict[int, Equation] | None = None
    uncovered: dict[int, Equation] | None = None
    typical: FloatArray | None = None  # (columns, rows): standardised features that stand for those fitted

    @property
    def names(self) -> list[str]:
        return [alphabet.name for alphabet in self.schema.series]

    @property
    def predictors(self) -> list[Equation]:
        return [(self.refitted or {}).get(series, one) for series, one in enumerate(self.equations)]

    @property
    def first(self) -> IntArray:
        return self.equations[0].components.first

    @property
    def weights(self) -> FloatArray:
        """(targets, sources, lags)."""
        return np.array([one.weights for one in self.equations]).reshape(len(self.equations), -1, self.order)

    @property
    def lags(self) -> list[int]:
        return (1 + np.flatnonzero(self.weights.any(axis=(0, 1)))).tolist()

    def design(self, data: Coded, rows: IntArray) -> FloatArray:
        """A missing covariate is taken at its mean."""
        design = design_at(data, rows, self.columns)
        design[np.isnan(design)] = 0.0
        return design

    def _lacking(self, data: Coded, rows: IntArray) -> BoolArray:
        return np.isnan(design_at(data, rows, self.columns).sum(axis=0))

    def predict(self, data: Coded, rows: IntArray) -> FloatArray:
        cells, design = cells_at(data, rows, self.first), self.design(data, rows)
        laws = [equation.predict(cells, design) for equation in self.predictors]
        if self.uncovered:
            lacking = self._lacking(data, rows)
            for series, equation in self.uncovered.items():
                laws[series][lacking] = equation.predict(cells[:, lacking], design[:, lacking])
        return np.hstack(laws)

    def forecast_mixture(self, data: Coded, steps: int) -> FloatArray:
        """Equation 2: a mixture is linear in its sources' states, so their laws alone carry it forward."""
        rows, first = np.arange(data.n_rows - steps, data.n_rows), self.first
        edges, owners, design = offsets_of(list(data.n_states)), owners_of(first), self.design(data, rows)
        # The chance of each cell, with the missing states last. The history makes one per component certain.
        chances = np.zeros(first[-1] + len(first) - 1)
        chances[cells_at(data, rows[:1], first)[:, 0]] = 1.0
        components = np.append(owners, np.arange(len(first) - 1))
        older = np.flatnonzero(components % self.order)
        newer = older - np.append(np.diff(first)[owners], np.ones(len(first) - 1, dtype=np.int64))[older]
        latest = np.flatnonzero(owners % self.order == 0)
        laws = np.empty((steps, edges[-1]))
        laws[0] = self.predict(data, rows[:1])[0]
        predictors, lacking = dict(enumerate(self.predictors)), self._lacking(data, rows)
        for step in range(1, steps):
            chances, before = np.zeros(len(chances)), chances
            chances[older], chances[latest] = before[newer], laws[step - 1]
            for series, equation in (
                predictors | (self.uncovered or {}) if lacking[step] else predictors
            ).items():
                law = (chances * equation.weights[components]) @ equation.components.table_at(design[:, step])
                law += equation.shrinkage * (equation.marginal - law)
                laws[step, edges[series] : edges[series + 1]] = law / law.sum()
        return laws


def typical_features(pasts: Pasts) -> FloatArray:
    """Rows of features at evenly spaced ranks by weight, so that a plain mean over them is the rows' mean."""
    features = pasts.design[1:]
    if not len(features):
        return np.empty((0, 1))
    ranked, count = (
        np.lexsort(features[::-1]),
        min(max(round(pasts.weights.sum()), len(pasts.weights)), _TYPICAL_ROWS),
    )
    edges = np.cumsum(pasts.weights[ranked])
    return features.take(ranked[np.searchsorted(edges, (np.arange(count) + 0.5) / count * edges[-1])], axis=1)
