"""Standard errors of what an MTD fit identifies, from the Fisher information or a clustered sandwich.

Every MTD law is a base law plus one effect per lag, where the effects of a lag average to zero over its
states. The coefficients of next state a form a vector: its base probability, then each lag's effects.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.display.words import counted
from lagwise.models.base.fields import Fields
from lagwise.models.shared.mixtures.mtd_law import Mixture, distances, without_independent_part
from lagwise.models.shared.mixtures.past_counts import Tally
from lagwise.numerics.dependence import clusters_of

_MOST_WORK = 5e9  # multiplications; beyond this the errors would cost more than the fit
_EDGE = 1e-6  # a weight this near 0 or 1 lies on the edge, where a standard error means nothing
_SINGULAR = 1e-11  # an eigenvalue of the scaled information that is zero but for rounding
_LARGEST_VARIANCE = 0.25  # of any quantity between 0 and 1
_BATCH = 1 << 12
_MOST_DENSE_STATES = 8
_MOST_CLUSTERS = 512


class Errors(NamedTuple):
    """NaN where the quantity is not identified, or the error was not computed."""

    weights: FloatArray
    matrices: FloatArray
    effects: FloatArray  # (lags, past state, next state)
    oscillations: FloatArray

    @classmethod
    def unknown(cls, n_lags: int, n_states: int) -> "Errors":
        shape = (n_lags, n_states, n_states)
        return cls(*(np.full(size, np.nan) for size in (n_lags, shape, shape, n_lags)))

    def record(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def read(cls, fields: Fields, n_lags: int, n_states: int) -> "Errors":
        shapes = cls.unknown(n_lags, n_states)._asdict().items()
        return cls(*(fields.array(name, np.float64, like.shape, 0, nan=True) for name, like in shapes))


class Influences(NamedTuple):
    """By cluster, and scaled so that their squares sum to a variance."""

    scores: FloatArray  # (clusters, next state, coefficients)
    shares: FloatArray  # (clusters, states): what each adds to the shares of the states

    def on_averages(self, mixture: Mixture) -> FloatArray:
        """Shaped as `scores`: effects are measured from an average over the shares, so they move with those."""
        shifts = np.einsum("gb,jba->gaj", self.shares, mixture.terms).repeat(len(mixture.shares), axis=2)
        return -np.pad(shifts, ((0, 0), (0, 0), (1, 0)))


def effects(mixture: Mixture) -> FloatArray:
    """(lags, past state, next state): how far each past state moves each probability from its average."""
    return mixture.terms - (mixture.shares @ mixture.terms)[:, None, :]


def _information(pasts: CodeArray, totals: FloatArray, law: Mixture) -> FloatArray:
    """(next state, coefficients, coefficients). The next states are tied only by summing to one."""
    m, k = len(law.shares), len(law.lags)
    information = np.zeros((m, 1 + k * m, 1 + k * m))
    for start in range(0, len(pasts), _BATCH):
        batch = pasts[start : start + _BATCH]
        columns = np.column_stack(
            [np.zeros(len(batch), dtype=np.int64), 1 + np.arange(k) * m + np.maximum(batch, 0)]
        )
        known = np.column_stack(
            [np.ones(len(batch)), batch >= 0]
        )  # a hole has the average effect, which is zero
        edges = np.arange(0, columns.size + 1, k + 1)
        design = sparse.csr_array((known.ravel(), columns.ravel(), edges), (len(batch), 1 + k * m))
        design = design.toarray() if m <= _MOST_DENSE_STATES else design
        for block, precisions in zip(
            information, totals[start : start + _BATCH] / law.laws(batch).T, strict=True
        ):
            rooted = design * np.sqrt(precisions)[:, None]
            block += rooted.T @ rooted
    return information


def _inverse(information: FloatArray, bound: float) -> tuple[FloatArray, bool]:
    """Invert an information matrix, and say whether the data determine every direction.

    A direction that they do not, as when two states only ever occur together, gets the variance `bound`.
    """

    def decomposed(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
        scale = np.sqrt(np.maximum(matrix.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        return values, vectors / scale[:, None]

    values, directions = decomposed(information)
    undetermined = values <= _SINGULAR
    if undetermined.any():
        unknown = np.linalg.qr(directions[:, undetermined])[0]
        values, directions = decomposed(information + unknown @ unknown.T / bound)
    return (directions / np.maximum(values, _SINGULAR)) @ directions.T, not undetermined.any()


def _root(variances: Any) -> FloatArray:
    return np.sqrt(np.maximum(variances, 0))


def _oscillation_errors(mixture: Mixture, variance: Callable[[FloatArray], float]) -> FloatArray:
    """The delta method at the two past states that lie furthest apart."""
    m, errors = len(mixture.shares), np.full(len(mixture.lags), np.nan)
    for j, term in enumerate(mixture.terms):
        apart = distances(term)
        if apart.max() > _EDGE:
            b, c = divmod(int(apart.argmax()), m)
            gradient = np.zeros((m, 1 + len(errors) * m))
            gradient[:, 1 + j * m + b] = np.sign(term[b] - term[c]) / 2
            gradient[:, 1 + j * m + c] = -gradient[:, 1 + j * m + b]
            errors[j] = _root(variance(gradient))
    return errors


def _by_lag(variances: FloatArray) -> FloatArray:
    m = len(variances)
    return _root(variances[:, 1:].T.reshape(-1, m, m))


def _wider(model: Any, deviations: FloatArray) -> Any:
    """A variance is never taken below the model's, as a few clusters may agree by chance."""
    return np.maximum(model, (deviations**2).sum(axis=0))


