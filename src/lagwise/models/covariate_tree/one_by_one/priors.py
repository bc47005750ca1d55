"""The prior of the default search: which terms are likely together, and how large their coefficients are.

A covariate first enters at all, and then has some non-empty set of its terms. Each term has odds of being in
that set, which are higher if the term that it *follows* is in: an older lag follows the next newer one, and a
curve follows the straight line. The numbers here are beliefs about what is common, not estimates.
`python -m replication.covariate_trees designs` measures the rates of true and false findings that they give.

`CovariateColumns` lists the candidate terms. Column 0 is the intercept. Each other has its `covariate`, the `shift`
of rows back at which it is read, and a `kind`: linear, the level of a category (whose `center` is its share), or a
curve. `NEVER` stands for log odds of minus infinity.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from lagwise.arrays import BoolArray, FloatArray, IntArray
from lagwise.data.coding.coded import Coded
from lagwise.models.covariate_tree.joint.columns import BEND, CLIPPED, LINEAR, CovariateColumns
from lagwise.numerics.logit_ranges.subsets import NEVER

RATES = (1.0, 0.15, 0.02)
"""Factors on the odds that a context has own terms in a covariate, from many such contexts to few. The evidence
chooses one for each covariate."""
UNINHERITED = 0.2
"""A further factor where the context one step shorter has none."""

SHARED_SCALE = 0.4
"""A shared slope's prior deviation, as a share of `prior_scale`. By default that is 1 in log-odds."""
LEVEL_SCALES = (0.4, 0.15)
"""Those of a category's levels where they enter together, as shares of a shared slope's."""
INTERCEPT_SCALES = {1.0: -1.0, 0.4: 0.0, 0.15: -4.0}
"""Those of an intercept about its parent's, as shares of `prior_scale`, with their log prior odds. The evidence
chooses among them. Where no split is real a narrow one would fit best, and make false splits cheap.
"""
CHANCE_LEVEL = 0.02
"""How often chance alone may give some idle covariate the gain that `allowing_for` guards against."""

# The odds of a term, alone and after the one that it follows. The newest straight term has even odds.
_OWN_LAG = 0.02, 1.0  # within the context's length, as in the paper's model
_OWN_LAG_BEYOND = 0.005, 0.01
_OWN_CURVE = 0.005, 0.01  # a context seldom has the rows to show a curve of its own
_SHARED_LAG = 0.2, 0.2  # the first is divided by the number of lags that are skipped
_SHARED_CURVE = 0.03, 0.06
_BEYOND_CONTEXT = 2  # how many lags further back than its context an own term may lie
_LONE_BEND = 0.1  # a factor, since an outer bend alone would pass for the line
_LONE_CLIPPED = 10.0  # a factor, since a clipped line stands in place of the line
_LEVEL_LAG = 0.3  # a factor on a level's further own lag, since a category has many levels to try


class TermOdds(NamedTuple):
    """Log prior odds, as `SubsetPrior` takes them. Own terms have a row for each depth, and shared terms one row."""

    alone: FloatArray  # (rows, columns)
    after: FloatArray
    entry: FloatArray  # (rows, covariates): minus the log of the total odds of a covariate's non-empty sets


