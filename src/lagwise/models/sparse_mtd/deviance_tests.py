"""Choose the lags, and how many, by likelihood-ratio tests that allow for the search over all candidates.

This is the method "auto" of `SparseMTD`, and is not in Ost and Takahashi's paper. Each step screens every candidate
by how well it explains the residuals of the lags so far. It then tests the few best exactly, by adding each to the
model as one more component of the mixture. Each candidate has its own share of the overall level, as in
Bonferroni's correction. `selection` calls `select_by_deviance`, and `confirmed` for the lags of "fsc".

A `LagCounter` holds the data, the `rows` and the candidate `lags`, and sums any values of the rows by the state at
every candidate. The *table* on some lags gives each of their pasts its own probabilities, so it can show
interactions. An MTD model's `effects` are how far each state at each lag moves each probability from its average.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, gammaln, xlogy

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.limits import check_memory
from lagwise.display.progress import progress
from lagwise.models.shared.mixtures.em import MixtureFit, mixture_problem, run_em, separate_fits
from lagwise.models.shared.mixtures.likelihood import EMOptions, maximise_likelihood
from lagwise.models.shared.mixtures.parameters import MTDParameters, smoothed
from lagwise.models.shared.mixtures.rows import rows_with, state_counts
from lagwise.models.sparse_mtd.fs_step import SelectionSteps, first_largest, influence_of, influences
from lagwise.models.sparse_mtd.lag_counts import LagCounter
from lagwise.models.sparse_mtd.transition_table import TransitionTable, table_loglik, weigh_table
from lagwise.numerics.parallel import thread_map
from lagwise.numerics.windows import Windows, windows_of_rows

_SHORTLIST = 3  # candidates that are tested exactly at each step, as each test costs a fit
_NEAR = 0.7  # the share of the leader's score, and of its own critical value, that earns a candidate a test
_TOLERANCE = 0.5  # a bound on the error of a log-likelihood, which is usually a hundred times smaller
_MOST_EM_STEPS = 1_500
_COSTLY = 100_000  # rows times lags, beyond which only the tests that the screening leaves in doubt are run
_WORTH_THREADS = 20_000  # rows


def error_shares(candidates: IntArray) -> FloatArray:
    """Return each candidate's share of the level: half is spread evenly, and half favours the recent lags."""
    recent = 1 / (candidates * (candidates + 1.0))
    return (1 / len(candidates) + recent / recent.sum()) / 2


def degrees_of_freedom(state_counts: FloatArray) -> float:
    """Return the mean deviance of an irrelevant lag: (states - 1)^2, corrected for cells with small counts.

    Each cell of the table of past by next states is taken as Poisson. Its mean deviance is summed exactly below a
    mean of 10, and is 1 + 1 / (6 mean) above.
    """
    seen = state_counts[state_counts > 0]
    means = np.clip(np.outer(seen, seen).ravel() / seen.sum(), 1e-12, None)
    small, values = means[means < 10, None], np.arange(40.0)
    chances = np.exp(xlogy(values, small) - small - gammaln(values + 1))
    total = 2 * (chances * xlogy(values, values / small)).sum() + (1 + 1 / (6 * means[means >= 10])).sum()
    # Of the states^2 cells, (states - 1)^2 are free.
    return max(1.0, float(total * (1 - 1 / len(seen)) ** 2))


class _FittedNull(NamedTuple):
    """A fit on some lags, against which one more lag can be tested."""

    mtd: MTDParameters  # smoothed
    loglik: float
    table: TransitionTable | None = None  # if it clearly beats `mtd`; `loglik` is then the table's


def _table_with_one_more_lag(windows: Windows, n_states: int) -> float:
    """Return the log-likelihood of a mixture of a table on all lags but the last, and a matrix on the last."""
    past_ids = Windows(windows.pasts[:, :-1], windows.states, windows.weights).past_ids
    pasts = np.column_stack([past_ids, windows.pasts[:, -1]]).astype(np.int32)
    check_memory(80.0 * past_ids[-1] * n_states, "Testing a lag", "Lower n_lags.")
    problem = mixture_problem(windows._replace(pasts=pasts), [past_ids[-1] + 1, n_states], np.zeros(n_states))
    start = MixtureFit(weights=np.array([0.8, 0.2]), table=separate_fits(problem))
    return run_em(problem, start, _TOLERANCE, _MOST_EM_STEPS).loglik


