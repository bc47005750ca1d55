"""Render the chapters of the report as one self-contained HTML page, through the template `page.html`."""

from dataclasses import dataclass, field
from importlib.resources import files
from typing import TYPE_CHECKING, NamedTuple

import jinja2
import pandas as pd

from lagwise.display.summary import Section, printable, table_html
from lagwise.version import __version__

if TYPE_CHECKING:
    from lagwise.display.html.pictures import Picture


class Grid(NamedTuple):
    """A shaded table of shares. Each of `lines` is a label, its shares by column, and the count behind them."""

    corner: str
    columns: list[object]
    lines: list[tuple[object, list[float], float]]


@dataclass(frozen=True)
class Chapter:
    """One part of the report. Whatever is left empty is not shown."""

    title: str
    sentences: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    figures: list["Picture"] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    details: list[Section] = field(default_factory=list)  # folded away
    notes: list[str] = field(default_factory=list)
    grids: list[Grid] = field(default_factory=list)


def render_page(title: str, lead: list[str], chapters: list[Chapter]) -> str:
    """Return the page, which opens with the sentences in `lead`. All text is escaped."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"table": table_html, "text": printable}
    environment.tests["frame"] = lambda body: isinstance(body, pd.DataFrame)
    template = environment.from_string(
        files("lagwise.display.html").joinpath("page.html").read_text(encoding="utf-8")
    )
    return template.render(title=title, lead=lead, chapters=chapters, version=__version__)
