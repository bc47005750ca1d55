"""The best subtree of a tree, and the sum over all its subtrees, each in one pass from the leaves up.

These are context-tree maximising and weighting, as in Kontoyiannis et al., "Bayesian Context Trees". Both context
trees and covariate trees choose their contexts with them.

A subtree scores the sum of `stop[u]` over its leaves and of `split[u]` over its inner nodes. A node that cannot
be split has `split` = -inf. Nodes come after their parents, as in `shape.Tree`.

The root is node 0, with the parent -1. From the leaves up,

    if_split[u] = split[u] + the sum of total[v] over u's children v
    total[u]    = max(stop[u], if_split[u])                for the best subtree
    total[u]    = log(exp(stop[u]) + exp(if_split[u]))     for the sum over subtrees.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.numerics.jit import lean_kernel

TIE = 1e-9  # a smaller gain in score is rounding error, and the smaller tree wins
NEGLIGIBLE_LOG = 40.0  # a term this far below another, in logs, is lost in rounding when they are added


class Subtree(NamedTuple):
    """A subtree, as marks on the nodes of the whole tree."""

    score: float
    kept: BoolArray
    leaves: BoolArray


class SubtreePosterior(NamedTuple):
    """A distribution over subtrees, in which each has a probability proportional to exp(score)."""

    log_total: float  # of exp(score) over all subtrees
    stop: FloatArray  # the probability that a node is a leaf, given that it is in the tree
    reach: FloatArray  # the probability that it is in the tree


@lean_kernel
def _pass_up(
    parent: IntArray, stop: FloatArray, if_split: FloatArray, total: FloatArray, summed: bool
) -> None:
    """Fill in `total`, and add each node's total to its parent's `if_split`."""
    for node in range(len(parent) - 1, -1, -1):
        larger, smaller = max(stop[node], if_split[node]), min(stop[node], if_split[node])
        if summed and smaller > larger - NEGLIGIBLE_LOG:
            larger += math.log1p(math.exp(smaller - larger))
        total[node] = larger
        if node:
            if_split[parent[node]] += larger


def _subtree_scores(
    parent: IntArray, stop: FloatArray, split: FloatArray, summed: bool
) -> tuple[FloatArray, FloatArray]:
    """Return each node's best score, or its log sum if `summed`: over the subtrees that split it, and over all."""
    if_split, total = np.array(split, dtype=np.float64), np.empty(len(parent))
    _pass_up(parent, stop, if_split, total, summed)
    return if_split, total


def reach_of(parent: IntArray, onward: FloatArray) -> FloatArray:
    """Return the product of `onward` over each node's ancestors.

    If `onward` is the probability that a node is split, this is the probability that a node is in the tree.
    """
    ancestor = np.maximum(parent, 0)
    reach = np.where(parent < 0, 1.0, onward[ancestor])
    while ancestor.any():  # each round doubles the number of ancestors taken in
        reach, ancestor = reach * reach[ancestor], ancestor[ancestor]
    return reach


def best_subtree(parent: IntArray, stop: FloatArray, split: FloatArray) -> Subtree:
    """Return the subtree of the highest score."""
    if_split, total = _subtree_scores(parent, stop, split, summed=False)
    splits = if_split > stop + TIE
    kept = reach_of(parent, splits.astype(np.float64)) > 0
    return Subtree(float(total[0]), kept, kept & ~splits)


def sum_over_subtrees(parent: IntArray, stop: FloatArray, split: FloatArray) -> SubtreePosterior:
    """Return the exact posterior over subtrees, where the scores are the log of prior times evidence."""
    if_split, total = _subtree_scores(parent, stop, split, summed=True)
    return SubtreePosterior(float(total[0]), np.exp(stop - total), reach_of(parent, np.exp(if_split - total)))


def log_total_of(parent: IntArray, stop: FloatArray, split: FloatArray) -> float:
    """Return the `log_total` of that posterior alone, which is quicker."""
    _, total = _subtree_scores(parent, stop, split, summed=True)
    return float(total[0])
