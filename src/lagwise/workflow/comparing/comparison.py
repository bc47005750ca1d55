"""Fit every family that applies, and score all on the same held-out rows.

`candidates` lists the models, `splitting` holds rows out, and `held_out` fits and scores each model on each
split. This file runs those trials and ranks the models, for `compare` and for `AutoChain`. The latter asks for a
**race**, in which costly data get a single split, and models that are hopeless on the first split skip the others.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lagwise.data.coding.coded import INITIAL_RULES
from lagwise.data.limits import MAX_LAG
from lagwise.data.tables.assembly import Contents
from lagwise.display.progress import progress
from lagwise.display.summary import Summary
from lagwise.display.text.comparison import comparison_findings, comparison_sections
from lagwise.display.words import counted
from lagwise.errors import LagwiseError, silenced
from lagwise.models.base.arguments import check_choice, check_integer, check_n_jobs, make_generator
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.inputs import contents_of
from lagwise.numerics.parallel import task_map
from lagwise.workflow.comparing.candidates import Candidates, candidates_for
from lagwise.workflow.comparing.held_out import HeldOut, HeldOutScoring, Trial, joined_trials, run_trial
from lagwise.workflow.comparing.racing import hopeless
from lagwise.workflow.comparing.splitting import Split, has_counts, is_panel, make_splits, splits_by_time

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["FIGURES", "Comparison", "HeldOut", "compare", "ranked", "run_comparison"]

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
_DEFAULT_SPLITS = 3
_MOST_SPLITS = 100  # each costs a fit of every model
_ROWS_FOR_ONE_SPLIT = 20_000  # one split then holds out 5,000 rows, at a third of the cost of three
_CELLS_FOR_ONE_SPLIT = 50_000  # in a race, rows times states, which the cost of a fit follows
_SLOW_TO_COMPILE = ("tree", "tensor")


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`.

    Attributes
    ----------
    table
        One row per model, best first. `difference` is the log loss less the best one, and `difference_error` is
        the standard error of that paired difference. A model that does not apply or fails has no figures, and
        the reason in `note`.
    models
        The estimators by name, as fitted on the last training part.
    design
        How rows were held out, in words.
    """

    table: pd.DataFrame
    models: dict[str, Any]
    design: str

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
        """Give the ranking in words and as a table.

        Returns
        -------
        Summary
        """
        findings = comparison_findings(self.table, self.simplest)
        return Summary(
            "Comparison of models", findings, {"Held out": self.design}, comparison_sections(self.table)
        )

    def plot(self) -> "Figure":
        """Draw each model's log loss above the best, with two standard errors.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.workflow import comparison_figure

        return comparison_figure(self.table)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def ranked(rows: dict[str, dict[str, Any]]) -> pd.DataFrame:
    """Make the table of a comparison from its rows by name, best first."""
    columns = [*FIGURES, "lags", "note"]
    if any("top_k" in row for row in rows.values()):
        columns.insert(columns.index("accuracy") + 1, "top_k")
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(columns=columns)
    table.index.name = "model"
    table["note"] = [note if isinstance(note, str) else "" for note in table["note"]]
    table["lags"] = pd.Series({name: row.get("lags") or [] for name, row in rows.items()}, dtype=object)
    # Rounding lets equal models keep their order, in which the simpler come first.
    return table.sort_values("log_loss", kind="stable", key=lambda losses: losses.round(12))


def _table(
    trials: dict[str, Trial], reasons: dict[str, str], scoring: HeldOutScoring, top_k: int | None
) -> pd.DataFrame:
    """Average each trial's scores into a row. The models in `reasons` get only a note."""
    _, gaps = scoring.gaps(trials)
    rows: dict[str, dict[str, Any]] = {}
    for name, trial in trials.items():
        figures = (  # in the order of FIGURES
            *scoring.mean_and_error(trial.losses),
            *gaps[name],
            np.average(np.nanmean(trial.brier, axis=0), weights=scoring.weights),
            np.average(trial.in_top(1), weights=scoring.weights),
            float(trial.model.n_params_),
            trial.seconds,
        )
        rows[name] = dict(zip(FIGURES, figures, strict=True)) | {"lags": trial.model.lags_}
        if top_k is not None:
            rows[name]["top_k"] = np.average(trial.in_top(top_k), weights=scoring.weights)
    return ranked(rows | {name: {"note": reason} for name, reason in reasons.items()})


def _design(contents: Contents, parts: list[Split], by_time: bool) -> str:
    """Say in words how the rows were held out."""
    counts = has_counts(contents)
    n_rows = sum(part.test_weights.sum() if counts else len(part.test_rows) for part in parts)
    if by_time and len(contents.timeline.offsets) > 2:
        unit = "steps" if contents.timeline.clock is None else "times"
        how = f"forward in time, with all sequences cut at the same {unit}"
    else:
        how = "by whole sequence" if is_panel(contents) else "forward in time"
    design = f"{counted(round(n_rows), 'row')}, {how}, in {counted(len(parts), 'split')}"
    if contents.weights is None or counts or contents.has_sampling_weights or contents.weights.max() == 1:
        return design
    return f"{design}; a weighted sequence counts as one, unless weight_kind='counts'"


