"""Compiled fits of multinomial logits on chosen subsets of columns, one per range of rows.

These kernels inline parts of `logit_kernels` and `sweeps`, so clear Numba's cache after an edit there.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.numerics.jit import kernel, vector_helper
from lagwise.numerics.logit_ranges.kernels import (
    TILE,
    Design,
    Problem,
    cholesky,
    derivatives,
    predict_tile,
    solve_factored,
)
from lagwise.numerics.sweeps import logit_rows as rows
from lagwise.numerics.sweeps.bare_arrays import bare, head, line
from lagwise.numerics.sweeps.lanes import LANES

NEVER = -1e4
"""The log prior odds of a column that may not enter."""

_WORTH_A_FIT = -1.5  # approximate log odds above which a move is tried exactly
_MOST_FAILURES = 2
_MOST_STEPS = 60
_TOLERANCE = 1e-3
_SHORT_STEP = 0.02  # in log-odds; over it, the log posterior is as good as quadratic
_COLLINEAR = 1e-7
_CACHE_LINE = 8  # numbers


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


class _Room(NamedTuple):
    """Scratch space for the fits. NumPy allocates it, as that would be slow to compile."""

    work: FloatArray
    theta: FloatArray
    gradient: FloatArray
    step: FloatArray
    information: FloatArray
    factor: FloatArray
    classes: IntArray
    kept: IntArray

    @classmethod
    def of(cls, n_free: int, n_slots: int, n_rows: int) -> "_Room":
        size, spare = max(n_free, 1) * n_slots, np.empty((n_free + n_slots + 3) * TILE + _CACHE_LINE)
        # A vector across two cache lines takes twice as long to load. Few rows do not repay the look.
        first = -(spare.ctypes.data // 8) % _CACHE_LINE if n_rows > 4 * TILE else 0
        return cls(
            work=spare[first : first - _CACHE_LINE].reshape(-1, TILE),
            theta=np.empty(size),
            gradient=np.empty(size),
            step=np.zeros(size),
            information=np.empty((size, size)),
            factor=np.empty((size, size)),
            classes=np.arange(n_free + 1),
            kept=np.zeros(n_slots, np.int64),
        )


class _Climb(NamedTuple):
    """Where the search of one range stands."""

    inside: IntArray  # per column: 1 if it is in the subset
    tried: IntArray  # per column: 1 if its move has failed, and 2 if that with the next column has
    odds: FloatArray  # per column: the log odds of adding or dropping it
    pair_odds: FloatArray  # and of adding it with the next
    starts: FloatArray  # (columns, classes - 1): the last coefficients known
    moments: FloatArray  # per column: its scores, its products with the kept columns, and its square
    shares: FloatArray  # per class
    centre: FloatArray  # of the intercepts' prior
    members: IntArray  # per group: its columns in the subset
    entry: FloatArray  # per group
    gained: FloatArray  # per group: what its moves have added to the score
    moves: IntArray  # the columns on trial


@vector_helper
def _laplace(
    design: Design, problem: Problem, offsets: FloatArray, centre: FloatArray, precision: FloatArray,
    intercept_precision: float, room: _Room,
) -> tuple[float, float]:  # fmt: skip
    """Move `room.theta` to the posterior's mode. Returns the log peak, and what the log evidence lies below it.

    The prior is that of `logit_kernels`, here with a precision per column and a centre for the intercept.
    """
    theta, gradient, step = room.theta, room.gradient, room.step
    p, n_free, best, volume = len(problem.kept), len(problem.classes) - 1, -np.inf, 0.0
    size = p * n_free
    for _ in range(_MOST_STEPS):
        value = derivatives(design, problem, room.theta, offsets, room.gradient, room.information, room.work)
        volume = 1.0
        for a in range(p):
            twice, mean = 2 * (precision[problem.kept[a]] if a else intercept_precision), 0.0
            volume *= twice
            for k in range(n_free):
                mean += (theta[k * p + a] - (a == 0) * centre[k]) / (n_free + 1)
            for k in range(n_free):
                away, target = theta[k * p + a] - (a == 0) * centre[k], line(room.information, k * p + a, a)
                value -= twice / 2 * away * (away - mean)
                gradient[k * p + a] -= twice * (away - mean)
                for other in range(k + 1):
                    target[other * p] += twice * ((k == other) - 1 / (n_free + 1))
        if not value >= best - 1e-12 * (1 - best):  # overshot: go most of the way back
            for a in range(size):
                theta[a] -= 0.75 * step[a]
                step[a] *= 0.25
            continue
        cholesky(room.information, room.factor, size, 0.0)
        best, decrement, longest = value, solve_factored(room.factor, room.gradient, room.step, size), 0.0
        for a in range(size):
            longest = max(longest, abs(step[a]))
        for a in range(size):
            step[a] *= 5.0 / max(longest, 5.0)
            theta[a] += step[a]
        if decrement < _TOLERANCE or max(decrement, 1.0) * longest < _SHORT_STEP:
            best += decrement / 2
            break
    occam = (p * math.log(n_free + 1.0) - n_free * math.log(volume)) / 2
    for a in range(size):
        occam += math.log(max(room.factor[a, a], 1e-8))
    return best, occam


@vector_helper
def _add_moments(
    design: Design, problem: Problem, first: int, size: int, alone: FloatArray, work: FloatArray,
    moments: FloatArray, shares: FloatArray,
) -> None:  # fmt: skip
    """Add one tile. Products are weighted by the variance of the response, summed over classes."""
    columns, p, n_free = design.columns, len(problem.kept), len(problem.classes) - 1
    rest, variance, weights = line(work, 0), line(work, 1), line(work, 2)
    rows.fill(size, rest, 1.0)
    rows.fill(size, variance, 0.0)
    for k in range(n_free):
        chances = line(work, 3 + k)
        shares[k + 1] += rows.add_variance(size, variance, rest, chances, weights)
        rows.residuals(size, chances, chances, line(design.y, first), k + 1, weights)
    shares[0] += rows.add_variance(size, variance, rest, rest, weights)
    for a in range(1, p):
        rows.scale(size, line(work, 2 + n_free + a), variance, line(columns, problem.kept[a], first))
    for column in range(len(moments)):
        if column == 0 or alone[column] > NEVER:
            x, target = line(columns, column, first), line(moments, column)
            score, total, square = rows.moments(size, x, line(work, 3), variance)
            target[0] += score
            target[n_free] += total
            target[n_free + p] += square
            for k in range(1, n_free + p - 1):  # the other residuals, then the other kept columns
                target[k + (k >= n_free)] += rows.dot(size, x, line(work, 3 + k))


@vector_helper
def _bayes_factor(
    values: FloatArray, shares: FloatArray, n_classes: int, size: float, precision: float, fitted: bool
) -> float:  # fmt: skip
    """The log Bayes factor of a column whose information is `size` (diag(shares) - shares shares').

    `values` are its scores or, if it is `fitted`, its coefficients, for the classes after the first.
    """
    total = 0.0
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
def _prior_odds(prior: SubsetPrior, depth: int, climb: _Climb, column: int) -> float:
    """The log prior odds of adding or dropping `column`."""
    alone, after, inside = line(prior.alone, depth), line(prior.after, depth), climb.inside
    follows, groups = prior.follows, prior.group
    group, odds, other = groups[column], (after if inside[follows[column]] else alone)[column], column + 1
    if climb.members[group] == inside[column]:
        odds += climb.entry[group]
    else:
        while other < len(prior.group) and groups[other] == group:
            if inside[other] and follows[other] == column:
                odds += after[other] - alone[other]
            other += 1
    return float(odds * (1 - 2 * inside[column]))


@vector_helper
def _score_moves(
    design: Design, problem: Problem, offsets: FloatArray, prior: SubsetPrior, depth: int, may_grow: bool,
    room: _Room, climb: _Climb,
) -> None:  # fmt: skip
    """The log posterior odds of adding or dropping each column, by a quadratic approximation."""
    kept, p, n_free = problem.kept, len(problem.kept), len(problem.classes) - 1
    alone, shares, products = line(prior.alone, depth), line(climb.shares), room.gradient
    for column in range(len(prior.group)):
        rows.fill(n_free + p + 1, line(climb.moments, column), 0.0)
    rows.fill(n_free + 1, shares, 0.0)
    for first in range(problem.start, problem.stop, TILE):
        size = min(TILE, problem.stop - first)
        predict_tile(design, problem, room.theta, offsets, first, size, room.work)
        _add_moments(design, problem, first, size, alone, room.work, climb.moments, shares)
    total, spread = 0.0, 1e-12
    for k in range(n_free + 1):
        total += shares[k]
    for k in range(n_free + 1):
        shares[k] /= total
        spread += shares[k] * (1 - shares[k])
    for a in range(p):
        for b in range(a + 1):
            room.information[a, b] = climb.moments[kept[a], n_free + b]
    cholesky(room.information, room.factor, p, 1e-12)
    for column in range(1, len(prior.group)):
        fitted, moments, odds = climb.inside[column] > 0, line(climb.moments, column), NEVER
        if fitted or (may_grow and alone[column] > NEVER):
            for a in range(p):
                products[a] = (kept[a] == column) * 1.0 if fitted else moments[n_free + a]
            explained, square = solve_factored(room.factor, room.gradient, room.step, p), moments[n_free + p]
            unexplained = 1 / max(explained, 1e-300) if fitted else square - explained
            if fitted or unexplained > _COLLINEAR * square + 1e-200:
                values, amount = line(climb.starts, column) if fitted else moments, min(unexplained, square)
                gain = _bayes_factor(
                    values, shares, n_free + 1, amount / spread, prior.precision[column], fitted
                )
                odds = (-gain if fitted else gain) + _prior_odds(prior, depth, climb, column)
        climb.odds[column], climb.tried[column] = odds, 0


@vector_helper
def _log_sum(one: float, other: float) -> float:
    larger, smaller = max(one, other), min(one, other)
    return larger + math.log1p(math.exp(smaller - larger)) if smaller > larger - 30 else larger


@vector_helper
def _next_move(prior: SubsetPrior, depth: int, climb: _Climb, pairs: bool) -> tuple[int, int]:
    """The most promising column that is untried, and how many columns move from there on: 0, 1 or 2."""
    odds, inside, tried = climb.odds, climb.inside, climb.tried
    move, count, highest = 0, 0, _WORTH_A_FIT
    for column in range(1, len(prior.group)):
        group, following, both = prior.group[column], column + 1, NEVER
        chained = following < len(prior.group) and prior.follows[following] == column
        if chained and inside[column] + inside[following] == 0:
            both = odds[column] + odds[following] - climb.entry[group] * (climb.members[group] == 0)
            both += prior.after[depth, following] - prior.alone[depth, following]
        climb.pair_odds[column] = both
        if prior.admitted[group]:
            if tried[column] == 0 and odds[column] > highest:
                move, count, highest = column, 1, odds[column]
            if pairs and tried[column] < 2 and odds[column] < 0 and both > highest:
                move, count, highest = column, 2, both
    return move, count


@vector_helper
def _join_inherited(
    prior: SubsetPrior, climb: _Climb, inherited: IntArray, n_inherited: int, most: int
) -> int:
    """Where the move adds one of the parent's columns, its others of that group that promise a gain come too.

    That saves a fit for each. Returns the number of columns that move.
    """
    moves, count, found = climb.moves, 1, False
    for a in range(1, n_inherited):
        column = inherited[a]
        if column == moves[0]:
            found = climb.inside[column] == 0
        elif column > 0 and prior.group[column] == prior.group[moves[0]] and count < most:
            moves[count] = column
            count += climb.inside[column] == 0 and climb.odds[column] > 0
    return count if found else 1


@vector_helper
def _toggle(prior: SubsetPrior, depth: int, climb: _Climb, count: int) -> float:
    """Make the `count` moves, or undo them. Returns the change in the log prior."""
    change = 0.0
    for a in range(count):
        column = climb.moves[a]
        change += _prior_odds(prior, depth, climb, column)
        climb.members[prior.group[column]] += 1 - 2 * climb.inside[column]
        climb.inside[column] ^= 1
    return change


@vector_helper
def _weigh_neighbours(prior: SubsetPrior, climb: _Climb, present: FloatArray, absent: FloatArray) -> None:
    for column in range(1, len(prior.group)):
        group, odds = prior.group[column], climb.odds[column]
        members, weight = climb.members[group], present[group]
        if members and weight == NEVER:
            weight, absent[group] = 0.0, -max(climb.gained[group], 0.0)
        if members == 1 and climb.inside[column]:
            absent[group] = min(odds, 0.0)
        elif odds > NEVER:
            # Where the search could move and did not, a better neighbour is an error of the approximation.
            most = 0.0 if prior.admitted[group] else np.inf
            weight = _log_sum(weight, _log_sum(min(odds, most), min(climb.pair_odds[column], most)))
        present[group] = weight


@vector_helper
def _start(prior: SubsetPrior, fits: SubsetFits, parent: int, n_slots: int, climb: _Climb) -> None:
    """From the empty subset, with the parent's coefficients as the first guess of any column's."""
    n_free = len(climb.centre)
    for column in range(len(prior.group)):
        climb.inside[column], climb.odds[column] = 0, NEVER
        rows.fill(n_free, line(climb.starts, column), 0.0)
    for k in range(n_free):
        for a in range(n_slots):
            if parent >= 0 and fits.kept[parent, a] >= 0:
                climb.starts[fits.kept[parent, a], k] = fits.coefficients[parent, k, a]
        climb.centre[k] = climb.starts[0, k]
    for group in range(len(prior.entry)):
        lacks = parent > 0 and fits.present[parent, group] < fits.absent[parent, group]
        climb.members[group], climb.gained[group] = 0, 0.0
        climb.entry[group] = prior.entry[group] + lacks * prior.uninherited


@vector_helper
def _search(
    design: Design, offsets: FloatArray, place: IntArray, most: int, node: int, prior: SubsetPrior,
    fits: SubsetFits, room: _Room, climb: _Climb,
) -> None:  # fmt: skip
    """One range, with at most `most` columns. The first trial is the intercept alone, and is always kept."""
    depth, parent, n_free, n_slots = place[2], place[3], len(climb.centre), len(room.kept)
    kept, theta, chosen = room.kept, room.theta, line(fits.kept, node)
    _start(prior, fits, parent, n_slots, climb)
    move, count, failures, size, best, joined, may_join = 0, 0, 0, 1, 0.0, False, parent >= 0
    while True:
        gain, p = _toggle(prior, depth, climb, count), 1
        for column in range(1, len(prior.group)):
            if climb.inside[column]:
                kept[p] = column
                p += 1
        for k in range(n_free):
            for a in range(p):
                theta[k * p + a] = climb.starts[kept[a], k]
        problem = Problem(place[0], place[1], p - p, head(room.kept, p), room.classes, 0.0)
        peak, occam = _laplace(
            design, problem, offsets, climb.centre, prior.precision, prior.intercept_precision[depth], room
        )
        gain += peak - occam - best
        if move == 0 or gain > 1e-6:
            fits.score[node] += gain
            if move:
                climb.gained[prior.group[move]] += gain
            else:
                fits.occam[node] = occam
            size, best, failures, gain = p, peak - occam, 0, -gain
            for a in range(n_slots):
                chosen[a] = kept[a] if a < p else -1
                for k in range(n_free):
                    fits.coefficients[node, k, a] = value = theta[k * p + a] if a < p else 0.0
                    if a < p:
                        climb.starts[kept[a], k] = value
            if most < 2:
                return
            _score_moves(design, problem, offsets, prior, depth, p < most, room, climb)
            climb.tried[move] = count == 1
        else:
            _toggle(prior, depth, climb, count)
            if joined:
                may_join = False
            else:
                climb.tried[move] = count
                failures += 1
        if count == 1:
            climb.odds[move] = gain
        move, count = _next_move(prior, depth, climb, size + 2 <= most)
        if count == 0 or failures >= _MOST_FAILURES:
            break
        climb.moves[0], climb.moves[1], joined = move, move + 1, False
        if count == 1 and may_join:
            count = _join_inherited(prior, climb, line(fits.kept, parent), n_slots, most - size)
            joined = count > 1
    _weigh_neighbours(prior, climb, line(fits.present, node), line(fits.absent, node))


@vector_helper
def _search_all(
    design: Design, offsets: FloatArray, ranges: IntArray, most: IntArray, batch: IntArray, prior: SubsetPrior,
    fits: SubsetFits, room: _Room, climb: _Climb,
) -> None:  # fmt: skip
    for at in range(len(batch)):
        node = batch[at]
        _search(design, offsets, line(ranges, node), most[node], node, prior, fits, room, climb)


@kernel
def _search_batch(
    design: Design, offsets: FloatArray, ranges: IntArray, most: IntArray, batch: IntArray, prior: SubsetPrior,
    fits: SubsetFits, room: _Room, climb: _Climb,
) -> None:  # fmt: skip
    _search_all(
        bare(design), bare(offsets), bare(ranges), bare(most), bare(batch), bare(prior), bare(fits), bare(room),
        bare(climb),
    )  # fmt: skip


def _whole_turns(count: int) -> int:
    """Room for a sweep to write more than `count` numbers."""
    return (count // LANES + 1) * LANES


def search_subsets(
    design: Design, offsets: FloatArray, ranges: IntArray, weight: FloatArray, batch: IntArray,
    prior: SubsetPrior, fits: SubsetFits,
) -> None:  # fmt: skip
    """Climb to the most probable subset of each range in `batch`. A move drops a column, or adds some.

    `ranges` has the lines (start, stop, depth, parent), and a parent must be fitted before its children.
    The columns of a group are consecutive.
    """
    (_, n_free, n_slots), n_columns, n_groups = fits.coefficients.shape, len(prior.group), len(prior.entry)
    most = np.minimum(weight / (prior.min_per_param * max(n_free, 1)), n_slots).astype(np.int64)
    climb = _Climb(
        inside=np.empty(n_columns, np.int64),
        tried=np.empty(n_columns, np.int64),
        odds=np.empty(n_columns),
        pair_odds=np.empty(n_columns),
        starts=np.empty((n_columns, _whole_turns(n_free))),
        moments=np.empty((n_columns, _whole_turns(n_free + n_slots))),
        shares=np.empty(_whole_turns(n_free)),
        centre=np.empty(n_free),
        members=np.empty(n_groups, np.int64),
        entry=np.empty(n_groups),
        gained=np.empty(n_groups),
        moves=np.empty(n_slots + 1, np.int64),
    )
    room = _Room.of(n_free, n_slots, len(design.y))
    _search_batch(design, offsets, ranges, most, batch, prior, fits, room, climb)


@vector_helper
def _evaluate(
    design: Design, span: IntArray, slots: IntArray, theta: FloatArray, gradient: FloatArray,
    information: FloatArray, offsets: FloatArray, places: IntArray, room: _Room,
) -> float:  # fmt: skip
    n_free, n_slots, p = len(room.classes) - 1, len(room.kept), 0
    for slot in range(n_slots):
        if slots[slot] >= 0:
            room.kept[p], places[p] = slots[slot], slot * n_free
            p += 1
    for at in range(p * n_free):
        places[at] = places[at % p] + at // p
        room.theta[at] = theta[places[at]]
    problem, size = Problem(span[0], span[1], p - p, head(room.kept, p), room.classes, 0.0), n_slots * n_free
    loglik = derivatives(design, problem, room.theta, offsets, room.gradient, room.information, room.work)
    for a in range(p * n_free):
        gradient[places[a]] = room.gradient[a]
        for b in range(a + 1):
            value = room.information[a, b]
            information[places[a] * size + places[b]] = information[places[b] * size + places[a]] = value
    return loglik


@kernel
def _evaluate_all(
    design: Design, spans: IntArray, slots: IntArray, theta: FloatArray, gradient: FloatArray,
    information: FloatArray, offsets: FloatArray, places: IntArray, room: _Room,
) -> float:  # fmt: skip
    loglik = 0.0
    for at in range(len(spans)):
        loglik += _evaluate(
            bare(design), line(spans, at), line(slots, at), line(theta, at), line(gradient, at), line(information, at),
            bare(offsets), bare(places), bare(room),
        )  # fmt: skip
    return loglik


def evaluate_subsets(
    design: Design, spans: IntArray, slots: IntArray, theta: FloatArray
) -> tuple[float, FloatArray, FloatArray]:
    """The log-likelihood of all ranges, and each one's gradient and information, in the order of `theta`.

    `slots` is (ranges, slots), with a column or -1 in each, and `theta` is (ranges, slots, classes - 1).
    """
    (count, n_slots, n_free), size = theta.shape, theta[0].size
    gradient, information = np.zeros((count, size)), np.zeros((count, size * size))
    if not size:
        return 0.0, gradient, information.reshape(count, 0, 0)
    places, room = np.empty(size, np.int64), _Room.of(n_free, n_slots, len(design.y))
    slots, flat = slots.copy(), theta.reshape(count, size).copy()  # they may arrive read-only
    loglik = _evaluate_all(design, spans, slots, flat, gradient, information, room.work[:0], places, room)
    return loglik, gradient, information.reshape(count, size, size)
