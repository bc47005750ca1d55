"""Records as people keep them: several ids, spells with lengths, logs of moves, outcomes and repeats."""

from collections import Counter
from itertools import groupby, pairwise

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.models.base.protocol import fitted_model
from tests.data.helpers import command, every_way_in, read, timeline, values, warned
from tests.support import case_path

from_frame = lw.Sequences.from_frame


def moves(data):
    return Counter(pair for one in timeline(data) for pair in pairwise(one) if None not in pair)


def spelt(data):
    return ["".join(state or "_" for state in one) for one in timeline(data)]


@every_way_in
def test_several_columns_name_a_sequence(take):
    frame = pd.DataFrame(
        {"home": [2, 1, 1, 2, 1], "member": list("xxyxx"), "t": [2, 2, 1, 1, 1], "s": list("abcba")}
    )
    data = take(frame, state="s", id=["home", "member"], time="t")
    assert (data.ids, spelt(data)) == (["1/x", "1/y", "2/x"], ["ab", "c", "ba"])
    model = lw.MarkovChain(1).fit(data)
    np.testing.assert_array_equal(model.predict_proba(frame), model.predict_proba(data))
    series = frame.set_index(["home", "member", "t"])["s"]
    np.testing.assert_array_equal(model.predict_proba(series), model.predict_proba(data))


def test_a_repeated_id_flag_keeps_both_columns(tmp_path):
    path, saved = str(case_path("two_id_columns.csv")), str(tmp_path / "m.json")
    flags = [
        "--state",
        "behaviour",
        "--id",
        "session",
        "--id",
        "subject",
        "--model",
        "chain",
        "--save",
        saved,
    ]
    assert command(["fit", path, *flags]) == 0
    data = lw.read(path, **fitted_model(lw.load(saved)).schema.reading_keywords())
    assert (data.n_sequences, moves(data).total()) == (4, 28)


@every_way_in
def test_spells_without_a_time_follow_each_other(take):
    frame = pd.DataFrame(
        {"id": [1, 2, 1, 2, 1], "s": list("abbaa"), "n": [2, 1, 3, 2, 1], "x": [1, 2, 3, 4, 5]}
    )
    data = take(frame, state="s", id="id", duration="n", covariates="x")
    assert spelt(data) == ["aabbba", "baa"]
    assert values(data, "x") == [1, 1, 3, 3, 3, 5, 2, 4, 4]
    assert len(lw.MarkovChain(1).fit(data).predict(frame)) == 9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("starts", "name", "lengths", "step"),
    [
        ([0, 60, 120], "d", [60, 30, 90], 30),
        ([0.1, 0.3, 0.5], "d", [0.2, 0.1, 0.3], 0.1),
        (["2024-03-01 22:00", "2024-03-02 00:00", "2024-03-02 02:00"], "Length (h)", [2, 1, 3], None),
        (["2024-03-01 22:00", "2024-03-02 00:00", "2024-03-02 02:00"], "d", [120, 60, 180], "1h"),
        (["22:00", "00:00", "02:00"], "d", ["02:00:00", "01:00:00", "03:00:00"], "1h"),
        (["2024-01-01", "2024-03-01", "2024-05-01"], "months", [2, 1, 3], None),
        (pd.date_range("2024-03-30", periods=3, freq="2D", tz="CET"), "days", [2, 1, 3], None),
        (pd.date_range("2024-01-01", periods=3, freq="2min"), "d", pd.to_timedelta([2, 1, 3], "min"), "1min"),
    ],
)
def test_a_spell_covers_its_length_in_any_unit(starts, name, lengths, step):
    frame = pd.DataFrame({"t": starts, name: lengths, "s": list("aba")})
    assert spelt(from_frame(frame, "s", time="t", duration=name, step=step)) == ["aab_aaa"]
    assert spelt(read(frame.to_csv(index=False), state="s", time="t", duration=name, step=step)) == [
        "aab_aaa"
    ]


