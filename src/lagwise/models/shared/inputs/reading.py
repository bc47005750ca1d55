"""Read the inputs of any rows in the way that was learnt from the training data."""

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

_PRIOR_ROWS = np.array([1.0, 1.0, 4.0, 4.0])  # at the overall shares, for each half-life


@dataclass(frozen=True, eq=False)
class Reader:
    lags: tuple[int, ...]  # sorted, and starting with 1 unless empty
    shares: FloatArray  # of the states
    stay_share: float
    longest: int  # sequence of a panel; 0 for a series, whose step means nothing
    seasons: tuple[Season, ...]
    origin: float | None  # the first time on the clock; None if seasons count steps
    time_step: float
    codings: tuple[CovariateCoding, ...]
    covariates: tuple[int, ...]  # those that are read
    covariate_lags: int
    knots: FloatArray  # (covariates read, knots): evenly spaced quantiles
    stays_by_step: FloatArray  # in a panel: how much more often than usual sequences stay put at each step
    timing: Timing | None = None  # None unless the times are uneven

    @property
    def n_states(self) -> int:
        return len(self.shares)

    @property
    def memory(self) -> int:
        shifts = [shift_of(self.codings[one].role, self.covariate_lags) for one in self.covariates]
        return max([*self.lags, *shifts, MEMORY if self.timing else 0])

    def read(self, data: Coded, rows: IntArray, carried: FloatArray | None = None) -> "Inputs":
        carried = running.carried_at(data, rows) if carried is None else carried
        times = carried[:, running.STEP]
        if self.origin is not None and self.seasons and data.clock is not None:
            times = np.nan_to_num(
                data.times_at(anchors(data, rows) if self.timing else rows), nan=self.origin
            )  # before a first event, none is known
        elif self.origin is not None and self.seasons:
            warn(
                "These data have no times, so the seasons start where the fitted data did. Pass time= with the data, "
                "or start= to simulate."
            )
            if (
                self.timing and self.timing.of_events
            ):  # as at an anchor, from which `averaged` adds the last wait
                times = np.maximum(times - 2, 0)
            times = self.origin + self.time_step * times
        values = np.empty((self.covariate_lags, len(self.covariates), len(rows)))
        for lag, layer in enumerate(values if self.covariates else (), 1):
            layer[:] = data.values_at(rows, lag)[list(self.covariates)]
        timing = (
            self.timing.read(data, rows, carried[:, running.STEP])
            if self.timing
            else np.empty((len(rows), 0))
        )
        return Inputs(self, data.pasts(rows, self.lags), carried, times, values.transpose(2, 1, 0), timing)


@dataclass(frozen=True, eq=False)
class Inputs:
    """Each array has a line per row."""

    reader: Reader
    pasts: Any  # (rows, lags): HOLE where missing or before the sequence
    carried: FloatArray
    times: FloatArray
    values: FloatArray  # (rows, covariates, lags), NaN where missing
    timing: FloatArray  # (rows, timing inputs): see `Timing.read`

    def arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("pasts", "carried", "times", "values", "timing")}

    def rows(self, rows: Any) -> "Inputs":
        return replace(self, **{name: array[rows].copy() for name, array in self.arrays().items()})

    def averaged(self, predict: Callable[["Inputs"], FloatArray]) -> FloatArray:
        """`predict(self)`, averaged over typical waits in the rows where a wait is unknown."""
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
        if lag not in self.reader.lags:
            return np.full(len(self.times), HOLE)
        return self.pasts[:, self.reader.lags.index(lag)].astype(np.int64)

    @cached_property
    def last(self) -> IntArray:
        return self.state_at(1)

    @property
    def step(self) -> FloatArray:
        return self.carried[:, running.STEP]

    @property
    def log_spell(self) -> FloatArray:
        return np.log(np.maximum(self.carried[:, running.SPELL], 1))

    def carried_state(self, place: int) -> IntArray:
        return self.carried[:, place].astype(np.int64) - 1

    @cached_property
    def log_shares(self) -> FloatArray:
        """(rows, half-lives, states): each state's share of the sequence so far, over its overall share."""
        counts, shares = running.counts_of(self.carried)[:, :, :-2], self.reader.shares
        prior = _PRIOR_ROWS[:, None]
        return np.log((counts / shares + prior) / (counts.sum(axis=2, keepdims=True) + prior))

    @cached_property
    def stickiness(self) -> FloatArray:
        """(rows, half-lives): the log-odds that the sequence has stayed put so far, less the overall ones."""
        moves, stays = running.counts_of(self.carried)[:, :, -2:].transpose(2, 0, 1)
        share, prior = (
            self.reader.stay_share,
            _PRIOR_ROWS / min(self.reader.stay_share, 1 - self.reader.stay_share),
        )
        return np.log((stays / share + prior) / (np.maximum(moves - stays, 0) / (1 - share) + prior))
