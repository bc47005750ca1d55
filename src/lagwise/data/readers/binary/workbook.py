"""Read one sheet of a workbook (xlsx, xls, xlsb or ods) with calamine, for `opened.OpenFile`.

calamine aborts the whole process if it runs out of memory. So the size of an xlsx file is first estimated
from its XML, and the other formats are parsed in a process of their own. The cells then become text, and take
the same path as those of a CSV file.
"""

import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from lagwise.data.coding.numbers import is_missing
from lagwise.data.limits import check_memory
from lagwise.data.readers.binary.isolation import parse_apart
from lagwise.data.readers.header import HEAD_ROWS, Header, check_width, find_header
from lagwise.data.readers.options import FileOptions
from lagwise.data.readers.source import check_size, read_all, unpacking
from lagwise.data.readers.text_cells import TextCells
from lagwise.data.tables.columns import find_name
from lagwise.errors import LagwiseError, listing

_BYTES_PER_CELL, _BYTES_PER_ROW = 160, 400  # rough allowances of memory, to refuse a workbook in time
_PIECE = 1 << 20  # bytes of XML that are searched at one time
_REMEDY = "Delete any stray cell far from the table, or save the sheet as CSV."
# In a sheet's XML, <c r="B7"> opens a cell and <row r="7"> a row. A cell with t="s" holds the number of a shared
# string. Those stand in a file of their own, each in an <si>, and `uniqueCount` says how many there are.
# A cell with only a format closes its own tag, and takes no room.
_CELL = re.compile(rb"""<(?:\w{1,20}:)?c\s[^<>]{0,200}?\br\s*=\s*["']([A-Za-z]*)(\d*)[^<>]{0,200}(?<!/)>""")
_ROW = re.compile(rb"""<(?:\w{1,20}:)?row\s[^<>]{0,200}?\br\s*=\s*["'](\d+)[^<>]{0,400}(?<!/)>""")
_SHARED = re.compile(rb"""\bt=["']s["'][^<>]{0,200}>\s*<(?:\w{1,20}:)?v>(\d{1,9})<""")
_STRING_END = re.compile(rb"</(?:\w{1,20}:)?si>|<(?:\w{1,20}:)?si/>")
_COUNT = re.compile(rb"""\buniqueCount=["'](\d+)""")
_LONG_STRING = 500  # bytes; the copies of shared strings are counted only if one is longer


def _column_number(letters: bytes) -> float:
    """The number of a column from its letters: A is 1, and AA is 27."""
    return sum((letter - 64) * 26.0**power for power, letter in enumerate(reversed(letters.upper()[:20])))


def _sheet_bytes(xml: bytes, string_sizes: list[int]) -> float:
    """An estimate of the memory that parsing one sheet's XML takes.

    The parser lays a sheet out as a full rectangle, with a copy of its text in each cell. `string_sizes` are
    the lengths of the workbook's shared strings.
    """
    n_rows = xml.count(b"row>") / 2
    check_memory(
        _BYTES_PER_CELL * xml.count(b"</c>") + _BYTES_PER_ROW * n_rows, "Reading the workbook", _REMEDY
    )
    letters, height, start = set[bytes](), max(n_rows, *map(float, _ROW.findall(xml)), 1), 0
    while start < len(xml):
        stop = xml.find(b">", start + _PIECE) + 1 or len(xml)
        if cells := _CELL.findall(xml, start, stop):
            columns, rows = zip(*cells, strict=True)
            letters.update(columns)
            height = max(height, *map(float, filter(None, set(rows))), 1)
        start = stop
    width = max(map(_column_number, letters), default=0)
    if bare := xml.count(b"<c>") + xml.count(b"<c t") + xml.count(b"<c s"):  # cells with no address
        width += min(bare, max(row.count(b"<c") for row in xml.split(b"<row")))
    check_width(int(width))
    copies = 0
    if max(string_sizes, default=0) > _LONG_STRING:
        copies = sum(string_sizes[int(at)] for at in _SHARED.findall(xml) if int(at) < len(string_sizes))
    return (_BYTES_PER_CELL * width + _BYTES_PER_ROW) * height + 3.0 * copies


def _check_archive(data: bytes) -> int:
    """Refuse a workbook that is too large before the parser sees it, as that would abort the process.

    Returns the number of cells with an error, which the parser gives as empty.
    """
    n_errors = 0
    with unpacking("xlsx"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.infolist() if "/media/" not in member.filename]
        if not any(member.filename.lower().endswith("workbook.xml") for member in members):
            raise LagwiseError(
                f"The file is an archive of {listing(archive.namelist(), 4)}, not an xlsx workbook. Unpack it, "
                "or save it as xlsx or CSV."
            )
        check_size(2 * sum(member.file_size for member in members))
        string_sizes: list[int] = []
        for member in sorted(members, key=lambda one: "sharedstrings" not in one.filename.lower()):
            with archive.open(member) as stream:
                xml = read_all(stream)
            if "sharedstrings" in member.filename.lower():
                string_sizes = np.diff([0, *(end.end() for end in _STRING_END.finditer(xml))]).tolist()
                claimed = max(map(float, _COUNT.findall(xml[:10_000])), default=0)
                check_memory(_BYTES_PER_CELL * claimed, "Reading the workbook", _REMEDY)
            elif b"sheetData" in xml:
                check_memory(_sheet_bytes(xml, string_sizes), "Reading the workbook", _REMEDY)
                n_errors += xml.count(b' t="e"')
    return n_errors


