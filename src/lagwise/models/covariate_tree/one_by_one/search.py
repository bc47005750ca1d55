"""Choose the tree, the shared terms and each context's own terms, in turns.

Given the shared terms the evidence is a product over contexts, so the sum over trees is exact. Given the
tree, the shared terms are one regression. A covariate gets own terms only if, summed over all trees, the
evidence with them beats that without.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lagwise.arrays import BoolArray, FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.models.covariate_tree.fitted import Settings
from lagwise.models.covariate_tree.joint.columns import LEVEL, Columns
from lagwise.models.covariate_tree.joint.regression import Joint, LeafRows
from lagwise.models.covariate_tree.joint.scores import Inflation, inflation_of
from lagwise.models.covariate_tree.one_by_one import priors
from lagwise.models.covariate_tree.one_by_one.own_terms import Nodes, Weighing
from lagwise.models.covariate_tree.one_by_one.shared_terms import Shared, SharedSearch
from lagwise.models.covariate_tree.pasts.growth import Grown
from lagwise.models.shared.trees.subtree_passes import Posterior, Subtree
from lagwise.numerics.dependence import Clusters
from lagwise.numerics.logit_ranges.likelihood import RangeDesign
from lagwise.numerics.logit_ranges.subsets import NEVER, SubsetFits, SubsetPrior

_MOST_ROUNDS = 4
_FEWEST_LEVELS = 4
_CLEAR_GAIN = 3.0
_MANY_ROWS = 3000
_FAR_BEHIND = -15.0
_HOPELESS = -3.0  # log odds of own terms below which a shared term is not tried as own ones


class State(NamedTuple):
    shared: Shared
    rates: FloatArray  # per covariate; 0 if it has no own terms
    fits: SubsetFits
    weighing: Weighing
    posterior: Posterior
    best: Subtree
    log_evidence: float


def _nominal(rates: FloatArray) -> FloatArray:
    return np.where(rates > 0, rates, priors.RATES[0])


class Search:
    def __init__(
        self, data: Coded, grown: Grown, columns: Columns, clusters: Clusters | None, settings: Settings
    ) -> None:
        self.data, self.grown, self.columns, self.settings = data, grown, columns, settings
        self.clusters, rows = clusters, grown.rows
        self.n_free, self.n_covariates = data.n_states[0] - 1, len(data.codings)
        self.design = RangeDesign.complete(columns.matrix(data, rows), data.y[rows], data.weights_of(rows))
        self.nodes = Nodes(grown, self.design.y, self.design.weights, settings.split_probability)
        self.prior = priors.TermPrior(data, columns, settings.max_depth)
        self.own_weights = np.exp(-self.prior.own.entry)[grown.tree.depth]  # of all subsets, by node
        self.inflation = Inflation.none(self.n_covariates)
        self.own_precision = (settings.prior_scale * priors.OWN_SCALE) ** -2 * np.sqrt(max(self.n_free, 1))
        self.shared_precision = (settings.prior_scale * priors.SHARED_SCALE) ** -2
        self.intercept_precision = np.empty(0)
        self.varying_odds = np.full(self.n_covariates, -np.inf)

    def _subset_prior(self, rates: FloatArray, width: int) -> SubsetPrior:
        odds, nominal = self.prior.allowing_for(self.prior.own, self.inflation.by_context), _nominal(rates)
        return SubsetPrior(
            self.columns.covariate[:width],
            self.prior.follows[:width],
            odds.alone,
            odds.after,
            np.log(nominal),
            float(np.log(priors.UNINHERITED)),
            rates > 0,
            float(self.own_precision),
            self.intercept_precision,
            self.settings.min_per_param or 1.0,
        )

    def _entry_odds(self, shared: Shared) -> FloatArray:
        """The log prior odds that a covariate has own terms, which are even once it has a shared one."""
        odds = np.full(self.n_covariates, -np.log(2 * max(self.n_covariates, 1)))
        odds[self.columns.covariate[shared.columns]] = 0.0
        return odds

    def _own_evidence(self, fits: SubsetFits, fitted: FloatArray, rates: FloatArray) -> FloatArray:
        """(..., nodes, covariates): what each adds to a node's score, were its own terms to come at those rates."""
        tree, possible = self.nodes.tree, fits.present > NEVER / 2
        with np.errstate(divide="ignore"):
            present = fits.present + np.log(rates / _nominal(fitted))
        lacks = (fits.present < fits.absent).take(tree.parent, axis=0) & (tree.parent > 0)[:, None]
        total = np.log1p(rates * (self.own_weights * np.where(lacks, priors.UNINHERITED, 1.0)))
        return (np.logaddexp(present, fits.absent) - total) * possible

    def _state(self, shared: Shared, rates: FloatArray, fits: SubsetFits) -> State:
        evidence = fits.score
        if rates.any():
            evidence = evidence + self._own_evidence(fits, rates, rates).sum(axis=1)
        weighing = self.nodes.weigh(fits, evidence, self.intercept_precision)
        while (idle := self.nodes.idle_splits(best := self.nodes.best(weighing), fits)).any():
            weighing.split[idle] = -np.inf
        posterior = self.nodes.total(weighing)
        entry = (self._entry_odds(shared) - np.log(len(priors.RATES))) @ (rates > 0)
        total = posterior.log_total + shared.cost + entry
        return State(shared, rates, fits, weighing, posterior, best, float(total))

    def without_covariates(self) -> State:
        """The tree of intercepts, which also settles how closely an intercept follows its parent's."""
        design, spans = self.nodes.grouped()
        shared, rates = Shared.none(self.n_free, self.n_covariates), np.zeros(self.n_covariates)
        tried: list[tuple[float, State, FloatArray]] = []
        for scale, odds in priors.INTERCEPT_SCALES.items():
            scales = np.where(np.arange(self.settings.max_depth + 1) > 1, scale, 1.0)
            self.intercept_precision = (self.settings.prior_scale * scales) ** -2
            prior = self._subset_prior(rates, 1)
            fits = self.nodes.fit(design, spans, np.empty((0, 0)), prior, self.settings.n_jobs)
            state = self._state(shared, rates, fits)
            if tried and state.log_evidence + odds < tried[-1][0]:
                break
            tried.append((state.log_evidence + odds, state, self.intercept_precision))
            if len(tried) > 1 and tried[-1][0] - tried[-2][0] < _CLEAR_GAIN:  # no narrower one will do better
                break
        _, state, self.intercept_precision = tried[-1]
        return state

    def _fits(
        self,
        shared: Shared,
        rates: FloatArray,
        only: BoolArray | None = None,
        begun: SubsetFits | None = None,
    ) -> SubsetFits:
        offsets = np.empty((0, 0))
        if len(shared.columns):
            offsets = shared.coefficients.T @ self.design.columns[shared.columns]
        prior = self._subset_prior(rates, len(self.columns))
        return self.nodes.fit(
            self.design, self.nodes.spans, offsets, prior, self.settings.n_jobs, only, begun
        )

    def given(self, shared: Shared, rates: FloatArray) -> State:
        return self._state(shared, rates, self._fits(shared, rates))

    def _rates(self, state: State) -> tuple[FloatArray, FloatArray]:
        """Each covariate's best rate, and its log odds of having own terms."""
        fits, fitted, (stop, split) = state.fits, state.rates, state.weighing
        # Rows whose past runs out have no say: a covariate may stand in there for the missing state.
        possible = fits.present > NEVER / 2
        tried = np.empty((1 + len(priors.RATES), 1, self.n_covariates))
        tried[0], tried[1:, 0] = fitted, np.array(priors.RATES)[:, None]
        changes = self._own_evidence(fits, fitted, tried)
        now, bare = changes[0].copy(), fits.absent * possible
        changes[0], changes[:, self.nodes.short] = bare, bare[self.nodes.short]
        changes -= now
        changes[:, 0] += changes[:, self.nodes.pastless].sum(axis=1)
        stops = np.ascontiguousarray(changes.transpose(2, 0, 1)) + stop
        totals = np.array(
            [[self.nodes.total(Weighing(one, split)).log_total for one in own] for own in stops]
        )
        factors = totals[:, 1:] - totals[:, :1]
        odds = (
            np.logaddexp.reduce(factors, axis=1) - np.log(len(priors.RATES)) + self._entry_odds(state.shared)
        )
        odds[~possible.any(axis=0)] = -np.inf
        return np.where(odds > 0, np.array(priors.RATES)[factors.argmax(axis=1)], 0.0), odds

    def contexts(self, state: State) -> tuple[LeafRows, Joint]:
        """The rows of the best tree's contexts, and their own terms."""
        leaves = np.flatnonzero(state.best.leaves & ~self.nodes.short)
        kept = state.fits.kept[leaves]
        width = int((kept >= 0).sum(axis=1).max())
        precision = np.full((len(leaves), width), self.own_precision)
        precision[:, 0] = self.settings.prior_scale**-2
        theta = state.fits.coefficients[leaves, :, :width].transpose(0, 2, 1).copy()
        own = Joint(kept[:, :width], width, theta, precision, np.ones((len(leaves), self.n_free), dtype=bool))
        return LeafRows(self.design, self.nodes.spans[leaves], self.data, self.grown.rows), own

    def _shared(self, state: State, first: bool) -> Shared:
        rows, own = self.contexts(state)
        search = SharedSearch(rows, own, self.prior, self.shared_precision)
        joint = search.joint(own, state.shared.columns, state.shared.coefficients)
        if self.clusters is not None and (first or self.inflation.by_context.max() > 1):
            self.inflation = inflation_of(rows, joint, self.columns, self.clusters)
        return search.run(joint, self.prior.allowing_for(self.prior.shared, self.inflation.pooled))

    def _unshared(self, state: State, freed: BoolArray) -> State:
        """With own terms in place of the shared ones of the `freed` covariates, unless that is hopeless."""
        shared, stays = state.shared, ~freed[self.columns.covariate[state.shared.columns]]
        rest = Shared.none(self.n_free, self.n_covariates)._replace(inclusion=shared.inclusion * ~freed)
        if stays.any():
            rows, own = self.contexts(state)
            search = SharedSearch(rows, own, self.prior, self.shared_precision)
            start = search.joint(own, shared.columns[stays], shared.coefficients[stays])
            cost = search.fit(start, self.prior.allowing_for(self.prior.shared, self.inflation.pooled))[2]
            rest = rest._replace(
                columns=shared.columns[stays], coefficients=shared.coefficients[stays], cost=cost
            )
        rates, leaves = np.where(freed, _nominal(state.rates), state.rates), state.best.leaves
        if len(self.design.y) > _MANY_ROWS:  # try the best tree alone first
            trial = self._state(rest, rates, self._fits(rest, rates, state.best.kept))
            change = (trial.weighing.stop - state.weighing.stop)[leaves].sum() + rest.cost - shared.cost
            if change < _FAR_BEHIND:
                return state
            return self._state(rest, rates, self._fits(rest, rates, ~state.best.kept, trial.fits))
        return self.given(rest, rates)

    def _own(self, shared: Shared, rates: FloatArray, untried: BoolArray) -> State:
        """Settle which covariates have own terms, and whether those do better without the shared ones."""
        state = self.given(shared, rates)
        rates, self.varying_odds = self._rates(state)
        if (rates != state.rates).any():
            state = self.given(shared, rates)
        doubtful = np.zeros(self.n_covariates, dtype=bool)
        doubtful[self.columns.covariate[shared.columns]] = True
        doubtful &= untried & (self.varying_odds > _HOPELESS)
        untried &= ~doubtful
        if len(self.nodes.tree) == 1:
            return state
        groups = np.diag(doubtful)[doubtful] if doubtful.sum() <= 3 else [doubtful & (rates > 0)]
        for freed in groups:
            if freed.any() and (trial := self._unshared(state, freed)).log_evidence > state.log_evidence:
                self.varying_odds[freed] = np.maximum(self._rates(trial)[1], self.varying_odds)[freed]
                state = trial
        return state

    def run(self) -> State:
        state = self.without_covariates()
        if len(self.columns) == 1 or not self.n_free:
            return state
        untried, shared = np.ones(self.n_covariates, dtype=bool), self._shared(state, first=True)
        found = np.unique(self.columns.covariate[shared.columns])
        rates = np.zeros(self.n_covariates)
        rates[found] = priors.RATES[0] * (len(found) == 1)  # a likely guess saves a table
        before, state = state, self._own(shared, rates, untried)
        for _ in range(_MOST_ROUNDS):
            if (state.best.leaves == before.best.leaves).all() and not (state.rates + before.rates).any():
                break
            if state.rates.all() and not len(state.shared.columns):  # own terms have just beaten shared ones
                break
            shared = self._shared(state, first=False)
            same = np.array_equal(np.sort(shared.columns), np.sort(state.shared.columns))
            if same and not (len(shared.columns) and state.rates.any()):
                return state._replace(shared=state.shared._replace(inclusion=shared.inclusion))
            odds, trial = self.varying_odds, self._own(shared, state.rates, untried)
            dropped = len(np.setdiff1d(state.shared.columns, shared.columns)) > 0
            if trial.log_evidence < state.log_evidence and not dropped:
                self.varying_odds = odds
                break
            before, state = state, trial
            if same:
                break
        return state

    def with_whole_categories(self, state: State) -> State:
        """Many small effects may all stay out one by one. So try each category's levels together, shrunk."""
        columns, shared = self.columns, state.shared
        newest = (columns.kind == LEVEL) & (columns.lags(self.data.codings) == 1)
        for covariate in np.flatnonzero(np.bincount(columns.covariate, newest) >= _FEWEST_LEVELS).tolist():
            levels = np.setdiff1d(np.flatnonzero(newest & (columns.covariate == covariate)), shared.columns)
            levels = levels[np.argsort(-columns.center[levels], kind="stable")][
                1:
            ]  # the commonest is the base
            rows, own = self.contexts(state)
            search = SharedSearch(rows, own, self.prior, self.shared_precision)
            shared = search.with_levels(shared, levels, self.inflation.pooled[covariate])
        return state if shared is state.shared else self.given(shared, state.rates)

    def inclusion(self, state: State) -> tuple[FloatArray, FloatArray]:
        """The probability that each covariate matters at all, and (nodes, covariates) that it does in a node."""
        fits, varies, unshared = state.fits, expit(self.varying_odds), 1 - state.shared.inclusion
        own = expit(fits.present - fits.absent)
        return 1 - unshared * (1 - varies), 1 - unshared * (1 - varies * own)
