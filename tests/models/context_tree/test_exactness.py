"""ContextTree against a slow twin, enumeration, published values and the package vlmc."""

import math

import numpy as np
import pytest

import lagwise as lw
from lagwise.models.context_tree import bayes, full_tree, sorted_pasts
from tests.models.context_tree.twin import (
    Bayes,
    Bic,
    Hierarchy,
    context_algorithm,
    count_pasts,
    draw,
    likelihood,
    named,
    ragged,
)
from tests.support import shared_frame, shared_path

# States, depth and rows. They reach each way of sorting: by table, by one word and by several.
SHAPES = [
    (2, 0, 50),
    (2, 1, 200),
    (2, 5, 600),
    (3, 3, 900),
    (4, 7, 500),
    (2, 40, 300),
    (3, 70, 250),
    (7, 25, 300),
]


@pytest.fixture(params=["whole", "in blocks"])
def _blocks(request, monkeypatch):
    if request.param == "in blocks":
        monkeypatch.setattr(sorted_pasts, "_CHUNK", 37)
        monkeypatch.setattr(full_tree, "_BLOCK", 23)
        monkeypatch.setattr(full_tree, "_SMALLEST_NOTED", 5)


def case(kind, m, depth, n):
    sequences = [draw(depth, m, n)] if kind == "series" else ragged(depth, m, n)
    weights = (
        np.random.default_rng(0).uniform(0.2, 3, len(sequences)).tolist() if kind == "weighted" else None
    )
    initial = "condition" if kind == "series" else "use"
    data = lw.Sequences(sequences, states=list(range(m)), weights=weights, weight_kind=weights and "counts")
    return data, count_pasts(sequences, depth, initial, weights), {"max_depth": depth, "initial": initial}


@pytest.mark.usefixtures("_blocks")
@pytest.mark.parametrize("kind", ["series", "ragged", "weighted"])
@pytest.mark.parametrize(("m", "depth", "n"), SHAPES)
def test_each_method_equals_its_twin(kind, m, depth, n):
    data, counts, settings = case(kind, m, depth, n)
    twin, model = Bayes(counts, m, depth), lw.ContextTree(n_jobs=3, **settings).fit(data)
    assert model.log_evidence_ == pytest.approx(twin.total(), abs=1e-8)
    twin = twin.for_claims()
    score, leaves = twin.best()
    assert math.log(model.posterior_) == pytest.approx(score - twin.total(), abs=1e-8)
    assert sorted(model.contexts_) == named(leaves)
    assert model.loglik_ == pytest.approx(sum(likelihood(twin.at(leaf)) for leaf in leaves))

    score, leaves = Bic(counts, m, depth).for_claims().best()
    model = lw.ContextTree("bic", **settings).fit(data)
    assert sorted(model.contexts_) == named(leaves)
    assert kind != "series" or model.bic_ == pytest.approx(-2 * score)

    for cutoff in (0, 1.5, 4):
        model = lw.ContextTree("lrt", cutoff=cutoff, **settings).fit(data)
        assert sorted(model.contexts_) == named(context_algorithm(counts, m, cutoff))


@pytest.mark.usefixtures("_blocks")
@pytest.mark.parametrize("kind", ["series", "ragged"])
@pytest.mark.parametrize(("m", "depth", "n"), [(2, 6, 300), (3, 40, 200), (12, 4, 700)])
def test_the_hierarchy_equals_its_twin(kind, m, depth, n):
    data, counts, settings = case(kind, m, depth, n)
    model = lw.ContextTree(prior="hierarchical", **settings).fit(data)
    twin = Hierarchy(counts, m, depth, model._model.prior)
    assert model.log_evidence_ == pytest.approx(twin.total() - math.log(math.perm(m, len(counts[()]))))
    claims = twin.for_claims()
    assert math.log(model.posterior_) == pytest.approx(claims.best()[0] - claims.total(), abs=1e-8)
    y = draw(depth, m, depth + 8)
    expected = [twin.law(tuple(y[:t][::-1])) for t in range(depth, len(y))]
    np.testing.assert_allclose(model.predict_proba(y)[depth:], expected, atol=1e-10)


@pytest.mark.parametrize(("m", "depth"), [(2, 8), (3, 4), (2, 70)])
def test_a_prediction_is_a_ratio_of_evidences(m, depth):
    y = draw(1, m, 120)
    for end in range(115, 120):
        evidences = [
            Bayes(count_pasts([[*y[:end], a]], depth, "condition"), m, depth).total() for a in range(m)
        ]
        model = lw.ContextTree(max_depth=depth, initial="condition").fit(y[:end])
        expected = np.exp(np.array(evidences) - model.log_evidence_)
        np.testing.assert_allclose(model.forecast(y[:end]).iloc[0], expected, atol=1e-10)


def test_a_capped_model_stays_within_its_stated_error(monkeypatch):
    y = draw(2, 2, 3000)
    exact = lw.ContextTree(max_depth=20).fit(y)
    monkeypatch.setattr(bayes, "_NODES_PER_DECADE", 10)
    capped = lw.ContextTree(max_depth=20).fit(y)
    error = np.abs(capped.predict_proba(y) - exact.predict_proba(y)).max()
    assert 1e-9 < error <= capped._model.figures["neglected"] <= 1e-3
    assert "No probability moves" in str(capped.summary()).replace("\n ", "")
    assert capped.contexts_ == exact.contexts_
    assert capped.log_evidence_ == pytest.approx(exact.log_evidence_, abs=1e-9)


