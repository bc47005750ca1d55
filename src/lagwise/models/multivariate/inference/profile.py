"""The profile likelihood of how weight is split between the two heaviest components of a mixture of logits.

An equation gives one target series the probabilities sum_g weight_g * q_g, where component g is one source series at
one lag, and the q_g are logits. The profile at a given split is the likelihood maximised over their coefficients,
with the other weights held fixed. `errors` calls `profile_reach` to see whether the usual standard errors are too
small.

They can be, for two reasons that the curvature at a maximum does not show. There may be a second maximum, the
*mirror*, at which the two components have exchanged their weights and mean coefficients. Or the profile may level
off in that direction and not fall as a parabola does. So it is traced over a grid of splits, by walking both ways
from the maximum and from its mirror.

The likelihood here is penalised by a weak normal prior, which keeps the coefficients finite. For speed it is taken
on `coarsened` rows, in which those that differ only slightly in their covariates are merged. Its argument, a point,
is the square roots of the weights followed by the coefficients: `point_of` joins them, and `split` parts them.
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

    `inflation` is the factor by which dependence between rows raises the variance. A reach of 0 means that there is
    no evidence for wider errors: either no split on the grid is inside the interval, or the profile would cost too
    much.
    """
    weights, values = equation.weights, equation.components.values
    pair, point = np.argsort(-weights, kind="stable")[:2], point_of(weights, values)
    likelihood = MixtureLikelihood(sample.coarsened(), PRIOR_SCALE**-2)
    if len(likelihood.sample.y) * len(point) ** 2 > _MOST_WORK:
        return pair, 0.0
    allowed_fall, pair_weight = _HALF_CHI_SQUARE * inflation, weights[pair].sum()
    fitted_height, heights = (
        _best_logits(likelihood, weights, values.ravel())[1],
        np.full(len(_SPLITS), -np.inf),
    )
    for start in (point, mirrored(likelihood, point)):
        start_weights, logits = likelihood.split(start)
        nearest = int(np.searchsorted(_SPLITS, start_weights[pair[0]] / pair_weight))
        for walk in (range(nearest, len(_SPLITS)), range(nearest - 1, -1, -1)):
            coefficients, last_height, trial_weights = logits.ravel(), -np.inf, weights.copy()
            for index in walk:
                trial_weights[pair] = pair_weight * _SPLITS[index], pair_weight * (1 - _SPLITS[index])
                coefficients, height = _best_logits(likelihood, trial_weights, coefficients)
                is_hopeless = height < min(last_height, fitted_height - _HOPELESS * allowed_fall)
                was_walked = abs(height - heights[index]) < _TOLERANCE  # an earlier walk followed this ridge
                if is_hopeless or was_walked:
                    break
                heights[index] = max(heights[index], height)
                last_height = height
    inside = _SPLITS[heights > max(fitted_height, heights.max()) - allowed_fall]
    return pair, float(np.abs(pair_weight * inside - weights[pair[0]]).max(initial=0.0))
