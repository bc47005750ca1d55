"""The options of the commands `outcomes` and `attribution`. Their work is in `cli.journeys`."""

from typing import Annotated

import typer

from lagwise.cli.app import Hold, Json, Keywords, Output, Plot, command
from lagwise.cli.options import DATA, FILE, MODEL, with_options, with_parameters

ModelOrData = Annotated[
    str, typer.Argument(metavar="MODEL.json|FILE", help="A saved model, or data to fit one to first.")
]
FamilyName = Annotated[
    str | None, typer.Option(metavar="NAME", help="The model to fit to FILE. By default, chain.")
]
SeriesName = Annotated[str | None, typer.Option(metavar="NAME", help="Of several series, the one that ends.")]
PathCount = Annotated[
    int | None, typer.Option(metavar="N", help="How many paths, where they must be simulated.")
]
MaxSteps = Annotated[int | None, typer.Option(metavar="N", help="How far to follow a simulated path.")]


def _shared(
    *, model: FamilyName = None, hold: Hold = None, series: SeriesName = None, n_paths: PathCount = None,
    max_steps: MaxSteps = None, plot: Plot = None, output: Output = None, as_json: Json = False,
) -> None:  # fmt: skip
    """The options of both commands."""


@command()
@with_options(reading=DATA | FILE, arguments=MODEL)
@with_parameters("shared", _shared)
def outcomes(
    source: ModelOrData,
    history: Annotated[
        str | None,
        typer.Argument(metavar="[HISTORY]", help="Sequences under way. By default, from the start."),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(metavar="N", help="Give the probability of ending at each of N steps.")
    ] = None,
    *,
    shared: Keywords,
    reading: Keywords,
    arguments: Keywords,
) -> None:
    """Say how sequences will end, and how soon."""
    from lagwise.cli import journeys

    journeys.outcomes(journeys.JourneyRequest(source, reading, arguments, **shared), history, steps)


@command()
@with_options(reading=DATA | FILE, arguments=MODEL)
@with_parameters("shared", _shared)
def attribution(
    source: ModelOrData,
    target: Annotated[str, typer.Option(metavar="A,B", help="The end states that count as success.")],
    *,
    shared: Keywords,
    reading: Keywords,
    arguments: Keywords,
) -> None:
    """Say how much of an outcome is lost without each state."""
    from lagwise.cli import journeys

    journeys.attribution(journeys.JourneyRequest(source, reading, arguments, **shared), target)
