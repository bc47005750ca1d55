"""The best subtree, and the sum over all subtrees, each in one pass from the leaves up.

A subtree scores the sum of `stop[u]` over its leaves and `split[u]` over its inner nodes. A node that
cannot be split has `split` = -inf. Nodes come after their parents, as in `shape.Tree`.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.numerics.jit import kernel

_TIE = 1e-9  # a smaller gain is rounding error, and the smaller tree wins


class Subtree(NamedTuple):
    score: float
    kept: BoolArray
    leaves: BoolArray


class Posterior(NamedTuple):
    log_total: float
    stop: FloatArray  # the probability that a node is a leaf, given that it is in the tree
    reach: FloatArray  # the probability that it is in the tree


@kernel
def _climb(parent: IntArray, stop: FloatArray, below: FloatArray, total: FloatArray, summed: bool) -> None:
    """`below` enters as `split`, and gains the totals of each node's children."""
    for node in range(len(parent) - 1, -1, -1):
        larger, smaller = max(stop[node], below[node]), min(stop[node], below[node])
        if summed and smaller > larger - 40:
            larger += math.log1p(math.exp(smaller - larger))
        total[node] = larger
        if node:
            below[parent[node]] += larger


@kernel
def _reach(parent: IntArray, onward: FloatArray, reach: FloatArray) -> None:
    for node in range(1, len(parent)):
        reach[node] = reach[parent[node]] * onward[parent[node]]


def _totals(
    parent: IntArray, stop: FloatArray, split: FloatArray, summed: bool
) -> tuple[FloatArray, FloatArray]:
    below, total = np.array(split, dtype=np.float64), np.empty(len(parent))
    _climb(parent, stop, below, total, summed)
    return below, total


def reach_of(parent: IntArray, onward: FloatArray) -> FloatArray:
    """The product of `onward` over each node's ancestors."""
    reach = np.ones(len(parent))
    _reach(parent, onward, reach)
    return reach


def best_subtree(parent: IntArray, stop: FloatArray, split: FloatArray) -> Subtree:
    below, total = _totals(parent, stop, split, summed=False)
    splits = below > stop + _TIE
    kept = reach_of(parent, splits.astype(np.float64)) > 0
    return Subtree(float(total[0]), kept, kept & ~splits)


def sum_over_subtrees(parent: IntArray, stop: FloatArray, split: FloatArray) -> Posterior:
    """With log prior times evidence as the scores, this is the exact posterior over subtrees."""
    below, total = _totals(parent, stop, split, summed=True)
    return Posterior(float(total[0]), np.exp(stop - total), reach_of(parent, np.exp(below - total)))
