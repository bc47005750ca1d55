"""Joint maximum likelihood for a mixture without covariates. `fit_additive` is the entry point.

Write a *term* for a component's weight times its probability of a state in a cell. A row's probability is then a
sum of terms, so the log-likelihood is concave in them, and the constraints are linear. There is one
maximum, and a primal-dual interior-point method reaches it in about twenty passes over the rows, where EM needs
thousands.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. A cell is one state of one component, and has its own probabilities q. A `sample` is an equation's rows:
the states `y`, and the `inputs`, which are each row's `cells` (components, rows), its `design` (an intercept and
the covariates) and its weight. Component g has the cells from `first[g]` to below `first[g + 1]`, and higher
numbers mean a missing state.

`inputs.shares` is each cell's share of its component's rows, and `sample.totals` the weight of each state.
"""

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.equation import Components, EquationEstimate
from lagwise.models.multivariate.equation_rows import EquationRows, components_of_cells
from lagwise.models.multivariate.estimation.two_step import additive_dimension
from lagwise.models.multivariate.kernels import additive_derivatives

_TOLERANCE = 1e-13  # on the mean log-likelihood
_MOST_BARRIER_STEPS = 200  # ten times what a usual fit takes
_PROXIMAL = 1e-7  # keeps the Newton system regular along the directions that the data do not identify
_NEGLIGIBLE = 1e-9  # the barrier keeps every term above 0, so one that ends below this is taken as 0
_TO_BOUNDARY = 0.995  # the share of the way to 0 that a step may go, as is usual in interior-point methods


