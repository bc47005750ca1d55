"""Fit a first-order chain by its exact likelihood, in which pairs of states may lie several steps apart.

If state b is seen g steps after state a, with only holes between, the pair has the probability (P^g)[a, b]. EM
maximises the sum of their logs (Craig and Sendi, "Estimation of the transition matrix of a discrete-time Markov
chain"). Its E-step gives the expected number of each one-step transition, seen or not. `MarkovChain` keeps these as
the counts of an ordinary `Chain`, with design effects that widen the intervals for the steps that were not seen.

Throughout, m is the number of states and P is the (from, to) transition matrix. `SeriesRules` says which transitions
are allowed. `group_patterns` merges the equal rows of a matrix, and returns the distinct `patterns`, the `index` of
each row among them, and their summed `weights`.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lagwise.arrays import HOLE, BoolArray, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.errors import ConvergenceWarning, warn
from lagwise.models.base.rules.transitions import SeriesRules
from lagwise.models.shared.chains.counts import chain_windows, grow
from lagwise.models.shared.chains.design_effects import TransitionEffects
from lagwise.models.shared.chains.fitted import Chain, smoothed_shares
from lagwise.models.shared.chains.smoothing import SmoothedTree, tune
from lagwise.numerics.counting import group_patterns
from lagwise.numerics.dependence import ClusteredSum, clusters_of
from lagwise.numerics.windows import Windows

MOST_STATES = 20  # the errors cost the fifth power of the states, for each distinct gap
_MOST_WORK = 2e6  # distinct gaps times the cube of the states, which is the cost of one EM step
_TOLERANCE = 1e-10  # on the gain of a step, per pair
_MOST_STEPS = 5_000
_TRIAL_STEPS = 30  # of EM from each of two starts, before one is chosen
_CLEARLY_BETTER = 1  # the gain in log-likelihood by which the start that alternates must win
_START_FLOOR = 0.01  # spread over each row of a start, as EM could never revive a zero
_CELLS_PER_BATCH = 100_000  # pairs times m^2, which bounds the memory for scores
_MOST_CLUSTERS = 512  # more are pooled, as each costs a whole vector of scores
_NEVER = 1e-3  # a transition that is expected less often, in units of the lightest pair, is taken as 0
_RIDGE = 1e-6  # information on each log-odds, so that one that the data leave open gets a wide interval
_NO_CLUSTERS = 1e100  # as the number of clusters: the errors are the model's own


class StatePairs(NamedTuple):
    """The distinct pairs of a state and the next one that was seen, with the weight of each."""

    patterns: CodeArray  # (pairs, 3): the earlier state, the later state, and the gap in steps
    weights: FloatArray

    @classmethod
    def of(cls, data: Coded) -> "StatePairs":
        return _pairs_and_rows(data)[0]

    def merged(self, other: "StatePairs") -> "StatePairs":
        found = group_patterns(
            np.vstack([self.patterns, other.patterns]), np.append(self.weights, other.weights)
        )
        return StatePairs(found.patterns, found.weights)

    @property
    def spans_holes(self) -> BoolArray:
        return self.patterns[:, 2] > 1

    @property
    def mostly_span_holes(self) -> bool:
        return bool(2 * self.weights[self.spans_holes].sum() > self.weights.sum())


def _pairs_and_rows(data: Coded) -> tuple[StatePairs, IntArray, IntArray]:
    """Return the distinct pairs, the rows at which a pair ends, and the place of each row's pair."""
    seen = np.flatnonzero(data.y != HOLE)
    rows, gaps = seen[1:], np.diff(seen)
    weights = data.weights_of(rows)
    # Both states of a pair must lie in the same sequence.
    kept = (data.steps_before(rows) >= gaps) & (weights > 0)
    rows, gaps = rows[kept], gaps[kept]
    found = group_patterns(np.array([data.y[rows - gaps], data.y[rows], gaps], np.int32).T, weights[kept])
    return StatePairs(found.patterns, found.weights), rows, found.index


def _powers(matrices: FloatArray, exponents: IntArray | CodeArray) -> FloatArray:
    """Raise each of a stack of matrices to its own positive power, by repeated squaring."""
    powers, remaining = matrices.copy(), exponents - 1
    active = np.flatnonzero(remaining)
    squares, remaining = matrices[active], remaining[active]
    while len(active):
        odd = remaining % 2 == 1
        powers[active[odd]] = powers[active[odd]] @ squares[odd]
        more = remaining > 1
        active, squares, remaining = active[more], squares[more] @ squares[more], remaining[more] // 2
    return powers


