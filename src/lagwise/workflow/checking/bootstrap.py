"""`bootstrap`: refit a model on resampled data, with its selection of lags and contexts repeated every time.

`resampling` makes the refits. Each interval spans both the percentiles of the refits and the limits from
`after_selection`, as percentiles alone miss an effect that selection drops.

A `ModelOnData` is a fitted model with data in its coding. The model predicts all series side by side, and its
`split` parts them. A `Correction` gives the limits that do not trust the selection, for one series.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.limits import check_memory
from lagwise.data.sequences import Sequences
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined
from lagwise.models.base.arguments import (
    check_choice,
    check_integer,
    check_n_jobs,
    check_number,
    make_generator,
)
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.protocol import fitted_model
from lagwise.workflow.borderline import is_borderline
from lagwise.workflow.checking import effects
from lagwise.workflow.checking.after_selection import MOST_CORRECTED_STATES, Correction, share_limits
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.checking.resampling import Resampler
from lagwise.workflow.checking.residuals import Residuals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LAST_STATES = 20  # the table of probabilities has a row for each of these and each next state
_STABLE_SHARE = 0.9  # of the refits, from which on a lag is called stable


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """The result of `bootstrap`.

    Each interval is at least as wide as the percentiles of the refits. It also holds the limits of an estimate
    made without selection, so that it covers an effect that selection drops.

    Attributes
    ----------
    lags, contexts : Series
        The share of the refits that chose each. `contexts` is empty for a family that has none.
    probabilities : DataFrame
        The mean predicted probability of each state after each last state, with `lower` and `upper`.
    effects : DataFrame
        The table of `covariate_effects`, with `lower` and `upper`.
    models : list
        The refitted estimators.
    method, level, notes
        How the data were resampled, the level of the intervals, and caveats.
    """

    lags: pd.Series
    contexts: pd.Series
    probabilities: pd.DataFrame
    effects: pd.DataFrame
    models: list[Any]
    method: str
    level: float
    notes: tuple[str, ...] = ()
    _corrections: tuple[Correction, ...] = ()

    def predict_interval(self, data: Any, *, covariates: Any = None) -> tuple[Any, Any]:
        """Give limits for each entry of `predict_proba`.

        Parameters
        ----------
        data, covariates
            As for `predict_proba`.

        Returns
        -------
        lower, upper : numpy.ndarray
            Each has the shape of the result of `predict_proba`.
        """
        first = fitted_model(self.models[0])
        n_cells = len(first.encode(data, covariates)[1]) * sum(first.schema.n_states)
        # The predictions, their stack, and the quantiles' copy.
        n_bytes = 3 * 8.0 * n_cells * len(self.models)
        check_memory(n_bytes, "The intervals", "Pass fewer rows.")
        predictions = [model.predict_proba(data, covariates=covariates) for model in self.models]
        joint = [np.hstack(list(one.values())) if isinstance(one, dict) else one for one in predictions]
        limits = _percentiles(joint, self.level)
        for correction in self._corrections:
            corrected = correction.probability_limits(*correction.model.encode(data, covariates))
            limits[..., correction.columns] = _spanning(limits[..., correction.columns], corrected)
        lower, upper = (first.by_series(first.split(limit)) for limit in limits)
        return lower, upper

    def _findings(self) -> list[str]:
        stable = self.lags.index[self.lags >= _STABLE_SHARE]
        findings = [f"Lags in at least {_STABLE_SHARE:.0%} of the refits: {joined(stable) or 'none'}."]
        close = self.lags.index[is_borderline(self.lags, len(self.models), _STABLE_SHARE)]
        if len(close):
            findings.append(
                f"Borderline with {counted(len(self.models), 'refit')}, as another seed may put them on the other "
                f"side of {_STABLE_SHARE:.0%}: {joined(close)}."
            )
        return findings

    def summary(self) -> Summary:
        """Say how stable the selection is.

        Returns
        -------
        Summary
            The stable lags, those for which the seed could decide, and the tables.
        """
        facts = {"Refits": f"{len(self.models):,}, by {self.method}", "Intervals": f"{100 * self.level:g}%"}
        names = [" > ".join(map(str, context)) or "(any past)" for context in self.contexts.index]
        tables = {
            "Lags chosen": self.lags.to_frame(),
            "Contexts chosen": pd.DataFrame({"context": names, "share": self.contexts.to_numpy()}),
            "Probabilities": self.probabilities,
            "Covariate effects": self.effects,
        }
        sections = [Section(title, table) for title, table in tables.items() if len(table)]
        return Summary("Bootstrap", self._findings(), facts, sections, list(self.notes))

    def plot(self) -> "Figure":
        """Draw how often each lag was chosen.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.workflow import lag_shares_figure

        return lag_shares_figure(self.lags, counted(len(self.models), "refit"))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _percentiles(draws: list[FloatArray], level: float) -> FloatArray:
    """Return (2, ...) limits over the refits that have a value. A category that none saw has no interval."""
    stacked, shares = np.array(draws, dtype=np.float64), [0.5 - level / 2, 0.5 + level / 2]
    missing = np.isnan(stacked)
    if not missing.any():
        return np.quantile(stacked, shares, axis=0).reshape(2, *stacked.shape[1:])
    unseen = missing.all(axis=0)
    return np.where(unseen, np.nan, np.nanquantile(np.where(unseen, 0, stacked), shares, axis=0))


