"""Write fitted objects as records, and read records back while checking every field.

A record is a nest of dicts, lists, arrays and scalars, which `documents` turns into JSON. A file may have been
damaged or edited, and compiled kernels do not check their indices, so nothing is read without a check of its type,
shape and range. `to_record` and `Fields.read` do both jobs for a class that declares its fields with the
annotations of `lagwise.saved`. The other methods of `Fields` read one field at a time.

Of those annotations, `Number` gives a number's range. `Array` gives an array's dtype, range and shape, in which a size
may be a name that several fields share, and `below` names a size that the values index. `Probabilities` is an `Array`
that sums to 1, `Key` gives a field another name in the file, and `NotSaved` leaves it out.
"""

import inspect
import math
import types
import typing
from collections.abc import Callable, Sequence
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, get_args, get_origin

import numpy as np

from lagwise.arrays import BoolArray, FloatArray
from lagwise.errors import brief
from lagwise.models.base.documents import DamagedModelError, Live
from lagwise.saved import Array, Key, NotSaved, Number, Probabilities

Shape = tuple[int | None, ...]
"""None stands for any size."""

Declared = TypeVar("Declared")


class _Declaration(NamedTuple):
    """What a class declares about one of its fields."""

    name: str
    key: str
    type: Any  # without None and without its annotations
    limits: Array | Number | None
    may_be_none: bool
    has_default: bool
    is_saved: bool


def _without_annotations(hint: Any) -> tuple[Any, list[Any]]:
    """The type behind a hint, and its annotations. `None` as an alternative counts as an annotation."""
    if get_origin(hint) is Annotated:
        inner, annotations = _without_annotations(get_args(hint)[0])
        return inner, [*annotations, *get_args(hint)[1:]]
    if get_origin(hint) in (types.UnionType, typing.Union) and types.NoneType in get_args(hint):
        others = [one for one in get_args(hint) if one is not types.NoneType]
        inner, annotations = _without_annotations(others[0]) if len(others) == 1 else (Any, [])
        return inner, [*annotations, None]
    return hint, []


def _read_declarations(declared: type) -> list[_Declaration]:
    """Read what a class declares about each argument of its constructor, from the annotations of its type."""
    hints = typing.get_type_hints(declared, include_extras=True)
    found = []
    for name, parameter in inspect.signature(declared).parameters.items():
        kind, annotations = _without_annotations(hints[name])
        found.append(
            _Declaration(
                name,
                key=next((one.name for one in annotations if isinstance(one, Key)), name),
                type=kind,
                limits=next((one for one in annotations if isinstance(one, Array | Number)), None),
                may_be_none=None in annotations,
                has_default=parameter.default is not parameter.empty,
                is_saved=NotSaved not in annotations,
            )
        )
    return found


_declarations: Callable[[type], list[_Declaration]] = cache(_read_declarations)


def _is_list(kind: Any) -> bool:
    return get_origin(kind) in (list, tuple, Sequence)


def _written(value: Any, kind: Any, limits: Array | Number | None) -> Any:
    """Turn the value of one field, whose declared type is `kind`, into plain data."""
    if value is None:
        return None
    if isinstance(limits, Array):
        return np.asarray(value, dtype=limits.dtype)
    if _is_list(kind):
        return [_written(item, get_args(kind)[0], limits) for item in value]
    if kind in (bool, int, float, str):
        return kind(value)
    return value if get_origin(kind) is Literal else to_record(value)


def to_record(instance: Any) -> dict[str, Any]:
    """The record of an object whose class declares its fields."""
    return {
        field.key: _written(getattr(instance, field.name), field.type, field.limits)
        for field in _declarations(type(instance))
        if field.is_saved
    }


