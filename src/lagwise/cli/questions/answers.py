"""What the commands of the questions share."""

import io
from pathlib import Path
from typing import Annotated, Any

import typer

from lagwise.errors import LagwiseError

Plot = Annotated[str | None, typer.Option(metavar="P.png", help="Draw the answer as PNG, SVG or PDF.")]


def picture_format(path: str | None) -> str | None:
    kind = path and Path(path).suffix.lower().lstrip(".")
    if path is not None and kind not in ("png", "svg", "pdf"):
        raise LagwiseError(f"--plot must end in .png, .svg or .pdf; got {path!r}.")
    return kind


def write_figure(figure: Any, path: str) -> None:
    from lagwise.data.writing import write_atomically

    picture = io.BytesIO()
    figure.savefig(picture, format=picture_format(path), dpi=150)
    write_atomically(path, picture.getvalue())


def write_picture(result: Any, path: str | None) -> None:
    if path is not None:
        write_figure(result.plot(), path)
