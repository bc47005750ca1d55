"""Maximum likelihood for an MTD model on given lags, from the counts of its windows.

With a matrix per lag the likelihood is concave, and one run of EM finds its maximum. With a shared matrix it has
local maxima, so EM runs from several starts. An independent component adds no distribution that the matrices
cannot express, so the search leaves it out. `estimation` and the tests of `SparseMTD` call `maximise_likelihood`.

A `MixtureProblem` is the windows arranged for EM: `entries` is (windows, lags), and `total` is their weight. A
`MixtureFit` has the lags' `weights`, and a `table` of their stacked matrices. `separate_fits` fits each matrix as if
it were alone. `shares` is the marginal distribution, k the number of lags, and m the number of states.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.display.progress import progress
from lagwise.models.shared.mixtures.em import (
    MixtureFit,
    MixtureProblem,
    even_start,
    mixture_problem,
    run_em,
    separate_fits,
)
from lagwise.models.shared.mixtures.parameters import MTDParameters
from lagwise.numerics.parallel import thread_map
from lagwise.numerics.starts import StartCount
from lagwise.numerics.windows import Windows

# These bound the cost of the search for a shared matrix. A problem's size is its windows times its lags.
_MOST_LOWER_ORDERS = 32
_LARGEST_LOWER_ORDER = 200_000  # the size up to which a lower order is fitted first
_SINGLE_LAG_STARTS = 4  # starts that favour one lag each
_TRIAL_STEPS = 18  # of EM, that every start gets
_LEADERS = 2  # the starts that are always finished after the trial
_FEW_ROWS = 1_000  # up to here local maxima are common and starts are cheap, so all are finished
_MOST_FURTHER = 15  # times `n_starts`: the further starts, once the likelihood has shown several maxima
_FURTHER_WORK = 30_000  # that factor times the size, so that a large problem gets few
_WORTH_THREADS = 20_000  # the size beyond which the starts run on threads


class EMOptions(NamedTuple):
    """How to search. The first five are the arguments of `MTD`."""

    tolerance: float = 1e-9  # on the log-likelihood per row
    max_steps: int = 10_000
    n_starts: int = 0
    seed: int = 0
    n_jobs: int | None = 1
    near: MTDParameters | None = None  # a fit on similar lags, to start from


class MTDMaximum(NamedTuple):
    """The parameters of the highest likelihood found."""

    parameters: MTDParameters
    loglik: float
    converged: bool
    starts: StartCount | None = None  # None where the likelihood has one maximum


def count_parameters(n_lags: int, n_states: int, shared: bool) -> int:
    """Count the identified parameters.

    With a matrix per lag they are a base distribution, and how the state at each lag shifts it.
    """
    if n_states == 1:
        return 0
    if shared and n_lags:
        return n_states * (n_states - 1) + n_lags - 1
    return (n_states - 1) * (1 + n_lags * (n_states - 1))


def _start_near(problem: MixtureProblem, lags: IntArray, near: MTDParameters) -> MixtureFit:
    """Rewrite `near` on `lags`, with the part that does not depend on them spread evenly over them."""
    common = np.isin(near.lags, lags)
    rest = near.independent + near.shares @ near.terms[~common].sum(axis=0)
    terms = np.zeros((len(lags), len(rest), len(rest)))
    terms[np.isin(lags, near.lags)] = near.terms[common]
    # A hundredth comes from the data, so that no probability starts at 0.
    terms = 0.99 * terms + (0.99 * rest + 0.01 * separate_fits(problem).reshape(terms.shape)) / len(lags)
    totals = terms.sum(axis=2, keepdims=True)
    return MixtureFit(totals[:, 0, 0], (terms / totals).reshape(-1, len(rest)))


def _single_lag_start(problem: MixtureProblem, column: int) -> MixtureFit:
    """Start with the matrix that one lag would have alone, and with most of the weight on that lag."""
    k = problem.entries.shape[1]
    weights = np.full(k, 0.2 / k)
    weights[column] += 0.8
    return MixtureFit(weights, separate_fits(problem._replace(entries=problem.entries[:, column, None])))


def _starts_from_data(problem: MixtureProblem) -> list[MixtureFit]:
    """Return even weights, and a start for each of the lags that alone leave the least entropy."""
    singles = [_single_lag_start(problem, column) for column in range(problem.entries.shape[1])]
    singles.sort(key=lambda start: problem.shares @ -(start.table * np.log(start.table)).sum(axis=1))
    return [even_start(problem), *singles[:_SINGLE_LAG_STARTS]]


def _random_starts(problem: MixtureProblem, count: int, generator: np.random.Generator) -> list[MixtureFit]:
    k, m = problem.entries.shape[1], len(problem.shares)
    return [
        MixtureFit(generator.dirichlet(np.ones(k)), generator.dirichlet(np.ones(m), m)) for _ in range(count)
    ]


def _agree(ends: list[MixtureFit]) -> bool:
    """Say whether all the runs reached the same maximum."""
    return StartCount.of([end.loglik for end in ends]).n_best == len(ends)


def _search_starts(
    problem: MixtureProblem, lower: MixtureFit | None, options: EMOptions
) -> tuple[MixtureFit, StartCount]:
    """Fit a shared matrix from several starts, and never end below the fit of the `lower` order.

    Every start gets a short trial, and the leaders are finished. If they disagree, or the rows are few, the
    others are finished too. If any disagree, there are several maxima, and many more random starts follow.
    Only finished starts are counted.
    """
    (_, k), m = problem.entries.shape, len(problem.shares)
    n_random = options.n_starts if k > 1 else 0
    n_jobs = options.n_jobs if problem.entries.size > _WORTH_THREADS else 1

    def run(starts: list[MixtureFit], steps: int = options.max_steps) -> list[MixtureFit]:
        tolerance = options.tolerance * problem.total
        ends = thread_map(lambda start: run_em(problem, start, tolerance, steps), starts, n_jobs)
        return sorted(ends, key=lambda end: -end.loglik)

    seeded = _random_starts(problem, n_random, np.random.default_rng([options.seed, k]))
    trials = run(_starts_from_data(problem) + seeded, min(_TRIAL_STEPS, options.max_steps))
    leaders, others = trials[:_LEADERS], trials[_LEADERS:]
    if lower is not None:
        lower = lower._replace(weights=np.pad(lower.weights, (0, k - len(lower.weights))))
        # EM leaves a weight of zero only slowly, so the new lag is given some.
        leaders.append(MixtureFit(0.9 * lower.weights + 0.1 / k, 0.99 * lower.table + 0.01 / m))
    ends = run(leaders)
    if problem.total <= _FEW_ROWS or not _agree(ends):
        ends += run(others)
    if not _agree(ends):
        # These come from a fixed stream, so that the answer rests on the seed as little as possible.
        factor = int(np.clip(_FURTHER_WORK // problem.entries.size, 1, _MOST_FURTHER))
        ends += run(_random_starts(problem, n_random * factor, np.random.default_rng(k)))
    if lower is not None and all(end.loglik < lower.loglik for end in ends):
        ends += run([lower])
    return max(ends, key=lambda end: end.loglik), StartCount.of([end.loglik for end in ends])


def _fit_shared(windows: Windows, shares: FloatArray, options: EMOptions) -> tuple[MixtureFit, StartCount]:
    """Fit each lower order in turn as a start for the next, so that a higher order never fits worse."""
    n_orders, lower = min(windows.pasts.shape[1], _MOST_LOWER_ORDERS + 1), None
    with progress("Fitting the shared matrix", n_orders) as advance:
        for order in range(1, n_orders):
            nearer = windows.first_lags(order)
            if nearer.pasts.size > _LARGEST_LOWER_ORDER:
                break
            lower = _search_starts(mixture_problem(nearer, [len(shares)], shares), lower, options)[0]
            advance()
        return _search_starts(mixture_problem(windows, [len(shares)], shares), lower, options)


def _fill_unseen_rows(matrices: FloatArray, windows: Windows, shares: FloatArray, shared: bool) -> None:
    """Give the average row, and so no effect, to a state that never occurs at a lag."""
    # For each lag, entry 0 says whether a hole occurs there, and the others whether each state does.
    seen = np.array([np.bincount(states + 1, minlength=len(shares) + 1) > 0 for states in windows.pasts.T])
    if shared:
        seen[:] = seen.any(axis=0)
    for matrix, found in zip(matrices, seen, strict=True):
        known = found[1:] | (found[0] & (shares > 0))  # a hole stands for every state that has a share
        mass = (shares + 1e-12) * known
        matrix[~known] = mass @ matrix / mass.sum() if known.any() else shares


def maximise_likelihood(
    windows: Windows, lags: IntArray, shares: FloatArray, shared: bool, options: EMOptions
) -> MTDMaximum:
    """Fit the windows on `lags`. A hole is averaged over `shares`, which must cover every next state."""
    k, m = len(lags), len(shares)
    if not k or not len(windows.weights):
        independent = MTDParameters(lags, np.zeros(k), np.tile(shares, (k, m, 1)), shares, shares)
        loglik = float(windows.weights @ np.log(shares[windows.states]))
        return MTDMaximum(independent, loglik, converged=True)
    starts = None
    if shared and k > 1:
        best, starts = _fit_shared(windows, shares, options)
    else:
        problem = mixture_problem(windows, [m] * k, shares)
        start = even_start(problem) if options.near is None else _start_near(problem, lags, options.near)
        best = run_em(problem, start, options.tolerance * problem.total, options.max_steps)
    matrices = np.broadcast_to(best.table.reshape(-1, m, m), (k, m, m)).copy()
    _fill_unseen_rows(matrices, windows, shares, shared)
    parameters = MTDParameters(lags, best.weights, matrices, np.zeros(m), shares)
    return MTDMaximum(parameters, best.loglik, best.converged, starts)
