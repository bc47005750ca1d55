import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import lagwise as lw
from lagwise.models.shared.mixtures import em
from lagwise.numerics.windows import Windows, windows_of_rows
from tests.models.shared.mixtures import twins

BOTH = pytest.mark.parametrize("matrices", ["per-lag", "shared"])


def sample(n, seed=0, shared=False):
    return twins.three_states(shared=shared).simulate(n, random_state=seed)


@BOTH
@pytest.mark.parametrize("independent", [False, True])
def test_reported_parameters_give_the_reported_likelihood(matrices, independent):
    y = sample(600)
    model = lw.MTD([5, 2], matrices=matrices, independent=independent).fit(y)
    assert model.loglik_ == pytest.approx(
        sum(np.log(twins.law_of(model, y[:t])[y[t]]) for t in range(5, 600))
    )
    assert model.weights_.sum() + model.independent_.sum() == pytest.approx(1)
    assert model.independent_.any() == independent
    assert model.n_params_ == {"per-lag": 10, "shared": 7}[matrices]


@BOTH
def test_one_lag_is_a_markov_chain_with_binomial_errors(matrices):
    y = sample(6000)
    counts = np.zeros((3, 3))
    np.add.at(counts, (y[:-2], y[2:]), 1)
    totals = counts.sum(axis=1, keepdims=True)
    law, model = counts / totals, lw.MTD([2], matrices=matrices, errors="model").fit(y)
    np.testing.assert_allclose(model.matrices_[0], law, atol=1e-9)
    variances, contrasts = law * (1 - law) / totals, np.eye(3) - counts.sum(axis=0) / counts.sum()
    table = model.coefficients()
    np.testing.assert_allclose(table["effect_se"], np.sqrt(contrasts**2 @ variances).ravel(), rtol=5e-3)
    if matrices == "shared":
        np.testing.assert_allclose(table["probability_se"], np.sqrt(variances).ravel(), rtol=5e-3)


@BOTH
def test_a_general_optimiser_finds_the_same_maximum(matrices):
    y, n_matrices = sample(400, 1), 2 if matrices == "per-lag" else 1

    def loss(point):
        weights = np.exp(point[:2]) / np.exp(point[:2]).sum()
        laws = np.exp(point[2:]).reshape(n_matrices, 3, 3)
        laws /= laws.sum(axis=2, keepdims=True)
        return -np.log(weights[0] * laws[0][y[3:-2], y[5:]] + weights[1] * laws[-1][y[:-5], y[5:]]).sum()

    starts = np.random.default_rng(0).normal(size=(4, 2 + 9 * n_matrices))
    best = -min(optimize.minimize(loss, start, method="L-BFGS-B").fun for start in starts)
    assert best - 1e-6 <= lw.MTD([2, 5], matrices=matrices).fit(y).loglik_ <= best + 0.01


@pytest.mark.parametrize("n_matrices", [1, 3])
def test_each_em_step_climbs_and_the_gap_bounds_the_rest(n_matrices):
    data = twins.coded(twins.with_holes(sample(500), 0.1, np.random.default_rng(0)))
    windows = windows_of_rows(data, np.flatnonzero(data.y >= 0), [1, 2, 5])
    problem = em.mixture_problem(windows, [3] * n_matrices, np.array([0.3, 0.3, 0.4]))
    start = em.even_start(problem)
    point, trace = np.concatenate([start.weights, start.table.ravel()]), []
    for _ in range(60):
        trace.append(
            em.em_step(
                problem,
                True if n_matrices == 1 else None,
                em.StepBuffers.of(problem),
                point.copy(),
                point,
                0.0,
            )
        )
    logliks, gaps = np.array(trace).T
    best = em.run_em(problem, start, 1e-7, 10_000)
    assert (np.diff(logliks) > -1e-9).all()
    assert best.converged
    assert best.loglik >= logliks[-1]
    assert n_matrices == 1 or (logliks + gaps >= best.loglik).all()


