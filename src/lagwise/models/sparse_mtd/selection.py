"""Run one of the methods of lag selection for `SparseMTD`.

This file settles the candidates, the rows and the defaults, and keeps what was found. The methods themselves are
in `deviance_tests` ("auto"), `fs_step` ("fs", "threshold") and `pcp_cut_step` ("pcp"); "fsc" is "fs" on one part of
the sample and then "pcp" on the other. "The paper" is Ost and Takahashi, "Sparse Markov Models for High-dimensional
Inference". A `LagCounter` holds the data, the rows and the candidates that a method works on.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.limits import MAX_LAG
from lagwise.display.words import counted
from lagwise.errors import LagwiseError
from lagwise.models.shared.mixtures.rows import observed_rows
from lagwise.models.sparse_mtd.deviance_tests import confirmed, select_by_deviance
from lagwise.models.sparse_mtd.fs_step import (
    SelectionSteps,
    forward_stepwise,
    influence_of,
    influences,
    threshold_algorithm,
)
from lagwise.models.sparse_mtd.lag_counts import LagCounter
from lagwise.models.sparse_mtd.pcp_cut_step import BoundConstants, pairwise_comparisons
from lagwise.saved import Array, Number

METHODS = ("auto", "fs", "fsc", "pcp", "threshold")

_DEFAULT_DEPTH = 1_000  # enough to find a yearly lag in daily data
_DEFAULT_COUNTS = 2_000_000  # each candidate has states^2 of them, so large alphabets search less far
_ENOUGH_ROWS = 1_000  # a lag that this many rows have is searched, however small a share they are
_DEFAULT_STEPS = {"auto": 20, "fs": 3, "fsc": 3, "threshold": 20}
_MOST_COMPARED = 64  # lags; with so many, hardly any two pasts differ at only one
# At n = 5,000 this asks 3.3 standard errors of two even binary pasts. FSC compares fewer, and takes half of it.
_ALPHA_PER_LOG = 0.1


class SelectionOptions(NamedTuple):
    """The estimator's arguments, checked. None asks for a default that depends on the data."""

    method: str
    max_lag: int | None
    candidates: list[int] | None
    n_lags: int | None
    level: float
    alpha: float | None
    mu: float
    epsilon: float
    threshold: float | None
    split: float
    initial: str
    n_jobs: int | None


@dataclass(frozen=True)
class LagSelection:
    """What the selection found, with the arguments that its summary and bounds need."""

    method: str
    candidates: Annotated[IntArray, Array(np.int64, "candidates", low=1, high=MAX_LAG, increasing=True)]
    # The influence of each, alone.
    profile: Annotated[FloatArray, Array(np.float64, "candidates", low=0, high=2)]
    # The lags in the order picked, with those that were dropped again, and the influence of each given those before.
    path: Annotated[IntArray, Array(np.int64, "path", low=1, high=MAX_LAG)]
    influence: Annotated[FloatArray, Array(np.float64, "path", low=0, high=2)]
    n_rows: Annotated[float, Number(0)]
    level: Annotated[float, Number(0, 1)]
    constants: BoundConstants
    tested: bool = False  # whether the lags of "fsc" had to pass the tests of "auto" too

    def check_saved(self, require: Any) -> None:
        require(self.method in METHODS, "has an unknown method")
        require(len(set(self.path)) == len(self.path), "picks a lag twice")
        require(np.isin(self.path, self.candidates).all(), "picks a lag that is no candidate")


