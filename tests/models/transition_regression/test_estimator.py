"""The regressions against statsmodels and plain loops, and what they say of awkward data."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from typer.testing import CliRunner

import lagwise as lw
from lagwise.cli.app import app
from simulators.transitions import moving_people
from tests.support import shared_frame

COLUMNS = ["from", "to", "term", "estimate", "std_error", "p_value", "ratio", "ratio_lower", "ratio_upper"]


def panel(frame, **keywords):
    return lw.Sequences.from_frame(frame, "y", ["x"], static=["group"], id="id", **keywords)


@pytest.fixture
def people():
    return moving_people(np.random.default_rng(0), 300, 10, frailty=0.7)


def transitions_of(frame):
    """One row per transition, with the spell and the step counted by pandas."""
    by_person = frame.groupby("id")
    spell = frame.groupby((frame["y"] != by_person["y"].shift()).cumsum()).cumcount() + 1
    terms = {
        "x": by_person["x"].shift(),
        "group=v": 1.0 * (frame["group"] == "v"),
        "log(spell)": np.log(spell.shift()),
    }
    return frame.assign(last=by_person["y"].shift(), step=by_person.cumcount() + 1, **terms).dropna()


def peer_fit(rows, origin, terms, targets, **options):
    y, design = (
        pd.Categorical(rows["y"], [origin, *targets]).codes,
        sm.add_constant(rows[terms].to_numpy(float)),
    )
    start = np.zeros((design.shape[1], len(targets)))
    start[0] = np.log(np.bincount(y)[1:] / np.sum(y == 0))  # from 0, its undamped steps can overflow
    return sm.MNLogit(y, design).fit(start.ravel("F"), disp=0, tol=1e-12, **options)


@pytest.mark.parametrize("errors", ["model", "robust"])
def test_it_equals_statsmodels_in_the_users_units(people, errors):
    people["x"] = 2000 + 30 * people["x"]
    model = lw.TransitionRegression(spell=True, step=True, errors=errors).fit(panel(people))
    table, terms, loglik = model.coefficients(), ["x", "group=v", "log(spell)", "step"], 0.0
    assert list(table) == [*COLUMNS, "against", "separated"]
    for origin, rows in transitions_of(people).groupby("last"):
        options = {"cov_type": "cluster", "cov_kwds": {"groups": rows["id"]}} if errors == "robust" else {}
        own = table[table["from"] == origin].set_index("term")
        peer = peer_fit(rows, origin, list(own.index[1:5]), own["to"].unique(), **options)
        assert sorted(own.index[1:5]) == sorted(terms)
        np.testing.assert_allclose(own["estimate"], peer.params.T.ravel(), atol=1e-7)
        # The two corrections for the number of clusters differ slightly.
        np.testing.assert_allclose(own["std_error"], peer.bse.T.ravel(), rtol=0.01 if options else 1e-6)
        if not options:
            np.testing.assert_allclose(own["p_value"], peer.pvalues.T.ravel(), atol=1e-6)
            np.testing.assert_allclose(np.log(own[COLUMNS[-2:]]), peer.conf_int().reshape(-1, 2), atol=1e-5)
        loglik += peer.llf
    assert (model.loglik_, model.n_params_, model.n_obs_) == pytest.approx((loglik, 30, 2700))
    assert model.score_samples(panel(people)).reshape(300, 10)[:, 1:].sum() == pytest.approx(loglik)


def test_on_mvad_it_equals_statsmodels_where_that_converges_and_is_finite_elsewhere():
    frame, covariates = shared_frame("mvad.csv"), ["male", "Grammar", "funemp", "gcse5eq", "fmpr"]
    data = lw.Sequences.from_frame(frame, wide="Jul.93:Jun.99", static=covariates)
    table, states = (
        lw.TransitionRegression().fit(data).coefficients(),
        frame.loc[:, "Jul.93":"Jun.99"].to_numpy(),
    )
    assert np.isfinite(table[COLUMNS[3:]]).all(axis=None)
    assert table["estimate"].abs().max() < 12
    long = (frame[covariates] == "yes").loc[frame.index.repeat(71)]
    long = long.assign(last=states[:, :-1].ravel(), y=states[:, 1:].ravel())
    compared = []
    for origin, rows in long.groupby("last"):
        own = table[table["from"] == origin]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            clustered = {"cov_type": "cluster", "cov_kwds": {"groups": rows.index.to_numpy()}}
            peer = peer_fit(rows, origin, covariates, own["to"].unique(), **clustered)
        assert own["separated"].any() == (not np.abs(peer.params).max() < 12)
        if not own["separated"].any():
            np.testing.assert_allclose(own["estimate"], peer.params.T.ravel(), atol=1e-7)
            np.testing.assert_allclose(own["std_error"], peer.bse.T.ravel(), rtol=0.01)
            compared.append(origin)
    assert compared == ["employment", "joblessness", "school"]


def test_only_a_separated_slope_is_marked_and_shrunk(people):
    by_person = people.groupby("id")["y"]
    barred = people["id"][(by_person.shift() == 0) & (people["y"] == 2) & (people["group"] == "v")]
    data = panel(people[~people["id"].isin(barred)])
    model = lw.TransitionRegression().fit(data)
    table, wider = model.coefficients(), lw.TransitionRegression(prior_scale=100).fit(data).coefficients()
    assert table.loc[table["separated"], COLUMNS[:3]].to_numpy().tolist() == [[0, 2, "group=v"]]
    moved = (table["estimate"] - wider["estimate"]).abs()
    assert moved[table["separated"]].item() > 3
    assert moved[~table["separated"]].max() < 0.05
    assert "Separation in 0 to 2" in str(model.summary())


def test_count_weights_are_copies(people):
    weighted = panel(people.assign(weight=1 + people["id"] % 2), weight="weight")
    copied = panel(pd.concat([people, people[people["id"] % 2 == 1].assign(id=lambda one: one["id"] + 1000)]))
    one, other = (lw.TransitionRegression().fit(data).coefficients() for data in (weighted, copied))
    pd.testing.assert_frame_equal(one, other, rtol=1e-7)


def test_a_covariate_that_is_blank_in_one_state_is_dropped_there_and_other_gaps_leave_rows_out(people):
    people.loc[(people["y"] == 2) | (people.index % 50 == 3), "x"] = np.nan
    model = lw.TransitionRegression().fit(panel(people))
    table, text = model.coefficients(), " ".join(model.summary().notes)
    assert set(table.loc[table["term"] == "x", "from"]) == {0, 1}
    assert model.n_obs_ == 2700 - ((people["y"] != 2) & people["x"].isna()).sum()
    assert "x after 2" in text
    assert "Left out for a missing covariate value" in text


def test_without_staying_the_odds_are_against_the_commonest_move_and_an_unseen_move_is_possible():
    model = lw.TransitionRegression().fit([list("ab")] * 30 + [list("ac")] * 10 + [list("bca")] * 5)
    assert model.coefficients()[["from", "to", "against"]].to_numpy().tolist() == [["a", "c", "b"]]
    assert model.coefficients()["ratio"].item() == pytest.approx(1 / 3)
    assert 0 < model.forecast(["a"], 1)["a"].item() < 0.01


def test_a_forecast_keeps_the_spell_and_the_step_of_a_long_history(people):
    model = lw.TransitionRegression(spell=True, step=True).fit(lw.Sequences.from_frame(people, "y", id="id"))
    history, expected = [1, 0, 0, None, 0], np.zeros(3)
    for state in range(3):
        probabilities = model.predict_proba([*history, state, 0])
        expected += probabilities[-2, state] * probabilities[-1]
    np.testing.assert_allclose(model.forecast(history, 2).iloc[-1], expected, atol=1e-12)
    assert np.abs(model.forecast([1, 1, 1, 1, 0], 2).iloc[-1] - expected).max() > 0.01


def test_the_summary_names_the_true_covariate_alone_and_the_plot_shows_its_ratios(people):
    model = lw.TransitionRegression().fit(panel(people))
    first, *_, clear, unclear = model.summary().findings
    assert first.startswith("One unit more of x multiplies the odds of moving from 0 to 1, against staying")
    assert clear.endswith(": x.")
    assert unclear.endswith(": group.")
    (axes,) = model.plot("x").axes
    np.testing.assert_allclose(
        axes.collections[1].get_offsets()[:, 0], model.coefficients().query("term == 'x'")["ratio"]
    )
    with pytest.raises(lw.LagwiseError, match="no term 'z'"):
        model.plot("z")


def test_data_without_a_transition_are_refused():
    with pytest.raises(lw.LagwiseError, match="no transition"):
        lw.TransitionRegression().fit([["a"], ["b"], ["a"]])


def test_the_limits_of_occupancy_come_from_the_clustered_covariance(people):
    two_states = people.assign(y=np.minimum(people["y"], 1))
    model = lw.TransitionRegression().fit(lw.Sequences.from_frame(two_states, "y", id="id"))
    odds = model.coefficients().loc[0, ["ratio", "ratio_lower", "ratio_upper"]].to_numpy(float)
    found = lw.occupancy(model, [0], [1], n_draws=200).loc[(1, 1), ["probability", "lower", "upper"]]
    np.testing.assert_allclose(found, odds / (1 + odds), atol=0.004)


def test_the_command_line_tells_the_step_term_from_the_step_of_the_times(people, tmp_path):
    people.assign(time=2 * people.groupby("id").cumcount()).to_csv(tmp_path / "people.csv", index=False)
    words = "--state y --id id --time time --step 2 --covariates x --model regression --spell --step-term"
    saving = ["--save", str(tmp_path / "model.json"), "--report", str(tmp_path / "report.html")]
    result = CliRunner().invoke(app, ["fit", str(tmp_path / "people.csv"), *words.split(), *saving])
    assert result.exit_code == 0, result.output
    assert set(lw.load(tmp_path / "model.json").coefficients()["term"]) == {
        "(intercept)",
        "x",
        "log(spell)",
        "step",
    }
    assert "Odds ratios" in (tmp_path / "report.html").read_text(encoding="utf-8")
