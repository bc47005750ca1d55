"""`surprise`: how unexpected each row or sequence is, for finding anomalies.

The surprise of a row is -log p, for the probability p of its state. Under the model its mean is the entropy of
the row's prediction, and its variance is the sum of p (log p)^2 less the entropy squared. Both add up along a
sequence, as each row is predicted from those before it.

A `ModelOnData` is the model with data in its coding. A `Scan` is data larger than memory, read in partitions.
"""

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
from lagwise.workflow.checking.model_on_data import ModelOnData


def _moments(applied: ModelOnData) -> FloatArray:
    """Return (3, rows): each row's surprise, and its mean and variance under the model. All are 0 at a hole."""
    data, model = applied.data, applied.model
    moments = np.zeros((3, data.n_rows))
    for rows, joint in model.batches(data, np.arange(data.n_rows)):
        for states, probabilities in zip(data.codes[:, rows], model.split(joint), strict=True):
            terms = xlogy(probabilities, probabilities)  # p log p, which is 0 at p = 0
            entropy = -terms.sum(axis=1)
            variance = xlogy(terms, probabilities).sum(axis=1) - entropy**2
            with np.errstate(divide="ignore"):
                own = -np.log(probabilities[np.arange(len(rows)), states])
            moments[:, rows] += np.where(states == HOLE, 0, [own, entropy, np.maximum(variance, 0)])
    return moments


def _totals(applied: ModelOnData, by: str) -> pd.DataFrame:
    """Return four columns, the `_moments` and the number of rows with a state, by row or summed by sequence."""
    timeline, coded = applied.contents.timeline, applied.data
    totals = np.vstack([_moments(applied), (coded.codes != HOLE).any(axis=0)])
    if by == "row":
        if timeline.positions is not None:  # where each of the user's rows lies on the timeline
            totals = totals[:, timeline.positions]
        return pd.DataFrame(totals.T).rename_axis("row")
    sequences, count = coded.sequence_of(np.arange(coded.n_rows)), len(coded.offsets) - 1
    if coded.repeats is not None:  # a partition starts with rows that count in the partition before
        totals = np.where(coded.repeats > 0, totals, 0)
    totals = np.array([np.bincount(sequences, column, minlength=count) for column in totals])
    return pd.DataFrame(totals.T, pd.Index(timeline.ids or range(count), name="sequence"))


def _totals_of_partition(estimator: Any, part: Contents) -> pd.DataFrame:
    return _totals(ModelOnData.of(estimator, Sequences._of(part)), "sequence")


def _one_after_another(earlier: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([earlier, later], ignore_index=True).rename_axis("sequence")


def _added_by_sequence(earlier: pd.DataFrame, later: pd.DataFrame) -> pd.DataFrame:
    return earlier.add(later, fill_value=0)


def surprise(model: Any, data: Any, *, by: str = "row", covariates: Any = None) -> Any:
    """Measure how unexpected each row or sequence is under a model.

    Parameters
    ----------
    model : estimator
        Any fitted model.
    data, covariates
        As for `predict_proba`.
    by : {"row", "sequence"}
        Give each row, in the user's order and with NaN at a hole, or the mean over each sequence.

    Returns
    -------
    DataFrame
        `surprise` is minus the log-probability of what occurred, `expected` is the surprise that the model
        expects there, and `z` is the excess in standard deviations. As `z` allows for length, it ranks sequences
        fairly; for long ones it is about standard normal. By sequence, `rows` counts those with a state. For the
        result of `scan`, the table by row is a lazy Dask DataFrame.

    Examples
    --------
    >>> import lagwise as lw
    >>> model = lw.MarkovChain.from_parameters([[0.9, 0.1], [0.4, 0.6]], ["dry", "wet"])
    >>> lw.surprise(model, ["dry", "dry", "wet"])["surprise"][1:].round(1).tolist()
    [0.1, 2.3]
    """
    check_choice("by", by, ("row", "sequence"))
    if not isinstance(data, Scan):
        totals = _totals(ModelOnData.of(model, data, covariates, finished=False), by)
    elif by == "row":
        empty = pd.DataFrame(columns=["surprise", "expected", "z"], dtype=np.float64)
        return partitioned.by_row(fitted_model(model), data, covariates, partial(surprise, model), empty)
    else:
        merge = _one_after_another if partitioned.numbers_its_sequences(data) else _added_by_sequence
        totals = partitioned.reduce(
            fitted_model(model), data, covariates, partial(_totals_of_partition, model), merge
        )
    own, expected, variance, n_rows = totals.to_numpy().T
    # Where every possible state is as likely as any other, z is 0 and not a ratio of rounding errors.
    is_as_expected = (variance < 1e-14) & (abs(own - expected) < 1e-7) & (n_rows > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(is_as_expected, 0, (own - expected) / np.sqrt(variance))
        table = pd.DataFrame({"surprise": own / n_rows, "expected": expected / n_rows, "z": z}, totals.index)
    return table if by == "row" else table.assign(rows=n_rows.astype(np.int64))
