"""What `ContextTree` keeps of a fit: a tree with its counts, what follows from them, and their saved form.

A node of a `Tree` is a past, and its children extend it by one older state. `NodeCounts` is a sparse (nodes, next
states) table. A node's *own* counts are of the rows that end there, and `with_descendants` turns them into the
counts of the rows that pass *through* it. `missing_children` gives each node's number of states with no child.
`runs_out` marks the leaves for pasts that meet a start or a hole.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray
from lagwise.data.limits import MAX_DEPTH
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.context_tree.node_counts import (
    NodeCounts,
    missing_children,
    pruned,
    runs_out,
    with_descendants,
)
from lagwise.models.context_tree.node_scores import TreePrior
from lagwise.models.context_tree.prediction import TreePredictor
from lagwise.models.shared.trees.shape import Tree
from lagwise.models.shared.trees.subtree_passes import reach_of
from lagwise.saved import Array

# The figures that each method reports, with the range that a saved one must lie in.
# `log_posterior` is that of the chosen tree. `neglected` is the largest posterior probability of a split that was
# not built.
_FIGURES: dict[str, dict[str, tuple[float, float]]] = {
    "bayes": {"log_evidence": (-1e300, 1e300), "log_posterior": (-1e300, 0), "neglected": (0, 1)},
    "lrt": {"cutoff": (0, 1e300)},
    "bic": {},
    "given": {},
}


class Averaging(NamedTuple):
    """What the Bayesian method knows of each node."""

    # The posterior probability that the node is a leaf, given that it is in the tree.
    stop: Annotated[FloatArray, Array(np.float64, "nodes", low=0, high=1)]
    # Its log score as a leaf, less that of its best split. The most probable tree splits it if this is negative.
    margin: Annotated[FloatArray, Array(np.float64, "nodes", low=-1e300, high=math.inf)]


def count_leaves(tree: Tree, proper: bool) -> int:
    """Count the distributions of the next state that a tree has.

    Each leaf has one. In a `proper` tree, so does each missing child of an inner node. Otherwise the missing
    children of a node share one.
    """
    missing = missing_children(tree)[~tree.is_leaf]
    return int(tree.is_leaf.sum() + (missing.sum() if proper else np.count_nonzero(missing)))


def log_likelihood(tree: Tree, own: NodeCounts, through: NodeCounts) -> float:
    """Return the log-likelihood with each context's frequencies as its probabilities.

    A node that has every child is no context. Rows that run out there take the frequencies `through` it.
    """
    is_context = (missing_children(tree) > 0)[own.nodes]
    pooled = through.shares()[np.searchsorted(through.keys, own.keys)]
    return float(own.values @ np.log(np.where(is_context, own.shares(), pooled)))


@dataclass(frozen=True, eq=False)
class ContextModel:
    """A context tree that was fitted, given by the user or read from a file."""

    method: str
    max_depth: int
    tree: Tree  # for "bayes", every node that carries weight in the average
    counts: NodeCounts  # of the rows that end at each node; for "given", the probabilities
    prior: TreePrior | None  # None predicts without smoothing
    averaging: Averaging | None = None
    figures: dict[str, float] = field(default_factory=dict)
    starts: NodeCounts | None = None  # the part of `counts` whose past runs out at a start, and not at a hole
    # A tree that predicts in this one's place, as its splits were judged on short pasts too.
    predictive: "ContextModel | None" = None

    @property
    def proper(self) -> bool:
        """Whether contexts that never occurred are leaves of their own."""
        return self.method == "bic" or (
            self.method == "bayes" and not (self.prior and self.prior.hierarchical)
        )

    @cached_property
    def kept(self) -> BoolArray:
        """Marks the nodes of the chosen tree. For "bayes", they are those whose ancestors are all better split."""
        if self.averaging is None:
            return np.ones(len(self.tree), dtype=bool)
        return reach_of(self.tree.parent, (self.averaging.margin < 0).astype(np.float64)) > 0

    @cached_property
    def chosen(self) -> tuple[Tree, NodeCounts]:
        """The tree that is reported, with each node's own counts."""
        return pruned(self.tree, self.counts, self.kept)

    @cached_property
    def predictor(self) -> TreePredictor:
        if self.predictive is not None:
            return self.predictive.predictor
        stop = None if self.averaging is None else self.averaging.stop
        counts = with_descendants(self.tree, self.counts)
        # Only a node with no probabilities of its own takes the mean of those below.
        if self.method == "given":
            counts = self.counts.joined(counts)
        return TreePredictor(
            self.tree,
            counts,
            self.prior,
            stop=stop,
            rest=self.counts if self.method == "lrt" else None,  # pruned children form one context
            starts=self.starts,
        )

    @property
    def memory(self) -> int:
        """The furthest lag that predictions read, which may lie beyond the `lags` of the reported tree."""
        return max(int(self.tree.depth.max()), self.predictive.memory if self.predictive else 0)

    @property
    def loglik(self) -> float:
        tree, own = self.chosen
        return log_likelihood(tree, own, with_descendants(tree, own) if self.method == "lrt" else own)

    @property
    def n_params(self) -> int:
        return (self.tree.n_states - 1) * count_leaves(self.chosen[0], self.proper)

    @property
    def lags(self) -> list[int]:
        return list(range(1, int(self.chosen[0].depth.max()) + 1))

    def record(self) -> dict[str, Any]:
        """Return the saved form, in which a part that is absent stays None."""
        return {
            "method": self.method,
            "max_depth": self.max_depth,
            "tree": self.tree.record(),
            "counts": self.counts.record(),
            "prior": self.prior and to_record(self.prior),
            "averaging": self.averaging and to_record(self.averaging),
            "figures": self.figures,
            "starts": self.starts and self.starts.record(),
            "predictive": self.predictive and self.predictive.record(),
        }

    @classmethod
    def read(cls, fields: Fields, n_states: int) -> "ContextModel":
        """Read a saved tree. Which of its parts must be there depends on its method."""
        method, max_depth = fields.text("method", tuple(_FIGURES)), fields.integer("max_depth", 0, MAX_DEPTH)
        tree = Tree.read(fields.child("tree"), n_states)
        one_edge_each = np.array_equal(np.sort(tree.targets), np.arange(1, len(tree)))
        fields.require(one_edge_each, "needs one edge per node")
        fields.require(tree.depth.max() <= max_depth, "has a tree deeper than its max_depth")
        fields.require(tree.is_leaf[runs_out(tree)].all(), "splits a past that has run out")
        prior = None if method == "given" else fields.child("prior").read(TreePrior)
        averaging = fields.child("averaging").read(Averaging, nodes=len(tree)) if method == "bayes" else None
        saved = fields.child("figures")
        figures = {name: saved.number(name, *bounds) for name, bounds in _FIGURES[method].items()}
        counts = NodeCounts.read(fields.child("counts"), tree)
        fields.require(counts.by_node(len(tree))[tree.is_leaf].all(), "has no counts for a leaf")
        starts = NodeCounts.read(fields.child("starts"), tree) if fields.has("starts") else None
        predictive = None
        if fields.has("predictive"):
            saved = fields.child("predictive")
            fields.require(not saved.has("predictive"), "nests more than one tree for predictions")
            predictive = cls.read(saved, n_states)
            fields.require(predictive.method == method, "has trees of two methods")
        return cls(method, max_depth, tree, counts, prior, averaging, figures, starts, predictive)
