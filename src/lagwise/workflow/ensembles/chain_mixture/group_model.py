"""What each group's model is: the pasts that EM counts, and the estimator that is then fitted to the group.

EM works on counts of windows alone. Afterwards each group's `MarkovChain` or `ContextTree` is fitted in the
usual way, with every sequence weighted by its membership, and those estimators make the predictions.

A *window* is a past with the state that followed it. `owner` is the `ChainMixture` being fitted, and `template` is the
unfitted model that each group gets a copy of.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from lagwise.arrays import HOLE, CodeArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.arguments import check_integer, check_lags
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.protocol import FittedModel, fit_coded
from lagwise.models.context_tree.estimator import ContextTree
from lagwise.models.markov_chain.estimator import MarkovChain
from lagwise.models.shared.trees.shape import Tree, path_of
from lagwise.workflow.ensembles.members import view_of

_HIGHEST_ORDER = 3  # tried by default; each further order multiplies every group's parameters by the states
_MOST_LAGS = 100  # a bound on the arguments, far above any order that could be estimated
_SHALLOWEST_TREE = 2  # a group may remember more than the panel as a whole shows
_NEGLIGIBLE = 1e-6  # of the largest membership; sequences below it are left out of a group's fit


def candidates(model: Any) -> list[SequenceModel]:
    """Turn the argument `model` into the estimators that a group may have, simplest first."""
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
    # Orders run from 1, or are 0 alone if that is the highest.
    return [MarkovChain(order) for order in range(min(1, highest), highest + 1)]


def fitted_to(
    template: SequenceModel, owner: Any, data: Coded, memberships: FloatArray | None = None
) -> FittedModel:
    """Fit a copy of `template` for the mixture `owner`, with each sequence weighted by its membership."""
    if owner.initial != "auto":
        template = clone(template).set_params(initial=owner.initial)
    if memberships is not None:
        weights = np.where(memberships < _NEGLIGIBLE * memberships.max(), 0.0, memberships)
        data = replace(data, weights=weights if data.weights is None else weights * data.weights)
    mixture = FittedModel(owner)
    schema = replace(mixture.schema, covariates=())
    return fit_coded(template, view_of(data, with_covariates=False), schema, mixture.rules)


def counted_pasts(template: SequenceModel, owner: Any, data: Coded) -> tuple[IntArray, CodeArray]:
    """Return the rows for EM and their (rows, lags) pasts, newest first.

    The steps before a sequence starts get a code of their own, so that each group has its own first states. In
    a tree, so do the lags beyond a row's context.
    """
    before_start, unread = data.n_states[0], data.n_states[0] + 1  # two codes that no state has
    if isinstance(template, ContextTree):
        depths = _depths(fitted_to(template, owner, data), data, template.max_depth)
        lags = list(range(1, int(depths.max()) + 1))
    else:
        assert isinstance(template, MarkovChain)
        name, given = ("order", template.order) if template.lags is None else ("lags", template.lags)
        lags = check_lags(name, given, _MOST_LAGS)
    rule = "condition" if owner.initial == "condition" else "use"
    rows = np.flatnonzero(data.fitting_rows(max(lags, default=0), rule).mask)
    pasts = data.pasts(rows, lags, outside=before_start)
    if isinstance(template, ContextTree):
        pasts[np.arange(len(lags)) >= depths[rows, None]] = unread
    elif not lags:  # at order 0, the only past is whether the row is a first one
        pasts = np.where(data.steps_before(rows) == 0, before_start, 0).astype(np.int32)[:, None]
    if (pasts == HOLE).any(axis=1).all():
        raise LagwiseError("Every row has a hole in its past. Look less far back with model=MarkovChain(1).")
    return rows, pasts


def _depths(pooled: FittedModel, data: Coded, max_depth: int) -> IntArray:
    """Return how far back each row is read: as far as the whole panel's tree does, which the groups then prune."""
    labels = pooled.schema.series[0].labels
    tree, _ = Tree.from_paths(data.n_states[0], [path_of(one, labels) for one in pooled.estimator.contexts_])
    depths = np.zeros(data.n_rows, dtype=np.int64)
    # `descend` yields, for each depth, the rows whose pasts reach it, and the nodes at which they stand.
    for depth, (active, nodes) in enumerate(tree.descend(data, np.arange(data.n_rows))):
        # A row that stops at an inner node has a past that the tree lacks, and is read one step further.
        depths[active] = np.where(tree.is_leaf[nodes], depth, depth + 1)
    return np.maximum(depths, min(_SHALLOWEST_TREE, max_depth))
