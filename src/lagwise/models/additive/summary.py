"""An additive chain in sentences and tables. `explain` words its effects here too.

An effect is worded from a panel of `Curves`, whose `y` has a row for each value of one input and a column for each
state. The values are `x`, or their names `ticks`. If the panel has a `move`, `y` holds the moves from one state.

A `move` is a pair of states, (from, to). `model.evidence` is each source's log Bayes factor, `model.reader.shares`
the frequencies of the states, and `followed(model)` marks the states that some fitted row follows.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lagwise.display.figures.curve_record import Curves
from lagwise.display.summary import Section, Summary
from lagwise.display.words import joined, lags_text
from lagwise.models.additive import sources
from lagwise.models.additive.curves import curves_of, followed
from lagwise.models.additive.evidence import STRONG_EVIDENCE
from lagwise.models.additive.fitted import AdditiveModel

_MOST_SENTENCES = 3
_COMMON_SHARE = 0.05  # of the rows, from which a state is worth a sentence on what follows it
_NOTABLE_DEPARTURE = 0.2  # in log odds, which moves an even chance by 5 points
_PHRASES = {
    sources.LAST_STATE: "the last state",
    sources.LONGER_MEMORY: "longer memory",
    sources.SPELL_LENGTH: "how long the current state has lasted",
    sources.SEASON: "the season",
    sources.STEP: "the step within the sequence",
    sources.INDIVIDUAL: "lasting differences between the sequences",
    sources.DRIFT: "a slow drift over time",
    sources.ELAPSED_TIME: "the time elapsed",
}
# The sources whose curves give the probability of staying put.
_OF_STAYING = (sources.SPELL_LENGTH, sources.STEP)
# The sources whose effects no two values can sum up.
_WITHOUT_SENTENCE = (sources.LONGER_MEMORY, sources.INDIVIDUAL, sources.DRIFT)


def phrase(source: str) -> str:
    """Name a source in everyday words. A covariate goes by its name."""
    return _PHRASES.get(source, source)


def source_table(model: AdditiveModel) -> pd.DataFrame:
    """Return the table of `AdditiveChain.importance`."""
    rows = [(evidence, model.parameters[source]) for source, evidence in model.evidence.items()]
    index = pd.Index(list(model.evidence), name="source")
    table = pd.DataFrame(rows, index, ["log_bayes_factor", "parameters"], dtype=float)
    return table.sort_values("log_bayes_factor", ascending=False, kind="stable")


def strong_sources(model: AdditiveModel) -> list[str]:
    """List the sources with strong evidence, strongest first."""
    strong = [source for source, evidence in model.evidence.items() if evidence > STRONG_EVIDENCE]
    return sorted(strong, key=lambda source: -model.evidence[source])


def _percent(probability: float) -> str:
    """Write a probability so that one near 0 or 1 is not rounded to it."""
    if min(probability, 1 - probability) < 0.001:
        return "under 0.1%" if probability < 0.5 else "over 99.9%"
    return f"{probability:.1%}" if min(probability, 1 - probability) < 0.02 else f"{probability:.0%}"


def _after_common_states(model: AdditiveModel, curves: Curves) -> Curves:
    """Cut the last state's panel down to the common states, or the two commonest.

    A rare last state gives the widest swing most easily, and says the least about the data.
    """
    shares = model.reader.shares[followed(model)]  # of the states in the panel, among the fitted rows
    second_largest = np.sort(shares)[-2:].min()
    kept = np.flatnonzero(shares >= min(_COMMON_SHARE, second_largest))
    return curves._replace(
        x=curves.x[kept], y=curves.y[kept], ticks=[curves.ticks[one] for one in kept.tolist()]
    )


def _telling_state(model: AdditiveModel, source: str, curves: Curves) -> int:
    """Choose the state whose curve swings most, or the last of equals. A curve of staying counts by its share."""
    if curves.move is not None:
        return curves.move[1]
    swings = np.ptp(np.nan_to_num(curves.y), axis=0)
    if source in _OF_STAYING:
        swings *= model.reader.shares
    rounded = swings.round(9)  # two states have equal swings but for rounding
    return int(np.flatnonzero(rounded == rounded.max())[-1])


def _condition(model: AdditiveModel, source: str, curves: Curves, point: int) -> str:
    """Word one point of a panel, such as "in Jul" or "after wind was 5"."""
    value = curves.ticks[point] if curves.ticks else f"{curves.x[point]:.4g}"
    if source == sources.SEASON:
        of_calendar = {"year": f"in {value}", "week": f"on {value}", "day": f"at hour {value}"}
        return of_calendar.get(curves.title, f"at step {value} of the cycle")
    openings = {
        sources.LAST_STATE: "after",
        sources.SPELL_LENGTH: "at a spell length of",
        sources.STEP: "at step",
        sources.ELAPSED_TIME: f"where the {curves.title} is",
    }
    if source in openings:
        return f"{openings[source]} {value}"
    is_lagged = any(coding.name == source and coding.role == "lagged" for coding in model.reader.codings)
    return f"after {source} was {value}" if is_lagged else f"where {source} is {value}"


def effect_sentence(
    model: AdditiveModel, source: str, curves: Curves, labels: Sequence[Any], state_name: str
) -> str:
    """Give the lowest and the highest point of a panel's most telling curve, in the user's words."""
    if source == sources.LAST_STATE:
        curves = _after_common_states(model, curves)
    state = _telling_state(model, source, curves)
    if curves.move is not None:
        event = f"a move from {labels[curves.move[0]]!r} to {labels[state]!r} in one step"
    elif source in _OF_STAYING:
        event = f"staying in {labels[state]!r}"
    else:
        event = repr(labels[state]) if state_name == "state" else f"{state_name} = {labels[state]}"
    curve = curves.y[:, state]
    points = sorted((int(curve.argmin()), int(curve.argmax())))
    figures = [_percent(curve[point]) for point in points]
    if figures[0] == figures[1] or curves.move is not None:
        figures = [f"{curve[point]:.1%}" for point in points]
    first, second = (_condition(model, source, curves, point) for point in points)
    # The last state's figures average the rows that followed it. The others change one input of every row.
    opening = "The" if source == sources.LAST_STATE else "Other things equal, the"
    return f"{opening} probability of {event} is {figures[0]} {first} and {figures[1]} {second}."


def _site_sentences(model: AdditiveModel, found: Sequence[str]) -> list[str]:
    """Say by which static covariates the season differs, since its curve is an average over their levels."""
    sizes: dict[str, float] = {}  # the largest departure from the common season, in log odds
    for term in model.terms:
        if term.source == sources.SEASON and term.covariate is not None:
            name = model.reader.codings[term.covariate].name
            sizes[name] = max(sizes.get(name, 0), np.abs(model.coefficients[term.name]).max())
    names = [name for name, size in sizes.items() if size > _NOTABLE_DEPARTURE and name in found]
    if not names or sources.SEASON not in found:
        return []
    return [
        f"The season differs by {joined(names)}, so its average over them may be much flatter than any one."
    ]


def effect_sentences(
    model: AdditiveModel,
    found: Sequence[str],
    labels: Sequence[Any],
    state_name: str,
    drawn: Mapping[str, list[Curves]] | None = None,
) -> list[str]:
    """Word the effects of the first few sources that were `found`. `drawn` has any panels at hand."""
    sentences = []
    for source in [one for one in found if one not in _WITHOUT_SENTENCE][:_MOST_SENTENCES]:
        panels = drawn[source] if drawn and source in drawn else curves_of(model, source, labels)
        widest = max(panels, key=lambda panel: np.ptp(np.nan_to_num(panel.y), axis=0).max())
        sentences.append(effect_sentence(model, source, widest, labels, state_name))
    return sentences + _site_sentences(model, found)


def describe(
    model: AdditiveModel, labels: Sequence[Any], state_name: str, lags: list[int], matrix: pd.DataFrame
) -> Summary:
    """Return the family's part of `summary()`. `matrix` is its transition matrix."""
    if strong := strong_sources(model):
        findings = [
            f"There is strong evidence that the next state depends on {joined(map(phrase, strong), 6)}."
        ]
    else:
        findings = ["There is no strong evidence that anything tried predicts the next state."]
    findings += effect_sentences(model, strong, labels, state_name)
    if older := [lag for lag in lags if lag > 1]:
        noun = "lags" if len(older) > 1 else "lag"
        findings.append(f"Beyond the last state, the evidence is strongest for {noun} {lags_text(older)}.")
    caption = (
        f"A log Bayes factor above {STRONG_EVIDENCE:g} is strong. Parameters are counted after shrinkage."
    )
    sections = [
        Section("Sources", source_table(model), caption),
        Section(
            "Transitions",
            matrix[followed(model)].round(4),
            "Averaged over the rows that followed each state.",
        ),
    ]
    facts = {"Seasons": joined(season.name for season in model.reader.seasons) or "none"}
    note = (
        "This evidence comes from the fitted rows, taken as independent. explain tests it on held-out rows."
    )
    return Summary("Additive chain", findings, facts, sections, [note])
