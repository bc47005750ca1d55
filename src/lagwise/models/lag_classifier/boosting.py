"""scikit-learn's histogram boosting on the inputs of the additive chain, stopped on held-out rows."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from lagwise.arrays import HOLE, BoolArray, FloatArray, IntArray, offsets_of
from lagwise.data.coding.coded import Coded, shift_of
from lagwise.data.coding.schema import Schema
from lagwise.data.limits import check_memory
from lagwise.errors import LagwiseError
from lagwise.models.base.fields import Fields, to_record
from lagwise.models.lag_classifier.scorers import Linear, Trees, read_scorer, scorer_fields
from lagwise.models.lag_classifier.sklearn_classifiers import Borrowed, plain_copy
from lagwise.models.shared.inputs import running
from lagwise.models.shared.inputs.reading import Inputs, Reader
from lagwise.models.shared.inputs.saving import read_reader
from lagwise.numerics.dependence import clusters_of
from lagwise.numerics.score_tests import first_order_probabilities
from lagwise.numerics.seasons import harmonics

_FOLDS = 7
_COLUMNS_PER_SPLIT = 22
_FEWEST_MISSING = 50  # rows after a missing state, from which the trees can learn what follows one
_MOST_FITS = 4
_AFFORDABLE_CELLS = 30_000  # rows times states, over all fits
_THINNED_FROM = 15_000
_THREADED_FROM = 5_000_000  # cells of the matrix
_MOST_INDICATORS = 40
_FEW_STATES = 8
_SAMPLE_ROWS = 500
_FEWEST_ROWS = 20


def inputs_by_name(inputs: Inputs, state_name: str = "state") -> dict[str, FloatArray]:
    """The (rows, columns) of each input. A missing value is one that lies below all others."""
    reader, states = inputs.reader, np.arange(inputs.reader.n_states)
    found: dict[str, Any] = {}

    def older(past: IntArray) -> Any:
        """Every column costs a pass for every class, so many states share one, in order of frequency."""
        return past == states if reader.n_states <= _FEW_STATES else np.append(reader.shares, -1)[past]

    for column, lag in enumerate(reader.lags):
        past, name = inputs.pasts[:, [column]], f"{state_name}[t-{lag}]"
        if lag == 1:
            found[name] = past == states
        elif lag == 2 or lag * reader.n_states <= _MOST_INDICATORS:
            found[name] = older(past)
        else:
            found[name] = (past == inputs.last[:, None]) & (past != HOLE)
    if reader.lags:
        found["spell length"] = inputs.summaries[:, [running.SPELL]]
        found["earlier spell"] = older(inputs.summary_state(running.EARLIER_SPELL)[:, None])
    # A series has one start, too few rows for the trees to learn how wild its first shares are.
    trust = np.minimum(
        (inputs.step[:, None] if not reader.longest else np.inf) / np.array(running.HALF_LIVES), 1
    )
    shares = (inputs.log_shares * trust[..., None])[:, :: 1 if reader.n_states <= _FEW_STATES else 3].reshape(
        len(inputs.times), -1
    )
    # Fewer distinct values than bins spare scikit-learn its slow weighted quantiles.
    found["own shares"] = np.round(
        12 * np.arcsinh(8 * np.hstack([shares, inputs.stickiness * trust]).clip(-8, 8))
    )
    if reader.longest:
        # Trees would need two splits for each special step, but one on how often sequences stay there.
        stays = np.append(reader.stays_by_step, 0).take(inputs.step.astype(np.int64), mode="clip")
        found["step"] = np.column_stack([inputs.step, stays.round(3)])
    for season in reader.seasons:
        found[f"season: {season.name}"] = np.round(50 * harmonics(inputs.times, season.period, 1, 1))
    for place, name in enumerate(reader.timing.names if reader.timing else ()):
        found[name] = inputs.timing[:, [place]]
    for place, covariate in enumerate(reader.covariates):
        coding = reader.codings[covariate]
        values = inputs.values[:, place, : 1 if coding.role == "static" else None]
        if coding.levels is None:
            changes = values[:, :1] - values[:, 1:2] if values.shape[1] > 1 else values[:, :0]
            columns = np.nan_to_num(np.hstack([values, changes]).round(6), nan=-1e35)
        else:
            columns = values[:, :1] == np.arange(len(coding.levels))
        found[f"{coding.name}{'[t-1]' * shift_of(coding.role, 1)} (covariate)"] = columns
    return found


def _matrix(columns: dict[str, FloatArray]) -> FloatArray:
    return np.concatenate(list(columns.values()), axis=1, dtype=np.float64)


class Boosted(NamedTuple):
    reader: Reader
    scorer: Linear | Trees
    classes: IntArray  # the states that the scorer knows
    floor: float  # the least probability of each state
    importance: dict[str, float]
    knows_missing: bool

    def laws_of(self, matrix: FloatArray) -> FloatArray:
        laws = np.full((len(matrix), self.reader.n_states), self.floor)
        laws[:, self.classes] += (1 - self.floor * self.reader.n_states) * self.scorer.laws(matrix)
        return laws

    def laws(self, inputs: Inputs) -> FloatArray:
        """Trees that never saw a missing state would take it for some state, so they are averaged over it."""
        laws, lacking = self.laws_of(_matrix(inputs_by_name(inputs))), np.flatnonzero(inputs.last == HOLE)
        if len(lacking) and self.reader.lags and not self.knows_missing:
            filled, laws[lacking] = inputs.rows(lacking), 0
            for state, share in enumerate(self.reader.shares):
                filled.pasts[:, 0] = state
                laws[lacking] += share * self.laws_of(_matrix(inputs_by_name(replace(filled))))
        return laws


def _held_out(data: Coded, rows: IntArray, y: IntArray, generator: np.random.Generator) -> list[BoolArray]:
    """The rows that stop each fit: whole sequences or stretches, as neighbouring rows have like inputs.

    Few rows stop a fit at a random point, so small data get several fits, whose scores are averaged.
    """
    clusters, steps = clusters_of(data, rows), data.steps_before(rows)
    # A few long sequences may run side by side, so the same stretch of each is held out.
    groups = clusters.ids if clusters.by_sequence else steps * (10 * _FOLDS) // (steps.max() + 1)
    folds = (generator.permutation(groups.max() + 1) % _FOLDS)[groups]
    n_fits = int(np.clip(_AFFORDABLE_CELLS // (len(rows) * (y.max() + 1)), 1, _MOST_FITS))
    masks = ((folds == fold) & np.isin(y, y[folds != fold]) for fold in range(n_fits))  # no state may leave
    return [held for held in masks if held.any() and (~held).sum() >= _FEWEST_ROWS and y.max()]


def _thinned(last: IntArray, y: IntArray, weights: FloatArray, generator: np.random.Generator) -> FloatArray:
    """Weights for a sample of long data. It drops most where the last state all but settles the next."""
    if len(y) <= _THINNED_FROM:
        return weights
    pairs = (last + 1) * (y.max() + 1) + y
    expected = np.bincount(pairs, weights)[pairs] / np.bincount(last + 1, weights)[last + 1]
    chances = np.clip(1.5 * np.sqrt(np.maximum(1 - expected, 0)), 0.1, 1)
    chances[np.unique(y, return_index=True)[1]] = 1
    return np.where(generator.random(len(y)) < chances, weights / chances, 0)


def _boost(matrix: FloatArray, y: IntArray, weights: FloatArray, held: BoolArray, seed: int) -> Any:
    from sklearn.ensemble import HistGradientBoostingClassifier

    # Each round grows a tree for every state, so many states take fewer and longer steps.
    pace = float(np.clip(math.sqrt((y.max() + 1) / _FEW_STATES), 1, 2))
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
    kept = ~held & ((weights > 0) | ~np.isin(y, y[~held & (weights > 0)]))
    held = held & (weights > 0)
    fitting, stopping = (None if (weights == 1).all() else weights[part] for part in (kept, held))
    return classifier.fit(
        matrix[kept], y[kept], fitting, X_val=matrix[held], y_val=y[held], sample_weight_val=stopping
    )


def _beat_first_order(
    classifiers: list[Any], masks: list[BoolArray], last: IntArray, y: IntArray, weights: FloatArray
) -> bool:
    """On the held-out rows. If not, the other inputs only add noise."""
    lead = 0.0
    for classifier, held in zip(classifiers, masks, strict=True):
        laws = first_order_probabilities(last, y, weights * ~held + 1e-3, y.max() + 1)
        lead += classifier.validation_score_[-1] * weights[held].sum() - weights[held] @ np.log(
            laws[held, y[held]]
        )
    return lead > 0


def _averaged(copies: list[Any]) -> Trees:
    if not all(isinstance(copy, Trees) for copy in copies):
        raise LagwiseError(
            "This version of scikit-learn stores its trees in an unknown form. Use another classifier."
        )
    nodes, leaves = (
        offsets_of([len(getattr(copy, name)) for copy in copies]) for name in ("children", "values")
    )
    shifted = [
        copy._replace(
            roots=copy.roots + node,
            children=copy.children + np.where(copy.children[:, :1] < 0, [0, leaf], node),
        )
        for copy, node, leaf in zip(copies, nodes, leaves, strict=False)
    ]
    roots, children, columns, thresholds, values = (
        np.concatenate([copy[field] for copy in shifted]) for field in range(5)
    )
    start = np.mean([copy.start for copy in copies], axis=0)
    return Trees(
        roots, children.astype(np.int32), columns, thresholds, values / len(copies), start, "softmax", False
    )


def _importance(
    model: Boosted, columns: dict[str, FloatArray], y: IntArray, weights: FloatArray
) -> dict[str, float]:
    """The rise in log loss when one input is shuffled among the rows."""

    def loss(given: dict[str, FloatArray]) -> float:
        return -float(
            np.average(np.log(model.laws_of(_matrix(given))[np.arange(len(y)), y]), weights=weights)
        )

    intact = loss(columns)
    return {
        name: loss(columns | {name: np.roll(values, 1, axis=0)}) - intact for name, values in columns.items()
    }


def fit_boosted(
    reader: Reader, data: Coded, rows: IntArray, state_name: str, seed: int, n_threads: int
) -> tuple[Boosted, float, Any]:
    """The model, its log-likelihood, and scikit-learn's own object."""
    width = _matrix(inputs_by_name(reader.read(data, rows[:1]))).shape[1]
    check_memory(
        26.0 * width * len(rows), "The inputs of boosting", "Lower max_lag, or use fewer covariates or rows."
    )
    generator, weights, states = (
        np.random.default_rng(seed),
        data.weights_of(rows),
        data.y[rows].astype(np.int64),
    )
    columns = inputs_by_name(reader.read(data, rows), state_name)
    matrix, (classes, y) = _matrix(columns), np.unique(states, return_inverse=True)
    last, masks = data.pasts(rows, [1])[:, 0].astype(np.int64), _held_out(data, rows, y, generator)
    thinned = _thinned(last, y, weights / weights.mean(), generator)
    # OpenMP threads spin while they wait, which on small data or a busy machine costs more than they gain.
    pools = ThreadpoolController().select(user_api="openmp")
    allowed = min([n_threads, *(pool["num_threads"] for pool in pools.info())])
    with pools.limit(limits=allowed if matrix.size > _THREADED_FROM else 1):
        classifiers = [_boost(matrix, y, thinned, held, seed) for held in masks]
        if masks and reader.lags and not _beat_first_order(classifiers, masks, last, y, thinned):
            plain = matrix * (np.arange(width) < reader.n_states)  # the last state's columns come first
            classifiers = [_boost(plain, y, thinned, held, seed) for held in masks]
    scorer: Linear | Trees
    if classifiers:
        scorer = _averaged(
            [plain_copy(Borrowed(one, None), matrix[:: 1 + len(rows) // 20]) for one in classifiers]
        )
    else:
        scorer = Linear(
            np.vstack([np.log(np.bincount(y, weights)), np.zeros((width, len(classes)))]), "softmax"
        )
    model = Boosted(
        reader,
        scorer,
        classes,
        0.5 / (weights.sum() + reader.n_states),
        {},
        bool(np.count_nonzero(data.pasts(rows, [1]) == HOLE) >= _FEWEST_MISSING),
    )
    sample = generator.permutation(np.flatnonzero(masks[0]) if masks else len(rows))[:_SAMPLE_ROWS]
    importance = _importance(
        model, {name: values[sample] for name, values in columns.items()}, states[sample], weights[sample]
    )
    loglik = weights @ np.log(model.laws_of(matrix)[np.arange(len(rows)), states])
    return model._replace(importance=importance), float(loglik), next(iter(classifiers), None)


def boosted_fields(model: Boosted) -> dict[str, Any]:
    return {
        "reader": to_record(model.reader),
        "scorer": scorer_fields(model.scorer),
        "classes": model.classes,
        "floor": model.floor,
        "knows_missing": model.knows_missing,
        "inputs": list(model.importance),
        "importance": np.array(list(model.importance.values())),
    }


def read_boosted(fields: Fields, schema: Schema) -> Boosted:
    reader = read_reader(fields.child("reader"), schema)
    classes = fields.array("classes", np.int64, (None,), 0, reader.n_states - 1)
    fields.require(len(classes) and (np.diff(classes) > 0).all(), "has no classes, or unsorted ones")
    blank = Inputs(
        reader,
        np.zeros((1, len(reader.lags)), np.int32),
        np.zeros((1, running.width_of(reader.n_states))),
        np.zeros(1),
        np.zeros((1, len(reader.covariates), reader.covariate_lags)),
        np.zeros((1, len(reader.timing.names) if reader.timing else 0)),
    )
    scorer = read_scorer(fields.child("scorer"), _matrix(inputs_by_name(blank)).shape[1], len(classes), None)
    assert isinstance(scorer, Linear | Trees)
    names = fields.texts("inputs")
    rises = fields.array("importance", np.float64, (len(names),)).tolist()
    return Boosted(
        reader,
        scorer,
        classes,
        fields.number("floor", 0, 0.5 / reader.n_states),
        dict(zip(names, rises, strict=True)),
        fields.flag("knows_missing"),
    )
