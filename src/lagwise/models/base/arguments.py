"""Check an estimator's arguments at fit time, with errors that show the value received."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from lagwise.data.limits import MAX_LAG
from lagwise.data.tables.columns import is_collection
from lagwise.errors import LagwiseError, brief, listing


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise LagwiseError(f"{name} must be one of {listing(choices)}; got {brief(value)}.")
    return value


def check_integer(name: str, value: Any, low: int, high: int = 2**62) -> int:
    """Return `value` as an int, if it is a whole number from `low` to `high`.

    The default `high` stands for no limit, while keeping the value within a 64-bit integer.
    """
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"of at least {low:,}" if high == 2**62 else f"from {low:,} to {high:,}"
        raise LagwiseError(f"{name} must be a whole number {span}; got {brief(value)}.")
    return int(value)


def check_number(name: str, value: Any, low: float, high: float = math.inf, *, strict: bool = False) -> float:
    """Return `value` as a float, if it is finite and from `low` to `high`. `strict` excludes both ends."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and (low < number < high if strict else low <= number <= high)):
        above = f"above {low:g}" if strict else f"of at least {low:g}"
        below = "" if high == math.inf else f" and {'below' if strict else 'at most'} {high:g}"
        raise LagwiseError(f"{name} must be a number {above}{below}; got {brief(value)}.")
    return number


def check_flag(name: str, value: Any) -> bool:
    """Return `value` as a bool, if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise LagwiseError(f"{name} must be True or False; got {brief(value)}.")
    return bool(value)


def check_lags(name: str, value: Any, most: int = MAX_LAG) -> list[int]:
    """Return sorted distinct lags, from a list of them or from an order of at most `most`, which means lags 1 to it."""
    if not is_collection(value):
        return list(range(1, check_integer(name, value, 0, most) + 1))
    return sorted({check_integer(f"Each of {name}", lag, 1, MAX_LAG) for lag in value})


def check_n_jobs(value: Any) -> int | None:
    """Return `value` if it is None, or a number of threads as in scikit-learn: -1 is all cores, -2 all but one."""
    if value is not None and check_integer("n_jobs", value, -1024, 1024) == 0:
        raise LagwiseError("n_jobs must not be 0. Use 1 for one thread, or None for every core.")
    return value


def make_generator(random_state: Any) -> np.random.Generator:
    """Return a generator that can spawn others, from None, a seed, a Generator or a RandomState."""
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(2**31))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise LagwiseError(
            f"random_state must be None, a whole number of at least 0 or a Generator; got {brief(random_state)}."
        ) from None
