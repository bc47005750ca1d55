"""Sentences and tables about a sparse MTD model."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lagwise.data.coding.labels import Label, label_array
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined, lags_finding, lags_text
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.shared.mixtures.fitted import Estimate
from lagwise.models.shared.mixtures.mtd_law import oscillations
from lagwise.models.shared.mixtures.summary import (
    OSCILLATION_CAPTION,
    error_facts,
    estimate_notes,
    marginal_section,
    state_table,
)
from lagwise.models.sparse_mtd.fitted import Findings
from lagwise.models.sparse_mtd.transition_table import (
    Table,
)

_PASTS_SHOWN = 16
_METHOD_NAMES = {
    "auto": "likelihood-ratio tests",
    "fs": "forward stepwise (FS)",
    "fsc": "forward stepwise and cut (FSC)",
    "pcp": "pairwise comparisons (PCP)",
    "threshold": "influence above a threshold",
}


def _lag_section(estimate: Estimate, found: Findings | None, path: list[int]) -> Section:
    lags = estimate.mixture.lags.tolist()
    table = pd.DataFrame({"lag": path})
    caption = OSCILLATION_CAPTION
    if found is not None:
        table["influence"] = found.selection.influence
        caption = f"In the order picked. Influence is the lag's mean effect given those above it. {caption}"
    if len(path) > len(lags):
        table["kept"] = np.where(table["lag"].isin(lags), "yes", "no")
    for name, values in (
        ("oscillation", oscillations(estimate.mixture).round(6)),
        ("oscillation_se", estimate.errors.oscillations),
    ):
        table[name] = pd.Series(values, index=lags).reindex(path).to_numpy()
    return Section("Lags", table, caption)


def _table_section(table: Table, lags: list[int], labels: tuple[Label, ...]) -> Section:
    tally = table.tally.complete()
    commonest = np.argsort(-np.bincount(tally.cells, tally.counts), kind="stable")[:_PASTS_SHOWN]
    pasts, counts = tally.where(np.isin(tally.cells, commonest)).dense(len(labels))
    order = np.argsort(-counts.sum(axis=1), kind="stable")
    pasts, counts, totals = pasts[order], counts[order], counts[order].sum(axis=1)
    words = [" ".join(map(str, past)) for past in label_array(labels)[pasts[:, ::-1]]]
    frame = state_table(counts / totals[:, None], labels, pd.Index(words, name="past"))
    frame.insert(0, "rows", totals, allow_duplicates=True)
    caption = f"The commonest pasts, oldest first: the states {joined(lags[::-1], 20)} steps back."
    return Section("Transitions", frame, f"{caption} transition_table() has all, with bounds.")


def describe(estimate: Estimate, found: Findings | None, labels: tuple[Label, ...], rules: Rules) -> Summary:
    lags = estimate.mixture.lags.tolist()
    path = lags if found is None else found.selection.path.tolist()
    sections = [_lag_section(estimate, found, path)] if path else []
    sections += [] if lags else [marginal_section(estimate, labels)]
    summary = Summary(
        "Sparse MTD model",
        [lags_finding(lags)],
        {},
        sections,
        estimate_notes(estimate, rules),
    )
    if found is None:
        return summary
    if rules and not lags:
        summary.findings[0] = (
            "Apart from the rules on what can follow a state, no past state was found to matter."
        )
    selection, method = found.selection, _METHOD_NAMES[found.selection.method]
    if selection.method in ("fsc", "pcp"):
        method += f", alpha {selection.constants.alpha:.3g}{', then tests' * selection.tested}"
    if selection.method == "auto" or selection.tested:
        method += f", with about a {100 * selection.level:.3g}% chance of any false lag"
        if lags:
            summary.notes.append(
                "That chance of a false lag holds if nothing changes over time or between sequences."
            )
    elif selection.method in ("fsc", "pcp") and lags:
        summary.findings[0] = f"{selection.method.upper()} kept {counted(len(lags), 'lag')}: {joined(lags)}."
        summary.findings.append(
            "They are untested: its threshold holds no stated rate, so it can keep false lags on noise."
        )
    elif selection.method == "fs" and lags:
        summary.findings[0] = f"Forward selection picked {counted(len(lags), 'lag')}: {joined(path)}."
        summary.notes.append(
            "FS takes as many lags as it is told to, whether they matter or not. 'auto' tests them."
        )
    rows = counted(round(selection.n_rows, 1), "row")
    facts = {
        "Candidates": f"{lags_text(selection.candidates.tolist())}, on {rows}",
        "Selection": method,
        "Predictor": "the table of transitions" if found.uses_table else "the MTD model",
    } | error_facts(estimate)
    if found.uses_table and len(lags) > 1:
        summary.notes.append(
            "Oscillations come from the MTD model, which leaves out interactions between lags."
        )
    return replace(
        summary,
        facts=facts,
        sections=sections + ([_table_section(found.table, lags, labels)] if lags else []),
    )
