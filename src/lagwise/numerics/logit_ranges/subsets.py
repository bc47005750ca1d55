"""Find the most probable subset of the columns for the logit of each node of a tree, by stepwise search.

A subset's score is its log evidence, by Laplace's approximation, plus its log prior odds. A node starts from
the intercept alone. One pass over its rows then estimates, from a quadratic approximation, what adding or
dropping each column would gain. The most promising move is fitted exactly and kept if the score rises, until
no move promises enough. The estimates for the moves that were not made give the weight of the neighbouring
subsets, and so the probability that each group of columns belongs in the node.

The caller is the default search of the covariate tree, where a group is the columns of one covariate. A
column that *follows* another, as an older lag follows a newer one, is likelier to be needed once that one is in.
Column 0 is the intercept, and is in every subset. A *move*, in this file, adds columns to the subset or drops one.
`find_mode` fits one subset by Newton's method. It returns the log posterior at the mode and the *Occam penalty*, and
the first less the second is the log evidence.

A `RangeProblem` names the rows of one fit, its `n_columns`, and `n_free`, the number of states less the reference.
The `Workspace` lists those columns and states, and holds the `information` matrix and one record per coefficient
(value, gradient, step and prior), where number `a * n_free + k` is for column a and state k. `pointer(array, i)` is
row i of a matrix, or a vector from i on, and a sweep is a vectorised loop over such rows. `predict_tile` leaves the
weights and probabilities of up to `TILE` rows in the rows `WEIGHTS` and `PROBABILITIES` onwards of
`Workspace.tiles`.
"""

import math
from typing import NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.numerics.jit import helper, lean_kernel
from lagwise.numerics.logit_ranges.likelihood import (
    PROBABILITIES,
    TILE,
    WEIGHTS,
    RangeDesign,
    RangeProblem,
    Records,
    Workspace,
    predict_tile,
    record_type,
)
from lagwise.numerics.logit_ranges.mode import cholesky, find_mode, solve_for_step
from lagwise.numerics.sweeps import logit_rows as sweeps
from lagwise.numerics.sweeps.lanes import LANES, pointer

NEVER = -1e4
"""The log prior odds of a column that may not enter. Unlike minus infinity, it can be subtracted."""

# Estimated log odds above which a move is fitted; below 0, as the estimate may be too low.
_WORTH_A_FIT = -1.5
_MAX_FAILURES = 2  # moves are tried best first, so after two that fail in a row the rest are unlikely to gain
# The Newton decrement (twice the gain that the next step promises); scores that differ by less are as good as equal.
_TOLERANCE = 1e-3
_SHORT_STEP = 0.02  # in log-odds; over such a step, the log posterior is as good as quadratic
_COLLINEAR = 1e-7  # a column with less than this share left after the chosen ones adds nothing new
_COLLINEAR_CHOSEN = 1e-12  # the same among the chosen ones, which passed that test, so only rounding is left
_TIE = 1e-6  # a smaller gain is rounding error, which could make a move and its reverse both seem to gain


class SubsetPrior(NamedTuple):
    """A subset's log prior odds against the empty one: `entry` for each group, `alone` or `after` for each column."""

    group: IntArray  # of each column; the columns of a group are consecutive
    follows: IntArray  # of each column: the earlier one whose presence turns `alone` into `after`, or 0
    alone: FloatArray  # (depths, columns)
    after: FloatArray
    entry: FloatArray  # per group
    # Added to `entry` where the parent, unless it is the root, is likelier without the group.
    uninherited: float
    admitted: BoolArray  # per group; the others are scored but never enter
    slope_precision: float  # of the normal prior on a slope's log-odds between two states
    intercept_precision: FloatArray  # per depth: the same for an intercept, about the parent's intercept
    min_per_param: float  # the weight that a node needs for each coefficient


