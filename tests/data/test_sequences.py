"""Sequences from lists, arrays and frames."""

import enum
import pickle
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lagwise as lw
from tests.data.helpers import timeline, values

pytestmark = pytest.mark.filterwarnings("error")
Color = enum.Enum("Color", ["a", "b"])
WORDS, NUMBERS = ["b", None, "a", "b"], [2, None, 1, 2]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("bab", list("bab")),
        (iter(WORDS), WORDS),
        ([" b", "NA", "a ", "b"], WORDS),
        ([Color.b, None, Color.a, Color.b], WORDS),
        (np.array([b"b", b"", b"a", b"b"]), WORDS),
        (np.array(["b", "", "a", "b"]), WORDS),
        *((pd.Series(WORDS, dtype=kind), WORDS) for kind in (object, "string", "string[python]", "category")),
        (pd.Series(WORDS, dtype=pd.ArrowDtype(pa.string())), WORDS),
        (pd.Categorical(WORDS, categories=["z", "b", "a"]), WORDS),
        *(
            (pl.Series(WORDS, dtype=kind), WORDS)
            for kind in (pl.String, pl.Categorical, pl.Enum(["z", "b", "a"]))
        ),
        (pa.array(WORDS).dictionary_encode(), WORDS),
        (pa.chunked_array([WORDS[:2], WORDS[2:]]), WORDS),
        *(
            (pd.Series(NUMBERS, dtype=kind), NUMBERS)
            for kind in (float, "Int8", "category", "int64[pyarrow]")
        ),
        (pd.Series(NUMBERS, dtype="Sparse[float]"), NUMBERS),
        (pl.Series(NUMBERS), NUMBERS),
        (np.ma.masked_equal([2, 0, 1, 2], 0), NUMBERS),
        ([2, "?", 1, 2], NUMBERS),
        (np.array([7, -3, 7], dtype=">i2"), [7, -3, 7]),
        (np.array([2**63, 1], dtype=np.uint64), [2**63, 1]),
        (pl.Series([2**60 + 1, None, 2**60]), [2**60 + 1, None, 2**60]),
        (np.array([0.1, 0.2], dtype=np.float32), [0.1, 0.2]),
        (np.array([True, False]), [True, False]),
        (pd.Series([True, None, False], dtype="boolean"), [True, None, False]),
        (pl.Series([True, None, False]), [True, None, False]),
        (["10", 10, "007", True, 1], ["10", 10, "007", True, 1]),
        (["+", "-", "+"], ["+", "-", "+"]),
        (["e\u0301", "\u00e9"], ["\u00e9", "\u00e9"]),
    ],
)
def test_labels_keep_their_type_in_any_container(given, expected):
    data = lw.Sequences(given)
    assert repr(timeline(data)) == repr([expected])
    assert len(data.states) == len({repr(label) for label in expected} - {"None"})


@pytest.mark.parametrize(
    "given", [[["a", "b"], ["c", "a"]], ["ab", "ca"], np.array([["a", "b"], ["c", "a"]])], ids=repr
)
def test_nested_lists_are_sequences_but_words_are_labels(given):
    expected = [["ab", "ca"]] if isinstance(given[0], str) else [["a", "b"], ["c", "a"]]
    assert timeline(lw.Sequences(given)) == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([], "no rows"),
        ("weather.csv", "lagwise.read"),
        (Path("weather"), "lagwise.read"),
        ("dry wet dry", "Split it"),
        ({"a", "b"}, "time order"),
        (["a", ["b"]], "mixes labels with lists"),
        ([1.0, np.inf], "finite"),
        (np.array(["2024-01-01"], dtype="M8[ns]"), "Labels must be"),
        (np.linspace(0, 1, 100), "bins= or quantiles="),
        ([f"user{i}" for i in range(100)], "identifier"),
        (np.repeat(np.arange(100), 5), "identifier"),
    ],
)
def test_what_cannot_be_states_is_refused(given, message):
    with pytest.raises(lw.LagwiseError, match=message):
        lw.Sequences(given)


def test_declared_states_set_the_order_and_strangers_are_located():
    assert lw.Sequences(["NA", "a"], states=["c", "a", "NA"])._contents.series[0].codes.tolist() == [2, 1]
    with pytest.raises(lw.LagwiseError, match=r"'f' \(first in step 2 of sequence 2\).*states=") as caught:
        lw.Sequences([["a"], ["a", "f"]], states=["a"])
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_labels_that_differ_in_case_or_look_alike_get_a_warning():
    given = ["Rain", "rain", "rain ", "sun"]
    with pytest.warns(lw.DataWarning, match="'Rain', 'rain'.*merge_case"):
        assert lw.Sequences(given).states == ["Rain", "rain", "sun"]
    assert lw.Sequences(given, merge_case=True).states == ["rain", "sun"]
    with pytest.warns(lw.DataWarning, match="look alike"):
        lw.Sequences(["wet", "wet."])


def test_the_users_arrays_are_neither_changed_nor_shared():
    y, x = np.array([5, 9, 5], dtype=np.int32), np.array([1.0, 2.0, 3.0])
    data = lw.Sequences(y, {"x": x}, states=[9, 5])
    assert y.tolist() == [5, 9, 5]
    y[:], x[:] = 0, 0
    assert (values(data), values(data, "x")) == ([5, 9, 5], [1, 2, 3])


