"""The commands on models, with their options, and the option types that all commands share.

Each function here only declares a command. Its work is in `commands`, which is imported when it runs, so that
`--help` loads no NumPy. The modules of `questions` add their own commands in the same way.

`@with_options(reading=DATA | FILE)` gives a command a flag for each entry of those tables of options, and passes the
values that the user set as one dict, in the parameter `reading`. DATA says what the columns mean, and FILE how to read
the file. MODEL holds the arguments of the estimators, and SEARCH those of a comparison. These go in `arguments`.
"""

import pkgutil
from functools import partial
from importlib import import_module
from typing import Annotated, Any

import typer

from lagwise.cli import questions
from lagwise.cli.grouped_help import GroupedCommand
from lagwise.cli.options import DATA, FILE, MODEL, SEARCH, with_options
from lagwise.registry import FAMILIES
from lagwise.version import __version__

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
command = partial(app.command, cls=GroupedCommand)
"""The decorator that adds a command."""

Keywords = dict[str, Any]
DataFile = Annotated[
    str,
    typer.Argument(
        metavar="FILE",
        help="CSV, Excel, Parquet, JSON, Stata, SPSS, SAS, FASTA or text; - reads standard input.",
    ),
]
ModelFile = Annotated[
    str, typer.Argument(metavar="MODEL.json", help="A model saved by 'lagwise fit --save'.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Full = Annotated[bool, typer.Option("--full", help="Print every table, however long.")]
Report = Annotated[str | None, typer.Option(metavar="R.html", help="Write a report that works offline.")]
Output = Annotated[
    str | None, typer.Option("--output", "-o", metavar="OUT.csv", help="Write the table to a file.")
]
Hold = Annotated[
    list[str] | None, typer.Option(metavar="A=1,B=2", help="Covariate values to hold at every step.")
]
Plot = Annotated[str | None, typer.Option(metavar="P.png", help="Draw the answer as PNG, SVG or PDF.")]
Seed = Annotated[int | None, typer.Option("--seed", "--random-state", metavar="N", help="The seed.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"lagwise {__version__}")
        raise typer.Exit


@app.callback()
def _lagwise(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Find which parts of the past, and which outside variables, decide the next state. Try 'lagwise demo'."""


@command()
def demo(report: Report = None) -> None:
    """Compare, explain, check and forecast Seattle's rain days."""
    from lagwise.cli.demo import run_demo

    run_demo(report)


@command()
@with_options(reading=DATA | FILE, arguments=MODEL)
def fit(
    file: DataFile,
    model: Annotated[
        str, typer.Option(metavar="NAME", help=f"One of {', '.join(FAMILIES)}, or a name from 'compare'.")
    ] = "auto",
    save: Annotated[str | None, typer.Option(metavar="M.json", help="Save the model.")] = None,
    report: Report = None,
    as_json: Json = False,
    scheduler: Scheduler = None,
    full: Full = False,
    *,
    reading: Keywords,
    arguments: Keywords,
) -> None:
    """Fit a model and print what it found."""
    from lagwise.cli import commands

    commands.fit(file, reading, model, arguments, save, report, as_json, scheduler, full)


@command()
@with_options(reading=DATA | FILE, arguments=SEARCH)
def compare(
    file: DataFile, report: Report = None, as_json: Json = False, scheduler: Scheduler = None,
    full: Full = False, *, reading: Keywords, arguments: Keywords,
) -> None:  # fmt: skip
    """Score every family on the same held-out rows."""
    from lagwise.cli import commands

    commands.compare(file, reading, arguments, report, as_json, scheduler, full)


@command()
@with_options(reading=DATA | FILE)
def predict(
    model: ModelFile,
    file: DataFile,
    surprise: Annotated[bool, typer.Option("--surprise", help="Add how unexpected each row was.")] = False,
    output: Output = None,
    as_json: Json = False,
    *,
    reading: Keywords,
) -> None:
    """Print each row's state probabilities, given its past, as CSV."""
    from lagwise.cli import commands

    commands.predict(model, file, reading, surprise, output, as_json)


@command()
@with_options(reading=DATA | FILE)
def forecast(
    model: ModelFile,
    file: DataFile,
    steps: Annotated[int, typer.Option(metavar="N", help="How many steps ahead.")] = 1,
    future: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="Covariates of the coming steps. Repeat it for scenarios."),
    ] = None,
    hold: Hold = None,
    seed: Seed = 0,
    output: Output = None,
    as_json: Json = False,
    shares: Annotated[
        bool, typer.Option("--shares", help="For a panel, the expected share of it in each state.")
    ] = False,
    times: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", help="For --model continuous, lengths of time ahead: 1,5,10 or 30D,365D."
        ),
    ] = None,
    *,
    reading: Keywords,
) -> None:
    """Print the state probabilities of the steps after FILE, as CSV."""
    from lagwise.cli import commands

    futures = [] if future is None else future
    commands.forecast(model, file, reading, steps, futures, hold, seed, output, as_json, shares, times)


@command()
@with_options(reading=FILE)
def simulate(
    model: ModelFile,
    n: Annotated[int, typer.Option("-n", metavar="N", help="How many steps.")] = 100,
    covariates: Annotated[
        str | None, typer.Option(metavar="FILE", help="Covariates, one row per step.")
    ] = None,
    hold: Hold = None,
    seed: Seed = None,
    output: Output = None,
    as_json: Json = False,
    n_sequences: Annotated[int | None, typer.Option(metavar="N", help="Draw a panel of this many.")] = None,
    *,
    reading: Keywords,
) -> None:
    """Print a new sequence drawn from a model, as CSV."""
    from lagwise.cli import commands

    commands.simulate(model, n, covariates, reading, hold, seed, output, as_json, n_sequences)


@command()
def show(
    model: ModelFile,
    plot: Annotated[
        str | None, typer.Option(metavar="P.png", help="Draw the model as PNG, SVG or PDF.")
    ] = None,
    as_json: Json = False,
    full: Full = False,
) -> None:
    """Print the summary of a saved model."""
    from lagwise.cli import commands

    commands.show(model, plot, as_json, full)


@command(name="report")
@with_options(reading=DATA | FILE)
def write_report(
    model: ModelFile,
    file: DataFile,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="R.html", help="The report.")
    ] = "report.html",
    *,
    reading: Keywords,
) -> None:
    """Write the HTML report of a saved model."""
    from lagwise.cli import commands

    commands.report_on(model, file, reading, output)


@command()
@with_options(reading=DATA | FILE)
def check(
    model: ModelFile, file: DataFile, as_json: Json = False, full: Full = False, *, reading: Keywords
) -> None:
    """Check calibration, remaining dependence and run lengths."""
    from lagwise.cli import commands

    commands.check(model, file, reading, as_json, full)


@command()
@with_options(reading=DATA | FILE)
def bootstrap(
    model: ModelFile,
    file: DataFile,
    n: Annotated[int, typer.Option("-n", metavar="N", help="How many refits.")] = 200,
    method: Annotated[str, typer.Option(metavar="NAME", help="auto, block, sequence or model.")] = "auto",
    seed: Seed = None,
    as_json: Json = False,
    scheduler: Scheduler = None,
    full: Full = False,
    *,
    reading: Keywords,
) -> None:
    """Refit on resampled data, to see how stable the lags are."""
    from lagwise.cli import commands

    commands.bootstrap(model, file, reading, n, method, seed, as_json, scheduler, full)


# Importing each module of `questions` adds its command.
for question in pkgutil.iter_modules(questions.__path__, f"{questions.__name__}."):
    import_module(question.name)