class SubsetFits(NamedTuple):
    """The best subset of each node, and the weight of its neighbours. A slot is a place for one column of a subset."""

    kept: IntArray  # (nodes, slots): the intercept, the chosen columns, then -1
    coefficients: FloatArray  # (nodes, states - 1, slots)
    score: FloatArray  # log evidence plus log prior odds
    occam: FloatArray  # the Occam penalty of the intercept alone; see `find_mode`
    present: FloatArray  # (nodes, groups): the log weight, against the best subset, of those with the group
    absent: FloatArray  # and of the subset without it

    @classmethod
    def blank(cls, n_nodes: int, n_states: int, n_slots: int, n_groups: int) -> "SubsetFits":
        """A table for `search_subsets` to fill, with subsets of at most `n_slots` columns."""
        return cls(
            kept=np.full((n_nodes, n_slots), -1),
            coefficients=np.zeros((n_nodes, n_states - 1, n_slots)),
            score=np.zeros(n_nodes),
            occam=np.zeros(n_nodes),
            present=np.full((n_nodes, n_groups), NEVER),
            absent=np.zeros((n_nodes, n_groups)),
        )


# The state of one node's search, for each column and for each group.
_TERM = record_type(
    group=int,
    follows=int,
    alone=float,
    after=float,
    included=int,  # 1 if the column is in the subset, else 0
    inherited=int,  # 1 if it is in the parent's subset
    moving=int,  # 1 if the move on trial adds or drops it
    tried=int,  # 1 once its own move has been fitted, and 2 once that together with the next column has
    odds=float,  # the estimated log posterior odds of adding or dropping it
    pair_odds=float,  # and of adding it together with the next column
)
_GROUP = record_type(
    admitted=int,
    usual_entry=float,  # `SubsetPrior.entry`
    entry=float,  # the same for this node, with `uninherited` added where it applies
    n_included=int,  # how many of its columns are in the subset
    gained=float,  # what its moves have added to the score
)


@helper
def _sum_moments(
    design: RangeDesign, problem: RangeProblem, space: Workspace, terms: Records, moments: FloatArray,
    counts: FloatArray,
) -> None:  # fmt: skip
    """Make one pass over the rows, for the `moments` of every column and the expected `counts` of the states.

    A column's row of `moments` holds its score for each state after the reference, its product with each
    column of the model, and its square. Products are weighted by the variances of all states, summed.
    With k free states and c columns, those take the places from 0, from k, and at k + c.

    In symbols, for a column x, weights w and probabilities p, the score of state s is sum(w ([y = s] - p_s) x). The
    product with a column z is sum(v x z), where a row's v is w times the sum over all states of p_s (1 - p_s).
    """
    matrix, columns, tiles = design.columns, space.columns, space.tiles
    n_columns, n_free = problem.n_columns, problem.n_free
    # Two scratch rows: what the free states leave for the reference state, and the weighted sum of p (1 - p).
    # `add_variance` updates both for one state's p, and returns that state's expected count.
    rest, variance, weights = pointer(tiles, 0), pointer(tiles, 1), pointer(tiles, WEIGHTS)
    for column in range(len(terms)):
        sweeps.fill(n_free + n_columns + 1, pointer(moments, column), 0.0)
    sweeps.fill(n_free + 1, pointer(counts, 0), 0.0)
    for first in range(problem.start, problem.stop, TILE):
        size = min(TILE, problem.stop - first)
        predict_tile(design, problem, space, first, size)
        sweeps.fill(size, rest, 1.0)
        sweeps.fill(size, variance, 0.0)
        # From row PROBABILITIES on, the tiles get the residuals and then the model's columns times the variance.
        for k in range(n_free):
            p_k = pointer(tiles, PROBABILITIES + k)
            counts[k + 1] += sweeps.add_variance(size, variance, rest, p_k, weights)
            sweeps.residuals(size, p_k, p_k, pointer(design.y, first), k + 1, weights)
        counts[0] += sweeps.add_variance(size, variance, rest, rest, weights)
        for a in range(1, n_columns):
            weighted = pointer(tiles, PROBABILITIES + n_free + a - 1)
            sweeps.multiply(size, weighted, variance, pointer(matrix, (columns[a], first)))
        for column in range(len(terms)):
            if column == 0 or terms[column].alone > NEVER:
                x, sums = pointer(matrix, (column, first)), pointer(moments, column)
                # One sweep gives the first state's score, the product with the intercept, and the square.
                score, total, square = sweeps.moments(size, x, pointer(tiles, PROBABILITIES), variance)
                sums[0] += score
                sums[n_free] += total
                sums[n_free + n_columns] += square
                for row in range(1, n_free + n_columns - 1):
                    place = row if row < n_free else row + 1  # the intercept's product is in already
                    sums[place] += sweeps.dot(size, x, pointer(tiles, PROBABILITIES + row))


