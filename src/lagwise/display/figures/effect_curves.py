"""Draw how a state's probability moves with each covariate, for `CovariateContextTree.plot_effects`."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from lagwise.display.figures.style import new_figure, plot_label, state_colours, tidy
from lagwise.display.text.effect_curves import EffectView
from lagwise.display.words import counted

_PER_ROW = 3


def _draw(axes: Any, view: EffectView) -> None:
    """Draw one covariate, with a curve for each past or one for all."""
    places = range(len(view.values)) if view.is_category else view.values
    marker = "o" if view.is_category or len(view.values) < 8 else ""
    for (past, chances), colour in zip(view.lines.items(), state_colours(len(view.lines)), strict=True):
        label = f"after {plot_label(past, 30)}"
        axes.plot(
            places, chances, color=colour, marker=marker, ls="" if view.is_category else "-", label=label
        )
    if view.is_category:
        crowded = len(view.values) > 4
        axes.set_xticks(
            places, [plot_label(value, 12) for value in view.values], rotation=90 if crowded else 0
        )
        axes.set_xlim(-0.5, len(view.values) - 0.5)
    back = f", {counted(view.shift, 'step')} back" if view.shift else ""
    tidy(axes, f"Probability of {plot_label(view.state)}", plot_label(view.covariate) + back)
    axes.set_ylim(0, min(1.02, 1.15 * max(chances.max() for chances in view.lines.values())))
    axes.yaxis.set_major_formatter(lambda chance, _: f"{100 * chance:.3g}%")
    if "" not in view.lines:
        axes.legend(frameon=False, fontsize=8)


def effects_figure(views: Sequence[EffectView]) -> Figure:
    """Return a panel for each covariate."""
    across, down = min(len(views), _PER_ROW), math.ceil(len(views) / _PER_ROW)
    figure = new_figure(max(5.0, 3.4 * across), 3.0 * down)
    for number, view in enumerate(views, 1):
        _draw(figure.add_subplot(down, across, number), view)
    return figure
