"""Products with the transition matrix exp(tQ) of a continuous-time chain, and their gradients, for many intervals.

The method is uniformisation (Jensen, "Markoff chains as an aid in the study of Markoff processes"). An
interval's *load* c is its largest exit rate times t. The matrix A = tQ + cI has no negative entry, and

    exp(tQ) = exp(-c) (I + A + A^2 / 2! + ...).

Nothing is subtracted, so even a tiny probability keeps its digits, and equal rates need no special care. The series
needs about c terms. An interval with a large c is therefore halved until c is small, and its matrix squared back.

Arrays here have one column per interval, so that the compiled loops run along memory.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.numerics.jit import vector_kernel

_SHORT_SERIES = 30.0  # as a c. Squaring costs as much as a series about this long for each state
_LONGEST_SERIES = 200.0  # as a c; longer ones lose the speed of the processor's cache
_MOST_TERMS = 350  # more than that c needs
_LAST_TERM = 1e-16  # relative to the sum; squaring magnifies any error, so the series is run to rounding
_BLOCK = 64  # intervals at a time, whose terms fit the processor's cache
_SQUARINGS_UNCORRECTED = 8  # they cost under three digits
_SQUARED_TOGETHER = 256  # intervals
_LARGEST_LOAD = 1e15  # as a c. Even without correction, rounding errors then stay below 1


class Moves(NamedTuple):
    """The off-diagonal entries of Q that are not 0.

    A move is `unseen` if it can happen within an interval. Any other would have had a row of its own, so it lowers
    the probability of staying but arrives nowhere. The result is then the probability of each state together with
    that move not having happened.
    """

    n_states: int
    sources: IntArray
    targets: IntArray
    unseen: BoolArray

    def exit_totals(self, values: FloatArray) -> FloatArray:
        """Add (moves, n) values up by the state that each move leaves, giving (states, n)."""
        return np.eye(self.n_states)[:, self.sources] @ values


@vector_kernel
def _series(
    moves: Moves,
    hazards: FloatArray,
    starts: FloatArray,
    ends: FloatArray,
    reached: FloatArray,
    gradients: FloatArray,
) -> None:
    """Add start' exp(tQ) to `reached`, and the gradient of start' exp(tQ) end to `gradients` if that has rows.

    The terms are u_k = u_(k-1) A / k from u_0 = start. The reverse pass takes b_(k-1) = end + A b_k / k, and a move
    from i to j adds u_(k-1)[i] (b_k[j] - b_k[i]) / k to the derivative in its hazard. Times the hazard, that is
    the derivative in its logarithm.
    """
    n_states, sources, targets, unseen = moves
    terms = np.empty((_MOST_TERMS + n_states, n_states, _BLOCK))
    diagonal, shifts = np.empty((n_states, _BLOCK)), np.empty(_BLOCK)
    later, earlier = np.empty((n_states, _BLOCK)), np.empty((n_states, _BLOCK))
    hazard, slope = np.empty((len(sources), _BLOCK)), np.empty((len(sources), _BLOCK))
    for first in range(0, starts.shape[1], _BLOCK):
        size = min(_BLOCK, starts.shape[1] - first)

        # The diagonal of A is c less each state's exits.
        diagonal.fill(0.0)
        shifts.fill(0.0)
        for move in range(len(sources)):
            source = sources[move]
            for i in range(size):
                hazard[move, i] = hazards[move, first + i]
                diagonal[source, i] -= hazard[move, i]
                shifts[i] = max(shifts[i], -diagonal[source, i])
        largest = 0.0
        for i in range(size):
            largest, scale = max(largest, shifts[i]), np.exp(-shifts[i])
            for state in range(n_states):
                diagonal[state, i] += shifts[i]
                terms[0, state, i] = scale * starts[state, first + i]

        # The furthest state may first be reached by term n_states - 1, so the series stops when a term's
        # weight, c^k / k!, is negligible beside the largest weight from that term on.
        n_terms, weight, peak_weight = 1, 1.0, 1.0
        while n_terms < len(terms) and weight > _LAST_TERM * peak_weight:
            k, share = n_terms, 1.0 / n_terms
            for state in range(n_states):
                for i in range(size):
                    terms[k, state, i] = share * diagonal[state, i] * terms[k - 1, state, i]
            for move in range(len(sources)):
                if unseen[move]:
                    source, target = sources[move], targets[move]
                    for i in range(size):
                        terms[k, target, i] += share * hazard[move, i] * terms[k - 1, source, i]
            n_terms, weight = k + 1, weight * largest * share
            if k < n_states or weight > peak_weight:
                peak_weight = weight
        for state in range(n_states):
            for k in range(1, n_terms):
                for i in range(size):
                    later[state, i] = terms[k, state, i] + (later[state, i] if k > 1 else terms[0, state, i])
            for i in range(size):
                reached[state, first + i] += later[state, i]
        if not len(gradients):
            continue

        slope.fill(0.0)
        last_terms = terms[n_terms - 1]  # no longer needed, so it holds the ends
        for state in range(n_states):
            for i in range(size):
                later[state, i] = last_terms[state, i] = ends[state, first + i]
        for k in range(n_terms - 1, 0, -1):
            share = 1.0 / k
            for state in range(n_states):
                for i in range(size):
                    earlier[state, i] = last_terms[state, i] + share * diagonal[state, i] * later[state, i]
            for move in range(len(sources)):
                source, target, arrives = sources[move], targets[move], 1.0 if unseen[move] else 0.0
                for i in range(size):
                    onward = arrives * later[target, i]
                    slope[move, i] += share * terms[k - 1, source, i] * (onward - later[source, i])
                    earlier[source, i] += share * hazard[move, i] * onward
            later, earlier = earlier, later
        for move in range(len(sources)):
            for i in range(size):
                gradients[move, first + i] += hazard[move, i] * slope[move, i]


def _by_series(
    moves: Moves, hazards: FloatArray, starts: FloatArray, ends: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """Run the kernel. Without `ends` the gradients have no rows."""
    hazards, starts = (np.require(one, np.float64, ["C", "W"]) for one in (hazards, starts))
    reached = np.zeros(starts.shape)
    gradients = np.zeros((0 if ends is None else len(hazards), starts.shape[1]))
    ends = starts if ends is None else np.require(ends, np.float64, ["C", "W"])
    _series(moves, hazards, starts, ends, reached, gradients)
    return reached, gradients


def _by_squaring(
    moves: Moves, hazards: FloatArray, starts: FloatArray, ends: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """As `_by_series`, from the whole matrix of each interval after enough halvings to bring every c below 1."""
    n_halvings = int(np.ceil(np.log2(moves.exit_totals(hazards).max())))
    n_states, n_intervals = starts.shape
    short = np.repeat(hazards / 2.0**n_halvings, n_states, axis=1)
    identities = np.tile(np.eye(n_states), n_intervals)
    powers = [_by_series(moves, short, identities, None)[0].T.reshape(n_intervals, n_states, n_states)]
    # Each squaring doubles the rounding error in the rows' sums, which is removed now and then if they should be 1.
    corrected = (
        range(_SQUARINGS_UNCORRECTED, n_halvings + 1, _SQUARINGS_UNCORRECTED) if moves.unseen.all() else ()
    )
    for level in range(1, n_halvings + 1):
        powers.append(powers[-1] @ powers[-1])
        if level in corrected:
            powers[level] /= powers[level].sum(axis=2, keepdims=True)
    reached = np.einsum("in,nij->jn", starts, powers[-1])
    if ends is None:
        return reached, np.zeros((0, n_intervals))
    # If G is the derivative in the entries of P^2, then G P' + P' G is that in the entries of P.
    derivative = np.einsum("in,jn->nij", starts, ends)
    for level in range(n_halvings, 0, -1):
        if level in corrected:
            # The derivative of dividing each row by its sum.
            derivative -= (derivative * powers[level]).sum(axis=2, keepdims=True)
        transposed = np.ascontiguousarray(powers[level - 1].transpose(0, 2, 1))
        derivative = derivative @ transposed + transposed @ derivative
    by_start = _by_series(moves, short, identities, derivative.reshape(-1, n_states).T)[1]
    return reached, by_start.reshape(len(hazards), n_intervals, n_states).sum(axis=2)


def propagate(
    moves: Moves, hazards: FloatArray, starts: FloatArray, ends: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Carry the (states, n) vectors `starts` across n intervals.

    `hazards` are (moves, n): each rate times the length of its interval. An interval whose hazards are too large to
    compute with has them scaled down together, which leaves the chain at the same equilibrium.

    Returns
    -------
    reached
        (states, n): start' exp(tQ).
    gradients
        (moves, n): the derivative of start' exp(tQ) end in the logarithm of each rate, if `ends` are given.
    """
    if not hazards.size or hazards.sum(axis=0).max() <= _SHORT_SERIES:
        return _by_series(moves, hazards, starts, ends)
    # Neighbours share their number of terms or of squarings, so intervals are taken in the order of their c.
    loads = moves.exit_totals(hazards).max(axis=0)
    order, hazards = np.argsort(loads), hazards / np.maximum(loads / _LARGEST_LOAD, 1)
    n_light = np.searchsorted(loads[order], min(_SHORT_SERIES * moves.n_states, _LONGEST_SERIES))
    reached, gradients = np.empty(starts.shape), np.empty((0 if ends is None else len(hazards), len(loads)))
    for number, batch in enumerate(np.split(order, range(n_light, len(order), _SQUARED_TOGETHER))):
        method = _by_series if number == 0 else _by_squaring  # the first batch holds all the light intervals
        reached[:, batch], gradients[:, batch] = method(
            moves, hazards[:, batch], starts[:, batch], None if ends is None else ends[:, batch]
        )
    return reached, gradients