@helper
def _log_bayes_factor(
    values: FloatArray, are_estimates: bool, shares: FloatArray, n_free: int, amount: float, precision: float
) -> float:
    """The log Bayes factor for one column, if its information is `amount` (diag(shares) - shares shares').

    `values` are its estimates if it is in the model, or else its scores, for the states after the reference.
    With one coefficient for every state, the posterior precision A is a diagonal matrix less a term of rank one.
    The factor is (b' A b - log det(A / prior)) / 2 at the mode b, by Sherman and Morrison's formula.

    Write n for `amount` and s for `shares`. Each state's coefficient has the prior precision 2 `precision`, so that
    a difference of two has `precision`. With d = n s + 2 `precision`, A = diag(d) - n s s'. Let r, the `remainder`,
    be 1 - n sum(s^2 / d). Then det(A / prior) = r prod(d / (2 `precision`)). For centred estimates v,
    b' A b = sum(d v^2) - n (s'v)^2. For scores g and v = g / d, it is sum(d v^2) + n (s'v)^2 / r.
    """
    total = 0.0
    for k in range(n_free):
        total += values[k]
    log_determinant, product, remainder, square, along_shares = 0.0, 1.0, 0.0, 0.0, 0.0
    for k in range(n_free + 1):
        share = shares[k]
        diagonal = amount * share + 2 * precision
        product *= diagonal / (2 * precision)
        if product > 1e200:  # logarithms are dear, so take one only before the product overflows
            log_determinant, product = log_determinant + math.log(product), 1.0
        remainder += share * 2 * precision / diagonal
        # The reference state, k = 0, has the estimate 0. Its score is minus the others' total, as scores sum to 0.
        if are_estimates:
            value = (values[k - 1] if k else 0.0) - total / (n_free + 1)
        else:
            value = (values[k - 1] if k else -total) / diagonal
        square += diagonal * value * value
        along_shares += share * value
    square += amount * along_shares * along_shares * (-1.0 if are_estimates else 1 / remainder)
    return (square - log_determinant - math.log(product * remainder)) / 2


@helper
def _prior_odds(terms: Records, groups: Records, column: int) -> float:
    """The log prior odds of adding `column` to the subset, or of dropping it if it is included."""
    term = terms[column]
    group = groups[term.group]
    odds = term.after if terms[term.follows].included else term.alone
    if group.n_included == term.included:  # no other column of its group is in
        odds += group.entry
    else:  # included columns that follow this one have the odds `after` with it, and `alone` without it
        for later in range(column + 1, len(terms)):
            other = terms[later]
            if other.group != term.group:
                break
            if other.included and other.follows == column:
                odds += other.after - other.alone
    return float(-odds if term.included else odds)


