"""Maximum-likelihood estimates for the chosen contexts and terms, with model and clustered standard errors.

A state that never follows a context has probability 0 there and no coefficients, so it distorts no others.
Where covariates separate the states, some coefficients have no finite estimate. Those alone are marked, and are
given their posterior mode under a weak prior. The others keep the limit that they reach as the likelihood rises.

The clustered errors are the sandwich of `numerics.dependence`, computed block by block, since the whole matrix
would grow with the square of the number of contexts.

A `JointLogit` holds one logit per leaf: `slots[leaf]` lists its columns of the design (-1 for none), the first
`n_own` its own and the rest shared by all leaves, and `theta[leaf, slot]` their log-odds against state 0.
`LeafRows` are the rows sorted by leaf, with each leaf's range in `spans`. `total` applies a function to all
rows, in memory or in partitions, and adds up its results. With A a leaf's own block of the information and B its
border with the shared coefficients, `give_way` is A^-1 B.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.errors import ConvergenceWarning, warn
from lagwise.models.covariate_tree.joint.columns import CovariateColumns
from lagwise.models.covariate_tree.joint.regression import (
    JointCurvature,
    JointLogit,
    JointPosterior,
    LeafRows,
    SumOverRows,
    inverse,
)
from lagwise.numerics.dependence import clusters_of, effective_df, small_sample_factor
from lagwise.numerics.logit import RUNAWAY_ERROR, runaway_part
from lagwise.saved import Array, Key

_IMPOSSIBLE = 40.0  # log-odds beyond the reach of rounding
_FLAT = 1e-9  # a prior precision that only keeps the information invertible
_TOLERANCE = 1e-7, 1e-9  # the Newton decrement: a constant, and a part per row that keeps it above rounding
_FEW_CLUSTERS = 64  # with more, it pays to list only those that a leaf's rows fall in

_ERRORS = Array(np.float64, "n_terms", "n_seen", "n_seen", low=0, high=np.inf, nan=True)


@dataclass(frozen=True, eq=False)
class ContextFit:
    """One leaf's coefficients in the user's units.

    Attributes
    ----------
    columns
        (terms,): its columns of the `CovariateColumns`, the intercept first.
    shared
        (terms,): whether all contexts share the term.
    shrunk
        (terms,): whether the term had a prior in the fit that keeps separated estimates finite.
    states
        The states that follow the context.
    estimates
        (terms, states): the difference between two states is their log-odds.
    model_errors, robust_errors
        (terms, states, states): the standard errors of those differences.
    df
        (terms,): the degrees of freedom that go with the robust errors.
    separated
        (terms, states, states): the differences that have no maximum-likelihood estimate. It is None if no leaf has
        any, and before format 3.
    """

    columns: Annotated[IntArray, Array(np.int64, "n_terms", below="n_columns")]
    shared: Annotated[BoolArray, Array(np.bool_, "n_terms")]
    shrunk: Annotated[BoolArray, Array(np.bool_, "n_terms"), Key("held")]
    states: Annotated[IntArray, Array(np.int64, "n_seen", below="n_states")]
    estimates: Annotated[
        FloatArray, Array(np.float64, "n_terms", "n_seen", low=-np.inf, high=np.inf, nan=True)
    ]
    model_errors: Annotated[FloatArray, _ERRORS]
    robust_errors: Annotated[FloatArray, _ERRORS]
    df: Annotated[FloatArray, Array(np.float64, "n_terms", low=1, high=np.inf), Key("freedom")]
    separated: Annotated[BoolArray | None, Array(np.bool_, "n_terms", "n_seen", "n_seen")] = None

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        require(len(self.columns) and len(self.states), "needs an intercept and a state")

    def errors(self, kind: str) -> tuple[FloatArray, FloatArray]:
        """Return the "robust" or the "model" standard errors, and their degrees of freedom."""
        if kind == "robust":
            return self.robust_errors, self.df
        return self.model_errors, np.full(len(self.columns), np.inf)

    def separated_pairs(self) -> BoolArray:
        """Return `separated`. Earlier formats can only tell which terms the prior touched."""
        if self.separated is not None:
            return self.separated
        own = ~self.shared
        touched = self.shrunk | own if (self.shrunk & own).any() else self.shrunk
        return np.broadcast_to(touched[:, None, None], self.model_errors.shape)


class JointEstimates(NamedTuple):
    joint: JointLogit  # on the standardised columns; under separation, the posterior mode
    contexts: list[ContextFit]  # per leaf
    counts: FloatArray  # (leaves, states)
    loglik: float  # the maximum, or its supremum under separation
    n_params: int


def _counts_and_moments(shared: IntArray, rows: LeafRows) -> tuple[Any, ...]:
    """The (leaves, states) weights, and the (2, leaves, columns) sums and sums of squares of the `shared` columns."""
    design, n_states = rows.design, rows.data.n_states[0]
    counts, moments = np.zeros((len(rows.spans), n_states)), np.zeros((2, len(rows.spans), len(shared)))
    for leaf, part in rows.chunks(len(shared) + 1):
        counts[leaf] += np.bincount(design.y[part], design.weights[part], n_states)
        values = design.columns[:, part][shared]
        moments[:, leaf] += values @ design.weights[part], values**2 @ design.weights[part]
    return counts, moments


def _with_first_state(log_odds: FloatArray) -> FloatArray:
    """Put the reference state's 0 before the others along the last axis."""
    return np.concatenate([np.zeros((*log_odds.shape[:-1], 1)), log_odds], axis=-1)


