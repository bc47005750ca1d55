"""The `Summary` that every model and question returns, and how it prints.

A summary is data: sentences, facts, tables and notes. It renders itself as full text, as the brief text of the
command line, and as HTML for a notebook. Labels come from the user's files, so all text passes through `printable`,
and HTML is escaped as well.
"""

import math
import textwrap
import unicodedata
from dataclasses import dataclass, field, replace
from html import escape

import numpy as np
import pandas as pd

from lagwise.errors import counted

# These limit only what is printed. `Summary.table` and the sections hold every row.
_WIDTH = 100  # characters
_MOST_ROWS, _MOST_COLUMNS = 60, 20
_BRIEF_ROWS, _BRIEF_WIDTH, _LONGEST_CELL = 14, 110, 36


def printable(text: object) -> str:
    """Spell out the control characters of a label, so that it cannot steer a terminal or break a line."""
    # The Unicode categories are control codes, surrogates, and line and paragraph separators.
    return "".join(
        ascii(character)[1:-1] if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") else character
        for character in str(text)
    )


def format_value(value: object) -> str:
    """Write one cell of a table. A value that does not exist is a dash."""
    if value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, float):
        return f"{value:,.1f}".removesuffix(".0") if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"
    return printable(value)


def _cells(table: pd.DataFrame) -> tuple[list[list[str]], list[bool], str]:
    """Return the header and rows as text, which columns are numeric, and a remark on what was left out."""
    shown = table.iloc[:_MOST_ROWS, :_MOST_COLUMNS]
    if any(name is not None for name in shown.index.names):
        shown = shown.reset_index(allow_duplicates=True)
    rows = [[printable(name) for name in shown.columns]]
    rows += [[format_value(value) for value in row] for row in shown.astype(object).to_numpy()]
    left_out = [
        f"{size - most:,} more {unit}"
        for size, most, unit in zip(
            table.shape, (_MOST_ROWS, _MOST_COLUMNS), ("rows", "columns"), strict=True
        )
        if size > most
    ]
    footer = f"... and {' and '.join(left_out)}" if left_out else ""
    return rows, [dtype.kind in "iuf" for dtype in shown.dtypes], footer


def table_text(table: pd.DataFrame) -> str:
    """Write a table in aligned columns. The index is shown only if it has a name."""
    rows, numeric, footer = _cells(table)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, numeric, strict=True)
        ).rstrip()
        for row in rows
    ]
    return "\n".join([*lines, footer]).rstrip()


