"""The prior over terms: which are likely together, and how large their coefficients are."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.covariate_tree.joint.columns import BEND, CLIPPED, LEVEL, LINE, Columns
from lagwise.numerics.logit_ranges.subsets import NEVER

RATES = (1.0, 0.15, 0.02)
"""Factors on the odds that a context has own terms in a covariate, from many such contexts to few."""

UNINHERITED = 0.2
"""A further factor where the context one step shorter has none."""

SHARED_SCALE = 0.4
"""A shared slope's prior deviation, as a share of `prior_scale`."""
LEVEL_SCALES = (0.4, 0.15)
"""Those of a category's levels where they enter together, as shares of a shared slope's."""
OWN_SCALE = 1.0
"""That of a context's own slope, with two states, as a share of `prior_scale`."""
INTERCEPT_SCALES = {1.0: -1.0, 0.4: 0.0, 0.15: -4.0}
"""Those of an intercept about its parent's, among which the evidence chooses, with their log prior odds.
Where no split is real a narrow one would fit best, and make false splits cheap.
"""

_BEYOND_CONTEXT = 2  # how many lags further back than its context an own term may lie
_AFTER, _AFTER_BEYOND = 1.0, 0.01  # the odds of a further own lag, within the context and beyond it
_ALONE, _ALONE_BEYOND = 0.02, 0.005  # and of one that skips a lag
CHANCE_LEVEL = 0.02


class Odds(NamedTuple):
    """Log prior odds, given that a covariate has some term. See `subset_logit_kernels.SubsetPrior`."""

    alone: FloatArray  # (lines, columns)
    after: FloatArray
    entry: FloatArray  # (lines, covariates)


class TermPrior:
    """An older lag is likelier after the next newer one, and a curve after the line."""

    def __init__(self, data: Coded, columns: Columns, depth: int) -> None:
        self.columns, self.n_covariates, self.n_free = columns, len(data.codings), data.n_states[0] - 1
        others = np.arange(self.n_covariates)
        self._crowding = np.log(0.5 * np.minimum((others + 1) / (self.n_covariates - others), 1))
        lag, covariate = columns.lags(data.codings), columns.covariate
        curved = (columns.kind != LINE) & (columns.kind != LEVEL)
        self.follows = np.where(lag > 1, np.arange(len(columns)) - 1, 0)
        self.follows[curved] = np.searchsorted(covariate[1:], covariate[curved]) + 1
        self.follows[0] = 0
        share = (
            1 / np.maximum(np.bincount(covariate, (lag == 1) & ~curved), 1)[covariate]
        )  # one among its levels
        lone = np.where(columns.kind == BEND, 0.1, 1.0)  # an outer bend alone would pass for the line
        lone[columns.kind == CLIPPED] = 10.0
        length = np.arange(depth + 1)[:, None]
        within = lag <= length
        alone = np.where(lag == 1, 1.0, np.where(within, _ALONE, _ALONE_BEYOND)) * share
        after = np.where(within, _AFTER, _AFTER_BEYOND) * np.where(share < 1, 0.3, 1.0)
        possible = (lag <= length + _BEYOND_CONTEXT) & (length > 0)  # the root's terms are the shared ones
        own_alone, own_after = np.where(curved, 0.005 * lone, alone), np.where(curved, 0.01, after)
        alone = np.where(curved, 0.03 * lone, np.where(lag == 1, 1.0, 0.2 / np.maximum(lag - 1, 1)) * share)
        both = self._normalised(
            np.vstack([own_alone * possible, alone]),
            np.vstack([own_after * possible, np.where(curved, 0.06, 0.2)]),
        )
        self.own, self.shared = (
            Odds(*(one[lines] for one in both)) for lines in (slice(-1), slice(-1, None))
        )

    def _normalised(self, alone: FloatArray, after: FloatArray) -> Odds:
        """The weight of all subsets of a covariate's terms, by one pass from the last column."""
        with_it, without = np.ones((2, *alone.T.shape))
        totals = np.ones((self.n_covariates, len(alone)))
        followed = set(self.follows.tolist())
        ends, lones = 1 + after.T, 1 + alone.T  # of a column that none follows
        for column, earlier in list(enumerate(self.follows.tolist()))[:0:-1]:
            joined, lone = ends[column], lones[column]
            if column in followed:
                joined = without[column] + after[:, column] * with_it[column]
                lone = without[column] + alone[:, column] * with_it[column]
            if earlier:
                with_it[earlier] *= joined
                without[earlier] *= lone
            else:
                totals[self.columns.covariate[column]] *= lone
        alone, after = (
            np.where(odds > 0, np.log(np.maximum(odds, 1e-300)), NEVER) for odds in (alone, after)
        )
        return Odds(alone, after, -np.log(np.where(totals > 1, totals - 1, 1.0)).T)

    def allowing_for(self, odds: Odds, inflation: FloatArray) -> Odds:
        """Raise each term's bar by what dependence adds to the largest gain that chance gives it."""
        if (inflation == 1).all():
            return odds
        covariate = self.columns.covariate
        level = CHANCE_LEVEL / self.n_covariates * np.exp(np.clip(odds.alone, -20, 0))
        bar = (inflation[covariate] - 1) * chdtri(max(self.n_free, 1), level) / 2
        # A further shared lag claims no new covariate, and what it adds, the change, hardly clusters.
        further = (self.columns.kind == LINE) & (odds is self.shared)
        alone, after = odds.alone - bar, odds.after - bar * ~further
        return Odds(np.maximum(alone, NEVER), np.maximum(after, NEVER), odds.entry)

    def shared_moves(self, odds: Odds, inside: BoolArray) -> FloatArray:
        """For each column, the log prior odds of the shared terms with it against those without it.

        The odds of one more covariate rise with the number in, which corrects for the number tried.
        """
        covariate, alone, after = self.columns.covariate, odds.alone[0], odds.after[0]
        counts = np.bincount(covariate, inside, self.n_covariates)
        moves = np.where(inside[self.follows], after, alone)
        moves += np.bincount(self.follows, (after - alone) * inside, len(inside))
        others = np.count_nonzero(counts) - (counts > 0)
        entry = odds.entry[0] + self._crowding[others]
        return moves + np.where(counts[covariate] == inside, entry[covariate], 0.0)

    def of_shared(self, odds: Odds, chosen: IntArray) -> float:
        """The log prior odds of a set of shared terms against none."""
        if not len(chosen):
            return 0.0
        inside, groups = (
            np.zeros(len(self.follows), dtype=bool),
            sorted(set(self.columns.covariate[chosen].tolist())),
        )
        inside[chosen] = True
        terms = np.where(inside[self.follows], odds.after[0], odds.alone[0]) @ inside
        entries = (odds.entry[0, group] + self._crowding[others] for others, group in enumerate(groups))
        return float(terms + sum(entries))
