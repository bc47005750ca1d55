"""Likely misreads get a warning that names the remedy, and ordinary data get none."""

import json
import shlex

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from tests.data.helpers import command, every_way_in, read, timeline, warned
from tests.support import case_path, shared_frame, shared_path


def one_warning(job, *parts):
    data, messages = warned(job)
    assert len(messages) == 1
    assert all(part in messages[0] for part in parts), messages
    return data


@every_way_in
def test_a_sentinel_is_named_with_its_option(take):
    frame = pd.DataFrame(
        {"rain": [2.5, -999, 0, 1], "s": [1, 2, -9, 1], "ok": list("abab"), "x": [3, 9999.9, 7, 1]}
    )
    one_warning(lambda: take(frame, state="rain", bins=[0]), "'rain'", "missing=[-999]")
    one_warning(lambda: take(frame, state="s"), "missing=[-9]")
    data = one_warning(lambda: take(frame, state="ok", covariates="x"), "'x'", "missing=[9999.9]")
    assert any("9999.9" in note for note in data.notes)
    assert not warned(lambda: take(frame, state="s", covariates="x", missing=[]))[1]


@pytest.mark.parametrize(
    ("labels", "codes"),
    [
        ([1, 2, 3, 4, 5, 9], [9]),
        ([1, 2, 3, 97, 98, 99], [97, 98, 99]),
        ([-9, -8, -1, 1, 2], [-9, -8, -1]),
        (["a", "b", "-9"], [-9]),
        (["a", "b", "%", "*"], ["%", "*"]),
        (["yes", "no", "Don't know"], ["Don't know"]),
    ],
)
def test_codes_among_states(labels, codes):
    one_warning(lambda: lw.Sequences(labels * 3), f"missing={codes}")
    assert not warned(lambda: lw.Sequences(labels * 3, missing=codes))[1]


@pytest.mark.parametrize(
    "labels",
    [
        [-1, 0, 1],
        [-1, 1],
        [-2, -1, 1, 2],
        range(-9, 10),
        range(10),
        range(100),
        ["+", "-", "0"],
        [3, 6, 9],
        [0, 9],
    ],
)
def test_ordinary_states_are_left_alone(labels):
    assert not warned(lambda: lw.Sequences(list(labels) * 3))[1]


def test_real_values_that_look_like_codes_are_left_alone():
    rng = np.random.default_rng(0)
    columns = {
        "frost": np.maximum(rng.normal(2, 6, 200).round(), -9),
        "temp": rng.choice([-9, 0, 4, 11], 200),
        "price": rng.choice([9.99, 49, 999], 200),
        "laptop": rng.choice([499, 749, 999], 200),
        "pressure": np.minimum(rng.normal(990, 9, 200).round(), 999),
        "age": np.minimum(rng.integers(18, 105, 200), 99),
    }
    assert not warned(lambda: lw.Sequences(rng.integers(2, size=200), columns))[1]


@every_way_in
def test_an_unused_column_shows_the_order_of_the_rows(take):
    dates = pd.date_range("2020-01-01", periods=1500).strftime("%Y-%m-%d").tolist()
    one_warning(
        lambda: take(pd.DataFrame({"Day": dates[::-1], "s": ["a", "b"] * 750}), state="s"), "time='Day'"
    )
    two = pd.DataFrame({"town": np.repeat(["x", "y"], 1500), "when": dates * 2, "s": ["a", "b"] * 1500})
    one_warning(lambda: take(two, state="s"), "'when' starts again", "id=")
    assert not warned(lambda: take(two, state="s", id="town"))[1]
    one_warning(lambda: take(two[::-1].reset_index(drop=True), state="s", id="town"), "newest to oldest")
    one_warning(lambda: take(two, state="s", time="when", gaps="consecutive"), "several rows", "id=")
    short = pd.DataFrame({"pid": [1, 1, 2, 2], "year": [2001, 2002] * 2, "s": list("abab")})
    one_warning(lambda: take(short, state="s"), "id='pid'", "time='year'")
    one_warning(lambda: take(short[["pid", "s"]], state="s"), "id='pid'")