def _per_lag_errors(
    mixture: Mixture, information: FloatArray, clusters: Influences, bound: float
) -> tuple[Errors, bool]:
    k, m = len(mixture.lags), len(mixture.shares)
    centred = (np.eye(m) - mixture.shares)[:, np.arange(m) != mixture.shares.argmax()]
    basis = np.zeros((1 + k * m, 1 + k * (m - 1)))
    basis[0, 0], basis[1:, 1:] = 1, np.kron(np.eye(k), centred)
    inverses, determined = zip(*(_inverse(one, bound) for one in basis.T @ information @ basis), strict=True)
    free = np.array(inverses)
    tie = np.linalg.inv(free.sum(axis=0))  # conditions on the probabilities summing to one
    own = basis @ (free - free @ tie @ free) @ basis.T
    pulls = (clusters.scores @ basis).swapaxes(0, 1) @ free
    deviations = ((pulls - pulls.sum(axis=0) @ tie @ free) @ basis.T).swapaxes(0, 1)

    def variance(gradient: FloatArray) -> float:
        reduced = gradient @ basis
        moved = np.einsum("aij,aj->ai", free, reduced)
        model = (moved * reduced).sum() - moved.sum(axis=0) @ tie @ moved.sum(axis=0)
        return float(_wider(model, np.tensordot(deviations, gradient, 2)))

    return Errors.unknown(k, m)._replace(
        effects=_by_lag(_wider(np.einsum("aii->ai", own), deviations + clusters.on_averages(mixture))),
        oscillations=_oscillation_errors(mixture, variance),
    ), all(determined)


def _simplex_basis(size: int) -> FloatArray:
    return np.vstack([np.eye(size - 1), -np.ones(size - 1)])


def _shared_errors(
    mixture: Mixture, information: FloatArray, clusters: Influences, bound: float
) -> tuple[Errors, bool]:
    k, m, shares = len(mixture.lags), len(mixture.shares), mixture.shares
    plain = without_independent_part(mixture)
    weights, matrix = plain.weights, plain.matrices[plain.weights.argmax()]
    inside = weights > _EDGE
    n_free = int(inside.sum()) - 1
    # Derivatives of the weights, the matrix and then the coefficients, by the free parameters.
    d_weights, d_matrix = np.zeros((k, n_free + m * (m - 1))), np.zeros((m, m, n_free + m * (m - 1)))
    d_weights[inside, :n_free] = _simplex_basis(n_free + 1)
    d_matrix[:, :, n_free:] = np.kron(np.eye(m), _simplex_basis(m)).reshape(m, m, -1)
    d_base = np.einsum("b,bap->ap", shares, d_matrix)
    d_effects = np.einsum("jp,ba->ajbp", d_weights, matrix - shares @ matrix)
    d_effects += np.einsum("j,bap->ajbp", weights, d_matrix - d_base)
    jacobian = np.concatenate([d_base[:, None], d_effects.reshape(m, k * m, -1)], axis=1)
    covariance, determined = _inverse(np.tensordot(jacobian, information @ jacobian, ((0, 1), (0, 1))), bound)
    deviations = np.tensordot(clusters.scores, jacobian, 2) @ covariance

    def variances(derivatives: FloatArray, shifts: Any = 0.0) -> FloatArray:
        model = ((derivatives @ covariance) * derivatives).sum(axis=-1)
        return _wider(model, np.tensordot(deviations, derivatives, (1, -1)) + shifts)

    matrix_errors = np.tile(_root(variances(d_matrix)), (k, 1, 1))
    if mixture.independent.any():  # its weight is the sum of the matrix's column minima
        d_floor = d_matrix[matrix.argmin(axis=0), np.arange(m)].sum(axis=0)
        d_weights = mixture.weights.sum() * d_weights - np.outer(weights, d_floor)
        matrix_errors[:] = np.nan
    return Errors(
        np.where(inside & (mixture.weights < 1 - _EDGE), _root(variances(d_weights)), np.nan),
        matrix_errors,
        _by_lag(variances(jacobian, clusters.on_averages(mixture))),
        _oscillation_errors(mixture, lambda gradient: float(variances(np.tensordot(gradient, jacobian, 2)))),
    ), determined


