"""Check the contexts that a user gives, and build a covariate tree from given coefficients (`from_parameters`).

A *path* is a context as codes, newest first. A leaf's *step* says how many lags of the covariates it has, and step
s uses the first `widths[s]` columns. A node stores the coefficients of all its steps end to end, so that a row
with a missing lag can fall back on a smaller one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray, offsets_of
from lagwise.data.coding.coded import features_of
from lagwise.data.coding.labels import Label
from lagwise.data.coding.schema import Schema
from lagwise.errors import LagwiseError, brief
from lagwise.models.covariate_tree.blocks.mixture import LogitMixture
from lagwise.models.covariate_tree.blocks.terms import LagBlocks
from lagwise.models.covariate_tree.fitted import CovariateTree
from lagwise.models.covariate_tree.leaf_fits import LeafFit
from lagwise.models.shared.trees.shape import Path, Tree, path_of
from lagwise.numerics.logit import softmax


def by_path(contexts: Any, labels: tuple[Label, ...], value_name: str) -> dict[Path, Any]:
    """Turn a dict by context into a dict by path. `value_name` says what its values are, for the error message."""
    if not isinstance(contexts, Mapping) or not contexts:
        raise LagwiseError(
            f"contexts must be a dict from each context to {value_name}; got {brief(contexts)}."
        )
    values = {path_of(context, labels): value for context, value in contexts.items()}
    for path in values:
        for length in range(len(path)):
            if path[:length] in values:
                short, long = (tuple(labels[code] for code in reversed(one)) for one in (path[:length], path))
                raise LagwiseError(
                    f"The context {short} is the recent end of {long}, so a past would match both. Contexts "
                    "are written oldest first."
                )
    return values


def _coefficients(given: Any, path: Path, terms: LagBlocks, n_free: int) -> tuple[int, FloatArray]:
    """The step and the (states - 1, columns) coefficients of one context, from its intercepts and slopes."""
    n_features = len(terms.features)
    try:
        pair = given if isinstance(given, tuple) and len(given) == 2 else (given, ())
        intercepts = np.array(pair[0], dtype=np.float64).reshape(n_free, 1)
        slopes = np.array(pair[1], dtype=np.float64)
        shape = (n_free, slopes.size // max(n_free * n_features, 1), n_features)
        if slopes.size and slopes.squeeze().shape != np.empty(shape).squeeze().shape:
            raise ValueError("the axes are in another order")
        slopes = slopes.reshape(shape)
        is_valid = (np.abs(np.append(intercepts, slopes)) < 1e100).all() and slopes.shape[1] <= len(path)
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise LagwiseError(
            f"Give a context of length {len(path)} as (intercepts, slopes): {n_free} finite intercepts, and slopes "
            f"of shape ({n_free} states, at most {len(path)} lags, {n_features} covariates); got {brief(given)}."
        )
    step = terms.step_of(slopes.shape[1], len(path))
    return step, np.hstack([intercepts, slopes.reshape(n_free, terms.widths[step] - 1)])


def given_tree(parameters: Any, schema: Schema) -> CovariateTree:
    """Build the model from a dict that gives every context its (intercepts, slopes)."""
    labels = schema.series[0].labels
    values = by_path(parameters, labels, "its (intercepts, slopes)")
    tree, nodes = Tree.from_paths(len(labels), values)
    if (np.bincount(tree.parent[1:], minlength=len(tree))[~tree.is_leaf] < len(labels)).any():
        raise LagwiseError(
            "Some pasts match no context. Where a context is split, give a child for every state."
        )
    depth = int(tree.depth.max())
    terms = LagBlocks.of(features_of(schema.covariates), depth)
    offsets = offsets_of(terms.widths)
    coefficients = np.zeros((len(tree), len(labels) - 1, offsets[-1]))
    steps, leaves = np.zeros(len(tree), dtype=np.int64), []
    for node, (path, given) in sorted(zip(nodes, values.items(), strict=True)):
        steps[node], estimates = _coefficients(given, path, terms, len(labels) - 1)
        for step in range(steps[node] + 1):  # a missing covariate counts as 0
            coefficients[node, :, offsets[step] : offsets[step + 1]] = estimates[:, : terms.widths[step]]
        at_zero, no_errors = softmax(estimates[:, :1])[:, 0], np.full_like(estimates, np.nan)
        leaves.append(
            LeafFit(
                node=node,
                step=int(steps[node]),
                weight=0.0,
                shares=at_zero,
                estimates=estimates,
                errors=no_errors,
                separated=False,
                probability=np.nan,
            )
        )
    for node in range(len(tree) - 1, 0, -1):  # a past that runs out gets the mean of the intercepts below
        coefficients[tree.parent[node], :, 0] += coefficients[node, :, 0] / len(labels)
    shares = np.eye(len(terms.widths))[steps]  # each node puts all its weight on its own step
    mixture = LogitMixture.trimmed(tree, terms, tree.is_leaf.astype(np.float64), shares, coefficients)
    return CovariateTree("given", depth, tree, leaves, mixture)
