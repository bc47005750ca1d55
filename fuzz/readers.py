"""Mutate small files and read them: `python -m fuzz.readers --seconds 600`.

A hang, a crash of the process, or any error but `LagwiseError` is a finding. Case n of a seed is always the
same file, so `--seed S --case n` repeats one.
"""

import argparse
import faulthandler
import gzip
import io
import json
import random
import re
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import pandas as pd
import pyreadstat
import xlwt

import lagwise as lw
from lagwise.data.readers.files import read_table
from lagwise.data.readers.inspection import inspect_file
from lagwise.data.readers.options import FileOptions
from lagwise.data.readers.text import delimited

SLOW_SECONDS = 5  # of processor time
HUNG_SECONDS = 120
PANEL = {"state": "y", "id": "id", "time": "when", "covariates": ["x", "city"]}
WIDE = {"wide": "m1:m3", "id": "id", "static": ["age"], "weight": "w"}
PATHS = {"sequence": "path", "ends": {"buy": "w", "quit": "id"}}
SPELLS = {"state": "y", "id": "id", "time": ["year", "month"], "gaps": "fill", "until": "end"}
APART_SHARE = 0.02  # of the cases; each starts a process, and so takes a hundred times as long
DATE_FORMATS = (
    "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y %I:%M %p", "%d %b %Y", "%Y%m%d", "%Y-%m-%dT%H:%M:%S+01:00", "%d.%m.%Y %H:%M",
    "%G-W%V-%u", "%a %b %d %H:%M:%S UTC %Y", "%j", "%j.5", "%H:%d",
)  # fmt: skip
TOKENS = [
    *(bytes([byte]) for byte in b",;\t|\"'\n\r .-+:/#>0\0\xff\xe9"),
    b"", b"\r\n", b'""', b"\xef\xbb\xbf", b"\xff\xfe", b"NA", b"nan", b"inf", b"1e999", b"1e-320", b"1,234", b"1.234,5",
    b"9" * 19, b"9" * 400, b"-9223372036854775808", b"0x1F", b"007", b"True", b"Total", b"sep=;\n", b"2024Q5",
    b"0000-00-00",
    b"9999-12-31", b"0001-01-01", b"24:00", b"Jan", b"Z", b"+99:99", b"XFD1048576", b"```", b"y", b"id",
    b"[", b"]", b"{", b"}", b"null", b"[]", b"{}", b"[[1]]", b'{"y":[]}', b"\\ud800", b" > ", b"-999", b"#NULL!", b"# ",
    *(text.encode() for text in "\u00a0\u2212\u00b2\u0663\uff11\u0130\u2028\u0301\U0001f600"),
]  # fmt: skip
OPTIONS = {
    "format": ["csv", "tsv", "xlsx", "parquet", "fasta", "text", "json"],
    "encoding": ["utf-8", "cp1251", "utf-16", "utf-7", "shift_jis"],
    "separator": [",", ";", "tab", "space", "none", "a", "."],
    "decimal": [".", ","],
    "thousands": [".", ",", "space", "none"],
    "header": [0, 1, 2, 50],
    "sheet": [0, 1, 2, "Sheet1"],
    "dayfirst": [True, False],
    "duration": ["x", "id", "when", "y"],
    "previous": ["city", "y", "x"],
    "outcome": ["city", "id", "x"],
    "repeats": ["drop"],
    "keep": [1, 3],
    "unseen": ["hole"],
    "gaps": ["holes", "consecutive", "fill"],
    "step": [1, 0.5, "1D", "10min", "1 month"],
    "state": [None, "x", "when", ["y", "city"]],
    "time": [None, "x", "id", "y", ["when", "id"], ["id", "x"]],
    "id": [None, "x", "when"],
    "states": [["dry", "wet", "NA"], [1, 2], ["A", "c"]],
    "quantiles": [2],
    "bins": [3, [0]],
    "weight": ["id", "x"],
    "merge_case": [True],
    "skip": [0, 1, 99],
    "missing": [[], [-999, "wet"], {"x": 7}, [1]],
    "replace": [{"dry": 1}, {7: "a", 1: None}, {"x": {"": 0}}],
    "ends": ["out", "dry", 1, {"a": "id"}],
    "sequence": ["y", "x", "city"],
    "sequence_separator": ["none", ",", "ad"],
    "until": ["when", "x", "2030-01-01", 5],
}


