"""How each method scores a node of a context tree from its counts, in the one form that `subtree_sweep` evaluates.

With n_a rows of each next state a, N rows in all and K distinct states, the fit of a leaf is

    sum over a of cell(n_a) + size(N) + variety(K).

For the Bayesian kinds this is the log marginal likelihood. For BIC and the divergence it is the maximised
log-likelihood, in which cell(n) = n log n and size(N) = -N log N. Only the hierarchical prior has a `variety` term.

With m states, the Jeffreys prior has cell(n) = log(Gamma(n + 1/2) / Gamma(1/2)) and size(N) = log(Gamma(m/2) /
Gamma(N + m/2)). With the discount d and the concentration c, the hierarchical prior has

    cell(n) = log(Gamma(n - d) / Gamma(1 - d))
    size(N) = log(Gamma(c + 1) / Gamma(c + N))
    variety(K) = sum for i from 1 to K - 1 of log(c + i d).

The probability of first drawing those K states is scored at the parent.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from lagwise.arrays import FloatArray
from lagwise.saved import Number

JEFFREYS, HIERARCHICAL, BIC, DIVERGENCE = range(4)  # the kinds of score
CELL, SIZE, VARIETY = range(3)  # the rows of `NodeScoring.tables`
_TABULATED = 2048  # counts below this are looked up, as logarithms would take most of the sweep's time


class TreePrior(NamedTuple):
    """The prior of the Bayesian tree. Without a `discount`, each leaf's distribution is Dirichlet(1/2, ..., 1/2).

    With one, each node's distribution is a Pitman-Yor process around its parent's, with one table per state. That
    is interpolated Kneser-Ney smoothing (Teh, "A hierarchical Bayesian language model based on Pitman-Yor
    processes").
    """

    split_probability: Annotated[float, Number(1e-300, 0.5)]
    discount: Annotated[float, Number(0, 0.999)] = 0.0
    concentration: Annotated[float, Number(0, 1e6)] = 0.0

    def check_saved(self, require: Any) -> None:
        """Refuse a saved prior that could not be used. The annotations above give the range of each field."""
        require(
            self.concentration >= 1e-6 or not self.hierarchical, "needs a concentration with its discount"
        )

    @property
    def hierarchical(self) -> bool:
        return self.discount > 0


class NodeScoring(NamedTuple):
    """The constants of one method.

    A tree scores the sum of its leaves' fits, plus one of `leaf`, `last_leaf` and `split` for each node.
    """

    kind: int
    n_states: int
    depth: int  # the deepest that a context may be
    leaf: float = 0.0  # added to a leaf that could have been split
    last_leaf: float = 0.0  # added to one that could not
    split: float = 0.0  # added to an inner node
    cell_shift: float = 0.0  # cell(n) = lgamma(n + cell_shift) + cell_offset, or else n log n
    cell_offset: float = 0.0
    size_shift: float = 0.0  # size(N) = size_offset - lgamma(N + size_shift), or else -N log N
    size_offset: float = 0.0
    discount: float = 0.0
    min_count: float = 0.0  # for DIVERGENCE: the rows that a child needs in order to count
    whole_only: bool = False  # whether a split is judged only on the rows that have its lag

    def tables(self) -> FloatArray:
        """Return the (3, counts) values of `cell`, `size` and `variety` at small whole numbers."""
        n = np.arange(max(_TABULATED, self.n_states + 2), dtype=np.float64)
        tables = np.zeros((3, len(n)))
        if self.kind in (BIC, DIVERGENCE):
            tables[CELL], tables[SIZE] = xlogy(n, n), -xlogy(n, n)
            return tables
        tables[CELL, 1:] = gammaln(n[1:] + self.cell_shift) + self.cell_offset
        tables[SIZE, 1:] = self.size_offset - gammaln(n[1:] + self.size_shift)
        if self.kind == HIERARCHICAL:
            # Both are 0 in theory. The sweep takes a short cut after a test for equality, which rounding would
            # spoil.
            tables[CELL, 1] = tables[SIZE, 1] = 0.0
            tables[VARIETY, 2:] = np.cumsum(np.log(self.size_shift + self.discount * n[1:-1]))
        return tables


def bayes_scoring(prior: TreePrior, n_states: int, depth: int) -> NodeScoring:
    """Score a tree by its log prior plus log marginal likelihood (Kontoyiannis et al., "Bayesian Context Trees")."""
    leaf, split = math.log1p(-prior.split_probability), math.log(prior.split_probability)
    scoring = NodeScoring(JEFFREYS, n_states, depth, leaf=leaf, split=split)
    if not prior.hierarchical:
        return scoring._replace(
            cell_shift=0.5,
            cell_offset=-math.lgamma(0.5),
            size_shift=n_states / 2,
            size_offset=math.lgamma(n_states / 2),
        )
    return scoring._replace(
        kind=HIERARCHICAL,
        cell_shift=-prior.discount,
        cell_offset=-math.lgamma(1 - prior.discount),
        size_shift=prior.concentration,
        size_offset=math.lgamma(prior.concentration + 1),
        discount=prior.discount,
    )


def bic_scoring(n_states: int, depth: int, n_obs: float) -> NodeScoring:
    """Score a tree by minus half its BIC. A split has a child for every state, and each leaf pays, seen or not."""
    penalty = (n_states - 1) / 2 * math.log(max(n_obs, 1))
    return NodeScoring(BIC, n_states, depth, leaf=-penalty, last_leaf=-penalty)
