"""Draw how much a `LagClassifier` relies on each lag and covariate."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from lagwise.arrays import BoolArray, FloatArray
from lagwise.display.figures.style import ACCENT, HIGHLIGHT, WIDTH, new_figure, plot_label, tidy

_MOST_BARS = 20
_VISIBLE = 0.005  # of the longest bar


def draw_importance(names: Sequence[str], sizes: FloatArray, of_states: BoolArray, measure: str) -> Figure:
    """Return a bar for each of the largest `sizes`. `of_states` marks the inputs that are past states."""
    shown = np.argsort(-sizes, kind="stable")[:_MOST_BARS]
    shown = shown[: max(np.count_nonzero(sizes > _VISIBLE * sizes.max(initial=0)), 1)]
    figure = new_figure(WIDTH, max(2.2, 0.24 * len(shown) + 1))
    axes = figure.subplots()
    for kind, colour, label in ((True, ACCENT, "past states"), (False, HIGHLIGHT, "covariates")):
        places = np.flatnonzero(of_states[shown] == kind)
        axes.barh(places, sizes[shown[places]], height=0.7, color=colour, label=label)
    if len(set(of_states[shown])) > 1:
        figure.legend(frameon=False, fontsize=9, loc="outside lower right", ncols=2)
    axes.set_yticks(range(len(shown)), [plot_label(names[term], 36) for term in shown])
    axes.set_ylim(max(len(shown), 1) - 0.4, -0.6)
    part = f" ({len(shown)} of {len(names):,})" if len(shown) < len(names) else ""
    tidy(axes, f"What the model relies on{part}", measure)
    return figure