@BOTH
@pytest.mark.parametrize("seed", range(4))
def test_no_model_fits_worse_than_one_nested_in_it(matrices, seed):
    rng = np.random.default_rng(seed)
    panel = [twins.with_holes(sample(60, 9 * seed + part), 0.05, rng) for part in range(3)]
    subsets = [lags for size in (1, 2, 3, 4) for lags in itertools.combinations((1, 2, 3, 5), size)]
    fits = {lags: lw.MTD(lags, matrices=matrices, initial="use").fit(panel).loglik_ for lags in subsets}
    for small, large in itertools.permutations(subsets, 2):
        assert not set(small) < set(large) or fits[large] > fits[small] - 1e-5


def test_the_parameter_count_is_the_rank_of_the_laws():
    rng, pasts = np.random.default_rng(0), list(itertools.product(range(3), repeat=2))
    models = [
        lw.MTD.from_parameters(range(3), 2, rng.dirichlet([1, 1]), rng.dirichlet([1] * 3, (2, 3)))
        for _ in range(30)
    ]
    laws = np.array([[twins.law_of(model, past) for past in pasts] for model in models]).reshape(30, -1)
    assert np.linalg.matrix_rank(laws - laws[0], tol=1e-9) == models[0].n_params_


def test_oscillation_is_the_largest_change_that_one_lag_can_make():
    model = twins.three_states((1, 2))
    for position, oscillation in zip((1, 0), model.oscillation_, strict=True):
        pairs = itertools.combinations(itertools.product(range(3), repeat=2), 2)
        changes = [
            np.abs(twins.law_of(model, x) - twins.law_of(model, z)).sum() / 2
            for x, z in pairs
            if x[1 - position] == z[1 - position]
        ]
        assert oscillation == pytest.approx(max(changes))
    np.testing.assert_allclose(twins.experiment_1().oscillation_, [0.06, 0.16])


@pytest.mark.parametrize(
    ("matrices", "independent"), [("per-lag", False), ("shared", False), ("shared", True)]
)
def test_standard_errors_match_the_spread_over_samples(matrices, independent):
    pieces = sample(200 * 2000, shared=True).reshape(200, -1)
    fits = [lw.MTD([2, 5], matrices=matrices, independent=independent, n_starts=0).fit(y) for y in pieces]
    pairs = [[(fit.oscillation_, fit.oscillation_se_) for fit in fits]]
    pairs.append([fit.coefficients()[["effect", "effect_se"]].to_numpy().T for fit in fits])
    if matrices == "shared":
        pairs.append([(fit.weights_, fit.weights_se_) for fit in fits])
    else:
        assert np.isnan(fits[0].weights_se_).all()
    for estimates, errors in (np.swapaxes(pair, 0, 1) for pair in pairs):
        # A spread from 200 samples is itself off by 5%, so this allows four times that.
        np.testing.assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.2)


def test_simulation_is_stationary_from_its_first_step():
    matrices = [[[0.98, 0.02], [0.05, 0.95]], [[0.9, 0.1], [0.0, 1.0]]]
    model = lw.MTD.from_parameters([0, 1], [1, 3], [0.3, 0.67], matrices, independent=[0.3, 0.7])
    blocks = list(itertools.product(range(2), repeat=3))
    chain = np.zeros((8, 8))
    for block, state in itertools.product(blocks, range(2)):
        chain[blocks.index(block), blocks.index((*block[1:], state))] = twins.law_of(model, block)[state]
    generator = np.random.default_rng(0)
    drawn = [blocks.index(tuple(model.simulate(3, random_state=generator))) for _ in range(2000)]
    expected = 2000 * np.linalg.matrix_power(chain, 4096)[0]
    assert stats.chisquare(np.bincount(drawn, minlength=8), expected).pvalue > 0.001


def test_a_chain_that_never_forgets_still_simulates():
    model = lw.MTD.from_parameters(["a", "b"], [2], [1], [[0, 1], [1, 0]])
    y = model.simulate(50, random_state=0)
    assert (y[2:] != y[:-2]).all()


