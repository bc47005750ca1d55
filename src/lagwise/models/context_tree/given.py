"""Build a context tree without covariates from given laws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.data.coding.labels import Label, as_label, label_key
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import MAX_DEPTH
from lagwise.data.tables.columns import is_collection
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.given_probabilities import given_probabilities
from lagwise.models.context_tree.fitted import ContextModel
from lagwise.models.context_tree.node_counts import Counts, missing_children
from lagwise.models.shared.trees.shape import Tree, path_of


def _named_states(contexts: Mapping[Any, Any]) -> list[Label]:
    named = [label for key in contexts for label in (key if is_collection(key) else [key])]
    named += [label for law in contexts.values() if isinstance(law, Mapping) for label in law]
    found = {label_key(x) for x in (as_label(label, "A context") for label in named) if x is not None}
    if not found:
        raise LagwiseError("The contexts name no state. List the states with states=.")
    return [label for _, label in sorted(found)]


def _law(context: Any, given: Any, labels: tuple[Label, ...]) -> FloatArray:
    return given_probabilities(f"The law after {brief(context)}", given, labels, shapes=[(len(labels),)])


def given_model(contexts: Any, states: Any) -> tuple[Schema, ContextModel]:
    if not isinstance(contexts, Mapping) or not contexts:
        raise LagwiseError(f"contexts must be a dict from each context to its law; got {brief(contexts)}.")
    schema = Schema.declare(_named_states(contexts) if states is None else states)
    labels = schema.series[0].labels
    laws = {path_of(context, labels): _law(context, law, labels) for context, law in contexts.items()}
    depth = max(map(len, laws))
    if len(laws) < len(contexts) or depth > MAX_DEPTH:
        raise LagwiseError(f"Give each context once, with at most {MAX_DEPTH:,} states.")
    tree, nodes = Tree.from_paths(len(labels), laws)
    by_node = dict(zip(nodes, laws.values(), strict=True))
    for node in range(1, len(tree)):  # a node on the way to a longer context has the law of the one above
        if node not in by_node and tree.parent[node] in by_node:
            by_node[node] = by_node[tree.parent[node]]
    needed = np.flatnonzero(missing_children(tree)).tolist()
    if not all(node in by_node for node in needed):
        raise LagwiseError(
            "Some pasts match no context. Where a context is split, give a child for every state, or a law for "
            "the context itself. Contexts are written oldest first."
        )
    held = sorted({*needed, *nodes})
    matrix = np.array([by_node[node] for node in held])
    rows, columns = np.nonzero(matrix)
    counts = Counts(len(labels), np.array(held)[rows] * len(labels) + columns, matrix[rows, columns])
    return schema, ContextModel("given", depth, tree, counts, None)
