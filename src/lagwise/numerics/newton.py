"""The one Newton driver: maximise a smooth function by damped Newton steps with step halving.

The method is that of Boyd and Vandenberghe, "Convex Optimization", section 9.5. It stops on the Newton
decrement g' H^-1 g, where g is the gradient and H is minus the Hessian. The decrement is twice the gain that
a whole step promises, and does not depend on the units of the parameters.

The driver owns the loop: the limit on a step, the halving and the verdict on convergence. A model supplies
an `Expansion` at each point that is tried. `Quadratic` serves any model that can form its information
matrix. A model with more structure (blocks, conjugate gradients, quasi-Newton updates) supplies its own.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from lagwise.arrays import FloatArray

MAX_STEPS = 100
"""Regular fits take about ten steps. Under separation each step gains one unit of log-odds, so about 40."""

_SHORTEST_STEP = 1e-9  # as a share of the Newton step; if even this goes downhill, the search has failed
_SUFFICIENT_GAIN = 1e-4  # Armijo's rule: the share of the gain predicted by the slope that a step must make
_ROUNDING = 1e-13  # the relative error of a long sum, below which two values cannot be ranked
_NEARLY_CONVERGED = 1e4  # times the tolerance: a search that rounding stops this close has converged
_CURVATURE_FLOOR = 1e-11  # relative to the largest curvature; it makes a singular information invertible


class Expansion(Protocol):
    """What a model knows of its objective at one point."""

    @property
    def value(self) -> float:
        """The objective. It may be minus infinity or NaN, and the point is then rejected."""

    def newton_step(self) -> tuple[FloatArray, float]:
        """Return an uphill step, shaped like the point, and its decrement: gradient times step.

        The driver calls this at most once for each point that it accepts, in order, and never for one that
        it rejects. So dear derivatives may be put off until now, and a history of steps may be kept.
        """


Local = TypeVar("Local", bound=Expansion)


class Quadratic(NamedTuple):
    """A value with its gradient (n,) and information (n, n), which is minus the Hessian."""

    value: float
    gradient: FloatArray
    information: FloatArray
    floor: float = _CURVATURE_FLOOR  # this share of the largest curvature is added to the diagonal

    def newton_step(self) -> tuple[FloatArray, float]:
        """Solve information @ step = gradient. The information need not be positive definite.

        Where the function is convex along an axis, the size of its curvature is used, so the step goes uphill.
        """
        floor = self.floor * float(np.abs(self.information.diagonal()).max(initial=1e-100))
        regular = self.information + floor * np.eye(len(self.gradient))
        if not np.isfinite(regular).all():
            return np.zeros(len(self.gradient)), np.nan
        try:
            np.linalg.cholesky(regular)
            step = np.asarray(np.linalg.solve(regular, self.gradient), dtype=np.float64)
        except np.linalg.LinAlgError:
            curvatures, axes = np.linalg.eigh(self.information)
            step = axes @ (self.gradient @ axes / (np.abs(curvatures) + floor))
        return step, float(self.gradient @ step)


class DeferredQuadratic(NamedTuple):
    """A `Quadratic` for a model whose derivatives cost much more than its value."""

    value: float
    derivatives: Callable[[], tuple[FloatArray, FloatArray]]  # gives the gradient and the information

    def newton_step(self) -> tuple[FloatArray, float]:
        return Quadratic(self.value, *self.derivatives()).newton_step()


@dataclass(frozen=True, eq=False)
class Optimum(Generic[Local]):
    """Where a search ended.

    Attributes
    ----------
    point
        The best point that was evaluated.
    expansion
        The model's expansion at `point`.
    converged
        Whether the decrement fell below the tolerance. It is False if the steps ran out, if no shorter
        step went uphill, or if the objective was not finite at the start.
    n_steps
        How many steps were taken.
    last_step, decrement
        The last Newton step that was computed, within the limit on its length, and its decrement. Where the
        maximum lies at infinity, the decrement vanishes but the step stays long.
    """

    point: FloatArray
    expansion: Local
    converged: bool
    n_steps: int
    last_step: FloatArray
    decrement: float

    @property
    def value(self) -> float:
        return self.expansion.value

    def extrapolated(self) -> tuple[FloatArray, float]:
        """For a search without `take_last_step`: the point after that step, and the value that it promises."""
        if not self.converged:
            return self.point, self.value
        return self.point + self.last_step, self.value + self.decrement / 2


NewtonSearch = Generator[FloatArray, Local, Optimum[Local]]
"""A search in progress: it yields each point to try, and is sent the expansion there."""


def _within_limit(step: FloatArray, point: FloatArray, max_change: float | None) -> float:
    """The share of `step` that changes no parameter by more than `max_change`."""
    if max_change == math.inf:
        return 1.0
    if max_change is None:  # a point far from 0 may double, so that a distant optimum is reached soon
        max_change = 2 + float(np.abs(point).max(initial=0))
    longest = float(np.abs(step).max(initial=0))
    return max_change / longest if longest > max_change else 1.0


def newton_search(
    start: FloatArray,
    *,
    tolerance: float,
    max_steps: int = MAX_STEPS,
    max_change: float | None = None,
    take_last_step: bool = True,
) -> NewtonSearch[Local]:
    """The loop of `maximise`, which documents the arguments, as a search for `maximise_together`."""
    point, step, decrement = start, np.zeros(start.shape), np.nan
    here = yield point  # each `yield` hands out a point, and gets back the model's expansion there
    if not math.isfinite(here.value):
        return Optimum(point, here, False, 0, step, decrement)
    for n_steps in range(max_steps):
        step, decrement = here.newton_step()
        if not math.isfinite(decrement):
            return Optimum(point, here, False, n_steps, step, decrement)
        share = _within_limit(step, point, max_change)
        step, slope = share * step, share * decrement
        rounding = _ROUNDING * abs(here.value)
        close_enough = max(tolerance, rounding)
        if decrement <= close_enough:
            if take_last_step:
                trial = yield point + step
                if trial.value >= here.value - rounding:
                    return Optimum(point + step, trial, True, n_steps + 1, step, decrement)
            return Optimum(point, here, True, n_steps, step, decrement)
        length, trial = 1.0, (yield point + step)
        # It is written with `not`, so that a value of NaN counts as too small a gain.
        while not trial.value >= here.value + _SUFFICIENT_GAIN * length * slope:
            length /= 2
            if length < _SHORTEST_STEP or length * slope < rounding:
                converged = decrement < _NEARLY_CONVERGED * close_enough
                return Optimum(point, here, converged, n_steps, step, decrement)
            trial = yield point + length * step
        point, here = point + length * step, trial
    return Optimum(point, here, False, max_steps, step, decrement)


def maximise(
    expand: Callable[[FloatArray], Local],
    start: FloatArray,
    *,
    tolerance: float,
    max_steps: int = MAX_STEPS,
    max_change: float | None = None,
    take_last_step: bool = True,
) -> Optimum[Local]:
    """Find a local maximum by Newton's method. The value never falls by more than rounding.

    Parameters
    ----------
    expand
        Gives the `Expansion` of the objective at a point, such as a `Quadratic`.
    start
        The first point, of any shape. It is not changed.
    tolerance
        The decrement at which the search has converged. The value is then within about half of it
        of the maximum.
    max_steps
        The most steps to take. One step is enough for the M step of a generalised EM algorithm.
    max_change
        The most that one step may change any parameter, since the quadratic approximation holds only
        nearby. By default it is 2 plus the size of the largest parameter.
    take_last_step
        Whether to take the short step that is left at convergence. That doubles the correct digits of the
        point, at the cost of one more evaluation.

    Returns
    -------
    Optimum
        The caller must look at `converged`: nothing is raised or warned here.
    """
    search: NewtonSearch[Local] = newton_search(
        start, tolerance=tolerance, max_steps=max_steps, max_change=max_change, take_last_step=take_last_step
    )
    return maximise_together(lambda points: [expand(points[0])], [search])[0]


def maximise_together(
    expand_all: Callable[[dict[int, FloatArray]], Sequence[Local]],
    searches: Sequence[NewtonSearch[Local]],
    progress: Callable[[float], None] | None = None,
) -> list[Optimum[Local]]:
    """Run independent searches in lockstep, so that one pass over the data serves all that are unfinished.

    `expand_all` is given the next point of each unfinished search, keyed by its place in `searches`, and
    returns their expansions in the same order. Each search that ends reports its share of them to `progress`.
    """
    points = {place: next(search) for place, search in enumerate(searches)}
    optima: dict[int, Optimum[Local]] = {}
    while points:
        for place, expansion in zip(list(points), expand_all(points), strict=True):
            try:
                points[place] = searches[place].send(expansion)
            except StopIteration as finished:
                optima[place] = finished.value
                del points[place]
                if progress is not None:
                    progress(1 / len(searches))
    return [optima[place] for place in range(len(searches))]
