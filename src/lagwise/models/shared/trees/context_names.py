"""Nodes of a tree in the user's labels."""

from lagwise.arrays import HOLE
from lagwise.data.coding.labels import Label

Branch = tuple[tuple[int, ...], ...]
"""The states of each edge from the root down, as `Tree.branches` gives them."""
Context = tuple[Label, ...]


def context_of(branch: Branch, labels: tuple[Label, ...]) -> Context | None:
    """The context, oldest first. A pool of several states goes by its parent's context, as it takes the
    pasts that no longer context matches. A leaf that only takes pasts that run out is no context.
    """
    steps = [[labels[code] for code in codes if code != HOLE] for codes in branch]
    if not all(steps):
        return None
    return tuple(states[0] for states in reversed(steps) if len(states) == 1)


def words_of(branch: Branch, labels: tuple[Label, ...]) -> tuple[str, ...]:
    """One word per step back, newest first."""
    steps = [[str(labels[code]) for code in codes if code != HOLE] for codes in branch]
    return tuple(states[0] if len(states) == 1 else "(other)" if states else "(no past)" for states in steps)


def text_of(branch: Branch, labels: tuple[Label, ...]) -> str:
    """Such as "dry > wet", in time order."""
    return " > ".join(reversed(words_of(branch, labels))) or "(any past)"
