"""Turn the bytes of a text file into UTF-8 with plain line ends, which is all that the readers of text take.

The encoding is that of a byte-order mark, else the one that the user named, else UTF-16 if every other byte
is zero, else UTF-8 if the bytes are valid, else cp1252. `opened.OpenFile` calls `decode`.
"""

import codecs
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lagwise.data.limits import check_memory
from lagwise.data.readers.source import SMALLER_FILE, Bytes
from lagwise.errors import LagwiseError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32"),  # it starts with the mark of UTF-16
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
)
_HEAD_BYTES = 1 << 16
_PIECE = 1 << 18  # the bytes compared at one time, so that the flags stay in the processor's cache
_CONTROLS = re.compile(rb"[\x01-\x08\x0e-\x19]")  # control characters that text seldom has
# A word that has a byte beyond ASCII.
_HIGH_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,20}")
# Signs that another code page was read as cp1252: three accented letters in a row, a byte that cp1252 lacks, a
# symbol inside a word, or a word of two accented letters alone.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[A-Za-z][\xa1-\xa5\xb1\xb3\xb6\xb9\xbc-\xbf][A-Za-z]"
    rb"|(?<![A-Za-z\x80-\xff])[\xa1-\xff]{2}(?![A-Za-z\x80-\xff])"
)
# The letter in cp1252 for each byte that the "surrogateescape" handler has set aside, which it does at 0xDC00 plus
# the byte. The five bytes that cp1252 lacks are read as in Latin-1.
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}


class DecodedText(NamedTuple):
    """A text file after decoding, with the name of the encoding that it had."""

    data: Bytes  # UTF-8, with every line ended by LF or CR LF
    encoding: str
    doubt: str = ""  # if the encoding could not be told, the error to raise should a label not be ASCII


def count_byte(data: Bytes | memoryview, byte: bytes) -> int:
    """How often one byte occurs. This is several times quicker than `bytes.count`."""
    values = np.frombuffer(data, dtype=np.uint8)
    return sum(
        int(np.count_nonzero(values[at : at + _PIECE] == byte[0])) for at in range(0, len(data), _PIECE)
    )


def _is_utf8(data: Bytes) -> bool:
    """Whether the bytes are valid UTF-8. Arrow checks them without making a copy."""
    if np.frombuffer(data, dtype=np.uint8).max(initial=0) < 128:
        return True
    ends = pa.py_buffer(np.array([0, len(data)], dtype=np.int64))
    try:
        pa.Array.from_buffers(pa.large_string(), 1, [None, ends, pa.py_buffer(data)]).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _unmarked_utf16(head: bytes) -> str | None:
    """The kind of UTF-16, if zeros fill most of the even bytes or most of the odd ones, or else None."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    # Half of the bytes are of each kind. Over half of one kind must be zeros, and under an eighth of the other.
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "UTF-16-LE" if odd > even else "UTF-16-BE"
    return None


def _as_declared(data: bytes, encoding: str) -> bytes:
    """The bytes in UTF-8. If they are not in `encoding`, the error names the line."""
    check_memory(8.0 * len(data), "Decoding the file", SMALLER_FILE)
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise LagwiseError(
            f"The file is not {encoding} text: see line {line:,}. Name its encoding with encoding=, or save "
            "it as UTF-8."
        ) from None


def _from_code_page(data: bytes) -> DecodedText:
    """Decode bytes that are not valid UTF-8.

    If at least half of the characters beyond ASCII are valid UTF-8, only the stray bytes are taken as cp1252.
    Otherwise the whole file is, with a doubt if some word then does not look Western.
    """
    check_memory(8.0 * len(data), "Decoding the file", SMALLER_FILE)
    # The sample opens a little before the first byte beyond ASCII, so that it holds the start of that word.
    start = max(int((np.frombuffer(data, dtype=np.uint8) > 127).argmax()) - 20, 0)
    sample = data[start : start + 16 * _HEAD_BYTES]
    escaped = sample.decode(errors="surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", escaped))
    if len(re.findall("[^\0-\x7f]", escaped)) >= 2 * strays:
        mended = data.decode(errors="surrogateescape").translate(_STRAY_BYTES)
        return DecodedText(mended.encode(), "UTF-8 with stray cp1252 bytes")
    table = "".join(map(chr, range(128))) + "".join(_STRAY_BYTES.values())
    decoded = codecs.charmap_decode(data, "strict", table)[0].encode()  # type: ignore[arg-type]
    odd = next((word for word in _HIGH_WORD.finditer(sample) if _NOT_WESTERN.search(word[0])), None)
    if odd is None:
        return DecodedText(decoded, "cp1252")
    line = data.count(b"\n", 0, start + odd.start()) + 1
    readings = ", ".join(
        f"{odd[0].decode(name, 'replace')!r} in {name}"
        for name in ("cp1252", "cp1250", "cp1251", "cp932", "gbk")
    )
    doubt = f"The file is not UTF-8, and its encoding cannot be told: line {line:,} has {readings}."
    return DecodedText(decoded, "cp1252", f"{doubt} Name it with encoding= (--encoding).")


def _has_lone_returns(data: Bytes) -> bool:
    """Whether some carriage return is not followed by a line feed."""
    values = np.frombuffer(data, dtype=np.uint8)
    pieces = (values[at : at + _PIECE + 1] for at in range(0, len(data), _PIECE))
    return data.find(b"\r") >= 0 and any(
        ((one[:-1] == ord("\r")) & (one[1:] != ord("\n"))).any() for one in pieces
    )


def _with_plain_lines(data: Bytes) -> Bytes:
    """UTF-8 text without zero bytes or a byte-order mark, and with each line ended by LF or CR LF."""
    if data.find(b"\0") >= 0:  # the padding of fixed-width exports
        data = bytes(data).replace(b"\0", b"")
    if _has_lone_returns(data):
        data = bytes(data).replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data[:3] == codecs.BOM_UTF8:
        data = data[3:]
    return data[:-1] if data[-1:] == b"\x1a" else data  # as DOS ended files


def decode(data: Bytes, encoding: str | None) -> DecodedText:
    """Decode a file, and refuse one that is empty or not text. A byte-order mark overrules `encoding`."""
    head = data[:_HEAD_BYTES]
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
    if marked is not None:
        encoding = marked
    elif not encoding:
        encoding = _unmarked_utf16(head)
    if encoding is not None and not (codecs.lookup(encoding).name == "utf-8" and _is_utf8(data)):
        text = DecodedText(_as_declared(bytes(data), encoding), encoding)
    elif len(_CONTROLS.findall(head)) > 2 + len(head) / 50:
        raise LagwiseError("The file is not text, xlsx or Parquet. Save it as CSV, or name its encoding=.")
    else:
        text = DecodedText(data, "UTF-8") if _is_utf8(data) else _from_code_page(bytes(data))
    data = _with_plain_lines(text.data)
    if not data[:_HEAD_BYTES].strip() and not bytes(data).strip():
        raise LagwiseError("The file is empty. Check the export or the command that made it.")
    return text._replace(data=data)
