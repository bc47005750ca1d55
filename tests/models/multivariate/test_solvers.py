"""Derivatives against differences, and each solver against a slow and obvious one."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize
from scipy.special import expit, ndtr

import lagwise as lw
from lagwise.models.multivariate.estimation.joint_without_covariates import AdditiveLikelihood
from lagwise.models.multivariate.estimation.likelihood import MixtureLikelihood
from lagwise.models.multivariate.estimation.probit import ProbitLikelihood
from lagwise.models.multivariate.estimation.two_step import (
    fit_components,
    likeliest_weights,
    weight_derivatives,
)
from tests.models.multivariate.simulators import sample_of, thesis, three_series

Chain = lw.MultivariateMarkovChain


def differences(function, point, step=1e-6):
    return np.array(
        [(function(point + one) - function(point - one)) / (2 * step) for one in step * np.eye(len(point))]
    )


def assert_derivatives(value, derivatives, point):
    gradient, information = derivatives(point)
    np.testing.assert_allclose(gradient, differences(value, point), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(
        -information, differences(lambda at: derivatives(at)[0], point), rtol=1e-5, atol=1e-6
    )


@pytest.fixture(scope="module")
def holed():
    states, x = three_series(120, holes=0.15)
    return sample_of(lw.Sequences(states, {"x": x, "z": np.roll(x, 7)}, weights=[1.5]), series=1)


@pytest.mark.parametrize("precision", [0.0, 0.3])
def test_joint_derivatives(holed, precision):
    likelihood = MixtureLikelihood(holed, precision)
    point = np.append([0.4, 0.7, 0.5], np.random.default_rng(0).normal(size=likelihood.shape))
    assert_derivatives(likelihood.value, lambda at: likelihood.derivatives(at)[1:3], point)
    np.testing.assert_allclose(likelihood.value_and_gradient(point)[1], likelihood.derivatives(point)[1])


@pytest.mark.parametrize("intercept", [0.5, -3.0, -math.inf])
def test_probit_derivatives(holed, intercept):
    likelihood = ProbitLikelihood(holed, fit_components(holed).components)
    fixed = [intercept] * (intercept == -math.inf)

    def derivatives(point):
        gradient, information = likelihood.derivatives(np.append(fixed, point))[1:3]
        return gradient[len(fixed) :], information[len(fixed) :, len(fixed) :]

    point = np.array([intercept, 1.2, -0.7, 2.0])[len(fixed) :]
    assert_derivatives(lambda at: likelihood.value(np.append(fixed, at)), derivatives, point)


def test_weight_derivatives():
    rng = np.random.default_rng(0)
    observed, mass = rng.random((3, 40)), rng.random(40)
    assert_derivatives(
        lambda at: mass @ np.log(at @ observed),
        lambda at: weight_derivatives(observed, mass, at @ observed),
        np.array([0.2, 0.5, 0.3]),
    )


def test_additive_derivatives(holed):
    likelihood, pasts = AdditiveLikelihood(holed), holed.inputs

    def value(flat):
        terms = flat.reshape(3, 9)
        terms = np.hstack([terms, np.add.reduceat(terms * pasts.shares, pasts.first[:-1], axis=1)])
        return np.log(terms[holed.y, pasts.cells].sum(axis=0)).mean()

    def derivatives(flat):
        gradient, blocks = likelihood.derivatives(flat.reshape(3, 9))
        return gradient.ravel(), np.einsum("yz,yab->yazb", np.eye(3), blocks).reshape(27, 27)

    assert_derivatives(value, derivatives, np.random.default_rng(0).uniform(0.05, 0.2, 27))


@pytest.mark.parametrize("seed", range(5))
def test_the_weights_meet_the_conditions_for_a_maximum(seed):
    rng = np.random.default_rng(seed)
    observed = rng.random((8, 60)) * rng.uniform(0.3, 1, (8, 1)) * (rng.random((8, 60)) < 0.8)
    observed[7] = observed[0]
    weights, _, converged = likeliest_weights(observed, np.ones(60))
    slopes = (observed / (weights @ observed)).mean(axis=1)
    assert converged
    assert weights.min() == 0
    assert slopes.max() < 1 + 1e-8
    np.testing.assert_allclose(slopes[weights > 0], 1, atol=1e-8)


def test_the_joint_fit_without_covariates_is_where_em_ends():
    states = three_series(400)[0]
    a, b, c = map(np.array, states.values())
    y, pasts = c[2:], [series[2 - lag : 400 - lag] for series in (a, b, c) for lag in (1, 2)]
    terms = [np.full((past.max() + 1, 4), 1 / 24) for past in pasts]
    for _ in range(3000):
        parts = np.array([table[past, y] for table, past in zip(terms, pasts, strict=True)])
        for table, past, share in zip(terms, pasts, parts / parts.sum(axis=0), strict=True):
            counts = np.bincount(4 * past + y, share + 1e-300, table.size).reshape(table.shape)
            table[:] = share.mean() * counts / counts.sum(axis=1, keepdims=True)
    model = Chain(2, shrinkage=0).fit(states)
    assert -1e-9 < model.equation_loglik_["c"] - np.log(parts.sum(axis=0)).sum() < 1e-3
    np.testing.assert_allclose(
        model.predict_proba(states)["c"][np.arange(2, 400), y], parts.sum(axis=0), atol=1e-3
    )


def test_the_joint_fit_and_its_errors_match_a_general_optimiser():
    data = thesis(0.6, 6000, seed=1)
    s1, s2, x = data.to_frame().to_numpy(dtype=float).T
    one, two = s1[:-1].astype(int), s2[:-1].astype(int)

    def loss(point):
        logits = point[1:].reshape(2, 2, 2)
        own, other = (
            expit(table[past, 0] + table[past, 1] * x[:-1])
            for table, past in zip(logits, (one, two), strict=True)
        )
        chance = point[0] * own + (1 - point[0]) * other
        return -np.log(np.where(s1[1:] == 1, chance, 1 - chance)).sum()

    model = Chain().fit(data)
    table = model.coefficients().query("target == 's1'")
    point = np.append(model.weights_[0, 0, 0], table["estimate"])
    start = [0.6, 0.31, 0.73, 0.73, 0.54, 0.35, 0.05, 0.85, 0.03]
    best = minimize(loss, start, method="L-BFGS-B", bounds=[(0.01, 0.99)] + [(None, None)] * 8, tol=1e-13)
    assert model.equation_loglik_["s1"] == pytest.approx(-loss(point), abs=1e-7)
    assert loss(point) == pytest.approx(best.fun, abs=1e-3)
    hessian = differences(lambda at: differences(loss, at, 1e-4), point, 1e-4)
    errors = np.append(model.weights_se_[0, 0, 0], table["std_error"])
    np.testing.assert_allclose(errors, np.sqrt(np.linalg.inv(hessian).diagonal()), rtol=1e-3)


def test_the_first_step_matches_statsmodels_in_the_users_units():
    states, x = three_series(1500)
    x = 100 + 20 * x
    table = Chain(estimator="two-step").fit(states, covariates={"x": x}).coefficients()
    found = table.query("target == 'c' and source == 'b' and source_state == 2")
    rows = np.flatnonzero(np.array(states["b"][:-1]) == 2)
    expected = sm.MNLogit(np.array(states["c"])[rows + 1], sm.add_constant(x[rows])).fit(disp=0)
    np.testing.assert_allclose(found["estimate"], expected.params.T.ravel(), atol=1e-6)
    np.testing.assert_allclose(found["std_error"], expected.bse.T.ravel(), rtol=1e-4)


def test_the_programme_beats_every_weight_on_a_grid():
    a, b, _ = (np.array(one) for one in three_series(90, seed=3)[0].values())
    shares, carried = np.bincount(b) / 90, []
    for source in (a, b):
        counts = np.zeros((source.max() + 1, 3))
        np.add.at(counts, (source[:-1], b[1:]), 1)
        carried.append(np.bincount(source) / 90 @ (counts / counts.sum(axis=1, keepdims=True)))
    found = Chain(estimator="lp").fit({"a": a, "b": b}).weights_[1, :, 0]
    grid = np.linspace([0, 1], [1, 0], 1001)
    assert np.abs(found @ carried - shares).max() <= np.abs(grid @ carried - shares).max(axis=1).min() + 1e-12


def test_the_probit_fit_matches_a_general_optimiser():
    states = three_series(600)[0]
    model = Chain(link="probit").fit(states)
    parts = [
        model.transition_matrix("c", name, component=True).to_numpy()[states[name][:-1]] for name in "abc"
    ]

    def loss(point):
        cumulative = ndtr(point[0] + np.tensordot(point[1:], parts, 1))
        return -np.log(cumulative[np.arange(599), states["c"][1:]] / cumulative.sum(axis=1)).sum()

    best = minimize(loss, [-1, 1, 1, 1], method="SLSQP", bounds=[(-10, 5)] + [(-8, 8)] * 3, tol=1e-12)
    assert model.equation_loglik_["c"] == pytest.approx(-best.fun, abs=1e-5)
    assert loss([model.intercepts_["c"], *model.weights_[2, :, 0]]) == pytest.approx(best.fun, abs=1e-5)


def test_a_model_too_large_for_newton_still_beats_the_two_step_fit():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500)
    data = lw.Sequences((rng.integers(4, size=1500) + 3 * (x > 0)).cumsum() % 15, known={"x": x})
    assert Chain(n_starts=2).fit(data).loglik_ >= Chain(estimator="two-step").fit(data).loglik_


def test_blocks_of_rows_give_the_same_gradient(holed, monkeypatch):
    whole = MixtureLikelihood(holed, 0.3)
    point = np.append([0.4, 0.7, 0.5], np.random.default_rng(0).normal(size=whole.shape))
    expected = whole.value_and_gradient(point)
    for name in ("_BLOCK_CELLS", "_FEWEST_BLOCK_ROWS"):
        monkeypatch.setattr(f"lagwise.models.multivariate.equation_rows.{name}", 17)
    split = MixtureLikelihood(holed.taken(np.arange(len(holed.y))), 0.3)
    assert len(split.inputs.blocks) > 3
    for found, wanted in zip(split.value_and_gradient(point), expected, strict=True):
        np.testing.assert_allclose(found, wanted)


def test_the_search_for_large_fits_ends_where_newton_does(monkeypatch):
    states, x = three_series(3000)
    data = lw.Sequences({name: states[name] for name in "ab"}, {"x": x})
    expected = Chain(2, n_starts=2).fit(data)
    for name in ("_FEWEST_LARGE", "_LARGE_WORK"):
        monkeypatch.setattr(f"lagwise.models.multivariate.estimation.joint.{name}", 0)
    found = Chain(2, n_starts=2).fit(data)
    assert found.score(data) == pytest.approx(expected.score(data), abs=2e-3)
    np.testing.assert_allclose(found.influence_, expected.influence_, atol=0.01)
