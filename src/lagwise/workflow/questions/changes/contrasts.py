"""What tells segments apart: the transition that changed most, and which earlier segment each is like."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from lagwise.workflow.questions.changes.evidence import Evidence

_MOST_KINDS = 8


class Contrast(NamedTuple):
    row: int  # one that has the past and the next state
    depth: int  # of the past
    before: float
    after: float


def widest_contrast(evidence: Evidence, start: int, point: int, stop: int) -> Contrast:
    """The past whose own counts favour a change at `point` most, and its next state that moved most."""
    rows, depths = np.nonzero(np.arange(evidence.paths.shape[1]) <= evidence.depths[start:stop, None])
    rows += start
    _, examples, cells = np.unique(evidence.paths[rows, depths, 1], return_index=True, return_inverse=True)
    nodes = np.unique(evidence.paths[rows[examples], depths[examples], 0], return_inverse=True)[1]
    before, after = np.bincount(cells, rows < point), np.bincount(cells, rows >= point)
    half = evidence.n_states / 2

    def log_evidence(counts: Any) -> Any:
        by_node = np.bincount(nodes, gammaln(counts + 0.5) - gammaln(0.5))
        return by_node + gammaln(half) - gammaln(np.bincount(nodes, counts) + half)

    gains = log_evidence(before) + log_evidence(after) - log_evidence(before + after)
    shared = (np.bincount(nodes, before) > 0) & (np.bincount(nodes, after) > 0)
    own = np.flatnonzero(nodes == np.where(shared, gains, -np.inf).argmax())
    was, became = before[own] / before[own].sum(), after[own] / after[own].sum()
    state = int(np.abs(became - was).argmax())
    example = examples[own[state]]
    return Contrast(int(rows[example]), int(depths[example]), float(was[state]), float(became[state]))


def regimes(evidence: Evidence, edges: list[int]) -> list[int]:
    """A number per segment. It joins an earlier regime if one tree explains both better than two do."""
    numbers: list[int] = []
    latest: dict[int, tuple[tuple[int, int], float]] = {}
    for segment in pairwise(edges):
        alone = evidence.of(segment)
        gains = {
            number: evidence.of(other, segment) - alone - other_alone
            for number, (other, other_alone) in list(latest.items())[-_MOST_KINDS:]
            if number != numbers[-1]
        }
        best = max(gains, key=gains.__getitem__, default=None)
        numbers.append(best if best is not None and gains[best] > 0 else len(latest))
        latest[numbers[-1]] = segment, alone
    return numbers
