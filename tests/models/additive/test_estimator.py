import io
import itertools
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import lagwise as lw
from lagwise.models.shared.inputs import learning
from simulators.lookalikes import draw, stations, sticky
from simulators.messy_chains import copying_paths, with_holes
from tests.contract.samples import chain, driven

DAYS = pd.date_range("2001-01-01", periods=4000)


def wet_chance(days, last):
    return expit(-0.5 + 1.2 * last + 1.0 * np.cos(2 * np.pi * (days.day_of_year - 15) / 365.25))


@pytest.fixture(scope="module")
def rain():
    chances, y = [wet_chance(DAYS, last) for last in (0, 1)], [0]
    for day, uniform in enumerate(np.random.default_rng(0).random(len(DAYS) - 1), 1):
        y.append(int(uniform < chances[y[-1]][day]))
    frame = pd.DataFrame({"day": DAYS, "wet": y})
    return frame, lw.AdditiveChain().fit(lw.Sequences.from_frame(frame, "wet", time="day"))


def test_the_matrix_at_a_date_is_the_true_one(rain):
    model = rain[1]
    assert (sorted(model.sources_), model.lags_, list(model.periods_)) == (
        ["last state", "season"],
        [1],
        ["year"],
    )
    for date in ("2030-01-15", "2030-07-15"):
        truth = [wet_chance(pd.DatetimeIndex([date]), last)[0] for last in (0, 1)]
        np.testing.assert_allclose(model.transition_matrix(date=date)[1], truth, atol=0.06)


def test_a_forecast_follows_the_calendar_and_equals_enumeration(rain):
    frame, model = rain
    ahead = model.forecast(frame, 365, n_paths=300)[1].to_numpy()
    days = pd.date_range(DAYS[-1], periods=366)[1:]
    assert ahead[days.month == 1].mean() > ahead[days.month == 7].mean() + 0.35
    expected = np.zeros((3, 2))
    for path in itertools.product((0, 1), repeat=3):
        laws = model.predict_proba(pd.concat([frame, pd.DataFrame({"day": days[:3], "wet": path})]))[-3:]
        expected[[0, 1, 2], path] += laws[[0, 1, 2], path].prod()
    np.testing.assert_allclose(model.forecast(frame, 3), expected, atol=1e-9)


def test_data_without_times_get_a_warning(rain):
    with pytest.warns(lw.DataWarning, match="no times"):
        rain[1].predict_proba([0, 1, 1])


def test_a_season_is_found_without_dates_and_none_in_a_plain_chain(rain):
    y = rain[0]["wet"].tolist()
    assert list(lw.AdditiveChain().fit(y).periods_.values()) == pytest.approx([365.25], rel=0.01)
    assert lw.AdditiveChain(period=None).fit(y).periods_ == {}
    assert "season" in lw.AdditiveChain(period=365.25).fit(y).sources_
    assert [lw.AdditiveChain(1).fit(chain(1500, seed)).periods_ for seed in range(5)] == [{}] * 5


@pytest.mark.parametrize(("n_states", "holes"), [(4, 0.3), (6, 0.3), (10, 0.05)])
def test_older_states_get_no_credit_for_standing_in_for_a_hole(n_states, holes):
    for rng in map(np.random.default_rng, range(4)):
        jumps = np.where(rng.random(1500) < 0.95, 0, rng.integers(1, n_states, 1500))
        model = lw.AdditiveChain().fit(np.where(rng.random(1500) < holes, np.nan, jumps.cumsum() % n_states))
        assert (model.sources_, model.lags_) == (["last state"], [1])


def test_a_covariate_that_echoes_the_state_gets_no_credit_for_standing_in_for_a_hole():
    rng = np.random.default_rng(0)
    y = copying_paths(rng, 1, 3000, {1: 0.8}, [0.5, 0.5])[0]
    frame = pd.DataFrame({"y": with_holes(rng, y, 0.3), "echo": y + rng.normal(0, 0.5, len(y))})
    assert lw.AdditiveChain().fit(lw.Sequences.from_frame(frame, "y", ["echo"])).sources_ == ["last state"]


