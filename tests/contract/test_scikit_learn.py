"""The estimators inside scikit-learn's own tools, which pass `y=None`."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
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
