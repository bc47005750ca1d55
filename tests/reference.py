"""Write docs/api.md from the docstrings: `python -m tests.reference`."""

import inspect
import re
from pathlib import Path

import lagwise as lw
from lagwise.models.base.estimator import SequenceModel
from tests.compatibility.test_public_api import RESULTS

PAGE = Path(__file__).parents[1] / "docs" / "api.md"


def signature(name, function):
    arguments = [one.replace(annotation=one.empty) for one in inspect.signature(function).parameters.values()]
    return f"`{name}{inspect.Signature([one for one in arguments if one.name != 'self'])}`"


def described(member):
    """The docstring as Markdown, with its "Parameters" section as a list."""
    text, _, arguments = inspect.cleandoc(member.__doc__ or "").partition("Parameters\n----------\n")
    listed = re.sub(r"^(\w[\w, ]*)\n {4}", lambda found: f"- `{found[1]}`: ", arguments, flags=re.MULTILINE)
    return (text + listed.replace("\n    ", "\n  ")).strip()


def members(owner):
    bases = [base for base in owner.__mro__ if base.__module__.startswith("lagwise")]
    own = {
        name
        for base in bases
        if base not in SequenceModel.__mro__ or owner is SequenceModel
        for name in vars(base)
    }
    for name in sorted(name for name in own if not name.startswith(("_", "set_"))):
        member = getattr(owner, name)
        if isinstance(member, property) or callable(member):
            heading = signature(name, member) if callable(member) else f"`{name}`"
            yield f"- {heading}: " + re.sub(r"\n(?=.)", "\n  ", described(member))


def entry(name, member, constructed=True):
    parts = [f"## {name}"]
    if constructed and not (inspect.isclass(member) and issubclass(member, Exception)):
        parts.append(signature(name, member))
    parts.append(described(member))
    if inspect.isclass(member) and (listed := list(members(member))):
        parts += ["Members:", "\n".join(listed)]
    return "\n\n".join(parts)


def page():
    public = {
        name: getattr(lw, name) for name in sorted(lw.__all__, key=lambda name: (name[0].isupper(), name))
    }
    public |= {
        f"datasets.{name}": getattr(lw.datasets, name)
        for name in dir(lw.datasets)
        if name.startswith("load_")
    }
    entries = [entry("Every estimator", SequenceModel, constructed=False)]
    entries += [entry(name, member) for name, member in public.items() if callable(member)]
    entries += [entry(result.__name__, result, constructed=False) for result in RESULTS]
    return (
        "\n\n".join(
            ["# API reference", "Written from the docstrings by `python -m tests.reference`.", *entries]
        )
        + "\n"
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
