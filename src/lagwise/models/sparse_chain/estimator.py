"""The estimator `SparseMarkovChain`: pasts fall into classes, and each class has one next-state distribution.

It fits a full chain, and then `clustering` groups that chain's pasts. Only *whole* pasts are clustered: those that
no hole or start of a sequence cuts short. Starts and holes can make a higher order predict better than the one that
is reported. That order is `furthest`, and its classes are kept as `predictive`.
"""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import xlogy

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label
from lagwise.data.coding.schema import Schema
from lagwise.data.tables.columns import is_collection
from lagwise.display.summary import Summary
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.arguments import check_integer
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.given_probabilities import given_probabilities
from lagwise.models.base.records import Fit
from lagwise.models.shared.chains.counts import WHOLE
from lagwise.models.shared.chains.fitted import Chain, declare_states, fit_chain, rows_of_chain
from lagwise.models.shared.chains.given import complete_chain, given_pasts
from lagwise.models.shared.chains.given_layouts import labels_in
from lagwise.models.shared.chains.orders import MAX_ORDER
from lagwise.models.shared.chains.tables import notes_on_pasts
from lagwise.models.sparse_chain import clustering
from lagwise.models.sparse_chain.fitted import MAX_STATES, FittedClasses, counts_of
from lagwise.models.sparse_chain.orders import evidence_of_orders
from lagwise.models.sparse_chain.summary import describe, picture

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _loglik(counts: FloatArray) -> float:
    """Return the log-likelihood of (rows, states) counts under each row's own frequencies."""
    return float(xlogy(counts, counts / counts.sum(axis=1, keepdims=True)).sum())


def _clustered(chain: Chain, evidence: FloatArray) -> FittedClasses:
    """Cluster the chain's whole pasts, and number the classes from the commonest."""
    counts = counts_of(chain.tree, chain.tree.whole_pasts())
    classes = clustering.cluster(counts).classes
    ranks = np.argsort(np.argsort(-clustering.pooled(counts, classes).sum(axis=1), kind="stable"))
    return FittedClasses.of(chain, ranks[classes], evidence, fitted=True)


