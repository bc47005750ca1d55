"""`inspect` is right about a table, or says what it could not tell."""

import io
import json
import shlex

import numpy as np
import pandas as pd
import pytest

from lagwise.data.readers.inspection import inspect_file
from lagwise.data.readers.options import FileOptions
from tests.data.helpers import command
from tests.support import case_path, shared_frame, shared_path

EVENTS, VISITS = {"gaps": "consecutive"}, {"gaps": "visits"}


def long(state, id=None, time=None):
    return {name: value for name, value in {"state": state, "id": id, "time": time}.items() if value}


def inspected(frame):
    return inspect_file(io.StringIO(frame.to_csv(index=False)), FileOptions())


REAL = {
    "bnrf1_eb.csv": long("base", time="t"),
    "canberra.csv": long("RainToday", time="Date"),
    "cav.csv": long("state", "PTNUM", "years") | VISITS,
    "hang_seng.csv": long("hsi_up", time="date"),
    "health_300.csv": long("srhs", "id", "t"),
    "journeys.csv": {"sequence": "path", "ends": {"conversion": "total_conversions", "exit": "total_null"}},
    "mvad.csv": {"wide": "Jul.93:Jun.99", "id": "id", "weight": "weight"},
    "pewee.csv": long("phrase", time="t"),
    "power.csv": long("active_power", time="date_time") | {"quantiles": 3} | EVENTS,
    "preproglucagon.csv": long("base", time="t"),
    "psor.csv": long("state", "ptnum", "months") | VISITS,
    "regulation.csv": long("Action", "Actor"),
    "roles.csv": {"wide": "Role_1:Role_20", "id": "ID"},
    "sales.csv": long("A", time="t"),
    "sars_cov_2.fasta": {},
    "seizures.csv": long("count", time="day"),
    "sepsis_log.csv": long("activity", "case", "time") | EVENTS,
    "stockreturns.csv": long("sp500", time="date"),
    "sv40.fasta": {},
    "three_changes.csv": {},
    "wikispeedia.csv": long("page", "id", "t"),
    **{f"arena/{name}.csv": long("state") for name in ("hang_seng", "pewee", "power", "sp500")},
    **{f"arena/{name}.csv": long("state", time="date") for name in ("hobart", "melbourne")},
    **{f"arena/{name}.csv": long("state", "id") for name in ("mvad", "psid", "sepsis")},
}
CASES = {
    "clock_past_midnight.csv": long("stage", time="clock"),
    "from_to_log.csv": long("To", "ID", "Time") | {"previous": "From"} | EVENTS,
    "onset_and_duration.tsv": long("stage", time="onset") | {"duration": "duration", "step": 60},
    "outcome_flag.csv": long("channel", "visitor", "time") | {"outcome": "conversion"} | EVENTS,
    "repeats.csv": {},
    "small_sales_table.csv": {"sequence": "path", "ends": {"conversion": "won", "exit": "lost"}},
    "start_stop_rows.tsv": long("Behavior", time="Time") | EVENTS,
    "state_duration_strings.csv": {"sequence": "career", "id": "id"},
    "three_animals.csv": long("state", "mouse"),
    "two_id_columns.csv": long("behaviour", ["session", "subject"], "start") | EVENTS,
    "uneven_waves.csv": long("state", "id", "year") | VISITS,
    "units_row_of_signs.csv": long("status", "person", "year"),
    "unsorted_log.csv": long("activity", "case", "timestamp") | EVENTS,
    "wide_beside_covariate.csv": {"wide": "1:12", "id": "id", "weight": "weight"},
    "zero_padding.csv": {"wide": "t0:t7"},
}


@pytest.mark.parametrize("name", [*REAL, *CASES])
def test_the_keywords_of_each_shared_file(name):
    found = inspect_file(shared_path(name) if name in REAL else case_path(name), FileOptions())
    assert (found.keywords, found.obstacle) == ((REAL | CASES)[name], None)
    if name in ("power.csv", "sales.csv", "seizures.csv", "stockreturns.csv"):
        assert any("state" in doubt for doubt in found.unsure)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("calendar_grid.csv", "calendar"),
        ("event_time_columns.csv", "each 'patient' has one row"),
        ("edge_list.csv", "from_parameters"),
        ("matrix_without_end_row.csv", "from_parameters"),
        ("tiny_exit_rate.csv", "from_parameters"),
    ],
)
def test_a_layout_without_keywords_gets_no_command(name, reason, capsys):
    command(["inspect", str(case_path(name))])
    printed = " ".join(capsys.readouterr().out.split())
    assert "cannot tell" in printed
    assert reason in printed
    assert "lagwise fit" not in printed


