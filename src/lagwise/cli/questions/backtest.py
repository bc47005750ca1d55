"""The command `backtest`: `lagwise.backtest` of a saved model on a file."""

from typing import Annotated

import typer

import lagwise as lw
from lagwise.cli.app import DataFile, Json, Keywords, ModelFile, Plot, Seed, command
from lagwise.cli.options import DATA, FILE, with_options
from lagwise.cli.targets import check_targets, picture_format, write_picture


@command()
@with_options(reading=DATA | FILE)
def backtest(
    model: ModelFile,
    file: DataFile,
    horizon: Annotated[int, typer.Option(metavar="N", help="How many steps ahead to forecast.")] = 10,
    origins: Annotated[int, typer.Option(metavar="N", help="How many times the model is refitted.")] = 10,
    seed: Seed = 0,
    n_jobs: Annotated[int | None, typer.Option(metavar="N", help="Threads; by default, every core.")] = None,
    plot: Plot = None,
    as_json: Json = False,
    *,
    reading: Keywords,
) -> None:
    """Find how far ahead a model's forecasts beat the seasonal shares."""
    from lagwise.cli.inputs import open_model_and_data
    from lagwise.cli.output import print_summary

    check_targets([model, file], plot)
    picture_format(plot)
    fitted, data = open_model_and_data(model, file, reading, finished=True)
    result = lw.backtest(fitted, data, horizon, origins, random_state=seed, n_jobs=n_jobs)
    write_picture(result, plot)
    print_summary(result.summary(), as_json, useful_horizon=result.useful_horizon, table=result.table)
