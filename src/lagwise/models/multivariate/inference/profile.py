"""The profile likelihood of how weight is split between the two heaviest components. `errors` calls
`profile_reach`.

The curvature at a maximum shows neither its mirror (see `estimation.joint.mirrored`) nor a flat shoulder towards
it, and the profile shows both. It is traced over a grid of splits, by walking both ways from the maximum and from
its mirror.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series
at one lag. The q_g are logits. A point is the square roots of the weights followed by the logits' coefficients. A
maximum's mirror has the two heaviest components in each other's roles.
"""

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.equation_rows import EquationRows
from lagwise.models.multivariate.estimation.joint import mirrored
from lagwise.models.multivariate.estimation.likelihood import MixtureLikelihood, point_of
from lagwise.numerics.logit import PRIOR_SCALE
from lagwise.numerics.newton import DeferredQuadratic, maximise

_SPLITS = np.linspace(0.025, 0.975, 20)  # the first component's share of the pair's weight, in steps of 0.05
_HALF_CHI_SQUARE = 1.92  # the fall in log-likelihood that bounds a 95% interval
_HOPELESS = 3  # a walk along the splits ends once it has fallen this many times as far, and is still falling
_TOLERANCE = 0.02  # in log-likelihood: about 1% of that fall
_MOST_PROFILE_STEPS = 12  # each search starts from the neighbouring split's maximum, so it needs few
_MOST_WORK = 3e7  # multiplications of one Newton step. A whole profile takes some hundred steps


def _best_logits(
    likelihood: MixtureLikelihood, weights: FloatArray, start: FloatArray
) -> tuple[FloatArray, float]:
    """The coefficients that maximise the likelihood at these weights, and its value there."""
    free = slice(len(weights), None)

    def expand(coefficients: FloatArray) -> DeferredQuadratic:
        point = point_of(weights, coefficients)

        def derivatives() -> tuple[FloatArray, FloatArray]:
            whole = likelihood.derivatives(point)
            return whole.gradient[free], whole.information[free, free]

        return DeferredQuadratic(likelihood.value(point), derivatives)

    optimum = maximise(expand, start, tolerance=_TOLERANCE, max_steps=_MOST_PROFILE_STEPS)
    return optimum.point, optimum.value


def profile_reach(sample: EquationRows, equation: Equation, inflation: float) -> tuple[IntArray, float]:
    """The two heaviest components, and the most weight that can move between them within a 95% interval.

    `inflation` is the factor by which dependence between rows raises the variance. The reach is 0 where the profile
    would cost too much.
    """
    weights, values = equation.weights, equation.components.values
    pair, point = np.argsort(-weights, kind="stable")[:2], point_of(weights, values)
    likelihood = MixtureLikelihood(sample.coarsened(), PRIOR_SCALE**-2)
    if len(likelihood.sample.y) * len(point) ** 2 > _MOST_WORK:
        return pair, 0.0
    allowed, total = _HALF_CHI_SQUARE * inflation, weights[pair].sum()
    fitted, heights = _best_logits(likelihood, weights, values.ravel())[1], np.full(len(_SPLITS), -np.inf)
    for start in (point, mirrored(likelihood, point)):
        begin, logits = likelihood.split(start)
        nearest = int(np.searchsorted(_SPLITS, begin[pair[0]] / total))
        for walk in (range(nearest, len(_SPLITS)), range(nearest - 1, -1, -1)):
            coefficients, last, moved = logits.ravel(), -np.inf, weights.copy()
            for index in walk:
                moved[pair] = total * _SPLITS[index], total * (1 - _SPLITS[index])
                coefficients, height = _best_logits(likelihood, moved, coefficients)
                # A walk also ends where it meets the ridge that an earlier one followed.
                if (
                    height < min(last, fitted - _HOPELESS * allowed)
                    or abs(height - heights[index]) < _TOLERANCE
                ):
                    break
                heights[index] = max(heights[index], height)
                last = height
    inside = _SPLITS[heights > max(fitted, heights.max()) - allowed]
    return pair, float(np.abs(total * inside - weights[pair[0]]).max(initial=0.0))
