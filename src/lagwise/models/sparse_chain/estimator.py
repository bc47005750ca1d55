"""The sparse Markov chain: pasts fall into classes, and each class has one next-state law."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import xlogy

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.data.coding.labels import Label
from lagwise.data.limits import check_memory
from lagwise.data.tables.columns import is_collection
from lagwise.display.figures.transition_grid import MOST_COLUMNS, MOST_LINES, LawPicture
from lagwise.display.progress import progress
from lagwise.display.summary import Section, Summary
from lagwise.display.words import counted, lags_finding
from lagwise.errors import LagwiseError, brief
from lagwise.models.base.arguments import check_integer
from lagwise.models.base.estimator import SequenceModel
from lagwise.models.base.fields import Fields
from lagwise.models.base.records import Fit
from lagwise.models.shared.chains.counts import WHOLE, CountTree, count_windows, grow
from lagwise.models.shared.chains.fitted import (
    Chain,
    chain_fields,
    chain_of_laws,
    declare_states,
    fit_chain,
    given_laws,
    given_pasts,
    labels_in,
    read_chain,
)
from lagwise.models.shared.chains.orders import MAX_ORDER, default_reach
from lagwise.models.shared.chains.tables import clipped, commonest, count_table, past_text, state_index
from lagwise.models.sparse_chain import clustering

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_STATES = 200
_EXAMPLES = 3
_LEAST_ROWS_PER_PAST = 4


class _State(NamedTuple):
    chain: Chain  # it predicts after a past that is short or new
    classes: IntArray  # of the chain's whole pasts
    evidence: FloatArray  # of each order tried; empty if the order was given
    counts: FloatArray  # (whole pasts, states)
    laws: FloatArray | None  # the same shape; None for given parameters, which are the chain's own
    line_of: IntArray  # each node's line in those, or -1


def _counts_of(tree: CountTree, nodes: IntArray) -> FloatArray:
    check_memory(
        80.0 * len(nodes) * tree.n_states, "Clustering the pasts", "Lower order, or use fewer states."
    )
    return count_table(tree, nodes)


def _state_of(chain: Chain, classes: IntArray, evidence: FloatArray, *, fitted: bool) -> _State:
    whole = chain.tree.whole_pasts()
    counts, line_of = _counts_of(chain.tree, whole), np.full(len(chain.tree.totals), -1)
    line_of[whole] = np.arange(len(whole))
    laws = clustering.averaged_laws(counts, classes) if fitted else None
    return _State(chain, classes, evidence, counts, laws, line_of)


def evidence_of_orders(data: Coded, max_order: int | None, initial: str) -> FloatArray:
    """The log evidence of each order from 0, on the same rows. A past that runs out is a class by itself."""
    reach = default_reach(data, "auto") if max_order is None else max_order
    mask = data.fitting_rows(reach, initial).mask
    tree = grow(count_windows(data, mask, range(1, reach + 1)), data.n_states[0])
    if max_order is None:  # pasts seen once or twice would only be sorted by what happened to follow them
        crowded = np.diff(tree.node_edges)[2:] * _LEAST_ROWS_PER_PAST > tree.totals[0]
        reach = int(crowded.argmax()) + 1 if crowded.any() else reach
    whole, evidence, of_short = tree.kinds() == WHOLE, np.empty(reach + 1), 0.0
    with progress("Comparing orders", tree.node_edges[reach + 1]) as advance:
        for order in range(reach + 1):
            nodes = np.arange(*tree.node_edges[order : order + 2])
            counts = _counts_of(tree, nodes[whole[nodes]])
            of_short += clustering.log_evidence(_counts_of(tree, nodes[~whole[nodes]])).sum()
            evidence[order] = of_short + clustering.evidence_over_partitions(
                counts, clustering.cluster(counts)
            )
            advance(len(nodes))
    return evidence


def _loglik(counts: FloatArray) -> float:
    return float(xlogy(counts, counts / counts.sum(axis=1, keepdims=True)).sum())


class SparseMarkovChain(SequenceModel):
    """A Markov chain whose pasts are clustered freely into classes that share a next-state law.

    Parameters
    ----------
    order
        The length of a past, or `"auto"` for the order of highest evidence.
    max_order
        The highest order tried. By default it grows with the number of rows.
    initial
        `"condition"` leaves out rows whose past runs out, `"use"` fits them, and `"auto"` conditions where
        that costs few rows.
    """

    _state: _State

    def __init__(
        self, order: int | str = "auto", *, max_order: int | None = None, initial: str = "auto"
    ) -> None:
        self.order = order
        self.max_order = max_order
        self.initial = initial

    @classmethod
    def from_parameters(cls, classes: Any, laws: Any, states: Any = None) -> Self:
        """A chain from lists of pasts, as in `classes_`, and one law per list."""
        table = given_laws("laws", laws)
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
        chain = chain_of_laws(pasts, table[numbers], lags)
        by_node = np.argsort(chain.smoothed.locate(pasts.astype(np.int32)))
        model = cls(len(lags))
        model._state = _state_of(chain, numbers[by_node], np.zeros(0), fitted=False)
        return model._adopt(schema, table.size - len(table), lags)

    def _fit(self, data: Coded) -> Fit:
        n_states, evidence = data.n_states[0], np.zeros(0)
        if n_states > MAX_STATES:
            raise LagwiseError(
                f"SparseMarkovChain takes at most {MAX_STATES} states, but the data have {n_states:,}. "
                "Use MarkovChain or ContextTree, or merge rare states."
            )
        reach = None if self.max_order is None else check_integer("max_order", self.max_order, 0, MAX_ORDER)
        if isinstance(self.order, str) and self.order == "auto":
            evidence = evidence_of_orders(data, reach, self.initial)
            order = int(evidence.argmax())
        else:
            order = check_integer("order, if not 'auto',", self.order, 0, MAX_ORDER)
        chain, scores = fit_chain(data, list(range(1, order + 1)), self.initial)
        counts = _counts_of(chain.tree, chain.tree.whole_pasts())
        classes = clustering.cluster(counts).classes
        sums = clustering.pooled(counts, classes)
        ranks = np.argsort(np.argsort(-sums.sum(axis=1), kind="stable"))
        self._state = _state_of(chain, ranks[classes], evidence, fitted=True)
        notes = []
        if len(sums) > 0.9 * clustering.MAX_CLASSES:
            notes.append(
                f"The classes come near their limit of {clustering.MAX_CLASSES}. MarkovChain may predict better."
            )
        n_laws = len(sums) + np.count_nonzero(chain.tree.kinds() != WHOLE)
        loglik = scores.loglik[-1] - _loglik(counts) + _loglik(sums)
        return Fit(loglik, float(n_laws * (n_states - 1)), scores.n_obs, chain.lags, notes)

    def _memory(self) -> int:
        return len(self._state.chain.lags)

    def _predict(self, data: Coded, rows: IntArray) -> FloatArray:
        state = self._state
        nodes = state.chain.locate(data, rows)
        laws, lines = state.chain.smoothed.laws(nodes), state.line_of[nodes]
        if state.laws is not None:
            laws[lines >= 0] = state.laws[lines[lines >= 0]]
        return laws

    @property
    def order_(self) -> int:
        """The length of a past."""
        return len(self._check_fitted().lags)

    def _members(self) -> list[Any]:
        """The pasts of each class, as codes, commonest first."""
        state = self._state
        pasts = state.chain.tree.pasts(state.chain.tree.whole_pasts())
        order = np.lexsort([*pasts.T, -state.counts.sum(axis=1).round(9), state.classes])
        return np.split(pasts[order], np.bincount(state.classes).cumsum())[:-1]

    @property
    def classes_(self) -> list[list[tuple[Label, ...]]]:
        """The pasts of each class, as tuples of labels, oldest first. Classes and pasts go commonest first."""
        self._check_fitted()
        labels = self._labels
        return [
            [tuple(labels[step] for step in past) for past in one[:, ::-1].tolist()]
            for one in self._members()
        ]

    def transition_table(self) -> pd.DataFrame:
        """The unsmoothed probabilities: one line per class, and one column per next state."""
        self._check_fitted()
        sums = clustering.pooled(self._state.counts, self._state.classes)
        index = pd.RangeIndex(len(sums), name="class")
        return pd.DataFrame(sums / sums.sum(axis=1, keepdims=True), index, state_index(self._labels))

    def _examples(self, most: int, labels: Sequence[Label]) -> list[str]:
        return [
            "; ".join(past_text(past, labels) for past in pasts[:most])
            + (f" (+{len(pasts) - most:,})" if len(pasts) > most else "")
            for pasts in self._members()
        ]

    def _rows(self) -> FloatArray:
        return np.bincount(self._state.classes, self._state.counts.sum(axis=1)).astype(np.float64)

    def _describe(self) -> Summary:
        state, table = self._state, self.transition_table()
        table.insert(0, "pasts", self._examples(_EXAMPLES, self._labels), allow_duplicates=True)
        if state.laws is not None:
            table.insert(1, "rows", self._rows(), allow_duplicates=True)
        caption = "The commonest pasts of each class, oldest state first, and the law of the next state."
        sections, facts = [Section("Classes", table, caption)], {}
        pasts, classes = counted(len(state.classes), "past"), counted(len(table), "class", "classes")
        findings = [f"The model has {classes} for {pasts}."]
        if len(state.evidence):
            findings.insert(0, lags_finding(state.chain.lags))
            facts["Order"] = f"{self.order_}, chosen from 0 to {len(state.evidence) - 1} by evidence"
            orders = pd.DataFrame({"log_evidence": state.evidence}).rename_axis("order")
            sections.append(Section("Orders", orders, "All on the same rows. Higher is better."))
        return Summary(f"Sparse Markov chain of order {self.order_}", findings, facts, sections)

    def plot(self) -> "Figure":
        """The law of each class, named by its commonest past."""
        from lagwise.display.figures.transitions import draw_laws

        laws, rows = self.transition_table().to_numpy(), self._rows()
        lines, columns = commonest(rows, MOST_LINES), commonest(rows @ laws, MOST_COLUMNS)
        names = self._examples(1, clipped(self._labels, self.order_))
        picture = LawPicture(
            "Class, by its commonest past",
            [names[line] for line in lines],
            [self._labels[column] for column in columns],
            laws[lines][:, columns],
            None if self._state.laws is None else rows[lines],
            *laws.shape,
        )
        return draw_laws(picture)

    def _parameters(self) -> dict[str, Any]:
        state = self._state
        own = {"classes": state.classes, "evidence": state.evidence, "fitted": state.laws is not None}
        return chain_fields(state.chain) | own

    def _restore(self, fields: Fields) -> None:
        fields.require(len(self._labels) <= MAX_STATES, f"should have at most {MAX_STATES} states")
        chain = read_chain(fields, len(self._labels))
        plain = list(range(1, len(chain.lags) + 1))
        fields.require(chain.lags == self._result.lags == plain, "should have the lags 1 to its order")
        n_pasts = len(chain.tree.whole_pasts())
        classes = fields.array("classes", np.int64, (n_pasts,), 0, n_pasts - 1)
        fields.require(np.bincount(classes).all(), "has an empty class")
        evidence = fields.array("evidence", np.float64, (None,), -1e250, 1e250)
        self._state = _state_of(chain, classes, evidence, fitted=fields.flag("fitted"))
