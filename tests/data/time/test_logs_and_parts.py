"""Logs of changes, tied times, and a time in several columns."""

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from tests.data.helpers import every_way_in, read, timeline

pytestmark = pytest.mark.filterwarnings("error::lagwise.LagwiseWarning")
CHANGES = pd.DataFrame(
    {
        "firm": [2, 1, 1, 2],
        "date": ["2022-01-01", "2020-01-01", "2023-01-01", "2020-01-01"],
        "s": list("DABB"),
    }
)
LOG = {"state": "s", "id": "firm", "time": "date", "gaps": "fill"}


def days(data):
    return pd.to_datetime(data._contents.timeline.clock.values, unit="D").round("s")


@every_way_in
def test_a_state_holds_until_the_next_row(take):
    data = take(CHANGES, **LOG)
    assert timeline(data) == [list("AAAB"), list("BBD")]
    assert days(data).year.tolist() == [2020, 2021, 2022, 2023, 2020, 2021, 2022]
    assert timeline(take(CHANGES[CHANGES["firm"] == 1], **LOG)) == [list("AAAB")]
    assert timeline(take(CHANGES, **LOG, until="2024-06-30")) == [list("AAABB"), list("BBDDD")]


@pytest.mark.parametrize(("step", "rule"), [("1D", "D"), ("6h", "6h"), ("1 month", "MS"), ("7D", "7D")])
def test_filling_agrees_with_pandas(step, rule):
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.append(0, rng.integers(1, 900, 30).cumsum()), "h")
    log = pd.Series(rng.choice(list("abc"), 31), times)
    grid = pd.date_range(times[0], periods=10_000 if rule != "MS" else 99, freq=rule)
    grid = grid[: grid.searchsorted(times[-1]) + 1]
    with pytest.warns(lw.DataWarning, match="the next replaces"):
        data = lw.Sequences(log, gaps="fill", step=step)
    assert timeline(data) == [log.reindex(grid, method="ffill").tolist()]
    assert days(data).tolist() == grid.tolist()


@pytest.mark.parametrize("ends", [[2, 4, 8], [3, 5, 9]], ids=["last step", "next start"])
def test_spells_end_in_either_convention_and_leave_holes(ends):
    spells = {"from": [1, 3, 7], "to": ends, "s": list("aba"), "x": [1, 2, 3]}
    data = lw.Sequences.from_frame(spells, "s", "x", time="from", until="to", gaps="fill", step=1)
    assert timeline(data) == [["a", "a", "b", "b", None, None, "a", "a"]]
    np.testing.assert_array_equal(data.to_frame()["x"], [1, 1, 2, 2, np.nan, np.nan, 3, 3])


def test_a_fill_says_what_it_loses_and_what_it_needs():
    with pytest.warns(lw.DataWarning, match="left out: 1.*shorter step="):
        assert timeline(read("t,s\n0,a\n1,b\n2,c\n", state="s", time="t", gaps="fill", step=2)) == [
            ["a", "c"]
        ]
    assert timeline(
        read("t,end,s\n1,2,a\n3,,b\n", state="s", time="t", gaps="fill", until="end", step=1)
    ) == [list("aab")]
    for keywords, message in (
        ({"gaps": "fill"}, "needs the time"),
        ({"until": 5}, "needs gaps='fill'"),
        ({"gaps": "fill", "time": "t", "until": "ennd"}, "neither a column nor a time"),
        ({"gaps": "fill", "time": "t", "until": "end"}, "line 3 ends before"),
        ({"gaps": "fill", "time": "t", "step": 1e-9}, "longer step="),
    ):
        with pytest.raises(lw.LagwiseError, match=message):
            read("t,end,s\n1,2,a\n3,2,b\n", state="s", **keywords)


@every_way_in
def test_tied_times_keep_the_order_of_the_file(take):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"case": rng.integers(3, size=200), "t": rng.integers(9, size=200) / 2})
    log["s"] = rng.choice(list("abc"), 200)
    expected = log.sort_values("t", kind="stable").groupby("case")["s"].agg(list).tolist()
    assert timeline(take(log, state="s", id="case", time="t", gaps="consecutive")) == expected
    with pytest.raises(lw.LagwiseError, match="gaps='consecutive'"):
        take(log, state="s", id="case", time="t")


@every_way_in
@pytest.mark.parametrize(
    ("rule", "columns"),
    [
        ("D", {"Year": "%Y", "Month": "%m", "Day": "%d"}),
        ("D", {"day": "%d", "month": "%b", "year": "%y"}),
        ("D", {"YEAR": "%Y", "DOY": "%j"}),
        ("MS", {"a": "%Y", "b": "%B"}),
        ("W-MON", {"year": "%G", "week": "%V"}),
        ("D", {"Year": "%G", "Week": "%V", "Day": "%u"}),
        ("D", {"Year": "%Y", "Month": "%m", "Week": "%V", "Day": "%d"}),
        ("7h", {"date": "%Y%m%d", "HH": "%H"}),
        ("450min", {"Date": "%d/%m/%Y", "Time": "%H:%M"}),
    ],
)
def test_a_time_may_be_spread_over_columns(take, rule, columns):
    times = pd.date_range("2023-12-30", periods=8, freq=rule)
    frame = pd.DataFrame(
        {name: times.strftime(form) for name, form in columns.items()} | {"s": list("aabbabab")}
    )
    data = take(frame[::-1].reset_index(drop=True), state="s", time=list(columns))
    assert (timeline(data), days(data).tolist()) == ([list("aabbabab")], times.tolist())


def test_hour_24_is_the_end_of_its_day():
    for hours in (["23:00", "24:00", "01:00"], [23, 24, 1]):
        log = {"date": ["2024-01-01", "2024-01-01", "2024-01-02"], "hour": hours, "s": list("abc")}
        assert timeline(lw.Sequences.from_frame(log, "s", time=["date", "hour"])) == [list("abc")]


def test_a_day_beside_a_week_must_be_a_weekday():
    with pytest.raises(lw.LagwiseError, match=r"the day 8 in line 3.*1 \(Monday\) to 7"):
        read("Year,Week,Day,s\n2024,10,7,a\n2024,10,8,b\n", state="s", time=["Year", "Week", "Day"])


def test_a_day_that_does_not_exist_is_named():
    with pytest.raises(lw.LagwiseError, match="2023-02 does not have in line 3"):
        read("y,m,d,s\n2023,2,28,a\n2023,2,29,b\n", state="s", time=["y", "m", "d"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("step", "frequency"),
    [("1H", "h"), ("H", "h"), ("15T", "15min"), ("30S", "30s"), ("2d", "2D"), ("1w", "7D")],
)
def test_an_old_spelling_of_a_step_raises_no_warning(step, frequency):
    times = pd.date_range("2024-01-01", periods=4, freq=frequency).delete(2)
    data = lw.Sequences.from_frame({"t": times, "s": list("aba")}, "s", time="t", step=step, gaps="holes")
    assert data.lengths.tolist() == [4]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("time", ["date", "compact", ["year", "month"]])
@pytest.mark.parametrize("gaps", ["holes", "fill"])
def test_monthly_dates_raise_no_warning(time, gaps):
    dates = pd.date_range("2020-01-01", periods=30, freq="MS")
    table = {
        "date": dates,
        "compact": dates.year * 100 + dates.month,
        "year": dates.year,
        "month": dates.month,
    }
    data = lw.Sequences.from_frame(table | {"s": list("aab") * 10}, "s", time=time, gaps=gaps)
    assert lw.MarkovChain(1).fit(data).forecast(data, 1).attrs["dates"][0] == "2022-07-01"
