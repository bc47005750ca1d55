"""The chapters of the report that are about the model: its rank, summary, effects, checks and forecast."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE
from lagwise.data.sequences import Sequences
from lagwise.data.tables.contents import Contents
from lagwise.display.figures.checks import checks_figures
from lagwise.display.figures.effect_curves import moves_figure
from lagwise.display.figures.workflow import effects_figure, forecast_figure
from lagwise.display.html.page import Chapter
from lagwise.display.html.pictures import pictures
from lagwise.display.summary import Section
from lagwise.display.text.effect_curves import percentages
from lagwise.display.words import counted, joined
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.rules.learning import notes_on_rules
from lagwise.models.base.rules.transitions import last_seen
from lagwise.registry import model_named
from lagwise.workflow.checking.checks import checks_of
from lagwise.workflow.checking.effects import changes_of, effects_table, moves_table
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.comparing.comparison import Comparison

_NOTICEABLE = 0.005  # a smaller effect prints as 0 points
_NOTICEABLE_FACTOR = 0.05  # a rare move is judged by its change relative to itself
_ONE_SIGN = 0.8  # an effect has a direction if its mean is at least this share of its mean size
_MOST_FORECAST_FIGURES = 6
_FORECAST_PATHS = 1_000  # the error that this leaves is too small to see in a picture
_CHECKED_LAGS = 20  # as in `check`
_MOST_TREE_ROWS = 50_000  # the tree is only for reading, and more rows would only make it too large to draw
_WIDEST_FIGURE = 13  # inches
_SHOWN_ELSEWHERE = ("Held-out scores", "Left out", "Sources", "Longer lags")
_TREE_FACTS = ("Covariates", "Lags", "Contexts")


def comparison_chapter(comparison: Comparison) -> Chapter:
    summary = comparison.summary()
    sentences = [*summary.findings, f"Held out: {comparison.design}."]
    return Chapter("Comparison", sentences, figures=pictures(comparison.plot()), details=summary.sections)


def _is_tree(estimator: Any) -> bool:
    """Say whether the estimator is a context tree, or a stack whose picture is that of one."""
    return hasattr(getattr(estimator, "explanation_", estimator), "contexts_")


def _summary_chapter(estimator: Any, said: list[str], *, drawn: bool) -> Chapter:
    """Show an estimator's summary, without the sentences and notes that are `said` elsewhere on the page."""
    summary = estimator.summary()
    sections = [section for section in summary.sections if section.title not in _SHOWN_ELSEWHERE]
    facts = {name: fact for name, fact in summary.facts.items() if not name.startswith(("States", "Held"))}
    sentences, notes = ([one for one in own if one not in said] for own in (summary.findings, summary.notes))
    figures = []
    if drawn:
        figure = estimator.plot()
        # A tree is worth scrolling for. The table of a long chain with many states is not, and the tree follows.
        if _is_tree(estimator) or figure.get_figwidth() <= _WIDEST_FIGURE:
            figures = pictures(figure)
    return Chapter(
        "The model", sentences, {"Model": summary.title} | facts, figures, details=sections, notes=notes
    )


def _exits_from_absorbing_states(applied: ModelOnData) -> list[str]:
    """Name each state that the fit found never left, but that these data leave, with the number of exits."""
    data, model, found = applied.data, applied.model, []
    for series, (alphabet, rules) in enumerate(zip(model.schema.series, model.rules.series, strict=False)):
        if not rules.detected:
            continue
        rows = np.flatnonzero(data.codes[series] != HOLE)
        last = last_seen(data, rows, series)
        for state in rules.detected:
            if n_exits := int(np.sum((last == state) & (data.codes[series, rows] != state))):
                found.append(f"{alphabet.labels[state]} {counted(n_exits, 'time')}")
    return found


