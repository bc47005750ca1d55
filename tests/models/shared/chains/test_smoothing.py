import numpy as np
import pytest
from scipy.optimize import minimize

import lagwise as lw
from lagwise.models.shared.chains import smoothing
from lagwise.models.shared.chains.counts import grow
from lagwise.models.shared.chains.smoothing import SmoothedTree, tune
from lagwise.numerics.windows import Windows
from tests.contract.samples import chain


def windows_of(rows):
    distinct, weights = np.unique(rows, axis=0, return_counts=True)
    return Windows(distinct[:, :-1].astype(np.int32), distinct[:, -1].astype(np.int32), weights * 1.0)


def random_rows(seed=0):
    """Three lags and the next state, of five states; -1 is a hole and 5 the start."""
    rng = np.random.default_rng(seed)
    pasts = rng.choice(7, (600, 3), p=[0.05, 0.4, 0.25, 0.15, 0.05, 0.05, 0.05]) - 1
    return np.column_stack([pasts, (pasts[:, 0] + (rng.random(600) < 0.3) * rng.integers(5, size=600)) % 5])


def slow_law(rows, past, pairs):
    law = np.full(5, 0.2)
    for depth in range(4):
        matching = rows[(rows[:, :depth] == past[:depth]).all(axis=1)]
        kind = {5: 1, -1: 2}.get(past[depth - 1], 0) if depth else 0
        if not depth or 0 < len(matching) < len(rows):
            counts, (strength, discount) = np.bincount(matching[:, -1], minlength=5), pairs[depth, kind]
            taken = discount * (counts > 0)
            law = (counts - taken + (strength + taken.sum()) * law) / (counts.sum() + strength)
        if kind:
            break
        rows = matching
    return law


@pytest.mark.parametrize("dense_cells", [0, 10**6])
def test_laws_follow_the_formula_in_dense_and_sparse_storage(dense_cells, monkeypatch):
    monkeypatch.setattr(smoothing, "_MOST_DENSE_CELLS", dense_cells)
    rows, new = random_rows(), random_rows(1).astype(np.int32)
    tree = grow(windows_of(rows), 5)
    smoothed = SmoothedTree(tree, tune(tree)[0])
    nodes = smoothed.locate(new[:, :-1])
    expected = np.array([slow_law(rows, past, smoothed.pairs) for past in new])
    np.testing.assert_allclose(smoothed.probabilities(nodes), expected)
    np.testing.assert_allclose(
        smoothed.probabilities_of(nodes, new[:, -1]), expected[np.arange(600), new[:, -1]]
    )


def test_left_out_probabilities_are_those_of_a_fit_without_the_row():
    rows = np.random.default_rng(0).choice(5, (900, 4), p=[0.5, 0.3, 0.1, 0.05, 0.05])
    rows[:, 1:3] %= 2
    tree = grow(windows_of(rows), 5)
    pairs, left_out = tune(tree)
    slow = sum(
        np.log(slow_law(np.delete(rows, t, axis=0), row, pairs)[row[-1]]) for t, row in enumerate(rows)
    )
    deepest = tree.cells_at(3)
    assert tree.counts[deepest] @ np.log(left_out[deepest]) == pytest.approx(slow)


def test_newton_finds_the_pair_that_a_general_optimiser_finds(monkeypatch):
    problems, best_pair = [], smoothing._best_pair
    monkeypatch.setattr(
        smoothing, "_best_pair", lambda *problem: problems.append(problem) or best_pair(*problem)
    )
    tune(grow(windows_of(random_rows()), 5))
    assert len(problems) == 10
    for cells, center in problems:

        def loss(point, cells=cells, center=center):
            laws = cells.probabilities(*smoothing._natural(point))
            return smoothing._PRECISION @ (point - center) ** 2 / 2 - cells.weights @ np.log(laws)

        found = minimize(loss, center, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
        assert best_pair(cells, center) == pytest.approx(smoothing._natural(found.x), rel=1e-3)


def test_an_order_far_too_high_costs_almost_nothing():
    y, held_out = chain(2000), chain(5000, seed=1)
    assert lw.MarkovChain(8).fit(y).score(held_out) > lw.MarkovChain(1).fit(y).score(held_out) - 0.01


def test_a_cycle_is_not_sharpened_again_at_every_depth():
    near, far = (lw.MarkovChain(order).fit(list("abc") * 2000) for order in (1, 200))
    surprise = [*"abc" * 100, "c"]
    assert far.score_samples(surprise)[-1] == pytest.approx(near.score_samples(surprise)[-1], abs=0.1)
