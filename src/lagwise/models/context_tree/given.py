"""Build a context tree from the contexts and probabilities that a user gives to `from_parameters`.

A user writes a context in labels, oldest first. `path_of` turns it into codes, newest first, which is its way down
from the root of the tree. A `Schema` holds the labels of the states.
"""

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
from lagwise.models.context_tree.node_counts import NodeCounts, missing_children
from lagwise.models.shared.trees.shape import Tree, path_of


def _named_states(contexts: Mapping[Any, Any]) -> list[Label]:
    """Return the sorted labels that the contexts and their distributions name."""
    named = [label for key in contexts for label in (key if is_collection(key) else [key])]
    named += [
        label
        for distribution in contexts.values()
        if isinstance(distribution, Mapping)
        for label in distribution
    ]
    # `as_label` gives None for a missing value. `label_key` gives a sortable pair, whose second item is the label.
    found = {label_key(x) for x in (as_label(label, "A context") for label in named) if x is not None}
    if not found:
        raise LagwiseError("The contexts name no state. List the states with states=.")
    return [label for _, label in sorted(found)]


def _distribution(context: Any, given: Any, labels: tuple[Label, ...]) -> FloatArray:
    """Check the probabilities that were `given` for one context, and return them in the order of the `labels`."""
    return given_probabilities(
        f"The distribution after {brief(context)}", given, labels, shapes=[(len(labels),)]
    )


def given_model(contexts: Any, states: Any) -> tuple[Schema, ContextModel]:
    """Return the states and the tree. Its counts are the given probabilities, and it has no prior."""
    if not isinstance(contexts, Mapping) or not contexts:
        raise LagwiseError(
            f"contexts must be a dict from each context to its distribution; got {brief(contexts)}."
        )
    schema = Schema.declare(_named_states(contexts) if states is None else states)
    labels = schema.series[0].labels
    distributions = {
        path_of(context, labels): _distribution(context, distribution, labels)
        for context, distribution in contexts.items()
    }
    depth = max(map(len, distributions))
    if len(distributions) < len(contexts) or depth > MAX_DEPTH:
        raise LagwiseError(f"Give each context once, with at most {MAX_DEPTH:,} states.")
    tree, nodes = Tree.from_paths(len(labels), distributions)
    by_node = dict(zip(nodes, distributions.values(), strict=True))
    # A node on the way to a longer context has the distribution of the one above.
    for node in range(1, len(tree)):
        if node not in by_node and tree.parent[node] in by_node:
            by_node[node] = by_node[tree.parent[node]]
    # A past can end at any node that lacks a child for some state, so each of those needs a distribution.
    needed = np.flatnonzero(missing_children(tree)).tolist()
    if not all(node in by_node for node in needed):
        raise LagwiseError(
            "Some pasts match no context. Where a context is split, give a child for every state, or "
            "probabilities for the context itself. Contexts are written oldest first."
        )
    held = sorted({*needed, *nodes})
    matrix = np.array([by_node[node] for node in held])
    rows, columns = np.nonzero(matrix)
    # The probabilities are stored sparsely, under the keys node * states + state.
    counts = NodeCounts(len(labels), np.array(held)[rows] * len(labels) + columns, matrix[rows, columns])
    return schema, ContextModel("given", depth, tree, counts, None)
