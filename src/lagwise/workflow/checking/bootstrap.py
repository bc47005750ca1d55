"""The bootstrap, with the selection of lags and contexts repeated in every refit."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, offsets_of
from lagwise.data.limits import check_memory
from lagwise.data.sequences import Sequences
from lagwise.display.progress import progress
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined
from lagwise.errors import LagwiseError, silenced, warn
from lagwise.models.base.arguments import (
    check_choice,
    check_integer,
    check_n_jobs,
    check_number,
    make_generator,
)
from lagwise.models.base.estimator import SequenceModel
from lagwise.numerics.parallel import task_map
from lagwise.workflow.checking import effects
from lagwise.workflow.checking.after_selection import MOST_CORRECTED, Correction, share_limits
from lagwise.workflow.checking.model_on_data import ModelOnData, require_model
from lagwise.workflow.checking.resampling import as_fitted, resampled, units_of, with_copies_apart
from lagwise.workflow.checking.residuals import Residuals
from lagwise.workflow.comparing.splitting import is_panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LAST_STATES = 20


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """The result of `bootstrap`. Each interval is at least as wide as the percentiles of the refits, and holds
    the limits of an estimate made without selection, so that it covers an effect that selection drops.
    """

    lags: pd.Series  # the share of refits that chose each lag
    contexts: pd.Series  # and each context; empty for a family without contexts
    probabilities: (
        pd.DataFrame
    )  # the mean predicted probabilities after each last state, with `lower` and `upper`
    effects: pd.DataFrame  # as `covariate_effects`, with `lower` and `upper`
    models: list[Any]  # the refits
    method: str
    level: float
    notes: tuple[str, ...] = ()
    _corrections: tuple[Correction, ...] = ()

    def predict_interval(self, data: Any, *, covariates: Any = None) -> tuple[Any, Any]:
        """The lower and upper limits for each entry of `predict_proba(data)`."""
        first = self.models[0]
        cells = len(first._encode(data, covariates)[1]) * sum(first._schema.n_states)
        check_memory(24.0 * cells * len(self.models), "The intervals", "Pass fewer rows.")
        laws = [model.predict_proba(data, covariates=covariates) for model in self.models]
        joint = [np.hstack(list(law.values())) if isinstance(law, dict) else law for law in laws]
        limits = _percentiles(joint, self.level)
        for correction in self._corrections:
            coded, rows = correction.model._encode(data, covariates)
            columns = sum(coded.n_states[: correction.terms.series]) + correction.states
            own = np.concatenate([laws[:, columns] for _, laws in correction.model._batches(coded, rows)])
            limits[..., columns] = _span(
                limits[..., columns], correction.probability_limits(coded, rows), own
            )
        lower, upper = (first._by_series(first._split(limit)) for limit in limits)
        return lower, upper

    def summary(self) -> Summary:
        """How stable the selection is, and the intervals."""
        stable = self.lags.index[self.lags >= 0.9].tolist()
        finding = f"Lags in at least 90% of the refits: {joined(stable) or 'none'}."
        facts = {"Refits": f"{len(self.models):,}, by {self.method}", "Intervals": f"{100 * self.level:g}%"}
        contexts = pd.DataFrame(
            {
                "context": [" > ".join(map(str, one)) or "(any past)" for one in self.contexts.index],
                "share": self.contexts.values,
            }
        )
        tables = {
            "Lags chosen": self.lags.to_frame(),
            "Contexts chosen": contexts,
            "Probabilities": self.probabilities,
            "Covariate effects": self.effects,
        }
        sections = [Section(title, one) for title, one in tables.items() if len(one)]
        return Summary("Bootstrap", [finding], facts, sections, list(self.notes))

    def plot(self) -> "Figure":
        """How often each lag was chosen."""
        from lagwise.display.figures.workflow import lag_shares_figure

        return lag_shares_figure(self.lags, counted(len(self.models), "refit"))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _percentiles(draws: list[FloatArray], level: float) -> FloatArray:
    """(2, ...), over the refits that have a value: a category that none saw has no interval."""
    stacked, shares = np.array(draws, dtype=np.float64), [0.5 - level / 2, 0.5 + level / 2]
    missing = np.isnan(stacked)
    if not missing.any():
        return np.quantile(stacked, shares, axis=0).reshape(2, *stacked.shape[1:])
    unseen = missing.all(axis=0)
    return np.where(unseen, np.nan, np.nanquantile(np.where(unseen, 0, stacked), shares, axis=0))


def _span(one: FloatArray, other: FloatArray, estimate: FloatArray) -> FloatArray:
    """(2, ...): the narrowest limits that hold both pairs and the estimate."""
    return np.array(
        [np.fmin.reduce([one[0], other[0], estimate]), np.fmax.reduce([one[1], other[1], estimate])]
    )


def _centred_on(corrected: FloatArray, percentiles: FloatArray) -> FloatArray:
    """The refits show how far an effect varies, but selection pulls their centre to 0."""
    return np.clip(percentiles + np.nan_to_num(corrected.mean(axis=0) - percentiles.mean(axis=0)), -1, 1)


def _last_states(applied: ModelOnData) -> list[tuple[int, int]]:
    """By series, the commonest states that some row follows."""
    found, rows = [], applied.observed_rows()
    for series in range(len(applied.data.codes)):
        last = applied.data.pasts(rows, [1], series)[:, 0]
        values, counts = np.unique(last[last != HOLE], return_counts=True)
        common = np.sort(values[np.argsort(-counts, kind="stable")[:_MOST_LAST_STATES]])
        found += [(series, int(value)) for value in common]
    return found


def _follows(applied: ModelOnData, rows: IntArray, series: int, state: int) -> BoolArray:
    return applied.data.pasts(rows, [1], series)[:, 0] == state


def _probabilities(applied: ModelOnData) -> pd.DataFrame:
    data, model, rows = applied.data, applied.model, applied.observed_rows()
    keys, edges, found = effects.state_keys(model._schema), offsets_of(list(data.n_states)), []
    for series, state in _last_states(applied):
        law = effects.mean_law(model, data, rows[_follows(applied, rows, series, state)])
        label, columns = model._schema.series[series].labels[state], range(edges[series], edges[series + 1])
        found += [{"after": label, **keys[i], "probability": law[i]} for i in columns]
    return pd.DataFrame(found, columns=[*list(keys[0])[:-1], "after", "state", "probability"])


@dataclass(frozen=True)
class _Plan:
    """What every refit shares."""

    whole: ModelOnData
    sample: ModelOnData  # the rows that probabilities and effects are averaged over
    contrasts: list[effects.Contrast]
    method: str
    length: int  # of a block
    level: float

    def observed_limits(self) -> FloatArray:
        """For `_probabilities`, from the shares observed, which no selection has touched."""
        data, parts = self.whole.data, [np.empty((2, 0))]
        for series, state in _last_states(self.sample):
            rows = np.flatnonzero(data.fitting_rows(0, "use", series).mask)
            rows, n_states = rows[_follows(self.whole, rows, series, state)], data.n_states[series]
            if not len(rows):
                parts.append(np.full((2, n_states), np.nan))
                continue
            units, weights = units_of(data, rows, self.method, self.length), data.weights_of(rows)
            parts.append(
                share_limits(data.codes[series, rows], n_states, weights, data.sampled, units, self.level)
            )
        return np.hstack(parts)

    def corrections(self) -> Iterator[Correction]:
        for series in range(len(self.whole.data.codes)):
            residuals = Residuals.of(self.whole, series, MOST_CORRECTED)
            if len(residuals.rows):
                units = units_of(self.whole.data, residuals.rows, self.method, self.length)
                yield Correction.fit(residuals, units, self.level)

    def effect_limits(self, corrections: tuple[Correction, ...]) -> FloatArray:
        data = self.sample.data
        limits = np.full((2, len(self.contrasts), sum(data.n_states)), np.nan)
        for index, contrast in enumerate(self.contrasts):
            versions, rows = (
                effects.changed(data, contrast),
                effects.rows_affected(self.sample, contrast.covariate),
            )
            for one in corrections:
                columns = sum(data.n_states[: one.terms.series]) + one.states
                limits[:, index, columns] = one.effect_limits(versions, rows)
        return limits.reshape(2, -1)


def _replicate(task: tuple[_Plan, np.random.Generator]) -> tuple[SequenceModel, FloatArray, FloatArray] | str:
    plan, generator = task
    model = clone(plan.whole.model)
    if "random_state" in model.get_params():
        model.set_params(random_state=int(generator.integers(2**31)))
    try:
        model.fit(Sequences._of(resampled(plan.whole, plan.method, plan.length, generator)))
    except LagwiseError as error:
        return str(error)
    refit = ModelOnData.of(model, Sequences._of(plan.sample.contents))
    return (
        model,
        _probabilities(refit)["probability"].to_numpy(),
        effects.effects_table(refit, plan.contrasts)["effect"].to_numpy(),
    )


def _plan(applied: ModelOnData, method: str, block_length: int | None, level: float) -> _Plan:
    model, contents = applied.model, as_fitted(applied.contents)
    if method == "auto":
        method = "sequence" if is_panel(contents) else "block"
    if method == "sequence" and len(applied.data.offsets) < 3:
        raise LagwiseError("method='sequence' needs several sequences. Use 'block' or 'model' for one.")
    whole = Sequences._of(contents if method == "sequence" else with_copies_apart(contents))
    applied, sample = ModelOnData.of(model, whole), ModelOnData.of(model, whole, most_rows=effects.MOST_ROWS)
    n_rows = applied.data.n_rows
    length = (
        round(n_rows**0.5)
        if block_length is None
        else check_integer("block_length", block_length, 1, max(n_rows // 2, 1))
    )
    return _Plan(applied, sample, list(effects.contrasts_of(sample.data)), method, length, level)


def _shares(chosen: list[Any], name: str) -> pd.Series:
    counts = Counter(item for items in chosen for item in items).most_common()
    index = pd.Index([item for item, _ in counts], name=name, tupleize_cols=False)
    return pd.Series(
        [count / len(chosen) for _, count in counts], index=index, name="share", dtype=np.float64
    )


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
    """Refit `model`, selection included, on `n` resampled data sets.

    Parameters
    ----------
    model
        An estimator. If it is not fitted, a copy is fitted to `data` first.
    method
        "block" refits on a random half of the stretches of rows, and "sequence" on a random half of the
        sequences. Halves give intervals of the right width, but choose a weak lag less often than the whole
        would. "model" simulates whole data sets from the fit, with the data's covariates and holes. "auto" is
        "sequence" for a panel of ten or more, and otherwise "block".
    block_length
        By default the square root of the number of rows.
    """
    n, level = check_integer("n", n, 2, 1_000_000), check_number("level", level, 0, 1, strict=True)
    method = check_choice("method", method, ("auto", "block", "sequence", "model"))
    if not require_model(model).__sklearn_is_fitted__():
        model = clone(model).fit(data, covariates=covariates)
    applied = ModelOnData.of(model, data, covariates)
    plan = _plan(applied, method, block_length, level)
    tasks = [(plan, stream) for stream in make_generator(random_state).spawn(n)]
    with silenced(), progress("Bootstrap", n) as advance:
        results = task_map(_replicate, tasks, check_n_jobs(n_jobs), advance)
    failures = [result for result in results if isinstance(result, str)]
    if len(failures) > n - 2:
        raise LagwiseError(f"The refits failed: {failures[0]}")
    if failures:
        warn(f"{len(failures):,} of {n:,} refits failed and are left out. The first: {failures[0]}")
    models, laws, changes = map(list, zip(*(one for one in results if not isinstance(one, str)), strict=True))

    corrections = tuple(plan.corrections())
    probabilities, changes_table = (
        _probabilities(plan.sample),
        effects.effects_table(plan.sample, plan.contrasts),
    )
    observed, corrected = plan.observed_limits(), plan.effect_limits(corrections)
    law_limits = _span(_percentiles(laws, level), observed, probabilities["probability"].to_numpy(np.float64))
    change_limits = _span(
        _centred_on(corrected, _percentiles(changes, level)),
        corrected,
        changes_table["effect"].to_numpy(np.float64),
    )
    lags = _shares([refit.lags_ for refit in models], "lag")
    return Bootstrap(
        lags.reindex(
            pd.Index(sorted({*lags.index, *model.lags_}), name="lag", dtype=np.int64), fill_value=0.0
        ),
        _shares([getattr(refit, "contexts_", ()) for refit in models], "context"),
        probabilities.assign(lower=law_limits[0], upper=law_limits[1]),
        changes_table.assign(lower=change_limits[0], upper=change_limits[1]),
        models,
        plan.method,
        level,
        tuple(applied.weight_notes()),
        corrections,
    )
