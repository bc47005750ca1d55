"""The command `changes`: `lagwise.change_points` on a file."""

from typing import Annotated

import typer

import lagwise as lw
from lagwise.cli.app import DataFile, Json, Keywords, Plot, command
from lagwise.cli.options import DATA, FILE, with_options
from lagwise.cli.targets import check_targets, picture_format, write_picture


@command()
@with_options(reading=DATA | FILE)
def changes(
    file: DataFile,
    max_depth: Annotated[int, typer.Option(metavar="N", help="The longest context.")] = 10,
    max_changes: Annotated[int, typer.Option(metavar="N", help="The most changes considered.")] = 50,
    level: Annotated[float, typer.Option(metavar="X", help="The level of the intervals.")] = 0.95,
    grid: Annotated[int | None, typer.Option(metavar="N", help="How many places to try at first.")] = None,
    n_jobs: Annotated[int | None, typer.Option(metavar="N", help="Threads; by default, every core.")] = None,
    plot: Plot = None,
    as_json: Json = False,
    *,
    reading: Keywords,
) -> None:
    """Find when the dynamics of a series changed."""
    from lagwise.cli.output import print_summary

    check_targets([file], plot)
    picture_format(plot)
    data = lw.read(file, **reading)
    result = lw.change_points(
        data, max_depth=max_depth, max_changes=max_changes, level=level, grid=grid, n_jobs=n_jobs
    )
    write_picture(result, plot)
    record = {"points": result.points, "posterior": result.posterior.to_numpy()}
    print_summary(result.summary(), as_json, table=result.table, segments=result.segments, **record)
