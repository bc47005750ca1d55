"""What lies ahead of some histories in continuous time: their states, the time spent in each, their ends and paths.

Times count from each history's last row, and covariates hold the values that they have there. The results concern
the true states, and not labels that may be misread. Q is the matrix of rates, and a *feature* is a standardised
covariate or the indicator of a category. `ContinuousTimeChain` uses this for forecasts, simulations and outcomes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import expm

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import check_memory
from lagwise.data.tables.columns import is_collection
from lagwise.data.tables.contents import Contents
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.paths.future import code_history, future_of
from lagwise.models.base.paths.walk import quantile_states
from lagwise.models.base.protocol import FittedModel
from lagwise.models.continuous_time.fitted import FittedProcess
from lagwise.models.continuous_time.process import Process
from lagwise.numerics.absorbing import can_reach

_DAY = pd.Timedelta(days=1)
_BYTES_PER_MOVE = 100.0  # of a simulated path, with the table that is made of it


def lengths_of_time(name: str, given: Any, has_dates: bool) -> tuple[pd.Index, FloatArray]:
    """Read one length of time or several: numbers in the data's unit or, where the data have dates, durations.

    Returns them as the index of a table, and as numbers.
    """
    items = list(given) if is_collection(given) else [given]
    are_durations = any(isinstance(item, str | timedelta | np.timedelta64) for item in items)
    try:
        if are_durations and has_dates:
            index = pd.to_timedelta(items)
            lengths = np.asarray(index / _DAY, dtype=np.float64)
        else:
            index, lengths = pd.Index(items), np.array([np.nan] if are_durations else items, dtype=np.float64)
    except (TypeError, ValueError):
        index, lengths = pd.Index([]), np.array([np.nan])
    if lengths.ndim != 1 or not len(lengths) or not (np.isfinite(lengths) & (lengths >= 0)).all():
        example = "days or durations, such as [30, 365] or ['30D', '365D']" if has_dates else "numbers"
        raise LagwiseError(
            f"{name} must be lengths of time that are not negative: {example}. Got {brief(given)}."
        )
    return index.rename("time"), lengths


@dataclass(frozen=True, eq=False)
class Ahead:
    """Where n histories stand at their last rows."""

    process: Process
    probabilities: FloatArray  # (n, states), of the true state
    features: FloatArray  # (features, n)
    times: FloatArray  # (n,)

    @classmethod
    def of(
        cls,
        model: FittedModel,
        fitted: FittedProcess,
        history: Contents | None,
        future: Any,
        keyword: str = "future",
    ) -> "Ahead":
        """Read where a history stands. Without one, a new sequence starts, at the mean covariates by default.

        `future` holds values that replace the history's covariates. Errors call it `keyword`.
        """
        coming = future_of(model, future, 0, keyword, history)
        if not (
            future is None or coming.is_held or coming.plans is not None or len(pd.DataFrame(future)) == 1
        ):
            raise LagwiseError(
                f"In continuous time, {keyword}= gives the values to hold from now on. Pass a dict with one value "
                "per covariate, or a table with one row per id."
            )
        # A running summary (see `fitted`) holds the probabilities of the true state, and then the last features.
        summaries = np.append(fitted.first, np.zeros(fitted.process.structure.n_features))[None]
        latest, times = np.full((len(model.schema.covariates), 1), np.nan), np.array([fitted.usual_start])
        if history is not None:
            data = code_history(model, history, coming)
            lasts = data.offsets[1:] - 1
            summaries = fitted.updated(data, lasts, fitted.summaries(data, lasts))
            latest = data.values[:, lasts]
            if data.clock is None:
                times = fitted.usual_start + data.steps_before(lasts) * fitted.usual_wait
            else:
                times = data.clock.values[lasts]
        given = coming.of(np.arange(len(times)))[:, 0].T
        values = np.where(np.isnan(given), latest, given)
        # `Coded` turns covariates into features, so each history is lent a sequence of one empty row.
        blank = np.full((1, len(times)), HOLE, dtype=np.int32)
        features = Coded(
            blank, (fitted.n_states,), np.arange(len(times) + 1), None, values, model.schema.covariates
        ).features
        features = np.where(np.isnan(features), summaries[:, fitted.n_states :].T, features)
        return cls(fitted.process, summaries[:, : fitted.n_states], features, times)

    def taken(self, histories: IntArray) -> "Ahead":
        """Return the numbered histories, which may repeat."""
        return Ahead(
            self.process, self.probabilities[histories], self.features[:, histories], self.times[histories]
        )

    def states_at(self, lengths: FloatArray) -> FloatArray:
        """Return the (n, lengths, states) probabilities after each length of time."""
        n_histories, n_states = self.probabilities.shape
        check_memory(
            8.0 * n_histories * (len(lengths) + 8) * n_states, "The forecast", "Ask for fewer times."
        )
        at_each = [
            self.process.advance(self.probabilities, self.features, self.times, np.full(n_histories, length))
            for length in lengths
        ]
        return np.stack(at_each, axis=1)

    def _generators(self, times: FloatArray, ends: BoolArray | None) -> FloatArray:
        """Return each history's Q at `times`, in which the states flagged in `ends` are never left."""
        generators = self.process.generators(self.process.structure.terms(self.features, times))
        return generators if ends is None else generators * ~ends[:, None]

    def time_spent(self, lengths: FloatArray, ends: BoolArray | None = None) -> tuple[FloatArray, FloatArray]:
        """Return the (n, states) probabilities after each history's own length of time, and the time spent by then.

        The exponential of [[tQ, tI], [0, 0]] has exp(tQ) and its integral in its upper half (Van Loan, "Computing
        Integrals Involving the Matrix Exponential").
        """
        probabilities, spent = self.probabilities, np.zeros(self.probabilities.shape)
        n_states = probabilities.shape[1]
        for entries, stays in self.process.structure.time_in_periods(self.times, lengths):
            scaled = self._generators(entries, ends) * stays[:, None, None]
            distinct, kinds = np.unique(scaled, axis=0, return_inverse=True)
            blocks = np.zeros((len(distinct), 2 * n_states, 2 * n_states))
            blocks[:, :n_states, :n_states], blocks[:, :n_states, n_states:] = distinct, np.eye(n_states)
            both = np.einsum("ns,nst->nt", probabilities, expm(blocks)[kinds.ravel(), :n_states]).clip(0)
            probabilities, spent = both[:, :n_states], spent + both[:, n_states:] * stays[:, None]
        return probabilities, spent

    def ended_by(self, lengths: FloatArray, ends: BoolArray) -> FloatArray:
        """Return the (n, lengths, ends) probability that the first of the states `ends` to be reached is each one."""
        n_histories = len(self.times)
        check_memory(8.0 * n_histories * len(lengths) * ends.sum(), "The table", "Ask for fewer times.")
        ended = np.empty((n_histories, len(lengths), ends.sum()))
        for place, length in enumerate(lengths):
            ended[:, place] = self.time_spent(np.full(n_histories, length), ends)[0][:, ends]
        return ended

    def endings(self, ends: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Return the (n, ends) probability of reaching each of the states `ends` first, and the mean time to it.

        Up to the last cut, at T, the mean of the time of the paths that have ended is T F(T) less the integral of
        F. From then on the rates are constant, and N = (-Q)^-1 among the other states gives the rest: with R
        the rates into the ends, N R is the probability of each end, and N N R is that times the mean time to it.
        """
        structure = self.process.structure
        to_last_cut = np.maximum(structure.cuts.max(initial=-np.inf) - self.times, 0)
        at_cut, spent = self.time_spent(to_last_cut, ends)
        generators = self._generators(np.maximum(self.times, structure.cuts.max(initial=-np.inf)), ends)
        links = sparse.csr_array(1.0 * (generators[0] > 0))
        inside = np.flatnonzero(can_reach(links, ends) & ~ends)
        among = -generators[:, inside][:, :, inside]
        exits = np.linalg.solve(among, generators[:, inside][:, :, ends])
        later = np.einsum("ns,nse->ne", at_cut[:, inside], exits)
        later_time = np.einsum("ns,nse->ne", at_cut[:, inside], np.linalg.solve(among, exits))
        probabilities = at_cut[:, ends] + later
        total_time = to_last_cut[:, None] * probabilities - spent[:, ends] + later_time
        with np.errstate(invalid="ignore", divide="ignore"):
            return probabilities, np.where(probabilities > 0, total_time / probabilities, np.nan)

    def draw_paths(self, length: float, generator: np.random.Generator) -> Mapping[str, Any]:
        """Draw a path of this length for each history, as the `path`, `time` and `state` of its start and its moves.

        All paths take their next move together. One that meets a cut first waits afresh at the new rates.
        """
        structure = self.process.structure
        paths, times = np.arange(len(self.times)), np.zeros(len(self.times))
        states = quantile_states(self.probabilities, generator.random(len(paths)))
        periods = np.searchsorted(structure.cuts, self.times, side="right")
        cuts = np.r_[-np.inf, structure.cuts, np.inf]  # period p runs from cuts[p] to cuts[p + 1]
        found, n_moves = [(paths, times, states)], 0
        while len(paths) and structure.n_moves:
            rates = self.process.rates(structure.terms(self.features[:, paths], cuts[periods]))
            rates = (rates * (structure.sources[:, None] == states)).T
            with np.errstate(divide="ignore", invalid="ignore"):
                arrivals = times + generator.exponential(size=len(paths)) / rates.sum(axis=1)
                chosen = quantile_states(
                    np.nan_to_num(rates / rates.sum(axis=1, keepdims=True)), generator.random(len(paths))
                )
            next_cuts = cuts[periods + 1] - self.times[paths]
            moved = (arrivals < next_cuts) & (arrivals <= length)
            times = np.minimum(arrivals, next_cuts)
            states = np.where(moved, structure.targets[chosen], states)
            periods = np.where(moved, periods, periods + 1)
            found.append((paths[moved], times[moved], states[moved]))
            n_moves += int(moved.sum())
            check_memory(
                _BYTES_PER_MOVE * n_moves, "The paths", "Ask for the states at given times= instead."
            )
            going = times <= length
            paths, times, states, periods = paths[going], times[going], states[going], periods[going]
        paths, times, states = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(paths, kind="stable")
        return {"path": paths[order], "time": times[order], "state": states[order]}

    def draw_labels(self, lengths: FloatArray, generator: np.random.Generator) -> IntArray:
        """Draw the (n, lengths) labels that visits after each of the increasing `lengths` of time would record."""
        n_histories, n_states = len(self.times), self.process.structure.n_states
        labels = np.empty((n_histories, len(lengths)), dtype=np.int64)
        probabilities, so_far = self.probabilities, 0.0
        for visit, length in enumerate(lengths):
            waits = np.full(n_histories, length - so_far)
            reached = self.process.advance(probabilities, self.features, self.times + so_far, waits)
            states = quantile_states(reached, generator.random(n_histories))
            labels[:, visit] = quantile_states(
                self.process.label_probabilities[states], generator.random(n_histories)
            )
            probabilities, so_far = np.eye(n_states)[states], length
        return labels
