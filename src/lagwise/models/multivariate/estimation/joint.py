"""Joint maximum likelihood for a mixture with covariates. `fit_joint` is the entry point.

The likelihood has several maxima, and some lie at infinity. So the search runs under a weak normal prior, in
stages:

- Several starts are improved by L-BFGS on a cheap stand-in for the rows, and compared.
- The best few go on with all the rows. Components whose weight vanishes are dropped on the way.
- Newton's method finishes each, first under the prior and then without it.

The highest is the estimate, and the others are reported beside it.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. Each state of a component, called a cell, has its own logit q. A `sample` is the equation's rows, and a
point is the square roots of the weights followed by all the coefficients. `two_step` is the published estimate, in
which each component was fitted alone.

The coefficients are (cells, states - 1, 1 + covariates), as log-odds against the first state. `MixtureLikelihood` is
the log-likelihood plus a normal log prior on them of the given `precision`. Its `split` turns a point into weights
and coefficients, and `point_of` does the reverse. `component_of` is each cell's component. `sample.coarsened()`
merges rows that differ only slightly in their covariates, and `sample.thinned(n)` keeps n rows.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.equation import Components, EquationEstimate, OtherMaximum
from lagwise.models.multivariate.equation_rows import EquationRows, components_of_cells
from lagwise.models.multivariate.estimation.joint_without_covariates import fit_additive
from lagwise.models.multivariate.estimation.likelihood import MixtureLikelihood, point_of
from lagwise.numerics.logit import PRIOR_SCALE
from lagwise.numerics.newton import DeferredQuadratic, maximise
from lagwise.numerics.starts import StartCount

_PRECISION = PRIOR_SCALE**-2

# How much work each part of the search may take. Work is counted in multiplications and not in time, so that a seed
# fixes the result.
_SCREENING_CELLS = 200_000  # rows * components * states on which the starts are compared
_FEWEST_SCREENING_ROWS = 2_000
_ROUND = 40  # the L-BFGS steps in one round, after which components without weight are dropped
_MOST_ROUNDS = 50
_NEWTON_PARAMETERS = 400  # above this, gradients alone are quicker
_NEWTON_WORK = 3e9  # over all steps of one Newton search
_NEWTON_STEPS = (8, 40)  # the fewest and the most, whatever that work allows
_MOST_OTHER_MAXIMA = 2  # that are finished beside the best
_MOST_PARAMETERS_FOR_OTHERS = 120
# A model is large if a Newton step takes this much work, and its parameters are too many for that to pay but few
# enough for a square matrix of axes.
_LARGE_WORK, _FEWEST_LARGE, _MOST_AXES = 3e8, 60, 1_500

# When a search ends. Gains are per parameter, each of which gains about 1/2 from noise alone.
_STALL_STEPS = 10
_STALL_GAIN = 2e-3  # over that many steps
_STALL_ROUND = 0.03  # over a round along the axes, after which little is left
_SAME_START = 0.05  # screening stops short of a maximum, so starts that end this close count as reaching one
_TOLERANCE = 1e-12  # Newton decrement, per unit of weight

# How its end is read.
_DISTINCT = 0.1  # two maxima are one unless some weight differs by more, as only the weights are reported
# A start whose log-likelihood ends less far behind is finished. A maximum within 3 is reported as close, and this is
# four times that, as screening is rough.
_CONTENDING = 12.0
# In log-odds. At a finite maximum the last Newton step is far shorter than this, and otherwise it is about 1.
_RUNAWAY_STEP = 0.05
_LARGEST_COEFFICIENT = 50.0  # on a standardised covariate, a steeper logit is a step function
_NEGLIGIBLE_ROWS = 0.02  # a component that accounts for fewer rows has the weight 0
_NEGLIGIBLE_LARGE = 10.0  # the same for a large model, as L-BFGS brings a weight to 0 only slowly


class SearchEnd(NamedTuple):
    """Where a search by L-BFGS or by Newton's method ended."""

    point: FloatArray
    value: float
    converged: bool
    last_step: FloatArray  # of Newton's method, which stays long where the maximum lies at infinity


