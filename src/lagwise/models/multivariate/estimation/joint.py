"""Joint maximum likelihood with covariates.

The likelihood has several maxima, and some lie at infinity. So the search runs under a weak prior: starts are
compared by gradients on a stand-in for the rows, components whose weight vanishes are set aside, and Newton's
method finishes. Then the prior is dropped. A rival maximum is finished too, and reported.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.equation import Components, Estimate, Mode
from lagwise.models.multivariate.equation_rows import Sample, owners_of
from lagwise.models.multivariate.estimation.joint_without_covariates import fit_additive
from lagwise.models.multivariate.estimation.likelihood import MixtureLikelihood, point_of
from lagwise.models.multivariate.estimation.newton import Summit, climb
from lagwise.numerics.logit import PRIOR_SCALE

_PRECISION = PRIOR_SCALE**-2
_SCREENING_CELLS = 200_000  # rows * components * states on which the starts are compared
_FEWEST_SCREENING_ROWS = 2_000
_ROUND = 40  # steps by gradients
_MOST_ROUNDS = 50
_STALL_STEPS = 10
_STALL_GAIN = 2e-3  # per parameter, each of which gains about 1/2 from noise alone
_STALL_ROUND = 0.03  # the same for a round along the axes, after which little is left
_FEWEST_LARGE, _MOST_AXES, _LARGE_WORK = 60, 1_500, 3e8  # parameters, and multiplications of a Newton step
_NEWTON_PARAMETERS = 400  # above this, gradients alone are quicker
_NEWTON_STEPS = (8, 40)
_NEWTON_WORK = 3e9  # multiplications, which set the steps within those bounds
_TOLERANCE = 1e-12  # Newton decrement, per unit of weight
_DISTINCT = 0.1  # in some weight, between two maxima
_CONTENDING = 12.0  # in log-likelihood: how far behind a start may end and still be finished
_MOST_RIVALS, _MOST_RIVAL_PARAMETERS = 2, 120
_RUNAWAY_STEP = 0.05
_LARGEST_COEFFICIENT = 50.0
_NEGLIGIBLE_ROWS = 0.02  # a component that accounts for fewer rows has the weight 0
_NEGLIGIBLE_LARGE = 10.0  # the same where only gradients climb, which bring a weight to 0 slowly


class Candidate(NamedTuple):
    """A point in the model of the components that still have weight."""

    sample: Sample
    kept: IntArray  # their numbers in the whole model
    point: FloatArray

    def moved_to(self, point: FloatArray) -> "Candidate":
        weights, coefficients = MixtureLikelihood(self.sample, 0.0).split(point)
        weights = weights / weights.sum()
        least = _NEGLIGIBLE_LARGE if _is_large(self) else _NEGLIGIBLE_ROWS
        used = weights >= least / max(self.sample.pasts.weights.sum(), len(self.sample.y), len(weights))
        point = point_of(
            weights[used] / weights[used].sum(), coefficients[used[owners_of(self.sample.pasts.first)]]
        )
        return Candidate(self.sample if used.all() else self.sample.restricted(used), self.kept[used], point)

    def value(self, precision: float) -> float:
        return MixtureLikelihood(self.sample, precision).value(self.point)

    def within(self, whole: Estimate) -> Estimate:
        """The data say nothing on a component of weight 0, so it stays as it is in `whole`."""
        weights, values, first = (
            np.zeros(len(whole.weights)),
            whole.components.values.copy(),
            whole.components.first,
        )
        used = np.isin(owners_of(first), self.kept)
        weights[self.kept], values[used] = MixtureLikelihood(self.sample, 0.0).split(self.point)
        return whole._replace(components=Components(first, whole.components.shares, values), weights=weights)


def _search(likelihood: MixtureLikelihood, start: FloatArray, most_steps: int, axes: Any = None) -> Summit:
    """Climb by L-BFGS, which needs no Hessian, until the gains stall. `axes` is a matrix to step along."""
    from scipy.optimize import minimize

    scales, losses = likelihood.scales(start), []

    def moved(scaled: FloatArray) -> FloatArray:
        return start + (scales * scaled if axes is None else axes @ scaled)

    def descent(scaled: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = likelihood.value_and_gradient(moved(scaled))
        return -value, -(gradient * scales if axes is None else gradient @ axes)

    def watch(intermediate_result: dict[str, float]) -> None:
        losses.append(intermediate_result["fun"])
        if len(losses) > _STALL_STEPS and losses[-1 - _STALL_STEPS] - losses[-1] < _STALL_GAIN * len(start):
            raise StopIteration

    options = {"maxiter": most_steps, "maxcor": 20, "ftol": 0.0, "gtol": 1e-3}
    found = minimize(
        descent, np.zeros(len(start)), jac=True, method="L-BFGS-B", callback=watch, options=options
    )
    stalled = axes is not None and bool(losses) and losses[0] - found.fun < _STALL_ROUND * len(start)
    return Summit(moved(found.x), -found.fun, stalled or found.nit < most_steps, np.zeros(len(start)))


def _is_large(candidate: Candidate) -> bool:
    """Whether Newton's steps on all the rows would cost far more than gradients along good axes."""
    size = len(candidate.point)
    return _FEWEST_LARGE < size <= _MOST_AXES and len(candidate.sample.y) * size**2 > _LARGE_WORK


