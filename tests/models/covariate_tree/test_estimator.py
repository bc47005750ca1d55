import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, signal, special, stats

import lagwise as lw
from lagwise.data.coding.schema import Schema
from lagwise.models.covariate_tree.blocks import beta_context_pruning
from lagwise.models.covariate_tree.blocks.terms import LagBlocks, design_of
from lagwise.models.covariate_tree.pasts.growth import grow_maximal_tree
from lagwise.numerics.logit_ranges.nested import fit_nested
from lagwise.numerics.logit_ranges.rows import RowsInMemory
from simulators.covariate_trees import simulate, true_model
from tests.contract.samples import chain, driven
from tests.support import shared_frame, shared_path

Tree = lw.CovariateContextTree


def rows_of(y, x, context, lags, depth):
    """The responses and the design of one context, by a plain loop."""
    times = [t for t in range(depth, len(y)) if tuple(y[t - len(context) : t]) == context]
    design = [np.concatenate([[1.0], *(x[t - lag] for lag in range(1, lags + 1))]) for t in times]
    return y[times], np.array(design), times


def three_states(n, seed):
    model = Tree.from_parameters(
        {
            (0,): ([0.3, -0.2], [[1.0], [-1.0]]),
            (1,): [0.5, 0.5],
            (0, 2): ([0.0, 0.4], [[0.5, 1.0], [0.0, -1.0]]),
            (1, 2): [-1.0, 0.0],
            (2, 2): [1.0, 0.0],
        }
    )
    x = np.random.default_rng(seed).normal(size=(n, 1))
    return model.simulate(n, covariates=x, random_state=seed), x


def two_states(n, seed):
    x = np.random.default_rng(seed).normal(size=(n, 1))
    return true_model(2).simulate(n, covariates=x, random_state=seed), x


@pytest.mark.parametrize("n_states", [2, 3])
def test_a_fixed_tree_equals_statsmodels(n_states):
    y, x = (two_states if n_states == 2 else three_states)(2500, seed=1)
    x = np.column_stack([50 + 7 * x, np.random.default_rng(2).exponential(0.01, len(y))])
    contexts = {(state,): state % 2 for state in range(1, n_states)} | {
        (state, 0): 2 for state in range(n_states)
    }
    model = Tree(contexts=contexts, errors="model").fit(y, covariates=x)
    table, loglik = model.coefficients(), 0.0
    for context, lags in contexts.items():
        response, design, _ = rows_of(y, x, context, lags, 2)
        expected = (sm.Logit if n_states == 2 else sm.MNLogit)(response, design).fit(disp=0, tol=1e-12)
        own = table[[one == context for one in table["context"]]]
        np.testing.assert_allclose(own["estimate"], expected.params.T.ravel(), atol=1e-6, rtol=0)
        np.testing.assert_allclose(own["std_error"], expected.bse.T.ravel(), atol=1e-6, rtol=0)
        np.testing.assert_allclose(
            own[["lower", "upper"]], np.reshape(expected.conf_int(), (-1, 2)), atol=1e-6
        )
        loglik += expected.llf
    assert model.loglik_ == pytest.approx(loglik, abs=1e-6)
    assert model.n_params_ == len(table)
    assert model.covariate_lags_ == contexts
    assert model.score_samples(y, covariates=x)[2:].sum() == pytest.approx(loglik, abs=1e-6)


def all_trees(n_states, depth, context=()):
    yield [context]
    if len(context) < depth:
        for parts in itertools.product(
            *(list(all_trees(n_states, depth, (s, *context))) for s in range(n_states))
        ):
            yield [leaf for part in parts for leaf in part]


def every_fit(n_states, depth):
    for length in range(depth + 1):
        for context in itertools.product(range(n_states), repeat=length):
            yield from ((context, lags) for lags in range(length + 1))


TINY = pytest.mark.parametrize(
    ("make", "n_states", "depth", "seed"),
    [(two_states, 2, 3, 0), (two_states, 2, 3, 1), (two_states, 2, 2, 2), (three_states, 3, 2, 0)],
)