def test_separators_ids_and_counts_are_not_states():
    assert timeline(read("ad > mail\nmail > ad > ad\n")) == [["ad", "mail"], ["mail", "ad", "ad"]]
    assert timeline(read("a-b-b-c\nb-b-c-c\n")) == [list("abbc"), list("bbcc")]
    one_warning(lambda: lw.Sequences(["a", ">", "b", ">", "b", ">", "a"]), "separator='>'")
    one_warning(lambda: read("p,n\nad > mail,1\nad > ad > shop,2\n", state="p"), "sequence=")
    counted = "a,b,90\nb,a,12\na,a,7\n"
    one_warning(lambda: read(counted), "wide='column1:column2', weight='column3'")
    assert timeline(read(counted, header=0, wide="column1:column2", weight="column3"))[0] == ["a", "b"]
    one_warning(lambda: read("".join(f"p{n},a,{'ab'[n % 2]}\n" for n in range(60))), "id='column1'")


def test_a_table_of_numbers_with_no_header_is_not_read_as_sequences_in_silence():
    one_warning(lambda: read("1 0.5 2.5\n2 0.1 3.5\n3 0.7 1.5\n"), "header=0")


def test_comments_are_no_states():
    for comment in ("# one stage per epoch\n", "# stages\n# 0 awake, 1 light\n"):
        assert warned(lambda: timeline(read(f"{comment}0\n0\n1\n# lights on\n0\n"))) == ([[0, 0, 1, 0]], [])  # noqa: B023


def test_notes_under_a_table_are_no_states():
    text = "t,s,x\n1,a,5\n2,b,6\n3,a,7\nSource: the office,,\n,provisional,\n"
    assert timeline(one_warning(lambda: read(text, state="s"), "from line 5")) == [["a", "b", "a"]]


def test_a_doubtful_header():
    stages = "Wake\nLight\nLight\nDeep\nDeep\nLight\nLight\nDeep\n"
    one_warning(lambda: read(stages), "'Wake'", "header=0")
    assert timeline(read(stages, header=0))[0][0] == "Wake"
    assert not warned(lambda: read(stages.replace("Wake", "Stage")))[1]
    survey = "id,Q1,Q2\nResponse ID,Status in wave 1,Status in wave 2\n1,a,b\n2,b,b\n3,a,a\n"
    assert one_warning(lambda: read(survey, wide="Q1:Q2", id="id"), "Line 2", "skip=1").ids == [1, 2, 3]
    assert warned(lambda: read(survey, wide="Q1:Q2", skip=0).n_sequences) == (4, [])
    assert (
        len(one_warning(lambda: read("day,rain\n,mm\n1,0\n2,4\n", state="rain", time="day"), "skip=1")) == 2
    )
    ticker = "Price,Close\nTicker,XYZ\nDate,\n2024-01-02,10.5\n2024-01-03,10.7\n2024-01-04,10.2\n"
    data, messages = warned(lambda: read(ticker, state="Close", bins=[10.6], time="Date"))
    assert (timeline(data), messages) == ([["<= 10.6", "> 10.6", "<= 10.6"]], [])


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("canberra.csv", {"state": "RainToday"}),
        ("hang_seng.csv", {"state": "hsi_up"}),
        ("power.csv", {"state": "active_power", "quantiles": 3}),
        ("regulation.csv", {"state": "Action", "id": "Actor"}),
        ("sales.csv", {"state": list("ABCDE")}),
        ("seizures.csv", {"state": "count"}),
        ("stockreturns.csv", {"state": "sp500"}),
        ("three_changes.csv", {}),
        ("mvad.csv", {"wide": "Jul.93:Jun.99", "id": "id"}),
        ("roles.csv", {"wide": "Role_1:Role_20"}),
    ],
)
def test_clean_real_files_raise_no_doubt(name, keywords):
    numbers = shared_frame(name).select_dtypes("float").columns.difference([str(keywords.get("state"))])
    covariates = [] if "wide" in keywords else list(numbers)
    assert not warned(lambda: lw.read(shared_path(name), **keywords))[1]
    assert not warned(lambda: lw.read(shared_path(name), **keywords, covariates=covariates))[1]


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        (
            "pid,year,status\n1,2001,1\n1,2002,-9\n1,2003,2\n2,2001,2\n2,2002,1\n",
            {"state": "status", "time": "year", "id": "pid", "missing": [-9]},
        ),
        (
            "Year,Month,Day,the sky\n2024,1,31,sun\n2024,2,1,fog\n2024,2,2,sun\n",
            {"state": "the sky", "time": ["Year", "Month", "Day"]},
        ),
        ("id,m1,m2,m3\n7,a,b,a\n8,b,b,%\n9,a,b,b\n", {"wide": "m1:m3", "id": "id", "missing": ["%"]}),
        ("path,n\nad > mail,3\nad > ad > shop,2\n", {"sequence": "path", "weight": "n"}),
    ],
)
def test_inspect_gives_a_command_that_runs(text, keywords, tmp_path, capsys):
    (path := tmp_path / "my data.csv").write_text(text)
    command(["inspect", str(path), "--json"])
    found = json.loads(capsys.readouterr().out)
    assert found["keywords"] == keywords
    command([*shlex.split(found["command"])[1:], "--model", "chain", "--order", "1", "--json"])
    assert json.loads(capsys.readouterr().out)["states"] == lw.read(path, **keywords).states
    command(["inspect", str(path)])
    assert found["command"] in capsys.readouterr().out