def _expected_counts(matrix: FloatArray, ratios: FloatArray, gaps: IntArray | CodeArray) -> FloatArray:
    """Return the (gaps, from, to) expected one-step transitions within pairs that lie `gaps` apart.

    `ratios` holds for each gap g the table R of each pair's weight over its probability. The counts are P times,
    entry by entry, the sum over t < g of (P')^t R (P')^(g - 1 - t). That sum is the upper right block of the g-th
    power of [[P', R], [0, P']].
    """
    m = len(matrix)
    blocks = np.zeros((len(gaps), 2 * m, 2 * m))
    blocks[:, :m, :m] = blocks[:, m:, m:] = matrix.T
    blocks[:, :m, m:] = ratios
    return matrix * _powers(blocks, gaps)[:, :m, m:]


class ExactFit(NamedTuple):
    """The maximum of the likelihood of some pairs."""

    matrix: FloatArray  # (from, to)
    counts: FloatArray  # (from, to): the expected transitions; none from a state that is not seen to be left
    loglik: float
    converged: bool


def _run_em(
    table: FloatArray, gaps: IntArray, matrix: FloatArray, free: BoolArray, most_steps: int
) -> ExactFit:
    """Run EM on the (gaps, from, to) `table` of weights. Only the rows `free` of the matrix change."""
    seen, tolerance, loglik = table > 0, _TOLERANCE * table.sum(), -np.inf
    ratios, counts = np.zeros(table.shape), np.zeros(matrix.shape)
    for _ in range(most_steps):
        probabilities = _powers(np.broadcast_to(matrix, table.shape), gaps)[seen]
        if not probabilities.all():  # the rules leave no way from one state to the other
            return ExactFit(matrix, counts, -np.inf, False)
        before, loglik = loglik, float(table[seen] @ np.log(probabilities))
        ratios[seen] = table[seen] / probabilities
        counts = np.where(free[:, None], _expected_counts(matrix, ratios, gaps).sum(axis=0), 0.0)
        matrix = matrix.copy()
        matrix[free] = counts[free] / counts[free].sum(axis=1, keepdims=True)
        if loglik - before <= tolerance:
            return ExactFit(matrix, counts, loglik, True)
    return ExactFit(matrix, counts, loglik, False)


def fit_pairs(pairs: StatePairs, rules: SeriesRules) -> ExactFit | None:
    """Maximise the likelihood. Return None if no pair spans holes, if it would cost too much, or if it is 0.

    Where only even gaps are seen, a chain that mostly stays fits as well as one that mostly alternates. EM starts
    from the first kind. If most pairs span holes it also tries the second, and takes that if it is clearly better.
    """
    (earlier, later, steps), m = pairs.patterns.T, rules.n_states
    gaps, places = np.unique(steps.astype(np.int64), return_inverse=True)
    if not pairs.spans_holes.any() or m > MOST_STATES or len(gaps) * m**3 > _MOST_WORK:
        return None
    table = np.zeros((len(gaps), m, m))
    table[places, earlier, later] = pairs.weights
    pooled, stay = table.sum(axis=0), np.eye(m)
    # A state that never occurs must not serve as a hidden one, and one that is not seen to be left stays.
    free, occurs = pooled.any(axis=1), pooled.any(axis=0) | pooled.any(axis=1)
    allowed = np.where(free[:, None], rules.allowed(np.arange(m)) & occurs, stay)

    def start(weights: FloatArray) -> FloatArray:
        weights = allowed * (weights + _START_FLOOR / m)
        return weights / weights.sum(axis=1, keepdims=True)

    frequencies = pooled / np.maximum(pooled.sum(axis=1, keepdims=True), 1e-300)
    # Over a mean gap of g steps, P^g is about I + g (P - I). Solving that for P gives the start that mostly stays. A
    # state that may not stay starts from its plain frequencies.
    matrix = stay + (start(frequencies) - stay) / np.average(steps, weights=pairs.weights)
    matrix = np.where(allowed.diagonal()[:, None], matrix, start(frequencies))
    if pairs.mostly_span_holes:
        staying, moving = (_run_em(table, gaps, one, free, _TRIAL_STEPS) for one in (matrix, start(1 - stay)))
        matrix = moving.matrix if moving.loglik > staying.loglik + _CLEARLY_BETTER else staying.matrix
    fit = _run_em(table, gaps, matrix, free, _MOST_STEPS)
    if fit.loglik == -np.inf:
        return None
    if not fit.converged:
        warn(
            f"EM was still climbing after {_MOST_STEPS:,} steps, as the states are seen too far apart to tell much "
            "of one step. Use a longer step=, or gaps='visits' with ContinuousTimeChain.",
            ConvergenceWarning,
        )
    counts = np.where(fit.counts < _NEVER * pairs.weights.min(), 0.0, fit.counts)
    matrix = stay.copy()
    matrix[free] = counts[free] / counts[free].sum(axis=1, keepdims=True)
    return fit._replace(matrix=matrix, counts=counts)


