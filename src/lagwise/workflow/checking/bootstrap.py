"""The bootstrap, with the selection of lags and contexts repeated in every refit.

Blocks and sequences are resampled by halves: a refit gets a random half of them, each once. An estimate from
a half varies about the full one just as under the usual draws with replacement. But those repeat rows, which
doubles every chance pattern, and selection then finds long memory in pure noise.
"""

import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from lagwise.arrays import HOLE, FloatArray, offsets_of
from lagwise.data.coding.variables import StateSeries
from lagwise.data.limits import check_memory
from lagwise.data.sequences import Sequences
from lagwise.data.tables.assembly import Contents
from lagwise.display.progress import progress
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined
from lagwise.errors import LagwiseError, LagwiseWarning, warn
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
from lagwise.workflow.checking.model_on_data import Applied, require_model
from lagwise.workflow.comparing.splitting import deal, is_panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LAST_STATES = 20


@dataclass(frozen=True, repr=False)
class Bootstrap:
    """The result of `bootstrap`. Intervals are percentiles over the refits."""

    lags: pd.Series  # the share of refits that chose each lag
    contexts: pd.Series  # and each context; empty for a family without contexts
    probabilities: pd.DataFrame  # the mean predicted law after each last state, with `lower` and `upper`
    effects: pd.DataFrame  # as `covariate_effects`, with `lower` and `upper`
    models: list[Any]  # the refits
    method: str
    level: float

    def predict_interval(self, data: Any, *, covariates: Any = None) -> tuple[Any, Any]:
        """The lower and upper limits for each entry of `predict_proba(data)`."""
        first = self.models[0]
        cells = len(first._encode(data, covariates)[1]) * sum(first._schema.n_states)
        check_memory(24.0 * cells * len(self.models), "The intervals", "Pass fewer rows.")
        laws = [model.predict_proba(data, covariates=covariates) for model in self.models]
        joint = [np.hstack(list(law.values())) if isinstance(law, dict) else law for law in laws]
        lower, upper = (first._by_series(first._split(limit)) for limit in _limits(joint, self.level))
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
        return Summary(
            "Bootstrap", [finding], facts, [Section(title, one) for title, one in tables.items() if len(one)]
        )

    def plot(self) -> "Figure":
        """How often each lag was chosen."""
        from lagwise.display.figures.workflow import lag_shares_figure

        return lag_shares_figure(self.lags, counted(len(self.models), "refit"))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _limits(draws: list[FloatArray], level: float) -> FloatArray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a category that no refit saw has no interval
        return np.nanquantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0).reshape(2, *draws[0].shape)


def half_of_blocks(n_rows: int, length: int, generator: np.random.Generator) -> FloatArray:
    """1 for the rows of a random half of the blocks, whose edges are random too.

    Blocks are never glued together: a drawn row keeps its real past, so no transition is invented.
    """
    blocks = (np.arange(n_rows) + generator.integers(n_rows)) % n_rows // length
    drawn = (generator.permutation(blocks.max() + 1) + generator.integers(2)) % 2
    return drawn[blocks].astype(np.float64)


def _resampled(applied: Applied, method: str, length: int, generator: np.random.Generator) -> Contents:
    """A data set in the model's own states, so that cut points stay fixed."""
    contents, data = applied.contents, applied.data
    codes = applied.simulated(generator) if method == "model" else data.codes
    pairs = zip(applied.model._schema.series, codes, strict=True)
    contents = replace(
        contents, series=tuple(StateSeries(one.name, own, one.labels, cuts=one.cuts) for one, own in pairs)
    )
    if method == "block":
        return replace(contents, repeats=half_of_blocks(data.n_rows, length, generator))
    return replace(contents, weights=deal(contents, 2, generator)[0]) if method == "sequence" else contents


def _probabilities(applied: Applied) -> pd.DataFrame:
    data, model, rows = applied.data, applied.model, applied.observed_rows()
    keys, found = effects.state_keys(model._schema), []
    edges = offsets_of(list(data.n_states))
    for series, alphabet in enumerate(model._schema.series):
        last = data.pasts(rows, [1], series)[:, 0]
        values, counts = np.unique(last[last != HOLE], return_counts=True)
        for value in np.sort(values[np.argsort(-counts, kind="stable")[:_MOST_LAST_STATES]]):
            law = effects.mean_law(model, data, rows[last == value])
            columns = range(edges[series], edges[series + 1])
            found += [{"after": alphabet.labels[value], **keys[i], "probability": law[i]} for i in columns]
    return pd.DataFrame(found, columns=[*list(keys[0])[:-1], "after", "state", "probability"])


def _replicate(
    task: tuple[Applied, Contents, str, int, np.random.Generator],
) -> tuple[SequenceModel, FloatArray, FloatArray] | str:
    applied, sample, method, length, generator = task
    model, schema = clone(applied.model), applied.model._schema
    if "random_state" in model.get_params():
        model.set_params(random_state=int(generator.integers(2**31)))
    try:
        model.fit(Sequences._of(_resampled(applied, method, length, generator)))
    except LagwiseError as error:
        return str(error)
    refit = Applied.of(model, Sequences._of(sample))
    return (
        model,
        _probabilities(refit)["probability"].to_numpy(),
        effects.effects_table(schema, refit)["effect"].to_numpy(),
    )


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
    applied = Applied.of(model, data, covariates)
    if method == "auto":
        method = "sequence" if is_panel(applied.contents) else "block"
    if method == "sequence" and len(applied.data.offsets) < 3:
        raise LagwiseError("method='sequence' needs several sequences. Use 'block' or 'model' for one.")
    n_rows = applied.data.n_rows
    length = (
        round(n_rows**0.5)
        if block_length is None
        else check_integer("block_length", block_length, 1, max(n_rows // 2, 1))
    )
    sample = Applied.of(model, Sequences._of(applied.contents), most_rows=effects.MOST_ROWS)
    tasks = [
        (applied, sample.contents, method, length, stream) for stream in make_generator(random_state).spawn(n)
    ]
    with warnings.catch_warnings(), progress("Bootstrap", n) as advance:
        warnings.simplefilter("ignore", LagwiseWarning)
        results = task_map(_replicate, tasks, check_n_jobs(n_jobs), advance)
    failures = [result for result in results if isinstance(result, str)]
    if len(failures) > n - 2:
        raise LagwiseError(f"The refits failed: {failures[0]}")
    if failures:
        warn(f"{len(failures):,} of {n:,} refits failed and are left out. The first: {failures[0]}")
    models, laws, changes = map(list, zip(*(one for one in results if not isinstance(one, str)), strict=True))

    def with_limits(table: pd.DataFrame, draws: list[Any]) -> pd.DataFrame:
        return table.assign(**dict(zip(("lower", "upper"), _limits(draws, level), strict=True)))

    lags = _shares([refit.lags_ for refit in models], "lag")
    return Bootstrap(
        lags.reindex(
            pd.Index(sorted({*lags.index, *model.lags_}), name="lag", dtype=np.int64), fill_value=0.0
        ),
        _shares([getattr(refit, "contexts_", ()) for refit in models], "context"),
        with_limits(_probabilities(sample), laws),
        with_limits(effects.effects_table(model._schema, sample), changes),
        models,
        method,
        level,
    )
