"""The command `explain`: `lagwise.explain` on a file."""

from lagwise.cli.app import DataFile, Json, Keywords, Plot, Seed, command
from lagwise.cli.options import DATA, FILE, with_options
from lagwise.cli.targets import picture_format, write_picture
from lagwise.declarations import Option

SEARCH = {
    "max_lag": Option("N", "The furthest lag to try."),
    "period": Option("N|NAME", "The season: auto, none, year, week, day or a number of steps."),
    "max_rows": Option("N", "Sample longer data down to this many rows; none uses all."),
}


@command()
@with_options(reading=DATA | FILE, arguments=SEARCH)
def explain(
    file: DataFile,
    plot: Plot = None,
    seed: Seed = 0,
    as_json: Json = False,
    *,
    reading: Keywords,
    arguments: Keywords,
) -> None:
    """Tell what decides the next state: memory, season, drift, people or covariates."""
    import lagwise as lw
    from lagwise.cli.output import print_summary
    from lagwise.cli.targets import check_targets

    check_targets([file], plot)
    picture_format(plot)
    result = lw.explain(lw.read(file, **reading), random_state=seed, **arguments)
    write_picture(result, plot)
    print_summary(result.summary(), as_json, sources=result.sources, lags=result.lags, table=result.table)
