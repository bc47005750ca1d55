"""Read a saved `Reader`, and write and read the `Inputs` of a few rows. Every field is checked on reading."""

from typing import Any

import numpy as np

from lagwise.arrays import HOLE
from lagwise.data.coding.schema import Schema
from lagwise.models.base.fields import Fields
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.reading import LARGEST, Inputs, Reader
from lagwise.models.shared.inputs.timing import TOP


def read_reader(fields: Fields, schema: Schema) -> Reader:
    """Read a saved reader of a model with this schema."""
    n_states, codings = schema.n_states[0], schema.covariates
    return fields.read(
        Reader, states=n_states, states_or_none=n_states + 1, codings=codings, n_codings=len(codings)
    )


def inputs_fields(inputs: Inputs) -> dict[str, Any]:
    """Write inputs, with missing covariates as a mask."""
    record = inputs.arrays() | {"values": np.nan_to_num(inputs.values), "missing": np.isnan(inputs.values)}
    record["carried"] = record.pop("summaries")  # their name in the file
    return record


def read_inputs(fields: Fields, reader: Reader) -> Inputs:
    """Read saved inputs, whose shapes must suit `reader`."""
    times = fields.array("times", np.float64, (None,), -LARGEST, LARGEST)
    shape = (len(times), len(reader.covariates), reader.covariate_lags)
    summaries = fields.array("carried", np.float64, (len(times), running.width_of(reader.n_states)), 0, 1e18)
    states = summaries[:, [running.LAST_SEEN, running.EARLIER_SPELL]]
    fields.require(len(times) and states.max() <= reader.n_states, "has no rows, or an unknown state")
    values = fields.array("values", np.float64, shape, -LARGEST, LARGEST)
    timing = np.empty((len(times), 0))
    if reader.timing:
        timing = fields.array("timing", np.float64, (len(times), len(reader.timing.names)), HOLE, TOP)
    return Inputs(
        reader,
        fields.array("pasts", np.int32, (len(times), len(reader.lags)), HOLE, reader.n_states - 1),
        summaries,
        times,
        np.where(fields.array("missing", np.bool_, shape), np.nan, values),
        timing,
    )
