"""The estimators inside scikit-learn's own tools, which pass `y=None`."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import lagwise as lw

SECOND_ORDER = lw.MarkovChain.from_parameters(
    [[[0.9, 0.1], [0.8, 0.2]], [[0.1, 0.9], [0.2, 0.8]]], states=["a", "b"]
)


def panel():
    return [list(SECOND_ORDER.simulate(40, random_state=seed)) for seed in range(12)]


def test_a_pipeline_fits_and_scores_as_the_model_does():
    data = panel()
    shout = FunctionTransformer(lambda sequences: [[state.upper() for state in one] for one in sequences])
    pipeline = Pipeline([("shout", shout), ("chain", lw.MarkovChain(2))]).fit(data)
    assert pipeline[-1].states_ == ["A", "B"]
    assert pipeline.score(data) == pytest.approx(lw.MarkovChain(2).fit(data, None).score(data, None))


def test_a_grid_search_over_sequences_finds_the_order():
    data = panel()
    search = GridSearchCV(lw.MarkovChain(), {"order": [0, 2]}, cv=3).fit(data)
    assert search.best_params_ == {"order": 2}
    assert search.score(data) == lw.MarkovChain(2).fit(data).score(data)


def test_a_target_is_not_ignored_in_silence():
    with pytest.warns(lw.DataWarning, match="y is ignored"):
        lw.MarkovChain(1).fit(list("abab"), np.zeros(4))


@pytest.mark.filterwarnings("error")
def test_cross_validated_probabilities_and_scorers_that_need_a_target():
    y = SECOND_ORDER.simulate(600, random_state=0)
    data, model, folds = lw.Sequences(y), lw.MarkovChain(2), KFold(3)
    by_hand = [clone(model).fit(data[train]).predict_proba(data[test]) for train, test in folds.split(y)]
    for target in (None, y):
        found = cross_val_predict(model, data, target, cv=folds, method="predict_proba")
        np.testing.assert_allclose(found, np.vstack(by_hand))
    own = cross_val_score(model, data, y, cv=folds)
    np.testing.assert_allclose(cross_val_score(model, data, y, cv=folds, scoring="neg_log_loss"), own)
    assert cross_val_score(model, y, y, cv=3, scoring="accuracy").min() > 0.75


def test_states_that_a_scorer_would_take_in_another_order_are_warned_of():
    y = ["low", "high", "high", "low"]
    with pytest.warns(lw.DataWarning, match="sorted order"):
        lw.MarkovChain(1).fit(lw.Sequences(y, states=["low", "high"]), y)
