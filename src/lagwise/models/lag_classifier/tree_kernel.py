"""Send rows down decision trees. Only models with trees import this, and with it Numba."""

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.numerics.jit import kernel


@kernel
def add_leaves(
    matrix: FloatArray,
    roots: IntArray,
    children: CodeArray,
    columns: CodeArray,
    thresholds: FloatArray,
    values: FloatArray,
    scores: FloatArray,
) -> None:
    """Add to each row of `scores` the values of its leaf in every tree."""
    for root in roots:
        for row in range(len(matrix)):
            node = root
            while children[node, 0] >= 0:
                node = children[node, int(matrix[row, columns[node]] > thresholds[node])]
            for state in range(values.shape[1]):
                scores[row, state] += values[children[node, 1], state]
