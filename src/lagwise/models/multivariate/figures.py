"""Gather what each of the estimator's plots shows, and pass it to `display.figures.multivariate` to draw.

Each target series is predicted by a weighted sum of components, one for each source series and lag. A
`TransitionView` gives a target's probabilities after each state of a source.

`system.inference.influence` is (targets, sources, lags + 1): how far knowing a source moves a target's
probabilities, with all lags together last. `at` holds covariates or other series at given values. A `Panel` is a
title and the numbers to draw under it.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lagwise.arrays import IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.tables.columns import is_collection
from lagwise.display.figures.multivariate import MOST_PANELS, Panel, draw_curves, draw_drives, draw_networks
from lagwise.display.summary import format_value
from lagwise.errors import LagwiseError
from lagwise.models.multivariate.conditionals import TransitionView
from lagwise.models.multivariate.equation_rows import cells_at
from lagwise.models.multivariate.fitted import FittedSystem
from lagwise.models.multivariate.summary import found_links, untested_links

_MOST_TIMES = 3_000  # points on a time axis. More would share pixels


def drives_figure(system: FittedSystem) -> Figure:
    """Who drives whom: the links that pass their tests, and the influence of every source."""
    untested = untested_links(system)
    if system.method == "given":
        remark = "given"
    elif untested.all():
        remark = "untested"
    else:
        remark = "at level 5%; some untested" if untested.any() else "at level 5%"
    return draw_drives(system.names, system.inference.influence[:, :, -1], found_links(system), remark)


def network_figure(view: TransitionView, at: Any) -> Figure:
    """The transition matrix as a network. By default there is a panel at each end of the first covariate."""
    points = list(at) if is_collection(at) and not isinstance(at, Mapping) else [at]
    if at is None and len(view.system.columns):
        name, values, _ = view.against(None, None)
        points = [{name: values[0]}, {name: values[-1]}]
    if not 0 < len(points) <= MOST_PANELS:
        raise LagwiseError(f"at must hold 1 to {MOST_PANELS} sets of values; got {len(points):,}.")
    matrices = [view.matrix(point) for point in points]
    titles = [
        ", ".join(f"{name} = {format_value(value)}" for name, value in (one or {}).items()) for one in points
    ]
    panels = [Panel(*pair) for pair in zip(titles, matrices, strict=True)]
    target = view.system.names[view.target]
    return draw_networks(panels, view.source_name, view.source_labels, target, view.target_labels, view.lag)


def covariate_figure(view: TransitionView, covariate: Any, at: Any) -> Figure:
    """The target's probabilities against a covariate, with a panel for each state of the source."""
    name, values, probabilities = view.against(covariate, at)
    panels = [
        Panel(f"After {view.source_name} = {state}", one)
        for state, one in zip(view.source_labels, probabilities, strict=True)
    ]
    categories = any(one.name == name and one.levels for one in view.system.schema.covariates)
    return draw_curves(panels, values, name, view.system.names[view.target], view.target_labels, categories)


def time_figure(system: FittedSystem, target: int, data: Coded, rows: IntArray, window: int) -> Figure:
    """Moving averages of the probabilities along the data, from the model and from its three heaviest components.

    Long data are shown at every `step`th row, and the window is at least that long, so that no row is passed over.
    """
    equation, rows = system.equations[target], np.sort(rows)
    step = math.ceil(len(rows) / _MOST_TIMES)
    window = min(max(window, step), len(rows))
    cells, design = cells_at(data, rows, system.first), system.design(data, rows)
    shown = np.arange(0, len(rows), step)

    def panel(title: str, probabilities: Any) -> Panel:
        sequences = pd.DataFrame(probabilities).groupby(data.sequence_of(rows))
        return Panel(title, sequences.rolling(window, min_periods=1, center=True).mean().to_numpy()[shown])

    panels = [panel("Whole model", equation.probabilities(cells, design))]
    n_components = 3 if len(cells) > 1 else 0  # a lone component is the whole model
    for component in np.argsort(-np.abs(equation.weights), kind="stable")[:n_components]:
        source, lag = divmod(component, system.order)
        if weight := equation.weights[component]:
            title = f"Component of {system.names[source]}, lag {lag + 1}, weight {weight:.2f}"
            panels.append(panel(title, equation.components.alone(component, cells, design)))
    axis = "Step" if window == 1 else f"Step (moving average of {window:,})"
    labels = system.schema.series[target].labels
    return draw_curves(panels, rows[shown].tolist(), axis, system.names[target], labels, stacked=True)
