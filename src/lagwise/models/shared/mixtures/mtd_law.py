"""The MTD law of Ost and Takahashi, "Sparse Markov Models for High-dimensional Inference", equation 2."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray
from lagwise.data.limits import MAX_LAG
from lagwise.models.base.fields import Fields

MAX_MTD_STATES = 256
MAX_MTD_LAGS = 1_000

_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Mixture:
    """p(a | past) = independent[a] + the sum over j of weights[j] matrices[j, state at lags[j], a]."""

    lags: IntArray
    weights: FloatArray
    matrices: FloatArray  # (lags, past state, next state)
    independent: FloatArray  # the weight of the independent component times its law
    shares: FloatArray  # the marginal law, which stands in for a state that is not known

    @property
    def memory(self) -> int:
        return int(self.lags.max(initial=0))

    @property
    def terms(self) -> FloatArray:
        """Each matrix times its weight."""
        return self.weights[:, None, None] * self.matrices

    def laws(self, pasts: CodeArray) -> FloatArray:
        """(rows, states), from the (rows, lags) states at the lags. A hole is averaged over `shares`."""
        laws = np.tile(self.independent, (len(pasts), 1))
        for term, states in zip(self.terms, pasts.T, strict=True):
            laws += np.vstack([term, self.shares @ term]).take(states, axis=0)  # HOLE is the last row
        return laws

    def probabilities(self, pasts: CodeArray, states: CodeArray) -> FloatArray:
        """As `laws`, but only of one state for each row."""
        found, size = self.independent[states], len(self.shares)
        for term, column in zip(self.terms, pasts.T, strict=True):
            found += np.append(term, self.shares @ term).take(column * size + states)
        return found

    def record(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def read(cls, fields: Fields, n_states: int) -> "Mixture":
        lags = fields.array("lags", np.int64, (None,), 1, MAX_LAG)
        fields.require(len(lags) <= MAX_MTD_LAGS and (np.diff(lags) > 0).all(), "has lags out of order")
        fields.require(n_states <= MAX_MTD_STATES, "has too many states")
        weights = fields.array("weights", np.float64, (len(lags),), 0, 1 + 1e-9)
        independent = fields.array("independent", np.float64, (n_states,), 0, 1 + 1e-9)
        fields.require(abs(weights.sum() + independent.sum() - 1) < 1e-6, "has weights that do not sum to 1")
        matrices = fields.probabilities("matrices", (len(lags), n_states, n_states))
        return cls(lags, weights, matrices, independent, fields.probabilities("shares", (n_states,)))


def _from_terms(like: Mixture, terms: FloatArray, independent: FloatArray) -> Mixture:
    totals = terms.sum(axis=2, keepdims=True)
    active = totals.min(axis=1, keepdims=True) > _NEGLIGIBLE
    matrices = np.where(active, terms / np.maximum(totals, _NEGLIGIBLE), like.shares)
    weights = (totals * active).mean(axis=(1, 2))
    total = weights.sum() + independent.sum()
    return replace(like, weights=weights / total, matrices=matrices, independent=independent / total)


def with_largest_independent_part(mixture: Mixture) -> Mixture:
    """The same law, with all that does not depend on the past moved to the independent component.

    Many weights and matrices give one law. They all lead to this form, so it is identified.
    """
    floors = mixture.terms.min(axis=1, keepdims=True)
    return _from_terms(mixture, mixture.terms - floors, mixture.independent + floors.sum(axis=(0, 1)))


def without_independent_part(mixture: Mixture) -> Mixture:
    """The same law, with the independent component dealt to the lags in proportion to their weights."""
    if not len(mixture.lags):
        return mixture
    total = mixture.weights.sum()
    portions = mixture.weights / total if total else np.full(len(mixture.lags), 1 / len(mixture.lags))
    terms = mixture.terms + portions[:, None, None] * mixture.independent
    return _from_terms(mixture, terms, np.zeros_like(mixture.independent))


def smoothed(mixture: Mixture, n_rows: float, shared: bool) -> Mixture:
    """Add one row's worth of the marginal law to each row of each matrix, so that no state is ruled out."""
    prior = (n_rows * mixture.shares + 0.5) / (n_rows + len(mixture.shares) / 2)
    weights = np.full_like(mixture.weights, mixture.weights.sum()) if shared else mixture.weights
    uses = n_rows * np.outer(weights, mixture.shares)[:, :, None]
    weight = mixture.independent.sum()
    return replace(
        mixture,
        matrices=(uses * mixture.matrices + prior) / (uses + 1),
        independent=weight * (n_rows * mixture.independent + prior) / (n_rows * weight + 1),
        shares=prior,
    )


def distances(term: FloatArray) -> FloatArray:
    """(states, states): the total variation distance between each two rows."""
    return np.array([np.abs(term - row).sum(axis=1) / 2 for row in term])


def oscillations(mixture: Mixture) -> FloatArray:
    """Equation 4: the most that a change of the state at each lag can move the law of the next one."""
    return np.array([distances(term).max() for term in mixture.terms], dtype=np.float64)


def stationary_shares(terms: FloatArray, independent: FloatArray) -> FloatArray:
    """The marginal law that the mixture keeps. Where there are several, the one of least norm."""
    size = len(independent)
    system = np.vstack([np.eye(size) - terms.sum(axis=0).T, np.ones(size)])
    shares = np.maximum(np.linalg.lstsq(system, np.append(independent, 1.0))[0], 0)
    return shares / shares.sum()


def _from_history(mixture: Mixture, history: CodeArray, laws: FloatArray, chosen: BoolArray) -> None:
    """Set the `chosen` steps of `laws` to what the history alone adds to them."""
    known = np.vstack([np.eye(len(mixture.shares)), mixture.shares])
    laws[chosen] = mixture.independent
    for lag, term in zip(mixture.lags, mixture.terms, strict=True):
        steps = np.flatnonzero(chosen[:lag])
        laws[steps] += (known @ term)[_states_at(history, steps - lag)]


def _states_at(history: CodeArray, steps: IntArray) -> CodeArray:
    """At negative steps from the end of the history."""
    return np.append(history, HOLE)[np.maximum(len(history) + steps, -1)].astype(np.int32)


def forecast_laws(
    mixture: Mixture, history: CodeArray, steps: int, stand_in: Mixture | None = None
) -> FloatArray:
    """(steps, states), exactly: the law is linear in each past state, so marginal laws obey the same sum.

    A step that lacks one of its lags follows `stand_in`, if there is one.
    """
    size, lacking = len(mixture.shares), np.zeros(steps, dtype=bool)
    for lag in mixture.lags if stand_in else ():
        lacking[:lag] |= _states_at(history, np.arange(min(lag, steps)) - lag) == HOLE
    laws, mixtures = np.empty((steps, size)), (mixture, stand_in or mixture)
    for one, chosen in zip(mixtures, (~lacking, lacking), strict=True):
        _from_history(one, history, laws, chosen)
    if not len(history):
        laws[0] = mixture.shares
    stacked = [one.terms.reshape(-1, size) for one in mixtures]
    reached = np.searchsorted(mixture.lags, np.arange(steps), side="right")
    for step in np.flatnonzero(reached):
        count = reached[step]
        laws[step] += laws[step - mixture.lags[:count]].ravel() @ stacked[int(lacking[step])][: count * size]
    return laws
