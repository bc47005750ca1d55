"""Turn figures into images for the report.

Their legends are taken out and become text, which wraps on a phone and is quick to make.
"""

import base64
import io
import math
from typing import Any, NamedTuple

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from lagwise.display.figures.stacks import legend_height

_DPI = 130
_PAD = 10  # pixels
_PIXELS_PER_INCH = 100  # on the page

Key = tuple[tuple[str, str], ...]  # names and colours


class Picture(NamedTuple):
    """An image inside the page, with its width in pixels, its alternative text and its legend."""

    url: str  # of a PNG, which unlike SVG cannot carry markup from a label
    width: int
    title: str
    key: Key


def _colour(handle: Any) -> str:
    return to_hex(handle.get_color() if isinstance(handle, Line2D) else handle.get_facecolor())


def _take_key(figure: Figure) -> Key:
    """Remove the figure's legends and the room that they took, and return their names and colours."""
    key: list[tuple[str, str]] = []
    for legend in list(figure.legends):
        names = [text.get_text() for text in legend.get_texts()]
        key += zip(
            (name.replace(r"\$", "$") for name in names), map(_colour, legend.legend_handles), strict=True
        )
        n_lines = math.ceil(len(names) / getattr(legend, "_ncols", len(names)))
        figure.set_figheight(figure.get_figheight() - legend_height(n_lines))
        legend.remove()
    return tuple(key)


def _lay_out_once(figure: Figure) -> None:
    """Fit a lone axes to its figure. Constrained layout measures all text twice, half the work of a picture."""
    (axes,) = figure.axes
    figure.set_layout_engine("none")
    inner, outer = axes.bbox.get_points(), axes.get_tightbbox(for_layout_only=True)
    if outer is None:
        outer = axes.bbox
    # These are (2, 2): the lower left corner, and then the upper right one.
    margins = inner - outer.get_points() + [[_PAD], [-_PAD]]
    corners = (figure.bbox.get_points() + margins) / figure.bbox.size
    axes.set_position(Bbox(corners))


def _picture(figure: Figure) -> Picture:
    """Draw a figure once, as a PNG."""
    key, canvas, buffer = _take_key(figure), FigureCanvasAgg(figure), io.BytesIO()
    figure.set(dpi=_DPI, facecolor="white")
    if len(figure.axes) == 1 and not figure.get_suptitle():
        _lay_out_once(figure)
    canvas.draw()  # type: ignore[no-untyped-call]  # savefig would draw twice
    pixels = canvas.buffer_rgba()  # type: ignore[no-untyped-call]
    imsave(buffer, pixels, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3})  # type: ignore[dict-item]
    title = figure.get_suptitle() or "; ".join(filter(None, (axes.get_title("left") for axes in figure.axes)))
    url = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return Picture(url, int(_PIXELS_PER_INCH * figure.get_figwidth()), title, key)


def pictures(*figures: Figure) -> list[Picture]:
    """Draw each figure. Of neighbours that have the same legend, only the last keeps it."""
    drawn = [_picture(figure) for figure in figures]
    keys = [*(one.key for one in drawn[1:]), ()]  # the legend of the next picture
    return [
        one._replace(key=()) if one.key == later else one for one, later in zip(drawn, keys, strict=False)
    ]
