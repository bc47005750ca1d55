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
from lagwise.models.covariate_tree.joint.regression import Curvature, Joint, LeafRows, Objective, Total
from lagwise.numerics.dependence import Clusters, clusters_of

_IMPOSSIBLE = 40.0  # log-odds beyond the reach of rounding
_FLAT = 1e-9  # a prior precision that only keeps the information invertible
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
    own = np.pad(theta[:, :n_own], ((0, 0), (0, 0), (1, 0)))
    own = (own - own[leaves, :, first][:, :, None]) * present[:, None]
    own[:, 0] += _IMPOSSIBLE * present
    theta[:, :n_own] = own[:, :, 1:] - own[:, :, :1]
    present[leaves, first] = False
    return Joint(slots, n_own, theta, np.full(slots.shape, _FLAT), present[:, 1:])


def _meat(joint: Joint, pull: FloatArray, moves: BoolArray, rows: LeafRows) -> tuple[Any, ...]:
    """Per leaf, the products of cluster totals: of its own scores, then of the shared ones net of all own."""
    design, clusters, size = rows.design, clusters_in_order(rows.data, rows.rows), pull.shape[1]
    shared, ids, sums = np.zeros((len(clusters.copies), pull.shape[2])), [], []
    sizes, overall = np.zeros((len(pull) + 1, 2)), np.zeros(len(clusters.copies))
    for leaf, (start, stop) in enumerate(rows.spans.tolist()):
        found, local = np.unique(clusters.ids[start:stop], return_inverse=True)
        totals = np.zeros((len(found), *joint.theta.shape[1:]))
        for _, part in rows._replace(spans=rows.spans[leaf : leaf + 1]).chunks(joint.theta.shape[2] + 1):
            residuals = joint.residuals(design, leaf, part)[1][1:] * design.weights[part]
            own = local[part.start - start : part.stop - start]
            cells = (own + len(found) * np.arange(len(residuals))[:, None]).ravel()
            for slot in np.flatnonzero(joint.slots[leaf] >= 0):
                scores = (residuals * design.columns[joint.slots[leaf, slot], part]).ravel()
                totals[:, slot] += np.bincount(cells, scores, totals[:, 0].size).reshape(totals.shape[::-2]).T
        totals = totals.reshape(len(found), joint.theta[0].size) / np.sqrt(clusters.copies[found])[:, None]
        ids.append(found)
        sums.append(totals[:, :size] * moves[leaf])
        shared[found] += totals[:, size:] - sums[-1] @ pull[leaf]
        weights = np.bincount(local, design.weights[start:stop], len(found))
        sizes[leaf] = weights.sum(), weights**2 @ (1 / clusters.copies[found])
        overall[found] += weights
    sizes[-1] = overall.sum(), overall**2 @ (1 / clusters.copies)
    lines = np.array([own.T @ np.hstack([own, shared[found]]) for found, own in zip(ids, sums, strict=True)])
    return lines, shared.T @ shared, sizes


def _covariances(curvature: Curvature, own: FloatArray, border: FloatArray, shared: FloatArray) -> FloatArray:
    """(leaves, slots and states, the same), given the covariance of each leaf's own step, of the shared step,
    and between the two.
    """
    pull = curvature.pull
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
    shared = np.linalg.inv(curvature.information).astype(np.float64)
    return _covariances(curvature, curvature.own * objective.both, np.zeros_like(curvature.pull), shared)


def _separated(joint: Joint, covariances: FloatArray, present: BoolArray) -> BoolArray:
    """(leaves, slots): slopes that ran off. Where a leaf's own one did, all its own slopes get the prior."""
    blocks = np.einsum("lakan->lakn", covariances.reshape(*joint.theta.shape, *joint.theta.shape[1:]))
    pairs = present[:, None, :, None] & present[:, None, None, :]
    held = ((_of_differences(blocks) > _RUNAWAY) & pairs).any(axis=(2, 3)) & (joint.slots > 0)
    held[:, 1 : joint.n_own] = held[:, : joint.n_own].any(axis=1, keepdims=True)
    held[:, joint.n_own :] = held[:, joint.n_own :].any(axis=0)
    return held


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
    size, inverse = objective.size, np.linalg.inv(curvature.information)
    lines = curvature.own @ lines
    robust = _covariances(
        curvature, lines[:, :, :size] @ curvature.own, lines[:, :, size:] @ inverse, inverse @ meat @ inverse
    )
    freedom = np.maximum(sizes[:, 0] ** 2 / (sizes[:, 1] + 1e-300) - 1, 1.0)
    shape, contexts = (2, *joint.theta.shape[1:], *joint.theta.shape[1:]), []
    for leaf, both in enumerate(np.stack([model, robust], axis=1)):
        slots, states = np.flatnonzero(joint.slots[leaf] >= 0), np.flatnonzero(present[leaf])
        slots = slots[np.argsort(joint.slots[leaf, slots])]
        chosen, states = used[joint.slots[leaf, slots]], states if len(states) else np.arange(1)
        uncentre, units = columns.to_user_units(chosen, data.codings)
        change = uncentre @ np.eye(shape[1])[slots]
        blocks = np.einsum(
            "ca,takbn,cb->tckn", change, both.reshape(shape), change, optimize=both.size > 5000
        )
        errors = _of_differences(blocks)[:, :, states[:, None], states]
        df = np.where(slots >= joint.n_own, freedom[-1], freedom[leaf])
        estimates = np.hstack([np.zeros((len(slots), 1)), change @ joint.theta[leaf]])[:, states]
        # Few clusters or few events can make the sandwich too small by chance, so the model's is its floor.
        errors[1] = np.maximum(errors[1] * np.sqrt(1 + 1 / df)[:, None, None], errors[0])
        with np.errstate(over="ignore"):  # a covariate measured in units of 1e-310
            estimates, errors = (estimates - estimates[:, :1]) / units[:, None], errors / units[:, None, None]
        contexts.append(
            ContextFit(
                chosen, slots >= joint.n_own, held[leaf, slots], states, estimates, errors[0], errors[1], df
            )
        )
    n_terms = (joint.slots[:, : joint.n_own] >= 0).sum() + (joint.slots[:, joint.n_own :] >= 0).any(
        axis=0
    ).sum()
    return Estimated(joint, contexts, counts, loglik, int(n_terms) * joint.theta.shape[2])
