"""`LagClassifier(classifier="boosting")`: scikit-learn's histogram boosting on the columns of `boosting_inputs`.

The method is that of Friedman, "Greedy function approximation: a gradient boosting machine". It is stopped early on
held-out sequences or blocks of rows. The trees are then copied into plain arrays, which predict and are saved.

The `Reader` turns rows of data into `Inputs`, from which the columns are made. scikit-learn sees only the *classes*:
the states that occur in the fitted rows. Below, `y` holds each row's class, and `last` its last state, or HOLE (-1).
"""

import math
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, thinned
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import check_memory
from lagwise.errors import LagwiseError
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.lag_classifier.boosting_inputs import (
    FEW_STATES,
    NamedColumns,
    inputs_by_name,
    joined_columns,
    n_columns,
)
from lagwise.models.lag_classifier.scorers import LinearScorer, TreeScorer, read_scorer, scorer_record
from lagwise.models.lag_classifier.sklearn_classifiers import SklearnScorer, plain_copy
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.models.shared.inputs.saving import read_reader
from lagwise.numerics.dependence import clusters_of
from lagwise.numerics.folds import even_folds
from lagwise.numerics.score_tests import first_order_probabilities
from lagwise.saved import Array, NotSaved, Number

_FOLDS = 7  # a fit stops on one of them, and so keeps most rows for its trees
_BLOCKS_PER_FOLD = 10  # of a series, so that the held-out rows come from all over it
_MOST_FITS = 4  # that are averaged; more would mostly repeat the same rows
_AFFORDABLE_CELLS = 30_000  # rows times states over all those fits, so that only small data get several
_FEWEST_ROWS = 20  # the least that scikit-learn puts in a leaf
_FEWEST_MISSING = 50  # rows after a missing state, from which the trees can learn what follows one
_THINNED_FROM = 15_000  # rows; on fewer, a fit is quick enough with all of them
_THREADED_FROM = 5_000_000  # cells of the matrix; OpenMP threads spin while they wait, so small fits use one
_COLUMNS_PER_SPLIT = 22  # that a split tries, drawn at random; trying more mostly fits noise
_SAMPLE_ROWS = 500  # on which importance is measured
_CHECKED_ROWS = 40  # on which the copy of the trees must agree with scikit-learn


class BoostedModel(NamedTuple):
    """Fitted boosting."""

    reader: Annotated[Reader, NotSaved]
    scorer: Annotated[LinearScorer | TreeScorer, NotSaved]  # constant where the rows were too few for trees
    # The states that the scorer's columns stand for.
    classes: Annotated[IntArray, Array(np.int64, None, below="states", increasing=True)]
    floor: Annotated[float, Number(0, 0.5)]  # the least probability of each state
    knows_missing: bool  # whether it was fitted to enough rows whose last state is missing
    inputs: list[str]  # the names of the inputs
    importance: Annotated[FloatArray, Array(np.float64, None)]  # of each

    def probabilities_of(self, columns: NamedColumns) -> FloatArray:
        """Return (rows, states) probabilities: the floor, and what is left shared out by the scorer."""
        scored = self.scorer.probabilities(joined_columns(columns))
        probabilities = np.full((len(scored), self.reader.n_states), self.floor)
        probabilities[:, self.classes] += (1 - self.floor * self.reader.n_states) * scored
        return probabilities

    def probabilities(self, inputs: Inputs) -> FloatArray:
        """Predict rows. Trees that never saw a missing last state are averaged over the states that it could be."""
        probabilities = self.probabilities_of(inputs_by_name(inputs))
        lacking = np.flatnonzero(inputs.last == HOLE)
        if len(lacking) and self.reader.lags and not self.knows_missing:
            filled = inputs.rows(lacking)
            probabilities[lacking] = 0
            for state, share in enumerate(self.reader.shares):
                filled.pasts[:, 0] = state
                uncached = replace(filled)  # `Inputs` remembers its last state
                probabilities[lacking] += share * self.probabilities_of(inputs_by_name(uncached))
        return probabilities


