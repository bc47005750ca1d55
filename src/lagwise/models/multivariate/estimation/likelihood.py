"""Equation 21 as a function of the weights and all the logits at once, with its derivatives.

A point is the square roots of the weights, then the coefficients. Roots make a weight of 0 an ordinary
maximum. The objective subtracts rows * (sum of weights - 1), so the sum needs no constraint either.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.models.multivariate.equation import Components
from lagwise.models.multivariate.equation_rows import Sample, owners_of
from lagwise.models.multivariate.estimation.newton import Derivatives
from lagwise.models.multivariate.kernels import add_slopes, count_entries, logit_pass, logit_scores
from lagwise.numerics.logit import PRIOR_SCALE

_SCORE_CELLS = 1 << 17
_AXES_ROWS = 2_500
_DAMPING = 0.01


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

    @cached_property
    def _residuals(self) -> FloatArray:
        return np.empty((self.shape[1], max(count_entries(members) for _, members in self.pasts.blocks)))

    def _penalty(self, point: FloatArray) -> float:
        weights, coefficients = self.split(point)
        return float(self.total * (weights.sum() - 1) + np.vdot(coefficients, self.prior @ coefficients) / 2)

    def _mix(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The probability of each row under each component, and under the mixture."""
        weights, coefficients = self.split(point)
        observed = Components(self.pasts.first, self.pasts.shares, coefficients).observed(self.sample)
        return observed, np.maximum(weights @ observed, 1e-100)

    def _slopes(self, point: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """The value, the gradient in the weights, and that in the coefficients per unit of their weight."""
        (weights, coefficients), value = self.split(point), -self._penalty(point)
        by_weight, slopes = np.full(self.count, -self.total), np.zeros(self.shape)
        for rows, members in self.pasts.blocks:
            observed, mass = np.zeros(members.rows.shape), self.pasts.weights[rows]
            logit_pass(members, self.sample.y[rows], coefficients, observed, self._residuals)
            mixed = np.maximum(weights @ observed, 1e-100)
            ratios = mass / mixed
            add_slopes(members, self._residuals, members.design * ratios, slopes)
            value += float(mass @ np.log(mixed))
            by_weight += observed @ ratios
        return value, by_weight, slopes

    def _gradient(self, point: FloatArray, by_weight: FloatArray, slopes: FloatArray) -> FloatArray:
        weights, coefficients = self.split(point)
        by_coefficient = weights[self.owners, None, None] * slopes - self.prior @ coefficients
        return np.concatenate([2 * point[: self.count] * by_weight, by_coefficient.ravel()])

    def _scores(self, point: FloatArray, bends: FloatArray) -> Iterator[tuple[slice, FloatArray]]:
        pasts, (weights, coefficients), (observed, mixed) = self.pasts, self.split(point), self._mix(point)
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
        return self._scores(point, self._no_bends())

    def _curvature(self, point: FloatArray, slopes: FloatArray) -> Curvature:
        products, bends = np.zeros((len(point), len(point))), self._no_bends()
        for rows, scores in self._scores(point, bends):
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
        return float(self.pasts.weights @ np.log(self._mix(point)[1])) - self._penalty(point)

    def value_and_gradient(self, point: FloatArray) -> tuple[float, FloatArray]:
        value, by_weight, slopes = self._slopes(point)
        return value, self._gradient(point, by_weight, slopes)

    def curvature(self, point: FloatArray) -> Curvature:
        return self._curvature(point, self._slopes(point)[2])

    def derivatives(self, point: FloatArray) -> Derivatives:
        value, by_weight, slopes = self._slopes(point)
        information = self._curvature(point, slopes).information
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

    def axes(self, point: FloatArray) -> FloatArray:
        """As `scales`, but a matrix, from the scores of some rows.

        Components can trade what they have in common, so the likelihood has long ridges. These axes follow them.
        """
        from scipy.linalg import solve_triangular

        some, scales = MixtureLikelihood(self.sample.thinned(_AXES_ROWS), 0.0), self.scales(point)
        stretch = scales * np.append(2 * point[: self.count], np.ones(len(point) - self.count))
        products = some.curvature(point).products * (self.total / some.total) * np.outer(stretch, stretch)
        ridge = np.append(
            np.full(self.count, _DAMPING), 2 * (scales[self.count :] / PRIOR_SCALE) ** 2 + _DAMPING / 10
        )
        factor = np.linalg.cholesky(products + np.diag(ridge + 1e-9 * products.diagonal()))
        return scales[:, None] * solve_triangular(factor, np.eye(len(point)), lower=True).T


def point_of(weights: FloatArray, coefficients: FloatArray) -> FloatArray:
    return np.append(np.sqrt(weights), coefficients)
