"""A fitted `LagClassifier` as tables, sentences and a picture.

A `BoostedModel` names its own inputs. Any other is a `LagModel`, whose layout lists *terms*: the state or a covariate
at one distance back. Its linear scorer, if it has one, has a row of intercepts and then a row for each term's columns.
"""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lagwise.data.coding.schema import Schema
from lagwise.display.summary import Section, Summary
from lagwise.display.words import joined, lags_text
from lagwise.errors import LagwiseError
from lagwise.models.lag_classifier.boosting import BoostedModel
from lagwise.models.lag_classifier.design import STATE
from lagwise.models.lag_classifier.fitted import LagModel
from lagwise.models.lag_classifier.fitting import STRONG_EVIDENCE
from lagwise.models.lag_classifier.scorers import LinearScorer
from lagwise.models.shared.chains.tables import state_index

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PHRASES = {
    "own shares": "how often each state has occurred so far",
    "spell length": "how long the current state has lasted",
    "earlier spell": "the spell before the current one",
    "step": "the step within the sequence",
}
_TITLES = {"logit": "Multinomial logit", "forest": "Random forest"}


def importance_table(model: LagModel | BoostedModel, schema: Schema) -> pd.DataFrame:
    """Return the table of `LagClassifier.importance`."""
    if isinstance(model, BoostedModel):
        return pd.DataFrame({"loss_rise": model.importance}, pd.Index(model.inputs, name="term"))
    if model.importance is None:
        raise LagwiseError("This model has given parameters, so no importance was measured. Fit it to data.")
    names = pd.Index([model.layout.name(term, schema) for term in model.layout.terms], name="term")
    table = pd.DataFrame({"loss_rise": model.importance}, names)
    if model.log_bayes_factors is not None:
        table["log_bayes_factor"] = model.log_bayes_factors
    return table


def coefficient_table(model: LagModel | BoostedModel, schema: Schema) -> pd.DataFrame:
    """Return the table of `LagClassifier.coefficients`, with numbers turned back into the user's units."""
    if isinstance(model, BoostedModel):
        raise LagwiseError("Boosting is not linear, so it has no coefficients. Use importance().")
    if not isinstance(model.scorer, LinearScorer):
        raise LagwiseError(f"{model.name} is not linear, so it has no coefficients. Use importance().")
    labels, layout = schema.series[0].labels, model.layout
    table, names = model.scorer.coefficients.copy(), ["intercept"]
    for term in layout.terms:
        name = layout.name(term, schema)
        if term.source == STATE:
            names += [f"{name} = {label}" for label in (*labels, "(none)")[: len(layout.shares)]]
        elif (coding := layout.codings[term.source]).levels is not None:
            names += [f"{name} = {level}" for level in coding.levels]
        else:
            slopes = table[len(names)]
            with np.errstate(over="ignore", invalid="ignore"):  # units may be too small for a float
                table[0] -= slopes * (coding.center / coding.scale)
                slopes /= coding.scale
            names.append(name)
    return pd.DataFrame(table, pd.Index(names, name="term"), state_index(labels).take(model.classes))


def _in_words(terms: Iterable[str], most: int) -> str:
    """Turn names from the table into a phrase such as "rain (1 and 2 steps back) and wind (1 step back)"."""
    shifts: dict[str, list[int]] = {}
    for term in terms:
        name = _PHRASES.get(term, term.removesuffix(" (covariate)"))
        if lagged := re.fullmatch(r"(.*)\[t-(\d+)\]", name, re.DOTALL):
            shifts.setdefault(lagged[1], []).append(int(lagged[2]))
        else:
            shifts.setdefault(name, []).append(0)
    phrases = []
    for name, own in shifts.items():
        unit = "step" if own == [1] else "steps"
        phrases.append(f"{name} ({lags_text(sorted(own))} {unit} back)" if any(own) else name)
    return joined(phrases, most)


def _ranked(model: LagModel | BoostedModel, schema: Schema) -> pd.DataFrame:
    return importance_table(model, schema).sort_values("loss_rise", ascending=False, kind="stable")


def _describe_boosting(model: BoostedModel, schema: Schema) -> Summary:
    table = _ranked(model, schema)
    helpful = table.index[table["loss_rise"] > 0][:3]
    finding = (
        f"Boosting relies most on {_in_words(helpful, 3)}."
        if len(helpful)
        else "No input helps on held-out rows."
    )
    caption = "loss_rise is the rise in held-out log loss when the input is shuffled. None was tested."
    return Summary("Boosting", [finding], {}, [Section("Importance", table, caption)])


def describe(model: LagModel | BoostedModel, schema: Schema) -> Summary:
    """Return the family's part of `summary()`."""
    if isinstance(model, BoostedModel):
        return _describe_boosting(model, schema)
    findings, sections = [], []
    if model.importance is not None and len(model.importance):
        table = _ranked(model, schema)
        caption = "loss_rise is the rise in log loss on the fitted rows when the term is shuffled."
        if model.log_bayes_factors is None:
            findings.append(f"The classifier relies most on {_in_words(table.index[:3], 3)}.")
        else:
            strong = table.index[table["log_bayes_factor"] > STRONG_EVIDENCE]
            if len(strong):
                findings.append(
                    f"There is strong evidence that the next state depends on {_in_words(strong, 6)}."
                )
            else:
                findings.append("No lag or covariate has strong evidence.")
            caption += f" A log Bayes factor above {STRONG_EVIDENCE:g} is strong evidence for the term."
        sections.append(Section("Importance", table, caption))
    if isinstance(model.scorer, LinearScorer):
        caption = ""
        if model.scorer.link == "softmax":
            caption = "Each column scores one next state. Differences within a row matter, not its level."
        sections.append(Section("Coefficients", coefficient_table(model, schema), caption))
    return Summary(f"{_TITLES.get(model.name, model.name)} on lags", findings, {}, sections)


def figure(model: LagModel | BoostedModel, schema: Schema) -> "Figure":
    """Draw a bar for each term: its importance, or for given parameters its largest effect."""
    from lagwise.display.figures.lag_importance import draw_importance

    if isinstance(model, BoostedModel):
        of_past = np.array([not name.endswith("(covariate)") for name in model.inputs])
        return draw_importance(
            model.inputs, model.importance, of_past, "Rise in held-out log loss when shuffled"
        )
    names = [model.layout.name(term, schema) for term in model.layout.terms]
    of_past = np.array([term.source == STATE for term in model.layout.terms], dtype=bool)
    if model.importance is None and isinstance(model.scorer, LinearScorer):
        ranges = np.maximum.reduceat(np.ptp(model.scorer.coefficients[1:], axis=1), model.layout.edges()[:-1])
        return draw_importance(names, ranges, of_past, "Largest effect on the log-odds")
    rises = np.zeros(len(names)) if model.importance is None else model.importance
    return draw_importance(names, rises, of_past, "Rise in log loss when shuffled")