class TermPrior:
    """The odds of the `own` and of the `shared` terms among some candidate columns."""

    def __init__(self, data: Coded, columns: CovariateColumns, depth: int) -> None:
        self.columns, self.n_covariates, self.n_free = columns, len(data.codings), data.n_states[0] - 1
        # With k of d covariates in, a uniform prior on their number gives one more the odds (k + 1) / (d - k)
        # (Scott and Berger, "Bayes and empirical-Bayes multiplicity adjustment"). Here they are capped, and halved.
        n_in = np.arange(self.n_covariates)
        self._one_more = np.log(0.5 * np.minimum((n_in + 1) / (self.n_covariates - n_in), 1))
        lag, covariate, curved = columns.lags(data.codings), columns.covariate, ~columns.is_straight
        # `follows` is the column that each one follows, or 0. An older lag follows the column just before it,
        # and a curve follows the first column of its covariate.
        self.follows = np.where(lag > 1, np.arange(len(columns)) - 1, 0)
        self.follows[curved] = np.searchsorted(covariate[1:], covariate[curved]) + 1
        self.follows[0] = 0
        # The odds of entering alone are divided among the levels of a category. A number counts as one level.
        n_levels = np.maximum(np.bincount(covariate, (lag == 1) & ~curved), 1)[covariate]
        lone_curve = np.where(
            columns.kind == BEND, _LONE_BEND, np.where(columns.kind == CLIPPED, _LONE_CLIPPED, 1.0)
        )

        length = np.arange(depth + 1)[:, None]  # of the context; the own odds are (lengths, columns)
        within = lag <= length
        own_alone = np.where(lag == 1, 1.0, np.where(within, _OWN_LAG[0], _OWN_LAG_BEYOND[0])) / n_levels
        own_after = np.where(within, _OWN_LAG[1], _OWN_LAG_BEYOND[1]) * np.where(
            n_levels > 1, _LEVEL_LAG, 1.0
        )
        possible = (lag <= length + _BEYOND_CONTEXT) & (length > 0)  # the root's terms are the shared ones
        own_alone = np.where(curved, _OWN_CURVE[0] * lone_curve, own_alone) * possible
        own_after = np.where(curved, _OWN_CURVE[1], own_after) * possible

        shared_alone = np.where(lag == 1, 1.0, _SHARED_LAG[0] / np.maximum(lag - 1, 1)) / n_levels
        shared_alone = np.where(curved, _SHARED_CURVE[0] * lone_curve, shared_alone)
        shared_after = np.where(curved, _SHARED_CURVE[1], _SHARED_LAG[1])

        both = self._normalised(np.vstack([own_alone, shared_alone]), np.vstack([own_after, shared_after]))
        self.own = TermOdds(*(table[:-1] for table in both))
        self.shared = TermOdds(*(table[-1:] for table in both))

    def _normalised(self, alone: FloatArray, after: FloatArray) -> TermOdds:
        """Take logs, and sum the odds of all sets of each covariate's terms, in one pass from the last column.

        For each column, `if_in` and `if_out` are the total odds of the terms that follow it, directly or not.
        """
        if_in, if_out = np.ones((2, *alone.T.shape))
        totals, followed = np.ones((self.n_covariates, len(alone))), set(self.follows.tolist())
        last_after, last_alone = 1 + after.T, 1 + alone.T  # the totals of a column that none follows
        for column in range(len(self.follows) - 1, 0, -1):
            total_after, total_alone = last_after[column], last_alone[column]
            if column in followed:
                total_after = if_out[column] + after[:, column] * if_in[column]
                total_alone = if_out[column] + alone[:, column] * if_in[column]
            if earlier := self.follows[column]:
                if_in[earlier] *= total_after
                if_out[earlier] *= total_alone
            else:
                totals[self.columns.covariate[column]] *= total_alone
        alone, after = (
            np.where(odds > 0, np.log(np.maximum(odds, 1e-300)), NEVER) for odds in (alone, after)
        )
        return TermOdds(alone, after, -np.log(np.where(totals > 1, totals - 1, 1.0)).T)

    def allowing_for(self, odds: TermOdds, inflation: FloatArray) -> TermOdds:
        """Lower each term's odds by what dependence adds to the largest gain that chance gives it.

        `inflation` is, for each covariate, the factor by which dependence multiplies a chi-square statistic.
        """
        if (inflation == 1).all():
            return odds
        level = CHANCE_LEVEL / self.n_covariates * np.exp(np.clip(odds.alone, -20, 0))
        penalty = (inflation[self.columns.covariate] - 1) * chdtri(max(self.n_free, 1), level) / 2
        after = odds.after - penalty
        if odds is self.shared:
            # A further shared lag claims no new covariate, and what it adds, the change, hardly clusters.
            after = np.where(self.columns.kind == LINEAR, odds.after, after)
        return TermOdds(np.maximum(odds.alone - penalty, NEVER), np.maximum(after, NEVER), odds.entry)

    def shared_moves(self, odds: TermOdds, included: BoolArray) -> FloatArray:
        """Return for each column the log prior odds of the `included` shared terms with it, against without it."""
        covariate, alone, after = self.columns.covariate, odds.alone[0], odds.after[0]
        n_terms = np.bincount(covariate, included, self.n_covariates)
        moves = np.where(included[self.follows], after, alone)
        moves += np.bincount(self.follows, (after - alone) * included, len(included))
        n_others = np.count_nonzero(n_terms) - (n_terms > 0)
        entry = odds.entry[0] + self._one_more[n_others]
        return moves + np.where(n_terms[covariate] == included, entry[covariate], 0.0)

    def of_shared(self, odds: TermOdds, chosen: IntArray) -> float:
        """Return the log prior odds of a set of shared terms against none."""
        if not len(chosen):
            return 0.0
        included = np.zeros(len(self.follows), dtype=bool)
        included[chosen] = True
        terms = np.where(included[self.follows], odds.after[0], odds.alone[0]) @ included
        covariates = sorted(set(self.columns.covariate[chosen].tolist()))
        return float(terms + odds.entry[0, covariates].sum() + self._one_more[: len(covariates)].sum())
