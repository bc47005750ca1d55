from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lagwise as lw
from lagwise.display.text import checks as verdicts
from lagwise.workflow.checking.error_tests import share_deviance
from lagwise.workflow.checking.model_on_data import ModelOnData
from lagwise.workflow.checking.residuals import Residuals
from simulators.messy import CONDITIONS, Condition, as_sequences, messy_frame
from tests.contract.samples import LAW, chain
from tests.workflow.samples import third_lag


def flags(checks):
    """Whether calibration, lags, runs and other sources are flagged."""
    found = (
        verdicts.is_flagged(checks.calibration),
        verdicts.is_flagged(checks.residual_dependence),
        verdicts.is_flagged(checks.run_lengths),
        verdicts.is_flagged(checks.other_dependence),
    )
    return [bool(one.any()) for one in found]


def text_of(checks):
    return " ".join(checks.summary().findings)


def test_the_right_model_passes_every_check():
    checks = lw.check(lw.MarkovChain.from_parameters(LAW, list("abc")), chain(3000, seed=1))
    assert not verdicts.is_flagged(checks.calibration).any()
    assert not verdicts.is_flagged(checks.residual_dependence).any()
    assert not verdicts.is_flagged(checks.run_lengths).any()
    np.testing.assert_allclose(checks.run_lengths["simulated_mean"], 1 / (1 - np.diag(LAW)), rtol=0.05)


def test_first_rows_that_the_fit_left_out_are_not_checked():
    panel = [chain(70, 3 * seed) for seed in range(300)]
    assert not verdicts.is_flagged(lw.check(lw.CovariateContextTree().fit(panel), panel).calibration).any()


def test_too_few_rows_get_no_verdict():
    checks = lw.check(lw.MarkovChain(order=1).fit(chain(500)), list("abca"))
    assert checks.residual_dependence["p_value"].isna().all()
    assert all("too few" in finding for finding in checks.summary().findings)


def test_a_pass_needs_enough_rows_and_names_them():
    model = lw.MarkovChain(order=1).fit(chain(500))
    few, many = (lw.check(model, chain(length, seed=1)).verdicts for length in (61, 1501))
    assert few[["result", "rows"]].to_numpy().tolist() == [["too few to tell", 60]] * 3
    assert many[["result", "rows"]].to_numpy().tolist() == [["pass", 1500]] * 3
    assert many["finding"].str.contains("(1,500 rows)", regex=False).all()


def test_a_far_lag_does_not_leave_a_handful_of_rows_to_check():
    panel = [chain(6, seed) for seed in range(300)] + [chain(20)]
    assert lw.check(lw.MarkovChain(lags=[1, 12]).fit(panel), panel).n_rows == 300 * 5 + 19


def test_no_verdict_depends_on_the_seed():
    y = third_lag(400)
    model = lw.MarkovChain(order=2).fit(y)
    assert len({text_of(lw.check(model, y, max_lag=3, random_state=seed)) for seed in range(3)}) == 1


def test_a_wrong_model_fails_them():
    findings = " ".join(
        lw.check(lw.MarkovChain(order=0).fit(list("aaabc") * 50), chain(3000)).summary().findings
    )
    assert "agree" not in findings
    for fault in ("Calibration is off", "Dependence remains at lags 1", "differ in length"):
        assert fault in findings


def test_a_missed_lag_is_named():
    table = lw.check(
        lw.MarkovChain(order=1).fit(third_lag(2000)), third_lag(2000), max_lag=5
    ).residual_dependence
    assert table.loc[table["statistic"].idxmax(), "lag"] == 3


def test_surprise_finds_the_odd_row_and_the_odd_sequence():
    model = lw.MarkovChain(order=1).fit(chain(5000))
    panel = [*(chain(60, seed) for seed in range(200)), list("acc") * 20]
    by_sequence = lw.surprise(model, panel, by="sequence")
    assert by_sequence["z"].idxmax() == 200
    assert by_sequence["z"][:200].std() == pytest.approx(1, abs=0.15)
    row = ["a", "a", None, "a", "c"]
    np.testing.assert_allclose(lw.surprise(model, row)["surprise"], -model.score_samples(row))


