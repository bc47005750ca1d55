"""`backtest` against exact losses and against `forecast`, and `compare` split by time."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.cli import main

MATRIX = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.25, 0.05, 0.7]])
TRUTH = lw.MarkovChain.from_parameters(MATRIX, [0, 1, 2])


def exact_losses(horizon):
    """The entropy of the state each number of steps ahead, and last that of the stationary distribution."""
    shares = np.linalg.matrix_power(MATRIX, 1000)[0]
    powers = [np.linalg.matrix_power(MATRIX, step) for step in (*range(1, horizon + 1), 1000)]
    return np.array([-shares @ (power * np.log(power)).sum(axis=1) for power in powers])


def dated_panel(n_sequences=20, length=60):
    """Sequences that start on different days, with a known covariate that halves the chance of staying."""
    rng, frames = np.random.default_rng(0), []
    for number in range(n_sequences):
        known, lagged = rng.integers(2, size=length), rng.normal(size=length)
        states = (rng.random(length) < 0.1 + 0.5 * known).cumsum() % 2
        days = pd.date_range("2021-03-01", periods=length) + pd.Timedelta(days=int(rng.integers(15)))
        frames.append(
            pd.DataFrame({"id": number, "day": days, "state": states, "known": known, "lagged": lagged})
        )
    return pd.concat(frames, ignore_index=True)


def read(frame, **roles):
    return lw.Sequences.from_frame(frame, "state", id="id", time="day", **roles)


@pytest.mark.parametrize("shape", [{"n": 30_000}, {"n": 30, "n_sequences": 1000}])
def test_a_known_chain_gives_its_exact_loss_at_each_horizon(shape):
    data = TRUTH.simulate(**shape, random_state=0)
    result = lw.backtest(lw.MarkovChain(1), data, horizon=14)
    table, exact = result.table, exact_losses(14)
    assert (abs(table["log_loss"] - exact[:-1]) < 3 * table["std_error"]).all()
    assert (abs(table["gain"] - (exact[-1] - exact[:-1])) < 3 * table["gain_error"] + 0.001).all()
    assert table["std_error"].max() < 0.015
    assert 5 <= result.useful_horizon < 14
    assert f"up to {result.useful_horizon} steps ahead" in result.summary().findings[0]
    result.plot().savefig(io.BytesIO(), format="png", dpi=30)


def test_the_errors_match_the_spread_between_data_sets():
    tables = [
        lw.backtest(TRUTH, TRUTH.simulate(1500, random_state=seed), 4, origins=2, n_jobs=1).table
        for seed in range(60)
    ]
    losses, errors = (np.array([table[column] for table in tables]) for column in ("log_loss", "std_error"))
    np.testing.assert_allclose(errors.mean(axis=0), losses.std(axis=0), rtol=0.25)


@pytest.mark.parametrize("model", [lw.MarkovChain(2), lw.LagClassifier(max_lag=1), lw.AdditiveChain()])
def test_it_equals_forecasts_from_each_prefix(model):
    frame = dated_panel(10, 24)
    table = lw.backtest(model, read(frame, known=["known"]), horizon=2, origins=1).table
    cut = frame["day"].sort_values().iloc[len(frame) * 3 // 4 - 1]
    fitted, losses = model.fit(read(frame[frame["day"] <= cut], known=["known"])), [[], []]
    for _, own in frame.groupby("id"):
        for first in np.flatnonzero(own["day"] > cut):
            coming = own.iloc[first : first + 2]
            forecast = fitted.forecast(
                read(own.iloc[:first], known=["known"]), len(coming), future=coming[["known"]]
            )
            for step, state in enumerate(coming["state"]):
                losses[step].append(-np.log(forecast[state].iloc[step]))
    assert table["n_forecasts"].tolist() == list(map(len, losses))
    np.testing.assert_allclose(table["log_loss"], list(map(np.mean, losses)))


def test_a_lagged_covariate_helps_only_the_first_step():
    x = np.random.default_rng(0).normal(size=2000)
    result = lw.backtest(
        lw.LagClassifier(max_lag=1), np.append(0, x[:-1] > 0), 2, origins=2, covariates={"x": x}
    )
    assert result.table["accuracy"][1] > 0.95 > 0.6 > result.table["accuracy"][2]
    assert result.useful_horizon == 1
    assert "do without x" in result.summary().notes[0]


def test_a_chain_that_only_follows_the_season_does_not_beat_it():
    days = pd.date_range("2000-01-01", periods=3000)
    chance = 1 / (1 + np.exp(-2 * np.sin(2 * np.pi * days.day_of_year.to_numpy() / 365.25)))
    frame = pd.DataFrame({"day": days, "state": np.random.default_rng(0).random(3000) < chance, "id": 0})
    result = lw.backtest(lw.MarkovChain(1), read(frame), 3, origins=3)
    entropy = -(chance * np.log(chance) + (1 - chance) * np.log1p(-chance))[1500:].mean()
    assert result.table["baseline"][1] == pytest.approx(entropy, abs=0.035)
    assert result.useful_horizon == 0
    assert "by season" in result.summary().findings[0]
    assert "clearly worse" in result.summary().findings[1]


def test_sequences_that_have_ended_are_still_scored():
    lengths = np.minimum(np.random.default_rng(0).geometric(0.1, 3000), 21)
    data = lw.Sequences([(["on"] * n + ["end"])[:20] for n in lengths], absorbing=["end"])
    staying = 0.9 ** np.arange(1, 6)
    table = lw.backtest(lw.MarkovChain(1), data, 5, origins=2).table
    exact = -(staying * np.log(staying) + (1 - staying) * np.log1p(-staying))
    assert (abs(table["log_loss"] - exact) < 3 * table["std_error"]).all()
    # Every history is "on", so it adds nothing to the shares of those that have ended by each horizon.
    assert table["gain"].abs().max() < 0.005


def test_too_little_data_is_said_to_be_so():
    assert "too few" in lw.backtest(lw.MarkovChain(1), list("aab" * 10), 20).summary().findings[0]
    with pytest.raises(lw.LagwiseError, match="too few rows"):
        lw.backtest(lw.MarkovChain(1), [["a"], ["b"]], 2)
    with pytest.raises(lw.LagwiseError, match="horizon"):
        lw.backtest(lw.MarkovChain(1), list("aab" * 10), 0)


def test_compare_by_time_scores_the_rows_after_a_common_date():
    frame = dated_panel()
    frame["state"] += np.random.default_rng(1).integers(3, size=len(frame))
    comparison = lw.compare(read(frame), ["chain"], split="time", splits=1, top_k=2)
    later = (frame["day"] > frame["day"].sort_values().iloc[len(frame) * 3 // 4 - 1]).to_numpy()
    probabilities = lw.MarkovChain(1).fit(read(frame[~later])).predict_proba(read(frame))[later]
    states, row = frame["state"].to_numpy()[later], comparison.table.loc["first-order"]
    assert row["log_loss"] == pytest.approx(-np.log(probabilities[np.arange(len(states)), states]).mean())
    ranked = np.argsort(-probabilities, axis=1, kind="stable")
    assert row["top_k"] == pytest.approx((ranked[:, :2] == states[:, None]).any(axis=1).mean())
    assert row["accuracy"] == pytest.approx((ranked[:, 0] == states).mean())
    assert "same times" in comparison.design
    assert "top_k" not in lw.compare(read(frame), ["chain"], splits=1).table


def test_the_commands(tmp_path, capsys):
    frame, file, saved = dated_panel(), str(tmp_path / "panel.csv"), str(tmp_path / "model.json")
    frame.to_csv(file, index=False)
    lw.MarkovChain(1).fit(read(frame)).save(saved)

    def printed(*arguments):
        with pytest.raises(SystemExit, match="0"):
            main([*arguments, "--json"])
        return pd.DataFrame(json.loads(capsys.readouterr().out)["table"])

    expected = lw.backtest(lw.MarkovChain(1), read(frame), 3, 2).table["log_loss"]
    np.testing.assert_allclose(
        printed("backtest", saved, file, "--horizon", "3", "--origins", "2")["log_loss"], expected
    )
    options = "--state state --id id --time day --models chain --split time --top-k 2"
    assert (printed("compare", file, *options.split())["top_k"] == 1).all()
