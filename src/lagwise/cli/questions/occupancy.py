"""The command `occupancy`: `lagwise.occupancy` for a saved model and a file of histories."""

from typing import Annotated, Any

import typer

import lagwise as lw
from lagwise.cli.app import Hold, Json, Keywords, ModelFile, Output, Plot, Seed, command
from lagwise.cli.options import DATA, FILE, with_options
from lagwise.cli.targets import check_targets, picture_format, write_figure
from lagwise.errors import LagwiseError

_SOURCES = {
    "covariance": "from the covariance of the parameters",
    "refits": "from refits on resampled data",
    "given parameters": "of no width, as the parameters were given",
    "none": "missing: name the file of the fit with --data",
}


def _times(text: str) -> list[Any]:
    """Read "1,5,10", where an item may also be a range of whole numbers such as "1:24"."""
    from lagwise.cli import values

    times: list[Any] = []
    for item in values.names(text):
        first, _, last = item.partition(":")
        times += (
            range(int(first), int(last) + 1)
            if first.isdecimal() and last.isdecimal()
            else [values.scalar(item)]
        )
    return times


def _summary(table: Any) -> Any:
    """Put a result in words: the likeliest state at the last time, in each scenario."""
    from lagwise.display.summary import Section, Summary, format_value

    rows, findings = table.reset_index(), []
    last = rows[rows["time"] == rows["time"].max()].dropna(subset="probability")
    for scenario, own in last.groupby("scenario", sort=False) if "scenario" in last else [("", last)]:
        for row in own.nlargest(1, "probability").itertuples():
            interval = f" ({row.lower:.1%} to {row.upper:.1%})" if row.lower < row.upper else ""
            opening = f"Under {scenario}, at" if scenario else "At"
            findings.append(
                f"{opening} time {format_value(row.time)} the likeliest state is {row.state}, with probability "
                f"{row.probability:.1%}{interval}. The expected time in it by then is {row.time_spent:.3g}."
            )
    facts = {"Intervals": f"{100 * table.attrs['level']:g}%, {_SOURCES[table.attrs['limits']]}"}
    if not table.attrs["exact"]:
        facts["Simulated"] = f"with a standard error of at most {table.attrs['standard_error']:.1g}"
    caption = "The intervals are for the uncertainty of the parameters. A panel is averaged by weight."
    return Summary("Occupancy", findings, facts, [Section("States", table, caption)])


@command()
@with_options(reading=DATA | FILE)
def occupancy(
    model: ModelFile,
    history: Annotated[str, typer.Argument(metavar="HISTORY", help="The sequences so far.")],
    times: Annotated[
        str, typer.Option(metavar="A,B:C", help="How far ahead to report, such as 1,5,10 or 1:24.")
    ],
    level: Annotated[float, typer.Option(metavar="X", help="The level of the intervals.")] = 0.95,
    future: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Covariates of the coming steps. Repeat it for scenarios."),
    ] = None,
    hold: Hold = None,
    data: Annotated[
        str | None, typer.Option(metavar="FILE", help="The file of the fit, for intervals that need refits.")
    ] = None,
    n_draws: Annotated[
        int | None, typer.Option(metavar="N", help="How many draws or refits give the limits.")
    ] = None,
    series: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of several series, the one to report.")
    ] = None,
    seed: Seed = 0,
    plot: Plot = None,
    output: Output = None,
    as_json: Json = False,
    *,
    reading: Keywords,
) -> None:
    """Say where sequences will be, and how long they will have spent there, with intervals."""
    from lagwise.cli import inputs
    from lagwise.cli.output import print_summary, write_table
    from lagwise.data.tables.columns import find_name
    from lagwise.errors import listing

    check_targets([model, history, *(future or []), *filter(None, [data])], plot, output)
    picture_format(plot)
    fitted, sequences = inputs.open_model_and_data(model, history, reading)
    name = None
    if isinstance(fitted.states_, dict):
        if series is None:
            raise LagwiseError(f"The model has the series {listing(fitted.states_)}. Name one with --series.")
        name = find_name(series, list(fitted.states_), "series")
    result = lw.occupancy(
        fitted,
        inputs.with_fitted_weights(fitted, history, reading, sequences),
        _times(times),
        level,
        inputs.coming_covariates(fitted, future or [], hold, reading),
        None if data is None else inputs.read_as_fitted(fitted, data, {}, finished=True),
        n_draws=n_draws,
        random_state=seed,
    )
    table = result if name is None else result[name]
    if plot is not None:
        write_figure(lw.plot_occupancy(table), plot)
    if output is not None:
        write_table(table.reset_index(), output)
    print_summary(_summary(table), as_json, table=table, **table.attrs)
