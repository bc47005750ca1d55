"""`report`: choose the chapters of the HTML report, and put them in order.

The page opens with the answer of `explain`, which runs on another thread while the other chapters are made.
"""

import os
import re
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from sklearn.base import clone

from lagwise.data.sequences import Sequences
from lagwise.data.tables.endings import stop_notes
from lagwise.data.writing import write_atomically
from lagwise.display.html.page import Chapter, render_page
from lagwise.display.words import joined
from lagwise.errors import LagwiseError, silenced
from lagwise.models.additive.estimator import AdditiveChain
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.comparing.comparison import Comparison
from lagwise.workflow.questions.explain.background import Pending, explaining
from lagwise.workflow.report import model_chapters
from lagwise.workflow.report.data_chapters import data_chapter, transitions_chapter
from lagwise.workflow.report.question_chapters import answer_chapter, question_chapters

_REFERRAL = re.compile(r"[.;] (lagwise )?explain tells them apart")
# The work of predicting follows rows times states, so effects and checks take a sample of about that many cells.
_MOST_CELLS, _ENOUGH_ROWS = 60_000, 4_000


_EXACT_ENTRIES = (
    "This chapter takes every row as a planned visit, though some are the exact times of entries. Those come sooner "
    "than a visit would, so a short wait seems to cause them. The model below allows for that."
)


def _pointing_up(chapter: Chapter) -> Chapter:
    """Reword the sentences that send their reader to `explain`, whose answer is on this page already."""
    sentences = [_REFERRAL.sub(". The answer above tells them apart", one) for one in chapter.sentences]
    return replace(chapter, sentences=sentences)


def _chapters(
    applied: ModelOnData, comparison: Comparison | None, pending: Pending, forecast: Chapter
) -> tuple[list[str], list[Chapter]]:
    """Return the opening sentences and the chapters. Nothing is said twice on the page."""
    model, estimator, contents = applied.model, applied.model.estimator, applied.contents
    most_rows = max(_MOST_CELLS // sum(applied.data.n_states), _ENOUGH_ROWS)
    sample = ModelOnData.of(estimator, Sequences._of(contents), most_rows=most_rows)

    # These need no explanation, so they are made while it is computed.
    data = [data_chapter(applied), transitions_chapter(applied)]
    ranking = [] if comparison is None else [model_chapters.comparison_chapter(comparison)]
    trees, checks = model_chapters.tree_chapters(applied), model_chapters.checks_chapter(sample)

    explanation = pending()
    answer = estimator.summary() if explanation is None else explanation.summary()
    ends = [model.schema.series[0].labels[state] for state in model.rules.absorbing]
    # `explain` knows nothing of exact entries among visits, so there the model's own findings open the page.
    is_misled = model.has_exact_times and model.schema.time_kind == "visit"
    findings = estimator.summary().findings if is_misled else answer.findings
    lead = list(dict.fromkeys([*findings, *stop_notes(contents, ends)]))
    said = [*lead, *contents.notes, *(sentence for chapter in ranking for sentence in chapter.sentences)]
    chapters, found, unconfirmed = [], [], []
    if explanation is not None:
        chapters, found = [answer_chapter(explanation, said)], explanation.sources
        unconfirmed = [source for source in explanation.table.index if source not in found]
        said += answer.notes
        if is_misled:
            chapters[0] = replace(chapters[0], sentences=[_EXACT_ENTRIES, *chapters[0].sentences])

    # The picture of an additive chain would repeat the curves of the answer.
    drawn = explanation is None or not isinstance(
        getattr(estimator, "explanation_", estimator), AdditiveChain
    )
    chapters += [*data, *question_chapters(applied, found), *ranking]
    chapters.append(model_chapters.model_chapter(applied, said, drawn=drawn))
    if model.covariates_used:
        chapters.append(model_chapters.effects_chapter(sample, unconfirmed))
    chapters += [*trees, checks, forecast]
    return lead, chapters if explanation is None else list(map(_pointing_up, chapters))


def page_of(
    result: Any,
    data: Any,
    covariates: Any = None,
    steps: int = 10,
    future: Any = None,
    pending: Pending | None = None,
) -> str:
    """Return the page of `report`. The command line passes an explanation of the data that is already `pending`."""
    if isinstance(result, Comparison) and not result.models:
        raise LagwiseError("This comparison belongs to an AutoChain. Pass the AutoChain itself.")
    comparison, estimator = getattr(result, "comparison_", None), result
    if isinstance(result, Comparison):
        comparison, estimator = result, clone(result.models[result.best]).fit(data, covariates=covariates)
    applied = ModelOnData.of(estimator, data, covariates, with_unused=True)
    if getattr(estimator, "explained_", None) is not None:
        pending = lambda: estimator.explained_  # noqa: E731
    with explaining(applied.contents) if pending is None else nullcontext(pending) as explanation:
        forecast = model_chapters.forecast_chapter(applied, steps, future)
        with silenced():  # the fit has warned of the data already
            lead, chapters = _chapters(applied, comparison, explanation, forecast)
    names = joined(alphabet.name for alphabet in applied.model.schema.series)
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
    """Write one HTML page on a model and its data, which works offline.

    It opens with the answer of `explain`, and shows the data, their transitions, the comparison, the model, a
    context tree, covariate effects, checks and a forecast. Outcomes, groups and change points appear where they
    apply.

    Parameters
    ----------
    result : estimator or Comparison
        A fitted model, or a result of `compare`, whose best model is first refitted on all of `data`.
    data, covariates
        As for `fit`.
    path : str or path, optional
        Where to write the page.
    steps, future
        Of the forecast, as in `forecast`. Without `future`, covariates are held at their last values.

    Returns
    -------
    str or None
        The page, if no `path` is given.

    Examples
    --------
    >>> import lagwise as lw
    >>> y = list("aaabb") * 5
    >>> "Transitions" in lw.report(lw.MarkovChain(order=1).fit(y), y)
    True
    """
    page = page_of(result, data, covariates, steps, future)
    if path is None:
        return page
    write_atomically(path, page)
    return None