def model_chapter(applied: ModelOnData, said: list[str], *, drawn: bool = True) -> Chapter:
    """Show the model. Where it was fitted to other data, its notes must not contradict the table of transitions."""
    model, exits = applied.model, _exits_from_absorbing_states(applied)
    if not exits:
        return _summary_chapter(model.estimator, said, drawn=drawn)
    outdated = [
        note for note in notes_on_rules(model.rules, model.schema) if note.startswith("Taken as absorbing")
    ]
    chapter = _summary_chapter(model.estimator, [*said, *outdated], drawn=drawn)
    sentence = (
        f"These data leave {joined(exits)}, though the model takes that as impossible, since it never happened in "
        "the rows that it was fitted to. Fit it with absorbing=[] to allow it."
    )
    return replace(chapter, sentences=[*chapter.sentences, sentence])


def tree_chapters(applied: ModelOnData) -> list[Chapter]:
    """Show a context tree too, unless the model is one: it is the easiest to read, even if another predicts better."""
    estimator = applied.model.estimator
    if _is_tree(estimator) or len(applied.contents.series) > 1:
        return []
    members = getattr(estimator, "models_", None)
    tree = members.get("tree") if isinstance(members, dict) else None
    if tree is None:
        sample = ModelOnData.of(
            estimator, Sequences._of(applied.contents), most_rows=_MOST_TREE_ROWS
        ).contents
        try:
            tree = model_named("tree", bool(sample.covariates)).fit(Sequences._of(sample))
        except LagwiseError:
            return []
    chapter = _summary_chapter(tree, [], drawn=True)
    facts = {name: fact for name, fact in chapter.facts.items() if name in _TREE_FACTS}
    sentences = [
        "This is what a context tree, the easiest model to read, finds by itself.",
        *chapter.sentences,
    ]
    return [replace(chapter, title="The best tree", sentences=sentences, facts=facts, notes=[])]


def _largest_effect(table: pd.DataFrame) -> str:
    row = table.loc[table["mean_size"].round(12)[::-1].idxmax()]  # of two states, the second
    outcome = f"{row['series']} = {row['state']}" if "series" in table else row["state"]
    subject = f"{row['covariate']} ({row['change']})"
    amount = f"the probability of {outcome} by about {100 * row['mean_size']:.1f} percentage points"
    if abs(row["effect"]) < _ONE_SIGN * row["mean_size"]:
        return f"{subject} shifts {amount}, up or down by the past."
    return f"{subject} {'raises' if row['effect'] > 0 else 'lowers'} {amount}."


def _largest_move(table: pd.DataFrame) -> str:
    row = table.iloc[0]
    before, after = percentages(row[["before", "after"]].to_numpy(np.float64))
    return (
        f"{row['covariate']} ({row['change']}) changes the move from {row['from']} to {row['to']} most: its "
        f"probability in one step goes from {before} to {after}."
    )


def effects_chapter(sample: ModelOnData, unconfirmed: list[str]) -> Chapter:
    """Show the covariate effects: on single moves where states are sticky, and otherwise on the next state.

    `unconfirmed` are the sources that `explain` tried and did not find.
    """
    changes = list(changes_of(sample.data))
    if len(table := moves_table(sample, changes)):
        shown = table[(table["after"] - table["before"]).abs() > _NOTICEABLE_FACTOR * table["before"]]
        largest, draw = _largest_move, moves_figure
        nothing = f"No covariate makes a common move over {_NOTICEABLE_FACTOR:.0%} more or less likely."
        reading = (
            "Most steps stay in the same state, so each arrow shows the one move that a covariate changes most. "
            "Small changes add up: covariate_effects with steps= gives that in the time spent in each state."
        )
    else:
        table = effects_table(sample, changes)
        shown, largest, draw = table[table["mean_size"] > _NOTICEABLE], _largest_effect, effects_figure
        nothing = (
            f"No covariate moves this model's probabilities by over {100 * _NOTICEABLE:g} points on average."
        )
        reading = (
            "Each bar is the average change in a next state's probability when one covariate changes as its label "
            "says."
        )
    if not len(shown):
        return Chapter("Covariate effects", [nothing])
    doubtful = shown["covariate"].isin(unconfirmed)
    sentences = [f"In this model, {largest(shown if doubtful.all() else shown[~doubtful])}"]
    if doubtful.any():
        names = joined(shown.loc[doubtful, "covariate"].unique())
        sentences.append(f"The effect of {names} may be chance: the answer above found no clear gain there.")
    sentences.append(f"{reading} These are associations, not causes.")
    return Chapter(
        "Covariate effects", sentences, figures=pictures(draw(shown)), details=[Section("Table", table)]
    )


