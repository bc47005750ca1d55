"""The profile likelihood of the split between the two heaviest components.

The curvature at a maximum shows neither its mirror nor a flat shoulder towards it, and the profile shows both.
"""

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.models.multivariate.equation import Equation
from lagwise.models.multivariate.equation_rows import Sample
from lagwise.models.multivariate.estimation.joint import mirrored
from lagwise.models.multivariate.estimation.likelihood import MixtureLikelihood, point_of
from lagwise.models.multivariate.estimation.newton import Derivatives, Summit, climb
from lagwise.numerics.logit import PRIOR_SCALE

_SPLITS = np.linspace(0.025, 0.975, 20)
_HALF_CHI_SQUARE = 1.92  # at 95%
_HOPELESS = 3  # times that, where a walk ends
_MOST_STEPS, _TOLERANCE = 12, 0.02
_MOST_WORK = 3e7  # multiplications of one Newton step


def _best_logits(likelihood: MixtureLikelihood, weights: FloatArray, start: FloatArray) -> Summit:
    count = len(weights)

    def derivatives(coefficients: FloatArray) -> Derivatives:
        value, gradient, information = likelihood.derivatives(point_of(weights, coefficients))
        return value, gradient[count:], information[count:, count:]

    return climb(
        lambda at: likelihood.value(point_of(weights, at)), derivatives, start, _TOLERANCE, _MOST_STEPS
    )


def profile_reach(sample: Sample, equation: Equation, inflation: float) -> tuple[IntArray, float]:
    """The two heaviest components, and the most weight that can move between them within a 95% interval.

    `inflation` is that of the variance by dependence. The reach is 0 where the profile would cost too much.
    """
    weights, values = equation.weights, equation.components.values
    pair, point = np.argsort(-weights, kind="stable")[:2], point_of(weights, values)
    likelihood = MixtureLikelihood(sample.coarsened(), PRIOR_SCALE**-2)
    if len(likelihood.sample.y) * len(point) ** 2 > _MOST_WORK:
        return pair, 0.0
    allowed, total = _HALF_CHI_SQUARE * inflation, weights[pair].sum()
    top, heights = _best_logits(likelihood, weights, values.ravel()).value, np.full(len(_SPLITS), -np.inf)
    for start in (point, mirrored(likelihood, point)):
        begin, logits = likelihood.split(start)
        nearest = int(np.searchsorted(_SPLITS, begin[pair[0]] / total))
        for walk in (range(nearest, len(_SPLITS)), range(nearest - 1, -1, -1)):
            coefficients, last, moved = logits.ravel(), -np.inf, weights.copy()
            for index in walk:
                moved[pair] = total * _SPLITS[index], total * (1 - _SPLITS[index])
                coefficients, height = _best_logits(likelihood, moved, coefficients)[:2]
                if height < min(last, top - _HOPELESS * allowed) or abs(height - heights[index]) < _TOLERANCE:
                    break
                heights[index] = max(heights[index], height)
                last = height
    inside = _SPLITS[heights > max(top, heights.max()) - allowed]
    return pair, float(np.abs(total * inside - weights[pair[0]]).max(initial=0.0))
