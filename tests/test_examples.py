"""Every public class and function documents its arguments and result, and has an example that runs."""

import doctest
import inspect

import pytest

import lagwise as lw


def public_objects():
    """By name. Warnings and errors take no arguments of their own, so they need no example."""
    found = {name: getattr(lw, name) for name in lw.__all__}
    found |= {
        f"datasets.{name}": getattr(lw.datasets, name)
        for name in dir(lw.datasets)
        if name.startswith("load_")
    }
    return {
        name: one
        for name, one in found.items()
        if callable(one) and not (inspect.isclass(one) and issubclass(one, Exception))
    }


PUBLIC = public_objects()


def documented_methods(owner):
    ours = [base for base in getattr(owner, "__mro__", ()) if base.__module__.startswith("lagwise")]
    return [getattr(base, name) for base in ours for name in vars(base) if not name.startswith(("_", "set_"))]


def objects_with_examples():
    """A method that many classes inherit is listed once."""
    members = [member for one in PUBLIC.values() for member in (one, *documented_methods(one))]
    return {one.__qualname__: one for one in members if callable(one) and ">>>" in (one.__doc__ or "")}


EXAMPLES = objects_with_examples()


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_has_its_sections(name):
    text, is_class = inspect.getdoc(PUBLIC[name]), inspect.isclass(PUBLIC[name])
    sections = ["Parameters", "Examples"] if is_class else ["Parameters", "Returns", "Examples"]
    assert [section for section in sections if f"{section}\n---" not in text] == []


@pytest.mark.filterwarnings("ignore::lagwise.LagwiseWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs_and_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(EXAMPLES[name]), {}, name, None, 0)
    results = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(example)
    assert results.attempted > 0
    assert results.failed == 0
