"""Fit one model on a training part, and score it on held-out rows.

`comparison` runs one trial for each model and split. The scores of all splits are then joined, and their means
get standard errors that are clustered by sequence or by block. `Contents` are the whole data before they are coded, and
a `Split` holds a training part of them, with the rows to score and their weights.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.sequences import Sequences
from lagwise.data.tables.assembly import Contents
from lagwise.errors import LagwiseError
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.protocol import FittedModel
from lagwise.numerics.dependence import Clusters, t_quantile
from lagwise.workflow.comparing.splitting import Split, has_counts, held_out_clusters


class Trial(NamedTuple):
    """A fitted model and its held-out scores. Each array is (series, test rows), with NaN at a hole."""

    model: SequenceModel
    seconds: float  # that the fit took
    probability: FloatArray  # of the state that occurred
    brier: FloatArray  # the sum over the states of (probability - 1 if it occurred, else 0) squared
    rank: FloatArray  # how many states came before that one, by probability and then by their order

    def in_top(self, k: int) -> FloatArray:
        """Return, for each test row, the share of its series whose state was among the k likeliest."""
        return np.nanmean(np.where(np.isnan(self.rank), np.nan, self.rank < k), axis=0)

    @property
    def losses(self) -> FloatArray:
        """The log loss of each test row, summed over the series."""
        with np.errstate(divide="ignore"):
            return -np.nansum(np.log(np.minimum(self.probability, 1)), axis=0)


@dataclass(frozen=True)
class HeldOut:
    """What a stack is weighted on: one entry for each observed state of each test row."""

    probabilities: dict[str, FloatArray]  # by model, of each observed state
    weights: FloatArray

    @classmethod
    def of(cls, trials: dict[str, Trial], weights: FloatArray) -> "HeldOut":
        """Gather the trials' probabilities, without the holes. `weights` are those of the test rows."""
        observed = ~np.isnan(next(iter(trials.values())).probability)
        probabilities = {name: trial.probability[observed] for name, trial in trials.items()}
        return cls(probabilities, np.broadcast_to(weights, observed.shape)[observed])


def _scores(model: FittedModel, data: Coded, rows: IntArray, probabilities: FloatArray) -> FloatArray:
    """Return (3, series, rows): the probability of the state that occurred, the Brier score, and its rank."""
    scores = np.empty((3, len(data.codes), len(rows)))
    for series, own in enumerate(model.split(probabilities)):
        state = data.codes[series, rows]
        observed = own[np.arange(len(rows)), state]
        brier = np.einsum("ij,ij->i", own, own) - 2 * observed + 1
        wins_tie = (own == observed[:, None]) & (np.arange(own.shape[1]) < state[:, None])
        rank = np.count_nonzero((own > observed[:, None]) | wins_tie, axis=1)
        scores[:, series] = np.where(state == HOLE, np.nan, [observed, brier, rank])
    return scores


def run_trial(task: tuple[SequenceModel, Contents, Split]) -> Trial | str:
    """Fit and score one model on one split, or say why that failed. One failure must not cost the others."""
    template, contents, split = task
    try:
        start = time.perf_counter()
        model = FittedModel(clone(template).fit(Sequences._of(split.training)))
        seconds = time.perf_counter() - start
        data, parts = model.schema.encode(contents), []
        for rows, probabilities in model.batches(data, split.test_rows):
            # Every model gets the same first rows, so that ranks and weights rest on the transitions.
            # So a family that predicts them itself has its predictions replaced by the common model of first states.
            firsts = data.steps_before(rows) == 0
            if model.learnt_first_states and not model.has_first_state_model:
                probabilities[firsts] = model.first_row_probabilities(data, rows[firsts])
            parts.append(_scores(model, data, rows, probabilities))
    except LagwiseError as error:
        return str(error)
    except Exception as error:
        return f"It failed with {type(error).__name__}: {error}"
    return Trial(model.estimator, seconds, *np.concatenate(parts, axis=2))


def joined_trials(trials: list[Trial]) -> Trial:
    """Join the scores of every split, with the model and the time of the last."""
    return Trial(
        model=trials[-1].model,
        seconds=trials[-1].seconds,
        probability=np.concatenate([trial.probability for trial in trials], axis=1),
        brier=np.concatenate([trial.brier for trial in trials], axis=1),
        rank=np.concatenate([trial.rank for trial in trials], axis=1),
    )


def mean_and_error(
    values: FloatArray, weights: FloatArray, clusters: IntArray, counts: bool = False
) -> tuple[float, float]:
    """Return a weighted mean, and a standard error that allows any dependence within a cluster.

    With `counts`, a weight is the number of independent copies of its cluster; otherwise the weights' scale
    does not matter. The error is widened by Student's t where clusters are few or uneven, so that two errors
    make a 95% interval.
    """
    mean = float(np.average(values, weights=weights))
    if not np.isfinite(mean):
        return mean, np.nan
    lengths, shares = np.bincount(clusters), weights / weights.sum()
    # A cluster has as many copies as its rows' mean weight, or without counts one if it has any rows.
    copies = np.bincount(clusters, weights) / np.maximum(lengths, 1) if counts else np.minimum(lengths, 1.0)
    if copies.sum() < 2 or np.count_nonzero(copies) < 2:
        return mean, np.nan
    summed = Clusters(clusters, copies, by_sequence=True).sum_of(
        (shares * values)[:, None], sizes=shares, variances=None if counts else shares**2
    )
    widening = t_quantile(0.95, max(summed.df, 1.0)) / t_quantile(0.95, np.inf)
    return mean, float(np.sqrt(summed.variances()[0]) * widening)


class HeldOutScoring(NamedTuple):
    """How the test rows of some splits are weighed and grouped."""

    weights: FloatArray
    clusters: IntArray
    counts: bool  # whether the weights count independent copies

    @classmethod
    def of(cls, contents: Contents, splits: list[Split], by_time: bool = False) -> "HeldOutScoring":
        """Make it for these splits of `contents`. `by_time` says that all sequences were cut at the same times."""
        weights = np.concatenate([split.test_weights for split in splits])
        return cls(weights, held_out_clusters(contents, splits, by_time), has_counts(contents))

    def mean_and_error(self, values: FloatArray) -> tuple[float, float]:
        """Return the mean of a score of the test rows, and its standard error."""
        return mean_and_error(values, self.weights, self.clusters, counts=self.counts)

    def gaps(self, trials: dict[str, Trial]) -> tuple[str, dict[str, tuple[float, float]]]:
        """Return the best model, and how far each is behind it, with the standard error of that paired gap."""
        losses = {name: trial.losses for name, trial in trials.items()}
        # Rounding lets the first of equal models win, and the simpler come first.
        best = min(losses, key=lambda name: round(float(np.average(losses[name], weights=self.weights)), 12))
        with np.errstate(invalid="ignore"):  # two models that both rule a row out tie on it
            differences = {
                name: np.where(own == losses[best], 0, own - losses[best]) for name, own in losses.items()
            }
        return best, {name: self.mean_and_error(own) for name, own in differences.items()}
