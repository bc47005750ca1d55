"""Panels, running states, trees and dates in the core of forecasts and simulations."""

import itertools

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.models.base import simulation
from lagwise.models.base.paths import distinct, graph
from tests.contract.samples import LAW, chain, driven


class Urn(lw.MarkovChain):
    """Draws 1 as often as its whole past has held it, and more so on a Monday or after a 1."""

    def _memory(self):
        return 1

    def _running_summaries(self, data, rows):
        starts = rows - data.steps_before(rows)
        totals = np.vstack([[0, 0], np.cumsum(data.y[:, None] == [0, 1], axis=0)])
        return (totals[rows] - totals[starts]).astype(float)

    def _predict_from_summaries(self, data, rows, summaries):
        monday = 0 if data.clock is None else data.clock.values[rows] % 7 == 4
        odds = (
            (summaries[:, 1] + 1)
            / (summaries[:, 0] + 1)
            * 3.0**monday
            * 2.0 ** (data.pasts(rows, [1])[:, 0] == 1)
        )
        return np.column_stack([1 / (1 + odds), odds / (1 + odds)])

    def _update_summaries(self, data, rows, summaries):
        return summaries + (data.y[rows, None] == [0, 1])

    def _predict(self, data, rows):
        return self._predict_from_summaries(data, rows, self._running_summaries(data, rows))

    _observed_probabilities = lw.MTD._observed_probabilities


def dated(states, times):
    return lw.Sequences.from_frame({"y": states, "t": times}, "y", time="t", states=[0, 1])


def test_a_running_state_and_the_clock_reach_every_step():
    days, history = pd.bdate_range("2024-01-01", periods=18), [0, 0, 1, None, 0, 0, 0, 1, 0, 0, 0, 0, 0]
    model, expected = Urn(1).fit(dated(history, days[:13])), np.zeros(5)
    for path in itertools.product((0, 1), repeat=5):
        expected += np.exp(model.score_samples(dated([*history, *path], days))[13:].sum()) * np.array(path)
    np.testing.assert_allclose(model.forecast(dated(history, days[:13]), 5)[1], expected, atol=1e-12)
    paths = model.simulate(5, history=dated(history, days[:13]), n_sequences=20_000, random_state=0)
    np.testing.assert_allclose(paths.mean(axis=0), expected, atol=0.015)


def test_a_running_state_is_simulated_as_row_by_row():
    model, y = Urn(1).fit([0, 1, 1]), [1, 0, 0]
    for uniform in np.random.default_rng(3).random(40):
        y.append(int(uniform >= model.predict_proba([*y, 0])[-1, 0]))
    assert model.simulate(40, history=y[:3], random_state=3).tolist() == y[3:]


@pytest.mark.parametrize("most_passes", [60, 1])
def test_a_long_simulation_in_passes_equals_that_step_by_step(most_passes, monkeypatch):
    model = Urn(1).fit([0, 1, 1])
    monkeypatch.setattr(simulation, "_MOST_PASSES", most_passes)
    in_passes = [model.simulate(700, random_state=seed).tolist() for seed in range(3)]
    monkeypatch.setattr(simulation, "_FEW_SEQUENCES", 0)
    assert in_passes == [model.simulate(700, random_state=seed).tolist() for seed in range(3)]


def test_a_sampled_panel_states_its_error():
    model, panel = Urn(1).fit([0, 1, 1]), [[0] * zeros + [1, 0] for zeros in range(30)]
    exact, rough = model.forecast(panel, 80), model.forecast(panel, 80, n_paths=100)
    assert (exact.attrs["exact"], rough.attrs["exact"]) == (True, False)
    assert 0 < np.abs(rough - exact).to_numpy().max() < 4 * rough.attrs["standard_error"]
    shares = model.forecast(panel, 80, n_paths=100, shares=True)
    error = np.abs(shares - exact.groupby("step").mean()).to_numpy().max()
    assert error < 4 * shares.attrs["standard_error"] < 2 * rough.attrs["standard_error"]


