"""Write a context tree as indented text, for the summaries of both kinds of tree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.display.words import counted

MOST_LEAVES = 40
TREE_CAPTION = "Read from the left: each level is one more step back. A leaf shows what came next."


class LeafView(NamedTuple):
    """One context, as text and figures show it."""

    words: tuple[str, ...]  # one per step back, newest first
    probabilities: FloatArray
    weight: float  # its rows; 0 if the model was not fitted
    remark: str = ""


def largest_leaves(leaves: Sequence[LeafView], most: int = MOST_LEAVES) -> list[LeafView]:
    """Return the leaves with the most rows, in the order of the tree. Words in brackets, such as "(other)", go last."""
    chosen = sorted(leaves, key=lambda leaf: -leaf.weight)[:most]
    return sorted(
        chosen, key=lambda leaf: [(word.startswith("(") and word.endswith(")"), word) for word in leaf.words]
    )


def probabilities_text(probabilities: FloatArray, states: Sequence[object]) -> str:
    """Write probabilities as "dry 71%, wet 29%". Of many states, only the likeliest three are named."""
    shown = (
        range(len(probabilities))
        if len(probabilities) <= 4
        else [i for i in np.argsort(-probabilities, kind="stable")[:3] if probabilities[i] > 0]
    )
    return ", ".join(f"{states[state]} {probabilities[state]:.0%}" for state in shown)


def tree_lines(
    leaves: Sequence[LeafView], states: Sequence[object], n_leaves: int | None = None
) -> list[str]:
    """Return the lines of the tree. A run of nodes without branches takes one line, so that deep trees stay readable.

    `n_leaves` counts all the leaves, if only the largest are passed.
    """
    shown, n_leaves = largest_leaves(leaves), n_leaves or len(leaves)
    rows: list[tuple[str, str]] = []

    def describe(leaf: LeafView) -> str:
        parts = [
            probabilities_text(leaf.probabilities, states),
            counted(round(leaf.weight, 1), "row") if leaf.weight else "",
            leaf.remark,
        ]
        return "; ".join(part for part in parts if part)

    def add(group: list[LeafView], depth: int, lead: str, indent: str) -> None:
        """Write the node that a `group` of leaves share from `depth` on, and then its children."""
        words = []
        while (
            all(len(leaf.words) > depth for leaf in group) and len({leaf.words[depth] for leaf in group}) == 1
        ):
            words.append(group[0].words[depth])
            depth += 1
        run = words if len(words) <= 6 else [*words[:3], f"... {len(words) - 5} more ...", *words[-2:]]
        own = [leaf for leaf in group if len(leaf.words) == depth]
        rows.append((lead + " \u2500 ".join(run), describe(own[0]) if own else ""))
        children: dict[str, list[LeafView]] = {}
        for leaf in group:
            if len(leaf.words) > depth:
                children.setdefault(leaf.words[depth], []).append(leaf)
        # These are box-drawing characters. The last child gets a corner, and the others a tee with a rail below it.
        for number, child in enumerate(children.values(), 1):
            corner, rail = (
                ("\u2514\u2500 ", "   ") if number == len(children) else ("\u251c\u2500 ", "\u2502  ")
            )
            add(child, depth, indent + corner, indent + rail)

    add(shown, 0, "past ", "")
    width = max(len(name) for name, _ in rows)
    lines = [f"{name:<{width}}  {text}".rstrip() for name, text in rows]
    if n_leaves > len(shown):
        lines.append(f"... and {counted(n_leaves - len(shown), 'smaller context')}")
    return lines