@helper
def _score_moves(
    problem: RangeProblem, space: Workspace, terms: Records, groups: Records, moments: FloatArray,
    shares: FloatArray, estimates: FloatArray, precision: float, may_add: bool,
) -> None:  # fmt: skip
    """Estimate the log posterior odds of adding or dropping each column, from `_sum_moments`.

    The approximation gives all rows the same mix of states, so a column's information is one number times a
    matrix. That number comes from the weighted regression of the column on the others in the model.
    `shares` enter as the expected counts.
    """
    # The fit is finished, so its coefficient records and information matrix are free to hold the regression.
    columns, _, regression, gram, _ = space
    n_columns, n_free = problem.n_columns, problem.n_free
    total, variance = 0.0, 1e-12  # `variance` is a divisor, and would be 0 where one state is certain
    for k in range(n_free + 1):
        total += shares[k]
    for k in range(n_free + 1):
        share = shares[k] = shares[k] / total
        variance += share * (1 - share)
    for a in range(n_columns):
        for b in range(a + 1):
            gram[a, b] = moments[columns[a], n_free + b]
    cholesky(gram, n_columns, _COLLINEAR_CHOSEN)
    for column in range(1, len(terms)):
        term, sums = terms[column], pointer(moments, column)
        term.odds, term.tried = NEVER, 0
        included, square = term.included > 0, sums[n_free + n_columns]
        if not (included or (may_add and term.alone > NEVER)):
            continue
        # Solve gram x = g, with g in the records' `gradient`, for g'x. A new column's g is its products with the
        # model's columns, and g'x is the sum of squares that they explain. An included column's g is a unit
        # vector, and g'x is one over the sum of squares that the others leave unexplained.
        for a in range(n_columns):
            regression[a].gradient = 1.0 * (columns[a] == column) if included else sums[n_free + a]
        explained = solve_for_step(gram, regression, n_columns)
        # The 1e-300 prevents a division by 0. The 1e-200 rules out a column whose weighted square has all but
        # underflowed, for which a test of shares means nothing.
        unexplained = 1 / max(explained, 1e-300) if included else square - explained
        if included or unexplained > _COLLINEAR * square + 1e-200:
            # Dividing by the variance of one row turns the sum of squares into the column's information.
            values, amount = (
                pointer(estimates, column) if included else sums,
                min(unexplained, square) / variance,
            )
            factor = _log_bayes_factor(values, included, pointer(shares, 0), n_free, amount, precision)
            term.odds = (-factor if included else factor) + _prior_odds(terms, groups, column)


@helper
def _choose_move(terms: Records, groups: Records, n_spare: int, may_join: bool) -> tuple[int, int, bool]:
    """Mark the columns of the most promising untried move as `moving`. `n_spare` more columns have room.

    A move drops a column, adds one, or adds one that is too weak alone together with the column that follows
    it. If `may_join` and the move adds one of the parent's columns, the parent's other promising columns of
    that group join it, which saves a fit for each.

    Returns the move's first column, how many columns move (0 if no move is worth a fit), and whether any joined.
    """
    move, n_moving, highest = 0, 0, _WORTH_A_FIT
    for column in range(1, len(terms)):
        term = terms[column]
        group = groups[term.group]
        term.moving, term.pair_odds = 0, NEVER
        if column + 1 < len(terms):
            following = terms[column + 1]
            if following.follows == column and term.included + following.included == 0:
                # The second column's odds assumed `alone`, but in the pair it comes `after` the first.
                term.pair_odds = term.odds + following.odds + following.after - following.alone
                if group.n_included == 0:  # both odds count the group's entry
                    term.pair_odds -= group.entry
        if group.admitted:
            if term.tried == 0 and term.odds > highest:
                move, n_moving, highest = column, 1, term.odds
            if n_spare >= 2 and term.tried < 2 and term.odds < 0 and term.pair_odds > highest:
                move, n_moving, highest = column, 2, term.pair_odds
    for column in range(move, move + n_moving):
        terms[column].moving = 1
    chosen = terms[move]
    if not (may_join and n_moving == 1 and chosen.inherited == 1 and chosen.included == 0):
        return move, n_moving, False
    for column in range(1, len(terms)):
        term = terms[column]
        promising = (
            term.group == chosen.group and term.inherited == 1 and term.included == 0 and term.odds > 0
        )
        if promising and column != move and n_moving < n_spare:
            term.moving = 1
            n_moving += 1
    return move, n_moving, n_moving > 1