def default_depth(data: Coded, rows: IntArray, method: str) -> int:
    """Return the furthest lag that three rows in four, or enough rows, have. For PCP, follow Corollary 4."""
    by_step = np.bincount(data.steps_before(rows), data.weights_of(rows))
    seeing = np.cumsum(by_step[::-1])[::-1]  # the weight of the rows that have each lag
    depth = min(_DEFAULT_DEPTH, int((seeing >= min(0.75 * seeing[0], _ENOUGH_ROWS)).sum()) - 1)
    depth = min(depth, _DEFAULT_COUNTS // data.n_states[0] ** 2)
    if method == "pcp":
        depth = min(depth, int(math.log(seeing[0]) / math.log(max(data.n_states[0], 2)) / 2))
    return max(1, depth // (2 if method == "fsc" else 1))


def candidate_lags(data: Coded, options: SelectionOptions) -> tuple[IntArray, int]:
    """Return the candidates, and the paper's depth d."""
    if options.candidates is None:
        depth = options.max_lag
        if depth is None:
            depth = default_depth(data, observed_rows(data), options.method)
        return np.arange(1, depth + 1), depth
    furthest = max(options.candidates, default=0)
    if options.max_lag is not None and furthest > options.max_lag:
        raise LagwiseError(
            f"candidates holds the lag {furthest:,}, beyond max_lag={options.max_lag:,}. Raise max_lag, or leave "
            "it out."
        )
    return np.array(options.candidates, dtype=np.int64), options.max_lag or furthest


def split_sample(data: Coded, rows: IntArray, depth: int, split: float) -> list[tuple[IntArray, IntArray]]:
    """Return the rows of the FS step and of the CUT step, each with its number of steps since its part began.

    Each sequence is cut in time, as in the paper. A panel whose parts would be too short to show the far lags
    is split by whole sequences instead.
    """
    sequences, before = data.sequence_of(rows), data.steps_before(rows)
    cuts = (np.diff(data.offsets) * split).astype(np.int64)[sequences]
    early = before < cuts
    too_short = 2 * np.count_nonzero(early & (before >= depth)) < max(1, early.sum())
    if too_short and sequences[0] != sequences[-1]:
        # This picks the share `split` of the sequences, evenly spaced.
        early = np.ceil((sequences + 1) * split) > np.ceil(sequences * split)
        cuts = np.zeros_like(cuts)
    return [(rows[early], before[early]), (rows[~early], (before - cuts)[~early])]


def _conditioned(
    data: Coded, rows: IntArray, before: IntArray, depth: int, options: SelectionOptions
) -> IntArray:
    """Return the rows to count, by the argument `initial`. Holes cost a row only at the lags where they fall.

    The paper's estimators are defined on the rows after the first d, so for them "auto" conditions while
    that leaves half. The tests of the method "auto" are valid on any rows, and stronger on all.
    """
    deep, weights = before >= depth, data.weights_of(rows)
    if options.initial == "condition" and not deep.any():
        part = " in each part of the split sample" if options.method == "fsc" else ""
        raise LagwiseError(
            f"No row has {depth:,} steps before it{part}. Lower max_lag, or pass initial='use'."
        )
    affordable = options.method != "auto" and 2 * weights[deep].sum() >= weights.sum()
    if options.initial == "condition" or (options.initial == "auto" and affordable):
        return rows[deep]
    return rows[data.steps_before(rows) > 0]


def _compare_all(counter: LagCounter, constants: BoundConstants) -> SelectionSteps:
    """Run PCP on all candidates, and measure the influence of the lags that it keeps."""
    data, rows = counter.data, counter.rows
    kept = pairwise_comparisons(data, rows, counter.lags.tolist(), constants)
    gains = [influence_of(data, rows, lag, kept[:step]) for step, lag in enumerate(kept)]
    return SelectionSteps(kept, kept, gains, influences(counter, []))


def _run(
    counter: LagCounter, later: IntArray, most: int, options: SelectionOptions, constants: BoundConstants
) -> SelectionSteps:
    """Run the method for at most `most` steps. `later` are the rows of the CUT step."""
    if options.method == "auto":
        return select_by_deviance(counter, most, options.level)
    if options.method == "threshold":
        return threshold_algorithm(counter, most, options.threshold, options.level)
    if options.method == "pcp":
        return _compare_all(counter, constants)
    steps = forward_stepwise(counter, most)
    if options.method == "fsc":
        return steps._replace(kept=pairwise_comparisons(counter.data, later, steps.path, constants))
    return steps


def _check_candidates(candidates: IntArray, options: SelectionOptions) -> None:
    method = options.method
    named = options.max_lag is not None or options.candidates is not None
    if named and method in ("fs", "fsc") and (options.n_lags or 0) > len(candidates):
        raise LagwiseError(
            f"n_lags={options.n_lags} exceeds the {counted(len(candidates), 'candidate lag')}. Lower it, or "
            "raise max_lag."
        )
    if method == "pcp" and len(candidates) > _MOST_COMPARED:
        raise LagwiseError(
            f"method='pcp' compares whole pasts, so it takes at most {_MOST_COMPARED} lags; got {len(candidates):,}. "
            "Name a few with candidates=, or use method='auto'."
        )


def select(
    data: Coded, candidates: IntArray, depth: int, options: SelectionOptions
) -> tuple[LagSelection, list[int], list[str]]:
    """Return what the method found, the sorted lags that it kept, and notes for the summary."""
    method, rows, notes = options.method, observed_rows(data), []
    _check_candidates(candidates, options)
    n_rows = float(data.weights_of(rows).sum())
    alpha = options.alpha
    if alpha is None:
        alpha = _ALPHA_PER_LOG * math.log(n_rows + 2) / (2 if method == "fsc" else 1)
    constants = BoundConstants(alpha, options.mu, options.epsilon)
    parts = [(rows, data.steps_before(rows))]
    if method == "fsc":
        parts = split_sample(data, rows, depth, options.split)
    samples = [_conditioned(data, part, before, depth, options) for part, before in parts]
    reach = int(data.steps_before(samples[0]).max(initial=0))
    if candidates.max(initial=0) > reach:
        notes.append(
            f"No row used has more than {counted(reach, 'step')} before it, so further lags were not tried."
        )
        candidates = candidates[candidates <= reach]
    most = _DEFAULT_STEPS.get(method, 0) if options.n_lags is None else options.n_lags
    steps = SelectionSteps(path=[], kept=[], influence=[], profile=np.empty(0))
    if len(candidates):
        counter = LagCounter(data, samples[0], candidates, options.n_jobs)
        steps = _run(counter, samples[-1], most, options, constants)
    tested = method == "fsc" and options.alpha is None  # no alpha holds a rate at every size and alphabet
    if tested and steps.kept:
        counter = LagCounter(data, rows[data.steps_before(rows) > 0], candidates, options.n_jobs)
        passed = confirmed(counter, steps.path, options.level)
        steps = steps._replace(kept=[lag for lag in steps.kept if lag in passed])
    if method in ("auto", "threshold") and len(steps.path) == most < len(candidates):
        notes.append(
            f"The search stopped at its limit of {counted(most, 'lag')}. Raise n_lags to look for more."
        )
    if method == "pcp" and len(candidates) * math.log(data.n_states[0]) > math.log(n_rows):
        notes.append("There are more possible pasts than rows, so PCP can miss lags. Name fewer candidates.")
    found = LagSelection(
        method=method,
        candidates=candidates,
        profile=steps.profile,
        path=np.array(steps.path, dtype=np.int64),
        influence=np.array(steps.influence),
        n_rows=sum(float(data.weights_of(sample).sum()) for sample in samples),
        level=options.level,
        constants=constants,
        tested=tested,
    )
    return found, sorted(steps.kept), notes
