"""Fit a scikit-learn classifier, and copy it into plain arrays where its kind allows."""

import math
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.utils.validation import has_fit_parameter

from lagwise.arrays import CodeArray, FloatArray, IntArray, offsets_of
from lagwise.data.limits import check_memory
from lagwise.errors import LagwiseError, brief
from lagwise.models.lag_classifier.scorers import Linear, Trees
from lagwise.numerics.ridge_logit import fit_ridge_logit

_FOREST_SIZE = 100
_MOST_ROWS_PER_TREE = 50_000
_AFFINE_STEPS = ("StandardScaler", "MaxAbsScaler", "RobustScaler", "MinMaxScaler", "PCA", "TruncatedSVD")


class Borrowed(NamedTuple):
    """A fitted classifier. One that gives no probabilities gets them from a logit on its scores."""

    classifier: Any
    calibration: Linear | None

    def scores(self, matrix: FloatArray) -> FloatArray:
        if hasattr(self.classifier, "decision_function"):
            return np.reshape(self.classifier.decision_function(matrix), (len(matrix), -1)).astype(np.float64)
        return (self.classifier.predict(matrix)[:, None] == self.classifier.classes_).astype(np.float64)

    def laws(self, matrix: FloatArray) -> FloatArray:
        if self.calibration is None:
            return np.array(self.classifier.predict_proba(matrix), dtype=np.float64)
        return self.calibration.laws(self.scores(matrix))


def check_classifier(classifier: Any) -> None:
    if isinstance(classifier, str) and classifier in ("logit", "forest", "boosting"):
        return
    if (
        isinstance(classifier, str | type)
        or not hasattr(classifier, "get_params")
        or not is_classifier(classifier)
    ):
        raise LagwiseError(
            "classifier must be 'logit', 'forest', 'boosting' or a scikit-learn classifier such as SVC(); got "
            f"{brief(classifier)}. A loaded model keeps only the description of its classifier."
        )


def default_forest(n_rows: int, n_jobs: int) -> Any:
    """Leaves grow with the data, as fully grown trees give poor probabilities."""
    from sklearn.ensemble import RandomForestClassifier

    drawn = min(n_rows, _MOST_ROWS_PER_TREE)
    return RandomForestClassifier(
        _FOREST_SIZE,
        min_samples_leaf=max(1, round(math.cbrt(drawn) / 2)),
        max_features=1 / 3,
        max_samples=drawn,
        n_jobs=n_jobs,
    )


def fit_borrowed(
    template: Any, matrix: FloatArray, classes: IntArray, weights: FloatArray | None, seed: int
) -> Borrowed:
    """`classes` has every number from 0 to its largest."""
    classifier = clone(template)
    unseeded = [
        name
        for name, value in classifier.get_params().items()
        if name.endswith("random_state") and value is None
    ]
    classifier.set_params(**dict.fromkeys(unseeded, seed))
    keywords, name = {}, type(classifier).__name__
    if weights is not None and has_fit_parameter(classifier, "sample_weight"):
        keywords["sample_weight"] = weights
    elif weights is not None:
        if (weights % 1).any():
            raise LagwiseError(
                f"{name} takes no weights. Round them to whole numbers, or use another classifier."
            )
        check_memory(
            8.0 * weights.sum() * matrix.shape[1], "Repeating rows by their weights", "Lower the weights."
        )
        copies = np.repeat(np.arange(len(weights)), weights.astype(np.int64))
        matrix, classes, weights = matrix[copies], classes[copies], None
    try:
        classifier.fit(matrix, classes, **keywords)
        borrowed = Borrowed(classifier, None)
        if not hasattr(classifier, "predict_proba"):
            counts = np.eye(classes.max() + 1)[classes] * (1 if weights is None else weights[:, None])
            scores = borrowed.scores(matrix)
            logit = fit_ridge_logit(scores, counts, np.array([0, scores.shape[1]]))
            borrowed = Borrowed(classifier, Linear(logit.coefficients, "softmax"))
        finite = np.isfinite(borrowed.laws(matrix[:100])).all()
    except ValueError as error:
        raise LagwiseError(
            f"{name} could not be fitted: {error} Change its arguments, or use another."
        ) from error
    if not finite:
        raise LagwiseError(f"{name} gives probabilities that are not numbers. Use another classifier.")
    return borrowed


def _two_sided(scores: FloatArray) -> FloatArray:
    """With two classes scikit-learn gives one score: that of the second class against the first."""
    return np.column_stack([np.zeros(len(scores)), scores]) if scores.shape[1] == 1 else scores


