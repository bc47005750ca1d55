"""The inputs that uneven times give to `AdditiveChain`, boosting and `explain`.

On visits there is one: the time elapsed since the last visit. On events there are the last two waits and, in a
panel, the time from the start to the last event. A **wait** is the time between two neighbouring rows, and the last
wait of an event is the one that ended with the row before, since the row's own time is not yet known.

These **lengths** of time span many orders of magnitude, so a model reads each as a whole **value** from 0 to 100.
On events the value is the length's percentile among the training rows. On visits it is linear in the log length.

A forecast of events simulates states but not their times, so after its first step the last wait is unknown. The
prediction is then averaged over a few **scenarios**, which are quantiles of the training values in the rows that had
the same last two states. Times are then read at the row's **anchor**, which is the row before it, and each scenario
supplies the wait that this leaves out. Every other row is its own anchor.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.knots import percentiles as rank_among_knots
from lagwise.models.shared.inputs.knots import quantile_knots
from lagwise.saved import Array

LAST_WAIT, WAIT_BEFORE, SINCE_START = range(3)  # the place of each input; visits have only the first
MEMORY = 3  # rows back: two waits lie between three events
TOP = 100  # the highest value of an input

# How many earlier rows each input needs. The last wait lies between two earlier events, the wait before it needs a
# third, and the time since the start needs one. A visit's own time is known, so its wait needs one earlier row.
_EARLIER_EVENTS_NEEDED = [2, 3, 1]
_EARLIER_VISITS_NEEDED = [1]
_LONGEST = 1e30  # lengths are capped here, so that they fit in single precision
_LONGEST_SAVED = 2 * _LONGEST  # leaves room for a capped length that was rounded up
_N_KNOTS = 51  # one at every second percentile
# The (inputs, scenarios) levels of the quantiles. Each input takes the middle of each fifth once. The time since the
# start includes the last wait, so it rises with it. The wait before is in an order that is uncorrelated with both.
_SCENARIO_LEVELS = np.array([[0.1, 0.3, 0.5, 0.7, 0.9], [0.3, 0.9, 0.5, 0.1, 0.7], [0.1, 0.3, 0.5, 0.7, 0.9]])
N_SCENARIOS = _SCENARIO_LEVELS.shape[1]
_PRIOR_ROWS = 2.0  # enough to fill the pairs of states that were never seen, and too few to sway the others


class Timing(NamedTuple):
    """How a fitted model reads uneven times. `Array` declares the type, axes and bounds of a saved field."""

    of_events: bool  # if not, of visits
    in_days: bool  # whether the times are dates
    # The lengths that each input reads as 0, 2, ..., 100, in days or in the user's unit.
    knots: Annotated[FloatArray, Array(np.float64, "inputs", _N_KNOTS, low=0, high=_LONGEST_SAVED)]
    # The values in each scenario, by the state before the last and the last. Each is indexed by code + 1, or 0 if none.
    typical: Annotated[
        IntArray, Array(np.int32, "states_or_none", "states_or_none", N_SCENARIOS, "inputs", low=0, high=TOP)
    ]

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        """Refuse a saved timing that no fit could have made."""
        require(len(self.knots) in ((2, 3) if self.of_events else (1,)), "has the wrong number of inputs")
        require((np.diff(self.knots) >= 0).all(), "has knots out of order")

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each input, for tables and plots."""
        if not self.of_events:
            return ("time since the last visit",)
        return ("last wait", "wait before", "time since the start")[: len(self.knots)]

    def read(self, data: Coded, rows: IntArray, steps: FloatArray) -> FloatArray:
        """Return the (rows, inputs) values: HOLE (-1) where the sequence is too young for one, NaN if unknown.

        `steps` counts the earlier rows of each row's sequence, of which `data` may hold only the last few.
        """
        lengths = _lengths(data, rows)[: len(self.knots)]
        inputs = np.column_stack([self.percentiles(place, one) for place, one in enumerate(lengths)])
        fewest_steps = _EARLIER_EVENTS_NEEDED[: len(self.knots)] if self.of_events else _EARLIER_VISITS_NEEDED
        inputs[steps[:, None] < fewest_steps] = HOLE
        return inputs

    def percentiles(self, place: int, lengths: FloatArray) -> FloatArray:
        """Turn lengths of time into values of the input at `place`."""
        return np.rint(TOP * rank_among_knots(self.knots[place], lengths))

    def lengths(self, place: int, values: FloatArray | IntArray) -> FloatArray:
        """Turn values of the input at `place` back into lengths of time."""
        return np.interp(values, np.linspace(0, TOP, _N_KNOTS), self.knots[place])

    def shown(self, length: float) -> str:
        """Write a length of time for people, such as "2.5 h"."""
        if not self.in_days:
            return f"{length:.4g}"
        for unit, per_day in (("d", 1), ("h", 24), ("min", 1440)):
            if length * per_day >= 1:
                return f"{length * per_day:.3g} {unit}"
        return f"{length * 86_400:.3g} s"

    def scenarios(self, inputs: FloatArray, summaries: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Fill in the unknown `inputs` of rows that have these running summaries.

        Returns the (rows, scenarios, inputs) values, and the (rows, scenarios) length of the last wait where it was
        unknown, or else 0. That length is to be added to the time of the row's anchor.
        """
        typical, own = self.typical[_last_two_states(summaries)], inputs[:, None]
        filled = np.where(np.isnan(own), typical, own)
        is_unknown = np.isnan(inputs[:, LAST_WAIT])
        # The time since the start was read at the anchor, without the last wait, so it is only a lower bound. The
        # slice is empty for a model without that input.
        filled[is_unknown, :, SINCE_START:] = np.maximum(filled, typical)[is_unknown, :, SINCE_START:]
        return filled, np.where(is_unknown[:, None], self.lengths(LAST_WAIT, typical[:, :, LAST_WAIT]), 0.0)


def anchors(data: Coded, rows: IntArray) -> IntArray:
    """Return the rows at which to read the time: the rows themselves, or one back where the last event is simulated.

    `clock.guessed` marks the simulated events, whose times are placeholders. On events, the time read at a row is that
    of the row before. So one row back it is that of the event before the last, from which the unknown last wait runs.
    That event exists only if the sequence has at least two earlier rows.
    """
    if data.clock is None or data.clock.guessed is None:
        return rows
    follows_a_guess = (data.steps_before(rows) > 1) & data.clock.guessed[rows - 1]
    return np.where(follows_a_guess, rows - 1, rows)


def _lengths(data: Coded, rows: IntArray) -> FloatArray:
    """Return the (3, rows) inputs as lengths of time. Single precision ties those that differ only by rounding."""
    lengths = np.stack(
        [data.waits_at(rows, lag=1), data.waits_at(rows, lag=2), data.time_since_start(anchors(data, rows))]
    )
    return np.minimum(lengths, _LONGEST).astype(np.float32).astype(np.float64)


def _last_two_states(summaries: FloatArray) -> tuple[IntArray, IntArray]:
    """Return the last two states seen, older first, as the running summaries store them: code + 1, or 0 if none.

    If the current spell is longer than one row, both are its state. Otherwise the older is that of the spell before.
    """
    last = summaries[:, running.LAST_SEEN]
    older = np.where(summaries[:, running.SPELL] > 1, last, summaries[:, running.EARLIER_SPELL])
    return older.astype(np.int64), last.astype(np.int64)


def _quantiles_by_pair(
    values: FloatArray, summaries: FloatArray, weights: FloatArray, n_states: int, levels: FloatArray
) -> IntArray:
    """Return (states + 1, states + 1, levels): quantiles of one input after each pair of states.

    The histogram of a pair is shrunk towards that of its last state, and that one towards the overall histogram.
    """
    known = values >= 0  # neither HOLE nor NaN
    counts = np.zeros((n_states + 1, n_states + 1, TOP + 1))
    np.add.at(counts, (*_last_two_states(summaries[known]), values[known].astype(np.int64)), weights[known])
    shares = np.full(TOP + 1, 1 / (TOP + 1))
    for histogram in (counts.sum(axis=(0, 1)), counts.sum(axis=0), counts):
        shares = histogram + _PRIOR_ROWS * shares
        shares /= shares.sum(axis=-1, keepdims=True)
    # The quantile at a level is the number of values whose cumulative share lies below it.
    return (shares.cumsum(axis=-1)[..., None] < levels).sum(axis=-2)


def _on_log_scale(knots: FloatArray) -> FloatArray:
    """Replace the (1, knots) quantiles of the elapsed time by knots evenly spaced in its logarithm.

    A process that moves between visits changes smoothly with the time elapsed, but can jump between neighbouring
    percentiles, as where people are seen either weekly or yearly. The outermost 2% are left out, as they may be wild.
    """
    quantiles = knots[0]
    low, high = quantiles[1], quantiles[-2]
    if not low < high:  # all but the outermost are equal
        low, high = quantiles[0], quantiles[-1]
    if low == 0:  # zero has no logarithm, so start at a hundredth of the longest
        low = high / 100
    return np.geomspace(low, high, _N_KNOTS)[None]


def learn_timing(data: Coded, rows: IntArray, *, is_panel: bool) -> Timing | None:
    """Learn the timing of the training `rows`. None if the times are steps, or so even that they tell nothing."""
    if data.clock is None or data.clock.kind == "step":
        return None
    of_events = data.clock.kind == "event"
    n_inputs = 1
    if of_events:
        n_inputs = 3 if is_panel else 2  # in a single series, the time since the start would only be drift
    weights = data.weights_of(rows)
    knots = np.array([quantile_knots(one, weights, _N_KNOTS) for one in _lengths(data, rows)[:n_inputs]])
    if knots[LAST_WAIT, 0] == knots[LAST_WAIT, -1]:
        return None
    if not of_events:
        knots = _on_log_scale(knots)
    # The knots are enough to read the training values, from which the scenarios are then learnt.
    timing = Timing(of_events, in_days=data.clock.is_dates, knots=knots, typical=np.empty(0, np.int64))
    summaries = running.summaries_at(data, rows)
    inputs = timing.read(data, rows, summaries[:, running.STEP])
    typical = [
        _quantiles_by_pair(values, summaries, weights, data.n_states[0], levels)
        for values, levels in zip(inputs.T, _SCENARIO_LEVELS, strict=False)
    ]
    return timing._replace(typical=np.stack(typical, axis=-1).astype(np.int32))
