"""How unexpected each row or sequence is, for finding anomalies."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from lagwise.arrays import HOLE, FloatArray
from lagwise.data.partitions.scan import Scan
from lagwise.data.sequences import Sequences
from lagwise.data.tables.contents import Contents
from lagwise.models.base import partitioned
from lagwise.models.base.arguments import check_choice
from lagwise.models.base.protocol import fitted_model
from lagwise.workflow.checking.model_on_data import ModelOnData, require_model


def _moments(applied: ModelOnData) -> FloatArray:
    """(3, rows): each row's surprise, and its mean and variance under the model. All are 0 at a hole."""
    data, model = applied.data, applied.model
    moments = np.zeros((3, data.n_rows))
    for rows, laws in model._batches(data, np.arange(data.n_rows)):
        for states, law in zip(data.codes[:, rows], model._split(laws), strict=True):
            entropy = -xlogy(law, law).sum(axis=1)
            variance = xlogy(xlogy(law, law), law).sum(axis=1) - entropy**2
            with np.errstate(divide="ignore"):
                own = -np.log(law[np.arange(len(rows)), states])
            moments[:, rows] += np.where(states == HOLE, 0, [own, entropy, np.maximum(variance, 0)])
    return moments


def _totals(applied: ModelOnData, by: str) -> pd.DataFrame:
    """The moments and the number of rows with a state, per row or summed per sequence."""
    timeline, coded = applied.contents.timeline, applied.data
    totals = np.vstack([_moments(applied), (coded.codes != HOLE).any(axis=0)])
    if by == "row":
        totals = totals if timeline.positions is None else totals[:, timeline.positions]
        return pd.DataFrame(totals.T).rename_axis("row")
    owners, count = coded.sequence_of(np.arange(coded.n_rows)), len(coded.offsets) - 1
    if coded.repeats is not None:  # a partition's lead-in counts in the partition before
        totals = np.where(coded.repeats > 0, totals, 0)
    totals = np.array([np.bincount(owners, line, minlength=count) for line in totals])
    return pd.DataFrame(totals.T, pd.Index(timeline.ids or range(count), name="sequence"))


def _totals_by_sequence(model: Any, part: Contents) -> pd.DataFrame:
    return _totals(ModelOnData.of(model, Sequences._of(part)), "sequence")


def surprise(model: Any, data: Any, *, by: str = "row", covariates: Any = None) -> Any:
    """Minus the log-probability of what occurred, per row or, with `by="sequence"`, averaged per sequence.

    `expected` is the surprise that the model expects there, and `z` the excess in standard deviations. As
    `z` allows for length, it ranks sequences fairly; for long ones it is about standard normal. Rows come in
    the user's order, with NaN at a hole. For the result of `scan`, the table by row is a lazy Dask DataFrame.
    """
    check_choice("by", by, ("row", "sequence"))
    if not isinstance(data, Scan):
        totals = _totals(ModelOnData.of(model, data, covariates, finished=False), by)
    elif by == "row":
        meta = pd.DataFrame(columns=["surprise", "expected", "z"], dtype=np.float64)
        return partitioned.by_row(fitted_model(model), data, covariates, partial(surprise, model), meta)
    else:
        add = partial(pd.DataFrame.add, fill_value=0)
        totals = partitioned.reduce(
            require_model(model), data, covariates, partial(_totals_by_sequence, model), add
        )
    (own, expected, variance, n_rows), index = totals.to_numpy().T, totals.index
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(
            (variance < 1e-14) & (abs(own - expected) < 1e-7) & (n_rows > 0),
            0,
            (own - expected) / np.sqrt(variance),
        )
        table = pd.DataFrame({"surprise": own / n_rows, "expected": expected / n_rows, "z": z}, index=index)
    return table if by == "row" else table.assign(rows=n_rows.astype(np.int64))
