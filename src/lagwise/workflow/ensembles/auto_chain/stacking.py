"""The weights of a stack: the mixture of predictions with the best held-out log score.

This is the stacking of Yao, Vehtari, Simpson and Gelman, "Using stacking to average Bayesian predictive
distributions", with a weak Dirichlet prior on the weights. `AutoChain` and the race of a comparison call it.
"""

import numpy as np
from scipy.special import softmax

from lagwise.arrays import FloatArray
from lagwise.numerics.newton import Quadratic, maximise

# Imaginary rows spread the weight where few held-out rows tell the models apart. The models share them, or a
# crowd of like models would outweigh a better one.
_PRIOR_ROWS = 2.0
_SMALLEST_WEIGHT = 0.05  # a lighter member costs more to fit and keep than it gains
_TOLERANCE = 1e-14  # the Newton decrement per row
_LONGEST_STEP = 2.0  # in a log weight, so that one Newton step changes no weight by more than a factor of e^2


def _mode(probabilities: FloatArray, counts: FloatArray) -> FloatArray:
    """Return the posterior mode of the weights w, from the (models, rows) probabilities p.

    It maximises sum(counts log(w'p)) + prior sum(log w) - total sum(w). The last term is the Lagrange term of
    sum(w) = 1, so the maximum needs no constraint but w > 0.
    """
    n_models = len(probabilities)
    prior, total = _PRIOR_ROWS / n_models, counts.sum() + _PRIOR_ROWS

    def expand(log_weights: FloatArray) -> Quadratic:
        """Return the objective, with its gradient and minus its Hessian, in the logs of the weights."""
        weights = np.exp(log_weights)
        mixed = weights @ probabilities
        shares = weights[:, None] * probabilities / mixed  # each model's part in each row's probability
        value = counts @ np.log(mixed) + prior * log_weights.sum() - total * weights.sum()
        # This is the Hessian in w carried over to log w. It is positive definite, and exact at the mode.
        information = (shares * counts) @ shares.T + prior * np.eye(n_models)
        return Quadratic(float(value), shares @ counts + prior - total * weights, information)

    start = np.full(n_models, -np.log(n_models))
    return softmax(maximise(expand, start, tolerance=_TOLERANCE * total, max_change=_LONGEST_STEP).point)


def stacking_weights(probabilities: FloatArray, counts: FloatArray) -> FloatArray:
    """Weight the models, from the (models, rows) probability that each gave to what occurred.

    `counts` are the rows' weights. While some model has under 5%, the lightest is dropped and gets 0.
    """
    probabilities = np.maximum(probabilities, 1e-300)
    active = np.arange(len(probabilities))
    while (found := _mode(probabilities[active], counts)).min() < _SMALLEST_WEIGHT:
        active = np.delete(active, found.argmin())
    weights = np.zeros(len(probabilities))
    weights[active] = found
    return weights
