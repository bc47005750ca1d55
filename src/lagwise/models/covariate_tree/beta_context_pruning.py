"""The beta-context algorithm of Zambom, Kim and Garcia, "Variable Length Markov Chain with Exogenous
Covariates", sections 2.2 and 2.4.

Every test that the algorithm can make compares two entries of the table of fits, whatever the level. So
the p-values are found once, and each level then costs a few comparisons per node.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.models.covariate_tree.selection import Choice
from lagwise.models.covariate_tree.terms import Terms
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.logit_ranges.nested import NestedFits

LEVELS = np.geomspace(1e-8, 0.1, 29)
"""The values of gamma, and below of s, among which BIC chooses."""
ROWS_PER_PARAMETER = (2.0, 5.0, 10.0)


class Pruned(NamedTuple):
    choice: Choice
    level: float
    bic: float


def _p_values(gain: FloatArray, freedom: FloatArray) -> FloatArray:
    """Of likelihood-ratio tests. The degrees of freedom are the parameters that a test removes."""
    return np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), 2 * np.maximum(gain, 0)), 1.0)


def _allowed(fits: NestedFits, min_per_param: float) -> BoolArray:
    allowed = np.isfinite(fits.score) & (fits.weight >= min_per_param * fits.n_params)
    allowed[:, 0] = True
    return np.logical_and.accumulate(allowed, axis=1)


def drop_oldest_lag(fits: NestedFits, allowed: BoolArray) -> FloatArray:
    """(nodes, steps): the p-value for dropping each step from the fit that ends with it (equation 2.3)."""
    p_values = np.ones(fits.score.shape)
    node, step = np.nonzero(allowed[:, 1:])
    gain, freedom = (table[node, step + 1] - table[node, step] for table in (fits.score, fits.n_params))
    p_values[node, step + 1] = _p_values(gain, freedom)
    return p_values


def merge_siblings(tree: Tree, fits: NestedFits, last_step: IntArray) -> FloatArray:
    """The p-value for replacing each node's children, less their oldest lag, by the node (equation 2.6).

    For p siblings with h lags of d covariates that has (p - 1)^2 (1 + d h) degrees of freedom. The paper's
    (p - 1)(1 + d h) is right only for two states.
    """
    nodes, parents = np.arange(len(tree)), tree.parent[1:]
    child_step = np.minimum(last_step[parents], last_step[1:])
    gain, freedom = (
        np.bincount(parents, table[nodes[1:], child_step], minlength=len(tree)) - table[nodes, last_step]
        for table in (fits.score, fits.n_params)
    )
    return np.where(tree.is_leaf, 1.0, _p_values(gain, freedom))


def prune(tree: Tree, fits: NestedFits, terms: Terms, min_per_param: float, levels: FloatArray) -> Pruned:
    """Steps 2 to 4 at each level, and the result with the least BIC."""
    allowed = _allowed(fits, min_per_param)
    lag_tests = drop_oldest_lag(fits, allowed)
    oldest = np.where(terms.min_depth[: allowed.shape[1]] == tree.depth[:, None], lag_tests, 1.0).min(axis=1)
    # Siblings merge only if none keeps its oldest lag (step 3b) or has children (step 4).
    keeps_children = merge_siblings(tree, fits, allowed.sum(axis=1) - 1)
    for depth in range(int(tree.depth.max()), 0, -1):
        layer = np.flatnonzero(tree.depth == depth)
        np.minimum.at(keeps_children, tree.parent[layer], np.minimum(keeps_children, oldest)[layer])
    splits = keeps_children < levels[:, None]
    kept = splits[:, tree.parent]
    kept[:, 0] = True
    leaves = kept & ~splits
    # Lags go one by one from the oldest, until a test rejects.
    any_later = np.minimum.accumulate(lag_tests[:, :0:-1], axis=1)
    steps = (any_later <= levels[:, None, None]).sum(axis=2)
    costs = -2 * fits.score + np.log(max(fits.weight[0, 0], 1)) * fits.n_params
    bic = np.where(leaves, costs[np.arange(len(tree)), steps], 0).sum(axis=1)
    best = int(bic.argmin())
    return Pruned(Choice(kept[best], leaves[best], steps[best]), float(levels[best]), float(bic[best]))
