"""Erase what a context tree can never read again from windows of recent states, so that far more of them are equal.

A tree reads back from the newest state for as long as the states lead to an inner node. A later row reaches today's
window only through newer states. So it reads further into the window only while the window's newest states match a
**tail** of some inner node's context: its oldest few states. The tails form a tree of their own, and what lies
beyond the longest matching tail cannot matter. This is the finite-state closure of a context tree.

For example, let the only deep context be "a, then b, then c". A window that ends in b may yet be followed by c, so
the state before that b must be kept. In a window that ends in any other state, it need not be. `Walk` applies this.
"""

from typing import Protocol

import numpy as np

from lagwise.arrays import HOLE, CodeArray, IntArray

_MOST_WORK = 50_000_000  # inner nodes times depth squared; beyond it the search costs more than a forecast


class TreeShape(Protocol):
    """A tree with one edge per node. Node 0 is the root, and an edge of a node of depth k reads lag k + 1."""

    @property
    def parent(self) -> IntArray: ...  # of each node
    @property
    def depth(self) -> IntArray: ...  # of each node
    @property
    def targets(self) -> IntArray: ...  # the node that each edge leads to
    @property
    def symbols(self) -> IntArray: ...  # the state on each edge


def _keys(nodes: IntArray, symbols: IntArray | CodeArray, n_states: int) -> IntArray:
    """Return one number for each edge, from its parent node and its state. HOLE stands for all negative codes."""
    return nodes * (n_states + 1) + np.maximum(symbols, HOLE) + 1


def readable_tails(tree: TreeShape, n_states: int) -> list[IntArray] | None:
    """Return the tree of tails as the sorted `_keys` of its edges, level by level. None if that would cost too much."""
    inner = np.unique(tree.parent[1:])  # the nodes that have children
    depths = tree.depth[inner]
    deepest = int(depths.max(initial=0))
    if len(inner) * float(deepest) ** 2 > _MOST_WORK:
        return None
    symbol_of = np.zeros(len(tree.parent), dtype=np.int64)
    symbol_of[tree.targets] = tree.symbols
    # Going up from an inner node to the root meets the states of its context, oldest first.
    oldest_first, nodes = np.empty((len(inner), deepest), dtype=np.int64), inner
    for column in oldest_first.T:
        column[:], nodes = symbol_of[nodes], np.maximum(tree.parent[nodes], 0)
    # A context of depth d has d tails. For each tail, `active` holds its context, and `unread` the column of
    # `oldest_first` with the newest of its states that is not yet read.
    active, unread = np.nonzero(np.arange(deepest) < depths[:, None])
    # Each tail is read from its newest state back, one level of the new tree at a time.
    levels, nodes = [], np.zeros(len(active), dtype=np.int64)
    while len(active):
        keys, nodes = np.unique(_keys(nodes, oldest_first[active, unread], n_states), return_inverse=True)
        levels.append(keys)
        active, nodes, unread = active[unread > 0], nodes[unread > 0], unread[unread > 0] - 1
    return levels


def forget(levels: list[IntArray], n_states: int, windows: CodeArray) -> None:
    """In each row of `windows`, oldest state first, overwrite what cannot matter with the oldest state that can.

    `levels` come from `readable_tails`. Each window goes down that tree from its newest state, and stays `active` for
    as long as it matches. A node's number is the place of its edge among the keys of its level.
    """
    active, nodes = np.arange(len(windows)), np.zeros(len(windows), dtype=np.int64)
    for column, keys in zip(range(windows.shape[1] - 1, 0, -1), levels, strict=False):
        wanted = _keys(nodes, windows[active, column], n_states)
        nodes = np.searchsorted(keys, wanted)
        matches = keys.take(nodes, mode="clip") == wanted
        windows[active[~matches], :column] = windows[active[~matches], column, None]
        active, nodes = active[matches], nodes[matches]
