"""Compiled fits of multinomial logits on chosen subsets of columns, one per range of rows.

These kernels inline parts of `logit_kernels`, so clear Numba's cache after an edit there.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.numerics.jit import helper, kernel, vector_helper
from lagwise.numerics.logit_kernels import (
    TILE,
    Design,
    Problem,
    cholesky,
    derivatives,
    predict_tile,
    solve_factored,
)

NEVER = -1e4
"""The log prior odds of a column that may not enter."""

_WORTH_A_FIT = -1.5  # approximate log odds above which a move is tried exactly
_MOST_FAILURES = 2
_MOST_STEPS = 60
_TOLERANCE = 1e-3
_COLLINEAR = 1e-7


class SubsetPrior(NamedTuple):
    """A subset's log odds against the empty one: `entry` per group in it, and `alone` or `after` per column."""

    group: IntArray  # of each column
    follows: IntArray  # the column whose presence turns `alone` into `after`; 0 for none
    alone: FloatArray  # (depths, columns)
    after: FloatArray
    entry: FloatArray  # per group
    uninherited: (
        float  # added to `entry` where the parent, unless it is the root, is likelier without the group
    )
    admitted: BoolArray  # per group; the others are scored but never enter
    precision: FloatArray  # per column, of the log-odds between two classes
    intercept_precision: FloatArray  # per depth, about the parent's intercept
    min_per_param: float


class SubsetFits(NamedTuple):
    """The best subset of each range, and the weight of its neighbours."""

    kept: IntArray  # (ranges, slots): the intercept, the chosen columns, then -1
    coefficients: FloatArray  # (ranges, classes - 1, slots)
    score: FloatArray  # log evidence plus log prior odds
    occam: FloatArray  # what the evidence of the intercept alone lies below its posterior's peak
    present: FloatArray  # (ranges, groups): the log weight, against the best subset, of those with the group
    absent: FloatArray  # and of that without it


@vector_helper
def _penalise(
    theta: FloatArray, centre: FloatArray, precision: FloatArray, gradient: FloatArray, information: FloatArray
) -> float:  # fmt: skip
    """Add the prior of `logit_kernels`, here with a precision per column and a centre for the intercept."""
    p, n_free, log_prior = len(precision), len(centre), 0.0
    for a in range(p):
        mean = 0.0
        for k in range(n_free):
            mean += (theta[k * p + a] - (a == 0) * centre[k]) / (n_free + 1)
        for k in range(n_free):
            away = theta[k * p + a] - (a == 0) * centre[k]
            log_prior -= precision[a] * away * (away - mean)
            gradient[k * p + a] -= 2 * precision[a] * (away - mean)
            for other in range(k + 1):
                information[k * p + a, other * p + a] += 2 * precision[a] * ((k == other) - 1 / (n_free + 1))
    return log_prior


@helper
def _laplace(
    design: Design, problem: Problem, offsets: FloatArray, theta: FloatArray, centre: FloatArray,
    precision: FloatArray, work: FloatArray,
) -> tuple[float, float]:  # fmt: skip
    """Move `theta` to the posterior's mode. Returns the log peak, and what the log evidence lies below it."""
    size, best = len(theta), -np.inf
    gradient, step = np.zeros(size), np.zeros(size)
    information, factor = np.zeros((size, size)), np.zeros((size, size))
    for _ in range(_MOST_STEPS):
        value = derivatives(design, problem, theta, offsets, gradient, information, work)
        value += _penalise(theta, centre, precision, gradient, information)
        if not value >= best - 1e-12 * (1 - best):  # overshot: go most of the way back
            for a in range(size):
                theta[a] -= 0.75 * step[a]
                step[a] *= 0.25
            continue
        cholesky(information, factor, 0.0)
        best, decrement, longest = value, solve_factored(factor, gradient, step), 5.0
        for a in range(size):
            longest = max(longest, abs(step[a]))
        for a in range(size):
            step[a] *= 5.0 / longest
            theta[a] += step[a]
        if decrement < _TOLERANCE:
            best += decrement / 2
            break
    occam, n_classes = 0.0, len(problem.classes)
    for a in range(size):
        occam += math.log(max(factor[a, a], 1e-8))
    for value in precision:
        occam -= ((n_classes - 1) * math.log(2 * value) - math.log(n_classes)) / 2
    return best, occam


