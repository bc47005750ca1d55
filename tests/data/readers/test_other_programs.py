"""JSON, old and open workbooks, and the files of Stata, SPSS and SAS."""

import io
import json
import sys

import pandas as pd
import pyreadstat
import pytest
import xlwt

import lagwise as lw
from lagwise.data.limits import MEMORY_VARIABLE
from lagwise.data.readers.files import read_table
from tests.data.helpers import read, timeline, values

pytestmark = pytest.mark.filterwarnings("error::lagwise.LagwiseWarning")
PANEL = pd.DataFrame(
    {"pid": [1, 1, 1, 2], "year": [2002, 2001, 2003, 2001], "s": ["work", "home", None, "work"]}
)
KEYWORDS = {"state": "s", "id": "pid", "time": "year"}
EXPECTED = [["home", "work", None], ["work"]]
CODED = PANEL.assign(s=[1, 2, -9, 1], wage=[1.1, -9, 3, 4])
LABELS = {"s": {1: "work", 2: "home", -9: "refused"}, "wage": {-9: "refused"}}


@pytest.mark.parametrize(
    "text",
    [
        *(PANEL.to_json(orient=orient) for orient in ("records", "columns", "index", "split", "table")),
        PANEL.to_json(orient="records", lines=True),
        json.dumps({"units": {"s": "label"}, "daily": PANEL.to_dict("list")}, indent=2),
        json.dumps([list(PANEL), *PANEL.to_numpy().tolist()]),
    ],
)
def test_a_table_is_found_in_json(text):
    assert timeline(read(text, **KEYWORDS)) == EXPECTED
    assert read_table(io.StringIO(text), columns=["year"])["year"].tolist() == PANEL["year"].tolist()


def test_sequences_and_nested_records_in_json():
    visits = [["home", "cart"], ["home", None, "cart", "home"]]
    for text in (
        "\n".join(map(json.dumps, visits)),
        json.dumps(visits),
        json.dumps(dict(zip("ab", visits, strict=True))),
    ):
        assert timeline(read(text)) == visits
    assert timeline(read("[1, 2, 2]")) == [[1, 2, 2]]
    assert values(read('{"e": {"kind": "a"}}\n{"e": {}}\n{"e": {"kind": "b"}}', state="e.kind")) == [
        "a",
        None,
        "b",
    ]
    users = json.dumps(
        [
            {"user": 7, "plan": "a", "events": [{"s": "x"}, {"s": "y"}]},
            {"user": 8, "plan": "b", "events": [{"s": "y"}]},
        ]
    )
    assert timeline(read(users, state="s", id="user")) == [["x", "y"], ["y"]]
    assert values(read(users, state="plan")) == ["a", "b"]
    assert values(read("[id],s\n1,a\n2,b\n", state="s")) == ["a", "b"]
    for text, message in (('{"s": "a"}\n{"s": ', "line 2"), ("[" * 100_000, "nested too deeply")):
        with pytest.raises(lw.LagwiseError, match=message):
            read(text, format="json")


def as_xls(frame):
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Waves")
    sheet.write(0, 0, "A title")
    for row, cells in enumerate([list(frame), *frame.fillna("").to_numpy().tolist()], 2):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(file)
    return file.getvalue()


def test_xls_and_ods(monkeypatch):
    ods = io.BytesIO()
    PANEL.to_excel(ods, engine="odf", index=False)
    assert timeline(read(as_xls(PANEL), **KEYWORDS)) == timeline(read(ods.getvalue(), **KEYWORDS)) == EXPECTED
    with pytest.raises(lw.LagwiseError, match="workbook is damaged"):
        read(as_xls(PANEL)[:600], **KEYWORDS)
    monkeypatch.setenv(MEMORY_VARIABLE, "0.0001")
    with pytest.raises(lw.LagwiseError, match=MEMORY_VARIABLE):
        read(as_xls(pd.DataFrame(0, range(300), list("sabc"))), state="s")


def test_spss_has_labels_in_the_order_of_their_codes_and_declares_what_is_missing(tmp_path):
    missing = {"s": [-9], "wage": [-9]}
    pyreadstat.write_sav(CODED, tmp_path / "p.sav", variable_value_labels=LABELS, missing_ranges=missing)
    data = lw.read(tmp_path / "p.sav", covariates="wage", **KEYWORDS)
    assert (timeline(data), data.states, data.ids) == (EXPECTED, ["work", "home"], [1, 2])
    assert values(data, "wage") == [1.1, None, 3, 4]


def test_a_labelled_code_of_stata_is_doubted_until_it_is_named(tmp_path):
    CODED.astype({"wage": "float32"}).to_stata(tmp_path / "p.dta", write_index=False, value_labels=LABELS)
    with pytest.warns(lw.DataWarning, match=r"missing=\['refused'\]"):
        lw.read(tmp_path / "p.dta", **KEYWORDS)
    for code in ("refused", -9):
        data = lw.read(tmp_path / "p.dta", covariates="wage", missing=[code], **KEYWORDS)
        assert (timeline(data), values(data, "wage")) == (EXPECTED, [1.1, None, 3, 4])


def test_sas_transport_and_a_damaged_file(tmp_path):
    pyreadstat.write_xport(PANEL, tmp_path / "p.xpt")
    content = (tmp_path / "p.xpt").read_bytes()
    assert timeline(read(content, **KEYWORDS)) == EXPECTED
    with pytest.raises(lw.LagwiseError, match="SAS file is damaged"):
        read(content[:300], **KEYWORDS)
    with pytest.raises(lw.LagwiseError, match="an R data file"):
        read(b"RDX3\nX\n\0\0\0\3")


@pytest.mark.parametrize(
    "host", [{"executable": None}, {"executable": "a-web-server"}, {"executable": "python"}, {"frozen": True}]
)
def test_spss_is_read_where_python_is_embedded(host, tmp_path, monkeypatch):
    pyreadstat.write_sav(PANEL.assign(s=list("abab")), tmp_path / "p.sav")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "python").write_text("No program at all.")
    for name, value in host.items():
        monkeypatch.setattr(sys, name, value, raising=False)
    assert timeline(lw.read("p.sav", **KEYWORDS)) == [["b", "a", "a"], ["b"]]


@pytest.mark.parametrize(
    ("format", "first", "dates", "step"),
    [
        ("%tm", 719, ["2019-12-01", "2020-01-01", "2020-02-01"], "1 month"),
        ("%tqCCYY!qq", 239, ["2019-10-01", "2020-01-01", "2020-04-01"], "3 months"),
        ("%th", -1, ["1959-07-01", "1960-01-01", "1960-07-01"], "6 months"),
        ("%tw", 3119, ["2019-12-24", "2020-01-01", "2020-01-08"], "7 days"),
        ("%tdMon_dd,_CCYY", 21914, ["2019-12-31", "2020-01-01", "2020-01-02"], "1 day"),
    ],
)
def test_the_periods_of_stata_are_dates(format, first, dates, step, tmp_path):
    frame = pd.DataFrame({"when": [first, first + 1.0, first + 2], "s": list("aba")})
    pyreadstat.write_dta(frame, tmp_path / "p.dta", variable_format={"when": format})
    data = lw.read(tmp_path / "p.dta", "s", time="when", known="when")
    assert pd.DatetimeIndex(data._contents.times).tolist() == pd.to_datetime(dates).tolist()
    assert f"Time step: {step}." in data.notes
    assert values(data, "when") == frame["when"].tolist()