def test_the_error_for_no_state_suggests_columns():
    with pytest.raises(lw.LagwiseError, match="look like states: 'sky'\\."):
        read("date,sky,temp\n2024-01-01,sun,1.5\n2024-01-02,fog,2.5\n")


@pytest.mark.parametrize("name", ["timestamp", "time:timestamp", "created_at", "Start Time"])
@pytest.mark.parametrize("n_cases", [8, 3000])
def test_a_shuffled_log_of_short_cases_is_warned_of(name, n_cases):
    rng = np.random.default_rng(n_cases)
    hours = rng.integers(20_000, size=(n_cases, 1)) + rng.integers(1, 30, (n_cases, 4)).cumsum(axis=1)
    log = pd.DataFrame({"case": np.arange(n_cases).repeat(4), "s": list("abcd") * n_cases})
    log[name] = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours.ravel(), "h")
    for rows in (log, log.sort_values(name)):
        assert not warned(lambda: lw.Sequences.from_frame(rows, "s", id="case"))[1]  # noqa: B023
    with pytest.warns(lw.DataWarning, match=f"time='{name}'"):
        lw.Sequences.from_frame(log.sample(frac=1, random_state=0), "s", id="case")


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("unsorted_log.csv", {"state": "activity", "id": "case"}, "'timestamp' is out of order"),
        ("start_stop_rows.tsv", {"state": "Behavior"}, r"counts twice.*frame\['Status'\] == 'START'"),
        ("zero_padding.csv", {"wide": "t0:t7"}, r"may be padding.*missing=\[0\]"),
    ],
)
def test_a_layout_that_would_be_misread_is_warned_of(name, keywords, message):
    with pytest.warns(lw.DataWarning, match=message):
        lw.read(case_path(name), **keywords)


def test_padding_is_doubted_until_it_is_settled():
    padded = np.array([[1, 2, 1, 2, 1], [2, 1, 2, 0, 0], [1, 2, 0, 0, 0], [2, 1, 1, 2, 0]])
    for rows, place in ((padded, "at the end"), (padded[:, ::-1], "in front")):
        with pytest.warns(lw.DataWarning, match=f"0 only {place}"):
            lw.Sequences(rows)
    stages = np.array([[0, 0, 1, 2], [0, 1, 1, 2], [0, 0, 0, 1], [1, 1, 2, 2]])
    for rows, keywords in ((padded, {"missing": [0]}), (padded, {"absorbing": [0]}), (stages, {})):
        assert not warned(lambda: lw.Sequences(rows, **keywords))[1]  # noqa: B023


def test_a_switch_is_no_mark_of_starts_and_stops():
    rng = np.random.default_rng(0)
    table = {"s": rng.choice(list("abc"), 200), "heater": rng.choice(["on", "off"], 200)}
    assert not warned(lambda: lw.Sequences.from_frame(table, "s"))[1]
