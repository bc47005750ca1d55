"""Fit every family that applies, and score all on the same held-out rows."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.coded import INITIAL_RULES
from lagwise.data.limits import MAX_LAG
from lagwise.data.tables.assembly import Contents
from lagwise.display.progress import progress
from lagwise.display.summary import Summary
from lagwise.display.text.comparison import comparison_findings, comparison_sections
from lagwise.display.words import counted
from lagwise.errors import LagwiseError, LagwiseWarning
from lagwise.models.base.arguments import check_choice, check_integer, check_n_jobs, make_generator
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.inputs import contents_of
from lagwise.numerics.parallel import task_map
from lagwise.workflow.comparing.candidates import candidates_for
from lagwise.workflow.comparing.held_out import Trial, mean_and_error, run_trial
from lagwise.workflow.comparing.splitting import clusters_of, is_panel, make_splits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURES = (
    "log_loss",
    "std_error",
    "difference",
    "difference_error",
    "brier",
    "accuracy",
    "n_params",
    "fit_seconds",
)
_ROWS_FOR_ONE_SPLIT = 20_000
_DEFAULT_SPLITS = 3


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`.

    `table` has one row per model, best first. `difference` is the log loss less the best one, and
    `difference_error` is the standard error of that paired difference. A model that does not apply or fails
    has no figures, and the reason in `note`.
    """

    table: pd.DataFrame
    models: dict[str, Any]  # by name, as fitted on the last training part
    design: str  # how rows were held out

    @property
    def best(self) -> str:
        """The name of the model with the least log loss."""
        return str(self.table.index[0])

    @property
    def simplest(self) -> str:
        """The name of the model with the fewest parameters among those within a standard error of the best."""
        table = self.table
        ties = table[(table["difference"] <= table["difference_error"]) | (table["difference"] == 0)]
        return str(ties["n_params"].idxmin())

    def summary(self) -> Summary:
        """The ranking in words and as a table."""
        findings = comparison_findings(self.table, self.simplest)
        return Summary(
            "Comparison of models", findings, {"Held out": self.design}, comparison_sections(self.table)
        )

    def plot(self) -> "Figure":
        """Each model's log loss above the best, with two standard errors."""
        from lagwise.display.figures.workflow import comparison_figure

        return comparison_figure(self.table)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@dataclass(frozen=True)
class HeldOut:
    """What a stack is weighted on."""

    probabilities: dict[str, FloatArray]  # by model, of each observed state
    weights: FloatArray


def ranked(rows: dict[str, dict[str, Any]]) -> pd.DataFrame:
    """The table of a comparison from its rows by name."""
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=[*FIGURES, "lags", "note"])
    table.index.name = "model"
    table["note"] = [note if isinstance(note, str) else "" for note in table["note"]]
    table["lags"] = pd.Series({name: row.get("lags") or [] for name, row in rows.items()}, dtype=object)
    # Rounding lets equal models keep their order, in which the simpler come first.
    return table.sort_values("log_loss", kind="stable", key=lambda losses: losses.round(12))


def _table(
    trials: dict[str, Trial], reasons: dict[str, str], weights: FloatArray, clusters: Any
) -> pd.DataFrame:
    with np.errstate(divide="ignore"):
        losses = {
            name: -np.nansum(np.log(np.minimum(trial.probability, 1)), axis=0)
            for name, trial in trials.items()
        }
    best = min(losses, key=lambda name: round(float(np.average(losses[name], weights=weights)), 12))
    rows: dict[str, dict[str, Any]] = {}
    for name, trial in trials.items():
        figures = (
            *mean_and_error(losses[name], weights, clusters),
            *mean_and_error(losses[name] - losses[best], weights, clusters),
            np.average(np.nanmean(trial.brier, axis=0), weights=weights),
            np.average(np.nanmean(trial.correct, axis=0), weights=weights),
            float(trial.model.n_params_),
            trial.seconds,
        )
        rows[name] = dict(zip(FIGURES, figures, strict=True)) | {"lags": trial.model.lags_}
    return ranked(rows | {name: {"note": reason} for name, reason in reasons.items()})


