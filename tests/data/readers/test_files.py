"""Where files come from, reading a second file like the first, and the real data."""

import inspect
import io
import sys
import zipfile

import pandas as pd
import pytest

import lagwise as lw
from lagwise.data.coding.schema import Schema
from lagwise.data.readers.files import read_table
from tests.data.helpers import read, timeline, values
from tests.support import shared_frame, shared_path

CONTENT = "t,y\n1,a\n2,b\n"


def test_read_has_the_keywords_of_from_frame():
    framed = list(inspect.signature(lw.Sequences.from_frame).parameters.values())[1:]
    assert list(inspect.signature(lw.read).parameters.values())[1 : len(framed) + 1] == framed


def test_paths_archives_open_files_and_standard_input(tmp_path, monkeypatch):
    (path := tmp_path / "my data.CSV").write_text(CONTENT)
    with zipfile.ZipFile(packed := tmp_path / "data.zip", "w") as archive:
        archive.write(path, path.name)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CONTENT.encode())))
    for source in (path, str(path), packed, io.StringIO(CONTENT), "-"):
        assert values(lw.read(source, "y")) == ["a", "b"]


def test_a_wrong_source_or_option_is_named(tmp_path):
    (tmp_path / "weather.csv").write_text(CONTENT)
    for source, message in (
        (tmp_path / "wether.csv", "Did you mean 'weather.csv'"),
        (tmp_path, "Could not read"),
        (pd.DataFrame(), "from_frame"),
    ):
        with pytest.raises(lw.LagwiseError, match=message):
            lw.read(source, "y")
    wrong = {
        "format": "xls",
        "encoding": "hex",
        "separator": "::",
        "decimal": ";",
        "thousands": 1,
        "header": -1,
    }
    for name, value in wrong.items():
        with pytest.raises(lw.LagwiseError, match=name):
            read(CONTENT, state="y", **{name: value})


def reading_keywords(data):
    return Schema.learn(data._contents, with_covariates=True)[0].reading_keywords()


def test_a_new_file_is_read_as_the_first_was_but_its_style_is_detected_afresh():
    first = "Title\nday;mm;zone;w\n13.01.2024;0,0;01;2\n14.01.2024;2,5;02;2\n".encode("utf-16")
    keywords = {"state": "mm", "time": "day", "covariates": "zone", "categorical": "zone", "weight": "w"}
    trained = read(first, **keywords, quantiles=2, states=["dry", "wet"])
    new = read("zone,MM,day\n02,0.1,1/14/2025\n02,0,1/13/2025\n", **reading_keywords(trained))
    assert (timeline(new), values(new, "zone")) == ([["dry", "wet"]], ["02", "02"])


def test_doubtful_dates_of_a_new_file_are_read_as_those_of_the_first():
    trained = read("t,y\n13/01/2024,a\n14/01/2024,b\n", state="y", time="t")
    new = read("t,y\n01/02/2025,a\n02/01/2025,b\n", **reading_keywords(trained))
    assert timeline(new) == [["b", "a"]]


@pytest.mark.parametrize("content", [">d\nACGT\n", "a b\nb a a\n", "1\n2\n1\n", "y\na\nb\na\n"])
def test_a_file_that_needed_no_keywords_is_read_again(content):
    data = read(content)
    assert timeline(read(content, **reading_keywords(data))) == timeline(data)


def test_an_option_that_the_user_gave_is_kept():
    trained = read("y;x\na;1,234\nb;2,345\n", state="y", covariates="x", decimal=",")
    assert values(read("y;x\na;3,456\n", **reading_keywords(trained)), "x") == [3.456]


def test_read_table_parses_numbers():
    content = b"Plan\nx;zone;note\n1.200,5;007;1\nn/a;;soon\n"
    frame = read_table(io.BytesIO(content), categorical=["zone"])
    assert frame.astype(object).fillna("gap").to_dict("list") == {
        "x": [1200.5, "gap"],
        "zone": ["007", "gap"],
        "note": ["1", "soon"],
    }
    with pytest.raises(lw.LagwiseError, match="'soon' in line 4"):
        read_table(io.BytesIO(content), columns=["note"])


@pytest.mark.filterwarnings("ignore::lagwise.DataWarning")
@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("bnrf1_eb.csv", {"state": "base", "time": "t"}),
        ("canberra.csv", {"state": "RainToday", "covariates": ["Rainfall", "Sunshine"], "time": "Date"}),
        ("hang_seng.csv", {"state": "hsi_up", "covariates": ["nyse", "nikkei"], "time": "date"}),
        ("mvad.csv", {"wide": "Jul.93:Jun.99", "static": ["male"], "id": "id", "weight": "weight"}),
        ("pewee.csv", {"state": "phrase", "time": "t"}),
        ("power.csv", {"state": "active_power", "quantiles": 3, "known": ["hour"]}),
        ("preproglucagon.csv", {"state": "base"}),
        ("sales.csv", {"state": list("ABCDE"), "time": "t"}),
        ("seizures.csv", {"state": "seizure", "covariates": ["count"], "time": "day"}),
        ("stockreturns.csv", {"state": ["sp500", "djia"], "known": ["spread_1"], "time": "date"}),
        ("wikispeedia.csv", {"state": "page", "id": "id", "time": "t"}),
    ],
)
def test_real_files_equal_what_pandas_reads(name, keywords):
    expected = lw.Sequences.from_frame(shared_frame(name), **keywords).to_frame()
    pd.testing.assert_frame_equal(lw.read(shared_path(name), **keywords).to_frame(), expected)


def test_real_gaps_repeats_and_a_genome():
    with pytest.warns(lw.DataWarning, match="89 steps in 3 gaps"):
        lw.read(shared_path("canberra.csv"), "RainToday", time="Date")
    with pytest.raises(lw.LagwiseError, match="6 duplicate times"):
        lw.read(shared_path("power.csv"), "active_power", time="date_time", quantiles=2)
    genome = lw.read(shared_path("sars_cov_2.fasta"))
    assert (genome.ids, genome.states, len(genome)) == (["MN908947.3"], list("ACGT"), 29_903)