def _restricted(mixture: Mixture, kept: Any) -> Mixture:
    matrices = mixture.matrices[:, kept][:, :, kept]
    return Mixture(mixture.lags, mixture.weights, matrices, mixture.independent[kept], mixture.shares[kept])


def _influences(data: Coded, rows: IntArray, law: Mixture, recode: CodeArray) -> Influences:
    """Many clusters are pooled at random, which leaves them independent. `recode` gives the codes of `law`."""
    clusters, m = clusters_of(data, rows), len(law.shares)
    n_clusters, size = len(clusters.copies), 1 + len(law.lags) * m
    pools = np.random.default_rng(0).permutation(n_clusters) % _MOST_CLUSTERS
    scores = np.zeros((min(n_clusters, _MOST_CLUSTERS), m, size))
    counts, total = np.zeros((len(scores), m)), np.zeros((m, size))
    if clusters.df < 1:
        return Influences(scores[:0], counts[:0])
    for start in range(0, len(rows), 32 * _BATCH):
        batch, ids = rows[start : start + 32 * _BATCH], clusters.ids[start : start + 32 * _BATCH]
        pasts, states = recode[data.pasts(batch, law.lags)], recode[data.y[batch]]
        weights, roots = data.weights_of(batch), np.sqrt(clusters.copies[ids])
        ratios = weights / law.probabilities(pasts, states)
        counts += np.bincount(pools[ids] * m + states, weights / roots, counts.size).reshape(counts.shape)
        for j, column in enumerate([np.zeros(len(batch), dtype=np.int32), *pasts.T]):
            # A past state that is never a next one has no code, and no coefficient.
            cells, values = states * size + (1 + (j - 1) * m + column if j else 0), ratios * (column >= 0)
            total += np.bincount(cells, values, m * size).reshape(m, size)
            places = pools[ids] * m * size + cells
            scores += np.bincount(places, values / roots, scores.size).reshape(scores.shape)
    n_obs, inflation = data.weights_of(rows).sum(), np.sqrt(1 + 1 / clusters.df)
    parts = counts.sum(axis=1, keepdims=True) / n_obs
    shares = (counts - parts * np.bincount(recode[data.y[rows]], data.weights_of(rows), m)) / n_obs
    return Influences(inflation * (scores - parts[:, :, None] * total), inflation * shares)


def standard_errors(
    tally: Tally, mixture: Mixture, law: Mixture, shared: bool, sample: tuple[Coded, IntArray] | None = None
) -> tuple[Errors, list[str]]:
    """The information is taken at `law`, the smoothed fit, as a probability of zero makes it infinite.

    Errors are clustered if `sample` gives the data and the rows behind `tally`, which must have every lag.
    """
    errors = Errors.unknown(len(mixture.lags), len(mixture.shares))
    kept = np.flatnonzero(mixture.shares > 0)
    k, m = len(mixture.lags), len(kept)
    pasts, totals = tally.pasts[tally.new_past], np.bincount(tally.cells, tally.counts).astype(np.float64)
    work = len(pasts) * k * k * m / 2 + m * (k * m) ** 3 + (m**6 * (k + 1) if shared else 0)
    if not k:
        return errors, []
    if m < 2:
        return errors, ["No standard errors: only one state occurs."]
    if work > _MOST_WORK:
        return errors, [f"No standard errors: {m:,} states at {counted(k, 'lag')} would take too long."]
    recode = np.full(len(mixture.shares) + 1, -1, dtype=np.int32)
    recode[kept] = np.arange(m)
    law, clusters = _restricted(law, kept), Influences(np.zeros((0, m, 1 + k * m)), np.zeros((0, m)))
    information = _information(recode[pasts], totals, law)
    clusters = _influences(*sample, law, recode) if sample else clusters
    errors_of = partial(
        _shared_errors if shared else _per_lag_errors, _restricted(mixture, kept), information, clusters
    )
    (found, determined), notes = errors_of(_LARGEST_VARIANCE), []
    if np.isnan(found.oscillations).any() or (shared and k > 1 and np.isnan(found.weights).any()):
        notes.append("An oscillation of 0, or a weight of 0 or 1, is at its limit and has no standard error.")
    if not determined:
        # An error that halves when the bound is tightened comes from the bound, and not from the data.
        for values, tightened in zip(found, errors_of(_LARGEST_VARIANCE / 100)[0], strict=True):
            values[tightened < values / 2] = np.nan
        notes.append(
            "Some effects have no standard error, as the data cannot tell them apart: a state never occurs at "
            "a lag, or only together with a state at another."
        )
    block = np.ix_(np.arange(k), kept, kept)
    errors.matrices[block], errors.effects[block] = found.matrices, found.effects
    return errors._replace(weights=found.weights, oscillations=found.oscillations), notes
