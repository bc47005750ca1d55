"""Fit a scikit-learn classifier for `LagClassifier`, and copy it into the plain arrays of `scorers` where possible.

A copy is used only if it reproduces the classifier's probabilities on a sample of the fitted rows. Otherwise the
model predicts through scikit-learn's own object.
"""

import inspect
import math
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.utils.validation import has_fit_parameter

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.limits import check_memory
from lagwise.errors import LagwiseError, brief
from lagwise.models.lag_classifier.scorers import LinearScorer, TreeScorer
from lagwise.numerics.ridge_logit import fit_ridge_logit

_FOREST_SIZE = 100  # scikit-learn's own default
_MOST_ROWS_PER_TREE = 50_000  # bounds the time of a fit, and the size of a saved forest
_CHECKED_ROWS = 100  # on which a new classifier must give numbers
_AFFINE_STEPS = ("StandardScaler", "MaxAbsScaler", "RobustScaler", "MinMaxScaler", "PCA", "TruncatedSVD")


class SklearnScorer(NamedTuple):
    """A fitted scikit-learn classifier. One that gives no probabilities gets them from a logit on its scores."""

    classifier: Any
    calibration: LinearScorer | None = None

    def scores(self, matrix: FloatArray) -> FloatArray:
        """Return its (rows, k) decision values, or else an indicator of the class that it predicts."""
        if hasattr(self.classifier, "decision_function"):
            return np.reshape(self.classifier.decision_function(matrix), (len(matrix), -1)).astype(np.float64)
        return (self.classifier.predict(matrix)[:, None] == self.classifier.classes_).astype(np.float64)

    def probabilities(self, matrix: FloatArray) -> FloatArray:
        if self.calibration is None:
            return np.array(self.classifier.predict_proba(matrix), dtype=np.float64)
        return self.calibration.probabilities(self.scores(matrix))


def check_classifier(classifier: Any) -> None:
    """Refuse a `classifier` argument that is neither a known name nor a scikit-learn classifier."""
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


def add_new_arguments(value: Any) -> None:
    """Give an estimator from an old pickle the defaults of the arguments that scikit-learn has added since.

    Without them it can be neither printed nor cloned. Estimators within it, as in a pipeline, get theirs too.
    """
    if isinstance(value, list | tuple):
        for item in value:
            add_new_arguments(item)
    elif isinstance(value, BaseEstimator):
        for name, parameter in inspect.signature(type(value)).parameters.items():
            if hasattr(value, name):
                add_new_arguments(getattr(value, name))
            elif parameter.default is not parameter.empty:
                setattr(value, name, parameter.default)


def default_forest(n_rows: int, n_jobs: int) -> Any:
    """Return the classifier "forest". Its leaves grow with the data, as fully grown trees give poor probabilities."""
    from sklearn.ensemble import RandomForestClassifier

    rows_per_tree = min(n_rows, _MOST_ROWS_PER_TREE)
    return RandomForestClassifier(
        _FOREST_SIZE,
        min_samples_leaf=max(1, round(math.cbrt(rows_per_tree) / 2)),
        max_features=1 / 3,
        max_samples=rows_per_tree,
        n_jobs=n_jobs,
    )


def _seeded_clone(template: Any, seed: int) -> Any:
    """Return an unfitted copy in which every `random_state` that was None is `seed`."""
    classifier = clone(template)
    arguments = classifier.get_params().items()
    unseeded = [name for name, value in arguments if name.endswith("random_state") and value is None]
    return classifier.set_params(**dict.fromkeys(unseeded, seed))


def fit_sklearn(
    template: Any, matrix: FloatArray, classes: IntArray, weights: FloatArray | None, seed: int
) -> SklearnScorer:
    """Fit a copy of `template` to the class of each row. Every class from 0 to the largest must occur."""
    classifier, name = _seeded_clone(template, seed), type(template).__name__
    if weights is not None and not has_fit_parameter(classifier, "sample_weight"):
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
        classifier.fit(matrix, classes, **({} if weights is None else {"sample_weight": weights}))
        scorer = SklearnScorer(classifier)
        if not hasattr(classifier, "predict_proba"):
            counts = np.eye(classes.max() + 1)[classes] * (1 if weights is None else weights[:, None])
            scores = scorer.scores(matrix)
            logit = fit_ridge_logit(scores, counts, np.array([0, scores.shape[1]]))
            scorer = SklearnScorer(classifier, LinearScorer(logit.coefficients, "softmax"))
        finite = np.isfinite(scorer.probabilities(matrix[:_CHECKED_ROWS])).all()
    except ValueError as error:
        raise LagwiseError(
            f"{name} could not be fitted: {error} Change its arguments, or use another."
        ) from error
    if not finite:
        raise LagwiseError(f"{name} gives probabilities that are not numbers. Use another classifier.")
    return scorer


def _score_per_class(scores: FloatArray) -> FloatArray:
    """With two classes scikit-learn gives only the second's score against the first. Add the first's, which is 0."""
    return np.column_stack([np.zeros(len(scores)), scores]) if scores.shape[1] == 1 else scores


