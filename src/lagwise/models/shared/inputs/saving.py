"""Write a `Reader`, and the `Inputs` of a few rows, as plain data, and read them back with every field checked."""

from typing import Any

import numpy as np

from lagwise.arrays import HOLE
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_DEPTH, MAX_LAG
from lagwise.models.base.fields import Fields
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.learning import MAX_STATES, N_KNOTS
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.models.shared.inputs.timing import TOP, read_timing
from lagwise.numerics.seasons import Season

_LARGEST = 1e30


def reader_fields(reader: Reader) -> dict[str, Any]:
    """Write a reader. Its codings are left out, as the model's schema holds them."""
    fields = {name: value for name, value in vars(reader).items() if name != "codings"}
    return fields | {
        "lags": np.array(reader.lags, dtype=np.int64),
        "covariates": np.array(reader.covariates, dtype=np.int64),
        "seasons": [season._asdict() for season in reader.seasons],
        "timing": reader.timing._asdict() if reader.timing else None,
    }


def read_reader(fields: Fields, schema: Schema) -> Reader:
    """Read a saved reader of a model with this schema."""
    n_states = schema.n_states[0]
    lags = fields.array("lags", np.int64, (None,), 1, MAX_LAG)
    covariates = fields.array("covariates", np.int64, (None,), 0, len(schema.covariates) - 1)
    fields.require(
        (np.diff(lags) > 0).all() and (np.diff(covariates) > 0).all(), "has unsorted lags or covariates"
    )
    fields.require(n_states <= MAX_STATES, f"should have at most {MAX_STATES} states")
    seasons = [
        Season(
            one.text("name"), one.number("period", 1e-15, _LARGEST), one.number("n_steps", 1e-15, _LARGEST)
        )
        for one in fields.children("seasons")
    ]
    return Reader(
        tuple(lags.tolist()),
        fields.array("shares", np.float64, (n_states,), 1e-40, 1),
        fields.number("stay_share", 1e-40, 1 - 1e-16),
        fields.integer("longest"),
        tuple(seasons),
        fields.number("origin", -_LARGEST, _LARGEST) if fields.has("origin") else None,
        fields.number("time_step", 0, _LARGEST),
        schema.covariates,
        tuple(covariates.tolist()),
        fields.integer("covariate_lags", 1, MAX_DEPTH),
        fields.array("knots", np.float64, (len(covariates), N_KNOTS), -_LARGEST, _LARGEST),
        fields.array("stays_by_step", np.float64, (None,), -1, 1),
        read_timing(fields.child("timing"), n_states) if fields.has("timing") else None,
    )


def inputs_fields(inputs: Inputs) -> dict[str, Any]:
    """Write inputs, with missing covariates as a mask."""
    return inputs.arrays() | {"values": np.nan_to_num(inputs.values), "missing": np.isnan(inputs.values)}


def read_inputs(fields: Fields, reader: Reader) -> Inputs:
    """Read saved inputs, whose shapes must suit `reader`."""
    times = fields.array("times", np.float64, (None,), -_LARGEST, _LARGEST)
    shape = (len(times), len(reader.covariates), reader.covariate_lags)
    carried = fields.array("carried", np.float64, (len(times), running.width_of(reader.n_states)), 0, 1e18)
    states = carried[:, [running.LAST_SEEN, running.EARLIER_SPELL]]
    fields.require(len(times) and states.max() <= reader.n_states, "has no rows, or an unknown state")
    values = fields.array("values", np.float64, shape, -_LARGEST, _LARGEST)
    timing = np.empty((len(times), 0))
    if reader.timing:
        timing = fields.array("timing", np.float64, (len(times), len(reader.timing.names)), HOLE, TOP)
    return Inputs(
        reader,
        fields.array("pasts", np.int32, (len(times), len(reader.lags)), HOLE, reader.n_states - 1),
        carried,
        times,
        np.where(fields.array("missing", np.bool_, shape), np.nan, values),
        timing,
    )