def test_the_dependence_test_is_close_to_pearsons_for_a_model_without_memory():
    y = np.random.default_rng(0).integers(3, size=6000)
    table = lw.check(lw.MarkovChain(order=0).fit(y), y, max_lag=3).residual_dependence
    for row in table.itertuples():
        expected = stats.chi2_contingency(pd.crosstab(y[: -row.lag], y[row.lag :]))
        assert (row.statistic, row.df) == (pytest.approx(expected.statistic, rel=0.03), expected.dof)
        assert row.p_value == pytest.approx(expected.pvalue, abs=0.02)


def test_the_error_of_the_estimates_is_allowed_for():
    found = []
    for seed in range(20):
        y = chain(3300, seed)
        checks = lw.check(lw.MarkovChain(order=1).fit(y[:300]), y[300:], max_lag=3)
        found.append(flags(checks))
    assert np.sum(found) <= 2
    given = lw.MarkovChain.from_parameters(lw.MarkovChain(order=1).fit(y[:300]).transition_table())
    assert any(flags(lw.check(given, y[300:])))
    top = lw.check(given, y[300:]).calibration.iloc[-1]
    assert checks.calibration["std_error"].iloc[-1] / top["std_error"] == pytest.approx(11**0.5, rel=0.2)


def test_a_small_fit_costs_no_power_at_a_lag_that_the_model_does_not_read():
    y = messy_frame(Condition(steps=3100), np.random.default_rng(0), second_lag=0.3)["y"].tolist()
    checks = lw.check(lw.MarkovChain(order=1).fit(y[:100]), y[100:], max_lag=2)
    assert "Dependence remains at lag 2," in text_of(checks)


@pytest.mark.parametrize("name", ["10% holes", "short panels", "sampling weights"])
def test_the_true_model_passes_on_messy_data(name):
    condition = replace(CONDITIONS[name], weight_spread=2 * CONDITIONS[name].weight_spread)
    truth = lw.MarkovChain.from_parameters(special.expit([[1, -1], [-1, 1]]), list("ab"))
    frames = (messy_frame(condition, np.random.default_rng(seed)) for seed in range(8))
    assert sum(sum(flags(lw.check(truth, as_sequences(one, condition), max_lag=3))) for one in frames) <= 1


def test_rows_after_a_hole_are_not_held_against_the_model():
    y = np.array(chain(20_000), dtype=object)
    y[np.random.default_rng(1).random(len(y)) < 0.3] = None
    checks = lw.check(lw.MarkovChain.from_parameters(LAW, list("abc")), y, max_lag=2)
    assert not any(flags(checks))
    np.testing.assert_allclose(checks.run_lengths["simulated_mean"], 1 / (1 - 0.7 * np.diag(LAW)), rtol=0.05)
    assert "The checks use 70% of" in checks.notes[0]


def test_the_scale_of_sampling_weights_does_not_matter():
    panel, weights = [chain(20, seed) for seed in range(50)], np.random.default_rng(0).lognormal(size=50)
    model = lw.MarkovChain(order=1).fit(chain(500))
    one, other = (lw.check(model, lw.Sequences(panel, weights=scale * weights)) for scale in (1, 1000))
    pd.testing.assert_frame_equal(one.residual_dependence, other.residual_dependence)
    pd.testing.assert_frame_equal(one.calibration, other.calibration)


def test_counts_are_checked_as_their_copies():
    panel = np.array([chain(4, seed) for seed in range(1500)])
    distinct, counts = np.unique(panel, axis=0, return_counts=True)
    model = lw.MarkovChain(order=1).fit(chain(2000))
    one, other = (
        lw.check(model, data, max_lag=2) for data in (panel, lw.Sequences(distinct, weights=counts))
    )
    pd.testing.assert_frame_equal(one.residual_dependence, other.residual_dependence)
    pd.testing.assert_frame_equal(one.calibration, other.calibration)
    assert "weight_kind='sampling'" in other.notes[0]


