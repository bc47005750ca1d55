"""The chapters of the report that are about the model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.sequences import Sequences
from lagwise.display.figures.checks import checks_figures
from lagwise.display.figures.workflow import effects_figure, forecast_figure
from lagwise.display.html.page import Chapter
from lagwise.display.html.pictures import pictures
from lagwise.display.summary import Section
from lagwise.display.words import counted, joined
from lagwise.errors import brief
from lagwise.models.base.estimator import SequenceModel
from lagwise.workflow.checking.checks import checks_of
from lagwise.workflow.checking.effects import changes_of, effects_table
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.comparing.comparison import Comparison

_NOTICEABLE = 0.005
_MOST_FORECAST_SERIES = 6
_PATHS = 1_000  # the error that this leaves is too small to see in a picture
_CHECKED_LAGS = 20
_WIDEST = 13  # inches
_SHOWN_ELSEWHERE = ("Held-out scores", "Left out", "Sources", "Longer lags")
_TREE_FACTS = ("Covariates", "Lags", "Contexts")


def comparison_chapter(comparison: Comparison) -> Chapter:
    summary = comparison.summary()
    sentences = [*summary.findings, f"Held out: {comparison.design}."]
    return Chapter("Comparison", sentences, figures=pictures(comparison.plot()), details=summary.sections)


def is_tree(model: SequenceModel) -> bool:
    """Or a stack whose picture is that of a tree."""
    return hasattr(getattr(model, "explanation_", model), "contexts_")


def model_chapter(model: SequenceModel, said: list[str], *, drawn: bool = True) -> Chapter:
    """`said` are the sentences and notes that stand elsewhere on the page."""
    summary = model.summary()
    sections = [section for section in summary.sections if section.title not in _SHOWN_ELSEWHERE]
    facts = {"Model": summary.title} | {
        name: fact for name, fact in summary.facts.items() if not name.startswith(("States", "Held"))
    }
    sentences, notes = ([one for one in own if one not in said] for own in (summary.findings, summary.notes))
    figure = model.plot() if drawn else None
    # A tree is worth scrolling for. The table of a long chain with many states is not, and the tree follows.
    figures = (
        pictures(figure)
        if figure is not None and (is_tree(model) or figure.get_figwidth() <= _WIDEST)
        else []
    )
    return Chapter("The model", sentences, facts, figures, details=sections, notes=notes)


def tree_chapter(tree: SequenceModel) -> Chapter:
    chapter = model_chapter(tree, [])
    facts = {name: fact for name, fact in chapter.facts.items() if name in _TREE_FACTS}
    opening = "This is what a context tree, the easiest model to read, finds by itself."
    return replace(
        chapter, title="The best tree", sentences=[opening, *chapter.sentences], facts=facts, notes=[]
    )


def _largest_effect(table: pd.DataFrame) -> str:
    row = table.loc[table["mean_size"].round(12)[::-1].idxmax()]  # of two states, the second
    outcome = f"{row['series']} = {row['state']}" if "series" in table else row["state"]
    verb = (
        "shifts"
        if abs(row["effect"]) < 0.8 * row["mean_size"]
        else "raises"
        if row["effect"] > 0
        else "lowers"
    )
    return (
        f"{row['covariate']} ({row['change']}) {verb} the probability of {outcome} by about "
        f"{100 * row['mean_size']:.1f} percentage points{', up or down by the past' * (verb == 'shifts')}."
    )


def effects_chapter(sample: ModelOnData, unconfirmed: list[str]) -> Chapter:
    """`unconfirmed` are the sources that `explain` tried and did not find."""
    table = effects_table(sample, list(changes_of(sample.data)))
    shown = table[table["mean_size"] > _NOTICEABLE]
    if not len(shown):
        sentence = (
            f"No covariate moves this model's probabilities by over {100 * _NOTICEABLE:g} points on average."
        )
        return Chapter("Covariate effects", [sentence])
    doubtful = shown["covariate"].isin(unconfirmed)
    sentences = [f"In this model, {_largest_effect(shown if doubtful.all() else shown[~doubtful])}"]
    if doubtful.any():
        names = joined(shown.loc[doubtful, "covariate"].unique())
        sentences.append(f"The effect of {names} may be chance: the answer above found no clear gain there.")
    sentences.append(
        "Each bar is the average change in a next state's probability when one covariate changes as its label "
        "says. These are associations, not causes."
    )
    figures = pictures(effects_figure(shown))
    return Chapter("Covariate effects", sentences, figures=figures, details=[Section("Table", table)])


def checks_chapter(sample: ModelOnData) -> Chapter:
    """Without the simulations of `check`, which take longer than all of its tests."""
    checks = checks_of(sample, _CHECKED_LAGS, [])
    runs = checks.run_lengths.drop(columns=["simulated_mean", "std_error", "simulated_longest"])
    summary = checks.summary()
    sentences = [*summary.findings, "The checks are lenient on rows that the model was fitted to."]
    if sample.data.n_rows < sample.n_rows_given:
        sentences.append(
            f"Their rows come from a sample of the {sample.n_rows_given:,}; lagwise check takes more."
        )
    details = [
        Section(one.title, runs) if one.body is checks.run_lengths else one for one in summary.sections
    ]
    return Chapter("Checks", sentences, figures=pictures(*checks_figures(checks)), details=details)


def _last_values(history: Sequences, needed: set[str]) -> dict[str, Any]:
    held: dict[str, Any] = {}
    for covariate in history._contents.covariates:
        present = covariate.values[~np.isnan(covariate.values)]
        if covariate.name in needed and covariate.role != "static":
            last = present[-1] if len(present) else np.nan
            held[covariate.name] = (
                last if covariate.levels is None or not len(present) else covariate.levels[int(last)]
            )
    return held


def forecast_chapter(applied: ModelOnData, steps: int, future: Any) -> Chapter:
    model, timeline = applied.model, applied.contents.timeline
    filled = np.flatnonzero(np.diff(timeline.offsets))
    ends = applied.data.codes[0, timeline.offsets[filled + 1] - 1]
    if not len(running := filled[~np.isin(ends, model.rules.absorbing)]):
        return Chapter("Forecast", ["Every sequence has ended, so there is nothing to forecast."])
    last = int(running[-1])
    history = Sequences._of(
        applied.contents.spans(timeline.offsets[last : last + 1], timeline.offsets[last + 1 : last + 2])
    )
    sentences = [f"The probability of each state in the next {counted(steps, 'step')}."]
    if len(timeline.offsets) > 2:
        which = "the last sequence" if last == filled[-1] else "the last sequence that has not ended"
        sentences.append(f"This is for {which}, {brief(timeline.ids[last] if timeline.ids else last)}.")
    if future is None and (future := _last_values(history, model.covariates_used) or None):
        sentences.append(f"It is a scenario in which the last values of {joined(future)} hold throughout.")
    result = model.forecast(history, steps, future=future, n_paths=_PATHS)
    frames: dict[str, pd.DataFrame] = {}
    for name, frame in (
        result.items() if isinstance(result, dict) else [(model.schema.series[0].name, result)]
    ):
        scenarios = frame.groupby(level="scenario", sort=False) if frame.index.nlevels > 1 else [("", frame)]
        frames |= {
            f"Forecast of {name}{f': {scenario}' if scenario else ''}": part for scenario, part in scenarios
        }
    if error := max(frame.attrs["standard_error"] for frame in frames.values()):
        sentences.append(f"Later steps are simulated, with a standard error of at most {error:.1g}.")
    shown = list(frames.items())[:_MOST_FORECAST_SERIES]
    tables = [Section(title, frame.round(4)) for title, frame in frames.items()]
    return Chapter(
        "Forecast",
        sentences,
        figures=pictures(*(forecast_figure(frame, title) for title, frame in shown)),
        details=tables,
    )