def checks_chapter(sample: ModelOnData) -> Chapter:
    """Run the checks, without the simulations of `check`, which take longer than all of its tests."""
    checks = checks_of(sample, _CHECKED_LAGS, [])
    runs = checks.run_lengths.drop(columns=["simulated_mean", "std_error", "simulated_longest"])
    summary = checks.summary()
    sentences = [*summary.findings, "The checks are lenient on rows that the model was fitted to."]
    if sample.data.n_rows < sample.n_rows_given:
        sentences.append(
            f"Their rows are from a sample of the {sample.n_rows_given:,}; lagwise check takes more."
        )
    details = [
        Section(one.title, runs) if one.body is checks.run_lengths else one for one in summary.sections
    ]
    return Chapter("Checks", sentences, figures=pictures(*checks_figures(checks)), details=details)


def _last_values(history: Contents, needed: set[str]) -> dict[str, Any]:
    """Return the last known value of each `needed` covariate that is not static."""
    held: dict[str, Any] = {}
    for covariate in history.covariates:
        if covariate.name not in needed or covariate.role == "static":
            continue
        present = covariate.values[~np.isnan(covariate.values)]
        if not len(present):
            held[covariate.name] = np.nan
        else:
            held[covariate.name] = (
                present[-1] if covariate.levels is None else covariate.levels[int(present[-1])]
            )
    return held


def _titled_forecasts(result: Any, name_of_only_series: str) -> dict[str, pd.DataFrame]:
    """Split a result of `forecast` into one table for each series and scenario, by title."""
    frames = {}
    for name, frame in (result if isinstance(result, dict) else {name_of_only_series: result}).items():
        if frame.index.nlevels == 1:
            frames[f"Forecast of {name}"] = frame
            continue
        for scenario, part in frame.groupby(level="scenario", sort=False):
            frames[f"Forecast of {name}: {scenario}"] = part
    return frames


def forecast_chapter(applied: ModelOnData, steps: int, future: Any) -> Chapter:
    """Forecast the last sequence that has not ended."""
    model, timeline = applied.model, applied.contents.timeline
    filled = np.flatnonzero(np.diff(timeline.offsets))
    running = filled[~np.isin(applied.data.y[timeline.offsets[filled + 1] - 1], model.rules.absorbing)]
    if not len(running):
        return Chapter("Forecast", ["Every sequence has ended, so there is nothing to forecast."])
    last = int(running[-1])
    history = applied.contents.spans(timeline.offsets[[last]], timeline.offsets[[last + 1]])
    sentences = [f"The probability of each state in the next {counted(steps, 'step')}."]
    if model.time_unit is not None and model.schema.time_kind == "visit":
        sentences.append("A step is a visit after the usual wait.")
    if len(timeline.offsets) > 2:
        which = "the last sequence" if last == filled[-1] else "the last sequence that has not ended"
        sentences.append(f"This is for {which}, {brief(timeline.ids[last] if timeline.ids else last)}.")
    if future is None and (held := _last_values(history, model.covariates_used)):
        future = held
        sentences.append(f"It is a scenario in which the last values of {joined(held)} hold throughout.")
    result = model.estimator.forecast(Sequences._of(history), steps, future=future, n_paths=_FORECAST_PATHS)
    frames = _titled_forecasts(result, model.schema.series[0].name)
    if error := max(frame.attrs["standard_error"] for frame in frames.values()):
        sentences.append(f"Later steps are simulated, with a standard error of at most {error:.1g}.")
    figures = [
        forecast_figure(frame, title) for title, frame in list(frames.items())[:_MOST_FORECAST_FIGURES]
    ]
    tables = [Section(title, frame.round(4)) for title, frame in frames.items()]
    return Chapter("Forecast", sentences, figures=pictures(*figures), details=tables)
