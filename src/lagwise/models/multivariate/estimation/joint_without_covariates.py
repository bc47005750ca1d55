"""Joint maximum likelihood without covariates.

In the terms A[state, cell] = weight * probability, equation 18 is concave and its constraints are linear. So
there is one maximum, and an interior-point method reaches it in about twenty passes where EM needs thousands.
"""

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.equation import Components, Estimate
from lagwise.models.multivariate.equation_rows import Sample, owners_of
from lagwise.models.multivariate.estimation.two_step import additive_dimension
from lagwise.models.multivariate.kernels import additive_derivatives

_TOLERANCE = 1e-13  # on the mean log-likelihood
_MOST_STEPS = 200
_PROXIMAL = 1e-7  # keeps the Newton system regular along the directions that the data do not identify
_NEGLIGIBLE = 1e-9


class AdditiveLikelihood:
    """The mean log-likelihood as a function of the terms of the states and cells that occur."""

    def __init__(self, sample: Sample) -> None:
        pasts = sample.pasts
        self.states, self.cells = np.flatnonzero(sample.totals), np.flatnonzero(pasts.shares)
        self.owners = owners_of(pasts.first)[self.cells]
        self.membership = (self.owners[:, None] == np.arange(len(pasts.cells))).astype(np.float64)
        self._averages = self.membership * pasts.shares[self.cells, None]
        numbers = np.append(np.cumsum(pasts.shares > 0) - 1, len(self.cells) + np.arange(len(pasts.cells)))
        self._rows = numbers.astype(np.int32)[pasts.cells]
        self._y = np.searchsorted(self.states, sample.y).astype(np.int32)
        self._mass = pasts.weights / pasts.weights.sum()
        self._has_holes = bool(self._rows.max() >= len(self.cells))

    def derivatives(self, terms: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The gradient (states, cells) and minus the Hessian (states, cells, cells)."""
        size, averages = len(self.cells), self._averages
        if self._has_holes:
            terms = np.hstack([terms, terms @ averages])
        gradient, half = additive_derivatives(self._rows, self._y, self._mass, terms)
        information = half + half.transpose(0, 2, 1)
        if self._has_holes:
            gradient = gradient[:, :size] + gradient[:, size:] @ averages.T
            information = information[:, :, :size] + information[:, :, size:] @ averages.T
            information = information[:, :size] + averages @ information[:, size:]
        return gradient, information


class _NewtonSystem:
    """Steps that keep the terms of each cell summing to its component's weight, and the weights to 1."""

    def __init__(self, information: FloatArray, barrier: FloatArray, membership: FloatArray) -> None:
        size, count = membership.shape
        matrices, diagonal = information.copy(), np.arange(size)
        matrices[:, diagonal, diagonal] += barrier + _PROXIMAL * (1 + information[:, diagonal, diagonal])
        self.inverses = np.linalg.inv(matrices)
        self.saddle = np.zeros((size + count + 1, size + count + 1))
        self.saddle[:size, :size] = self.inverses.sum(axis=0)
        self.saddle[:size, size:-1], self.saddle[size:-1, :size] = membership, membership.T
        self.saddle[-1, size:-1] = self.saddle[size:-1, -1] = -1

    def solve(self, slope: FloatArray, terms: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The step in the terms, and the step in the multipliers of the cells' sums."""
        size = terms.shape[1]
        free = (self.inverses @ slope[:, :, None])[:, :, 0]
        right = np.zeros(len(self.saddle))
        right[:size], right[-1] = (terms + free).sum(axis=0), -1
        prices = np.linalg.solve(self.saddle, right)[:size].astype(np.float64)
        return free - self.inverses @ prices, prices


def _room(values: FloatArray, step: FloatArray) -> float:
    """The longest step, up to 1, that stays short of 0."""
    return 0.995 / max(float((-step / values).max()), 0.995)


def _maximise(likelihood: AdditiveLikelihood) -> tuple[FloatArray, bool]:
    """Mehrotra's predictor and corrector on the primal and dual variables."""
    shape = (len(likelihood.states), len(likelihood.cells))
    terms = np.full(shape, 1 / (shape[0] * likelihood.membership.shape[1]))
    duals, prices = 1 / (terms * terms.size), np.zeros(shape[1])
    for _ in range(_MOST_STEPS):
        gradient, information = likelihood.derivatives(terms)
        system = _NewtonSystem(information, duals / terms, likelihood.membership)
        step = system.solve(gradient - prices, terms)[0]
        dual_step = -duals * (1 + step / terms)
        gap, decrement = np.vdot(terms, duals), np.vdot(step, information @ step[:, :, None])
        if gap < _TOLERANCE and decrement < _TOLERANCE:
            return np.where(terms < np.minimum(duals, _NEGLIGIBLE), 0.0, terms), True
        reached = np.vdot(terms + _room(terms, step) * step, duals + _room(duals, dual_step) * dual_step)
        # The barrier must not fall faster than the likelihood, which is not quadratic, is climbed.
        target = max(gap * (reached / gap) ** 3, 0.1 * min(gap, decrement), 0.01 * _TOLERANCE) / terms.size
        push = (target - min(_room(terms, step), _room(duals, dual_step)) ** 2 * step * dual_step) / terms
        step, price_step = system.solve(gradient - prices + push, terms)
        dual_step = push - duals * (1 + step / terms)
        terms, duals = terms + _room(terms, step) * step, duals + _room(duals, dual_step) * dual_step
        prices += price_step
    return terms, False


def _share_out(terms: FloatArray, owners: IntArray) -> tuple[FloatArray, FloatArray]:
    """Weights and (cells, states) probabilities, from terms that fix neither.

    What a component gives a state in all its cells could belong to any component. That common mass is shared
    in proportion to what each holds alone, so a source with no effect has the weight 0.
    """
    starts = np.flatnonzero(np.diff(owners, prepend=-1))
    floors = np.minimum.reduceat(terms.T, starts)
    own, common = terms.T - floors[owners], floors.sum(axis=0)
    held = np.maximum.reduceat(own.sum(axis=1), starts)
    held[held < _NEGLIGIBLE] = 0.0
    weights = held / held.sum() if held.any() else np.full(len(held), 1 / len(held))
    table = np.where(held[owners, None] > 0, own + weights[owners, None] * common, terms.mean(axis=1))
    if not held.any():
        table[:] = common
    return weights, table / table.sum(axis=1, keepdims=True)


def fit_additive(sample: Sample) -> Estimate:
    likelihood = AdditiveLikelihood(sample)
    terms, converged = _maximise(likelihood)
    weights, probabilities = _share_out(terms, likelihood.owners)
    table = np.tile(sample.totals / sample.totals.sum(), (len(sample.pasts.shares), 1))
    used = weights[likelihood.owners] > 0
    table[likelihood.cells[used, None], likelihood.states] = probabilities[used]
    components = Components(sample.pasts.first, sample.pasts.shares, table)
    mixed = np.maximum(
        weights @ components.observed(sample), 1e-300
    )  # a row of negligible weight may be given up
    loglik = float(sample.pasts.weights @ np.log(mixed))
    return Estimate(components, weights, loglik, additive_dimension(sample), converged=converged)
