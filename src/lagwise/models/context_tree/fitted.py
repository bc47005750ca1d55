"""A fitted context tree without covariates: what is saved, and what follows from it."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import BoolArray, FloatArray
from lagwise.data.limits import MAX_DEPTH
from lagwise.models.base.fields import Fields
from lagwise.models.context_tree.node_counts import (
    Counts,
    missing_children,
    pruned,
    runs_out,
    with_descendants,
)
from lagwise.models.context_tree.node_scores import Prior
from lagwise.models.context_tree.prediction import Predictor
from lagwise.models.shared.trees.shape import Tree
from lagwise.models.shared.trees.subtree_passes import reach_of

_FIGURES: dict[str, dict[str, tuple[float, float]]] = {
    "bayes": {"log_evidence": (-1e300, 1e300), "log_posterior": (-1e300, 0), "neglected": (0, 1)},
    "lrt": {"cutoff": (0, 1e300)},
    "bic": {},
    "given": {},
}


class Averaging(NamedTuple):
    stop: FloatArray  # the posterior probability that a node is a leaf, given that it is in the tree
    margin: FloatArray  # its log score as a leaf, minus that of its best split


def count_leaves(tree: Tree, proper: bool) -> int:
    """The number of laws. In a `proper` tree each missing child is a leaf; else its parent stands for them."""
    missing = missing_children(tree)[~tree.is_leaf]
    return int(tree.is_leaf.sum() + (missing.sum() if proper else np.count_nonzero(missing)))


def log_likelihood(tree: Tree, own: Counts, through: Counts) -> float:
    """With each context's law at its maximum. A node with every child is no context: rows that run out there
    take the law of all the rows `through` it.
    """
    is_context = (missing_children(tree) > 0)[own.nodes]
    pooled = through.shares()[np.searchsorted(through.keys, own.keys)]
    return float(own.values @ np.log(np.where(is_context, own.shares(), pooled)))


@dataclass(frozen=True, eq=False)
class ContextModel:
    method: str
    max_depth: int
    tree: Tree  # for "bayes", every node that carries weight in the average
    counts: Counts  # of the rows that end at each node; for "given", the laws
    prior: Prior | None
    averaging: Averaging | None = None
    figures: dict[str, float] = field(default_factory=dict)
    starts: Counts | None = None  # the part of `counts` whose past runs out at a start, and not at a hole
    predictive: "ContextModel | None" = (
        None  # predicts in this one's place, having learnt from short pasts too
    )

    @property
    def proper(self) -> bool:
        """Whether contexts that never occurred are leaves of their own."""
        return self.method == "bic" or (
            self.method == "bayes" and not (self.prior and self.prior.hierarchical)
        )

    @cached_property
    def kept(self) -> BoolArray:
        """The nodes of the chosen tree."""
        if self.averaging is None:
            return np.ones(len(self.tree), dtype=bool)
        return reach_of(self.tree.parent, (self.averaging.margin < 0).astype(np.float64)) > 0

    @cached_property
    def chosen(self) -> tuple[Tree, Counts]:
        return pruned(self.tree, self.counts, self.kept)

    @cached_property
    def predictor(self) -> Predictor:
        if self.predictive is not None:
            return self.predictive.predictor
        stop = None if self.averaging is None else self.averaging.stop
        counts = with_descendants(self.tree, self.counts)
        if self.method == "given":  # only a node with no law of its own takes the mean of those below
            counts = self.counts.joined(counts)
        return Predictor(
            self.tree, counts, self.prior, stop, self.counts if self.method == "lrt" else None, self.starts
        )

    @property
    def memory(self) -> int:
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
        return {
            "method": self.method,
            "max_depth": self.max_depth,
            "tree": self.tree.record(),
            "counts": self.counts.record(),
            "prior": None if self.prior is None else self.prior._asdict(),
            "averaging": None if self.averaging is None else self.averaging._asdict(),
            "figures": self.figures,
            "starts": self.starts and self.starts.record(),
            "predictive": self.predictive and self.predictive.record(),
        }

    @classmethod
    def read(cls, fields: Fields, n_states: int) -> "ContextModel":
        method, max_depth = fields.text("method", tuple(_FIGURES)), fields.integer("max_depth", 0, MAX_DEPTH)
        tree = Tree.read(fields.child("tree"), n_states)
        fields.require(
            np.array_equal(np.sort(tree.targets), np.arange(1, len(tree))), "needs one edge per node"
        )
        fields.require(tree.depth.max() <= max_depth, "has a tree deeper than its max_depth")
        fields.require(tree.is_leaf[runs_out(tree)].all(), "splits a past that has run out")
        prior = averaging = None
        if method != "given":
            saved = fields.child("prior")
            discount = saved.number("discount", 0, 0.999)
            concentration = saved.number("concentration", 1e-6 if discount else 0, 1e6)
            prior = Prior(saved.number("split_probability", 1e-300, 0.5), discount, concentration)
        if method == "bayes":
            saved = fields.child("averaging")
            averaging = Averaging(
                saved.array("stop", np.float64, (len(tree),), 0, 1),
                saved.array("margin", np.float64, (len(tree),), -1e300, math.inf),
            )
        saved = fields.child("figures")
        figures = {name: saved.number(name, *bounds) for name, bounds in _FIGURES[method].items()}
        counts = _read_counts(fields.child("counts"), tree)
        fields.require(counts.by_node(len(tree))[tree.is_leaf].all(), "has no counts for a leaf")
        starts = _read_counts(fields.child("starts"), tree) if fields.has("starts") else None
        predictive = None
        if fields.has("predictive"):
            saved = fields.child("predictive")
            fields.require(not saved.has("predictive"), "nests more than one tree for predictions")
            predictive = cls.read(saved, n_states)
            fields.require(predictive.method == method, "has trees of two methods")
        return cls(method, max_depth, tree, counts, prior, averaging, figures, starts, predictive)


def _read_counts(fields: Fields, tree: Tree) -> Counts:
    nodes = fields.array("nodes", np.int64, (None,), 0, len(tree) - 1)
    states = fields.array("states", np.int64, (len(nodes),), 0, tree.n_states - 1)
    values = fields.array("values", np.float64, (len(nodes),), 5e-324, 1e200)
    counts = Counts(tree.n_states, nodes * tree.n_states + states, values)
    fields.require((np.diff(counts.keys) > 0).all(), "is out of order")
    return counts
