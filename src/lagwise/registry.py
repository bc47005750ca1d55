"""Find the estimators by name, for the command line, `compare` and saved files.

Each estimator's folder declares a `FAMILY` in its `__init__.py`. Only those light files are read here; an
estimator's own module, with NumPy and Numba, is imported when it is first asked for.
"""

import pkgutil
from importlib import import_module
from typing import Any

from lagwise.declarations import Family
from lagwise.errors import LagwiseError, brief, did_you_mean

_FOLDERS = [
    import_module(found.name)
    for parent in ("lagwise.models", "lagwise.workflow.ensembles")
    for found in pkgutil.iter_modules(import_module(parent).__path__, f"{parent}.")
    if found.ispkg
]
# A variant comes before its family, so that a look-up by class ends at the family.
_DECLARED = [
    (folder.__name__, family)
    for folder in _FOLDERS
    if hasattr(folder, "FAMILY")
    for family in (*getattr(folder, "VARIANTS", ()), folder.FAMILY)
]

FAMILIES: dict[str, Family] = {family.short_name: family for _, family in _DECLARED}
ESTIMATOR_HOMES = {family.estimator: f"{folder}.estimator" for folder, family in _DECLARED}
ESTIMATOR_HOMES["SeriesBySeries"] = "lagwise.workflow.ensembles.series_by_series"

YARDSTICKS = {"independence": 0, "first-order": 1}
"""Chains of these orders are in every comparison."""

WITHOUT_COVARIATES = "-no-covariates"
"""After a short name, it keeps that family from being replaced by one that takes covariates."""


def estimator_class(name: str) -> Any:
    """Import and return the estimator class of this name."""
    return getattr(import_module(ESTIMATOR_HOMES[name]), name)


def family_named(name: str, has_covariates: bool) -> Family:
    """Return the family behind a short name. On data with covariates, a family that takes them may replace it."""
    short_name = "chain" if name in YARDSTICKS else name.removesuffix(WITHOUT_COVARIATES)
    if short_name not in FAMILIES:
        raise LagwiseError(f"There is no model {brief(name)}. {did_you_mean(name, FAMILIES)}")
    replacements = (family for family in FAMILIES.values() if has_covariates and family.replaces == name)
    return next(replacements, FAMILIES[short_name])


def model_named(name: str, has_covariates: bool) -> Any:
    """Return a new, unfitted estimator for a short name."""
    family = family_named(name, has_covariates)
    return estimator_class(family.estimator)(
        **({"order": YARDSTICKS[name]} if name in YARDSTICKS else family.preset)
    )
