"""Fitted classifiers as plain arrays, which are saved without pickle and predict without scikit-learn.

A *scorer* turns a (rows, columns) matrix into (rows, classes) probabilities. The classes are the states that
occurred in the fitted rows. `sklearn_classifiers.plain_copy` makes scorers from scikit-learn's objects.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from scipy.special import expit

from lagwise.arrays import CodeArray, FloatArray, IntArray, offsets_of
from lagwise.models.base.fields import Fields, to_record
from lagwise.saved import Array, Probabilities

Link = Literal["softmax", "sigmoid", "identity"]
"""How scores become probabilities. "sigmoid" takes each class against the rest, and then normalises."""

_LOWEST_LOG = -600.0  # of a probability, so that none is 0


def _probabilities_of(scores: FloatArray, link: Link) -> FloatArray:
    if link == "softmax":
        weights = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), _LOWEST_LOG))
    else:
        weights = np.maximum(expit(scores) if link == "sigmoid" else scores, np.exp(_LOWEST_LOG))
    return weights / weights.sum(axis=1, keepdims=True)


class LinearScorer(NamedTuple):
    """Each class's score is linear in the columns."""

    coefficients: Annotated[FloatArray, Array(np.float64, "intercept_and_columns", "n_classes")]
    link: Link

    def probabilities(self, matrix: FloatArray) -> FloatArray:
        return _probabilities_of(matrix @ self.coefficients[1:] + self.coefficients[0], self.link)

    @classmethod
    def constant(cls, totals: Any, width: int) -> "LinearScorer":
        """Return the scorer that ignores its `width` columns, and predicts in proportion to the classes' `totals`."""
        return cls(np.vstack([np.log(totals), np.zeros((width, len(totals)))]), "softmax")


class TreeScorer(NamedTuple):
    """The scores are `start`, plus the values of the leaf that a row reaches in each of several decision trees.

    The nodes of all trees are numbered together. A row goes to a node's first child if its value in the node's
    column is at most the threshold, and otherwise to the second. A leaf's "children" are -1 and its row in `values`.
    """

    roots: Annotated[IntArray, Array(np.int64, None, low=0)]
    children: Annotated[CodeArray, Array(np.int32, "nodes", 2, low=-1)]
    columns: Annotated[CodeArray, Array(np.int32, "nodes", below="width")]
    thresholds: Annotated[FloatArray, Array(np.float64, "nodes", low=-np.inf, high=np.inf)]
    values: Annotated[FloatArray, Array(np.float64, None, "n_classes")]
    start: Annotated[FloatArray, Array(np.float64, "n_classes")]
    link: Link
    single_precision: bool  # most of scikit-learn's trees round their input to it

    def check_saved(self, require: Callable[[Any, str], None]) -> None:
        n_nodes, is_leaf = len(self.children), self.children[:, 0] < 0
        is_later = (self.children > np.arange(n_nodes)[:, None]) & (self.children < n_nodes)
        leaves = self.children[is_leaf, 1]
        require((self.roots < n_nodes).all(), "has a root that is not a node")
        require(is_later[~is_leaf].all(), "has a node whose child is not a later node")
        require(((leaves >= 0) & (leaves < len(self.values))).all(), "has a leaf without values")

    @classmethod
    def joined(cls, parts: Sequence["TreeScorer"]) -> "TreeScorer":
        """Return a scorer with the trees of all the `parts`, whose scores are the sum of theirs."""
        first_nodes = offsets_of([len(part.children) for part in parts])
        first_leaves = offsets_of([len(part.values) for part in parts])
        roots, children = [], []
        for part, first_node, first_leaf in zip(parts, first_nodes, first_leaves, strict=False):
            roots.append(part.roots + first_node)
            children.append(part.children + np.where(part.children[:, :1] < 0, [0, first_leaf], first_node))
        return parts[0]._replace(
            roots=np.concatenate(roots),
            children=np.concatenate(children).astype(np.int32),
            columns=np.concatenate([part.columns for part in parts]),
            thresholds=np.concatenate([part.thresholds for part in parts]),
            values=np.concatenate([part.values for part in parts]),
            start=np.sum([part.start for part in parts], axis=0),
        )

    def scores(self, matrix: FloatArray) -> FloatArray:
        from lagwise.models.lag_classifier.tree_kernel import CACHED_ROWS, add_leaves

        if self.single_precision:
            matrix = matrix.astype(np.float32)
        matrix, scores = np.ascontiguousarray(matrix, dtype=np.float64), np.tile(self.start, (len(matrix), 1))
        # A boosted tree serves one class, so each leaf adds only over the span of classes where it is not 0.
        used = self.values != 0
        spans = np.column_stack([used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)])
        nodes = (self.roots, self.children, self.columns, self.thresholds)
        add_leaves(matrix, *nodes, self.values, spans, np.empty((2, CACHED_ROWS), np.int64), scores)
        return scores

    def probabilities(self, matrix: FloatArray) -> FloatArray:
        return _probabilities_of(self.scores(matrix), self.link)


class LookupScorer(NamedTuple):
    """A table of the probabilities after every possible past, which can hold any classifier without covariates.

    A past is numbered in base (states + 1), where a missing state is the last digit and lag 1 the leading place.
    """

    table: Annotated[FloatArray, Probabilities("pasts", "n_classes")]

    def probabilities_after(self, values: FloatArray, n_states: int) -> FloatArray:
        """Look up the (lags, rows) states, which are NaN where missing."""
        digits = np.where(np.isnan(values), n_states, values).astype(np.int64)
        return self.table[(n_states + 1) ** np.arange(len(values))[::-1] @ digits]


Scorer = LinearScorer | TreeScorer | LookupScorer
_KINDS: dict[str, type[Scorer]] = {"linear": LinearScorer, "trees": TreeScorer, "lookup": LookupScorer}


def scorer_record(scorer: Scorer) -> dict[str, Any]:
    """Return the saved form of a scorer."""
    kind = next(name for name, scorer_class in _KINDS.items() if isinstance(scorer, scorer_class))
    return {"kind": kind, **to_record(scorer)}


def read_scorer(fields: Fields, width: int, n_classes: int, n_pasts: int | None) -> Any:
    """Read a saved scorer of `width` columns. `n_pasts` is the length of a lookup table, or None to allow none."""
    kind = fields.text("kind", ["linear", "trees"] if n_pasts is None else list(_KINDS))
    sizes = {"width": width, "intercept_and_columns": width + 1, "n_classes": n_classes, "pasts": n_pasts}
    return fields.read(_KINDS[kind], **sizes)
