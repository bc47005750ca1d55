"""The season and the shares of the states, within the levels of static covariates and within long sequences."""

import io

import numpy as np
import pytest
from scipy import stats

import lagwise as lw
from simulators.stations import station_frame, station_sequences
from tests.contract.samples import LAW, chain


def checked(static=("station",), **truth):
    data = station_sequences(station_frame(np.random.default_rng(0), **truth), static)
    return lw.check(lw.MarkovChain(order=1).fit(data), data, max_lag=2)


def test_opposite_seasons_cancel_in_the_whole_and_fail_by_station():
    frame = station_frame(np.random.default_rng(0), seasons=(1.2, -1.2))
    data = station_sequences(frame)
    model = lw.MarkovChain(order=1).fit(data)
    checks = lw.check(model, data, max_lag=2)
    assert checks.verdicts.loc["season", "finding"].startswith(
        "The model misses the season (year) by station (2,190"
    )
    row = checks.seasons.query("season == 'year' and level == 's1'").iloc[0]
    own = (frame["station"] == "s1") & ("in " + frame["date"].dt.month_name() == row["when"])
    own &= frame["date"] > frame["date"].min()
    assert row["observed"] == pytest.approx((frame.loc[own, "rain"] == row["state"]).mean())
    assert row["predicted"] == pytest.approx(
        model.predict_proba(data)[own, model.states_.index(row["state"])].mean()
    )
    checks.plot().savefig(io.BytesIO(), format="png")


def test_a_model_that_only_trails_the_seasons_fails_and_one_that_has_them_passes():
    frame = station_frame(np.random.default_rng(0), seasons=(1.2, -1.2), days=1461)
    trailing, knowing = (
        lw.check(lw.AdditiveChain(max_lag=2).fit(data), data, max_lag=2).verdicts
        for data in (station_sequences(frame, ()), station_sequences(frame))
    )
    assert trailing.loc[["lags", "season"], "result"].tolist() == ["pass", "fail"]
    assert knowing.loc["season", "result"] == "pass"


def test_without_a_covariate_the_sequences_are_named():
    assert "season (year) by sequence" in checked((), seasons=(1.2, -1.2)).verdicts.loc["season", "finding"]
    assert "are off by sequence" in checked((), levels=(0.5, -0.5)).verdicts.loc["shares", "finding"]


def test_a_season_that_all_share_is_not_blamed_on_the_stations():
    assert (
        "misses the season (year) overall (" in checked(seasons=(1.2, 1.2)).verdicts.loc["season", "finding"]
    )


def test_stations_that_differ_only_in_level_fail_only_the_shares():
    verdicts = checked(levels=(0.5, -0.5)).verdicts
    assert verdicts.loc[["shares", "season"], "result"].tolist() == ["fail", "pass"]
    assert "are off by station" in verdicts.loc["shares", "finding"]


def test_a_small_fit_does_not_hide_stations_that_differ():
    rng = np.random.default_rng(0)
    small, large = (
        station_sequences(station_frame(rng, levels=(0.5, -0.5), days=days)) for days in (100, 1096)
    )
    assert (
        lw.check(lw.MarkovChain(order=1).fit(small), large, max_lag=1).verdicts.loc["shares", "result"]
        == "fail"
    )


def test_the_right_model_passes_both():
    assert checked().verdicts.loc[["shares", "season"], "result"].tolist() == ["pass", "pass"]


def test_the_test_of_shares_is_pearsons_test_of_homogeneity_for_a_coin():
    y = np.random.default_rng(0).integers(2, size=(3, 400))
    table = lw.check(lw.MarkovChain.from_parameters([[0.5, 0.5]] * 2, [0, 1]), y, max_lag=1).shares
    counts = [np.bincount(own[1:]) for own in y]
    assert table["statistic"].sum() == pytest.approx(stats.chi2_contingency(counts).statistic, rel=0.01)


def test_the_copies_of_a_sequence_are_no_evidence_against_it():
    panel, model = [chain(150, seed) for seed in range(4)], lw.MarkovChain.from_parameters(LAW, list("abc"))
    once, often = (
        lw.check(model, lw.Sequences(panel, weights=[count] * 4), max_lag=1).shares for count in (1, 50)
    )
    np.testing.assert_allclose(often["p_value"], once["p_value"])


def test_a_number_is_cut_into_thirds_and_small_levels_are_too_few():
    data = lw.Sequences([chain(4, seed) for seed in range(30)], static={"age": np.arange(30.0)})
    checks = lw.check(lw.MarkovChain(order=1).fit(data), data, max_lag=1)
    assert checks.shares["level"].tolist() == ["0 to 9", "10 to 19", "20 to 29"]
    assert checks.verdicts.loc["shares", ["result", "rows"]].tolist() == ["too few to tell", 90]
