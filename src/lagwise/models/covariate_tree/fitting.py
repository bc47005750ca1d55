"""Settle which rows a fit uses and what their missing covariates count as, and then run its search.

The estimator calls `fit_term_by_term` or `fit_in_blocks`. Each takes data in memory. If those are only a sample,
it also takes the partitions that hold all the rows.

`initial` is the user's rule for rows with a short past: "condition" leaves them out and "use" fits them.
`CovariateGaps` counts missing covariate values by state; `pasts.missing_covariates` explains what is done about
them. A partition's `reweight` is a function that is applied to it whenever it is read.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from lagwise.data.coding.coded import Coded
from lagwise.data.partitions.scan import Partitions
from lagwise.models.covariate_tree import partitions
from lagwise.models.covariate_tree.blocks.fitting import (
    BlockData,
    fit_by_score,
    fit_by_tests,
    fit_given,
    sorted_in_memory,
)
from lagwise.models.covariate_tree.fitted import CovariateTreeFit, CovariateTreeSettings
from lagwise.models.covariate_tree.one_by_one.fitting import fit_one_by_one, needs_more_depth
from lagwise.models.covariate_tree.pasts.missing_covariates import (
    CovariateGaps,
    gap_notes,
    with_drawn_values,
    without_incomplete_rows,
)
from lagwise.models.shared.trees.shape import Path
from lagwise.numerics.dependence import FEWEST_PANEL_SEQUENCES, copies_of_sequences
from lagwise.numerics.windows import count_windows

DEFAULT_DEPTH = 6  # each further level multiplies the nodes by the number of states
_LONG_SEQUENCE = 1000  # rows, beyond which a sequence's first steps hardly count


def _first_steps_matter(data: Coded, parts: Partitions | None) -> bool:
    """Whether the sequences are many and short, so that their first steps will come again in new data."""
    copies = copies_of_sequences(data)
    n_rows, n_sequences = float(copies @ np.diff(data.offsets)), float(copies.sum())
    if parts is not None:
        n_rows, n_sequences = parts.totals.weight, parts.totals.n_sequences
    return n_sequences >= max(FEWEST_PANEL_SEQUENCES, n_rows / _LONG_SEQUENCE)


def fit_term_by_term(
    data: Coded, parts: Partitions | None, settings: CovariateTreeSettings, initial: str, *, adapt_depth: bool
) -> CovariateTreeFit:
    """Run the default search. With `adapt_depth`, contexts go beyond `DEFAULT_DEPTH` only if the states need it."""
    covariate_lags, gaps = settings.max_depth, CovariateGaps.of(data)
    fill_gaps = partial(with_drawn_values, gaps.reveal_the_state(data.codings))
    data = fill_gaps(data)
    if parts is not None:
        parts = replace(parts, reweight=fill_gaps)
    if adapt_depth:
        covariate_lags, rows = DEFAULT_DEPTH, np.flatnonzero(data.fitting_rows(0, "use").mask)
        if not needs_more_depth(data, rows, settings, DEFAULT_DEPTH):
            settings = replace(settings, max_depth=DEFAULT_DEPTH)
    if initial == "auto" and _first_steps_matter(data, parts):
        initial = "use"
    # `conditioned` says whether the rows with a short past were left out.
    mask, conditioned = data.fitting_rows(settings.max_depth, initial)
    rows, filled = np.flatnonzero(mask), gaps.follow_the_state()
    over_partitions = None
    if parts is not None:
        over_partitions = partitions.over_partitions(parts, settings.max_depth if conditioned else 0)
    fitted = fit_one_by_one(data, rows, settings, covariate_lags, filled, over_partitions)
    left_out = float(data.weights_of(rows).sum()) - fitted.n_obs if parts is None else 0.0
    notes = [*fitted.notes, *gap_notes(data.codings, gaps, filled, left_out)]
    if parts is not None:
        notes.append(
            f"The tree and its terms were chosen, and those left out tested, on a sample of {len(rows):,} "
            "rows. The coefficients come from all rows."
        )
    return fitted._replace(notes=notes)


def fit_in_blocks(
    sample: Coded,
    parts: Partitions | None,
    settings: CovariateTreeSettings,
    initial: str,
    method: str,
    given: Mapping[Path, int] | None,
) -> CovariateTreeFit:
    """Fit the paper's model, by `method` or with `given` contexts and lags.

    From partitions, the counts of the windows of states are enough to grow the tree. The fits then read all rows.
    The gaps of the `optional` covariates count as their means. A gap in any other leaves its row out.
    """
    gaps = CovariateGaps.of(sample) if parts is None else parts.reduce(CovariateGaps.of, CovariateGaps.plus)
    if given is None:
        optional = never_left_out = gaps.too_costly()
    else:  # nothing is chosen, so each context can simply use the rows that have its covariates
        optional = np.zeros(len(sample.codings), dtype=bool)
        never_left_out = np.ones(len(sample.codings), dtype=bool)
    reweight = partial(
        without_incomplete_rows, never_left_out, gaps.reveal_the_state(sample.codings) & optional
    )
    pasts = sample = reweight(sample)
    if parts is not None:
        parts = replace(parts, reweight=reweight)
        pasts = count_windows(parts, list(range(1, settings.max_depth + 1)))
    mask, conditioned = pasts.fitting_rows(settings.max_depth, initial)
    rows = np.flatnonzero(mask)
    past_needed = settings.max_depth if conditioned else 0
    leaf_rows = partial(partitions.leaf_rows, past_needed=past_needed, data=sample)
    if parts is None:
        data = BlockData(sorted_in_memory(pasts, optional, settings.n_jobs), optional, sample, leaf_rows)
    else:
        sorted_rows = partitions.sorted_in_partitions(parts, past_needed, optional)
        data = BlockData(
            sorted_rows, optional, sample, leaf_rows, partitions.over_partitions(parts, past_needed)
        )
    if given is not None:
        fitted = fit_given(pasts, rows, given, settings, data)
    elif method == "lrt":
        fitted = fit_by_tests(pasts, rows, settings, data)
    else:
        fitted = fit_by_score(pasts, rows, method, settings, data)
    # A row with a state was fitted, or served only as a past, or else was left out for a missing covariate.
    conditioned_on = float(pasts.weights_of(np.flatnonzero(~mask & (pasts.y >= 0))).sum())
    left_out = gaps.rows.sum() - conditioned_on - fitted.n_obs
    return fitted._replace(notes=gap_notes(pasts.codings, gaps, optional, left_out))