def test_integers_take_no_memory_beyond_their_codes():
    y = np.random.default_rng(0).choice(np.array([1, 5, 9], dtype=np.int8), 2_000_000)
    tracemalloc.start()
    data = lw.Sequences(y, states=[9, 5, 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * len(y)
    np.testing.assert_array_equal(np.array([9, 5, 1])[data._contents.series[0].codes], y)


@pytest.mark.parametrize(
    "make",
    [dict, pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table, lambda x: pd.DataFrame(x).convert_dtypes()],
)
def test_every_kind_of_frame_gives_the_same(make):
    columns = {
        "id": ["q", "p", "q", "p"],
        "day": [pd.Timestamp(f"2024-01-0{day}").date() for day in (2, 1, 1, 2)],
        "Y ": ["a", "b", None, "a"],
        "x": [1, None, 3, 4],
        "flag": [True, False, None, True],
    }
    data = lw.Sequences.from_frame(make(columns), "y", ["x"], ["flag"], id="id", time="day")
    assert (data.ids, timeline(data)) == (["p", "q"], [["b", "a"], [None, "a"]])
    assert [values(data, name) for name in ("y", "x", "flag")] == [
        columns[name] for name in ("Y ", "x", "flag")
    ]


def test_the_index_may_hold_the_time():
    frame = pd.DataFrame({"y": list("abc")}, index=pd.Index([3, 1, 2], name="t"))
    assert timeline(lw.Sequences.from_frame(frame, "y", time="t")) == [list("bca")]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"state": "rian"}, "Did you mean 'rain'"),
        ({}, "state="),
        ({"state": "rain", "known": "RAIN"}, "not known ahead"),
        ({"state": "rain", "static": "x"}, "changes within"),
        ({"state": "rain", "weight": "x"}, "changes within"),
        ({"state": "rain", "covariates": "dirty"}, "'oops' in row 2.*categorical="),
        ({"state": "rain", "covariates": "units"}, "'1 kg' in row 1"),
        ({"state": "rain", "covariates": "endless"}, "inf in row 3"),
        ({"state": "rain", "id": "holed"}, "missing in row 2"),
        ({"state": "rain", "dayfirst": "yes"}, "True or False"),
        ({"state": "x", "bins": 1}, "bins must be"),
    ],
)
def test_mistakes_in_a_frame_are_named(keywords, message):
    frame = {
        "rain": list("aba"), "x": [1, 2, 3], "dirty": [1, "oops", 3], "units": ["1 kg", "2 kg", "3 kg"],
        "endless": [1, 2, np.inf], "holed": [1, "NA", 1],
    }  # fmt: skip
    with pytest.raises(lw.LagwiseError, match=message):
        lw.Sequences.from_frame(frame, **keywords)


def test_missing_markers_among_numbers_leave_a_covariate_numeric():
    data = lw.Sequences(list("abab"), {"x": ["1.5", "n/a", "-", 2]})
    assert values(data, "x") == [1.5, None, None, 2.0]


def test_a_wide_panel_loses_its_padding_but_not_its_holes():
    frame = pd.DataFrame({"w": [1, 3], "08:00": [1, 2], "09:00": [None, 1], "10:00": [2, None]})
    data = lw.Sequences.from_frame(frame, wide="08:00:10:00", weight="w")
    assert repr(timeline(data)) == "[[1, None, 2], [2, 1]]"
    assert data._contents.weights.tolist() == [1, 3]
    with pytest.raises(lw.LagwiseError, match="row 2, column '08:00'"):
        lw.Sequences.from_frame(frame[["08:00", "09:00"]], wide=["09:00", "08:00"], states=[1])


def test_numbers_are_cut_and_a_part_finds_its_own_quantiles():
    assert values(lw.Sequences([0, 0.1, None], bins=[0], states=["dry", "wet"])) == ["dry", "wet", None]
    data = lw.Sequences(np.arange(1.0, 9), quantiles=2)
    assert (data.states, data[:4].states) == (["<= 4", "> 4"], ["<= 2", "> 2"])


def test_rows_skipped_by_a_selection_become_holes():
    data = lw.Sequences([list("abc"), list("de")])
    assert timeline(data[[4, 0, 2]]) == [["a", None, "c"], ["e"]]
    assert values(data[[4, 0, 2]]) == ["e", "a", "c"]
    for rows in (0, [0, 0], [9], "a", slice("a", None), slice(0, 0)):
        with pytest.raises(lw.LagwiseError, match="Select"):
            data[rows]


def test_repeats_multiply_the_weights_and_follow_their_rows():
    contents = replace(
        lw.Sequences([list("abc"), ["a"]], weights=[2, 1])._contents, repeats=np.arange(1.0, 5)
    )
    assert contents.step_weights().tolist() == [2, 4, 6, 4]
    assert contents.spans(np.array([0]), np.array([3]), np.array([0, 2])).step_weights().tolist() == [2, 0, 6]


def test_the_bundled_data():
    seattle, frame = lw.datasets.load_seattle_weather(), lw.datasets.load_seattle_weather(as_frame=True)
    assert list(frame) == ["date", "rain", "precipitation", "temp_max", "temp_min", "wind"]
    assert (seattle.states, seattle.lengths.tolist()) == (["dry", "wet"], [366 + 3 * 365])
    assert values(seattle).count("wet") == (frame["precipitation"] > 0).sum()
    airports = lw.datasets.load_airport_weather()
    assert airports.ids == ["EWR", "JFK", "LGA"]
    assert len(airports) == len(lw.datasets.load_airport_weather(as_frame=True)) < airports.lengths.sum()
