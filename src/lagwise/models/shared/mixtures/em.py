"""Accelerated EM for a mixture in which each component reads one row of a table of probabilities.

In an MTD model, component j reads the row of its matrix that belongs to the state at lag j:

    p(a | past) = sum over j of weights[j] * table[row of component j, a]

The matrices are stacked into one table, or all components share one matrix. The EM step is that of Lebre and
Bourguignon, "An EM algorithm for estimation in the mixture transition distribution model". It is accelerated by
SQUAREM (Varadhan and Roland, "Simple and globally convergent methods for accelerating the convergence of any EM
algorithm"), applied to square roots so that a probability of zero is no longer a boundary.

`likelihood` and the tests of `SparseMTD` call `mixture_problem` and then `run_em`. In the kernels, the parameters
lie in one vector: the weights, and then the table row by row. Indices are cast to unsigned integers there, which
spares Numba's test for a negative index. Throughout, k is the number of components and m the number of states.
`Windows` are the distinct (windows, lags) `pasts` with their next `states`, and the `weights` that count them.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray, offsets_of
from lagwise.numerics.jit import helper, lean_kernel
from lagwise.numerics.windows import Windows

_CYCLES_PER_BATCH = 6  # between tests for a stall, and chances for Ctrl-C
_STEPS_PER_CYCLE = 3
_FLOOR = 1e-15  # on every probability, as EM could never revive an exact zero
_LARGEST_BUNDLE = 8


class MixtureProblem(NamedTuple):
    """The distinct windows of the data, arranged for the kernels.

    The flattened table is followed by one row per matrix for holes: that matrix averaged over `shares`.

    With a matrix per component, a few neighbouring components can form a *bundle*. The sum of their terms is
    then computed once for each combination of their states, and a window reads one such cell per bundle.
    """

    entries: CodeArray  # (windows, components): the entry of the flattened table that each component reads
    counts: FloatArray  # (windows,)
    total: float  # of the counts
    edges: IntArray  # matrix g is rows edges[g] to edges[g + 1] of the table
    shares: FloatArray  # (states,)
    has_holes: bool
    # (windows, bundles): the cells read, which follow the table and one zero. Without bundles, it is `entries`.
    lookups: CodeArray
    members: CodeArray  # (cells, bundle size): the entries that each cell sums; empty without bundles


class MixtureFit(NamedTuple):
    """The parameters at the start or the end of a run of EM."""

    weights: FloatArray  # (components,)
    table: FloatArray  # (rows of all matrices, states)
    loglik: float = -math.inf
    converged: bool = False


class StepBuffers(NamedTuple):
    """The working space of `em_step`. The first three are laid out as the table and its cells."""

    table: FloatArray
    terms: FloatArray  # each entry times the weight of its component
    slopes: FloatArray  # of the log-likelihood, by each term, or by each entry if the matrix is shared
    weight_slopes: FloatArray  # of the log-likelihood, by each weight

    @classmethod
    def of(cls, problem: MixtureProblem) -> "StepBuffers":
        n_rows = problem.edges[-1] + len(problem.edges) - 1
        table, terms, slopes = np.zeros((3, n_rows * len(problem.shares) + 1 + len(problem.members)))
        return cls(table, terms, slopes, np.zeros(problem.entries.shape[1]))


def _bundled(windows: Windows, m: int, has_holes: bool) -> tuple[CodeArray, CodeArray] | None:
    """Return `lookups` and `members` for (m, m) matrices, or None where the windows are too few to gain."""
    n_windows, k = windows.pasts.shape
    hole_code = int(has_holes)  # codes are shifted up by this much, to make room for HOLE
    radix = m + hole_code

    def additions(size: int) -> int:
        """Count the additions in one pass with bundles of this size."""
        to_fill_cells = size * radix**size * m if size > 1 else 0
        return math.ceil(k / size) * (n_windows + to_fill_cells)

    size = min(range(1, min(k, _LARGEST_BUNDLE) + 1), key=additions)
    if size == 1:
        return None
    zero, n_bundles = k * (m + 1) * m, math.ceil(k / size)
    # `zero` is the place of the 0 that pads a short bundle. A cell's number has one digit for the state of each
    # component of its bundle, and a last one for the next state.
    *digits, next_state = np.indices((radix,) * size + (m,)).reshape(size + 1, -1)
    lookups = np.zeros((n_bundles, n_windows), np.int32)
    members = np.full((n_bundles, len(next_state), size), zero, np.int32)
    for j in range(k):
        bundle, place = divmod(j, size)
        lookups[bundle] += (windows.pasts[:, j] + hole_code) * np.int32(radix ** (size - 1 - place) * m)
        state = digits[place] - hole_code
        members[bundle, :, place] = np.where(state == HOLE, k * m + j, j * m + state) * m + next_state
    lookups += windows.states
    lookups += (zero + 1 + len(next_state) * np.arange(n_bundles, dtype=np.int32))[:, None]
    return np.ascontiguousarray(lookups.T), members.reshape(-1, size)


def mixture_problem(windows: Windows, sizes: Sequence[int], shares: FloatArray) -> MixtureProblem:
    """Arrange the windows for EM. `sizes` gives the rows of each component's matrix, or of the shared one."""
    m, k, edges = len(shares), windows.pasts.shape[1], offsets_of(list(sizes))
    first_rows, hole_rows = edges[:-1].astype(np.int32), (edges[-1] + np.arange(len(sizes))).astype(np.int32)
    missing = windows.pasts == HOLE
    entries = np.where(missing, hole_rows, windows.pasts + first_rows) * np.int32(m) + windows.states[:, None]
    entries, has_holes = np.ascontiguousarray(entries, np.int32), bool(missing.any())
    lookups, members = entries, np.empty((0, 0), np.int32)
    if list(sizes) == [m] * k and (bundles := _bundled(windows, m, has_holes)):
        lookups, members = bundles
    counts = windows.weights
    return MixtureProblem(entries, counts, float(counts.sum()), edges, shares, has_holes, lookups, members)


