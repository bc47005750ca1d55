import pickle

import numpy as np
import pytest

import lagwise as lw
from simulators.tensor_cases import draw_chain
from tests.models.tensor import tiny

Y = draw_chain(2, (1, 3), 40, seed=1)[0]


@pytest.fixture(scope="module")
def model():
    return lw.TensorMarkovChain(3, clustering="hard", alpha=tiny.ALPHA, iterations=5000, random_state=0).fit(
        Y
    )


def test_a_factor_between_two_sets_is_their_ratio_of_evidence(model):
    rows = tiny.problem([Y[3:]], Y[3:], [2], [0])[0]
    exact = tiny.evidence(zip(Y[2:-1], Y[:-3], strict=True), rows)
    exact /= tiny.evidence(zip(Y[2:-1], Y[1:-2], Y[:-3], strict=True), rows)
    factor = model.bayes_factor([1, 3], against=[1, 2, 3])
    assert factor.bound is None
    assert abs(np.log(factor / exact)) < 4 * factor.log_error < 0.6


@pytest.mark.parametrize(
    ("conditions", "function"),
    [
        ({"include": 2}, lambda lags: 2 in lags),
        ({"include": [1], "exclude": [2]}, lambda lags: 1 in lags and 2 not in lags),
        ({"order": 2}, lambda lags: max(lags, default=0) == 2),
        ({"order": 0}, lambda lags: not lags),
        ({"lags": [1, 3]}, lambda lags: lags == {1, 3}),
        ({"n_lags": 2, "include": 3}, lambda lags: len(lags) == 2 and 3 in lags),
    ],
)
def test_conditions_and_functions_agree(model, conditions, function):
    one, other = model.bayes_factor(**conditions), model.bayes_factor(function)
    assert (one, one.prior, one.posterior) == pytest.approx((other, other.prior, other.posterior))


def test_the_prior_is_equation_16(model):
    assert model.bayes_factor(3).prior == pytest.approx(1 / (1 + np.exp(1.5)))


def test_a_hypothesis_never_visited_gives_a_bound():
    y = draw_chain(3, (1,), 2000, seed=0)[0]
    model = lw.TensorMarkovChain(3, clustering="hard", random_state=0).fit(y)
    lower, upper = model.bayes_factor(1), model.bayes_factor(exclude=1)
    assert (lower.bound, upper.bound) == ("lower", "upper")
    assert 100 < lower < np.inf
    assert lower * upper == pytest.approx(1)
    assert ">" in repr(pickle.loads(pickle.dumps(lower)))
    with pytest.raises(lw.LagwiseError, match="neither"):
        model.bayes_factor([2], against=[3])


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({}, "either"),
        ({"include": 4}, "1 to 3"),
        ({"ordre": 1}, "'order'"),
        ({"include": 2, "order": 1}, "no prior"),
    ],
)
def test_bad_hypotheses_are_explained(model, conditions, message):
    with pytest.raises(lw.LagwiseError, match=message):
        model.bayes_factor(**conditions)
