"""The look that all figures share: colours, sizes and labels. Nothing here changes Matplotlib's global settings."""

import io
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text

from lagwise.arrays import FloatArray
from lagwise.display.summary import printable

INK = "#22303c"
MUTED = "#8b97a3"
ACCENT = "#0072b2"
HIGHLIGHT = "#d55e00"

WIDTH, PANEL_WIDTH = 5.6, 4.1
"""In inches: a figure that a phone can still show legibly, and one that fits twice across a report."""

CHARACTER_WIDTH = 0.075
"""In inches, roughly, for a tick label. Figures grow by it to make room for long labels."""

# Okabe and Ito's colours, which stay distinct under colour blindness.
_SAFE_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#f0e442", "#555555")


def _is_light(colour: Any) -> bool:
    return sum(to_rgb(colour)) > 1.5


class _NotebookFigure(Figure):
    """Shows itself in a notebook without pyplot, which would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window, as `pyplot.show` does."""
        import matplotlib.pyplot as plt

        if self.canvas.manager is None:
            canvas = plt.figure(figsize=tuple(self.get_size_inches()), dpi=self.dpi).canvas
            canvas.figure = self
            self.set_canvas(canvas)
        plt.show()


class _PaperFigure(_NotebookFigure):
    """Under a dark style it keeps a white sheet, as the colours of the figures are chosen for one."""

    def add_subplot(self, *arguments: Any, **keywords: Any) -> Any:
        axes = super().add_subplot(*arguments, **keywords)
        axes.set_facecolor("white")
        axes.tick_params(which="both", colors=INK)
        axes.spines[:].set_color(MUTED)
        return axes

    def draw(self, renderer: Any) -> None:
        for axes in self.findobj(Axes):  # those of subfigures and insets too
            if not _is_light(axes.get_facecolor()):
                axes.set_facecolor("white")
        for legend in self.findobj(Legend):
            legend.get_frame().set_facecolor("white")
        # Only on a heat map is text light by design.
        on_maps = {text for axes in self.axes if axes.images for text in axes.texts}
        for text in self.findobj(Text):
            if text not in on_maps and min(to_rgb(text.get_color())) > 0.7:
                text.set_color(INK)
        super().draw(renderer)

    def savefig(self, fname: Any, **keywords: Any) -> None:  # type: ignore[override]
        if not keywords.get("transparent"):
            keywords.setdefault("facecolor", "white")
        super().savefig(fname, **keywords)


def new_figure(width: float = 7.0, height: float = 4.0) -> Figure:
    """Return an empty figure of this size in inches, which stays legible under a dark style."""
    if _is_light(mpl.rcParams["text.color"]):  # light text means a dark style
        return _PaperFigure(figsize=(width, height), dpi=110, layout="constrained", facecolor="white")
    return _NotebookFigure(figsize=(width, height), dpi=110, layout="constrained")


def tidy(axes: Any, title: str = "", x: str = "", y: str = "") -> None:
    """Give axes light lines, a title on the left and their labels. Pass the user's text through `plot_label` first."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.tick_params(color=MUTED, labelcolor=INK, labelsize=9)
    axes.set_title(title, loc="left", fontsize=11, color=INK)
    axes.set_xlabel(x, color=INK)
    axes.set_ylabel(y, color=INK)


def write_cells(
    axes: Any, table: FloatArray, dark_from: float, least: float = 0.005, decimals: int = 2
) -> None:
    """Write each value of at least `least` in its cell of a shaded table: in white above `dark_from`."""
    for row, column in np.argwhere(table >= least):
        colour = "white" if table[row, column] > dark_from else INK
        axes.text(
            column,
            row,
            f"{table[row, column]:.{decimals}f}",
            ha="center",
            va="center",
            fontsize=8,
            color=colour,
        )
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


def plot_label(label: object, most: int = 24) -> str:
    """Make a label safe to draw: shortened in the middle, and never typeset as maths or hidden from a legend."""
    text = printable(label)
    if len(text) > most:
        text = f"{text[: most // 2]}\u2026{text[len(text) - (most - most // 2 - 1) :]}"
    return (" " + text if text.startswith("_") else text).replace("$", r"\$")


def state_colours(count: int) -> list[Any]:
    """Return one colour per state, the same in every figure."""
    if count <= len(_SAFE_COLOURS):
        return list(_SAFE_COLOURS[:count])
    if count <= 20:  # "tab20" pairs a dark and a light shade of each hue, and the dark ones are taken first
        return [mpl.colormaps["tab20"]((2 * state) % 20 + state // 10) for state in range(count)]
    return [mpl.colormaps["turbo"](state / (count - 1)) for state in range(count)]
