"""The memberships that the Metropolis-Hastings moves of soft clustering propose. `metropolis_moves.jump` calls
these.

A lag that matters often has nearly hard classes, which its Dirichlet prior would seldom propose. So the proposal is
a mixture of that prior and a *sharpened* one, in which each level favours one class. Densities are given relative
to the prior, so that the prior cancels from the acceptance ratio. Any values of the two constants keep the
posterior.

A predictor's values, or levels, are grouped into k classes. `memberships[level, h]` is a level's probability of
class h, whose prior is Dirichlet(gamma, ..., gamma). `level_counts` are the rows at each level.
"""

import math

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.models.tensor.random_choices import draw_dirichlet
from lagwise.numerics.jit import helper, vector_helper

_SHARPNESS = 0.3  # a sharpened level is drawn as if this share of its rows were in the favoured class
_SHARP_SHARE = 0.3  # of the proposals


@vector_helper
def draw_sharpened(
    target: FloatArray, gamma: float, last: float, level_counts: FloatArray, generator: np.random.Generator
) -> None:
    """Fill `target` (levels, classes) from the mixture. The prior of each level is Dirichlet(gamma, ..., gamma, last).

    A level favours a class in proportion to that class's Dirichlet parameter.
    """
    size, sharpness = target.shape[1], _SHARPNESS if generator.random() < _SHARP_SHARE else 0.0
    for level in range(len(target)):
        for h in range(size):
            target[level, h] = gamma if h < size - 1 else last
        favoured = min(int(generator.random() * (size - 1 + last / gamma)), size - 1)
        target[level, favoured] += sharpness * level_counts[level]
        draw_dirichlet(target[level], generator)


@vector_helper
def log_sharpened(drawn: FloatArray, gamma: float, last: float, level_counts: FloatArray) -> float:
    """The log ratio of the density of `draw_sharpened` at `drawn` to that of the Dirichlet prior.

    Adding e to a parameter a, out of a total A, multiplies the density at p by
    p^e Gamma(A + e) Gamma(a) / (Gamma(a + e) Gamma(A)). That class is favoured with probability a / A.

    So a level's ratio is the sum over classes of p^e Gamma(A + e) Gamma(a + 1) / (Gamma(a + e) Gamma(A + 1)), which
    starts from 1e-300 so that it has a logarithm. The result is the log of (1 - s) + s * (the product of the levels'
    ratios), where s is the share of sharpened proposals.
    """
    size, log_plain, log_sharp = drawn.shape[1], math.log(1 - _SHARP_SHARE), math.log(_SHARP_SHARE)
    total = gamma * (size - 1) + last
    for level in range(len(drawn)):
        extra, ratio = _SHARPNESS * level_counts[level], 1e-300
        if extra > 0:
            for h in range(size):
                log_term = extra * math.log(drawn[level, h])
                if log_term + total * math.log(total + extra + 1) > -60:  # else the term is negligible
                    shape = gamma if h < size - 1 else last
                    log_term += math.lgamma(total + extra) - math.lgamma(shape + extra)
                    # The cap keeps exp from overflowing.
                    ratio += math.exp(min(log_term + math.lgamma(shape + 1) - math.lgamma(total + 1), 700.0))
            log_sharp += math.log(ratio)
    return max(log_plain, log_sharp) + math.log1p(math.exp(-abs(log_plain - log_sharp)))


@helper
def with_new_class(
    memberships: FloatArray, gamma: float, level_counts: FloatArray, generator: np.random.Generator
) -> tuple[FloatArray, float]:
    """Propose a new last class, which takes a share of each level's membership from the k old classes in proportion.

    Under the Dirichlet prior that share is Beta(gamma, k gamma), and `shares` holds it and its complement. Returns
    the new memberships, and the log ratio of the reverse proposal's density to this one's.
    """
    size = memberships.shape[1]
    grown, shares = np.empty((len(memberships), size + 1)), np.empty((len(memberships), 2))
    draw_sharpened(shares, gamma, size * gamma, level_counts, generator)
    for level in range(len(grown)):
        grown[level, size] = shares[level, 0]
        for h in range(size):
            grown[level, h] = max(shares[level, 1] * memberships[level, h], 1e-100)  # lest products underflow
    return grown, -log_sharpened(shares, gamma, size * gamma, level_counts)


@helper
def without_last_class(
    memberships: FloatArray, gamma: float, level_counts: FloatArray
) -> tuple[FloatArray, float]:
    """The reverse of `with_new_class`: drop the last class, and rescale the others."""
    size = memberships.shape[1] - 1
    shrunk, shares = np.empty((len(memberships), size)), np.zeros((len(memberships), 2))
    for level in range(len(shrunk)):
        shares[level, 0] = memberships[level, size]
        for h in range(size):
            shares[level, 1] += memberships[level, h]
        for h in range(size):
            shrunk[level, h] = memberships[level, h] / shares[level, 1]
    return shrunk, log_sharpened(shares, gamma, size * gamma, level_counts)
