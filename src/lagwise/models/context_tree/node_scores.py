"""How each method scores a node from its counts, in the one form that the scan evaluates.

With n_a rows of each next state a, N rows in all and K distinct states, a leaf fits
sum of cell(n_a) + size(N) + variety(K).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from lagwise.arrays import FloatArray

JEFFREYS, HIERARCHICAL, BIC, DIVERGENCE = range(4)
CELL, SIZE, VARIETY = range(3)
_TABULATED = 2048


class Prior(NamedTuple):
    """The Bayesian model. Without a `discount`, each leaf's law is Dirichlet(1/2, ..., 1/2).

    With one, each node's law is a Pitman-Yor process around its parent's, with one table per state, which
    is interpolated Kneser-Ney smoothing.
    """

    split_probability: float
    discount: float = 0.0
    concentration: float = 0.0

    @property
    def hierarchical(self) -> bool:
        return self.discount > 0


class Scoring(NamedTuple):
    kind: int
    n_states: int
    depth: int
    leaf: float = 0.0  # added to a leaf that could have been split
    last_leaf: float = 0.0  # added to one that could not
    split: float = 0.0
    cell_shift: float = 0.0  # cell(n) = lgamma(n + cell_shift) + cell_offset, or else n log n
    cell_offset: float = 0.0
    size_shift: float = 0.0  # size(N) = size_offset - lgamma(N + size_shift), or else -N log N
    size_offset: float = 0.0
    discount: float = 0.0
    min_count: float = 0.0
    whole_only: bool = False  # whether a split is judged only on the rows that have its lag

    def tables(self) -> FloatArray:
        """The three terms at small whole numbers."""
        n = np.arange(max(_TABULATED, self.n_states + 2), dtype=np.float64)
        tables = np.zeros((3, len(n)))
        if self.kind in (BIC, DIVERGENCE):
            tables[CELL], tables[SIZE] = xlogy(n, n), -xlogy(n, n)
            return tables
        tables[CELL, 1:] = gammaln(n[1:] + self.cell_shift) + self.cell_offset
        tables[SIZE, 1:] = self.size_offset - gammaln(n[1:] + self.size_shift)
        if self.kind == HIERARCHICAL:
            tables[CELL, 1] = tables[SIZE, 1] = 0.0  # exactly, as the sweep has a short cut for it
            tables[VARIETY, 2:] = np.cumsum(np.log(self.size_shift + self.discount * n[1:-1]))
        return tables


def bayes_scoring(prior: Prior, n_states: int, depth: int) -> Scoring:
    """Log prior plus log marginal likelihood, as in Kontoyiannis et al., "Bayesian Context Trees"."""
    tree = (math.log1p(-prior.split_probability), 0.0, math.log(prior.split_probability))
    if not prior.hierarchical:
        leaves = (0.5, -math.lgamma(0.5), n_states / 2, math.lgamma(n_states / 2))
        return Scoring(JEFFREYS, n_states, depth, *tree, *leaves)
    discount, concentration = prior.discount, prior.concentration
    leaves = (-discount, -math.lgamma(1 - discount), concentration, math.lgamma(concentration + 1))
    return Scoring(HIERARCHICAL, n_states, depth, *tree, *leaves, discount)


def bic_scoring(n_states: int, depth: int, n_obs: float) -> Scoring:
    """Minus half the BIC. Every leaf of a proper tree pays, seen or not."""
    penalty = (n_states - 1) / 2 * math.log(max(n_obs, 1))
    return Scoring(BIC, n_states, depth, -penalty, -penalty)
