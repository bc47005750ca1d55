"""Newton's method for one logit per context, with some coefficients shared by all contexts.

The information has a block per context, bordered by the shared terms. Each step eliminates the blocks, so
its cost is linear in the contexts. It needs only sums over rows, which may lie in partitions.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.numerics.dependence import Clusters
from lagwise.numerics.logit import softmax
from lagwise.numerics.logit_ranges.likelihood import RangeDesign, evaluate_ranges
from lagwise.numerics.logit_ranges.rows import SMALLER_TABLE

_MOST_STEPS = 60
_LONGEST_STEP = 5.0
_FIRST_RADIUS = 2.0
_CHUNK_CELLS = 1 << 19


class LeafRows(NamedTuple):
    """Rows sorted by their leaf."""

    design: RangeDesign
    spans: IntArray  # (leaves, 2)
    data: Coded
    rows: IntArray
    clusters: Clusters | None = None  # of the rows, where they are known already

    def chunks(self, width: int) -> Iterator[tuple[int, slice]]:
        """Each leaf's rows, in pieces small enough to copy `width` numbers for each."""
        size = max(256, _CHUNK_CELLS // width)
        for leaf, (start, stop) in enumerate(self.spans.tolist()):
            for first in range(start, stop, size):
                yield leaf, slice(first, min(first + size, stop))


Total = Callable[[Callable[[LeafRows], tuple[Any, ...]]], tuple[Any, ...]]
"""Sums the results of a function over all rows."""


def total_of(rows: LeafRows) -> Total:
    return lambda summand: summand(rows)


class Joint(NamedTuple):
    """The first `n_own` slots hold each leaf's own columns, and the others the shared ones."""

    slots: IntArray  # (leaves, slots): a column, or -1
    n_own: int
    theta: FloatArray  # (leaves, slots, states - 1), equal along the leaves in a shared slot
    precision: FloatArray  # (leaves, slots) of the prior; a shared slot has that of leaf 0
    free: BoolArray  # (leaves, states - 1): the states whose own coefficients move

    def log_odds(self, design: RangeDesign, leaf: int, rows: slice | IntArray) -> FloatArray:
        used = self.slots[leaf] >= 0
        return self.theta[leaf][used].T @ design.columns[:, rows][self.slots[leaf][used]]

    def residuals(self, design: RangeDesign, leaf: int, rows: slice) -> tuple[FloatArray, FloatArray]:
        """(states, rows): the probabilities, and what happened less those."""
        laws = softmax(self.log_odds(design, leaf, rows))
        return laws, (design.y[rows] == np.arange(len(laws))[:, None]) - laws


class Curvature(NamedTuple):
    """The log posterior about a point, with each leaf's own coefficients eliminated."""

    loglik: float
    value: float
    own: FloatArray  # (leaves, own, own): the inverse of each block
    pull: FloatArray  # (leaves, own, shared): how far own coefficients give way to shared ones
    own_step: FloatArray  # (leaves, own): Newton's step while the shared coefficients stay
    own_decrement: float
    gradient: FloatArray  # of the shared coefficients
    information: FloatArray

    @property
    def log_volume(self) -> float:
        return (log_determinant(self.own) - log_determinant(self.information)) / 2

    def newton_step(self, radius: FloatArray) -> tuple[FloatArray, float]:
        """(leaves, coefficients), and twice the gain that a whole step promises.

        Each leaf's step is cut to its own `radius`, so that one whose slopes run off holds back no other.
        """
        own = (
            self.own_step
            * (radius / np.maximum(np.abs(self.own_step).max(axis=1, initial=0), radius))[:, None]
        )
        if not self.gradient.size:
            return own, self.own_decrement
        shared = np.linalg.solve(self.information, self.gradient)
        step = np.concatenate([-self.pull @ shared, shared[None].repeat(len(own), axis=0)], axis=1)
        step *= _LONGEST_STEP / np.abs(step).max(initial=_LONGEST_STEP)
        step[:, : own.shape[1]] += own
        return step, self.own_decrement + float(shared @ self.gradient)


def coupling(free: BoolArray) -> FloatArray:
    """The precision of log-odds against one state, under unit priors that treat all states alike."""
    both = free[..., :, None] & free[..., None, :]
    return 2 * both * (np.eye(free.shape[-1]) - 1 / (1 + free.sum(axis=-1))[..., None, None])


@cache
def full_coupling(n_free: int) -> FloatArray:
    """`coupling` where every state is free."""
    block = coupling(np.ones(n_free, dtype=bool))
    block.flags.writeable = False
    return block


def inverse(matrices: FloatArray) -> FloatArray:
    """Over any leading axes. Most are of one number or none, where LAPACK's call would be all the cost."""
    return 1 / matrices if matrices.shape[-1] < 2 else np.asarray(np.linalg.inv(matrices), dtype=np.float64)


def log_determinant(matrices: FloatArray) -> float:
    """Summed over any leading axes."""
    logs = np.log(np.abs(matrices)) if matrices.shape[-1] < 2 else np.linalg.slogdet(matrices)[1]
    return float(logs.sum())


def block_diagonal(precision: FloatArray, block: FloatArray) -> FloatArray:
    """diag(precision) ⊗ block, over any leading axes."""
    size = precision.shape[-1] * block.shape[-1]
    scaled = precision[..., None] * np.eye(precision.shape[-1])
    return (scaled[..., :, None, :, None] * block[..., None, :, None, :]).reshape(
        *precision.shape[:-1], size, size
    )


def _derivatives(slots: IntArray, theta: FloatArray, rows: LeafRows) -> tuple[Any, ...]:
    return evaluate_ranges(rows.design, rows.spans, slots, theta)


class Objective:
    """The log posterior of a `Joint`. Own intercepts have their prior about where they start."""

    def __init__(self, total: Total, joint: Joint) -> None:
        n_leaves, _, n_free = joint.theta.shape
        check_memory(48.0 * n_leaves * joint.theta[0].size ** 2, "The fit of the contexts", SMALLER_TABLE)
        self.total, self.joint, self.size = total, joint, joint.n_own * n_free
        moves = ((joint.slots[:, : joint.n_own, None] >= 0) & joint.free[:, None, :]).reshape(n_leaves, -1)
        self.moves, self.both = moves, moves[:, :, None] & moves[:, None, :]
        shared = full_coupling(n_free)
        own = shared if joint.free.all() else coupling(joint.free)
        self.own_prior = block_diagonal(joint.precision[:, : joint.n_own], own) * self.both
        self.added = self.own_prior + ~moves[:, :, None] * np.eye(self.size)  # and 1 for each that stays
        self.shared_prior = block_diagonal(joint.precision[0, joint.n_own :], shared)
        self.centre = np.zeros((n_leaves, self.size))
        self.centre[:, :n_free] = joint.theta[:, 0]

    def at(self, theta: FloatArray) -> Curvature:
        loglik, gradient, information = self.total(partial(_derivatives, self.joint.slots, theta))
        size, flat = self.size, theta.reshape(len(theta), -1)
        away, shared = flat[:, :size] - self.centre, flat[0, size:]
        own_pull, shared_pull = (self.own_prior @ away[:, :, None])[:, :, 0], self.shared_prior @ shared
        own = inverse(information[:, :size, :size] * self.both + self.added)
        own_gradient = (gradient[:, :size] - own_pull) * self.moves
        border = information[:, :size, size:] * self.moves[:, :, None]
        pull, step = own @ border, (own @ own_gradient[:, :, None])[:, :, 0]
        border = border.reshape(own_gradient.size, len(shared)).T
        return Curvature(
            loglik,
            loglik - float(np.vdot(away, own_pull) + shared @ shared_pull) / 2,
            own,
            pull,
            step,
            float(np.vdot(step, own_gradient)),
            gradient[:, size:].sum(axis=0) - shared_pull - border @ step.ravel(),
            information[:, size:, size:].sum(axis=0)
            + self.shared_prior
            - border @ pull.reshape(border.T.shape),
        )

    def climb(self, tolerance: float) -> tuple[Joint, Curvature]:
        """The mode, and the curvature one short step before it."""
        theta = self.joint.theta.copy()
        best = here = self.at(theta)
        step, radius = np.zeros_like(theta), np.full(len(theta), _FIRST_RADIUS)
        for _ in range(_MOST_STEPS):
            if here.value >= best.value - 1e-12 * (1 - best.value):
                if here is not best:  # a leaf that keeps its direction may go further
                    onward = np.einsum("la,la->l", here.own_step, best.own_step) > 0
                    taken = np.abs(step[:, : self.joint.n_own]).max(axis=(1, 2))
                    radius = np.maximum(taken * np.where(onward, 2.0, 0.5), _FIRST_RADIUS / 2)
                best, (flat, decrement) = here, here.newton_step(radius)
                step = flat.reshape(theta.shape)
                theta += step
                if decrement < tolerance:
                    best = here._replace(value=here.value + decrement / 2, loglik=here.loglik + decrement / 2)
                    break
            else:  # overshot: go most of the way back
                theta -= 0.75 * step
                step *= 0.25
            here = self.at(theta)
        return self.joint._replace(theta=theta), best