def saved(write, **options):
    file = io.BytesIO()
    write(file, index=False, **options)
    return file.getvalue()


def as_xls(frame):
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Sheet1")
    for row, cells in enumerate(
        [list(frame), *frame.astype({"when": str}).fillna({"y": "", "x": 0}).to_numpy()]
    ):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(file)
    return file.getvalue()


def read_apart(frame):
    """Files whose parser runs in a process of its own. They hold the time at which they were written."""
    files = [as_xls(frame), saved(frame.to_excel, engine="odf")]
    coded = frame.assign(y=frame["y"].map({"dry": 1, "wet": 2}).fillna(-9), city="Oslo")
    labels = {"variable_value_labels": {"y": {1: "dry", 2: "wet", -9: "refused"}}}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        for write, options in (
            (pyreadstat.write_dta, labels),
            (pyreadstat.write_sav, labels),
            (pyreadstat.write_sav, {"compress": True}),
            (pyreadstat.write_por, {}),
            (pyreadstat.write_xport, {}),
        ):
            write(coded, path, **options)
            files.append(path.read_bytes())
    return [(file, PANEL | {"format": "spss"} if b"SPSS PORT" in file[:200] else PANEL) for file in files]


def samples():
    """Files, each with the keywords that read it: the quick ones, and those that are read apart."""
    frame = pd.DataFrame(
        {
            "id": [1] * 7 + [2] * 5,
            "when": pd.date_range("2024-01-25", periods=12),
            "y": ["dry", "wet", "wet", None] * 3,
            "x": [1.5, -2.25, 1200, 0.125, None, 7] * 2,
            "city": ["Köln", "Lyon, Est", "Oslo"] * 4,
        }
    )
    wide = pd.DataFrame(
        {"id": [7, 8], "w": [1, 2.5], "age": [30, 41], "m1": [1, 2], "m2": [2, 2], "m3": [1, None]}
    )
    found = [(saved(frame.to_csv, date_format=spelling), PANEL) for spelling in DATE_FORMATS]
    found += [
        (saved(frame.to_csv, sep=";", decimal=",", encoding="cp1252"), PANEL),
        (saved(frame.to_csv, sep="\t", encoding="utf-16"), PANEL),
        (b"Title\n\n" + saved(frame.to_csv, quoting=1, lineterminator="\r\n"), PANEL),
        (gzip.compress(saved(frame.to_csv), mtime=0), PANEL),
        (b"y\n1\n2\n\n2\n1\n", {}),
        (b">one\nACGTN\nacgt\n>two\nGGA-\n", {}),
        (b"home cart pay\nhome home\n", {}),
        (b"ACGTTGCA\nGGATCC\n", {}),
    ]
    paths = wide.assign(path=["ad > mail > ad", "mail"])
    spells = frame.assign(
        year=2020, month=range(1, 13), end=pd.date_range("2020-01-20", periods=12, freq="31D")
    )
    events = [
        {"id": id, "events": json.loads(rows.to_json(orient="records", date_format="iso"))}
        for id, rows in frame.groupby("id")
    ]
    found += [
        *(
            (frame.to_json(orient=one, date_format="iso").encode(), PANEL)
            for one in ("records", "columns", "split")
        ),
        (frame.to_json(orient="records", lines=True, date_format="iso").encode(), PANEL),
        (json.dumps({"users": events}).encode(), PANEL),
        (b'["home","cart"]\n["home",null,"pay"]\n', {}),
        (b'{"a":[1,2,1],"b":[2,2]}', {}),
        (b"ad > mail > shop\nmail > shop\n", {}),
        (b"# stages\n0-1-1\n1-1-0\n", {}),
        (b"when,y,x\ndate,state,mm\n2024-01-01,a,-999\n2024-01-02,a,1\n", {"state": "y", "covariates": "x"}),
        (saved(paths.assign(path=[["ad", "mail"], []]).to_csv), PATHS),
        (saved(paths.assign(path=[["ad", "mail"], []]).to_parquet, compression=None), PATHS),
        (saved(spells.to_csv), SPELLS),
    ]
    for table, keywords in ((frame, PANEL), (wide, WIDE), (paths, PATHS)):
        found += [(saved(table.to_csv), keywords), (saved(table.to_excel), keywords)]
        found.append((saved(table.to_parquet, compression=None), keywords))
    return found, read_apart(frame)


