import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import softmax
from sklearn import ensemble, linear_model
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.naive_bayes import BernoulliNB, MultinomialNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import SVC, LinearSVC
from sklearn.tree import DecisionTreeClassifier

import lagwise as lw
from lagwise.numerics import ridge_logit
from simulators.messy_chains import copying_paths, with_holes
from tests.contract.samples import assert_laws, chain, driven

EFFECTS = np.random.default_rng(0).normal(size=(2, 3, 3))
TRUTH = lw.LagClassifier.from_parameters(
    [0.2, 0, -0.2], EFFECTS, list("abc"), covariates={"x": [[0.1, 0, -0.1]]}
)


def simulated(n, seed=0):
    x = np.random.default_rng(seed).normal(3, 10, n)
    return TRUTH.simulate(n, covariates={"x": x}, random_state=seed), x


def test_given_parameters_are_a_softmax():
    expected = softmax([0.2, 0, -0.2] + EFFECTS[0, 2] + EFFECTS[1, 0] + 5 * np.array([0.1, 0, -0.1]))
    np.testing.assert_allclose(TRUTH.predict_proba(list("acb"), covariates={"x": [1, 5, 9]})[2], expected)
    assert TRUTH.n_params_ == 12


def test_the_logit_agrees_with_statsmodels():
    y, x = simulated(20_000)
    model = lw.LagClassifier(2, covariate_lags=1).fit(y, covariates={"x": x})
    columns = [y[2 - lag : -lag] == state for lag in (1, 2) for state in "bc"]
    peer = sm.MNLogit(
        pd.factorize(y[2:], sort=True)[0], np.column_stack([np.ones(len(y) - 2), *columns, x[1:-1]])
    )
    peer = peer.fit(disp=False)
    assert (model.loglik_, model.bic_) == pytest.approx((peer.llf, peer.bic), abs=1e-3)
    np.testing.assert_allclose(model.predict_proba(y, covariates={"x": x})[2:], peer.predict(), atol=2e-3)
    table = model.coefficients()
    table = table[["b", "c"]].sub(table["a"], axis=0)
    np.testing.assert_allclose(table.loc["x[t-1]"], peer.params[-1], rtol=5e-3)
    base = table.loc[["intercept", "state[t-1] = a", "state[t-2] = a"]].sum()
    np.testing.assert_allclose(base, peer.params[0], atol=0.01)


def test_one_lag_is_the_first_order_chain_even_under_separation():
    y = list("abcacbcab") * 40
    model = lw.LagClassifier(1).fit(y)
    assert model.loglik_ == pytest.approx(lw.MarkovChain(1).fit(y).loglik_, abs=1e-3)
    assert "separation" in " ".join(model.summary().notes)
    assert not lw.LagClassifier(1).fit(chain(500)).summary().notes


def test_the_mode_at_a_fixed_prior_is_scikit_learns(monkeypatch):
    monkeypatch.setattr(ridge_logit, "ROUNDS", 0)
    monkeypatch.setattr(ridge_logit, "_INTERCEPT_PRECISION", 1e-9)
    rng = np.random.default_rng(0)
    matrix, weights = rng.normal(1, 1, (400, 6)), rng.random(400)
    y = (matrix @ rng.normal(size=(6, 5)) + rng.gumbel(size=(400, 5))).argmax(axis=1)
    fit = ridge_logit.fit_ridge_logit(matrix, np.eye(5)[y] * weights[:, None], np.array([0, 6]))
    peer = linear_model.LogisticRegression(solver="newton-cg", tol=1e-12).fit(
        matrix, y, sample_weight=weights
    )
    np.testing.assert_allclose(fit.coefficients[1:], peer.coef_.T, atol=1e-4)


def test_idle_lags_are_shrunk_away_and_have_no_evidence():
    (y, x), (new_y, new_x) = simulated(1500), simulated(10_000, 1)
    model = lw.LagClassifier().fit(y, covariates={"x": x})
    table = model.importance()
    assert len(table) == 20
    assert table.index[table["log_bayes_factor"] > 3].tolist() == ["state[t-1]", "state[t-2]", "x[t-1]"]
    assert set(table["loss_rise"].nlargest(3).index) == {"state[t-1]", "state[t-2]", "x[t-1]"}
    scores = [one.score(new_y, covariates={"x": new_x}) for one in (model, TRUTH)]
    assert scores[0] > scores[1] - 0.015


def test_the_names_of_categories_do_not_matter():
    y, x, _ = driven(400)
    levels = np.digitize(x, [-0.5, 0.5])
    laws = []
    for names in ("pqr", "rpq"):
        data = lw.Sequences(y, {"x": np.array(list(names))[levels]})
        laws.append(lw.LagClassifier(2).fit(data).predict_proba(data))
    np.testing.assert_allclose(*laws, atol=1e-7)


def test_the_forest_finds_an_interaction_that_the_logit_cannot(tmp_path):
    parity = lw.MarkovChain.from_parameters([[0.9, 0.1], [0.1, 0.9], [0.1, 0.9], [0.9, 0.1]], lags=[1, 3])
    y, new = (parity.simulate(1500, random_state=seed) for seed in (0, 1))
    forest = lw.LagClassifier(4, "forest", n_jobs=1).fit(y)
    assert forest.score(new) > parity.score(new) - 0.03 > lw.LagClassifier(4).fit(y).score(new) + 0.2
    assert set(forest.importance()["loss_rise"].nlargest(2).index) == {"state[t-1]", "state[t-3]"}
    lw.LagClassifier(4, "forest", n_jobs=2).fit(y).save(tmp_path / "model.json")
    np.testing.assert_array_equal(
        lw.load(tmp_path / "model.json").predict_proba(new), forest.predict_proba(new)
    )


