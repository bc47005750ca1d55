"""The published figures, and the real data sets."""

import math

import numpy as np
import pytest

import lagwise as lw
from lagwise.models.multivariate.estimation.two_step import (
    fit_components,
    likeliest_weights,
    weight_derivatives,
)
from tests.models.multivariate.simulators import sample_of
from tests.support import shared_path


def stocks(**keywords):
    return lw.read(shared_path("stockreturns.csv"), state=["sp500", "djia"], **keywords)


def test_two_step_with_the_spread():
    model = lw.MultivariateMarkovChain(estimator="two-step").fit(stocks(known=["spread_1"]))
    assert model.n_obs_ == 2580
    np.testing.assert_allclose(model.weights_[:, 0, 0], [0.686014, 0.630230], atol=1e-6)
    np.testing.assert_allclose(model.weights_se_[:, :, 0], [[0.171324] * 2, [0.176365] * 2], atol=1e-6)
    assert model.equation_loglik_ == pytest.approx({"sp500": -2636.9227, "djia": -2637.1932}, abs=1e-4)
    assert model.summary().table["p_value"].iloc[1] == pytest.approx(0.066, abs=1e-3)
    assert "conditional on the first step" in " ".join(str(model.summary()).split())


def test_two_step_without_covariates():
    model = lw.MultivariateMarkovChain(estimator="two-step").fit(stocks())
    np.testing.assert_allclose(model.weights_[:, 0, 0], [0.620152, 0.588212], atol=1e-6)
    assert model.equation_loglik_ == pytest.approx({"sp500": -2645.7828, "djia": -2644.7251}, abs=1e-4)


def test_probit_and_its_limit():
    model = lw.MultivariateMarkovChain(link="probit").fit(stocks())
    assert model.equation_loglik_["sp500"] == pytest.approx(-2645.732, abs=1e-3)
    assert math.isfinite(model.intercepts_["sp500"])
    assert model.intercepts_["djia"] == -math.inf
    assert any("djia" in note and "minus infinity" in note for note in model.summary().notes)


@pytest.mark.parametrize(
    ("series", "weight", "error", "loglik"),
    [(0, 0.685660, 0.171241, -2636.355), (1, 0.629992, 0.176310, -2636.622)],
)
def test_table_v_leaves_the_last_transition_out_of_the_weight_step(series, weight, error, loglik):
    sample = sample_of(stocks(known=["spread_1"]), series=series)
    observed, ones = fit_components(sample).components.observed(sample)[:, :-1], np.ones(2579)
    weights, found, _ = likeliest_weights(observed, ones)
    information = weight_derivatives(observed, ones, weights @ observed)[1]
    # The thesis's optimiser stops short in the fifth digit, and its errors are noisy in the fourth: GenMarkov
    # 0.2.1 gives the table's weights with the errors 0.171346 and 0.176383.
    assert weights[0] == pytest.approx(weight, abs=2e-5)
    assert ([1, -1] @ information @ [1, -1]) ** -0.5 == pytest.approx(error, abs=1e-4)
    assert found == pytest.approx(loglik, abs=1e-3)


def test_figure_6_has_the_probabilities_that_the_thesis_quotes_for_the_reverse_moves():
    model = lw.MultivariateMarkovChain(estimator="two-step").fit(stocks(known=["spread_1"]))
    low, high = (
        model.transition_matrix("sp500", ["sp500", "djia"], at={"spread_1": x}) for x in (-0.52, 2.97)
    )
    assert [high.loc[3, 2], high.loc[1, 3], low.loc[1, 3]] == pytest.approx([0.60, 0.27, 0.44], abs=0.005)


def test_the_joint_fit_beats_every_fit_nested_in_it():
    data = stocks(known=["spread_1"])
    joint = lw.MultivariateMarkovChain().fit(data).equation_loglik_
    for other in (
        lw.MultivariateMarkovChain(estimator="two-step").fit(data),
        lw.MultivariateMarkovChain().fit(stocks()),
    ):
        assert all(joint[name] > value for name, value in other.equation_loglik_.items())


@pytest.mark.parametrize(
    "settings", [{}, {"estimator": "two-step"}, {"estimator": "lp"}, {"link": "probit"}], ids=str
)
def test_sales_fit_with_every_estimator(settings):
    data = lw.read(shared_path("sales.csv"), state=list("ABCDE"))
    model = lw.MultivariateMarkovChain(2, **settings).fit(data)
    assert model.weights_.shape == (5, 5, 2)
    assert math.isfinite(model.loglik_)
    assert "nan" not in str(model.summary()).lower()
    assert all((probabilities > 0).all() for probabilities in model.predict_proba(data).values())
    if "link" not in settings:
        assert model.weights_.min() == 0
        np.testing.assert_allclose(model.weights_.sum(axis=(1, 2)), 1)
    if "estimator" in settings:
        assert model.loglik_ < lw.MultivariateMarkovChain(2).fit(data).loglik_ - 10


def test_the_joint_fit_of_the_sales_is_a_maximum():
    """The likelihood is concave, so it is highest where no move towards any one transition table raises it."""
    frame = lw.read(shared_path("sales.csv"), state=list("ABCDE")).to_frame()
    codes = np.array([np.unique(frame[name], return_inverse=True)[1] for name in "ABCDE"])
    states = dict(zip("ABCDE", codes, strict=True))
    model = lw.MultivariateMarkovChain(2, shrinkage=0).fit(states)
    y, steps = codes[0, 2:], np.arange(2, codes.shape[1])
    ratios = 1 / model.predict_proba(states)["A"][steps, y]
    assert model.equation_loglik_["A"] == pytest.approx(-np.log(ratios).sum())
    for past in (series[steps - lag] for series in codes for lag in (1, 2)):
        assert np.bincount(6 * past + y, ratios, 36).reshape(6, 6).max(axis=1).sum() < len(y) + 1e-3
