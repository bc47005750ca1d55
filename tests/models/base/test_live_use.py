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
