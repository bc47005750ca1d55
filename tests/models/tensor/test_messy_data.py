"""A stand-in for a missing value helps predictions, and is no evidence of a lag."""

import pickle

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from simulators import linked_series as linked

pytestmark = pytest.mark.filterwarnings("ignore::lagwise.ConvergenceWarning")


def fit(data, max_lag=5, **settings):
    return lw.TensorMarkovChain(max_lag, **{"iterations": 300, "random_state": 0} | settings).fit(data)


def test_lag_2_does_not_stand_in_for_lag_1():
    y = linked.holes(np.random.default_rng(0))["a"].to_numpy()
    model = pickle.loads(pickle.dumps(fit(y, 3, initial="use", chains=2)))
    assert model.lags_ == [1]
    assert model.inclusion_[1] < 0.05
    probabilities = model.predict_proba([1, None, 0, 0, None, 0])
    assert probabilities[2, 1] - probabilities[5, 1] > 0.25
    assert any("What matters is judged on" in note for note in model.summary().notes)


def test_a_true_lag_is_found_despite_holes():
    assert fit(linked.holes(np.random.default_rng(0), echo=0.9)["a"]).lags_ == [1, 3]


def test_a_short_past_is_not_a_lag_and_unseen_lags_are_untested():
    """Everyone tends to state 1 at the second step, where lag 2 is missing."""
    y = (np.random.default_rng(0).random((400, 4)) < [0.5, 0.95, 0.5, 0.5]).astype(int)
    model = pickle.loads(pickle.dumps(fit(y.tolist())))
    assert model.inclusion_[1:].max() < 0.1
    assert model.n_obs_ == 1600
    assert model.loglik_ == pytest.approx(model.score_samples(y.tolist()).sum())
    assert "Untested, as the rows used hold one value or none: lags 4 and 5." in model.summary().findings


def test_a_hole_is_not_a_start():
    careers = np.column_stack(
        [np.zeros(300, int), np.random.default_rng(0).integers(1, 3, (300, 5))]
    ).tolist()
    model = fit(careers, 2)
    probabilities, (lower, upper) = (
        model.predict_proba([0, 1, 2, None, None, 1]),
        model.predict_interval([0, 1]),
    )
    assert probabilities[5, 0] < 0.02 < 0.98 < probabilities[0, 0]
    assert 0.97 < lower[0, 0] < upper[0, 0]


def test_intervals_and_draws_obey_the_rules():
    data = lw.Sequences([["ill", "well", "ill", "dead"], ["well", "well", "dead"]] * 30, absorbing=["dead"])
    model, history = fit(data, 2), ["ill", "dead", "dead"]
    assert [ends[2, 0] for ends in model.predict_interval(history)] == [1, 1]
    assert (model.predict_draws(history)[:, :, 2, 0] == 1).all()
    assert not model.predict_error(history)[2].any()


def test_given_tables_may_be_labelled_counted_or_rounded():
    given = lw.TensorMarkovChain.from_parameters
    counts = pd.DataFrame([[1, 3], [6, 2]], index=["b", "a"], columns=["b", "a"])
    np.testing.assert_allclose(
        given(["a", "b"], [1], counts).predict_proba(list("aba"))[1:], [[0.25, 0.75], [0.75, 0.25]]
    )
    classes = pd.DataFrame([[1, 0], [0, 1]], index=["b", "a"])
    model = given(["a", "b"], [1], [[0.33333, 0.66666], [1, 0]], [classes])
    np.testing.assert_allclose(model.predict_proba(list("baa"))[1:], [[1 / 3, 2 / 3], [1, 0]], atol=1e-12)
    with pytest.raises(lw.LagwiseError, match="Transpose"):
        given(["a", "b"], [1], [[0.9, 0.3], [0.1, 0.7]])
