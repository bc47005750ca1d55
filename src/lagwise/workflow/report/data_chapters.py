"""The chapters of the report that show the data, with no model between."""

from typing import TYPE_CHECKING

import numpy as np

from lagwise.arrays import HOLE, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Alphabet
from lagwise.data.sequences import Sequences
from lagwise.display.figures.sequences import panel_figures, series_figure
from lagwise.display.figures.transition_grid import MOST_COLUMNS
from lagwise.display.html.page import Chapter, Grid
from lagwise.display.html.pictures import pictures
from lagwise.display.text.tree import probabilities_text
from lagwise.display.words import counted
from lagwise.workflow.checking.model_on_data import ModelOnData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SERIES = 3
_MOST_COLOURS = 20
_MOST_SEQUENCES = 300
_MOST_STEPS = 300
_INTERVALS = 60
_ROLES = {"lagged": "used from one step back", "known": "known ahead", "static": "fixed per sequence"}


def _commonest(data: Coded, series: int, alphabet: Alphabet, most: int) -> tuple[IntArray, list[object]]:
    """Codes in which all but the commonest states are joined as one."""
    codes, labels = data.codes[series].astype(np.int64), list[object](alphabet.labels)
    if len(labels) <= most:
        return codes, labels
    kept = np.sort(
        np.argsort(-np.bincount(codes + 1, minlength=len(labels) + 1)[1:], kind="stable")[: most - 1]
    )
    numbers = np.append(np.full(len(labels), len(kept)), HOLE)
    numbers[kept] = np.arange(len(kept))
    return numbers[codes], [*(labels[state] for state in kept), f"({len(labels) - len(kept):,} others)"]


def _counts(groups: IntArray, codes: IntArray, weights: FloatArray, shape: tuple[int, int]) -> FloatArray:
    kept = (codes != HOLE) & (groups >= 0) & (groups < shape[0])
    return (
        np.bincount(groups[kept] * shape[1] + codes[kept], weights[kept], shape[0] * shape[1])
        .reshape(shape)
        .astype(np.float64)
    )


def _figures(data: Coded, series: int, alphabet: Alphabet, absorbing: tuple[int, ...]) -> list["Figure"]:
    codes, labels = _commonest(data, series, alphabet, _MOST_COLOURS)
    rows, lengths = np.arange(data.n_rows), np.diff(data.offsets)
    weights = data.weights_of(rows)
    if len(lengths) == 1:
        count = int(np.clip(data.n_rows // 20, 1, _INTERVALS))
        counts = _counts(rows * count // data.n_rows, codes, weights, (count, len(labels)))
        edges = np.linspace(0, data.n_rows - 1, count + 1).round().astype(np.int64)
        times = edges + 1 if data.clock is None else data.clock.values[edges]
        is_dates = data.clock is not None and data.clock.is_dates
        times = (times * 86_400).astype("M8[s]") if is_dates else times
        shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
        unit = "" if is_dates else "Step" if data.clock is None else "Time"
        return [series_figure(alphabet.name, labels, codes[-_MOST_STEPS:], times, shares, unit)]
    width = int(np.clip(np.quantile(lengths, 0.95), 1, _MOST_STEPS))
    counts = _counts(data.steps_before(rows), codes, weights, (width, len(labels)))
    own = np.ones(len(lengths)) if data.weights is None else data.weights
    lasts = np.maximum(data.offsets[1:] - 1, 0)
    ended = np.isin(data.codes[series, lasts], absorbing) & (lengths > 0)
    counts += _counts(lengths[ended], codes[lasts[ended]], own[ended], (width, len(labels))).cumsum(
        axis=0
    )  # ends last
    shown = np.arange(len(lengths))
    if len(shown) > _MOST_SEQUENCES:
        shown = np.argsort(np.random.default_rng(0).exponential(size=len(own)) / np.maximum(own, 1e-300))[
            :_MOST_SEQUENCES
        ]
    steps = np.arange(width)
    grid = np.where(
        steps < lengths[shown, None], codes.take(data.offsets[shown, None] + steps, mode="clip"), HOLE
    )
    return panel_figures(labels, grid[np.lexsort(grid.T[::-1])], len(lengths), counts / own.sum())


def data_chapter(applied: ModelOnData) -> Chapter:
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
    figures = []
    for series, alphabet in enumerate(applied.model.schema.series[:_MOST_SERIES]):
        absorbing = applied.model.rules.of(series, len(alphabet.labels)).absorbing
        figures += _figures(applied.data, series, alphabet, absorbing)
    return Chapter("The data", facts=facts, figures=pictures(*figures), notes=data.notes)


def transitions_chapter(applied: ModelOnData) -> Chapter:
    data, grids = applied.data, []
    rows = np.arange(data.n_rows)
    for series, alphabet in enumerate(applied.model.schema.series[:_MOST_SERIES]):
        codes, labels = _commonest(data, series, alphabet, MOST_COLUMNS)
        last = np.where(data.steps_before(rows) > 0, np.roll(codes, 1), HOLE)
        counts = _counts(last, codes, data.weights_of(rows), (len(labels), len(labels)))
        totals = counts.sum(axis=1)
        if len(left := np.flatnonzero(totals)):
            lines = [(labels[state], list(counts[state] / totals[state]), totals[state]) for state in left]
            grids.append(Grid("" if alphabet.name == "state" else alphabet.name, labels, lines))
    sentence = "How often the state of each line was followed by that of each column, as counted in the data."
    return Chapter(
        "Transitions", [sentence if grids else "No two states follow each other in the data."], grids=grids
    )
