from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm, t
from statsmodels.api import GLM, OLS, families
from statsmodels.stats.proportion import proportion_confint

import lagwise as lw
from lagwise.numerics.dependence import Clusters
from lagwise.workflow.checking.after_selection import share_limits
from simulators.messy import Condition, as_sequences, messy_frame
from tests.contract.samples import LAW, chain, driven
from tests.workflow.samples import third_lag


@pytest.mark.parametrize("method", ["block", "sequence", "model"])
def test_intervals_have_the_binomial_width(method):
    panel = [chain(50, seed) for seed in range(60)]
    table = lw.bootstrap(lw.MarkovChain(order=1), panel, 100, method=method, random_state=0).probabilities
    visits = np.repeat([sum(piece[:-1].count(state) for piece in panel) for state in "abc"], 3)
    expected = 2 * 1.96 * np.sqrt(LAW.ravel() * (1 - LAW.ravel()) / visits)
    assert ((table["upper"] - table["lower"]) / expected).mean() == pytest.approx(1, abs=0.12)
    assert ((table["lower"] < table["probability"]) & (table["probability"] < table["upper"])).all()


def test_selection_is_repeated_and_effects_get_intervals():
    y, x, z = driven(800)
    data = lw.Sequences(y, {"x": x, "z": z, "kind": np.where(np.arange(800) % 2, "odd", "even")})
    result = lw.bootstrap(lw.CovariateContextTree(max_depth=2), data, 40, method="model", random_state=0)
    assert result.lags[1] == 1
    assert set(result.contexts.index[:2]) == {("a",), ("b",)}
    assert result.contexts.iloc[1] == np.mean(
        [result.contexts.index[1] in one.contexts_ for one in result.models]
    )
    effects = result.effects.query("state == 'b'").set_index("covariate")
    assert effects.loc["x", "lower"] > 0.15
    assert effects.loc["z", "lower"] < 0 < effects.loc["z", "upper"]
    lower, upper = result.predict_interval(data)
    assert lower.shape == (800, 2)
    assert (lower < upper).all()
    assert "Covariate effects" in str(result)


def test_blocks_invent_no_transition():
    result = lw.bootstrap(lw.MarkovChain(order=1), list("abc") * 100, 20, block_length=4, random_state=0)
    assert [model.loglik_ for model in result.models] == [0] * 20


def test_a_seed_gives_one_result_at_any_number_of_threads():
    one, two = (
        lw.bootstrap(lw.AutoChain(["chain"]), chain(300), 6, random_state=1, n_jobs=n) for n in (1, 2)
    )
    assert one.probabilities.equals(two.probabilities)
    assert (one.probabilities["lower"] < one.probabilities["upper"]).all()


@pytest.mark.parametrize("model", [lw.MarkovChain(), lw.ContextTree(), lw.CovariateContextTree()], ids=repr)
def test_no_lag_is_stable_in_noise(model):
    rng = np.random.default_rng(0)
    data = lw.Sequences(rng.integers(4, size=3000), rng.normal(size=3000))
    assert (lw.bootstrap(model, data, 20, random_state=0).lags < 0.3).all()


def test_weights_count_copies_also_in_a_raw_frame():
    panel = pd.DataFrame([chain(4, seed) for seed in range(2000)], columns=list("pqrs"))
    tables = []
    for frame in (panel.assign(count=1), panel.value_counts().reset_index()):
        model = lw.MarkovChain(order=1).fit(lw.Sequences.from_frame(frame, wide=list("pqrs"), weight="count"))
        tables.append(lw.bootstrap(model, frame, 100, random_state=0).probabilities[["lower", "upper"]])
    np.testing.assert_allclose(*tables, atol=0.012)


def test_a_refit_keeps_the_cut_points_and_can_be_saved(tmp_path):
    values = np.random.default_rng(0).normal(size=300)
    refit = lw.bootstrap(
        lw.AutoChain(["chain"]), lw.Sequences(values, quantiles=3), 2, random_state=0
    ).models[0]
    refit.save(tmp_path / "model.json")
    assert lw.load(tmp_path / "model.json").score(values) == refit.score(values)


def test_an_effect_that_selection_drops_gets_the_interval_of_a_plain_logit():
    condition = Condition(steps=500)
    frame = messy_frame(condition, np.random.default_rng(3), slope=0.15)
    data = as_sequences(frame, condition, covariates=["x"])
    dropped = lw.CovariateContextTree("bic", contexts={("a",): 0, ("b",): 0})
    row = lw.bootstrap(dropped, data, 4, method="model", random_state=0).effects.iloc[1]
    y, x = (frame["y"] == "b").to_numpy(float), frame["x"].to_numpy()
    logit = GLM(y[1:], np.column_stack([y[:-1], 1 - y[:-1], x[:-1]]), families.Binomial()).fit()
    expected = logit.conf_int()[2] * x.std() * np.mean(logit.mu * (1 - logit.mu))
    assert row["effect"] == 0
    np.testing.assert_allclose([row["lower"], row["upper"]], [min(expected[0], 0), expected[1]], atol=0.006)


def test_an_effect_that_halves_drop_still_stands_clear_of_zero():
    condition = Condition(steps=500)
    data = as_sequences(
        messy_frame(condition, np.random.default_rng(2), slope=0.4), condition, covariates=["x"]
    )
    result = lw.bootstrap(lw.CovariateContextTree("bic", max_depth=1), data, 20, random_state=0)
    assert any(not lw.covariate_effects(refit, data)["effect"].any() for refit in result.models)
    assert result.effects["lower"][1] > 0


