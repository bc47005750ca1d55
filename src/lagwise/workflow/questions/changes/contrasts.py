"""What tells the segments of `change_points` apart: the transition that changed most, and which are alike.

`SegmentEvidence.of` gives the log evidence of some (start, stop) segments under one context tree. Its
`paths[row, depth]` numbers the row's *node*, which is its past of that length, and its *cell*, which is that past
with the next state. `depths` says how deep each row's path goes.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from lagwise.workflow.questions.changes.evidence import SegmentEvidence

_MOST_REGIMES = 8  # that a segment is compared with, as each costs a sweep


class ChangedTransition(NamedTuple):
    """A past and a next state, with the frequency of that transition before and after a change."""

    row: int  # one that has the past and the next state
    depth: int  # of the past
    before: float
    after: float


def most_changed_transition(
    evidence: SegmentEvidence, start: int, point: int, stop: int
) -> ChangedTransition:
    """Find the past whose own counts favour a change at `point` most, and its next state that moved most.

    The segments run from `start` to `point` and from there to `stop`. A past is scored by the Bayes factor of
    separate probabilities in the two against common ones, under Dirichlet(1/2) priors.
    """
    rows, depths = np.nonzero(np.arange(evidence.paths.shape[1]) <= evidence.depths[start:stop, None])
    rows += start
    _, examples, cells = np.unique(evidence.paths[rows, depths, 1], return_index=True, return_inverse=True)
    nodes = np.unique(evidence.paths[rows[examples], depths[examples], 0], return_inverse=True)[1]
    before, after = np.bincount(cells, rows < point), np.bincount(cells, rows >= point)
    half = evidence.n_states / 2

    def log_evidence(counts: Any) -> Any:
        """Return the Dirichlet-multinomial log evidence of each node, from the counts by cell."""
        by_node = np.bincount(nodes, gammaln(counts + 0.5) - gammaln(0.5))
        return by_node + gammaln(half) - gammaln(np.bincount(nodes, counts) + half)

    gains = log_evidence(before) + log_evidence(after) - log_evidence(before + after)
    in_both = (np.bincount(nodes, before) > 0) & (np.bincount(nodes, after) > 0)
    best_node = np.where(in_both, gains, -np.inf).argmax()
    own = np.flatnonzero(nodes == best_node)  # its cells
    was, became = before[own] / before[own].sum(), after[own] / after[own].sum()
    state = int(np.abs(became - was).argmax())
    example = examples[own[state]]
    return ChangedTransition(
        int(rows[example]), int(depths[example]), float(was[state]), float(became[state])
    )


def regimes(evidence: SegmentEvidence, edges: list[int]) -> list[int]:
    """Number the regime of each segment between the `edges`.

    A segment joins an earlier regime if one tree explains it and that regime's latest segment better than two do.
    """
    numbers: list[int] = []
    latest: dict[
        int, tuple[tuple[int, int], float]
    ] = {}  # by regime: its latest segment, and that one's log evidence
    for segment in pairwise(edges):
        alone = evidence.of(segment)
        gains = {
            number: evidence.of(other, segment) - alone - other_alone
            for number, (other, other_alone) in list(latest.items())[-_MOST_REGIMES:]
            if number != numbers[-1]
        }
        best = max(gains, key=gains.__getitem__, default=None)
        if best is not None and gains[best] > 0:
            numbers.append(best)
        else:
            numbers.append(len(latest))  # a new regime
        latest[numbers[-1]] = segment, alone
    return numbers
