"""The groups of options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import typer

from lagwise.cli import values
from lagwise.data.keywords import DataKeywords
from lagwise.data.readers.options import FileOptions
from lagwise.declarations import Option, options_of
from lagwise.registry import FAMILIES


def _family_options(*short_names: str) -> dict[str, Option]:
    """Families may share a flag. Its help then says what it means to each."""
    options, meanings = dict[str, Option](), dict[str, dict[str, list[str]]]()
    for short_name in short_names:
        for name, option in FAMILIES[short_name].options.items():
            meanings.setdefault(name, {}).setdefault(option.help, []).append(short_name)
            parts = (f"{', '.join(families)}: {meaning}." for meaning, families in meanings[name].items())
            options[name] = option._replace(help=" ".join(parts))
    return options | {
        "initial": Option("RULE", "Rows with a short past: auto, condition or use.", "text"),
        "random_state": Option("N", "The seed.", flags=("--seed", "--random-state")),
        "n_jobs": Option("N", "Threads; by default, every core."),
    }


DATA, FILE = options_of(DataKeywords), options_of(FileOptions)
SEARCH, MODEL = _family_options("auto"), _family_options(*FAMILIES)


def _parameter(name: str, option: Option, panel: str) -> inspect.Parameter:
    flags = option.flags or (f"--{name.replace('_', '-')}",)
    declared = typer.Option(
        None,
        *flags,
        help=option.help,
        metavar=option.metavar or None,
        rich_help_panel=panel,
        show_default=False,
    )
    kind = (list[str] if option.parse == "names" else str if option.metavar else bool) | None
    return inspect.Parameter(f"_{name}", inspect.Parameter.KEYWORD_ONLY, default=declared, annotation=kind)


def _parsed(option: Option, given: Any) -> Any:
    if isinstance(given, list):  # an option that takes names may be repeated
        return [name for text in given for name in values.names(text)]
    return getattr(values, option.parse)(given) if isinstance(given, str) else given


def _signed(run: Callable[..., None], parameters: list[inspect.Parameter]) -> Callable[..., None]:
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in parameters}
    return run


def with_parameters(
    name: str, shared: Callable[..., Any]
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the parameters of `shared`. It receives their values as one dict, under `name`."""
    added = inspect.signature(shared).parameters

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            grouped = {one: given.pop(one) for one in added}
            command(**given, **{name: grouped})

        own = [one for one in inspect.signature(command).parameters.values() if one.name != name]
        return _signed(run, sorted([*added.values(), *own], key=lambda one: one.kind))

    return decorate


def with_options(**groups: dict[str, Option]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command each group's options. It receives those that were set, parsed, as one dict per group."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            for group, options in groups.items():
                texts = {name: given.pop(f"_{name}") for name in options}
                given[group] = {
                    name: _parsed(options[name], text) for name, text in texts.items() if text is not None
                }
            command(**given)

        own = [one for one in inspect.signature(command).parameters.values() if one.name not in groups]
        shared = [
            _parameter(name, one, group.title())
            for group, options in groups.items()
            for name, one in options.items()
        ]
        return _signed(run, own + shared)

    return decorate
