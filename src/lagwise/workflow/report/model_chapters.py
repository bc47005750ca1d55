"""The chapters of the report that are about the model."""

from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.sequences import Sequences
from lagwise.display.figures.workflow import effects_figure, forecast_figure
from lagwise.display.html.page import Chapter
from lagwise.display.summary import Section
from lagwise.display.words import counted, joined
from lagwise.errors import brief
from lagwise.models.base.estimator import SequenceModel
from lagwise.workflow.checking.checks import check
from lagwise.workflow.checking.effects import covariate_effects
from lagwise.workflow.checking.model_on_data import Applied
from lagwise.workflow.comparing.comparison import Comparison

_NOTICEABLE = 0.005
_MOST_FORECAST_SERIES = 6


def comparison_chapter(comparison: Comparison) -> Chapter:
    summary = comparison.summary()
    sections = summary.sections
    return Chapter(
        "Comparison",
        [*summary.findings, f"Held out: {comparison.design}."],
        {},
        [comparison.plot()],
        sections,
    )


def model_chapter(model: SequenceModel, said: list[str], title: str = "The model") -> Chapter:
    summary = model.summary()
    sections = [
        section
        for section in summary.sections
        if section.title not in ("Held-out scores", "Left out", "Sources", "Longer lags")
    ]
    facts = {"Model": summary.title} | {
        name: fact for name, fact in summary.facts.items() if not name.startswith(("States", "Held"))
    }
    notes = [note for note in summary.notes if note not in model._result.notes]
    sentences = [sentence for sentence in summary.findings if sentence not in said]
    return Chapter(title, sentences, facts, [model.plot()], sections[:1], sections[1:], notes)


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
        f"{row['covariate']} ({row['change']}) {verb} the chance of {outcome} by about "
        f"{100 * row['mean_size']:.1f} percentage points{', up or down by the past' * (verb == 'shifts')}."
    )


def effects_chapter(model: SequenceModel, data: Sequences) -> Chapter:
    table = covariate_effects(model, data)
    if not (table["mean_size"] > _NOTICEABLE).any():
        return Chapter("Covariate effects", ["No covariate has a noticeable effect on the predictions."])
    sentence = (
        "The average change in the next state's probability when one covariate changes as its label says. "
        "A category is set against the first one. These are associations, not causes."
    )
    return Chapter(
        "Covariate effects",
        [_largest_effect(table), sentence],
        figures=[effects_figure(table[table["mean_size"] > _NOTICEABLE])],
        details=[Section("Table", table)],
    )


def checks_chapter(model: SequenceModel, data: Sequences) -> Chapter:
    checks = check(model, data)
    summary = checks.summary()
    sentences = [*summary.findings, "The checks are lenient on rows that the model was fitted to."]
    return Chapter("Checks", sentences, figures=[checks.plot()], details=summary.sections)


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


def forecast_chapter(applied: Applied, steps: int, future: Any) -> Chapter:
    model, timeline = applied.model, applied.contents.timeline
    filled = np.flatnonzero(np.diff(timeline.offsets))
    ends = applied.data.codes[0, timeline.offsets[filled + 1] - 1]
    if not len(running := filled[~np.isin(ends, model._rules.absorbing)]):
        return Chapter("Forecast", ["Every sequence has ended, so there is nothing to forecast."])
    last = int(running[-1])
    history = Sequences._of(
        applied.contents.spans(timeline.offsets[last : last + 1], timeline.offsets[last + 1 : last + 2])
    )
    sentences = [f"The chance of each state in the next {counted(steps, 'step')}."]
    if len(timeline.offsets) > 2:
        which = "the last sequence" if last == filled[-1] else "the last sequence that has not ended"
        sentences.append(f"This is for {which}, {brief(timeline.ids[last] if timeline.ids else last)}.")
    if future is None and (future := _last_values(history, model._covariates_used()) or None):
        sentences.append(f"It is a scenario in which the last values of {joined(future)} hold throughout.")
    result = model.forecast(history, steps, future=future)
    frames: dict[str, pd.DataFrame] = {}
    for name, frame in (
        result.items() if isinstance(result, dict) else [(model._schema.series[0].name, result)]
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
        figures=[forecast_figure(frame, title) for title, frame in shown],
        details=tables,
    )