@pytest.mark.parametrize("history", [[0, 1, 2, 2, 1, 0], [2, None, 1], [1]])
def test_the_forecast_recursion_equals_enumeration(history):
    model, expected = twins.three_states((1, 4)), np.zeros((6, 3))
    paths = np.array(list(itertools.product(range(3), repeat=6)))
    logs = model.score_samples([[*history, *path] for path in paths.tolist()]).reshape(len(paths), -1)
    for step in range(6):
        np.add.at(expected[step], paths[:, step], np.exp(logs[:, -6:].sum(axis=1)))
    forecast = model.forecast(history, 6)
    np.testing.assert_allclose(forecast, expected, atol=1e-12)
    assert forecast.attrs["exact"]


def test_how_sequences_start_does_not_bend_the_matrix():
    model = lw.MTD(1, initial="use").fit([list("ab"), list("aa"), list("abb"), list("aba")] * 20)
    np.testing.assert_allclose(model.matrices_[0], [[0.25, 0.75], [0.5, 0.5]], atol=1e-9)


def test_conditioning_needs_only_the_lags_in_use():
    y = twins.with_holes(
        twins.experiment_1(1, 300).simulate(3000, random_state=0), 0.03, np.random.default_rng(0)
    )
    model = lw.MTD([1, 300], initial="condition").fit(y)
    assert model.n_obs_ == sum(twins.count_pasts([y], [1, 300]).values())


def test_stopping_early_is_a_warning_and_a_note():
    with pytest.warns(lw.ConvergenceWarning, match="max_iter"):
        model = lw.MTD(5, max_iter=1).fit(sample(500))
    assert "not converged" in str(model.summary())


def test_no_lags_is_the_independent_model():
    model = lw.MTD(0).fit(list("aaab"))
    assert model.loglik_ == pytest.approx(3 * np.log(0.75) + np.log(0.25))
    assert (model.lags_, model.n_params_, len(model.plot().axes)) == ([], 1, 1)


def test_given_lags_may_come_in_any_order():
    model = lw.MTD.from_parameters([0, 1], [4, 1], [0.7, 0.3], [np.eye(2), np.eye(2)[::-1]])
    np.testing.assert_allclose(model.predict_proba([0, 1, 1, 0, 0])[-1], [0.7, 0.3])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [0.5, 0.2]}, "independent="),
        ({"weights": [0.9, 0.9]}, "sum to 1.8"),
        ({"weights": [1]}, "shape"),
        ({"lags": [2, 2]}, "once"),
        ({"matrices": [[0.5, 0.6], [1, 0]]}, "must sum to 1"),
        ({"matrices": "ab"}, "shape"),
    ],
)
def test_bad_parameters_are_refused(change, message):
    good = {"states": [0, 1], "lags": 2, "weights": [0.5, 0.5], "matrices": np.eye(2)}
    with pytest.raises(lw.LagwiseError, match=message):
        lw.MTD.from_parameters(**good | change)


@pytest.mark.parametrize("lowest", [0, -1])
def test_reading_lags_in_bundles_changes_no_step(lowest):
    rng = np.random.default_rng(0)
    pasts, targets = rng.integers(lowest, 3, (3000, 7), np.int32), rng.integers(0, 3, 3000, np.int32)
    shares, counts = np.array([0.2, 0.3, 0.5]), rng.choice([1, 1, 1, 2.5], 3000)
    problem = em.mixture_problem(Windows(pasts, targets, counts), [3] * 7, shares)
    assert problem.lookups.shape[1] < 7
    start = em.MixtureFit(rng.dirichlet(np.ones(7)), rng.dirichlet(np.ones(3), 21))
    plain = problem._replace(lookups=problem.entries, members=np.empty((0, 0), np.int32))
    one, other = (em.run_em(each, start, 0.0, 3) for each in (problem, plain))
    np.testing.assert_allclose(one.table, other.table, rtol=1e-8)
    matrices = one.table.reshape(7, 3, 3)
    with_holes = np.concatenate([matrices, (shares @ matrices)[:, None]], axis=1)
    probabilities = with_holes[np.arange(7), pasts, targets[:, None]] @ one.weights
    assert one.loglik == pytest.approx(counts @ np.log(probabilities), rel=1e-12)
