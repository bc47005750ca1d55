"""The permutation test of `compare_groups`.

Whole sequences are assigned to the groups anew, within strata and keeping the groups' sizes. A p-value is the share
of the assignments whose statistic is at least the observed one. `SequenceCounts.scores` gives that statistic for each
past, and holds `width` numbers for each group of each assignment.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from lagwise.arrays import FloatArray, IntArray
from lagwise.workflow.questions.groups.homogeneity import SequenceCounts

_CELLS_PER_BATCH = 1 << 21  # 16 MB an array
_TIE = 1e-9  # statistics this close, relatively, are equal but for rounding


@dataclass(frozen=True)
class PermutationDesign:
    """The group, stratum and number of copies of each sequence. Its copies are assigned one by one."""

    groups: IntArray
    strata: IntArray
    copies: IntArray

    @property
    def n_groups(self) -> int:
        return int(self.groups.max()) + 1

    def members(self) -> FloatArray:
        """Return the observed assignment: the (groups, sequences) copies of each sequence in each group."""
        return (self.groups == np.arange(self.n_groups)[:, None]) * self.copies.astype(np.float64)

    def mixed_strata(self) -> list[tuple[IntArray, IntArray]]:
        """Return the sequences and the group sizes of each stratum that holds more than one group."""
        order = np.argsort(self.strata, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(self.strata[order])) + 1)
        sized = ((one, np.bincount(self.groups[one], self.copies[one], self.n_groups)) for one in parts)
        return [(one, sizes.astype(np.int64)) for one, sizes in sized if np.count_nonzero(sizes) > 1]

    def log_assignments(self) -> float:
        """Return the log of the number of distinct assignments."""
        return sum(gammaln(sizes.sum() + 1) - gammaln(sizes + 1).sum() for _, sizes in self.mixed_strata())


def _orderings(sizes: IntArray) -> Iterator[IntArray]:
    """Yield every distinct order of `sizes[g]` labels of each group g."""
    largest = int(sizes.argmax())
    others = np.where(np.arange(len(sizes)) == largest, 0, sizes)
    # Order the smaller groups among themselves, choose their places, and fill the rest with the largest.
    for inner in _orderings(others) if others.any() else [np.empty(0, dtype=np.int64)]:
        for places in itertools.combinations(range(sizes.sum()), len(inner)):
            labels = np.full(sizes.sum(), largest)
            labels[list(places)] = inner
            yield labels


def every_assignment(design: PermutationDesign, batch: int) -> Iterator[FloatArray]:
    """Yield all assignments, in arrays of (groups - 1, at most `batch`, sequences). The last group has the rest."""
    strata, observed = design.mixed_strata(), design.members()
    assignments = itertools.product(*(_orderings(sizes) for _, sizes in strata))
    while chosen := list(itertools.islice(assignments, batch)):
        members = np.repeat(observed[:-1, None], len(chosen), axis=1)
        for labels, (sequences, _) in zip(zip(*chosen, strict=True), strata, strict=True):
            in_group = np.array(labels) == np.arange(design.n_groups - 1)[:, None, None]
            copies = design.copies[sequences]
            members[:, :, sequences] = np.add.reduceat(
                in_group.astype(float), copies.cumsum() - copies, axis=2
            )
        yield members


def random_assignments(
    design: PermutationDesign, count: int, batch: int, rng: np.random.Generator
) -> Iterator[FloatArray]:
    """Yield `count` random assignments, in the form of `every_assignment`."""
    strata, observed = design.mixed_strata(), design.members()
    for size in np.diff([*range(0, count, batch), count]):
        members = np.repeat(observed[:-1, None], size, axis=1)
        for sequences, sizes in strata:
            if sizes.sum() == len(sequences):  # each sequence has one copy, so the labels are just shuffled
                labels = rng.permuted(np.tile(design.groups[sequences], (size, 1)), axis=1)
                members[:, :, sequences] = labels == np.arange(design.n_groups - 1)[:, None, None]
                continue
            for draw in range(size):
                left = design.copies[sequences]
                for group, wanted in enumerate(sizes[:-1]):
                    members[group, draw, sequences] = taken = rng.multivariate_hypergeometric(left, wanted)
                    left = left - taken
        yield members


class PermutationResult(NamedTuple):
    """The p-values. Each array has one entry per past, and a last one for the sum over the pasts."""

    p_values: FloatArray
    smallest: FloatArray  # the p-value of the most extreme assignment
    n_assignments: int
    exact: bool


def permutation_test(
    counts: SequenceCounts, design: PermutationDesign, n_permutations: int, rng: np.random.Generator
) -> PermutationResult:
    """Try every assignment if there are at most `n_permutations`, or else that many random ones."""

    def scores(members: FloatArray) -> FloatArray:
        by_past = counts.scores(members)
        return np.column_stack([by_past, by_past.sum(axis=1)])

    exact = design.log_assignments() <= math.log(n_permutations) + _TIE
    batch = max(1, _CELLS_PER_BATCH // (design.n_groups * max(len(design.groups), counts.width)))
    assignments = (
        every_assignment(design, batch) if exact else random_assignments(design, n_permutations, batch, rng)
    )
    # `at_least` counts the assignments that reach the observed statistic, and `at_top` those at the highest so far.
    observed = top = scores(design.members()[:-1, None])[0]
    own = 0 if exact else 1  # among random assignments, the observed one counts too
    total = own
    at_least, at_top = np.full(len(observed), total), np.full(len(observed), total)
    for members in assignments:
        null = scores(members)
        highest = np.maximum(top, null.max(axis=0))
        at_top[top < highest * (1 - _TIE)] = 0  # those counted so far are no longer the most extreme
        at_top += (null >= highest * (1 - _TIE)).sum(axis=0)
        at_least += (null >= observed * (1 - _TIE)).sum(axis=0)
        top, total = highest, total + len(null)
    return PermutationResult(at_least / total, at_top / total, total - own, exact)
