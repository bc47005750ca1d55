"""Set one input of an additive chain's example rows, to see what the model then predicts.

The examples are a sample of the fitted rows, kept as `Inputs`. Of those, `pasts` has the state at each lag that is
read, `values` the covariates at each of their lags, `times` the time that gives the season, and `timing` the waits.
`summaries` has the running summary of each row's whole past, in the columns that `running` names.

Each `set_` function changes `Inputs` in place. `curves` draws effects with them, and `transition_matrix` here
answers the estimator's method of that name.

A summary keeps the latest state that was seen (`LAST_SEEN`), the length of the current spell (`SPELL`), the state of
the spell before (`EARLIER_SPELL`) and the row's position (`STEP`). It also keeps counts of the states in which older
rows are discounted, at each of several half-lives. A covariate's `place` counts only those that the model reads, and
`reader.covariates[place]` is its number among `reader.codings`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.coding.labels import match_labels
from lagwise.errors import LagwiseError, brief, did_you_mean, listing
from lagwise.models.additive.fitted import AdditiveModel
from lagwise.models.base.arguments import check_integer, check_number
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.reading import Inputs, Reader


def set_last_state(inputs: Inputs, state: int) -> None:
    """Set the state in the row before."""
    inputs.pasts[:, :1] = state  # a slice, as a model may read no lags
    inputs.summaries[:, running.LAST_SEEN] = state + 1  # a summary keeps 0 for no state


def set_past_state(inputs: Inputs, state: int, *, column: int) -> None:
    """Set the state at the lag `Reader.lags[column]`."""
    inputs.pasts[:, column] = state


def set_spell(inputs: Inputs, length: int) -> None:
    """Set the current spell's length. The lags inside it get its state, and the one before it the earlier spell's."""
    last, earlier = inputs.summary_state(running.LAST_SEEN), inputs.summary_state(running.EARLIER_SPELL)
    for column, lag in enumerate(inputs.reader.lags):
        if 1 < lag <= length + 1:
            inputs.pasts[:, column] = last if lag <= length else earlier
    inputs.summaries[:, running.SPELL] = length


def set_step(inputs: Inputs, step: int) -> None:
    """Set the position in the sequence, from 0. Seasons that count steps move with it."""
    inputs.summaries[:, running.STEP] = step
    if inputs.reader.origin is None:  # the model was fitted without times
        inputs.times[:] = step


def set_timing(inputs: Inputs, percentile: float, *, place: int) -> None:
    """Set a wait, or the time since the start, to a percentile of its fitted values."""
    inputs.timing[:, place] = percentile


def set_covariate(inputs: Inputs, coded: float, *, place: int) -> None:
    """Set a covariate, at every lag, to a standardised number or the code of a level."""
    inputs.values[:, place] = coded


def set_own_share(inputs: Inputs, share: float, *, state: int) -> None:
    """Set a state's share of the sequence so far, at all but the shortest half-life. The rest keep their ratios."""
    overall = inputs.reader.shares  # of each state, among the fitted rows
    shares = overall * (1 - share) / (1 - overall[state])
    shares[state] = share
    # A view of (rows, half-lives, states) discounted counts. The last two columns would count transitions and stays.
    counts = running.counts_of(inputs.summaries)[:, 1:, :-2]
    counts[:] = counts.sum(axis=2, keepdims=True) * shares


def _time_of(reader: Reader, date: Any) -> float:
    """Turn the user's date into a time on the model's clock: days since 1970, or a number as it is."""
    if reader.origin is None:
        raise LagwiseError("The model was fitted without times. Use step=, or fit with time=.")
    if isinstance(date, int | float | np.number):
        return float(date)
    try:
        return (pd.Timestamp(date).tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(days=1)
    except (TypeError, ValueError):
        raise LagwiseError(f"date must be a date such as '2024-07-01'; got {brief(date)}.") from None


def _coded_covariates(reader: Reader, at: Any) -> dict[int, float]:
    """Turn the user's covariate values by name into coded values by place."""
    if not isinstance(at, Mapping):
        raise LagwiseError(f"at must be a dict of covariate values by name; got {brief(at)}.")
    places, coded = {reader.codings[one].name: place for place, one in enumerate(reader.covariates)}, {}
    for name, value in at.items():
        if name not in places:
            choices = did_you_mean(name, places) if places else "Leave out at=."
            raise LagwiseError(f"The model has no covariate {brief(name)}. {choices}")
        coding = reader.codings[reader.covariates[places[name]]]
        if coding.levels is None:
            number = check_number(f"at[{name!r}]", value, -1e300)
            coded[places[name]] = (number - coding.center) / coding.scale
        elif (level := match_labels([value], coding.levels)[0]) == HOLE:
            raise LagwiseError(f"at[{name!r}] must be one of {listing(coding.levels)}; got {brief(value)}.")
        else:
            coded[places[name]] = level
    return coded


def transition_matrix(
    model: AdditiveModel, date: Any = None, step: Any = None, spell: Any = None, at: Any = None
) -> FloatArray:
    """Return (states, states). Each row averages the examples that followed its state, or all of them if none did."""
    covariates, matrix = _coded_covariates(model.reader, {} if at is None else at), []
    for state in range(model.reader.n_states):
        own = np.flatnonzero(model.examples.last == state)
        chosen = own if len(own) else slice(None)
        inputs = model.examples.rows(chosen)
        set_last_state(inputs, state)
        if step is not None:
            set_step(inputs, check_integer("step", step, 2) - 1)  # the user counts from 1
        if date is not None:
            inputs.times[:] = _time_of(model.reader, date)
        if spell is not None:
            set_spell(inputs, check_integer("spell", spell, 1))
        for place, coded in covariates.items():
            set_covariate(inputs, coded, place=place)
        matrix.append(np.average(model.probabilities(inputs), axis=0, weights=model.example_weights[chosen]))
    return np.array(matrix)
