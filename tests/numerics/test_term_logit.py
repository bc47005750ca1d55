import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax

from lagwise.numerics.term_logit.design import Columns, Design
from lagwise.numerics.term_logit.fitting import INTERCEPT, Rows, fit_terms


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
        INTERCEPT: Columns.of(n_states, 1, 0, np.ones((n, 1))),
        "x": Columns.of(n_states, 1, 0, x),
        "idle": Columns.of(n_states, 3, level, 1.0),
        "bonus": Columns.of(n_states, 1, 0, np.ones((n, 1)), target),
    }
    return terms, Rows(y, rng.integers(1, 3, n).astype(float), n_states)


def plain_logs(terms, coefficients, n_states):
    scores = np.zeros((len(terms[INTERCEPT].index), n_states))
    for name, values in coefficients.items():
        term = terms[name]
        for row, entry in np.ndindex(term.index.shape):
            states = slice(None) if term.states is None else [term.states[row, entry]]
            scores[row, states] += float(term.values[row, entry]) * values[:, term.index[row, entry]]
    return log_softmax(scores, axis=1)


@pytest.mark.parametrize("n_states", [2, 3, 6])
def test_the_kernels_equal_plain_sums_and_differences(n_states):
    terms, rows = problem(n_states, 60)
    design = Design(terms, n_states)
    theta, direction = np.random.default_rng(1).normal(size=(2, design.size))

    def loglik(vector):
        logs = plain_logs(terms, {name: vector[at] for name, at in design.places.items()}, n_states)
        return rows.weights @ logs[np.arange(60), rows.y]

    value, gradient, laws = design.evaluate(rows.y, rows.weights, theta)
    up, down = loglik(theta + 1e-4 * direction), loglik(theta - 1e-4 * direction)
    assert value == pytest.approx(loglik(theta))
    assert gradient @ direction == pytest.approx((up - down) / 2e-4, rel=1e-5)
    curved = design.curve(rows.y, rows.weights, laws, direction)
    assert curved @ direction == pytest.approx((2 * value - up - down) / 1e-8, rel=1e-4)
    whole = np.array([design.curve(rows.y, rows.weights, laws, unit) for unit in np.eye(design.size)])
    free, tied = design.information(rows.weights, laws)
    np.testing.assert_allclose(tied[0], whole[-design.n_tied :, -design.n_tied :], atol=1e-5)
    np.testing.assert_allclose(
        free[0] * (n_states - 1) / n_states, whole[: design.n_free, : design.n_free], atol=1e-5
    )


@pytest.mark.parametrize("n_states", [2, 4])
def test_the_fit_is_the_posterior_mode_and_the_evidence_tells_idle_terms(n_states):
    terms, rows = problem(n_states)
    rows = rows._replace(weights=np.ones(400))
    fit = fit_terms(terms, rows, tolerance=1e-9)
    design = Design({name: terms[name] for name in fit.coefficients}, n_states)
    precision = design.vector(fit.precisions)

    def loss(theta):
        value, gradient, _ = design.evaluate(rows.y, rows.weights, theta)
        return precision @ theta**2 / 2 - value, precision * theta - gradient

    best = minimize(loss, np.zeros(design.size), jac=True, tol=1e-10).x
    np.testing.assert_allclose(design.vector(fit.coefficients), best, atol=1e-3)
    assert fit.log_bayes_factor(["bonus"]) > 20
    assert fit.log_bayes_factor(["idle"]) < 2
