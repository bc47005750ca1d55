"""What each group's model is: the pasts that EM counts, and the estimator that is then fitted to the group."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.arguments import check_integer, check_lags
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.context_tree.estimator import ContextTree
from lagwise.models.markov_chain.estimator import MarkovChain
from lagwise.models.shared.trees.shape import Tree, path_of

_HIGHEST_ORDER = 3  # by default
_MOST_LAGS = 100
_SHALLOWEST_TREE = 2
_NEGLIGIBLE = 1e-6  # a membership


def candidates(model: Any) -> list[SequenceModel]:
    """The estimators that a group may have, simplest first."""
    if model is None or isinstance(model, str):
        model = {None: MarkovChain(), "chain": MarkovChain(), "tree": ContextTree()}.get(model, model)
    if isinstance(model, ContextTree):
        return [model]
    if not isinstance(model, MarkovChain):
        raise LagwiseError(
            f"model must be a MarkovChain, a ContextTree, 'chain' or 'tree'; got {brief(model)}."
        )
    if model.lags is not None or not isinstance(model.order, str):
        return [model]
    highest = (
        _HIGHEST_ORDER
        if model.max_order is None
        else check_integer("max_order", model.max_order, 0, _MOST_LAGS)
    )
    return [MarkovChain(order) for order in range(min(1, highest), highest + 1)]


def fitted_to(
    template: SequenceModel, owner: Any, data: Coded, shares: FloatArray | None = None
) -> SequenceModel:
    """A copy of `template`, fitted with each sequence weighted by its share in the group."""
    member = clone(template)
    if owner.initial != "auto":
        member.set_params(initial=owner.initial)
    member._schema, member._rules = replace(owner._schema, covariates=()), owner._rules
    weights = data.weights
    if shares is not None:
        weights = np.where(shares < _NEGLIGIBLE * shares.max(), 0.0, shares) * (
            1.0 if weights is None else weights
        )
    member._fit_coded(replace(data, weights=weights, values=data.values[:0], codings=()))
    return member


def counted_pasts(template: SequenceModel, owner: Any, data: Coded) -> tuple[IntArray, CodeArray]:
    """The rows for EM and their pasts. A start is a symbol of its own, so each group has its own first states."""
    start = data.n_states[0]
    if isinstance(template, ContextTree):
        depths = _depths(fitted_to(template, owner, data), data, template.max_depth)
        lags = list(range(1, int(depths.max()) + 1))
    else:
        assert isinstance(template, MarkovChain)
        name, given = ("order", template.order) if template.lags is None else ("lags", template.lags)
        lags = check_lags(name, given, _MOST_LAGS)
    rule = "condition" if owner.initial == "condition" else "use"
    rows = np.flatnonzero(data.fitting_rows(max(lags, default=0), rule).mask)
    pasts = data.pasts(rows, lags, outside=start)
    if isinstance(template, ContextTree):
        pasts[np.arange(len(lags)) >= depths[rows, None]] = start + 1
    elif not lags:
        pasts = np.where(data.steps_before(rows) == 0, start, 0).astype(np.int32)[:, None]
    if (pasts == HOLE).any(axis=1).all():
        raise LagwiseError("Every row has a hole in its past. Look less far back with model=MarkovChain(1).")
    return rows, pasts


def _depths(pooled: Any, data: Coded, max_depth: int) -> IntArray:
    """How far back each row is read: as far as the tree of the whole panel does, which groups then prune."""
    tree, _ = Tree.from_paths(data.n_states[0], [path_of(one, pooled._labels) for one in pooled.contexts_])
    depths = np.zeros(data.n_rows, dtype=np.int64)
    for depth, (active, nodes) in enumerate(tree.descend(data, np.arange(data.n_rows))):
        depths[active] = depth + ~tree.is_leaf[nodes]
    return np.maximum(depths, min(_SHALLOWEST_TREE, max_depth))
