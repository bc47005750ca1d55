"""A model's one-step prediction errors, on the rows that can test it.

A residual is 1 for the state that occurred and 0 for the others, minus the predicted probabilities. Every test of
`check`, and the bootstrap's correction for selection, starts from the `Residuals` of one series. `applied` is always
a `ModelOnData`: the fitted model with data in its coding. The model's `result` holds its lags and the size of its fit.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray
from lagwise.numerics.dependence import Clusters, clusters_of
from lagwise.numerics.logit import logit_information
from lagwise.workflow.checking.model_on_data import ModelOnData, is_certain

# Rarer ones are checked together, as a test's size grows with the square of the states.
MOST_CHECKED_STATES = 8
_AFFORDABLE_LOSS = 0.1  # the share of rows that a fit with initial="auto" leaves out near the starts


def pooled_codes(
    codes: IntArray, weights: FloatArray | None = None, most: int = MOST_CHECKED_STATES
) -> IntArray:
    """Number the `most` commonest codes from 0, and give all others the next number. HOLE stays as it is."""
    present = codes != HOLE
    counts = np.bincount(codes[present], None if weights is None else weights[present], minlength=1)
    common = np.sort(np.argsort(-counts, kind="stable")[: min(most, np.count_nonzero(counts))])
    numbers = np.append(np.full(len(counts), len(common)), HOLE)  # HOLE is -1, and so reads this last entry
    numbers[common] = np.arange(len(common))
    return numbers[codes]


def indicators(codes: IntArray) -> FloatArray:
    """Return a (rows, codes) array with 1 at each row's code, and NaN throughout the row of a hole."""
    return np.where(codes[:, None] == HOLE, np.nan, codes[:, None] == np.arange(codes.max(initial=0) + 1))


def _has_inputs(applied: ModelOnData, rows: IntArray) -> BoolArray:
    """Say which rows have all that the model reads. At the others even the right model only approximates.

    Rows too near the start to have every lag are kept where they are many, as in short sequences. The fit
    used such rows too, and without them a model with a far lag would be checked on a handful.
    """
    data, model = applied.data, applied.model
    steps = data.steps_before(rows)
    usable = steps > 0
    if model.result.lags:
        for series in range(len(data.codes)):
            # With `outside=0`, a lag before the start of the sequence does not count as a hole.
            usable &= (data.pasts(rows, model.result.lags, series, outside=0) != HOLE).all(axis=1)
    near_start = usable & (steps < max(model.result.lags, default=0))
    fits_short_pasts = model.result.n_obs > 0 and getattr(model.estimator, "initial", "auto") != "condition"
    if not fits_short_pasts or near_start.sum() <= _AFFORDABLE_LOSS * len(rows):
        usable &= ~near_start
    used = [coding.name in model.covariates_used for coding in data.codings]
    complete = usable & ~np.isnan(data.values_at(rows)[used]).any(axis=0)
    return complete if complete.any() else usable


