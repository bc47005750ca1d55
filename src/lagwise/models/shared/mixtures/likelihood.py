"""Maximum likelihood for the MTD law, with a matrix per lag or one for all.

An independent component adds no law that the matrices cannot absorb, so the search leaves it out.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.display.progress import progress
from lagwise.models.shared.mixtures.em import Problem, Solution, climb, even_start, pose, separate_fits
from lagwise.models.shared.mixtures.mtd_law import Mixture
from lagwise.models.shared.mixtures.past_counts import Tally
from lagwise.numerics.parallel import thread_map
from lagwise.numerics.starts import StartCount

_LADDER_WORK = 200_000  # patterns times lags, up to which each shorter order is fitted first
_LADDER_RUNGS = 32
_TRIAL_STEPS = 18
_FINALISTS = 2
_SINGLE_LAG_STARTS = 4
_MOST_FURTHER = 15  # times `n_starts`: the further starts, once the likelihood has shown several maxima
_FURTHER_WORK = 30_000  # that factor times patterns times lags, so that a large problem gets few
_FEW_ROWS = 1_000  # up to here local maxima are common, and starts are cheap
_WORTH_THREADS = 20_000  # patterns times lags


class Search(NamedTuple):
    tolerance: float = 1e-9  # on the log-likelihood per row
    max_steps: int = 10_000
    n_starts: int = 0
    seed: int = 0
    n_jobs: int | None = 1
    near: Mixture | None = None  # a fit on similar lags, to start from


class Maximum(NamedTuple):
    mixture: Mixture
    loglik: float
    converged: bool
    starts: StartCount | None = None  # None where the likelihood has one maximum


def count_parameters(n_lags: int, n_states: int, shared: bool) -> int:
    """The identified ones. With a matrix per lag: a base law, and how each lag's states shift it."""
    if shared and n_lags:
        return n_states * (n_states - 1) + (n_lags - 1) * (n_states > 1)
    return (n_states - 1) * (1 + n_lags * (n_states - 1))


def _pose(tally: Tally, n_matrices: int, shares: FloatArray) -> Problem:
    return pose(tally.pasts, tally.targets, tally.counts, [len(shares)] * n_matrices, shares)


def _leaning_on(problem: Problem, column: int) -> Solution:
    """A start with the matrix that one lag would have alone, and most of the weight on that lag."""
    k = problem.entries.shape[1]
    weights = np.full(k, 0.2 / k)
    weights[column] += 0.8
    return Solution(weights, separate_fits(problem._replace(entries=problem.entries[:, column, None])))


def _start_near(problem: Problem, lags: IntArray, near: Mixture) -> Solution:
    """The law `near`, rewritten on `lags`, with what does not depend on them spread evenly."""
    common = np.isin(near.lags, lags)
    rest = near.independent + near.shares @ near.terms[~common].sum(axis=0)
    terms = np.zeros((len(lags), len(rest), len(rest)))
    terms[np.isin(lags, near.lags)] = near.terms[common]
    terms = 0.99 * terms + (0.99 * rest + 0.01 * separate_fits(problem).reshape(terms.shape)) / len(lags)
    totals = terms.sum(axis=2, keepdims=True)
    return Solution(totals[:, 0, 0], (terms / totals).reshape(-1, len(rest)))


def _random_starts(problem: Problem, count: int, generator: np.random.Generator) -> list[Solution]:
    k, m = problem.entries.shape[1], len(problem.shares)
    return [
        Solution(generator.dirichlet(np.ones(k)), generator.dirichlet(np.ones(m), m)) for _ in range(count)
    ]


def _starts_from_data(problem: Problem) -> list[Solution]:
    """Return even weights, and a start for each of the lags that predict best alone."""
    singles = [_leaning_on(problem, column) for column in range(problem.entries.shape[1])]
    singles.sort(key=lambda start: problem.shares @ -(start.table * np.log(start.table)).sum(axis=1))
    return [even_start(problem), *singles[:_SINGLE_LAG_STARTS]]


def _agree(ends: list[Solution]) -> bool:
    return StartCount.of([end.loglik for end in ends]).n_best == len(ends)


