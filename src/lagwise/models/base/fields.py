"""Read a saved record field by field, checking each, so that no kernel is handed a bad value."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.errors import brief
from lagwise.models.base.documents import DamagedModelError, Live

Shape = tuple[int | None, ...]
"""None stands for any size."""


class Fields:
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
        self.require(name in self._record, f"lacks {name!r}")
        value = self._record[name]
        if not valid(value):
            raise DamagedModelError(f"{self._where}.{name} should be {expected}, but is {brief(value)}")
        return value

    def live(self, name: str) -> Any:
        """What a pickle kept under this name, or None."""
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
        """Infinite bounds admit infinity."""

        def valid(value: Any) -> bool:
            if type(value) is float and math.isnan(value):
                return nan
            return (
                type(value) is float or (type(value) is int and abs(value) < 2**63)
            ) and low <= value <= high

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
        values = self.array(name, np.float64, shape, 0, 1 + 1e-9)
        self.require(
            np.allclose(values.sum(axis=-1), 1, rtol=0, atol=1e-6), f"has {name} that do not sum to 1"
        )
        return values