def _identifiable(start: JointLogit, counts: FloatArray, moments: FloatArray, seen: BoolArray) -> JointLogit:
    """Return `start` without its priors, and without the coefficients that the likelihood cannot tell apart.

    `seen` marks the (leaves, states) that occur.
    """
    slots, theta, n_own = start.slots.copy(), start.theta.copy(), start.n_own

    # A shared term that is constant in a leaf joins its intercept. One that it also has as its own joins that.
    weight = counts.sum(axis=1, keepdims=True) + 1e-300
    constant = moments[1] - moments[0] ** 2 / weight <= 1e-10 * moments[1] + 1e-20 * weight
    theta[:, 0] += np.einsum("ls,lsk->lk", constant * moments[0] / weight, theta[:, n_own:])
    repeated = (slots[:, :n_own, None] == slots[:, None, n_own:]) & (slots[:, :n_own, None] > 0)
    theta[:, :n_own] += repeated @ theta[:, n_own:]
    slots[:, n_own:][constant | repeated.any(axis=1)] = -1
    slots[seen.sum(axis=1) < 2, 1:] = -1

    # The first state that a leaf sees stays fixed, and those that it never sees are fixed far below.
    leaves, first = np.arange(len(slots)), seen.argmax(axis=1)
    own = _with_first_state(theta[:, :n_own])
    own = (own - own[leaves, :, first][:, :, None]) * seen[:, None]
    own[:, 0] += np.where(seen, _IMPOSSIBLE, 0.0)
    theta[:, :n_own] = own[:, :, 1:] - own[:, :, :1]
    free = seen.copy()
    free[leaves, first] = False
    return JointLogit(slots, n_own, theta, np.full(slots.shape, _FLAT), free[:, 1:])


def _cluster_scores(
    joint: JointLogit, rows: LeafRows, leaf: int, ids: IntArray, n_clusters: int
) -> FloatArray:
    """(clusters, coefficients): the totals of one leaf's scores, where `ids` are the clusters of its rows."""
    design, slots, start = rows.design, np.flatnonzero(joint.slots[leaf] >= 0), rows.spans[leaf, 0]
    totals, n_free = np.zeros((*joint.theta.shape[1:], n_clusters)), joint.theta.shape[2]
    first_cells = n_clusters * np.arange(len(slots) * n_free)[:, None]
    for _, part in rows._replace(spans=rows.spans[leaf : leaf + 1]).chunks(8 * len(first_cells) + 1):
        residuals = joint.residuals(design, leaf, part)[1][1:] * design.weights[part]
        scores = design.columns[:, part][joint.slots[leaf][slots]][:, None] * residuals
        cells = first_cells + ids[part.start - start : part.stop - start]
        sums = np.bincount(cells.ravel(), scores.ravel(), len(first_cells) * n_clusters)
        totals[slots] += sums.reshape(len(slots), n_free, n_clusters)
    return totals.reshape(joint.theta[0].size, n_clusters).T