def table_html(table: pd.DataFrame) -> str:
    """Write a table as HTML, with the same cells as `table_text`."""
    rows, numeric, footer = _cells(table)

    def row_html(row: list[str], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align:{"right" if right else "left"}">{escape(cell)}</{tag}>'
            for cell, right in zip(row, numeric, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(row_html(row, "td") for row in rows[1:])
    html = f"<table><thead>{row_html(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
    return f"{html}<p>{footer}</p>" if footer else html


def wrapped(text: str, bullet: str = "") -> str:
    """Wrap a paragraph to the width of a summary, indented under its `bullet`."""
    return textwrap.fill(
        printable(text), _WIDTH, initial_indent=bullet, subsequent_indent=" " * len(bullet),
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip


def _main_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the first rows of a table or, if it has a column `rows`, those that rest on the most data."""
    if list(table.columns).count("rows") != 1 or table["rows"].dtype.kind not in "iuf":
        return table.iloc[:_BRIEF_ROWS]
    return table.iloc[np.sort(np.argsort(-table["rows"].to_numpy(), kind="stable")[:_BRIEF_ROWS])]


def _narrowed(table: pd.DataFrame) -> pd.DataFrame:
    """Cut a table to the width of a terminal.

    Long text is shortened first. Then columns go: the least likely states of a table of probabilities, or else the
    last ones.
    """

    def fits(part: pd.DataFrame) -> bool:
        return part.shape[1] <= _MOST_COLUMNS and max(map(len, table_text(part).split("\n"))) <= _BRIEF_WIDTH

    def cut(cell: object) -> object:
        return (
            f"{cell[: _LONGEST_CELL - 3]}..." if isinstance(cell, str) and len(cell) > _LONGEST_CELL else cell
        )

    if fits(table):
        return table
    table = table.map(cut)
    places = np.arange(table.shape[1])  # the columns, in the order in which they are worth keeping
    are_shares = np.array([dtype.kind == "f" and name != "rows" for name, dtype in table.dtypes.items()])
    shares = table.iloc[:, are_shares].to_numpy(float)
    if np.allclose(shares.sum(axis=1), 1, atol=0.01):
        places = np.append(
            places[~are_shares], places[are_shares][np.argsort(-shares.sum(axis=0), kind="stable")]
        )
    whole = table
    for count in range(min(len(places), _MOST_COLUMNS), 0, -1):
        table = whole.iloc[:, np.sort(places[:count])]
        if fits(table):
            break
    return table


@dataclass(frozen=True)
class Section:
    """A table, or lines whose layout matters, under a title. The caption says how to read it."""

    title: str
    body: pd.DataFrame | list[str]
    caption: str = ""
    main_columns: tuple[str, ...] = ()  # those of a wide table that the brief text keeps

    def _brief(self) -> "Section":
        """Return the section cut to fit a screen, or this very section if it fits already."""
        if not isinstance(self.body, pd.DataFrame):
            return replace(self, body=self.body[:_BRIEF_ROWS]) if len(self.body) > _BRIEF_ROWS else self
        table = self.body[list(self.main_columns)] if self.main_columns else self.body
        table = _narrowed(_main_rows(table))
        return self if table.equals(self.body) else replace(self, body=table)


@dataclass(frozen=True, repr=False)
class Summary:
    """A result in words and tables. `print` gives text, and a notebook shows HTML.

    Attributes
    ----------
    title : str
    findings : list of str
        The answer, in plain sentences.
    facts : dict
        Short statements by name, such as the rows used.
    sections : list
        The tables, each with a `title`, a `body` and a `caption`.
    notes : list of str
        Caveats, and what was left out.
    """

    title: str
    findings: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def table(self) -> pd.DataFrame:
        """The first table, in full."""
        for section in self.sections:
            if isinstance(section.body, pd.DataFrame):
                return section.body
        return pd.DataFrame({"value": self.facts})

    def to_frame(self) -> pd.DataFrame:
        """Give the first table, as `table` does.

        Returns
        -------
        DataFrame
        """
        return self.table

    def __str__(self) -> str:
        width = max(map(len, self.facts), default=0)
        blocks = [
            f"{printable(self.title)}\n{'=' * len(printable(self.title))}",
            "\n".join(map(wrapped, self.findings)),
            "\n".join(wrapped(fact, f"{printable(name):<{width}}  ") for name, fact in self.facts.items()),
        ]
        for section in self.sections:
            body = section.body
            text = table_text(body) if isinstance(body, pd.DataFrame) else "\n".join(map(printable, body))
            title = printable(section.title)
            blocks.append(f"{title}\n{'-' * len(title)}\n{text}\n{wrapped(section.caption)}".rstrip())
        if self.notes:
            blocks.append("\n".join(["Notes", "-----", *(wrapped(note, "- ") for note in self.notes)]))
        return "\n\n".join(block for block in blocks if block)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def text(value: object) -> str:
            return escape(printable(value))

        facts = "".join(
            f'<tr><th style="text-align:left">{text(name)}</th><td style="text-align:left">{text(fact)}</td></tr>'
            for name, fact in self.facts.items()
        )
        parts = [f"<h3>{text(self.title)}</h3><p>{text(' '.join(self.findings))}</p><table>{facts}</table>"]
        for section in self.sections:
            body = section.body
            if isinstance(body, pd.DataFrame):
                content = table_html(body)
            else:
                content = "<pre>" + "\n".join(map(text, body)) + "</pre>"
            parts.append(f"<h4>{text(section.title)}</h4>{content}<p>{text(section.caption)}</p>")
        if self.notes:
            parts.append(f"<h4>Notes</h4><ul>{''.join(f'<li>{text(note)}</li>' for note in self.notes)}</ul>")
        # The classes stop a notebook from typesetting a label that holds dollar signs.
        return f'<div class="lagwise-summary tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def brief_text(summary: Summary) -> str:
    """Write a screen or two: the answer, what it rests on, the start of the first table, and what to doubt."""
    sections = [one._brief() for one in summary.sections[:1]]
    cut = [f"the rest of {one.title!r}" for one in sections if one is not summary.sections[0]]
    if len(summary.sections) > 1:
        cut.append(counted(len(summary.sections) - 1, "more table"))
    text = str(replace(summary, sections=sections))
    return f"{text}\n\n--full shows {' and '.join(cut)}." if cut else text
