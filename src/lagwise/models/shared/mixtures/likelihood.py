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

_LADDER_WORK = 200_000  # patterns times lags, up to which each shorter order is fitted first
_LADDER_RUNGS = 32
_TRIAL_STEPS = 18
_FINALISTS = 2
_SINGLE_LAG_STARTS = 4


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


def _shared_starts(problem: Problem, search: Search) -> list[Solution]:
    k, m = problem.entries.shape[1], len(problem.shares)
    singles = [_leaning_on(problem, column) for column in range(k)]
    singles.sort(key=lambda start: problem.shares @ -(start.table * np.log(start.table)).sum(axis=1))
    generator = np.random.default_rng([search.seed, k])
    random = [
        Solution(generator.dirichlet(np.ones(k)), generator.dirichlet(np.ones(m), m))
        for _ in range(search.n_starts if k > 1 else 0)
    ]
    return [even_start(problem), *singles[:_SINGLE_LAG_STARTS], *random]


def _best_shared(problem: Problem, nested: Solution | None, search: Search) -> Solution:
    """Give every start a short trial and finish the leaders. Never end below the `nested` fit."""
    tolerance, k = search.tolerance * problem.counts.sum(), problem.entries.shape[1]

    def run(starts: list[Solution], steps: int) -> list[Solution]:
        n_jobs = search.n_jobs if problem.entries.size > _LADDER_WORK / 10 else 1
        ends = thread_map(lambda start: climb(problem, start, tolerance, steps), starts, n_jobs)
        return sorted(ends, key=lambda end: -end.loglik)

    finalists = run(_shared_starts(problem, search), min(_TRIAL_STEPS, search.max_steps))[:_FINALISTS]
    if nested is None:
        return run(finalists, search.max_steps)[0]
    padded = nested._replace(weights=np.pad(nested.weights, (0, k - len(nested.weights))))
    loosened = Solution(0.9 * padded.weights + 0.1 / k, 0.99 * padded.table + 0.01 / len(problem.shares))
    best = run([*finalists, loosened], search.max_steps)[0]
    return best if best.loglik >= nested.loglik else run([padded], search.max_steps)[0]


def _fit_shared(tally: Tally, shares: FloatArray, search: Search) -> Solution:
    """The likelihood has local maxima, so climb a ladder of orders, each a start for the next."""
    n_lags, best = tally.pasts.shape[1], None
    with progress("Fitting the shared matrix", min(n_lags, _LADDER_RUNGS + 1)) as advance:
        for order in range(1, min(n_lags, _LADDER_RUNGS + 1)):
            rung = tally.first_columns(order)
            if rung.pasts.size > _LADDER_WORK:
                break
            best = _best_shared(_pose(rung, 1, shares), best, search)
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
    if shared:
        best = _fit_shared(tally, shares, search)
    else:  # concave, so one start finds the maximum
        problem = _pose(tally, k, shares)
        start = even_start(problem) if search.near is None else _start_near(problem, lags, search.near)
        best = climb(problem, start, search.tolerance * tally.counts.sum(), search.max_steps)
    matrices = np.broadcast_to(best.table.reshape(-1, m, m), (k, m, m)).copy()
    _fill_unseen_rows(matrices, tally, shares, shared)
    return Maximum(Mixture(lags, best.weights, matrices, np.zeros(m), shares), best.loglik, best.converged)