@helper
def _toggle(terms: Records, groups: Records) -> float:
    """Make the move that is marked, or undo it if it was made. Returns the change in the log prior."""
    change = 0.0
    for column in range(1, len(terms)):
        term = terms[column]
        if term.moving:
            change += _prior_odds(terms, groups, column)
            groups[term.group].n_included += -1 if term.included else 1
            term.included = 1 - term.included
    return change


@helper
def _log_add(one: float, other: float) -> float:
    """log(exp(one) + exp(other)). A term that is e^30 times smaller is not worth the two calls."""
    larger, smaller = max(one, other), min(one, other)
    return larger + math.log1p(math.exp(smaller - larger)) if smaller > larger - 30 else larger


@helper
def _weigh_neighbours(terms: Records, groups: Records, present: FloatArray, absent: FloatArray) -> None:
    """Fill one node's `present` and `absent` from the odds of the subsets that are one move from its best.

    Both hold a log weight for each group, on a scale where the best subset has 0. They enter as `NEVER` and 0.
    `present` adds up the subsets that have the group: the best one if it does, and those that one move among the
    group's columns reaches. `absent` is the weight of the best subset without the group, and has three cases:

    - If none of the group's columns is in, that is the best subset itself, so it stays 0.
    - If one is in, it is the odds of dropping that column, but at most 0.
    - If several are in, no single move drops them all. Dropping them is then taken to lose what the group's moves
      gained during the search, so it is minus `gained`.
    """
    for column in range(1, len(terms)):
        term = terms[column]
        group, weight = groups[term.group], present[term.group]
        if group.n_included and weight == NEVER:  # at the first column of a group that the best subset has
            weight, absent[term.group] = 0.0, -max(group.gained, 0.0)
        if group.n_included == 1 and term.included:
            absent[term.group] = min(term.odds, 0.0)
        elif term.odds > NEVER:
            # Where the search could move and did not, a better neighbour is an error of the approximation.
            most = 0.0 if group.admitted else np.inf
            weight = _log_add(weight, _log_add(min(term.odds, most), min(term.pair_odds, most)))
        present[term.group] = weight


