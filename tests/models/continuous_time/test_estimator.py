"""The public methods of `ContinuousTimeChain`, against SciPy's matrix exponential, and its errors."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from typer.testing import CliRunner

import lagwise as lw
from lagwise.cli.app import app
from simulators.visits import ILLNESS, as_visits, clinic, generators, histories, moves_of

Chain, MOVES, Q = lw.ContinuousTimeChain, moves_of(ILLNESS), generators(ILLNESS)
GIVEN = Chain.from_parameters(ILLNESS)


def rates_at(model, **terms):
    """Q from the table of coefficients, with the named terms so far from their baseline."""
    logs = np.zeros((3, 3))
    for source, target, term, estimate in model.coefficients()[["from", "to", "term", "estimate"]].to_numpy():
        logs[source, target] += estimate * {"baseline": 1, **terms}.get(term, 0)
    return generators(np.exp(logs) * (ILLNESS > 0))


@pytest.fixture(scope="module")
def frame():
    return clinic(300, 0, n_visits=6)


@pytest.fixture(scope="module")
def with_x(frame):
    """A model with the static covariate x, and a function from x to its Q."""
    model = Chain(MOVES, effects={"x": [(0, 1), (1, 0)]}).fit(as_visits(frame, static=["x"]))
    return model, lambda x: rates_at(model, x=x - model._schema.covariates[0].center)


@pytest.fixture(scope="module")
def dated(frame):
    return frame.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta((frame["time"] * 365).round(), "D"))


def test_predictions_are_rows_of_the_exponential(frame, with_x):
    (model, rates), few = with_x, frame[frame["id"] < 5]
    later = few["id"].duplicated().to_numpy()
    rows = zip(few["x"][later], few["time"].diff()[later], few["state"].shift()[later], strict=True)
    expected = [expm(rates(x) * wait)[int(state)] for x, wait, state in rows]
    np.testing.assert_allclose(model.predict_proba(few)[later], expected, atol=1e-9)


def test_forecasts_of_a_person_a_panel_and_scenarios(frame, with_x):
    (model, rates), few = with_x, frame[frame["id"] < 3]
    lasts = few.groupby("id").last()
    expected = np.array(
        [[expm(rates(row.x) * time)[row.state] for time in (0, 2.5)] for row in lasts.itertuples()]
    )
    panel = model.forecast(few, times=[0, 2.5])
    assert panel.index.names == ["sequence", "time"]
    np.testing.assert_allclose(panel, expected.reshape(-1, 3), atol=1e-9)
    np.testing.assert_allclose(model.forecast(few[few["id"] == 1], times=2.5), expected[1, 1:], atol=1e-9)
    np.testing.assert_allclose(
        model.forecast(few, times=[0, 2.5], shares=True), expected.mean(axis=0), atol=1e-9
    )
    scenarios = model.forecast([1], times=[3], future={"low": {"x": -1}, "high": {"x": 2}})
    np.testing.assert_allclose(
        scenarios.loc[["low", "high"]], [expm(3 * rates(x))[1] for x in (-1, 2)], atol=1e-9
    )
    np.testing.assert_allclose(model.transition_table(3, covariates={"x": 2}), expm(3 * rates(2)), atol=1e-9)
    np.testing.assert_allclose(model.transition_table(), expm(model.rates_.to_numpy()), atol=1e-9)


def test_dates_durations_and_a_cut(dated):
    model = Chain(MOVES, cuts=["2022-01-01"]).fit(as_visits(dated))
    assert model.rates_.attrs["unit"] == "per day"
    before, after = rates_at(model), rates_at(model, **{"time from 2022-01-01": 1})
    assert not np.allclose(before, after)
    history = pd.DataFrame({"id": [0], "time": [pd.Timestamp("2021-12-02")], "state": [1]})
    expected = [expm(10 * before)[1], (expm(30 * before) @ expm(70 * after))[1]]
    for times in (["10D", "100D"], [10, 100], [pd.Timedelta(days=10), np.timedelta64(100, "D")]):
        np.testing.assert_allclose(model.forecast(history, times=times), expected, atol=1e-9)
    assert lw.outcomes(model, history, times=["100D"])[2].item() == pytest.approx(expected[1][2])
    assert lw.plot_outcomes(model, history, times=["100D"]).axes[0].get_xlim() == (0, 100)
    paths = model.simulate(until="100D", history=history, n_sequences=4000, random_state=0)
    shares = paths.groupby("id")["state"].last().value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(shares, expected[1], atol=0.02)


def test_simulated_visits_follow_the_exponential():
    seen = GIVEN.simulate(times=[0, 1, 3], n_sequences=6000, random_state=0)
    assert (seen.shape, GIVEN.simulate(times=[1, 2], random_state=0).shape) == ((6000, 3), (2,))
    assert not seen[:, 0].any()
    pairs = np.bincount(3 * seen[:, 1] + seen[:, 2], minlength=9).reshape(3, 3) / 6000
    np.testing.assert_allclose(pairs, expm(Q)[0, :, None] * expm(2 * Q), atol=0.02)


def test_simulated_paths_give_back_their_rates():
    log = GIVEN.simulate(until=10, n_sequences=3000, random_state=0)
    model = Chain(exact=True).fit(
        lw.Sequences.from_frame(log, "state", id="id", time="time", gaps="consecutive")
    )
    np.testing.assert_allclose(model.rates_, Q, rtol=0.1)


def test_the_time_that_previous_gives_a_first_state_is_no_stay():
    log = histories(200, 0, logged=True)
    moves = log.assign(before=log.groupby("id")["state"].shift()).dropna().astype({"before": int})
    model, without_firsts = (
        Chain(MOVES, exact=True).fit(
            lw.Sequences.from_frame(moves, "state", id="id", time="time", **keywords)
        )
        for keywords in ({"previous": "before", "gaps": "consecutive"}, {"gaps": "consecutive"})
    )
    np.testing.assert_allclose(model.rates_, without_firsts.rates_, rtol=1e-6)
    assert "200 first moves" in str(model.summary())


@pytest.mark.parametrize(
    ("rates", "states"),
    [
        ([[0, 2], [0, 0]], ["a", "b"]),
        (np.array([[-2, 2], [0, 0]]), ["a", "b"]),
        (pd.DataFrame([[-2, 2], [0, 0]], list("ab"), list("ab")), None),
        (pd.DataFrame({"a": [0, 0], "b": [2, 0]}), None),
        ({"a": {"b": 2}}, None),
        ({("a", "b"): 2}, ["a", "b"]),
    ],
)
def test_given_rates_in_each_form(rates, states):
    model = Chain.from_parameters(rates, states)
    assert model.states_ == ["a", "b"]
    np.testing.assert_allclose(model.rates_, [[-2, 2], [0, 0]])


def test_a_category_acts_as_its_indicator(frame):
    named = frame.assign(treated=np.where(frame["treated"], "yes", "no"))
    first, second = (Chain(MOVES).fit(as_visits(one, static=["treated"])) for one in (frame, named))
    assert set(second.coefficients()["term"]) == {"baseline", "treated=yes"}
    np.testing.assert_allclose(
        first.transition_table(covariates={"treated": 1}), second.transition_table(covariates={"treated": "yes"}),
        atol=1e-4,
    )  # fmt: skip


def test_a_missing_covariate_is_its_last_value(frame):
    holed = frame.assign(x=frame["x"].mask(frame["id"].duplicated()))
    first, second = (Chain(MOVES).fit(as_visits(one, covariates=["x"])) for one in (frame, holed))
    assert second.loglik_ == pytest.approx(first.loglik_, abs=1e-4)
    np.testing.assert_allclose(second.predict_proba(holed), first.predict_proba(frame), atol=1e-4)
    assert "its last value" in str(second.summary())


def test_censored_labels_are_saved(frame, tmp_path):
    is_censored = frame["id"].duplicated() & (frame["state"] < 2) & (frame.index % 7 == 0)
    censored = frame.assign(state=frame["state"].astype(str).mask(is_censored, "alive"))
    model = Chain(censored={"alive": ["0", "1"]}).fit(as_visits(censored))
    model.save(tmp_path / "m.json")
    loaded = lw.load(tmp_path / "m.json")
    assert (loaded.states_, loaded.censored) == (["0", "1", "2"], {"alive": ["0", "1"]})
    np.testing.assert_array_equal(loaded.predict_proba(censored), model.predict_proba(censored))
    assert lw.impute(loaded, censored)[is_censored, 2].max() == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"moves": (0, 1)}, "must list pairs"),
        ({"moves": [(0, 0)]}, "two different states"),
        ({"moves": [(0, 7)]}, "moves.*7"),
        ({"moves": [(0, 1), (1, 2)]}, r"In id \d+, the state 1 is followed by 0 at time"),
        ({"exact": ["gone"]}, "exact.*gone"),
        ({"effects": ["x"]}, "must be a dict"),
        ({"effects": {"z": []}}, "'z'"),
        ({"effects": {"x": 1}}, "must list moves"),
        ({"effects": {"x": [(0, 1), [(0, 1), (1, 0)]]}}, "a move twice"),
        ({"effects": {"x": [(2, 0)]}}, "which the model does not have"),
        ({"cuts": ["2020-01-01"]}, "cuts must be numbers"),
        ({"cuts": np.linspace(0, 5, 600)}, "takes 2,000"),
        ({"censored": [9]}, "must be a dict"),
        ({"censored": {9: []}}, "gives no states"),
        ({"misread": [(1, 2)], "exact": [2]}, "without error"),
        ({"errors": "big"}, "errors must be"),
    ],
)
def test_bad_arguments(frame, arguments, message):
    with pytest.raises(lw.LagwiseError, match=message):
        Chain(**arguments).fit(as_visits(frame, static=["x"]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Chain().fit([[0], [1]]), "nothing to fit"),
        (lambda: Chain().fit(list(range(65)) * 9), "at most 64 states"),
        (lambda: Chain([(1, 0)]).fit(lw.Sequences([[0, 1, 1]], absorbing=[1])), "rules that out"),
        (lambda: Chain.from_parameters([[0, -1], [0, 0]]), "not negative"),
        (lambda: Chain.from_parameters([[0.9, 0.1], [0.5, 0.5]]), "MarkovChain.from_parameters"),
        (lambda: Chain.from_parameters([[0, 1, 2], [1, 0, 2]]), "square matrix"),
        (lambda: Chain.from_parameters({("a", "b"): 1}, ["a"]), "lists only"),
        (lambda: GIVEN.forecast([0], times=[-1]), "not negative"),
        (lambda: GIVEN.forecast([0], times=["3D"]), "numbers"),
        (lambda: GIVEN.forecast([0], times=[1], n_paths=500), "takes no 'n_paths'"),
        (lambda: GIVEN.transition_table([1, 2]), "one length of time"),
        (lambda: GIVEN.simulate(), "just one of"),
        (lambda: GIVEN.simulate(times=[2, 1]), "must not decrease"),
        (lambda: GIVEN.simulate(until=1, history=[[0], [0, 1]], n_sequences=3), "leave out n_sequences"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(lw.LagwiseError, match=message):
        call()


def test_covariates_cannot_change_along_a_forecast(with_x):
    with pytest.raises(lw.LagwiseError, match="values to hold"):
        with_x[0].forecast([0], times=[1], future=pd.DataFrame({"x": [0.0, 1.0]}))


def test_both_plots_have_a_panel_for_each_state(with_x):
    for model, n_panels in ((with_x[0], 3), (GIVEN, 2)):
        figure = model.plot()
        figure.savefig(io.BytesIO(), format="png", dpi=30)
        assert sum(bool(axes.lines) for axes in figure.axes) == n_panels


def test_the_command_line_fits_and_forecasts(dated, tmp_path, monkeypatch):
    def run(line):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    monkeypatch.chdir(tmp_path)
    dated.to_csv("v.csv", index=False)
    run(
        "fit v.csv --state state --id id --time time --static x --gaps visits --model continuous --save m.json "
        "--moves 0>1,0>2,1>0,1>2 --effects x=0>1,0>2+1>2 --cuts 2022-01-01 --errors model"
    )
    model = Chain(MOVES, effects={"x": [(0, 1), [(0, 2), (1, 2)]]}, cuts=["2022-01-01"])
    expected = model.fit(as_visits(dated, static=["x"])).forecast(dated, times=[30, 365], shares=True)
    printed = json.loads(run("forecast m.json v.csv --times 30D,365D --shares --json"))
    np.testing.assert_allclose(printed["probabilities"], expected, atol=1e-6)
    assert run("forecast m.json v.csv --times 30,365").startswith("sequence,time,p(0)")
    assert " days" in run("outcomes m.json v.csv")