@TINY
def test_bic_equals_enumeration(make, n_states, depth, seed):
    y, x = make(700, seed)
    costs = {}
    for context, lags in every_fit(n_states, depth):
        response, design, _ = rows_of(y, x, context, lags, depth)
        fit = sm.MNLogit(response, design).fit(disp=0)
        costs[context, lags] = -2 * fit.llf + np.log(len(y) - depth) * fit.params.size
    models = (
        dict(zip(tree, lags, strict=True))
        for tree in all_trees(n_states, depth)
        for lags in itertools.product(*(range(len(leaf) + 1) for leaf in tree))
    )
    best = min(models, key=lambda model: sum(costs[item] for item in model.items()))
    found = Tree("bic", max_depth=depth).fit(y, covariates=x)
    assert found.covariate_lags_ == best
    assert found.bic_ == pytest.approx(sum(costs[item] for item in best.items()), abs=1e-6)


def laplace(response, design, n_states):
    """The log evidence and the fitted laws, from SciPy's optimiser and statsmodels' derivatives."""
    model, size = sm.MNLogit(response, design), design.shape[1] * (n_states - 1)
    covariance = 2.5**2 / 2 * np.kron(np.eye(n_states - 1) + 1, np.eye(design.shape[1]))
    precision = np.linalg.inv(covariance)
    mode = optimize.root(
        lambda theta: model.score(theta) - precision @ theta,
        np.zeros(size),
        jac=lambda theta: model.hessian(theta) - precision,
    ).x
    log_joint = model.loglike(mode) + stats.multivariate_normal(np.zeros(size), covariance).logpdf(mode)
    volume = np.linalg.slogdet((precision - model.hessian(mode)) / (2 * np.pi))[1]
    return log_joint - volume / 2, model.predict(mode.reshape(n_states - 1, -1).T)


@TINY
def test_bayes_equals_enumeration(make, n_states, depth, seed):
    y, x = make(400, seed)
    x = (x - x.mean()) / x.std()
    evidence, laws = {}, {}
    for context, lags in every_fit(n_states, depth):
        response, design, times = rows_of(y, x, context, lags, depth)
        laws[context, lags] = np.zeros((len(y), n_states))
        evidence[context, lags], laws[context, lags][times] = laplace(response, design, n_states)

    def over_lags(leaf):
        return np.array([evidence[leaf, lags] for lags in range(len(leaf) + 1)]) - np.log(len(leaf) + 1)

    def log_joint(tree):
        inner = {leaf[cut:] for leaf in tree for cut in range(1, len(leaf) + 1)}
        prior = np.prod([min(0.5, 1 / (1 + len(node))) for node in inner])
        prior *= np.prod([1 - min(0.5, 1 / (1 + len(leaf))) for leaf in tree if len(leaf) < depth])
        return np.log(prior) + sum(special.logsumexp(over_lags(leaf)) for leaf in tree)

    trees = list(all_trees(n_states, depth))
    joint = np.array([log_joint(tree) for tree in trees])
    posterior = special.softmax(joint)
    found = Tree(selection="block", max_depth=depth).fit(y, covariates=x)
    assert found.covariate_lags_ == {leaf: over_lags(leaf).argmax() for leaf in trees[joint.argmax()]}
    assert found.log_evidence_ == pytest.approx(special.logsumexp(joint), abs=1e-3)
    assert found.posterior_ == pytest.approx(posterior.max(), abs=1e-3)
    average = 0
    for leaf in {leaf for tree in trees for leaf in tree}:
        probability = sum(share for share, tree in zip(posterior, trees, strict=True) if leaf in tree)
        assert found.context_probabilities_.get(leaf, 0) == pytest.approx(probability, abs=1e-3)
        average += probability * sum(
            share * laws[leaf, lags] for lags, share in enumerate(special.softmax(over_lags(leaf)))
        )
    np.testing.assert_allclose(found.predict_proba(y, covariates=x)[depth:], average[depth:], atol=1e-4)


def stepwise(y, x, n_states, depth, alpha, context=()):
    """Steps 2 to 4 of the paper, one test at a time, below `context` in the full tree."""

    def loglik(node, lags):
        return sm.MNLogit(*rows_of(y, x, node, lags, depth)[:2]).fit(disp=0).llf

    def lag_matters(node, lags):
        return stats.chi2.sf(2 * (loglik(node, lags) - loglik(node, lags - 1)), n_states - 1) <= alpha

    length = len(context)
    if length < depth:
        children = [(state, *context) for state in range(n_states)]
        below = {
            key: lags
            for child in children
            for key, lags in stepwise(y, x, n_states, depth, alpha, child).items()
        }
        if set(below) != set(children) or any(lag_matters(child, length + 1) for child in children):
            return below
        deviance = 2 * (sum(loglik(child, length) for child in children) - loglik(context, length))
        if stats.chi2.sf(deviance, (n_states - 1) ** 2 * (1 + length)) < alpha:
            return below
    return {context: next((lags for lags in range(length, 0, -1) if lag_matters(context, lags)), 0)}