@pytest.mark.parametrize(
    ("cause", "effect"),
    [
        (lambda x: x, lambda x: x > 0),
        (lambda x: x, lambda x: abs(x) > 0.7),
        (lambda x: np.where(x > 0, "p", "q"), lambda x: x > 0),
    ],
    ids=["trend", "U", "category"],
)
def test_an_ignored_covariate_is_named(cause, effect):
    x, idle = np.random.default_rng(0).normal(size=(2, 400))
    frame = pd.DataFrame({"y": np.roll(effect(x), 2), "x": cause(x), "idle": idle})
    model = lw.MarkovChain(order=1).fit(lw.Sequences.from_frame(frame, "y", ["x", "idle"]))
    checks = lw.check(model, frame)
    assert checks.summary().findings[0].startswith("Dependence remains on x:")
    assert checks.other_dependence.loc[verdicts.is_flagged(checks.other_dependence), "lag"].tolist() == [2]


def test_an_ignored_series_is_named():
    leader = chain(501)
    data = lw.Sequences({"leader": leader[1:], "follower": leader[:-1]})
    table = lw.check(lw.AutoChain(["chain"]).fit(data), data).other_dependence
    found = table[verdicts.is_flagged(table)]
    assert found[["series", "source", "lag"]].to_numpy().tolist() == [["follower", "leader", 1]]


def test_an_idle_trait_is_not_blamed_for_people_who_differ():
    condition, p_values = Condition(sequences=40, steps=60, spread=1.5), []
    for seed in range(12):
        data = as_sequences(messy_frame(condition, np.random.default_rng(seed)), condition, static=["trait"])
        checks = lw.check(lw.MarkovChain(order=1).fit(data), data, max_lag=5)
        p_values += checks.other_dependence["p_value"].tolist()
        assert "sequences that differ" in text_of(checks)
        assert checks.notes[0].startswith("Sequences that differ")
    assert stats.kstest(p_values, "uniform").pvalue > 0.02


def test_a_trait_of_three_sequences_is_called_untested():
    data = lw.Sequences([chain(200, seed) for seed in range(3)], static={"age": [20, 30, 40]})
    results = lw.check(lw.MarkovChain(order=1).fit(data), data).verdicts["result"]
    assert (results["covariates and other series"], results["shares"]) == ("too few to tell", "pass")


def test_runs_of_the_right_mean_but_one_length_are_flagged():
    y = list("aaaaabbbbb") * 20
    checks = lw.check(lw.MarkovChain(order=1).fit(y), y)
    np.testing.assert_allclose(checks.run_lengths["simulated_mean"], 5, rtol=0.15)
    assert "Runs of a and b differ in length" in text_of(checks)
    endings = checks.run_endings.query("state == 'a'")
    assert endings["shortest"].tolist() == [1, 2, 3, 4, 5]
    assert endings["observed"].tolist() == [0, 0, 0, 0, 1]
    titles = [axes.get_title("left") or axes.get_title() for axes in checks.plot().axes]
    assert "When runs of a end" in titles


def test_runs_of_the_wrong_mean_are_flagged():
    y = messy_frame(Condition(), np.random.default_rng(0), memory=1.5)["y"].tolist()
    checks = lw.check(lw.MarkovChain.from_parameters(special.expit([[1, -1], [-1, 1]]), list("ab")), y)
    assert verdicts.is_flagged(checks.run_lengths).all()
    worst = checks.calibration.loc[
        (checks.calibration["observed"] - checks.calibration["predicted"]).abs().idxmax()
    ]
    assert f"states given {worst.predicted:.1%} occurred {worst.observed:.1%}" in text_of(checks)


