"""One logit per context, with some coefficients shared by all contexts, and its posterior mode.

The information matrix has a block for each context's own coefficients, bordered by the shared ones. Each Newton
step eliminates the blocks (a Schur complement), so its cost is linear in the number of contexts. It needs only
sums over rows, which may lie in partitions. The steps are taken by `numerics.newton`.

The search for shared terms and the final estimates both use it. A `RangeDesign` has the (columns, rows)
regressors, the states `y` and the `weights`. `n_free` is the number of states besides the reference, state 0.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.numerics.dependence import Clusters
from lagwise.numerics.logit import softmax, symmetric_precision
from lagwise.numerics.logit_ranges.likelihood import RangeDesign, evaluate_ranges
from lagwise.numerics.logit_ranges.rows import SMALLER_TABLE
from lagwise.numerics.newton import maximise

# Limits on a step, in log-odds. Further away, a quadratic says nothing of a logit.
_MAX_SHARED_CHANGE = 5.0
_FIRST_RADIUS = 2.0  # for a leaf's own coefficients; it then adapts, down to half of this
_CHUNK_CELLS = 1 << 19  # numbers copied at a time: 4 MB


class LeafRows(NamedTuple):
    """Rows sorted by their leaf."""

    design: RangeDesign
    spans: IntArray  # (leaves, 2): each leaf's range of the design
    data: Coded
    rows: IntArray  # the row of `data` behind each row of the design
    clusters: Clusters | None = None  # of the rows, where they are known already

    def chunks(self, width: int) -> Iterator[tuple[int, slice]]:
        """Yield each leaf with its rows, in pieces small enough to copy `width` numbers for each row."""
        size = max(256, _CHUNK_CELLS // width)
        for leaf, (start, stop) in enumerate(self.spans.tolist()):
            for first in range(start, stop, size):
                yield leaf, slice(first, min(first + size, stop))

    def apply(self, summand: Callable[["LeafRows"], tuple[Any, ...]]) -> tuple[Any, ...]:
        """The `SumOverRows` of data that are all here."""
        return summand(self)


SumOverRows = Callable[[Callable[[LeafRows], tuple[Any, ...]]], tuple[Any, ...]]
"""Applies a function to every part of the data, and adds up the tuples of arrays that it returns."""


class JointLogit(NamedTuple):
    """Each leaf has the same number of slots. The first `n_own` hold its own columns, and the others shared ones."""

    slots: IntArray  # (leaves, slots): a column of the design, or -1; slot 0 is the intercept
    n_own: int
    theta: FloatArray  # (leaves, slots, states - 1) log-odds, equal along the leaves in a shared slot
    precision: FloatArray  # (leaves, slots) of the normal prior; a shared slot has that of leaf 0
    free: BoolArray  # (leaves, states - 1): the states whose own coefficients are estimated

    @classmethod
    def of(
        cls, slots: IntArray, n_own: int, theta: FloatArray, precision: FloatArray | None = None
    ) -> "JointLogit":
        """A model in which every state is free, by default without a prior."""
        precision = np.zeros(slots.shape) if precision is None else precision
        return cls(slots, n_own, theta, precision, np.ones((len(slots), theta.shape[2]), dtype=bool))

    @property
    def shared_columns(self) -> IntArray:
        return self.slots[0, self.n_own :]

    @property
    def shared_coefficients(self) -> FloatArray:
        return self.theta[0, self.n_own :]

    def residuals(self, design: RangeDesign, leaf: int, rows: slice) -> tuple[FloatArray, FloatArray]:
        """Return the (states, rows) probabilities of some of a leaf's rows, and what happened less those."""
        used = self.slots[leaf] >= 0
        probabilities = softmax(self.theta[leaf][used].T @ design.columns[:, rows][self.slots[leaf][used]])
        return probabilities, (design.y[rows] == np.arange(len(probabilities))[:, None]) - probabilities


def inverse(matrices: FloatArray) -> FloatArray:
    """Invert over any leading axes. Most matrices have one number or none, where LAPACK's call is all the cost."""
    return 1 / matrices if matrices.shape[-1] < 2 else np.asarray(np.linalg.inv(matrices), dtype=np.float64)


def log_determinant(matrices: FloatArray) -> float:
    """Return the sum over any leading axes."""
    logs = np.log(np.abs(matrices)) if matrices.shape[-1] < 2 else np.linalg.slogdet(matrices)[1]
    return float(logs.sum())