class ActiveModel(NamedTuple):
    """A point in the smaller model that has only the components which still have weight."""

    sample: EquationRows
    kept: IntArray  # their numbers in the whole model
    point: FloatArray

    def moved_to(self, point: FloatArray) -> "ActiveModel":
        """Move to a new point of this model, and drop the components whose weight is negligible there."""
        weights, coefficients = MixtureLikelihood(self.sample, precision=0.0).split(point)
        weights = weights / weights.sum()
        least = _NEGLIGIBLE_LARGE if _is_large(self) else _NEGLIGIBLE_ROWS
        used = weights >= least / max(self.sample.inputs.weights.sum(), len(self.sample.y), len(weights))
        point = point_of(
            weights[used] / weights[used].sum(),
            coefficients[used[components_of_cells(self.sample.inputs.first)]],
        )
        return ActiveModel(
            self.sample if used.all() else self.sample.restricted(used), self.kept[used], point
        )

    def value(self, precision: float) -> float:
        """The log-likelihood at this point, plus the log prior of this precision."""
        return MixtureLikelihood(self.sample, precision).value(self.point)

    def within(self, whole: EquationEstimate) -> EquationEstimate:
        """Put this point back into the `whole` model. The data say nothing about a dropped component, so it stays
        as it is there.
        """
        weights, values = np.zeros(len(whole.weights)), whole.components.values.copy()
        first = whole.components.first
        used = np.isin(components_of_cells(first), self.kept)
        weights[self.kept], values[used] = MixtureLikelihood(self.sample, precision=0.0).split(self.point)
        return whole._replace(components=Components(first, whole.components.shares, values), weights=weights)


