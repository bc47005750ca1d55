"""Place the rows of partitioned data in a grown tree, so that its contexts can be fitted by sums."""

from functools import partial

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coded import Coded
from lagwise.data.partitions import Partitions
from lagwise.models.trees.covariate_fit import Placing
from lagwise.models.trees.growth import Grown
from lagwise.models.trees.shape import Tree
from lagwise.models.trees.terms import Terms, design_of
from lagwise.numerics.logit import Regressions
from lagwise.numerics.summed_logit import Summand, Summed


def _on_partition(
    tree: Tree,
    starts: IntArray,
    terms: Terms,
    width: int,
    needed: int,
    patchy: BoolArray,
    summand: Summand,
    data: Coded,
) -> FloatArray:
    """`starts` is where each node begins among the sorted windows, and rows need `needed` steps of past."""
    rows = np.flatnonzero((data.y != HOLE) & data.has_past(needed))
    rows = rows[data.weights_of(rows) > 0]
    leaves = np.zeros(len(rows), dtype=np.int64)
    for active, nodes in tree.descend(data, rows):
        leaves[active] = nodes
    order = np.argsort(starts[leaves], kind="stable")
    return summand(design_of(data, rows[order], terms, width, patchy), starts[leaves][order])


def in_partitions(parts: Partitions, needed: int, patchy: BoolArray) -> Placing:
    def place(grown: Grown, terms: Terms, width: int) -> Regressions:
        own = partial(_on_partition, grown.tree, grown.spans[:, 0].copy(), terms, width, needed, patchy)
        return Summed(grown.tree.n_states, lambda summand: parts.reduce(partial(own, summand), np.add))

    return place
