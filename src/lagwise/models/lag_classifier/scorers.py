"""Classifiers as plain arrays, so that a model is saved without pickle and evaluated without their code."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from lagwise.arrays import CodeArray, FloatArray, IntArray
from lagwise.models.base.fields import Fields

LINKS = ("softmax", "sigmoid", "identity")


def apply_link(scores: FloatArray, link: str) -> FloatArray:
    """(rows, classes) laws from scores. "sigmoid" is that of each class against the rest."""
    if link == "softmax":
        laws = np.exp(np.maximum(scores - scores.max(axis=1, keepdims=True), -600))
    else:
        laws = np.maximum(expit(scores) if link == "sigmoid" else scores, 1e-260)
    return laws / laws.sum(axis=1, keepdims=True)


class Linear(NamedTuple):
    coefficients: FloatArray  # (1 + columns, classes), intercepts first
    link: str

    def laws(self, matrix: FloatArray) -> FloatArray:
        return apply_link(matrix @ self.coefficients[1:] + self.coefficients[0], self.link)


class Trees(NamedTuple):
    """Each tree adds the values of the leaf that a row reaches."""

    roots: IntArray
    children: (
        CodeArray  # (nodes, 2): at or below the threshold, then above; a leaf has -1 and its line in values
    )
    columns: CodeArray
    thresholds: FloatArray
    values: FloatArray  # (leaves, classes)
    start: FloatArray  # the scores before any tree
    link: str
    single_precision: bool  # most of scikit-learn's trees round their input

    def scores(self, matrix: FloatArray) -> FloatArray:
        from lagwise.models.lag_classifier.tree_kernel import CACHED_ROWS, add_leaves

        rounded = matrix.astype(np.float32) if self.single_precision else matrix
        scores = np.tile(self.start, (len(matrix), 1))
        used, work = self.values != 0, np.empty((2, CACHED_ROWS), np.int64)  # a boosted tree serves one class
        spans = np.column_stack([used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)])
        add_leaves(np.ascontiguousarray(rounded, dtype=np.float64), *self[:5], spans, work, scores)
        return scores

    def laws(self, matrix: FloatArray) -> FloatArray:
        return apply_link(self.scores(matrix), self.link)


class Lookup(NamedTuple):
    """The law after every possible past, in which a missing state counts as one more."""

    table: FloatArray  # ((states + 1) ** lags, classes); the nearest lag varies slowest

    def laws_after(self, values: FloatArray, n_states: int) -> FloatArray:
        digits = np.where(np.isnan(values), n_states, values).astype(np.int64)
        return self.table[(n_states + 1) ** np.arange(len(values))[::-1] @ digits]


Scorer = Linear | Trees | Lookup


def scorer_fields(scorer: Scorer) -> dict[str, Any]:
    return {"kind": type(scorer).__name__.lower(), **scorer._asdict()}


def _read_trees(fields: Fields, width: int, n_classes: int) -> Trees:
    values = fields.array("values", np.float64, (None, n_classes))
    children = fields.array("children", np.int32, (None, 2), -1)
    nodes, leaf = np.arange(len(children)), children[:, 0] < 0
    onward = (children > nodes[:, None]) & (children < len(children))
    fields.require(onward[~leaf].all(), "has a node whose child is not a later node")
    fields.require(
        ((children[leaf, 1] >= 0) & (children[leaf, 1] < len(values))).all(), "has a leaf without values"
    )
    return Trees(
        fields.array("roots", np.int64, (None,), 0, len(children) - 1),
        children,
        fields.array("columns", np.int32, nodes.shape, 0, width - 1),
        fields.array("thresholds", np.float64, nodes.shape, -np.inf, np.inf),
        values,
        fields.array("start", np.float64, (n_classes,)),
        fields.text("link", LINKS),
        fields.flag("single_precision"),
    )


def read_scorer(fields: Fields, width: int, n_classes: int, n_pasts: int | None) -> Scorer:
    """`n_pasts` is the size that a lookup table would have, or None if the model has covariates."""
    kind = fields.text("kind", ["linear", "trees"] if n_pasts is None else ["linear", "trees", "lookup"])
    if kind == "linear":
        return Linear(
            fields.array("coefficients", np.float64, (width + 1, n_classes)), fields.text("link", LINKS)
        )
    if kind == "trees":
        return _read_trees(fields, width, n_classes)
    return Lookup(fields.probabilities("table", (n_pasts, n_classes)))
