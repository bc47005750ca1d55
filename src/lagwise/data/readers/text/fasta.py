"""Read FASTA, in which each record is a title after ">" and a sequence of bases or amino acids.

Letters that stand for an unknown base or acid become holes. `opened.OpenFile` calls `read_fasta`.
"""

import re

import numpy as np
import pandas as pd

from lagwise.arrays import HOLE
from lagwise.data.limits import check_memory
from lagwise.data.readers.source import SMALLER_FILE, Bytes
from lagwise.data.readers.text.decoding import DecodedText, count_byte
from lagwise.data.readers.text.lines import SequenceList
from lagwise.errors import LagwiseError, counted

_OPENING = re.compile(rb"(?:[ \t\r\n]|[;#`][^\n]*\n){0,1000}+>")
_REMARK = re.compile(rb"\n[;#`][^\n]*")
_LETTERS = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ"
_BASES, _UNSURE_BASES = "ACGTU", "NRYSWKMBDHVX-.?"
_UNSURE_ACIDS = "XBZJ-.?"
_BYTES_PER_LETTER, _BYTES_PER_RECORD = 9, 400  # rough allowances of memory, to refuse a file in time


def is_fasta(data: Bytes) -> bool:
    """Whether the first line that is not a comment opens with ">"."""
    return _OPENING.match(data) is not None


def _refuse_character(data: bytes, character: bytes) -> None:
    """Raise the error for a character that no sequence may hold, with its line."""
    at = re.search(rb"(?m)^(?![ \t]*>|[;#`])[^\n]*?" + re.escape(character), data)
    line = data.count(b"\n", 0, at.end() if at else 0) + 1
    raise LagwiseError(
        f"Line {line:,} has {character.decode('ascii', 'backslashreplace')!r}, which is not a letter of a FASTA "
        "sequence. Remove it, or choose another format=."
    )


def _holes(present: str, letters: bytes) -> str:
    """The letters that stand for an unknown base or, in a protein, for an unknown amino acid.

    The ambiguity codes of DNA are also amino acids, so a file counts as DNA only if most of its `letters` are
    plain bases. `present` has each distinct letter once.
    """
    sure = sum(count_byte(letters, base.encode()) for base in _BASES + "N-" if base in present)
    is_nucleic = set(present) <= set(_BASES + _UNSURE_BASES) and sure >= 0.6 * len(letters)
    return _UNSURE_BASES if is_nucleic or sure >= 0.95 * len(letters) else _UNSURE_ACIDS


def read_fasta(text: DecodedText, declared: frozenset[str]) -> SequenceList:
    """The records, each with the first word of its title as its id.

    Letters are read in upper case, unless the user's `states` have `declared` them in lower. A declared
    letter is never a hole.
    """
    data = bytes(text.data)
    opening = _OPENING.match(data)
    if opening is None:
        raise LagwiseError("A FASTA file starts with a line such as '>name'. Add one, or pass format='text'.")
    size = _BYTES_PER_LETTER * len(data) + _BYTES_PER_RECORD * count_byte(data, b">")
    check_memory(size, "Reading the file", SMALLER_FILE)
    ids, pieces = list[str](), list[bytes]()
    for record in re.split(rb"\n[ \t]{0,9}>", data[opening.end() :]):
        title, _, body = record.partition(b"\n")
        ids.append(next(iter(title[:1000].decode(errors="ignore").split()), str(len(ids) + 1)))
        # A final "*" marks the end of a protein, and is no step.
        pieces.append(_REMARK.sub(b"", b"\n" + body).translate(None, b" \t\r\n").upper().removesuffix(b"*"))
    letters = b"".join(pieces)
    if invalid := letters.translate(None, _LETTERS + b"-.?*"):
        _refuse_character(data, invalid[:1])
    present = "".join(chr(letter) for letter in _LETTERS + b"-.?*" if letter in letters)
    # The label of each letter that is a state. The table then turns every byte into its code, or into HOLE.
    spelling = {letter: letter for letter in present if letter not in _holes(present, letters[: 1 << 20])}
    spelling |= {one.upper(): one for one in sorted(declared, reverse=True) if one.upper() in tuple(present)}
    table = np.full(256, HOLE, dtype=np.int8)
    table[[ord(letter) for letter in spelling]] = range(len(spelling))
    codes = np.frombuffer(letters.translate(table.tobytes()), dtype=np.int8)
    note = f"Read as FASTA: {counted(len(ids), 'record')}."
    if holes := [letter for letter in present if letter not in spelling]:
        note += f" Letters taken as holes: {' '.join(holes)}."
    values = pd.Categorical.from_codes(codes, pd.Index(spelling.values(), dtype=object), validate=False)
    return SequenceList(values, np.array([len(piece) for piece in pieces]), tuple(ids), [note])