def _linear_copies(fitted: SklearnScorer, width: int) -> list[LinearScorer]:
    """Return the candidates for a copy of a linear classifier, which may follow affine steps in a pipeline."""
    *steps, last = [step for _, step in getattr(fitted.classifier, "steps", [("", fitted.classifier)])]
    affine = all(type(step).__name__ in _AFFINE_STEPS and not getattr(step, "clip", False) for step in steps)
    if not (affine and hasattr(last, "coef_") and hasattr(last, "decision_function")):
        return []
    # Score the origin, and then one step along each column. The differences are the slopes.
    coefficients = fitted.scores(np.eye(width + 1, width, k=-1))
    coefficients[1:] -= coefficients[0]
    if fitted.calibration is None:
        return [
            LinearScorer(_score_per_class(coefficients), "softmax"),
            LinearScorer(coefficients, "sigmoid"),
        ]
    composed = coefficients @ fitted.calibration.coefficients[1:]
    composed[0] += fitted.calibration.coefficients[0]
    return [LinearScorer(composed, "softmax")]


def _one_tree(is_leaf: Any, left: Any, right: Any, columns: Any, thresholds: Any, values: Any) -> TreeScorer:
    """Make a scorer from arrays with an entry per node. `values` is (nodes, classes)."""
    children = np.column_stack([left, right]).astype(np.int32)
    children[is_leaf, 0], children[is_leaf, 1] = -1, np.arange(is_leaf.sum())
    columns, start = np.where(is_leaf, 0, columns).astype(np.int32), np.zeros(values.shape[1])
    return TreeScorer(
        roots=np.zeros(1, np.int64),
        children=children,
        columns=columns,
        thresholds=thresholds,
        values=values[is_leaf],
        start=start,
        link="softmax",
        single_precision=True,
    )


def _decision_tree(estimator: Any, to_classes: FloatArray) -> TreeScorer:
    """Copy one of scikit-learn's trees. The matrix `to_classes` maps its own outputs to the classes' scores."""
    tree = estimator.tree_
    left, right, values = tree.children_left, tree.children_right, tree.value[:, 0] @ to_classes
    return _one_tree(left < 0, left, right, tree.feature, tree.threshold, values)


def _histogram_tree(nodes: Any, to_classes: FloatArray) -> TreeScorer:
    """Copy one tree of histogram boosting, from its table of nodes."""
    is_leaf, values = nodes["is_leaf"] > 0, np.outer(nodes["value"], to_classes)
    return _one_tree(
        is_leaf, nodes["left"], nodes["right"], nodes["feature_idx"], nodes["num_threshold"], values
    )


def _tree_copies(fitted: SklearnScorer, width: int) -> list[TreeScorer]:
    """Return the candidate for a copy of a tree, a forest or gradient boosting, or none for another classifier."""
    classifier, identity = fitted.classifier, np.eye(len(fitted.classifier.classes_))
    name = type(classifier).__name__
    if hasattr(classifier, "tree_") or name in ("RandomForestClassifier", "ExtraTreesClassifier"):
        trees = [
            _decision_tree(member, identity) for member in getattr(classifier, "estimators_", [classifier])
        ]
        return [TreeScorer.joined(trees)._replace(link="identity")]
    # A stage of boosting has a tree for each class, or one for the second of two. So classes count from the end.
    if name == "GradientBoostingClassifier" and classifier.init in (None, "zero"):
        trees = [
            _decision_tree(member, classifier.learning_rate * identity[[place - len(stage)]])
            for stage in classifier.estimators_
            for place, member in enumerate(stage)
        ]
        boosted = TreeScorer.joined(trees)
    elif name == "HistGradientBoostingClassifier" and classifier.is_categorical_ is None:
        trees = [
            _histogram_tree(member.nodes, identity[place - len(stage)])
            for stage in classifier._predictors  # scikit-learn offers no public view of these trees
            for place, member in enumerate(stage)
        ]
        boosted = TreeScorer.joined(trees)._replace(single_precision=False)
    else:
        return []
    # The starting scores are what the trees leave unexplained at any one point.
    origin = np.zeros((1, width))
    return [boosted._replace(start=(_score_per_class(fitted.scores(origin)) - boosted.scores(origin))[0])]


def plain_copy(fitted: SklearnScorer, sample: FloatArray) -> LinearScorer | TreeScorer | None:
    """Return the classifier as arrays, if its kind is known and the copy agrees with it on the `sample` of rows."""
    try:
        copies = _linear_copies(fitted, sample.shape[1]) or _tree_copies(fitted, sample.shape[1])
    except (AttributeError, ValueError):  # another version of scikit-learn, or a namesake, keeps other fields
        return None
    if not copies:
        return None
    expected = fitted.probabilities(sample)
    for copy in copies:
        found = copy.probabilities(sample)
        if found.shape == expected.shape and np.allclose(found, expected, rtol=0, atol=1e-9):
            return copy
    return None
