"""Maximum likelihood in the chosen contexts, with errors that allow for dependence.

A state that never follows a context has probability 0 there and no coefficients, so it distorts no others.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.base.fields import Fields
from lagwise.models.covariate_tree.joint.columns import Columns
from lagwise.models.covariate_tree.joint.regression import (
    Curvature,
    Joint,
    LeafRows,
    Objective,
    Total,
    inverse,
)
from lagwise.numerics.dependence import Clusters, clusters_of

_IMPOSSIBLE = 40.0  # log-odds beyond the reach of rounding
_FLAT = 1e-9  # a prior precision that only keeps the information invertible
_FEW_CLUSTERS = 64
_RUNAWAY = 50.0  # a standard error, per deviation of a covariate, that only separation gives


@dataclass(frozen=True, eq=False)
class ContextFit:
    """One context's coefficients in the user's units."""

    columns: IntArray
    shared: BoolArray
    held: BoolArray  # per column: no maximum exists, so a prior keeps the estimate finite
    states: IntArray  # those that follow the context
    estimates: FloatArray  # (columns, states): differences between states are log-odds
    model_errors: FloatArray  # (columns, states, states), of those differences
    robust_errors: FloatArray
    freedom: FloatArray  # per column, of the t distribution that goes with the robust errors

    def record(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def read(cls, fields: Fields, n_states: int, n_columns: int) -> "ContextFit":
        columns = fields.array("columns", np.int64, (None,), 0, n_columns - 1)
        states = fields.array("states", np.int64, (None,), 0, n_states - 1)
        fields.require(len(columns) and len(states), "needs an intercept and a state")
        shape = (len(columns), len(states), len(states))
        return cls(
            columns,
            fields.array("shared", np.bool_, shape[:1], 0, 1),
            fields.array("held", np.bool_, shape[:1], 0, 1),
            states,
            fields.array("estimates", np.float64, shape[:2], -np.inf, np.inf, nan=True),
            fields.array("model_errors", np.float64, shape, 0, np.inf, nan=True),
            fields.array("robust_errors", np.float64, shape, 0, np.inf, nan=True),
            fields.array("freedom", np.float64, shape[:1], 1, np.inf),
        )


class Estimated(NamedTuple):
    joint: Joint
    contexts: list[ContextFit]
    counts: FloatArray  # (leaves, states)
    loglik: float
    n_params: int


def clusters_in_order(data: Coded, rows: IntArray) -> Clusters:
    """`clusters_of` for rows in any order."""
    present = np.zeros(data.n_rows, dtype=bool)
    present[rows] = True
    clusters = clusters_of(data, np.flatnonzero(present))
    return clusters._replace(ids=clusters.ids[present.cumsum()[rows] - 1])


def _survey(shared: IntArray, rows: LeafRows) -> tuple[Any, ...]:
    """Each leaf's weight by state, and its sums and sums of squares of the shared columns."""
    design, n_states = rows.design, rows.data.n_states[0]
    counts, moments = np.zeros((len(rows.spans), n_states)), np.zeros((2, len(rows.spans), len(shared)))
    for leaf, part in rows.chunks(len(shared) + 1):
        counts[leaf] += np.bincount(design.y[part], design.weights[part], n_states)
        values = design.columns[:, part][shared]
        moments[:, leaf] += values @ design.weights[part], values**2 @ design.weights[part]
    return counts, moments


def _with_first_state(log_odds: FloatArray) -> FloatArray:
    return np.concatenate([np.zeros((*log_odds.shape[:-1], 1)), log_odds], axis=-1)


def _unpenalised(start: Joint, counts: FloatArray, moments: FloatArray) -> Joint:
    """`start` without its priors, its impossible states, and the shared terms that a leaf has no use for."""
    slots, theta, n_own = start.slots.copy(), start.theta.copy(), start.n_own
    weight = counts.sum(axis=1, keepdims=True) + 1e-300
    constant = moments[1] - moments[0] ** 2 / weight <= 1e-10 * moments[1] + 1e-20 * weight
    theta[:, 0] += np.einsum("ls,lsk->lk", constant * moments[0] / weight, theta[:, n_own:])
    repeated = (slots[:, :n_own, None] == slots[:, None, n_own:]) & (slots[:, :n_own, None] > 0)
    theta[:, :n_own] += repeated @ theta[:, n_own:]
    present = counts > 0
    present[:, 0] |= ~present.any(axis=1)
    slots[:, n_own:][constant | repeated.any(axis=1)] = -1
    slots[present.sum(axis=1) < 2, 1:] = -1
    leaves, first = np.arange(len(slots)), present.argmax(axis=1)
    own = _with_first_state(theta[:, :n_own])
    own = (own - own[leaves, :, first][:, :, None]) * present[:, None]
    own[:, 0] += _IMPOSSIBLE * present
    theta[:, :n_own] = own[:, :, 1:] - own[:, :, :1]
    present[leaves, first] = False
    return Joint(slots, n_own, theta, np.full(slots.shape, _FLAT), present[:, 1:])


