"""Sentences and tables about an MTD model."""

from typing import Any

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.data.coding.labels import Label
from lagwise.display.summary import Section, Summary
from lagwise.display.words import lags_text
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.shared.mixtures.fitted import Estimate
from lagwise.models.shared.mixtures.mtd_law import oscillations
from lagwise.models.shared.mixtures.summary import (
    OSCILLATION_CAPTION,
    error_facts,
    estimate_notes,
    lag_p_values,
    marginal_section,
    state_table,
)

_MATRICES_SHOWN = 3
_LEVEL = 0.05  # over all the lags together


def _matrix_sections(found: Estimate, labels: tuple[Label, ...], rules: Rules) -> list[Section]:
    mixture, caption = found.mixture, "Rows are the past state, and columns the next."
    going = ~rules.of(0, len(labels)).is_absorbing[:-1]
    strongest = sorted(np.argsort(-oscillations(mixture), kind="stable")[:_MATRICES_SHOWN])
    titles = (
        {0: "Shared matrix"} if found.shared else {j: f"Matrix of lag {mixture.lags[j]}" for j in strongest}
    )
    return [
        Section(title, state_table(mixture.matrices[j], labels)[going], caption)
        for j, title in titles.items()
    ]


def _findings(found: Estimate, p_values: FloatArray) -> list[str]:
    lags, oscillation = found.mixture.lags, oscillations(found.mixture)
    untested = np.isnan(p_values)
    clear = p_values * np.count_nonzero(~untested) < _LEVEL
    named = clear | untested.all()
    findings = []
    if (oscillation[named] > 0).any():
        best = int(np.where(named, oscillation, -1).argmax())
        findings.append(
            f"Lag {lags[best]} has the most influence: its state can move the probabilities of the next one by "
            f"up to {oscillation[best]:.3f}."
        )
    for kind, words in (
        (~clear & ~untested, "No influence beyond chance was found"),
        (untested, "Influence is untested"),
    ):
        if kind.any():
            findings.append(f"{words} at lag{'s' * int(kind.sum() > 1)} {lags_text(lags[kind].tolist())}.")
    return findings


def describe(found: Estimate, labels: tuple[Label, ...], fitted: bool, rules: Rules) -> Summary:
    lags, oscillation = found.mixture.lags.tolist(), oscillations(found.mixture)
    if not lags:
        return Summary(
            "MTD model",
            ["No lag was given, so memory is untested."],
            sections=[marginal_section(found, labels)],
        )
    columns: dict[str, Any] = {"lag": lags, "weight": found.mixture.weights.round(6)}
    columns |= {"weight_se": found.errors.weights} if found.shared else {}
    columns |= {"oscillation": oscillation.round(6), "oscillation_se": found.errors.oscillations}
    p_values = lag_p_values(found)
    columns |= {"p_value": p_values} if fitted else {}
    findings = _findings(found, p_values if fitted else np.zeros(len(lags)))
    facts = {"Matrices": "one, shared by all lags" if found.shared else "one per lag"} | error_facts(found)
    if found.mixture.independent.any():
        facts["Independent weight"] = f"{found.mixture.independent.sum():.4g}"
    notes = estimate_notes(found, rules)
    if not found.shared and len(lags) > 1:
        notes.append(
            "With a matrix per lag, many weights give the same probabilities. Rank the lags by oscillation."
        )
    if not found.shared and len(lags) > _MATRICES_SHOWN:
        notes.append(f"The matrices of the {_MATRICES_SHOWN} strongest lags are shown. matrices_ has all.")
    sections = [
        Section("Lags", pd.DataFrame(columns), OSCILLATION_CAPTION),
        *_matrix_sections(found, labels, rules),
    ]
    return Summary("MTD model", findings, facts, sections, notes)
