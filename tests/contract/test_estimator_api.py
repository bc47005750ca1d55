"""What every estimator promises."""

import io
import itertools
import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import lagwise as lw
from tests.contract.cases import only_series, over
from tests.contract.samples import LAW, assert_laws, chain, driven, laws

pytestmark = pytest.mark.filterwarnings("ignore::lagwise.ConvergenceWarning")


def fitted(case):
    y, x, _ = driven(400)
    data = lw.Sequences(y, {"x": x}) if case.covariates else lw.Sequences(chain(400))
    return case.make(2).fit(data), data


@over()
def test_results_agree_with_each_other(case):
    model, data = fitted(case)
    states, probabilities = only_series(model.states_), laws(model, data)
    assert_laws(probabilities, (400, len(states)))
    assert list(only_series(model.predict(data))) == [states[best] for best in probabilities.argmax(axis=1)]
    observed = [states.index(label) for label in data.to_frame()["state"]]
    assert model.score(data) == pytest.approx(np.log(probabilities[np.arange(400), observed]).mean())
    assert model.aic_ == pytest.approx(-2 * model.loglik_ + 2 * model.n_params_)
    assert model.bic_ == pytest.approx(-2 * model.loglik_ + np.log(model.n_obs_) * model.n_params_)
    assert model.loglik_ / model.n_obs_ == pytest.approx(model.score(data), abs=0.05)
    assert model.lags_ in ([1], [1, 2])


@over()
def test_no_row_sees_its_future(case):
    y, x, z = driven(300)
    model = case.make(3).fit(y, covariates={"x": x})
    other_y = y[:150] + driven(150, seed=5)[0]
    other_y[150] = "a" if y[150] == "b" else "b"
    changed = laws(model, other_y, covariates={"x": np.concatenate([x[:150], z[150:]])})
    np.testing.assert_allclose(changed[:151], laws(model, y, covariates={"x": x})[:151], atol=1e-12)


@over()
def test_clone_pickle_refit_and_save_change_nothing(case, tmp_path):
    model, data = fitted(case)
    model.save(tmp_path / "model.json")
    loaded = lw.load(tmp_path / "model.json")
    refitted = case.make(2).fit([chain(20, seed, "xyz") for seed in range(12)]).fit(data)
    for twin in (loaded, pickle.loads(pickle.dumps(model)), clone(model).fit(data), refitted):
        np.testing.assert_allclose(laws(twin, data), laws(model, data), atol=1e-12)
        assert (twin.states_, twin.lags_, twin.n_obs_) == (model.states_, model.lags_, model.n_obs_)
    assert str(loaded.summary()) == str(model.summary())
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "model.json").read_text()


@over(lambda case: "n_jobs" in case.make(2).get_params())
def test_threads_do_not_change_the_result(case):
    data = fitted(case)[1]
    one, two = (laws(case.make(2).set_params(n_jobs=n).fit(data), data) for n in (1, 2))
    np.testing.assert_array_equal(one, two)


@over()
def test_grid_search_runs_forward_in_time(case):
    data = fitted(case)[1]
    search = GridSearchCV(
        case.make(2), {"initial": ["condition", "use"]}, cv=TimeSeriesSplit(2), error_score="raise"
    )
    assert -np.log(len(data.states)) < search.fit(data).best_score_ < 0


@over()
def test_use_before_fit_and_bad_arguments_are_clear_errors(case):
    with pytest.raises(lw.LagwiseError, match="not fitted"):
        case.make(2).predict(["a"])
    with pytest.raises(lw.LagwiseError, match="-3"):
        case.make(-3).fit(chain(50))
    with pytest.raises(lw.LagwiseError, match="1000000000"):
        case.make(10**9).fit(chain(50))
    with pytest.raises(lw.LagwiseError, match="initial"):
        case.make(2).set_params(initial="drop").fit(chain(50))


@over()
def test_a_model_refitted_on_its_own_simulation_is_recovered(case):
    model = case.make(2).fit(chain(3000))
    np.testing.assert_allclose(laws(model, list("aabca"))[2:], LAW[:3], atol=0.08)
    simulated = only_series(model.simulate(8000, random_state=1))
    again = case.make(2).fit(simulated)
    assert np.abs(laws(again, simulated) - laws(model, simulated)).mean() < 0.02
    assert list(only_series(model.simulate(50, random_state=1))) == list(simulated[:50])


@over()
def test_forecast_equals_enumeration_of_paths(case):
    y, x, _ = driven(303)
    model = case.make(2).fit(y[:300], covariates={"x": x[:300]})
    expected = np.zeros((3, 2))
    for path in itertools.product((0, 1), repeat=3):
        ahead = laws(model, y[:300] + ["ab"[state] for state in path], covariates={"x": x})[300:]
        expected[[0, 1, 2], path] += ahead[[0, 1, 2], path].prod()
    forecast = only_series(model.forecast(lw.Sequences(y[:300], {"x": x[:300]}), 3, future={"x": x[300:]}))
    assert list(forecast.columns) == ["a", "b"]
    np.testing.assert_allclose(forecast, expected, atol=1e-9)


@over()
def test_long_forecasts_reach_the_stationary_law(case):
    model = case.make(2).fit(chain(600))
    shares = np.unique(only_series(model.simulate(40_000, random_state=0)), return_counts=True)[1] / 40_000
    np.testing.assert_allclose(only_series(model.forecast(list("abc"), 40)).iloc[-1], shares, atol=0.02)


@over()
def test_hostile_labels_stay_text_in_summaries_and_plots(case):
    model = case.make(2).fit(chain(300, labels=["<script>", r"$\x{$", "\x1b[31m_"]))
    summary = model.summary()
    assert "<script>" in str(summary)
    assert "\x1b" not in str(summary)
    assert "<script>" not in summary._repr_html_()
    assert len(summary.table)
    model.plot().savefig(io.BytesIO(), format="png")