@pytest.mark.parametrize("model", [lw.MarkovChain(lags=[1, 3]), lw.MTD(3), lw.LagClassifier(3)], ids=repr)
@pytest.mark.parametrize("future", [{"x": 0.5}, {"x": np.linspace(-1, 1, 6)}], ids=["held", "changing"])
def test_a_panel_is_forecast_as_its_sequences_are_alone(model, future, monkeypatch):
    y, x, _ = driven(500)
    model.fit(y, covariates={"x": x})
    y[13], x[13], x[50:] = None, np.nan, x[50:].round()
    cuts = list(itertools.pairwise([0, 1, 3, 10, 14, 15, 16, *range(20, 100, 4)]))
    ids = np.repeat(range(len(cuts)), [stop - start for start, stop in cuts])
    frame = pd.DataFrame({"id": ids, "y": y[: len(ids)], "x": x[: len(ids)]})
    alone = [
        model.forecast(lw.Sequences.from_frame(part, "y", ["x"]), 6, future=future)
        for _, part in frame.groupby("id")
    ]
    panel = lw.Sequences.from_frame(frame, "y", ["x"], id="id")
    np.testing.assert_allclose(model.forecast(panel, 6, future=future), pd.concat(alone), atol=1e-12)
    monkeypatch.setattr(graph, "_MOST_MOVES", 0)
    monkeypatch.setattr("lagwise.models.base.paths.walk._CELLS_PER_CHUNK", 300)
    np.testing.assert_allclose(model.forecast(panel, 6, future=future), pd.concat(alone), atol=1e-12)


def test_each_distinct_past_is_predicted_once():
    class Counting(lw.MarkovChain):
        def _predict(self, data, rows):
            predicted.append(len(rows))
            return super()._predict(data, rows)

    predicted, panel = [], np.random.default_rng(0).integers(3, size=(2000, 4))
    model = Counting(2).fit(panel)
    predicted.clear()
    assert model.forecast(panel, 12).shape == (24_000, 3)
    assert sum(predicted) == 9


def test_pasts_that_a_tree_cannot_tell_apart_merge(monkeypatch):
    rng = np.random.default_rng(0)
    spine = [0, 1, 1, 0, 1, 0, 0, 0, 1, 1]
    contexts = [tuple(spine), *((1 - spine[at], *spine[at + 1 :]) for at in range(10))]
    model = lw.ContextTree.from_parameters(
        {context: rng.dirichlet([1, 1]) for context in contexts}, states=[0, 1]
    )
    panel = [[1], [0, None, 1], spine[:7], spine, [1, *spine[:9]]]
    monkeypatch.setattr(lw.ContextTree, "_tree_shape", lambda self: None)
    expected = model.forecast(panel, 25)
    assert not model.forecast(spine, 25, n_paths=100).attrs["exact"]
    monkeypatch.undo()
    np.testing.assert_allclose(model.forecast(panel, 25), expected, atol=1e-12)
    assert model.forecast(spine, 25, n_paths=100).attrs["exact"]


def test_lines_whose_hashes_meet_stay_apart(monkeypatch):
    monkeypatch.setattr(distinct, "_multipliers", lambda count: np.ones(count, dtype=np.uint64))
    firsts, kinds = distinct.distinct_rows(np.array([[2, 1], [1, 2], [2, 1]], dtype=np.int32))
    assert (firsts.tolist(), kinds.tolist()) == ([0, 1], [0, 1, 0])


def test_the_shares_of_a_panel_follow_its_weights():
    model = lw.MarkovChain.from_parameters(LAW, list("abc"))
    shares = model.forecast(lw.Sequences([["a"], ["c", "b"], ["a"]], weights=[1, 6, 3]), 2, shares=True)
    np.testing.assert_allclose(shares, [[0.4, 0.6, 0] @ LAW, [0.4, 0.6, 0] @ LAW @ LAW])


