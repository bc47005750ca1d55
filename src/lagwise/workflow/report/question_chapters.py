"""The chapters of the report that answer a question: what decides, how it ends, who differs, and when it changed."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from lagwise.data.sequences import Sequences
from lagwise.display.figures.sources import draw_curves
from lagwise.display.html.page import Chapter
from lagwise.display.html.pictures import pictures
from lagwise.display.summary import Section
from lagwise.display.words import amount, joined
from lagwise.errors import LagwiseError
from lagwise.models.additive.sources import DRIFT, LAST_STATE
from lagwise.registry import model_named
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.questions.changes import change_points
from lagwise.workflow.questions.explain import Explanation
from lagwise.workflow.questions.groups import compare_groups
from lagwise.workflow.questions.outcomes import outcomes, plot_outcomes
from lagwise.workflow.questions.outcomes.observed import (
    ends_seen,
    ends_within_span,
    longest_span,
    longest_time,
)
from lagwise.workflow.questions.outcomes.question import mean_lengths

_MOST_COMPARED_GROUPS = 8  # that the picture has distinct colours for
_OUTCOME_PATHS = 2_000  # for a standard error of about one point
# These keep the search for changes, which sweeps the series hundreds of times, to a small part of the report.
_MOST_CHANGE_ROWS, _CHANGE_DEPTH = 60_000, 3


def answer_chapter(explanation: Explanation, said: list[str]) -> Chapter:
    """Show the result of `explain`, without the notes that are `said` elsewhere on the page."""
    summary = explanation.summary()
    curves = [one for one in explanation._curves if one.title != LAST_STATE]  # the transitions show that
    panels = [draw_curves([one], explanation._labels, curves) for one in curves]
    sentence = (
        "Each source is judged given the others, by how much better it predicts rows that were held out."
    )
    notes = [note for note in summary.notes if note not in said]
    figures = pictures(explanation.plot(), *panels)
    return Chapter("The answer", [sentence], summary.facts, figures, details=summary.sections, notes=notes)


def _final_outcomes(table: Any, source: str) -> str:
    """Put a result of `outcomes` in a sentence."""
    likely = table[table["probability"] > 0].sort_values("probability", ascending=False)
    lengths, unit = mean_lengths(table)
    ends = [
        f"{probability:.1%} end in {end!r} (after {amount(lengths[end])} {unit}s on average)"
        for end, probability in likely["probability"].items()
    ]
    sentence = f"Of new sequences from {source}, followed to their end, {joined(ends, 4)}."
    if table.attrs["exact"]:
        return sentence
    error = 100 * table.attrs["standard_error"]
    return f"{sentence} This is simulated, with a standard error of {error:.1g} points at most."


def _outcomes_chapter(applied: ModelOnData) -> Chapter:
    model, estimator, source = applied.model, applied.model.estimator, "the model"
    labels, absorbing = model.schema.series[0].labels, model.rules.absorbing
    if model.time_unit is None and (model.covariates_used or model.summary_width is not None):
        # Its paths would need covariates that nobody knows, or a long simulation.
        plain = replace(
            applied.contents, covariates=(), absorbing=tuple(labels[state] for state in absorbing)
        )
        estimator = model_named("chain", False).fit(Sequences._of(plain))
        source = "a Markov chain fitted to these data"
    elif model.covariates_used:
        source = "the model, at the mean covariates"
    table = outcomes(estimator, n_paths=_OUTCOME_PATHS)
    sentences, caption = [_final_outcomes(table, source)], ""
    drawn: dict[str, Any] = {}  # how far the plot goes
    if in_span := ends_within_span(estimator, applied.data, absorbing, n_paths=_OUTCOME_PATHS):
        sentences = [*in_span, f"These are new sequences from {source}."]
        data = applied.data
        drawn = {"steps": longest_span(data)} if model.time_unit is None else {"times": [longest_time(data)]}
        caption = "This table follows the model for longer than the sequences were observed."
    return Chapter(
        "Outcomes",
        [*sentences, *ends_seen(applied.data, labels, absorbing)],
        figures=pictures(plot_outcomes(estimator, n_paths=_OUTCOME_PATHS, **drawn)),
        details=[Section("Table", table, caption)],
    )


def _result_chapter(title: str, result: Any) -> Chapter:
    summary = result.summary()
    return Chapter(title, summary.findings, summary.facts, pictures(result.plot()), details=summary.sections)


def _questions(applied: ModelOnData, sources: list[str]) -> Iterator[tuple[str, Callable[[], Chapter]]]:
    """Yield the title of each question that the data call for, and a function that makes its chapter."""
    data = Sequences._of(applied.contents)
    if applied.model.rules.can_end:
        yield "Outcomes", lambda: _outcomes_chapter(applied)
    groupings = {
        one.name
        for one in applied.contents.covariates
        if one.role == "static" and one.levels and len(one.levels) <= _MOST_COMPARED_GROUPS
    }
    if groupings and data.n_sequences > 1:
        by = next(name for name in [*sources, *sorted(groupings)] if name in groupings)
        yield "Groups", lambda: _result_chapter("Groups", compare_groups(data, by))
    if DRIFT in sources and data.n_sequences == 1 and len(data) <= _MOST_CHANGE_ROWS:
        yield "Changes", lambda: _result_chapter("Changes", change_points(data, max_depth=_CHANGE_DEPTH))


def question_chapters(applied: ModelOnData, sources: list[str]) -> Iterator[Chapter]:
    """Answer the questions that one series calls for, given the `sources` that `explain` found.

    A question that cannot be answered says why.
    """
    if len(applied.contents.series) > 1:
        return
    for title, answer in _questions(applied, sources):
        try:
            yield answer()
        except LagwiseError as error:
            yield Chapter(title, [f"Not computed. {error}"])
