"""Equation 21 as a function of the weights and all the logits at once, with its derivatives.

A point is the square roots of the weights, then the coefficients. Roots make a weight of 0 an ordinary
maximum. The objective subtracts rows * (sum of weights - 1), so the sum needs no constraint either.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.models.multivariate.equation import Components
from lagwise.models.multivariate.equation_rows import Sample, owners_of
from lagwise.models.multivariate.estimation.newton import Derivatives
from lagwise.models.multivariate.kernels import logit_pass, logit_scores
from lagwise.numerics.logit import PRIOR_SCALE

_SCORE_CELLS = 1 << 17


class Curvature(NamedTuple):
    """Of the log-likelihood, in the weights themselves and then the coefficients."""

    products: FloatArray  # the sum of the outer products of the rows' scores
    information: FloatArray  # minus the Hessian, with that of the prior


class MixtureLikelihood:
    """The log-likelihood, plus a normal prior on the coefficients if `precision` is positive."""

    def __init__(self, sample: Sample, precision: float) -> None:
        self.sample, self.pasts = sample, sample.pasts
        self.count, self.owners = len(self.pasts.cells), owners_of(self.pasts.first)
        self.shape = (len(self.owners), sample.n_states - 1, len(self.pasts.design))
        self.total = float(self.pasts.weights.sum())
        # Independent priors on every state's coefficients, so that the first state is not special.
        self.prior = 2 * precision * (np.eye(sample.n_states - 1) - 1 / sample.n_states)

    def split(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        return point[: self.count] ** 2, point[self.count :].reshape(self.shape)

    def _mix(self, point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        weights, coefficients = self.split(point)
        observed = Components(self.pasts.first, self.pasts.shares, coefficients).observed(self.sample)
        mixed = np.maximum(weights @ observed, 1e-100)
        penalty = self.total * (weights.sum() - 1) + np.vdot(coefficients, self.prior @ coefficients) / 2
        return float(self.pasts.weights @ np.log(mixed) - penalty), observed, mixed

    def _slopes(
        self, point: FloatArray, observed: FloatArray, mixed: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The gradient in the weights, and that in the coefficients per unit of their component's weight."""
        ratios, slopes = self.pasts.weights / mixed, np.zeros(self.shape)
        logit_pass(self.pasts.members, self.sample.y, self.split(point)[1], ratios, observed, slopes)
        return observed @ ratios - self.total, slopes

    def _gradient(self, point: FloatArray, by_weight: FloatArray, slopes: FloatArray) -> FloatArray:
        weights, coefficients = self.split(point)
        by_coefficient = weights[self.owners, None, None] * slopes - self.prior @ coefficients
        return np.concatenate([2 * point[: self.count] * by_weight, by_coefficient.ravel()])

    def _scores(
        self, point: FloatArray, observed: FloatArray, mixed: FloatArray, bends: FloatArray
    ) -> Iterator[tuple[slice, FloatArray]]:
        pasts, (weights, coefficients) = self.pasts, self.split(point)
        size, ratios = max(256, _SCORE_CELLS // len(point)), pasts.weights / mixed
        for start in range(0, len(mixed), size):
            rows = slice(start, start + size)
            scores = np.zeros((len(mixed[rows]), coefficients.size))
            logit_scores(
                pasts.cells, pasts.members, self.sample.y, coefficients, weights, ratios, start, scores, bends
            )
            yield rows, np.hstack([observed[:, rows].T, scores]) / mixed[rows, None]

    def _no_bends(self) -> FloatArray:
        return np.zeros((self.shape[0], *[self.shape[1] * self.shape[2]] * 2))

    def scores(self, point: FloatArray) -> Iterator[tuple[slice, FloatArray]]:
        """Chunks of rows, with the gradient of each row's log-probability in the weights and coefficients."""
        return self._scores(point, *self._mix(point)[1:], self._no_bends())

    def _curvature(
        self, point: FloatArray, observed: FloatArray, mixed: FloatArray, slopes: FloatArray
    ) -> Curvature:
        products, bends = np.zeros((len(point), len(point))), self._no_bends()
        for rows, scores in self._scores(point, observed, mixed, bends):
            scores *= np.sqrt(self.pasts.weights[rows, None])
            products += scores.T @ scores
        information = products.copy()
        places = self.count + np.arange(slopes.size).reshape(len(slopes), -1)
        information[places[:, :, None], places[:, None, :]] += (
            np.kron(self.prior, np.eye(self.shape[2])) - bends
        )
        information[self.owners[:, None], places] -= slopes.reshape(places.shape)
        information[places, self.owners[:, None]] -= slopes.reshape(places.shape)
        return Curvature(products, information)

    def value(self, point: FloatArray) -> float:
        return self._mix(point)[0]

    def value_and_gradient(self, point: FloatArray) -> tuple[float, FloatArray]:
        value, observed, mixed = self._mix(point)
        return value, self._gradient(point, *self._slopes(point, observed, mixed))

    def curvature(self, point: FloatArray) -> Curvature:
        _, observed, mixed = self._mix(point)
        return self._curvature(point, observed, mixed, self._slopes(point, observed, mixed)[1])

    def derivatives(self, point: FloatArray) -> Derivatives:
        value, observed, mixed = self._mix(point)
        by_weight, slopes = self._slopes(point, observed, mixed)
        information = self._curvature(point, observed, mixed, slopes).information
        stretch, roots = np.append(2 * point[: self.count], np.ones(slopes.size)), np.arange(self.count)
        information *= np.outer(stretch, stretch)
        information[roots, roots] -= 2 * by_weight
        return value, self._gradient(point, by_weight, slopes), information

    def scales(self, point: FloatArray) -> FloatArray:
        """Rough standard errors, in whose units a search by gradients is well conditioned."""
        weights = np.maximum(self.split(point)[0], 1e-3)[self.owners]
        by_cell = self.pasts.totals * weights**1.5 / self.sample.n_states + PRIOR_SCALE**-2
        by_coefficient = np.repeat(by_cell, self.shape[1] * self.shape[2])
        return np.append(np.full(self.count, self.total + 1), by_coefficient) ** -0.5


def point_of(weights: FloatArray, coefficients: FloatArray) -> FloatArray:
    return np.append(np.sqrt(weights), coefficients)
