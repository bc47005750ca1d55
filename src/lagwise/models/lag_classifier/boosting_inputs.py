"""The columns that boosting reads, made from the `Inputs` that it shares with the additive chain.

Saved trees find their columns by position, so the order and the values here can never change. Columns are kept few,
as each costs a pass for every class in every round. Smooth inputs are rounded to fewer values than scikit-learn has
bins, which spares it its slow weighted quantiles. A missing value lies below all others.

`Inputs` hold each row's past states, covariates, time and waits, and the running summary of its whole past. From that
come `log_shares`, each state's share of the past over its overall share, and `stickiness`, the same for the odds of
staying put. Both are taken at several half-lives. The `Reader` holds the overall shares, and which inputs there are.
"""

from typing import Any

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import shift_of
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.numerics.seasons import harmonics

FEW_STATES = 8  # up to this many, an older state gets an indicator for each
_MOST_INDICATORS = 40  # lag times states; a lag beyond only tells whether it equals the last state
_MISSING = -1e35

NamedColumns = dict[str, Any]
"""The (rows, columns) array of each input, by the name that `importance()` shows."""


def _older_state(past: IntArray, reader: Reader) -> Any:
    """Code a (rows, 1) state as indicators, or if there are many states as one column that holds its frequency."""
    if reader.n_states <= FEW_STATES:
        return past == np.arange(reader.n_states)
    return np.append(reader.shares, -1)[past]  # HOLE reads the appended -1


def _past_states(inputs: Inputs, state_name: str) -> NamedColumns:
    reader, found = inputs.reader, {}
    for column, lag in enumerate(reader.lags):
        past, name = inputs.pasts[:, [column]], f"{state_name}[t-{lag}]"
        if lag == 1:
            found[name] = past == np.arange(reader.n_states)
        elif lag == 2 or lag * reader.n_states <= _MOST_INDICATORS:
            found[name] = _older_state(past, reader)
        else:
            found[name] = (past == inputs.last[:, None]) & (past != HOLE)
    if reader.lags:
        found["spell length"] = inputs.summaries[:, [running.SPELL]]
        found["earlier spell"] = _older_state(inputs.summary_state(running.EARLIER_SPELL)[:, None], reader)
    return found


def _own_shares(inputs: Inputs) -> FloatArray:
    """Return the sequence's shares of each state and of staying put, as whole numbers from -58 to 58."""
    shares, stickiness = inputs.log_shares, inputs.stickiness
    if not inputs.reader.is_panel:
        # A series has one start, too few rows for the trees to learn how wild its first shares are.
        maturity = np.minimum(inputs.step[:, None] / np.array(running.HALF_LIVES), 1)
        shares, stickiness = shares * maturity[..., None], stickiness * maturity
    if inputs.reader.n_states > FEW_STATES:
        shares = shares[:, [0, -1]]  # the shortest and the longest half-life
    columns = np.hstack([shares.reshape(len(shares), -1), stickiness])
    return np.round(12 * np.arcsinh(8 * columns.clip(-8, 8)))  # finest near 0, where most rows lie


def _covariates(inputs: Inputs) -> NamedColumns:
    """A number gives its lags and its latest change. A category gives indicators of its newest value."""
    found = {}
    for place, covariate in enumerate(inputs.reader.covariates):
        coding, values = inputs.reader.codings[covariate], inputs.values[:, place]
        if coding.levels is not None:
            columns = values[:, :1] == np.arange(len(coding.levels))
        elif coding.role == "static" or values.shape[1] == 1:
            columns = np.nan_to_num(values[:, :1].round(6), nan=_MISSING)
        else:
            columns = np.nan_to_num(
                np.hstack([values, values[:, :1] - values[:, 1:2]]).round(6), nan=_MISSING
            )
        name = f"{coding.name}[t-1]" if shift_of(coding.role, 1) else coding.name
        found[f"{name} (covariate)"] = columns
    return found


def inputs_by_name(inputs: Inputs, state_name: str = "state") -> NamedColumns:
    """Return all the columns of some rows. The indicators of the last state come first."""
    reader, found = inputs.reader, _past_states(inputs, state_name)
    found["own shares"] = _own_shares(inputs)
    if reader.is_panel:
        # Trees would need two splits for each special step, but one on how often sequences stay put there.
        stays = np.append(reader.stays_by_step, 0).take(inputs.step.astype(np.int64), mode="clip")
        found["step"] = np.column_stack([inputs.step, stays.round(3)])
    for season in reader.seasons:
        # The first harmonic's sine and cosine, as whole numbers from -50 to 50.
        found[f"season: {season.name}"] = np.round(50 * harmonics(inputs.times, season.period, 1, 1))
    for place, name in enumerate(reader.timing.names if reader.timing else ()):
        found[name] = inputs.timing[:, [place]]
    return found | _covariates(inputs)


def joined_columns(columns: NamedColumns) -> FloatArray:
    """Return the one (rows, columns) matrix that the trees read."""
    return np.concatenate(list(columns.values()), axis=1, dtype=np.float64)


def n_columns(reader: Reader) -> int:
    """Count the columns that a reader's inputs make."""
    blank_row = Inputs(
        reader,
        np.zeros((1, len(reader.lags)), np.int32),
        np.zeros((1, running.width_of(reader.n_states))),
        np.zeros(1),
        np.zeros((1, len(reader.covariates), reader.covariate_lags)),
        np.zeros((1, len(reader.timing.names) if reader.timing else 0)),
    )
    return joined_columns(inputs_by_name(blank_row)).shape[1]