def _cluster_totals(joint: Joint, rows: LeafRows, ids: IntArray, leaf: int, count: int) -> FloatArray:
    """(clusters, slots and states): the sums of one leaf's scores, where `ids` number its rows' clusters."""
    design, slots, start = rows.design, np.flatnonzero(joint.slots[leaf] >= 0), rows.spans[leaf, 0]
    totals, n_free = np.zeros((*joint.theta.shape[1:], count)), joint.theta.shape[2]
    lines = count * np.arange(len(slots) * n_free)[:, None]
    for _, part in rows._replace(spans=rows.spans[leaf : leaf + 1]).chunks(8 * len(lines) + 1):
        residuals = joint.residuals(design, leaf, part)[1][1:] * design.weights[part]
        scores = design.columns[:, part][joint.slots[leaf][slots]][:, None] * residuals
        cells = lines + ids[part.start - start : part.stop - start]
        sums = np.bincount(cells.ravel(), scores.ravel(), len(lines) * count)
        totals[slots] += sums.reshape(len(slots), n_free, count)
    return totals.reshape(joint.theta[0].size, count).T


def _meat(joint: Joint, pull: FloatArray, moves: BoolArray, rows: LeafRows) -> tuple[Any, ...]:
    """Per leaf, the products of cluster totals: of its own scores, then of the shared ones net of all own."""
    clusters, size = rows.clusters or clusters_in_order(rows.data, rows.rows), pull.shape[1]
    count, roots, places, sums = len(clusters.copies), np.sqrt(clusters.copies), [], []
    shared, overall, sizes = np.zeros((count, pull.shape[2])), np.zeros(count), np.zeros((len(pull) + 1, 2))
    for leaf, (start, stop) in enumerate(rows.spans.tolist()):
        found: IntArray | slice = slice(None)
        ids = clusters.ids[start:stop]
        if count > _FEW_CLUSTERS:  # then a leaf may meet only a small share of them
            found, ids = np.unique(ids, return_inverse=True)
        root = roots[found]
        totals = _cluster_totals(joint, rows, ids, leaf, len(root)) / root[:, None]
        places.append(found)
        sums.append(totals[:, :size] * moves[leaf])
        shared[found] += totals[:, size:] - sums[-1] @ pull[leaf]
        weights = np.bincount(ids, rows.design.weights[start:stop], len(root)) / root
        sizes[leaf] = weights @ root, weights @ weights
        overall[found] += weights
    sizes[-1] = overall @ roots, overall @ overall
    lines = [
        own.T @ np.concatenate([own, shared[found]], axis=1) for found, own in zip(places, sums, strict=True)
    ]
    return np.array(lines), shared.T @ shared, sizes


def _covariances(curvature: Curvature, own: FloatArray, border: FloatArray, shared: FloatArray) -> FloatArray:
    """(leaves, slots and states, the same), given the covariance of each leaf's own step, of the shared step,
    and between the two.
    """
    pull = curvature.pull
    if not shared.size:
        return own
    across = border - pull @ shared
    corner = own - across @ pull.transpose(0, 2, 1) - pull @ border.transpose(0, 2, 1)
    rest = np.broadcast_to(shared, (len(pull), *shared.shape))
    return np.concatenate([np.dstack([corner, across]), np.dstack([across.transpose(0, 2, 1), rest])], axis=1)


def _of_differences(covariance: FloatArray) -> FloatArray:
    """(..., states, states) standard errors, from the covariance of log-odds against the first state."""
    full = np.zeros((*covariance.shape[:-2], covariance.shape[-1] + 1, covariance.shape[-1] + 1))
    full[..., 1:, 1:] = covariance
    own = np.einsum("...kk->...k", full)
    return np.sqrt(np.abs(own[..., :, None] + own[..., None, :] - 2 * full))


def _model_covariances(objective: Objective, curvature: Curvature) -> FloatArray:
    shared = inverse(curvature.information)
    return _covariances(curvature, curvature.own * objective.both, np.zeros_like(curvature.pull), shared)


