"""Grow the largest tree that the data support (step 1 of the beta-context algorithm).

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

_PARENT, _DEPTH, _START, _STOP, _POOLED = range(5)


class Grown(NamedTuple):
    tree: Tree
    spans: IntArray  # (nodes, 2): each node's range of `rows`
    weight: FloatArray
    rows: IntArray


class _Pasts(NamedTuple):
    y: CodeArray
    rows: IntArray
    before: IntArray
    weights: FloatArray


class _Tables(NamedTuple):
    order: IntArray
    nodes: IntArray
    weight: FloatArray
    children: IntArray
    # The rest is scratch space: two by row, and three by slot.
    slots: IntArray
    sorted_part: IntArray
    place: IntArray
    ranking: IntArray
    mass: FloatArray


@lean_kernel
def _grow(pasts: _Pasts, least: FloatArray, groups_needed: int, tables: _Tables) -> int:
    """Sort `order` and fill the tables, breadth first. Returns the nodes made, or -1 if they do not fit."""
    y, rows, before, weights = pasts
    order, nodes, weight, children, slots, sorted_part, place, ranking, mass = tables
    n_slots = len(mass)
    hole = n_slots - 1  # slot 0 is for the start of a sequence
    node, count = -1, 1
    while node + 1 < count:
        node += 1
        lag, start, stop = nodes[node, _DEPTH] + 1, nodes[node, _START], nodes[node, _STOP]
        if lag >= len(least) or nodes[node, _POOLED] or weight[node] < least[lag]:
            continue
        for slot in range(n_slots):
            mass[slot], place[slot] = 0.0, 0
        for at in range(start, stop):
            row = order[at]
            slot = 0
            if before[row] >= lag:
                slot = y[rows[row] - lag] + 1 if y[rows[row] - lag] >= 0 else hole
            slots[at] = slot
            mass[slot] += weights[row]
            place[slot] += 1
        n_large, pool = 0, 0.0
        for slot in range(1, hole):  # an insertion sort, as alphabets are small here
            at = slot - 1
            while at and mass[ranking[at - 1]] < mass[slot]:
                ranking[at] = ranking[at - 1]
                at -= 1
            ranking[at] = slot
            n_large += mass[slot] >= least[lag]
            pool += mass[slot] * (mass[slot] < least[lag])
        ranking[hole - 1], ranking[hole] = 0, hole
        if n_large == 0 or n_large + int(pool >= least[lag]) + int(mass[0] >= least[lag]) < groups_needed:
            continue
        if count + n_large + 3 > len(nodes):
            return -1
        position, first_child = start, count
        for rank in range(n_slots):
            slot = ranking[rank]
            size = place[slot]
            place[slot] = position
            if size:
                child = first_child + min(rank, n_large) if 0 < slot < hole else count
                if child == count:
                    nodes[child, _PARENT], nodes[child, _DEPTH], nodes[child, _START] = node, lag, position
                    nodes[child, _POOLED] = rank >= n_large
                    count += 1
                position += size
                nodes[child, _STOP] = position
                weight[child] += mass[slot]
                children[node, slot] = child
        for at in range(start, stop):
            sorted_part[place[slots[at]]] = order[at]
            place[slots[at]] += 1
        for at in range(start, stop):
            order[at] = sorted_part[at]
    return count


def grow(data: Coded, rows: IntArray, least: FloatArray, groups_needed: int) -> Grown:
    """Split while a child of depth k has a weight of at least `least[k]`, down to depth `len(least)` - 1.

    A split also needs `groups_needed` children of that size, among which the pool counts as one.
    """
    n_states, pasts = data.n_states[0], EqualPasts.of(data, rows, len(least) - 1)
    rows, weights, before = pasts.examples, pasts.weights(data), data.steps_before(pasts.examples)
    capacity, count = 64 if len(rows) < 2000 else 512, -1
    by_row, by_slot = np.empty((2, len(rows)), np.int64), np.empty((2, n_states + 2), np.int64)
    scratch = by_row[0], by_row[1], by_slot[0], by_slot[1], np.empty(n_states + 2)
    while count < 0:
        capacity *= 8
        check_memory(8.0 * capacity * (n_states + 7), "Growing the tree", "Lower max_depth.")
        nodes, weight = np.zeros((capacity, 5), dtype=np.int64), np.zeros(capacity)
        children, order = np.zeros((capacity, n_states + 2), dtype=np.int64), np.arange(len(rows))
        nodes[0], weight[0] = (-1, 0, 0, len(rows), 0), weights.sum()
        tables = _Tables(order, nodes, weight, children, *scratch)
        count = _grow(_Pasts(data.y, rows, before, weights), least, groups_needed, tables)
    children = children[:count, :-1]
    keys = np.flatnonzero(children)  # the flat index of (node, slot) is its edge key
    parent, depth = nodes[:count, _PARENT].copy(), nodes[:count, _DEPTH].copy()
    tree = Tree(n_states, parent, depth, keys, children.ravel()[keys])
    rows, edges = pasts.sorted(order)
    return Grown(tree, edges[nodes[:count, _START : _STOP + 1]], weight[:count], rows)
