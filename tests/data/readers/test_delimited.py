"""CSV and TSV as people and spreadsheets save them."""

import bz2
import csv
import gzip
import io
import lzma
import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lagwise as lw
from lagwise.data.readers.text import delimited
from tests.data.helpers import read, timeline, values

pytestmark = pytest.mark.filterwarnings("error")
ROWS = [
    ["day", "rain", "amount", "city"],
    ["2024-01-30", "wet", "1200.5", "Zürich"],
    ["2024-01-31", "dry", "-3.25", "São Paulo"],
    ["2024-02-01", "", "", "Zürich"],
    ["2024-02-02", "dry", "900", "Köln"],
]
KEYWORDS = {"state": "rain", "time": "day", "covariates": ["amount", "city"]}


def written(separator=",", cell="{}"):
    return "".join(separator.join(map(cell.format, row)) + "\n" for row in ROWS)


CLEAN = written()
VARIANTS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{pack.__name__: pack.compress(CLEAN.encode()) for pack in (gzip, bz2, lzma)},
    **{
        f"line ends {end!r}": CLEAN.replace("\n", end)
        for end in ("\r\n", "\r", "\r\r\n", ",\n", " \n", "\n\n")
    },
    **{f"separator {mark!r}": written(mark) for mark in (";", "\t", "|", ", ")},
    "stray byte": CLEAN.encode().replace("ö".encode(), b"\xf6"),
    "no last line end": CLEAN.rstrip(),
    "quoted": written(cell='"{}"'),
    "quoted and spaced": written(" , ", '"{}"'),
    "aligned with spaces": written("   ", '"{}"'),
    "decimal commas": written(";").replace(".", ","),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"'),
    "thousands points": written(";").replace(".", ",").replace("1200", "1.200"),
    "thousands spaces": written(";").replace(".", ",").replace("1200", "1\u202f200"),
    "minus sign": CLEAN.replace("-3.", "\u22123."),
    "title": '"Rain; by day\n\nExported,today\nrain,in mm\n' + CLEAN,
    "declared separator": "sep=;\n" + written(";"),
    "comments": "# made by hand\n" + CLEAN.replace("2024-02-01", "# a remark\n2024-02-01"),
    "empty rows": ",,,\n" + CLEAN.replace("2024-02-01", ",,,\n  \n2024-02-01") + ",,,\n\n",
    "empty columns": written(",,"),
    "header in capitals": CLEAN.replace("day,rain", " DAY , Rain"),
    "two files joined": CLEAN.replace("2024-02-01", "day,rain,amount,city\n2024-02-01"),
    "row names of R": "".join(f"{f'{n},' if n else ''}{line}\n" for n, line in enumerate(CLEAN.splitlines())),
    "line break in a cell": CLEAN.replace("Köln", '"Köln\n"'),
    "other dates": re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3/\2/\1", CLEAN),
}


def assert_clean(data):
    assert timeline(data) == [["wet", "dry", None, "dry"]]
    assert values(data, "amount") == [1200.5, -3.25, None, 900]
    assert values(data, "city") == ["Zürich", "São Paulo", "Zürich", "Köln"]
    assert "Time step: 1 day." in data.notes


@pytest.fixture(params=["one block", "small blocks"])
def any_size(request, monkeypatch):
    """Small blocks send a small file the way of a large one."""
    if request.param != "one block":
        monkeypatch.setattr(delimited, "BYTES_PER_COLUMN", 16)


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_the_clean_result(name):
    assert_clean(read(VARIANTS[name], **KEYWORDS))


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("footer", ["Total,,2097.25,\n", "\nSource: the weather office\n"])
def test_a_footer_is_left_out_with_a_warning(footer):
    with pytest.warns(lw.DataWarning, match="left out"):
        assert_clean(read(CLEAN + footer, **KEYWORDS))


def test_the_notes_say_what_was_detected():
    data = read(("Title\n" + VARIANTS["decimal commas"]).encode("cp1252"), **KEYWORDS)
    assert data.notes[:2] == [
        "Read as CSV: cp1252, semicolon-separated, header on line 2.",
        "The decimal mark is a comma.",
    ]


@pytest.mark.parametrize(
    ("cells", "states", "expected"),
    [
        ("007 7 10", None, ["007", "7", "10"]),
        ("0x1F 2", None, ["0x1F", "2"]),
        ("10 -2 NA", None, [10, -2, None]),
        ("1.0 2 ?", None, [1, 2, None]),
        ("0.5 1", None, [0.5, 1.0]),
        ("1.1 1.10", None, ["1.1", "1.10"]),
        ("TRUE False", None, [True, False]),
        ("NA EU", ["EU", "NA"], ["NA", "EU"]),
        ("1 2.0", ["1", "2"], ["1", "2"]),
        ("1 2", [2, 1, "x"], [1, 2]),
    ],
)
@pytest.mark.usefixtures("any_size")
def test_labels_get_the_type_that_they_spell(cells, states, expected):
    content = "t,y\n" + "".join(f"0,{cell}\n" for cell in cells.split())
    assert repr(timeline(read(content, state="y", states=states))) == repr([expected])


def numbers(cells, separator=";", **options):
    content = f"y{separator}x\n" + "".join(f'a{separator}"{cell}"\n' for cell in cells.split())
    return values(read(content, state="y", covariates="x", **options), "x")


