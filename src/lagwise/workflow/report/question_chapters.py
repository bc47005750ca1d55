"""The chapters of the report that answer a question: how it ends, who differs, and when it changed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lagwise.data.sequences import Sequences
from lagwise.display.figures.sources import draw_curves
from lagwise.display.html.page import Chapter
from lagwise.display.html.pictures import pictures
from lagwise.display.summary import Section
from lagwise.display.words import joined
from lagwise.errors import LagwiseError
from lagwise.models.additive.terms import DRIFT, LAST_STATE
from lagwise.registry import model_named
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.questions.changes import change_points
from lagwise.workflow.questions.explain import Explanation
from lagwise.workflow.questions.groups import compare_groups
from lagwise.workflow.questions.outcomes import outcomes, plot_outcomes
from lagwise.workflow.questions.outcomes.observed import ends_seen

_MOST_GROUPS = 8
_PATHS = 2_000
_MOST_CHANGE_ROWS = 60_000
_CHANGE_DEPTH = 3


def answer_chapter(explanation: Explanation, said: list[str]) -> Chapter:
    summary = explanation.summary()
    curves = [one for one in explanation._curves if one.title != LAST_STATE]  # the transitions show that
    panels = [draw_curves([one], explanation._labels, curves) for one in curves]
    sentence = (
        "Each source is judged given the others, by how much better it predicts rows that were held out."
    )
    notes = [note for note in summary.notes if note not in said]
    figures = pictures(explanation.plot(), *panels)
    return Chapter("The answer", [sentence], summary.facts, figures, details=summary.sections, notes=notes)


def _outcomes_chapter(applied: ModelOnData) -> Chapter:
    model, source = applied.model, "the model"
    labels, absorbing = model.schema.series[0].labels, model.rules.absorbing
    if (
        model.covariates_used
        or model._running_summaries(applied.data, np.zeros(1, dtype=np.int64)) is not None
    ):
        # Its paths would need covariates that nobody knows, or a long simulation.
        declared = tuple(labels[state] for state in absorbing)
        plain = Sequences._of(replace(applied.contents, covariates=(), absorbing=declared))
        model, source = model_named("chain", False).fit(plain), "a Markov chain fitted to these data"
    table = outcomes(model, n_paths=_PATHS)
    likely = table[table["probability"] > 0].sort_values("probability", ascending=False)
    ends = [
        f"{row.probability:.1%} end in {row.Index!r} (after {row.mean_steps:.3g} steps on average)"
        for row in likely.itertuples()
    ]
    how = (
        ""
        if table.attrs["exact"]
        else f" This is simulated, with a standard error of {100 * table.attrs['standard_error']:.1g} points at most."
    )
    sentence = f"Of new sequences from {source}, followed to their end, {joined(ends, 4)}.{how}"
    return Chapter(
        "Outcomes",
        [sentence, *ends_seen(applied.data, labels, absorbing)],
        figures=pictures(plot_outcomes(model, n_paths=_PATHS)),
        details=[Section("Table", table)],
    )


def _result_chapter(title: str, result: Any) -> Chapter:
    summary = result.summary()
    return Chapter(title, summary.findings, summary.facts, pictures(result.plot()), details=summary.sections)


def question_chapters(applied: ModelOnData, sources: list[str]) -> Iterator[Chapter]:
    """Those that the data call for. A question that cannot be answered says why."""
    contents, data = applied.contents, Sequences._of(applied.contents)
    groups = {
        one.name
        for one in contents.covariates
        if one.role == "static" and one.levels and len(one.levels) <= _MOST_GROUPS
    }
    by = next((name for name in [*sources, *sorted(groups)] if name in groups), None)
    drifts = DRIFT in sources and data.n_sequences == 1 and len(data) <= _MOST_CHANGE_ROWS
    questions = {
        "Outcomes": (applied.model.rules.can_end, lambda: _outcomes_chapter(applied)),
        "Groups": (by and data.n_sequences > 1, lambda: _result_chapter("Groups", compare_groups(data, by))),
        "Changes": (drifts, lambda: _result_chapter("Changes", change_points(data, max_depth=_CHANGE_DEPTH))),
    }
    for title, (applies, answer) in questions.items():
        if applies and len(contents.series) == 1:
            try:
                yield answer()
            except LagwiseError as error:
                yield Chapter(title, [f"Not computed. {error}"])
