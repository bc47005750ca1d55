"""One fitted equation: the law of one series given the past of all."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.models.multivariate.equation_rows import Sample, holes_of, owners_of
from lagwise.models.multivariate.kernels import logit_pass, weighted_logits
from lagwise.numerics.logit import softmax

CLOSE = 3.0  # a rival is then over 1/20 as likely


@dataclass(frozen=True, eq=False)
class Components:
    """The law of the target in each cell."""

    first: IntArray
    shares: FloatArray  # of each cell within its component
    # (cells, states) probabilities, or with covariates (cells, states - 1, 1 + features) logit coefficients
    values: FloatArray

    @property
    def has_covariates(self) -> bool:
        return self.values.ndim == 3

    @cached_property
    def _table(self) -> FloatArray:
        """The probabilities, then a line per component for a missing state."""
        averages = np.add.reduceat(self.shares[:, None] * self.values, self.first[:-1])
        table = np.where(self.shares[:, None] > 0, self.values, averages[owners_of(self.first)])
        return np.concatenate([table, averages])

    def table_at(self, design: FloatArray) -> FloatArray:
        """(cells and missing states, states): the laws at one row of the design."""
        if not self.has_covariates:
            return self._table
        return Components(self.first, self.shares, softmax((self.values @ design).T).T)._table

    def weighted(self, weights: FloatArray, cells: CodeArray, design: FloatArray) -> FloatArray:
        """(rows, states): the weighted sum of the components' laws, as in equations 17 and 20."""
        if self.has_covariates:
            return weighted_logits(cells, design, self.first, self.shares, self.values, weights)
        sums = np.zeros((cells.shape[1], self.values.shape[1]))
        for component in np.flatnonzero(weights):
            sums += (weights[component] * self._table).take(cells[component], axis=0)
        return sums

    def alone(self, component: int, cells: CodeArray, design: FloatArray) -> FloatArray:
        """(rows, states): the law of one component."""
        return self.weighted((np.arange(len(cells)) == component).astype(np.float64), cells, design)

    def observed(self, sample: Sample) -> FloatArray:
        """(components, rows): the probability that each component gives to the state that occurred."""
        if not self.has_covariates:
            return self._table[sample.pasts.cells, sample.y]
        values = np.zeros(sample.pasts.cells.shape)
        logit_pass(sample.pasts.members, sample.y, self.values, values, np.empty((0, 0)))
        return values


def probit_logs(intercept: float, sums: FloatArray) -> FloatArray:
    """The log of equation 4, from the weighted sums (rows, states).

    As the intercept falls, with the weights shrinking in step, the law tends to a softmax of the sums. An
    intercept of minus infinity stands for that limit.
    """
    logs = sums if intercept == -math.inf else log_ndtr(intercept + sums)
    logs = logs - logs.max(axis=1, keepdims=True)
    return logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))


class Mode(NamedTuple):
    """Another local maximum of the joint likelihood."""

    weights: FloatArray
    shortfall: float  # in log-likelihood


class Estimate(NamedTuple):
    """What an estimator finds for one equation."""

    components: Components
    weights: FloatArray
    loglik: float
    n_params: int
    intercept: float | None = None  # of the probit link; None for a mixture
    separated: bool = False  # no finite maximum was found, so the coefficients are a posterior mode
    converged: bool = True
    collinear: bool = False  # some cell has too little variation for all its slopes
    rivals: tuple[Mode, ...] = ()


@dataclass(frozen=True, eq=False)
class Equation:
    components: Components
    weights: FloatArray
    intercept: float | None
    loglik: float
    marginal: FloatArray  # what predictions are shrunk towards
    shrinkage: float
    opening: FloatArray  # only in models saved in format 1: the weight of each state among rows with no past
    separated: bool = False
    rivals: tuple[Mode, ...] = ()

    @property
    def close_rivals(self) -> list[Mode]:
        """Those that the data do not rule out."""
        return [one for one in self.rivals if one.shortfall < CLOSE]

    def link(self, sums: FloatArray) -> FloatArray:
        return sums if self.intercept is None else np.exp(probit_logs(self.intercept, sums))

    def laws(self, cells: CodeArray, design: FloatArray) -> FloatArray:
        """(rows, states): the model as estimated."""
        return self.link(self.components.weighted(self.weights, cells, design))

    def predict(self, cells: CodeArray, design: FloatArray) -> FloatArray:
        laws = self.laws(cells, design)
        laws *= 1 - self.shrinkage
        laws += self.shrinkage * self.marginal
        if self.opening.any():
            opens = cells.min(axis=0) >= self.components.first[-1]
            laws[opens] = (self.opening + len(self.opening) * laws[opens]) / (self.opening + 1).sum()
        return laws

    def effect(self, chosen: IntArray, cells: CodeArray, design: FloatArray) -> FloatArray:
        """(rows, states): what knowing the states of the `chosen` components adds to the weighted sum."""
        weights = np.zeros(len(self.weights))
        weights[chosen] = self.weights[chosen]
        blind = np.repeat(holes_of(self.components.first)[:, None], cells.shape[1], axis=1)
        known, averaged = (self.components.weighted(weights, one, design) for one in (cells, blind))
        return known - averaged