def run_comparison(
    contents: Contents, models: Any, splits: int | None, max_lag: int | None, initial: str,
    generator: np.random.Generator, n_jobs: int | None,
) -> tuple[Comparison, HeldOut]:  # fmt: skip
    if splits is None:
        splits = _DEFAULT_SPLITS if contents.timeline.offsets[-1] < _ROWS_FOR_ONE_SPLIT else 1
    max_lag = None if max_lag is None else check_integer("max_lag", max_lag, 1, MAX_LAG)
    candidates = candidates_for(models, contents, max_lag, initial, int(generator.integers(2**31)))
    parts = make_splits(contents, check_integer("splits", splits, 1, 100), generator)
    if not parts:
        raise LagwiseError(
            "There are too few rows to hold any out. Give more data, or fit one family directly."
        )
    reasons = {name: model for name, model in candidates.items() if isinstance(model, str)}
    # The last families are the slowest, and starting them first keeps every worker busy to the end.
    runnable = {
        name: model for name, model in reversed(candidates.items()) if isinstance(model, SequenceModel)
    }
    tasks = [(model, contents, part) for model in runnable.values() for part in parts]
    with warnings.catch_warnings(), progress("Comparing models", len(tasks)) as advance:
        warnings.simplefilter("ignore", LagwiseWarning)  # they concern fits that the user never sees
        results = iter(task_map(run_trial, tasks, check_n_jobs(n_jobs), advance))
    trials: dict[str, Trial] = {}
    for name in runnable:
        own = [next(results) for _ in parts]
        done = [trial for trial in own if isinstance(trial, Trial)]
        if len(done) < len(own):
            reasons[name] = next(reason for reason in own if isinstance(reason, str))
            continue
        scores = (
            np.concatenate(arrays, axis=1) for arrays in zip(*(trial[2:] for trial in done), strict=True)
        )
        trials = {name: Trial(done[-1].model, done[-1].seconds, *scores)} | trials
    if not trials:
        raise LagwiseError(f"No model could be fitted. {reasons['independence']}")
    weights = np.concatenate([part.test_weights for part in parts])
    how = "by whole sequence" if is_panel(contents) else "forward in time"
    comparison = Comparison(
        _table(trials, reasons, weights, clusters_of(contents, parts)),
        {name: trial.model for name, trial in trials.items()},
        f"{counted(round(weights.sum()), 'row')}, {how}, in {counted(len(parts), 'split')}",
    )
    observed = ~np.isnan(next(iter(trials.values())).probability)
    probabilities = {name: trial.probability[observed] for name, trial in trials.items()}
    return comparison, HeldOut(probabilities, np.broadcast_to(weights, observed.shape)[observed])


def compare(
    data: Any,
    models: Any = None,
    *,
    covariates: Any = None,
    splits: int | None = None,
    max_lag: int | None = None,
    initial: str = "auto",
    random_state: Any = 0,
    n_jobs: int | None = None,
) -> Comparison:
    """Fit every family that applies, or the given `models`, and score all on the same held-out rows.

    Rows are held out forward in time, or by whole sequence in a panel of ten or more. Nothing from them
    reaches a fit, cut points and scaling included; only the list of states is shared. Independence and a
    first-order chain are always there as yardsticks.

    Parameters
    ----------
    models
        Names such as "tree" or "mtd", estimators, or a dict of either by the name to show.
    splits
        One split holds out a quarter of the rows. Several cover the later half of a series, or all of a
        panel. By default 3, or 1 from 20,000 rows on.
    max_lag
        How far back the families given by name may look. By default each decides for itself.
    initial
        Passed on to every model, unless "auto".
    """
    contents = contents_of(data, covariates, multivariate=False)
    initial = check_choice("initial", initial, INITIAL_RULES)
    return run_comparison(contents, models, splits, max_lag, initial, make_generator(random_state), n_jobs)[0]
