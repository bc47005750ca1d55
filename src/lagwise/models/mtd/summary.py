"""Sentences and tables about an MTD model."""

from typing import Any

import numpy as np
import pandas as pd

from lagwise.data.coding.labels import Label
from lagwise.display.summary import Section, Summary
from lagwise.display.words import lags_finding
from lagwise.models.shared.mixtures.fitted import Estimate
from lagwise.models.shared.mixtures.mtd_law import oscillations
from lagwise.models.shared.mixtures.summary import (
    OSCILLATION_CAPTION,
    estimate_notes,
    marginal_section,
    state_table,
)

_MATRICES_SHOWN = 3


def _matrix_sections(found: Estimate, labels: tuple[Label, ...]) -> list[Section]:
    mixture, caption = found.mixture, "Rows are the past state, and columns the next."
    if found.shared:
        return [Section("Shared matrix", state_table(mixture.matrices[0], labels), caption)]
    strongest = sorted(np.argsort(-oscillations(mixture), kind="stable")[:_MATRICES_SHOWN])
    return [
        Section(f"Matrix of lag {mixture.lags[j]}", state_table(mixture.matrices[j], labels), caption)
        for j in strongest
    ]


def describe(found: Estimate, labels: tuple[Label, ...], fitted: bool) -> Summary:
    lags, oscillation = found.mixture.lags.tolist(), oscillations(found.mixture)
    if not lags:
        return Summary("MTD model", [lags_finding(lags)], sections=[marginal_section(found, labels)])
    columns: dict[str, Any] = {"lag": lags, "weight": found.mixture.weights.round(6)}
    columns |= {"weight_se": found.errors.weights} if found.shared else {}
    columns |= {"oscillation": oscillation.round(6), "oscillation_se": found.errors.oscillations}
    findings = [
        f"Lag {lags[int(oscillation.argmax())]} has the most influence: its state can move the law of the next "
        f"one by up to {oscillation.max():.3f}."
    ]
    facts = {"Matrices": "one, shared by all lags" if found.shared else "one per lag"}
    if found.mixture.independent.any():
        facts["Independent weight"] = f"{found.mixture.independent.sum():.4g}"
    notes = estimate_notes(found, fitted)
    if not found.shared and len(lags) > 1:
        notes.append("With a matrix per lag, many weights give the same law. Rank the lags by oscillation.")
    if not found.shared and len(lags) > _MATRICES_SHOWN:
        notes.append(f"The matrices of the {_MATRICES_SHOWN} strongest lags are shown. matrices_ has all.")
    sections = [Section("Lags", pd.DataFrame(columns), OSCILLATION_CAPTION), *_matrix_sections(found, labels)]
    return Summary("MTD model", findings, facts, sections, notes)