class Fields:
    """A record that has not been checked yet. Each method returns a checked value or raises `DamagedModelError`.

    `where` is the record's path within the file, for error messages.
    """

    def __init__(self, record: Any, where: str = "model") -> None:
        self._where = where
        self.require(isinstance(record, dict), "is not a record")
        self._record: dict[str, Any] = record

    def require(self, condition: Any, fault: str) -> None:
        """For checks that span fields. `fault` completes a sentence about this record."""
        if not condition:
            raise DamagedModelError(f"{self._where} {fault}")

    def has(self, name: str) -> bool:
        """False for a field that is absent or null."""
        return self._record.get(name) is not None

    def get(self, name: str, valid: Callable[[Any], Any], expected: str) -> Any:
        """Return a field for which `valid` is true. `expected` says in words what that takes, for the error."""
        self.require(name in self._record, f"lacks {name!r}")
        value = self._record[name]
        if not valid(value):
            raise DamagedModelError(f"{self._where}.{name} should be {expected}, but is {brief(value)}")
        return value

    def live(self, name: str) -> Any:
        """Return the Python object that a pickle kept under this name (see `documents.Live`). A file has none."""
        value = self._record.get(name)
        return value.value if isinstance(value, Live) else None

    def child(self, name: str) -> "Fields":
        return Fields(self.mapping(name), f"{self._where}.{name}")

    def children(self, name: str) -> list["Fields"]:
        items = self.get(name, lambda value: isinstance(value, list), "a list")
        return [Fields(item, f"{self._where}.{name}[{index}]") for index, item in enumerate(items)]

    def mapping(self, name: str) -> dict[str, Any]:
        return self.get(
            name,
            lambda value: isinstance(value, dict) and all(isinstance(key, str) for key in value),
            "a record",
        )

    def flag(self, name: str) -> bool:
        return self.get(name, lambda value: isinstance(value, bool), "true or false")

    def text(self, name: str, choices: Sequence[str] | None = None) -> str:
        return self.get(
            name,
            lambda value: isinstance(value, str) and (choices is None or value in choices),
            "text" if choices is None else f"one of {list(choices)}",
        )

    def texts(self, name: str) -> list[str]:
        return self.get(
            name,
            lambda value: isinstance(value, list) and all(isinstance(x, str) for x in value),
            "a list of text",
        )

    def integer(self, name: str, low: int = 0, high: int = 2**62) -> int:
        return self.get(name, lambda value: type(value) is int and low <= value <= high, f"{low} to {high}")

    def number(self, name: str, low: float = -1e300, high: float = 1e300, *, nan: bool = False) -> float:
        """Return a number from `low` to `high`, or with `nan` NaN. Infinite bounds admit infinity."""

        def valid(value: Any) -> bool:
            if type(value) is float and math.isnan(value):
                return nan
            is_number = type(value) is float or (type(value) is int and abs(value) < 2**63)
            return is_number and low <= value <= high

        return float(self.get(name, valid, f"a number from {low:g} to {high:g}"))

    def array(
        self,
        name: str,
        dtype: Any,
        shape: Shape,
        low: float = -1e100,
        high: float = 1e100,
        *,
        nan: bool = False,
    ) -> Any:
        """A C-ordered array of `dtype`, with every value from `low` to `high`."""

        def valid(value: Any) -> bool:
            if not isinstance(value, np.ndarray) or value.ndim != len(shape):
                return False
            if any(wanted not in (None, size) for wanted, size in zip(shape, value.shape, strict=True)):
                return False
            with np.errstate(invalid="ignore"):
                inside = (value >= np.float64(low)) & (value <= np.float64(high))
            return np.can_cast(value.dtype, dtype) and bool((inside | (nan & np.isnan(value))).all())

        expected = f"an array of {np.dtype(dtype).name}, of shape {shape}, from {low:g} to {high:g}"
        return np.array(self.get(name, valid, expected), dtype=dtype, order="C")

    def probabilities(self, name: str, shape: Shape) -> FloatArray:
        """An array that sums to 1 along its last axis."""
        values = self.array(name, np.float64, shape, low=0, high=1 + 1e-9)  # both margins allow for rounding
        self.require(
            np.allclose(values.sum(axis=-1), 1, rtol=0, atol=1e-6), f"has {name} that do not sum to 1"
        )
        return values

    def read(self, declared: type[Declared], **known: Any) -> Declared:
        """An object of a class that declares its fields.

        `known` holds the sizes that the declarations name, and the values of the fields that are not saved. Nested
        classes see these too, with the sizes learnt so far. For checks that span fields, a class may define
        `check_saved(self, require)`, which is handed this record's `require`.
        """
        values = {}
        for field in _declarations(declared):
            if not field.is_saved:
                if field.name in known:
                    values[field.name] = known[field.name]
            elif field.may_be_none and field.key in self._record and not self.has(field.key):
                values[field.name] = None
            elif self.has(field.key) or not field.has_default:
                values[field.name] = self._declared_value(field.key, field.type, field.limits, known)
        instance = declared(**values)
        if hasattr(instance, "check_saved"):
            instance.check_saved(self.require)
        return instance

    def _declared_value(
        self, key: str, kind: Any, limits: Array | Number | None, known: dict[str, Any]
    ) -> Any:
        """Read one field by its declared type and limits. A type that is none of the plain ones is a nested record."""
        as_declared = tuple if get_origin(kind) is tuple else list
        if isinstance(limits, Array):
            array = self._declared_array(key, limits, known)
            if _is_list(kind):
                return as_declared(array.tolist())
            return array.astype(np.bool_) if kind == BoolArray else array
        if _is_list(kind):
            items = self.get(key, lambda value: isinstance(value, list), "a list")
            # As a record keyed "name[0]", "name[1]" and so on, each item is checked and named like a field.
            by_key = {f"{key}[{index}]": item for index, item in enumerate(items)}
            listed = Fields(by_key, self._where)
            return as_declared(
                listed._declared_value(one, get_args(kind)[0], limits, known) for one in by_key
            )
        if kind is bool:
            return self.flag(key)
        if kind is str or get_origin(kind) is Literal:
            return self.text(key, choices=None if kind is str else get_args(kind))
        if kind is int:
            if limits is None:
                return self.integer(key)
            return self.integer(key, int(max(limits.low, -(2**62))), int(min(limits.high, 2**62)))
        if kind is float:
            limits = Number() if limits is None else limits
            return self.number(key, limits.low, limits.high, nan=limits.nan)
        return self.child(key).read(kind, **known)

    def _declared_array(self, key: str, limits: Array, sizes: dict[str, Any]) -> Any:
        """The checked array. The named sizes that it is the first to have are added to `sizes`."""
        shape = tuple(sizes.get(size) if isinstance(size, str) else size for size in limits.shape)
        if isinstance(limits, Probabilities):
            array = self.probabilities(key, shape)
        else:
            high = limits.high if limits.below is None else sizes[limits.below] - 1
            array = self.array(key, limits.dtype, shape, limits.low, high, nan=limits.nan)
        for size, length in zip(limits.shape, array.shape, strict=True):
            if isinstance(size, str):
                self.require(sizes.setdefault(size, length) == length, f"has {key} of uneven shape")
        if limits.increasing:
            self.require((array[..., 1:] > array[..., :-1]).all(), f"has {key} out of order")
        return array
