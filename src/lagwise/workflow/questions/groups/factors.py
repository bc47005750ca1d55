"""Read the arguments `by` and `strata` of `compare_groups`, as a group or a stratum for each sequence."""

from typing import Any, NamedTuple

import numpy as np

from lagwise.arrays import HOLE, IntArray
from lagwise.data.coding.variables import Covariate, code_covariate
from lagwise.data.tables.columns import is_collection
from lagwise.data.tables.contents import Contents
from lagwise.errors import LagwiseError, brief, did_you_mean
from lagwise.numerics.counting import group_patterns


class Grouping(NamedTuple):
    """A division of the sequences into named groups."""

    name: str
    codes: IntArray  # per sequence; HOLE where it is missing
    labels: list[Any]

    def among(self, sequences: IntArray) -> "Grouping":
        """Return the grouping of some sequences, with only the labels that they have."""
        used, codes = np.unique(self.codes[sequences], return_inverse=True)
        return Grouping(self.name, codes, [self.labels[code] for code in used])


def _of_covariate(covariate: Covariate) -> Grouping:
    """Make a group of each distinct value of a covariate that has one value per sequence."""
    known = ~np.isnan(covariate.values)
    distinct, ranks = np.unique(covariate.values[known], return_inverse=True)
    codes = np.full(len(known), HOLE)
    codes[known] = ranks
    if covariate.levels is not None:
        return Grouping(covariate.name, codes, [covariate.levels[int(level)] for level in distinct])
    return Grouping(covariate.name, codes, [int(x) if x.is_integer() else x for x in distinct.tolist()])


def _named(contents: Contents, name: Any, argument: str) -> Grouping:
    """Group by the covariate of this name. Errors name the `argument` that it was given in."""
    by_name = {covariate.name: covariate for covariate in contents.covariates}
    if str(name) not in by_name:
        choices = f"{did_you_mean(name, by_name)} " if by_name else ""
        raise LagwiseError(
            f"{argument}={brief(name)} is not a covariate of the data. {choices}Read the column with "
            f"static=[{brief(name)}], or pass one label per sequence."
        )
    covariate, offsets = by_name[str(name)], contents.timeline.offsets
    filled = np.flatnonzero(np.diff(offsets))  # the sequences that have rows
    # A covariate is constant in a sequence if its largest and smallest known values there agree.
    values = np.full(len(offsets) - 1, np.nan)
    values[filled] = np.fmax.reduceat(covariate.values, offsets[filled])
    if (np.fmin.reduceat(covariate.values, offsets[filled]) < values[filled]).any():
        raise LagwiseError(
            f"{argument}={brief(name)} changes within a sequence, but a group holds whole sequences. "
            "Use a static covariate, or lagwise.explain for one that changes."
        )
    return _of_covariate(Covariate(covariate.name, "static", values, covariate.levels))


def grouping_of(contents: Contents, given: Any, argument: str) -> Grouping:
    """Group by the name of a static covariate, by several names crossed, or by one label per sequence."""
    if not is_collection(given):
        return _named(contents, given, argument)
    items, names = list(given), {covariate.name for covariate in contents.covariates}
    if items and all(isinstance(item, str) and item in names for item in items):
        return _crossed([_named(contents, item, argument) for item in items])
    n_sequences = len(contents.timeline.offsets) - 1
    if len(items) != n_sequences:
        raise LagwiseError(
            f"{argument} must name static covariates, or give one label for each of the {n_sequences:,} "
            f"sequences; got {brief(items)}."
        )
    name = getattr(given, "name", None) or ("group" if argument == "by" else "stratum")
    return _of_covariate(code_covariate(np.fromiter(items, dtype=object), str(name), "static"))


def _crossed(factors: list[Grouping]) -> Grouping:
    """Make a group of each combination that occurs. A sequence that lacks any of the parts has none."""
    if len(factors) == 1:
        return factors[0]
    patterns, index, _ = group_patterns(np.column_stack([one.codes for one in factors]).astype(np.int32))
    labels = [
        ", ".join(
            str(one.labels[code]) if code != HOLE else "" for one, code in zip(factors, row, strict=True)
        )
        for row in patterns
    ]
    codes = np.where((patterns == HOLE).any(axis=1)[index], HOLE, index)
    return Grouping(" and ".join(one.name for one in factors), codes, labels)
