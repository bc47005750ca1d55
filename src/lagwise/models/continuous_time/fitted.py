"""A fitted continuous-time chain: what is saved, and how it predicts each row from the rows before.

Its running summary of a sequence holds the probabilities of the true state at the last row, followed by the last
known value of each feature. A feature that has never been seen is at its mean, which is 0.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.continuous_time.fitting import Estimates
from lagwise.models.continuous_time.intervals import Intervals, features_in_force, times_of
from lagwise.models.continuous_time.process import Process
from lagwise.models.continuous_time.shares import SharesOverTime, shares_over_time
from lagwise.numerics.forward_backward import Trellis, forward
from lagwise.saved import Array, Number, Probabilities


@dataclass(frozen=True, eq=False)
class FittedProcess:
    """A process, with its errors and what prediction needs to know of the training data.

    Attributes
    ----------
    covariance, df
        Of the parameters, with the degrees of freedom of its t distribution. NaN for given parameters.
    is_held
        The parameters that only the weak prior keeps finite.
    first
        The distribution of the true state in a sequence's first row.
    repeat_shares
        In a log of changes, the share of the rows after each state that repeat it, as an end of follow-up does.
    usual_start, usual_wait
        The median time of a first row and between two rows. They serve for data that have no times.
    has_dates
        Whether the times are dates. They are then counted in days.
    shares
        The observed and expected shares of a panel over time, for the plot.
    """

    process: Process
    covariance: Annotated[FloatArray, Array(np.float64, "parameters", "parameters", nan=True)]
    df: Annotated[float, Number(0, np.inf)]
    is_held: Annotated[BoolArray, Array(np.bool_, "parameters")]
    first: Annotated[FloatArray, Probabilities("states")]
    repeat_shares: Annotated[FloatArray, Array(np.float64, "states", low=0, high=1)]
    usual_start: float
    usual_wait: Annotated[float, Number(0)]
    has_dates: bool
    shares: SharesOverTime | None = None

    @classmethod
    def of(cls, estimates: Estimates, data: Coded, intervals: Intervals) -> "FittedProcess":
        """Add to the estimates what is needed of the data and the intervals that they were fitted to."""
        process, n_states = estimates.process, data.n_states[0]
        starts = data.offsets[:-1][np.diff(data.offsets) > 0]
        # Half a row each, as in Jeffreys' prior, keeps every share above 0.
        # HOLE is -1, so it falls in the first bin, which is dropped.
        firsts = np.bincount(data.y[starts] + 1, data.weights_of(starts), n_states + 1)[1:] + 0.5
        known = intervals.origins >= 0  # the intervals that start in a known state
        origins, weights = intervals.origins[known], intervals.weights[known]
        repeats = np.bincount(origins, weights * (intervals.records[known] == origins), n_states) + 0.5
        return cls(
            process,
            estimates.covariance,
            estimates.df,
            estimates.is_held,
            first=process.first_probabilities
            if len(process.structure.first_states)
            else firsts / firsts.sum(),
            repeat_shares=repeats / (np.bincount(origins, weights, n_states) + 1),
            usual_start=float(np.median(times_of(data)[starts])),
            usual_wait=float(np.median(intervals.lengths)),
            has_dates=data.clock is not None and data.clock.is_dates,
            shares=shares_over_time(process, data),
        )

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        require(len(self.is_held) == len(self.process.parameters), "has errors for other parameters")

    @property
    def n_states(self) -> int:
        return len(self.first)

    def _jumps(self, previous: FloatArray, features: FloatArray, times: FloatArray) -> FloatArray:
        """Return the probabilities of the next row of a log of changes, whose own time is not known ahead.

        `previous` is (rows, states). The row repeats its state with the share seen in the fit, and otherwise makes a
        move with probability in proportion to its rate.
        """
        structure = self.process.structure
        rates = self.process.rates(structure.terms(features, times))
        exits = structure.moves.exit_totals(rates)
        staying = np.where(exits > 0, self.repeat_shares[:, None], 1.0) * previous.T
        flows = (previous.T - staying)[structure.sources] * rates / exits[structure.sources]
        return (staying + np.eye(self.n_states)[:, structure.targets] @ flows).T

    def carried_to(
        self, data: Coded, rows: IntArray, previous: FloatArray, features: FloatArray
    ) -> FloatArray:
        """Carry (rows, states) probabilities of the true state from the row before each of `rows` to the row."""
        waits = np.full(len(rows), self.usual_wait)
        times = np.nan_to_num(data.times_at(rows), nan=self.usual_start)
        # `times` is to be when each wait began. On events it is so already; otherwise it is the row's own step or time.
        if data.clock is None:
            times = self.usual_start + (times - 1) * waits
        elif data.clock.kind != "event":
            waits = np.nan_to_num(data.waits_at(rows), nan=self.usual_wait)
            times = times - waits
        if self.process.structure.is_log_of_changes:
            reached = self._jumps(previous, features, times)
        else:
            reached = self.process.advance(previous, features, times, waits)
        reached[data.steps_before(rows) == 0] = self.first
        return reached

    def _evidence(self, data: Coded, rows: IntArray) -> IntArray:
        """Return what each row shows, as an index into `_likelihoods`. A trusted first label shows the true state."""
        structure = self.process.structure
        records, n_records = structure.records_of(data, rows), len(structure.possible_states)
        is_trusted = (
            (data.y[rows] != HOLE) & (data.steps_before(rows) == 0) & (not len(structure.first_states))
        )
        return np.where(is_trusted, n_records + records, records % n_records)  # HOLE is the last record

    @property
    def _likelihoods(self) -> FloatArray:
        """(kinds of evidence, true states): the probability of each kind of record, and then of each trusted label."""
        return np.vstack([self.process.record_likelihoods, np.eye(self.n_states)])

    def _filtered(self, data: Coded, rows: IntArray, features: FloatArray) -> FloatArray:
        """Return the probabilities of the true state at each of the consecutive `rows`, given the rows up to it.

        A row that shows its true state needs no transition matrix, and gets one that rules nothing out.
        """
        n_states, evidence, likelihoods = self.n_states, self._evidence(data, rows), self._likelihoods
        is_possible = likelihoods > 0
        doubtful = np.flatnonzero((is_possible.sum(axis=1) > 1)[evidence])
        if not len(doubtful):
            return is_possible[evidence].astype(np.float64)
        each_start = np.repeat(doubtful, n_states)
        reached = self.carried_to(
            data, rows[each_start], np.tile(np.eye(n_states), (len(doubtful), 1)), features[:, each_start]
        )
        matrices = np.vstack([np.ones((n_states, n_states)), reached]).reshape(-1, n_states, n_states)
        matrix_of_row = np.zeros(len(rows), dtype=np.int64)
        matrix_of_row[doubtful] = 1 + np.arange(len(doubtful))
        starts = np.flatnonzero(data.steps_before(rows) == 0)
        trellis = Trellis.plain(np.append(starts, len(rows)), np.zeros(len(starts)), matrix_of_row, evidence)
        return forward(trellis, self.first[None], matrices, likelihoods).nodes

    def summaries(self, data: Coded, rows: IntArray) -> FloatArray:
        """Return the running summary before each of `rows`."""
        summaries = np.zeros((len(rows), self.n_states + len(data.columns)))
        summaries[:, : self.n_states] = self.first
        if (later := data.steps_before(rows) > 0).any():
            first_row = int(data.offsets[data.sequence_of(rows[later]).min()])
            earlier = np.arange(first_row, rows[later].max())
            features = np.nan_to_num(features_in_force(data, earlier))
            whole = np.hstack([self._filtered(data, earlier, features), features.T])
            summaries[later] = whole[rows[later] - 1 - earlier[0]]
        return summaries

    def features_given(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        """Return the (features, rows) features in force before each row."""
        features = data.features_at(rows)
        return np.where(np.isnan(features), summaries[:, self.n_states :].T, features)

    def true_states(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        """Predict the true state of each row from its summary."""
        features = self.features_given(data, rows, summaries)
        return self.carried_to(data, rows, summaries[:, : self.n_states], features)

    def labels(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        """Predict the label of each row from its summary."""
        states = self.true_states(data, rows, summaries)
        if not len(self.process.structure.misread):
            return states
        is_trusted = (data.steps_before(rows) == 0) & (not len(self.process.structure.first_states))
        return np.where(is_trusted[:, None], states, states @ self.process.label_probabilities)

    def updated(self, data: Coded, rows: IntArray, summaries: FloatArray) -> FloatArray:
        """Return the summaries after `rows`, by Bayes' rule. A row that the model rules out is believed."""
        likelihoods = self._likelihoods[self._evidence(data, rows)]
        joint = likelihoods.copy()
        if len(doubtful := np.flatnonzero(np.count_nonzero(likelihoods, axis=1) > 1)):
            joint[doubtful] *= self.true_states(data, rows[doubtful], summaries[doubtful])
            joint = np.where(joint.any(axis=1, keepdims=True), joint, likelihoods)
        features = self.features_given(data, rows, summaries)
        return np.hstack([joint / joint.sum(axis=1, keepdims=True), features.T])
