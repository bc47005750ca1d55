"""Choose the chapters of the HTML report, and put them in order."""

import os
from typing import Any

import numpy as np
from sklearn.base import clone

from lagwise.data.sequences import Sequences
from lagwise.data.writing import write_atomically
from lagwise.display.html.page import Chapter, render_page
from lagwise.display.words import joined
from lagwise.errors import LagwiseError, silenced
from lagwise.registry import model_named
from lagwise.workflow.checking.model_on_data import Applied
from lagwise.workflow.comparing.comparison import Comparison
from lagwise.workflow.comparing.splitting import sample_of
from lagwise.workflow.questions.explain.explanation import MOST_ROWS, Explanation, explain_contents
from lagwise.workflow.report import model_chapters
from lagwise.workflow.report.data_chapters import data_chapter, transitions_chapter
from lagwise.workflow.report.question_chapters import answer_chapter, question_chapters


def _explanation(applied: Applied) -> Explanation | None:
    """A stack has its own. None where `explain` does not take the data."""
    try:
        return getattr(applied.model, "explained_", None) or explain_contents(
            applied.contents, None, "auto", np.random.default_rng(0)
        )
    except LagwiseError:
        return None


def _tree_chapters(applied: Applied) -> list[Chapter]:
    """A tree is the easiest model to read, so it is shown even where another predicts better."""
    model = applied.model
    if hasattr(getattr(model, "explanation_", model), "contexts_") or len(applied.contents.series) > 1:
        return []
    tree = getattr(model, "models_", {})
    tree = tree.get("tree") if isinstance(tree, dict) else None
    try:
        sample = Sequences._of(sample_of(applied.contents, MOST_ROWS, np.random.default_rng(0)))
        tree = tree or model_named("tree", bool(applied.contents.covariates)).fit(sample)
    except LagwiseError:
        return []
    return [model_chapters.model_chapter(tree, [], "The best tree")]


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
    comparison, model = getattr(result, "comparison_", None), result
    if isinstance(result, Comparison):
        if not result.models:
            raise LagwiseError("This comparison belongs to an AutoChain. Pass the AutoChain itself.")
        comparison, model = result, clone(result.models[result.best]).fit(data, covariates=covariates)
    applied = Applied.of(model, data, covariates)
    sequences = Sequences._of(applied.contents)
    with silenced():  # the fit has warned of the data already
        explanation = _explanation(applied)
        lead = model.summary().findings if explanation is None else explanation.summary().findings
        ranking = [] if comparison is None else comparison.summary().findings
        chapters = [
            *([] if explanation is None else [answer_chapter(explanation)]),
            data_chapter(applied),
            transitions_chapter(applied),
            *question_chapters(applied, [] if explanation is None else explanation.sources),
            *([] if comparison is None else [model_chapters.comparison_chapter(comparison)]),
            model_chapters.model_chapter(model, [*lead, *ranking]),
            *_tree_chapters(applied),
            *([model_chapters.effects_chapter(model, sequences)] if model._schema.covariates else []),
            model_chapters.checks_chapter(model, sequences),
        ]
    chapters.append(model_chapters.forecast_chapter(applied, steps, future))
    names = joined(alphabet.name for alphabet in model._schema.series)
    title = "What decides the next state?" if names == "state" else f"What decides the next state of {names}?"
    page = render_page(title, lead, chapters)
    if path is None:
        return page
    write_atomically(path, page)
    return None