def _round(start: Candidate, precision: float) -> Summit:
    likelihood = MixtureLikelihood(start.sample, precision)
    if not _is_large(start):
        return _search(likelihood, start.point, _ROUND)
    return _search(likelihood, start.point, _STALL_STEPS, likelihood.axes(start.point))


def _starts(sample: Sample, two_step: Estimate, generator: np.random.Generator) -> Iterator[FloatArray]:
    """The two-step fit, the joint fit without covariates, each leading source in charge, then random ones.

    A component fitted alone is the whole mixture seen through one source, so the true one is often sharper.
    """
    alone, count = two_step.components.values, len(two_step.weights)
    owners = owners_of(sample.pasts.first)
    yield point_of(0.8 * two_step.weights + 0.2 / count, alone)
    plain = fit_additive(sample.grouped())
    logs, sharp = np.log(plain.components.values + 0.02), alone.copy()
    sharp[:, :, 0] = logs[:, 1:] - logs[:, :1]
    yield point_of(0.9 * plain.weights + 0.1 / count, sharp)
    for leader in np.argsort(-two_step.weights, kind="stable")[:2]:
        yield point_of(np.full(count, 1 / count), alone * np.where(owners == leader, 3.0, 0.3)[:, None, None])
    while True:
        stretch = generator.uniform(0, 3, count)[owners, None, None]
        yield point_of(
            generator.dirichlet(np.full(count, 2.0)), alone * stretch + generator.normal(size=alone.shape)
        )


def mirrored(likelihood: MixtureLikelihood, point: FloatArray) -> FloatArray:
    """With the two heaviest components in each other's roles.

    Where a source's states differ little, it hardly matters which source carries which curve in the covariates.
    So a maximum has a mirror, with the weight near 1 minus its own.
    """
    weights, coefficients = likelihood.split(point.copy())
    pair = np.argsort(-weights, kind="stable")[:2]
    cells = [likelihood.owners == one for one in pair]
    means = [np.tensordot(likelihood.pasts.shares[one], coefficients[one], 1) for one in cells]
    coefficients[cells[0]] += means[1] - means[0]
    coefficients[cells[1]] += means[0] - means[1]
    weights[pair] = 0.9 * weights[pair[::-1]] + 0.05 * weights[pair].sum()
    return point_of(weights, coefficients)


def _contenders(summits: list[Summit], count: int) -> list[Summit]:
    """The best, and then the best few with other weights."""
    kept: list[Summit] = []
    for one in sorted(summits, key=lambda one: -one.value):
        gaps = [np.abs(one.point[:count] ** 2 - other.point[:count] ** 2).max() for other in kept]
        if not kept or (min(gaps) > _DISTINCT and one.value > kept[0].value - _CONTENDING):
            kept.append(one)
    return kept[: 1 + _MOST_RIVALS * (len(kept[0].point) <= _MOST_RIVAL_PARAMETERS)]