class AdditiveLikelihood:
    """The mean log-likelihood, as a function of the (states, cells) terms of the states and cells that occur."""

    def __init__(self, sample: EquationRows) -> None:
        inputs = sample.inputs
        self.states, self.cells = np.flatnonzero(sample.totals), np.flatnonzero(inputs.shares)
        self.component_of = components_of_cells(inputs.first)[self.cells]
        # (cells, components): 1 where the cell belongs to the component.
        self.membership = (self.component_of[:, None] == np.arange(len(inputs.cells))).astype(np.float64)
        # A missing state has the average of its component's terms.
        self._averages = self.membership * inputs.shares[self.cells, None]
        # Number afresh the cells that occur, and after them each component's missing state.
        numbers = np.append(np.cumsum(inputs.shares > 0) - 1, len(self.cells) + np.arange(len(inputs.cells)))
        self._rows = numbers.astype(np.int32)[inputs.cells]
        self._y = np.searchsorted(self.states, sample.y).astype(np.int32)
        self._mass = inputs.weights / inputs.weights.sum()
        self._has_holes = bool(self._rows.max() >= len(self.cells))

    def derivatives(self, terms: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The gradient (states, cells) and minus the Hessian (states, cells, cells)."""
        size, averages = len(self.cells), self._averages
        if self._has_holes:
            terms = np.hstack([terms, terms @ averages])
        gradient, half = additive_derivatives(self._rows, self._y, self._mass, terms)
        information = half + half.transpose(0, 2, 1)
        if self._has_holes:  # the chain rule hands the derivatives of each missing state back to its cells
            gradient = gradient[:, :size] + gradient[:, size:] @ averages.T
            information = information[:, :, :size] + information[:, :, size:] @ averages.T
            information = information[:, :size] + averages @ information[:, size:]
        return gradient, information


class _NewtonSystem:
    """The linear system for a Newton step under the constraints, factored once for two right-hand sides.

    The terms of each cell must sum to its component's weight, and the weights to 1. Each state's block of the
    Hessian is inverted by itself, which leaves a small saddle-point system in the cells' Lagrange multipliers and
    the weights.

    Let H_y be state y's block, g_y its gradient, t_y its terms, and M the (cells, components) membership. The step
    is H_y^-1 (g_y - m), where the multipliers m, the new weights w and a last multiplier u solve

        (sum_y H_y^-1) m + M w = sum_y (t_y + H_y^-1 g_y),    M' m = u,    sum(w) = 1.
    """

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
        """For this gradient: the step in the terms, and the step in the multipliers of the cells' sums."""
        size = terms.shape[1]
        unconstrained_step = (self.inverses @ slope[:, :, None])[:, :, 0]
        right = np.zeros(len(self.saddle))
        right[:size], right[-1] = (terms + unconstrained_step).sum(axis=0), -1
        multipliers = np.linalg.solve(self.saddle, right)[:size].astype(np.float64)
        return unconstrained_step - self.inverses @ multipliers, multipliers


def _step_length(values: FloatArray, step: FloatArray) -> float:
    """The longest share of `step`, up to all of it, that keeps `values` above 0."""
    return _TO_BOUNDARY / max(float((-step / values).max()), _TO_BOUNDARY)


def _maximise(likelihood: AdditiveLikelihood) -> tuple[FloatArray, bool]:
    """The terms at the maximum, and whether it converged, by Mehrotra's predictor-corrector method. The `duals`
    belong to the constraints that no term is negative.
    """
    shape = (len(likelihood.states), len(likelihood.cells))
    terms = np.full(shape, 1 / (shape[0] * likelihood.membership.shape[1]))
    duals, multipliers = 1 / (terms * terms.size), np.zeros(shape[1])
    for _ in range(_MOST_BARRIER_STEPS):
        gradient, information = likelihood.derivatives(terms)
        system = _NewtonSystem(information, duals / terms, likelihood.membership)
        step = system.solve(gradient - multipliers, terms)[0]  # the predictor, with no barrier
        dual_step = -duals * (1 + step / terms)
        # The duality gap, and the Newton decrement of the likelihood. Both vanish at the maximum.
        gap, decrement = np.vdot(terms, duals), np.vdot(step, information @ step[:, :, None])
        if gap < _TOLERANCE and decrement < _TOLERANCE:
            return np.where(terms < np.minimum(duals, _NEGLIGIBLE), 0.0, terms), True
        # The gap that the predictor would leave. The target is the gap times the cube of that fall.
        reached = np.vdot(
            terms + _step_length(terms, step) * step, duals + _step_length(duals, dual_step) * dual_step
        )
        # The barrier must not fall faster than the likelihood, which is not quadratic, rises.
        target = max(gap * (reached / gap) ** 3, 0.1 * min(gap, decrement), 0.01 * _TOLERANCE) / terms.size
        # The corrector aims each product of a term and its dual at the target.
        length = min(_step_length(terms, step), _step_length(duals, dual_step))
        push = (target - length**2 * step * dual_step) / terms
        step, multiplier_step = system.solve(gradient - multipliers + push, terms)
        dual_step = push - duals * (1 + step / terms)
        terms, duals = (
            terms + _step_length(terms, step) * step,
            duals + _step_length(duals, dual_step) * dual_step,
        )
        multipliers += multiplier_step
    return terms, False


def _weights_and_table(terms: FloatArray, component_of: IntArray) -> tuple[FloatArray, FloatArray]:
    """Split the terms into weights and (cells, states) probabilities. Many splits give the same terms.

    What a component gives a state in all its cells could belong to any component. That common mass is shared in
    proportion to what each holds alone, so a source with no effect has the weight 0.
    """
    starts = np.flatnonzero(np.diff(component_of, prepend=-1))  # each component's first cell
    floors = np.minimum.reduceat(terms.T, starts)  # (components, states): the least term over the cells
    own, common = terms.T - floors[component_of], floors.sum(axis=0)
    # All cells of a component have the same total, but for rounding.
    own_mass = np.maximum.reduceat(own.sum(axis=1), starts)
    own_mass[own_mass < _NEGLIGIBLE] = 0.0
    weights = own_mass / own_mass.sum() if own_mass.any() else np.full(len(own_mass), 1 / len(own_mass))
    table = np.where(
        own_mass[component_of, None] > 0, own + weights[component_of, None] * common, terms.mean(axis=1)
    )
    if not own_mass.any():
        table[:] = common
    return weights, table / table.sum(axis=1, keepdims=True)


def fit_additive(sample: EquationRows) -> EquationEstimate:
    """Fit an equation without covariates. A component of weight 0 gets the target's frequencies in every cell."""
    likelihood = AdditiveLikelihood(sample)
    terms, converged = _maximise(likelihood)
    weights, probabilities = _weights_and_table(terms, likelihood.component_of)
    table = np.tile(sample.totals / sample.totals.sum(), (len(sample.inputs.shares), 1))
    used = weights[likelihood.component_of] > 0
    table[likelihood.cells[used, None], likelihood.states] = probabilities[used]
    components = Components(sample.inputs.first, sample.inputs.shares, table)
    # A row of negligible weight may have been given the probability 0.
    mixed = np.maximum(weights @ components.observed(sample), 1e-300)
    loglik = float(sample.inputs.weights @ np.log(mixed))
    return EquationEstimate(components, weights, loglik, additive_dimension(sample), converged=converged)
