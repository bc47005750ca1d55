"""The log-likelihood of a multinomial logit on a range of rows, with its gradient and information.

The design is stored column by column, so that every inner loop is a sweep along contiguous rows. Rows are
taken in tiles that fit the processor's cache. With F states besides the reference, coefficient `a * F + k` is
that of the a-th column in use for the k-th of those states, so the first F are the intercepts.

The information is minus the Hessian of the log-likelihood. Only `evaluate_ranges` is called from Python. The functions
marked `helper` are compiled for the other kernels of this package to call.

`pointer(array, i)` is row i of a matrix, or a vector from i on, and `pointer(matrix, (i, j))` is row i from j on. A
sweep, `sweeps.name(n, ...)`, is a vectorised loop over n such numbers that writes to its first argument, or returns
sums.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.numerics.jit import helper, lean_kernel
from lagwise.numerics.sweeps import logit_rows as sweeps
from lagwise.numerics.sweeps.lanes import LANES, pointer

# `LANES` is how many rows a sweep handles at a time.
TILE = 32 * LANES  # 4 kB of each column, so that a small model's tile stays in the first-level cache
WEIGHTS, PROBABILITIES = 2, 3  # rows of `Workspace.tiles`; rows 0 and 1 are scratch
_CACHE_LINE = 8  # numbers of 8 bytes in a cache line of 64

Records = NDArray[Any]


def record_type(**fields: type) -> np.dtype[Any]:
    """A dtype whose fields are read as attributes. One such array compiles faster than one for each field."""
    assert not any(hasattr(np.record, name) for name in fields), (
        "without Numba, an attribute would hide the field"
    )
    return np.dtype((np.record, list(fields.items())))


_COEFFICIENT = record_type(value=float, gradient=float, step=float, prior_mean=float, prior_precision=float)


class RangeDesign(NamedTuple):
    """The rows that all fits share."""

    columns: FloatArray  # (columns, rows); the first is all ones, and a missing value is 0
    y: CodeArray  # (rows,): the state that occurred
    weights: FloatArray  # (rows,)
    n_complete: CodeArray  # per row: how many leading columns it has without a missing value
    offsets: FloatArray = np.empty((0, 0))  # (states - 1, rows) known terms of the log-odds, or empty

    @classmethod
    def complete(cls, columns: FloatArray, y: CodeArray, weights: FloatArray) -> "RangeDesign":
        """A design in which every row counts as having every column."""
        return cls(columns, y, weights, np.full(len(y), len(columns), dtype=np.int32))


class RangeProblem(NamedTuple):
    """One fit, on those of the rows `start` to `stop` that have the first `width` columns."""

    start: int
    stop: int
    width: int
    n_columns: int  # how many of `Workspace.columns` are in the model
    n_free: int  # how many of `Workspace.states` follow the reference


class Workspace(NamedTuple):
    """The arrays of one thread, of which each fit uses the leading part. Kernels allocate nothing."""

    columns: IntArray  # the columns of the design that are in the model; the first is the intercept
    states: IntArray  # the states in the model; the first is the reference
    coefficients: Records  # of `_COEFFICIENT`
    information: FloatArray  # only the lower triangle is used
    tiles: FloatArray  # (3 + n_free + n_columns, TILE) values for the rows of one tile

    @classmethod
    def of(cls, n_columns: int, n_states: int, n_rows: int) -> "Workspace":
        """Room for models of up to `n_columns` and `n_states`, on a design of `n_rows`."""
        size = n_columns * max(n_states - 1, 1)
        memory = np.empty((n_states + n_columns + 2) * TILE + _CACHE_LINE)
        # A vector across two cache lines is slower to load. Few rows do not repay looking up the address.
        # `first` is how many numbers lie before the next line starts.
        first = -(memory.ctypes.data // 8) % _CACHE_LINE if n_rows > 4 * TILE else 0
        return cls(
            columns=np.zeros(n_columns, dtype=np.int64),
            states=np.arange(n_states),
            coefficients=np.zeros(size, dtype=_COEFFICIENT),
            information=np.empty((size, size)),
            tiles=memory[first : first - _CACHE_LINE].reshape(-1, TILE),
        )


@helper
def predict_tile(
    design: RangeDesign, problem: RangeProblem, space: Workspace, first: int, size: int
) -> float:
    """Return the log-likelihood of `size` rows from `first`.

    Their weights are left in `tiles[WEIGHTS]`, and the probabilities of the states after the reference in
    `tiles[PROBABILITIES:]`. A row that lacks one of the first `problem.width` columns gets the weight 0.

    With z_k the log-odds of state k, which is 0 for the reference, p_k = exp(z_k - m) / sum_j exp(z_j - m). The shift m
    is the row's `largest` log-odds, and prevents overflow. The log-likelihood is the weighted sum of
    z_y - m - log(sum_j exp(z_j - m)).
    """
    matrix, codes, row_weights, n_complete, offsets = design
    columns, states, coefficients, _, tiles = space
    n_free, y = problem.n_free, pointer(codes, first)
    largest, total, weights = pointer(tiles, 0), pointer(tiles, 1), pointer(tiles, WEIGHTS)
    sweeps.complete_weights(
        size, weights, pointer(row_weights, first), pointer(n_complete, first), problem.width
    )
    sweeps.fill(size, largest, 0.0)
    for k in range(n_free):
        log_odds = pointer(tiles, PROBABILITIES + k)
        known = pointer(offsets, (k, first)) if len(offsets) else largest  # which is still all 0
        sweeps.shift(size, log_odds, known, coefficients[k].value)
        for a in range(1, problem.n_columns):
            x = pointer(matrix, (columns[a], first))
            sweeps.add_scaled(size, log_odds, x, coefficients[a * n_free + k].value)
    loglik = 0.0
    if n_free == 1:
        loglik += sweeps.binary_probabilities(size, pointer(tiles, PROBABILITIES), y, states[1], weights)
    else:
        for k in range(n_free):
            log_odds = pointer(tiles, PROBABILITIES + k)
            # This raises `largest` to the log-odds, and returns the weighted sum of z_y over this state's rows.
            loglik += sweeps.track_largest(size, largest, log_odds, y, states[k + 1], weights)
        sweeps.fill(size, total, 0.0)
        for k in range(n_free):
            sweeps.add_odds(size, total, pointer(tiles, PROBABILITIES + k), largest)
        # This adds the reference state's term to `total`, inverts it, and returns the weighted sum of m + log(total).
        loglik -= sweeps.invert_total(size, total, largest, weights)
        for k in range(n_free):
            odds = pointer(tiles, PROBABILITIES + k)
            sweeps.multiply(size, odds, odds, total)
    return loglik


@helper
def loglik_and_derivatives(design: RangeDesign, problem: RangeProblem, space: Workspace) -> float:
    """Return the log-likelihood at the coefficients' values, and fill in their gradient and information.

    With p the probabilities and w the weights, the gradient of column a and state k is the sum of
    w ([y = k] - p_k) x_a. Its information with column b and state j is the sum of w p_k ([k = j] - p_j) x_a x_b.
    """
    matrix, (columns, states, coefficients, information, tiles) = design.columns, space
    n_columns, n_free, loglik = problem.n_columns, problem.n_free, 0.0
    factors, products, weights = pointer(tiles, 0), pointer(tiles, 1), pointer(tiles, WEIGHTS)
    for i in range(n_columns * n_free):
        coefficients[i].gradient = 0.0
        for j in range(i + 1):
            information[i, j] = 0.0
    for first in range(problem.start, problem.stop, TILE):
        size, y = min(TILE, problem.stop - first), pointer(design.y, first)
        loglik += predict_tile(design, problem, space, first, size)
        for k in range(n_free):
            p_k = pointer(tiles, PROBABILITIES + k)
            # `factors` becomes w ([y = k] - p_k), whose sum is the intercept's gradient.
            coefficients[k].gradient += sweeps.residuals(size, factors, p_k, y, states[k + 1], weights)
            for a in range(1, n_columns):
                x_a = pointer(matrix, (columns[a], first))
                coefficients[a * n_free + k].gradient += sweeps.dot(size, factors, x_a)
            for j in range(k + 1):
                p_j = pointer(tiles, PROBABILITIES + j)
                # `factors` becomes w p_k ([k = j] - p_j), whose sum is the information of the two intercepts.
                information[k, j] += sweeps.covariances(size, factors, p_k, p_j, j == k, weights)
                for a in range(1, n_columns):
                    entries = pointer(information, (a * n_free + k, j))  # column b is at b * n_free
                    # `products` becomes `factors` times x_a. The two sums are the entries for b = 0 and b = a.
                    total, square = sweeps.multiply(
                        size, products, factors, pointer(matrix, (columns[a], first))
                    )
                    entries[0] += total
                    entries[a * n_free] += square
                    if a % 2 == 0:  # the columns between go in pairs, and this one is left over
                        entries[n_free] += sweeps.dot(size, products, pointer(matrix, (columns[1], first)))
                    for b in range(2 - a % 2, a, 2):
                        x_b, x_next = (
                            pointer(matrix, (columns[b], first)),
                            pointer(matrix, (columns[b + 1], first)),
                        )
                        one, other = sweeps.two_dots(size, products, x_b, x_next)
                        entries[b * n_free] += one
                        entries[(b + 1) * n_free] += other
    # Only the entries with j <= k were summed. Swapping the two states changes no entry, so copy the others.
    for i in range(n_free, n_columns * n_free):
        k = i % n_free
        for left in range(0, i - k, n_free):
            for j in range(k + 1, n_free):
                information[i, left + j] = information[i - k + j, left + k]
    return loglik


@lean_kernel
def _evaluate(
    design: RangeDesign, spans: IntArray, width: int, slots: IntArray, values: FloatArray,
    gradients: FloatArray, informations: FloatArray, places: IntArray, space: Workspace,
) -> float:  # fmt: skip
    """The kernel of `evaluate_ranges`. `values` holds each range's coefficients, flattened.

    The workspace leaves out the empty slots. `places` is scratch: the place in `values` of each of its coefficients.
    """
    columns, states, coefficients, information, _ = space
    n_free, loglik = len(states) - 1, 0.0
    for at in range(len(spans)):
        n_columns = 0
        for slot in range(len(columns)):
            if slots[at, slot] >= 0:
                columns[n_columns] = slots[at, slot]
                for k in range(n_free):
                    places[n_columns * n_free + k] = slot * n_free + k
                    coefficients[n_columns * n_free + k].value = values[at, slot * n_free + k]
                n_columns += 1
        problem = RangeProblem(spans[at, 0], spans[at, 1], width, n_columns, n_free)
        loglik += loglik_and_derivatives(design, problem, space)
        for i in range(n_columns * n_free):
            row = places[i]
            gradients[at, row] = coefficients[i].gradient
            for j in range(i + 1):
                informations[at, row, places[j]] = informations[at, places[j], row] = information[i, j]
    return loglik


def evaluate_ranges(
    design: RangeDesign,
    spans: IntArray,
    slots: IntArray,
    coefficients: FloatArray,
    *,
    width: int = 0,
    states: IntArray | None = None,
) -> tuple[float, FloatArray, FloatArray]:
    """Evaluate one logit on each range of rows.

    Parameters
    ----------
    spans
        (ranges, 2): the start and stop of each range.
    slots
        (ranges, slots): the columns of each logit, the intercept first, with -1 in an empty slot.
    coefficients
        (ranges, slots, states - 1) log-odds against the first state.
    width
        Rows that lack one of the first `width` columns are left out.
    states
        The codes of the states, if they are not 0, 1, 2 and so on.

    Returns
    -------
    The total log-likelihood, the (ranges, size) gradients and the (ranges, size, size) information matrices.
    They follow each range's flattened coefficients, and are 0 for an empty slot.
    """
    n_ranges, n_slots, n_free = coefficients.shape
    size = n_slots * n_free
    gradients, informations = np.zeros((n_ranges, size)), np.zeros((n_ranges, size, size))
    if not size:
        return 0.0, gradients, informations
    space, places = Workspace.of(n_slots, n_free + 1, len(design.y)), np.empty(size, dtype=np.int64)
    if states is not None:
        space.states[:] = states
    # Arrays from another process may be read-only, which would compile the kernel again. Copies are not.
    slots, values = slots.copy(), coefficients.reshape(n_ranges, size).copy()
    loglik = _evaluate(design, spans, width, slots, values, gradients, informations, places, space)
    return loglik, gradients, informations
