"""Settle which rows a fit uses, and what their missing covariates count as. Then run it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from lagwise.data.coding.coded import Coded
from lagwise.data.partitions.scan import Partitions
from lagwise.models.covariate_tree import partitions
from lagwise.models.covariate_tree.fitted import Fitted, Settings
from lagwise.models.covariate_tree.fitting import Source, fit_by_score, fit_by_tests, fit_given, in_memory
from lagwise.models.covariate_tree.one_by_one.fitting import fit_one_by_one, needs_more_depth
from lagwise.models.covariate_tree.pasts.missing_covariates import (
    Gaps,
    gap_notes,
    with_drawn_values,
    without_incomplete_rows,
)
from lagwise.models.shared.trees.shape import Path
from lagwise.numerics.dependence import FEWEST_PANEL_SEQUENCES
from lagwise.numerics.windows import count_windows

DEFAULT_DEPTH = 6
_LONGEST_PANEL = 1000  # rows per sequence, beyond which the first steps hardly count


def _is_panel(data: Coded, parts: Partitions | None) -> bool:
    copies = np.ones(len(data.offsets) - 1) if data.weights is None or data.sampled else data.weights
    n_rows, n_sequences = float(copies @ np.diff(data.offsets)), float(copies.sum())
    if parts is not None:
        n_rows, n_sequences = parts.totals.weight, parts.totals.n_sequences
    return n_sequences >= max(FEWEST_PANEL_SEQUENCES, n_rows / _LONGEST_PANEL)


def fit_terms(
    data: Coded, parts: Partitions | None, settings: Settings, initial: str, *, adapt: bool
) -> Fitted:
    """Term by term. If `adapt`, `settings.max_depth` is used only where the usual depth is not enough."""
    lags, gaps = settings.max_depth, Gaps.of(data)
    drawn = partial(with_drawn_values, gaps.reveal_the_state(data.codings))
    data, parts = drawn(data), None if parts is None else replace(parts, reweight=drawn)
    if adapt:
        lags, rows = DEFAULT_DEPTH, np.flatnonzero(data.fitting_rows(0, "use").mask)
        if not needs_more_depth(data, rows, settings, DEFAULT_DEPTH):
            settings = replace(settings, max_depth=DEFAULT_DEPTH)
    # A panel's first steps come again in every new sequence.
    initial = "use" if initial == "auto" and _is_panel(data, parts) else initial
    mask, conditioned = data.fitting_rows(settings.max_depth, initial)
    rows, filled = np.flatnonzero(mask), gaps.follow_the_state()
    whole = None if parts is None else partitions.over_partitions(parts, settings.max_depth * conditioned)
    fitted = fit_one_by_one(data, rows, settings, lags, filled, whole)
    lacking = 0.0 if parts else float(data.weights_of(rows).sum()) - fitted.n_obs
    notes = [*fitted.notes, *gap_notes(data.codings, gaps, filled, lacking)]
    if parts is not None:
        notes.append(
            f"The tree and its terms were chosen, and those left out tested, on a sample of {len(rows):,} "
            "rows. The coefficients come from all rows."
        )
    return fitted._replace(notes=notes)


def fit_blocks(
    sample: Coded,
    parts: Partitions | None,
    settings: Settings,
    initial: str,
    method: str,
    given: Mapping[Path, int] | None,
) -> Fitted:
    """From partitions, the windows of states are enough to grow the tree. The fits then read them all."""
    gaps = Gaps.of(sample) if parts is None else parts.reduce(Gaps.of, Gaps.plus)
    patchy = gaps.patchy() & (given is None)  # a given tree chooses nothing, so it needs no rule
    revealing = gaps.reveal_the_state(sample.codings) & patchy
    reweight = partial(without_incomplete_rows, patchy | (given is not None), revealing)
    data = sample = reweight(sample)
    if parts is not None:
        parts = replace(parts, reweight=reweight)
        data = count_windows(parts, list(range(1, settings.max_depth + 1)))
    mask, conditioned = data.fitting_rows(settings.max_depth, initial)
    rows, needed = np.flatnonzero(mask), settings.max_depth * conditioned
    leaf_rows = partial(partitions.leaf_rows, needed=needed, data=sample)
    source = Source(in_memory(data, patchy, settings.n_jobs), patchy, sample, leaf_rows)
    if parts is not None:
        placing = partitions.in_partitions(parts, needed, patchy)
        source = source._replace(placing=placing, everywhere=partitions.over_partitions(parts, needed))
    if given is not None:
        fitted = fit_given(data, rows, given, settings, source)
    elif method == "lrt":
        fitted = fit_by_tests(data, rows, settings, source)
    else:
        fitted = fit_by_score(data, rows, method, settings, source)
    unfitted = float(data.weights_of(np.flatnonzero(~mask & (data.y >= 0))).sum())
    return fitted._replace(
        notes=gap_notes(data.codings, gaps, patchy, gaps.rows.sum() - unfitted - fitted.n_obs)
    )