def _scores(pairs: StatePairs, fit: ExactFit) -> FloatArray:
    """Return the (pairs, transitions that occur) scores of one of each pair, by the transitions' log-odds.

    The score of a transition is its expected count less its share of the expected steps from its state.
    """
    m, scores = len(fit.matrix), []
    for batch in np.array_split(pairs.patterns, 1 + len(pairs.patterns) * m * m // _CELLS_PER_BATCH):
        (earlier, later, gaps), ratios = batch.T, np.zeros((len(batch), m, m))
        entries = (np.arange(len(batch)), earlier, later)
        ratios[entries] = 1 / _powers(np.broadcast_to(fit.matrix, ratios.shape), gaps)[entries]
        counts = _expected_counts(fit.matrix, ratios, gaps)
        scores.append((counts - counts.sum(axis=2, keepdims=True) * fit.matrix)[:, fit.counts > 0])
    return np.concatenate(scores)


def _design_effects(pairs: StatePairs, fit: ExactFit, clustered: Coded | None) -> TransitionEffects:
    """Return each transition's variance over the one that it would have if every step had been seen.

    The parameters are the log-odds of the transitions that occur. Their information H is the sum of the scores'
    outer products. J holds the derivatives of the probabilities by them, which are diag(p) - p p' within each row of
    P. By the delta method the model's variances are the diagonal of J H^-1 J, and they give the `least` effects.

    If the data are given as `clustered`, the variances are a sandwich: that of the sum over clusters of score times
    H^-1 J, which `ClusteredSum` estimates. With a single cluster that is NaN, and the model's variances stand.
    """
    sources, scores = np.nonzero(fit.counts)[0], _scores(pairs, fit)
    p, information = fit.matrix[fit.counts > 0], (scores.T * pairs.weights) @ scores
    by_log_odds = np.diag(p) - np.outer(p, p) * (sources[:, None] == sources)
    influences = np.linalg.solve(information + _RIDGE * np.eye(len(p)), by_log_odds)
    if_all_seen = np.maximum(p * (1 - p), 1e-12) / fit.counts.sum(axis=1)[sources]
    least = np.maximum((by_log_odds * influences).sum(axis=0) / if_all_seen, 1.0)
    if clustered is not None:
        _, rows, places = _pairs_and_rows(clustered)
        clusters, weights = clusters_of(clustered, rows).pooled(_MOST_CLUSTERS), clustered.weights_of(rows)
        totals = sparse.csr_array((weights, (clusters.ids, places))) @ scores
        squares = clusters.totals(weights**2) if clustered.sampled else None
        summed = ClusteredSum.of(totals @ influences, clusters.totals(weights), clusters.copies, squares)
        if not np.isnan(summed.deviations).any():
            return TransitionEffects(summed.variances() / if_all_seen, np.full(len(p), summed.df + 1), least)
    return TransitionEffects(least, np.full(len(p), _NO_CLUSTERS), least)


def is_clustered(effects: TransitionEffects | None) -> bool:
    """Say whether design effects allow for dependence, and not only for the steps that were not seen."""
    return effects is not None and bool((effects.n_clusters < _NO_CLUSTERS).all())


def independent_loglik(pairs: StatePairs) -> float:
    """Return the log-likelihood of the pairs' later states under their own shares, as at order 0."""
    counts = np.bincount(pairs.patterns[:, 1], pairs.weights)
    counts = counts[counts > 0]
    return float(counts @ np.log(counts / counts.sum()))


def chain_across_holes(
    data: Coded, pairs: StatePairs, fit: ExactFit, with_first_rows: bool, robust: bool
) -> tuple[Chain, float, float]:
    """Return the chain of an exact fit, its log-likelihood, and the weight of the rows behind that.

    `with_first_rows` adds the first rows of the sequences, with a distribution of their own, as in `fit_chain`.
    """
    m, (sources, targets) = len(fit.matrix), np.nonzero(fit.counts)
    windows = Windows(
        sources[:, None].astype(np.int32), targets.astype(np.int32), fit.counts[sources, targets]
    )
    effects = _design_effects(pairs, fit, data if robust else None)
    loglik, n_obs = fit.loglik, float(pairs.weights.sum())
    if with_first_rows:
        mask, firsts = np.zeros(data.n_rows, dtype=bool), data.offsets[:-1][np.diff(data.offsets) > 0]
        mask[firsts] = (data.y[firsts] != HOLE) & (data.weights_of(firsts) > 0)
        starts = chain_windows(data, mask, [1])
        windows = Windows.merged([windows, starts])
        # Their cells come last in the tree. No interval is reported for them.
        effects = TransitionEffects(*(np.pad(one, (0, len(starts.weights)), "edge") for one in effects))
        loglik += float(starts.weights @ np.log(starts.weights / starts.weights.sum()))
        n_obs += float(starts.weights.sum())
    tree, spans = grow(windows, m), pairs.spans_holes
    after_hole = smoothed_shares(pairs.patterns[spans, 1], pairs.weights[spans], m)
    return Chain([1], windows, SmoothedTree(tree, tune(tree)[0]), after_hole, effects), loglik, n_obs
