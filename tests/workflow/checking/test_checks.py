import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lagwise as lw
from lagwise.display.text import checks as verdicts
from tests.contract.samples import LAW, chain, driven


def third_lag(n, seed=0):
    rng, y = np.random.default_rng(seed), [0, 1, 0]
    for uniform in rng.random(n):
        y.append(y[-3] if uniform < 0.85 else 1 - y[-3])
    return y


def test_the_right_model_passes_every_check():
    checks = lw.check(lw.MarkovChain.from_parameters(LAW, list("abc")), chain(3000, seed=1))
    assert not verdicts.miscalibrated(checks.calibration).any()
    assert not verdicts.dependent(checks.residual_dependence).any()
    assert not verdicts.wrong_runs(checks.run_lengths).any()
    np.testing.assert_allclose(checks.run_lengths["simulated_mean"], 1 / (1 - np.diag(LAW)), rtol=0.05)


def test_first_rows_that_the_fit_left_out_are_not_checked():
    panel = [chain(70, 3 * seed) for seed in range(300)]
    assert not verdicts.miscalibrated(lw.check(lw.CovariateContextTree().fit(panel), panel).calibration).any()


def test_too_few_rows_get_no_verdict():
    checks = lw.check(lw.MarkovChain(order=1).fit(chain(500)), list("abca"))
    assert checks.residual_dependence["p_value"].isna().all()
    assert all("too few" in finding for finding in checks.summary().findings)


def test_a_wrong_model_fails_them():
    findings = " ".join(
        lw.check(lw.MarkovChain(order=0).fit(list("aaabc") * 50), chain(3000)).summary().findings
    )
    for fault in ("Calibration is off", "Dependence remains at lags 1", "differ in length"):
        assert fault in findings


def test_a_missed_lag_is_named():
    table = lw.check(
        lw.MarkovChain(order=1).fit(third_lag(2000)), third_lag(2000), max_lag=5
    ).residual_dependence
    assert table.loc[table["statistic"].idxmax(), "lag"] == 3


def test_the_dependence_test_is_pearsons_under_a_constant_law():
    rng = np.random.default_rng(0)
    states, past = rng.integers(3, size=900), rng.integers(4, size=900)
    laws = np.tile(np.bincount(states) / 900, (900, 1))
    expected = stats.chi2_contingency(pd.crosstab(past, states))
    assert dependence_test(states, laws, np.ones(900), past) == pytest.approx(
        (expected.statistic, expected.dof)
    )


def test_surprise_finds_the_odd_row_and_the_odd_sequence():
    model = lw.MarkovChain(order=1).fit(chain(5000))
    panel = [*(chain(60, seed) for seed in range(200)), list("acc") * 20]
    by_sequence = lw.surprise(model, panel, by="sequence")
    assert by_sequence["z"].idxmax() == 200
    assert by_sequence["z"][:200].std() == pytest.approx(1, abs=0.15)
    row = ["a", "a", None, "a", "c"]
    np.testing.assert_allclose(lw.surprise(model, row)["surprise"], -model.score_samples(row))


def test_covariate_effects_equal_the_change_in_the_true_logit():
    model = lw.CovariateContextTree.from_parameters({("a",): (-1, [1.5]), ("b",): (1, [1.5])})
    y, x, _ = driven(300)
    eta = np.where(np.array(y[:-1]) == "b", 1, -1) + 1.5 * x[:-1]
    expected = (special.expit(eta + 0.75) - special.expit(eta - 0.75)).sum() / 300
    table = lw.covariate_effects(model, y, covariates={"x": x})
    np.testing.assert_allclose(table["effect"], [-expected, expected])
    opposed = lw.CovariateContextTree.from_parameters({("a",): (-1, [1.5]), ("b",): (-1, [-1.5])})
    row = lw.covariate_effects(opposed, y, covariates={"x": x}).iloc[1]
    assert abs(row["effect"]) < 0.05 < 0.2 < row["mean_size"]