def test_a_panel_is_simulated_from_each_history():
    model = lw.MarkovChain.from_parameters(np.roll(np.eye(3), 1, axis=1))
    assert model.simulate(3, history=[[0], [0, 1]]).tolist() == [[1, 2, 0], [2, 0, 1]]
    assert model.simulate(400, history=[[0], [0, 1]])[:, -1].tolist() == [1, 2]
    with pytest.raises(lw.LagwiseError, match="leave out n_sequences"):
        model.simulate(3, history=[[0], [1]], n_sequences=5)


def test_the_future_is_matched_by_id_in_any_case_and_put_in_time_order():
    y, x, _ = driven(600)
    frame = pd.DataFrame({"ID": np.arange(600) // 300, "Day": np.arange(600) % 300, "y": y, "x": x})
    panel = lw.Sequences.from_frame(frame, "y", ["x"], id="id", time="day")
    model = lw.LagClassifier(1).fit(panel)
    future = pd.DataFrame({"ID": [1, 0, 0, 1], "Day": [301, 301, 300, 300], "x": [-3.0, 2.0, -1.0, 3.0]})
    for given in (future, future.set_index(["ID", "Day"])):
        forecast = model.forecast(panel, 3, future=given)
        for sequence, values in enumerate(([-1.0, 2.0], [3.0, -3.0])):
            expected = model.forecast(panel, 3, future={"x": values})
            np.testing.assert_allclose(forecast.loc[sequence], expected.loc[sequence])


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-02-10", periods=24),
        pd.bdate_range("2024-02-08", periods=24),
        pd.date_range("2024-01-07", periods=24, freq="28D"),
        pd.date_range("2024-01-07", periods=24, freq="30D"),
        pd.date_range("2022-07-01", periods=24, freq="MS"),
        pd.date_range("2022-07-31", periods=24, freq="ME"),
        pd.date_range("2010-01-01", periods=24, freq="QS"),
        pd.date_range("2000-01-01", periods=24, freq="YS"),
        pd.date_range("2024-03-01 22:00", periods=24, freq="10min"),
        pd.date_range("2024-03-30 05:00", periods=24, freq="h", tz="Europe/Berlin"),
        pd.date_range("2024-03-10", periods=24, tz="Europe/Berlin"),
        pd.Index(range(1950, 2070, 5)),
    ],
    ids=lambda times: str(getattr(times, "freqstr", "numbers")),
)
def test_the_coming_times_follow_the_calendar(times):
    frame = pd.DataFrame({"y": chain(20), "t": times[:20]})
    model = lw.MarkovChain(1).fit(lw.Sequences.from_frame(frame, "y", time="t"))
    for history in (frame, frame[-2:], frame[-1:]):
        assert model.forecast(history, 4, dates=True).index.tolist() == times[20:].tolist()
    plain = model.forecast(frame, 4)
    assert plain.index.tolist() == [1, 2, 3, 4]
    assert plain.attrs["dates"] == [str(time).removesuffix(" 00:00:00") for time in times[20:]]


def test_each_sequence_of_a_panel_has_its_own_dates():
    frame = pd.DataFrame({"id": list("pppqq"), "y": list("abbab"), "t": [1, 2, 3, 7, 8]})
    panel = lw.Sequences.from_frame(frame, "y", id="id", time="t")
    model = lw.MarkovChain(1).fit(panel)
    assert model.forecast(panel, 2, dates=True).index.tolist() == [("p", 4), ("p", 5), ("q", 9), ("q", 10)]
    assert "dates" not in model.forecast(panel, 2).attrs
    for history, shares in ((list("ab"), False), (panel, True)):
        with pytest.raises(lw.LagwiseError, match="dates=True needs"):
            model.forecast(history, 2, dates=True, shares=shares)
