"""Values on real data that independent programs give."""

import numpy as np
import pytest

import lagwise as lw
from tests.support import shared_frame


@pytest.fixture
def rain():
    return shared_frame("canberra.csv")["RainToday"][:1000].tolist()


@pytest.fixture
def pewee():
    return shared_frame("pewee.csv")["phrase"].to_numpy()


@pytest.mark.parametrize("initial", ["auto", "condition"])
def test_forward_stepwise_on_canberra(rain, initial):
    model = lw.SparseMTD(max_lag=400, method="fs", n_lags=3, initial=initial).fit(rain)
    assert model.path_ == model.lags_ == [1, 62, 301]
    np.testing.assert_allclose(model.path_influence_, [0.063328, 0.039447, 0.041633], atol=5e-7, rtol=0)


def test_the_papers_canberra_lags_come_from_reading_backwards(rain):
    assert lw.SparseMTD(400, method="fs", n_lags=3).fit(rain[::-1]).lags_ == [1, 62, 330]


def test_only_yesterday_survives_a_test_in_canberra(rain):
    assert lw.SparseMTD(400).fit(rain).lags_ == [1]


@pytest.mark.parametrize("initial", ["auto", "condition"])
def test_forward_stepwise_on_pewee(pewee, initial):
    model = lw.SparseMTD(10, method="fs", n_lags=4, initial=initial).fit(pewee)
    assert (model.path_, model.lags_) == ([2, 1, 8, 4], [1, 2, 4, 8])
    expected = [0.499029, 0.091536, 0.049582, 0.032453]
    np.testing.assert_allclose(model.path_influence_, expected, atol=5e-7, rtol=0)


@pytest.mark.parametrize(("alpha", "lags"), [(0.05, [1, 2, 3, 4, 5, 6]), (0.2, [1, 2, 4, 6]), (1, [1, 2])])
@pytest.mark.parametrize("reach", [{"max_lag": 6}, {"candidates": range(1, 7)}])
def test_pairwise_comparisons_on_pewee(pewee, alpha, lags, reach):
    assert lw.SparseMTD(method="pcp", alpha=alpha, mu=0.5, epsilon=0.1, **reach).fit(pewee).lags_ == lags


@pytest.mark.parametrize(
    ("order", "matrices", "best_known"),
    [(2, "shared", -567.996), (2, "per-lag", -486.156), (4, "per-lag", -452.712)],
)
def test_likelihood_on_pewee(pewee, order, matrices, best_known):
    model = lw.MTD(order, matrices=matrices).fit(pewee[4 - order :])
    assert model.n_obs_ == len(pewee) - 4
    assert model.loglik_ == pytest.approx(best_known, abs=1e-3)


@pytest.mark.parametrize(("matrices", "best_known"), [("shared", -103.541), ("per-lag", -101.825)])
def test_likelihood_on_seizures(matrices, best_known):
    model = lw.MTD(8, matrices=matrices).fit(shared_frame("seizures.csv")["seizure"][6:].to_numpy())
    assert model.n_obs_ == 190
    assert model.loglik_ == pytest.approx(best_known, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_shared_matrix_on_pewee_never_fits_worse_at_a_higher_order(pewee, seed):
    fits = [
        lw.MTD(order, matrices="shared", random_state=seed).fit(pewee[6 - order :]) for order in range(1, 7)
    ]
    assert (np.diff([fit.loglik_ for fit in fits]) > -1e-6).all()
