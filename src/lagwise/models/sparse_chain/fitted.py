"""What `SparseMarkovChain` keeps of a fit: a full chain and the class of each of its pasts, with their saved form.

The chain's `CountTree` has a node for each past that occurred. A past is *whole* if it has the chain's full length,
with no hole or start of a sequence in it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray, IntArray
from lagwise.data.coding.labels import Label
from lagwise.data.limits import check_memory
from lagwise.models.base.fields import Fields
from lagwise.models.shared.chains.counts import CountTree
from lagwise.models.shared.chains.fitted import Chain
from lagwise.models.shared.chains.tables import count_table, state_index
from lagwise.models.sparse_chain import clustering

MAX_STATES = 200  # clustering holds dense tables of pasts by states


def counts_of(tree: CountTree, nodes: IntArray) -> FloatArray:
    """Return the (nodes, states) counts, if there is the memory to cluster them."""
    check_memory(
        80.0 * len(nodes) * tree.n_states, "Clustering the pasts", "Lower order, or use fewer states."
    )
    return count_table(tree, nodes)


class FittedClasses(NamedTuple):
    """The classes of a chain's whole pasts. Build it with `of`."""

    chain: Chain  # it predicts after a past that is short or new
    classes: IntArray  # of the chain's whole pasts
    evidence: FloatArray  # of each order tried; empty if the order was given
    counts: FloatArray  # (whole pasts, states)
    probabilities: FloatArray | None  # the same shape; None for given parameters, which are the chain's own
    place_of: IntArray  # each node's row in those two, or -1
    predictive: "FittedClasses | None" = None  # of a higher order, where starts or holes help to predict

    @classmethod
    def of(cls, chain: Chain, classes: IntArray, evidence: FloatArray, *, fitted: bool) -> "FittedClasses":
        whole = chain.tree.whole_pasts()
        counts, place_of = counts_of(chain.tree, whole), np.full(len(chain.tree.totals), -1)
        place_of[whole] = np.arange(len(whole))
        probabilities = clustering.averaged_probabilities(counts, classes) if fitted else None
        return cls(chain, classes, evidence, counts, probabilities, place_of)

    def members(self) -> list[Any]:
        """Return the pasts of each class, as codes, commonest first."""
        pasts = self.chain.tree.pasts(self.chain.tree.whole_pasts())
        order = np.lexsort([*pasts.T, -self.counts.sum(axis=1).round(9), self.classes])
        return np.split(pasts[order], np.bincount(self.classes).cumsum())[:-1]

    def rows(self) -> FloatArray:
        """Return the weight of the rows in each class."""
        return np.bincount(self.classes, self.counts.sum(axis=1)).astype(np.float64)

    def table(self, labels: Sequence[Label]) -> pd.DataFrame:
        """Return the unsmoothed frequencies of each class."""
        sums = clustering.pooled(self.counts, self.classes)
        index = pd.RangeIndex(len(sums), name="class")
        return pd.DataFrame(sums / sums.sum(axis=1, keepdims=True), index, state_index(labels))

    def record(self) -> dict[str, Any]:
        own = {"classes": self.classes, "evidence": self.evidence, "fitted": self.probabilities is not None}
        predictive = None if self.predictive is None else self.predictive.record()
        return self.chain.record() | own | {"predictive": predictive}

    @classmethod
    def read(cls, fields: Fields, lags: Sequence[int] | None, n_states: int) -> "FittedClasses":
        """`lags` are those of the fit, or None for the classes that only predict."""
        fields.require(n_states <= MAX_STATES, f"should have at most {MAX_STATES} states")
        chain = Chain.read(fields, n_states)
        plain = list(range(1, len(chain.lags) + 1))
        fields.require(chain.lags == plain and lags in (None, plain), "should have the lags 1 to its order")
        n_pasts = len(chain.tree.whole_pasts())
        classes = fields.array("classes", np.int64, (n_pasts,), 0, n_pasts - 1)
        fields.require(np.bincount(classes).all(), "has an empty class")
        evidence = fields.array("evidence", np.float64, (None,), -1e250, 1e250)
        found = cls.of(chain, classes, evidence, fitted=fields.flag("fitted"))
        if lags is None or not fields.has("predictive"):
            return found
        return found._replace(predictive=cls.read(fields.child("predictive"), None, n_states))