def _best_starts(
    sample: Sample, two_step: Estimate, n_starts: int, generator: np.random.Generator
) -> list[Summit]:
    """Compare the starts on a cheap stand-in for the rows: all of them coarsened, or else some of them."""
    count = len(two_step.weights)
    most = max(_SCREENING_CELLS // (count * sample.n_states), _FEWEST_SCREENING_ROWS)
    coarse = sample.coarsened()
    stand_in = coarse if len(coarse.y) <= most else sample.thinned(most)
    screening = MixtureLikelihood(stand_in, _PRECISION)
    steps = _ROUND * (2 if 10 * len(stand_in.y) < most else 1)
    if stand_in is not coarse and len(sample.y) > 10 * most:  # further steps would fit the subsample's noise
        steps //= 2
    summits = [
        _search(screening, one, steps) for one in islice(_starts(stand_in, two_step, generator), n_starts)
    ]
    if count > 1:
        summits.append(_search(screening, mirrored(screening, _contenders(summits, count)[0].point), steps))
    found = _contenders(summits, count)
    return found if stand_in is coarse else [_revived(screening, one, two_step) for one in found]


def _revived(screening: MixtureLikelihood, best: Summit, two_step: Estimate) -> Summit:
    """A source too weak for the subsample gets another chance on all the rows."""
    weights, coefficients = screening.split(best.point)
    lost = weights[screening.owners, None, None] < 1e-3
    point = point_of(weights + 0.02 / len(weights), np.where(lost, two_step.components.values, coefficients))
    return best._replace(point=point, converged=False)


def _finish(start: Candidate, precision: float) -> tuple[Candidate, Summit]:
    likelihood, size = MixtureLikelihood(start.sample, precision), len(start.point)
    if size > _NEWTON_PARAMETERS or _is_large(start):
        summit = _round(start, precision)._replace(converged=False)
    else:
        steps = int(np.clip(_NEWTON_WORK / ((len(start.sample.y) + 10 * size) * size**2), *_NEWTON_STEPS))
        summit = climb(
            likelihood.value, likelihood.derivatives, start.point, _TOLERANCE * likelihood.total, steps
        )
    end = start.moved_to(summit.point)
    return end, summit._replace(value=end.value(precision))


def _is_finite(start: Candidate, summit: Summit) -> bool:
    """Whether the coefficients of the components that kept their weight have settled."""
    likelihood = MixtureLikelihood(start.sample, 0.0)
    used = np.isin(start.kept, start.moved_to(summit.point).kept)[likelihood.owners]
    step, coefficients = (
        np.abs(likelihood.split(one)[1][used]).max() for one in (summit.last_step, summit.point)
    )
    return bool(summit.converged and step < _RUNAWAY_STEP and coefficients < _LARGEST_COEFFICIENT)


class _Maximum(NamedTuple):
    estimate: Estimate
    posterior: float  # the log-likelihood plus the log prior, at their mode


def _maximum(published: Candidate, found: Summit, two_step: Estimate) -> _Maximum:
    """Without the prior, a light component often turns into a step function that fits a few rows. Then the
    mode under the prior is kept, and the log-likelihood is the highest that was reached without it.
    """
    mode = published.moved_to(found.point)
    for _ in range(_MOST_ROUNDS):
        if found.converged:
            break
        found = _round(mode, _PRECISION)
        mode = mode.moved_to(found.point)
    posterior = found.value
    if len(mode.point) <= _NEWTON_PARAMETERS and not _is_large(mode):
        mode, summit = _finish(mode, _PRECISION)
        posterior = summit.value
    end, summit = _finish(mode, 0.0)
    finite = _is_finite(mode, summit)
    estimate = (end if finite else mode).within(two_step)
    return _Maximum(
        estimate._replace(loglik=summit.value, separated=not finite, converged=found.converged), posterior
    )


def _with_rivals(maxima: list[_Maximum]) -> Estimate:
    """The highest. If any lies at infinity they are compared under the prior, as its height there is a few rows'."""
    by_prior = any(one.estimate.separated for one in maxima)
    heights = np.array([one.posterior if by_prior else one.estimate.loglik for one in maxima])
    ranked = np.argsort(-heights, kind="stable")
    modes: list[Mode] = []
    for index in ranked:
        weights = maxima[index].estimate.weights
        if all(np.abs(weights - one.weights).max() > _DISTINCT for one in modes):
            modes.append(Mode(weights, float(heights.max() - heights[index])))
    best = maxima[ranked[0]].estimate
    loglik = max(one.estimate.loglik for one in maxima) if best.separated else best.loglik
    return best._replace(loglik=loglik, rivals=tuple(modes[1:]))


def fit_joint(sample: Sample, two_step: Estimate, n_starts: int, generator: np.random.Generator) -> Estimate:
    if sample.n_states == 1:
        return two_step
    count = len(two_step.weights)
    published = Candidate(sample, np.arange(count), point_of(two_step.weights, two_step.components.values))
    # With one component the likelihood is concave.
    starts = _best_starts(sample, two_step, n_starts if count > 1 else 1, generator)
    best = _with_rivals([_maximum(published, one, two_step) for one in starts])
    if best.loglik >= two_step.loglik:
        return best
    start = published.moved_to(published.point)  # the joint fit must never be the worse one
    end, summit = _finish(start, 0.0)
    if not _is_finite(start, summit):
        return best._replace(loglik=summit.value, separated=True)
    estimate = end.within(two_step)._replace(loglik=summit.value, separated=False, converged=best.converged)
    if np.abs(estimate.weights - best.weights).max() > _DISTINCT:
        return estimate._replace(rivals=(Mode(best.weights, summit.value - best.loglik),))
    return estimate._replace(rivals=best.rivals)
