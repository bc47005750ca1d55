"""The program that `isolation` runs. It imports nothing of lagwise, so that it starts quickly.

It reads a pickled request from standard input, and writes a pickled pair: "read" and the result, "large" and
the bytes that it would need, or "damaged" and the parser's words.
"""

import importlib
import os
import pickle
import sys
from typing import Any

_BYTES_PER_CELL = 160
_BYTES_PER_VALUE = 48
_INTERPRETER = 1.5e9  # of address space, most of it never touched


class _TooLargeError(Exception):
    """Its argument is the bytes needed."""


def _sheets(path: str, limit: float, **_: Any) -> list[dict[str, Any]]:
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
            raise _TooLargeError(size)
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
    pyreadstat = importlib.import_module("pyreadstat")
    read = getattr(pyreadstat, f"read_{kind}")
    options = {"output_format": "dict"} | ({"encoding": encoding} if encoding and kind != "por" else {})
    about = read(path, metadataonly=True, **options)[1]
    if (size := _BYTES_PER_VALUE * (about.number_rows or 0) * about.number_columns) > limit:
        raise _TooLargeError(size)
    columns, about = read(path, **options)
    labels = about.variable_value_labels
    if catalog is not None:
        formats = pyreadstat.read_sas7bcat(catalog, **options)[1].value_labels
        labels = {name: formats[key] for name, key in about.variable_to_label.items() if key in formats}
    return {"columns": columns, "labels": labels}


def _keep_to(memory: float, seconds: int) -> None:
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


def main() -> None:
    request = pickle.load(sys.stdin.buffer)
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a parser may print
    _keep_to(request["limit"], request.pop("seconds"))
    parse: Any = {"sheets": _sheets, "variables": _variables}[request.pop("job")]
    answer: tuple[str, Any]
    try:
        answer = "read", parse(**request)
    except _TooLargeError as error:
        answer = "large", error.args[0]
    except ImportError as error:
        answer = "absent", error.name
    except BaseException as error:  # a panic in Rust is no Exception
        answer = "damaged", str(error) or type(error).__name__
    with answers:
        pickle.dump(answer, answers)


if __name__ == "__main__":
    main()