@helper
def _normalise(point: FloatArray, n_weights: int, n_states: int) -> None:
    """Make the weights, and then each row of the table, sum to 1."""
    start, stop = 0, n_weights
    while start < len(point):
        total = 0.0
        for i in range(start, stop):
            total += point[i]
        for i in range(start, stop):
            point[i] = max(point[i] / total, _FLOOR) if total > 0 else 1 / (stop - start)
        start, stop = stop, stop + n_states


@helper
def _pass_with_own_matrices(
    terms: FloatArray, lookups: CodeArray, members: CodeArray, counts: FloatArray, slopes: FloatArray
) -> float:
    """Return the log-likelihood, and add its slope by each term to `slopes`."""
    first_cell = len(terms) - len(members)
    for cell in range(len(members)):
        for j in range(members.shape[1]):
            terms[np.uint32(first_cell + cell)] += terms[np.uint32(members[cell, j])]
    loglik, product = 0.0, 1.0
    for i in range(len(counts)):
        probability = 0.0
        for j in range(lookups.shape[1]):
            probability += terms[np.uint32(lookups[i, j])]
        if counts[i] == 1 and product > 1e-200:  # one logarithm serves many windows that were seen once
            product *= probability
        else:
            loglik += counts[i] * math.log(probability)
            if product <= 1e-200:
                loglik, product = loglik + math.log(product), 1.0
        ratio = counts[i] / probability
        for j in range(lookups.shape[1]):
            slopes[np.uint32(lookups[i, j])] += ratio
    for cell in range(len(members)):
        for j in range(members.shape[1]):
            slopes[np.uint32(members[cell, j])] += slopes[np.uint32(first_cell + cell)]
    return loglik + math.log(product)


