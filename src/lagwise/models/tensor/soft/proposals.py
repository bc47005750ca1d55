"""Soft clustering: the class probabilities that the extra moves propose.

Each proposal comes with the log ratio of the reverse proposal's density to its own, both relative to the prior.
"""

import math

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.models.tensor.soft.gibbs_steps import draw_dirichlet
from lagwise.numerics.jit import helper, vector_helper

_SHARPNESS = 0.3
_SHARP_SHARE = 0.3


@vector_helper
def draw_sharpened(
    target: FloatArray, gamma: float, last: float, rows: FloatArray, generator: np.random.Generator
) -> None:
    """Fill each line from Dirichlet(gamma, ..., gamma, last), at times as if some of its `rows` sat in one class.

    Lags that matter often have nearly hard classes, which the prior itself would seldom propose.
    """
    size, sharpness = target.shape[1], _SHARPNESS if generator.random() < _SHARP_SHARE else 0.0
    for level in range(len(target)):
        for label in range(size):
            target[level, label] = gamma if label < size - 1 else last
        favoured = min(int(generator.random() * (size - 1 + last / gamma)), size - 1)
        target[level, favoured] += sharpness * rows[level]
        draw_dirichlet(target[level], generator)


@vector_helper
def log_sharpened(drawn: FloatArray, gamma: float, last: float, rows: FloatArray) -> float:
    """The log ratio of the density of `draw_sharpened` to that of the Dirichlet prior."""
    size, plain, sharp = drawn.shape[1], math.log(1 - _SHARP_SHARE), math.log(_SHARP_SHARE)
    total = gamma * (size - 1) + last
    for level in range(len(drawn)):
        extra, ratio = _SHARPNESS * rows[level], 1e-300
        if extra:
            for label in range(size):
                log_power = extra * math.log(drawn[level, label])
                if log_power + total * math.log(total + extra + 1) > -60:  # else the term vanishes
                    shape = gamma if label < size - 1 else last
                    log_power += math.lgamma(total + extra) - math.lgamma(shape + extra)
                    ratio += math.exp(min(log_power + math.lgamma(shape + 1) - math.lgamma(total + 1), 700.0))
            sharp += math.log(ratio)
    return max(plain, sharp) + math.log1p(math.exp(-abs(plain - sharp)))


@helper
def with_new_class(
    memberships: FloatArray, gamma: float, rows: FloatArray, generator: np.random.Generator
) -> tuple[FloatArray, float]:
    """A new last class takes a share of each level. Under the prior (15) that share is Beta(gamma, k gamma)."""
    size = memberships.shape[1]
    grown, shares = np.empty((len(memberships), size + 1)), np.empty((len(memberships), 2))
    draw_sharpened(shares, gamma, size * gamma, rows, generator)
    for level in range(len(grown)):
        grown[level, size] = shares[level, 0]
        for label in range(size):
            grown[level, label] = max(shares[level, 1] * memberships[level, label], 1e-100)
    return grown, -log_sharpened(shares, gamma, size * gamma, rows)


@helper
def without_last_class(memberships: FloatArray, gamma: float, rows: FloatArray) -> tuple[FloatArray, float]:
    """The reverse of `with_new_class`."""
    size = memberships.shape[1] - 1
    shrunk, shares = np.empty((len(memberships), size)), np.zeros((len(memberships), 2))
    for level in range(len(shrunk)):
        shares[level, 0] = memberships[level, size]
        for label in range(size):
            shares[level, 1] += memberships[level, label]
        for label in range(size):
            shrunk[level, label] = memberships[level, label] / shares[level, 1]
    return shrunk, log_sharpened(shares, gamma, size * gamma, rows)
