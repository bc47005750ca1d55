"""MTD estimates under holes, short sequences, rare states and dependence."""

import numpy as np
import pytest
import statsmodels.api as sm

import lagwise as lw
from simulators.messy_chains import copying_paths, with_holes

forms = pytest.mark.parametrize("matrices", ["per-lag", "shared"])


def test_short_sequences_do_not_favour_the_nearer_lag():
    paths = copying_paths(np.random.default_rng(0), 4000, 5, {1: 0.4, 2: 0.4}, [0.5, 0.5])
    model = lw.MTD(2, matrices="shared").fit(paths.tolist())
    assert abs(model.weights_[0] - 0.5) < 3 * model.weights_se_[0] < 0.05
    assert "12,000 rows with a state at every lag" in " ".join(model.summary().notes)


@forms
def test_holes_do_not_spread_a_lags_influence(matrices):
    rng = np.random.default_rng(0)
    y = with_holes(rng, copying_paths(rng, 1, 20_000, {1: 0.8}, [0.5, 0.5]), 0.2)[0]
    model = lw.MTD(3, matrices=matrices).fit(y)
    np.testing.assert_allclose(model.oscillation_, [0.8, 0, 0], atol=0.03)
    for history in ([0, 0, None], [None, 0, 1], [1]):
        laws = model.forecast(history, 2).to_numpy()
        paths = np.array([model.predict_proba([*history, state, 0])[-2:] for state in (0, 1)])
        np.testing.assert_allclose(laws, [paths[0, 0], paths[0, 0] @ paths[:, 1]])
    assert model.predict_proba([0, 0, None, 0])[-1, 0] > 0.55  # an older state still stands in


def test_a_lag_that_no_row_has_is_called_untested():
    model = lw.MTD(3).fit(copying_paths(np.random.default_rng(0), 500, 3, {1: 0.5}, [0.5, 0.5]).tolist())
    assert model.oscillation_[0] == pytest.approx(0.5, abs=0.1)
    assert model.summary().findings[-1] == "Influence is untested at lag 3."


@forms
@pytest.mark.parametrize("rows", [[0], [0, 400, 900, 1500]])
def test_a_rare_state_is_no_influence(matrices, rows):
    y = copying_paths(np.random.default_rng(0), 1, 2000, {1: 0.3}, [0.5, 0.5])[0]
    y[rows] = 2
    model = lw.MTD(3, matrices=matrices).fit(y)
    np.testing.assert_allclose(model.oscillation_, [0.3, 0, 0], atol=0.06)
    assert model.summary().findings[0].startswith("Lag 1 has the most")
    assert "Too rare to show an effect at some lags: 2" in " ".join(model.summary().notes)


def test_a_rare_state_keeps_an_effect_that_it_has():
    y = np.random.default_rng(0).integers(2, size=2000)
    for start in range(100, 2000, 500):
        y[start : start + 6] = 2
    assert lw.MTD(1).fit(y).matrices_[0, 2, 2] == pytest.approx(5 / 6)


@forms
def test_robust_errors_are_those_of_a_clustered_regression(matrices):
    rng = np.random.default_rng(0)
    paths = copying_paths(rng, 80, 60, {1: 0.3}, rng.dirichlet([1, 1], 80))
    people = np.arange(80).repeat(59)
    fit = sm.OLS(paths[:, 1:].ravel(), sm.add_constant(paths[:, :-1].ravel())).fit(
        cov_type="cluster", cov_kwds={"groups": people}
    )
    robust, plain = (
        lw.MTD(1, matrices=matrices, errors=one).fit(paths.tolist()) for one in ("robust", "model")
    )
    assert robust.oscillation_se_[0] == pytest.approx(fit.bse[1], rel=0.01)
    assert plain.oscillation_se_[0] < 0.6 * fit.bse[1]


@forms
def test_a_state_that_comes_only_last_leaves_the_others_their_errors(matrices):
    y = np.repeat(np.random.default_rng(0).integers(2, size=60), 3).tolist()
    plain, ended = (lw.MTD(2, matrices=matrices, errors="model").fit(one) for one in (y, [*y, 2]))
    assert ended.oscillation_se_[0] == pytest.approx(plain.oscillation_se_[0], rel=0.2)


def test_lags_that_cannot_be_told_apart_are_untested_for_a_stated_reason():
    model = lw.MTD(2).fit([0, 1] * 100)  # each lag determines the other
    assert model.summary().findings[-1] == "Influence is untested at lags 1 and 2."
    assert "cannot tell them apart" in " ".join(model.summary().notes)


def test_a_shared_matrix_is_the_same_for_any_seed_and_counts_its_starts():
    y = np.random.default_rng(66).integers(6, size=150)  # so few rows leave many local maxima
    fits = [lw.MTD(6, matrices="shared", random_state=seed).fit(y) for seed in range(4)]
    assert np.ptp([fit.loglik_ for fit in fits]) < 1e-3
    assert "starts reached the best log-likelihood" in " ".join(fits[0].summary().notes)


def test_noise_has_no_strongest_lag():
    findings = lw.MTD(3).fit(np.random.default_rng(0).integers(3, size=2000)).summary().findings
    assert findings == ["No influence beyond chance was found at lags 1 to 3."]


def test_fsc_keeps_no_lag_of_noise_or_says_that_it_may():
    noise = np.random.default_rng(0).integers(2, size=(40, 1000))
    assert sum(bool(lw.SparseMTD(10, method="fsc").fit(y).lags_) for y in noise) <= 1
    loose = [lw.SparseMTD(10, method="fsc", alpha=0.35).fit(y) for y in noise]
    kept = [model for model in loose if model.lags_]
    assert len(kept) > 3
    assert "untested" in kept[0].summary().findings[1]