def _run_trials(
    candidates: Candidates, contents: Contents, parts: list[Split], n_jobs: int | None, race: bool
) -> tuple[dict[str, Trial], dict[str, str]]:
    """Return the scores of each model that finished every split, and the reason for each that did not."""
    reasons = {name: model for name, model in candidates.items() if isinstance(model, str)}
    models = {name: model for name, model in candidates.items() if isinstance(model, SequenceModel)}
    done: dict[str, list[Trial]] = {name: [] for name in models}
    # Starting the slowest first keeps every worker busy to the end. Those are the families that are slow to compile,
    # and then the last in the list.
    order = sorted(models, key=lambda name: name in _SLOW_TO_COMPILE)[::-1]
    rounds = [parts[:1], parts[1:]] if race and len(parts) > 1 else [parts]
    with progress("Comparing models", len(models) * len(parts)) as advance:
        for splits in rounds:
            entries = [(name, part) for name in order if name not in reasons for part in splits]
            advance(len(models) * len(splits) - len(entries))  # the trials that are skipped count as done
            tasks = [(models[name], contents, part) for name, part in entries]
            for (name, _), result in zip(entries, task_map(run_trial, tasks, n_jobs, advance), strict=True):
                if isinstance(result, str):
                    reasons.setdefault(name, result)
                else:
                    done[name].append(result)
            if splits is not rounds[-1]:
                first = {name: own[0] for name, own in done.items() if own}
                reasons |= hopeless(first, HeldOutScoring.of(contents, splits))
    return {name: joined_trials(own) for name, own in done.items() if name not in reasons}, reasons


def _default_splits(contents: Contents, race: bool) -> int:
    """Return the number of splits where the user gave none: one if the data are large, and else three."""
    n_rows, n_states = contents.timeline.offsets[-1], max(len(one.labels) for one in contents.series)
    is_costly = race and n_rows >= _ROWS_FOR_ONE_SPLIT // 4 and n_rows * n_states >= _CELLS_FOR_ONE_SPLIT
    return 1 if is_costly or n_rows >= _ROWS_FOR_ONE_SPLIT else _DEFAULT_SPLITS


def run_comparison(
    contents: Contents,
    models: Any,
    splits: int | None,
    max_lag: int | None,
    initial: str,
    generator: np.random.Generator,
    n_jobs: int | None,
    *,
    race: bool = False,
    by_time: bool = False,
    top_k: int | None = None,
) -> tuple[Comparison, HeldOut]:
    """Do the work of `compare`, and also return the held-out probabilities that a stack is weighted on.

    With `race`, models that are `hopeless` on the first split skip the others, and get no figures.
    """
    if splits is None:
        splits = _default_splits(contents, race)
    max_lag = None if max_lag is None else check_integer("max_lag", max_lag, 1, MAX_LAG)
    seed = int(generator.integers(2**31))
    candidates = candidates_for(models, contents, max_lag, initial, seed, race=race)
    splits = check_integer("splits", splits, 1, _MOST_SPLITS)
    parts = splits_by_time(contents, splits) if by_time else make_splits(contents, splits, generator)
    if not parts:
        raise LagwiseError(
            "There are too few rows to hold any out. Give more data, or fit one family directly."
        )
    with silenced():  # warnings would concern fits that the user never sees
        trials, reasons = _run_trials(candidates, contents, parts, check_n_jobs(n_jobs), race)
    if not trials:
        raise LagwiseError(f"No model could be fitted. {reasons['independence']}")
    scoring = HeldOutScoring.of(contents, parts, by_time)
    comparison = Comparison(
        _table(trials, reasons, scoring, top_k),
        {name: trial.model for name, trial in trials.items()},
        _design(contents, parts, by_time),
    )
    copies = None if contents.has_sampling_weights or is_panel(contents) else contents.step_weights()
    # Forward in time no copy crosses a split, so whole weights count in a stack as they do in a fit.
    weights = (
        scoring.weights if copies is None else copies[np.concatenate([part.test_rows for part in parts])]
    )
    return comparison, HeldOut.of(trials, weights)


def compare(
    data: Any,
    models: Any = None,
    *,
    covariates: Any = None,
    splits: int | None = None,
    split: str = "auto",
    top_k: int | None = None,
    max_lag: int | None = None,
    initial: str = "auto",
    random_state: Any = 0,
    n_jobs: int | None = None,
) -> Comparison:
    """Fit every family that applies, or the given `models`, and score all on the same held-out rows.

    Rows are held out forward in time, or by whole sequence in a panel of ten or more. Nothing from them
    reaches a fit, cut points and scaling included; only the list of states is shared. Independence and a
    first-order chain are always there as baselines. A weighted sequence is held out whole, unless
    `weight_kind="counts"` says that it stands for many.

    Parameters
    ----------
    data, covariates
        As in an estimator's `fit`, but in memory.
    models
        Names such as "tree" or "mtd", estimators, or a dict of either by the name to show.
    splits
        One split holds out a quarter of the rows. Several cover the later half of a series, or all of a
        panel. By default 3, or 1 from 20,000 rows on.
    split
        "time" cuts all the sequences of a panel at the same times, or without times at the same steps. That asks
        which model predicts the coming period best, where "auto" asks it of new sequences.
    top_k
        Adds the column `top_k`: the share of rows whose state was among this many likeliest.
    max_lag
        How far back the families given by name may look. By default each decides for itself.
    initial
        Passed on to every model, unless "auto".
    random_state
        The seed of a panel's folds, and of every model that has none of its own.
    n_jobs
        How many fits run at once.

    Returns
    -------
    Comparison
        First rows count in its scores, but all models share one prediction of them, so the ranks rest on the
        transitions.

    Examples
    --------
    >>> import lagwise as lw
    >>> lw.compare(list("aab" * 100), ["chain"]).best
    'chain'
    """
    contents = contents_of(data, covariates, multivariate=False)
    initial = check_choice("initial", initial, INITIAL_RULES)
    by_time = check_choice("split", split, ("auto", "time")) == "time"
    top_k = None if top_k is None else check_integer("top_k", top_k, 1)
    generator = make_generator(random_state)
    comparison, _ = run_comparison(
        contents, models, splits, max_lag, initial, generator, n_jobs, by_time=by_time, top_k=top_k
    )
    return comparison