def own_laws(model, y, x, fitted_x):
    """What the fitted classifier itself says of rows 1 on, with the least probability mixed in."""
    standard = (x - fitted_x.mean()) / fitted_x.std()
    laws = model.classifier_.predict_proba(
        np.column_stack([np.array(y)[:, None] == model.states_, standard])[:-1]
    )
    floor = 0.5 / (model.n_obs_ + laws.shape[1])
    return floor + (1 - floor * laws.shape[1]) * laws


@pytest.mark.parametrize("n_states", [2, 3])
@pytest.mark.parametrize(
    "classifier",
    [
        linear_model.LogisticRegression(),
        linear_model.SGDClassifier("log_loss", alpha=0.01),
        LinearDiscriminantAnalysis(),
        make_pipeline(StandardScaler(), linear_model.LogisticRegression()),
        DecisionTreeClassifier(),
        ensemble.RandomForestClassifier(5),
        ensemble.ExtraTreesClassifier(5),
        ensemble.GradientBoostingClassifier(n_estimators=5),
        ensemble.HistGradientBoostingClassifier(max_iter=5),
    ],
    ids=lambda classifier: type(classifier).__name__,
)
def test_a_saved_classifier_predicts_as_scikit_learn_does(classifier, n_states, tmp_path):
    y, x = driven(400)[:2] if n_states == 2 else simulated(400)
    model = lw.LagClassifier(1, classifier).fit(y, covariates={"x": x})
    model.save(tmp_path / "model.json")
    loaded, new_x = lw.load(tmp_path / "model.json"), np.random.default_rng(9).normal(x.mean(), x.std(), 400)
    laws = loaded.predict_proba(y, covariates={"x": new_x})
    np.testing.assert_allclose(laws[1:], own_laws(model, y, new_x, x), atol=1e-9)
    assert str(loaded.summary()) == str(model.summary())
    assert loaded.classifier_ is None
    assert not hasattr(classifier, "classes_")


@pytest.mark.parametrize("classifier", [BernoulliNB(), KNeighborsClassifier(), SVC()], ids=repr)
def test_any_classifier_of_a_few_states_is_saved_as_a_table(classifier, tmp_path):
    model, new = lw.LagClassifier(2, classifier).fit(chain(300)), ["a", None, *chain(50, 1)]
    model.save(tmp_path / "model.json")
    assert_laws(model.predict_proba(new), (52, 3))
    np.testing.assert_allclose(lw.load(tmp_path / "model.json").predict_proba(new), model.predict_proba(new))


def test_a_classifier_without_probabilities_is_calibrated(tmp_path):
    y, x = simulated(2000)
    data = lw.Sequences(y, {"x": x})
    lw.LagClassifier(2, LinearSVC()).fit(data).save(tmp_path / "model.json")
    assert lw.load(tmp_path / "model.json").score(data) == pytest.approx(TRUTH.score(data), abs=0.02)


def test_a_classifier_that_cannot_be_saved_says_so_and_writes_nothing(tmp_path):
    y, x, _ = driven(300)
    curved = make_pipeline(PolynomialFeatures(), linear_model.LogisticRegression())
    model = lw.LagClassifier(1, curved).fit(y, covariates={"x": x})
    np.testing.assert_allclose(model.predict_proba(y, covariates={"x": x})[1:], own_laws(model, y, x, x))
    with pytest.raises(lw.LagwiseError, match="Pipeline cannot be saved"):
        model.save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


def test_whole_weights_reach_a_classifier_that_takes_none():
    pieces, classifier = [chain(80, 1), chain(80, 2)], LinearDiscriminantAnalysis()
    weighted = lw.LagClassifier(1, classifier).fit(lw.Sequences(pieces, weights=[2, 1]))
    assert weighted.loglik_ == pytest.approx(
        lw.LagClassifier(1, classifier).fit([pieces[0], *pieces]).loglik_
    )
    with pytest.raises(lw.LagwiseError, match="takes no weights"):
        weighted.fit(lw.Sequences(pieces, weights=[0.5, 1]))


def test_grid_search_reaches_the_classifiers_arguments():
    model = lw.LagClassifier(1, linear_model.LogisticRegression())
    search = GridSearchCV(model, {"classifier__C": [1e-6, 1]}, cv=TimeSeriesSplit(2)).fit(
        lw.Sequences(chain(600))
    )
    assert search.best_params_ == {"classifier__C": 1}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"classifier": "boost"}, "'forest'"),
        ({"classifier": linear_model.Ridge()}, "Ridge"),
        ({"classifier": SVC}, "classifier must be"),
        ({"classifier": MultinomialNB()}, "MultinomialNB could not be fitted"),
        ({"max_lag": 3000}, "columns"),
        ({"covariate_lags": 0}, "covariate_lags"),
    ],
)
def test_mistakes_are_named(arguments, message):
    y, x, _ = driven(100)
    with pytest.raises(lw.LagwiseError, match=message):
        lw.LagClassifier(**arguments).fit(y, covariates={"x": x})


@pytest.mark.parametrize(
    ("copy", "named"), [({1: 0.9}, "(1 step back)"), ({1: 0.45, 2: 0.45}, "(1 and 2 steps back)")]
)
def test_older_lags_get_no_credit_for_standing_in_for_a_hole(copy, named):
    rng = np.random.default_rng(0)
    data = with_holes(rng, copying_paths(rng, 1, 4000, copy, [0.25] * 4), 0.25)[0]
    assert lw.LagClassifier(5).fit(data).summary().findings[0].endswith(f"{named}.")