@dataclass(frozen=True, eq=False)
class Residuals:
    """The predictions and errors of one series.

    States are numbered by their place in `common`. If there are others, they come last, as one.
    """

    applied: ModelOnData
    series: int
    common: IntArray  # the codes of the states that are checked one by one
    rows: IntArray
    states: IntArray  # (rows,): what occurred
    probabilities: FloatArray  # (rows, states)
    errors: FloatArray  # (rows, states)
    weights: FloatArray  # (rows,)
    n_observed: float  # the rows that have a state, by weight, with those that were left out
    n_impossible: int  # rows whose state the model rules out

    @classmethod
    def of(cls, applied: ModelOnData, series: int, most_states: int = MOST_CHECKED_STATES) -> "Residuals":
        """Take the rows that have the model's inputs, and whose state no rule makes certain."""
        data, model = applied.data, applied.model
        codes, n_states = data.codes[series], data.n_states[series]
        rows = applied.observed_rows(series)
        counts = np.bincount(codes[rows], data.weights_of(rows), minlength=n_states)
        common = np.sort(np.argsort(-counts, kind="stable")[:most_states])
        rows = rows[_has_inputs(applied, rows)]

        of_observed, of_common = [np.empty(0)], [np.empty((0, len(common)))]
        for batch, joint in applied.batches(rows):
            own = model.split(joint)[series]
            of_observed.append(own[np.arange(len(batch)), codes[batch]])
            of_common.append(own[:, common])
        observed = np.concatenate(of_observed)
        uncertain = ~is_certain(observed)
        rows, probabilities = rows[uncertain], np.concatenate(of_common)[uncertain]
        if len(common) < n_states:
            probabilities = np.column_stack([probabilities, np.maximum(1 - probabilities.sum(axis=1), 0)])

        numbers = np.full(n_states, len(common))
        numbers[common] = np.arange(len(common))
        states = numbers[codes[rows]]
        return cls(
            applied=applied,
            series=series,
            common=common,
            rows=rows,
            states=states,
            probabilities=probabilities,
            errors=(states[:, None] == np.arange(probabilities.shape[1])) - probabilities,
            weights=data.weights_of(rows),
            n_observed=float(counts.sum()),
            n_impossible=int(is_certain(1 - observed).sum()),
        )

    def taken(self, places: IntArray) -> "Residuals":
        """Return those at the ascending `places` among the rows."""
        return replace(
            self,
            rows=self.rows[places],
            states=self.states[places],
            probabilities=self.probabilities[places],
            errors=self.errors[places],
            weights=self.weights[places],
        )

    def without_effect_of(self, predictors: FloatArray) -> "Residuals":
        """Return the errors that remain once the log-odds are corrected for the (rows, k) `predictors`.

        The correction is one Newton step of a multinomial logit, so a nearly certain row is hardly changed.
        """
        probabilities = self.probabilities
        score = (self.errors.T * self.weights) @ predictors
        information = logit_information(predictors, probabilities, self.weights)
        slopes = np.linalg.lstsq(information, score.ravel(), rcond=1e-10)[0].reshape(score.shape)
        shifts = predictors @ slopes.T
        # To first order, shifts s in the log-odds change the probabilities by p (s - p's).
        changes = probabilities * (shifts - (probabilities * shifts).sum(axis=1, keepdims=True))
        return replace(self, errors=self.errors - changes)

    def unweighted(self) -> "Residuals":
        """Return the same residuals with each sequence counted once."""
        applied = replace(self.applied, data=replace(self.applied.data, weights=None, sampled=False))
        return replace(self, applied=applied, weights=np.ones(len(self.rows)))

    def label_of(self, state: int) -> object:
        """Return the user's label for a state, as it is numbered here."""
        if state == len(self.common):
            return "(a rare state)"
        return self.applied.model.schema.series[self.series].labels[self.common[state]]

    @cached_property
    def variance_weights(self) -> FloatArray:
        """Each row's factor in a variance: copies add by their number, and a sampling weight by its square."""
        return self.weights**2 if self.applied.data.sampled else self.weights

    @cached_property
    def clusters(self) -> Clusters:
        """The sequences of a panel, or else long blocks of rows."""
        return clusters_of(self.applied.data, self.rows)

    @cached_property
    def furthest_lag(self) -> float:
        """How far back the model reads. It is infinite for one with a running summary, which may read the time too."""
        model = self.applied.model
        return model.memory if model.summary_width is None else np.inf

    @cached_property
    def estimation_variance(self) -> float:
        """The variance that the estimates add to a sum of errors, as a multiple of the rows' own variance.

        An error in an estimate repeats in every checked row, so this is the ratio of checked to fitted rows.
        Of two such ratios the larger is taken: that of the rows in use, and that of all rows with a state. It is 0
        for given parameters.
        """
        fit = self.applied.model.result
        if not fit.n_obs:
            return 0.0
        return max(self.weights.sum() / fit.n_obs, self.n_observed / max(fit.n_rows, fit.n_obs))