class SparseMarkovChain(SequenceModel):
    """A Markov chain whose pasts are clustered freely into classes that share a next-state distribution.

    Parameters
    ----------
    order
        The length of a past, or `"auto"` for the order of highest evidence.
    max_order
        The highest order tried. By default it grows with the number of rows.
    initial
        `"condition"` leaves out rows whose past runs out, `"use"` fits them, and `"auto"` conditions where
        that costs few rows.

    Examples
    --------
    >>> import lagwise as lw
    >>> lw.SparseMarkovChain(1).fit(list("abac") * 50).classes_
    [[('a',)], [('b',), ('c',)]]
    """

    _state: FittedClasses

    def __init__(
        self, order: int | str = "auto", *, max_order: int | None = None, initial: str = "auto"
    ) -> None:
        self.order = order
        self.max_order = max_order
        self.initial = initial

    @classmethod
    def from_parameters(cls, classes: Any, laws: Any, states: Any = None) -> Self:
        """Make a chain with given classes.

        Parameters
        ----------
        classes
            One list of pasts per class, as in `classes_`.
        laws
            The next-state distribution of each class.
        states
            The labels. By default they are the sorted ones that the pasts name.

        Returns
        -------
        SparseMarkovChain
            A chain that predicts and simulates, without a fit.
        """
        table = given_probabilities(
            "laws", laws, None if states is None else Schema.declare(states).series[0].labels
        )
        listed = is_collection(classes) and all(is_collection(one) and len(one) for one in classes)
        if not listed or table.ndim != 2 or len(table) != len(classes):
            raise LagwiseError(f"classes must hold one list of pasts per row of laws; got {brief(classes)}.")
        contexts = [past for one in classes for past in one]
        states = (labels_in(contexts) or None) if states is None else states
        n_states = check_integer("The number of states", table.shape[1], 1, MAX_STATES)
        schema = declare_states(states, n_states)
        pasts = given_pasts(contexts, schema.series[0].labels)
        numbers = np.repeat(np.arange(len(table)), [len(one) for one in classes])
        lags = list(range(1, check_integer("The order", pasts.shape[1], 0, MAX_ORDER) + 1))
        chain, rules, notes = complete_chain(pasts, table[numbers], lags, schema.series[0].labels)
        by_node = np.argsort(chain.smoothed.locate(pasts.astype(np.int32)))
        model = cls(len(lags))
        model._state = FittedClasses.of(chain, numbers[by_node], np.zeros(0), fitted=False)
        model._rules = rules
        return model._adopt(schema, table.size - len(table), lags, notes)

    def _fit(self, data: Coded) -> Fit:
        n_states, evidence, furthest = data.n_states[0], np.zeros(0), 0
        if n_states > MAX_STATES:
            raise LagwiseError(
                f"SparseMarkovChain takes at most {MAX_STATES} states, but the data have {n_states:,}. "
                "Use MarkovChain or ContextTree, or pool rare states with keep= (--keep)."
            )
        reach = None if self.max_order is None else check_integer("max_order", self.max_order, 0, MAX_ORDER)
        if isinstance(self.order, str) and self.order == "auto":
            evidence, furthest = evidence_of_orders(data, reach, self.initial)
            order = int(evidence.argmax())
            if self._rules and len(evidence) > 1:  # a rule makes the last state matter
                order = max(order, 1)
        else:
            order = check_integer("order, if not 'auto',", self.order, 0, MAX_ORDER)
        lags = list(range(1, order + 1))
        starts_apart = furthest > 0 and order == 0  # the past matters only through starts and holes
        chain, scores = fit_chain(data, rows_of_chain(data, lags, self.initial, starts_apart), lags)
        self._state = state = _clustered(chain, evidence)
        if furthest > order:
            longer, _ = fit_chain(
                data, data.fitting_rows(furthest, self.initial), list(range(1, furthest + 1))
            )
            self._state = state._replace(predictive=_clustered(longer, np.zeros(0)))
        counts, sums = state.counts, clustering.pooled(state.counts, state.classes)
        notes = notes_on_pasts(chain, self._labels, self._rules, starts_apart, furthest)
        if len(sums) > 0.9 * clustering.MAX_CLASSES:
            notes.append(
                f"The classes come near their limit of {clustering.MAX_CLASSES}. MarkovChain may predict better."
            )
        n_distributions = len(sums) + np.count_nonzero(chain.tree.kinds() != WHOLE)
        # In the full chain's log-likelihood, the part of the whole pasts is replaced by that of their classes.
        loglik = scores.loglik[-1] - _loglik(counts) + _loglik(sums)
        return Fit(loglik, float(n_distributions * (n_states - 1)), scores.n_obs, chain.lags, notes)

    def _memory(self) -> int:
        return max(len(one.chain.lags) for one in (self._state, self._state.predictive) if one)

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        state = self._state if self._state.predictive is None else self._state.predictive
        nodes = state.chain.locate(data, rows)
        probabilities, places = state.chain.probabilities(data, rows, nodes), state.place_of[nodes]
        if state.probabilities is not None:
            probabilities[places >= 0] = state.probabilities[places[places >= 0]]
        return probabilities

    def _without_smoothing(self) -> dict[str, Any]:
        state = self._state
        printed = state.table(self._labels).to_numpy()[state.classes]
        return {
            "_state": state._replace(
                chain=state.chain.without_smoothing(), probabilities=printed, predictive=None
            )
        }

    @property
    def order_(self) -> int:
        """The length of a past."""
        return len(self._check_fitted().lags)

    @property
    def classes_(self) -> list[list[tuple[Label, ...]]]:
        """The pasts of each class, as tuples of labels, oldest first. Classes and pasts go commonest first."""
        self._check_fitted()
        labels = self._labels
        return [
            [tuple(labels[step] for step in past) for past in one[:, ::-1].tolist()]
            for one in self._state.members()
        ]

    def transition_table(self) -> pd.DataFrame:
        """Give the unsmoothed probabilities of each class.

        Returns
        -------
        pandas.DataFrame
            One row per class, in the order of `classes_`, and one column per next state.
        """
        self._check_fitted()
        return self._state.table(self._labels)

    def _describe(self) -> Summary:
        return describe(self._state, self._labels)

    def plot(self) -> "Figure":
        """Draw the probabilities of each class, named by its commonest past.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from lagwise.display.figures.transitions import draw_transitions

        self._check_fitted()
        return draw_transitions(picture(self._state, self._labels))

    def _parameters(self) -> dict[str, Any]:
        return self._state.record()

    def _restore(self, fields: Fields) -> None:
        self._state = FittedClasses.read(fields, self._result.lags, len(self._labels))
