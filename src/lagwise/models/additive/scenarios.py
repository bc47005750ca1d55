"""What the model predicts when one input is set, averaged over the fitted rows' other inputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.labels import match_labels
from lagwise.errors import LagwiseError, brief, did_you_mean, listing
from lagwise.models.additive.fitted import Additive
from lagwise.models.base.arguments import check_integer, check_number
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.reading import Inputs, Reader


def copied(model: Additive) -> Inputs:
    return model.examples.rows(slice(None))


def set_last_state(inputs: Inputs, state: int) -> Inputs:
    inputs.pasts[:, :1], inputs.summaries[:, running.LAST_SEEN] = state, state + 1
    return inputs


def set_spell(inputs: Inputs, length: int) -> Inputs:
    """The lags follow: those inside the spell hold its state, and the one before it the earlier spell's."""
    last, earlier = inputs.summary_state(running.LAST_SEEN), inputs.summary_state(running.EARLIER_SPELL)
    for column, lag in enumerate(inputs.reader.lags):
        if 1 < lag <= length + 1:
            inputs.pasts[:, column] = last if lag <= length else earlier
    inputs.summaries[:, running.SPELL] = length
    return inputs


def set_step(inputs: Inputs, step: int) -> Inputs:
    """`step` counts from 0."""
    inputs.summaries[:, running.STEP] = step
    if inputs.reader.origin is None:
        inputs.times[:] = step
    return inputs


def set_time(inputs: Inputs, time: Any) -> Inputs:
    inputs.times[:] = time
    return inputs


def set_covariate(inputs: Inputs, place: int, coded: float) -> Inputs:
    inputs.values[:, place] = coded
    return inputs


def set_own_share(inputs: Inputs, state: int, share: float) -> Inputs:
    """At every half-life that stands for a level. The other states keep their overall proportions."""
    shares = inputs.reader.shares * (1 - share) / (1 - inputs.reader.shares[state])
    shares[state] = share
    counts = running.counts_of(inputs.summaries)[:, 1:, :-2]
    counts[:] = counts.sum(axis=2, keepdims=True) * shares
    return inputs


def _time_of(reader: Reader, date: Any) -> float:
    if reader.origin is None:
        raise LagwiseError("The model was fitted without times. Use step=, or fit with time=.")
    if isinstance(date, int | float | np.number):
        return float(date)
    try:
        return (pd.Timestamp(date).tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(days=1)
    except (TypeError, ValueError):
        raise LagwiseError(f"date must be a date such as '2024-07-01'; got {brief(date)}.") from None


def _with_covariates(inputs: Inputs, at: Any) -> None:
    reader = inputs.reader
    if not isinstance(at, Mapping):
        raise LagwiseError(f"at must be a dict of covariate values by name; got {brief(at)}.")
    places = {reader.codings[one].name: place for place, one in enumerate(reader.covariates)}
    for name, value in at.items():
        if name not in places:
            choices = did_you_mean(name, places) if places else "Leave out at=."
            raise LagwiseError(f"The model has no covariate {brief(name)}. {choices}")
        coding = reader.codings[reader.covariates[places[name]]]
        if coding.levels is None:
            coded = (check_number(f"at[{name!r}]", value, -1e300) - coding.center) / coding.scale
        elif (coded := match_labels([value], coding.levels)[0]) == HOLE:
            raise LagwiseError(f"at[{name!r}] must be one of {listing(coding.levels)}; got {brief(value)}.")
        set_covariate(inputs, places[name], coded)


def transition_matrix(model: Additive, date: Any, step: Any, spell: Any, at: Any) -> FloatArray:
    """Each line averages the fitted rows that followed its state, or all rows if none did."""
    lines = []
    for state in range(model.reader.n_states):
        own = np.flatnonzero(model.examples.last == state)
        chosen = own if len(own) else slice(None)
        inputs = set_last_state(model.examples.rows(chosen), state)
        if step is not None:
            set_step(inputs, check_integer("step", step, 2) - 1)
        if date is not None:
            set_time(inputs, _time_of(model.reader, date))
        if spell is not None:
            set_spell(inputs, check_integer("spell", spell, 1))
        _with_covariates(inputs, {} if at is None else at)
        lines.append(np.average(model.laws(inputs), axis=0, weights=model.example_weights[chosen]))
    return np.array(lines)