class JointCurvature(NamedTuple):
    """The log posterior about a point, with each leaf's own coefficients eliminated.

    With A a leaf's own block of the information, B its border with the shared block C, and g and h the own and
    shared gradients, the fields after `value` are given by these formulas, summed over the leaves in the last two.
    """

    loglik: float
    value: float  # the log posterior, without the prior's constant
    own_covariance: FloatArray  # (leaves, own, own): A^-1
    give_way: FloatArray  # (leaves, own, shared): A^-1 B, how far own coefficients fall as shared ones rise
    own_step: FloatArray  # (leaves, own): A^-1 g, the Newton step while the shared coefficients stay
    own_decrement: FloatArray  # (leaves,): g' A^-1 g
    gradient: FloatArray  # h - B' A^-1 g
    information: FloatArray  # C - B' A^-1 B

    @property
    def log_volume(self) -> float:
        """Half the log-determinant of the whole posterior covariance, for Laplace's approximation."""
        return (log_determinant(self.own_covariance) - log_determinant(self.information)) / 2

    def step_within(self, radii: FloatArray) -> tuple[FloatArray, float]:
        """Return a (leaves, coefficients) Newton step, and the gradient times that step.

        Each leaf's step is cut to its own radius, so that one whose slopes run off holds back no other.
        """
        shares = radii / np.maximum(np.abs(self.own_step).max(axis=1, initial=0), radii)
        own, slope = self.own_step * shares[:, None], float(shares @ self.own_decrement)
        if not self.gradient.size:
            return own, slope
        shared = np.linalg.solve(self.information, self.gradient)
        step = np.concatenate([-self.give_way @ shared, shared[None].repeat(len(own), axis=0)], axis=1)
        share = _MAX_SHARED_CHANGE / np.abs(step).max(initial=_MAX_SHARED_CHANGE)
        step *= share
        step[:, : own.shape[1]] += own
        return step, slope + share * float(shared @ self.gradient)


class _TrustRegions:
    """Remembers the last point of a search. A leaf that keeps its direction may step twice as far as it did."""

    def __init__(self, n_own: int) -> None:
        self.n_own = n_own
        self.last: tuple[FloatArray, FloatArray] | None = None

    def step_from(self, theta: FloatArray, here: JointCurvature) -> tuple[FloatArray, float]:
        if self.last is None:
            radii = np.full(len(theta), _FIRST_RADIUS)
        else:
            last_theta, last_step = self.last
            onward = np.einsum("la,la->l", here.own_step, last_step) > 0
            taken = np.abs(theta - last_theta)[:, : self.n_own].max(axis=(1, 2))
            radii = np.maximum(taken * np.where(onward, 2.0, 0.5), _FIRST_RADIUS / 2)
        self.last = theta, here.own_step
        step, slope = here.step_within(radii)
        return step.reshape(theta.shape), slope


class _JointExpansion(NamedTuple):
    """The log posterior at a point, for `numerics.newton`."""

    value: float
    theta: FloatArray
    curvature: JointCurvature
    regions: _TrustRegions

    def newton_step(self) -> tuple[FloatArray, float]:
        return self.regions.step_from(self.theta, self.curvature)


class JointMode(NamedTuple):
    joint: JointLogit
    curvature: JointCurvature  # one short step before the mode, but with the `loglik` and `value` of the mode
    converged: bool


@cache
def unit_precision(n_free: int) -> FloatArray:
    """The prior precision of one term's log-odds at unit scale, 2 (I - 1 1' / states), which treats all states alike.

    The array is shared between callers, so it is read-only.
    """
    block = symmetric_precision(n_free + 1)
    block.flags.writeable = False
    return block


def _unit_precisions(free: BoolArray) -> FloatArray:
    """(leaves, states - 1, states - 1): the same among each leaf's `free` states, and 0 for the others."""
    both = free[:, :, None] & free[:, None, :]
    return 2 * both * (np.eye(free.shape[1]) - 1 / (1 + free.sum(axis=1))[:, None, None])


