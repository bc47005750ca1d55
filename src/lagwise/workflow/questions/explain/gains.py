"""Check the search's choice on held-out rows: what each source and lag gains there, given the others.

The evidence takes rows as independent. Here whole sequences of a panel, or blocks of a series, are held out, and
errors are clustered in the same way. A part is *found* if the search chose it and these rows confirm it.

A submodel is a set of *parts*: sources by name, lags as integers, seasons and hidden chains. `Submodels` fits each on
demand, gives its `score`, which is its log evidence less a cost for each part, and each row's held-out log loss. A
part's *gain* is the mean fall in that loss when it joins the other chosen parts.

`models.observed` has the rows' states and weights. `clusters` has each row's cluster (`ids`), the number of
independent `copies` that each cluster stands for, and `totals`, which adds values up by cluster.
"""

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.models.additive.sources import LAST_STATE, LONGER_MEMORY
from lagwise.numerics.dependence import ClusteredSum, clusters_of
from lagwise.numerics.folds import assign_folds
from lagwise.workflow.questions.explain.lag_candidates import proposals
from lagwise.workflow.questions.explain.parts import Parts, hidden_in, lags_in, source_of
from lagwise.workflow.questions.explain.search import TOO_CLOSE
from lagwise.workflow.questions.explain.submodels import Submodels

N_FOLDS = 3  # each costs a refit of every submodel in the tables
COLUMNS = ["gain", "standard_error", "evidence", "found"]

_N_BLOCKS = 30  # of a series: ten to a fold, so that each fold has rows from all over it
_FOLD_SEED = 0  # fixed, so that the answer does not depend on the user's seed
# In standard errors. A held-out gain over its error is about half the z-score of the effect, so these are strict.
_CONFIRMED_SOURCE, _CONFIRMED_LAG = 1.4, 1.0
_CLEARLY_CONFIRMED = 1.9  # one more in the effect's z-score
_OVERWHELMING = 20.0  # in log evidence, which mild dependence between rows could not have made
_WINDFALL_SHARE = 0.1  # of the clusters: the best ones, whose gains are capped in a second look


def borderline_sources(table: pd.DataFrame) -> list[str]:
    """List the sources of a table of gains that were only just found, or that only the held-out rows denied."""
    barely_confirmed = table["gain"] < _CLEARLY_CONFIRMED * table["standard_error"]
    barely_found = (table["evidence"] < TOO_CLOSE) | (barely_confirmed & (table["evidence"] < _OVERWHELMING))
    return list(table.index[np.where(table["found"], barely_found, table["evidence"] > 0)])


class HeldOutGains:
    """The held-out gains around the chosen submodel `parts`.

    A sequence's copies go to different folds only if the user has said that the weights are `counts`.
    """

    def __init__(self, models: Submodels, parts: Parts, *, counts: bool) -> None:
        self._models, self._parts, self._weights = models, parts, models.observed.weights
        self.clusters = clusters_of(models.data, models.rows, _N_BLOCKS)
        self._copies = np.maximum(self.clusters.copies, 1) if counts else np.ones(len(self.clusters.copies))
        # (folds, clusters): how many of each cluster's copies are in each fold.
        in_fold = assign_folds(self._copies.astype(np.int64), N_FOLDS, np.random.default_rng(_FOLD_SEED))
        # (folds, rows): the share of each row's weight that each fold holds.
        self._folds = (in_fold / in_fold.sum(axis=0))[:, self.clusters.ids]
        self._losses: dict[Parts, FloatArray] = {}

    def _losses_of(self, parts: Parts) -> FloatArray:
        """Return each row's held-out log loss under a submodel, which is computed only once."""
        if parts not in self._losses:
            self._losses[parts] = self._models.held_out_losses(parts, self._parts, self._folds)
        return self._losses[parts]

    @property
    def log_loss(self) -> float:
        """The held-out log loss of the chosen submodel."""
        return float(np.average(self._losses_of(self._parts), weights=self._weights))

    def _mean_and_error(self, gains: FloatArray) -> tuple[float, float]:
        """Return the weighted mean of the rows' gains, and its clustered standard error."""
        totals, sizes = self.clusters.totals(self._weights * gains), self.clusters.totals(self._weights)
        variance = ClusteredSum.of(totals[:, None], sizes, self._copies).variances()[0]
        return float(totals.sum() / sizes.sum()), float(np.sqrt(variance) / sizes.sum())

    def _without_windfalls(self, gains: FloatArray) -> FloatArray:
        """Lower the mean gain of the best clusters to that of the next best."""
        sizes = np.maximum(self.clusters.totals(self._weights), 1e-300)
        means = self.clusters.totals(self._weights * gains) / sizes
        excess = np.maximum(means - np.quantile(means, 1 - _WINDFALL_SHARE, method="lower"), 0)
        return gains - excess[self.clusters.ids]

    def _compared(self, more: Parts, fewer: Parts, bar: float) -> tuple[float, float, float, bool]:
        """Return the `COLUMNS` for what one submodel has beyond another. `bar` is in standard errors."""
        larger, smaller = (self._models.fit(one, self._parts) for one in (more, fewer))
        evidence = self._models.score(more) - self._models.score(fewer)
        if larger.coefficients.keys() <= smaller.coefficients.keys():  # its terms were all shrunk away
            return 0.0, 0.0, evidence, False
        gains = self._losses_of(fewer) - self._losses_of(more)
        gain, error = self._mean_and_error(gains)
        confirmed = gain > bar * error
        if not confirmed and evidence > _OVERWHELMING:
            # One cluster with a huge gain raises the error as much as the mean, and would hide the rest.
            least, least_error = self._mean_and_error(self._without_windfalls(gains))
            confirmed = least > bar * least_error
        was_chosen = more == self._parts
        return gain, error, evidence, was_chosen and evidence > 0 and confirmed

    def _parts_of(self, source: str) -> Parts:
        """Return a source's chosen parts or, if it has none, those that it would add: for memory, its best lag."""
        models, parts = self._models, self._parts
        if chosen := frozenset(part for part in parts if source_of(part) == source):
            return chosen
        if source == LONGER_MEMORY:
            tried = proposals(
                models, parts, banned=frozenset()
            )  # the few sets of lags that the residuals favour
            return max(tried, key=lambda lags: models.score(parts | lags, parts), default=frozenset())
        return frozenset(part for part in models.sources if source_of(part) == source)

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the table by source, with those found first, and the table by lag."""
        parts, rows = self._parts, {}
        sources = [LAST_STATE, LONGER_MEMORY, *map(source_of, [*self._models.sources, *hidden_in(parts)])]
        for source in dict.fromkeys(sources):
            if own := self._parts_of(source):
                rows[source] = self._compared(parts | own, parts - own, _CONFIRMED_SOURCE)
        by_source = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="source"), COLUMNS)
        lags = pd.Index(lags_in(parts), name="lag", dtype=np.int64)
        by_lag = pd.DataFrame(
            [self._compared(parts, parts - {lag}, _CONFIRMED_LAG) for lag in lags_in(parts)], lags, COLUMNS
        )
        by_lag["found"] = by_lag["found"].astype(bool)
        if LONGER_MEMORY in rows:  # memory is found only with a lag, and a lag only with memory
            by_lag["found"] &= by_source.loc[LONGER_MEMORY, "found"]
            by_source.loc[LONGER_MEMORY, "found"] = by_lag["found"].any()
        return by_source.sort_values(["found", "gain"], ascending=False, kind="stable"), by_lag
