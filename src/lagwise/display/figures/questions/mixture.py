"""Draw the one-step transitions of each group of a mixture."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from lagwise.arrays import FloatArray
from lagwise.display.figures.style import new_figure, plot_label, tidy, write_cells

_MOST_ABREAST = 3


def mixture_figure(transitions: FloatArray, shares: FloatArray, labels: Sequence[object]) -> Figure:
    """Return a shaded table for each group, from the (groups, states, states) `transitions` and their `shares`."""
    names, side = [plot_label(label, 16) for label in labels], max(2.2, 0.42 * len(labels) + 0.4)
    columns = 2 if len(shares) == 4 else min(len(shares), _MOST_ABREAST)
    n_rows = math.ceil(len(shares) / columns)
    figure = new_figure(columns * side + 1.3, n_rows * (side + 0.7) + 0.3)
    panels = figure.subplots(n_rows, columns, squeeze=False, sharey=True).ravel()
    for group, (axes, table) in enumerate(zip(panels, transitions, strict=False)):
        # On a square-root scale, the rare moves of a persistent chain still show.
        axes.imshow(np.sqrt(table), cmap="Blues", vmin=0, vmax=1, aspect="auto")
        write_cells(axes, table, dark_from=0.4)
        axes.set_xticks(range(len(names)), names, rotation=40, ha="right", rotation_mode="anchor")
        axes.set_yticks(range(len(names)), names)
        tidy(
            axes, f"Group {group}: {shares[group]:.0%}", "Next state", "" if group % columns else "Last state"
        )
    for axes in panels[len(shares) :]:
        axes.set_visible(False)
    return figure
