"""Grow the maximal tree: the largest that the data support. Every search of the covariate tree prunes this one.

It is step 1 of the algorithm in Zambom, Kim and Garcia, "Variable Length Markov Chain with Exogenous Covariates".
A node of depth k is split by the state k + 1 rows back.
Rows are sorted by their past as the tree grows, so that each node owns one contiguous range of them.
Children are placed largest first, and those too small to stand alone form one pool after them. Last come two
leaves for rows whose past runs out: at the start of a sequence, and at a hole. No edge leads to the second, so
nothing is predicted from it. A node's range is the same at any size threshold.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.models.covariate_tree.pasts.equal_pasts import EqualPasts
from lagwise.models.shared.trees.shape import Tree
from lagwise.numerics.jit import lean_kernel
from lagwise.numerics.logit_ranges.likelihood import Records, record_type

# `is_final` marks a pool or a leaf for pasts that run out, which is never split.
_NODE = record_type(parent=int, depth=int, start=int, stop=int, weight=float, is_final=bool)
# A node's rows fall into buckets by the next older state: 0 at the start of a sequence, then one for each state,
# and last one for a hole.
_BUCKET = record_type(weight=float, n_rows=int, place=int)
_EXTRA_CHILDREN = 3  # besides the large ones: the pool, and the two leaves for pasts that run out
_FIRST_CAPACITY = 4096  # nodes; a tree that needs more is grown again with more room, to the same result


class GrownTree(NamedTuple):
    """The maximal tree, with its rows."""

    tree: Tree
    spans: IntArray  # (nodes, 2): each node's range of `rows`
    weight: FloatArray  # of each node's rows
    rows: IntArray


@lean_kernel
def _grow(
    y: CodeArray, rows: IntArray, before: IntArray, weights: FloatArray, least: FloatArray, n_needed: int,
    order: IntArray, nodes: Records, children: IntArray, buckets: Records, ranking: IntArray,
    bucket_of: IntArray, resorted: IntArray,
) -> int:  # fmt: skip
    """Sort `order` and fill `nodes` and their (nodes, buckets) `children`, breadth first, from the root.

    `y` holds the states of the whole timeline, with a negative code at a hole. `rows` are the positions in it to
    fit, `before` is how many earlier rows each has in its sequence, and `weights` are theirs. `order` is a
    permutation of those, of which each node owns a range. `least` and `n_needed` are as in `grow_maximal_tree`.
    The last four arguments are scratch. Returns the number of nodes, or -1 if `nodes` is too short for them.
    """
    hole = len(buckets) - 1  # the bucket of the rows whose next older state is missing
    index, count = -1, 1  # the node in hand, and how many there are
    while index + 1 < count:
        index += 1
        node = nodes[index]
        lag = node.depth + 1
        if lag >= len(least) or node.is_final or node.weight < least[lag]:
            continue
        for which in range(hole + 1):
            buckets[which].weight, buckets[which].n_rows = 0.0, 0
        for at in range(node.start, node.stop):
            row, which = order[at], 0
            if before[row] >= lag:
                state = y[rows[row] - lag]
                which = state + 1 if state >= 0 else hole
            bucket_of[at], bucket = which, buckets[which]
            bucket.weight += weights[row]
            bucket.n_rows += 1

        # Rank the states' buckets by an insertion sort, as alphabets are small here.
        enough, n_large, pooled = least[lag], 0, 0.0
        for which in range(1, hole):
            at, weight = which - 1, buckets[which].weight
            while at and buckets[ranking[at - 1]].weight < weight:
                ranking[at] = ranking[at - 1]
                at -= 1
            ranking[at] = which
            if weight >= enough:
                n_large += 1
            else:
                pooled += weight
        ranking[hole - 1], ranking[hole] = 0, hole
        # The pool, and the rows at the start of a sequence, each count as one child if they are large enough.
        if n_large == 0 or n_large + (pooled >= enough) + (buckets[0].weight >= enough) < n_needed:
            continue
        if count + n_large + _EXTRA_CHILDREN > len(nodes):
            return -1

        # Make the children, and give each bucket its place in the range of its child.
        position, first_child = node.start, count
        for rank in range(hole + 1):
            which = ranking[rank]
            bucket = buckets[which]
            bucket.place = position
            if bucket.n_rows:
                is_pooled = 0 < which < hole and rank >= n_large
                number = first_child + n_large if is_pooled else count  # all small states share one child
                child = nodes[number]
                if number == count:
                    child.parent, child.depth, child.start, child.is_final = (
                        index,
                        lag,
                        position,
                        rank >= n_large,
                    )
                    count += 1
                position += bucket.n_rows
                child.stop = position
                child.weight += bucket.weight
                children[index, which] = number

        # A counting sort moves the rows to those places.
        for at in range(node.start, node.stop):
            bucket = buckets[bucket_of[at]]
            resorted[bucket.place] = order[at]
            bucket.place += 1
        for at in range(node.start, node.stop):
            order[at] = resorted[at]
    return count


def grow_maximal_tree(data: Coded, rows: IntArray, least: FloatArray, n_needed: int = 1) -> GrownTree:
    """Split nodes down to the depth `len(least)` - 1. A child of depth k needs a weight of `least[k]`.

    A split needs `n_needed` children of that weight, among which the pool of the smaller ones counts as one.
    """
    # Rows that share their whole past stay together, so one example of each, with their total weight, is enough.
    n_states, pasts = data.n_states[0], EqualPasts.of(data, rows, len(least) - 1)
    rows, weights, before = pasts.examples, pasts.weights(data), data.steps_before(pasts.examples)
    buckets, ranking = np.empty(n_states + 2, _BUCKET), np.empty(n_states + 2, np.int64)
    scratch = buckets, ranking, np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    capacity = max(min(len(rows), _FIRST_CAPACITY), 1)
    while True:
        # A node takes n_states + 2 numbers for its children, and 6 for its record.
        check_memory(8.0 * capacity * (n_states + 8), "Growing the tree", "Lower max_depth.")
        nodes, children = np.zeros(capacity, _NODE), np.zeros((capacity, n_states + 2), dtype=np.int64)
        nodes[0] = (-1, 0, 0, len(rows), weights.sum(), False)  # the root has no parent, and owns every row
        order = np.arange(len(rows))
        count = _grow(data.y, rows, before, weights, least, n_needed, order, nodes, children, *scratch)
        if count >= 0:
            break
        capacity *= 8
    nodes, children = nodes[:count], children[:count, :-1]  # the last bucket, that of holes, gets no edge
    keys = np.flatnonzero(children)  # `Tree` keys an edge by just this flat index of (node, bucket)
    tree = Tree(n_states, nodes["parent"].copy(), nodes["depth"].copy(), keys, children.ravel()[keys])
    rows, edges = pasts.sorted(order)
    spans = edges[
        np.column_stack([nodes["start"], nodes["stop"]])
    ]  # from ranges of examples to ranges of rows
    return GrownTree(tree, spans, nodes["weight"].copy(), rows)
