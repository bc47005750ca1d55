"""No false link or slope from holes, short pasts, weights, rare states or rows that depend on each other."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from scipy.stats import ttest_1samp
from scipy.stats.contingency import association, crosstab

import lagwise as lw
from lagwise.models.base.protocol import fitted_model
from lagwise.models.multivariate.inference.clusters import EquationClusters
from lagwise.models.multivariate.near_copies import cramers_v
from lagwise.numerics.dependence import Clusters
from simulators import linked_series as linked
from tests.models.multivariate.simulators import thesis

Chain = lw.MultivariateMarkovChain


def p_values(condition, runs, errors="robust", **effects):
    frames = (condition(np.random.default_rng(run), **effects) for run in range(runs))
    fits = (Chain(errors=errors).fit(linked.sequences(frame)) for frame in frames)
    return np.array([model.drives().loc[("a", "b"), "p_value"] for model in fits])


def text_of(model):
    return " ".join(str(model.summary()).split())


def test_a_copy_does_not_stand_in_for_a_missing_source():
    assert np.mean(p_values(linked.holes, 15) < 0.05) <= 0.2
    assert np.mean(p_values(linked.holes, 6, link=0.7) < 0.05) > 0.8


def test_estimates_ignore_the_stand_in_but_predictions_use_it():
    frame = pd.concat([linked.holes(np.random.default_rng(run), share=0.25) for run in range(5)])
    data = linked.sequences(frame)
    fitted = Chain().fit(data)
    for model in (fitted, pickle.loads(pickle.dumps(fitted))):
        assert model.influence_[0, 1, 0] < 0.01
        probabilities, (a, b) = model.predict_proba(data)["a"][:, 1], frame[["a", "b"]].shift().T.to_numpy()
        assert (
            probabilities[np.isnan(a) & (b == 1)].mean() - probabilities[np.isnan(a) & (b == 0)].mean() > 0.05
        )
    whole = (frame["a"].notna() & frame[["a", "b"]].shift().notna().all(axis=1)).sum()
    assert f"For a, estimates and tests use the {whole:,} rows" in text_of(model)


def test_a_copy_does_not_stand_in_for_a_lag_before_the_start():
    """a repeats itself at lag 2, and b shows the last a. The second step of each sequence lacks that lag."""
    rng = np.random.default_rng(0)
    a = rng.integers(2, size=(1500, 4))
    for t in (2, 3):
        a[:, t] = np.where(rng.random(1500) < 0.8, a[:, t - 2], a[:, t])
    b = np.where(rng.random((1500, 3)) < 0.8, a[:, :3], 1 - a[:, :3])
    frame = pd.DataFrame({"a": a[:, 1:].ravel(), "b": b.ravel(), "id": np.repeat(range(1500), 3)})
    found = Chain(2).fit(linked.sequences(frame)).drives().loc["a", "p_value"]
    assert found["a"] < 1e-9 < 0.01 < found["b"]


def test_many_series_with_holes_keep_their_rows():
    rng = np.random.default_rng(0)
    states = rng.integers(2, size=(12, 800)).astype(float)
    states[0, 1:] = np.where(rng.random(799) < 0.4, states[1, :-1], states[0, 1:])
    states[rng.random(states.shape) < 0.25] = np.nan  # only 3% of the pasts are whole
    model = Chain().fit({f"s{index}": one for index, one in enumerate(states)})
    assert model.drives().loc[("s0", "s1"), "p_value"] < 1e-3


def test_slow_movement_makes_no_link_unless_rows_are_taken_as_independent():
    assert np.mean(p_values(linked.slow_movement, 50) < 0.05) <= 0.12  # 99% of 5% tests pass
    assert np.mean(p_values(linked.slow_movement, 16, "model") < 0.05) > 0.3


def test_a_link_is_found_among_people_who_differ():
    assert (p_values(linked.people_who_differ, 4, link=0.8) < 0.01).all()


def test_one_heavy_sequence_is_not_a_link():
    frame = linked.sampling_weights(np.random.default_rng(0)).assign(weight=1.5)
    frame.loc[frame["id"] == 0, ["a", "b", "weight"]] = np.column_stack(
        [np.resize([0, 0, 1, 1], 20), np.resize([0, 1, 1, 0], 20), np.full(20, 40.0)]
    )
    robust, plain = (
        Chain(errors=one).fit(linked.sequences(frame)).drives().loc[("a", "b"), "p_value"]
        for one in ("robust", "model")
    )
    assert plain < 0.01 < 0.1 < robust


def test_with_one_score_the_test_over_groups_is_students():
    totals = np.random.default_rng(0).normal(0.5, 1, (12, 1))
    clusters = EquationClusters(Clusters(np.arange(12), np.ones(12), True), np.ones(12))
    p_value = clusters.sum_of(clusters.totals(slice(None), totals)).p_value(totals.sum() ** 2)
    assert p_value == pytest.approx(ttest_1samp(totals[:, 0], 0).pvalue)


def test_near_copies_are_named_by_cramers_v():
    rng = np.random.default_rng(0)
    a, other = rng.integers(3, size=(2, 900))
    copy = np.where(rng.random(900) < 0.02, other, (a + 1) % 3).astype(float)
    copy[::10] = np.nan
    series = {"a": a, "copy": copy, "other": other % 2}
    model = Chain().fit(series)
    assert "nearly copy each other: a with copy." in text_of(model)
    assert "nearly copy" not in text_of(Chain().fit({"a": a, "other": other}))
    found, seen = cramers_v(fitted_model(model).encode(series)[0]), ~np.isnan(copy)
    assert found[0, 1] == pytest.approx(association(crosstab(a[seen], copy[seen]).count))
    assert found[2, 0] == pytest.approx(association(crosstab(a, other % 2).count))


def test_a_joint_fit_says_how_many_starts_agreed():
    data = thesis(0.6, 3000, seed=1)
    assert re.search(r"[2-7] of 7 starts reached the best", text_of(Chain().fit(data)))
    assert "starts" not in text_of(Chain(estimator="two-step").fit(data))


@pytest.mark.parametrize(
    ("condition", "cause"),
    [
        (linked.shared_season, "a season of about 24 steps"),
        (linked.shared_trend, "a trend or long season"),
        (linked.shared_person_effect, "differences between individuals"),
        (linked.clean, ""),
    ],
)
def test_a_shared_cause_is_named(condition, cause, tmp_path):
    Chain(errors="model").fit(linked.sequences(condition(np.random.default_rng(0), link=1.0))).save(
        tmp_path / "m"
    )
    model = lw.load(tmp_path / "m")
    assert model.drives().loc[("a", "b"), "caveat"] == cause
    finding = model.summary().findings[0]
    assert (f"both show {cause}" in finding, "driven by" in finding) == (bool(cause), not cause)


def test_a_shared_season_is_no_link():
    assert np.mean(p_values(linked.shared_season, 6) < 0.05) <= 0.2


def test_errors_in_a_panel_are_clustered_as_in_statsmodels():
    frame = linked.people_who_differ(np.random.default_rng(0))
    after = frame[frame.groupby("id")["a"].shift() == 1]
    logit = sm.Logit(after["a"], sm.add_constant(after["idle"]))
    expected = {
        "model": logit.fit(disp=0).bse,
        "robust": logit.fit(disp=0, cov_type="cluster", cov_kwds={"groups": after["id"]}).bse,
    }
    for errors, estimator in (("model", "joint"), ("robust", "joint"), ("robust", "two-step")):
        model = Chain(errors=errors, estimator=estimator).fit(linked.sequences(frame, "a", static=["idle"]))
        np.testing.assert_allclose(model.coefficients()["std_error"][2:], expected[errors], rtol=0.01)


@pytest.mark.parametrize("settings", [{"estimator": "two-step"}, {"link": "probit"}], ids=str)
def test_repeating_each_persons_rows_does_not_shrink_the_errors_of_the_weights(settings):
    rng = np.random.default_rng(0)
    a, b = rng.integers(3, size=(2, 150, 8))
    a[:, 1:] = np.where(rng.random((150, 7)) < 0.3, b[:, :-1], a[:, 1:])
    a[:, 2::2] = np.where(rng.random((150, 3)) < 0.6, a[:, 1:-1:2], a[:, 2::2])

    def error(times, errors):
        """A hole keeps the repeats apart."""
        gap = np.full((150, 1), np.nan)
        frame = pd.DataFrame(
            {name: np.tile(np.hstack([one, gap]), times).ravel() for name, one in (("a", a), ("b", b))}
        )
        data = linked.sequences(frame.assign(id=np.repeat(range(150), 9 * times)))
        return Chain(errors=errors, initial="condition", **settings).fit(data).weights_se_[0, 1, 0]

    assert error(9, "model") == pytest.approx(error(1, "model") / 3, rel=0.02)
    assert error(9, "robust") == pytest.approx(error(1, "robust"), rel=0.25)


def test_an_idle_covariate_gives_no_slopes_among_people_who_differ():
    frames = (linked.people_who_differ(np.random.default_rng([13, run])) for run in range(4))
    fits = (Chain(n_starts=2).fit(linked.sequences(frame, static=["idle"])) for frame in frames)
    assert not any((model.coefficients().query("term == 'idle'")["p_value"] < 0.01).any() for model in fits)


def test_a_rare_state_does_not_make_an_idle_lag_the_heaviest():
    y = np.cumsum(np.random.default_rng(0).random(3000) > 0.65) % 2
    y[0] = 2
    weights = Chain(3).fit(y).weights_[0, 0]
    assert weights[0] > 0.75 > 0.15 > weights[2]


def test_slopes_are_against_a_state_that_occurs():
    rng, y = np.random.default_rng(0), [0]
    x = rng.normal(size=2000)
    for t, draw in enumerate(rng.random(1999)):
        y.append(1 + int(draw < expit(1.5 * x[t])) if y[-1] == 1 else int(3 * draw))
    y, labels = np.array(y), np.array(["a well", "b mild", "c severe"])
    rows = np.flatnonzero(y[:-1] == 1)
    expected = sm.Logit(y[rows + 1] - 1, sm.add_constant(x[rows])).fit(disp=0)
    for estimator in ("joint", "two-step"):
        table = Chain(estimator=estimator).fit(labels[y], covariates={"x": x}).coefficients()
        line = table.query("source_state == 'b mild' and term == 'x' and state != 'a well'").iloc[0]
        assert {line["state"], line["baseline"]} == {"b mild", "c severe"}
        assert abs(line["z"]) == pytest.approx(expected.tvalues[1], rel=0.03)


def test_what_was_not_tested_is_called_untested():
    model = Chain().fit(dict(zip("abc", np.random.default_rng(0).integers(32, size=(3, 400)), strict=True)))
    assert model.drives()["p_value"].isna().all()
    assert model.summary().findings == ["Nothing was tested, so no series is shown to drive another."]
    assert "untested" in model.plot().axes[0].get_title("left")


def test_the_transition_matrix_is_averaged_over_the_covariates():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    y = rng.random(4000) < expit(3 * x - 3)
    model = Chain().fit(lw.Sequences(y, known={"x": x}))
    observed = pd.crosstab(y[:-1], y[1:], normalize="index")
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).transition_matrix(), observed, atol=0.025)
    assert model.transition_matrix(at={"x": 0}).iloc[0, 1] < 0.07 < 0.17 < observed.iloc[0, 1]


def test_a_state_whose_covariate_is_always_blank_keeps_its_transitions():
    rng, jobless = np.random.default_rng(0), [0]
    for draw in rng.random(2999):
        jobless.append(int(draw < (0.85 if jobless[-1] else 0.03)))
    jobless = np.array(jobless)
    wage = np.where(jobless, np.nan, rng.normal(size=3000))
    data = lw.Sequences({"job": jobless, "other": rng.integers(2, size=3000)}, {"wage": wage})
    model = pickle.loads(pickle.dumps(Chain(n_starts=2).fit(data)))
    observed, after = jobless[1:][jobless[:-1] == 1].mean(), np.flatnonzero(jobless[:-1]) + 1
    assert model.predict_proba(data)["job"][after, 1].mean() == pytest.approx(observed, abs=0.03)
    assert model.transition_matrix("job").iloc[1, 1] == pytest.approx(observed, abs=0.03)
    assert "Untested for job: its own past." in text_of(model)


def test_a_hole_is_not_a_start():
    rng = np.random.default_rng(0)
    a = np.column_stack([np.zeros(300), rng.integers(1, 3, size=(300, 4))]).ravel()
    model = Chain().fit(linked.sequences(pd.DataFrame({"a": a, "id": np.repeat(range(300), 5)}), "a"))
    probabilities = model.predict_proba({"a": [0, 1, 2, None, 1]})["a"]
    assert probabilities[4, 0] < 0.02 < 0.98 < probabilities[0, 0]


def test_an_absorbing_state_is_never_left():
    data = lw.Sequences(
        {"a": [["ill", "well", "ill", "dead"], ["well", "well", "dead"]] * 30}, absorbing=["dead"]
    )
    model = Chain().fit(data)
    assert model.transition_matrix().loc["dead", "dead"] == 1
    assert model.forecast({"a": ["ill", "dead"]}, 3)["a"]["dead"].tolist() == [1, 1, 1]


def test_both_modes_are_reported_and_the_errors_reach_them():
    fits = [Chain(errors="model").fit(thesis(0.8, 1000, seed)) for seed in range(4)]
    close = [model for model in fits if (model.modes().loc["s1", "shortfall"][1:] < 3).any()]
    assert len(close) >= 2
    for model in map(pickle.loads, map(pickle.dumps, close)):
        weights = model.modes().loc["s1", "s1, lag 1"].to_numpy()
        assert weights[0] == model.weights_[0, 0, 0]
        assert 0.1 < abs(weights[1] - weights[0]) < 1.96 * model.weights_se_[0, 0, 0]
        assert not model.identified_["s1"]
        assert "another maximum" in text_of(model)


def test_given_tables_may_be_labelled_counted_or_rounded():
    states = {"a": ["x", "y", "z"], "b": [0, 1]}
    counts = pd.DataFrame([[1, 1, 2], [0, 3, 1]], index=[1, 0], columns=["z", "y", "x"])
    parts = {("a", "b"): counts, ("b", "a"): [[0.33333, 0.66666]] * 3}
    weights = pd.DataFrame([[0, 1], [1, 0]], index=["b", "a"], columns=["b", "a"])
    model = Chain.from_parameters(weights, parts, states=states)
    np.testing.assert_allclose(model.transition_matrix("a", "b"), [[0.25, 0.75, 0], [0.5, 0.25, 0.25]])
    np.testing.assert_allclose(model.transition_matrix("b", "a").iloc[0], [1 / 3, 2 / 3])
    with pytest.raises(lw.LagwiseError, match="Transpose"):
        Chain.from_parameters(np.eye(1), {("b", "b"): [[0.9, 0.3], [0.1, 0.7]]}, states={"b": [0, 1]})
    with pytest.raises(lw.LagwiseError, match="transpose"):
        Chain.from_parameters([[0.9, 0.3], [0.1, 0.7]], parts, states=states)