def test_rows_that_a_rule_decides_are_left_out():
    panel = [[*chain(5 + seed % 5, seed), *["end"] * 10] for seed in range(100)]
    model = lw.MarkovChain(order=1).fit(panel)
    checks = lw.check(model, panel)
    assert checks.calibration["count"].sum() == 4 * 700
    assert checks.run_lengths["state"].tolist() == list("abc")
    with pytest.warns(lw.DataWarning, match="never left"):
        revived = lw.check(model, [*panel, ["a", "end", "a"]])
    assert revived.summary().findings[0] == "The model rules out the state of 1 row."


def test_a_check_shares_its_level_among_the_rows_tested():
    table = pd.DataFrame({"p_value": [0.004, 0.006, np.nan], "observed": [0.5, 0.5, 0], "predicted": 0.495})
    assert verdicts.is_flagged(table[["p_value"]]).tolist() == [True, False, False]
    assert not verdicts.is_flagged(table).any()
    assert verdicts.is_flagged(table.assign(predicted=0.4)).tolist() == [True, False, False]


@pytest.mark.parametrize("extra", [0.25, 3])
def test_the_deviance_of_a_share_is_the_two_sample_g_test(extra):
    table = [[30, 270], np.array([0.2, 0.8]) * 300 / extra]
    expected = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    assert share_deviance(0.1, 0.2, 300, extra) == pytest.approx(expected)


def test_the_luckiest_states_of_a_large_alphabet_are_not_held_against_the_model():
    y = np.random.default_rng(0).integers(300, size=3000)
    checks = lw.check(lw.MarkovChain().fit(y), y, max_lag=1)
    assert not any(flags(checks))
    assert checks.calibration["count"].sum() == 300 * 2999


def test_the_error_of_calibration_allows_for_sampling_weights_and_for_people():
    rng, coin = np.random.default_rng(0), lw.MarkovChain.from_parameters([[0.45, 0.55]] * 2, [0, 1])
    weights = rng.lognormal(size=2000)
    data = lw.Sequences(1 * (rng.random((2000, 2)) < 0.55), weights=weights)
    error = lw.check(coin, data, max_lag=1).calibration["std_error"][0]
    assert error == pytest.approx(np.sqrt(0.45 * 0.55 * (weights**2).sum()) / weights.sum(), rel=0.05)
    people = 1 * (rng.random((100, 40)) < rng.uniform(0.1, 1, size=(100, 1)))
    row = lw.check(coin, people, max_lag=1).calibration.iloc[0]
    means = people[:, 1:].mean(axis=1)
    assert row["std_error"] == pytest.approx(stats.sem(means))
    assert row["p_value"] == pytest.approx(stats.ttest_1samp(means, 0.55).pvalue, abs=0.01)


def test_rows_with_sampling_weights_count_at_their_effective_number():
    weights = np.where(np.arange(220) < 20, 100.0, 1.5)
    panel = [chain(30, seed) for seed in range(220)]
    model = lw.MarkovChain.from_parameters(LAW, list("abc"))
    residuals = Residuals.of(ModelOnData.of(model, lw.Sequences(panel, weights=weights)), 0)
    heavy = residuals.rows < 20 * 30
    assert residuals.weights.sum() == pytest.approx(29 * weights.sum() ** 2 / (weights**2).sum())
    assert residuals.weights[heavy].sum() ** 2 / residuals.variance_weights[heavy].sum() == pytest.approx(
        20 * 29
    )


def test_a_covariate_known_ahead_is_tested_at_the_same_step():
    x = np.random.default_rng(0).normal(size=300)
    data = lw.Sequences(x > 0, known={"x": x})
    table = lw.check(lw.MarkovChain(order=1).fit(data), data, max_lag=2).other_dependence
    assert table["lag"].tolist() == [0, 1]
    assert verdicts.is_flagged(table).tolist() == [True, False]
