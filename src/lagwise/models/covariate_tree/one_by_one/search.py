"""Choose the tree, the shared terms and each context's own terms, in turns.

1. Given the best tree, the shared terms are one regression (`shared_terms`).
2. Given the shared terms, the evidence is a product over contexts, so the sum over trees is exact (`own_terms`).
3. A covariate gets own terms only if, summed over all trees, the evidence with them beats that without. It then
   loses its shared terms if they add nothing.

A covariate's *rate* is the factor on the prior odds that a context has own terms in it: one of `priors.RATES`,
or 0 if it has none. A covariate of rate 0 is still scored in every node, as if at the highest rate, so that one
table of fits tells what every other rate would give.

`SubsetFits` is the table of the nodes' best own terms. For each node, `kept` lists its columns (then -1), and
`score` is their log evidence plus log prior odds. For each covariate, `present` and `absent` are the log weights,
against that best set, of the nearby sets with and without it; `present` is `NEVER` where it cannot enter.

A `Subtree` marks the nodes that are `kept` and those that are `leaves`. In the posterior over subtrees, `reach` is
the probability that a node is in the tree, and `stop` that it is then a leaf. `CandidateNodes.runs_out` marks the
leaves for rows whose past runs out, and `no_last_state` those of them just below the root.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lagwise.arrays import BoolArray, FloatArray
from lagwise.data.coding.coded import Coded
from lagwise.models.covariate_tree.fitted import CovariateTreeSettings
from lagwise.models.covariate_tree.joint.columns import LEVEL, CovariateColumns
from lagwise.models.covariate_tree.joint.regression import JointLogit, LeafRows
from lagwise.models.covariate_tree.joint.scores import ScoreInflation, inflation_of
from lagwise.models.covariate_tree.one_by_one import priors
from lagwise.models.covariate_tree.one_by_one.own_terms import CandidateNodes, StopOrSplit
from lagwise.models.covariate_tree.one_by_one.shared_terms import SharedSearch, SharedTerms
from lagwise.models.covariate_tree.pasts.growth import GrownTree
from lagwise.models.shared.trees.subtree_passes import Subtree
from lagwise.numerics.dependence import Clusters
from lagwise.numerics.logit_ranges.likelihood import RangeDesign
from lagwise.numerics.logit_ranges.subsets import NEVER, SubsetFits, SubsetPrior

_FEWEST_LEVELS = 4  # of a category, for its levels to be tried together; fewer are found one by one
# Each table of fits is dear, and these keep their number down.
_MOST_ROUNDS = 4
# In log evidence, that a narrower prior on intercepts must bring for a yet narrower to be tried.
_CLEAR_GAIN = 3.0
_HOPELESS = -3.0  # log odds of own terms below which a shared term is not tried as own ones
_MOST_APART = 3  # covariates that are tried so one at a time; more are tried together
_MANY_ROWS = 3000  # with more, such a trial is first made on the best tree alone,
_FAR_BEHIND = -15.0  # and is given up if it loses this much log evidence there


class SearchState(NamedTuple):
    """Some shared terms and rates, and all that follows from them."""

    shared: SharedTerms
    rates: FloatArray  # per covariate
    fits: SubsetFits
    scores: StopOrSplit
    best: Subtree
    log_evidence: float


def _as_scored(rates: FloatArray) -> FloatArray:
    """The rates at which a table of fits scores the covariates."""
    return np.where(rates > 0, rates, priors.RATES[0])


class TermSearch:
    """One search, among the candidate `columns` and the subtrees of `grown`. Without `clusters`, rows are independent.

    Attributes
    ----------
    inflation, intercept_precision, own_log_odds
        These are learnt as the search goes: the allowance for dependence, the precision of an intercept's prior at
        each depth, and each covariate's log posterior odds of having own terms.
    """

    def __init__(
        self, data: Coded, grown: GrownTree, columns: CovariateColumns, clusters: Clusters | None,
        settings: CovariateTreeSettings,
    ) -> None:  # fmt: skip
        self.data, self.rows, self.columns, self.settings = data, grown.rows, columns, settings
        self.clusters, self.n_free, self.n_covariates = clusters, data.n_states[0] - 1, len(data.codings)
        matrix = columns.matrix(data, self.rows)
        self.design = RangeDesign.complete(matrix, data.y[self.rows], data.weights_of(self.rows))
        self.nodes = CandidateNodes(grown, self.design, settings.split_probability)
        self.prior = priors.TermPrior(data, columns, settings.max_depth)
        # (nodes, covariates): the total odds of all non-empty sets of own terms.
        self._total_own_odds = np.exp(-self.prior.own.entry)[grown.tree.depth]
        # With many states a term has many coefficients, and a wide prior on each would keep every term out.
        self._own_precision = float(settings.prior_scale**-2 * np.sqrt(max(self.n_free, 1)))
        self._shared_precision = (settings.prior_scale * priors.SHARED_SCALE) ** -2
        self.inflation = ScoreInflation.none(self.n_covariates)
        self.intercept_precision = np.empty(0)
        self.own_log_odds = np.full(self.n_covariates, -np.inf)

    def run(self) -> SearchState:
        """Take turns until the tree and the terms settle."""
        state = self.without_covariates()
        if len(self.columns) == 1 or not self.n_free:
            return state
        return self._with_whole_categories(self._take_turns(state))

    def without_covariates(self) -> SearchState:
        """Fit the tree of intercepts, which also settles how closely an intercept follows its parent's."""
        design, spans = self.nodes.grouped()
        shared, rates = SharedTerms.none(self.n_free, self.n_covariates), np.zeros(self.n_covariates)
        best_score, best = -np.inf, None
        for scale, log_prior in priors.INTERCEPT_SCALES.items():
            scales = np.where(np.arange(self.settings.max_depth + 1) > 1, scale, 1.0)
            self.intercept_precision = (self.settings.prior_scale * scales) ** -2
            fits = self.nodes.fit(design, spans, self._subset_prior(rates, n_columns=1), self.settings.n_jobs)
            state = self._state(shared, rates, fits)
            gain = state.log_evidence + log_prior - best_score
            if best is None or gain >= 0:
                best_score, best = state.log_evidence + log_prior, (state, self.intercept_precision)
            if gain < _CLEAR_GAIN:
                break
        assert best is not None
        state, self.intercept_precision = best
        return state

    def inclusion(self, state: SearchState) -> tuple[FloatArray, FloatArray]:
        """Return the probability that each covariate matters at all, and (nodes, covariates) that it does in a node."""
        not_shared, has_own = 1 - state.shared.inclusion, expit(self.own_log_odds)
        in_node = expit(state.fits.present - state.fits.absent)
        return 1 - not_shared * (1 - has_own), 1 - not_shared * (1 - has_own * in_node)

    def _take_turns(self, before: SearchState) -> SearchState:
        """Choose shared and own terms in turn, starting from the tree without covariates."""
        untried, shared = np.ones(self.n_covariates, dtype=bool), self._choose_shared(before, first=True)
        found, rates = np.unique(self.columns.covariate[shared.columns]), np.zeros(self.n_covariates)
        if len(found) == 1:  # a likely guess saves a table of fits
            rates[found] = priors.RATES[0]
        state = self._choose_own(shared, rates, untried)
        for _ in range(_MOST_ROUNDS):
            if (state.best.leaves == before.best.leaves).all() and not (
                state.rates.any() or before.rates.any()
            ):
                break  # the shared terms were chosen for these very contexts
            if state.rates.all() and not len(state.shared.columns):
                break  # own terms have just beaten shared ones
            shared = self._choose_shared(state, first=False)
            same = np.array_equal(np.sort(shared.columns), np.sort(state.shared.columns))
            if same and not (len(shared.columns) and state.rates.any()):
                return state._replace(shared=state.shared._replace(inclusion=shared.inclusion))
            earlier_odds, trial = self.own_log_odds, self._choose_own(shared, state.rates, untried)
            dropped = len(np.setdiff1d(state.shared.columns, shared.columns)) > 0
            if trial.log_evidence < state.log_evidence and not dropped:
                self.own_log_odds = earlier_odds
                break
            before, state = state, trial
            if same:
                break
        return state

    # Step 1: the shared terms, given the best tree.

    def _shared_search(self, state: SearchState) -> SharedSearch:
        """A search on the rows of the best tree's contexts, beside their own terms."""
        leaves = np.flatnonzero(state.best.leaves & ~self.nodes.runs_out)
        kept = state.fits.kept[leaves]
        n_own = int((kept >= 0).sum(axis=1).max())
        precision = np.full((len(leaves), n_own), self._own_precision)
        precision[:, 0] = self.settings.prior_scale**-2
        theta = state.fits.coefficients[leaves, :, :n_own].transpose(0, 2, 1).copy()
        rows = LeafRows(self.design, self.nodes.spans[leaves], self.data, self.rows)
        own = JointLogit.of(kept[:, :n_own], n_own, theta, precision)
        return SharedSearch(rows, own, self.prior, self._shared_precision)

    def _shared_odds(self) -> priors.TermOdds:
        return self.prior.allowing_for(self.prior.shared, self.inflation.pooled)

    def _choose_shared(self, state: SearchState, first: bool) -> SharedTerms:
        search = self._shared_search(state)
        start = search.model(state.shared.columns, state.shared.coefficients)
        if self.clusters is not None and (first or self.inflation.by_context.max() > 1):
            self.inflation = inflation_of(search.rows, start, self.columns, self.clusters)
        return search.run(start, self._shared_odds())

    def _with_whole_categories(self, state: SearchState) -> SearchState:
        """Many small effects may all stay out one by one. So try each category's levels together, shrunk."""
        columns, shared = self.columns, state.shared
        newest = (columns.kind == LEVEL) & (columns.lags(self.data.codings) == 1)
        for covariate in np.flatnonzero(np.bincount(columns.covariate, newest) >= _FEWEST_LEVELS).tolist():
            levels = np.setdiff1d(np.flatnonzero(newest & (columns.covariate == covariate)), shared.columns)
            commonest_first = levels[np.argsort(-columns.center[levels], kind="stable")]
            inflation = self.inflation.pooled[covariate]
            # The commonest level is the base, and gets no term.
            shared = self._shared_search(state).with_levels(shared, commonest_first[1:], inflation)
        return state if shared is state.shared else self._given(shared, state.rates)

    # Step 2: own terms and trees, given the shared terms and the rates.

    def _subset_prior(self, rates: FloatArray, n_columns: int) -> SubsetPrior:
        odds = self.prior.allowing_for(self.prior.own, self.inflation.by_context)
        return SubsetPrior(
            group=self.columns.covariate[:n_columns],
            follows=self.prior.follows[:n_columns],
            alone=odds.alone,
            after=odds.after,
            entry=np.log(_as_scored(rates)),
            uninherited=float(np.log(priors.UNINHERITED)),
            admitted=rates > 0,
            slope_precision=self._own_precision,
            intercept_precision=self.intercept_precision,
            min_per_param=self.settings.min_per_param or 1.0,
        )

    def _fits(
        self,
        shared: SharedTerms,
        rates: FloatArray,
        only: BoolArray | None = None,
        begun: SubsetFits | None = None,
    ) -> SubsetFits:
        design, prior = self.design, self._subset_prior(rates, len(self.columns))
        if len(shared.columns):
            design = design._replace(offsets=shared.coefficients.T @ design.columns[shared.columns])
        return self.nodes.fit(design, self.nodes.spans, prior, self.settings.n_jobs, only, begun)

    def _own_evidence(self, fits: SubsetFits, fitted_rates: FloatArray, rates: FloatArray) -> FloatArray:
        """(..., nodes, covariates): what each covariate adds to a node's score, were it to have those `rates`.

        That is the weight of the subsets with it and without it, over the total of their prior odds.
        """
        tree, possible = self.nodes.tree, fits.present > NEVER / 2
        with np.errstate(divide="ignore"):
            present = fits.present + np.log(rates / _as_scored(fitted_rates))
        parent_lacks = (fits.present < fits.absent).take(tree.parent, axis=0) & (tree.parent > 0)[:, None]
        total = np.log1p(rates * (self._total_own_odds * np.where(parent_lacks, priors.UNINHERITED, 1.0)))
        return (np.logaddexp(present, fits.absent) - total) * possible

    def _log_prior_of_rates(self, shared: SharedTerms) -> FloatArray:
        """Each covariate's log prior odds of any one rate against none. Own terms are as likely as not for a
        covariate with a shared term. For the others the odds fall with the number of covariates.
        """
        odds = np.full(self.n_covariates, -np.log(2 * max(self.n_covariates, 1)))
        odds[self.columns.covariate[shared.columns]] = 0.0
        return odds - np.log(len(priors.RATES))

    def _state(self, shared: SharedTerms, rates: FloatArray, fits: SubsetFits) -> SearchState:
        """Score all trees from a table of fits, and find the best. Splits that gain no more than chance are barred."""
        evidence = fits.score
        if rates.any():
            evidence = evidence + self._own_evidence(fits, rates, rates).sum(axis=1)
        scores = self.nodes.scores(fits, evidence, self.intercept_precision)
        best = self.nodes.best_tree(scores)
        while (idle := self.nodes.idle_splits(best, fits)).any():
            scores.split[idle] = -np.inf
            best = self.nodes.best_tree(scores)
        total = (
            self.nodes.log_total(scores) + shared.log_factor + self._log_prior_of_rates(shared) @ (rates > 0)
        )
        return SearchState(shared, rates, fits, scores, best, float(total))

    def _given(self, shared: SharedTerms, rates: FloatArray) -> SearchState:
        """Fit every node under these shared terms and rates, and score the trees."""
        return self._state(shared, rates, self._fits(shared, rates))

    # Step 3: which covariates have own terms.

    def _best_rates(self, state: SearchState) -> tuple[FloatArray, FloatArray]:
        """Each covariate's best rate, and its log odds of having own terms, with the others' rates as they are."""
        fits, nodes, possible = state.fits, self.nodes, state.fits.present > NEVER / 2
        tried = np.empty((1 + len(priors.RATES), 1, self.n_covariates))
        tried[0], tried[1:, 0] = state.rates, np.array(priors.RATES)[:, None]
        evidence = self._own_evidence(fits, state.rates, tried)
        # From here on, the first entry is for the rate 0.
        now, without = evidence[0].copy(), fits.absent * possible
        evidence[0] = without
        # Rows whose past runs out have no say: a covariate may stand in there for the missing state.
        evidence[:, nodes.runs_out] = without[nodes.runs_out]
        changes = evidence - now
        changes[:, 0] += changes[:, nodes.no_last_state].sum(axis=1)
        # The (covariates, rates, nodes) scores as a leaf.
        stops = np.ascontiguousarray(changes.transpose(2, 0, 1)) + state.scores.stop
        totals = np.array(
            [[nodes.log_total(StopOrSplit(one, state.scores.split)) for one in own] for own in stops]
        )
        factors = totals[:, 1:] - totals[:, :1]  # the log Bayes factor of each rate against no own terms
        log_odds = np.logaddexp.reduce(factors, axis=1) + self._log_prior_of_rates(state.shared)
        log_odds[~possible.any(axis=0)] = -np.inf
        return np.where(log_odds > 0, np.array(priors.RATES)[factors.argmax(axis=1)], 0.0), log_odds

    def _own_for_shared(self, state: SearchState, covariates: BoolArray) -> SearchState:
        """The state with own terms in place of the shared ones of some `covariates`, unless that is hopeless."""
        shared, stays = state.shared, ~covariates[self.columns.covariate[state.shared.columns]]
        rest = SharedTerms(
            shared.columns[stays], shared.coefficients[stays], 0.0, shared.inclusion * ~covariates
        )
        if stays.any():
            search = self._shared_search(state)
            fit = search.fit(search.model(rest.columns, rest.coefficients), self._shared_odds())
            rest = rest._replace(log_factor=fit.log_factor)
        rates = np.where(covariates, _as_scored(state.rates), state.rates)
        if len(self.rows) <= _MANY_ROWS:
            return self._given(rest, rates)
        trial = self._state(rest, rates, self._fits(rest, rates, state.best.kept))
        change = (trial.scores.stop - state.scores.stop)[state.best.leaves].sum()
        if change + rest.log_factor - shared.log_factor < _FAR_BEHIND:
            return state
        return self._state(rest, rates, self._fits(rest, rates, ~state.best.kept, trial.fits))

    def _choose_own(self, shared: SharedTerms, rates: FloatArray, untried: BoolArray) -> SearchState:
        """Settle the rates, and whether own terms do better without the shared ones.

        The latter is asked once of each covariate. `untried` marks those that are left, and is updated.
        """
        state = self._given(shared, rates)
        rates, self.own_log_odds = self._best_rates(state)
        if (rates != state.rates).any():
            state = self._given(shared, rates)
        doubtful = np.zeros(self.n_covariates, dtype=bool)
        doubtful[self.columns.covariate[shared.columns]] = True
        doubtful &= untried & (self.own_log_odds > _HOPELESS)
        untried &= ~doubtful
        if len(self.nodes.tree) == 1:
            return state
        # Each trial marks the covariates whose shared terms give way: one at a time if they are few.
        trials = np.diag(doubtful)[doubtful] if doubtful.sum() <= _MOST_APART else [doubtful & (rates > 0)]
        for covariates in trials:
            trial = self._own_for_shared(state, covariates) if covariates.any() else state
            if trial.log_evidence > state.log_evidence:
                _, trial_odds = self._best_rates(trial)
                self.own_log_odds[covariates] = np.maximum(trial_odds, self.own_log_odds)[covariates]
                state = trial
        return state
