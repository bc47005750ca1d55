"""The weights of a stack: the mixture of predictions with the best held-out log score."""

import numpy as np

from lagwise.arrays import FloatArray

# Imaginary rows spread the weight where few held-out rows tell the models apart. The models share them, or a
# crowd of like models would outweigh a better one.
_PRIOR_ROWS = 2.0
_SMALLEST_WEIGHT = 0.05  # a lighter member costs more to fit and keep than it gains
_MOST_STEPS = 200


def _mode(probabilities: FloatArray, counts: FloatArray) -> FloatArray:
    """Newton's method on sum(counts log(w'p)) + prior sum(log w) - total sum(w), whose maximum sums to 1."""
    n_models = len(probabilities)
    prior, total = _PRIOR_ROWS / n_models, counts.sum() + _PRIOR_ROWS
    weights = np.full(n_models, 1 / n_models)

    def objective(trial: FloatArray) -> float:
        return counts @ np.log(trial @ probabilities) + prior * np.log(trial).sum() - total * trial.sum()

    for _ in range(_MOST_STEPS):
        ratios = probabilities / (weights @ probabilities)
        gradient = ratios @ counts + prior / weights - total
        step = np.linalg.solve((ratios * counts) @ ratios.T + np.diag(prior / weights**2), gradient)
        if gradient @ step < 1e-14 * total:
            return (weights + step) / (weights + step).sum()
        step *= min(1.0, 0.9 / max((-step / weights).max(), 1e-9))
        while objective(weights + step) < objective(weights) - 1e-12 * total:
            step /= 2
        weights = weights + step
    return weights / weights.sum()


def stacking_weights(probabilities: FloatArray, counts: FloatArray) -> FloatArray:
    """From the (models, rows) probability that each model gave to what occurred. Light members get 0."""
    probabilities = np.maximum(probabilities, 1e-300)
    active = np.arange(len(probabilities))
    while (found := _mode(probabilities[active], counts)).min() < _SMALLEST_WEIGHT:
        active = np.delete(active, found.argmin())
    weights = np.zeros(len(probabilities))
    weights[active] = found
    return weights