class _LagTests:
    """The screening and the exact tests of the candidates of a `LagCounter`, at an overall `level`."""

    def __init__(self, counter: LagCounter, level: float) -> None:
        self.counter, self.data, self.n_states = counter, counter.data, counter.n_states
        self.levels = level * error_shares(counter.lags)
        rows = counter.rows
        df = degrees_of_freedom(state_counts(self.data, rows))
        # Candidates may be very many, so their critical values are interpolated from those at a few levels.
        grid = np.geomspace(self.levels.min(), self.levels.max(), 16)
        self.critical = np.interp(np.log(self.levels), np.log(grid), chdtri(df, grid))  # for screening
        self.association = np.zeros(counter.depth + 1)  # the squared association of states this far apart
        self._current: MTDParameters | None = None  # the fit last screened against, from which all fits start
        # The winner of one step is the null model of the next, so fits are kept, by their lags and rows.
        self._additive_fits: dict[tuple[int, ...], _FittedNull] = {}
        self._null_fits: dict[tuple[int, ...], _FittedNull] = {}

    def _additive(self, lags: list[int], rows: IntArray) -> _FittedNull:
        """Fit an MTD model with a matrix per lag, in which the lags add up and do not interact."""
        key = (*lags, hash(rows.tobytes()))
        if key not in self._additive_fits:
            windows = windows_of_rows(self.data, rows, lags)
            counts = state_counts(self.data, rows)
            options = EMOptions(_TOLERANCE / counts.sum(), _MOST_EM_STEPS, near=self._current)
            best = maximise_likelihood(
                windows, np.array(lags, dtype=np.int64), counts / counts.sum(), shared=False, options=options
            )
            self._additive_fits[key] = _FittedNull(
                smoothed(best.parameters, counts.sum(), shared=False), best.loglik
            )
        return self._additive_fits[key]

    def _null(self, lags: list[int], rows: IntArray) -> _FittedNull:
        """Fit the MTD model on the sorted `lags`, or their table if that is clearly better.

        Without the table, other lags would be taken in to make up for interactions that the MTD model lacks.
        """
        key = (*lags, hash(rows.tobytes()))
        if key not in self._null_fits:
            model = self._additive(lags, rows)
            if len(lags) > 1:
                windows = windows_of_rows(self.data, rows, lags)
                strength, better = weigh_table(
                    windows, model.mtd.probabilities_of(windows.pasts, windows.states)
                )
                if better:
                    model = _FittedNull(model.mtd, table_loglik(windows), TransitionTable(windows, strength))
            self._null_fits[key] = model
        return self._null_fits[key]

    def margin(self, lag: int, given: Sequence[int]) -> float:
        """Return the deviance that `lag` gains, less its critical value. Both fits use the rows with all lags."""
        data, rows = self.data, rows_with(self.data, self.counter.rows, [*given, lag])
        if not len(rows):
            return -np.inf
        null = self._null(sorted(given), rows)
        if null.table is None:
            loglik = self._additive(sorted([*given, lag]), rows).loglik
        else:
            loglik = _table_with_one_more_lag(windows_of_rows(data, rows, [*given, lag]), self.n_states)
        df = degrees_of_freedom(state_counts(data, rows))
        level = self.levels[np.searchsorted(self.counter.lags, lag)]
        return 2 * (loglik - null.loglik) - float(chdtri(df, level))

    def margins(self, trials: list[tuple[int, list[int]]]) -> FloatArray:
        """Return `margin` for each pair of a lag and the lags that are given."""
        n_jobs = self.counter.n_jobs if len(self.counter.rows) > _WORTH_THREADS else 1
        return np.array(thread_map(lambda trial: self.margin(*trial), trials, n_jobs))

    def _is_costly(self, n_lags: int) -> bool:
        return n_lags > 2 and len(self.counter.rows) * n_lags > _COSTLY

    def winner(self, shortlist: list[int], given: list[int]) -> int | None:
        """Return the lag that passes by the most, or, where tests are costly, the first that passes."""
        if self._is_costly(len(given) + 1):
            return next((lag for lag in shortlist if self.margin(lag, given) > 0), None)
        lags = sorted(shortlist)
        margins = self.margins([(lag, given) for lag in lags])
        return lags[first_largest(margins.round(6))] if (margins > 0).any() else None

    def _weakest(self, lags: list[int]) -> int:
        """Return the lag whose effects in the joint fit have the least Pearson statistic, over its critical value."""
        rows = rows_with(self.data, self.counter.rows, lags)
        if not len(rows):
            return lags[-1]
        self._current = mtd = self._additive(sorted(lags), rows).mtd
        sizes = np.einsum("jba,b,a->j", mtd.effects**2, mtd.shares, 1 / mtd.shares)
        critical = self.critical[np.searchsorted(self.counter.lags, mtd.lags)]
        return int(mtd.lags[(sizes / critical).argmin()])

    def _needless(self, lags: list[int]) -> int | None:
        """Return the lag that fails by the most, or, where tests are costly, the likeliest to fail if it does."""
        others = {lag: [other for other in lags if other != lag] for lag in lags}
        if self._is_costly(len(lags)) and self.margin(weakest := self._weakest(lags), others[weakest]) <= 0:
            return weakest
        margins = self.margins(list(others.items()))
        return None if (margins > 0).all() else lags[int(margins.argmin())]

    def needed(self, lags: Sequence[int], least: int) -> list[int]:
        """Drop lags until each passes its test given the others, or only `least` are left."""
        kept = list(lags)
        while len(kept) > least and (lag := self._needless(kept)) is not None:
            kept.remove(lag)
        return kept

    def _residuals(self, given: Sequence[int], rows: IntArray) -> FloatArray:
        """Return the (rows, states) residuals of the null model on the `given` lags."""
        mtd, _, table = self._null(sorted(given), rows)
        self._current = mtd
        check_memory(40.0 * len(rows) * self.n_states, "Screening the lags", "Use fewer rows or states.")
        pasts = self.data.pasts(rows, sorted(given))
        probabilities = mtd.probabilities(pasts)
        residuals = -(probabilities if table is None else table.probabilities(pasts, probabilities))
        residuals[np.arange(len(rows)), self.data.y[rows]] += 1
        return residuals

    def scores(self, given: Sequence[int]) -> FloatArray:
        """Approximate every candidate's deviance by Pearson's statistic of the residuals against its state.

        The first call, with no lag given, also measures `association`.
        """
        rows = rows_with(self.data, self.counter.rows, given)
        weights, values = self.data.weights_of(rows), self._residuals(given, rows)
        variances = np.einsum("i,ia,ia->a", weights, values, values) / weights.sum() + 1 / weights.sum()
        values *= weights[:, None]
        values[:, -1] = weights  # residuals sum to zero, so the last column is free to carry the counts
        sums = self.counter.sums(rows, values)  # (next state, state at the lag, candidates)
        counts = sums[-1] + weights.min() / 100  # keeps the FFT's rounding error out of empty cells
        sums[-1] = -sums[:-1].sum(axis=0)
        sums -= sums.sum(axis=1, keepdims=True) * (counts / counts.sum(axis=0))
        # Each centred sum is squared and divided by its variance, which is that of a residual times the count.
        scores = np.einsum("abk,abk,a,bk->k", sums, sums, 1 / variances, 1 / counts) * (1 - 1 / self.n_states)
        if not given:
            self.association[self.counter.lags] = np.minimum(
                scores / (counts.sum(axis=0) * (self.n_states - 1)), 0.99
            )
            return scores
        # Only the part of a candidate that the given lags do not already tell can show in the residuals.
        told = np.max([self.association[np.abs(self.counter.lags - lag)] for lag in given], axis=0)
        return scores / (1 - told)

    def shortlist(self, given: Sequence[int], excluded: Sequence[int]) -> list[int]:
        """Return the few candidates near the lead, and the most recent one, whose score is the least reliable."""
        lags, strength = self.counter.lags, (self.scores(given) / self.critical).round(9)
        free = np.flatnonzero(~np.isin(lags, excluded))
        best = free[np.argsort(-strength[free], kind="stable")[:_SHORTLIST]]
        best = best[strength[best] >= _NEAR * strength[best].max(initial=1)]
        return lags[list(dict.fromkeys([*best, *free[:1]]))].tolist()


def confirmed(counter: LagCounter, lags: Sequence[int], level: float) -> list[int]:
    """Return those of `lags` that pass the tests. The levels allow for a search over every candidate."""
    return _LagTests(counter, level).needed(lags, least=0)


def select_by_deviance(counter: LagCounter, most: int, level: float) -> SelectionSteps:
    """Add the lag that passes its test by the most; then drop any that the others have made needless."""
    tests, data = _LagTests(counter, level), counter.data
    path: list[int] = []
    kept: list[int] = []
    with progress("Selecting lags", most) as advance:
        while len(path) < most and counter.n_states > 1:
            if (lag := tests.winner(tests.shortlist(kept, path), kept)) is None:
                break
            path.append(lag)
            kept.append(lag)
            advance()
        kept = tests.needed(kept, least=1)
    gains = [influence_of(data, counter.rows, lag, path[:step]) for step, lag in enumerate(path)]
    return SelectionSteps(path, kept, gains, influences(counter, []))
