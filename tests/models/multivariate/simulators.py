"""Data drawn by plain loops that owe nothing to lagwise."""

import numpy as np
from scipy.special import expit

import lagwise as lw
from lagwise.models.base.protocol import fitted_model
from lagwise.models.multivariate.equation_rows import select_rows

# Section 5.2 of the thesis: [target, source, state of the source] gives (intercept, slope).
LOGITS = np.array(
    [
        [[(0.31, 0.73), (0.73, 0.54)], [(0.35, 0.05), (0.85, 0.03)]],
        [[(0.29, 0.42), (0.07, 0.32)], [(0.32, 0.93), (0.10, 0.96)]],
    ]
)


def thesis(weight, n, seed=0):
    rng = np.random.default_rng(seed)
    x, uniforms = rng.normal(2, 5, n), rng.random((n, 2)).tolist()
    weights = np.array([[weight, 1 - weight], [1 - weight, weight]])
    parts = (weights[:, :, None] * expit(LOGITS[..., 0] + LOGITS[..., 1] * x[:, None, None, None])).tolist()
    states = [(0, 0)]
    for part, uniform in zip(parts[:-1], uniforms[1:], strict=True):
        one, two = states[-1]
        states.append(tuple(int(uniform[j] < part[j][0][one] + part[j][1][two]) for j in (0, 1)))
    return lw.Sequences(dict(zip(("s1", "s2"), np.transpose(states), strict=True)), {"x": x})


def three_series(n, seed=0, holes=0.0):
    """a has 2 states and follows x. b has 3, and follows a at lag 2. c has 4, and follows b and itself."""
    rng = np.random.default_rng(seed)
    x, states = rng.normal(size=n), rng.integers([2, 3, 4], size=(n, 3))
    for t, (one, two, three) in enumerate(rng.random((n, 3))[2:], 2):
        states[t, 0] = one < expit(1.5 * x[t - 1] + 2 * states[t - 1, 0] - 1)
        if two < 0.5:
            states[t, 1] = 2 * states[t - 2, 0]
        if three < 0.6:
            states[t, 2] = states[t - 1, 1 if three < 0.3 else 2]
    states = np.where(rng.random(states.shape) < holes, None, states)
    return dict(zip("abc", states.T.tolist(), strict=True)), x


def sample_of(data, order=1, series=0):
    coded = fitted_model(lw.MultivariateMarkovChain(estimator="two-step").fit(data)).encode(data)[0]
    return select_rows(coded, order, "use", with_covariates=True).samples[series]
