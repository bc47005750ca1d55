"""Choose the lags, and how many, by likelihood-ratio tests that allow for the search over all candidates.

Each step screens every candidate by how well it explains the residuals, then tests the few best exactly, by
adding each to the model as one more component of a mixture.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, gammaln, xlogy

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.limits import check_memory
from lagwise.display.progress import progress
from lagwise.models.mixtures.em import Solution, climb, pose, separate_fits
from lagwise.models.mixtures.lag_counts import LagCounter
from lagwise.models.mixtures.likelihood import Search, maximise
from lagwise.models.mixtures.mixture import Mixture, smoothed, with_largest_independent_part
from lagwise.models.mixtures.stepwise import Steps, first_largest, influence_of, influences
from lagwise.models.mixtures.table import Table, table_loglik, weigh_table
from lagwise.models.mixtures.tally import Tally, rows_with, tally_rows
from lagwise.numerics.parallel import thread_map

_SHORTLIST = 3
_TOLERANCE = 0.02  # on a log-likelihood
_MOST_STEPS = 1_500
_WORTH_THREADS = 20_000  # rows


def error_shares(candidates: IntArray) -> FloatArray:
    """How the chance of a false lag is dealt out: half evenly, and half to favour the most recent lags."""
    recent = 1 / (candidates * (candidates + 1.0))
    return (1 / len(candidates) + recent / recent.sum()) / 2


def degrees_of_freedom(state_counts: FloatArray) -> float:
    """The mean deviance of an irrelevant lag: (states - 1)^2, corrected for cells with small counts."""
    seen = state_counts[state_counts > 0]
    means = np.clip(np.outer(seen, seen).ravel() / seen.sum(), 1e-12, None)
    small, values = means[means < 10, None], np.arange(40.0)
    chances = np.exp(xlogy(values, small) - small - gammaln(values + 1))
    total = 2 * (chances * xlogy(values, values / small)).sum() + (1 + 1 / (6 * means[means >= 10])).sum()
    return max(1.0, float(total * (1 - 1 / len(seen)) ** 2))


def _additive_fit(tally: Tally, n_states: int) -> tuple[Mixture, float]:
    """The smoothed MTD fit to a tally without holes, and the log-likelihood of the unsmoothed one."""
    counts, columns = tally.state_counts(n_states), np.arange(1, tally.pasts.shape[1] + 1)
    search = Search(_TOLERANCE / counts.sum(), _MOST_STEPS)
    best = maximise(tally, columns, counts / counts.sum(), False, search)
    return smoothed(with_largest_independent_part(best.mixture), counts.sum(), False), best.loglik


def _table_with_one_more_lag(tally: Tally, n_states: int) -> float:
    """The log-likelihood of a mixture of a whole table on all columns but the last, and a matrix on that."""
    cells = Tally(tally.pasts[:, :-1], tally.targets, tally.counts).cells
    pasts = np.column_stack([cells, tally.pasts[:, -1]]).astype(np.int32)
    check_memory(80.0 * cells[-1] * n_states, "Testing a lag", "Lower n_lags.")
    problem = pose(pasts, tally.targets, tally.counts, [cells[-1] + 1, n_states], np.zeros(n_states))
    start = Solution(np.array([0.8, 0.2]), separate_fits(problem))
    return climb(problem, start, _TOLERANCE, _MOST_STEPS).loglik


class _Tests:
    def __init__(self, counter: LagCounter, level: float) -> None:
        self.counter, self.data, self.n_states = counter, counter.data, counter.n_states
        self.levels = level * error_shares(counter.lags)
        rows = counter.rows
        df = degrees_of_freedom(np.bincount(self.data.y[rows], self.data.weights_of(rows)))
        grid = np.geomspace(self.levels.min(), self.levels.max(), 16)
        self.critical = np.interp(np.log(self.levels), np.log(grid), chdtri(df, grid))  # for screening
        self.likeness = np.zeros(counter.depth + 1)  # the squared association of states this far apart
        self._fits: dict[tuple[tuple[int, ...], int], tuple[Mixture, Table | None, float]] = {}

    def _null(self, given: Sequence[int], rows: IntArray) -> tuple[Mixture, Table | None, float]:
        """The model on `given` alone: the table if it clearly beats the MTD law.

        Without the table, other lags would be taken in to make up for interactions that the MTD law lacks.
        """
        key = (tuple(given), hash(rows.tobytes()))
        if key not in self._fits:
            tally = tally_rows(self.data, rows, given)
            law, loglik = _additive_fit(tally, self.n_states)
            strength, better = weigh_table(tally, law) if len(given) > 1 else (1.0, False)
            self._fits[key] = (
                (law, Table(tally, strength), table_loglik(tally)) if better else (law, None, loglik)
            )
        return self._fits[key]

    def margin(self, lag: int, given: Sequence[int]) -> float:
        """The deviance that `lag` gains, less its critical value. Both fits use the rows that have all lags."""
        rows = rows_with(self.data, self.counter.rows, [*given, lag])
        if not len(rows):
            return -np.inf
        _, table, without = self._null(given, rows)
        tally = tally_rows(self.data, rows, [*given, lag])
        with_lag = (
            _table_with_one_more_lag(tally, self.n_states)
            if table
            else _additive_fit(tally, self.n_states)[1]
        )
        level = self.levels[np.searchsorted(self.counter.lags, lag)]
        return 2 * (with_lag - without) - float(
            chdtri(degrees_of_freedom(tally.state_counts(self.n_states)), level)
        )

    def margins(self, trials: list[tuple[int, list[int]]]) -> FloatArray:
        n_jobs = self.counter.n_jobs if len(self.counter.rows) > _WORTH_THREADS else 1
        return np.array(thread_map(lambda trial: self.margin(*trial), trials, n_jobs))

    def _residuals(self, given: Sequence[int], rows: IntArray) -> FloatArray:
        law, table, _ = self._null(given, rows)
        check_memory(40.0 * len(rows) * self.n_states, "Screening the lags", "Use fewer rows or states.")
        pasts = self.data.pasts(rows, given)
        residuals = -(table.laws(pasts, law.laws(pasts)) if table else law.laws(pasts))
        residuals[np.arange(len(rows)), self.data.y[rows]] += 1
        return residuals

    def scores(self, given: Sequence[int]) -> FloatArray:
        """For every candidate, roughly its deviance: Pearson's statistic of the residuals against its state."""
        rows = rows_with(self.data, self.counter.rows, given)
        weights, values = self.data.weights_of(rows), self._residuals(given, rows)
        variances = np.einsum("i,ia,ia->a", weights, values, values) / weights.sum() + 1 / weights.sum()
        values *= weights[:, None]
        values[:, -1] = weights  # residuals sum to zero, so the last column is free to carry the counts
        sums = self.counter.sums(rows, values)
        counts = sums[-1] + weights.min() / 100  # keeps the FFT's rounding error out of empty cells
        sums[-1] = -sums[:-1].sum(axis=0)
        sums -= sums.sum(axis=1, keepdims=True) * (counts / counts.sum(axis=0))
        scores = np.einsum("abk,abk,a,bk->k", sums, sums, 1 / variances, 1 / counts) * (1 - 1 / self.n_states)
        if not given:
            self.likeness[self.counter.lags] = np.minimum(
                scores / (counts.sum(axis=0) * (self.n_states - 1)), 0.99
            )
            return scores
        # Only the part of a candidate that the given lags do not already tell can show in the residuals.
        return scores / (
            1 - np.max([self.likeness[np.abs(self.counter.lags - lag)] for lag in given], axis=0)
        )

    def shortlist(self, given: Sequence[int], excluded: Sequence[int]) -> list[int]:
        """The best candidates by score, and the most recent one, whose score is the least reliable."""
        lags = self.counter.lags
        surplus = self.scores(given) - self.critical
        free = np.flatnonzero(~np.isin(lags, excluded))
        best = free[np.argsort(-surplus[free].round(6), kind="stable")[:_SHORTLIST]]
        return lags[np.union1d(best, free[:1])].tolist()


def select_by_deviance(counter: LagCounter, most: int, level: float) -> Steps:
    """Add the lag that passes its test by the most; then drop any that the others have made needless."""
    tests, data = _Tests(counter, level), counter.data
    path: list[int] = []
    kept: list[int] = []
    with progress("Selecting lags", most) as advance:
        while len(path) < most and counter.n_states > 1:
            shortlist = tests.shortlist(kept, path)
            margins = tests.margins([(lag, kept) for lag in shortlist])
            if not (margins > 0).any():
                break
            path.append(shortlist[first_largest(margins.round(6))])
            kept.append(path[-1])
            advance()
        while len(kept) > 1:
            margins = tests.margins([(lag, [other for other in kept if other != lag]) for lag in kept])
            if (margins > 0).all():
                break
            del kept[int(margins.argmin())]
    gains = [influence_of(data, counter.rows, lag, path[:step]) for step, lag in enumerate(path)]
    return Steps(path, kept, gains, influences(counter, []))
