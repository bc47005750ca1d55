"""What models may know of the times of events and of visits."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import lagwise as lw
from lagwise.data.coding.schema import Schema
from lagwise.workflow.comparing.candidates import candidates_for
from simulators.uneven_times import RATES, fast_or_slow, visits
from tests.support import shared_frame

NAN = np.nan
READERS = pytest.mark.parametrize(
    "model", [lw.AdditiveChain(2), lw.LagClassifier(2, "boosting", n_jobs=1)], ids=["additive", "boosting"]
)


def events(frame):
    return lw.Sequences.from_frame(frame, "event", id="case", time="time", gaps="consecutive")


def coded(gaps):
    table = {"id": [1, 1, 1, 1, 2, 2], "t": [10, 11, 14, 20, 100, 107], "y": list("ababab")}
    contents = lw.Sequences.from_frame(table, "y", id="id", time="t", gaps=gaps)._contents
    return Schema.learn(contents, with_covariates=False)[0].encode(contents)


@pytest.mark.parametrize(
    ("gaps", "times", "waits", "waits_before", "since_start"),
    [
        (
            "consecutive",
            [NAN, 10, 11, 14, NAN, 100],
            [NAN, NAN, 1, 3, NAN, NAN],
            [NAN, NAN, NAN, 1, NAN, NAN],
            [NAN, 0, 1, 4, NAN, 0],
        ),
        (
            "visits",
            [10, 11, 14, 20, 100, 107],
            [NAN, 1, 3, 6, NAN, 7],
            [NAN, NAN, 1, 3, NAN, NAN],
            [0, 1, 4, 10, 0, 7],
        ),
    ],
)
def test_the_times_that_each_row_may_use(gaps, times, waits, waits_before, since_start):
    data, rows = coded(gaps), np.arange(6)
    found = [data.times_at(rows), data.waits_at(rows), data.waits_at(rows, 2), data.time_since_start(rows)]
    np.testing.assert_array_equal(found, [times, waits, waits_before, since_start])


def test_no_model_can_foresee_a_coin_from_the_time_of_its_own_event():
    table = lw.compare(events(fast_or_slow(600)), ["additive", "boosting"], random_state=0, n_jobs=1).table
    assert table["accuracy"].max() < 0.8


def test_uneven_times_are_events_by_default_and_stay_so_in_data_that_look_even():
    log = fast_or_slow(300)
    log["time"] += pd.to_timedelta(np.random.default_rng(0).integers(1800, size=len(log)), unit="s")
    with pytest.warns(lw.DataWarning, match="gaps='consecutive'.*gaps='visits'"):
        data = lw.Sequences.from_frame(log, "event", id="case", time="time")
    model = pickle.loads(pickle.dumps(lw.AdditiveChain(1, period="day").fit(data)))
    fast, slow = (
        model.predict_proba(
            pd.Series(["open", "fast"], pd.to_datetime(["2024-01-01 09:00", f"2024-01-01 {hour}:00"]))
        )
        for hour in (10, 19)
    )
    np.testing.assert_array_equal(fast, slow)
    np.testing.assert_array_equal(model.predict_proba(data[:2]), model.predict_proba(data)[:2])


@READERS
def test_the_last_wait_is_used_when_known_and_averaged_over_when_not(model):
    log = fast_or_slow(600, then_outcome=True)
    model.fit(events(log))
    assert np.exp(model.score_samples(log)[2::3]).mean() > 0.95
    assert model.forecast(log[:1], 2).loc[2, "praise"] == pytest.approx(0.5, abs=0.12)
    with pytest.warns(lw.DataWarning, match="no times"):
        drawn = model.simulate(3, n_sequences=500, random_state=0)
    assert (drawn[:, 2] == "praise").mean() == pytest.approx(0.5, abs=0.15)


def test_imputation_reads_the_same_times_as_prediction():
    log = fast_or_slow(200, then_outcome=True)
    model = lw.AdditiveChain(2).fit(events(log))
    holed = log[:12].assign(event=log["event"][:12].where(np.arange(12) % 3 < 2))
    np.testing.assert_allclose(lw.impute(model, holed)[2::3], model.predict_proba(holed)[2::3], atol=1e-4)


@pytest.mark.filterwarnings("ignore:The state goes from")
def test_on_a_real_log_times_help_and_forecasts_agree_with_scores():
    log = shared_frame("sepsis_log.csv")
    training, test, states = (
        log[log["case"] % 10 < 7],
        log[log["case"] % 10 >= 7],
        sorted(set(log["activity"])),
    )
    without, timed = (
        lw.LagClassifier(classifier="boosting", n_jobs=1).fit(
            lw.Sequences.from_frame(training, "activity", id="case", states=states, **times)
        )
        for times in ({}, {"time": "time", "gaps": "consecutive"})
    )
    steps = test.groupby("case").cumcount().to_numpy()
    loss, loss_without = (-model.score_samples(test)[steps > 0].mean() for model in (timed, without))
    assert loss < min(0.94, 0.985 * loss_without)
    predicted = timed.predict_proba(test)
    for step in (1, 2, 3, 9, 20):
        prefixes = test[(steps < step) & test["case"].isin(test["case"][steps == step])]
        np.testing.assert_allclose(timed.forecast(prefixes, 1), predicted[steps == step], atol=1e-5)


def test_the_forecast_of_a_visit_follows_the_time_until_it():
    frame = visits(500)
    model = lw.AdditiveChain(1).fit(
        lw.Sequences.from_frame(frame, "state", id="person", time="date", gaps="visits")
    )
    assert set(model.sources_) == {"last state", "elapsed time"}
    history = frame[:3].assign(state="well")
    for days in (4, 40):
        forecast = model.forecast(history, future={"date": [history["date"].max() + pd.Timedelta(days=days)]})
        np.testing.assert_allclose(
            forecast.loc[1, ["well", "ill", "severe"]], expm(RATES * days)[0], atol=0.08
        )
    with pytest.raises(lw.LagwiseError, match="coming visits"):
        model.forecast(history, future={"date": [history["date"].max()]})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "time of each visit"),
        ({"time": "tied"}, "duplicate time"),
        ({"time": "t", "ends": "end"}, "a row of its own"),
    ],
)
def test_every_visit_needs_a_time_of_its_own(keywords, message):
    with pytest.raises(lw.LagwiseError, match=message):
        lw.Sequences.from_frame(
            {"y": list("aba"), "t": [1, 2, 5], "tied": [1, 2, 2]}, "y", gaps="visits", **keywords
        )


@pytest.mark.parametrize("staggered", [False, True])
def test_people_seen_at_different_intervals_are_not_taken_for_seasons_or_individuals(staggered):
    frame = visits(150, 20, staggered=staggered)
    data = lw.Sequences.from_frame(frame, "state", id="person", time="date", gaps="visits")
    assert set(lw.explain(data).sources) == {"last state", "elapsed time"}


@pytest.mark.parametrize(
    "years", [[0, 1.9, 4.3, 6.1, 8.6], [0, 2, 3, 6, 8]], ids=["irregular", "whole years"]
)
def test_the_warning_about_uneven_waves_offers_visits(years):
    with pytest.warns(
        lw.DataWarning, match="visits, between which the state can change unseen, pass gaps='visits'"
    ):
        lw.Sequences.from_frame({"year": years, "y": list("aabba")}, "y", time="year")


def test_the_continuous_chain_is_compared_and_stacked_on_visits_but_not_on_events():
    frame, names = visits(), ["continuous", "chain"]
    seen, logged = (
        lw.Sequences.from_frame(frame, "state", id="person", time="date", gaps=gaps)
        for gaps in ("visits", "consecutive")
    )
    assert "continuous" in candidates_for(None, seen._contents, None, "use", 0)
    assert "continuous" not in candidates_for(None, lw.Sequences("abab")._contents, None, "auto", 0)
    stack = lw.AutoChain(names, n_jobs=1).fit(seen)
    assert stack.comparison_.best == "continuous"
    np.testing.assert_allclose(
        stack.forecast(frame[:3], future=frame[3:4]), stack.predict_proba(frame[:4])[3:]
    )
    assert "gaps='visits'" in lw.compare(logged, names, n_jobs=1).table.loc["continuous", "note"]
