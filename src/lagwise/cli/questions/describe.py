"""The command `describe`: `lagwise.describe` on a file. The grouping columns are read as static covariates."""

from typing import Annotated

import typer

import lagwise as lw
from lagwise.cli import values
from lagwise.cli.app import DataFile, Full, Json, Keywords, Plot, command
from lagwise.cli.options import DATA, FILE, with_options
from lagwise.cli.targets import check_targets, picture_format, write_figure

_TABLES = ("shares", "time_in_state", "spells", "frequent", "transitions")


@command()
@with_options(reading=DATA | FILE)
def describe(
    file: DataFile,
    by: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The columns that give each sequence's group, or 'sequence'."),
    ] = None,
    plot: Plot = None,
    kind: Annotated[
        str, typer.Option(metavar="NAME", help="What --plot draws: shares, index, spells or transitions.")
    ] = "shares",
    as_json: Json = False,
    full: Full = False,
    *,
    reading: Keywords,
) -> None:
    """Count the time in each state, spells, transitions and frequent sequences."""
    from lagwise.cli.output import print_summary

    check_targets([file], plot)
    picture_format(plot)
    names = [] if by is None else values.names(by)
    columns = [] if names == ["sequence"] else names
    grouping: str | list[str] | None = None  # the library takes one name as text, and several as a list
    if names:
        grouping = names[0] if len(names) == 1 else names
    result = lw.describe(lw.read(file, **values.with_static(reading, columns)), grouping)
    if plot is not None:
        write_figure(result.plot(kind), plot)
    tables = {name: getattr(result, name) for name in _TABLES} if as_json else {}
    print_summary(result.summary(), as_json, full, **tables)
