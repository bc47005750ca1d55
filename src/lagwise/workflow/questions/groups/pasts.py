"""The pasts that `compare_groups` compares: a row's last few states, or the context of a tree that it ends with."""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label
from lagwise.data.tables.columns import is_collection
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.protocol import fitted_model
from lagwise.models.shared.trees.shape import Path, Tree, path_of
from lagwise.numerics.counting import group_patterns


class ComparedPasts(NamedTuple):
    """The rows that can be compared, and the past that each follows."""

    rows: IntArray  # those whose past is known far enough back
    ids: IntArray  # the past of each, as a place in `names`
    names: list[str]


def past_name(path: Path, labels: tuple[Label, ...]) -> str:
    """Write a past oldest first, such as "dry > wet", from codes that are newest first."""
    return " > ".join(str(labels[code]) for code in reversed(path)) or "(any past)"


def pasts_of_order(data: Coded, rows: IntArray, order: int, labels: tuple[Label, ...]) -> ComparedPasts:
    """Give each row its last `order` states."""
    rows = rows[data.has_past(order)[rows]]
    patterns, ids, _ = group_patterns(data.pasts(rows, range(order, 0, -1)))
    return ComparedPasts(rows, ids, [past_name(past[::-1], labels) for past in patterns.tolist()])


def pasts_of_contexts(data: Coded, rows: IntArray, contexts: Any, labels: tuple[Label, ...]) -> ComparedPasts:
    """Give each row the longest context that its past ends with, from a fitted tree or a list of pasts."""
    if isinstance(contexts, SequenceModel):
        contexts = fitted_model(contexts).estimator  # which refuses one that is not fitted
    listed = getattr(contexts, "contexts_", contexts)
    if not is_collection(listed) or not len(listed):
        raise LagwiseError(
            f"contexts must be a fitted context tree, or a list of pasts; got {brief(contexts)}. "
            "For a full chain, pass order=."
        )
    paths = [path_of(context, labels) for context in listed]
    tree, ends = Tree.from_paths(len(labels), paths)
    is_context, is_inner = np.isin(np.arange(len(tree)), ends), ~tree.is_leaf
    found = np.full(len(rows), -1)  # each row's longest context so far, as a node, or -1 for none
    # `descend` yields, depth by depth, the places of the rows that get so far and the nodes that they reach.
    for depth, (active, nodes) in enumerate(tree.descend(data, rows)):
        found[active] = np.where(is_context[nodes], nodes, found[active])
        # Where the past runs out, a longer context might have matched.
        found[active[is_inner[nodes] & (data.pasts(rows[active], [depth + 1])[:, 0] == HOLE)]] = -1
    used, ids = np.unique(found[found >= 0], return_inverse=True)
    path_at = dict(zip(ends, paths, strict=True))
    names = []
    for node in used.tolist():
        name = past_name(path_at[node], labels)
        if is_inner[node]:  # it takes only the pasts that no longer context matches
            name = f"(other) > {name}".removesuffix(" > (any past)")
        names.append(name)
    return ComparedPasts(rows[found >= 0], ids, names)
