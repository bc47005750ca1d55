"""Several series through the public interface."""

import copy
import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import lagwise as lw
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from tests.models.multivariate.simulators import LOGITS, thesis, three_series

Chain = lw.MultivariateMarkovChain
SETTINGS = [{}, {"estimator": "two-step"}, {"estimator": "lp"}, {"link": "probit"}]
BINARY = {"s1": [0, 1], "s2": [0, 1]}


def thesis_model():
    parts = {(f"s{j + 1}", f"s{k + 1}"): LOGITS[j, k] for j, k in itertools.product((0, 1), repeat=2)}
    return Chain.from_parameters([[0.4, 0.6], [0.6, 0.4]], parts, states=BINARY, covariates=["x"])


@pytest.fixture(scope="module", params=SETTINGS, ids=str)
def fitted(request):
    states, x = three_series(400, holes=0.1)
    data = lw.Sequences(states, {"x": x}, known={"shift": np.resize(["day", "night", "night"], 400)})
    return Chain(2, n_starts=2, **request.param).fit(data), data


def test_results_come_by_series_and_survive_saving(fitted, tmp_path):
    model, data = fitted
    probabilities = model.predict_proba(data)
    assert {name: one.shape for name, one in probabilities.items()} == {
        "a": (400, 2),
        "b": (400, 3),
        "c": (400, 4),
    }
    assert model.loglik_ == pytest.approx(sum(model.equation_loglik_.values()))
    lazy = pickle.loads(pickle.dumps(model))
    model.save(tmp_path / "model.json")
    for twin in (lw.load(tmp_path / "model.json"), lazy):
        np.testing.assert_array_equal(twin.weights_se_, model.weights_se_)
        np.testing.assert_array_equal(twin.predict_proba(data)["c"], probabilities["c"])
        pd.testing.assert_frame_equal(twin.drives(), model.drives())
        assert str(twin.summary()) == str(model.summary())


def test_every_plot_draws(fitted):
    model, data = fitted
    figures = [model.plot(), model.plot_network("c", "b"), model.plot_over_time(data, "b")]
    if model.estimator != "lp":
        figures += [
            model.plot_against("x", "a", at={"shift": "night"}),
            model.plot_against("shift", "b", "a", lag=2),
        ]
        curve = figures[3].axes[0].lines[1]
        at = {"x": curve.get_xdata()[7], "shift": "night"}
        assert curve.get_ydata()[7] == pytest.approx(model.transition_matrix("a", at=at).iloc[0, 1])
    assert len(figures[1].axes) == (1 if model.estimator == "lp" else 2)
    if model.estimator == "two-step":
        for figure in figures:
            figure.savefig(io.BytesIO(), format="png")


@pytest.mark.parametrize("length", [1, 400])
def test_the_linear_forecast_equals_carrying_every_path(fitted, length, monkeypatch):
    (model, data), future = fitted, {"x": [1.0, -2.0, 0.5, 0.0], "shift": ["day", "night", "day", "day"]}
    quick = model.forecast(data[:length], 4, future=future)
    monkeypatch.setattr(Chain, "_forecast", SequenceModel._forecast)
    for name, slow in model.forecast(data[:length], 4, future=future).items():
        assert slow.attrs["exact"]
        np.testing.assert_allclose(quick[name], slow, atol=1e-12)


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_loglik_is_that_of_the_unshrunk_predictions(settings):
    states = three_series(500)[0]
    model = Chain(2, shrinkage=0, **settings).fit(states)
    assert model.loglik_ == pytest.approx(model.score_samples(states)[2:].sum())


def test_shrinkage_improves_the_held_out_loss_of_a_rich_model():
    train, test = three_series(200)[0], three_series(3000, seed=1)[0]
    assert Chain(4).fit(train).score(test) > Chain(4, shrinkage=0.005).fit(train).score(test) + 0.05


@pytest.mark.parametrize("settings", SETTINGS[:2], ids=str)
def test_weights_of_exactly_0_and_1_are_normal(settings):
    a = np.random.default_rng(0).integers(3, size=300)
    model = Chain(**settings).fit({"a": a, "b": np.roll(a, 1)})
    assert model.weights_[1, :, 0].tolist() == [1, 0]
    assert model.equation_loglik_["b"] == pytest.approx(0, abs=1e-9)
    assert "b is driven by a." in model.summary().findings


def test_a_panel_that_always_starts_in_one_state_does_not_bias_the_transitions():
    rng = np.random.default_rng(0)
    a = np.column_stack([np.zeros(2000, int), rng.random(2000) < 0.7]).ravel()
    frame = {"id": np.repeat(range(2000), 2), "a": a, "b": rng.integers(2, size=4000)}
    data = lw.Sequences.from_frame(frame, ["a", "b"], id="id")
    model = Chain().fit(data)
    assert model.n_obs_ == 4000
    np.testing.assert_allclose(model.predict_proba(data)["a"][:2], [[1, 0], [0.3, 0.7]], atol=0.03)


