"""An additive chain in sentences and tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lagwise.display.figures.curve_record import Curves
from lagwise.display.summary import Section, Summary
from lagwise.display.words import joined, lags_text
from lagwise.models.additive import terms
from lagwise.models.additive.curves import curves_of, followed
from lagwise.models.additive.evidence import STRONG_EVIDENCE
from lagwise.models.additive.fitted import Additive

_MOST_SENTENCES = 3
_COMMON = 0.05
_PHRASES = {
    terms.LAST_STATE: "the last state",
    terms.LONGER_MEMORY: "longer memory",
    terms.SPELL_LENGTH: "how long the current state has lasted",
    terms.SEASON: "the season",
    terms.STEP: "the step within the sequence",
    terms.INDIVIDUAL: "lasting differences between the sequences",
    terms.DRIFT: "a slow drift over time",
    terms.ELAPSED_TIME: "the time elapsed",
}


def phrase(source: str) -> str:
    """A source in everyday words. A covariate goes by its name."""
    return _PHRASES.get(source, source)


def source_table(model: Additive) -> pd.DataFrame:
    rows = {source: (evidence, model.parameters[source]) for source, evidence in model.evidence.items()}
    table = pd.DataFrame(
        list(rows.values()),
        pd.Index(list(rows), name="source"),
        ["log_bayes_factor", "parameters"],
        dtype=float,
    )
    return table.sort_values("log_bayes_factor", ascending=False, kind="stable")


def strong_sources(model: Additive) -> list[str]:
    return [str(source) for source in source_table(model).index if model.evidence[source] > STRONG_EVIDENCE]


def percent(probability: float) -> str:
    if min(probability, 1 - probability) < 0.001:
        return "under 0.1%" if probability < 0.5 else "over 99.9%"
    return f"{probability:.1%}" if min(probability, 1 - probability) < 0.02 else f"{probability:.0%}"


def _after_common_states(model: Additive, curves: Curves) -> Curves:
    """A rare last state gives the widest swing most easily, and says the least about the data."""
    shares = model.reader.shares[followed(model)]
    kept = np.flatnonzero(shares >= min(_COMMON, np.sort(shares)[-2:][0]))
    return curves._replace(
        x=curves.x[kept], y=curves.y[kept], ticks=[curves.ticks[one] for one in kept.tolist()]
    )


def effect_sentence(
    model: Additive, source: str, curves: Curves, labels: Sequence[Any], state_name: str
) -> str:
    """The widest swing of any state's curve, in the user's words. A curve of staying counts by its state's share."""
    if source == terms.LAST_STATE:
        curves = _after_common_states(model, curves)
    swings = np.ptp(np.nan_to_num(curves.y), axis=0)
    swings *= model.reader.shares if source in (terms.SPELL_LENGTH, terms.STEP) else 1
    state = len(swings) - 1 - int(swings[::-1].round(9).argmax())
    if curves.move is not None:
        state = curves.move[1]
    ends = sorted((int(curves.y[:, state].argmin()), int(curves.y[:, state].argmax())))
    places = [curves.ticks[end] if curves.ticks else f"{curves.x[end]:.4g}" for end in ends]
    subject = repr(labels[state]) if state_name == "state" else f"{state_name} = {labels[state]}"
    event = f"staying in {labels[state]!r}" if source in (terms.SPELL_LENGTH, terms.STEP) else subject
    if curves.move is not None:
        event = f"a move from {labels[curves.move[0]]!r} to {labels[state]!r} in one step"
    where = {
        terms.LAST_STATE: "after {}",
        terms.SPELL_LENGTH: "at a spell length of {}",
        terms.STEP: "at step {}",
        terms.ELAPSED_TIME: f"where the {curves.title} is {{}}",
        terms.SEASON: {"year": "in {}", "week": "on {}", "day": "at hour {}"}.get(
            curves.title, "at step {} of the cycle"
        ),
    }.get(source)
    lagged = any(coding.name == source and coding.role == "lagged" for coding in model.reader.codings)
    when = f"after {source} was" if lagged else f"where {source} is"
    first, second = (where.format(place) if where else f"{when} {place}" for place in places)
    low, high = (percent(curves.y[end, state]) for end in ends)
    if low == high or curves.move is not None:
        low, high = (f"{curves.y[end, state]:.1%}" for end in ends)
    # The last state's figures average the rows that followed it. The others change one input of every row.
    opening = "The" if source == terms.LAST_STATE else "Other things equal, the"
    return f"{opening} probability of {event} is {low} {first} and {high} {second}."


def effect_sentences(
    model: Additive,
    sources: Sequence[str],
    labels: Sequence[Any],
    state_name: str,
    drawn: Mapping[str, list[Curves]] | None = None,
) -> list[str]:
    """`drawn` has the curves of some sources already."""
    plain = [one for one in sources if one not in (terms.LONGER_MEMORY, terms.INDIVIDUAL, terms.DRIFT)]
    panels = {
        source: (drawn or {}).get(source) or curves_of(model, source, labels)
        for source in plain[:_MOST_SENTENCES]
    }
    widest = {
        source: max(found, key=lambda one: np.ptp(np.nan_to_num(one.y), axis=0).max())
        for source, found in panels.items()
    }
    return [effect_sentence(model, source, curves, labels, state_name) for source, curves in widest.items()]


def describe(
    model: Additive, labels: Sequence[Any], state_name: str, lags: list[int], matrix: pd.DataFrame
) -> Summary:
    strong = strong_sources(model)
    findings = [
        f"There is strong evidence that the next state depends on {joined(map(phrase, strong), 6)}."
        if strong
        else "There is no strong evidence that anything tried predicts the next state."
    ]
    findings += effect_sentences(model, strong, labels, state_name)
    if older := [lag for lag in lags if lag > 1]:
        findings.append(
            f"Beyond the last state, the evidence is strongest for lag{'s' * (len(older) > 1)} {lags_text(older)}."
        )
    caption = (
        f"A log Bayes factor above {STRONG_EVIDENCE:g} is strong. Parameters are counted after shrinkage."
    )
    return Summary(
        "Additive chain",
        findings,
        {"Seasons": joined(season.name for season in model.reader.seasons) or "none"},
        [
            Section("Sources", source_table(model), caption),
            Section(
                "Transitions",
                matrix[followed(model)].round(4),
                "Averaged over the rows that followed each state.",
            ),
        ],
        [
            "This evidence comes from the fitted rows, taken as independent. explain tests it on held-out rows."
        ],
    )
