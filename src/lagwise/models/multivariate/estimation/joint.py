"""Joint maximum likelihood with covariates.

The likelihood has several maxima, and some lie at infinity. So the search runs under a weak prior: starts are
compared by gradients on a stand-in for the rows, components whose weight vanishes are set aside, and Newton's
method finishes. Then the prior is dropped.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.equation import Components, Estimate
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
_NEWTON_PARAMETERS = 400  # above this, gradients alone are quicker
_NEWTON_STEPS = (8, 40)
_NEWTON_WORK = 3e9  # multiplications, which set the steps within those bounds
_TOLERANCE = 1e-12  # Newton decrement, per unit of weight
_RUNAWAY_STEP = 0.05
_LARGEST_COEFFICIENT = 50.0
_NEGLIGIBLE_ROWS = 0.02  # a component that accounts for fewer rows has the weight 0


class Candidate(NamedTuple):
    """A point in the model of the components that still have weight."""

    sample: Sample
    kept: IntArray  # their numbers in the whole model
    point: FloatArray

    def moved_to(self, point: FloatArray) -> "Candidate":
        weights, coefficients = MixtureLikelihood(self.sample, 0.0).split(point)
        weights = weights / weights.sum()
        used = weights >= _NEGLIGIBLE_ROWS / max(
            self.sample.pasts.weights.sum(), len(self.sample.y), len(weights)
        )
        point = point_of(
            weights[used] / weights[used].sum(), coefficients[used[owners_of(self.sample.pasts.first)]]
        )
        return Candidate(self.sample if used.all() else self.sample.restricted(used), self.kept[used], point)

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


def _search(likelihood: MixtureLikelihood, start: FloatArray, most_steps: int) -> Summit:
    """Climb by L-BFGS, which needs no Hessian, until the gains stall."""
    from scipy.optimize import minimize

    scales, losses = likelihood.scales(start), []

    def descent(scaled: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = likelihood.value_and_gradient(start + scales * scaled)
        return -value, -gradient * scales

    def watch(intermediate_result: dict[str, float]) -> None:
        losses.append(intermediate_result["fun"])
        if len(losses) > _STALL_STEPS and losses[-1 - _STALL_STEPS] - losses[-1] < _STALL_GAIN * len(start):
            raise StopIteration

    options = {"maxiter": most_steps, "maxcor": 20, "ftol": 0.0, "gtol": 1e-3}
    found = minimize(
        descent, np.zeros(len(start)), jac=True, method="L-BFGS-B", callback=watch, options=options
    )
    return Summit(start + scales * found.x, -found.fun, found.nit < most_steps, np.zeros(len(start)))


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


def _best_start(sample: Sample, two_step: Estimate, n_starts: int, generator: np.random.Generator) -> Summit:
    """Compare the starts on a cheap stand-in for the rows: all of them coarsened, or else some of them."""
    most = max(_SCREENING_CELLS // (len(two_step.weights) * sample.n_states), _FEWEST_SCREENING_ROWS)
    coarse = sample.coarsened()
    stand_in = coarse if len(coarse.y) <= most else sample.thinned(most)
    screening = MixtureLikelihood(stand_in, _PRECISION)
    steps = _ROUND * (2 if 10 * len(stand_in.y) < most else 1)
    starts = islice(_starts(stand_in, two_step, generator), n_starts)
    best = max((_search(screening, start, steps) for start in starts), key=lambda one: one.value)
    if stand_in is coarse:
        return best
    # A source too weak for the subsample gets another chance on all the rows.
    weights, coefficients = screening.split(best.point)
    lost = weights[screening.owners, None, None] < 1e-3
    point = point_of(weights + 0.02 / len(weights), np.where(lost, two_step.components.values, coefficients))
    return best._replace(point=point, converged=False)


def _finish(start: Candidate, precision: float) -> tuple[Candidate, Summit]:
    likelihood, size = MixtureLikelihood(start.sample, precision), len(start.point)
    if size > _NEWTON_PARAMETERS:
        summit = _search(likelihood, start.point, _ROUND)._replace(converged=False)
    else:
        steps = int(np.clip(_NEWTON_WORK / ((len(start.sample.y) + 10 * size) * size**2), *_NEWTON_STEPS))
        summit = climb(
            likelihood.value, likelihood.derivatives, start.point, _TOLERANCE * likelihood.total, steps
        )
    end = start.moved_to(summit.point)
    return end, summit._replace(value=MixtureLikelihood(end.sample, precision).value(end.point))


def _is_finite(start: Candidate, summit: Summit) -> bool:
    """Whether the coefficients of the components that kept their weight have settled."""
    likelihood = MixtureLikelihood(start.sample, 0.0)
    used = np.isin(start.kept, start.moved_to(summit.point).kept)[likelihood.owners]
    step, coefficients = (
        np.abs(likelihood.split(one)[1][used]).max() for one in (summit.last_step, summit.point)
    )
    return bool(summit.converged and step < _RUNAWAY_STEP and coefficients < _LARGEST_COEFFICIENT)


def fit_joint(sample: Sample, two_step: Estimate, n_starts: int, generator: np.random.Generator) -> Estimate:
    """Without the prior, a light component often turns into a step function that fits a few rows. Then the
    mode under the prior is kept, and the log-likelihood is the highest that was reached without it.
    """
    if sample.n_states == 1:
        return two_step
    published = Candidate(
        sample, np.arange(len(two_step.weights)), point_of(two_step.weights, two_step.components.values)
    )
    # With one component the likelihood is concave.
    found = _best_start(sample, two_step, n_starts if len(two_step.weights) > 1 else 1, generator)
    mode = published.moved_to(found.point)
    for _ in range(_MOST_ROUNDS):
        if found.converged:
            break
        found = _search(MixtureLikelihood(mode.sample, _PRECISION), mode.point, _ROUND)
        mode = mode.moved_to(found.point)
    if len(mode.point) <= _NEWTON_PARAMETERS:
        mode = _finish(mode, _PRECISION)[0]
    start, (end, summit) = mode, _finish(mode, 0.0)
    if summit.value < two_step.loglik:  # the joint fit must never be the worse one
        start = published.moved_to(published.point)
        end, summit = _finish(start, 0.0)
    finite = _is_finite(start, summit)
    estimate = (end if finite else mode).within(two_step)
    return estimate._replace(loglik=summit.value, separated=not finite, converged=found.converged)
