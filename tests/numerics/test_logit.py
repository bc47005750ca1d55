import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax
from statsmodels.discrete.discrete_model import MNLogit

from lagwise.numerics.logit import fit_multinomial_logit


@pytest.fixture
def sample():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(400), rng.normal(size=(400, 2))])
    return design, (design @ rng.normal(size=(3, 4)) + rng.gumbel(size=(400, 4))).argmax(axis=1)


def test_the_fit_its_information_and_its_scores_equal_statsmodels(sample):
    design, y = sample
    fit, peer = fit_multinomial_logit(design, y, 4), MNLogit(y, design).fit(disp=0)
    assert fit.converged
    assert fit.loglik == pytest.approx(peer.llf)
    np.testing.assert_allclose(fit.coefficients[1:], peer.params.T, atol=1e-8)
    np.testing.assert_allclose(np.linalg.inv(fit.information), peer.cov_params(), atol=1e-8)
    np.testing.assert_allclose(fit.scores(design), peer.model.score_obs(peer.params.ravel("F")), atol=1e-8)


def test_fractional_counts_are_weighted_copies_of_the_rows(sample):
    design, _ = sample
    counts = np.random.default_rng(1).random((400, 3))
    copies = fit_multinomial_logit(design.repeat(3, 0), np.tile(range(3), 400), 3, weights=counts.ravel())
    fit = fit_multinomial_logit(design, counts, 3)
    np.testing.assert_allclose(fit.coefficients, copies.coefficients, atol=1e-10)
    np.testing.assert_allclose(fit.information, copies.information)


@pytest.mark.parametrize("precision", [np.array([0.0, 3.0, 9.0]), np.arange(12.0).reshape(4, 3)])
def test_priors_offsets_and_ruled_out_outcomes_against_a_general_optimiser(sample, precision):
    design, y = sample
    rng = np.random.default_rng(2)
    allowed, offsets = (rng.random((400, 4)) < 0.7) | (y[:, None] == range(4)), rng.normal(size=(400, 4))

    def loss(flat):
        own = flat.reshape(4, 3)
        logs = log_softmax(np.where(allowed, design @ own.T + offsets, -np.inf), axis=1)
        penalty = precision * own**2 if precision.ndim == 1 else precision * (own - own[2]) ** 2 / 2
        return penalty.sum() - logs[range(400), y].sum()

    expected = minimize(loss, np.zeros(12)).x.reshape(4, 3)
    fit = fit_multinomial_logit(
        design, y, 4, allowed=allowed, offsets=offsets, reference=2, prior_precision=precision
    )
    np.testing.assert_allclose(fit.coefficients, expected - expected[2], atol=1e-4)
    assert not fit.probabilities[~allowed].any()


def test_a_state_that_is_never_allowed_has_no_coefficients(sample):
    design, y = sample
    fit = fit_multinomial_logit(design, y, 4, allowed=np.arange(4) > 0)
    expected = fit_multinomial_logit(design[y > 0], y[y > 0] - 1, 3)
    assert fit.free.tolist() == [False, False, True, True]
    np.testing.assert_allclose(fit.coefficients[1:], expected.coefficients, atol=1e-10)


def test_a_warm_start_may_have_any_reference(sample):
    design, y = sample
    fit = fit_multinomial_logit(design, y, 4)
    again = fit_multinomial_logit(design, y, 4, reference=3, start=fit.coefficients, max_steps=1)
    assert again.converged
    np.testing.assert_allclose(again.coefficients, fit.coefficients - fit.coefficients[3], atol=1e-9)


def test_separation_collinearity_one_state_and_no_rows_stay_finite(sample):
    design, y = sample
    separated = fit_multinomial_logit(design, 1 * (design[:, 1] > 0), 2)
    assert separated.converged
    assert -1e-6 < separated.loglik <= 0
    doubled = fit_multinomial_logit(np.hstack([design, design]), y, 4)
    assert doubled.loglik == pytest.approx(fit_multinomial_logit(design, y, 4).loglik)
    assert fit_multinomial_logit(design, 0 * y, 1).scores(design).shape == (400, 0)
    assert not fit_multinomial_logit(design[:0], y[:0], 4).coefficients.any()
