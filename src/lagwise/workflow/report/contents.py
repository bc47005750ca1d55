"""Choose the chapters of the HTML report, and put them in order."""

import os
import re
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from lagwise.data.sequences import Sequences
from lagwise.data.tables.endings import stop_notes
from lagwise.data.writing import write_atomically
from lagwise.display.html.page import Chapter, render_page
from lagwise.display.words import joined
from lagwise.errors import LagwiseError, silenced
from lagwise.models.additive.estimator import AdditiveChain
from lagwise.registry import model_named
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.comparing.comparison import Comparison
from lagwise.workflow.comparing.splitting import sample_of
from lagwise.workflow.questions.explain.background import Pending, explaining
from lagwise.workflow.questions.explain.explanation import MOST_ROWS
from lagwise.workflow.report import model_chapters
from lagwise.workflow.report.data_chapters import data_chapter, transitions_chapter
from lagwise.workflow.report.question_chapters import answer_chapter, question_chapters

_REFERRAL = re.compile(r"[.;] (lagwise )?explain tells them apart")
_MOST_CELLS, _ENOUGH_ROWS = 60_000, 4_000  # rows times states, which the work of predicting follows


def _tree_chapters(applied: ModelOnData) -> list[Chapter]:
    """A tree is the easiest model to read, so it is shown even where another predicts better."""
    model = applied.model
    if model_chapters.is_tree(model) or len(applied.contents.series) > 1:
        return []
    tree = getattr(model, "models_", {})
    tree = tree.get("tree") if isinstance(tree, dict) else None
    try:
        sample = Sequences._of(sample_of(applied.contents, MOST_ROWS, np.random.default_rng(0)))
        tree = tree or model_named("tree", bool(applied.contents.covariates)).fit(sample)
    except LagwiseError:
        return []
    return [model_chapters.tree_chapter(tree)]


def _pointing_up(chapter: Chapter) -> Chapter:
    """Summaries send their reader to `explain`, whose answer is on this page already."""
    return replace(
        chapter,
        sentences=[_REFERRAL.sub(". The answer above tells them apart", one) for one in chapter.sentences],
    )


def _chapters(
    applied: ModelOnData, comparison: Comparison | None, pending: Pending, forecast: Chapter
) -> tuple[list[str], list[Chapter]]:
    """The opening sentences and the chapters. What needs no explanation comes first, while that is computed."""
    model, contents = applied.model, applied.contents
    most_rows = max(_MOST_CELLS // sum(applied.data.n_states), _ENOUGH_ROWS)
    sample = ModelOnData.of(model, Sequences._of(contents), most_rows=most_rows)
    data = [data_chapter(applied), transitions_chapter(applied)]
    ranking = [] if comparison is None else [model_chapters.comparison_chapter(comparison)]
    trees, checks = _tree_chapters(applied), model_chapters.checks_chapter(sample)

    explanation = pending()
    answer = model.summary() if explanation is None else explanation.summary()
    ends = [model.schema.series[0].labels[state] for state in model.rules.absorbing]
    lead = list(dict.fromkeys([*answer.findings, *stop_notes(contents, ends)]))
    said = [*lead, *contents.notes, *(sentence for chapter in ranking for sentence in chapter.sentences)]
    opening, found, unconfirmed = [], [], []
    if explanation is not None:
        opening, found = [answer_chapter(explanation, said)], explanation.sources
        unconfirmed = [source for source in explanation.table.index if source not in found]
        said += answer.notes
    # The picture of an additive chain would repeat the curves of the answer.
    drawn = explanation is None or not isinstance(getattr(model, "explanation_", model), AdditiveChain)
    effects = [model_chapters.effects_chapter(sample, unconfirmed)] if model.schema.covariates else []
    chapters = [
        *opening, *data, *question_chapters(applied, found), *ranking,
        model_chapters.model_chapter(model, said, drawn=drawn), *effects, *trees, checks, forecast,
    ]  # fmt: skip
    return lead, chapters if explanation is None else list(map(_pointing_up, chapters))


def page_of(
    result: Any, data: Any, covariates: Any = None, steps: int = 10, future: Any = None,
    pending: Pending | None = None,
) -> str:  # fmt: skip
    """`pending` is an explanation of the same data that is already under way."""
    if isinstance(result, Comparison) and not result.models:
        raise LagwiseError("This comparison belongs to an AutoChain. Pass the AutoChain itself.")
    comparison, model = getattr(result, "comparison_", None), result
    if isinstance(result, Comparison):
        comparison, model = result, clone(result.models[result.best]).fit(data, covariates=covariates)
    applied = ModelOnData.of(model, data, covariates, with_unused=True)
    if (held := getattr(model, "explained_", None)) is not None:
        pending = lambda: held  # noqa: E731
    with explaining(applied.contents) if pending is None else nullcontext(pending) as explanation:
        forecast = model_chapters.forecast_chapter(applied, steps, future)
        with silenced():  # the fit has warned of the data already
            lead, chapters = _chapters(applied, comparison, explanation, forecast)
    names = joined(alphabet.name for alphabet in model.schema.series)
    title = "What decides the next state?" if names == "state" else f"What decides the next state of {names}?"
    return render_page(title, lead, chapters)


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

    It opens with the answer of `explain`, and shows the data, their transitions, the comparison, the model, a
    context tree, covariate effects, checks and a forecast of `steps` steps. Outcomes, groups and change points
    appear where they apply.
    For a comparison, the best model is first refitted on all of `data`. Without `future`,
    covariates are held at their last values. The page is written to `path`, or without one returned as text.
    """
    page = page_of(result, data, covariates, steps, future)
    if path is None:
        return page
    write_atomically(path, page)
    return None
