import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from scipy.special import expit
from sklearn.base import clone

import lagwise as lw
from lagwise.models.base.protocol import fitted_model
from lagwise.workflow.ensembles.chain_mixture import em, fitting
from lagwise.workflow.ensembles.chain_mixture.counts import WindowCounts
from simulators.questions import ENDING, LAW, OTHER, panel, walk, with_holes
from tests.support import shared_frame

SECOND_ORDER = np.array([LAW, OTHER, LAW])


def kinds(laws, sizes, length=30, seed=0):
    rng = np.random.default_rng(seed)
    states = np.vstack([panel(law, size, length, rng) for law, size in zip(laws, sizes, strict=True)])
    return states, np.repeat(np.arange(len(sizes)), sizes)


@pytest.fixture(scope="module")
def two():
    states, truth = kinds([LAW, OTHER], [120, 60])
    return lw.ChainMixture().fit(states), states, truth


def test_the_reference_values_of_roles():
    data = lw.Sequences.from_frame(shared_frame("roles.csv"), wide="Role_1:Role_20", static=["GPA"])
    model = lw.ChainMixture(3).fit(data)
    assert (model.loglik_, model.n_params_) == (pytest.approx(-3614.627, abs=1e-3), 30)
    found = fitting.estimate(
        model, fitted_model(model).encode(data)[0], 3, 10, np.random.default_rng(0), choose=False
    )
    assert np.bincount(found.solution.memberships.argmax(axis=0)).tolist() == [87, 64, 49]
    # The smoothed probabilities behind groups_ move only sequences that are a toss-up.
    clear = found.solution.memberships.max(axis=0) > 0.51
    np.testing.assert_array_equal(model.groups_[clear], found.solution.memberships.argmax(axis=0)[clear])


def test_groups_and_their_chains_are_recovered(two):
    model, states, truth = two
    assert model.n_groups_ == 2
    assert (model.groups_ == truth).mean() > 0.98
    np.testing.assert_array_equal(model.memberships(states).to_numpy().argmax(axis=1), model.groups_)
    np.testing.assert_allclose([one.transition_table() for one in model.models_], [LAW, OTHER], atol=0.06)
    assert "best described as 2 groups" in model.summary().findings[0]
    model.plot().savefig(io.BytesIO(), format="png")


def test_predictions_are_the_mixture_given_the_past_alone(two):
    model, states, _ = two
    y = states[150, :12]
    steps = np.array([one.predict_proba(y) for one in model.models_])
    seen = np.column_stack([model.shares_, steps[:, np.arange(11), y[:11]]]).cumprod(axis=1)
    expected = np.einsum("gt,gts->ts", seen / seen.sum(axis=0), steps)
    np.testing.assert_allclose(model.predict_proba([states[0], y])[30:], expected, atol=1e-4)


def test_forecasts_and_simulations_keep_a_sequence_in_its_group(two):
    model, history = two[0], [0, 2, 1]
    expected = np.zeros((3, 3))
    for path in itertools.product(range(3), repeat=3):
        expected[[0, 1, 2], path] += np.exp(model.score_samples([*history, *path])[3:].sum())
    np.testing.assert_allclose(model.forecast(history, 3), expected, atol=1e-12)
    again = lw.ChainMixture().fit(model.simulate(30, n_sequences=400, random_state=0))
    np.testing.assert_allclose(again.shares_, model.shares_, atol=0.07)


def test_each_step_of_em_raises_the_objective(two):
    model, states, _ = two
    data, rng = fitted_model(model).encode(states)[0], np.random.default_rng(0)
    rows, design = np.arange(data.n_rows), np.column_stack([np.ones(180), rng.normal(size=180)])
    for pruned in (False, True):
        windows = WindowCounts.of(data, rows, data.pasts(rows, [1, 2], outside=3), pruned=pruned)
        steps = [em.step(windows, design, rng.dirichlet(np.ones(3), 180).T)]
        for _ in range(15):
            steps.append(em.step(windows, design, steps[-1].memberships, steps[-1].coefficients))
        assert (np.diff([one.objective for one in steps]) > -1e-8).all()


def test_holes_memory_endings_and_heavy_weights_make_no_groups():
    rng = np.random.default_rng(0)
    sticky = with_holes(panel(0.94 * np.eye(3) + 0.02, 300, 30, rng), 0.3, rng).tolist()
    heavy = lw.Sequences(panel(LAW, 100, 100, rng), weights=np.where(np.arange(100) < 3, 500.5, 1))
    for data in (sticky, heavy, panel(ENDING, 300, 30, rng)):
        assert lw.ChainMixture().fit(data).n_groups_ == 1
    longer = panel(np.array([0.8 * np.eye(3)[[state] * 3] + 0.2 / 3 for state in range(3)]), 300, 12, rng)
    assert lw.ChainMixture(model=lw.MarkovChain(1), max_groups=2).fit(longer).n_groups_ == 2
    model = lw.ChainMixture(max_groups=2).fit(longer)
    assert (model.n_groups_, model.lags_) == (1, [1, 2])


def test_groups_are_found_through_holes_and_an_absorbing_state():
    laws = [np.vstack([np.column_stack([0.97 * law, [0.03] * 3]), [0, 0, 0, 1]]) for law in (LAW, OTHER)]
    states, truth = kinds(laws, [200, 100])
    model = lw.ChainMixture().fit(with_holes(states, 0.15, np.random.default_rng(0)).tolist())
    assert (model.n_groups_, model.absorbing_) == (2, [3])
    assert (model.groups_ == truth).mean() > 0.88
    early, late = model.memberships([[0, 2, 3], [0, 2, *[3] * 50]]).to_numpy()
    np.testing.assert_allclose(early, late)


