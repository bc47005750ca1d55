"""Read a saved `Reader`, and write and read the `Inputs` of the few example rows that a fitted model keeps.

A `Reader` says which inputs a model has, and `Inputs` holds their values. `Fields` is one record of a saved file. It
refuses a field whose type, shape or range is not the one asked for, and None in a shape allows any length.
"""

from typing import Any

import numpy as np

from lagwise.arrays import HOLE
from lagwise.data.coding.schema import Schema
from lagwise.models.base.fields import Fields
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.reading import LARGEST, Inputs, Reader
from lagwise.models.shared.inputs.timing import TOP

_LARGEST_COUNT = 1e18  # of the steps and counts in a running summary, so that they fit in 64-bit integers


def read_reader(fields: Fields, schema: Schema) -> Reader:
    """Read a saved reader. The schema gives it its codings, and the sizes that its declared fields refer to by name."""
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
    times = fields.array("times", np.float64, (None,), low=-LARGEST, high=LARGEST)
    n_rows, width = len(times), running.width_of(reader.n_states)
    shape = (n_rows, len(reader.covariates), reader.covariate_lags)
    summaries = fields.array("carried", np.float64, (n_rows, width), low=0, high=_LARGEST_COUNT)
    states = summaries[:, [running.LAST_SEEN, running.EARLIER_SPELL]]  # stored as code + 1
    fields.require(n_rows > 0 and states.max() <= reader.n_states, "has no rows, or an unknown state")
    values = fields.array("values", np.float64, shape, low=-LARGEST, high=LARGEST)
    timing = np.empty((n_rows, 0))
    if reader.timing:  # each wait is a value from 0 to TOP, or HOLE (-1) where there is none yet
        timing = fields.array("timing", np.float64, (n_rows, len(reader.timing.names)), low=HOLE, high=TOP)
    return Inputs(
        reader=reader,
        pasts=fields.array("pasts", np.int32, (n_rows, len(reader.lags)), low=HOLE, high=reader.n_states - 1),
        summaries=summaries,
        times=times,
        values=np.where(fields.array("missing", np.bool_, shape), np.nan, values),
        timing=timing,
    )
