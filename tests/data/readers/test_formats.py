"""Workbooks, Parquet, FASTA and text, and input that is over a limit."""

import gzip
import io
import zipfile
from datetime import date

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import lagwise as lw
from lagwise.data.limits import MEMORY_VARIABLE
from tests.data.helpers import read, timeline, values

pytestmark = pytest.mark.filterwarnings("error")


def workbook(rows, change=lambda sheet: None):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the data"])
    sheet = book.create_sheet("Data")
    for row in rows:
        sheet.append(row)
    change(sheet)
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(table):
    pyarrow.parquet.write_table(table, file := io.BytesIO())
    return file.getvalue()


def test_a_workbook_with_a_title_another_sheet_and_merged_cells():
    rows = [["Title"], [], [None, "id", "day", "y", "code", "x"]]
    rows += [[None, "p", date(2024, 1, 2), 2, "007", 1.234], [None, None, date(2024, 1, 1), 1, "7", "n/a"]]
    content = workbook(rows, lambda sheet: sheet.merge_cells("B4:B5"))
    keywords = {"state": ["y", "code"], "id": "id", "time": "day", "covariates": "x"}
    for options in ({}, {"sheet": "data"}, {"sheet": "2", "header": 3, "decimal": ","}):
        data = read(content, **keywords, **options)
        assert repr(timeline(data)) == "[[1, 2]]"
        assert (values(data, "code"), values(data, "x")) == (["007", "7"], [1.234, None])
    assert data.notes[0] == "Read as xlsx: sheet 'Data' of 2, header on row 3."
    with pytest.raises(lw.LagwiseError, match="first in row 5"):
        read(content, state="y", states=[2])
    with pytest.raises(lw.LagwiseError, match="Did you mean 'Data'"):
        read(content, state="y", sheet="Dta")


def test_parquet_keeps_its_types():
    days = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris", name="day")
    frame = pd.DataFrame({"y": ["1", None, "2"], "k": pd.Categorical([5, 6, 5]), "x": [0.5, None, 2]}, days)
    data = read(parquet(pa.Table.from_pandas(frame)), state="y", time="day", covariates=["k", "x"])
    assert (values(data), values(data, "k"), values(data, "x")) == (
        ["1", None, "2"],
        [5, 6, 5],
        [0.5, None, 2],
    )
    assert data.notes[:2] == ["Read as Parquet.", "Time step: 1 day."]


def test_fasta_wrapped_in_lower_case_and_packed():
    data = read(gzip.compress(b"; remark\r\n>one first\r\nACgt\r\nNa\r\n\r\n>none\r\n>two\r\nG-C\r\n"))
    assert data.ids == ["one", "two"]
    assert timeline(data) == [[*"ACGT", None, "A"], ["G", None, "C"]]


def test_n_is_a_state_in_a_protein_or_when_declared():
    assert timeline(read(">p\nMNEXL*\n")) == [["M", "N", "E", None, "L"]]
    assert timeline(read(">d\nACN\n", states=list("acgtn"))) == [list("acn")]
    with pytest.raises(lw.LagwiseError, match="Line 3 has '7'"):
        read(">d7\nAC\nA7\n")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("home cart\n\ncart  home NA pay\n", {}, [["home", "cart"], ["cart", "home", None, "pay"]]),
        ("1,2,,1\n2,1,,\n", {}, [[1, 2, None, 1], [2, 1]]),
        ("# bases\nACGTTGCA\nGGATC\n", {}, [list("ACGTTGCA"), list("GGATC")]),
        ("0110\n", {}, [[0, 1, 1, 0]]),
        ("a\nb\na\n", {}, [list("aba")]),
        ("dry\nwet\ndry\ndry\n", {}, [["dry", "wet", "dry", "dry"]]),
        ("ab\ncd\n", {"format": "text"}, [list("ab"), list("cd")]),
        ("a-b\nb-a\n", {"separator": "-"}, [list("ab"), list("ba")]),
    ],
)
def test_text_with_one_sequence_a_line(content, options, expected):
    assert timeline(read(content, **options)) == expected


@pytest.mark.parametrize(
    ("content", "keywords", "message"),
    [
        ("home\ncart\npay\n", {}, "format='csv'.*format='text'"),
        ("t,y\n1,a\n2,b\n", {}, "state="),
        ("a b\n\nb c a\n", {"states": ["a", "b"]}, "step 2 of line 3"),
        (">d\nAC\n", {"time": "t"}, "no column 't'"),
        (" \n", {}, "empty"),
        (bytes(range(256)), {}, "not text"),
        (gzip.compress(b"y\na\n")[:-6], {}, "cut short"),
        (workbook([["y"]])[:500], {}, "cut short"),
        (parquet(pa.table({"y": [1]}))[:-20] + b"PAR1", {"state": "y"}, "cut short"),
    ],
    ids=range(9),
)
def test_files_that_cannot_be_read(content, keywords, message):
    with pytest.raises(lw.LagwiseError, match=message):
        read(content, **keywords)


def swollen_workbook():
    with zipfile.ZipFile(file := io.BytesIO(workbook([["y"]])), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet9.xml", b" " * 10_000_000)
    return file.getvalue()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gzip.compress(b"y\n" * 10_000_000, 1), MEMORY_VARIABLE),
        (lambda: b"y\n" * 2_000_000, MEMORY_VARIABLE),
        (swollen_workbook, MEMORY_VARIABLE),
        (lambda: workbook([["y"]], lambda sheet: sheet.cell(1_048_576, 16_384, 1)), "stray cell"),
        (lambda: parquet(pa.table({"y": pa.repeat(True, 3_000_000)})), MEMORY_VARIABLE),
        (lambda: b"y," * 1_000_000, "columns, over the limit"),
        (lambda: b"y" * 5_000_000, "Line 1 is longer"),
        (lambda: b"y\n" + b"a\n" * 1000 + b"a" * 6_000_000, "Line 1,002"),
    ],
)
def test_input_over_a_limit_is_refused(monkeypatch, make, message):
    monkeypatch.setenv(MEMORY_VARIABLE, "0.05")
    with pytest.raises(lw.LagwiseError, match=message):
        read(make(), state="y")


def test_an_endless_stream_is_refused(monkeypatch):
    class Endless:
        def read(self, size):
            return b"a" * size

    monkeypatch.setenv(MEMORY_VARIABLE, "0.05")
    with pytest.raises(lw.LagwiseError, match=MEMORY_VARIABLE):
        lw.read(Endless())
