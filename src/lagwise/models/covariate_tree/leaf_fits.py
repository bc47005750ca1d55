"""What is kept of each leaf of the chosen tree, for the summary and the plot of the tree."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.saved import Array, Key, Number, Probabilities


@dataclass(frozen=True, eq=False)
class LeafFit:
    """One leaf. Only a tree in blocks uses `step`, `estimates` and `errors`; see also `joint.estimates.ContextFit`.

    Attributes
    ----------
    node
        Its number in the chosen tree.
    step
        How many blocks of covariates it has after the intercept. Each block is one lag; see `blocks.terms`.
    weight
        The weight of its rows, or 0 for given coefficients.
    shares
        The share of each next state, or for given coefficients the probabilities where all covariates are 0.
    estimates, errors
        (states - 1, columns) log-odds in the user's units, and their standard errors. A dropped column has NaN.
    separated
        Whether some coefficient has no finite maximum-likelihood estimate.
    probability
        The posterior probability that the node is a context, or NaN if the method has none.
    """

    node: int
    step: int
    weight: Annotated[float, Number(0)]
    shares: Annotated[FloatArray, Probabilities("n_states"), Key("law")]
    estimates: Annotated[FloatArray, Array(np.float64, "n_free", "width", low=-np.inf, high=np.inf, nan=True)]
    errors: Annotated[FloatArray, Array(np.float64, "n_free", "width", low=0, high=np.inf, nan=True)]
    separated: bool
    probability: Annotated[float, Number(0, 1, nan=True)]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Pickles of format 1 hold `shares` under the name that it has in files."""
        vars(self).update({"shares" if name == "law" else name: value for name, value in state.items()})
