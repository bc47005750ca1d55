"""A fitted hidden chain as it is saved: its parameters, their errors, and the names of its hidden states.

`fitting` and `given` make it, and the estimator and `summary` read it. The functions below name hidden states by the
labels that they emit. Some names also look at *regimes*: hidden states whose next label depends on the past labels.

`parameters` has three kinds of table: the first hidden state, the hidden transitions, and each series' emissions. An
emission table has a column for each label, and depends on the hidden state and on the context, which is the last
`order` labels. The annotations of the fields declare how each is saved and checked.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from lagwise.arrays import FloatArray
from lagwise.data.coding.coded import features_of
from lagwise.data.coding.schema import Schema
from lagwise.models.base.fields import Fields
from lagwise.models.hidden_chain.parameters import HiddenParameters, whole_contexts
from lagwise.models.hidden_chain.standard_errors import HiddenErrors
from lagwise.saved import Array, Probabilities

TRIED_COLUMNS = ("loglik", "n_params", "bic", "bic_without_covariates")

_MOSTLY = 2 / 3  # the share of a hidden state's rows that the labels in its name must hold
_STANDS_OUT = 1.25  # times an even share
_MOST_SERIES = 3  # that a name speaks of


@dataclass(frozen=True, eq=False)
class FittedHiddenChain:
    """The state of a `HiddenMarkovChain`. A model with given parameters has only the first four fields."""

    parameters: HiddenParameters
    are_labels: bool  # whether the hidden states are the labels themselves, recorded with error
    names: list[str]
    # The share of each label in each hidden state, over all contexts, with the series side by side.
    emitted: Annotated[FloatArray, Array(np.float64, None, "labels", low=0, high=1 + 1e-9)]
    shares: Annotated[FloatArray | None, Probabilities(None)] = None  # of the rows, in each hidden state
    errors: HiddenErrors | None = None
    # If the number of hidden states was chosen: a row of TRIED_COLUMNS for 1, 2, ... of them.
    tried: Annotated[FloatArray | None, Array(np.float64, None, len(TRIED_COLUMNS), nan=True)] = None
    unidentified: str = ""  # why the data do not determine the parameters, if they do not

    @property
    def label_shares(self) -> list[FloatArray]:
        """`emitted` as a (hidden states, labels) array for each series."""
        n_labels = [table.allowed.shape[1] for table in self.parameters.emissions]
        return np.split(self.emitted, np.cumsum(n_labels)[:-1], axis=1)

    @classmethod
    def read(cls, fields: Fields, schema: Schema) -> "FittedHiddenChain":
        """Read the saved fields, and check every shape that the kernels and the summary rely on."""
        fitted = fields.read(cls, labels=sum(schema.n_states), features=len(features_of(schema.covariates)))
        parameters, hidden = fitted.parameters, fitted.parameters.n_hidden
        fields.require(parameters.fits_states(schema.n_states), "has tables of the wrong shapes")
        fields.require(
            len(fitted.names) == len(set(fitted.names)) == hidden, "needs a name for each hidden state"
        )
        fields.require(
            not fitted.are_labels or set(schema.n_states) == {hidden}, "needs a hidden state per label"
        )
        fields.require(len(fitted.emitted) == hidden, "needs the labels of each hidden state")
        fields.require(
            fitted.shares is None or len(fitted.shares) == hidden, "needs a share for each hidden state"
        )
        fields.require(
            fitted.tried is None or len(fitted.tried) >= hidden, "has more hidden states than were tried"
        )
        if fitted.errors is not None:
            shapes = [table.coefficients.shape for table in parameters.tables]
            fields.require(
                [one.log_odds.shape for one in fitted.errors.tables] == shapes,
                "has errors of the wrong shapes",
            )
        return fitted


def _by_labels(shares: FloatArray, labels: Sequence[Any]) -> str:
    """Name one distribution by its commonest label or its two commonest, if they stand out."""
    commonest = np.argsort(-shares.round(6), kind="stable")[:2]  # rounding error must not break a tie
    if shares[commonest[0]] >= _MOSTLY:
        return f"mostly {labels[commonest[0]]}"
    if len(shares) > 2 and shares[commonest].sum() >= max(_MOSTLY, _STANDS_OUT * 2 / len(shares)):
        return " or ".join(str(labels[code]) for code in sorted(commonest))
    return f"often {labels[commonest[0]]}" if shares[commonest[0]] >= _STANDS_OUT / len(shares) else "mixed"


def repeat_probabilities(parameters: HiddenParameters, label_shares: FloatArray) -> FloatArray:
    """Return each regime's probability that a label of the first series repeats the last, for `order` above 0."""
    count = label_shares.shape[1]
    # The emissions after pasts that lie within their sequence, averaged over all past labels but the last.
    table = parameters.label_probabilities(series=0)[:, whole_contexts(count, parameters.order)]
    by_last_label = table.reshape(parameters.n_hidden, -1, count, count).mean(axis=1)
    return (by_last_label.diagonal(axis1=1, axis2=2) * label_shares).sum(axis=1)


def names_by_emissions(
    parameters: HiddenParameters, label_shares: list[FloatArray], schema: Schema
) -> list[str]:
    """Name each hidden state by what it emits, such as "mostly wet". Names that would repeat get a number.

    Regimes can share their labels and differ only in how long those last, so their names also tell that.
    """
    names = [
        " / ".join(
            _by_labels(shares[state], one.labels)
            for shares, one in zip(label_shares[:_MOST_SERIES], schema.series, strict=False)
        )
        for state in range(parameters.n_hidden)
    ]
    if parameters.order:
        repeats = repeat_probabilities(parameters, label_shares[0])
        names = [f"{name}, repeats {share:.0%}" for name, share in zip(names, repeats, strict=True)]
    counts = Counter(names)
    return [
        name if counts[name] == 1 else f"{name} ({names[:state].count(name) + 1})"
        for state, name in enumerate(names)
    ]
