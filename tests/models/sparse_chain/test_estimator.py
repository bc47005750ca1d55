import itertools
import math

import numpy as np
import pytest
from scipy.special import gammaln
from scipy.stats import dirichlet_multinomial
from sklearn.metrics import adjusted_rand_score

import lagwise as lw
from lagwise.models.sparse_chain import clustering
from tests.contract.samples import chain

PASTS = list(itertools.product("abc", repeat=2))
CLASSES = [PASTS[0::4], [PASTS[1], PASTS[5], PASTS[6]], [PASTS[2], PASTS[3], PASTS[7]]]
LAWS = [[0.1, 0.2, 0.7], [0.6, 0.3, 0.1], [0.2, 0.7, 0.1]]


def partitions(size):
    if not size:
        return [()]
    return [(*rest, new) for rest in partitions(size - 1) for new in range(max(rest, default=-1) + 2)]


def log_joint(counts, classes):
    total = -math.lgamma(len(counts) + 1)
    for number in set(classes):
        members = counts[np.equal(classes, number)]
        pooled = members.sum(axis=0)
        orderings = gammaln(pooled.sum() + 1) - gammaln(pooled + 1).sum()
        total += dirichlet_multinomial.logpmf(pooled, np.full(3, 1 / 3), pooled.sum()) - orderings
        total += math.lgamma(len(members))
    return total


@pytest.mark.parametrize("seed", range(8))
def test_the_search_finds_the_best_of_all_partitions(seed):
    rng = np.random.default_rng(seed)
    counts = rng.multinomial(rng.integers(3, 40, 6), rng.dirichlet(np.ones(3), 3)[rng.integers(3, size=6)])
    found = clustering.cluster(counts.astype(float))
    assert found.log_posterior == pytest.approx(log_joint(counts, found.classes))
    assert found.log_posterior == pytest.approx(max(log_joint(counts, one) for one in partitions(6)))


def test_memberships_are_the_conditional_posterior():
    counts = np.array([[30, 5, 1], [25, 8, 2], [2, 20, 20], [3, 15, 22], [1, 1, 0]])
    classes = np.array([0, 0, 1, 1, 0])
    candidates, chances = clustering.memberships(counts.astype(float), classes)
    odds = math.exp(log_joint(counts, [0, 0, 1, 1, 1]) - log_joint(counts, classes))
    assert chances[candidates[:, 4] == 1, 4].sum() == pytest.approx(odds / (1 + odds))


def test_thousands_of_pasts_are_classed_at_least_as_well_as_by_the_truth():
    rng = np.random.default_rng(0)
    truth = rng.integers(3, size=3000)
    counts = rng.multinomial(rng.integers(20, 80, 3000), np.array(LAWS)[truth])
    found = clustering.cluster(counts.astype(float))
    assert found.log_posterior >= log_joint(counts, truth)
    assert adjusted_rand_score(truth, found.classes) > 0.95


def test_classes_order_and_laws_are_recovered():
    truth = lw.SparseMarkovChain.from_parameters(CLASSES, LAWS)
    np.testing.assert_allclose(truth.predict_proba(list("abca"))[2:], [LAWS[1], LAWS[1]])
    y = truth.simulate(10_000, random_state=0)
    model = lw.SparseMarkovChain().fit(y)
    assert set(map(frozenset, model.classes_)) == set(map(frozenset, CLASSES))
    assert (model.order_, model.n_params_) == (2, 6)
    np.testing.assert_allclose(model.predict_proba(y)[2:], truth.predict_proba(y)[2:], atol=0.02)
    assert len(np.unique(model.predict_proba(y)[2:].round(9), axis=0)) == 3
    unsmoothed = lw.SparseMarkovChain.from_parameters(model.classes_, model.transition_table())
    assert model.loglik_ == pytest.approx(unsmoothed.score_samples(y)[2:].sum())


def test_distinct_laws_give_the_full_chain_and_independent_states_one_class():
    y = chain(3000)
    assert lw.SparseMarkovChain(1).fit(y).loglik_ == pytest.approx(lw.MarkovChain(1).fit(y).loglik_)
    noise = np.random.default_rng(0).integers(3, size=3000)
    assert len(lw.SparseMarkovChain(3).fit(noise).classes_) == 1
    assert lw.SparseMarkovChain().fit(noise).classes_ == [[()]]


def test_classes_must_match_laws():
    with pytest.raises(lw.LagwiseError, match="one list of pasts per row"):
        lw.SparseMarkovChain.from_parameters(CLASSES[:2], LAWS)
    with pytest.raises(lw.LagwiseError, match="twice"):
        lw.SparseMarkovChain.from_parameters([PASTS, PASTS[:1]], LAWS[:2])