def _block_diagonal(precision: FloatArray, block: FloatArray) -> FloatArray:
    """diag(precision) ⊗ block, over any leading axes."""
    size = precision.shape[-1] * block.shape[-1]
    scaled = precision[..., None] * np.eye(precision.shape[-1])
    return (scaled[..., :, None, :, None] * block[..., None, :, None, :]).reshape(
        *precision.shape[:-1], size, size
    )


def _derivatives(slots: IntArray, theta: FloatArray, rows: LeafRows) -> tuple[Any, ...]:
    return evaluate_ranges(rows.design, rows.spans, slots, theta)


class JointPosterior:
    """The log posterior of a `JointLogit`.

    The priors are centred on 0, but for those of the (leaves, states - 1) intercepts, which are centred on
    `intercepts` or else on where they start.
    """

    def __init__(self, total: SumOverRows, joint: JointLogit, intercepts: FloatArray | None = None) -> None:
        n_leaves, _, n_free = joint.theta.shape
        # About six copies of every leaf's information matrix are held at once.
        check_memory(48.0 * n_leaves * joint.theta[0].size ** 2, "The fit of the contexts", SMALLER_TABLE)
        self.total, self.joint, self.own_size = total, joint, joint.n_own * n_free
        # Which own coefficients are estimated, alone and in pairs.
        self.estimated = ((joint.slots[:, : joint.n_own, None] >= 0) & joint.free[:, None, :]).reshape(
            n_leaves, -1
        )
        self.both_estimated = self.estimated[:, :, None] & self.estimated[:, None, :]
        unit = unit_precision(n_free)
        own_unit = unit if joint.free.all() else _unit_precisions(joint.free)
        self.own_prior = _block_diagonal(joint.precision[:, : joint.n_own], own_unit) * self.both_estimated
        # A 1 on the diagonal for each of the others keeps the blocks invertible.
        self.own_added = self.own_prior + ~self.estimated[:, :, None] * np.eye(self.own_size)
        self.shared_prior = _block_diagonal(joint.precision[0, joint.n_own :], unit)
        self.own_centre = np.zeros((n_leaves, self.own_size))
        self.own_centre[:, :n_free] = joint.theta[:, 0] if intercepts is None else intercepts

    def at(self, theta: FloatArray) -> JointCurvature:
        """Make one pass over the rows."""
        loglik, gradient, information = self.total(partial(_derivatives, self.joint.slots, theta))
        # A "pull" is minus the gradient of the log prior. The other names are those of `JointCurvature`.
        size, flat = self.own_size, theta.reshape(len(theta), -1)
        own, shared = flat[:, :size] - self.own_centre, flat[0, size:]
        own_pull, shared_pull = (self.own_prior @ own[:, :, None])[:, :, 0], self.shared_prior @ shared
        covariance = inverse(information[:, :size, :size] * self.both_estimated + self.own_added)
        own_gradient = (gradient[:, :size] - own_pull) * self.estimated
        border = information[:, :size, size:] * self.estimated[:, :, None]
        give_way, step = covariance @ border, (covariance @ own_gradient[:, :, None])[:, :, 0]
        border = border.reshape(own_gradient.size, len(shared))
        shared_information = information[:, size:, size:].sum(axis=0) + self.shared_prior
        return JointCurvature(
            loglik=loglik,
            value=loglik - float(np.vdot(own, own_pull) + shared @ shared_pull) / 2,
            own_covariance=covariance,
            give_way=give_way,
            own_step=step,
            own_decrement=np.einsum("la,la->l", step, own_gradient),
            gradient=gradient[:, size:].sum(axis=0) - shared_pull - step.ravel() @ border,
            information=shared_information - border.T @ give_way.reshape(border.shape),
        )

    def find_mode(self, tolerance: float) -> JointMode:
        """Search from the model's coefficients until the Newton decrement is below `tolerance`."""
        regions = _TrustRegions(self.joint.n_own)

        def expand(theta: FloatArray) -> _JointExpansion:
            curvature = self.at(theta)
            return _JointExpansion(curvature.value, theta, curvature, regions)

        optimum = maximise(
            expand, self.joint.theta, tolerance=tolerance, max_change=np.inf, take_last_step=False
        )
        # The last Newton step, taken without another pass over the rows.
        theta, value = optimum.extrapolated()
        last = optimum.expansion.curvature
        curvature = last._replace(value=value, loglik=last.loglik + value - last.value)
        return JointMode(self.joint._replace(theta=theta), curvature, optimum.converged)
