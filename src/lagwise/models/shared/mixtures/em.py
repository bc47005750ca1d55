"""Accelerated EM for a mixture whose components each read one row of a table of laws.

The parameters lie in one vector: the weights, then the table row by row. The acceleration is SQUAREM
(Varadhan and Roland), taken in square roots, where a probability of zero is no longer an edge.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray, offsets_of
from lagwise.numerics.jit import helper, kernel

_CYCLES_PER_BATCH = 6
_STEPS_PER_CYCLE = 3
_FLOOR = 1e-15  # EM could never revive an exact zero
_LARGEST_BUNDLE = 8


class Problem(NamedTuple):
    entries: CodeArray  # (patterns, components): where in the flattened table each component looks
    counts: FloatArray  # per pattern
    edges: IntArray  # matrix g is rows edges[g] to edges[g + 1] of the table
    shares: FloatArray  # after the table come rows for holes: each matrix averaged over these
    has_holes: bool
    total: float  # of the counts
    # With a matrix per component, a few components may be read at once, from a cell that holds their sum.
    lookups: CodeArray  # (patterns, bundles): like `entries`. The cells follow the table and one zero
    members: CodeArray  # (cells, components of a bundle): the entries that each cell sums


class Solution(NamedTuple):
    weights: FloatArray
    table: FloatArray  # (rows, states)
    loglik: float = -math.inf
    converged: bool = False


def _bundled(
    pasts: CodeArray, targets: CodeArray, m: int, has_holes: bool
) -> tuple[CodeArray, CodeArray] | None:
    """The `lookups` and `members` for square matrices, or None where the patterns are too few to gain."""
    (n_patterns, k), radix = pasts.shape, m + has_holes
    size = min(
        range(1, min(k, _LARGEST_BUNDLE) + 1),
        key=lambda size: -(-k // size) * (n_patterns + (size > 1) * size * radix**size * m),
    )
    if size == 1:
        return None
    zero, firsts = k * (m + 1) * m, range(0, k, size)
    *digits, target = np.indices((radix,) * size + (m,)).reshape(size + 1, -1)
    lookups = np.zeros((len(firsts), n_patterns), np.int32)
    members = np.full((len(firsts), len(target), size), zero, np.int32)
    for j in range(k):
        bundle, place = divmod(j, size)
        lookups[bundle] += (pasts[:, j] + np.int32(has_holes)) * np.int32(radix ** (size - 1 - place) * m)
        state = digits[place] - has_holes
        members[bundle, :, place] = np.where(state == HOLE, k * m + j, j * m + state) * m + target
    lookups += targets
    lookups += (zero + 1 + len(target) * np.arange(len(firsts), dtype=np.int32))[:, None]
    return np.ascontiguousarray(lookups.T), members.reshape(-1, size)


def pose(
    pasts: CodeArray, targets: CodeArray, counts: FloatArray, sizes: Sequence[int], shares: FloatArray
) -> Problem:
    """`sizes` gives the rows of each component's matrix, or of the one matrix that all share."""
    edges = offsets_of(list(sizes))
    starts, holes = edges[:-1].astype(np.int32), (edges[-1] + np.arange(len(sizes))).astype(np.int32)
    missing = pasts == HOLE
    entries = np.where(missing, holes, pasts + starts) * np.int32(len(shares)) + targets[:, None]
    entries, has_holes = np.ascontiguousarray(entries, np.int32), bool(missing.any())
    is_square = list(sizes) == [len(shares)] * pasts.shape[1]
    bundles = _bundled(pasts, targets, len(shares), has_holes) if is_square else None
    lookups, members = bundles or (entries, np.empty((0, 0), np.int32))
    return Problem(entries, counts, edges, shares, has_holes, float(counts.sum()), lookups, members)


@helper
def _zeros(size: int) -> FloatArray:
    """It compiles faster than `np.zeros`."""
    zeros = np.empty(size)
    for i in range(size):
        zeros[i] = 0.0
    return zeros


