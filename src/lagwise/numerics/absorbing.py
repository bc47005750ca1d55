"""Linear systems of a Markov chain that sooner or later leaves a set of states.

With Q the transition probabilities among the states of that set, the probability of each way out and the mean
time to leave both solve (I - Q) x = b (Kemeny and Snell, "Finite Markov Chains"). A full chain's long run and
the questions `outcomes` and `attribution` all solve it here.

Where leaving is very rare, I - Q is nearly singular, and an ordinary solver loses the exits to rounding. Such
systems are solved without any subtraction, by the elimination of Grassmann, Taksar and Heyman, "Regenerative
analysis and steady state distributions for Markov chains".
"""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse import csgraph, linalg

from lagwise.arrays import BoolArray, FloatArray, IntArray

MOST_DENSE_STATES = 400  # dense elimination takes time in the cube of the states
_MOST_FACTORED_STATES = 20_000  # beyond this, the sparse factors of a well-connected chain may not fit memory
# The condition number of I - Q is at most twice the longest mean time to leave, so about ten digits remain.
_LONGEST_SAFE_TIME = 1e6


def can_reach(moves: Any, goals: BoolArray) -> BoolArray:
    """Say for each state whether some path of the sparse transition matrix `moves` leads to a goal."""
    if not goals.any():
        return goals
    steps = csgraph.dijkstra(moves.T, indices=np.flatnonzero(goals), unweighted=True, min_only=True)
    return np.isfinite(steps)


def solve_transient(
    moves: Any, inside: IntArray, right: FloatArray, *, transposed: bool = False
) -> FloatArray:
    """Solve (I - Q) x = `right`, or with `transposed` x (I - Q) = `right`.

    `moves` is a sparse transition matrix, and Q its part among the states `inside`. From each of those, the
    chain must be able to leave them. `right` has one entry, not negative, for each.
    """
    # The diagonal of I - Q is summed from the other moves, as 1 minus a probability near 1 has few digits.
    leaving = moves[inside] - sparse.diags_array(moves.diagonal()).tocsr()[inside]
    among = leaving[:, inside]
    matrix = sparse.diags_array(leaving.sum(axis=1)) - among
    if transposed:
        matrix = matrix.T
    if len(inside) > MOST_DENSE_STATES:
        return _solve_sparse(matrix, right)
    with suppress(np.linalg.LinAlgError):
        # With ones on the right, the solution is the mean times to leave, which tell whether this solve was accurate.
        solution, times = np.linalg.solve(matrix.toarray(), np.column_stack([right, np.ones(len(right))])).T
        if ((times > 0) & (times < _LONGEST_SAFE_TIME)).all():
            return solution
    is_outside = np.ones(moves.shape[1])
    is_outside[inside] = 0
    lower, upper = _factors_without_subtraction(among.toarray(), leaving @ is_outside)
    if transposed:
        lower, upper = upper.T, lower.T
    halfway = solve_triangular(lower, right, lower=True, check_finite=False)
    return solve_triangular(upper, halfway, check_finite=False)


def _factors_without_subtraction(among: FloatArray, exits: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return triangular L and U with L U = I - Q, from the moves `among` the states and their `exits`.

    Each state in turn is removed, and the moves into it are passed on to where it leads. Its pivot is the sum
    of its remaining ways out. Off their diagonals L and U are never positive, so solving with them only adds.
    """
    pivots = np.empty(len(exits))
    for state in range(len(exits)):
        later = slice(state + 1, None)
        pivots[state] = max(exits[state] + among[state, later].sum(), np.finfo(np.float64).tiny)
        among[later, state] /= pivots[state]
        among[later, later] += np.outer(among[later, state], among[state, later])
        exits[later] += among[later, state] * exits[state]
    return np.eye(len(exits)) - np.tril(among, -1), np.diag(pivots) - np.triu(among, 1)


def _solve_sparse(matrix: Any, right: FloatArray) -> FloatArray:
    """Iterate first, and factor the matrix only if that fails.

    A chain that mixes well converges in a few iterations but fills its factors. A slow one does the opposite.
    """
    solution, failed = linalg.lgmres(matrix.tocsr(), right, rtol=1e-11, atol=0, maxiter=40)
    # A large system is given longer, unless it has so few entries a row that its factors should stay sparse.
    if failed and len(right) > _MOST_FACTORED_STATES and matrix.nnz > 3 * len(right):
        solution, failed = linalg.lgmres(matrix.tocsr(), right, solution, rtol=1e-9, atol=0, maxiter=1000)
    return linalg.spsolve(matrix.tocsc(), right) if failed else solution