@pytest.mark.parametrize("prior", ["jeffreys", "hierarchical"])
@pytest.mark.parametrize("kind", ["series", "ragged"])
@pytest.mark.parametrize(
    ("m", "depth", "n"), [(2, 4, 12), (2, 4, 200), (2, 4, 20_000), (3, 3, 40), (3, 2, 500)]
)
def test_the_most_probable_trees_equal_enumeration(prior, kind, m, depth, n):
    data, counts, settings = case(kind, m, depth, n)
    model = lw.ContextTree(prior=prior, **settings).fit(data)
    twin = Bayes(counts, m, depth) if prior == "jeffreys" else Hierarchy(counts, m, depth, model._model.prior)
    trees = sorted(twin.for_claims().every_tree(), reverse=True, key=lambda tree: tree[0])
    total = np.logaddexp.reduce([score for score, _ in trees])
    found = model.most_probable_trees(100)
    np.testing.assert_allclose(found["log_posterior"], [score - total for score, _ in trees[:100]], atol=1e-6)
    assert found["contexts"][1] == model.contexts_
    assert len(set(map(tuple, found["contexts"]))) == len(found)
    if prior == "jeffreys":
        scores = {tuple(named(leaves)): score - total for score, leaves in trees}
        expected = [scores[tuple(sorted(contexts))] for contexts in found["contexts"]]
        np.testing.assert_allclose(found["log_posterior"], expected, atol=1e-6)


@pytest.mark.parametrize(("method", "theirs"), [("bayes", "bct"), ("bic", "bic")])
def test_trees_equal_those_of_vlmc(method, theirs):
    vlmc = pytest.importorskip("vlmc")
    for seed in range(40):
        m, depth = 2 + seed % 7, 1 + seed % 9
        sequences = [draw(seed, m, 200 + 100 * seed), draw(seed + 1, m, 100)]
        peer = vlmc.VLMC(m, max_depth=depth, method=theirs)
        peer.fit(sequences)
        model = lw.ContextTree(method, max_depth=depth, initial="condition").fit(sequences)
        assert sorted(model.contexts_) == sorted(map(tuple, peer.get_contexts()))


def test_pewee_by_bayes_as_in_bct():
    model = lw.ContextTree(max_depth=10).fit(shared_frame("pewee.csv")["phrase"])
    assert (len(model.contexts_), model.lags_[-1]) == (11, 4)
    assert model.posterior_ == pytest.approx(0.1243604, abs=5e-8)
    assert model.log_evidence_ == pytest.approx(-367.1928, abs=5e-5)
    posteriors = model.most_probable_trees(3)["posterior"]
    np.testing.assert_allclose(posteriors, [0.1243604, 0.0217132, 0.0174882], atol=5e-8, rtol=0)


def test_sars_cov_2_by_bayes_as_in_bct():
    genome = "".join(shared_path("sars_cov_2.fasta").read_text().splitlines()[1:])
    model = lw.ContextTree(max_depth=10).fit(genome)
    assert (len(model.contexts_), model.lags_[-1]) == (13, 3)
    assert model.posterior_ == pytest.approx(0.9630325, abs=5e-8)
    assert model.log_evidence_ == pytest.approx(-39904.10973, abs=5e-6)


def test_pewee_by_bic_as_in_vlmc():
    model = lw.ContextTree("bic", max_depth=10).fit(shared_frame("pewee.csv")["phrase"])
    found = {"".join(map(str, context)) for context in model.contexts_}
    assert found == {"2", "3", "11", "31", "221", "321", "1121", "2121", "3121"}


@pytest.mark.parametrize(("cutoff", "depth", "n_contexts", "n_leaves"), [(5, 4, 18, 9), (4, 5, 63, 27)])
def test_bnrf1_by_the_context_algorithm_as_in_r(cutoff, depth, n_contexts, n_leaves):
    model = lw.ContextTree("lrt", cutoff=cutoff, initial="use").fit(shared_frame("bnrf1_eb.csv")["base"])
    extended = {context[start:] for context in model.contexts_ for start in range(1, len(context) + 1)}
    assert (model.lags_[-1], len(model.contexts_)) == (depth, n_contexts)
    assert len(set(model.contexts_) - extended) == n_leaves


@pytest.mark.parametrize("noise", [0.01, 1.0], ids=["few pasts", "too many"])
def test_counting_by_hash_equals_sorting(noise, monkeypatch):
    y = draw(0, 3, 5000, noise)
    plain = lw.ContextTree(max_depth=12).fit(y)
    monkeypatch.setattr(sorted_pasts, "_CHUNK", 700)
    hashed = lw.ContextTree(max_depth=12).fit(y)
    assert (hashed.contexts_, hashed.log_evidence_) == (plain.contexts_, pytest.approx(plain.log_evidence_))