@pytest.mark.usefixtures("any_size")
def test_a_decimal_mark_in_doubt_is_an_error_that_an_option_settles():
    for cells, separator in (
        ("1,234 2,345", ";"),
        ("1.234 2.345", ";"),
        ("1,234 2,345", ","),
        ("1.234 900", ","),
    ):
        with pytest.raises(lw.LagwiseError, match=r"line 2.*decimal=.*thousands="):
            numbers(cells, separator)
    assert numbers("1,234 2,345", decimal=",") == numbers("1.234 2.345", ",") == [1.234, 2.345]
    assert numbers("1,234 2,345", thousands=",") == [1234, 2345]
    assert numbers("1.500 900", "\t") == [1500, 900]
    assert values(read("y;x;z\na;1.234;0,5\n", state="y", covariates="x"), "x") == [1234]
    with pytest.warns(lw.DataWarning, match="thousands="):
        assert numbers("1.234 2.345", "\t") == [1.234, 2.345]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("900", "lots", "'lots' in line 8"),
        ("900", "inf", "'inf' in line 8"),
        ("900", '"9,5"', "'9,5' in line 8"),
        ("900", "9,5", "Line 8 has 5 cells"),
        ("wet", '"wet', "Line 4 has a quote"),
        ("Köln", '"Köln', "Line 8 has a quote"),
        ("02-02", "01-31", r"line 5 and line 8"),
        ("2024-02-02", "", "missing in line 8"),
        ("rain", "rian", "Did you mean 'rian'"),
        ("amount", "rain", "more than one column"),
    ],
)
@pytest.mark.usefixtures("any_size")
def test_errors_point_at_the_line_of_the_file(old, new, message):
    content = "Title\n\n" + CLEAN.replace("2024-02-01", "\n2024-02-01").replace(old, new)
    with pytest.raises(lw.LagwiseError, match=message):
        read(content, **KEYWORDS)


def test_a_code_page_that_is_not_western_must_be_named_where_it_matters():
    content = "\n".join(["y,note", "дождь,a", "снег,b"]).encode("cp1251")
    with pytest.raises(lw.LagwiseError, match=r"line 2.*'дождь' in cp1251.*encoding="):
        read(content, state="y")
    assert read(content, state="y", encoding="cp1251").states == ["дождь", "снег"]
    assert read(content, state="note").states == ["a", "b"]


def test_an_empty_state_is_a_hole_and_not_an_empty_row():
    assert values(read("y,t\na,1\n,2\nb,3\n", state="y")) == ["a", None, "b"]
    with pytest.warns(lw.DataWarning, match="Line 3 is empty"):
        assert values(read("y\na\n\nb\n\n", state="y")) == ["a", None, "b"]


def test_short_rows_are_padding_in_a_panel_and_otherwise_get_a_warning():
    content = "m1,m2,m3\na,b,a\nb,a\nb\n"
    assert timeline(read(content, wide="m1:m3")) == [list("aba"), list("ba"), ["b"]]
    with pytest.warns(lw.DataWarning, match="Line 3 has fewer cells"):
        assert values(read(content[:-2], state="m3")) == ["a", None]


def test_a_name_among_export_details_or_values_is_not_the_header():
    assert values(read("state,Texas\n\nt,state\n1,a\n2,b\n", state="state")) == ["a", "b"]
    assert values(read("t,rain\nMon,dry\n\nTue,rain\nWed,rain\n", state="rain")) == ["dry", "rain", "rain"]
    for content in ("day,sky\n2024-01-01,rain\n2024-01-02,sun\n", "sky\nrain\nsun\nrain\n"):
        with pytest.raises(lw.LagwiseError, match="no column 'rain'"):
            read(content, state="rain")


def test_two_stray_quotes_get_a_warning():
    with pytest.warns(lw.DataWarning, match=r"line 3.*stray quote"):
        read('y,x\na,1\n"b,2\na,3\nb",4\n', state="y")


def test_files_without_a_header():
    assert values(read("1\n2\n1\n")) == [1, 2, 1]
    assert values(read("1,a\n2,b\n", state="column2", header=0)) == ["a", "b"]
    assert values(read("y,z\ny,x\na,b\n", state="y", header=2)) == ["a"]
    with pytest.raises(lw.LagwiseError, match="header=0"):
        read("1,a\n2,b\n", state="y")


@settings(max_examples=100)
@given(
    st.lists(
        st.lists(st.text('aé1,"', min_size=1, max_size=10), min_size=2, max_size=2), min_size=1, max_size=30
    ),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_blocks_give_back_the_cells_that_were_written(rows, quoting, end):
    csv.writer(file := io.StringIO(), quoting=quoting, lineterminator=end).writerows(rows)
    data = file.getvalue().encode()
    with mock.patch.object(delimited, "BYTES_PER_COLUMN", 32):
        columns = delimited._read_regular(data, 0, len(data), ",", 2)
    assert [column.to_pylist() for column in columns] == [list(cells) for cells in zip(*rows, strict=True)]


def test_a_file_of_many_blocks_equals_its_frame(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BYTES_PER_COLUMN", 100_000)
    rng, n = np.random.default_rng(0), 150_000
    frame = pd.DataFrame({"id": [f"user{i // 100}" for i in range(n)], "x": rng.normal(size=n)})
    frame["day"] = np.datetime64("2020-01-01") + np.arange(n) % 100
    frame["y"] = rng.choice(["dry", "wet", ""], n)
    frame.loc[n - 5, ["y", "x"]] = "snow", np.nan
    frame.to_csv(path := tmp_path / "large.csv", index=False)
    keywords = {"state": "y", "covariates": "x", "id": "id", "time": "day"}
    expected = lw.Sequences.from_frame(frame, **keywords).to_frame()
    pd.testing.assert_frame_equal(lw.read(path, **keywords).to_frame(), expected, check_exact=True)
    with pytest.raises(lw.LagwiseError, match=f"line {n - 3}"):
        lw.read(path, "y", states=["dry", "wet"])
