"""How unexpected each row or sequence is, for finding anomalies."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from lagwise.arrays import HOLE, FloatArray
from lagwise.models.base.arguments import check_choice
from lagwise.workflow.checking.model_on_data import Applied


def _moments(applied: Applied) -> FloatArray:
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


def surprise(model: Any, data: Any, *, by: str = "row", covariates: Any = None) -> pd.DataFrame:
    """Minus the log-probability of what occurred, per row or, with `by="sequence"`, averaged per sequence.

    `expected` is the surprise that the model expects there, and `z` the excess in standard deviations. As
    `z` allows for length, it ranks sequences fairly; for long ones it is about standard normal. Rows come in
    the user's order, with NaN at a hole.
    """
    check_choice("by", by, ("row", "sequence"))
    applied = Applied.of(model, data, covariates)
    timeline, coded = applied.contents.timeline, applied.data
    totals = np.vstack([_moments(applied), (coded.codes != HOLE).any(axis=0)])
    if by == "row":
        totals = totals if timeline.positions is None else totals[:, timeline.positions]
        index = pd.RangeIndex(totals.shape[1], name="row")
    else:
        owners, count = coded.sequence_of(np.arange(coded.n_rows)), len(coded.offsets) - 1
        totals = np.array([np.bincount(owners, line, minlength=count) for line in totals])
        index = pd.Index(timeline.ids or range(count), name="sequence")
    own, expected, variance, n_rows = totals
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(
            (variance < 1e-14) & (abs(own - expected) < 1e-7) & (n_rows > 0),
            0,
            (own - expected) / np.sqrt(variance),
        )
        table = pd.DataFrame({"surprise": own / n_rows, "expected": expected / n_rows, "z": z}, index=index)
    return table if by == "row" else table.assign(rows=n_rows.astype(np.int64))
