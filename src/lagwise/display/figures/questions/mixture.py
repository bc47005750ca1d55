"""Draw the one-step transitions of each group of a mixture."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from lagwise.arrays import FloatArray
from lagwise.display.figures.style import INK, new_figure, plot_label, tidy

_PER_LINE = 3


def mixture_figure(transitions: FloatArray, shares: FloatArray, labels: Sequence[object]) -> Figure:
    """`transitions` is (groups, states, states)."""
    names, side = [plot_label(label, 16) for label in labels], max(2.2, 0.42 * len(labels) + 0.4)
    columns = 2 if len(shares) == 4 else min(len(shares), _PER_LINE)
    lines = -(-len(shares) // columns)
    figure = new_figure(columns * side + 1.3, lines * (side + 0.7) + 0.3)
    panels = figure.subplots(lines, columns, squeeze=False, sharey=True).ravel()
    for group, (axes, table) in enumerate(zip(panels, transitions, strict=False)):
        # On a square-root scale, the rare moves of a persistent chain still show.
        axes.imshow(np.sqrt(table), cmap="Blues", vmin=0, vmax=1, aspect="auto")
        for line, column in np.argwhere(table >= 0.005):
            share = table[line, column]
            colour = "white" if share > 0.4 else INK
            axes.text(column, line, f"{share:.2f}", ha="center", va="center", fontsize=8, color=colour)
        axes.set_xticks(range(len(names)), names, rotation=40, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(len(names)), names)
        tidy(axes, f"Group {group}: {shares[group]:.0%}", "Next state", "Last state" * (group % columns == 0))
        axes.spines[:].set_visible(False)
        axes.tick_params(length=0)
    for axes in panels[len(shares) :]:
        axes.set_visible(False)
    return figure
