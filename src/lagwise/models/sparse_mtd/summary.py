"""The summary of `SparseMTD`: the lags, how they were chosen and how far to trust that, and the table.

A selection's `path` lists the lags in the order picked, with any that were dropped again. `rules` are the model's
absorbing states and forbidden transitions, and are false if there are none.
"""

import numpy as np
import pandas as pd

from lagwise.data.coding.labels import Label, label_array
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, joined, lags_finding, lags_text
from lagwise.models.base.rules.transitions import Rules
from lagwise.models.shared.mixtures.fitted import FittedMTD
from lagwise.models.shared.mixtures.summary import (
    OSCILLATION_CAPTION,
    error_facts,
    estimate_notes,
    marginal_section,
    state_table,
)
from lagwise.models.sparse_mtd.fitted import SelectionResults
from lagwise.models.sparse_mtd.selection import LagSelection
from lagwise.models.sparse_mtd.transition_table import TransitionTable

_PASTS_SHOWN = 16
_METHOD_NAMES = {
    "auto": "likelihood-ratio tests",
    "fs": "forward stepwise (FS)",
    "fsc": "forward stepwise and cut (FSC)",
    "pcp": "pairwise comparisons (PCP)",
    "threshold": "influence above a threshold",
}


def _lag_section(fitted: FittedMTD, found: SelectionResults | None, path: list[int]) -> Section:
    """Show every lag that was picked, with those that were dropped again."""
    lags = fitted.lags
    table = pd.DataFrame({"lag": path})
    caption = OSCILLATION_CAPTION
    if found is not None:
        table["influence"] = found.selection.influence
        caption = f"In the order picked. Influence is the lag's mean effect given those above it. {caption}"
    if len(path) > len(lags):
        table["kept"] = np.where(table["lag"].isin(lags), "yes", "no")
    for name, values in (
        ("oscillation", fitted.reported.oscillations.round(6)),
        ("oscillation_se", fitted.errors.oscillations),
    ):
        table[name] = pd.Series(values, index=lags).reindex(path).to_numpy()
    return Section("Lags", table, caption)


def _table_section(table: TransitionTable, lags: list[int], labels: tuple[Label, ...]) -> Section:
    """Show the frequencies after the commonest pasts."""
    windows = table.windows.complete()
    commonest = np.argsort(-np.bincount(windows.past_ids, windows.weights), kind="stable")[:_PASTS_SHOWN]
    pasts, counts = windows.where(np.isin(windows.past_ids, commonest)).by_past(len(labels))
    order = np.argsort(-counts.sum(axis=1), kind="stable")
    pasts, counts, totals = pasts[order], counts[order], counts[order].sum(axis=1)
    words = [" ".join(map(str, past)) for past in label_array(labels)[pasts[:, ::-1]]]
    frame = state_table(counts / totals[:, None], labels, pd.Index(words, name="past"))
    frame.insert(0, "rows", totals, allow_duplicates=True)
    caption = f"The commonest pasts, oldest first: the states {joined(lags[::-1], 20)} steps back."
    return Section("Transitions", frame, f"{caption} transition_table() has all, with bounds.")


def _is_tested(selection: LagSelection) -> bool:
    return selection.method == "auto" or selection.tested


def _method_text(selection: LagSelection) -> str:
    text = _METHOD_NAMES[selection.method]
    if selection.method in ("fsc", "pcp"):
        text += f", alpha {selection.constants.alpha:.3g}"
    if selection.tested:
        text += ", then tests"
    if _is_tested(selection):
        text += f", with about a {100 * selection.level:.3g}% chance of any false lag"
    return text


def _findings_and_notes(
    selection: LagSelection, lags: list[int], rules: Rules
) -> tuple[list[str], list[str]]:
    """Claim no more for the lags than the method can support."""
    if not lags and rules:
        return ["Apart from the rules on what can follow a state, no past state was found to matter."], []
    if not lags or selection.method == "threshold":
        return [lags_finding(lags)], []
    if _is_tested(selection):
        note = "That chance of a false lag holds if nothing changes over time or between sequences."
        return [lags_finding(lags)], [note]
    if selection.method == "fs":
        note = "FS takes as many lags as it is told to, whether they matter or not. 'auto' tests them."
        return [
            f"Forward selection picked {counted(len(lags), 'lag')}: {joined(selection.path.tolist())}."
        ], [note]
    findings = [
        f"{selection.method.upper()} kept {counted(len(lags), 'lag')}: {joined(lags)}.",
        "They are untested: its threshold holds no stated rate, so it can keep false lags on noise.",
    ]
    return findings, []


def describe(
    fitted: FittedMTD, found: SelectionResults | None, labels: tuple[Label, ...], rules: Rules
) -> Summary:
    """Summarise the model. `found` is None if its parameters were given."""
    lags, notes, sections = fitted.lags, estimate_notes(fitted, rules), []
    path = lags if found is None else found.selection.path.tolist()
    if path:
        sections.append(_lag_section(fitted, found, path))
    if not lags:
        sections.append(marginal_section(fitted, labels))
    if found is None:
        return Summary("Sparse MTD model", [lags_finding(lags)], {}, sections, notes)
    if lags:
        sections.append(_table_section(found.table, lags, labels))
    selection = found.selection
    findings, method_notes = _findings_and_notes(selection, lags, rules)
    notes += method_notes
    if found.uses_table and len(lags) > 1:
        notes.append("Oscillations come from the MTD model, which leaves out interactions between lags.")
    rows = counted(round(selection.n_rows, 1), "row")
    facts = {
        "Candidates": f"{lags_text(selection.candidates.tolist())}, on {rows}",
        "Selection": _method_text(selection),
        "Predictor": "the table of transitions" if found.uses_table else "the MTD model",
    }
    return Summary("Sparse MTD model", findings, facts | error_facts(fitted), sections, notes)