def test_the_matrix_at_a_step_a_spell_and_a_covariate():
    def staying(model, **where):
        return np.diag(model.transition_matrix(**where)).mean()

    stepped = lw.AdditiveChain(2).fit(draw("step", 3, 0))
    assert staying(stepped, step=13) < staying(stepped, step=12) - 0.15
    lasting = lw.AdditiveChain(2).fit(draw("spell length", 2, 0, n_rows=3000))
    assert staying(lasting, spell=20) > staying(lasting, spell=1) + 0.1
    y, x, _ = driven(3000)
    model = lw.AdditiveChain(1).fit(y, covariates={"x": 10 * x + 50})
    np.testing.assert_allclose(model.transition_matrix(at={"x": 60})["b"], expit([0.5, 2.5]), atol=0.04)
    for one in (stepped, model):
        for source in one.importance().index:
            one.plot(source).savefig(io.BytesIO(), format="png", dpi=30)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.transition_matrix(date="soon"), "date must be"),
        (lambda model: model.transition_matrix(at={"x": 1}), "no covariate 'x'"),
        (lambda model: model.plot("seasons"), "Did you mean 'season'"),
        (lambda model: lw.AdditiveChain(period="year").fit(chain(50)), "needs dates"),
        (lambda model: lw.AdditiveChain(period="month").fit(chain(50)), "period must be"),
    ],
)
def test_bad_arguments_are_clear_errors(rain, call, message):
    with pytest.raises(lw.LagwiseError, match=message):
        call(rain[1])


def test_a_cycle_that_slips_is_no_season():
    uniforms, steps = np.random.default_rng(0).random(6000), np.arange(6000)
    steady, slipping = (
        (uniforms < 0.3 + 0.3 * (phase % 3 == 0)).astype(int) for phase in (steps, steps + (steps > 4500))
    )
    assert list(lw.AdditiveChain(1).fit(steady).periods_.values()) == [3]
    assert lw.AdditiveChain(1).fit(slipping).periods_ == {}


def test_a_sample_of_the_rows_does_not_fall_in_step_with_the_week(monkeypatch):
    monkeypatch.setattr(learning, "_SAMPLE_ROWS", 150)  # one row in seven
    wet = np.random.default_rng(0).random(len(DAYS)) < np.where(DAYS.day_of_week < 5, 0.2, 0.8)
    data = lw.Sequences.from_frame(pd.DataFrame({"day": DAYS, "wet": wet}), "wet", time="day")
    assert "week" in lw.AdditiveChain(1).fit(data).periods_


def test_the_fitted_shares_of_many_states_are_no_drift():
    assert lw.AdditiveChain(2).fit(sticky(40, 0)).sources_ == ["last state"]


@pytest.mark.parametrize("shares", [{1: 0.5, 6: 0.13}, {1: 0.3} | dict.fromkeys(range(2, 9), 0.06), {3: 0.5}])
def test_the_lags_and_the_sources_agree(shares):
    for rng in map(np.random.default_rng, range(3)):
        model = lw.AdditiveChain().fit(copying_paths(rng, 1, 1500, shares, [0.3, 0.3, 0.4])[0])
        assert ("last state" in model.sources_) == (1 in model.lags_)
        assert ("longer memory" in model.sources_) == (max(model.lags_, default=0) > 1)


def test_stations_with_opposite_seasons_each_get_their_own():
    data = stations([1, -1], 0)
    model = lw.AdditiveChain(1).fit(data)
    assert (
        set(model.sources_) == set(lw.explain(data, max_lag=1).sources) == {"last state", "season", "station"}
    )
    assert "differs by station" in str(model.summary())
    for station, sign in (("s0", 1), ("s1", -1)):
        matrix = model.transition_matrix(date="2030-01-15", at={"station": station})
        np.testing.assert_allclose(matrix[1], expit(-1 + 1.5 * sign + np.arange(2)), atol=0.07)


def test_stations_with_one_season_share_it():
    assert set(lw.AdditiveChain(1).fit(stations([1, 1], 0)).sources_) == {"last state", "season"}


def test_among_many_states_only_the_tables_that_the_data_call_for_are_fitted():
    rng, y = np.random.default_rng(0), [0, 1, 2]
    for jump, follows in zip(rng.integers(24, size=1500), rng.random(1500) < 0.4, strict=True):
        y.append((y[-3] + 5) % 24 if follows else jump)
    model = lw.AdditiveChain(5).fit(y)
    assert model.lags_ == [3]
    assert model.predict_proba([4, 0, 0, 0])[-1, 9] > 0.2


def test_the_coefficients_are_log_odds_ratios_against_staying_in_the_user_s_units():
    y, x, _ = driven(3000)  # x adds 1.5 to the log odds of "b"
    table = lw.AdditiveChain(1).fit(y, covariates={"x": 10 * x + 50}).coefficients()
    assert table[["from", "to", "term"]].to_numpy().tolist() == [["a", "b", "x"], ["b", "a", "x"]]
    np.testing.assert_allclose(table["estimate"], [0.15, -0.15], atol=0.02)
    np.testing.assert_allclose(table["ratio"], np.exp(table["estimate"]))
    assert lw.AdditiveChain(1).fit(chain(100)).coefficients().empty


def test_three_states_are_fitted_alike_without_the_compiler():
    code = "import lagwise as lw; print(lw.AdditiveChain(1).fit('aabcabbcca' * 4).loglik_)"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    plain = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, check=True)
    assert float(plain.stdout) == pytest.approx(lw.AdditiveChain(1).fit("aabcabbcca" * 4).loglik_)