@vector_helper
def _add_moments(
    design: Design, problem: Problem, scored: IntArray, first: int, size: int, work: FloatArray,
    moments: FloatArray, shares: FloatArray,
) -> None:  # fmt: skip
    """Add to each column's line: its score per class, its products with the kept columns, and its square.

    Products are weighted by the variance of the response, summed over classes.
    """
    columns, base, count, n_free = design.columns, np.uint64(first), np.uint64(size), len(shares) - 1
    weights, rest, variance, lines = work[2], work[0], work[1], n_free + len(problem.kept)
    for i in range(count):
        rest[i], variance[i] = 1.0, 0.0
    for k in range(n_free):
        total = 0.0
        for i in range(count):
            chance = work[3 + k, i]
            total += weights[i] * chance
            rest[i] -= chance
            variance[i] += chance * (1 - chance)
            work[3 + k, i] = weights[i] * ((1.0 if design.y[base + i] == k + 1 else 0.0) - chance)
        shares[k + 1] += total
    total = 0.0
    for i in range(count):
        total += weights[i] * max(rest[i], 0.0)
        variance[i] = weights[i] * (variance[i] + max(rest[i], 0.0) * (1 - rest[i]))
    shares[0] += total
    for a in range(len(problem.kept)):
        column = problem.kept[a]
        for i in range(count):
            work[3 + n_free + a, i] = variance[i] * columns[column, base + i]
    for column in scored:
        for line in range(0, lines - 1, 2):
            total, other = 0.0, 0.0
            for i in range(count):
                total += work[3 + line, i] * columns[column, base + i]
                other += work[4 + line, i] * columns[column, base + i]
            moments[column, line] += total
            moments[column, line + 1] += other
        total, other = 0.0, 0.0
        for i in range(count):
            total += work[2 + lines, i] * columns[column, base + i]
            other += variance[i] * columns[column, base + i] * columns[column, base + i]
        moments[column, lines - 1] += total * (lines % 2)
        moments[column, lines] += other


@vector_helper
def _bayes_factor(
    values: FloatArray, shares: FloatArray, size: float, precision: float, fitted: bool
) -> float:  # fmt: skip
    """The log Bayes factor of a column whose information is `size` (diag(shares) - shares shares').

    `values` are its scores or, if it is `fitted`, its coefficients, for the classes after the first.
    """
    n_classes, total = len(shares), 0.0
    for k in range(n_classes - 1):
        total += values[k]
    volume, product, left, square, along = 0.0, 1.0, 0.0, 0.0, 0.0
    for k in range(n_classes):
        diagonal = size * shares[k] + 2 * precision
        product *= diagonal / (2 * precision)
        if product > 1e200:
            volume, product = volume + math.log(product), 1.0
        left += shares[k] * 2 * precision / diagonal
        if fitted:
            value = (values[k - 1] if k else 0.0) - total / n_classes
            square, along = square + diagonal * value * value, along + shares[k] * value
        else:
            value = values[k - 1] if k else -total
            square, along = square + value * value / diagonal, along + shares[k] * value / diagonal
    square += size * along * along * (-1.0 if fitted else 1 / left)  # Sherman and Morrison
    return (square - volume - math.log(product * left)) / 2


@vector_helper
def _prior_odds(prior: SubsetPrior, depth: int, kept: IntArray, column: int) -> float:
    """The log prior odds of `kept` with `column` against `kept` without it."""
    odds, entry = prior.alone[depth, column], prior.entry[prior.group[column]]
    for a in range(1, len(kept)):
        other = kept[a]
        if other != column and prior.group[other] == prior.group[column]:
            entry = 0.0
            if prior.follows[column] == other:
                odds += prior.after[depth, column] - prior.alone[depth, column]
            if prior.follows[other] == column:
                odds += prior.after[depth, other] - prior.alone[depth, other]
    return odds + entry


@helper
def _score_moves(
    design: Design, problem: Problem, offsets: FloatArray, theta: FloatArray, prior: SubsetPrior, depth: int,
    scored: IntArray, room: bool, work: FloatArray, odds: FloatArray,
) -> None:  # fmt: skip
    """The log posterior odds of adding or dropping each column, by a quadratic approximation about `theta`."""
    kept, p, n_free = problem.kept, len(problem.kept), len(problem.classes) - 1
    moments, shares = np.zeros((len(odds), n_free + p + 1)), np.zeros(n_free + 1)
    for first in range(problem.start, problem.stop, TILE):
        size = min(TILE, problem.stop - first)
        predict_tile(design, problem, theta, offsets, first, size, work)
        _add_moments(design, problem, scored, first, size, work, moments, shares)
    total, spread = 0.0, 1e-12
    for share in shares:
        total += share
    for k in range(n_free + 1):
        shares[k] /= total
        spread += shares[k] * (1 - shares[k])
    gram, factor = np.zeros((p, p)), np.zeros((p, p))
    line, step, values = np.zeros(p), np.zeros(p), np.zeros(n_free)
    for a in range(p):
        for b in range(p):
            gram[a, b] = moments[kept[a], n_free + b]
    cholesky(gram, factor, 1e-12)
    for column in scored[1:]:
        slot = 0
        for a in range(p):
            slot += a * (kept[a] == column)
        for a in range(p):
            line[a] = (a == slot) * 1.0 if slot else moments[column, n_free + a]
        for k in range(n_free):
            values[k] = theta[k * p + slot] if slot else moments[column, k]
        explained, square = solve_factored(factor, line, step), moments[column, n_free + p]
        unexplained = 1 / max(explained, 1e-300) if slot else square - explained
        odds[column] = NEVER
        if slot or (room and unexplained > _COLLINEAR * square + 1e-200):
            gain = _bayes_factor(
                values, shares, min(unexplained, square) / spread, prior.precision[column], slot > 0
            )
            odds[column] = (gain + _prior_odds(prior, depth, kept, column)) * (-1.0 if slot else 1.0)