@TINY
@pytest.mark.parametrize("alpha", [0.2, 1e-3, 1e-9])
def test_lrt_equals_the_steps_of_the_paper(make, n_states, depth, seed, alpha):
    y, x = make(700, seed)
    found = Tree("lrt", max_depth=depth, alpha=alpha, min_per_param=1).fit(y, covariates=x)
    assert found.covariate_lags_ == stepwise(y, x, n_states, depth, alpha)


def test_tuning_finds_the_least_bic_among_fixed_settings():
    y, x = two_states(600, seed=3)
    tuned = Tree("lrt").fit(y, covariates=x)
    settings = itertools.product(beta_context_pruning.LEVELS[::4], beta_context_pruning.ROWS_PER_PARAMETER)
    assert all(
        tuned.bic_ <= Tree("lrt", alpha=a, min_per_param=s).fit(y, covariates=x).bic_ + 1e-6
        for a, s in settings
    )
    again = Tree("lrt", alpha=tuned.alpha_, min_per_param=tuned.min_per_param_).fit(y, covariates=x)
    assert again.covariate_lags_ == tuned.covariate_lags_


def test_three_state_tests_reject_a_true_null_at_their_nominal_rate():
    rng, lag_tests, merge_tests = np.random.default_rng(0), [], []
    for _ in range(300):
        contents = lw.Sequences(rng.integers(3, size=3000), rng.normal(size=(3000, 2)))._contents
        data = Schema.learn(contents, True)[0].encode(contents)
        grown, terms = (
            grow_maximal_tree(data, np.arange(2, 3000), np.full(3, 5.0), 2),
            LagBlocks.of(data.columns, 2),
        )
        ranges = np.column_stack([grown.spans, terms.widths[grown.tree.depth]])
        fits = fit_nested(
            RowsInMemory(design_of(data, grown.rows, terms, 5, np.zeros(2, dtype=bool)), 3),
            ranges,
            terms.widths,
            prior_scale=None,
            min_per_param=1,
        )
        lag_tests += list(beta_context_pruning.drop_oldest_lag(fits, np.isfinite(fits.score))[4:, 2])
        merge_tests += list(beta_context_pruning.merge_siblings(grown.tree, fits, grown.tree.depth)[:4])
    for p_values in (lag_tests, merge_tests):
        assert np.mean(np.array(p_values) < 0.05) == pytest.approx(
            0.05, abs=3 * np.sqrt(0.05 * 0.95 / len(p_values))
        )


@pytest.mark.parametrize("method", ["bayes", "bic", "lrt"])
def test_the_papers_model_is_recovered_from_a_long_series(method):
    truth = true_model(1)
    found = Tree(method).fit(simulate(truth, 40_000, np.random.default_rng(0)))
    assert found.covariate_lags_ == truth.covariate_lags_
    table = found.coefficients()
    assert (abs(table["estimate"] - truth.coefficients()["estimate"]) < 4 * table["std_error"]).all()


def test_given_parameters_give_the_papers_worked_example():
    x = np.array([0.0, 0.3, -0.7, 0.2, 1.1, 0.0])
    law = true_model(1).predict_proba([0, 1, 1, 1, 0, 1], covariates=x)[5]
    assert law[1] == pytest.approx(special.expit(2 + 1.5 * x[4] + 2 * x[3]))


@pytest.mark.parametrize(
    ("contexts", "message"),
    [
        ({(0,): 0.1, (0, 1): 0.2}, "match no context"),
        ({(0,): 0.1, (1,): 0.1, (1, 0): 0.2}, "oldest first"),
        ({(0,): (0.1, [1, 2]), (1,): 0.1}, "at most 1 lags"),
        ({(0,): np.inf, (1,): 0.1}, "finite"),
    ],
)
def test_wrong_parameters_are_refused(contexts, message):
    with pytest.raises(lw.LagwiseError, match=message):
        Tree.from_parameters(contexts)