def mutate_bytes(data, rng):
    for _ in range(rng.choice([0, 1, 1, 1, 2, 3, 8])):
        start = rng.randrange(len(data) + 1)
        stop = min(start + rng.choice([0, 0, 1, 1, 2, 5, 40]), len(data))
        kind = rng.randrange(10)
        if kind < 3 and (cells := list(re.finditer(rb'[^,;\t\n"<>=]+', data))):
            start, stop = rng.choice(cells).span()
        if kind < 6:
            new = rng.choice(TOKENS)
        elif kind < 8:
            new = rng.randbytes(stop - start)
        elif kind == 8:
            new = data[rng.randrange(start + 1) : stop][-200:] * rng.choice([1, 2, 30])
        else:
            new, stop = b"", rng.choice([stop, stop, len(data)])
        data = data[:start] + new + data[stop:]
    return data


def mutate(data, rng):
    """A workbook is mostly changed inside its archive, whose checksums would otherwise catch everything."""
    if not data.startswith(b"PK") or rng.random() < 0.15:
        return mutate_bytes(data, rng)
    changed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(changed, "w") as new:
        parts = [name for name in old.namelist() if not re.search("theme|docProps|^_rels|^.Content", name)]
        target = rng.choice(
            [*parts, *["content.xml" if "content.xml" in parts else "xl/worksheets/sheet1.xml"] * 6]
        )
        for name in parts + [name for name in old.namelist() if name.endswith(".rels") and name not in parts]:
            new.writestr(
                zipfile.ZipInfo(name), mutate_bytes(old.read(name), rng) if name == target else old.read(name)
            )
    return changed.getvalue()


def run_case(files, seed, number, apart_share=APART_SHARE):
    """Whether the file was read. Any error but a refusal is passed on."""
    rng = random.Random(f"{seed}:{number}")
    data, keywords = rng.choice(files[rng.random() < apart_share])
    changes = {
        name: rng.choice(OPTIONS[name]) for name in rng.sample(list(OPTIONS), rng.choice([0, 0, 0, 1, 1, 2]))
    }
    file = io.BytesIO(mutate(data, rng))
    delimited.BYTES_PER_COLUMN = rng.choice([10, 10**5])  # small blocks take the path of a large file
    try:
        if (way := rng.random()) < 0.1:
            read_table(file)
        elif way < 0.25:
            inspect_file(file, FileOptions())
        else:
            sequences = lw.read(file, **(keywords | changes))
            assert len(sequences.to_frame()) == len(sequences), sequences.notes
    except lw.LagwiseError as error:
        str(error)  # some messages are put together only now
        return False
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--case", type=int, help="run this one case")
    parser.add_argument(
        "--apart", type=float, default=APART_SHARE, help="the share of xls, ods, Stata, SPSS and SAS"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", lw.LagwiseWarning)
    faulthandler.enable()
    files, outcomes, findings = samples(), Counter(), set()
    number, deadline = arguments.case or 0, time.monotonic() + arguments.seconds
    while time.monotonic() < deadline and (arguments.case is None or not outcomes):
        print(
            f"case {number}", end="\r", file=sys.stderr, flush=True
        )  # the last one shown is the one that crashed
        faulthandler.dump_traceback_later(HUNG_SECONDS, exit=True)
        start = time.process_time()
        try:
            outcomes["read" if run_case(files, arguments.seed, number, arguments.apart) else "refused"] += 1
            if time.process_time() - start > SLOW_SECONDS:
                raise TimeoutError(f"took {time.process_time() - start:.1f} s")
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            outcomes["failed"] += 1
            frames = [one for one in traceback.extract_tb(error.__traceback__) if "lagwise" in one.filename][
                -2:
            ]
            if (place := (type(error), *(one.lineno for one in frames))) not in findings:
                findings.add(place)
                print(f"Seed {arguments.seed}, case {number}: {repr(error)[:200]}")
                print("".join(traceback.format_list(frames)), flush=True)
        number += 1
    faulthandler.cancel_dump_traceback_later()
    print(f"{outcomes['read']:,} read, {outcomes['refused']:,} refused, {outcomes['failed']:,} failed")
    return 1 if findings else 0


if __name__ == "__main__":
    sys.exit(main())
