"""The command `inspect`: print what `readers.inspection` finds in a file, with the keywords as a command to run."""

import json
import shlex
from typing import Any

from lagwise.cli.app import DataFile, Json, Keywords, command
from lagwise.cli.options import FILE, with_options
from lagwise.errors import brief, counted, listing

_EXAMPLES = 4  # of each column's values
_ROOM = 54  # characters, for those examples


def _as_text(value: Any) -> str:
    """A keyword's value as its flag takes it."""
    if isinstance(value, dict):
        return ",".join(f"{name}={item}" for name, item in value.items())
    if not isinstance(value, list):
        return {"\t": "tab", " ": "space", "": "none"}.get(str(value), str(value))
    items = list(map(str, value))
    return json.dumps(items) if any("," in item for item in items) else ",".join(items)


def _examples(values: list[Any]) -> str:
    """As many of the first values as the printed column has room for."""
    examples = [brief(value, 22) for value in values[:_EXAMPLES]]
    while len(", ".join(examples)) > _ROOM:
        examples.pop()
    return ", ".join(examples)


def command_for(file: str, keywords: Keywords) -> str:
    """The command that fits a model to a file with these keywords, quoted for a shell."""
    words = ["lagwise", "fit", shlex.quote(file)]
    for name, value in keywords.items():
        text = _as_text([value] if name == "state" else value)
        joiner = "=" if text.startswith("-") else " "  # or the value would look like a flag
        words.append(f"--{name.replace('_', '-')}{joiner}{shlex.quote(text)}")
    return " ".join(words)


def _print_text(found: Any, table: Any, proposed: str | None, later_notes: list[str]) -> None:
    """Print the notes on the file, its columns, the command with what it reads, and what could not be told."""
    from lagwise.display.summary import printable, table_text, wrapped

    for note in found.notes:
        print(wrapped(note))
    if found.n_rows is not None:
        print(f"Rows: {found.n_rows:,}.\n")
        print(
            table_text(table if table["likely codes"].any() else table.drop(columns="likely codes")),
            end="\n\n",
        )
    if proposed is None:
        print("No command is proposed. If the columns look wrong, check --header and --separator.")
    else:
        print(f"A likely command:\n  {printable(proposed)}")
    if found.obstacle is not None:
        print(wrapped(f"It needs one more change. {found.obstacle}"))
    if found.data is not None:
        size = f"{counted(len(found.data), 'step')} in {counted(found.data.n_sequences, 'sequence')}"
        print(wrapped(f"It reads {size}, with the states {listing(found.data.states)}."))
    for note in later_notes:
        print(wrapped(note, "- "))
    if found.unsure:
        print("\nWhat inspect cannot tell, and so is unsure of:")
    for doubt in found.unsure:
        print(wrapped(doubt, "- "))


@command()
@with_options(reading=FILE)
def inspect(file: DataFile, as_json: Json = False, *, reading: Keywords) -> None:
    """Show what a file holds, and a command that reads it."""
    import pandas as pd

    from lagwise.cli.output import print_json
    from lagwise.data.readers.inspection import inspect_file
    from lagwise.data.readers.options import FileOptions

    found = inspect_file(file, FileOptions.among(reading))
    proposed = None if found.keywords is None else command_for(file, found.keywords | reading)
    later_notes = [note for note in found.data.notes if note not in found.notes] if found.data else []
    table = pd.DataFrame(
        {
            "column": [one.name for one in found.columns],
            "kind": [one.kind for one in found.columns],
            "distinct": [one.n_distinct for one in found.columns],
            "missing": [one.n_missing for one in found.columns],
            "commonest": [_examples(one.examples) for one in found.columns],
            "likely codes": [listing([*one.codes, *one.strays], _EXAMPLES) for one in found.columns],
        }
    )
    if as_json:
        record = {"rows": found.n_rows, "columns": table, "keywords": found.keywords, "command": proposed}
        print_json(
            record | {"notes": found.notes + later_notes, "obstacle": found.obstacle, "unsure": found.unsure}
        )
    else:
        _print_text(found, table, proposed, later_notes)