def _score_products(
    joint: JointLogit, give_way: FloatArray, estimated: BoolArray, rows: LeafRows
) -> tuple[Any, ...]:
    """The middle of the sandwich: sums over the clusters of products of their total scores.

    The shared scores are taken net of all own ones. Returns the (leaves, own, own + shared) products of each
    leaf's own scores, the (shared, shared) products, and (leaves + 1, 2) sums of the clusters' weights and of
    their squares, in each leaf and last in all.
    """
    clusters = rows.clusters or clusters_of(rows.data, rows.rows)
    (n_leaves, own_size, shared_size), roots = give_way.shape, np.sqrt(clusters.copies)
    shared = np.zeros((len(roots), shared_size))  # each cluster's net shared scores
    overall, sizes = np.zeros(len(roots)), np.zeros((n_leaves + 1, 2))
    by_leaf = []
    for leaf, (start, stop) in enumerate(rows.spans.tolist()):
        met: IntArray | slice = slice(None)  # the clusters that the leaf's rows fall in
        ids = clusters.ids[start:stop]
        if len(roots) > _FEW_CLUSTERS:
            met, ids = np.unique(ids, return_inverse=True)
        root = roots[met]
        totals = _cluster_scores(joint, rows, leaf, ids, len(root)) / root[:, None]
        own = totals[:, :own_size] * estimated[leaf]
        by_leaf.append((met, own))
        shared[met] += totals[:, own_size:] - own @ give_way[leaf]
        weights = np.bincount(ids, rows.design.weights[start:stop], len(root)) / root
        sizes[leaf] = weights @ root, weights @ weights
        overall[met] += weights
    sizes[-1] = overall @ roots, overall @ overall
    own_products = [own.T @ np.concatenate([own, shared[met]], axis=1) for met, own in by_leaf]
    return np.array(own_products), shared.T @ shared, sizes


def _leaf_covariances(
    give_way: FloatArray, own: FloatArray, between: FloatArray, shared: FloatArray
) -> FloatArray:
    """(leaves, coefficients, coefficients): the covariance of each leaf's own and shared estimates.

    An own estimate is its value at fixed shared coefficients, less `give_way` times the shared estimates. `own`,
    `shared` and `between` are the covariances of those two parts, and between them.
    """
    if not shared.size:
        return own
    across = between - give_way @ shared
    corner = own - across @ give_way.transpose(0, 2, 1) - give_way @ between.transpose(0, 2, 1)
    rest = np.broadcast_to(shared, (len(give_way), *shared.shape))
    return np.concatenate([np.dstack([corner, across]), np.dstack([across.transpose(0, 2, 1), rest])], axis=1)


class _ModeWithCovariances(NamedTuple):
    joint: JointLogit
    curvature: JointCurvature
    model: FloatArray  # (leaves, coefficients, coefficients)
    robust: FloatArray
    df: FloatArray  # (leaves, slots)


def _fit(total: SumOverRows, start: JointLogit, tolerance: float) -> _ModeWithCovariances:
    posterior = JointPosterior(total, start)
    joint, curvature, converged = posterior.find_mode(tolerance)
    if not converged:
        warn(
            "The coefficients of the chosen contexts had not converged. Use fewer covariates.",
            ConvergenceWarning,
        )
    give_way, own, shared = curvature.give_way, curvature.own_covariance, inverse(curvature.information)
    model = _leaf_covariances(give_way, own * posterior.both_estimated, np.zeros_like(give_way), shared)
    own_products, shared_products, sizes = total(
        partial(_score_products, joint, give_way, posterior.estimated)
    )
    # The sandwich: each block of the products, between the inverse informations of its two sides.
    half, size = own @ own_products, posterior.own_size
    robust = _leaf_covariances(
        give_way, half[:, :, :size] @ own, half[:, :, size:] @ shared, shared @ shared_products @ shared
    )
    df = np.maximum(effective_df(*sizes.T), 1.0)
    is_shared = np.arange(joint.slots.shape[1]) >= joint.n_own
    return _ModeWithCovariances(joint, curvature, model, robust, np.where(is_shared, df[-1], df[:-1, None]))


def _errors_of_differences(covariance: FloatArray) -> FloatArray:
    """(..., states, states) standard errors, from the covariance of the log-odds against the first state."""
    full = np.zeros((*covariance.shape[:-2], covariance.shape[-1] + 1, covariance.shape[-1] + 1))
    full[..., 1:, 1:] = covariance
    variances = np.einsum("...kk->...k", full)
    return np.sqrt(np.abs(variances[..., :, None] + variances[..., None, :] - 2 * full))


def _slots_to_shrink(fit: _ModeWithCovariances, seen_pairs: BoolArray) -> BoolArray:
    """(leaves, slots): the slopes that ran off. Where a leaf's own one did, all its own slopes are marked."""
    joint = fit.joint
    by_slot = np.einsum("lakan->lakn", fit.model.reshape(*joint.theta.shape, *joint.theta.shape[1:]))
    marks = ((_errors_of_differences(by_slot) > RUNAWAY_ERROR) & seen_pairs).any(axis=(2, 3)) & (
        joint.slots > 0
    )
    marks[:, 1 : joint.n_own] = marks[:, : joint.n_own].any(axis=1, keepdims=True)
    marks[:, joint.n_own :] = marks[:, joint.n_own :].any(axis=0)
    return marks


