"""The summary of `MTD`: which lags have influence, with the tables of their weights and matrices.

`fitted.reported` holds the `lags`, with a weight, a (past state, next state) matrix and an oscillation for each. A
lag's *oscillation* is the most that a change of its state can move the probabilities of the next one. `independent`
is the part of those probabilities that ignores the past, and its sum is that component's weight. `fitted.errors`
holds the standard errors.
"""

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.labels import Label
from lagwise.display.summary import Section, Summary
from lagwise.display.words import lags_text
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.shared.mixtures.fitted import FittedMTD
from lagwise.models.shared.mixtures.summary import (
    OSCILLATION_CAPTION,
    error_facts,
    estimate_notes,
    lag_p_values,
    marginal_section,
    state_table,
)

_MATRICES_SHOWN = 3
_LEVEL = 0.05  # the chance that any lag without influence is said to have some


def _matrix_sections(fitted: FittedMTD, labels: tuple[Label, ...], rules: Rules) -> list[Section]:
    """Show the shared matrix, or those of the strongest lags. Absorbing states have no row."""
    reported, caption = fitted.reported, "Rows are the past state, and columns the next."
    # `is_absorbing` has a flag per state, and a last one for a hole.
    can_be_left = ~rules.of(0, len(labels)).is_absorbing[:-1]
    if fitted.shared:
        titles = {0: "Shared matrix"}
    else:
        strongest = sorted(np.argsort(-reported.oscillations, kind="stable")[:_MATRICES_SHOWN])
        titles = {j: f"Matrix of lag {reported.lags[j]}" for j in strongest}
    return [
        Section(title, state_table(reported.matrices[j], labels)[can_be_left], caption)
        for j, title in titles.items()
    ]


def _at_lags(lags: IntArray) -> str:
    return f"at {'lags' if len(lags) > 1 else 'lag'} {lags_text(lags.tolist())}"


def _findings(fitted: FittedMTD, p_values: FloatArray) -> list[str]:
    """Name the strongest of the lags that pass their test, then those that fail it or have none."""
    lags, oscillations = fitted.reported.lags, fitted.reported.oscillations
    untested = np.isnan(p_values)
    # Bonferroni's correction, over the lags that have a test.
    passed = p_values * np.count_nonzero(~untested) < _LEVEL
    # If no lag has a test, any of them may be named as the strongest.
    failed, eligible = ~passed & ~untested, passed | untested.all()
    findings = []
    if (oscillations[eligible] > 0).any():
        best = int(np.where(eligible, oscillations, -1).argmax())
        findings.append(
            f"Lag {lags[best]} has the most influence: its state can move the probabilities of the next one by "
            f"up to {oscillations[best]:.3f}."
        )
    if failed.any():
        findings.append(f"No influence beyond chance was found {_at_lags(lags[failed])}.")
    if untested.any():
        findings.append(f"Influence is untested {_at_lags(lags[untested])}.")
    return findings


def describe(fitted: FittedMTD, labels: tuple[Label, ...], from_data: bool, rules: Rules) -> Summary:
    """Summarise the model. Its lags are tested only if it was fitted `from_data`."""
    lags, reported = fitted.lags, fitted.reported
    if not lags:
        findings = ["No lag was given, so memory is untested."]
        return Summary("MTD model", findings, sections=[marginal_section(fitted, labels)])
    table = pd.DataFrame({"lag": lags, "weight": reported.weights.round(6)})
    if fitted.shared:
        table["weight_se"] = fitted.errors.weights
    table["oscillation"], table["oscillation_se"] = reported.oscillations.round(6), fitted.errors.oscillations
    # Given parameters are exact, so every lag counts as having passed.
    p_values = np.zeros(len(lags))
    if from_data:
        table["p_value"] = p_values = lag_p_values(fitted)
    facts = {"Matrices": "one, shared by all lags" if fitted.shared else "one per lag"} | error_facts(fitted)
    if reported.independent.any():
        facts["Independent weight"] = f"{reported.independent.sum():.4g}"
    notes = estimate_notes(fitted, rules)
    if not fitted.shared and len(lags) > 1:
        notes.append(
            "With a matrix per lag, many weights give the same probabilities. Rank the lags by oscillation."
        )
    if not fitted.shared and len(lags) > _MATRICES_SHOWN:
        notes.append(f"The matrices of the {_MATRICES_SHOWN} strongest lags are shown. matrices_ has all.")
    sections = [Section("Lags", table, OSCILLATION_CAPTION), *_matrix_sections(fitted, labels, rules)]
    return Summary("MTD model", _findings(fitted, p_values), facts, sections, notes)
