"""Each kind of real covariate gives the right result in every estimator that uses covariates."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import lagwise as lw
from tests.contract.cases import only_series, over
from tests.contract.samples import assert_laws, assert_same, driven, laws

pytestmark = [
    over(lambda case: case.covariates),
    pytest.mark.filterwarnings("ignore::lagwise.ConvergenceWarning"),
]
Y, X, Z = driven(600)


def fit_and_predict(case, **covariates):
    model = case.make(2).fit(Y, covariates=covariates)
    return model, laws(model, Y, covariates=covariates)


def test_lagged_and_known_covariates_enter_when_they_should(case):
    without = case.make(2).fit(Y).score(Y)
    shifted = np.append(0, X[:-1])
    for data in (lw.Sequences(Y, {"x": X}), lw.Sequences(Y, known={"x": shifted})):
        assert case.make(2).fit(data).score(data) > without + 0.08
    too_late = lw.Sequences(Y, {"x": shifted})
    assert case.make(2).fit(too_late).score(too_late) < without + 0.05


def test_a_static_covariate_is_used(case):
    rng = np.random.default_rng(0)
    groups = ["low", "high"] * 100
    y = [rng.choice(["a", "b"], 4, p=[0.85, 0.15] if group == "low" else [0.15, 0.85]) for group in groups]
    model = case.make(1).fit(lw.Sequences(y, static={"group": groups}))
    low, high = (
        only_series(model.forecast(lw.Sequences(["a"], static={"group": [g]}), 1)) for g in groups[:2]
    )
    assert low.loc[1, "a"] > high.loc[1, "a"] + 0.4


def test_a_missing_value_affects_only_the_rows_that_need_it(case):
    clean, expected = fit_and_predict(case, x=X)
    holed = np.where(np.arange(600) % 100 == 50, np.nan, X)
    model, probabilities = fit_and_predict(case, x=holed)
    assert_laws(probabilities, (600, 2))
    assert clean.n_obs_ - 12 <= model.n_obs_ <= clean.n_obs_
    assert np.median(np.abs(probabilities - expected)) < 0.02 + case.tolerance
    assert any("missing" in note for note in model.summary().notes)


def test_constant_and_duplicated_covariates_are_noted(case):
    model, probabilities = fit_and_predict(case, x=X, twice=2 * X + 1, flat=np.ones(600))
    assert np.abs(probabilities - fit_and_predict(case, x=X)[1]).mean() < 0.01 + case.tolerance
    notes = " ".join(model.summary().notes)
    assert "flat" in notes
    assert "twice" in notes


@settings(max_examples=3)
@example(scale=1e9, shift=0)
@example(scale=1e-9, shift=0)
@example(scale=1e3, shift=1e6)
@given(scale=st.floats(1e-6, 1e6), shift=st.floats(-100, 100))
def test_units_do_not_matter(case, scale, shift):
    assert_same(case, fit_and_predict(case, x=(X + shift) * scale)[1], fit_and_predict(case, x=X)[1])


def test_separation_leaves_predictions_finite(case):
    y = ["b", *np.where(X[:-1] > 0, "a", "b")]
    model = case.make(1).fit(y, covariates={"x": X})
    assert model.score(y, covariates={"x": X}) > -0.35
    assert np.isfinite(model.score(y, covariates={"x": -100 * X}))


def test_a_new_category_is_named(case):
    levels = np.where(X > 0, "up", "down").astype(object)
    model = case.make(2).fit(Y, covariates={"x": levels})
    levels[5] = "sideways"
    with pytest.warns(lw.DataWarning, match="sideways"):
        assert_laws(laws(model, Y, covariates={"x": levels}), (600, 2))


def test_columns_are_matched_by_name(case):
    model, expected = fit_and_predict(case, x=X, z=Z)
    np.testing.assert_array_equal(laws(model, Y, covariates={"z": Z, "extra": -X, "x": X}), expected)
    with pytest.raises(lw.LagwiseError, match="'x'"):
        model.predict_proba(Y, covariates={"z": Z})


def test_future_covariates_are_asked_for_and_used(case):
    model, history = fit_and_predict(case, x=X)[0], lw.Sequences(Y, {"x": X})
    assert only_series(model.forecast(history, 1)).shape == (1, 2)
    with pytest.raises(lw.LagwiseError, match=r"'x'.*future="):
        model.forecast(history, 3)
    forecast = only_series(model.forecast(history, 3, future={"low": {"x": -2}, "high": {"x": 2}}))
    assert forecast.loc[("high", 3), "b"] > forecast.loc[("low", 3), "b"] + 0.4
    with pytest.raises(lw.LagwiseError, match=r"'x'.*covariates="):
        model.simulate(10)
    assert (
        only_series(model.simulate(300, covariates={"x": np.full(300, 2.0)}, random_state=0)) == "b"
    ).mean() > 0.7
