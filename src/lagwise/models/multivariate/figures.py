"""Turn a model into the plain records that its figures draw."""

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
from lagwise.models.multivariate.conditionals import View
from lagwise.models.multivariate.equation_rows import cells_at
from lagwise.models.multivariate.fitted import System
from lagwise.models.multivariate.summary import found_links, untested_links

_MOST_TIMES = 3_000


def drives_figure(system: System) -> Figure:
    untested = untested_links(system)
    remark = "given" if system.method == "given" else "untested" if untested.all() else "at level 5%"
    if untested.any() and not untested.all():
        remark += "; some untested"
    return draw_drives(system.names, system.inference.influence[:, :, -1], found_links(system), remark)


def network_figure(view: View, at: Any) -> Figure:
    """Figures 6 and 7: by default at the least and greatest value of the first covariate."""
    points = list(at) if is_collection(at) and not isinstance(at, Mapping) else [at]
    if at is None and len(view.system.columns):
        name, values, _ = view.sweep(None, None)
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


def covariate_figure(view: View, covariate: Any, at: Any) -> Figure:
    name, values, laws = view.sweep(covariate, at)
    panels = [
        Panel(f"After {view.source_name} = {state}", one)
        for state, one in zip(view.source_labels, laws, strict=True)
    ]
    categories = any(one.name == name and one.levels for one in view.system.schema.covariates)
    return draw_curves(panels, values, name, view.system.names[view.target], view.target_labels, categories)


def time_figure(system: System, target: int, data: Coded, rows: IntArray, window: int) -> Figure:
    """Figure 5: the model's law at each row, then that of its heaviest components, as moving averages."""
    equation, rows = system.equations[target], np.sort(rows)
    window = min(max(window, -(-len(rows) // _MOST_TIMES)), len(rows))
    cells, design = cells_at(data, rows, system.first), system.design(data, rows)
    shown = np.arange(0, len(rows), -(-len(rows) // _MOST_TIMES))

    def panel(title: str, laws: Any) -> Panel:
        sequences = pd.DataFrame(laws).groupby(data.sequence_of(rows))
        return Panel(title, sequences.rolling(window, min_periods=1, center=True).mean().to_numpy()[shown])

    panels = [panel("Whole model", equation.laws(cells, design))]
    for component in np.argsort(-np.abs(equation.weights), kind="stable")[: 3 * (len(cells) > 1)]:
        source, lag = divmod(component, system.order)
        if weight := equation.weights[component]:
            title = f"Component of {system.names[source]}, lag {lag + 1}, weight {weight:.2f}"
            panels.append(panel(title, equation.components.alone(component, cells, design)))
    axis = "Step" if window == 1 else f"Step (moving average of {window:,})"
    labels = system.schema.series[target].labels
    return draw_curves(panels, rows[shown].tolist(), axis, system.names[target], labels, stacked=True)
