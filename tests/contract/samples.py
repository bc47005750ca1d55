"""Small simulated data, drawn by plain loops that owe nothing to lagwise."""

import numpy as np

from tests.contract.cases import only_series

LAW = np.array([[0.7, 0.2, 0.1], [0.15, 0.25, 0.6], [0.35, 0.55, 0.1]])


def chain(n, seed=0, labels="abc"):
    """A first-order chain with the transition matrix LAW."""
    rng, states = np.random.default_rng(seed), [seed % 3]
    for uniform in rng.random(n - 1):
        states.append(int(np.searchsorted(LAW[states[-1]].cumsum(), uniform)))
    return [labels[state] for state in states]


def driven(n, seed=0):
    """States "a" and "b", driven by the last state and the last x. z is noise."""
    rng = np.random.default_rng(seed)
    x, z, states = rng.normal(size=n), rng.normal(size=n), [0]
    for t in range(1, n):
        states.append(int(rng.random() < 1 / (1 + np.exp(1 - 2 * states[-1] - 1.5 * x[t - 1]))))
    return ["ab"[state] for state in states], x, z


def laws(model, data, **keywords):
    return only_series(model.predict_proba(data, **keywords))


def assert_laws(probabilities, shape):
    assert probabilities.shape == shape
    assert (probabilities > 0).all()
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, atol=1e-9)


def assert_same(case, one, other):
    np.testing.assert_allclose(one, other, atol=case.tolerance, rtol=0)
