"""The chapters of the report that show the data, with no model between. They are made of the parts of `describe`."""

import numpy as np

from lagwise.data.sequences import Sequences
from lagwise.display.figures.style import plot_label
from lagwise.display.figures.transition_grid import MOST_COLUMNS
from lagwise.display.html.page import Chapter, Grid
from lagwise.display.html.pictures import pictures
from lagwise.display.summary import Section
from lagwise.display.text.tree import probabilities_text
from lagwise.display.words import counted
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.questions.describe.grouped import GroupedSeries, everyone
from lagwise.workflow.questions.describe.pictures import index_plot, share_plot
from lagwise.workflow.questions.describe.question import Description

_MOST_SERIES = 3  # that get pictures and tables
_ROLES = {"lagged": "used from one step back", "known": "known ahead", "static": "fixed per sequence"}


def _series_shown(applied: ModelOnData) -> dict[str, GroupedSeries]:
    """The first few series by name, in the model's states. The name is empty if the data gave none."""
    timeline, weights, shown = applied.contents.timeline, applied.contents.weights, {}
    if weights is None:
        weights = np.ones(len(timeline.offsets) - 1)
    for series, alphabet in enumerate(applied.model.schema.series[:_MOST_SERIES]):
        ends = applied.model.rules.of(series, len(alphabet.labels)).absorbing
        shown["" if alphabet.name == "state" else alphabet.name] = GroupedSeries(
            applied.data.codes[series], alphabet.labels, timeline, weights, everyone(timeline), ends
        )
    return shown


def data_chapter(applied: ModelOnData) -> Chapter:
    """The size of the data, their states and covariates, two pictures of each series, and its tables folded away."""
    data = Sequences._of(applied.contents)
    facts = {"Rows": f"{len(data):,}, in {counted(data.n_sequences, 'sequence')}"}
    for alphabet, codes in zip(applied.model.schema.series, applied.data.codes, strict=True):
        counts = np.bincount(codes + 1, minlength=len(alphabet.labels) + 1)[1:]
        shares = probabilities_text(counts / max(counts.sum(), 1), alphabet.labels)
        facts["States" if alphabet.name == "state" else f"States of {alphabet.name}"] = shares + (
            f", of {len(counts):,} states" if len(counts) > 4 else ""
        )
    for covariate in applied.contents.covariates:
        kind = (
            "numeric"
            if covariate.levels is None
            else counted(len(covariate.levels), "category", "categories")
        )
        missing = int(np.isnan(covariate.values).sum())
        facts[f"Covariate {covariate.name}"] = f"{kind}, {_ROLES[covariate.role]}" + (
            f", {missing:,} missing" if missing else ""
        )
    figures, details, shown = [], [], _series_shown(applied)
    for name, series in shown.items():
        of_series = f" of {name}" if len(shown) > 1 else ""
        for figure in (share_plot(series), index_plot(series)):
            title = figure.axes[0].get_title("left")
            figure.axes[0].set_title(
                f"{plot_label(name)}: {title}" if of_series else title, loc="left", fontsize=11
            )
            figures.append(figure)
        details += [
            Section(one.title + of_series, one.body, one.caption)
            for one in Description(series).summary().sections
            if one.title != "Transitions"  # which have a chapter of their own
        ]
    return Chapter("The data", facts=facts, figures=pictures(*figures), details=details, notes=data.notes)


def transitions_chapter(applied: ModelOnData) -> Chapter:
    """The counted transitions of each series, as a shaded table."""
    grids = []
    for name, whole in _series_shown(applied).items():
        series = whole.pooled(MOST_COLUMNS)
        size = len(series.labels)
        counts = series.totals(*series.transitions(), size**2).reshape(size, size)
        totals = counts.sum(axis=1)
        if len(left := np.flatnonzero(totals)):
            rows = [
                (series.labels[state], list(counts[state] / totals[state]), totals[state]) for state in left
            ]
            grids.append(Grid(name, list(series.labels), rows))
    sentence = "How often the state of each line was followed by that of each column, as counted in the data."
    return Chapter(
        "Transitions", [sentence if grids else "No two states follow each other in the data."], grids=grids
    )
