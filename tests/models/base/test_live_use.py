"""The short calls of a model in service."""

import numpy as np
import pandas as pd
import pytest

import lagwise as lw

VISITS = [["home", "news", "news", "shop"], ["home", "shop", "news"], ["news", "home", "home"]] * 10


def test_one_label_is_a_history_and_other_text_is_letters():
    model = lw.MarkovChain(2).fit(VISITS)
    pd.testing.assert_frame_equal(model.forecast("news"), model.forecast(["news"]))
    letters = lw.MarkovChain(2).fit("abcacbbacb" * 5)
    pd.testing.assert_frame_equal(letters.forecast("ab"), letters.forecast(["a", "b"]))
    numbers = lw.MarkovChain(1).fit([1, 2, 2, 1, 1, 2])
    pd.testing.assert_frame_equal(numbers.forecast(2), numbers.forecast([2]))


@pytest.mark.parametrize(
    "model", [lw.MarkovChain(1), lw.AdditiveChain(1), lw.MTD(2)], ids=lambda one: type(one).__name__
)
def test_an_empty_history_forecasts_the_first_state_and_on(model):
    forecast = model.fit(VISITS).forecast([], 2).to_numpy()
    first = model.predict_proba(["home"])[0]
    second = first @ np.vstack([model.forecast([state]) for state in model.states_])
    np.testing.assert_allclose(forecast, [first, second], atol=1e-9)


def test_a_covariate_that_future_holds_may_be_left_out_of_the_history():
    rng, sex = np.random.default_rng(0), np.arange(200) % 2
    panel = (rng.random((200, 6)) < 0.2 + 0.6 * sex[:, None]).astype(int)
    model = lw.AdditiveChain(1).fit(lw.Sequences(panel, static={"sex": sex}))
    for value in (0, 1):
        expected = model.forecast(lw.Sequences([1], static={"sex": [value]}), 5)
        pd.testing.assert_frame_equal(model.forecast([1], 5, future={"sex": value}), expected)
    with pytest.raises(lw.LagwiseError, match="needs the covariate 'sex'"):
        model.forecast([1], 5)


def test_a_seasonal_simulation_starts_on_the_given_date():
    days = pd.date_range("2020-01-01", periods=1500)
    wet = np.random.default_rng(0).random(1500) < 0.5 + 0.4 * np.cos(2 * np.pi * days.day_of_year / 365)
    model = lw.AdditiveChain(1).fit(pd.Series(wet, days))
    january, july = (
        model.simulate(10, n_sequences=200, start=day, random_state=0) for day in ("2030-01-01", "2030-07-01")
    )
    assert (january.mean(), july.mean()) == pytest.approx((0.9, 0.1), abs=0.08)
    with pytest.warns(lw.DataWarning, match="start="):
        model.simulate(3)
    with pytest.raises(lw.LagwiseError, match="must be a date"):
        model.simulate(3, start=5)
    with pytest.raises(lw.LagwiseError, match="fitted with time="):
        lw.MarkovChain(1).fit(wet).simulate(3, start="2030-01-01")


def test_a_simulated_forecast_is_unbiased_and_well_within_its_stated_error():
    sticky = lw.MarkovChain.from_parameters(0.85 * np.eye(3) + 0.05, list("abc"))
    model = lw.AdditiveChain(2).fit(sticky.simulate(1500, random_state=0))
    exact = model.forecast(list("aab"), 9)
    runs = [model.forecast(list("aab"), 9, n_paths=100, random_state=seed) for seed in range(30)]
    errors, stated = np.array([run - exact for run in runs]), runs[0].attrs["standard_error"]
    assert exact.attrs["exact"]
    assert 0 < errors.std(axis=0).max() < stated / 2
    assert (np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(30) + 1e-12).all()


@pytest.mark.parametrize("role", ["static", "covariates"])
def test_the_outcomes_of_a_batch_follow_each_cases_own_covariates(role):
    rng, rows = np.random.default_rng(0), []
    for case, x in enumerate(rng.normal(size=400)):
        end = "won" if rng.random() < 1 / (1 + np.exp(-2 * x)) else "lost"
        rows += [(case, state, x) for state in ["open"] * rng.geometric(0.4) + [end]]
    log = pd.DataFrame(rows, columns=["case", "state", "x"])
    model = lw.LagClassifier(1).fit(lw.Sequences.from_frame(log, "state", id="case", **{role: "x"}))
    running = pd.DataFrame({"case": [7, 3], "state": "open", "x": [1.5, -1.5]})
    batch = lw.outcomes(model, running, future=running[["case", "x"]])["probability"]
    for case, x in ((7, 1.5), (3, -1.5)):
        alone = lw.outcomes(model, running[running["case"] == case], future={"x": x})["probability"]
        np.testing.assert_allclose(batch[case], alone)
    assert batch[7, "won"] > 0.8 > 0.2 > batch[3, "won"]
    uneven = pd.concat([running, running[:1]])[
        ["case", "x"]
    ]  # a last row holds, so repeating it changes nothing
    np.testing.assert_allclose(lw.outcomes(model, running, future=uneven)["probability"], batch)
    if role == "static":
        np.testing.assert_allclose(lw.outcomes(model, ["open"], future={"x": 1.5})["probability"], batch[7])


@pytest.mark.parametrize("labels", [["x", "y", "z"], [1, True, "1"], [0, 1.5, 2]])
def test_a_list_of_known_labels_is_read_as_any_other_history(labels):
    model = lw.MarkovChain(2).fit([labels[code] for code in np.random.default_rng(0).integers(3, size=90)])
    history = [labels[2], labels[0], labels[1]]
    pd.testing.assert_frame_equal(model.forecast(history), model.forecast(tuple(history)))
    model.forecast(history).columns.name = "mine"
    assert model.forecast(history).columns.name is None
