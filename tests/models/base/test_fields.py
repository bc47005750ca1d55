from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
import pytest

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.models.base.documents import DamagedModelError, pack, unpack
from lagwise.models.base.fields import Fields, to_record
from lagwise.saved import Array, Key, NotSaved, Number, Probabilities


class Part(NamedTuple):
    states: Annotated[IntArray, Array(np.int64, "lags", below="states")]
    weight: Annotated[float, Number(0, 1)]


@dataclass(frozen=True)
class Whole:
    method: Literal["bic", "lrt"]
    lags: Annotated[tuple[int, ...], Array(np.int64, "lags", low=1, increasing=True)]
    table: Annotated[FloatArray, Probabilities("lags", "states"), Key("law")]
    parts: list[Part]
    labels: Annotated[str, NotSaved]
    used: Annotated[BoolArray | None, Array(np.uint8, "lags", low=0, high=1)] = None
    count: int = 7

    def check_saved(self, require):
        require(self.parts, "has no parts")


WHOLE = Whole("bic", (1, 4), np.eye(2), [Part(np.array([1, 0]), 0.5)], "ab", np.array([True, False]), 3)


def read(**changes):
    record = unpack(pack(to_record(WHOLE))) | changes
    return Fields({key: one for key, one in record.items() if one is not ...}).read(
        Whole, states=2, labels="ab"
    )


def test_declared_fields_come_back_with_their_types():
    assert set(to_record(WHOLE)) == {"method", "lags", "law", "parts", "used", "count"}
    assert repr(read()) == repr(WHOLE)


def test_an_absent_field_takes_its_default():
    assert (read(count=...).count, read(used=...).used, read(used=None).used) == (7, None, None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "aic"}, "model.method should be one of"),
        ({"method": ...}, "lacks 'method'"),
        ({"lags": np.array([4, 1])}, "lags out of order"),
        ({"lags": np.array([1, 2, 3])}, r"law should be .* shape \(3, 2\)"),
        ({"law": np.full((2, 2), 0.4)}, "do not sum to 1"),
        ({"parts": [{"states": np.array([2, 0]), "weight": 0.5}]}, r"parts\[0\].states should be"),
        ({"parts": [{"states": np.array([1, 0]), "weight": 2.0}]}, "from 0 to 1"),
        ({"parts": []}, "has no parts"),
        ({"count": -1}, "count should be"),
    ],
)
def test_a_bad_field_is_named(changes, message):
    with pytest.raises(DamagedModelError, match=message):
        read(**changes)
