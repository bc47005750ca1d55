"""Does the model describe the data? Calibration, dependence left in the residuals, and run lengths."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label
from lagwise.display.summary import Summary
from lagwise.display.text.checks import checks_summary
from lagwise.models.base.arguments import check_integer, make_generator
from lagwise.workflow.checking.model_on_data import Applied

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 50_000
_SIMULATED_ROWS = 10_000
_MOST_SIMULATIONS = 20
_MOST_STATES = 8  # rarer ones are checked together
_BINS = 10
_LEAST_VARIANCE = 2.0  # below this, a count is too far from normal to enter a chi-square test


@dataclass(frozen=True, repr=False)
class Checks:
    """The result of `check`: three DataFrames, with a `series` column if there are several series."""

    calibration: pd.DataFrame
    residual_dependence: pd.DataFrame
    run_lengths: pd.DataFrame

    def summary(self) -> Summary:
        """A verdict on each check, and the tables."""
        return checks_summary(self.calibration, self.residual_dependence, self.run_lengths)

    def plot(self) -> "Figure":
        """One panel per check."""
        from lagwise.display.figures.workflow import checks_figure

        return checks_figure(self.calibration, self.residual_dependence, self.run_lengths)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def calibration_table(states: IntArray, laws: FloatArray, weights: FloatArray) -> pd.DataFrame:
    """Among predictions of about the same probability, how often the state occurred."""
    occurred = states[:, None] == np.arange(laws.shape[1])
    if laws.shape[1] == 2:  # the first column mirrors the second
        laws, occurred = laws[:, 1:], occurred[:, 1:]
    bins, rows = np.minimum((laws * _BINS).astype(np.int64), _BINS - 1), []
    for number in np.unique(bins):
        inside = bins == number
        count, chance = weights @ inside.sum(axis=1), (laws * inside).sum(axis=1)
        # The states of a row exclude each other, so together they make one Bernoulli trial.
        error = np.sqrt(max(weights @ (chance * (1 - chance)), 0.0))
        rows.append(
            (
                weights @ chance / count,
                weights @ (occurred & inside).sum(axis=1) / count,
                error / count,
                count,
            )
        )
    return pd.DataFrame(rows, columns=["predicted", "observed", "std_error", "count"])


def _chi_square(score: FloatArray, variance: FloatArray) -> tuple[float, int]:
    values, vectors = np.linalg.eigh(variance)
    kept = values >= _LEAST_VARIANCE
    return float(((vectors.T @ score)[kept] ** 2 / values[kept]).sum()), int(kept.sum())


def dependence_test(
    states: IntArray, laws: FloatArray, weights: FloatArray, past: IntArray
) -> tuple[float, int]:
    """The score test that residuals do not depend on `past`, beyond a shift common to all its values."""
    residuals = (states[:, None] == np.arange(laws.shape[1])) - laws
    scores, variances = [], []
    for value in np.unique(past[past != HOLE]):
        law, weight = laws[past == value], weights[past == value]
        scores.append(weight @ residuals[past == value])
        variances.append(np.diag(weight @ law) - (law.T * weight) @ law)
    if len(scores) < 2:
        return 0.0, 0
    shift = np.linalg.pinv(np.sum(variances, axis=0), rcond=1e-10, hermitian=True) @ np.sum(scores, axis=0)
    parts = [
        _chi_square(score - variance @ shift, variance)
        for score, variance in zip(scores, variances, strict=True)
    ]
    freedom = (
        sum(part[1] for part in parts) - _chi_square(np.sum(scores, axis=0), np.sum(variances, axis=0))[1]
    )
    return sum(part[0] for part in parts), max(freedom, 0)


def _runs(codes: CodeArray, data: Coded) -> tuple[CodeArray, IntArray, FloatArray]:
    """The state, length and weight of each run. A hole or the end of a sequence ends a run."""
    starts = np.union1d(np.flatnonzero(np.diff(codes)) + 1, data.offsets[data.offsets < len(codes)])
    return codes[starts], np.diff(starts, append=len(codes)), data.weights_of(starts)


def run_length_table(
    data: Coded, observed: CodeArray, simulated: list[CodeArray], labels: dict[int, Label]
) -> pd.DataFrame:
    real = _runs(observed, data)
    fake = [np.concatenate(parts) for parts in zip(*(_runs(codes, data) for codes in simulated), strict=True)]
    rows = []
    for state, label in labels.items():
        (lengths, weights), (fake_lengths, fake_weights) = (
            (one[1][one[0] == state], one[2][one[0] == state]) for one in (real, fake)
        )
        if weights.sum() and fake_weights.sum():
            mean, expected = (
                np.average(lengths, weights=weights),
                np.average(fake_lengths, weights=fake_weights),
            )
            spread = np.average((fake_lengths - expected) ** 2, weights=fake_weights)
            error = np.sqrt(spread * (1 / weights.sum() + 1 / fake_weights.sum()))
            rows.append((label, weights.sum(), mean, expected, error, lengths.max(), fake_lengths.max()))
    columns = [
        "state",
        "runs",
        "observed_mean",
        "simulated_mean",
        "std_error",
        "observed_longest",
        "simulated_longest",
    ]
    return pd.DataFrame(rows, columns=columns)


def _check_series(
    applied: Applied, series: int, max_lag: int, simulated: list[CodeArray]
) -> list[pd.DataFrame]:
    data, model = applied.data, applied.model
    rows = np.flatnonzero(data.fitting_rows(0, "use", series).mask)
    modelled = data.steps_before(rows) >= max(model.lags_, default=1)
    if model.n_obs_ < model._result.n_rows and modelled.any():  # the fit did not learn how sequences start
        rows = rows[modelled]
    weights, labels = data.weights_of(rows), model._schema.series[series].labels
    counts = np.bincount(data.codes[series, rows], weights, minlength=len(labels))
    common = np.sort(np.argsort(-counts, kind="stable")[:_MOST_STATES])
    group = np.append(np.full(len(labels), len(common)), HOLE)
    group[common] = np.arange(len(common))
    laws = np.concatenate([model._split(part)[series][:, common] for _, part in model._batches(data, rows)])
    if len(common) < len(labels):
        laws = np.column_stack([laws, np.maximum(1 - laws.sum(axis=1), 0)])
    states, lags = group[data.codes[series, rows]], range(1, max_lag + 1)
    tests = [
        dependence_test(states, laws, weights, group[data.pasts(rows, [lag], series)[:, 0]]) for lag in lags
    ]
    statistic, freedom = np.array(tests).T
    p_value = np.where(freedom > 0, chdtrc(np.maximum(freedom, 1), statistic), np.nan)
    dependence = pd.DataFrame(
        {"lag": lags, "statistic": statistic, "df": freedom.astype(np.int64), "p_value": p_value}
    )
    named = {int(state): labels[state] for state in common}
    runs = run_length_table(data, data.codes[series], [codes[series] for codes in simulated], named)
    return [calibration_table(states, laws, weights), dependence, runs]


def check(
    model: Any, data: Any, *, covariates: Any = None, max_lag: int = 20, random_state: Any = 0
) -> Checks:
    """Check a fitted model against data: calibration, dependence left at lags 1 to `max_lag`, and the mean
    length of runs against simulations.

    On the rows that the model was fitted to, the tests are lenient. At most 50,000 rows are used.
    """
    max_lag, generator = check_integer("max_lag", max_lag, 1, 10_000), make_generator(random_state)
    applied = Applied.of(model, data, covariates, _MOST_ROWS)
    repeats = min(-(-_SIMULATED_ROWS // applied.data.n_rows), _MOST_SIMULATIONS)
    simulated = [applied.simulated(generator) for _ in range(repeats)]
    tables = [_check_series(applied, series, max_lag, simulated) for series in range(len(applied.data.codes))]
    return Checks(*(applied.stacked(list(parts)) for parts in zip(*tables, strict=True)))
