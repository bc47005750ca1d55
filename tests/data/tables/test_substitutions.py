"""`missing` and `replace`."""

import numpy as np
import pandas as pd
import pytest

import lagwise as lw
from lagwise.cli import values as options
from lagwise.data.coding.schema import Schema
from lagwise.data.tables.lists_and_arrays import plain_covariates
from tests.data.helpers import every_way_in, read, timeline, values

pytestmark = pytest.mark.filterwarnings("error::lagwise.LagwiseWarning")


@every_way_in
def test_a_code_is_missing_in_states_and_covariates_but_not_in_ids_and_times(take):
    frame = pd.DataFrame({"id": 99, "t": [98, 99, 100], "rain": [2.5, 99, 0], "temp": [-99.9, 5.5, 99]})
    data = take(frame, state="rain", bins=[0], covariates="temp", id="id", time="t", missing=[99, -99.9])
    assert (values(data), values(data, "temp"), data.ids) == (["> 0", None, "<= 0"], [None, 5.5, None], [99])


@every_way_in
def test_codes_by_column_leave_the_other_columns_alone(take):
    frame = pd.DataFrame({"s": [1, -9, 2], "temp": [-9, 3, -2]})
    data = take(frame, state="s", covariates="temp", missing={"S": -9})
    assert (values(data), values(data, "temp"), data.states) == ([1, None, 2], [-9, 3, -2], [1, 2])
    with pytest.raises(lw.LagwiseError, match="Did you mean 'temp'"):
        take(frame, state="s", missing={"tem": -9})


@every_way_in
def test_words_are_replaced_before_numbers_are_cut(take):
    frame = pd.DataFrame({"rain": ["0", "T", "4", "M"], "x": ["1", "T", "2", "3"]})
    data = take(frame, state="rain", bins=[0], covariates="x", replace={"T": 0.01}, missing=["M"])
    assert (values(data), values(data, "x")) == (["<= 0", "> 0", "> 0", None], [1, 0.01, 2, 3])
    with pytest.raises(lw.LagwiseError, match=r"'T' in .*missing=.*replace="):
        take(frame, state="rain", bins=[0])


@every_way_in
def test_replacements_are_made_at_once_and_come_before_missing(take):
    frame = pd.DataFrame({"s": [1, 2, 3, 4], "x": [1, 2, 1, 2]})
    data = take(
        frame,
        state="s",
        covariates="x",
        missing=[9],
        replace={"s": {1: 2, 2: 1, 4: 9}, "x": {1: "a", 2: "b"}},
    )
    assert (values(data), values(data, "x")) == ([2, 1, 3, None], list("abab"))


@every_way_in
def test_signs_at_the_end_of_a_wide_row_become_padding(take):
    frame = pd.DataFrame({"m1": ["a", "b"], "m2": ["*", "a"], "m3": ["b", "%"]})
    assert timeline(take(frame, wide="m1:m3", missing=["%", "*"])) == [["a", None, "b"], ["b", "a"]]


def test_plain_data_and_text_take_codes():
    data = lw.Sequences([[1, -9, 2], [2, 7]], np.array([0.5, -9, 1, 2, 3]), missing=[-9], replace={7: 1})
    assert (timeline(data), values(data, "x0")) == ([[1, None, 2], [2, 1]], [0.5, None, 1, 2, 3])
    assert timeline(read("1 2 % 1\n2 2\n", missing="%")) == [[1, 2, None, 1], [2, 2]]
    assert values(read("id\n007\n7\n", state="id", missing=[7])) == ["007", None]


def test_a_saved_model_substitutes_in_new_data_but_not_in_its_own_labels(tmp_path):
    frame = pd.DataFrame({"t": range(40), "s": [1, 2, 2, -9, 1] * 8})
    data = lw.Sequences.from_frame(frame, "s", time="t", missing={"s": -9}, replace={"s": {1: 0, 2: 1}})
    lw.MarkovChain(1).fit(data).save(tmp_path / "m.json")
    model = lw.load(tmp_path / "m.json")
    for new in (frame, frame["s"].tolist(), [0, 1, 1, None, 0] * 8):
        np.testing.assert_allclose(model.score_samples(new), model.score_samples(data))


def test_a_code_is_missing_in_the_covariates_of_a_forecast_too():
    x = np.random.default_rng(0).normal(size=200)
    data = lw.Sequences((x > 0).astype(int), known={"x": x}, missing=[-999])
    schema = Schema.learn(data._contents, True)[0]
    coming = plain_covariates({"x": [-999, 1]}, "known", [2])
    assert np.isnan(schema.encode_covariates(list(coming), 2, {"x"})).tolist() == [[True, False]]


def test_the_command_line_spells_them():
    assert options.codes("-999,%,007") == [-999, "%", "007"]
    assert options.codes("rain:-999,rain:M,temp:-99.9") == {"rain": [-999, "M"], "temp": [-99.9]}
    assert options.substitutions("T=0.01,M=") == {"T": 0.01, "M": None}
    assert options.substitutions("rain:T=0.01") == {"rain": {"T": 0.01}}
    assert (options.ends("exit"), options.ends("buy=a,quit=b")) == ("exit", {"buy": "a", "quit": "b"})


def test_the_errors_of_spreadsheets_and_the_letters_of_stata_are_holes():
    assert values(read("t,s\n1,1\n2,#NULL!\n3,2\n4,#DIV/0!\n5,.a\n6,.\n", state="s")) == [
        1,
        None,
        2,
        *[None] * 3,
    ]
    assert timeline(lw.Sequences(["a", "#REF!", "b"])) == [["a", None, "b"]]
