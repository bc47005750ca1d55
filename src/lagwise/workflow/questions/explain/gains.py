"""What each source and lag gains on held-out rows, given the others."""

import numpy as np
import pandas as pd

from lagwise.arrays import FloatArray
from lagwise.models.additive.terms import LAST_STATE, LONGER_MEMORY
from lagwise.numerics.dependence import clusters_of
from lagwise.workflow.questions.explain.lag_candidates import proposals
from lagwise.workflow.questions.explain.search import source_of
from lagwise.workflow.questions.explain.submodels import Parts, Submodels, lags_in

N_FOLDS = 3
_STRETCHES = 30
# A held-out gain over its error is about half the z-score of the effect, so these are strict tests.
_CONFIRMED_SOURCE = 1.4
_CONFIRMED_LAG = 1.0
_OVERWHELMING = 20.0  # log evidence


def borderline_sources(table: pd.DataFrame) -> list[str]:
    """Return the sources of a table of gains that were only just found, or only just missed."""
    barely_confirmed = table["gain"] < (_CONFIRMED_SOURCE + 0.5) * table["standard_error"]
    barely_found = (table["evidence"] < 3) | (barely_confirmed & (table["evidence"] < _OVERWHELMING))
    return list(table.index[np.where(table["found"], barely_found, table["evidence"] > 0)])


class HeldOutGains:
    """Folds are whole sequences of a panel, or stretches of a series. Errors are clustered in the same way."""

    def __init__(self, models: Submodels, parts: Parts, counts: bool) -> None:
        """Only where the user has said that weights are `counts` are a sequence's copies dealt one by one."""
        self._models, self._parts = models, parts
        self.clusters = clusters_of(models.data, models.positions, _STRETCHES)
        size, generator = len(self.clusters.copies), np.random.default_rng(0)
        self._copies = np.maximum(self.clusters.copies, 1) if counts else np.ones(size)
        hands = generator.multinomial(self._copies.astype(np.int64), np.full(N_FOLDS, 1 / N_FOLDS)).T
        single = self._copies < 2  # dealt in turn, so that the folds are even
        hands[:, single] = generator.permutation(int(single.sum())) % N_FOLDS == np.arange(N_FOLDS)[:, None]
        self._folds = (hands / hands.sum(axis=0))[:, self.clusters.ids]
        self._losses: dict[Parts, FloatArray] = {}

    def _loss(self, parts: Parts) -> FloatArray:
        if parts not in self._losses:
            self._losses[parts] = self._models.held_out_losses(parts, self._parts, self._folds)
        return self._losses[parts]

    @property
    def log_loss(self) -> float:
        return float(np.average(self._loss(self._parts), weights=self._models.rows.weights))

    def _mean_and_error(self, gains: FloatArray) -> tuple[float, float]:
        weights = self._models.rows.weights
        gain = float(np.average(gains, weights=weights))
        totals = np.bincount(self.clusters.ids, weights * (gains - gain))
        variance = totals @ (totals / self._copies) * len(totals) / max(len(totals) - 1, 1)
        return gain, float(np.sqrt(variance) / weights.sum())

    def _without_windfalls(self, gains: FloatArray) -> FloatArray:
        """With the best tenth of the clusters cut to the mean of the next. It can only lower the gain."""
        ids, weights = self.clusters.ids, self._models.rows.weights
        means = np.bincount(ids, weights * gains) / np.maximum(np.bincount(ids, weights), 1e-300)
        return gains - np.maximum(means - np.quantile(means, 0.9, method="lower"), 0)[ids]

    def _row(self, more: Parts, fewer: Parts, confirmed: float) -> dict[str, float | bool]:
        fits = [self._models.fit(one, self._parts) for one in (more, fewer)]
        evidence = self._models.score(more) - self._models.score(fewer)
        gain, error, holds = 0.0, 0.0, False
        if fits[0].coefficients.keys() - fits[1].coefficients.keys():  # else the source was shrunk away
            gains = self._loss(fewer) - self._loss(more)
            gain, error = self._mean_and_error(gains)
            holds = gain > confirmed * error
            if not holds and evidence > _OVERWHELMING:
                # One stretch with a huge gain raises the error as much as the mean, and would hide the rest.
                least, least_error = self._mean_and_error(self._without_windfalls(gains))
                holds = least > confirmed * least_error
        found = more == self._parts and evidence > 0 and holds
        return {"gain": gain, "standard_error": error, "evidence": evidence, "found": found}

    def by_lag(self) -> pd.DataFrame:
        lags = lags_in(self._parts)
        rows = [self._row(self._parts, self._parts - {lag}, _CONFIRMED_LAG) for lag in lags]
        return pd.DataFrame(
            rows, pd.Index(lags, name="lag", dtype=np.int64), ["gain", "standard_error", "evidence", "found"]
        )

    def by_source(self) -> pd.DataFrame:
        """A source that was not chosen shows what adding it would gain; longer memory, at its best lag."""
        models, parts, rows = self._models, self._parts, {}
        for source in dict.fromkeys([LAST_STATE, LONGER_MEMORY, *map(source_of, models.sources)]):
            own = frozenset(part for part in parts if source_of(part) == source)
            if source == LONGER_MEMORY and not own:
                tried = proposals(models, parts, frozenset())
                own = max(tried, key=lambda lags: models.score(parts | lags, parts), default=own)
            own = own or frozenset(part for part in models.sources if source_of(part) == source)
            if own:
                rows[source] = self._row(parts | own, parts - own, _CONFIRMED_SOURCE)
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("source")
        return table.sort_values(["found", "gain"], ascending=False, kind="stable")
