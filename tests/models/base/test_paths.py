"""Simulation and forecasting against row-by-row twins."""

import itertools

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from simulators.covariate_trees import true_model
from tests.contract.samples import LAW, chain, driven


def cycle(stay):
    logits = np.log(np.roll(np.eye(3), 1, axis=1) * (1 - 2 * stay) + stay)
    return lw.CovariateContextTree.from_parameters(
        {(s,): list(row[1:] - row[0]) for s, row in enumerate(logits)}
    )


@pytest.mark.parametrize(
    "model", [true_model(1), cycle(1e-9), cycle(0.01)], ids=["mixing", "periodic", "nearly"]
)
def test_simulation_equals_drawing_row_by_row(model):
    x, uniforms, y = np.random.default_rng(1).normal(size=700), np.random.default_rng(7).random(700), []
    for t, uniform in enumerate(uniforms):
        start = max(0, t - 4)
        law = model.predict_proba([*y[start:], 0], covariates=x[start : t + 1])[-1]
        y.append(int(np.searchsorted(law.cumsum(), uniform)))
    assert model.simulate(700, covariates=x, random_state=7).tolist() == y


def test_a_simulation_continues_a_history():
    assert cycle(1e-12).simulate(4, history=[0, 1]).tolist() == [2, 0, 1, 2]


def test_forecast_equals_matrix_powers():
    logits = np.log(LAW[:, 1:] / LAW[:, :1])
    model = lw.CovariateContextTree.from_parameters(
        {(s,): list(row) for s, row in zip("abc", logits, strict=True)}
    )
    forecast = model.forecast(list("cb"), 30)
    np.testing.assert_allclose(
        forecast, [np.linalg.matrix_power(LAW, step)[1] for step in range(1, 31)], atol=1e-12
    )
    assert forecast.attrs == {"exact": True, "standard_error": 0.0}


def test_a_simulated_forecast_states_its_true_error():
    rng = np.random.default_rng(0)
    contexts = {context: rng.normal(0, 1.5) for context in itertools.product((0, 1), repeat=8)}
    model, history = lw.CovariateContextTree.from_parameters(contexts), [0, 1] * 4
    exact = model.forecast(history, 14)
    runs = [model.forecast(history, 14, n_paths=100, random_state=seed) for seed in range(150)]
    assert exact.attrs["exact"]
    assert not runs[0].attrs["exact"]
    errors = np.array([run[1] - exact[1] for run in runs])
    assert np.abs(errors.mean(axis=0)).max() < 0.01
    assert errors.std(axis=0).max() == pytest.approx(
        np.mean([run.attrs["standard_error"] for run in runs]), rel=0.2
    )


def test_a_panel_gets_one_forecast_per_sequence():
    model = lw.CovariateContextTree(max_depth=1).fit(chain(500))
    panel = lw.Sequences.from_frame(pd.DataFrame({"id": list("ppq"), "y": list("abc")}), "y", id="id")
    forecast = model.forecast(panel, 2)
    assert forecast.index.tolist() == [("p", 1), ("p", 2), ("q", 1), ("q", 2)]
    np.testing.assert_allclose(forecast.loc["q"], model.forecast(["c"], 2))


def test_each_sequence_can_have_its_own_future():
    y, x, _ = driven(600)
    panel = lw.Sequences.from_frame({"id": np.arange(600) // 300, "y": y, "x": x}, "y", ["x"], id="id")
    model = lw.CovariateContextTree().fit(panel)
    forecast = model.forecast(panel, 2, future=pd.DataFrame({"id": [1, 0], "x": [-3.0, 3.0]}))
    for sequence, value in enumerate((3, -3)):
        np.testing.assert_allclose(
            forecast.loc[sequence], model.forecast(panel, 2, future={"x": value}).loc[sequence]
        )
    with pytest.raises(lw.LagwiseError, match="no rows for the id 1"):
        model.forecast(panel, 2, future={"id": [0], "x": [1.0]})
    with pytest.warns(lw.DataWarning, match="missing values of 'x'"):
        model.forecast(panel, 2, future={"x": [np.nan]})


def test_a_scenario_can_change_a_static_covariate():
    panel = np.where(np.random.default_rng(0).random((80, 5)) < [[0.8], [0.2]] * 40, "a", "b")
    model = lw.CovariateContextTree().fit(lw.Sequences(panel, static={"g": [0, 1] * 40}))
    zero, one = (lw.Sequences(["a"], static={"g": [value]}) for value in (0, 1))
    np.testing.assert_allclose(model.forecast(zero, 2, future={"g": 1}), model.forecast(one, 2))
    assert not np.allclose(model.forecast(zero, 2), model.forecast(one, 2))


def test_known_covariates_need_one_more_future_row_than_lagged_ones():
    y, x, _ = driven(500)
    known = lw.Sequences(y, known={"x": np.append(0, x[:-1])})
    model = lw.CovariateContextTree().fit(known)
    with pytest.raises(lw.LagwiseError, match="3 coming rows, but future= gives 2"):
        model.forecast(known, 3, future={"x": [0.0, 1.0]})
    lagged = lw.Sequences(y, {"x": x})
    expected = lw.CovariateContextTree().fit(lagged).forecast(lagged, 3, future={"x": [0.5, 1.0]})
    np.testing.assert_allclose(model.forecast(known, 3, future={"x": [x[-1], 0.5, 1.0]}), expected, atol=1e-3)


def test_cut_points_travel_with_the_model(tmp_path):
    values = np.random.default_rng(0).normal(size=600).cumsum()
    lw.MarkovChain(order=1).fit(lw.Sequences(values, quantiles=3)).save(tmp_path / "model.json")
    model = lw.load(tmp_path / "model.json")
    expected = model.predict_proba(lw.Sequences(values, quantiles=3))[:100]
    for new in (values[:100], lw.Sequences(values[:100], quantiles=3)):
        np.testing.assert_array_equal(model.predict_proba(new), expected)
    assert np.isfinite(model.score(model.simulate(50, random_state=0)))


def test_a_fitted_model_reads_a_raw_frame_as_it_read_the_first():
    frame = lw.datasets.load_seattle_weather(as_frame=True)
    data = lw.Sequences.from_frame(frame, "rain", ["wind"], time="date")
    model = lw.CovariateContextTree().fit(data)
    np.testing.assert_array_equal(model.predict_proba(frame[::-1]), model.predict_proba(data)[::-1])


def test_a_blank_label_is_missing_with_a_warning_unless_declared():
    with pytest.warns(lw.DataWarning, match="blank"):
        assert lw.Sequences(list("ab ab")).states == ["a", "b"]
    model = lw.MarkovChain(order=1).fit(lw.Sequences(list("ab " * 30), states=list("ab ")))
    assert "".join(model.predict(list("ab ab"))[1:]) == "b ab"


def test_a_failed_fit_leaves_the_estimator_as_it_was():
    model = lw.CovariateContextTree(initial="condition").fit(chain(200))
    before = model.predict_proba(list("abc"))
    with pytest.raises(lw.LagwiseError, match="initial='use'"):
        model.fit(list("xy"))
    np.testing.assert_array_equal(model.predict_proba(list("abc")), before)