@contextmanager
def _parsing() -> Iterator[None]:
    """Turn any failure of the parser into the error for a damaged workbook."""
    try:
        yield
    except (LagwiseError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in the parser's Rust is no Exception
        raise LagwiseError(
            f"The workbook is damaged ({str(error)[:100]}). Save it again, or as CSV."
        ) from None


def _as_text(value: Any) -> str:
    """The value of a cell as a CSV file would hold it."""
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        # A spreadsheet shows 15 digits, so that 0.1 + 0.2 is 0.3.
        return str(int(value)) if value.is_integer() and abs(value) < 1e18 else f"{value:.15g}"
    if isinstance(value, timedelta):
        return _as_text(value.total_seconds())
    if isinstance(value, datetime):  # stored as a fraction of a day, which is not exact
        return str(np.datetime64(value) + np.timedelta64(500, "us"))[:23]
    return str(value)


class _Book(NamedTuple):
    """An open workbook. `sheet` returns the sheet with a given name."""

    is_visible: dict[str, bool]  # by the name of each sheet
    sheet: Callable[[str], Any]


class _CopiedSheet(NamedTuple):
    """A sheet that another process has read, with the names of calamine's own."""

    name: str
    is_visible: bool
    start: Any
    width: int
    rows: list[list[Any]]
    merged_cell_ranges: Any

    @property
    def height(self) -> int:
        return len(self.rows)

    def to_python(self, skip_empty_area: bool, nrows: int | None = None) -> list[list[Any]]:
        return self.rows[:nrows]


def _open(data: bytes, format: str) -> _Book:
    """Open an xlsx file here, or have another process read all the sheets of any other format."""
    if format != "xlsx":
        remedy = "Save it again without a password, or as CSV."
        copies = {one["name"]: _CopiedSheet(**one) for one in parse_apart("sheets", data, "workbook", remedy)}
        check_width(max((one.width for one in copies.values()), default=0))
        return _Book({name: one.is_visible for name, one in copies.items()}, copies.__getitem__)
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = [one for one in book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]
    return _Book(
        {one.name: one.visible == SheetVisibleEnum.Visible for one in sheets}, book.get_sheet_by_name
    )


def _choose_sheet(book: _Book, wanted: Sequence[str], options: FileOptions) -> tuple[Any, Header]:
    """The sheet that was asked for, or else the first whose header has most of the wanted names."""
    names = list(book.is_visible)
    if options.sheet is None:
        if any(book.is_visible.values()):
            names = [name for name in names if book.is_visible[name]]
    elif (
        (isinstance(options.sheet, int) or options.sheet not in names)
        and re.fullmatch("[0-9]{1,9}", str(options.sheet))
        and 0 < int(options.sheet) <= len(names)
    ):
        names = [names[int(options.sheet) - 1]]
    else:
        names = [find_name(options.sheet, names, "sheet")]
    best = None
    for name in names:
        sheet = book.sheet(name)
        if not sheet.height:
            continue
        rows = sheet.to_python(
            skip_empty_area=False, nrows=sheet.start[0] + HEAD_ROWS + (options.header or 0)
        )
        given = None if options.header is None else options.header - 1
        header = find_header([[_as_text(cell) for cell in row] for row in rows], wanted, given)
        rank_key = (header.found, 0 if wanted else sheet.width > 1)
        if best is None or rank_key > best[0]:
            best = rank_key, sheet, header
        if wanted and header.found == len(set(wanted)):
            break
    if best is None:
        raise LagwiseError(
            f"The workbook has nothing in the sheet {listing(names)}. Check the export, or sheet=."
        )
    return best[1:]


def _fill_merged(rows: list[list[Any]], ranges: Any, first: int) -> None:
    """Copy the value of each merged cell, which only its first stores, to the rest of it.

    Rows above `first` are left alone, and so is a merge across columns that starts in the first, as that is a
    heading.
    """
    for (top, left), (bottom, right) in ranges or ():
        if first <= top < len(rows) and left < len(rows[top]) and (left == right or (top == bottom and left)):
            for row in rows[top : bottom + 1]:
                row[left : right + 1] = [rows[top][left]] * len(row[left : right + 1])


def read_workbook(data: bytes, format: str, wanted: Sequence[str], options: FileOptions) -> TextCells:
    """The cells of the sheet that `options` names, or else of the one whose header has the `wanted` names."""
    n_errors = _check_archive(data) if format == "xlsx" else 0
    with _parsing():
        book = _open(data, format)
        sheet, header = _choose_sheet(book, wanted, options)
        rows = sheet.to_python(skip_empty_area=False)
        _fill_merged(rows, sheet.merged_cell_ranges, header.row + 1)
    first = header.row + 1 if header.row >= 0 else max(sheet.start[0], header.above)
    # `sheet.start` is the row and the column of the first cell that is filled.
    left = sheet.start[1]
    columns = list(zip(*rows[first:], strict=True))[left:]
    if not columns:  # there is a header, but no row
        columns = [()] * len(header.names[left:])
    found = [f"sheet {sheet.name!r}" + (f" of {len(book.is_visible)}" if len(book.is_visible) > 1 else "")]
    if header.row != 0:  # -1 means that there is none
        found.append(f"header on row {header.row + 1}" if header.row > 0 else "no header")
    cells = TextCells(
        header.names[left:],
        [pa.chunked_array([pa.array(map(_as_text, column), pa.string())]) for column in columns],
        first + 1,
        "row",
        [f"Read as {format}: {', '.join(found)}."],
    )
    if n_errors:
        cells.notes.append(
            f"Cells of the workbook with an error such as #DIV/0!, read as empty: {n_errors:,}."
        )
    cells.stored_numbers = {
        number
        for number, column in enumerate(columns)
        if all(is_missing(cell) for cell in column if isinstance(cell, str))
    }
    return cells.tidied(options.skip)