def _separated(joint: Joint, covariances: FloatArray, present: BoolArray) -> BoolArray:
    """(leaves, slots): slopes that ran off. Where a leaf's own one did, all its own slopes get the prior."""
    blocks = np.einsum("lakan->lakn", covariances.reshape(*joint.theta.shape, *joint.theta.shape[1:]))
    pairs = present[:, None, :, None] & present[:, None, None, :]
    held = ((_of_differences(blocks) > _RUNAWAY) & pairs).any(axis=(2, 3)) & (joint.slots > 0)
    held[:, 1 : joint.n_own] = held[:, : joint.n_own].any(axis=1, keepdims=True)
    held[:, joint.n_own :] = held[:, joint.n_own :].any(axis=0)
    return held


def _in_user_units(
    joint: Joint, baselines: IntArray, covariances: FloatArray, offsets: FloatArray, units: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """(leaves, slots, states) log-odds, and the standard errors of their differences, of each kind."""
    shares, units = offsets[joint.slots] * (joint.slots >= 0), units[joint.slots][:, :, None]
    shares[:, 0] = 1.0  # only the intercept mixes slots
    theta, full = (
        joint.theta.copy(),
        covariances.reshape(len(covariances), *joint.theta.shape, *joint.theta.shape[1:]),
    )
    theta[:, 0] = np.einsum("la,lak->lk", shares, theta)
    blocks = np.einsum("tlakan->tlakn", full).copy()
    blocks[:, :, 0] = np.einsum("la,tlakn->tlkn", shares, np.einsum("lb,tlakbn->tlakn", shares, full))
    theta = _with_first_state(theta)
    theta -= theta[np.arange(len(theta)), :, baselines][:, :, None]
    with np.errstate(over="ignore"):  # a covariate measured in units of 1e-310
        return theta / units, _of_differences(blocks) / units[..., None]


def estimate(
    total: Total, start: Joint, used: IntArray, columns: Columns, data: Coded, prior_scale: float
) -> Estimated:
    """Fit from `start`, whose slots are places among the `used` columns."""
    counts, moments = total(partial(_survey, start.slots[:, start.n_own :].max(axis=0)))
    start, tolerance, present = _unpenalised(start, counts, moments), 1e-7 + 1e-9 * counts.sum(), counts > 0
    objective = Objective(total, start)
    joint, curvature = objective.climb(tolerance)
    loglik, model = min(curvature.loglik, 0.0), _model_covariances(objective, curvature)
    if (held := _separated(joint, model, present)).any():
        objective = Objective(total, start._replace(precision=np.where(held, prior_scale**-2, _FLAT)))
        joint, curvature = objective.climb(tolerance)
        model = _model_covariances(objective, curvature)
    lines, meat, sizes = total(partial(_meat, joint, curvature.pull, objective.moves))
    size, spread = objective.size, inverse(curvature.information)
    lines = curvature.own @ lines
    robust = _covariances(
        curvature, lines[:, :, :size] @ curvature.own, lines[:, :, size:] @ spread, spread @ meat @ spread
    )
    freedom = np.maximum(sizes[:, 0] ** 2 / (sizes[:, 1] + 1e-300) - 1, 1.0)
    is_shared = np.arange(joint.slots.shape[1]) >= joint.n_own
    df = np.where(is_shared, freedom[-1], freedom[:-1, None])
    present[:, 0] |= ~present.any(axis=1)
    scales = columns.to_user_units(used, data.codings)
    estimates, errors = _in_user_units(joint, present.argmax(axis=1), np.array([model, robust]), *scales)
    # Few clusters or few events can make the sandwich too small by chance, so the model's is its floor.
    errors[1] = np.maximum(errors[1] * np.sqrt(1 + 1 / df)[:, :, None, None], errors[0])
    contexts = []
    for leaf, (line, order) in enumerate(zip(joint.slots, np.argsort(joint.slots, axis=1), strict=True)):
        slots, states = order[line[order] >= 0], present[leaf].nonzero()[0]
        values, both = estimates[leaf].take(slots, 0), errors[:, leaf].take(slots, 1)
        if len(states) < present.shape[1]:
            values, both = values[:, states], both[:, :, states[:, None], states]
        flags = is_shared[slots], held[leaf][slots]
        contexts.append(
            ContextFit(used[line[slots]], *flags, states, values, both[0], both[1], df[leaf][slots])
        )
    n_terms = (joint.slots[:, : joint.n_own] >= 0).sum() + (joint.slots[:, joint.n_own :] >= 0).any(
        axis=0
    ).sum()
    return Estimated(joint, contexts, counts, loglik, int(n_terms) * joint.theta.shape[2])
