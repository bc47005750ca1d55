"""Rules of the source tree that import-linter's layers cannot state."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import lagwise

ROOT = Path(lagwise.__file__).parent


@pytest.fixture(scope="module")
def modules():
    """The syntax tree of each module, by its dotted name."""
    names = {
        path: ".".join(path.relative_to(ROOT.parent).with_suffix("").parts) for path in ROOT.rglob("*.py")
    }
    return {
        name.removesuffix(".__init__"): ast.parse(path.read_text("utf-8")) for path, name in names.items()
    }


def imported_by(tree, modules):
    """Imports inside functions and under TYPE_CHECKING count too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in modules else node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def attributes(modules, *packages):
    for name, tree in modules.items():
        if name.startswith(tuple(f"lagwise.{package}" for package in packages)):
            yield from ((name, node) for node in ast.walk(tree) if isinstance(node, ast.Attribute))


def test_no_modules_import_each_other_in_a_circle(modules):
    graph = {
        name: (set(imported_by(tree, modules)) & modules.keys()) - {name} for name, tree in modules.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(modules)  # a circle raises, and is named


def test_workflow_and_cli_reach_models_only_through_the_protocol(modules):
    members = {node.attr for _, node in attributes(modules, "models.base.layers", "models.base.protocol")}
    private = {name for name in members if name[0] == "_" and name[1] != "_"} - {
        "_replace",
        "_asdict",
        "_model",
    }
    # An ensemble's `from_parameters` adopts an instance of its own class, and an explanation has labels too.
    found = {
        f"{name}: {ast.unparse(node)}"
        for name, node in attributes(modules, "workflow", "cli")
        if node.attr in private - {"_adopt", "_labels"} and ast.unparse(node.value) not in ("self", "super()")
    }
    assert not found
