"""The estimators that the contract tests run over. Each family lists its own in a module here, as CASES."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

import pytest


@dataclass(frozen=True)
class Case:
    name: str
    make: Callable  # make(depth) gives a seeded, quick estimator that looks up to `depth` steps back
    covariates: bool = False  # whether it uses them
    tolerance: float = 1e-6  # on probabilities from equivalent data; wider only for Monte Carlo fits
    large_alphabet: bool = False  # whether it fits thousands of states; if not, it must refuse them
    times: bool = False  # whether it reads the time column
    # Pairs of a part of a test's name, and the reason why that test does not apply to this family.
    exempt: tuple[tuple[str, str], ...] = ()


def only_series(result):
    """A multivariate estimator returns a dict by series, here with one entry."""
    return next(iter(result.values())) if isinstance(result, dict) else result


def all_cases():
    modules = [import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)]
    return [case for module in modules for case in module.CASES]


def over(keep=lambda case: True):
    return pytest.mark.parametrize(
        "case", [case for case in all_cases() if keep(case)], ids=lambda case: case.name
    )
