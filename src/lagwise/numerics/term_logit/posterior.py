"""The normal approximation to the posterior of a design's coefficients."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from lagwise.arrays import FloatArray, IntArray
from lagwise.numerics.term_logit.information import Information


class _Block(NamedTuple):
    """The free coefficients of one state that the data inform."""

    places: IntArray
    factor: FloatArray  # their covariance given the tied coefficients is factor' factor
    pull: FloatArray  # (free, tied): how far they fall as each tied coefficient rises


def _inverse_root(matrix: FloatArray, prior: FloatArray) -> tuple[FloatArray, float]:
    """Of `matrix` plus the prior, and the log of its Occam factor."""
    if not len(prior):
        return matrix, 0.0
    matrix = matrix.copy()
    matrix.flat[:: len(prior) + 1] += prior
    root = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)[0]
    log_occam = np.log(prior / root.diagonal() ** 2).sum() / 2
    return lapack.dtrtri(root, lower=1, overwrite_c=1)[0], float(log_occam)


class Posterior:
    """The states meet only through the tied coefficients, so each state's block is solved by itself.

    Tied columns often lie in the span of free ones, so leaving that link out would count them twice.
    """

    def __init__(self, information: Information, precision: FloatArray) -> None:
        layout, n_free, n_tied = information.layout, information.layout.n_free, information.layout.n_tied
        self.information, self.layout, self.precision = information, layout, precision
        # Adding a constant to every state changes nothing, so the free blocks count one state less.
        self._share, self._tied = 1 - 1 / layout.n_states, slice(layout.size - n_tied, None)
        diagonal = np.append(information.diagonals[:, :n_free], information.diagonals[:, n_free:].sum(axis=0))
        # Indicators sum to 1, so the information is singular, and the prior alone could drown in its rounding.
        prior = np.maximum(precision, 1e-9 * diagonal)
        self._alone = 1 / (
            1 + diagonal / prior
        )  # the posterior's share of the prior variance, outside the blocks
        self._alone[self._tied] = 1
        self._blocks, self.log_occam, rest = list[_Block](), 0.0, np.zeros((n_tied, n_tied))
        for state, (columns, matrix) in enumerate(
            zip(information.columns, information.matrices, strict=True)
        ):
            cut = len(columns) - n_tied
            rest += matrix[cut:, cut:]
            if cut:
                places = columns[:cut] + state * n_free
                factor, log_occam = _inverse_root(matrix[:cut, :cut], prior[places])
                link = factor @ matrix[:cut, cut:]
                rest -= link.T @ link
                self._blocks.append(_Block(places, factor, factor.T @ link))
                self.log_occam += self._share * log_occam
                self._alone[places] = 1
        self._tied_factor, log_occam = _inverse_root(rest, prior[self._tied])
        self.log_occam += log_occam + self._share * np.log(self._alone).sum() / 2

    def times(self, vector: FloatArray) -> FloatArray:
        """The covariance times `vector`, centred over the states."""
        product = vector * self._alone / self.precision
        left = vector[self._tied] - sum(vector[block.places] @ block.pull for block in self._blocks)
        tied = product[self._tied] = self._tied_factor @ left @ self._tied_factor
        for places, factor, pull in self._blocks:
            product[places] = factor @ vector[places] @ factor - pull @ tied
        free = self.layout.parts(product)[0]
        free -= free.sum(axis=0) / len(free)
        return product

    def determined(self) -> FloatArray:
        """How far the data, and not the prior, decide each coefficient."""
        found, tied = self._share * (1 - self._alone), self._tied_factor
        found[self._tied] = 1 - self.precision[self._tied] * np.einsum("ij,ij->j", tied, tied)
        for places, factor, pull in self._blocks:
            through_tied, prior = tied @ pull.T, self.precision[places]
            found[places] = self._share * (1 - prior * np.einsum("ij,ij->j", factor, factor))
            found[places] -= prior * np.einsum("ij,ij->j", through_tied, through_tied)
        return np.maximum(found, 0)

    def log_bayes_factor(self, theta: FloatArray, chosen: FloatArray) -> float:
        """The Savage-Dickey ratio for the coefficients at which `chosen` is 1.

        The free ones' covariance is a block per state plus a part through the tied, which Woodbury's identity solves.
        """
        tied_kept = chosen[self._tied] > 0
        distances = (self._alone < 1) * self.precision * theta**2 / self._alone
        total = chosen @ (distances + self._share * np.log(self._alone))
        inner, shift = np.eye(len(tied_kept)), np.zeros(len(tied_kept))
        for places, factor, pull in self._blocks:
            kept = chosen[places] > 0
            spread, values = factor[:, kept].T @ factor[:, kept], theta[places[kept]]
            link = -pull[kept] @ self._tied_factor.T
            solved = np.linalg.solve(spread, np.column_stack([values, link]))
            total += (
                values @ solved[:, 0]
                + self._share * np.linalg.slogdet(spread * self.precision[places[kept]])[1]
            )
            inner += link.T @ solved[:, 1:]
            shift += link.T @ solved[:, 0]
        # What is left is the tied coefficients' own ratio, given that the chosen free ones are 0.
        own = self._tied_factor[:, tied_kept]
        solved = np.linalg.solve(inner, np.column_stack([shift, own]))
        total += np.linalg.slogdet(inner)[1] - shift @ solved[:, 0]
        spread, values = own.T @ solved[:, 1:], theta[self._tied][tied_kept] - own.T @ solved[:, 0]
        total += values @ np.linalg.solve(spread, values)
        return float(total + np.linalg.slogdet(spread * self.precision[self._tied][tied_kept])[1]) / 2
