"""The program that `isolation` runs. It imports nothing of lagwise, so that it starts quickly.

It reads a pickled request from standard input. To standard output it writes `STARTED` at once, and then the
pickled result of `answer`.
"""

import importlib
import os
import pickle
import sys
from typing import Any

STARTED = b"<the parser has started>"
_BYTES_PER_CELL = 160
_BYTES_PER_VALUE = 48
_INTERPRETER = 1.5e9  # of address space, most of it never touched


class _OverMemoryLimitError(Exception):
    """Its argument is the bytes needed."""


def _sheets(path: str, limit: float, **_: Any) -> list[dict[str, Any]]:
    """Every worksheet of a workbook, with its rows of cells. Together they may take `limit` bytes."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with open(path, "rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    sheets, size = [], 0
    for one in book.sheets_metadata:
        if one.typ != SheetTypeEnum.WorkSheet:
            continue
        sheet = book.get_sheet_by_name(one.name)
        bottom, right = sheet.end or (0, 0)
        size += _BYTES_PER_CELL * (bottom + 1) * (right + 1)
        if size > limit:
            raise _OverMemoryLimitError(size)
        sheets.append(
            {
                "name": one.name,
                "is_visible": one.visible == SheetVisibleEnum.Visible,
                "start": sheet.start,
                "width": sheet.width,
                "rows": sheet.to_python(skip_empty_area=False) if sheet.height else [],
                "merged_cell_ranges": sheet.merged_cell_ranges,
            }
        )
    return sheets


def _variables(
    path: str, limit: float, kind: str, encoding: str | None, catalog: str | None
) -> dict[str, Any]:
    """The columns of a Stata, SPSS or SAS file, with their value labels and display formats.

    `kind` ends the name of pyreadstat's reader, and `catalog` is the path of SAS's file of value labels.
    """
    pyreadstat = importlib.import_module("pyreadstat")
    read = getattr(pyreadstat, f"read_{kind}")
    options = {"output_format": "dict"} | ({"encoding": encoding} if encoding and kind != "por" else {})
    about = read(path, metadataonly=True, **options)[1]
    if (size := _BYTES_PER_VALUE * (about.number_rows or 0) * about.number_columns) > limit:
        raise _OverMemoryLimitError(size)
    columns, about = read(path, **options)
    labels = about.variable_value_labels
    if catalog is not None:
        formats = pyreadstat.read_sas7bcat(catalog, **options)[1].value_labels
        labels = {name: formats[key] for name, key in about.variable_to_label.items() if key in formats}
    return {"columns": columns, "labels": labels, "formats": about.original_variable_types}


def _keep_to(memory: float, seconds: int) -> None:
    """Cap this process's memory, in bytes, and its processor time. Windows has no such caps."""
    if sys.platform == "win32":
        return
    import resource

    for kind, most in (
        (resource.RLIMIT_AS, memory + _INTERPRETER),
        (resource.RLIMIT_CPU, seconds),
        (resource.RLIMIT_CORE, 0),
    ):
        try:
            resource.setrlimit(kind, (int(most), int(most)))
        except (ValueError, OverflowError, OSError):  # a lower limit holds already
            continue


def answer(job: str, **arguments: Any) -> tuple[str, Any]:
    """Run the parser that `job` names, and return the outcome with its detail.

    That is "read" with the result, "large" with the bytes needed, "absent" with the name of a missing package,
    or "damaged" with the parser's own message.
    """
    parse: Any = {"sheets": _sheets, "variables": _variables}[job]
    try:
        return "read", parse(**arguments)
    except _OverMemoryLimitError as error:
        return "large", error.args[0]
    except ImportError as error:
        return "absent", error.name
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        return "damaged", str(error) or type(error).__name__


def main() -> None:
    """Answer the request on standard input."""
    request, seconds = pickle.load(sys.stdin.buffer)
    with os.fdopen(os.dup(sys.stdout.fileno()), "wb") as output:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a parser may print
        output.write(STARTED)
        output.flush()
        _keep_to(request["limit"], seconds)
        pickle.dump(answer(**request), output)


if __name__ == "__main__":
    main()