def test_threads_and_the_order_of_the_series_change_nothing():
    states = three_series(10_000)[0]
    one, two = (Chain(2, n_jobs=n).fit(states) for n in (1, 2))
    np.testing.assert_array_equal(one.weights_, two.weights_)
    backwards = Chain(2).fit(dict(reversed(states.items())))
    np.testing.assert_allclose(backwards.weights_[::-1, ::-1], one.weights_, atol=1e-6)


def test_transition_matrices_follow_equation_20():
    model, (own, other) = thesis_model(), expit(LOGITS[0] @ [1, 3.0])
    for keywords, expected in (
        ({"at": {"x": 3, "s2": 1}}, 0.4 * own + 0.6 * other[1]),
        ({"at": {"x": 3}}, 0.4 * own + 0.6 * other.mean()),
        ({"at": {"x": 3}, "source": ["s1", "s2"]}, 0.4 * own + 0.6 * other),
        ({"at": {"x": 3}, "source": "s2", "component": True}, other),
    ):
        np.testing.assert_allclose(model.transition_matrix("s1", **keywords)[1], expected)


def test_joint_simulation_matches_a_plain_loop():
    plain = thesis(0.4, 30_000).to_frame()
    drawn = pd.DataFrame(
        thesis_model().simulate(30_000, covariates={"x": plain["x"].to_numpy()}, random_state=0)
    )

    def moves(frame):
        pairs = (2 * frame["s1"] + frame["s2"]).to_numpy()
        return np.bincount(4 * pairs[:-1] + pairs[1:]) / len(pairs)

    np.testing.assert_allclose(moves(drawn), moves(plain), atol=0.012)


def test_given_models_save_and_summarise(tmp_path):
    parts = {("s1", "s2", 2): np.eye(2), ("s2", "s1"): np.eye(2)}
    weights = [[[0, 0], [0, -1.5]], [[2, 0], [0, 0]]]
    probit = Chain.from_parameters(weights, parts, states=BINARY, intercepts={"s1": -np.inf, "s2": -1})
    assert probit.transition_matrix("s1", "s2", lag=2).iloc[0, 0] == pytest.approx(expit(-1.5))
    for model in (probit, thesis_model()):
        model.save(tmp_path / "model.json")
        assert str(lw.load(tmp_path / "model.json").summary()) == str(model.summary())


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Chain(link="probit", estimator="lp").fit(BINARY), "needs link='mixture'"),
        (lambda: Chain(estimator="em").fit(BINARY), "'em'"),
        (lambda: Chain(n_starts=0).fit(BINARY), "n_starts"),
        (lambda: Chain(shrinkage=2).fit(BINARY), "shrinkage"),
        (lambda: Chain(600).fit(BINARY), "Lower order"),
        (lambda: Chain().fit({"a": [1], "b": [2]}), "at least two steps"),
        (lambda: Chain().fit(BINARY).coefficients(), "no covariates"),
        (lambda: Chain().fit(BINARY).plot_against(), "no covariates"),
        (lambda: thesis_model().intercepts_, "probit"),
        (lambda: thesis_model().transition_matrix("s3"), "no series 's3'"),
        (lambda: thesis_model().transition_matrix(lag=2), "lag"),
        (lambda: thesis_model().transition_matrix(at={"xx": 1}), "Did you mean 'x'"),
        (lambda: thesis_model().transition_matrix(at={"s2": 5}), "one of 0, 1"),
        (lambda: Chain.from_parameters([[1, 1], [0, 1]], {}, states=BINARY), "sum to 1"),
        (lambda: Chain.from_parameters([1, 0], {}, states=BINARY), "shape"),
        (lambda: Chain.from_parameters(np.eye(2), {}, states=BINARY), "has a weight"),
    ],
)
def test_mistakes_are_clear_errors(action, message):
    with pytest.raises(lw.LagwiseError, match=message):
        action()


@pytest.mark.parametrize(
    "damage",
    [
        lambda record: record.update(order=2),
        lambda record: record.update(columns=np.array([3])),
        lambda record: record.update(method="probit"),
        lambda record: record["equations"].pop(),
        lambda record: record["equations"][0].update(shares=np.zeros(4)),
        lambda record: record["equations"][0].update(weights=np.array([2.0, -1.0])),
        lambda record: record["equations"][1].update(components=np.zeros((3, 1, 2))),
        lambda record: record["equations"][1].update(intercept=0.0),
    ],
)
def test_a_damaged_record_is_refused(damage):
    record = copy.deepcopy(thesis_model()._record())
    Chain._from_record(Fields(record))
    damage(record["parameters"])
    with pytest.raises(lw.LagwiseError, match="parameters"):
        Chain._from_record(Fields(record))