def _lbfgs(likelihood: MixtureLikelihood, start: FloatArray, most_steps: int, axes: Any = None) -> SearchEnd:
    """Maximise by L-BFGS, which needs no Hessian, until the gains stall.

    The search is in units of rough standard errors: along the columns of `axes` if that is given, and else along
    each parameter.
    """
    from scipy.optimize import minimize

    scales, losses = likelihood.scales(start), []

    def point_at(scaled: FloatArray) -> FloatArray:
        return start + (scales * scaled if axes is None else axes @ scaled)

    def descent(scaled: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = likelihood.value_and_gradient(point_at(scaled))
        return -value, -(gradient * scales if axes is None else gradient @ axes)

    def stop_if_stalled(intermediate_result: dict[str, float]) -> None:
        losses.append(intermediate_result["fun"])
        if len(losses) > _STALL_STEPS and losses[-1 - _STALL_STEPS] - losses[-1] < _STALL_GAIN * len(start):
            raise StopIteration

    # `maxcor` is the number of past steps that L-BFGS remembers. Its test on the value is off, in favour of ours.
    options = {"maxiter": most_steps, "maxcor": 20, "ftol": 0.0, "gtol": 1e-3}
    found = minimize(
        descent, np.zeros(len(start)), jac=True, method="L-BFGS-B", callback=stop_if_stalled, options=options
    )
    stalled = axes is not None and bool(losses) and losses[0] - found.fun < _STALL_ROUND * len(start)
    return SearchEnd(point_at(found.x), -found.fun, stalled or found.nit < most_steps, np.zeros(len(start)))


def _is_large(candidate: ActiveModel) -> bool:
    """Whether Newton's steps on all the rows would cost far more than gradients along good axes."""
    size = len(candidate.point)
    return _FEWEST_LARGE < size <= _MOST_AXES and len(candidate.sample.y) * size**2 > _LARGE_WORK


def _round(start: ActiveModel, precision: float) -> SearchEnd:
    """One round of L-BFGS on all the rows."""
    likelihood = MixtureLikelihood(start.sample, precision)
    if not _is_large(start):
        return _lbfgs(likelihood, start.point, _ROUND)
    return _lbfgs(likelihood, start.point, _STALL_STEPS, likelihood.axes(start.point))


def _starts(
    sample: EquationRows, two_step: EquationEstimate, generator: np.random.Generator
) -> Iterator[FloatArray]:
    """Yield starting points without end: the two-step fit, the joint fit without covariates, a point dominated by
    each of the two leading sources, and then random ones.

    A component fitted alone is the whole mixture seen through one source, so the true one is often sharper. The
    later starts therefore scale its coefficients up or down.
    """
    alone, n_components = two_step.components.values, len(two_step.weights)
    component_of = components_of_cells(sample.inputs.first)
    # Each start keeps its weights away from 0, which a search in their roots could not leave.
    yield point_of(0.8 * two_step.weights + 0.2 / n_components, alone)
    without_covariates = fit_additive(sample.grouped())
    # Take the intercepts from that fit. Its probabilities can be 0, so a little is added before the logarithm.
    logs, sharp = np.log(without_covariates.components.values + 0.02), alone.copy()
    sharp[:, :, 0] = logs[:, 1:] - logs[:, :1]
    yield point_of(0.9 * without_covariates.weights + 0.1 / n_components, sharp)
    for leader in np.argsort(-two_step.weights, kind="stable")[:2]:
        yield point_of(
            np.full(n_components, 1 / n_components),
            alone * np.where(component_of == leader, 3.0, 0.3)[:, None, None],
        )
    while True:
        factors = generator.uniform(0, 3, n_components)[component_of, None, None]
        yield point_of(
            generator.dirichlet(np.full(n_components, 2.0)),
            alone * factors + generator.normal(size=alone.shape),
        )


def mirrored(likelihood: MixtureLikelihood, point: FloatArray) -> FloatArray:
    """The point at which the two heaviest components have exchanged their weights and their mean coefficients.

    Where a source's states differ little, it hardly matters which source carries which curve in the covariates. So
    a maximum has a *mirror*, with the weight near 1 minus its own.
    """
    weights, coefficients = likelihood.split(point.copy())
    pair = np.argsort(-weights, kind="stable")[:2]
    cells = [likelihood.component_of == one for one in pair]
    means = [np.tensordot(likelihood.inputs.shares[one], coefficients[one], 1) for one in cells]
    coefficients[cells[0]] += means[1] - means[0]
    coefficients[cells[1]] += means[0] - means[1]
    # Exchange the weights, and move them a tenth of the way to equality, so that neither is 0.
    weights[pair] = 0.9 * weights[pair[::-1]] + 0.05 * weights[pair].sum()
    return point_of(weights, coefficients)


def _contenders(ends: list[SearchEnd], count: int) -> list[SearchEnd]:
    """The best end, and then the next best that have distinct weights and are not far behind. `count` is the number
    of weights.
    """
    kept: list[SearchEnd] = []
    for one in sorted(ends, key=lambda one: -one.value):
        gaps = [np.abs(one.point[:count] ** 2 - other.point[:count] ** 2).max() for other in kept]
        if not kept or (min(gaps) > _DISTINCT and one.value > kept[0].value - _CONTENDING):
            kept.append(one)
    if len(kept[0].point) > _MOST_PARAMETERS_FOR_OTHERS:
        return kept[:1]
    return kept[: 1 + _MOST_OTHER_MAXIMA]


def _best_starts(
    sample: EquationRows, two_step: EquationEstimate, n_starts: int, generator: np.random.Generator
) -> tuple[list[SearchEnd], StartCount]:
    """Run the starts, and the mirror of the best, on a stand-in for the rows. Returns the contenders, and how many
    agreed.

    The stand-in is all the rows coarsened, or if those are too many a sample of the rows.
    """
    count = len(two_step.weights)
    most = max(_SCREENING_CELLS // (count * sample.n_states), _FEWEST_SCREENING_ROWS)
    coarse = sample.coarsened()
    stand_in = coarse if len(coarse.y) <= most else sample.thinned(most)
    screening = MixtureLikelihood(stand_in, _PRECISION)
    steps = 2 * _ROUND if 10 * len(stand_in.y) < most else _ROUND  # steps on few rows are cheap
    if stand_in is not coarse and len(sample.y) > 10 * most:  # further steps would fit the subsample's noise
        steps //= 2
    ends = [_lbfgs(screening, one, steps) for one in islice(_starts(stand_in, two_step, generator), n_starts)]
    if count > 1:
        ends.append(_lbfgs(screening, mirrored(screening, _contenders(ends, count)[0].point), steps))
    found = _contenders(ends, count)
    if stand_in is not coarse:
        found = [_revived(screening, one, two_step) for one in found]
    return found, StartCount.of([one.value for one in ends], _SAME_START * len(ends[0].point))


def _revived(screening: MixtureLikelihood, best: SearchEnd, two_step: EquationEstimate) -> SearchEnd:
    """Give every component some weight again, as a source too weak for a sample may show on all the rows."""
    weights, coefficients = screening.split(best.point)
    # A component that has all but vanished goes back to its two-step coefficients.
    lost = weights[screening.component_of, None, None] < 1e-3
    point = point_of(weights + 0.02 / len(weights), np.where(lost, two_step.components.values, coefficients))
    return best._replace(point=point, converged=False)


def _newton(start: ActiveModel, precision: float) -> tuple[ActiveModel, SearchEnd]:
    """Maximise by Newton's method. A large model gets one more round of L-BFGS instead, which does not count as
    converged.
    """
    likelihood, size = MixtureLikelihood(start.sample, precision), len(start.point)

    def expand(point: FloatArray) -> DeferredQuadratic:
        """The value now, and the gradient and the information only if the search asks for them."""
        return DeferredQuadratic(likelihood.value(point), lambda: likelihood.derivatives(point)[1:3])

    if size > _NEWTON_PARAMETERS or _is_large(start):
        reached = _round(start, precision)._replace(converged=False)
    else:
        step_work = (
            len(start.sample.y) + 10 * size
        ) * size**2  # to form the information, and to solve with it
        steps = int(np.clip(_NEWTON_WORK / step_work, *_NEWTON_STEPS))
        optimum = maximise(expand, start.point, tolerance=_TOLERANCE * likelihood.total, max_steps=steps)
        reached = SearchEnd(optimum.point, optimum.value, optimum.converged, optimum.last_step)
    end = start.moved_to(reached.point)
    return end, reached._replace(value=end.value(precision))


def _is_finite(start: ActiveModel, reached: SearchEnd) -> bool:
    """Whether the maximum is finite: the coefficients of the components that kept their weight have settled."""
    likelihood = MixtureLikelihood(start.sample, precision=0.0)
    used = np.isin(start.kept, start.moved_to(reached.point).kept)[likelihood.component_of]
    largest_step, largest_coefficient = (
        np.abs(likelihood.split(one)[1][used]).max() for one in (reached.last_step, reached.point)
    )
    return bool(
        reached.converged and largest_step < _RUNAWAY_STEP and largest_coefficient < _LARGEST_COEFFICIENT
    )


class _FinishedStart(NamedTuple):
    """The maximum that one start led to."""

    estimate: EquationEstimate
    posterior: float  # the log-likelihood plus the log prior, at their mode


def _finish(published: ActiveModel, found: SearchEnd, two_step: EquationEstimate) -> _FinishedStart:
    """Take one contender to its maximum on all the rows.

    Without the prior, a light component often turns into a step function that fits a few rows. Then the mode under
    the prior is kept, and the log-likelihood is the highest that was reached without it.
    """
    mode = published.moved_to(found.point)
    for _ in range(_MOST_ROUNDS):
        if found.converged:
            break
        found = _round(mode, _PRECISION)
        mode = mode.moved_to(found.point)
    posterior = found.value
    if len(mode.point) <= _NEWTON_PARAMETERS and not _is_large(mode):
        mode, reached = _newton(mode, _PRECISION)
        posterior = reached.value
    end, reached = _newton(mode, precision=0.0)
    finite = _is_finite(mode, reached)
    estimate = (end if finite else mode).within(two_step)
    return _FinishedStart(
        estimate._replace(loglik=reached.value, separated=not finite, converged=found.converged), posterior
    )


def _highest(maxima: list[_FinishedStart]) -> EquationEstimate:
    """The estimate at the highest maximum, with the others listed in it.

    If any lies at infinity, they are compared under the prior, as the height of such a maximum rests on a few rows.
    """
    by_prior = any(one.estimate.separated for one in maxima)
    heights = np.array([one.posterior if by_prior else one.estimate.loglik for one in maxima])
    ranked = np.argsort(-heights, kind="stable")
    modes: list[OtherMaximum] = []
    for index in ranked:
        weights = maxima[index].estimate.weights
        if all(np.abs(weights - one.weights).max() > _DISTINCT for one in modes):
            modes.append(OtherMaximum(weights, float(heights.max() - heights[index])))
    best = maxima[ranked[0]].estimate
    loglik = max(one.estimate.loglik for one in maxima) if best.separated else best.loglik
    return best._replace(loglik=loglik, other_maxima=tuple(modes[1:]))


def fit_joint(
    sample: EquationRows, two_step: EquationEstimate, n_starts: int, generator: np.random.Generator
) -> EquationEstimate:
    """Fit an equation with covariates from `n_starts` starts. Its log-likelihood is at least that of the two-step
    fit.
    """
    if sample.n_states == 1:
        return two_step
    n_components = len(two_step.weights)
    # The two-step fit, as a point in the model with all components.
    published = ActiveModel(
        sample, np.arange(n_components), point_of(two_step.weights, two_step.components.values)
    )
    # With one component the likelihood is concave.
    starts, agreement = _best_starts(sample, two_step, n_starts if n_components > 1 else 1, generator)
    best = _highest([_finish(published, one, two_step) for one in starts])
    if n_components > 1:
        best = best._replace(starts=agreement)
    if best.loglik >= two_step.loglik:
        return best
    # The joint fit must never be the worse one, so go on from the two-step fit itself.
    start = published.moved_to(published.point)
    end, reached = _newton(start, precision=0.0)
    if not _is_finite(start, reached):
        return best._replace(loglik=reached.value, separated=True)
    estimate = end.within(two_step)._replace(
        loglik=reached.value, separated=False, converged=best.converged, starts=best.starts
    )
    if np.abs(estimate.weights - best.weights).max() > _DISTINCT:
        return estimate._replace(other_maxima=(OtherMaximum(best.weights, reached.value - best.loglik),))
    return estimate._replace(other_maxima=best.other_maxima)
