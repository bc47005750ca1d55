"""The summary of `SparseMarkovChain`, and the record behind its picture."""

from collections.abc import Sequence

import pandas as pd

from lagwise.data.coding.labels import Label
from lagwise.display.figures.transition_grid import MOST_COLUMNS, MOST_LINES, TransitionPicture
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, lags_finding
from lagwise.models.shared.chains.tables import clipped, commonest, past_text
from lagwise.models.sparse_chain.fitted import FittedClasses

_EXAMPLES = 3


def _examples(fitted: FittedClasses, most: int, labels: Sequence[Label]) -> list[str]:
    """Name each class by its `most` commonest pasts, and the number of the rest."""
    return [
        "; ".join(past_text(past, labels) for past in pasts[:most])
        + (f" (+{len(pasts) - most:,})" if len(pasts) > most else "")
        for pasts in fitted.members()
    ]


def describe(fitted: FittedClasses, labels: Sequence[Label]) -> Summary:
    """Summarise the classes, and the choice of order if there was one."""
    table, order = fitted.table(labels), len(fitted.chain.lags)
    table.insert(0, "pasts", _examples(fitted, _EXAMPLES, labels), allow_duplicates=True)
    if fitted.probabilities is not None:
        table.insert(1, "rows", fitted.rows(), allow_duplicates=True)
    caption = "The commonest pasts of each class, oldest state first, and the probability of each next state."
    sections, facts = [Section("Classes", table, caption)], {}
    pasts, classes = counted(len(fitted.classes), "past"), counted(len(table), "class", "classes")
    findings = [f"The model has {classes} for {pasts}."]
    if len(fitted.evidence):
        findings.insert(0, lags_finding(fitted.chain.lags))
        if order == len(fitted.evidence) - 1:
            findings.insert(1, "No higher order was tried, so longer memory is untested.")
        facts["Order"] = f"{order}, chosen from 0 to {len(fitted.evidence) - 1} by evidence"
        orders = pd.DataFrame({"log_evidence": fitted.evidence}).rename_axis("order")
        sections.append(
            Section(
                "Orders",
                orders,
                "Each lag adds its log Bayes factor, on the rows that have it. Higher is better.",
            )
        )
    return Summary(f"Sparse Markov chain of order {order}", findings, facts, sections)


def picture(fitted: FittedClasses, labels: Sequence[Label]) -> TransitionPicture:
    """Return what `plot` draws: the frequencies of the commonest states in the commonest classes."""
    frequencies, rows = fitted.table(labels).to_numpy(), fitted.rows()
    shown, columns = commonest(rows, MOST_LINES), commonest(rows @ frequencies, MOST_COLUMNS)
    names = _examples(fitted, 1, clipped(labels, len(fitted.chain.lags)))
    return TransitionPicture(
        "Class, by its commonest past",
        [names[number] for number in shown],
        [labels[column] for column in columns],
        frequencies[shown][:, columns],
        None if fitted.probabilities is None else rows[shown],
        *frequencies.shape,
    )