@helper
def _toggled(kept: IntArray, theta: FloatArray, column: int) -> tuple[IntArray, FloatArray]:
    """The subset with `column` added or dropped, and the start of its fit."""
    p, size, n_free = len(kept), 0, len(theta) // len(kept)
    columns, slots = np.empty(p + 1, np.int64), np.empty(p + 1, np.int64)
    columns[p], slots[p] = column, p
    for a in range(p):
        if kept[a] != column:
            columns[size], slots[size] = kept[a], a
            size += 1
    size += size == p
    start = np.zeros(n_free * size)
    for k in range(n_free):
        for a in range(size):
            if slots[a] < p:
                start[k * size + a] = theta[k * p + slots[a]]
    return columns[:size], start


@vector_helper
def _log_sum(one: float, other: float) -> float:
    larger, smaller = max(one, other), min(one, other)
    return larger + math.log1p(math.exp(smaller - larger)) if smaller > larger - 30 else larger


@vector_helper
def _has(kept: IntArray, column: int) -> bool:
    found = False
    for other in kept:
        found = found or other == column
    return found


@vector_helper
def _onward(prior: SubsetPrior, depth: int, kept: IntArray, odds: FloatArray, column: int) -> float:
    """What the next column would add to the odds of adding `column`, if it follows it and both are out."""
    following = column + 1
    if (
        following == len(odds)
        or prior.follows[following] != column
        or _has(kept, column)
        or _has(kept, following)
    ):
        return NEVER
    entry = prior.entry[prior.group[column]]
    for a in range(1, len(kept)):
        entry *= prior.group[kept[a]] != prior.group[column]
    return odds[following] + prior.after[depth, following] - prior.alone[depth, following] - entry


@vector_helper
def _next_move(
    prior: SubsetPrior, depth: int, kept: IntArray, eligible: IntArray, odds: FloatArray, tried: IntArray,
    pairs: bool,
) -> tuple[int, bool]:  # fmt: skip
    """The most promising column that is untried, or 0, and whether to add the next column with it."""
    move, paired, highest = 0, False, _WORTH_A_FIT
    for column in eligible:
        if prior.admitted[prior.group[column]]:
            if not tried[column] and odds[column] > highest:
                move, paired, highest = column, False, odds[column]
            if pairs and tried[column] < 2 and odds[column] < 0:
                both = odds[column] + _onward(prior, depth, kept, odds, column)
                if both > highest:
                    move, paired, highest = column, True, both
    return move, paired


@vector_helper
def _weigh_neighbours(
    prior: SubsetPrior, depth: int, kept: IntArray, eligible: IntArray, odds: FloatArray, gained: FloatArray,
    present: FloatArray, absent: FloatArray,
) -> None:  # fmt: skip
    for a in range(1, len(kept)):
        group = prior.group[kept[a]]
        absent[group] = min(odds[kept[a]], 0.0) if present[group] == NEVER else -max(gained[group], 0.0)
        present[group] = 0.0
    for column in eligible:
        group, same = prior.group[column], 0
        for a in range(1, len(kept)):
            same += prior.group[kept[a]] == group
        if same > 1 or not _has(kept, column):
            # Where the search could move and did not, a better neighbour is an error of the approximation.
            most = 0.0 if prior.admitted[group] else np.inf
            both = odds[column] + _onward(prior, depth, kept, odds, column)
            present[group] = _log_sum(present[group], _log_sum(min(odds[column], most), min(both, most)))


