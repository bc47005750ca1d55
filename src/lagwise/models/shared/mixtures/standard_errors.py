"""Standard errors of what an MTD fit identifies, for `estimation.estimate_mtd`.

Every MTD model is linear in a set of *coefficients*. For each next state they are its base probability, followed
by the effect of each state at each lag: 1 + lags * states numbers. The effects of a lag average to zero over the
states' shares, and the probabilities of the next states sum to one.

The Fisher information of the coefficients is inverted under those constraints. With a shared matrix they are
functions of the weights and the matrix, and the delta method applies. Each variance is the larger of this one and
that of the clustered sandwich in `numerics.dependence`, as a few clusters may agree by chance.

Throughout, k is the number of lags and m the number of states. The effect of state b at lag j is coefficient
1 + j * m + b. The parameters' `terms` are their matrices times their weights, and a lag's *oscillation* is the
largest total variation distance between two rows of its term.
"""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.display.words import counted
from lagwise.models.shared.mixtures.parameters import MTDParameters, row_distances, without_independent_part
from lagwise.numerics.dependence import ClusteredSum, clusters_of
from lagwise.numerics.windows import Windows
from lagwise.saved import Array

_MOST_WORK = 5e9  # multiplications; beyond this the errors would cost more than the fit
AT_LIMIT = 1e-6  # a weight or an effect this near its limit has no meaningful standard error
_SINGULAR = 1e-11  # an eigenvalue of the scaled information that is zero but for rounding
_LARGEST_VARIANCE = 0.25  # of any quantity between 0 and 1
_MOST_CLUSTERS = 512  # more are pooled, as each costs a whole vector of scores
_MOST_DENSE_STATES = 8  # with more, the design is multiplied as a sparse matrix
_PASTS_PER_BATCH = 1 << 12
_ROWS_PER_BATCH = 1 << 17

PerLag = Annotated[FloatArray, Array(np.float64, "lags", low=0, nan=True)]
PerEntry = Annotated[FloatArray, Array(np.float64, "lags", "states", "states", low=0, nan=True)]


class MTDErrors(NamedTuple):
    """Standard errors. They are NaN where the quantity is not identified, or the error was not computed."""

    weights: PerLag
    matrices: PerEntry
    effects: PerEntry
    oscillations: PerLag

    @classmethod
    def unknown(cls, n_lags: int, n_states: int) -> "MTDErrors":
        shape = (n_lags, n_states, n_states)
        return cls(*(np.full(size, np.nan) for size in (n_lags, shape, shape, n_lags)))


class _ClusterDeviations(NamedTuple):
    """Each cluster's deviations, as in `ClusteredSum`: their squares sum to a variance."""

    scores: FloatArray  # (clusters, next state, coefficients)
    shares: FloatArray  # (clusters, states), of the estimated shares of the states

    @classmethod
    def none(cls, n_lags: int, n_states: int) -> "_ClusterDeviations":
        return cls(np.zeros((0, n_states, 1 + n_lags * n_states)), np.zeros((0, n_states)))

    def of_effects_by_shares(self, parameters: MTDParameters) -> FloatArray:
        """Return, shaped as `scores`, how the effects move because they are measured from estimated shares."""
        shifts = np.einsum("gb,jba->gaj", self.shares, parameters.terms).repeat(
            len(parameters.shares), axis=2
        )
        return -np.pad(shifts, ((0, 0), (0, 0), (1, 0)))


