"""Read the inputs of any rows in the way that was learnt from the training data.

A `Reader` is part of a fitted model. Its `read` gives `Inputs`, from which the additive chain builds its terms and
boosting its columns.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding, shift_of
from lagwise.errors import warn
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.timing import MEMORY, N_SCENARIOS, Timing, anchors
from lagwise.numerics.seasons import Season

# For each half-life, how many rows at the overall shares are added to a sequence's own, so that a young sequence
# is taken for an average one. The short half-lives never hold many rows, and get fewer.
_PRIOR_ROWS = np.array([1.0, 1.0, 4.0, 4.0])


@dataclass(frozen=True, eq=False)
class Reader:
    """Which inputs a model reads, and what the training data said about their scale."""

    lags: tuple[int, ...]  # sorted, and starting with 1 unless empty
    shares: FloatArray  # of each state among the fitted rows
    stay_share: float  # of the transitions that stay put
    longest: int  # the length of a panel's longest sequence; 0 for a series, whose step means nothing
    seasons: tuple[Season, ...]
    origin: float | None  # the first time on the clock; None if seasons count steps
    time_step: float  # the usual time between rows
    codings: tuple[CovariateCoding, ...]
    covariates: tuple[int, ...]  # the places in `codings` of those that are read
    covariate_lags: int
    knots: FloatArray  # (covariates read, knots): evenly spaced quantiles
    stays_by_step: FloatArray  # in a panel: how much more often than usual sequences stay put at each step
    timing: Timing | None = None  # None unless the times are uneven

    @property
    def n_states(self) -> int:
        return len(self.shares)

    @property
    def memory(self) -> int:
        """The furthest step back that it reads, apart from the running summary."""
        shifts = [shift_of(self.codings[one].role, self.covariate_lags) for one in self.covariates]
        return max([*self.lags, *shifts, MEMORY if self.timing else 0])

    def read(self, data: Coded, rows: IntArray, summaries: FloatArray | None = None) -> "Inputs":
        """Return the inputs of `rows`. Their running `summaries` are computed from `data` unless they are given."""
        if summaries is None:
            summaries = running.carried_at(data, rows)
        steps = summaries[:, running.STEP]
        values = np.empty((self.covariate_lags, len(self.covariates), len(rows)))
        if self.covariates:
            for lag, at_lag in enumerate(values, 1):
                at_lag[:] = data.values_at(rows, lag)[list(self.covariates)]
        timing = self.timing.read(data, rows, steps) if self.timing else np.empty((len(rows), 0))
        times = self._season_times(data, rows, steps)
        return Inputs(self, data.pasts(rows, self.lags), summaries, times, values.transpose(2, 1, 0), timing)

    def _season_times(self, data: Coded, rows: IntArray, steps: FloatArray) -> FloatArray:
        """Return the time from which each row takes its season."""
        if self.origin is None or not self.seasons:
            return steps
        if data.clock is not None:
            times = data.times_at(anchors(data, rows) if self.timing else rows)
            return np.nan_to_num(times, nan=self.origin)  # before a first event, no time is known
        warn(
            "These data have no times, so the seasons start where the fitted data did. Pass time= with the data, "
            "or start= to simulate."
        )
        if self.timing and self.timing.of_events:
            steps = np.maximum(
                steps - 2, 0
            )  # the event before the last, to which `averaged` adds the last wait
        return self.origin + self.time_step * steps


@dataclass(frozen=True, eq=False)
class Inputs:
    """The inputs of some rows. Every array has one entry per row along its first axis."""

    reader: Reader
    pasts: Any  # (rows, lags): HOLE where missing or before the sequence
    carried: FloatArray  # (rows, width): the running summaries
    times: FloatArray  # from which the seasons are taken
    values: FloatArray  # (rows, covariates, lags), NaN where missing
    timing: FloatArray  # (rows, timing inputs): see `Timing.read`

    def arrays(self) -> dict[str, Any]:
        """Return the arrays by name."""
        return {name: getattr(self, name) for name in ("pasts", "carried", "times", "values", "timing")}

    def rows(self, rows: Any) -> "Inputs":
        """Return a copy that holds some of the rows."""
        return replace(self, **{name: array[rows].copy() for name, array in self.arrays().items()})

    def averaged(self, predict: Callable[["Inputs"], FloatArray]) -> FloatArray:
        """Return `predict(self)`, averaged over scenarios in the rows where a wait is unknown."""
        unknown = np.isnan(self.timing).any(axis=1)
        if self.reader.timing is None or not unknown.any():
            return predict(self)
        copies = np.where(unknown, N_SCENARIOS, 1)
        repeated = self.rows(np.repeat(np.arange(len(copies)), copies))
        scenarios, waits = self.reader.timing.scenarios(self.timing[unknown], self.carried[unknown])
        repeated.timing[np.repeat(unknown, copies)] = scenarios.reshape(-1, self.timing.shape[1])
        repeated.times[np.repeat(unknown, copies)] += waits.ravel()
        return np.add.reduceat(predict(repeated), copies.cumsum() - copies) / copies[:, None]

    def state_at(self, lag: int) -> IntArray:
        """Return the state `lag` steps back; HOLE if it is missing or that lag is not read."""
        if lag not in self.reader.lags:
            return np.full(len(self.times), HOLE)
        return self.pasts[:, self.reader.lags.index(lag)].astype(np.int64)

    @cached_property
    def last(self) -> IntArray:
        """The state in the row before."""
        return self.state_at(1)

    @property
    def step(self) -> FloatArray:
        """How many earlier rows the sequence has."""
        return self.carried[:, running.STEP]

    @property
    def log_spell(self) -> FloatArray:
        """The log of the length of the current spell."""
        return np.log(np.maximum(self.carried[:, running.SPELL], 1))

    def carried_state(self, place: int) -> IntArray:
        """Return a state that the running summary holds in the column `place`, as a code or HOLE."""
        return self.carried[:, place].astype(np.int64) - 1

    @cached_property
    def log_shares(self) -> FloatArray:
        """(rows, half-lives, states): the log of each state's share of the sequence so far, over its overall share.

        With discounted counts c, overall shares s and a prior of a rows, it is log((c / s + a) / (sum(c) + a)).
        """
        counts, shares = running.counts_of(self.carried)[:, :, :-2], self.reader.shares
        prior = _PRIOR_ROWS[:, None]
        return np.log((counts / shares + prior) / (counts.sum(axis=2, keepdims=True) + prior))

    @cached_property
    def stickiness(self) -> FloatArray:
        """(rows, half-lives): the log odds that the sequence has stayed put so far, less the overall log odds."""
        transitions, stays = running.counts_of(self.carried)[:, :, -2:].transpose(2, 0, 1)
        share = self.reader.stay_share
        prior = _PRIOR_ROWS / min(share, 1 - share)  # enough rows to expect the rarer outcome
        return np.log((stays / share + prior) / (np.maximum(transitions - stays, 0) / (1 - share) + prior))
