"""The public names, signatures and flags, against a snapshot.

A line may be added: run `python -m tests.compatibility.test_public_api`. A released line may never go.
"""

import dataclasses
import inspect
from pathlib import Path

import typer

import lagwise as lw
from lagwise.cli.app import app
from lagwise.display.summary import Summary
from lagwise.workflow.checking.bootstrap import Bootstrap
from lagwise.workflow.checking.checks import Checks
from lagwise.workflow.comparing.comparison import Comparison
from lagwise.workflow.questions.backtest.result import Backtest
from lagwise.workflow.questions.changes import ChangePoints
from lagwise.workflow.questions.describe.question import Description
from lagwise.workflow.questions.explain import Explanation
from lagwise.workflow.questions.groups import GroupComparison
from lagwise.workflow.questions.impute import Imputation

SNAPSHOT = Path(__file__).with_name("public_api.txt")
RESULTS = (
    Summary,
    Comparison,
    Checks,
    Bootstrap,
    Explanation,
    GroupComparison,
    ChangePoints,
    Imputation,
    Description,
    Backtest,
)


def signature_lines(name, function):
    """One line per argument, so that adding a keyword changes no existing line."""
    yield name
    arguments = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    for position, argument in enumerate(arguments):
        place = "keyword" if argument.kind is argument.KEYWORD_ONLY else position
        default = "" if argument.default is argument.empty else f" = {argument.default!r}"
        yield f"{name}({place}: {argument.name}{default})"


def class_lines(owner):
    if dataclasses.is_dataclass(owner):
        yield from (
            f"{owner.__name__}.{field.name}" for field in dataclasses.fields(owner) if field.name[0] != "_"
        )
    else:
        yield from (
            [owner.__name__] if issubclass(owner, Exception) else signature_lines(owner.__name__, owner)
        )
    ours = [base for base in owner.__mro__ if base.__module__.startswith("lagwise")]
    for name in {name for base in ours for name in vars(base) if not name.startswith(("_", "set_"))}:
        member = getattr(owner, name)
        yield from (
            signature_lines(f"{owner.__name__}.{name}", member)
            if callable(member)
            else [f"{owner.__name__}.{name}"]
        )


def public_lines():
    for name in lw.__all__:
        member = getattr(lw, name)
        if inspect.isclass(member):
            yield from class_lines(member)
        else:
            yield from signature_lines(name, member) if callable(member) else [name]
    for name in dir(lw.datasets):
        if name.startswith("load_"):
            yield from signature_lines(f"datasets.{name}", getattr(lw.datasets, name))
    for result in RESULTS:
        yield from class_lines(result)
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            yield from (f"lagwise {name} {flag}" for flag in [*parameter.opts, *parameter.secondary_opts])


def test_nothing_public_has_gone_or_changed():
    assert sorted(set(SNAPSHOT.read_text().splitlines()) - set(public_lines())) == []


def test_everything_public_is_in_the_snapshot():
    assert sorted(set(public_lines()) - set(SNAPSHOT.read_text().splitlines())) == []


if __name__ == "__main__":
    known = SNAPSHOT.read_text().splitlines() if SNAPSHOT.exists() else []
    SNAPSHOT.write_text("\n".join(sorted({*known, *public_lines()})) + "\n")
