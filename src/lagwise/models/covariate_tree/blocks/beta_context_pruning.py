"""Steps 2 to 4 of the beta-context algorithm, which prune the maximal tree by likelihood-ratio tests.

See Zambom, Kim and Garcia, "Variable Length Markov Chain with Exogenous Covariates", sections 2.2 and 2.4.
Every test that the algorithm can make compares two entries of the table of fits, whatever the level. So
the p-values are found once, and each level then costs a few comparisons per node.

The table of fits, `NestedFits`, has a row for each node of the maximal tree and a column for each *step*: the
intercept alone, then one more lag of all covariates at a time. Each entry has a `score`, its `n_params`, and the
`weight` of its rows. Here the scores are log-likelihoods. `LagBlocks.min_depth` is the shortest context that may
use each step.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.models.covariate_tree.blocks.selection import BlockChoice
from lagwise.models.covariate_tree.blocks.terms import LagBlocks
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.logit_ranges.nested import NestedFits

# The paper chooses its two tuning values by BIC. These are the values that are tried.
LEVELS = np.geomspace(1e-8, 0.1, 29)  # gamma, the level of the tests, four to each power of ten
ROWS_PER_PARAMETER = (2.0, 5.0, 10.0)  # the paper's s


class PrunedTree(NamedTuple):
    choice: BlockChoice
    level: float
    bic: float


def _p_values(gain: FloatArray, df: FloatArray) -> FloatArray:
    """The p-values of likelihood-ratio tests, from the gains in log-likelihood and the parameters that they cost."""
    return np.where(df > 0, chdtrc(np.maximum(df, 1), 2 * np.maximum(gain, 0)), 1.0)


def _allowed_steps(fits: NestedFits, min_per_param: float) -> BoolArray:
    """(nodes, steps): whether a node has enough rows for a step and for all before it."""
    allowed = np.isfinite(fits.score) & (fits.weight >= min_per_param * fits.n_params)
    allowed[:, 0] = True
    return np.logical_and.accumulate(allowed, axis=1)


def drop_oldest_lag(fits: NestedFits, allowed: BoolArray) -> FloatArray:
    """Step 2 (equation 2.3): the (nodes, steps) p-values for dropping each step from the fit that ends with it."""
    p_values = np.ones(fits.score.shape)
    node, step = np.nonzero(allowed[:, 1:])
    gain, df = (table[node, step + 1] - table[node, step] for table in (fits.score, fits.n_params))
    p_values[node, step + 1] = _p_values(gain, df)
    return p_values


def merge_siblings(tree: Tree, fits: NestedFits, last_step: IntArray) -> FloatArray:
    """Step 3a (equation 2.5): the p-value for replacing each node's children, less their oldest lag, by the node.

    For p siblings with h lags of d covariates, that has (p - 1)^2 (1 + d h) degrees of freedom. The paper's
    (p - 1)(1 + d h) is right only for two states.
    """
    nodes, parents = np.arange(len(tree)), tree.parent[1:]
    child_step = np.minimum(last_step[parents], last_step[1:])
    gain, df = (
        np.bincount(parents, table[nodes[1:], child_step], minlength=len(tree)) - table[nodes, last_step]
        for table in (fits.score, fits.n_params)
    )
    return np.where(tree.is_leaf, 1.0, _p_values(gain, df))


def prune(
    tree: Tree, fits: NestedFits, terms: LagBlocks, min_per_param: float, levels: FloatArray
) -> PrunedTree:
    """Run steps 2 to 4 at each of the `levels`, and return the result with the least BIC."""
    allowed = _allowed_steps(fits, min_per_param)
    lag_tests = drop_oldest_lag(fits, allowed)
    is_oldest = terms.min_depth[: allowed.shape[1]] == tree.depth[:, None]
    oldest_lag_test = np.where(is_oldest, lag_tests, 1.0).min(axis=1)

    # Siblings merge only if none keeps its oldest lag (step 3b) or has children (step 4). So a node stays split
    # at any level above the least p-value of all those tests below it.
    split_above = merge_siblings(tree, fits, allowed.sum(axis=1) - 1)
    for depth in range(int(tree.depth.max()), 0, -1):
        layer = np.flatnonzero(tree.depth == depth)
        np.minimum.at(split_above, tree.parent[layer], np.minimum(split_above, oldest_lag_test)[layer])
    splits = split_above < levels[:, None]  # this and the next two are (levels, nodes)
    kept = splits[:, tree.parent]
    kept[:, 0] = True
    leaves = kept & ~splits

    # Step 3b: lags are dropped one by one from the oldest, until a test rejects. So a step stays if its own test
    # or that of any later step rejects. The slice runs from the last step back to step 1.
    least_so_far = np.minimum.accumulate(lag_tests[:, :0:-1], axis=1)
    steps = (least_so_far <= levels[:, None, None]).sum(axis=2)
    costs = -2 * fits.score + np.log(max(fits.weight[0, 0], 1)) * fits.n_params
    bic = np.where(leaves, costs[np.arange(len(tree)), steps], 0).sum(axis=1)
    best = int(bic.argmin())
    return PrunedTree(
        BlockChoice(kept[best], leaves[best], steps[best]), float(levels[best]), float(bic[best])
    )
