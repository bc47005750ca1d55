"""The command `impute`: `lagwise.impute` of a saved model on a file."""

from typing import Annotated

import typer

import lagwise as lw
from lagwise.cli.app import DataFile, Json, Keywords, ModelFile, Output, Plot, Seed, command
from lagwise.cli.options import DATA, FILE, with_options
from lagwise.cli.targets import check_targets, picture_format, write_picture


@command()
@with_options(reading=DATA | FILE)
def impute(
    model: ModelFile,
    file: DataFile,
    draws: Annotated[int | None, typer.Option(metavar="N", help="Add this many completed columns.")] = None,
    every_step: Annotated[
        bool, typer.Option("--every-step", help="Add a row for each skipped time.")
    ] = False,
    summary: Annotated[
        bool, typer.Option("--summary", help="Print a summary in place of the table.")
    ] = False,
    seed: Seed = 0,
    plot: Plot = None,
    output: Output = None,
    as_json: Json = False,
    *,
    reading: Keywords,
) -> None:
    """Print each row's state probabilities, given the rows on both sides, as CSV."""
    from lagwise.cli.inputs import open_model_and_data
    from lagwise.cli.output import print_summary, write_table

    check_targets([model, file], output, plot)
    picture_format(plot)
    fitted, data = open_model_and_data(model, file, reading)
    result = lw.impute(fitted, data, draws=draws, every_step=every_step, details=True, random_state=seed)
    write_picture(result, plot)
    if output is not None or not (as_json or summary):
        write_table(result.to_frame(), output)
    if as_json:
        n_series = len(fitted.states_) if isinstance(fitted.states_, dict) else 1
        completed = [one.to_frame().iloc[:, :n_series].squeeze(axis=1) for one in result.draws]
        record = {"states": fitted.states_, "probabilities": result.probabilities, "exact": result.exact}
        print_summary(result.summary(), as_json=True, **record, draws=[one.to_numpy() for one in completed])
    elif summary or output is not None:
        print(result.summary())