@pytest.mark.parametrize("method", ["bayes", "bic", "lrt"])
def test_rare_states_are_pooled_and_block_no_split(method):
    y, x = two_states(3000, seed=0)
    y[[100, 900]], y[1500] = 2, 3
    found = Tree(method).fit(y, covariates=x)
    assert {(1, 0), ()} <= set(found.contexts_)
    assert "(other)" in str(found.summary())


def test_a_known_covariate_enters_without_a_split():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    data = lw.Sequences(rng.random(1000) < special.expit(2 * x), known={"price": x})
    for method in ("bayes", "bic", "lrt"):
        found = Tree(method).fit(data)
        assert (found.covariate_lags_, found.lags_) == ({(): 1}, [])


def test_a_context_is_fitted_on_every_row_that_has_its_covariates():
    y, x = two_states(1500, seed=0)
    x[::20] = np.nan
    found = Tree(contexts={(0,): 1, (1,): 0}).fit(y, covariates=x)
    response, design, _ = rows_of(y, x, (0,), 1, 1)
    expected = sm.Logit(response, design, missing="drop").fit(disp=0)
    np.testing.assert_allclose(found.coefficients()["estimate"][:2], expected.params, atol=1e-6)
    lacking = int(np.isnan(design).sum())
    assert found.n_obs_ == 1499 - lacking
    assert f"{lacking} rows" in str(found.summary())


@pytest.mark.parametrize("method", ["bayes", "bic", "lrt"])
def test_missing_values_of_a_persistent_covariate_create_no_false_lag(method):
    rng = np.random.default_rng(0)
    x = signal.lfilter([0.3], [1, -0.95], rng.normal(size=5000))
    y = rng.random(5000) < special.expit(2.5 * x)
    x[rng.random(5000) < 0.08] = np.nan
    assert Tree(method).fit(lw.Sequences(y, known={"x": x})).covariate_lags_ == {(): 1}


def test_a_covariate_with_many_gaps_does_not_disable_the_others():
    y, x, z = driven(2000)
    covariates = {"x": x, "patchy": np.where(np.arange(2000) < 800, z, np.nan)}
    found = Tree().fit(y, covariates=covariates)
    assert found.n_obs_ == 1994
    assert found.score(y, covariates=covariates) == pytest.approx(
        Tree().fit(y, covariates=x).score(y, covariates=x), abs=0.005
    )
    assert "'patchy'" in " ".join(found.summary().notes)


def test_a_rare_state_does_not_take_the_law_of_first_rows():
    panel = [["home", *chain(4, seed, "abb")] for seed in range(500)] + [
        ["home", "c", "a"],
        ["home", "c", "b"],
    ]
    laws = Tree().fit(panel).predict_proba(["c", "a"])
    assert laws[0, 3] > 0.95
    assert laws[1, 3] < 0.3


def test_separation_is_reported_with_finite_coefficients():
    x = np.random.default_rng(0).normal(size=500)
    found = Tree("bic").fit(["b", *np.where(x[:-1] > 0, "a", "b")], covariates=x)
    table = found.coefficients()
    assert table["separated"].all()
    assert np.isfinite(table[["estimate", "std_error"]]).all(axis=None)
    assert "Separation" in str(found.summary())
    assert "conditional on the chosen tree" in " ".join(str(found.summary()).split())


def test_held_out_loss_on_real_series_is_no_worse_than_mixvlmc():
    canberra = shared_frame("canberra.csv")[:1200].fillna({"RainToday": "No"}).ffill()
    series = [
        lw.datasets.load_seattle_weather(),
        lw.Sequences.from_frame(canberra, "RainToday", ["Humidity3pm", "Pressure3pm"]),
        lw.Sequences.from_frame(shared_frame("hang_seng.csv"), "hsi_up", ["nyse", "nasdaq", "nikkei"]),
    ]
    losses = [
        -Tree().fit(data[: len(data) * 3 // 4]).score_samples(data)[len(data) * 3 // 4 :].mean()
        for data in series
    ]
    assert np.mean(losses) <= np.mean([0.5788, 0.3907, 0.6542])


def test_a_wide_panel_with_static_covariates():
    data = lw.read(shared_path("mvad.csv"), wide="Jul.93:Jun.99", static=["gcse5eq", "male"], weight="weight")
    found = Tree().fit(data)
    assert max(found.covariate_lags_.values()) == 1
    assert found.score(data) > lw.MarkovChain(order=1).fit(data).score(data)
    assert isinstance(found.summary().table, pd.DataFrame)