def _best_shared(problem: Problem, nested: Solution | None, search: Search) -> tuple[Solution, StartCount]:
    """Search from several starts, and count those that reached the best. Never end below the `nested` fit.

    Every start gets a short trial, and the leaders are finished. If they disagree, or the rows are few,
    the others are finished too. If any disagree, there are several maxima, and many
    more random starts follow. Only finished starts are counted.
    """
    tolerance, k = search.tolerance * problem.counts.sum(), problem.entries.shape[1]
    generator, n_random = np.random.default_rng([search.seed, k]), search.n_starts if k > 1 else 0

    def run(starts: list[Solution], steps: int = search.max_steps) -> list[Solution]:
        n_jobs = search.n_jobs if problem.entries.size > _WORTH_THREADS else 1
        ends = thread_map(lambda start: climb(problem, start, tolerance, steps), starts, n_jobs)
        return sorted(ends, key=lambda end: -end.loglik)

    starts = _starts_from_data(problem) + _random_starts(problem, n_random, generator)
    trials = run(starts, min(_TRIAL_STEPS, search.max_steps))
    leaders, others = trials[:_FINALISTS], trials[_FINALISTS:]
    if nested is not None:
        nested = nested._replace(weights=np.pad(nested.weights, (0, k - len(nested.weights))))
        # EM leaves a weight of zero only slowly, so the new lag is given some.
        leaders.append(
            Solution(0.9 * nested.weights + 0.1 / k, 0.99 * nested.table + 0.01 / len(problem.shares))
        )
    ends = run(leaders)
    if problem.total <= _FEW_ROWS or not _agree(ends):
        ends += run(others)
    if not _agree(ends):
        # These come from a fixed stream, so that the answer rests on the seed as little as possible.
        factor = np.clip(_FURTHER_WORK // problem.entries.size, 1, _MOST_FURTHER)
        ends += run(_random_starts(problem, n_random * int(factor), np.random.default_rng(k)))
    if nested is not None and all(end.loglik < nested.loglik for end in ends):
        ends += run([nested])
    return max(ends, key=lambda end: end.loglik), StartCount.of([end.loglik for end in ends])


def _fit_shared(tally: Tally, shares: FloatArray, search: Search) -> tuple[Solution, StartCount]:
    """The likelihood has local maxima, so climb a ladder of orders, each a start for the next."""
    n_lags, best = tally.pasts.shape[1], None
    with progress("Fitting the shared matrix", min(n_lags, _LADDER_RUNGS + 1)) as advance:
        for order in range(1, min(n_lags, _LADDER_RUNGS + 1)):
            rung = tally.first_columns(order)
            if rung.pasts.size > _LADDER_WORK:
                break
            best = _best_shared(_pose(rung, 1, shares), best, search)[0]
            advance()
        return _best_shared(_pose(tally, 1, shares), best, search)


def _fill_unseen_rows(matrices: FloatArray, tally: Tally, shares: FloatArray, shared: bool) -> None:
    """The data say nothing of a state that never occurs at a lag. The average row gives it no effect."""
    seen = np.array([np.bincount(states + 1, minlength=len(shares) + 1) > 0 for states in tally.pasts.T])
    if shared:
        seen[:] = seen.any(axis=0)
    for matrix, found in zip(matrices, seen, strict=True):
        known = found[1:] | (found[0] & (shares > 0))  # a hole stands for every state that has a share
        mass = (shares + 1e-12) * known
        matrix[~known] = mass @ matrix / mass.sum() if known.any() else shares


def maximise(tally: Tally, lags: IntArray, shares: FloatArray, shared: bool, search: Search) -> Maximum:
    """`shares` must be positive for every state that is a target."""
    k, m = len(lags), len(shares)
    if not k or not len(tally.counts):
        idle = Mixture(lags, np.zeros(k), np.tile(shares, (k, m, 1)), shares, shares)
        return Maximum(idle, float(tally.counts @ np.log(shares[tally.targets])), True)
    starts = None
    if shared:
        best, count = _fit_shared(tally, shares, search)
        starts = count if k > 1 else None
    else:  # concave, so one start finds the maximum
        problem = _pose(tally, k, shares)
        start = even_start(problem) if search.near is None else _start_near(problem, lags, search.near)
        best = climb(problem, start, search.tolerance * tally.counts.sum(), search.max_steps)
    matrices = np.broadcast_to(best.table.reshape(-1, m, m), (k, m, m)).copy()
    _fill_unseen_rows(matrices, tally, shares, shared)
    return Maximum(
        Mixture(lags, best.weights, matrices, np.zeros(m), shares), best.loglik, best.converged, starts
    )
