"""One fitted equation: the probabilities of one series, given the past of all.

An estimator returns an `EquationEstimate`. `estimation.fitting` adds the shrinkage to make an `Equation`, which is
what a model keeps and predicts from. Throughout, `cells` is (components, rows) and `design` is (1 + features,
rows).

The model is that of Vasconcelos, "Generalized Multivariate Markov Chains". An equation gives one target series the
probabilities sum_g weight_g * q_g, where component g is one source series at one lag. A cell is one state of one
component. It has its own probabilities q, or with covariates its own logit.

Component g has the cells from `first[g]` to below `first[g + 1]`. `cells[g, i]` is the cell of row i in component g,
or `first[-1] + g` if that state is missing. A `sample` has the target's states `y`, and the cells and design as its
`inputs`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.models.multivariate.equation_rows import EquationRows, components_of_cells, missing_cells
from lagwise.models.multivariate.kernels import logit_pass, weighted_logits
from lagwise.numerics.logit import softmax
from lagwise.numerics.starts import StartCount
from lagwise.saved import Number, Probabilities

CLOSE_SHORTFALL = 3.0  # a maximum this close in log-likelihood is over 1/20 as likely as the best


@dataclass(frozen=True, eq=False)
class Components:
    """The probabilities of the target in each cell, or the logits that give them."""

    first: IntArray  # the first cell of each component, and then the number of cells
    shares: FloatArray  # of each cell within its component
    # (cells, states) probabilities, or with covariates (cells, states - 1, 1 + features) logit coefficients
    values: FloatArray

    @property
    def has_covariates(self) -> bool:
        return self.values.ndim == 3

    @cached_property
    def _table(self) -> FloatArray:
        """Without covariates: the probabilities of each cell, and then those of each component when its state is
        missing.

        The latter are the average of the component's cells. So are those of a cell that no fitted row was in.
        """
        averages = np.add.reduceat(self.shares[:, None] * self.values, self.first[:-1])
        table = np.where(self.shares[:, None] > 0, self.values, averages[components_of_cells(self.first)])
        return np.concatenate([table, averages])

    def table_at(self, design: FloatArray) -> FloatArray:
        """(cells and missing states, states): the probabilities of every cell at one column of the design."""
        if not self.has_covariates:
            return self._table
        return Components(self.first, self.shares, softmax((self.values @ design).T).T)._table

    def weighted(self, weights: FloatArray, cells: CodeArray, design: FloatArray) -> FloatArray:
        """(rows, states): the weighted sum of the components' probabilities, sum_g weight_g * q_g."""
        if self.has_covariates:
            return weighted_logits(cells, design, self.first, self.shares, self.values, weights)
        sums = np.zeros((cells.shape[1], self.values.shape[1]))
        for component in np.flatnonzero(weights):
            sums += (weights[component] * self._table).take(cells[component], axis=0)
        return sums

    def alone(self, component: int, cells: CodeArray, design: FloatArray) -> FloatArray:
        """(rows, states): the probabilities that one component gives."""
        return self.weighted((np.arange(len(cells)) == component).astype(np.float64), cells, design)

    def observed(self, sample: EquationRows) -> FloatArray:
        """(components, rows): the probability that each component gives to the state that occurred."""
        if not self.has_covariates:
            return self._table[sample.inputs.cells, sample.y]
        values = np.zeros(sample.inputs.cells.shape)
        # This fills `values`. The empty array says that no derivatives are wanted.
        logit_pass(sample.inputs.by_cell, sample.y, self.values, values, np.empty((0, 0)))
        return values


def probit_logs(intercept: float, sums: FloatArray) -> FloatArray:
    """(rows, states): the log probabilities of the probit link, which are in proportion to Phi(intercept + sums).

    `sums` are the weighted sums of the components. As the intercept falls, with the weights shrinking in step, the
    probabilities tend to a softmax of the sums. An intercept of minus infinity stands for that limit.
    """
    logs = sums if intercept == -math.inf else log_ndtr(intercept + sums)
    logs = logs - logs.max(axis=1, keepdims=True)
    return logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))


class OtherMaximum(NamedTuple):
    """Another local maximum of the joint likelihood."""

    weights: Annotated[FloatArray, Probabilities("components")]
    shortfall: Annotated[float, Number(low=0)]  # how far its log-likelihood lies below the best


class EquationEstimate(NamedTuple):
    """What an estimator finds for one equation."""

    components: Components
    weights: FloatArray
    loglik: float
    n_params: int
    intercept: float | None = None  # of the probit link; None for a mixture
    separated: bool = False  # no finite maximum was found, so the coefficients are a posterior mode
    converged: bool = True
    collinear: bool = False  # some cell has too little variation for all its slopes
    other_maxima: tuple[OtherMaximum, ...] = ()
    # How many starts reached the best maximum, in a joint fit with covariates.
    starts: StartCount | None = None


@dataclass(frozen=True, eq=False)
class Equation:
    """An equation as a model keeps it."""

    components: Components
    weights: FloatArray
    intercept: float | None  # of the probit link; None for a mixture
    loglik: float
    marginal: FloatArray  # the frequencies of the states, which predictions are shrunk towards
    shrinkage: float  # the share by which they are
    opening: FloatArray  # only in models saved in format 1: the weight of each state among rows with no past
    separated: bool = False
    other_maxima: tuple[OtherMaximum, ...] = ()

    @property
    def close_maxima(self) -> list[OtherMaximum]:
        """The other maxima that the data do not rule out."""
        return [one for one in self.other_maxima if one.shortfall < CLOSE_SHORTFALL]

    def link(self, sums: FloatArray) -> FloatArray:
        """Turn the weighted sums (rows, states) into probabilities. Those of a mixture already are."""
        return sums if self.intercept is None else np.exp(probit_logs(self.intercept, sums))

    def probabilities(self, cells: CodeArray, design: FloatArray) -> FloatArray:
        """(rows, states): the model as estimated, without shrinkage."""
        return self.link(self.components.weighted(self.weights, cells, design))

    def predict(self, cells: CodeArray, design: FloatArray) -> FloatArray:
        """(rows, states): the probabilities that are offered as predictions, with shrinkage."""
        probabilities = self.probabilities(cells, design)
        probabilities *= 1 - self.shrinkage
        probabilities += self.shrinkage * self.marginal
        if self.opening.any():
            has_no_past = cells.min(axis=0) >= self.components.first[-1]
            # The counts of first states, plus one row for each state that is spread as the model predicts.
            counts = self.opening + len(self.opening) * probabilities[has_no_past]
            probabilities[has_no_past] = counts / (self.opening + 1).sum()
        return probabilities

    def effect(self, chosen: IntArray, cells: CodeArray, design: FloatArray) -> FloatArray:
        """(rows, states): what knowing the states of the `chosen` components adds to the weighted sum."""
        weights = np.zeros(len(self.weights))
        weights[chosen] = self.weights[chosen]
        unknown = np.repeat(missing_cells(self.components.first)[:, None], cells.shape[1], axis=1)
        known, averaged = (self.components.weighted(weights, one, design) for one in (cells, unknown))
        return known - averaged