def _stopping_rows(
    data: Coded, rows: IntArray, y: IntArray, generator: np.random.Generator
) -> list[BoolArray]:
    """Choose, for each fit, the mask of the rows that stop it. There are no fits if the data are too few.

    Whole sequences or blocks are held out, as neighbouring rows have like inputs. Few rows stop a fit at a random
    point, so small data get several fits.
    """
    clusters, steps = clusters_of(data, rows), data.steps_before(rows)
    # A few long sequences may run side by side, so the same blocks of each are held out.
    units = clusters.ids if clusters.by_sequence else steps * (_BLOCKS_PER_FOLD * _FOLDS) // (steps.max() + 1)
    folds, n_classes = even_folds(units.max() + 1, _FOLDS, generator)[units], y.max() + 1
    n_fits = int(np.clip(_AFFORDABLE_CELLS // (len(rows) * n_classes), 1, _MOST_FITS))
    # A class that occurs in one fold only stays among the fitted rows.
    masks = ((folds == fold) & np.isin(y, y[folds != fold]) for fold in range(n_fits))
    return [held for held in masks if held.any() and (~held).sum() >= _FEWEST_ROWS and n_classes > 1]


def _thinned_weights(
    last: IntArray, y: IntArray, weights: FloatArray, generator: np.random.Generator
) -> FloatArray:
    """Sample long data: return 0 for a row that is dropped, and otherwise its weight over its chance of staying.

    That chance grows with the row's surprise to a first-order chain, as expected rows teach the trees little.
    """
    if len(y) <= _THINNED_FROM:
        return weights
    pairs = (last + 1) * (y.max() + 1) + y  # a number for each transition; adding 1 moves HOLE to 0
    expected = np.bincount(pairs, weights)[pairs] / np.bincount(last + 1, weights)[last + 1]
    chances = np.clip(1.5 * np.sqrt(np.maximum(1 - expected, 0)), 0.1, 1)
    chances[np.unique(y, return_index=True)[1]] = 1  # so that every class keeps a row
    return np.where(generator.random(len(y)) < chances, weights / chances, 0)


def _boost(matrix: FloatArray, y: IntArray, weights: FloatArray, held: BoolArray, seed: int) -> Any:
    """Fit scikit-learn's classifier to the rows that are not `held`, until the loss on those stops falling."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    # Each round grows a tree for every state, so many states take fewer and longer steps.
    pace = float(np.clip(math.sqrt((y.max() + 1) / FEW_STATES), 1, 2))
    # The trees are small and the leaves are shrunk, as the next state is mostly noise.
    classifier = HistGradientBoostingClassifier(
        learning_rate=0.15 * pace,
        max_iter=500,
        max_leaf_nodes=int(np.clip(math.sqrt(len(y)) / 12, 4, 16)),
        l2_regularization=5.0,
        max_features=float(np.clip(_COLUMNS_PER_SPLIT / matrix.shape[1], 0.3, 1)),
        max_bins=127,
        early_stopping=True,
        n_iter_no_change=round(6 / pace),
        tol=1e-4 * pace**3,
        random_state=seed,
    )
    sampled = weights > 0
    in_a_lost_class = ~np.isin(y, y[~held & sampled])  # such rows stay at weight 0, so that the class does
    fitting, stopping = ~held & (sampled | in_a_lost_class), held & sampled
    weighted = not (weights == 1).all()
    return classifier.fit(
        matrix[fitting],
        y[fitting],
        weights[fitting] if weighted else None,
        X_val=matrix[stopping],
        y_val=y[stopping],
        sample_weight_val=weights[stopping] if weighted else None,
    )


def _beats_first_order(
    classifiers: list[Any], masks: list[BoolArray], last: IntArray, y: IntArray, weights: FloatArray
) -> bool:
    """Say whether the fits predict their held-out rows better than a first-order chain does."""
    lead = 0.0
    for classifier, held in zip(classifiers, masks, strict=True):
        # Held-out rows keep a trace of weight, so that no probability is 0.
        chain = first_order_probabilities(last, y, weights * ~held + 1e-3, y.max() + 1)
        lead += classifier.validation_score_[-1] * weights[held].sum()  # that score is a mean log-likelihood
        lead -= weights[held] @ np.log(chain[held, y[held]])
    return lead > 0


def _averaged(classifiers: list[Any], sample: FloatArray) -> TreeScorer:
    """Return plain trees whose scores are the mean of the classifiers'. They are checked on a `sample` of rows."""
    copies = []
    for classifier in classifiers:
        copy = plain_copy(SklearnScorer(classifier), sample)
        if not isinstance(copy, TreeScorer):
            raise LagwiseError(
                "This version of scikit-learn stores its trees in an unknown form. Use another classifier."
            )
        copies.append(copy)
    summed = TreeScorer.joined(copies)
    return summed._replace(values=summed.values / len(copies), start=summed.start / len(copies))


def _importance(
    model: BoostedModel, columns: NamedColumns, states: IntArray, weights: FloatArray
) -> FloatArray:
    """Return the rise in log loss when each input is shuffled among the rows, which must be in random order."""

    def loss(given: NamedColumns) -> float:
        observed = model.probabilities_of(given)[np.arange(len(states)), states]
        return -float(np.average(np.log(observed), weights=weights))

    shuffled = [loss(columns | {name: np.roll(values, 1, axis=0)}) for name, values in columns.items()]
    return np.array(shuffled) - loss(columns)


def fit_boosted(
    reader: Reader, data: Coded, rows: IntArray, state_name: str, seed: int, n_threads: int
) -> tuple[BoostedModel, float, Any]:
    """Fit boosting to `rows`. Return the model, its log-likelihood, and scikit-learn's object for the first fit."""
    width, generator = n_columns(reader), np.random.default_rng(seed)
    bytes_per_cell = 26.0  # the named columns, the matrix, and scikit-learn's copy and bins
    check_memory(
        bytes_per_cell * width * len(rows),
        "The inputs of boosting",
        "Lower max_lag, or use fewer covariates or rows.",
    )
    columns = inputs_by_name(reader.read(data, rows), state_name)
    matrix, weights = joined_columns(columns), data.weights_of(rows)
    last, states = data.pasts(rows, [1])[:, 0].astype(np.int64), data.y[rows].astype(np.int64)
    classes, y = np.unique(states, return_inverse=True)
    masks = _stopping_rows(data, rows, y, generator)
    sample_weights = _thinned_weights(last, y, weights / weights.mean(), generator)

    pools = ThreadpoolController().select(user_api="openmp")
    allowed = min([n_threads, *(pool["num_threads"] for pool in pools.info())])
    with pools.limit(limits=allowed if matrix.size > _THREADED_FROM else 1):
        classifiers = [_boost(matrix, y, sample_weights, held, seed) for held in masks]
        if masks and reader.lags and not _beats_first_order(classifiers, masks, last, y, sample_weights):
            last_state_only = matrix * (np.arange(width) < reader.n_states)  # the other inputs only add noise
            classifiers = [_boost(last_state_only, y, sample_weights, held, seed) for held in masks]
    scorer: LinearScorer | TreeScorer
    if classifiers:
        scorer = _averaged(classifiers, thinned(matrix, _CHECKED_ROWS))
    else:
        scorer = LinearScorer.constant(np.bincount(y, weights), width)
    del matrix

    floor = 0.5 / (weights.sum() + reader.n_states)  # each state is given the weight of half a row
    knows_missing = bool(np.count_nonzero(last == HOLE) >= _FEWEST_MISSING)
    model = BoostedModel(reader, scorer, classes, floor, knows_missing, list(columns), np.zeros(len(columns)))
    loglik = float(weights @ np.log(model.probabilities_of(columns)[np.arange(len(rows)), states]))
    held_out = generator.permutation(np.flatnonzero(masks[0]) if masks else len(rows))[:_SAMPLE_ROWS]
    sample = {name: values[held_out] for name, values in columns.items()}
    model = model._replace(importance=_importance(model, sample, states[held_out], weights[held_out]))
    return model, loglik, classifiers[0] if classifiers else None


def boosted_record(model: BoostedModel) -> dict[str, Any]:
    """Return the saved form of a model."""
    return to_record(model) | {"reader": to_record(model.reader), "scorer": scorer_record(model.scorer)}


def read_boosted(fields: Fields, schema: Schema) -> BoostedModel:
    """Read what `boosted_record` wrote."""
    reader = read_reader(fields.child("reader"), schema)
    model = fields.read(BoostedModel, states=reader.n_states, reader=reader, scorer=None)
    fields.require(len(model.classes), "has no classes")
    fields.require(model.floor * reader.n_states <= 0.5, "has least probabilities that sum to over a half")
    fields.require(len(model.inputs) == len(model.importance), "should have an importance for each input")
    return model._replace(
        scorer=read_scorer(fields.child("scorer"), n_columns(reader), len(model.classes), None)
    )
