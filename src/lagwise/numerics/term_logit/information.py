"""The information of a design at some laws, kept so that designs which share terms can share the work."""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.term_logit.design import Design
from lagwise.numerics.term_logit.layout import Layout

_MOST_ROWS = 6_000
_LEAST_SHARE = 0.08  # or the sample would miss cells whose information is far above their prior's
_SEED = 0x7E51_0617  # no usual one: data simulated from the same draws would give a sample of one state
_SLIGHT = 0.25  # a free coefficient with less information is taken as unrelated to the others
_MOVED = 0.15  # the relative change in the laws' variances at which the information is outdated


class _Sample(NamedTuple):
    rows: IntArray
    weights: FloatArray
    laws: FloatArray

    @classmethod
    def of(cls, weights: FloatArray, laws: FloatArray) -> "_Sample":
        """Uncertain rows are likelier, as they inform most."""
        chances = np.sign(weights)
        if chances.sum() > (size := max(_MOST_ROWS, chances.sum() * _LEAST_SHARE)):
            chances = weights * (1.02 - np.einsum("ij,ij->i", laws, laws))
            chances = np.minimum(chances * (size / chances.sum()), 1)
        rows = np.flatnonzero(np.random.default_rng(_SEED).random(len(chances)) < chances)
        return cls(rows, weights[rows] / chances[rows], laws[rows])


class Information(NamedTuple):
    """Each state has its own, without the blocks between states. Two states have one, which is exact."""

    layout: Layout
    sample: _Sample
    diagonals: FloatArray  # (states, columns)
    columns: list[IntArray]  # those of each state's matrix: the free ones that are informed, and all the tied
    matrices: list[FloatArray]

    @classmethod
    def at(cls, design: Design, weights: FloatArray, laws: FloatArray) -> "Information":
        n_states = design.layout.n_states
        count = 1 if n_states == 2 else n_states
        nothing = np.zeros((count, 0)), [np.zeros(0, np.int64)] * count, [np.zeros((0, 0))] * count
        return cls(Layout({}, n_states), _Sample.of(weights, laws), *nothing).carried_to(design)

    def holds_at(self, laws: FloatArray) -> bool:
        rows, weights, own = self.sample
        before, now = own * (1 - own), laws[rows] * (1 - laws[rows])
        return bool((weights @ np.abs(now - before)).sum() <= _MOVED * (weights @ before).sum())

    def carried_to(self, design: Design) -> "Information":
        """At the same laws. Only the terms that are new cost a pass over the rows."""
        layout = design.layout
        sources = np.full(layout.width, -1)  # each column's number here
        for name in layout.columns.keys() & self.layout.columns.keys():
            sources[layout.columns[name]] = self.layout.columns[name]
        new, old = np.flatnonzero(sources < 0), np.flatnonzero(sources >= 0)
        diagonals = np.empty((len(self.matrices), layout.width))
        diagonals[:, old] = self.diagonals[:, sources[old]]
        halves = design.passes.halves(*self.sample, new) if len(new) else []
        for diagonal, half in zip(diagonals, halves, strict=False):
            diagonal[new] = 2 * half[np.arange(len(new)), new]
        informed = (diagonals > _SLIGHT) | (np.arange(layout.width) >= layout.n_free)
        columns, matrices = list(map(np.flatnonzero, informed)), []
        for state, own in enumerate(columns):
            at, added = np.searchsorted(self.columns[state], sources[own]), sources[own] < 0
            matrix = np.zeros((len(own), len(own)))
            if not added.all():
                matrix = self.matrices[state][at].take(at, axis=1)
                matrix[:, added] = 0
            if added.any():
                lines = halves[state][informed[state, new]].take(own, axis=1)
                matrix[added] = lines
                matrix[:, added] += lines.T
            matrices.append(matrix)
        return Information(layout, self.sample, diagonals, columns, matrices)
