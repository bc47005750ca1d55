"""Name the nodes of a tree in the user's labels, for the results and summaries of the tree models.

A node is given as a `Branch`, which has the codes that lead down each step to it, newest step first. A step has one
state, or several rare states that were pooled, or `HOLE` for a past that meets a start or a missing state. A
`Context` is the user's form of a past: labels, oldest first.
"""

from lagwise.arrays import HOLE
from lagwise.data.coding.labels import Label

Branch = tuple[tuple[int, ...], ...]
"""The states of each edge from the root down, as `Tree.branches` gives them."""
Context = tuple[Label, ...]


def context_of(branch: Branch, labels: tuple[Label, ...]) -> Context | None:
    """Return a node's context, oldest first, or None for a leaf that only takes pasts that run out.

    A node that pools several states goes by its parent's context, as it takes the pasts that match no longer one.
    """
    steps = [[labels[code] for code in codes if code != HOLE] for codes in branch]
    if not all(steps):
        return None
    return tuple(states[0] for states in reversed(steps) if len(states) == 1)


def words_of(branch: Branch, labels: tuple[Label, ...]) -> tuple[str, ...]:
    """Return one word per step back, newest first."""
    words = []
    for codes in branch:
        states = [code for code in codes if code != HOLE]
        if len(states) == 1:
            words.append(str(labels[states[0]]))
        else:
            words.append("(other)" if states else "(no past)")
    return tuple(words)
