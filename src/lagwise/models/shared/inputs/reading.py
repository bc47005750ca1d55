"""Read the inputs of any rows in the way that was learnt from the training data.

A `Reader` is part of a fitted model. Its `read` gives `Inputs`, from which the additive chain builds its terms and
boosting its columns. Several inputs come from a row's running summary, whose columns `running.py` names: the step,
the current spell, and counts of the sequence's own past that are discounted at each of four half-lives. Those that
come from uneven times are read by `timing.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded, CovariateCoding, shift_of
from lagwise.data.limits import MAX_DEPTH, MAX_LAG
from lagwise.errors import warn
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.timing import MEMORY, N_SCENARIOS, Timing, anchors
from lagwise.numerics.seasons import Season
from lagwise.saved import Array, NotSaved, Number

MAX_STATES = 64  # the inputs, and the parameters of each, grow with the states
N_KNOTS = 25  # quantiles of each covariate; several for each bend of the curves that are fitted to them
LARGEST = 1e30  # of a saved time or value, so that products of them stay finite

# For each half-life, how many rows at the overall shares are added to a sequence's own, so that a young sequence
# is taken for an average one. The short half-lives never hold many rows, and get fewer.
_PRIOR_ROWS = np.array([1.0, 1.0, 4.0, 4.0])


@dataclass(frozen=True, eq=False)
class Reader:
    """Which inputs a model reads, and what the training data said about their scale.

    `Array` and `Number` declare what a saved file may hold for a field: its type, its axes (None for any length) and
    its bounds. The bounds on shares keep the divisions by them finite.
    """

    # The lags whose states are read. Lag 1 comes first, if there are any.
    lags: Annotated[tuple[int, ...], Array(np.int64, None, low=1, high=MAX_LAG, increasing=True)]
    # The share of each state in the fitted rows.
    shares: Annotated[FloatArray, Array(np.float64, "states", low=1e-40, high=1)]
    stay_share: Annotated[float, Number(1e-40, 1 - 1e-16)]  # of the transitions that stay put
    longest: int  # the length of a panel's longest sequence; 0 for a series, whose step means nothing
    seasons: tuple[Season, ...]
    origin: Annotated[float | None, Number(-LARGEST, LARGEST)]  # the first time; None if seasons count steps
    time_step: Annotated[float, Number(0, LARGEST)]  # the usual time between rows
    codings: Annotated[tuple[CovariateCoding, ...], NotSaved]  # those of the model's schema
    # The places in `codings` of the covariates that are read.
    covariates: Annotated[tuple[int, ...], Array(np.int64, "read", below="n_codings", increasing=True)]
    covariate_lags: Annotated[int, Number(1, MAX_DEPTH)]  # how many values of each, from the newest back
    # Evenly spaced quantiles of each covariate that is read.
    knots: Annotated[FloatArray, Array(np.float64, "read", N_KNOTS, low=-LARGEST, high=LARGEST)]
    # In a panel: how much more often than usual sequences stay put at each step.
    stays_by_step: Annotated[FloatArray, Array(np.float64, None, low=-1, high=1)]
    timing: Timing | None = None  # None unless the times are uneven

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        """Refuse a saved reader that no fit could have made."""
        require(self.n_states <= MAX_STATES, f"should have at most {MAX_STATES} states")
        lengths = [length for season in self.seasons for length in (season.period, season.n_steps)]
        require(all(1e-15 <= length <= LARGEST for length in lengths), "has a season of impossible length")

    @property
    def n_states(self) -> int:
        return len(self.shares)

    @property
    def is_panel(self) -> bool:
        return self.longest > 0

    @property
    def memory(self) -> int:
        """The furthest step back that it reads, apart from the running summary."""
        # A covariate that is known ahead or static is read less far back than its lag, which `shift_of` allows for.
        shifts = [shift_of(self.codings[one].role, self.covariate_lags) for one in self.covariates]
        return max([*self.lags, *shifts, MEMORY if self.timing else 0])

    def read(self, data: Coded, rows: IntArray, summaries: FloatArray | None = None) -> "Inputs":
        """Return the inputs of `rows`. Their running `summaries` are computed from `data` unless they are given."""
        if summaries is None:
            summaries = running.summaries_at(data, rows)
        steps = summaries[:, running.STEP]
        values = np.empty((self.covariate_lags, len(self.covariates), len(rows)))
        if self.covariates:
            for lag, at_lag in enumerate(values, 1):
                at_lag[:] = data.values_at(rows, lag)[list(self.covariates)]
        timing = self.timing.read(data, rows, steps) if self.timing else np.empty((len(rows), 0))
        times = self._season_times(data, rows, steps)
        return Inputs(
            reader=self,
            pasts=data.pasts(rows, self.lags),
            summaries=summaries,
            times=times,
            values=values.transpose(2, 1, 0),
            timing=timing,
        )

    def _season_times(self, data: Coded, rows: IntArray, steps: FloatArray) -> FloatArray:
        """Return the time from which each row takes its season.

        After a simulated event, whose time is unknown, it is the time of the event before that: see `anchors`.
        `Inputs.averaged` then adds the wait between the two, once for each scenario.
        """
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
            steps = np.maximum(steps - 2, 0)  # no wait is known, so take the event before the last
        return self.origin + self.time_step * steps


@dataclass(frozen=True, eq=False)
class Inputs:
    """The inputs of some rows. Every array has one entry per row along its first axis."""

    reader: Reader
    pasts: Any  # (rows, lags): HOLE where missing or before the sequence
    summaries: FloatArray  # (rows, width): the running summaries
    times: FloatArray  # from which the seasons are taken
    values: FloatArray  # (rows, covariates, lags), NaN where missing
    timing: (
        FloatArray  # (rows, timing inputs): waits from 0 to 100; HOLE if there is none yet, NaN if unknown
    )

    def arrays(self) -> dict[str, Any]:
        """Return the arrays by name."""
        return {name: getattr(self, name) for name in ("pasts", "summaries", "times", "values", "timing")}

    def rows(self, rows: Any) -> "Inputs":
        """Return a copy that holds some of the rows."""
        return replace(self, **{name: array[rows].copy() for name, array in self.arrays().items()})

    def averaged(self, predict: Callable[["Inputs"], FloatArray]) -> FloatArray:
        """Return the (rows, states) probabilities `predict(self)`, averaged over the waits that are unknown.

        A row with an unknown wait is repeated once for each scenario, which is a quantile of the training waits. All
        rows are predicted in one call, and the repeats of each are then averaged with equal weights.
        """
        unknown = np.isnan(self.timing).any(axis=1)
        if self.reader.timing is None or not unknown.any():
            return predict(self)
        n_repeats = np.where(unknown, N_SCENARIOS, 1)
        repeated = self.rows(np.repeat(np.arange(len(n_repeats)), n_repeats))
        is_scenario = np.repeat(unknown, n_repeats)
        scenarios, waits = self.reader.timing.scenarios(self.timing[unknown], self.summaries[unknown])
        repeated.timing[is_scenario] = scenarios.reshape(-1, self.timing.shape[1])
        repeated.times[is_scenario] += waits.ravel()
        first_repeats = n_repeats.cumsum() - n_repeats
        return np.add.reduceat(predict(repeated), first_repeats) / n_repeats[:, None]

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
        return self.summaries[:, running.STEP]

    @property
    def log_spell(self) -> FloatArray:
        """The log of the length of the current spell."""
        return np.log(np.maximum(self.summaries[:, running.SPELL], 1))

    def summary_state(self, place: int) -> IntArray:
        """Return a state that the running summary holds in the column `place`, as a code or HOLE.

        The summary stores a code plus 1, with 0 for none, and HOLE is -1.
        """
        return self.summaries[:, place].astype(np.int64) - 1

    @cached_property
    def log_shares(self) -> FloatArray:
        """(rows, half-lives, states): the log of each state's share of the sequence so far, over its overall share.

        With discounted counts c, overall shares s and a prior of a rows, the sequence's own share is
        (c + a s) / (sum(c) + a). So the result is log((c / s + a) / (sum(c) + a)).
        """
        counts, shares = running.counts_of(self.summaries)[:, :, :-2], self.reader.shares
        prior = _PRIOR_ROWS[:, None]
        return np.log((counts / shares + prior) / (counts.sum(axis=2, keepdims=True) + prior))

    @cached_property
    def stickiness(self) -> FloatArray:
        """(rows, half-lives): the log odds that the sequence has stayed put so far, less the overall log odds.

        With discounted counts of stays and moves, an overall share s of stays and a prior of a rows, the sequence's
        own odds are (stays + a s) / (moves + a (1 - s)). The result is the log of their ratio to s / (1 - s).
        """
        transitions, stays = running.counts_of(self.summaries)[:, :, -2:].transpose(2, 0, 1)
        share = self.reader.stay_share
        prior = _PRIOR_ROWS / min(share, 1 - share)  # enough rows to expect the rarer outcome
        moves = np.maximum(transitions - stays, 0)
        return np.log((stays / share + prior) / (moves / (1 - share) + prior))
