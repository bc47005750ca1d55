"""The normal (Laplace) approximation to the posterior of a sparse logit's coefficients.

A *free* column has a coefficient for each next state, and a *tied* one has a single coefficient, which rows add to
one state or another. In the vector of coefficients the free ones come first, state by state, and the tied ones last.

The posterior's precision matrix is the information plus the prior's. The states meet in it only through the tied
coefficients, so that matrix has a block A for each state's free coefficients, a link B from each block to the tied
ones, and a corner D. It is inverted through the Schur complement S = D - sum(B' A^-1 B), which is the precision of
the tied coefficients. The links matter: tied columns often lie in the span of free ones, and would count twice.

`TermInformation` has one matrix for each state, over the `columns` that it lists: the free ones that the data inform,
and then all the tied ones. Any other free coefficient is *lone*: it is taken as unrelated to the rest, and only its
entry of `diagonals` is used. With two states every column is tied, so there is one matrix and no block.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.term_logit.information import TermInformation

# Indicators sum to 1, so the information is singular. A prior below this share of it would drown in its rounding.
_LEAST_PRIOR_SHARE = 1e-9


class _StateBlock(NamedTuple):
    """The free coefficients of one state that the data inform."""

    places: IntArray  # in the vector of coefficients
    factor: FloatArray  # A^-1 = factor' factor, which is their covariance given the tied coefficients
    regression: FloatArray  # A^-1 B, (free, tied): how far they fall as each tied coefficient rises


def _inverse_root(information: FloatArray, prior: FloatArray) -> tuple[FloatArray, float]:
    """Return the inverse Cholesky factor of `information` + diag(`prior`), and the log of its Occam factor.

    The Occam factor is sqrt(det(prior) / det(posterior precision)): the share of the prior's volume that is left.
    """
    if not len(prior):
        return information, 0.0
    precision = information.copy()
    precision.flat[:: len(prior) + 1] += prior
    # LAPACK's `dpotrf` gives the Cholesky factor, and `dtrtri` inverts a triangular matrix.
    root = lapack.dpotrf(precision.T, lower=1, overwrite_a=1)[0]
    log_occam = np.log(prior / root.diagonal() ** 2).sum() / 2
    return lapack.dtrtri(root, lower=1, overwrite_c=1)[0], float(log_occam)


class TermPosterior:
    """The posterior's covariance, in factors, for an `information` and the prior `precision` of each coefficient.

    Attributes
    ----------
    log_occam
        The log of the Occam factor. The log evidence is this plus the log-likelihood and the log prior density's
        exponent at the mode.
    """

    def __init__(self, information: TermInformation, precision: FloatArray) -> None:
        layout, n_free, n_tied = information.layout, information.layout.n_free, information.layout.n_tied
        self.information, self.layout, self.precision = information, layout, precision
        self._tied = slice(layout.size - n_tied, None)
        # Adding a constant to every state's score changes nothing, so K blocks count as K - 1.
        self._block_share = 1 - 1 / layout.n_states
        # The information's diagonal, in the order of the coefficients. A tied one gets a part from every state.
        diagonal = np.append(information.diagonals[:, :n_free], information.diagonals[:, n_free:].sum(axis=0))
        prior = np.maximum(precision, _LEAST_PRIOR_SHARE * diagonal)
        # A free coefficient outside the blocks stands alone, and keeps this share of its prior variance.
        # The entry is 1 for every other coefficient.
        self._lone_shares = 1 / (1 + diagonal / prior)
        self._lone_shares[self._tied] = 1

        self._blocks: list[_StateBlock] = []
        self.log_occam, schur = 0.0, np.zeros((n_tied, n_tied))
        for state, (columns, matrix) in enumerate(
            zip(information.columns, information.matrices, strict=True)
        ):
            n_own = len(columns) - n_tied
            schur += matrix[n_own:, n_own:]
            if n_own:
                places = columns[:n_own] + state * n_free
                factor, log_occam = _inverse_root(matrix[:n_own, :n_own], prior[places])
                link = factor @ matrix[:n_own, n_own:]
                schur -= link.T @ link
                self._blocks.append(_StateBlock(places, factor, factor.T @ link))
                self.log_occam += self._block_share * log_occam
                self._lone_shares[places] = 1
        self._tied_factor, log_occam = _inverse_root(schur, prior[self._tied])
        self.log_occam += log_occam + self._block_share * np.log(self._lone_shares).sum() / 2

    def covariance_times(self, vector: FloatArray) -> FloatArray:
        """Return the covariance times `vector`, with each free column's part centred over the states.

        For a vector with the parts v of each block and u of the tied coefficients, the tied part of the result is
        t = S^-1 (u - sum(B' A^-1 v)), and a block's part is A^-1 v - A^-1 B t. S^-1 is F'F, for F = `_tied_factor`.
        """
        product = vector * self._lone_shares / self.precision
        reduced = vector[self._tied] - sum(vector[block.places] @ block.regression for block in self._blocks)
        tied = product[self._tied] = self._tied_factor @ reduced @ self._tied_factor
        for places, factor, regression in self._blocks:
            product[places] = factor @ vector[places] @ factor - regression @ tied
        free = self.layout.free_part(product)
        free -= free.sum(axis=0) / len(free)
        return product

    def determined(self) -> FloatArray:
        """Return how far the data decide each coefficient: 1 - posterior variance / prior variance.

        These add up to the effective number of parameters. A block's covariance is A^-1 + R S^-1 R', where R is its
        `regression`. The second part is the uncertainty that reaches it through the tied coefficients.
        """
        shares, tied = self._block_share * (1 - self._lone_shares), self._tied_factor
        shares[self._tied] = 1 - self.precision[self._tied] * np.einsum("ij,ij->j", tied, tied)
        for places, factor, regression in self._blocks:
            through_tied, prior = tied @ regression.T, self.precision[places]
            shares[places] = self._block_share * (1 - prior * np.einsum("ij,ij->j", factor, factor))
            shares[places] -= prior * np.einsum("ij,ij->j", through_tied, through_tied)
        return np.maximum(shares, 0)

    def log_bayes_factor(self, theta: FloatArray, chosen: FloatArray) -> float:
        """Return the evidence that the coefficients at which `chosen` is 1 are not all 0, given the mode `theta`.

        It is the Savage-Dickey ratio of the prior's density at 0 to the posterior's. With C the posterior
        covariance of those coefficients and P their prior precision, that is (theta' C^-1 theta + log det(C P)) / 2.
        The free ones' C is a block per state plus a part through the tied ones, which Woodbury's identity inverts.
        """
        # `total` gathers twice the result. First come the lone coefficients, each with the variance share / precision.
        distances = (self._lone_shares < 1) * self.precision * theta**2 / self._lone_shares
        total = chosen @ (distances + self._block_share * np.log(self._lone_shares))

        # The blocks, as if the tied coefficients were known, and the sums that Woodbury's correction needs.
        # The covariance of the chosen free ones is V + U U', where V is each block's `covariance` and U its `link`.
        # `capacitance` is I + U' V^-1 U, and `shift` is U' V^-1 theta.
        capacitance, shift = np.eye(self.layout.n_tied), np.zeros(self.layout.n_tied)
        for places, factor, regression in self._blocks:
            kept = chosen[places] > 0
            covariance, values = factor[:, kept].T @ factor[:, kept], theta[places[kept]]
            link = -regression[kept] @ self._tied_factor.T
            solved = np.linalg.solve(covariance, np.column_stack([values, link]))
            log_determinant = np.linalg.slogdet(covariance * self.precision[places[kept]])[1]
            total += values @ solved[:, 0] + self._block_share * log_determinant
            capacitance += link.T @ solved[:, 1:]
            shift += link.T @ solved[:, 0]
        kept = chosen[self._tied] > 0
        own = self._tied_factor[:, kept]
        solved = np.linalg.solve(capacitance, np.column_stack([shift, own]))
        total += np.linalg.slogdet(capacitance)[1] - shift @ solved[:, 0]

        # The chosen tied coefficients, given that the chosen free ones are 0.
        covariance, values = own.T @ solved[:, 1:], theta[self._tied][kept] - own.T @ solved[:, 0]
        total += values @ np.linalg.solve(covariance, values)
        return float(total + np.linalg.slogdet(covariance * self.precision[self._tied][kept])[1]) / 2
