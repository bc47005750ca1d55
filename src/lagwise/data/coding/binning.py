"""Cut a numeric column into states, for the keywords `bins` and `quantiles`.

A `CutRule` is the user's request, and the cut points are its result on some rows. The two are kept apart so
that held-out rows never help to place the cuts that they are scored by.
"""

from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from lagwise.arrays import HOLE, CodeArray, FloatArray
from lagwise.data.coding.labels import Label
from lagwise.errors import LagwiseError, brief

MAX_BINS = 1000


@dataclass(frozen=True)
class CutRule:
    """How cut points are found, and the user's names for the intervals between them, if any."""

    kind: str  # "points", "width" or "quantiles"
    values: tuple[float, ...]  # the cut points, shares of the range, or probabilities
    names: tuple[Label, ...] | None = None

    def cut_points(self, numbers: FloatArray, weights: FloatArray | None) -> tuple[float, ...]:
        """The rising cut points for these numbers. Ties can leave fewer than were asked for."""
        if self.kind == "points":
            return self.values
        kept = ~np.isnan(numbers) if weights is None else ~np.isnan(numbers) & (weights > 0)
        if not kept.any():
            return ()
        present, shares = numbers[kept], np.array(self.values)
        if self.kind == "width":
            cuts = present.min() * (1 - shares) + present.max() * shares
        else:
            mass = None if weights is None else weights[kept]
            cuts = np.quantile(present, shares, method="inverted_cdf", weights=mass)
        return tuple(np.unique(cuts[cuts < present.max()]).tolist())

    def labels(self, cuts: tuple[float, ...]) -> tuple[Label, ...]:
        """The label of each interval that the cut points make."""
        if self.names is None:
            return interval_labels(cuts)
        if len(self.names) != len(cuts) + 1:
            raise LagwiseError(
                f"states= names {len(self.names)} states, but the cut points {brief(list(cuts))} make "
                f"{len(cuts) + 1}. Give only the inner cut points, with bins=: tied values can merge quantiles."
            )
        return self.names


def cut_rule(bins: Any, quantiles: Any, names: tuple[Label, ...] | None) -> CutRule | None:
    """Check `bins` or `quantiles`: a count of states, or a list of cut points or probabilities."""
    if bins is None and quantiles is None:
        return None
    if bins is not None and quantiles is not None:
        raise LagwiseError("Give bins= or quantiles=, not both.")
    setting, given = ("bins", bins) if quantiles is None else ("quantiles", quantiles)
    wrong = LagwiseError(
        f"{setting} must be a number of states from 2 to {MAX_BINS}, or a rising list of "
        f"{'cut points, such as [0]' if quantiles is None else 'probabilities, such as [0.25, 0.75]'}; "
        f"got {brief(given)}."
    )
    if isinstance(given, Integral):
        count = int(given)
        if not 2 <= count <= MAX_BINS:
            raise wrong
        shares = tuple(step / count for step in range(1, count))
        return CutRule("width" if quantiles is None else "quantiles", shares, names)
    try:
        points = np.atleast_1d(np.asarray(given, dtype=np.float64))
    except (TypeError, ValueError):
        raise wrong from None
    low, high = (-np.inf, np.inf) if quantiles is None else (0.0, 1.0)
    if (
        points.ndim != 1
        or not ((points >= low) & (points <= high)).all()
        or (points[1:] <= points[:-1]).any()
    ):
        raise wrong
    inner = points[(points > low) & (points < high)]
    if not 1 <= len(inner) < MAX_BINS:
        raise wrong
    return CutRule("points" if quantiles is None else "quantiles", tuple(inner.tolist()), names)


def interval_labels(cuts: tuple[float, ...]) -> tuple[str, ...]:
    """Names such as "<= 0", "(0, 2.5]" and "> 2.5", with enough digits to tell them apart."""
    if not cuts:
        return ("all",)
    digits = next(d for d in range(6, 18) if len({f"{cut:.{d}g}" for cut in cuts}) == len(cuts))
    text = [f"{cut:.{digits}g}" for cut in cuts]
    return (f"<= {text[0]}", *(f"({low}, {high}]" for low, high in pairwise(text)), f"> {text[-1]}")


def apply_cuts(numbers: FloatArray, cuts: tuple[float, ...]) -> CodeArray:
    """The code of each number's interval, or HOLE for NaN.

    A value equal to a cut point takes the lower state, so that a cut at 0 separates dry days from wet ones.
    """
    codes = np.searchsorted(np.array(cuts), numbers, side="left").astype(np.int32)
    codes[np.isnan(numbers)] = HOLE
    return codes