@helper
def _normalise(vector: FloatArray, n_weights: int, n_states: int) -> None:
    start, stop = 0, n_weights
    while start < len(vector):
        total = 0.0
        for i in range(start, stop):
            total += vector[i]
        for i in range(start, stop):
            vector[i] = max(vector[i] / total, _FLOOR) if total > 0 else 1 / (stop - start)
        start, stop = stop, stop + n_states


@helper
def _add_own_slopes(
    terms: FloatArray, lookups: CodeArray, members: CodeArray, counts: FloatArray, slope: FloatArray
) -> float:
    """One pass over the patterns, given each entry times its weight. Returns the log-likelihood."""
    first = len(terms) - len(members)
    for cell in range(len(members)):
        for j in range(members.shape[1]):
            terms[np.uint32(first + cell)] += terms[np.uint32(members[cell, j])]
    loglik, product = 0.0, 1.0
    for i in range(len(counts)):
        probability = 0.0
        for j in range(lookups.shape[1]):
            probability += terms[np.uint32(lookups[i, j])]
        if counts[i] == 1 and product > 1e-200:  # one logarithm serves many patterns that were seen once
            product *= probability
        else:
            loglik += counts[i] * math.log(probability)
            if product <= 1e-200:
                loglik, product = loglik + math.log(product), 1.0
        ratio = counts[i] / probability
        for j in range(lookups.shape[1]):
            slope[np.uint32(lookups[i, j])] += ratio
    for cell in range(len(members)):
        for j in range(members.shape[1]):
            slope[np.uint32(members[cell, j])] += slope[np.uint32(first + cell)]
    return loglik + math.log(product)


