"""The inputs that uneven times give: the last two waits and, in a panel, the time since the start.

`Coded.waits_at` decides which waits a row may use. Waits span many orders of magnitude, so each input is read as
its percentile among the training rows. Where a wait is unknown, as it is after the first step of a forecast of
events, predictions are averaged over a few typical values for the last two states.
"""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.base.fields import Fields
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.knots import percentiles, quantile_knots

NAMES = ("last wait", "wait before", "time since the start")
LAST_WAIT, WAIT_BEFORE, SINCE_START = range(3)
MEMORY = 3  # rows back: two waits between three events

_N_KNOTS = 51  # one at every second percentile
_TOP = 100
# Five scenarios, in which each input takes the middle of each fifth once, in orders that are nearly uncorrelated.
_SCENARIO_LEVELS = np.array([[0.1, 0.3, 0.5, 0.7, 0.9], [0.3, 0.9, 0.5, 0.1, 0.7], [0.7, 0.1, 0.5, 0.3, 0.9]])
N_SCENARIOS = _SCENARIO_LEVELS.shape[1]
_PRIOR_ROWS = 2.0  # enough to fill the pairs of states never seen, and too few to sway the others


class Timing(NamedTuple):
    """How a fitted model reads uneven times."""

    of_events: bool  # if not, of visits, where a row may use the wait that ends with it
    in_days: bool  # whether the times are dates
    knots: FloatArray  # (inputs, knots): evenly spaced quantiles, in days or in the user's unit
    typical: IntArray  # (states + 1, states + 1, scenarios, inputs): percentiles after each pair of states

    @property
    def names(self) -> tuple[str, ...]:
        """A single series has no time since the start."""
        return NAMES[: len(self.knots)]

    def read(self, data: Coded, rows: IntArray, steps: FloatArray) -> FloatArray:
        """(rows, inputs): whole percentiles; HOLE where the sequence is too young for one, NaN where unknown.

        `steps` counts the earlier rows of each row's sequence, of which `data` may hold only the last few.
        """
        lengths = _lengths(data, rows)
        inputs = np.column_stack(
            [self.percentiles(place, lengths[place]) for place in range(len(self.knots))]
        )
        rows_needed = np.array([1, 2, 0])[: len(self.knots)] + int(self.of_events)
        inputs[steps[:, None] < rows_needed] = HOLE
        return inputs

    def percentiles(self, place: int, lengths: FloatArray) -> FloatArray:
        """Lengths of time as values of the input at `place`."""
        return np.rint(_TOP * percentiles(self.knots[place], lengths))

    def shown(self, length: float) -> str:
        """A length of time in words, such as "2.5 h"."""
        if not self.in_days:
            return f"{length:.4g}"
        for unit, per_day in (("d", 1), ("h", 24), ("min", 1440)):
            if length * per_day >= 1:
                return f"{length * per_day:.3g} {unit}"
        return f"{length * 86_400:.3g} s"

    def scenarios(self, inputs: FloatArray, summaries: FloatArray) -> FloatArray:
        """(rows, scenarios, inputs): the `inputs` of rows with those running summaries, with nothing unknown."""
        typical, own = self.typical[_last_two_states(summaries)], inputs[:, None]
        filled = np.where(np.isnan(own), typical, own)
        # After an unknown wait, the time since the start is little more than a lower bound.
        late = np.isnan(inputs[:, LAST_WAIT])
        filled[late, :, SINCE_START:] = np.maximum(filled, typical)[late, :, SINCE_START:]
        return filled


def _lengths(data: Coded, rows: IntArray) -> FloatArray:
    """(3, rows): the inputs as lengths of time. Single precision ties those that differ only by rounding."""
    lengths = np.stack([data.waits_at(rows, 1), data.waits_at(rows, 2), data.time_since_start(rows)])
    return np.minimum(lengths, 1e30).astype(np.float32).astype(np.float64)


def _last_two_states(summaries: FloatArray) -> tuple[IntArray, IntArray]:
    """The last two states seen, older first, each plus 1 so that 0 stands for none."""
    last = summaries[:, running.LAST_SEEN]
    older = np.where(summaries[:, running.SPELL] > 1, last, summaries[:, running.EARLIER_SPELL])
    return older.astype(np.int64), last.astype(np.int64)


def _typical(
    values: FloatArray, summaries: FloatArray, weights: FloatArray, n_states: int, levels: FloatArray
) -> Any:
    """(states + 1, states + 1, levels): quantiles of one input after each pair of states.

    The histogram of a pair is shrunk towards that of its last state, and that one towards the overall histogram.
    """
    known = values >= 0
    counts = np.zeros((n_states + 1, n_states + 1, _TOP + 1))
    np.add.at(counts, (*_last_two_states(summaries[known]), values[known].astype(np.int64)), weights[known])
    shares = np.full(_TOP + 1, 1 / (_TOP + 1))
    for histogram in (counts.sum(axis=(0, 1)), counts.sum(axis=0), counts):
        shares = histogram + _PRIOR_ROWS * shares
        shares /= shares.sum(axis=-1, keepdims=True)
    return (shares.cumsum(axis=-1)[..., None] < levels).sum(axis=-2)


def learn_timing(data: Coded, rows: IntArray, *, is_panel: bool) -> Timing | None:
    """The timing of the training `rows`. None if the times are steps, or so even that they tell nothing."""
    if data.clock is None or data.clock.kind == "step":
        return None
    weights, lengths = data.weights_of(rows), _lengths(data, rows)[: 3 if is_panel else 2]
    knots = np.array([quantile_knots(one, weights, _N_KNOTS) for one in lengths])
    if knots[LAST_WAIT, 0] == knots[LAST_WAIT, -1]:
        return None
    timing, summaries = (
        Timing(data.clock.kind == "event", data.clock.is_dates, knots, np.empty(0, np.int64)),
        running.carried_at(data, rows),
    )
    inputs = timing.read(data, rows, summaries[:, running.STEP])
    typical = [
        _typical(values, summaries, weights, data.n_states[0], levels)
        for values, levels in zip(inputs.T, _SCENARIO_LEVELS, strict=False)
    ]
    return timing._replace(typical=np.stack(typical, axis=-1).astype(np.int32))


def read_timing(fields: Fields, n_states: int) -> Timing:
    """A saved `Timing`, checked."""
    knots = fields.array("knots", np.float64, (None, _N_KNOTS), 0, 2e30)
    fields.require(
        len(knots) in (2, 3) and (np.diff(knots) >= 0).all(), "should have 2 or 3 rows of sorted knots"
    )
    shape = (n_states + 1, n_states + 1, N_SCENARIOS, len(knots))
    return Timing(
        fields.flag("of_events"),
        fields.flag("in_days"),
        knots,
        fields.array("typical", np.int32, shape, 0, _TOP),
    )
