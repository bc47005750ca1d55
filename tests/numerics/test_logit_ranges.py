from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

from lagwise.numerics.logit import softmax
from lagwise.numerics.logit_ranges.nested import fit_nested
from lagwise.numerics.logit_ranges.regular import fit_blocks
from lagwise.numerics.logit_ranges.rows import RowsInMemory, RowsInPartitions
from simulators.covariate_trees import range_design


def in_two_partitions(design, n_states):
    """The even rows and the odd ones."""
    places = np.arange(len(design.y))
    parts = [
        (type(design)(*(one[..., first::2].copy() for one in design)), places[first::2]) for first in (0, 1)
    ]
    return RowsInPartitions(
        lambda summand, spans: sum(summand(part, np.searchsorted(own, spans)) for part, own in parts),
        n_states,
    )


@pytest.fixture(params=[RowsInMemory, in_two_partitions])
def place(request):
    return request.param


def fit_logit(place, x, y, n_states):
    return fit_blocks(place(range_design(x, y), n_states), np.array([[0, len(y), len(x) + 1]]))[0]


def sample(n_states, n=1500, width=3, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(width, n))
    probabilities = softmax(0.3 + rng.normal(size=(n_states - 1, width)) @ x)
    return x, (probabilities.cumsum(axis=0) < rng.random(n)).sum(axis=0)


def reference(x, y):
    return sm.MNLogit(y, sm.add_constant(x.T)).fit(disp=0, tol=1e-12)


@pytest.mark.parametrize("n_states", [2, 3, 5])
def test_fit_equals_statsmodels(place, n_states):
    x, y = sample(n_states)
    fit, expected = fit_logit(place, x, y, n_states), reference(x, y)
    assert not fit.separated
    assert fit.loglik == pytest.approx(expected.llf, abs=1e-8)
    np.testing.assert_allclose(fit.coefficients, expected.params.T, atol=1e-8)
    np.testing.assert_allclose(fit.covariance, expected.cov_params(), atol=1e-8)


def test_collinear_and_constant_columns_are_dropped(place):
    x, y = sample(3, width=2)
    fit = fit_logit(place, np.array([x[0], 2 * x[0] - 1, np.full(len(y), 4.0), x[1]]), y, 3)
    assert fit.kept.tolist() == [0, 1, 4]
    np.testing.assert_allclose(fit.coefficients[:, fit.kept], reference(x, y).params.T, atol=1e-8)


@pytest.mark.parametrize("kind", ["complete", "quasi", "absent class"])
def test_separation_gives_finite_coefficients_and_the_supremum(place, kind):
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
    fit = fit_logit(place, x, y, 3 if kind == "absent class" else 2)
    assert fit.separated
    assert np.abs(fit.coefficients).max() < 15
    assert fit.loglik == pytest.approx(supremum, abs=1e-6)


def test_a_far_outlier_is_not_separation(place):
    x, y = sample(2, width=1)
    x[0, 0], y[0] = 500, reference(x, y).params[1, 0] > 0
    assert not fit_logit(place, x, y, 2).separated


def nested(place, design, n_states, **options):
    ranges = np.array([[0, len(design.y), len(design.columns)]])
    return fit_nested(
        place(design, n_states), ranges, np.arange(1, len(design.columns) + 1), min_per_param=1, **options
    )


def test_nested_fits_compare_models_on_the_same_rows(place):
    x, y = sample(3)
    design = range_design(x, y)
    design.n_complete[:400] = 2
    score = nested(place, design, 3, prior_scale=None).score[0]
    assert score[1] == pytest.approx(reference(x[:1], y).llf, abs=1e-6)
    gain = reference(x[:2, 400:], y[400:]).llf - reference(x[:1, 400:], y[400:]).llf
    assert score[2] - score[1] == pytest.approx(gain, abs=1e-6)


def test_laplace_evidence_is_close_to_the_integral(place):
    x, y = sample(3, n=300, width=1)
    prior = stats.multivariate_normal(np.zeros(4), 2.5**2 / 2 * np.kron(np.eye(2) + 1, np.eye(2)))

    def log_joint(theta):
        eta = np.vstack([np.zeros(300), theta.reshape(2, 2) @ np.vstack([np.ones(300), x])])
        return special.log_softmax(eta, axis=0)[y, np.arange(300)].sum() + prior.logpdf(theta)

    mode = optimize.minimize(lambda theta: -log_joint(theta), np.zeros(4)).x
    proposal = stats.multivariate_t(mode, reference(x, y).cov_params(), df=10, seed=1)
    draws = proposal.rvs(4000)
    integral = special.logsumexp([log_joint(draw) for draw in draws] - proposal.logpdf(draws)) - np.log(4000)
    assert nested(place, range_design(x, y), 3, prior_scale=2.5).score[0, 1] == pytest.approx(
        integral, abs=0.05
    )


def test_a_table_of_many_ranges_is_the_same_in_memory_in_chunks_and_in_partitions(monkeypatch):
    x, y = sample(3, n=300)
    x[1, :100], y[280:] = 2 * x[0, :100], 1
    design = range_design(x, y)
    design.n_complete[::7], design.n_complete[3::50] = 3, 1
    ranges = np.array([[0, 300, 4], [0, 100, 4], [100, 300, 2], [280, 300, 4], [100, 105, 4], [7, 7, 4]])
    table = partial(fit_nested, ranges=ranges, widths=np.arange(1, 5), prior_scale=2.5, min_per_param=1)
    expected = table(RowsInMemory(design, 3))
    assert expected.n_params.tolist()[:3] == [[2, 4, 6, 8], [2, 4, 4, 6], [2, 4, 0, 0]]
    summed = table(in_two_partitions(design, 3))
    monkeypatch.setattr("lagwise.numerics.logit_ranges.nested._CHUNK_CELLS", 100)
    monkeypatch.setattr("lagwise.numerics.logit_ranges.rows._THREADED_WORK", 0)
    for found in (summed, table(RowsInMemory(design, 3, n_jobs=2))):
        for own, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(own, other, atol=2e-3)
