"""An approximation to the information matrix of a sparse logit, which designs that share terms can share.

A row gives each of the K next states a *score*, and its probabilities p are their softmax. The information is minus
the Hessian of the log-likelihood.

The exact information of a row's K scores is diag(p) - p p'. It is replaced by the diagonal matrix
p (1 - p) K / (K - 1), applied to the scores less their mean. That is exact for two states, and for equal
probabilities. The information is then a sum of one matrix per state, over that state's free coefficients and the
tied ones. On long data it is estimated from a sample of the rows.

A *free* column has a coefficient for each next state, and a *tied* one has a single coefficient. A design's `layout`
numbers the free columns first, and gives each term's numbers as `columns[name]`. A name means the same columns in
every design, which is how a matrix is carried from one to the next.
"""

from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.term_logit.design import TermDesign
from lagwise.numerics.term_logit.layout import CoefficientLayout

_MOST_ROWS = 6_000  # this pass costs the square of a row's entries, and would otherwise dominate a fit
# The least share of the rows to sample. A smaller one would miss cells whose information is far above their prior's.
_LEAST_SHARE = 0.08
# The seed is one that no user is likely to choose. If data were simulated from the same uniform numbers, the rows with
# small numbers would be both the sampled ones and those in one state.
_SEED = 0x7E51_0617
# The information p (1 - p) of one row with p = 1/2. A coefficient with less is taken as unrelated to the others.
_SLIGHT = 0.25
_OUTDATED = 0.15  # the relative change in the rows' variances at which the information is computed again


class _SampledRows(NamedTuple):
    """The rows from which the information is estimated."""

    rows: IntArray
    weights: FloatArray  # each row's weight divided by its chance of being drawn, so that sums are unbiased
    probabilities: FloatArray  # (sampled rows, states)

    @classmethod
    def of(cls, weights: FloatArray, probabilities: FloatArray) -> "_SampledRows":
        """Draw rows in proportion to their weight and their total variance, as uncertain rows inform most."""
        chances = np.sign(weights)  # if they are few enough, all rows with a weight are taken
        size = max(_MOST_ROWS, chances.sum() * _LEAST_SHARE)
        if chances.sum() > size:
            # The variance is 1 - sum(p^2). The extra 0.02 gives even a certain row a chance.
            chances = weights * (1.02 - np.einsum("ij,ij->i", probabilities, probabilities))
            chances = np.minimum(chances * (size / chances.sum()), 1)
        rows = np.flatnonzero(np.random.default_rng(_SEED).random(len(chances)) < chances)
        return cls(rows, weights[rows] / chances[rows], probabilities[rows])


class TermInformation(NamedTuple):
    """The information of a design at some probabilities: a matrix for each state, or just one for two states."""

    layout: CoefficientLayout
    sample: _SampledRows
    diagonals: FloatArray  # (matrices, all columns)
    # The columns of each matrix: the free ones with more than slight information, and the tied ones.
    columns: list[IntArray]
    matrices: list[FloatArray]

    @classmethod
    def at(cls, design: TermDesign, weights: FloatArray, probabilities: FloatArray) -> "TermInformation":
        """Compute it for rows with these weights and (rows, states) probabilities."""
        n_states = design.layout.n_states
        n_matrices = 1 if n_states == 2 else n_states
        of_no_terms = cls(
            layout=CoefficientLayout({}, n_states),
            sample=_SampledRows.of(weights, probabilities),
            diagonals=np.zeros((n_matrices, 0)),
            columns=[np.zeros(0, np.int64)] * n_matrices,
            matrices=[np.zeros((0, 0))] * n_matrices,
        )
        return of_no_terms.for_design(design)

    def holds_at(self, probabilities: FloatArray) -> bool:
        """Say whether it is still close enough at other (rows, states) probabilities of the same rows."""
        rows, weights, own = self.sample
        before, now = own * (1 - own), probabilities[rows] * (1 - probabilities[rows])
        return bool((weights @ np.abs(now - before)).sum() <= _OUTDATED * (weights @ before).sum())

    def for_design(self, design: TermDesign) -> "TermInformation":
        """Return that of another design at the same probabilities. Only its new terms cost a pass over the rows."""
        layout = design.layout
        old_numbers = np.full(layout.width, -1)  # of each column, in the present layout
        for name in layout.columns.keys() & self.layout.columns.keys():
            old_numbers[layout.columns[name]] = self.layout.columns[name]
        new, old = np.flatnonzero(old_numbers < 0), np.flatnonzero(old_numbers >= 0)
        # For each state, this has the (new columns, all columns) rows of its matrix.
        products = design.passes.new_information(*self.sample, new) if len(new) else []

        diagonals = np.empty((len(self.matrices), layout.width))
        diagonals[:, old] = self.diagonals[:, old_numbers[old]]
        # Among the new columns, `products` and its transpose add up to the matrix, so its diagonal is a half.
        for state, of_state in enumerate(products):
            diagonals[state, new] = 2 * of_state[np.arange(len(new)), new]
        informed = (diagonals > _SLIGHT) | (np.arange(layout.width) >= layout.n_free)

        columns, matrices = [np.flatnonzero(of_state) for of_state in informed], []
        for state, own in enumerate(columns):
            is_new = old_numbers[own] < 0
            matrix = np.zeros((len(own), len(own)))
            if not is_new.all():
                # Copy the entries between old columns. A new column's number is -1, so it gets the entries of place 0:
                # its column is cleared here, and its row is overwritten below.
                old_places = np.searchsorted(self.columns[state], old_numbers[own])
                matrix = self.matrices[state][old_places].take(old_places, axis=1)
                matrix[:, is_new] = 0
            if is_new.any():
                new_rows = products[state][informed[state, new]].take(own, axis=1)
                matrix[is_new] = new_rows
                matrix[:, is_new] += new_rows.T
            matrices.append(matrix)
        return TermInformation(layout, self.sample, diagonals, columns, matrices)
