"""What the commands of the questions share."""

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


def write_picture(result: Any, path: str | None) -> None:
    from lagwise.cli import output

    if path is not None:
        output.write_picture(result.plot(), path)