@lean_kernel
def _search_nodes(
    design: RangeDesign, ranges: IntArray, max_columns: IntArray, nodes: IntArray, alone: FloatArray,
    after: FloatArray, intercept_precision: FloatArray, slope_precision: float, uninherited: float,
    fits: SubsetFits, space: Workspace, terms: Records, groups: Records, estimates: FloatArray,
    moments: FloatArray, shares: FloatArray,
) -> None:  # fmt: skip
    """The search itself. It is one long function because Numba optimises all its callees again at each level.

    `estimates` is (columns, states - 1): the last known coefficients of each column, which start each fit.
    `max_columns` is the size of the largest subset that each node may have, with the intercept. `moments` and `shares`
    are room for the results of `_sum_moments`. The other arguments are those of `search_subsets` and `SubsetPrior`.
    """
    kept, fitted, score, occam, present, absent = fits
    columns, coefficients, n_free = space.columns, space.coefficients, len(space.states) - 1
    for at in range(len(nodes)):
        node = nodes[at]
        depth, parent = ranges[node, 2], ranges[node, 3]

        # Start from the empty subset, with the parent's fit as the first guess and as the intercept's prior.
        for column in range(len(terms)):
            term = terms[column]
            term.included = term.inherited = term.moving = 0
            term.alone, term.after, term.odds = alone[depth, column], after[depth, column], NEVER
            sweeps.fill(n_free, pointer(estimates, column), 0.0)
        for a in range(len(columns) if parent >= 0 else 0):
            column = kept[parent, a]
            if column >= 0:
                terms[column].inherited = 1
                for k in range(n_free):
                    estimates[column, k] = fitted[parent, k, a]
        for k in range(n_free):
            intercept = coefficients[k]
            intercept.prior_mean, intercept.prior_precision = estimates[0, k], intercept_precision[depth]
        for index in range(len(groups)):
            group = groups[index]
            group.n_included, group.gained, group.entry = 0, 0.0, group.usual_entry
            if parent > 0 and present[parent, index] < absent[parent, index]:  # node 0 is the root
                group.entry += uninherited

        # Try one move after another. The first trial, move 0, is the intercept alone and is always kept.
        move, n_moving, joined, may_join = 0, 0, False, parent >= 0
        n_spare, n_failures, best_evidence = 0, 0, 0.0
        while True:
            prior_change, n_columns = _toggle(terms, groups), 0
            for column in range(len(terms)):
                if column == 0 or terms[column].included:
                    columns[n_columns] = column
                    for k in range(n_free):
                        coefficients[n_columns * n_free + k].value = estimates[column, k]
                    n_columns += 1
            problem = RangeProblem(ranges[node, 0], ranges[node, 1], n_columns, n_columns, n_free)
            peak, penalty = find_mode(design, problem, space, _TOLERANCE, _SHORT_STEP)
            gain, term = prior_change + peak - penalty - best_evidence, terms[move]
            if move == 0 or gain > _TIE:
                score[node] += gain
                if move == 0:
                    occam[node] = penalty
                else:
                    groups[term.group].gained += gain
                n_spare, n_failures, best_evidence = max_columns[node] - n_columns, 0, peak - penalty
                for a in range(len(columns)):
                    kept[node, a] = columns[a] if a < n_columns else -1
                    for k in range(n_free):
                        value = 0.0
                        if a < n_columns:
                            value = estimates[columns[a], k] = coefficients[a * n_free + k].value
                        fitted[node, k, a] = value
                if max_columns[node] < 2:
                    break
                _sum_moments(design, problem, space, terms, moments, shares)
                _score_moves(
                    problem, space, terms, groups, moments, shares, estimates, slope_precision, n_spare > 0
                )
                if n_moving == 1:  # the odds of moving back are known exactly
                    term.tried, term.odds = 1, -gain
            else:
                # Undo the move. If columns had joined it, they may still gain one by one, so it counts as no failure.
                _toggle(terms, groups)
                if joined:
                    may_join = False
                else:
                    term.tried = n_moving
                    n_failures += 1
                if n_moving == 1:
                    term.odds = gain
            move, n_moving, joined = _choose_move(terms, groups, n_spare, may_join)
            if n_moving == 0 or n_failures == _MAX_FAILURES:
                break
        _weigh_neighbours(terms, groups, pointer(present, node), pointer(absent, node))


def search_subsets(
    design: RangeDesign,
    ranges: IntArray,
    weights: FloatArray,
    nodes: IntArray,
    prior: SubsetPrior,
    fits: SubsetFits,
) -> None:
    """Search each of the `nodes`, in order, and write its results into `fits`.

    `ranges` is (all nodes, 4): the start and stop of each node's rows, its depth, and its parent or -1.
    A parent must be searched before its children. `weights` has each node's total weight.
    """
    (_, n_free, n_slots), n_columns = fits.coefficients.shape, len(prior.group)
    max_columns = np.minimum(weights / (prior.min_per_param * max(n_free, 1)), n_slots).astype(np.int64)
    space = Workspace.of(n_slots, n_free + 1, len(design.y))
    space.coefficients["prior_precision"] = prior.slope_precision
    terms, groups = np.zeros(n_columns, dtype=_TERM), np.zeros(len(prior.entry), dtype=_GROUP)
    terms["group"], terms["follows"] = prior.group, prior.follows
    groups["admitted"], groups["usual_entry"] = prior.admitted, prior.entry
    estimates = np.empty((n_columns, n_free + LANES))  # a sweep may write up to LANES numbers too many
    moments, shares = np.empty((n_columns, n_free + n_slots + LANES)), np.empty(n_free + LANES)
    _search_nodes(
        design, ranges, max_columns, nodes, prior.alone, prior.after, prior.intercept_precision,
        prior.slope_precision, prior.uninherited, fits, space, terms, groups, estimates, moments, shares,
    )  # fmt: skip
