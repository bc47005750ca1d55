"""Fit one model on a training part, and score it on held-out rows."""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit
from sklearn.base import clone

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.sequences import Sequences
from lagwise.data.tables.assembly import Contents
from lagwise.errors import LagwiseError
from lagwise.models.base.estimator import SequenceModel
from lagwise.workflow.comparing.splitting import Split, has_counts, held_out_clusters


class Trial(NamedTuple):
    """Each array is (series, test rows), with NaN at a hole."""

    model: SequenceModel
    seconds: float
    probability: FloatArray  # of the state that occurred
    brier: FloatArray
    correct: FloatArray

    @property
    def losses(self) -> FloatArray:
        """Per test row, summed over the series."""
        with np.errstate(divide="ignore"):
            return -np.nansum(np.log(np.minimum(self.probability, 1)), axis=0)


@dataclass(frozen=True)
class HeldOut:
    """What a stack is weighted on."""

    probabilities: dict[str, FloatArray]  # by model, of each observed state
    weights: FloatArray

    @classmethod
    def of(cls, trials: dict[str, Trial], weights: FloatArray) -> "HeldOut":
        observed = ~np.isnan(next(iter(trials.values())).probability)
        probabilities = {name: trial.probability[observed] for name, trial in trials.items()}
        return cls(probabilities, np.broadcast_to(weights, observed.shape)[observed])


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
            firsts = data.steps_before(rows) == 0
            if model._predicts_first_rows and model._first_states is not None:
                # Every model gets the same first rows, so that ranks and weights rest on the transitions.
                laws[firsts] = model._first_row_probabilities(data, rows[firsts])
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


def joined_trials(trials: list[Trial]) -> Trial:
    """The scores of every split, with the model and the time of the last."""
    scores = (np.concatenate(arrays, axis=1) for arrays in zip(*(trial[2:] for trial in trials), strict=True))
    return Trial(trials[-1].model, trials[-1].seconds, *scores)


def mean_and_error(
    values: FloatArray, weights: FloatArray, clusters: IntArray, counts: bool = False
) -> tuple[float, float]:
    """A weighted mean, and a standard error that allows any dependence within a cluster.

    With `counts`, a weight is the number of independent copies of its cluster; otherwise the weights' scale
    does not matter. The error is widened by Student's t where clusters are few or uneven, so that two errors
    make a 95% interval.
    """
    mean = float(np.average(values, weights=weights))
    sizes = np.bincount(clusters)
    copies = np.bincount(clusters, weights) / np.maximum(sizes, 1) if counts else np.minimum(sizes, 1.0)
    if copies.sum() < 2 or np.count_nonzero(copies) < 2 or not np.isfinite(mean):
        return mean, np.nan
    shares = (np.ones(len(values)) if counts else weights) / weights.sum()  # of each row of one copy
    totals, leverage = np.bincount(clusters, shares * (values - mean)), np.bincount(clusters, shares)
    spreads = np.bincount(clusters, shares**2)
    freedom = max((copies @ spreads) ** 2 / (copies @ spreads**2) - 1, 1.0)  # Satterthwaite's
    error = np.sqrt(copies @ (totals**2 / np.maximum(1 - leverage, 1e-12)))
    return mean, float(error * stdtrit(freedom, 0.975) / ndtri(0.975))


class Scoring(NamedTuple):
    """How the test rows of some splits are weighed and grouped."""

    weights: FloatArray
    clusters: IntArray
    counts: bool

    @classmethod
    def of(cls, contents: Contents, splits: list[Split]) -> "Scoring":
        weights = np.concatenate([split.test_weights for split in splits])
        return cls(weights, held_out_clusters(contents, splits), has_counts(contents))

    def mean_and_error(self, values: FloatArray) -> tuple[float, float]:
        return mean_and_error(values, *self)

    def gaps(self, trials: dict[str, Trial]) -> tuple[str, dict[str, tuple[float, float]]]:
        """The best model, and how far each is behind it, with the standard error of that paired gap."""
        losses = {name: trial.losses for name, trial in trials.items()}
        best = min(losses, key=lambda name: round(float(np.average(losses[name], weights=self.weights)), 12))
        with np.errstate(invalid="ignore"):  # two models that both rule a row out tie on it
            differences = {
                name: np.where(own == losses[best], 0, own - losses[best]) for name, own in losses.items()
            }
        return best, {name: self.mean_and_error(own) for name, own in differences.items()}