def test_other_ways_to_give_lengths():
    assert spelt(lw.Sequences([["a", "b"], ["b"]], duration=[[2, 1], [3]])) == ["aab", "bbb"]
    assert spelt(from_frame({"s": ["a", "b"], "hours": [1, 0.5]}, "s", duration="hours", step="30min")) == [
        "aab"
    ]
    assert spelt(from_frame({"s": ["a", "b"], "d": ["1 min", "30s"]}, "s", duration="d", step="30s")) == [
        "aab"
    ]
    with pytest.warns(lw.DataWarning, match="left out: 1"):
        assert spelt(from_frame({"s": list("aba"), "d": [2, 0, 1]}, "s", duration="d")) == ["aaa"]
    visits = from_frame({"s": list("aba"), "d": [2.5, 1, 9]}, "s", duration="d", gaps="visits")
    assert visits._contents.timeline.clock.values.tolist() == [0, 2.5, 3.5]


@pytest.mark.parametrize(
    ("columns", "keywords", "message"),
    [
        ({"d": [1, -2, 1]}, {"duration": "d"}, "is -2 in row 2"),
        ({"d": [1, None, 1]}, {"duration": "d"}, "missing in row 2"),
        ({"d": ["1:30", "2:00", "0:10"]}, {"duration": "d"}, "no length of time"),
        (
            {"d": [5, 5, 5], "t": ["2024-01-01", "2024-01-21", "2024-02-05"]},
            {"duration": "d", "time": "t"},
            "unit",
        ),
        ({"d": [1, 1, 1]}, {"duration": "d", "until": 9}, "not both"),
        ({}, {"previous": "s"}, "both name"),
        ({"won": [0, 0, 1]}, {"outcome": "won", "covariates": "won"}, "not known until the end"),
        ({"end": list("aaa")}, {"outcome": "end"}, "never left"),
        ({"won": ["0", "1", "1?"]}, {"outcome": "won"}, "'1\\?' beside 0 and 1"),
        ({"c": ["(a,2)-(b,1)", "(a,3)", "(a,2)-(b"]}, {"sequence": "c"}, "is not states with their lengths"),
        ({}, {"repeats": True}, "'keep' or 'drop'"),
    ],
)
def test_what_cannot_be_read_is_refused(columns, keywords, message):
    with pytest.raises(lw.LagwiseError, match=message):
        from_frame({"s": list("aba")} | columns, "s", **keywords)


def test_a_hypnogram():
    data = lw.read(case_path("onset_and_duration.tsv"), "stage", time="onset", duration="duration", step=30)
    assert (len(data), timeline(data)[0][19:21]) == (200, ["W", "N1"])


@pytest.mark.parametrize(
    "cells",
    [["(a,2)-(b,1)", "(b,3)"], ["a/2-b/1", "b/3"], ["(a, 2) (b, 1)", "(b, 3)"], ["(a:2)(b:1)", "(b:3)"]],
)
def test_states_with_their_lengths_in_a_cell(cells):
    data = from_frame({"career": cells}, sequence="career")
    assert spelt(data) == spelt(read("\n".join(cells))) == ["aab", "bbb"]
    model = lw.MarkovChain(1).fit(data)
    assert model.forecast(cells[1]).equals(model.forecast([["b"] * 3]))
    with pytest.warns(lw.DataWarning, match="states with their lengths"):
        from_frame({"career": cells}, "career")


def test_careers_and_what_is_not_one():
    data = lw.read(case_path("state_duration_strings.csv"), sequence="career")
    assert (data.states, len(data)) == (["idle", "job", "school"], 66)
    assert len(from_frame({"p": ["item/12 > cart/3", "item/12"]}, sequence="p")) == 3
    assert from_frame({"p": ["self-paid/2-job/1"]}, sequence="p").states == ["job", "self-paid"]


@every_way_in
def test_a_log_of_moves_gives_each_first_state(take):
    frame = pd.DataFrame(
        {
            "id": [1, 2, 1],
            "t": [5, 3, 4],
            "from": list("bca"),
            "to": list("dab"),
            "x": [1, 2, 3],
            "z": [7, 8, 7],
        }
    )
    data = take(frame, state="to", previous="from", id="id", time="t", covariates="x", static="z")
    assert spelt(data) == ["abd", "ca"]
    assert (values(data, "x"), values(data, "z")) == ([None, 3, 1, None, 2], [7, 7, 7, 8, 8])
    assert data._contents.timeline.clock.values.tolist() == [3, 4, 5, 2, 3]