def _spanning(*intervals: FloatArray) -> FloatArray:
    """Return the narrowest limits that hold all the (2, ...) `intervals`, ignoring those that are NaN."""
    lowers, uppers = zip(*intervals, strict=True)
    return np.array([np.fmin.reduce(lowers), np.fmax.reduce(uppers)])


def _with_limits(table: pd.DataFrame, column: str, *intervals: FloatArray) -> pd.DataFrame:
    """Add `lower` and `upper`, which hold the `intervals` and the table's own estimate in `column`."""
    lower, upper = _spanning(*intervals, np.tile(table[column].to_numpy(np.float64), (2, 1)))
    return table.assign(lower=lower, upper=upper)


def _last_states(applied: ModelOnData) -> Iterator[tuple[int, int]]:
    """Yield (series, state) for the commonest states that some row follows."""
    rows = applied.observed_rows()
    for series in range(len(applied.data.codes)):
        last = applied.data.pasts(rows, [1], series)[:, 0]
        states, counts = np.unique(last[last != HOLE], return_counts=True)
        for state in np.sort(states[np.argsort(-counts, kind="stable")[:_MOST_LAST_STATES]]):
            yield series, int(state)


def _rows_after(applied: ModelOnData, rows: IntArray, series: int, state: int) -> IntArray:
    return rows[applied.data.pasts(rows, [1], series)[:, 0] == state]


def _probabilities_table(applied: ModelOnData) -> pd.DataFrame:
    """Return the mean predicted probability of each state after each of the `_last_states`."""
    data, model, observed, found = applied.data, applied.model, applied.observed_rows(), []
    for series, state in _last_states(applied):
        rows, alphabet = _rows_after(applied, observed, series, state), model.schema.series[series]
        total = sum(
            data.weights_of(batch) @ model.split(part)[series] for batch, part in model.batches(data, rows)
        )
        means = total / data.weights_of(rows).sum()
        found += [
            (alphabet.name, alphabet.labels[state], *pair)
            for pair in zip(alphabet.labels, means, strict=True)
        ]
    table = pd.DataFrame(found, columns=["series", "after", "state", "probability"])
    return table if len(data.codes) > 1 else table.drop(columns="series")


class _Refit(NamedTuple):
    """A refitted estimator, with the estimates in its tables of probabilities and of effects."""

    estimator: SequenceModel
    probabilities: FloatArray
    effects: FloatArray


@dataclass(frozen=True)
class _BootstrapPlan:
    """What every refit shares."""

    resampler: Resampler
    sample: ModelOnData  # the rows that probabilities and effects are averaged over
    changes: list[effects.CovariateChange]
    level: float

    @classmethod
    def of(cls, resampler: Resampler, level: float) -> "_BootstrapPlan":
        estimator, data = resampler.whole.model.estimator, Sequences._of(resampler.whole.contents)
        sample = ModelOnData.of(estimator, data, most_rows=effects.MOST_AVERAGED_ROWS)
        return cls(resampler, sample, list(effects.changes_of(sample.data)), level)

    @property
    def whole(self) -> ModelOnData:
        return self.resampler.whole

    def measure(self, estimator: SequenceModel) -> _Refit:
        """Compute a refit's probabilities and effects, on the same rows as the fit's."""
        applied = ModelOnData.of(estimator, Sequences._of(self.sample.contents))
        probabilities, changes = _probabilities_table(applied), effects.effects_table(applied, self.changes)
        return _Refit(estimator, probabilities["probability"].to_numpy(), changes["effect"].to_numpy())

    def observed_limits(self) -> FloatArray:
        """Return (2, rows) limits for `_probabilities_table` from the observed shares, which no selection touched."""
        data, parts = self.whole.data, [np.empty((2, 0))]
        for series, state in _last_states(self.sample):
            rows = _rows_after(self.whole, self.whole.observed_rows(series), series, state)
            if not len(rows):
                parts.append(np.full((2, data.n_states[series]), np.nan))
                continue
            units = self.resampler.units(rows)
            states = data.codes[series, rows]
            parts.append(
                share_limits(
                    states, data.n_states[series], data.weights_of(rows), data.sampled, units, self.level
                )
            )
        return np.hstack(parts)

    def corrections(self) -> Iterator[Correction]:
        """Yield a correction for selection for each series that has rows to fit one to."""
        for series in range(len(self.whole.data.codes)):
            residuals = Residuals.of(self.whole, series, MOST_CORRECTED_STATES)
            if len(residuals.rows):
                units = self.resampler.units(residuals.rows)
                yield Correction.fit(residuals, units, self.level)

    def effect_limits(self, corrections: tuple[Correction, ...]) -> FloatArray:
        """Return (2, rows) limits for the table of effects from the corrections, and NaN for states without one."""
        limits = np.full((2, len(self.changes), sum(self.sample.data.n_states)), np.nan)
        for index, change in enumerate(self.changes):
            versions = effects.before_and_after(self.sample.data, change)
            rows = effects.rows_affected(self.sample, change.covariate)
            for correction in corrections:
                limits[:, index, correction.columns] = correction.effect_limits(versions, rows)
        return limits.reshape(2, -1)


