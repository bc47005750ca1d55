"""The kernel that sends rows down decision trees, for `TreeScorer`.

It has a file of its own so that only models with trees import Numba.
"""

import numpy as np

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.numerics.jit import kernel

CACHED_ROWS = 256  # every tree reads them all, so they should fit the processor's cache


@kernel
def add_leaves(
    matrix: FloatArray, roots: IntArray, children: CodeArray, columns: CodeArray, thresholds: FloatArray,
    values: FloatArray, spans: IntArray, work: IntArray, scores: FloatArray,
) -> None:  # fmt: skip
    """Add to each row of `scores` the values of its leaf in every tree, over the leaf's span of classes.

    The trees are those of `TreeScorer`. A batch of rows descends one level at a time, so the processor has no
    branch to guess wrong. `work` is (2, CACHED_ROWS): each row's node, and the rows that are not yet at a leaf.
    Indices are made unsigned, which spares a test for a negative one.
    """
    for start in range(0, len(matrix), CACHED_ROWS):
        n_rows = min(CACHED_ROWS, len(matrix) - start)
        for root in roots:
            for row in range(n_rows):
                work[0, row], work[1, row] = root, row
            n_moving = n_rows if children[root, 0] >= 0 else 0
            while n_moving:
                n_before, n_moving = n_moving, 0
                for place in range(n_before):
                    own = np.uint64(work[1, place])
                    node = np.uint64(work[0, own])
                    above = matrix[np.uint64(start) + own, np.uint64(columns[node])] > thresholds[node]
                    child = children[node, np.uint64(above)]
                    work[0, own], work[1, np.uint64(n_moving)] = child, own
                    n_moving += children[np.uint64(child), 0] >= 0  # so a row at a leaf is overwritten
            for row in range(n_rows):
                leaf = np.uint64(children[np.uint64(work[0, row]), 1])
                state, stop = np.uint64(spans[leaf, 0]), np.uint64(spans[leaf, 1])
                while state < stop:
                    scores[np.uint64(start + row), state] += values[leaf, state]
                    state += np.uint64(1)
