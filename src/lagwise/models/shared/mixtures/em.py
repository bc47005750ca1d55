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


class Problem(NamedTuple):
    entries: CodeArray  # (patterns, components): where in the flattened table each component looks
    counts: FloatArray  # per pattern
    edges: IntArray  # matrix g is rows edges[g] to edges[g + 1] of the table
    shares: FloatArray  # after the table come rows for holes: each matrix averaged over these
    has_holes: bool


class Solution(NamedTuple):
    weights: FloatArray
    table: FloatArray  # (rows, states)
    loglik: float = -math.inf
    converged: bool = False


def pose(
    pasts: CodeArray, targets: CodeArray, counts: FloatArray, sizes: Sequence[int], shares: FloatArray
) -> Problem:
    """`sizes` gives the rows of each component's matrix, or of the one matrix that all share."""
    edges = offsets_of(list(sizes))
    starts, holes = edges[:-1].astype(np.int32), (edges[-1] + np.arange(len(sizes))).astype(np.int32)
    missing = pasts == HOLE
    entries = np.where(missing, holes, pasts + starts) * np.int32(len(shares)) + targets[:, None]
    return Problem(np.ascontiguousarray(entries, np.int32), counts, edges, shares, bool(missing.any()))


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
def em_step(problem: Problem, old: FloatArray, new: FloatArray, boost: float) -> tuple[float, float]:
    """Write the update of `old` to `new`. Returns the log-likelihood of `old` and its duality gap.

    The gap is the most that the tangent plane promises. With a matrix per component the likelihood is
    concave, so the maximum lies no higher.

    Where the components look alike, the data hold a tiny share of the information on the weights that EM
    assumes, and it crawls. So the weights' step is lengthened by `boost` over that share. 0 gives plain EM.
    """
    entries, counts, edges, shares, has_holes = problem
    k, m, n_matrices = entries.shape[1], len(shares), len(edges) - 1
    size = edges[n_matrices] * m
    table, slope = _zeros(size + n_matrices * m), _zeros(size + n_matrices * m)
    for i in range(size):
        table[i] = old[k + i]
    for g in range(n_matrices if has_holes else 0):
        for i in range(m * m):
            table[size + g * m + i % m] += shares[i // m] * table[edges[g] * m + i]
    pull, loglik, total, information = _zeros(k), 0.0, 0.0, 0.0
    own = n_matrices == k  # a matrix of its own keeps learning while its weight is near zero
    for i in range(len(counts)):
        probability = square = 0.0
        for j in range(k):
            probability += old[j] * table[np.uint32(entries[i, j])]
        loglik += counts[i] * math.log(probability)
        total += counts[i]
        ratio = counts[i] / probability
        if own:
            for j in range(k):
                slope[np.uint32(entries[i, j])] += ratio
            continue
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
