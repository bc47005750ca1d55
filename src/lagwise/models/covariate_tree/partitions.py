"""Place the rows of partitioned data in a grown tree, so that its contexts can be fitted by sums."""

from functools import partial

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.partitions.scan import Partitions
from lagwise.models.covariate_tree.equal_pasts import EqualPasts
from lagwise.models.covariate_tree.fitting import Placing
from lagwise.models.covariate_tree.growth import Grown
from lagwise.models.covariate_tree.terms import Terms, design_of
from lagwise.models.shared.trees.shape import Tree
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
    pasts = EqualPasts.of(data, rows[data.weights_of(rows) > 0], int(tree.depth.max()))
    leaves = np.zeros(len(pasts.examples), dtype=np.int64)
    for active, nodes in tree.descend(data, pasts.examples):
        leaves[active] = nodes
    order = np.argsort(starts[leaves], kind="stable")
    rows, edges = pasts.sorted(order)
    places = np.repeat(starts[leaves][order], np.diff(edges))
    return summand(design_of(data, rows, terms, width, patchy), places)


def in_partitions(parts: Partitions, needed: int, patchy: BoolArray) -> Placing:
    def place(grown: Grown, terms: Terms, width: int) -> Regressions:
        own = partial(_on_partition, grown.tree, grown.spans[:, 0].copy(), terms, width, needed, patchy)
        return Summed(grown.tree.n_states, lambda summand: parts.reduce(partial(own, summand), np.add))

    return place
