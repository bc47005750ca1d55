"""Sentences that set a model's outcomes beside the data, for the report and the command line.

Where many sequences had not ended, the final outcomes lie beyond anything that was observed. A headline then
speaks only of the steps that the data span.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.display.words import amount, counted, joined
from lagwise.models.base.protocol import fitted_model
from lagwise.workflow.questions.outcomes.question import outcomes

_NEGLIGIBLE = 0.005  # a share that prints as 0%
_MOST_ENDING_LATER = 0.05  # of the journeys, for the final outcomes to count as lying within the data's span


def _last_state_shares(data: Coded) -> FloatArray:
    """Return the share of the sequences whose last observed state is each state."""
    seen = np.flatnonzero(data.y != HOLE)
    lasts = seen[np.diff(data.sequence_of(seen), append=-1) != 0]
    weights = np.bincount(data.y[lasts], data.weights_of(lasts), data.n_states[0])
    return weights / weights.sum()


def ends_seen(data: Coded, labels: Sequence[object], absorbing: Sequence[int]) -> list[str]:
    """Say how the sequences ended. Nothing is said if all did, as the model's shares then repeat the data's."""
    shares = _last_state_shares(data)
    unfinished = 1 - shares[list(absorbing)].sum()
    ends = sorted((end for end in absorbing if shares[end]), key=lambda end: -shares[end])
    if unfinished < _NEGLIGIBLE or not ends:
        return []
    listed = joined((f"{shares[end]:.0%} ended in {labels[end]}" for end in ends), 4)
    return [
        f"Of the sequences in the data, {listed}, while {unfinished:.0%} had not ended. "
        "The model follows those too, as if they went on like the rest."
    ]


def longest_span(data: Coded) -> int:
    """Return the number of steps in the longest sequence."""
    return int(np.diff(data.offsets).max())


def longest_time(data: Coded) -> float:
    """Return the longest time from a sequence's first row to its last. Without times, rows are one unit apart."""
    if data.clock is None:
        return longest_span(data) - 1.0
    rows = np.arange(data.n_rows)
    return float((data.clock.values - data.clock.values[rows - data.steps_before(rows)]).max())


def ends_within_span(estimator: Any, data: Coded, absorbing: Sequence[int], **keywords: Any) -> list[str]:
    """Say how the model's journeys stand after the longest span of `data`, if many end only later.

    If nothing is returned, the final outcomes may be the headline. `keywords` are those of `outcomes`.
    """
    if _last_state_shares(data)[list(absorbing)].sum() > 1 - _NEGLIGIBLE:
        return []
    if (unit := fitted_model(estimator).time_unit) is None:
        table = outcomes(estimator, steps=longest_span(data), **keywords)
        span = counted(longest_span(data), "step")
    else:
        table = outcomes(estimator, times=[longest_time(data)], **keywords)
        span = f"{amount(longest_time(data))} {unit}s"
    reached = table.sum().sort_values(ascending=False)
    if reached.sum() >= 1 - _MOST_ENDING_LATER:
        return []
    ends = joined((f"{share:.1%} end in {end!r}" for end, share in reached.items()), 4)
    return [
        f"Within {span}, the longest that a sequence was followed, {ends}, and "
        f"{1 - reached.sum():.1%} have not ended. The data cannot tell how those will end."
    ]
