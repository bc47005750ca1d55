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

# A limit on inner nodes times depth squared, which bounds the work of listing the tails. Beyond it nothing is erased,
# so fewer windows merge.
_MOST_WORK = 50_000_000


class TreeShape(Protocol):
    """A context tree as arrays. Node 0 is the root, and an edge that leaves a node of depth k reads lag k + 1."""

    @property
    def parent(self) -> IntArray: ...  # of each node; the root has none
    @property
    def depth(self) -> IntArray: ...  # of each node
    @property
    def targets(self) -> IntArray: ...  # the node that each edge leads to
    @property
    def symbols(self) -> IntArray: ...  # the state on each edge


def _keys(nodes: IntArray, symbols: IntArray | CodeArray, n_states: int) -> IntArray:
    """Return one number for each edge, from its parent node and its state. HOLE stands for all negative codes."""
    digits = np.maximum(symbols, HOLE) + 1  # HOLE is -1, so these run from 0 to n_states
    return nodes * (n_states + 1) + digits


def readable_tails(tree: TreeShape, n_states: int) -> list[IntArray] | None:
    """Return the tree of tails as the sorted `_keys` of its edges, level by level. None if that would cost too much."""
    inner = np.unique(tree.parent[1:])  # the nodes that have children
    depths = tree.depth[inner]
    deepest = int(depths.max(initial=0))
    if len(inner) * float(deepest) ** 2 > _MOST_WORK:
        return None
    symbol_of = np.zeros(len(tree.parent), dtype=np.int64)  # the state on the edge into each node
    symbol_of[tree.targets] = tree.symbols
    # Going up from an inner node to the root meets the states of its context, oldest first.
    oldest_first = np.empty(
        (len(inner), deepest), dtype=np.int64
    )  # columns beyond a context's depth are never read
    nodes = inner
    for column in range(deepest):
        oldest_first[:, column] = symbol_of[nodes]
        nodes = np.maximum(tree.parent[nodes], 0)  # a short context waits at the root
    # A context of depth d has d tails. For each tail, `contexts` holds its row of `oldest_first`, and `unread` the
    # column with the newest of its states that is not yet read.
    contexts, unread = np.nonzero(np.arange(deepest) < depths[:, None])
    # Each tail is read from its newest state back, one level of the new tree at a time. `nodes` holds where each has
    # got to in that tree. Tails that take the same edge reach the same node.
    levels, nodes = [], np.zeros(len(contexts), dtype=np.int64)
    while len(contexts):
        edges = _keys(nodes, oldest_first[contexts, unread], n_states)
        keys, nodes = np.unique(edges, return_inverse=True)
        levels.append(keys)
        goes_on = unread > 0
        contexts, nodes, unread = contexts[goes_on], nodes[goes_on], unread[goes_on] - 1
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
        matches = keys.take(nodes, mode="clip") == wanted  # "clip", as a key beyond the last has no place
        stopped = active[~matches]
        windows[stopped, :column] = windows[stopped, column, None]
        active, nodes = active[matches], nodes[matches]