def test_counts_are_copies_and_sampling_weights_set_the_shares(two):
    _, states, truth = two
    copies = 1 + 3 * truth
    counted = lw.ChainMixture(2).fit(lw.Sequences(states, weights=copies))
    assert counted.loglik_ == pytest.approx(lw.ChainMixture(2).fit(np.repeat(states, copies, axis=0)).loglik_)
    sampled = lw.ChainMixture().fit(lw.Sequences(states, weights=copies, weight_kind="sampling"))
    np.testing.assert_allclose(sampled.shares_, counted.shares_, atol=1e-4)


def test_each_group_may_have_its_own_tree(tmp_path):
    states, truth = kinds([SECOND_ORDER, OTHER], [150, 100], length=60)
    model = lw.ChainMixture(model=lw.ContextTree(max_depth=4, n_jobs=1)).fit(states)
    assert [one.lags_ for one in model.models_] == [[1, 2], [1]]
    assert (model.groups_ == truth).mean() > 0.95
    model.save(tmp_path / "m.json")
    assert clone(lw.load(tmp_path / "m.json")).model.max_depth == 4


def test_a_static_covariate_explains_membership(tmp_path):
    rng = np.random.default_rng(0)
    age, noise = rng.normal(40, 10, size=(2, 500))
    second = rng.random(500) < expit(-1 + 0.15 * (age - 40))
    states = walk(np.where(second[:, None, None], OTHER, LAW), 150, rng)
    data = lw.Sequences(states, static={"age": age, "noise": noise})
    model = lw.ChainMixture().fit(data)
    # Sequences this long give their group away, so the logit is that of the true groups.
    logit = pytest.importorskip("statsmodels.api").Logit(
        1.0 * second, np.column_stack([np.ones(500), age, noise])
    )
    expected, table = logit.fit(disp=0, cov_type="HC0"), model.coefficients()
    np.testing.assert_allclose(table["coefficient"], expected.params[1:], atol=1e-3)
    np.testing.assert_allclose(table["standard_error"], expected.bse[1:], rtol=0.02)
    assert "Membership goes with age." in model.summary().findings
    young, old = model.memberships(lw.Sequences([[0], [0]], static={"age": [20, 70], "noise": [40, np.nan]}))[
        1
    ]
    assert young < 0.1 < 0.9 < old
    model.save(tmp_path / "m.json")
    for twin in (lw.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(twin.predict_proba(data), model.predict_proba(data))
        pd.testing.assert_frame_equal(twin.coefficients(), table)
        assert str(twin.summary()) == str(model.summary())


def test_errors_of_overlapping_groups_are_the_sandwich_of_the_mixture_likelihood():
    """Short sequences leave the groups in doubt, so the information of known groups would be far too large."""
    numdiff = pytest.importorskip("statsmodels.tools.numdiff")
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    chains = np.array([[[0.85, 0.15], [0.2, 0.8]], [[0.45, 0.55], [0.6, 0.4]]])
    states = walk(chains[(rng.random(600) < expit(x - 0.5)).astype(int)], 8, rng)
    model = lw.ChainMixture(2, lw.MarkovChain(1)).fit(lw.Sequences(states, static={"x": x}))
    lasts = np.column_stack([np.full(600, 2), states[:, :-1]])  # 2 is the start

    def logliks(theta):
        ones, second = expit(theta[2:].reshape(2, 3))[:, lasts], expit(theta[0] + theta[1] * x)
        within = np.where(states == 1, ones, 1 - ones).prod(axis=2)
        return np.log((1 - second) * within[0] + second * within[1])

    theta = optimize.minimize(lambda theta: -logliks(theta).sum(), [0, 1, -2, 1, 0, 0, 0, 0]).x
    influences = numdiff.approx_fprime(theta, logliks, centered=True) @ np.linalg.inv(
        numdiff.approx_hess(theta, lambda theta: logliks(theta).sum())
    )
    (row,) = model.coefficients().itertuples()
    assert abs(row.coefficient) == pytest.approx(abs(theta[1]), abs=0.005)
    assert row.standard_error == pytest.approx(np.linalg.norm(influences[:, 1]), rel=0.01)


@pytest.mark.filterwarnings("error::lagwise.ConvergenceWarning")
@pytest.mark.parametrize("seed", [0, 3])
def test_every_seed_reaches_the_best_optimum_of_mvad(seed):
    static = ["male", "Grammar", "funemp", "gcse5eq", "fmpr"]
    data = lw.Sequences.from_frame(shared_frame("mvad.csv"), wide="Jul.93:Jun.99", static=static)
    model = lw.ChainMixture(model=lw.MarkovChain(1), random_state=seed).fit(data)
    assert (model.n_groups_, model.loglik_) == (2, pytest.approx(-10516.3, abs=0.1))
    assert any("of 10 starts reached the best" in note for note in model.summary().notes)


def test_more_groups_than_the_data_hold_still_give_a_model():
    model = lw.ChainMixture(4).fit([list("aaba")] * 5 + [["c"], [None, "a"]])
    np.testing.assert_allclose(model.predict_proba(list("abca")).sum(axis=1), 1)
    assert "given, not tested" in model.summary().findings[0]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lw.ChainMixture(2), "change_points"),
        (lw.ChainMixture("many"), "n_groups"),
        (lw.ChainMixture(model=lw.MTD(2)), "MarkovChain, a ContextTree"),
    ],
)
def test_input_that_does_not_suit(model, message):
    with pytest.raises(lw.LagwiseError, match=message):
        model.fit(list("abab"))
