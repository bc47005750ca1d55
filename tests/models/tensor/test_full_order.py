"""The prior restricted to chains of full order, against enumeration."""

import itertools
import pickle

import numpy as np
import pytest

import lagwise as lw
from lagwise.models.tensor.full_order import FullOrderSampler
from lagwise.models.tensor.hard.sampler import HardSampler
from lagwise.models.tensor.soft.sampler import SoftSampler
from lagwise.models.tensor.start import trivial_partitions
from simulators.tensor_cases import draw_chain
from tests.models.tensor import tiny

pytestmark = pytest.mark.filterwarnings("ignore::lagwise.ConvergenceWarning")
ROWS, PRIOR = tiny.problem([[1, 1, 2, 2, 3, 3], [1, 2, 1, 3, 2, 3]], [0, 0, 0, 1, 1, 1], [3, 3], [0.6, 0.3])


def restricted(exact):
    """The posterior as a mixture over the orders, each with its own product prior and evidence."""
    masses = {}
    for order in range(3):
        log_sizes = PRIOR.log_sizes.copy()
        log_sizes[:order, 1] = log_sizes[order:, 2:] = -np.inf
        for sizes, mass in exact(ROWS, PRIOR._replace(log_sizes=log_sizes)).items():
            masses[sizes] = masses.get(sizes, 0.0) + mass
    total = sum(masses.values())
    return {sizes: mass / total for sizes, mass in masses.items()}


@pytest.mark.parametrize("kind", ["all partitions", "split and merge", "soft"])
def test_draws_match_exact_enumeration(kind, monkeypatch):
    inner = (SoftSampler if kind == "soft" else HardSampler)(ROWS, PRIOR)
    if kind == "split and merge":
        inner.problem = inner.problem._replace(few_levels=1)
    sampler = FullOrderSampler(inner, PRIOR.log_sizes, ROWS.n_levels, 2)
    classes = tiny.sweep(
        sampler, inner.state_at(trivial_partitions(ROWS.n_levels)), np.random.default_rng(0), 6000
    )[1]
    exact = tiny.exact_soft if kind == "soft" else tiny.exact_hard
    assert tiny.worst_z_score(classes, exact(ROWS, PRIOR)) > 6
    monkeypatch.setattr(tiny, "normalised", dict)
    assert tiny.worst_z_score(classes, restricted(exact)) < 4


def test_gaps_are_filled_and_priors_follow_the_restriction():
    y = draw_chain(3, (1, 3), 400, 0)[0]
    model = lw.TensorMarkovChain(4, full_order=True, iterations=200, random_state=0).fit(y)
    model = pickle.loads(pickle.dumps(model))
    assert model.lags_ == [1, 2, 3]
    odds = [np.exp(-lag / 2) + np.exp(-lag) for lag in range(1, 5)]
    orders = np.array([1, *itertools.accumulate(odds, np.multiply)])
    orders /= orders.sum()
    assert model.bayes_factor(order=3).prior == pytest.approx(orders[3])
    assert model.bayes_factor(n_lags=3).prior == pytest.approx(orders[3])
    assert model.bayes_factor(lambda lags: 2 in lags).prior == pytest.approx(orders[2:].sum())
    with pytest.raises(lw.LagwiseError, match="no prior probability"):
        model.bayes_factor([1, 3])
