"""A classifier on lags as tables, sentences and a picture."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lagwise.data.coding.schema import Schema
from lagwise.display.summary import Section, Summary
from lagwise.display.words import joined, lags_text
from lagwise.errors import LagwiseError
from lagwise.models.lag_classifier.boosting import Boosted
from lagwise.models.lag_classifier.design import STATE
from lagwise.models.lag_classifier.fitted import LagModel
from lagwise.models.lag_classifier.fitting import STRONG_EVIDENCE
from lagwise.models.lag_classifier.scorers import Linear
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


def importance_table(model: LagModel | Boosted, schema: Schema) -> pd.DataFrame:
    if isinstance(model, Boosted):
        return pd.Series(model.importance, name="loss_rise").rename_axis("term").to_frame()
    if model.importance is None:
        raise LagwiseError("This model has given parameters, so no importance was measured. Fit it to data.")
    columns = {"loss_rise": model.importance, "log_bayes_factor": model.log_bayes_factors}
    names = pd.Index([model.layout.name(term, schema) for term in model.layout.terms], name="term")
    return pd.DataFrame({name: values for name, values in columns.items() if values is not None}, names)


def coefficient_table(model: LagModel | Boosted, schema: Schema) -> pd.DataFrame:
    if isinstance(model, Boosted):
        raise LagwiseError("Boosting is not linear, so it has no coefficients. Use importance().")
    if not isinstance(model.scorer, Linear):
        raise LagwiseError(f"{model.name} is not linear, so it has no coefficients. Use importance().")
    table, names = model.scorer.coefficients.copy(), ["intercept"]
    for term in model.layout.terms:
        name = model.layout.name(term, schema)
        if term.source == STATE:
            names += [
                f"{name} = {label}"
                for label in (*schema.series[0].labels, "(none)")[: len(model.layout.shares)]
            ]
            continue
        coding = model.layout.codings[term.source]
        if coding.levels is None:
            with np.errstate(over="ignore", invalid="ignore"):  # units may be too small for a float
                table[0] -= table[len(names)] * (coding.center / coding.scale)
                table[len(names)] /= coding.scale
        names += [name] if coding.levels is None else [f"{name} = {level}" for level in coding.levels]
    return pd.DataFrame(
        table, pd.Index(names, name="term"), state_index(schema.series[0].labels).take(model.classes)
    )


def _in_words(terms: Iterable[str], most: int) -> str:
    """Such as "rain (1 and 2 steps back) and wind (1 step back)", from the names in the table."""
    lags: dict[str, list[int]] = {}
    for term in terms:
        plain = _PHRASES.get(term, term.removesuffix(" (covariate)"))
        lagged = re.fullmatch(r"(.*)\[t-(\d+)\]", plain, re.DOTALL)
        lags.setdefault(lagged[1] if lagged else plain, []).append(int(lagged[2]) if lagged else 0)

    def when(own: list[int]) -> str:
        return f" ({lags_text(sorted(own))} step{'s' * (own != [1])} back)" if any(own) else ""

    return joined((name + when(own) for name, own in lags.items()), most)


def describe(model: LagModel | Boosted, schema: Schema) -> Summary:
    if isinstance(model, Boosted):
        table = importance_table(model, schema).sort_values("loss_rise", ascending=False, kind="stable")
        helpful = table.index[table["loss_rise"] > 0][:3]
        finding = (
            f"Boosting relies most on {_in_words(helpful, 3)}."
            if len(helpful)
            else "No input helps on held-out rows."
        )
        caption = "loss_rise is the rise in held-out log loss when the input is shuffled. None was tested."
        return Summary("Boosting", [finding], {}, [Section("Importance", table, caption)])
    findings, sections = [], []
    if model.importance is not None and len(model.importance):
        table = importance_table(model, schema)
        caption = "loss_rise is the rise in log loss on the fitted rows when the term is shuffled."
        ranked = table.sort_values("loss_rise", ascending=False, kind="stable")
        if model.log_bayes_factors is None:
            findings.append(f"The classifier relies most on {_in_words(ranked.index[:3], 3)}.")
        else:
            strong = ranked.index[ranked["log_bayes_factor"] > STRONG_EVIDENCE]
            named = f"There is strong evidence that the next state depends on {_in_words(strong, 6)}."
            findings.append(named if len(strong) else "No lag or covariate has strong evidence.")
            caption += f" A log Bayes factor above {STRONG_EVIDENCE:g} is strong evidence for the term."
        sections.append(Section("Importance", ranked, caption))
    if isinstance(model.scorer, Linear):
        caption = "Each column scores one next state. Differences within a line matter, not its level."
        sections.append(
            Section(
                "Coefficients", coefficient_table(model, schema), caption * (model.scorer.link == "softmax")
            )
        )
    return Summary(f"{_TITLES.get(model.name, model.name)} on lags", findings, {}, sections)


def figure(model: LagModel | Boosted, schema: Schema) -> "Figure":
    from lagwise.display.figures.lag_importance import draw_importance

    if isinstance(model, Boosted):
        of_past = np.array([not name.endswith("(covariate)") for name in model.importance])
        rises = np.array(list(model.importance.values()))
        return draw_importance(
            list(model.importance), rises, of_past, "Rise in held-out log loss when shuffled"
        )
    names = [model.layout.name(term, schema) for term in model.layout.terms]
    of_states = np.array([term.source == STATE for term in model.layout.terms], dtype=bool)
    if model.importance is not None or not isinstance(model.scorer, Linear):
        rises = np.zeros(len(names)) if model.importance is None else model.importance
        return draw_importance(names, rises, of_states, "Rise in log loss when shuffled")
    ranges = np.maximum.reduceat(np.ptp(model.scorer.coefficients[1:], axis=1), model.layout.edges()[:-1])
    return draw_importance(names, ranges, of_states, "Largest effect on the log-odds")