@pytest.mark.parametrize("name", ["small_sales_table.csv", "two_id_columns.csv", "from_to_log.csv"])
def test_the_command_reads_what_the_keywords_do(name, capsys):
    command(["inspect", str(case_path(name)), "--json"])
    words = shlex.split(json.loads(capsys.readouterr().out)["command"])[1:]
    assert command([*words, "--model", "chain", "--order", "1", "--json"]) == 0
    assert (
        json.loads(capsys.readouterr().out)["states"]
        == inspect_file(case_path(name), FileOptions()).data.states
    )


@pytest.mark.parametrize(
    "name", ["cav.csv", "psor.csv", "health_300.csv", "regulation.csv", "sepsis_log.csv"]
)
def test_the_id_and_the_time_are_found_whatever_their_names(name):
    frame = shared_frame(name)
    disguise = {column: f"zq{letter}" for column, letter in zip(frame, "abcdefghij", strict=False)}
    found = inspected(frame.rename(columns=disguise)).keywords
    assert all(found.get(role) == disguise.get(REAL[name].get(role)) for role in ("state", "id", "time"))


def panel():
    rng, rows = np.random.default_rng(0), np.arange(120)
    people = {"shop": rows // 10, "when": rows % 10 + 2001, "kind": np.repeat(rng.choice(list("xy"), 12), 10)}
    return pd.DataFrame(people | {"mood": rng.choice(list("abc"), 120)})


@pytest.mark.parametrize(
    ("change", "keywords"),
    [
        (lambda rows: rows, long("mood", "shop", "when")),
        (lambda rows: rows.reset_index(), long("mood", "shop", "when")),
        (
            lambda rows: rows.assign(shop="s" + rows.shop.astype(str)).sort_values("when"),
            long("mood", "shop", "when"),
        ),
        (
            lambda rows: rows.rename(columns={"when": "year"}).sample(frac=1, random_state=0),
            long("mood", "shop", "year"),
        ),
        (
            lambda rows: (
                rows.assign(household=rows.shop // 2, member=rows.shop % 2, wave=rows.when)
                .drop(columns=["shop", "when"])
                .sort_values(["household", "wave"])
            ),
            long("mood", ["household", "member"], "wave"),
        ),
        (
            lambda rows: rows.assign(id=rows.shop, start=rows.index**2, end=(rows.index + 1) ** 2)[
                ["id", "start", "end", "mood"]
            ],
            long("mood", "id", "start") | {"gaps": "fill", "until": "end"},
        ),
        (
            lambda rows: pd.DataFrame(
                {"id": rows.shop, "mood": list("abc") * 40, "months": rows.index % 7 + 1}
            ),
            long("mood", "id") | {"duration": "months"},
        ),
        (
            lambda rows: pd.DataFrame(
                {
                    "date": np.repeat(["2024-01-01", "2024-01-02"], 24),
                    "hour": np.arange(48) % 24,
                    "s": rows.mood[:48],
                }
            ),
            long("s", time=["date", "hour"]),
        ),
        (
            lambda rows: pd.DataFrame(
                {
                    f"{name}{wave}": rows[name][wave::3].to_numpy()
                    for wave in range(3)
                    for name in ("mood", "when")
                }
            ),
            {"wide": ["mood0", "mood1", "mood2"]},
        ),
    ],
)
def test_a_panel_in_other_arrangements(change, keywords):
    found = inspected(change(panel()))
    assert (found.keywords, found.obstacle) == (keywords, None)


def test_a_state_is_never_constant_within_each_sequence():
    found = inspected(
        panel().drop(columns="mood").rename(columns={"shop": "id", "when": "year", "kind": "status"})
    )
    assert found.keywords is None
    assert found.unsure == ["The state: no column has labels that change within a sequence."]


def test_decimal_commas_do_not_hide_the_header():
    text = "ID;Time;From;To\n1;0,5;A;B\n1;2,1;B;D\n2;1,2;B;A\n"
    assert inspect_file(io.StringIO(text), FileOptions()).keywords["previous"] == "From"
