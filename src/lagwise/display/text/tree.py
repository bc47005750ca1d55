"""A context tree as text."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.display.words import counted

MOST_LEAVES = 40
TREE_CAPTION = "Read from the left: each level is one more step back. A leaf shows what came next."


class LeafView(NamedTuple):
    words: tuple[str, ...]  # one per step back, newest first
    law: FloatArray
    weight: float  # its rows; 0 if the model was not fitted
    remark: str = ""


def largest_leaves(leaves: Sequence[LeafView], most: int = MOST_LEAVES) -> list[LeafView]:
    """Those with the most rows, in the order of the tree."""
    chosen = sorted(leaves, key=lambda leaf: -leaf.weight)[:most]
    return sorted(
        chosen, key=lambda leaf: [(word.startswith("(") and word.endswith(")"), word) for word in leaf.words]
    )


def law_text(law: FloatArray, states: Sequence[object]) -> str:
    """Such as "dry 71%, wet 29%"; only the likeliest few of many states."""
    shown = (
        range(len(law)) if len(law) <= 4 else [i for i in np.argsort(-law, kind="stable")[:3] if law[i] > 0]
    )
    return ", ".join(f"{states[state]} {law[state]:.0%}" for state in shown)


def tree_lines(
    leaves: Sequence[LeafView], states: Sequence[object], n_leaves: int | None = None
) -> list[str]:
    """An indented tree. A stretch without branches takes one line, so that deep trees stay readable.

    `n_leaves` counts them all, where only the largest are passed.
    """
    shown, n_leaves = largest_leaves(leaves), n_leaves or len(leaves)
    rows: list[tuple[str, str]] = []

    def describe(leaf: LeafView) -> str:
        parts = [
            law_text(leaf.law, states),
            counted(round(leaf.weight, 1), "row") if leaf.weight else "",
            leaf.remark,
        ]
        return "; ".join(part for part in parts if part)

    def add(group: list[LeafView], depth: int, lead: str, indent: str) -> None:
        words = []
        while (
            all(len(leaf.words) > depth for leaf in group) and len({leaf.words[depth] for leaf in group}) == 1
        ):
            words.append(group[0].words[depth])
            depth += 1
        stretch = words if len(words) <= 6 else [*words[:3], f"... {len(words) - 5} more ...", *words[-2:]]
        own = [leaf for leaf in group if len(leaf.words) == depth]
        rows.append((lead + " \u2500 ".join(stretch), describe(own[0]) if own else ""))
        children: dict[str, list[LeafView]] = {}
        for leaf in group:
            if len(leaf.words) > depth:
                children.setdefault(leaf.words[depth], []).append(leaf)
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
