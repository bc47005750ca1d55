"""How many starts of a fit reached its best optimum, for likelihoods that have several local maxima.

A maximum that one start alone has found may not be the highest, and another seed may give another answer. So
every fit from several starts says how many agreed, in the same words, and warns if none did.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.errors import ConvergenceWarning, warn

SAME_OPTIMUM = 0.05
"""Log-likelihoods this close count as one optimum: a likelihood ratio of 1.05 changes no conclusion."""


class StartCount(NamedTuple):
    """The number of starts that were run, and the number of those that ended at the best optimum."""

    n_starts: int
    n_best: int

    @classmethod
    def of(cls, logliks: Sequence[float] | FloatArray, tolerance: float = SAME_OPTIMUM) -> "StartCount":
        """Count from the final log-likelihood of each start. A start that failed may give NaN."""
        values = np.nan_to_num(np.asarray(logliks, dtype=np.float64), nan=-np.inf, neginf=-np.inf)
        return cls(len(values), int(np.count_nonzero(values >= values.max() - tolerance)))

    def report(self, remedy: str = "Raise n_starts.") -> str:
        """Return the sentence for the notes of a fit, and warn if only one of several starts was best."""
        if self.n_starts == 1:
            return "The fit ran from one start, so a better optimum may exist."
        note = f"{self.n_best} of {self.n_starts} starts reached the best log-likelihood."
        if self.n_best == 1:
            note += f" A better optimum may exist, and another seed may give another answer. {remedy}"
            warn(note, ConvergenceWarning)
        return note
