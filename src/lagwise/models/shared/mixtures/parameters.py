"""The parameters of an MTD model, its probabilities, and the equivalent forms in which it can be written.

The model is equation 2 of Ost and Takahashi, "Sparse Markov Models for High-dimensional Inference". At each step
it picks a lag at random and moves on from the state at that lag, or picks an independent component that ignores
the past. The rest of this folder estimates, reports and simulates these parameters.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.data.limits import MAX_LAG
from lagwise.saved import Array, Probabilities

MAX_MTD_STATES = 256
MAX_MTD_LAGS = 1_000

_NO_WEIGHT = 1e-12  # a lag with less has only what is left of EM's floor, so its matrix means nothing


@dataclass(frozen=True)
class MTDParameters:
    """p(a | past) = independent[a] + the sum over j of weights[j] * matrices[j, state at lags[j], a]."""

    lags: Annotated[IntArray, Array(np.int64, "lags", low=1, high=MAX_LAG, increasing=True)]
    weights: Annotated[FloatArray, Array(np.float64, "lags", low=0, high=1 + 1e-9)]
    matrices: Annotated[FloatArray, Probabilities("lags", "states", "states")]  # rows are the past state
    # The weight of the independent component times its distribution.
    independent: Annotated[FloatArray, Array(np.float64, "states", low=0, high=1 + 1e-9)]
    # The marginal distribution, over which a hole is averaged.
    shares: Annotated[FloatArray, Probabilities("states")]

    @property
    def memory(self) -> int:
        """The furthest lag."""
        return int(self.lags.max(initial=0))

    @property
    def terms(self) -> FloatArray:
        """Each matrix times its weight."""
        return self.weights[:, None, None] * self.matrices

    @property
    def effects(self) -> FloatArray:
        """(lags, past state, next state): how far each past state moves each probability from its average."""
        return self.terms - (self.shares @ self.terms)[:, None, :]

    @property
    def oscillations(self) -> FloatArray:
        """Equation 4: the most that changing the state at each lag can move the next state's distribution."""
        return np.array([row_distances(term).max() for term in self.terms], dtype=np.float64)

    def probabilities(self, pasts: CodeArray) -> FloatArray:
        """Return the (rows, states) probabilities after the (rows, lags) `pasts`."""
        found = np.tile(self.independent, (len(pasts), 1))
        for term, states in zip(self.terms, pasts.T, strict=True):
            found += np.vstack([term, self.shares @ term]).take(states, axis=0)  # HOLE reads the last row
        return found

    def probabilities_of(self, pasts: CodeArray, states: CodeArray) -> FloatArray:
        """Return the probability of one given next state after each of the `pasts`."""
        found, size = self.independent[states], len(self.shares)
        for term, column in zip(self.terms, pasts.T, strict=True):
            # The table is flattened, with the average row appended. HOLE is -1, and so reads that last row.
            found += np.append(term, self.shares @ term).take(column * size + states)
        return found

    def check_saved(self, require: Any) -> None:
        require(len(self.lags) <= MAX_MTD_LAGS and len(self.shares) <= MAX_MTD_STATES, "is too large")
        require(
            abs(self.weights.sum() + self.independent.sum() - 1) < 1e-6, "has weights that do not sum to 1"
        )


def row_distances(matrix: FloatArray) -> FloatArray:
    """Return the total variation distance between each two rows of a matrix."""
    return np.array([np.abs(matrix - row).sum(axis=1) / 2 for row in matrix])


def _from_terms(like: MTDParameters, terms: FloatArray, independent: FloatArray) -> MTDParameters:
    """Split each term into a weight and a matrix. The lags and shares are those of `like`."""
    totals = terms.sum(axis=2, keepdims=True)
    active = totals.min(axis=1, keepdims=True) > _NO_WEIGHT
    matrices = np.where(active, terms / np.maximum(totals, _NO_WEIGHT), like.shares)
    weights = (totals * active).mean(axis=(1, 2))
    total = weights.sum() + independent.sum()
    return replace(like, weights=weights / total, matrices=matrices, independent=independent / total)


def with_largest_independent_part(parameters: MTDParameters) -> MTDParameters:
    """Return the same model, with all that does not depend on the past moved to the independent component.

    Many weights and matrices give the same probabilities. They all lead to this form, so it is identified.
    """
    floors = parameters.terms.min(axis=1, keepdims=True)
    return _from_terms(
        parameters, parameters.terms - floors, parameters.independent + floors.sum(axis=(0, 1))
    )


def without_independent_part(parameters: MTDParameters) -> MTDParameters:
    """Return the same model, with the independent component shared among the lags by their weights."""
    n_lags, total = len(parameters.lags), parameters.weights.sum()
    if not n_lags:
        return parameters
    portions = parameters.weights / total if total else np.full(n_lags, 1 / n_lags)
    terms = parameters.terms + portions[:, None, None] * parameters.independent
    return _from_terms(parameters, terms, np.zeros_like(parameters.independent))


def smoothed(fitted: MTDParameters, n_rows: float, shared: bool) -> MTDParameters:
    """Return the parameters to predict with, after a fit to `n_rows` rows. They rule no state out.

    Each row of each matrix, in the identified form, gets one row's worth of the marginal distribution.
    """
    form = with_largest_independent_part(fitted)
    prior = (n_rows * form.shares + 0.5) / (n_rows + len(form.shares) / 2)  # half a row for each state
    # A lag's matrix rests on the rows in which that lag was picked, and a shared matrix on those of all lags.
    weights = np.full_like(form.weights, form.weights.sum()) if shared else form.weights
    rows_behind = n_rows * np.outer(weights, form.shares)[:, :, None]
    weight = form.independent.sum()
    return replace(
        form,
        matrices=(rows_behind * form.matrices + prior) / (rows_behind + 1),
        independent=weight * (n_rows * form.independent + prior) / (n_rows * weight + 1),
        shares=prior,
    )


def stationary_shares(terms: FloatArray, independent: FloatArray) -> FloatArray:
    """Return the marginal distribution that the model keeps. Of several, return the one of least norm."""
    size = len(independent)
    # Solve p = independent + p @ (the sum of the terms), together with sum p = 1.
    system = np.vstack([np.eye(size) - terms.sum(axis=0).T, np.ones(size)])
    shares = np.maximum(np.linalg.lstsq(system, np.append(independent, 1.0))[0], 0)
    return shares / shares.sum()