def _uncentred_errors(covariances: FloatArray, shape: tuple[int, ...], uncentre: FloatArray) -> FloatArray:
    """(leaves, slots, states, states) standard errors, where each intercept is `uncentre` times its leaf's slots."""
    full = covariances.reshape(*shape, *shape[1:])
    by_slot = np.einsum("lakan->lakn", full).copy()
    by_slot[:, 0] = np.einsum("la,lakn->lkn", uncentre, np.einsum("lb,lakbn->lakn", uncentre, full))
    return _errors_of_differences(by_slot)


def _uncentred(fit: _ModeWithCovariances, uncentre: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The (leaves, slots, states) log-odds, and the model and robust standard errors of their differences, stacked."""
    theta = fit.joint.theta.copy()
    theta[:, 0] = np.einsum("la,lak->lk", uncentre, theta)
    model, robust = (_uncentred_errors(one, theta.shape, uncentre) for one in (fit.model, fit.robust))
    # Few clusters or few events can make the sandwich too small by chance, so the model's error is its floor.
    robust = np.maximum(robust * np.sqrt(small_sample_factor(fit.df))[:, :, None, None], model)
    return _with_first_state(theta), np.array([model, robust])


def _finite_limits(limits: FloatArray, modes: FloatArray, separated: BoolArray) -> FloatArray:
    """Combine two (leaves, slots, states) estimates, keeping the differences of `limits` that are not `separated`.

    States whose differences are finite form a class. Each class is placed where `modes` has its first state.
    """
    first_of_class = separated.argmin(axis=3)
    return limits + np.take_along_axis(modes - limits, first_of_class, axis=2)


def estimate(
    total: SumOverRows,
    start: JointLogit,
    used: IntArray,
    columns: CovariateColumns,
    data: Coded,
    prior_scale: float,
) -> JointEstimates:
    """Fit from `start`, whose slots are places among the `used` ones of the `columns`."""
    counts, moments = total(partial(_counts_and_moments, start.slots[:, start.n_own :].max(axis=0)))
    seen = counts > 0
    seen[:, 0] |= ~seen.any(axis=1)
    seen_pairs = seen[:, None, :, None] & seen[:, None, None, :]
    start = _identifiable(start, counts, moments, seen)
    tolerance = _TOLERANCE[0] + _TOLERANCE[1] * counts.sum()
    slots, (offsets, units) = start.slots, columns.to_users_units(used, data.codings)
    # The intercept at 0 in the user's units is this (leaves, slots) combination of a leaf's coefficients.
    uncentre = np.where(slots >= 0, offsets[slots], 0.0)
    uncentre[:, 0] = 1.0

    fit = _fit(total, start, tolerance)
    loglik, (estimates, errors) = min(fit.curvature.loglik, 0.0), _uncentred(fit, uncentre)
    shrunk, separated = _slots_to_shrink(fit, seen_pairs), np.zeros(errors.shape[1:], dtype=bool)
    if shrunk.any():
        # A difference is separated if the directions that ran off alone give it a standard error over 1.
        separated = _uncentred_errors(runaway_part(fit.model), start.theta.shape, uncentre) > 1
        fit = _fit(total, start._replace(precision=np.where(shrunk, prior_scale**-2, _FLAT)), tolerance)
        modes, mode_errors = _uncentred(fit, uncentre)
        estimates = _finite_limits(estimates, modes, separated)
        errors = np.where(separated, mode_errors, errors)
    # State 0 may never occur in a leaf, so measure from the first that does.
    estimates -= estimates[np.arange(len(slots)), :, seen.argmax(axis=1)][:, :, None]
    with np.errstate(over="ignore"):  # a covariate measured in units of 1e-310
        estimates, errors = estimates / units[slots][:, :, None], errors / units[slots][:, :, None, None]

    contexts = []
    for leaf, order in enumerate(np.argsort(slots, axis=1)):
        filled, states = order[slots[leaf, order] >= 0], seen[leaf].nonzero()[0]
        pairs = leaf, filled[:, None, None], states[:, None], states
        contexts.append(
            ContextFit(
                columns=used[slots[leaf, filled]],
                shared=filled >= start.n_own,
                shrunk=shrunk[leaf, filled],
                states=states,
                estimates=estimates[leaf, filled[:, None], states],
                model_errors=errors[0][pairs],
                robust_errors=errors[1][pairs],
                df=fit.df[leaf, filled],
                separated=separated[pairs] if shrunk.any() else None,
            )
        )
    n_terms = (slots[:, : start.n_own] >= 0).sum() + (slots[:, start.n_own :] >= 0).any(axis=0).sum()
    return JointEstimates(fit.joint, contexts, counts, loglik, int(n_terms) * start.theta.shape[2])
