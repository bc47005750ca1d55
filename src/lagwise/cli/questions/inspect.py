"""`lagwise inspect`."""

import json
import shlex
from typing import Any

from lagwise.cli.app import DataFile, Json, Keywords, command
from lagwise.cli.options import FILE, with_options

_EXAMPLES = 4
_ROOM = 54


def _spelt(value: Any) -> str:
    if not isinstance(value, list):
        return {"\t": "tab", " ": "space", "": "none"}.get(str(value), str(value))
    items = list(map(str, value))
    return json.dumps(items) if any("," in item for item in items) else ",".join(items)


def _fitting(examples: list[str]) -> str:
    """As many whole examples as the column has room for."""
    while len(", ".join(examples)) > _ROOM:
        examples = examples[:-1]
    return ", ".join(examples)


def command_for(file: str, keywords: Keywords) -> str:
    """A value that opens with a hyphen is joined to its flag."""
    words = ["lagwise", "fit", shlex.quote(file)]
    for name, value in keywords.items():
        text = _spelt([value] if name == "state" else value)
        words.append(f"--{name.replace('_', '-')}{'=' if text.startswith('-') else ' '}{shlex.quote(text)}")
    return " ".join(words)


@command()
@with_options(reading=FILE)
def inspect(file: DataFile, as_json: Json = False, *, reading: Keywords) -> None:
    """Show what a file holds, and a command that reads it."""
    import pandas as pd

    from lagwise.cli.output import print_json
    from lagwise.data.readers.inspection import inspect_file
    from lagwise.data.readers.options import FileOptions
    from lagwise.display.summary import printable, table_text, wrapped
    from lagwise.errors import brief, listing

    found = inspect_file(file, FileOptions.among(reading))
    command = None if found.keywords is None else command_for(file, found.keywords | reading)
    later = [note for note in found.data.notes if note not in found.notes] if found.data else []
    table = pd.DataFrame(
        {
            "column": [one.name for one in found.columns],
            "kind": [one.kind for one in found.columns],
            "distinct": [one.n_distinct for one in found.columns],
            "missing": [one.n_missing for one in found.columns],
            "commonest": [
                _fitting([brief(x, 22) for x in one.examples[:_EXAMPLES]]) for one in found.columns
            ],
            "likely codes": [listing([*one.codes, *one.strays], _EXAMPLES) for one in found.columns],
        }
    )
    if as_json:
        record = {"rows": found.n_rows, "columns": table, "keywords": found.keywords, "command": command}
        print_json(record | {"notes": found.notes + later, "obstacle": found.obstacle})
        return
    for note in found.notes:
        print(wrapped(note))
    if found.n_rows is not None:
        print(f"Rows: {found.n_rows:,}.\n")
        print(
            table_text(table if table["likely codes"].any() else table.drop(columns="likely codes")),
            end="\n\n",
        )
    if command is None:
        print("No column looks like a state. Name one with --state, and check --header and --separator.")
        return
    print(f"A likely command:\n  {printable(command)}")
    if found.data is None:
        print(wrapped(f"It needs one more change. {found.obstacle}"))
        return
    count, states = found.data.n_sequences, found.data.states
    print(
        wrapped(
            f"It reads {len(found.data):,} steps in {count:,} sequence{'s' * (count != 1)}, with the "
            f"states {listing(states)}."
        )
    )
    for note in later:
        print(wrapped(note, "- "))
