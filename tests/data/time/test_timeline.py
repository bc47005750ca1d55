"""Dates, time steps, gaps and the order of rows."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lagwise as lw
from lagwise.data.time.date_parser import as_dates
from tests.data.helpers import read, timeline, values

pytestmark = pytest.mark.filterwarnings("error")


def placed(times, **keywords):
    """The position of each row, and the notes."""
    data = lw.Sequences.from_frame({"y": ["a"] * len(times), "t": times}, "y", time="t", **keywords)
    return data._positions().tolist(), " ".join(data.notes)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y", "%y-%m-%d",
        "%d %b %Y", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%A, %dth of %B %Y", "%Y年%m月%d日", "%G-W%V-%u",
        "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.000", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d %B %Y, %I %p",
        "%a %b %d %H:%M:%S %Y", "%Y%m%dT%H%M%S", "%d. %m. %Y", "%Y-%b-%d", "%Y %d %b",
    ],
)  # fmt: skip
def test_every_spelling_gives_the_same_dates(spelling):
    dates = pd.date_range(
        "2023-07-25", periods=200, freq="25h" if "%H" in spelling or "%I" in spelling else "D"
    )
    found = as_dates(np.array([date.strftime(spelling) for date in dates]), "t", None)
    assert found.values.tolist() == dates.tolist()


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (["2023-11", "2023-12", "2024-02"], "1 month"),
        (["11/2023", "12/2023", "2/2024"], "1 month"),
        (["11.2023", "12.2023", "02.2024"], "1 month"),
        (["Nov-23", "Dec-23", "Feb-24"], "1 month"),
        (["novembre 2023", "déc. 2023", "févr. 2024"], "1 month"),
        (["2023M11", "2023M12", "2024M02"], "1 month"),
        ([202311, 202312, 202402], "1 month"),
        (["2023-11-30", "2023-12-31", "2024-02-29"], "1 month"),
        (["2023Q3", "2023Q4", "2024Q2"], "3 months"),
        (["Q3 2023", "Q4 2023", "Q2 2024"], "3 months"),
        (["3Q23", "4Q23", "2Q24"], "3 months"),
        (["2020-W52", "2020-W53", "2021-W02"], "7 days"),
        ([20240130, 20240131, 20240202], "1 day"),
        ([2024013122, 2024013123, 2024020101], "1 hour"),
        (["01/01/2020", "01/01/2021", "01/01/2023"], "1 year"),
        ([2020, 2021, 2023], "1"),
        ([0.1, 0.2, 0.4], "0.1"),
        (["08:50", "09:00", "09:20"], "10 minutes"),
        (["2024-03-31T00:00+01:00", "2024-03-31T01:00+01:00", "2024-03-31T04:00+02:00"], "1 hour"),
        (["11/3/2024 1:00 AM EDT", "11/3/2024 1:00 AM EST", "11/3/2024 3:00 AM EST"], "1 hour"),
        (["2024-03-31T00:00+00:00", "2024-04-01T00:00+01:00", "2024-04-03T00:00+01:00"], "1 day"),
    ],
)
def test_steps_and_one_gap_in_memory_and_in_a_file(times, step):
    order = {"dayfirst": False} if "AM" in str(times) else {}
    positions, notes = placed(times, gaps="holes", **order)
    assert positions == [0, 1, 3]
    assert f"Time step: {step}." in notes
    data = read(
        "t,y\n" + "".join(f"{time},a\n" for time in times), state="y", time="t", gaps="holes", **order
    )
    assert timeline(data) == [["a", "a", None, "a"]]


@pytest.mark.parametrize(
    "times",
    [
        pd.period_range("2023-11", periods=4, freq="M"),
        pd.date_range("2024-03-30", periods=4, tz="Europe/Paris"),
        pl.Series(pd.date_range("2024-03-30", periods=4, tz="Europe/Paris")),
        pd.Series(pd.date_range("2024-01-01", periods=4)).astype("timestamp[ms][pyarrow]").array,
        pd.timedelta_range(0, periods=4, freq="5min"),
        np.arange("2024-01", "2024-05", dtype="M8[M]"),
        pd.Categorical(["low", "mid", "high", "top"], ["low", "mid", "high", "top"], ordered=True),
        np.array([2**62 + i for i in range(4)], dtype=object),
    ],
    ids=lambda times: str(times.dtype),
)
def test_typed_times(times):
    assert placed(times[[3, 0, 1]], gaps="holes")[0] == [3, 0, 1]


def test_day_and_month_are_never_guessed():
    times = ["01/02/2024", "02/02/2024", "03/02/2024"]
    with pytest.raises(lw.LagwiseError, match=r"'01/02/2024' in row 1.*dayfirst="):
        placed(times)
    assert "1 day" in placed(times, dayfirst=True)[1]
    assert "1 month" in placed(times, dayfirst=False)[1]
    assert "1 month" in placed(pd.date_range("2020-01-01", periods=30, freq="MS").strftime("%d/%m/%Y"))[1]


@pytest.mark.parametrize(
    ("times", "keywords", "message"),
    [
        (["13/01/2024", "01/14/2024"], {}, "mixes orders.*row 1.*row 2"),
        (["12/01/2024", "13/01/2024"], {"dayfirst": False}, "row 2.*dayfirst=False"),
        (["2024-02-28", "2024-02-30"], {}, "'2024-02-30' in row 2"),
        (["2024-02-28", None], {}, "missing in row 2"),
        (["soon", "later"], {}, "neither a number nor a date"),
        (["Jan 30", "Jan 31", "Feb 01", "Feb 02"], {}, "without its year"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], {}, "row 2.*no time zone"),
        (["23:00", "22:00"], {}, "out of order"),
        ([3, 1, 3], {}, r"duplicate time: time 3 \(row 1 and row 3\).*id="),
        ([1, 2, 3, 10**12], {}, "Correct that time"),
        ([1, 2], {"step": 5}, "smaller step"),
        ([1, 2], {"step": "soon"}, "step must be"),
    ],
)
def test_times_that_cannot_be_placed(times, keywords, message):
    with pytest.raises(lw.LagwiseError, match=message):
        placed(times, **keywords)


def test_a_skipped_month_is_holes_with_one_warning():
    days = pd.date_range("2024-01-01", "2024-03-31")
    with pytest.warns(lw.DataWarning, match="29 steps.*2024-01-31") as caught:
        assert placed(days[days.month != 2])[0][-1] == 90
    assert len(caught) == 1
    assert placed(days[days.month != 2], gaps="consecutive")[0][-1] == 61


def test_weekdays_are_consecutive_unless_told_otherwise():
    days = pd.bdate_range("2024-01-01", periods=15).delete(7)
    assert placed(days)[0] == list(range(14))
    assert placed(days, gaps="holes")[0][-1] == 14
    for step in ("1d", "D", pd.Timedelta(days=1), 1):
        assert placed(days, gaps="holes", step=step)[0][-1] == 18


def test_irregular_times_are_consecutive_with_a_warning():
    with pytest.warns(lw.DataWarning, match="irregular"):
        assert placed([0, 1.7, 2.1, 5.9])[0] == [0, 1, 2, 3]


@settings(max_examples=150)
@given(
    st.lists(st.tuples(st.sampled_from("pqr"), st.integers(0, 7)), min_size=1, unique=True),
    st.sampled_from([1, 0.5, 1000, 2**58]),
    st.booleans(),
)
def test_any_order_of_rows_against_a_slow_twin(rows, step, grouped):
    if grouped:
        rows.sort(key=lambda row: ("qrp".index(row[0]), row[1]))
    labels = [f"{owner}{tick}" for owner, tick in rows]
    frame = {"id": [row[0] for row in rows], "t": [row[1] * step for row in rows], "y": labels}
    data = lw.Sequences.from_frame(frame, "y", id="id", time="t", step=step, gaps="holes")
    expected = []
    for owner in sorted(set(frame["id"])):
        ticks = [tick for other, tick in rows if other == owner]
        expected.append([f"{owner}{t}" if t in ticks else None for t in range(min(ticks), max(ticks) + 1)])
    assert timeline(data) == expected
    assert values(data) == labels
