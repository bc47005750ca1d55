"""Fit one model on a training part, and score it on held-out rows."""

import time
from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.sequences import Sequences
from lagwise.data.tables.assembly import Contents
from lagwise.errors import LagwiseError
from lagwise.models.base.estimator import SequenceModel
from lagwise.workflow.comparing.splitting import Split


class Trial(NamedTuple):
    """Each array is (series, test rows), with NaN at a hole."""

    model: SequenceModel
    seconds: float
    probability: FloatArray  # of the state that occurred
    brier: FloatArray
    correct: FloatArray


def reason_for(error: Exception) -> str:
    return (
        str(error) if isinstance(error, LagwiseError) else f"It failed with {type(error).__name__}: {error}"
    )


def run_trial(task: tuple[SequenceModel, Contents, Split]) -> Trial | str:
    """The trial, or why it could not be run. One family's failure must not cost the user the others."""
    template, contents, split = task
    try:
        start = time.perf_counter()
        model = clone(template).fit(Sequences._of(split.training))
        seconds = time.perf_counter() - start
        data = model._schema.encode(contents)
        parts = []
        for rows, laws in model._batches(data, split.test_rows):
            scores = np.empty((3, len(data.codes), len(rows)))
            for series, law in enumerate(model._split(laws)):
                state = data.codes[series, rows]
                probability = law[np.arange(len(rows)), state]
                brier = np.einsum("ij,ij->i", law, law) - 2 * probability + 1
                scores[:, series] = np.where(
                    state == HOLE, np.nan, [probability, brier, law.argmax(axis=1) == state]
                )
            parts.append(scores)
    except Exception as error:
        return reason_for(error)
    return Trial(model, seconds, *np.concatenate(parts, axis=2))


def mean_and_error(values: FloatArray, weights: FloatArray, clusters: IntArray) -> tuple[float, float]:
    """A weighted mean, and a standard error that allows any dependence within a cluster.

    Weights count copies, and are constant within a cluster.
    """
    mean = float(np.average(values, weights=weights))
    sizes = np.bincount(clusters)
    if len(sizes) < 2:
        return mean, np.nan
    copies, totals = np.bincount(clusters, weights) / sizes, np.bincount(clusters, values - mean)
    return mean, float(np.sqrt(copies @ totals**2 * len(sizes) / (len(sizes) - 1)) / weights.sum())