def _cluster_deviations(
    data: Coded, rows: IntArray, parameters: MTDParameters, recode: CodeArray
) -> _ClusterDeviations:
    """Add up the scores by cluster. `recode` turns the codes of the data into those of `parameters`.

    The score of a coefficient is 1 / p(state | past) on the rows in whose probability it appears.
    """
    clusters = clusters_of(data, rows).pooled(_MOST_CLUSTERS)
    k, m = len(parameters.lags), len(parameters.shares)
    n_clusters, n_coefficients = len(clusters.copies), 1 + k * m
    scores, counts = np.zeros(n_clusters * m * n_coefficients), np.zeros(n_clusters * m)
    squared_weights = np.zeros(n_clusters)
    for start in range(0, len(rows), _ROWS_PER_BATCH):
        batch, ids = rows[start : start + _ROWS_PER_BATCH], clusters.ids[start : start + _ROWS_PER_BATCH]
        pasts, states = recode[data.pasts(batch, parameters.lags)], recode[data.y[batch]]
        weights, cells = data.weights_of(batch), ids * m + states
        counts += np.bincount(cells, weights, len(counts))
        if data.sampled:
            squared_weights += np.bincount(ids, weights**2, n_clusters)
        ratios, bases = weights / parameters.probabilities_of(pasts, states), cells * n_coefficients
        scores += np.bincount(bases, ratios, len(scores))
        for j, past in enumerate(pasts.T):
            # A state that is never a next one was recoded as HOLE, and has no coefficient.
            scores += np.bincount(bases + (1 + j * m + past), ratios * (past != HOLE), len(scores))
    by_state = counts.reshape(n_clusters, m)
    totals = np.hstack([scores.reshape(n_clusters, -1), by_state / counts.sum()])
    summed = ClusteredSum.of(
        totals, by_state.sum(axis=1), clusters.copies, squared_weights if data.sampled else None
    )
    if np.isnan(summed.deviations).any():
        return _ClusterDeviations.none(k, m)
    return _ClusterDeviations(summed.deviations[:, :-m].reshape(n_clusters, m, -1), summed.deviations[:, -m:])


def _information(pasts: CodeArray, totals: FloatArray, parameters: MTDParameters) -> FloatArray:
    """Return the (next state, coefficients, coefficients) Fisher information, before any constraint.

    For next state a it is the sum over the distinct `pasts` of total * x x' / p(a | past), where x marks the
    coefficients that the past reads. A hole reads none, as it has the average effect, which is zero.
    """
    m, k = len(parameters.shares), len(parameters.lags)
    information = np.zeros((m, 1 + k * m, 1 + k * m))
    for start in range(0, len(pasts), _PASTS_PER_BATCH):
        batch = pasts[start : start + _PASTS_PER_BATCH]
        columns = np.column_stack(
            [np.zeros(len(batch), np.int64), 1 + np.arange(k) * m + np.maximum(batch, 0)]
        )
        known = np.column_stack([np.ones(len(batch)), batch != HOLE])
        edges = np.arange(0, columns.size + 1, k + 1)
        design = sparse.csr_array((known.ravel(), columns.ravel(), edges), (len(batch), 1 + k * m))
        if m <= _MOST_DENSE_STATES:
            design = design.toarray()
        precisions = totals[start : start + _PASTS_PER_BATCH] / parameters.probabilities(batch).T
        for state in range(m):
            scaled = design * np.sqrt(precisions[state])[:, None]
            information[state] += scaled.T @ scaled
    return information


