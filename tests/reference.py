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


def listed(body):
    """A section of names, each followed by its indented description, as a Markdown list."""
    items = []
    for head, description in re.findall(r"^(\S.*)((?:\n {4}.*)*)", body, flags=re.MULTILINE):
        name, _, kind = head.partition(" : ")
        title = f"`{name}`" + (f" ({kind})" if kind else "")
        items.append(f"- {title}: {' '.join(description.split())}".removesuffix(": "))
    return "\n".join(items)


def described(member):
    """A docstring in the sections of numpydoc, as Markdown."""
    opening, *sections = re.split(
        r"^(\w+)\n-{3,}\n", inspect.cleandoc(member.__doc__ or ""), flags=re.MULTILINE
    )
    parts = [opening.strip()]
    for title, body in zip(sections[::2], map(str.strip, sections[1::2]), strict=True):
        if title == "Examples":
            body = f"```pycon\n{body}\n```"
        elif title in ("Parameters", "Attributes", "Returns", "Raises"):
            body = listed(body)
        parts += [f"*{title}*", body]
    return "\n\n".join(parts)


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
    if inspect.isclass(member) and (own := list(members(member))):
        parts += ["Members:", "\n".join(own)]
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
