"""Gather what the HTML report says."""

import os
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from lagwise.data.sequences import Sequences
from lagwise.data.writing import write_atomically
from lagwise.display.figures.workflow import effects_figure, forecast_figure
from lagwise.display.html.page import Chapter, render_page
from lagwise.display.summary import Section
from lagwise.display.text.tree import law_text
from lagwise.display.words import counted, joined
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.estimator import SequenceModel
from lagwise.workflow.checking.checks import check
from lagwise.workflow.checking.effects import covariate_effects
from lagwise.workflow.checking.model_on_data import Applied
from lagwise.workflow.comparing.comparison import Comparison

_NOTICEABLE = 0.005
_MOST_FORECAST_SERIES = 6


def _data_chapter(applied: Applied) -> Chapter:
    data, result = Sequences._of(applied.contents), applied.model._result
    facts = {"Rows": f"{len(data):,}, in {counted(data.n_sequences, 'sequence')}"}
    if result.n_obs:
        facts["Rows fitted"] = f"{round(result.n_obs, 1):,.10g}"
    for alphabet, codes in zip(applied.model._schema.series, applied.data.codes, strict=True):
        counts = np.bincount(codes + 1, minlength=len(alphabet.labels) + 1)[1:]
        shares = law_text(counts / max(counts.sum(), 1), alphabet.labels)
        facts[f"States of {alphabet.name}"] = shares + (
            f", of {len(counts):,} states" if len(counts) > 4 else ""
        )
    for covariate in applied.contents.covariates:
        kind = (
            "numeric"
            if covariate.levels is None
            else counted(len(covariate.levels), "category", "categories")
        )
        missing = int(np.isnan(covariate.values).sum())
        facts[f"Covariate {covariate.name}"] = f"{covariate.role}, {kind}" + (
            f", {missing:,} missing" if missing else ""
        )
    return Chapter("The data", facts=facts, notes=list(result.notes) or data.notes)


def _comparison_chapter(comparison: Comparison) -> Chapter:
    summary = comparison.summary()
    sections = summary.sections
    return Chapter("Comparison", [f"Held out: {comparison.design}."], {}, [comparison.plot()], sections)


def _model_chapter(model: SequenceModel) -> Chapter:
    summary = model.summary()
    sections = [
        section for section in summary.sections if section.title not in ("Held-out scores", "Left out")
    ]
    facts = {"Model": summary.title} | {
        name: fact for name, fact in summary.facts.items() if not name.startswith(("States", "Held"))
    }
    notes = [note for note in summary.notes if note not in model._result.notes]
    return Chapter("The model", [], facts, [model.plot()], sections[:1], sections[1:], notes)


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


def _effects_chapter(model: SequenceModel, data: Sequences) -> Chapter:
    table = covariate_effects(model, data)
    if not (table["mean_size"] > _NOTICEABLE).any():
        return Chapter("Covariate effects", ["No covariate has a noticeable effect on the predictions."])
    sentence = (
        "The average change in the next state's probability when a number is one standard deviation higher, or "
        "a category replaces the first one. These are associations, not causes."
    )
    return Chapter(
        "Covariate effects",
        [_largest_effect(table), sentence],
        figures=[effects_figure(table)],
        details=[Section("Table", table)],
    )


def _checks_chapter(model: SequenceModel, data: Sequences) -> Chapter:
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


def _forecast_chapter(applied: Applied, steps: int, future: Any) -> Chapter:
    model, timeline = applied.model, applied.contents.timeline
    last = int(np.flatnonzero(np.diff(timeline.offsets))[-1])
    history = Sequences._of(
        applied.contents.spans(timeline.offsets[last : last + 1], timeline.offsets[last + 1 : last + 2])
    )
    sentences = [f"The chance of each state in the next {counted(steps, 'step')}."]
    if len(timeline.offsets) > 2:
        sentences.append(
            f"This is for the last sequence, {brief(timeline.ids[last] if timeline.ids else last)}."
        )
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


def report(
    result: Any,
    data: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    covariates: Any = None,
    steps: int = 10,
    future: Any = None,
) -> str | None:
    """One HTML page that works offline, for a fitted model or for the result of `compare`.

    It shows what was read, the finding, the comparison, the model, covariate effects, checks and a forecast of
    `steps` steps. For a comparison, the best model is first refitted on all of `data`. Without `future`,
    covariates are held at their last values. The page is written to `path`, or without one returned as text.
    """
    comparison, model = getattr(result, "comparison_", None), result
    if isinstance(result, Comparison):
        if not result.models:
            raise LagwiseError("This comparison belongs to an AutoChain. Pass the AutoChain itself.")
        comparison, model = result, clone(result.models[result.best]).fit(data, covariates=covariates)
    applied = Applied.of(model, data, covariates)
    sequences = Sequences._of(applied.contents)
    ranking = [] if comparison is None else comparison.summary().findings
    own = [sentence for sentence in model.summary().findings if sentence not in ranking]
    effects = [_effects_chapter(model, sequences)] if applied.contents.covariates else []
    own += [chapter.sentences[0] for chapter in effects]
    chapters = [
        _data_chapter(applied),
        *([] if comparison is None else [_comparison_chapter(comparison)]),
        _model_chapter(model),
        *effects,
        _checks_chapter(model, sequences),
        _forecast_chapter(applied, steps, future),
    ]
    names = joined(alphabet.name for alphabet in model._schema.series)
    title = "What decides the next state?" if names == "state" else f"What decides the next state of {names}?"
    page = render_page(title, [" ".join(part) for part in (own, ranking) if part], chapters)
    if path is None:
        return page
    write_atomically(path, page)
    return None
