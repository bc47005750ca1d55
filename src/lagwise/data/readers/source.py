"""Get the bytes of a file, unpack them within the memory limit, and tell their format.

This is the first step of reading: `opened.OpenFile` calls `open_source`. The first bytes count for more than
the name, as files are often misnamed.
"""

import bz2
import gzip
import io
import lzma
import mmap
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple

from lagwise.data.limits import check_memory
from lagwise.errors import LagwiseError, brief, did_you_mean

SMALLER_FILE = "Read a part of the file, or save only the columns that are needed."
_BYTES_PER_BYTE = 4  # the least that parsing a file takes
_PIECE = 1 << 22
_ZIP = b"PK\x03\x04"
# By kind of compression: the bytes that such a file may open with, and the function that opens it.
_PACKINGS: dict[str, tuple[tuple[bytes, ...], Any]] = {
    "gzip": ((b"\x1f\x8b",), gzip.open),
    "bzip2": (tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)), bz2.open),
    "xz": ((b"\xfd7zXZ\0",), lzma.open),
}
_BY_SUFFIX = {
    **dict.fromkeys((".csv", ".tsv", ".tab"), "csv"),
    **dict.fromkeys((".fasta", ".fa", ".fna", ".faa"), "fasta"),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), "json"),
    ".por": "spss",
}
# Patterns for the first bytes of the formats that are read, and then of those that are only named in an error.
_BY_OPENING = {
    "xls": rb"\xd0\xcf\x11\xe0",
    "stata": rb"<stata_dta>|[f-s][\x01\x02]\x01",
    "spss": rb"\$FL[23]",
    "sas": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB",
}
_NOT_READ = {
    "an R data file": rb"RD[XA][23]\n|X\n\0\0\0",
    "an Arrow or Feather file": rb"ARROW1\0|FEA1\0",
    "a NetCDF or HDF5 file": rb"CDF[\x01\x02\x05]|\x89HDF",
    "an SQLite database": rb"SQLite format 3\0",
    "a PDF document": rb"%PDF-",
}


Bytes = bytes | mmap.mmap
"""The content of a file. A large one is mapped, as a copy would take a good part of the time needed to parse it."""


class FileBytes(NamedTuple):
    """The unpacked content of a file, with what its name and its packing were."""

    data: Bytes
    suffix: str = ""  # in lower case, and without that of the packing
    packing: str = ""

    def format(self) -> str | None:
        """The format that the first bytes show, or else the name. It is None for text that neither explains."""
        if self.data[:4] == _ZIP:
            return _workbook_format(self.data)
        if self.data[:4] == b"PAR1" and (self.data[-4:] == b"PAR1" or self.suffix == ".parquet"):
            return "parquet"
        for format, opening in _BY_OPENING.items():
            if re.match(opening, self.data[:32]):
                return format
        for kind, opening in _NOT_READ.items():
            if re.match(opening, self.data[:32]):
                raise LagwiseError(
                    f"The file is {kind}, which lagwise does not read. Save its table as CSV or Parquet, or "
                    "pass it to Sequences.from_frame."
                )
        return _BY_SUFFIX.get(self.suffix)


@contextmanager
def unpacking(packing: str) -> Iterator[None]:
    """Turn the many errors of a damaged archive into one."""
    try:
        yield
    except LagwiseError:
        raise
    except (
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
    ) as error:
        raise LagwiseError(
            f"The {packing} file is damaged or cut short ({str(error)[:100]}). Save or download it again."
        ) from None


def _workbook_format(data: Bytes) -> str:
    """Which kind of workbook a zip archive is, by the names of its members."""
    with unpacking("xlsx or zip"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
    if "content.xml" in names:
        return "ods"
    return "xlsb" if "xl/workbook.bin" in names else "xlsx"


def check_size(n_bytes: float) -> None:
    """Refuse a file of this size if parsing it would pass the memory limit."""
    check_memory(_BYTES_PER_BYTE * n_bytes, "Reading the file", SMALLER_FILE)


def read_all(stream: IO[Any]) -> bytes:
    """All the bytes of a stream. The size is checked piece by piece, as a stream may have no end."""
    whole = io.BytesIO()
    while piece := stream.read(_PIECE):
        whole.write(piece.encode(errors="surrogateescape") if isinstance(piece, str) else piece)
        check_size(whole.tell())
    return whole.getvalue()


def _read_path(path: Path) -> Bytes:
    """The content of a file on disk. If there is none, the error offers the nearest name."""
    try:
        with path.open("rb") as file:
            if not (size := os.fstat(file.fileno()).st_size):
                return read_all(file)  # a pipe, perhaps
            check_size(size)
            if size > _PIECE:
                with suppress(OSError):  # not every file system can
                    return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
            return file.read()
    except FileNotFoundError:
        near = os.listdir(path.parent)[:2000] if os.access(path.parent, os.R_OK) else []
        hint = did_you_mean(path.name, near)
        hint = hint if hint.startswith("Did") else "Check its name and the working folder."
        raise LagwiseError(f"There is no file {brief(str(path), 200)}. {hint}") from None


def _read_packed(path: Any) -> tuple[Bytes, str]:
    """The bytes as they are stored, and the file's name if it has one."""
    if isinstance(path, str) and path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise LagwiseError("Nothing is piped to standard input. Pipe a file in, or give its path.")
        return read_all(getattr(sys.stdin, "buffer", sys.stdin)), ""
    if isinstance(path, str | os.PathLike):
        return _read_path(Path(os.path.expanduser(os.fsdecode(path)))), os.fsdecode(path)
    if callable(getattr(path, "read", None)):
        return read_all(path), str(getattr(path, "name", ""))
    raise LagwiseError(
        f"Expected a path, '-' or an open file; got {type(path).__name__}. Sequences.from_frame takes a table."
    )


def _unzip(source: FileBytes) -> FileBytes:
    """The one file of a zip archive. A workbook is an archive of several, and stays as it is."""
    with unpacking("xlsx or zip"), zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if len(names) != 1:
            return source
        with archive.open(names[0]) as member:
            return FileBytes(read_all(member), PurePath(names[0]).suffix.lower(), "zip")


def open_source(path: Any) -> FileBytes:
    """Read and unpack a path, "-" for standard input, or an open file."""
    try:
        data, name = _read_packed(path)
    except LagwiseError:
        raise
    except (OSError, ValueError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise LagwiseError(
            f"Could not read {brief(str(path), 200)}: {cause}. Give a readable file."
        ) from None
    suffixes = [suffix for suffix in PurePath(name.lower()).suffixes if suffix not in (".gz", ".bz2", ".xz")]
    source = FileBytes(data, suffixes[-1] if suffixes else "")
    if data[:4] == _ZIP:
        return _unzip(source)
    for packing, (marks, opener) in _PACKINGS.items():
        if data[:16].startswith(marks):
            with unpacking(packing), opener(io.BytesIO(data)) as stream:
                return FileBytes(read_all(stream), source.suffix, packing)
    return source
