"""One self-contained HTML page from plain records."""

import base64
import io
from dataclasses import dataclass, field
from importlib.resources import files
from typing import TYPE_CHECKING

import jinja2
import pandas as pd

from lagwise.display.summary import Section, printable, table_html
from lagwise.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DPI = 130


@dataclass(frozen=True)
class Chapter:
    title: str
    sentences: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    figures: list["Figure"] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    details: list[Section] = field(default_factory=list)  # folded away
    notes: list[str] = field(default_factory=list)


def _data_url(figure: "Figure") -> str:
    """A PNG, which unlike SVG cannot carry markup from a label."""
    buffer = io.BytesIO()
    figure.savefig(
        buffer, format="png", dpi=_DPI, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def render_page(title: str, lead: list[str], chapters: list[Chapter]) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"data_url": _data_url, "table": table_html, "text": printable}
    environment.tests["frame"] = lambda body: isinstance(body, pd.DataFrame)
    template = environment.from_string(
        files("lagwise.display.html").joinpath("page.html").read_text(encoding="utf-8")
    )
    return template.render(title=title, lead=lead, chapters=chapters, version=__version__)
