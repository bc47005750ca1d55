"""All that a multinomial logit does to each row. The first argument is the line that is written, if any."""

import numpy as np

from lagwise.arrays import CodeArray, FloatArray
from lagwise.numerics.sweeps.lanes import sweep


@sweep(1)
def dot(x: FloatArray, other: FloatArray) -> FloatArray:
    return x * other


@sweep(2)
def dots(x: FloatArray, one: FloatArray, other: FloatArray) -> tuple[FloatArray, FloatArray]:
    return x * one, x * other


@sweep(0)
def fill(out: FloatArray, value: float) -> None:
    out[:] = value


@sweep(0)
def shift(out: FloatArray, x: FloatArray, amount: float) -> None:
    out[:] = x + amount


@sweep(0)
def add_scaled(out: FloatArray, x: FloatArray, slope: float) -> None:
    out[:] = out + slope * x


@sweep(2)
def scale(out: FloatArray, weights: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
    out[:] = weights * x
    return out, out * x


@sweep(1)
def reaching(out: FloatArray, weights: FloatArray, reach: CodeArray, width: int) -> FloatArray:
    """The weights, with 0 for rows that lack a column."""
    out[:] = weights * (reach >= width)
    return out


@sweep(1)
def to_chance(eta: FloatArray, y: CodeArray, success: int, weights: FloatArray) -> FloatArray:
    """For two classes: log-odds become probabilities. Gives the log-likelihood."""
    tail = np.exp(np.minimum(eta, -eta))
    loglik = weights * (np.minimum(eta * (2.0 * (y == success) - 1.0), 0.0) - np.log(1.0 + tail))
    eta[:] = np.maximum(tail, eta > 0.0) / (1.0 + tail)
    return loglik


@sweep(1)
def raise_peak(
    peak: FloatArray, eta: FloatArray, y: CodeArray, state: int, weights: FloatArray
) -> FloatArray:
    """Gives the log-odds of the rows that are in this state."""
    peak[:] = np.maximum(peak, eta)
    return weights * eta * (y == state)


@sweep(0)
def add_odds(total: FloatArray, eta: FloatArray, peak: FloatArray) -> None:
    """The log-odds become odds against the likeliest class."""
    eta[:] = np.exp(eta - peak)
    total[:] = total + eta


@sweep(1)
def invert_total(total: FloatArray, peak: FloatArray, weights: FloatArray) -> FloatArray:
    """Add the first class, and give the log of the normaliser."""
    whole = total + np.exp(-peak)
    total[:] = 1.0 / whole
    return weights * (peak + np.log(whole))


@sweep(1)
def residuals(
    out: FloatArray, chances: FloatArray, y: CodeArray, state: int, weights: FloatArray
) -> FloatArray:
    out[:] = weights * ((y == state) - chances)
    return out


@sweep(1)
def covariances(
    out: FloatArray, chances: FloatArray, others: FloatArray, same: bool, weights: FloatArray
) -> FloatArray:
    out[:] = weights * chances * (same - others)
    return out


@sweep(1)
def add_variance(
    variance: FloatArray, rest: FloatArray, chances: FloatArray, weights: FloatArray
) -> FloatArray:
    """Take one class off the `rest`, which may be its own `chances`. Gives its expected weight."""
    expected = weights * np.maximum(chances, 0.0)
    variance[:] = variance + expected * (1.0 - chances)
    rest[:] = rest - chances
    return expected


@sweep(3)
def moments(
    x: FloatArray, errors: FloatArray, variance: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    weighted = variance * x
    return errors * x, weighted, weighted * x
