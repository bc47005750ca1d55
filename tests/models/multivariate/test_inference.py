"""Consistency, identification, influence and the test of who drives whom."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2_contingency

import lagwise as lw
from tests.models.multivariate.simulators import thesis, three_series

Chain = lw.MultivariateMarkovChain


def test_joint_weights_converge_where_two_step_weights_do_not():
    data = thesis(0.4, 50_000)
    joint = Chain().fit(data)
    assert joint.identified_["s1"]
    assert abs(joint.weights_[0, 0, 0] - 0.4) < 3 * joint.weights_se_[0, 0, 0] < 0.12
    assert Chain(estimator="two-step").fit(data).weights_[0, 0, 0] < 0.25


def test_without_covariates_the_weights_have_a_range_that_holds_the_truth():
    model = Chain().fit(three_series(20_000)[0])
    table = model.summary().table.loc["c"]
    assert not any(model.identified_.values())
    assert np.isnan(model.weights_se_).all()
    assert any("do not identify" in note for note in model.summary().notes)
    # c copies b in 30% of rows and itself in 30%. The rest is noise that any source could own.
    np.testing.assert_allclose(table["lowest"], [0, 0.3, 0.3], atol=0.03)
    np.testing.assert_allclose(table["highest"], [0.4, 0.7, 0.7], atol=0.05)


def test_a_two_valued_covariate_does_not_identify_the_weights():
    states, x = three_series(3000)
    model = Chain().fit(states, covariates={"high": x > 0})
    assert not model.identified_["c"]
    assert np.isnan(model.weights_se_[2]).all()


def test_influence_is_the_same_for_every_split_of_one_law():
    def split(weight):
        own, other = 0.3 * np.eye(2), 0.2 * np.eye(2)[::-1]
        parts = {
            ("a", "a"): (own + (weight - 0.3) / 2) / weight,
            ("a", "b"): (other + (0.8 - weight) / 2) / (1 - weight),
        }
        return Chain.from_parameters(
            [[weight, 1 - weight], [0, 1]], parts | {("b", "b"): np.eye(2)}, states={"a": [0, 1], "b": [0, 1]}
        )

    for weight in (0.3, 0.7):
        np.testing.assert_allclose(split(weight).influence_[:, :, 0], [[0.15, 0.1], [0, 0.5]])


@pytest.mark.parametrize("settings", [{}, {"estimator": "two-step"}, {"link": "probit"}], ids=str)
def test_the_true_links_are_found_despite_holes(settings):
    states, x = three_series(2500, holes=0.05)
    model = Chain(2, n_starts=2, **settings).fit(states, covariates={"x": x})
    found = model.drives().query("p_value < 0.001").index
    assert list(found) == [("a", "a"), ("b", "a"), ("c", "b"), ("c", "c")]
    assert model.influence_[1].argmax() == 1  # source a at lag 2
    assert model.summary().findings[1] == "b is driven by a."


def test_for_one_series_the_test_is_pearsons():
    y = np.array(three_series(500)[0]["c"])
    expected = chi2_contingency(pd.crosstab(y[:-1], y[1:]))
    found = Chain().fit(y).drives().iloc[0]
    assert (found["statistic"], found["df"]) == (pytest.approx(expected.statistic, rel=1e-3), expected.dof)


def test_a_noisy_copy_of_the_true_source_is_rarely_accused():
    p_values = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        a, noise, other = rng.integers(3, size=(3, 600))
        copy, target = np.where(rng.random(600) < 0.8, a, noise), np.where(rng.random(600) < 0.5, a, other)
        model = Chain().fit({"a": a, "copy": copy, "target": np.roll(target, 1)})
        p_values.append(model.drives().loc[("target", "copy"), "p_value"])
    assert np.mean(np.less(p_values, 0.05)) <= 0.08
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.07)


def test_one_coincidence_of_rare_states_is_not_evidence():
    a, b = np.random.default_rng(0).integers(2, size=(2, 300))
    a[100] = b[101] = 2
    assert Chain().fit({"a": a, "b": b}).drives().loc[("b", "a"), "p_value"] > 0.05


def test_sharing_the_information_gives_nearly_the_same_test(monkeypatch):
    states = three_series(6000)[0]
    own = Chain(2).fit(states).drives()
    monkeypatch.setattr("lagwise.models.multivariate.inference.drives._OWN_INFORMATION_WORK", 0)
    shared, absent = Chain(2).fit(states).drives(), own["p_value"] > 0.001
    np.testing.assert_allclose(shared["statistic"][absent], own["statistic"][absent], rtol=0.05)
    assert (shared["p_value"][~absent] < 0.001).all()


def test_twin_series_cannot_be_told_apart():
    a = three_series(500)[0]["a"]
    model = Chain(estimator="two-step").fit({"a": a, "twin": a})
    assert (model.drives()["p_value"] == 1).all()
    assert not any(model.identified_.values())


def test_the_probit_link_shows_a_negative_influence():
    sticky = [[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]]
    rng = np.random.default_rng(0)
    # The echo follows the driver, and given the driver it lowers the chance of the state that it is in.
    driver, noise = rng.integers(3, size=(2, 4000))
    echo = np.where(rng.random(4000) < 0.8, driver, noise)
    probabilities = np.exp(4 * np.array(sticky)[driver] - 1.5 * np.array(sticky)[echo])
    target = (
        probabilities.cumsum(axis=1)[:, :-1]
        < rng.random((4000, 1)) * probabilities.sum(axis=1, keepdims=True)
    ).sum(axis=1)
    data = {"target": np.roll(target, 1), "driver": driver, "echo": echo}
    weights = Chain(link="probit").fit(data).weights_[0, :, 0]
    assert weights[2] < 0 < weights[1]
    assert Chain(estimator="two-step").fit(data).weights_[0, 2, 0] == 0
