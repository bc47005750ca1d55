"""Occupancy against matrix powers, and its intervals against the delta method."""

import io

import numpy as np
import pytest

import lagwise as lw
from tests.contract.samples import LAW, chain
from tests.support import shared_frame

GIVEN = lw.MarkovChain.from_parameters(LAW, list("abc"))


def test_a_panel_gets_the_weighted_mean_of_the_matrix_powers():
    table = lw.occupancy(GIVEN, lw.Sequences([list("ca"), list("b")], weights=[3, 1]), [0, 1, 4])
    ahead = np.array([[0.75, 0.25, 0] @ np.linalg.matrix_power(LAW, step) for step in range(5)])
    np.testing.assert_allclose(table["probability"].unstack(), ahead[[0, 1, 4]])
    np.testing.assert_allclose(table["time_spent"].unstack(), [[0, 0, 0], ahead[1], ahead[1:].sum(axis=0)])
    assert table["lower"].equals(table["upper"])
    assert table.index.names == ["time", "state"]


@pytest.mark.parametrize(
    ("model", "n_draws", "source", "tolerance"),
    [
        (lw.MarkovChain(1, errors="model"), 400, "covariance", 0.1),
        (lw.ContextTree(max_depth=1), 100, "refits", 0.25),
    ],
    ids=repr,
)
def test_intervals_have_the_width_of_the_delta_method(model, n_draws, source, tolerance):
    rng = np.random.default_rng(0)
    lives = [["well"] * rng.geometric(0.1) + ["dead"] for _ in range(300)]
    table = lw.occupancy(model.fit(lives), ["well"], [5], data=lives, n_draws=n_draws, n_jobs=1)
    at_risk = sum(len(life) - 1 for life in lives)
    stay = 1 - 300 / at_risk
    width, steps = 2 * 1.96 * np.sqrt(stay * (1 - stay) / at_risk), np.arange(1, 6)
    row = table.loc[(5, "well")]
    assert row["probability"] == pytest.approx(stay**5, abs=0.003)
    assert row["upper"] - row["lower"] == pytest.approx(5 * stay**4 * width, rel=tolerance)
    assert row["time_upper"] - row["time_lower"] == pytest.approx(
        steps @ stay ** (steps - 1) * width, rel=tolerance
    )
    assert table.attrs["limits"] == source


def test_a_chains_intervals_widen_where_people_differ():
    rng = np.random.default_rng(0)
    people = (rng.random((60, 40)) < rng.uniform(0.05, 0.95, size=(60, 1))).astype(int)
    model = lw.MarkovChain(1).fit(people)
    row, expected = lw.occupancy(model, [1], 1, n_draws=400).loc[(1, 1)], model.transitions().iloc[3]
    assert row["upper"] - row["lower"] == pytest.approx(expected["upper"] - expected["lower"], rel=0.12)


def test_a_move_that_never_occurred_is_uncertain_too():
    row = lw.occupancy(lw.MarkovChain(1).fit(list("aabbcc") * 10), ["a"], 1, n_draws=200).loc[(1, "c")]
    assert row["upper"] > 3 * row["probability"] > 0
    assert lw.occupancy(lw.MarkovChain(0).fit(list("ab") * 20), ["a"], 1, n_draws=20)["upper"].min() > 0.55


def test_without_a_covariance_or_data_the_limits_are_missing_and_a_warning_says_why():
    model = lw.ContextTree(max_depth=1).fit(chain(300))
    with pytest.warns(lw.LagwiseWarning, match="data="):
        table = lw.occupancy(model, ["a"], [1, 2])
    np.testing.assert_allclose(table["probability"].unstack(), model.forecast(["a"], 2))
    assert table["lower"].isna().all()


def test_each_scenario_equals_its_forecast_and_is_drawn_with_its_band():
    rng = np.random.default_rng(0)
    dose = rng.integers(2, size=200)
    data = lw.Sequences(
        [["well"] * rng.geometric(0.4 if high else 0.1) + ["dead"] for high in dose], static={"dose": dose}
    )
    model, history = lw.LagClassifier(1).fit(data), lw.Sequences([["well"]], static={"dose": [0]})
    scenarios = {"low": {"dose": 0}, "high": {"dose": 1}}
    table = lw.occupancy(model, history, range(1, 4), future=scenarios, data=data, n_draws=5, n_jobs=1)
    np.testing.assert_allclose(
        table["probability"], model.forecast(history, 3, future=scenarios).to_numpy().ravel()
    )
    figure = lw.plot_occupancy(table, "time_spent")
    np.testing.assert_allclose(
        figure.axes[0].lines[1].get_ydata(), table.loc[("high", slice(None), "dead"), "time_spent"]
    )
    assert len(figure.axes[0].collections) == 2
    figure.savefig(io.BytesIO(), format="png")


def test_the_heart_transplant_values_of_msm():
    data = lw.Sequences.from_frame(shared_frame("cav.csv"), "state", id="PTNUM", time="years", gaps="visits")
    moves = [(1, 2), (1, 4), (2, 1), (2, 3), (2, 4), (3, 2), (3, 4)]
    model = lw.ContinuousTimeChain(moves=moves, exact=[4], errors="model").fit(data)
    table = lw.occupancy(model, [1], [1, 5, 10, 1000])
    dead = table.xs(4, level="state")
    np.testing.assert_allclose(dead["probability"], [0.0429, 0.2506, 0.5052, 1], atol=1e-4)
    np.testing.assert_allclose((dead.index - dead["time_spent"]).loc[[10, 1000]], [7.493, 12.794], atol=2e-3)
    # msm's limits are percentiles of random draws too.
    np.testing.assert_allclose(dead.loc[5, ["lower", "upper"]], [0.225, 0.290], atol=0.005)


def test_several_series_give_a_table_each():
    data = lw.Sequences({"p": chain(200), "q": np.arange(200) % 2})
    model = lw.MultivariateMarkovChain().fit(data)
    tables = lw.occupancy(model, data, [2], data=data, n_draws=3, n_jobs=1)
    for name, forecast in model.forecast(data, 2).items():
        np.testing.assert_allclose(tables[name]["probability"], forecast.loc[2])


@pytest.mark.parametrize("times", [[], [1.5], [-1], "soon"])
def test_times_must_be_whole_steps(times):
    with pytest.raises(lw.LagwiseError, match="times"):
        lw.occupancy(GIVEN, ["a"], times)