def test_a_log_of_moves_invents_no_transition():
    log = {"t": [1, 2, 5], "from": list("abd"), "to": list("bca")}
    with pytest.warns(lw.DataWarning, match="In 1 row, 'from' is not the state of the row before"):
        assert spelt(from_frame(log, "to", previous="from")) == ["abc_da"]
    assert spelt(from_frame(log, "to", previous="from", time="t", gaps="holes")) == ["abc_da"]
    assert spelt(from_frame(log | {"from": list("abc")}, "to", previous="from", time="t", gaps="fill")) == [
        "abccca"
    ]
    assert spelt(from_frame({"from": [None, "a"], "to": ["a", "b"]}, "to", previous="from")) == ["ab"]


def test_the_time_of_a_first_move_is_not_known_before_it():
    log = {"t": [10, 11.5, 17], "from": list("aba"), "to": list("bab")}
    data = from_frame(log, "to", previous="from", time="t", gaps="consecutive")
    coded, rows = fitted_model(lw.MarkovChain(1).fit(data)).encode(data)
    np.testing.assert_array_equal(coded.times_at(rows), [np.nan, np.nan, 10, 11.5])
    np.testing.assert_array_equal(coded.waits_at(rows), [np.nan, np.nan, np.nan, 1.5])


def test_a_dated_log_of_moves_can_be_checked_for_seasons():
    rng = np.random.default_rng(0)
    states, hours = rng.choice(list("abc"), (60, 6)), rng.exponential(20, 300).cumsum()
    log = {"id": np.arange(300) // 5, "from": states[:, :-1].ravel(), "to": states[:, 1:].ravel()}
    log["t"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h")
    data = from_frame(log, "to", previous="from", id="id", time="t", gaps="consecutive")
    assert lw.check(lw.MarkovChain(1).fit(data), data).seasons["p_value"].notna().any()


def test_a_log_of_ratings():
    path = case_path("from_to_log.csv")
    counts = moves(lw.read(path, "To", previous="From", id="ID", time="Time", gaps="consecutive"))
    assert (counts.total(), counts["A", "D"] + counts["B", "D"]) == (11, 4)
    with pytest.warns(lw.DataWarning, match="last state is lost.*previous='From'"):
        lw.read(path, "From", id="ID")


@every_way_in
def test_an_outcome_is_appended_as_an_end(take):
    frame = pd.DataFrame(
        {"id": [1, 1, 2, 3], "s": list("abab"), "sale": [0, 1, 0, 1], "end": [None, "W", "L", None]}
    )
    flagged = take(frame, state="s", id="id", outcome="sale")
    assert timeline(flagged) == [["a", "b", "sale"], ["a", "no sale"], ["b", "sale"]]
    assert spelt(take(frame, state="s", id="id", outcome="end")) == ["abW", "aL", "b"]
    assert spelt(take(frame, state="s", id="id", outcome="end", ends="Q")) == ["abW", "aL", "bQ"]


def test_an_outcome_in_every_shape_and_in_later_data(tmp_path):
    table = pd.DataFrame({"path": ["a > b", "a"], "w1": ["a", "a"], "w2": ["b", None], "won": [True, False]})
    data = from_frame(table, sequence="path", outcome="won")
    expected = [["a", "b", "won"], ["a", "no won"]]
    assert timeline(data) == timeline(from_frame(table, wide="w1:w2", outcome="won")) == expected
    assert timeline(lw.Sequences([["a", "b"], ["a"]], outcome=table["won"])) == expected
    lw.MarkovChain(1).fit(data).save(tmp_path / "m.json")
    model = fitted_model(lw.load(tmp_path / "m.json"))
    assert len(model.rules.absorbing) == 2
    assert model.read(table, finished=True).timeline.offsets[-1] == 5
    assert (
        model.read(table).timeline.offsets[-1]
        == model.read(table[["path"]], finished=True).timeline.offsets[-1]
        == 3
    )
    with pytest.warns(lw.DataWarning, match="goes back from 1 to 0 in 1 sequence"):
        from_frame({"s": list("aba"), "won": [0, 1, 0]}, "s", outcome="won")


def test_attribution_from_a_flag():
    data = lw.read(case_path("outcome_flag.csv"), "channel", id="visitor", outcome="conversion")
    table = lw.attribution(lw.MarkovChain(1).fit(data), "conversion")
    assert table.attrs["probability"] == pytest.approx(0.35)
    expected = {"search": 0.3255, "social": 0.4423, "video": 0.7312}
    assert table["removal_effect"].to_dict() == pytest.approx(expected, abs=5e-5)


def test_dropping_repeats_leaves_one_step_per_spell():
    rng = np.random.default_rng(0)
    sequences = [rng.choice(["a", "b", None], length).tolist() for length in (1, 30, 12)]
    data = lw.Sequences(sequences, repeats="drop")
    assert timeline(data) == [[state for state, _ in groupby(one)] for one in sequences]
    assert len(lw.MarkovChain(1).fit(data).predict(list("aabba"))) == 3
    dated = from_frame(
        {"t": [4, 3, 2, 1], "s": list("bbaa"), "x": [4, 3, 2, 1]}, "s", "x", time="t", repeats="drop"
    )
    assert (values(dated, "x"), list(dated._contents.times)) == ([1, 3], [1, 3])
    assert dated._contents.timeline.clock.kind == "event"


def test_changes_of_chord():
    table = (
        lw.MarkovChain(1).fit(lw.read(case_path("repeats.csv"), "chord", repeats="drop")).transition_table()
    )
    assert table.loc["V", "I"] == pytest.approx(0.8)


@pytest.mark.filterwarnings("error")
def test_a_clock_may_pass_midnight():
    nights = {
        "id": [1, 2, 1, 2, 1],
        "t": ["23:59:30", "23:59:30", "0:00:00", "0:00:30", "0:00:30"],
        "s": list("abbaa"),
    }
    assert spelt(from_frame(nights, "s", id="id", time="t", gaps="holes")) == ["aba", "b_a"]
    shifts = {"from": ["22:00", "23:00"], "to": ["23:00", "02:00"], "s": ["a", "b"]}
    assert spelt(from_frame(shifts, "s", time="from", until="to", gaps="fill", step="1h")) == ["abbb"]
    with pytest.raises(lw.LagwiseError, match="out of order"):
        from_frame({"t": ["10:00", "09:00", "11:00"], "s": list("aba")}, "s", time="t")
    data = lw.read(case_path("clock_past_midnight.csv"), "stage", time="clock")
    assert (data.lengths.tolist(), "Time step: 30 seconds." in data.notes) == ([24], True)


def test_the_lengths_of_hmmlearn_get_advice_that_works():
    joined, lengths = np.array([[0], [1], [1], [0], [1]]), [3, 2]
    with pytest.raises(lw.LagwiseError, match=r"np.split\(X, np.cumsum\(lengths\)\[:-1\]\)"):
        lw.MarkovChain(1).fit(joined, lengths)
    assert timeline(lw.Sequences(np.split(joined, np.cumsum(lengths)[:-1]))) == [[0, 1, 1], [0, 1]]


@pytest.mark.parametrize("name", ["rain_mm", "RainMm", "rain.mm", "Rain (mm)", "rain-mm"])
def test_a_name_is_found_however_its_words_are_joined(name):
    assert values(read("Title\nday,Rain Mm\n1,a\n2,b\n", state=name)) == ["a", "b"]
    assert values(from_frame({"rain mm": ["a"], "RAIN_MM": ["b"]}, "rain_mm")) == ["b"]
    with pytest.raises(lw.LagwiseError, match="no column 'x11'"):
        from_frame({"x1_1": ["a"]}, "x11")


@every_way_in
def test_negatives_in_brackets_and_the_null_of_a_database(take):
    data = take(
        pd.DataFrame({"s": ["a", "\\N", "b"], "x": ["(1.1)", "2.5", "\\N"]}), state="s", covariates="x"
    )
    assert (values(data), values(data, "x")) == (["a", None, "b"], [-1.1, 2.5, None])


def test_a_row_of_signs_under_the_header_is_left_out():
    assert values(read("s,x\n-,\n+,1\n-,2\n", state="s")) == ["-", "+", "-"]
    path = case_path("units_row_of_signs.csv")
    data, messages = warned(lambda: lw.read(path, "status", id="person", time="year"))
    assert (len(data), len(messages)) == (15, 1)
    assert "left out as part of the header" in messages[0]