def _linear_copies(borrowed: Borrowed, width: int) -> list[Linear]:
    *steps, last = [step for _, step in getattr(borrowed.classifier, "steps", [("", borrowed.classifier)])]
    affine = all(type(step).__name__ in _AFFINE_STEPS and not getattr(step, "clip", False) for step in steps)
    if not (affine and hasattr(last, "coef_") and hasattr(last, "decision_function")):
        return []
    lines = borrowed.scores(np.eye(width + 1, width, k=-1))  # at the origin, then one step along each column
    lines[1:] -= lines[0]
    if borrowed.calibration is None:
        return [Linear(_two_sided(lines), "softmax"), Linear(lines, "sigmoid")]
    composed = lines @ borrowed.calibration.coefficients[1:]
    composed[0] += borrowed.calibration.coefficients[0]
    return [Linear(composed, "softmax")]


class _Tree(NamedTuple):
    left: CodeArray  # -1 at a leaf
    right: CodeArray
    columns: CodeArray
    thresholds: FloatArray
    values: FloatArray  # (nodes, classes)


def _plain_tree(estimator: Any, spread: FloatArray) -> _Tree:
    """`spread` maps the tree's own outputs to the scores of the classes."""
    tree = estimator.tree_
    return _Tree(
        tree.children_left, tree.children_right, tree.feature, tree.threshold, tree.value[:, 0] @ spread
    )


def _joined(trees: list[_Tree], link: str, *, single_precision: bool) -> Trees:
    roots = offsets_of([len(tree.left) for tree in trees])
    left, right, columns, thresholds, values = map(np.concatenate, zip(*trees, strict=True))
    leaf = left < 0
    children = np.column_stack([left, right]) + np.repeat(roots[:-1], np.diff(roots))[:, None]
    children[leaf] = np.column_stack([np.full(leaf.sum(), -1), np.arange(leaf.sum())])
    columns = np.where(leaf, 0, columns).astype(np.int32)
    start = np.zeros(values.shape[1])
    return Trees(
        roots[:-1],
        children.astype(np.int32),
        columns,
        thresholds,
        values[leaf],
        start,
        link,
        single_precision,
    )


def _tree_copies(borrowed: Borrowed, width: int) -> list[Trees]:
    classifier, unit = borrowed.classifier, np.eye(len(borrowed.classifier.classes_))
    name = type(classifier).__name__
    if hasattr(classifier, "tree_") or name in ("RandomForestClassifier", "ExtraTreesClassifier"):
        trees = [_plain_tree(member, unit) for member in getattr(classifier, "estimators_", [classifier])]
        return [_joined(trees, "identity", single_precision=True)]
    # A stage of boosting has one tree per class, or one for the second of two classes.
    if name == "GradientBoostingClassifier" and classifier.init in (None, "zero"):
        trees = [
            _plain_tree(member, classifier.learning_rate * unit[[place - len(stage)]])
            for stage in classifier.estimators_
            for place, member in enumerate(stage)
        ]
        boosted = _joined(trees, "softmax", single_precision=True)
    elif name == "HistGradientBoostingClassifier" and classifier.is_categorical_ is None:
        trees = [
            _Tree(
                np.where(nodes["is_leaf"], -1, nodes["left"].astype(np.int32)),
                nodes["right"].astype(np.int32),
                nodes["feature_idx"],
                nodes["num_threshold"],
                np.outer(nodes["value"], unit[place - len(stage)]),
            )
            for stage in classifier._predictors
            for place, nodes in enumerate(member.nodes for member in stage)
        ]
        boosted = _joined(trees, "softmax", single_precision=False)
    else:
        return []
    origin = np.zeros((1, width))
    return [boosted._replace(start=(_two_sided(borrowed.scores(origin)) - boosted.scores(origin))[0])]


def plain_copy(borrowed: Borrowed, sample: FloatArray) -> Linear | Trees | None:
    """The classifier as arrays, if its kind is known and the copy gives its laws on the sample."""
    try:
        copies = _linear_copies(borrowed, sample.shape[1]) or _tree_copies(borrowed, sample.shape[1])
    except (
        AttributeError,
        ValueError,
    ):  # another version of scikit-learn, or a lookalike, keeps other fields
        return None
    expected = borrowed.laws(sample) if copies else sample
    for copy in copies:
        laws = copy.laws(sample)
        if laws.shape == expected.shape and np.allclose(laws, expected, rtol=0, atol=1e-9):
            return copy
    return None
