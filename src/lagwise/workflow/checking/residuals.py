"""A model's errors on the rows that can test it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.numerics.dependence import Clusters, clusters_of
from lagwise.workflow.checking.model_on_data import Applied, is_certain

MOST_STATES = 8  # rarer ones are checked together


def grouped(codes: IntArray, weights: FloatArray | None = None, most: int = MOST_STATES) -> IntArray:
    """The codes anew: from 0 for the `most` commonest, `most` for the rest, and HOLE as it was."""
    present = codes != HOLE
    counts = np.bincount(codes[present], None if weights is None else weights[present], minlength=1)
    common = np.sort(np.argsort(-counts, kind="stable")[: min(most, np.count_nonzero(counts))])
    group = np.append(np.full(len(counts), len(common)), HOLE)
    group[common] = np.arange(len(common))
    return group[codes]


def indicators(codes: IntArray) -> FloatArray:
    """(rows, values): 1 at each row's value, and NaN in the row of a hole."""
    return np.where(codes[:, None] == HOLE, np.nan, codes[:, None] == np.arange(codes.max(initial=0) + 1))


def _has_inputs(applied: Applied, rows: IntArray) -> BoolArray:
    """Where an input is missing a model only approximates, so even the right one would fail there."""
    data, model = applied.data, applied.model
    complete = data.steps_before(rows) > 0
    for series in range(len(data.codes) if model.lags_ else 0):
        complete &= (data.pasts(rows, model.lags_, series) != HOLE).all(axis=1)
    used = [coding.name in model._covariates_used() for coding in data.codings]
    known = complete & ~np.isnan(data.values_at(rows)[used]).any(axis=0)
    return known if known.any() else complete


@dataclass(frozen=True, eq=False)
class Residuals:
    """Of one series. States are numbered by their place in `common`, and the rest come last, together."""

    applied: Applied
    series: int
    rows: IntArray
    common: IntArray
    states: IntArray
    laws: FloatArray
    weights: FloatArray
    n_observed: float  # by weight, with the rows that were left out
    n_impossible: int  # rows whose state the model rules out

    @classmethod
    def of(cls, applied: Applied, series: int, most_states: int = MOST_STATES) -> "Residuals":
        """Rows with all that the model reads, and whose state it does not know for certain by a rule."""
        data, model = applied.data, applied.model
        rows = np.flatnonzero(data.fitting_rows(0, "use", series).mask)
        n_observed, n_states = float(data.weights_of(rows).sum()), data.n_states[series]
        counts = np.bincount(data.codes[series, rows], data.weights_of(rows), minlength=n_states)
        common = np.sort(np.argsort(-counts, kind="stable")[:most_states])
        rows, parts = rows[_has_inputs(applied, rows)], [np.empty((0, len(common) + 1))]
        for batch, joint in applied.batches(rows):
            law = model._split(joint)[series]
            parts.append(
                np.column_stack([law[np.arange(len(batch)), data.codes[series, batch]], law[:, common]])
            )
        table = np.concatenate(parts)
        undecided = ~is_certain(table[:, 0])
        rows, laws = rows[undecided], table[undecided, 1:]
        if len(common) < n_states:
            laws = np.column_stack([laws, np.maximum(1 - laws.sum(axis=1), 0)])
        group = np.full(n_states, len(common))
        group[common] = np.arange(len(common))
        states, impossible = group[data.codes[series, rows]], int(is_certain(1 - table[:, 0]).sum())
        return cls(applied, series, rows, common, states, laws, data.weights_of(rows), n_observed, impossible)

    @cached_property
    def errors(self) -> FloatArray:
        """(rows, states): what occurred, less its probability."""
        return (self.states[:, None] == np.arange(self.laws.shape[1])) - self.laws

    @cached_property
    def variance_weights(self) -> FloatArray:
        """Copies add variance in proportion to their number, and a sampling weight by its square."""
        return self.weights**2 if self.applied.data.sampled else self.weights

    @cached_property
    def clusters(self) -> Clusters:
        return clusters_of(self.applied.data, self.rows)

    @cached_property
    def reach(self) -> float:
        """The furthest lag at which the model reads states."""
        model = self.applied.model
        reads_all = model._running_summaries(self.applied.data, np.zeros(1, dtype=np.int64)) is not None
        return np.inf if reads_all else model._memory()

    @cached_property
    def rows_per_fitted_row(self) -> float:
        """An error in an estimate adds up over all the checked rows, and so adds this much variance per unit
        of their own. It is 0 for given parameters.
        """
        fit = self.applied.model._result
        if not fit.n_obs:
            return 0.0
        return max(self.weights.sum() / fit.n_obs, self.n_observed / max(fit.n_rows, fit.n_obs))
