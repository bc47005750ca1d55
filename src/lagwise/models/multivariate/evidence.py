"""The rows that may count as evidence.

Where a source is missing, any series that resembles it stands in for it. That helps to predict, but it would
pass for a link. So estimates and tests use the rows in which the sources are seen.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.multivariate.equation_rows import Pasts, Sample, holes_of, owners_of
from lagwise.models.multivariate.estimation.two_step import transition_counts

_FEWEST_ROWS = 10
_AFFORDABLE_SHARE = 1 / 3  # with fewer whole pasts, sources that show no tie to the target may be missing
_TIED = 0.1  # generous, as a source that is wrongly kept only costs rows
_RARE_SHARE, _RARE_ROWS, _DISTINCT = 0.05, 50, 0.002


class Evidence(NamedTuple):
    """The rows of one equation, ungrouped, and where they lie on the timeline."""

    sample: Sample
    rows: IntArray
    data: Coded


def _pearson_terms(sample: Sample) -> tuple[FloatArray, FloatArray]:
    """Per cell: its term in Pearson's test of its component against the target, and the states expected."""
    counts, first = transition_counts(sample), sample.pasts.first
    margins = np.add.reduceat(counts, first[:-1])[owners_of(first)]
    expected = counts.sum(axis=1, keepdims=True) * margins / np.maximum(margins.sum(axis=1)[:, None], 1e-300)
    # One row where almost none is expected proves nothing.
    terms = ((counts - expected) ** 2 / np.maximum(expected, 1.0)).sum(axis=1)
    return terms, np.count_nonzero(margins, axis=1)


def _tied_to_target(sample: Sample) -> BoolArray:
    """Per component: whether it says anything about the target when taken alone."""
    (terms, n_states), starts = _pearson_terms(sample), sample.pasts.first[:-1]
    freedom = (np.add.reduceat(sample.pasts.totals > 0, starts) - 1) * (n_states[starts] - 1)
    return chdtrc(np.maximum(freedom, 1), np.add.reduceat(terms, starts)) < _TIED


def evidence_of(sample: Sample, rows: IntArray, data: Coded) -> Evidence | None:
    """None if too few rows have their sources."""
    pasts = sample.pasts
    seen = pasts.cells < pasts.first[-1]
    if seen.all():
        return Evidence(sample, rows, data)
    whole = seen[seen.any(axis=1)].all(axis=0)
    if pasts.weights[whole].sum() < _AFFORDABLE_SHARE * pasts.weights.sum():
        whole = seen[_tied_to_target(sample)].all(axis=0)
    if whole.all():
        return Evidence(sample, rows, data)
    kept = np.flatnonzero(whole)
    if pasts.weights[kept].sum() < _FEWEST_ROWS:
        return None
    return Evidence(sample.taken(kept), rows[kept], data)


def without_idle_rare_cells(sample: Sample) -> Sample:
    """With each rare state of a source taken as missing, unless what follows it is clearly distinct.

    Without covariates a weight is set by its component's most extreme cell, however few its rows. So the
    noise in one rare cell would make an idle source the heaviest.
    """
    pasts = sample.pasts
    rare = (pasts.totals > 0) & (pasts.totals < _RARE_ROWS) & (pasts.shares < _RARE_SHARE)
    if not rare.any():
        return sample
    terms, n_states = _pearson_terms(sample)
    idle, owners = rare & (chdtrc(np.maximum(n_states - 1, 1), terms) > _DISTINCT), owners_of(pasts.first)
    # Where most states are rare, there is no common state for them to distort.
    idle &= np.bincount(owners, pasts.shares * idle)[owners] < 2 * _RARE_SHARE
    if not idle.any():
        return sample
    holes = holes_of(pasts.first)
    numbers = np.append(np.where(idle, holes[owners], np.arange(len(owners))), holes).astype(np.int32)
    return sample._replace(pasts=Pasts(pasts.first, numbers[pasts.cells], pasts.design, pasts.weights))