def _inverse(information: FloatArray, bound: float) -> tuple[FloatArray, bool]:
    """Invert an information matrix, and say whether the data determine every direction.

    A direction that they do not, as when two states only ever occur together, gets the variance `bound`.
    """

    def decomposed(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the eigenvalues once the diagonal is scaled down to 1, and their vectors in the original units."""
        scale = np.sqrt(np.maximum(matrix.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        return values, vectors / scale[:, None]

    values, directions = decomposed(information)
    undetermined = values <= _SINGULAR
    if undetermined.any():
        unknown = np.linalg.qr(directions[:, undetermined])[0]
        values, directions = decomposed(information + unknown @ unknown.T / bound)
    return (directions / np.maximum(values, _SINGULAR)) @ directions.T, not undetermined.any()


def _error(model_variance: Any, deviations: FloatArray) -> Any:
    """Return the larger of the model's standard error and that from the clusters' `deviations`."""
    return np.sqrt(np.maximum(model_variance, (deviations**2).sum(axis=0)))


def _by_lag(values: FloatArray) -> FloatArray:
    """Rearrange (next state, coefficients) as (lags, past state, next state), without the base probabilities."""
    m = len(values)
    return values[:, 1:].T.reshape(-1, m, m)


def _oscillation_errors(parameters: MTDParameters, error_along: Callable[[FloatArray], float]) -> FloatArray:
    """Apply the delta method at the two past states that lie furthest apart.

    `error_along` gives the standard error of a function of the coefficients from its gradient.
    """
    m, errors = len(parameters.shares), np.full(len(parameters.lags), np.nan)
    for j, term in enumerate(parameters.terms):
        distances = row_distances(term)
        if distances.max() > AT_LIMIT:
            one, other = divmod(int(distances.argmax()), m)
            gradient = np.zeros((m, 1 + len(errors) * m))
            gradient[:, 1 + j * m + one] = np.sign(term[one] - term[other]) / 2
            gradient[:, 1 + j * m + other] = -gradient[:, 1 + j * m + one]
            errors[j] = error_along(gradient)
    return errors


def _per_lag_errors(
    parameters: MTDParameters, information: FloatArray, clusters: _ClusterDeviations, bound: float
) -> tuple[MTDErrors, bool]:
    """Return the errors with a matrix per lag, and whether the data determine every coefficient.

    Let F_a be the inverse information of next state a alone. Given that the probabilities sum to one, the
    covariance of the coefficients of a and b is F_a [a = b] - F_a T F_b, where T inverts the sum of all F_a.
    """
    k, m = len(parameters.lags), len(parameters.shares)
    # The columns of `basis` span the coefficients in which the effects of each lag average to zero.
    centred = (np.eye(m) - parameters.shares)[:, np.arange(m) != parameters.shares.argmax()]
    basis = np.zeros((1 + k * m, 1 + k * (m - 1)))
    basis[0, 0], basis[1:, 1:] = 1, np.kron(np.eye(k), centred)
    inverses, determined = zip(*(_inverse(one, bound) for one in basis.T @ information @ basis), strict=True)
    free = np.array(inverses)  # F
    tie = np.linalg.inv(free.sum(axis=0))  # T
    variances = np.einsum("aii->ai", basis @ (free - free @ tie @ free) @ basis.T)
    # A cluster moves the estimates by that covariance times its scores.
    free_steps = (clusters.scores @ basis).swapaxes(0, 1) @ free
    deviations = ((free_steps - free_steps.sum(axis=0) @ tie @ free) @ basis.T).swapaxes(0, 1)

    def error_along(gradient: FloatArray) -> float:
        reduced = gradient @ basis
        moved = np.einsum("aij,aj->ai", free, reduced)
        variance = (moved * reduced).sum() - moved.sum(axis=0) @ tie @ moved.sum(axis=0)
        return float(_error(variance, np.tensordot(deviations, gradient, 2)))

    errors = MTDErrors.unknown(k, m)._replace(
        effects=_by_lag(_error(variances, deviations + clusters.of_effects_by_shares(parameters))),
        oscillations=_oscillation_errors(parameters, error_along),
    )
    return errors, all(determined)


def _simplex_basis(size: int) -> FloatArray:
    """Return the derivatives of `size` probabilities by all but the last of them."""
    return np.vstack([np.eye(size - 1), -np.ones(size - 1)])


def _shared_errors(
    parameters: MTDParameters, information: FloatArray, clusters: _ClusterDeviations, bound: float
) -> tuple[MTDErrors, bool]:
    """Return the errors with a shared matrix, and whether the data determine every parameter.

    The free parameters are the positive weights and each row of the matrix, all less their last entry. A name
    `d_x` holds the derivatives of x by them, along its last axis.
    """
    k, m, shares = len(parameters.lags), len(parameters.shares), parameters.shares
    plain = without_independent_part(parameters)
    weights, matrix = plain.weights, plain.matrices[plain.weights.argmax()]
    positive = weights > AT_LIMIT
    n_weights = int(positive.sum()) - 1
    n_free = n_weights + m * (m - 1)
    d_weights, d_matrix = np.zeros((k, n_free)), np.zeros((m, m, n_free))
    d_weights[positive, :n_weights] = _simplex_basis(n_weights + 1)
    d_matrix[:, :, n_weights:] = np.kron(np.eye(m), _simplex_basis(m)).reshape(m, m, -1)
    d_base = np.einsum("b,bap->ap", shares, d_matrix)
    d_effects = np.einsum("jp,ba->ajbp", d_weights, matrix - shares @ matrix)
    d_effects += np.einsum("j,bap->ajbp", weights, d_matrix - d_base)
    d_coefficients = np.concatenate([d_base[:, None], d_effects.reshape(m, k * m, -1)], axis=1)
    free_information = np.tensordot(d_coefficients, information @ d_coefficients, ((0, 1), (0, 1)))
    covariance, determined = _inverse(free_information, bound)
    deviations = np.tensordot(clusters.scores, d_coefficients, 2) @ covariance

    def errors_of(derivatives: FloatArray, shifts: Any = 0.0) -> FloatArray:
        variances = ((derivatives @ covariance) * derivatives).sum(axis=-1)
        return _error(variances, np.tensordot(deviations, derivatives, (1, -1)) + shifts)

    def error_along(gradient: FloatArray) -> float:
        return float(errors_of(np.tensordot(gradient, d_coefficients, 2)))

    matrix_errors = np.tile(errors_of(d_matrix), (k, 1, 1))
    if parameters.independent.any():  # its weight is the sum of the matrix's column minima
        d_independent = d_matrix[matrix.argmin(axis=0), np.arange(m)].sum(axis=0)
        d_weights = parameters.weights.sum() * d_weights - np.outer(weights, d_independent)
        matrix_errors[:] = np.nan
    errors = MTDErrors(
        np.where(positive & (parameters.weights < 1 - AT_LIMIT), errors_of(d_weights), np.nan),
        matrix_errors,
        _by_lag(errors_of(d_coefficients, clusters.of_effects_by_shares(parameters))),
        _oscillation_errors(parameters, error_along),
    )
    return errors, determined


def _on_states(parameters: MTDParameters, kept: IntArray) -> MTDParameters:
    matrices = parameters.matrices[:, kept][:, :, kept]
    return MTDParameters(
        parameters.lags, parameters.weights, matrices, parameters.independent[kept], parameters.shares[kept]
    )


def standard_errors(
    windows: Windows,
    reported: MTDParameters,
    smoothed: MTDParameters,
    shared: bool,
    sample: tuple[Coded, IntArray] | None = None,
) -> tuple[MTDErrors, list[str]]:
    """Return the errors of the `reported` parameters, and notes that give the reason for any that are missing.

    The information is taken at the `smoothed` fit, as a probability of zero would make it infinite. The errors
    are clustered if `sample` gives the data and the rows behind `windows`, which must have a state at every lag.
    """
    errors = MTDErrors.unknown(len(reported.lags), len(reported.shares))
    kept = np.flatnonzero(reported.shares > 0)  # a state that never comes next has no coefficients
    k, m = len(reported.lags), len(kept)
    pasts = windows.pasts[windows.starts_past]  # each distinct past once
    # The work is that of building the information, of inverting it, and of the derivatives of a shared matrix.
    work = len(pasts) * k * k * m / 2 + m * (k * m) ** 3 + (m**6 * (k + 1) if shared else 0)
    if not k:
        return errors, []
    if m < 2:
        return errors, ["No standard errors: only one state occurs in the rows fitted."]
    if work > _MOST_WORK:
        return errors, [f"No standard errors: {m:,} states at {counted(k, 'lag')} would take too long."]
    recode = np.full(len(reported.shares) + 1, HOLE, dtype=np.int32)
    recode[kept] = np.arange(m)
    smoothed, totals = _on_states(smoothed, kept), np.bincount(windows.past_ids, windows.weights)
    errors_with_bound = partial(
        _shared_errors if shared else _per_lag_errors,
        _on_states(reported, kept),
        _information(recode[pasts], totals.astype(np.float64), smoothed),
        _cluster_deviations(*sample, smoothed, recode) if sample else _ClusterDeviations.none(k, m),
    )
    (found, determined), notes = errors_with_bound(_LARGEST_VARIANCE), []
    if np.isnan(found.oscillations).any() or (shared and k > 1 and np.isnan(found.weights).any()):
        notes.append("An oscillation of 0, or a weight of 0 or 1, is at its limit and has no standard error.")
    if not determined:
        # An error that halves when the bound is tightened comes from the bound, and not from the data.
        for values, tightened in zip(found, errors_with_bound(_LARGEST_VARIANCE / 100)[0], strict=True):
            values[tightened < values / 2] = np.nan
        notes.append(
            "Some effects have no standard error, as the data cannot tell them apart: a state never occurs at "
            "a lag, or only together with a state at another."
        )
    block = np.ix_(np.arange(k), kept, kept)
    errors.matrices[block], errors.effects[block] = found.matrices, found.effects
    return errors._replace(weights=found.weights, oscillations=found.oscillations), notes