@helper
def em_step(problem: Problem, old: FloatArray, new: FloatArray, boost: float) -> tuple[float, float]:
    """Write the update of `old` to `new`. Returns the log-likelihood of `old` and its duality gap.

    The gap is the most that the tangent plane promises. With a matrix per component the likelihood is
    concave, so the maximum lies no higher.

    Where the components look alike, the data hold a tiny share of the information on the weights that EM
    assumes, and it crawls. So the weights' step is lengthened by `boost` over that share. 0 gives plain EM.
    """
    entries, counts, edges, shares, has_holes, total, lookups, members = problem
    k, m, n_matrices = entries.shape[1], len(shares), len(edges) - 1
    size = edges[n_matrices] * m
    room = size + n_matrices * m + 1 + len(members)
    table, slope, terms = _zeros(room), _zeros(room), _zeros(room)
    for i in range(size):
        table[i] = old[k + i]
    for g in range(n_matrices if has_holes else 0):
        for i in range(m * m):
            table[size + g * m + i % m] += shares[i // m] * table[edges[g] * m + i]
    pull, loglik, information = _zeros(k), 0.0, 0.0
    own = n_matrices == k  # a matrix of its own keeps learning while its weight is near zero
    if own:
        for g in range(k):
            for i in range(edges[g] * m, edges[g + 1] * m):
                terms[i] = old[g] * table[i]
            for i in range(size + g * m, size + g * m + m):
                terms[i] = old[g] * table[i]
        loglik = _add_own_slopes(terms, lookups, members, counts, slope)
    for i in range(0 if own else len(counts)):
        probability = square = 0.0
        for j in range(k):
            probability += old[j] * table[np.uint32(entries[i, j])]
        loglik += counts[i] * math.log(probability)
        ratio = counts[i] / probability
        for j in range(k):
            entry = np.uint32(entries[i, j])
            slope[entry] += ratio * old[j]
            pull[j] += ratio * table[entry]
            square += old[j] * table[entry] * table[entry]
        information += ratio * square / probability - counts[i]
    best = 0.0
    for g in range(n_matrices):
        for i in range(m * m if has_holes else 0):
            slope[edges[g] * m + i] += shares[i // m] * slope[size + g * m + i % m]
        promise = 0.0
        for row in range(edges[g], edges[g + 1]):
            steepest = 0.0
            for i in range(row * m, row * m + m):
                steepest = max(steepest, slope[i])
                new[k + i] = table[i] * slope[i]
                pull[g] += new[k + i] if own else 0.0
            promise += steepest
        best = max(best, promise)
    power = boost / max(information / total, 1e-9)
    for j in range(k):
        factor = pull[j] / total
        new[j] = old[j] * (min(max(factor**power, 0.5), 2.0) if power > 1 else factor)
        best = max(best, pull[j])
    _normalise(new, k, m)
    return loglik, best - total


@kernel
def _squarem(
    problem: Problem, point: FloatArray, cycles: int, tolerance: float, longest: float
) -> tuple[float, float, float]:
    """Move `point` uphill. Returns its log-likelihood and gap, and the longest stride now trusted."""
    size = len(point)
    first, second, third = _zeros(size), _zeros(size), _zeros(size)
    change, bend, leap = _zeros(size), _zeros(size), _zeros(size)
    boost = 0.5 if len(problem.edges) == 2 else 0.0  # matrices of their own move without the weights
    loglik, gap = em_step(problem, point, first, boost)
    for _ in range(cycles):
        if gap <= tolerance:
            break
        plain = em_step(problem, first, second, boost)[0]
        if boost > 0 and plain < loglik - 1e-13 * abs(loglik):
            boost = 0.0
            em_step(problem, point, first, boost)
            continue
        changes = bends = 1e-300
        for i in range(size):
            change[i] = math.sqrt(first[i]) - math.sqrt(point[i])
            bend[i] = math.sqrt(second[i]) - math.sqrt(first[i]) - change[i]
            changes += change[i] * change[i]
            bends += bend[i] * bend[i]
        stride = min(max(math.sqrt(changes / bends), 1.0), longest)
        for i in range(size):
            root = math.sqrt(point[i]) + 2 * stride * change[i] + stride * stride * bend[i]
            leap[i] = root * root
        _normalise(leap, problem.entries.shape[1], len(problem.shares))
        em_step(problem, leap, point, boost)
        loglik, gap = em_step(problem, point, third, boost)
        if loglik >= plain - 1e-14 * abs(plain):
            longest = longest * 4 if stride == longest else longest
            first, third = third, first
        else:
            longest = max(1.0, stride / 4)
            for i in range(size):
                point[i] = first[i]
            loglik, gap = em_step(problem, point, first, boost)
    return loglik, gap, longest


def climb(problem: Problem, start: Solution, tolerance: float, max_steps: int) -> Solution:
    """Run until the gap is within `tolerance`, or a batch of cycles gains under a hundredth of it."""
    point = np.maximum(np.concatenate([start.weights, start.table.ravel()]), _FLOOR)
    cycles = -(-max_steps // _STEPS_PER_CYCLE)
    loglik, longest, converged = -math.inf, 4.0, False
    while cycles > 0 and not converged:
        before, batch = loglik, min(cycles, _CYCLES_PER_BATCH)
        loglik, gap, longest = _squarem(problem, point, batch, float(tolerance), longest)
        converged = gap <= tolerance or loglik - before <= tolerance / 100
        cycles -= batch
    k = len(start.weights)
    return Solution(point[:k], point[k:].reshape(start.table.shape), loglik, converged)


def separate_fits(problem: Problem) -> FloatArray:
    """The table in which each matrix is fitted as if it were alone, smoothed to lie inside the simplex."""
    n_states, n_rows = len(problem.shares), int(problem.edges[-1])
    size = (n_rows + len(problem.edges) - 1) * n_states
    counts = np.zeros(size)
    for entries in problem.entries.T:
        counts += np.bincount(entries, problem.counts, size)
    table = counts.reshape(-1, n_states)[:n_rows] + 1e-3 * problem.counts.sum() / size
    return table / table.sum(axis=1, keepdims=True)


def even_start(problem: Problem) -> Solution:
    k = problem.entries.shape[1]
    return Solution(np.full(k, 1 / k), separate_fits(problem))
