"""Shorten pasts to what a context tree can still read, so that far more of them are equal.

A tree reads back for as long as the states lead to nodes that have children. Later rows will reach today's window
through newer states, so they read on only while it matches the older end of such a node's path. These ends make
a tree of their own, whose leaves are the states of a finite chain.
"""

from typing import Protocol

import numpy as np

from lagwise.arrays import HOLE, CodeArray, IntArray

_MOST_WORK = 50_000_000


class TreeShape(Protocol):
    """A tree with one edge per node. Node 0 is the root, and an edge of a node of depth k reads lag k + 1."""

    @property
    def parent(self) -> IntArray: ...
    @property
    def depth(self) -> IntArray: ...
    @property
    def targets(self) -> IntArray: ...
    @property
    def symbols(self) -> IntArray: ...


def _keys(nodes: IntArray, symbols: IntArray | CodeArray, n_states: int) -> IntArray:
    return nodes * (n_states + 1) + np.maximum(symbols, HOLE) + 1


def ends_of_paths(tree: TreeShape, n_states: int) -> list[IntArray] | None:
    """Level by level, the sorted edges of the tree of those ends. None if it would cost too much."""
    inner = np.unique(tree.parent[1:])
    depths = tree.depth[inner]
    deepest = int(depths.max(initial=0))
    if len(inner) * float(deepest) ** 2 > _MOST_WORK:
        return None
    symbol_of = np.zeros(len(tree.parent), dtype=np.int64)
    symbol_of[tree.targets] = tree.symbols
    oldest_first, nodes = np.empty((len(inner), deepest), dtype=np.int64), inner
    for column in oldest_first.T:
        column[:], nodes = symbol_of[nodes], np.maximum(tree.parent[nodes], 0)
    lines, unread = np.nonzero(np.arange(deepest) < depths[:, None])  # one per path and length of its end
    levels, nodes = [], np.zeros(len(lines), dtype=np.int64)
    while len(lines):
        keys, nodes = np.unique(_keys(nodes, oldest_first[lines, unread], n_states), return_inverse=True)
        levels.append(keys)
        lines, nodes, unread = lines[unread > 0], nodes[unread > 0], unread[unread > 0] - 1
    return levels


def forget(levels: list[IntArray], n_states: int, windows: CodeArray) -> None:
    """In each line of `windows`, oldest first, overwrite what cannot matter with the oldest state that can."""
    lines, nodes = np.arange(len(windows)), np.zeros(len(windows), dtype=np.int64)
    for column, keys in zip(range(windows.shape[1] - 1, 0, -1), levels, strict=False):
        wanted = _keys(nodes, windows[lines, column], n_states)
        nodes = np.searchsorted(keys, wanted)
        matches = keys.take(nodes, mode="clip") == wanted
        windows[lines[~matches], :column] = windows[lines[~matches], column, None]
        lines, nodes = lines[matches], nodes[matches]