def test_intervals_cover_a_weak_lag_that_selection_drops():
    covered, widths = [], []
    for seed in range(12):
        y = messy_frame(Condition(steps=500), np.random.default_rng(seed), second_lag=0.25)["y"].to_numpy(str)
        result = lw.bootstrap(lw.ContextTree("bic"), y, 5, method="model", random_state=0)
        lower, upper = (limit[2:, 1] for limit in result.predict_interval(y))
        signs = np.where(y == "b", 1, -1)
        truth = expit(signs[1:-1] + 0.25 * signs[:-2])
        covered.append(((lower < truth) & (truth < upper)).mean())
        widths.append((upper - lower).mean())
    assert np.mean(covered) > 0.9
    assert np.mean(widths) < 0.2


def test_a_transition_that_never_occurs_gets_an_interval_of_some_width():
    y = list("abc") * 100
    result = lw.bootstrap(lw.MarkovChain(order=1), y, 5, method="model", random_state=0)
    assert result.probabilities["upper"][0] == pytest.approx(
        proportion_confint(0, 100, method="wilson")[1], rel=0.3
    )
    assert result.probabilities["lower"][0] == 0
    lower, upper = result.predict_interval(y)
    assert (upper - lower)[1:].min() > 0.02


def test_limits_of_a_share_allow_for_clusters_and_sampling_weights():
    states, ones = np.arange(400) % 4 // 3, np.ones(400)
    expected = proportion_confint(100, 400, 2 * norm.sf(t.ppf(0.975, 399)), "wilson")
    alone = Clusters(np.arange(400), ones, False)
    np.testing.assert_allclose(share_limits(states, 2, ones, False, alone, 0.95)[:, 1], expected, atol=2e-4)
    tenfold = Clusters(np.repeat(np.arange(400), 10), ones, True)
    repeated = share_limits(np.repeat(states, 10), 2, np.ones(4000), False, tenfold, 0.95)
    np.testing.assert_allclose(repeated[:, 1], expected, atol=2e-4)
    weighted = share_limits(states, 2, np.where(np.arange(400) < 100, 7.5, 1e-9), True, alone, 0.95)
    np.testing.assert_allclose(weighted[:, 1], proportion_confint(25, 100, method="wilson"), atol=2e-3)


def test_a_refit_takes_the_weights_as_the_fit_did():
    panel = [chain(10, seed) for seed in range(40)]
    sampled = lw.Sequences(panel, weights=[100.5] + [100] * 39)
    sizes = [
        refit.n_obs_ for refit in lw.bootstrap(lw.MarkovChain(order=1), sampled, 8, random_state=0).models
    ]
    np.testing.assert_allclose(sizes, 180, rtol=0.01)


def test_simulated_copies_vary_independently():
    counted = lw.Sequences([chain(10, seed) for seed in range(5)], weights=[40] * 5)
    result = lw.bootstrap(lw.MarkovChain(), counted, 5, method="model", random_state=0)
    assert {refit._result.n_sequences for refit in result.models} == {200}
    assert "weight_kind='sampling'" in str(result)


def test_the_summary_names_only_the_stable_lags():
    result = lw.bootstrap(lw.MarkovChain(order=1), chain(200), 4, random_state=0)
    shares = pd.Series([1, 0.9, 0.85], index=pd.Index([1, 2, 3], name="lag"))
    stable, borderline = replace(result, lags=shares, models=result.models * 25).summary().findings
    assert stable == "Lags in at least 90% of the refits: 1 and 2."
    assert borderline.startswith("Borderline with 100 refits")
    assert borderline.endswith(": 2 and 3.")
    assert len(replace(result, models=result.models * 25).summary().findings) == 1
    assert result.lags.to_dict() == {1: 1}


def test_an_interval_holds_the_percentiles_of_the_refits():
    y = chain(600)
    result = lw.bootstrap(lw.MarkovChain(order=1), y, 40, level=0.9, random_state=0)
    expected = np.quantile([refit.predict_proba(y) for refit in result.models], [0.05, 0.95], axis=0)
    np.testing.assert_allclose(replace(result, _corrections=()).predict_interval(y), expected)
    lower, upper = result.predict_interval(y)
    assert ((lower <= expected[0] + 1e-12) & (expected[1] - 1e-12 <= upper)).all()


def test_limits_without_selection_are_clustered_by_person():
    condition = Condition(sequences=80, steps=40, spread=1.5)
    frame = messy_frame(condition, np.random.default_rng(0))
    data = as_sequences(frame, condition, static=["trait"])
    dropped = lw.CovariateContextTree("bic", contexts={("a",): 0, ("b",): 0})
    result = lw.bootstrap(dropped, data, 2, random_state=0)
    y = (frame["y"] == "b").astype(float)
    rows = frame.assign(y=y, last=y.groupby(frame["id"]).shift()).dropna()
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": rows["id"]}}
    linear = OLS(rows["y"], np.column_stack([1 - rows["last"], rows["last"], rows["trait"]])).fit(**clustered)
    effect, staying = result.effects.iloc[1], result.probabilities.iloc[3]
    assert effect["upper"] - effect["lower"] == pytest.approx(
        4 * linear.bse.iloc[2] * frame["trait"].std(), rel=0.2
    )
    assert staying["upper"] - staying["lower"] == pytest.approx(4 * linear.bse.iloc[1], rel=0.2)


def test_a_calendar_covariate_keeps_a_narrow_interval_under_longer_memory():
    data = lw.Sequences(third_lag(1200), known={"day": np.array(list("pqr"))[np.arange(1203) % 3]})
    effects = lw.bootstrap(lw.LagClassifier(3, covariate_lags=1), data, 2, random_state=0).effects
    assert (effects["upper"] - effects["lower"]).max() < 0.25
