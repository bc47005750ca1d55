"""The options that several commands share, made from their declarations.

The data keywords, the file options and each family's arguments are declared once, beside the code that takes them.
`with_options` adds them to a command as flags, and passes it the values that were set, parsed by `values`. An
`Option` holds a flag's `metavar`, which is empty for a switch, its help, its parser's name, and any `flags` of its own.
"""

import functools
import inspect
import json
from collections.abc import Callable
from typing import Any

import typer

from lagwise.cli import values
from lagwise.data.keywords import DataKeywords
from lagwise.data.readers.options import FileOptions
from lagwise.declarations import Option, options_of
from lagwise.registry import FAMILIES

Command = Callable[..., None]

_OF_EVERY_MODEL = {
    "initial": Option("RULE", "Rows with a short past: auto, condition or use.", "text"),
    "random_state": Option("N", "The seed.", flags=("--seed", "--random-state")),
    "n_jobs": Option("N", "Threads; by default, every core."),
}
# The parsers in `values` whose flags may repeat.
_LIST_PARSERS = ("names", "columns", "labels", "codes", "substitutions", "transitions")


def _family_options(*short_names: str) -> dict[str, Option]:
    """The options of these families, and those of every model. A shared flag's help says what it means to each."""
    options: dict[str, Option] = {}
    meanings: dict[str, dict[str, list[str]]] = {}  # by option and help text, the families that give it
    for short_name in short_names:
        for name, option in FAMILIES[short_name].options.items():
            meanings.setdefault(name, {}).setdefault(option.help, []).append(short_name)
            parts = (f"{', '.join(families)}: {meaning}." for meaning, families in meanings[name].items())
            options[name] = option._replace(help=" ".join(parts))
    return options | _OF_EVERY_MODEL


DATA, FILE = options_of(DataKeywords), options_of(FileOptions)
MODEL = _family_options(*FAMILIES)
SEARCH = _family_options("auto") | {
    "split": Option("RULE", "auto, or time to cut a panel at common times.", "text"),
    "top_k": Option("N", "Also score how often the state is among the N likeliest."),
}

MAIN_FLAGS = (
    "--state", "--id", "--time", "--wide", "--covariates", "--static", "--model", "--save", "--report", "--json",
)  # fmt: skip
"""The ten that most people need, in the order in which the help opens with them."""

HEADINGS = {
    "Other columns": ("known", "categorical", "weight", "weight_kind"),
    "Other layouts": ("sequence", "sequence_separator", "duration", "until", "previous", "repeats"),
    "States": ("states", "bins", "quantiles", "keep", "unseen", "merge_case", "missing", "replace"),
    "Times": ("gaps", "step", "dayfirst"),
    "Ends and rules": ("ends", "outcome", "absorbing", "forbidden"),
    "The file": tuple(FILE),
    "Every model": tuple(_OF_EVERY_MODEL),
}
"""The other groups of the help, and the keywords in each."""

OF_A_FAMILY = "of a family"  # in place of a heading, as these are shown only for the family that is named


def parameter_name(name: str, option: Option) -> str:
    """The name under which Typer passes an option. The "_" keeps it apart from the command's own parameters.

    It follows the flag, since a model's argument may share its name with a data keyword, as `step` does.
    """
    flag = option.flags[0].partition("/")[0].removeprefix("--") if option.flags else name
    return "_" + flag.replace("-", "_")


def _parameter(name: str, option: Option, heading: str | None) -> inspect.Parameter:
    """The parameter from which Typer makes a flag."""
    if heading is None or name in _OF_EVERY_MODEL:
        heading = next((one for one, names in HEADINGS.items() if name in names), None)
    declared = typer.Option(
        None,
        *(option.flags or (f"--{name.replace('_', '-')}",)),
        help=option.help,
        metavar=option.metavar or None,
        rich_help_panel=heading,
        show_default=False,
    )
    kind: Any = str if option.metavar else bool
    if option.parse in _LIST_PARSERS:
        kind = list[str]
    return inspect.Parameter(
        parameter_name(name, option), inspect.Parameter.KEYWORD_ONLY, default=declared, annotation=kind | None
    )


def _parsed(option: Option, given: Any) -> Any:
    """The value of an option, from its text. The items of a repeated flag are taken together, as one list."""
    if isinstance(given, list) and len(given) > 1:
        items = [item for text in given for item in values.names(text)]
        given = json.dumps(items) if items else ""
    elif isinstance(given, list):
        given = given[0]
    return getattr(values, option.parse)(given) if isinstance(given, str) else given


def _signed(run: Command, parameters: list[inspect.Parameter]) -> Command:
    """Give a function the signature from which Typer reads its options."""
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in parameters}
    return run


def with_parameters(name: str, shared: Callable[..., Any]) -> Callable[[Command], Command]:
    """Give a command the parameters of `shared`. It receives their values as one dict, under `name`."""
    added = inspect.signature(shared).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            grouped = {one: given.pop(one) for one in added}
            command(**given, **{name: grouped})

        own = [one for one in inspect.signature(command).parameters.values() if one.name != name]
        return _signed(run, sorted([*added.values(), *own], key=lambda one: one.kind))

    return decorate


def with_options(**groups: dict[str, Option]) -> Callable[[Command], Command]:
    """Give a command each group's options. It receives those that were set, parsed, as one dict per group."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            for group, options in groups.items():
                texts = {name: given.pop(parameter_name(name, option)) for name, option in options.items()}
                given[group] = {
                    name: _parsed(options[name], text) for name, text in texts.items() if text is not None
                }
            command(**given)

        own = [one for one in inspect.signature(command).parameters.values() if one.name not in groups]
        shared = [
            _parameter(name, option, OF_A_FAMILY if options is MODEL else None)
            for options in groups.values()
            for name, option in options.items()
        ]
        return _signed(run, own + shared)

    return decorate