@helper
def _pass_with_shared_matrix(
    weights: FloatArray, entries: CodeArray, counts: FloatArray, buffers: StepBuffers
) -> tuple[float, float]:
    """Return the log-likelihood and the information on the weights, and add the slopes to the buffers."""
    table, _, slopes, weight_slopes = buffers
    loglik = information = 0.0
    for i in range(len(counts)):
        probability = square = 0.0
        for j in range(entries.shape[1]):
            probability += weights[j] * table[np.uint32(entries[i, j])]
        loglik += counts[i] * math.log(probability)
        ratio = counts[i] / probability
        for j in range(entries.shape[1]):
            entry = np.uint32(entries[i, j])
            slopes[entry] += ratio * weights[j]
            weight_slopes[j] += ratio * table[entry]
            square += weights[j] * table[entry] * table[entry]
        information += ratio * square / probability - counts[i]
    return loglik, information


@helper
def em_step(
    problem: MixtureProblem,
    shared: Literal[True] | None,
    buffers: StepBuffers,
    old: FloatArray,
    new: FloatArray,
    boost: float,
) -> tuple[float, float]:
    """Write the EM update of the parameters `old` to `new`. Return the log-likelihood of `old` and its gap.

    The gap is the most that the tangent plane promises to gain. With a matrix per component the likelihood is
    concave, so the maximum lies no higher.

    `shared` is True if the components share a matrix, and otherwise None. Numba drops the branches that an argument
    of None rules out, so the usual fit does not compile them.

    Where components with a shared matrix look alike, the data hold a tiny share of the information on the weights
    that EM assumes, and it crawls. So the weights' step is lengthened by `boost` over that share. 0 gives plain EM.
    """
    entries, counts, total, edges, shares, has_holes, lookups, members = problem
    table, terms, slopes, weight_slopes = buffers
    k, m, n_matrices = entries.shape[1], len(shares), len(edges) - 1
    size = edges[n_matrices] * m
    for i in range(len(table)):
        table[i], terms[i], slopes[i] = old[k + i] if i < size else 0.0, 0.0, 0.0
    for j in range(k):
        weight_slopes[j] = 0.0
    if has_holes:
        for g in range(n_matrices):
            for i in range(m * m):
                table[size + g * m + i % m] += shares[i // m] * table[edges[g] * m + i]

    # The E-step.
    loglik = power = 0.0
    if shared is not None:
        loglik, information = _pass_with_shared_matrix(old, entries, counts, buffers)
        power = boost / max(information / total, 1e-9)
    else:
        for g in range(k):
            for i in range(edges[g] * m, edges[g + 1] * m):
                terms[i] = old[g] * table[i]
            for i in range(size + g * m, size + g * m + m):
                terms[i] = old[g] * table[i]
        loglik = _pass_with_own_matrices(terms, lookups, members, counts, slopes)

    # The M-step multiplies each parameter by its slope. A matrix of its own learns even while its weight is 0.
    promised = 0.0
    for g in range(n_matrices):
        if has_holes:
            for i in range(m * m):
                slopes[edges[g] * m + i] += shares[i // m] * slopes[size + g * m + i % m]
        by_this_matrix = 0.0
        for row in range(edges[g], edges[g + 1]):
            steepest = 0.0
            for i in range(row * m, row * m + m):
                steepest = max(steepest, slopes[i])
                new[k + i] = table[i] * slopes[i]
                if shared is None:
                    weight_slopes[g] += new[k + i]
            by_this_matrix += steepest
        promised = max(promised, by_this_matrix)
    for j in range(k):
        factor = weight_slopes[j] / total
        if power > 1:
            factor = min(max(factor**power, 0.5), 2.0)
        new[j] = old[j] * factor
        promised = max(promised, weight_slopes[j])
    _normalise(new, k, m)
    return loglik, promised - total


@lean_kernel
def _squarem(
    problem: MixtureProblem,
    shared: Literal[True] | None,
    buffers: StepBuffers,
    points: tuple[FloatArray, ...],
    cycles: int,
    tolerance: float,
    longest: float,
) -> tuple[float, float, float]:
    """Improve the first of `points` in place; the other three are working space.

    A cycle takes two EM steps, extrapolates along the curve through them, and takes one more step from there. It
    falls back on a plain step if that does worse. Returns the log-likelihood, its gap, and the longest stride that
    may now be tried.
    """
    point, first, second, leap = points
    boost = 0.0 if shared is None else 0.5
    loglik, gap = em_step(problem, shared, buffers, point, first, boost)
    for _ in range(cycles):
        if gap <= tolerance:
            break
        plain_loglik, plain_gap = em_step(problem, shared, buffers, first, second, boost)
        if boost > 0 and plain_loglik < loglik - 1e-13 * abs(loglik):  # the lengthened step overshot
            boost = 0.0
            em_step(problem, shared, buffers, point, first, boost)
            continue
        changes = bends = 1e-300
        for i in range(len(point)):
            change = math.sqrt(first[i]) - math.sqrt(point[i])
            bend = math.sqrt(second[i]) - math.sqrt(first[i]) - change
            changes += change * change
            bends += bend * bend
        stride = min(max(math.sqrt(changes / bends), 1.0), longest)
        for i in range(len(point)):
            change = math.sqrt(first[i]) - math.sqrt(point[i])
            bend = math.sqrt(second[i]) - math.sqrt(first[i]) - change
            root = math.sqrt(point[i]) + 2 * stride * change + stride * stride * bend
            leap[i] = root * root
        _normalise(leap, problem.entries.shape[1], len(problem.shares))
        em_step(problem, shared, buffers, leap, point, boost)
        loglik, gap = em_step(problem, shared, buffers, point, leap, boost)
        if loglik >= plain_loglik - 1e-14 * abs(plain_loglik):
            if stride == longest:
                longest *= 4
            for i in range(len(point)):
                first[i] = leap[i]
        else:
            loglik, gap, longest = plain_loglik, plain_gap, max(1.0, stride / 4)
            for i in range(len(point)):
                point[i], first[i] = first[i], second[i]
    return loglik, gap, longest


def run_em(problem: MixtureProblem, start: MixtureFit, tolerance: float, max_steps: int) -> MixtureFit:
    """Run EM until the gap is within `tolerance`, or a batch of cycles gains under a hundredth of it."""
    point = np.maximum(np.concatenate([start.weights, start.table.ravel()]), _FLOOR)
    buffers, points = StepBuffers.of(problem), (point, *np.empty((3, len(point))))
    shared: Literal[True] | None = True if len(problem.edges) - 1 < len(start.weights) else None
    cycles = math.ceil(max_steps / _STEPS_PER_CYCLE)
    loglik, longest, converged = -math.inf, 4.0, False
    while cycles > 0 and not converged:
        # `longest` bounds the stride of SQUAREM's extrapolation, and is carried from batch to batch.
        before, batch = loglik, min(cycles, _CYCLES_PER_BATCH)
        loglik, gap, longest = _squarem(problem, shared, buffers, points, batch, float(tolerance), longest)
        converged = gap <= tolerance or loglik - before <= tolerance / 100
        cycles -= batch
    k = len(start.weights)
    return MixtureFit(point[:k], point[k:].reshape(start.table.shape), loglik, converged)


def separate_fits(problem: MixtureProblem) -> FloatArray:
    """Return the table in which each matrix is fitted as if it were alone, with no probability at 0."""
    n_states, n_rows = len(problem.shares), int(problem.edges[-1])
    size = (n_rows + len(problem.edges) - 1) * n_states
    counts = np.zeros(size)
    for entries in problem.entries.T:
        counts += np.bincount(entries, problem.counts, size)
    # A thousandth of the total weight is spread evenly over the entries.
    table = counts.reshape(-1, n_states)[:n_rows] + 1e-3 * problem.total / size
    return table / table.sum(axis=1, keepdims=True)


def even_start(problem: MixtureProblem) -> MixtureFit:
    """Return equal weights, with the matrices of `separate_fits`."""
    k = problem.entries.shape[1]
    return MixtureFit(np.full(k, 1 / k), separate_fits(problem))