def _shares_chosen(choices: list[Any], name: str) -> pd.Series:
    """Return the share of the lists in `choices` that hold each item, largest first."""
    counts = Counter(item for items in choices for item in items).most_common()
    index = pd.Index([item for item, _ in counts], name=name, tupleize_cols=False)
    return pd.Series([count / len(choices) for _, count in counts], index, name="share", dtype=np.float64)


def bootstrap(
    model: Any,
    data: Any,
    n: int = 200,
    *,
    method: str = "auto",
    block_length: int | None = None,
    level: float = 0.95,
    covariates: Any = None,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> Bootstrap:
    """Refit a model, selection included, on resampled data sets.

    Parameters
    ----------
    model : estimator
        If it is not fitted, a copy is fitted to `data` first.
    data, covariates
        As for `fit`.
    n : int
        The number of refits.
    method : {"auto", "block", "sequence", "model"}
        "block" refits on a random half of the blocks of rows, and "sequence" on a random half of the
        sequences. Halves give intervals of the right width, but choose a weak lag less often than the whole
        would. "model" simulates whole data sets from the fit, with the data's covariates and holes. "auto" is
        "sequence" for a panel of ten or more, and otherwise "block".
    block_length : int, optional
        By default the square root of the number of rows.
    level : float
        Of the intervals.
    random_state, n_jobs
        The seed, and the number of threads. A seed gives one result on any number of threads.

    Returns
    -------
    Bootstrap
        How often each lag and context was chosen, and intervals for probabilities and effects.

    Examples
    --------
    >>> import lagwise as lw
    >>> result = lw.bootstrap(lw.MarkovChain(), list("aab") * 100, n=10, random_state=0)
    >>> result.lags.to_dict()
    {1: 1.0, 2: 1.0}
    """
    n, level = check_integer("n", n, 2, 1_000_000), check_number("level", level, 0, 1, strict=True)
    method = check_choice("method", method, ("auto", "block", "sequence", "model"))
    if isinstance(model, SequenceModel) and not model.__sklearn_is_fitted__():
        model = clone(model).fit(data, covariates=covariates)
    applied = ModelOnData.of(model, data, covariates)
    plan = _BootstrapPlan.of(Resampler.of(applied, method, block_length), level)
    refits = plan.resampler.refits(plan.measure, n, make_generator(random_state), check_n_jobs(n_jobs))
    models, corrections = [refit.estimator for refit in refits], tuple(plan.corrections())

    of_refits = _percentiles([refit.probabilities for refit in refits], level)
    probabilities = _with_limits(
        _probabilities_table(plan.sample), "probability", of_refits, plan.observed_limits()
    )

    # The refits show how far an effect varies, but selection pulls their centre to 0, so they are centred anew.
    corrected = plan.effect_limits(corrections)
    of_refits = _percentiles([refit.effects for refit in refits], level)
    shift = np.nan_to_num(corrected.mean(axis=0) - of_refits.mean(axis=0))  # between the intervals' midpoints
    centred = np.clip(of_refits + shift, -1, 1)
    changes = _with_limits(effects.effects_table(plan.sample, plan.changes), "effect", centred, corrected)

    lags = _shares_chosen([refit.lags_ for refit in models], "lag")
    every_lag = pd.Index(sorted({*lags.index, *model.lags_}), name="lag", dtype=np.int64)
    return Bootstrap(
        lags=lags.reindex(every_lag, fill_value=0.0),
        contexts=_shares_chosen([getattr(refit, "contexts_", ()) for refit in models], "context"),
        probabilities=probabilities,
        effects=changes,
        models=models,
        method=plan.resampler.method,
        level=level,
        notes=tuple(applied.weight_notes()),
        _corrections=corrections,
    )
