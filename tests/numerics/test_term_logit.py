import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax

from lagwise.numerics.term_logit.design import TermDesign
from lagwise.numerics.term_logit.fitting import INTERCEPT, ObservedStates, fit_terms
from lagwise.numerics.term_logit.information import TermInformation
from lagwise.numerics.term_logit.layout import TermColumns
from lagwise.numerics.term_logit.posterior import TermPosterior


def problem(n_states, n=400, seed=0):
    """An intercept, a number, a category, and a bonus for one state that differs by row."""
    rng = np.random.default_rng(seed)
    x, level, target = (
        rng.normal(size=(n, 1)),
        rng.integers(3, size=(n, 1)),
        rng.integers(n_states, size=(n, 1)),
    )
    scores = x * np.linspace(-1, 1, n_states) + 1.5 * (target == np.arange(n_states))
    y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    terms = {
        INTERCEPT: TermColumns.of(n_states, 1, 0, np.ones((n, 1))),
        "x": TermColumns.of(n_states, 1, 0, x),
        "idle": TermColumns.of(n_states, 3, level, 1.0),
        "bonus": TermColumns.of(n_states, 1, 0, np.ones((n, 1)), target),
    }
    return terms, ObservedStates(y, rng.integers(1, 3, n).astype(float), n_states)


def plain_logs(terms, coefficients, n_states):
    scores = np.zeros((len(terms[INTERCEPT].index), n_states))
    for name, values in coefficients.items():
        term = terms[name]
        for row, entry in np.ndindex(term.index.shape):
            states = slice(None) if term.states is None else [term.states[row, entry]]
            scores[row, states] += float(term.values[row, entry]) * values[:, term.index[row, entry]]
    return log_softmax(scores, axis=1)


def plain_information(terms, layout, weights, laws):
    """Each state's centred scores, weighed by its variance, as one dense matrix."""
    n_states, effects = layout.n_states, np.zeros((*laws.shape, layout.size))
    for name, term in terms.items():
        for row, entry in np.ndindex(term.index.shape):
            places, value = layout.places[name][:, term.index[row, entry]], float(term.values[row, entry])
            if term.states is None:
                effects[row, np.arange(n_states), places] += value
            else:
                effects[row, :, places[0]] += value * (
                    (np.arange(n_states) == term.states[row, entry]) - 1 / n_states
                )
    variances = weights[:, None] * laws * (1 - laws) * n_states / (n_states - 1)
    return np.einsum("rsi,rs,rsj->ij", effects, variances, effects)


@pytest.mark.parametrize("n_states", [2, 3, 10])
def test_the_passes_equal_plain_sums_and_differences(n_states):
    terms, rows = problem(n_states, 60)
    design = TermDesign(terms, n_states)
    theta, direction = np.random.default_rng(1).normal(size=(2, design.layout.size))

    def loglik(vector):
        logs = plain_logs(terms, {name: vector[at] for name, at in design.layout.places.items()}, n_states)
        return rows.weights @ logs[np.arange(60), rows.y]

    value, gradient, _ = design.passes.evaluate(rows.y, rows.weights, theta)
    up, down = loglik(theta + 1e-4 * direction), loglik(theta - 1e-4 * direction)
    assert value == pytest.approx(loglik(theta))
    assert gradient @ direction == pytest.approx((up - down) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("n_states", [2, 3, 10])
@pytest.mark.parametrize(
    "earlier", [(INTERCEPT, "x", "idle", "bonus"), (INTERCEPT, "idle"), (INTERCEPT, "bonus", "gone")]
)
def test_the_posterior_equals_dense_algebra_whatever_the_information_was_carried_from(n_states, earlier):
    terms, rows = problem(n_states, 120)
    design, rng = TermDesign(terms, n_states), np.random.default_rng(2)
    layout, laws = design.layout, rng.dirichlet(np.full(n_states, 3.0), 120)
    before = TermDesign({name: terms.get(name, terms["x"]) for name in earlier}, n_states)
    precision = layout.vector({INTERCEPT: 0.5, "x": 2, "idle": 7, "bonus": 3})
    posterior = TermPosterior(TermInformation.at(before, rows.weights, laws).for_design(design), precision)
    covariance = np.linalg.inv(plain_information(terms, layout, rows.weights, laws) + np.diag(precision))

    vector = rng.normal(size=layout.size)
    expected = covariance @ vector
    free = layout.free_part(expected)
    free -= free.mean(axis=0)
    np.testing.assert_allclose(posterior.covariance_times(vector), expected, atol=1e-9)
    assert posterior.determined()[-1] == pytest.approx(1 - precision[-1] * covariance[-1, -1])
    # The determinants cancel between two sets of values, which leaves the distance from 0.
    chosen = layout.vector({"idle": 1, "bonus": 1})
    kept = chosen > 0
    distance = vector[kept] @ np.linalg.solve(covariance[kept][:, kept], vector[kept])
    ratios = [posterior.log_bayes_factor(one, chosen) for one in (vector, 0 * vector)]
    assert ratios[0] - ratios[1] == pytest.approx(distance / 2)
    if n_states == 2:
        assert ratios[1] == pytest.approx(
            np.linalg.slogdet(covariance[kept][:, kept] * precision[kept])[1] / 2
        )
        assert posterior.log_occam == pytest.approx(np.linalg.slogdet(covariance * precision)[1] / 2)


def test_data_drawn_from_seed_0_give_a_fair_sample_of_the_information():
    y = (np.random.default_rng(0).random((30_000, 1)) < 0.5).astype(int)
    design = TermDesign({"state": TermColumns.of(2, 2, y, 1.0)}, 2)
    information = TermInformation.at(design, np.ones(30_000), np.full((30_000, 2), 0.5))
    np.testing.assert_allclose(information.diagonals[0], np.bincount(y[:, 0]) / 4, rtol=0.06)


@pytest.mark.parametrize("n_states", [2, 4])
def test_the_fit_is_the_posterior_mode_and_the_evidence_tells_idle_terms(n_states):
    terms, rows = problem(n_states)
    rows = rows._replace(weights=np.ones(400))
    fit = fit_terms(terms, rows, tolerance=1e-9)
    design = TermDesign({name: terms[name] for name in fit.coefficients}, n_states)
    precision = design.layout.vector(fit.precisions)

    def loss(theta):
        value, gradient, _ = design.passes.evaluate(rows.y, rows.weights, theta)
        return precision @ theta**2 / 2 - value, precision * theta - gradient

    best = minimize(loss, np.zeros(design.layout.size), jac=True, tol=1e-10).x
    np.testing.assert_allclose(design.layout.vector(fit.coefficients), best, atol=1e-3)
    assert fit.log_bayes_factor(["bonus"]) > 20
    assert fit.log_bayes_factor(["idle"]) < 2
