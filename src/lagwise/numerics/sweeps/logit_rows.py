"""Everything that the compiled multinomial logit does to each row, as sweeps (see `lanes`).

Each formula is written for arrays that run along the rows. What it returns is summed over the rows, and what
it assigns to is overwritten. The callers are the kernels of `numerics.logit_ranges`.

`@sweep(n_sums=k)` compiles a formula that returns k terms into a vector loop, whose caller passes the number of rows
before the other arguments. `y` holds each row's state, and a comparison counts as 0 or 1. Log-odds are against the
reference state, whose own are 0 and are not stored.
"""

import numpy as np

from lagwise.arrays import CodeArray, FloatArray
from lagwise.numerics.sweeps.lanes import sweep


@sweep(n_sums=1)
def dot(x: FloatArray, other: FloatArray) -> FloatArray:
    return x * other


@sweep(n_sums=2)
def two_dots(x: FloatArray, one: FloatArray, other: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Two dot products that read `x` once, since loading is most of their cost."""
    return x * one, x * other


@sweep(n_sums=0)
def fill(out: FloatArray, value: float) -> None:
    out[:] = value


@sweep(n_sums=0)
def shift(out: FloatArray, x: FloatArray, amount: float) -> None:
    out[:] = x + amount


@sweep(n_sums=0)
def add_scaled(out: FloatArray, x: FloatArray, slope: float) -> None:
    out[:] = out + slope * x


@sweep(n_sums=2)
def multiply(out: FloatArray, weights: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Write weights times x, and sum the weighted x and its weighted square."""
    out[:] = weights * x
    return out, out * x


@sweep(n_sums=0)
def complete_weights(out: FloatArray, weights: FloatArray, n_complete: CodeArray, width: int) -> None:
    """Write the weights, with 0 for a row whose `n_complete` leading columns are fewer than `width`."""
    out[:] = weights * (n_complete >= width)


@sweep(n_sums=1)
def binary_probabilities(log_odds: FloatArray, y: CodeArray, success: int, weights: FloatArray) -> FloatArray:
    """For two states: turn the log-odds z of the state `success` into its probabilities, and sum the log-likelihood.

    The probability is 1 / (1 + exp(-z)). To avoid overflow it is written with t = exp(-|z|), the `tail`: it is
    1 / (1 + t) for z > 0, and t / (1 + t) otherwise. With s = 1 for a success and -1 for a failure, the log probability
    of the state that occurred is min(s z, 0) - log(1 + t).
    """
    tail = np.exp(np.minimum(log_odds, -log_odds))
    loglik = weights * (np.minimum(log_odds * (2.0 * (y == success) - 1.0), 0.0) - np.log(1.0 + tail))
    log_odds[:] = np.maximum(tail, log_odds > 0.0) / (1.0 + tail)
    return loglik


@sweep(n_sums=1)
def track_largest(
    largest: FloatArray, log_odds: FloatArray, y: CodeArray, state: int, weights: FloatArray
) -> FloatArray:
    """Softmax, step 1: raise `largest` to one state's log-odds, and sum them over the rows in that state."""
    largest[:] = np.maximum(largest, log_odds)
    return weights * log_odds * (y == state)


@sweep(n_sums=0)
def add_odds(total: FloatArray, log_odds: FloatArray, largest: FloatArray) -> None:
    """Softmax, step 2: turn one state's log-odds into odds against the likeliest state, and add them up."""
    log_odds[:] = np.exp(log_odds - largest)
    total[:] = total + log_odds


@sweep(n_sums=1)
def invert_total(total: FloatArray, largest: FloatArray, weights: FloatArray) -> FloatArray:
    """Softmax, step 3: add the reference state's odds, write 1 / total, and sum the log of the normaliser."""
    whole = total + np.exp(-largest)
    total[:] = 1.0 / whole
    return weights * (largest + np.log(whole))


@sweep(n_sums=1)
def residuals(
    out: FloatArray, probabilities: FloatArray, y: CodeArray, state: int, weights: FloatArray
) -> FloatArray:
    """Write and sum one state's weighted residuals."""
    out[:] = weights * ((y == state) - probabilities)
    return out


@sweep(n_sums=1)
def covariances(
    out: FloatArray, probabilities: FloatArray, others: FloatArray, same: bool, weights: FloatArray
) -> FloatArray:
    """Write and sum the weighted covariances of two states' indicators: p (1 - p) if they are the `same`, else -p q."""
    out[:] = weights * probabilities * (same - others)
    return out


@sweep(n_sums=1)
def add_variance(
    variance: FloatArray, rest: FloatArray, probabilities: FloatArray, weights: FloatArray
) -> FloatArray:
    """Add one state's weighted variance, take its probability off the `rest`, and sum its expected count."""
    # The reference state's probability is the `rest` that the others leave, which rounding can take below 0.
    expected = weights * np.maximum(probabilities, 0.0)
    variance[:] = variance + expected * (1.0 - probabilities)
    rest[:] = rest - probabilities
    return expected


@sweep(n_sums=3)
def moments(
    x: FloatArray, errors: FloatArray, variance: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Sum x times the weighted residuals `errors`, which is its score, and x and its square times the `variance`."""
    weighted = variance * x
    return errors * x, weighted, weighted * x
