import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

from lagwise.numerics.jit import vector_kernel
from lagwise.numerics.logit import softmax
from lagwise.numerics.logit_ranges.fits import fit_logit, fit_nested, make_design
from lagwise.numerics.sweeps import logit_rows
from lagwise.numerics.sweeps.bare_arrays import line
from lagwise.numerics.sweeps.lanes import LANES
from lagwise.numerics.vector_math import vector_exp, vector_log


def sample(n_classes, n=1500, width=3, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(width, n))
    laws = softmax(0.3 + rng.normal(size=(n_classes - 1, width)) @ x)
    return x, (laws.cumsum(axis=0) < rng.random(n)).sum(axis=0)


def reference(x, y):
    return sm.MNLogit(y, sm.add_constant(x.T)).fit(disp=0, tol=1e-12)


@vector_kernel
def exp_and_log(x, positive):
    out = np.empty((2, len(x)))
    for i in range(len(x)):
        out[0, i], out[1, i] = vector_exp(x[i]), vector_log(positive[i])
    return out


def test_vector_math_matches_numpy():
    x = np.concatenate([np.linspace(-690, 690, 5001), np.linspace(-1, 1, 5001)])
    exps, logs = exp_and_log(x, np.exp(x))
    np.testing.assert_allclose(exps, np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(logs, np.log(np.exp(x)), rtol=1e-15)


@pytest.mark.parametrize("n_classes", [2, 3, 5])
def test_fit_equals_statsmodels(n_classes):
    x, y = sample(n_classes)
    fit, expected = fit_logit(make_design(x, y), n_classes), reference(x, y)
    assert not fit.separated
    assert fit.loglik == pytest.approx(expected.llf, abs=1e-8)
    np.testing.assert_allclose(fit.coefficients, expected.params.T, atol=1e-8)
    np.testing.assert_allclose(fit.covariance, expected.cov_params(), atol=1e-8)


def test_collinear_and_constant_columns_are_dropped():
    x, y = sample(3, width=2)
    fit = fit_logit(make_design(np.array([x[0], 2 * x[0] - 1, np.full(len(y), 4.0), x[1]]), y), 3)
    assert fit.kept.tolist() == [0, 1, 4]
    np.testing.assert_allclose(fit.coefficients[:, fit.kept], reference(x, y).params.T, atol=1e-8)


@pytest.mark.parametrize("kind", ["complete", "quasi", "absent class"])
def test_separation_gives_finite_coefficients_and_the_supremum(kind):
    x, y = sample(2, n=200, width=1)
    supremum = 0.0
    if kind == "complete":
        y = x[0] > 0
    elif kind == "quasi":
        x = (x > 0) * 1.0
        y = np.where(x[0] > 0, 1, np.arange(200) % 2)
        counts = np.bincount(y[x[0] == 0])
        supremum = counts @ np.log(counts / counts.sum())
    else:
        supremum = reference(x, y).llf
    fit = fit_logit(make_design(x, y), 3 if kind == "absent class" else 2)
    assert fit.separated
    assert np.abs(fit.coefficients).max() < 15
    assert fit.loglik == pytest.approx(supremum, abs=1e-6)


def test_a_far_outlier_is_not_separation():
    x, y = sample(2, width=1)
    x[0, 0], y[0] = 500, reference(x, y).params[1, 0] > 0
    assert not fit_logit(make_design(x, y), 2).separated


def nested(design, n_classes, **options):
    ranges = np.array([[0, len(design.y), len(design.columns)]])
    return fit_nested(
        design, n_classes, ranges, np.arange(1, len(design.columns) + 1), min_per_param=1, **options
    )


def test_nested_fits_compare_models_on_the_same_rows():
    x, y = sample(3)
    design = make_design(x, y)
    design.reach[:400] = 2
    score = nested(design, 3, prior_scale=None).score[0]
    assert score[1] == pytest.approx(reference(x[:1], y).llf, abs=1e-6)
    gain = reference(x[:2, 400:], y[400:]).llf - reference(x[:1, 400:], y[400:]).llf
    assert score[2] - score[1] == pytest.approx(gain, abs=1e-6)


def test_laplace_evidence_is_close_to_the_integral():
    x, y = sample(3, n=300, width=1)
    prior = stats.multivariate_normal(np.zeros(4), 2.5**2 / 2 * np.kron(np.eye(2) + 1, np.eye(2)))

    def log_joint(theta):
        eta = np.vstack([np.zeros(300), theta.reshape(2, 2) @ np.vstack([np.ones(300), x])])
        return special.log_softmax(eta, axis=0)[y, np.arange(300)].sum() + prior.logpdf(theta)

    mode = optimize.minimize(lambda theta: -log_joint(theta), np.zeros(4)).x
    proposal = stats.multivariate_t(mode, reference(x, y).cov_params(), df=10, seed=1)
    draws = proposal.rvs(4000)
    integral = special.logsumexp([log_joint(draw) for draw in draws] - proposal.logpdf(draws)) - np.log(4000)
    assert nested(make_design(x, y), 3, prior_scale=2.5).score[0, 1] == pytest.approx(integral, abs=0.05)


@vector_kernel
def chances_and_loglik(eta, y, weights, count):
    return logit_rows.to_chance(count, line(eta), line(y, 1), 1, line(weights, 1))


def test_a_sweep_reads_exactly_its_rows():
    rng = np.random.default_rng(0)
    for count in range(2 * LANES + 2):
        log_odds, y = 5 * rng.normal(size=3 * LANES), rng.integers(2, size=count + 2, dtype=np.int32)
        weights, chances = np.r_[np.nan, rng.random(count), np.nan], log_odds.copy()
        expected = weights[1:-1] @ special.log_expit(log_odds[:count] * (2 * y[1:-1] - 1))
        assert chances_and_loglik(chances, y, weights, count) == pytest.approx(expected, rel=1e-13)
        np.testing.assert_allclose(chances[:count], special.expit(log_odds[:count]), rtol=1e-14)
