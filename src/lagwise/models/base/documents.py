"""The saved format: JSON with a version, a checksum, and tags for what JSON lacks. See docs/format.md.

A tag is a key that starts with "$". There is one each for arrays, tuples, floats that are not finite, and dicts whose
keys are not plain text. `save` calls `write_document`, and `lagwise.load` calls `read_document`.
"""

import base64
import hashlib
import json
import math
import os
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lagwise.data.limits import check_memory
from lagwise.data.writing import write_atomically
from lagwise.errors import LagwiseError, brief
from lagwise.version import __version__

FORMAT = "lagwise-model"
FORMAT_VERSION = 3

_DTYPES = ("bool", "uint8", "int8", "int16", "int32", "int64", "float32", "float64")
_LARGEST_PLAIN_ARRAY = 256  # entries; a small array stays readable, and a larger one is compressed
_PARSED_BYTES_PER_BYTE = 25  # the worst growth from JSON text to Python objects


class DamagedModelError(LagwiseError):
    """Raised with the fault alone. `lagwise.load` adds the file's name and the remedy."""


@dataclass(frozen=True)
class Live:
    """An object that a pickle keeps and a JSON file leaves out. A `refusal` says why a file cannot do so."""

    value: Any
    refusal: str = ""


def _pack_array(array: np.ndarray[Any, Any]) -> Any:
    """Write an array as a list of its values, or as its little-endian bytes, compressed and in base 64."""
    if array.dtype.name not in _DTYPES:
        return pack(array.tolist())
    packed = {"$array": array.dtype.name, "shape": list(array.shape)}
    if array.size <= _LARGEST_PLAIN_ARRAY and np.isfinite(array).all():
        return packed | {"values": array.ravel().tolist()}
    raw = np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("<")).tobytes()
    # Level 3 of zlib's 9 favours speed over size.
    return packed | {"zlib": base64.b64encode(zlib.compress(raw, 3)).decode()}


def pack(value: Any, live: bool = False) -> Any:
    """Plain JSON data from nested dicts, lists, tuples, arrays and scalars. `live` keeps other objects too."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        return _pack_array(value)
    if isinstance(value, tuple):
        return {"$tuple": [pack(item, live) for item in value]}
    if isinstance(value, list | range | set | frozenset):
        return [pack(item, live) for item in value]
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            # A file skips a `Live` item, unless it has a refusal, which packing it then raises.
            kept = (key for key, item in value.items() if live or not isinstance(item, Live) or item.refusal)
            return {key: pack(value[key], live) for key in kept}
        return {"$pairs": [[pack(key, live), pack(item, live)] for key, item in value.items()]}
    if live:
        return value
    if isinstance(value, Live):
        raise LagwiseError(value.refusal)
    raise LagwiseError(
        f"{brief(value)} cannot be saved as JSON. Use numbers, text, lists and dicts as arguments."
    )


def _unpack_array(packed: dict[str, Any]) -> np.ndarray[Any, Any]:
    """Read what `_pack_array` wrote. No more is decompressed than its shape allows, and one byte to reveal excess."""
    shape = packed["shape"]
    if packed["$array"] not in _DTYPES or not all(type(size) is int and size >= 0 for size in shape):
        raise DamagedModelError("an array has an unknown type or shape")
    dtype = np.dtype(packed["$array"])
    check_memory(
        8 * math.prod(max(size, 1) for size in shape), "An array in the model file", "Refit a smaller model."
    )
    if "values" in packed:
        with np.errstate(over="raise"):
            return np.array(packed["values"], dtype=dtype).reshape(shape)
    n_bytes = math.prod(shape) * dtype.itemsize
    raw = zlib.decompressobj().decompress(base64.b64decode(packed["zlib"], validate=True), n_bytes + 1)
    if dtype.kind == "b":
        return np.frombuffer(raw, dtype=np.uint8).reshape(shape) != 0
    return np.frombuffer(raw, dtype=dtype.newbyteorder("<")).astype(dtype).reshape(shape)


def unpack(value: Any) -> Any:
    """The inverse of `pack`."""
    if isinstance(value, list):
        return [unpack(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$tuple" in value:
        return tuple(unpack(item) for item in value["$tuple"])
    if "$pairs" in value:
        return {unpack(key): unpack(item) for key, item in value["$pairs"]}
    if "$array" in value:
        return _unpack_array(value)
    return {key: unpack(item) for key, item in value.items()}


def checksum(packed: Any) -> str:
    """Return a hash of the content, and not of its layout, so that a reformatted file still opens."""
    return hashlib.sha256(json.dumps(packed, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def write_document(path: str | os.PathLike[str], model: Mapping[str, Any]) -> None:
    """Write a model's record with its format, version and checksum, whole or not at all."""
    packed = pack(model)
    envelope = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    write_atomically(path, json.dumps(envelope | {"sha256": checksum(packed), "model": packed}) + "\n")


def read_document(path: str | os.PathLike[str]) -> Any:
    """The model's record, unpacked but not yet validated."""
    try:
        size = Path(path).stat().st_size
        # Parsing holds the file more than once: as bytes, as text and as the strings in it. The 4 is an allowance.
        check_memory(size * 4.0, "Reading the model file", "Check that this is the right file.")
        raw = Path(path).read_bytes()
    except OSError as error:
        raise LagwiseError(f"Could not read {str(path)!r}: {error.strerror}. Check the path.") from None
    # Every JSON value follows one of these marks, so their number bounds the objects that parsing makes.
    separators = sum(raw.count(mark) for mark in (b",", b"[", b"{"))
    check_memory(
        separators * 3.0 * _PARSED_BYTES_PER_BYTE,
        "Reading the model file",
        "Check that this is the right file.",
    )
    try:
        envelope = json.loads(raw)
    except (ValueError, RecursionError):
        raise DamagedModelError("it is cut short, or is not JSON") from None
    if not isinstance(envelope, dict) or envelope.get("format") != FORMAT:
        raise DamagedModelError("it is not a lagwise model")
    version = envelope.get("format_version")
    if type(version) is not int or version < 1:
        raise DamagedModelError(f"its format version is {brief(version)}")
    if version > FORMAT_VERSION:
        raise LagwiseError(
            f"{str(path)!r} has format version {brief(version)}, newer than the {FORMAT_VERSION} that lagwise "
            f"{__version__} reads. Upgrade lagwise."
        )
    try:
        if envelope.get("sha256") != checksum(envelope.get("model")):
            raise DamagedModelError("it was changed after it was saved, as its checksum does not match")
        return unpack(envelope["model"])
    except LagwiseError:
        raise
    except (ValueError, TypeError, KeyError, ArithmeticError, RecursionError, zlib.error) as error:
        raise DamagedModelError(f"a value is malformed ({brief(error, 100)})") from None