@kernel
def search_subsets(
    design: Design, offsets: FloatArray, ranges: IntArray, weight: FloatArray, batch: IntArray,
    prior: SubsetPrior, fits: SubsetFits,
) -> None:  # fmt: skip
    """Climb to the most probable subset of each range in `batch`. A move adds or drops a column, or adds two.

    `ranges` has the lines (start, stop, depth, parent), and a parent must be fitted before its children.
    """
    n_free, n_slots, n_columns = fits.coefficients.shape[1], fits.kept.shape[1], len(prior.group)
    classes, work = np.empty(n_free + 1, np.int64), np.empty((n_free + n_slots + 3, TILE))
    odds, gained = np.empty(n_columns), np.empty(len(prior.admitted))
    eligible, tried = np.empty(n_columns, np.int64), np.empty(n_columns, np.int64)
    for k in range(n_free + 1):
        classes[k] = k
    entry = prior.entry
    prior = SubsetPrior(
        prior.group, prior.follows, prior.alone, prior.after, np.empty(len(entry)), prior.uninherited,
        prior.admitted, prior.precision, prior.intercept_precision, prior.min_per_param,
    )  # fmt: skip
    for node in batch:
        start, stop, depth, parent = ranges[node, 0], ranges[node, 1], ranges[node, 2], ranges[node, 3]
        most = min(n_slots, weight[node] / (prior.min_per_param * max(n_free, 1)))
        centre, theta, count = np.zeros(n_free), np.zeros(n_free), 0
        for k in range(n_free if parent >= 0 else 0):
            centre[k] = theta[k] = fits.coefficients[parent, k, 0]
        for column in range(n_columns):
            odds[column] = NEVER
            if column == 0 or (most >= 2 and prior.alone[depth, column] > NEVER):
                eligible[count] = column
                count += 1
        for group in range(len(gained)):
            lacks = parent > 0 and fits.present[parent, group] < fits.absent[parent, group]
            gained[group], prior.entry[group] = 0.0, entry[group] + lacks * prior.uninherited
        kept = classes[:1]
        trial, moved, move, paired, prior_gain, best, failures = kept, theta, 0, False, 0.0, 0.0, 0
        while True:
            precision = np.empty(len(trial))
            for a in range(len(trial)):
                precision[a] = prior.precision[trial[a]] if a else prior.intercept_precision[depth]
            problem = Problem(start, stop, start - start, trial, classes, 0.0)
            peak, occam = _laplace(design, problem, offsets, moved, centre, precision, work)
            gain = peak - occam - best + prior_gain
            if not move or gain > 1e-6:
                fits.score[node] += gain
                if move:
                    gained[prior.group[move]] += gain
                else:
                    fits.occam[node] = occam
                kept, theta, best, failures, gain = trial, moved, peak - occam, 0, -gain
                for column in range(n_columns):
                    tried[column] = 0
                if count > 1:
                    room = len(kept) + 1 <= most
                    _score_moves(
                        design, problem, offsets, theta, prior, depth, eligible[:count], room, work, odds
                    )
            else:
                failures += 1
            tried[move] = 1 + paired if failures or not paired else 0
            if not paired:
                odds[move] = gain
            move, paired = _next_move(
                prior, depth, kept, eligible[1:count], odds, tried, len(kept) + 2 <= most
            )
            if not move or failures >= _MOST_FAILURES:
                break
            trial, moved, prior_gain = kept, theta, 0.0
            for column in range(move, move + 1 + paired):
                prior_gain += _prior_odds(prior, depth, trial, column) * (
                    -1.0 if _has(trial, column) else 1.0
                )
                trial, moved = _toggled(trial, moved, column)
        for a in range(len(kept)):
            fits.kept[node, a] = kept[a]
            for k in range(n_free):
                fits.coefficients[node, k, a] = theta[k * len(kept) + a]
        _weigh_neighbours(
            prior, depth, kept, eligible[1:count], odds, gained, fits.present[node], fits.absent[node]
        )


@kernel
def evaluate_subsets(
    design: Design, spans: IntArray, slots: IntArray, theta: FloatArray, gradient: FloatArray,
    information: FloatArray,
) -> float:  # fmt: skip
    """The log-likelihood of all ranges, and each one's derivatives, in the order of `theta`.

    `slots` is (ranges, slots), with a column or -1 in each, and `theta` is (ranges, slots, classes - 1).
    """
    n_free, loglik = theta.shape[2], 0.0
    classes, work = np.arange(n_free + 1), np.empty((n_free + 3, TILE))
    kept, places = np.empty(slots.shape[1], np.int64), np.empty(slots.shape[1] * n_free, np.int64)
    for line in range(len(spans)):
        p = 0
        for column in slots[line]:
            if column >= 0:
                kept[p] = column
                p += 1
        size, a = p * n_free, 0
        own, first, second = np.empty(size), np.empty(size), np.empty((size, size))
        for slot in range(len(kept)):
            if slots[line, slot] >= 0:
                for k in range(n_free):
                    own[k * p + a], places[k * p + a] = theta[line, slot, k], slot * n_free + k
                a += 1
        problem = Problem(spans[line, 0], spans[line, 1], p - p, kept[:p], classes, 0.0)
        loglik += derivatives(design, problem, own, work[:0], first, second, work)
        for a in range(size):
            gradient[line, places[a]] = first[a]
            for b in range(a + 1):
                information[line, places[a], places[b]] = information[line, places[b], places[a]] = second[
                    a, b
                ]
    return loglik
